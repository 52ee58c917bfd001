"""What all series share: their parameter, θ of one step after another, and its branch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError, UndefinedError
from w90conn.notes import hold_warnings, warn
from w90conn.pipeline.bands import fill_bands
from w90conn.pipeline.job import Context
from w90conn.pipeline.load import as_asked
from w90conn.runs.run import Run
from w90conn.theta.compute import Solution, solve_theta
from w90conn.units import wrap

MOST_VALUES = 1000


class Step(NamedTuple):
    """One member of a series, with its own settings. ``label`` names it in errors and warnings."""

    label: str
    context: Context
    run: Run  # as it was read


def checked_parameter(parameter: Sequence[float] | None, count: int | None = None) -> Array:
    """Return the values of a parameter, of which there may have to be ``count``."""
    values = np.array([] if parameter is None else parameter, float).ravel()
    is_monotonic = abs(np.sign(np.diff(values)).sum()) == len(values) - 1
    if is_monotonic and 2 <= len(values) <= MOST_VALUES and count in (None, len(values)):
        return values
    wanted = f"{count} values, one a structure" if count else f"from 2 to {MOST_VALUES} values"
    raise InputError(f"--parameter needs {wanted}, all rising or all falling")


def theta_in_turn(
    steps: Iterable[Step], model_error: bool
) -> Iterator[tuple[Step, Solution | UndefinedError]]:
    """Yield each step with its θ, or with the reason why it has none.

    A step keeps the trial orbitals of the one before while they are good, which saves a search.
    """
    earlier = None
    for step in steps:
        context = step.context
        try:
            with warnings_about(step.label):
                bands = fill_bands(context, as_asked(context, step.run))
                found = solve_theta(context, bands, model_error=model_error, earlier=earlier)
        except UndefinedError as error:
            yield step, error
        else:
            earlier = found.result.trial
            yield step, found


def required(step: Step, found: Solution | UndefinedError) -> Solution:
    if isinstance(found, UndefinedError):
        raise UndefinedError(f"{step.label}: {found}", found.code, found.details)
    return found


@contextmanager
def warnings_about(label: str) -> Iterator[None]:
    """Say in each warning of the enclosed code which step it is about."""
    held: list[str] = []
    try:
        with hold_warnings() as held:
            yield
    finally:
        for warning in held:
            warn(f"{label}: {warning}")


def on_one_branch(
    theta: Sequence[float], is_joined: Iterable[bool], labels: Sequence[str]
) -> Array:
    """Move each θ by 2π to the one before, where ``is_joined`` says that the two are continuous."""
    found = np.array(theta, float)
    for i in (i for i, joined in enumerate(is_joined, 1) if joined):
        found[i] = found[i - 1] + (step := wrap(theta[i] - theta[i - 1]))
        if abs(step) > np.pi / 2:
            warn(
                f"θ jumps by {step:.2f} rad between {labels[i - 1]} and {labels[i]}, so its branch "
                "is a guess, and the gap may close there; add more between them"
            )
    return found


def model_errors(errors: Sequence[float | None]) -> Array | None:
    """Return the model error of each step, with NaN where it has none; or None if none has one."""
    return None if all(x is None for x in errors) else np.array(errors, float)
