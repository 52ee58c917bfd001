"""From a run as it was read to one with its supercell, its fields and its average."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from w90conn.arrays import (
    Array,
)
from w90conn.errors import UndefinedError, W90ConnError
from w90conn.model.changes import Z_AXIS
from w90conn.notes import hold_warnings
from w90conn.pipeline.asymmetry import judge_group
from w90conn.pipeline.bands import FilledBands, fill_bands
from w90conn.pipeline.gap import find_gap, rotations_of
from w90conn.pipeline.job import Context
from w90conn.pipeline.symmetry import averaged_over, fit_group, require_group
from w90conn.runs.load import changed_run
from w90conn.runs.reopen import with_centres
from w90conn.runs.run import Run

R = TypeVar("R")


def prepare(context: Context, given: Run, axis: Array = Z_AXIS) -> Run:
    """Add the fields, and average if asked. An exchange of one number points along ``axis``."""
    settings = context.settings
    run = changed_run(given, settings.supercell, settings.fields, settings.spin_order, axis)
    run = replace(run, dimensions=settings.dimensions)
    if not settings.symmetrise:
        return run
    context.driver.progress("averaging over the group", 0, 1)
    fitted, bands, insulator = fit_group(run, settings), None, None
    with suppress(W90ConnError):  # a metal is averaged too
        bands = fill_bands(context, run)
        insulator = find_gap(context, bands, rotations_of(fitted, bands.compact.basis))
    group = require_group(run, judge_group(context, run, fitted, insulator))
    return averaged_over(group, run, settings, bands.n_occupied if bands else None)


def variant_of(context: Context, bands: FilledBands, other: Run) -> FilledBands:
    """Treat another model that is built from the same files as this one was, with its filling."""
    return fill_bands(context, replace(prepare(context, other), filling=bands.run.filling))


class Answer(NamedTuple, Generic[R]):
    """A result, and what it needs of the Wannier centres."""

    result: R
    needs_centres: bool  # any at all
    is_in_doubt: bool  # the gap is


def for_all_centres(
    context: Context,
    bands: FilledBands,
    solve: Callable[[FilledBands], Answer[R]],
    agree: Callable[[R, R], bool],
) -> R:
    """Return ``solve(bands)``, if every reading of the centres gives that answer or refusal."""

    def outcome(of: FilledBands) -> Answer[R] | UndefinedError:
        try:
            return solve(of)
        except UndefinedError as error:
            return error

    def changes_answer(centres: Array | None) -> bool:
        if centres is None:
            return not isinstance(own, UndefinedError) and own.needs_centres
        # The centres choose the images, so they may be what leaves the gap in doubt.
        if not isinstance(own, UndefinedError) and own.is_in_doubt:
            return True
        with hold_warnings():
            other = outcome(variant_of(context, bands, with_centres(bands.run.bare, centres)))
        if isinstance(own, UndefinedError) or isinstance(other, UndefinedError):
            return getattr(own, "code", None) != getattr(other, "code", None)
        return not agree(own.result, other.result)

    own = outcome(bands)
    bands.run.centres.settled(bands.run.name, changes_answer, "The answer depends on that.")
    if isinstance(own, UndefinedError):
        raise own
    return own.result
