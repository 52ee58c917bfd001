"""Finding out whether the rival centres of a run would change an answer, by trying them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from w90conn.arrays import Array
from w90conn.errors import UndefinedError
from w90conn.notes import hold_warnings
from w90conn.pipeline.gap_error import gap_is_in_doubt
from w90conn.pipeline.problem import Problem

R = TypeVar("R")


def for_all_centres(
    problem: Problem,
    solve: Callable[[Problem], R],
    agree: Callable[[R, R], bool],
    needs_no_centres: Callable[[R], bool],
) -> R:
    """Return ``solve(problem)``, if every reading of the centres gives that answer or refusal."""

    def outcome(of: Problem) -> R | UndefinedError:
        try:
            return solve(of)
        except UndefinedError as error:
            return error

    def changes_answer(centres: Array | None) -> bool:
        if centres is None:
            return not (isinstance(own, UndefinedError) or needs_no_centres(own))
        with hold_warnings():
            # The centres choose the images, so they may be what leaves the gap in doubt.
            if not isinstance(own, UndefinedError) and gap_is_in_doubt(problem):
                return True
            other = outcome(problem.variant(problem.files.with_centres(centres)))
        if isinstance(own, UndefinedError) or isinstance(other, UndefinedError):
            return getattr(own, "code", None) != getattr(other, "code", None)
        return not agree(own, other)

    problem.n_occupied  # noqa: B018  (a refusal of the filling stands, wherever the centres are)
    own = outcome(problem)
    problem.run.centres.settled(problem.run.name, changes_answer, "The answer depends on that.")
    if isinstance(own, UndefinedError):
        raise own
    return own
