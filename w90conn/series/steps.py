"""What all series share: their parameter, θ of one step after another, and its branch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError, UndefinedError
from w90conn.notes import hold_warnings, warn
from w90conn.pipeline.bands import fill_bands
from w90conn.pipeline.gap import Insulator, find_gap
from w90conn.pipeline.job import Context
from w90conn.pipeline.load import as_asked
from w90conn.response.integral import Derivative
from w90conn.results.base import quantity, record
from w90conn.runs.run import Run
from w90conn.theta.compute import Solution, solve_theta
from w90conn.theta.result import ThetaResult
from w90conn.units import wrap

MOST_VALUES = 1000


class Step(NamedTuple):
    """One member of a series, with its own settings. ``label`` names it in errors and warnings."""

    label: str
    context: Context
    run: Run  # as it was read


@record
class Rows:
    """One row for each value of a parameter. One with no answer holds NaN, and has its reason.

    θ starts in [−π/2, 3π/2), and is continuous from one closing of the gap to the next.
    """

    parameter: Array = quantity()
    theta: Array | None = quantity("rad")
    theta_error: Array | None = quantity("rad")
    theta_model_error: Array | None = quantity("rad")  # NaN for a row that has none
    dtheta: Array | None = quantity("rad per unit of the parameter")
    dtheta_error: Array | None = quantity("rad per unit of the parameter")
    gap: Array = quantity("eV")  # the least direct one
    indirect_gap: Array = quantity("eV")
    reasons: tuple[str, ...] = ()
    # The first and the last value of each range in which the gap closes, or an invariant changes.
    gap_closings: Array = quantity()


class Row(NamedTuple):
    """What is kept of one step, since its model may be large."""

    gap: float = np.nan
    indirect_gap: float = np.nan
    invariant: Any = None  # what can change only where the gap closes
    result: ThetaResult | None = None
    slope: Derivative | None = None  # dθ/dλ
    reason: str = ""
    is_closed: bool = False

    @property
    def converged(self) -> bool:
        return all(x.converged for x in (self.result, self.slope) if x)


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


def theta_row(
    step: Step,
    found: Solution | UndefinedError,
    slope: Callable[[Context, Insulator], Derivative] | None = None,
) -> Row:
    """Make the row of a step. ``slope`` computes its dθ/dλ, which goes to its usual tolerance."""
    context, insulator = step.context, None
    if isinstance(found, UndefinedError):
        if found.code == "chern-number":
            insulator = find_gap(context, fill_bands(context, as_asked(context, step.run)))
        return undefined_row(insulator, found)
    result, insulator = found.result, found.insulator
    derivative = slope(context.with_settings(tol_is_default=True), insulator) if slope else None
    return Row(*gaps_of(insulator), result.theta_by_symmetry, result, derivative)


def undefined_row(insulator: Insulator | None, error: UndefinedError) -> Row:
    """Give the reason, and only those gaps that were measured before the refusal."""
    gap, indirect = gaps_of(insulator) if insulator else (error.details.get("gap", np.nan), np.nan)
    chern = error.details.get("chern_numbers")
    is_closed = error.code == "gap-closes" and "film_gap" not in error.details
    return Row(gap, indirect, chern and tuple(chern), reason=str(error), is_closed=is_closed)


def gaps_of(insulator: Insulator) -> tuple[float, float]:
    if not insulator.edges:
        return np.nan, np.nan
    return float(insulator.scan.minima.values[0]), insulator.edges[1] - insulator.edges[0]


def gaps_along(values: Array, rows: list[Row]) -> Rows:
    """Collect the gaps, and find the ranges of the parameter in which they close."""
    closings: list[list[float]] = []
    for i, row in enumerate(rows):
        if row.is_closed and i and rows[i - 1].is_closed:
            closings[-1][1] = values[i]
        elif row.is_closed:
            closings.append([values[i], values[i]])
        elif i and not rows[i - 1].is_closed and _closes_between(rows[i - 1], row):
            closings.append([values[i - 1], values[i]])
    return Rows(
        parameter=values,
        gap=np.array([row.gap for row in rows]),
        indirect_gap=np.array([row.indirect_gap for row in rows]),
        reasons=tuple(row.reason for row in rows),
        gap_closings=np.reshape(closings, (-1, 2)).astype(float),
    )


def theta_along(values: Array, rows: list[Row], labels: Sequence[str]) -> Rows:
    """Collect θ on its continuous branch, with its errors, its slope and the gaps."""

    def column(name: str) -> Array:
        return np.array([row.result and getattr(row.result, name) for row in rows], float)

    # The θ of a layer is no angle.
    is_angle, model_errors = column("dimensions") == 3, column("theta_model_error")
    is_joined = is_angle[1:] & is_angle[:-1] & [not _closes_between(*x) for x in pairwise(rows)]
    slopes = np.array(
        [(x.slope.values[0], x.slope.error) if x.slope else (np.nan, np.nan) for x in rows]
    )
    return replace(
        gaps_along(values, rows),
        theta=on_one_branch(column("theta").tolist(), is_joined, labels),
        theta_error=column("theta_error"),
        theta_model_error=None if np.isnan(model_errors).all() else model_errors,
        dtheta=slopes[:, 0],
        dtheta_error=slopes[:, 1],
    )


def _closes_between(first: Row, second: Row) -> bool:
    pair = first.invariant, second.invariant
    has_chern_numbers = any(isinstance(x, tuple) for x in pair)
    return (has_chern_numbers or None not in pair) and pair[0] != pair[1]
