"""θ of a crystal, or the Chern number of a film, and the gap, as a field grows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Unpack

import numpy as np

from w90conn.arrays import Array
from w90conn.driver.core import Driver
from w90conn.errors import InputError, UndefinedError
from w90conn.films.cut import Cut, Films
from w90conn.films.faces import crystal_chern_numbers, mixing_of_faces, require_insulator
from w90conn.model.changes.spelling import as_texts
from w90conn.notes import hold_warnings, warn
from w90conn.options import Options, shows_options
from w90conn.pipeline.evidence import provenance
from w90conn.pipeline.gap_error import gap_is_in_doubt
from w90conn.pipeline.job import run_task
from w90conn.pipeline.problem import Problem
from w90conn.pipeline.settings import Settings
from w90conn.results.base import Result, assemble, quantity, record
from w90conn.runs.load import Subject, load_run
from w90conn.theta.compute import solve_theta
from w90conn.units import wrap
from w90conn.zone.planes import user_chern_numbers

_FIELDS = "exchange", "potential", "electric_field"
_MULTIPLE_OF_X = re.compile(
    r"(?<![^\s,=(\[])([-+]?)((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)?\*?x(?![^\s,)\]])"
)
_MOST_VALUES = 1000


@record
class FieldSweepResult(Result):
    """One row for each value of x. A row with no answer holds NaN, and its ``reasons`` says why.

    ``fields`` are those of the last row. θ is continuous from one closing of the gap to the next.
    """

    command = "field-sweep"
    _headline = "parameter", "gap"

    scanned: tuple[str, ...] = ()  # the options that hold x
    parameter: Array = quantity()
    theta: Array | None = quantity("rad")  # None for a film
    theta_error: Array | None = quantity("rad")
    theta_model_error: Array | None = quantity("rad")
    chern_number: Array | None = quantity()  # of a film
    n_layers: int | None = quantity()
    gap: Array = quantity("eV")  # the least direct one
    indirect_gap: Array = quantity("eV")
    reasons: tuple[str, ...] = ()
    # The first and the last x of each range in which the gap closes, or an invariant changes.
    gap_closings: Array = quantity()


class _Row(NamedTuple):
    gap: float = np.nan
    indirect_gap: float = np.nan
    invariant: Any = None  # what can change only where the gap closes
    value: float = np.nan
    error: float = np.nan
    model_error: float | None = None
    reason: str = ""
    is_closed: bool = False
    converged: bool = True
    is_angle: bool = False  # as θ of a crystal is, and that of a layer is not


@shows_options
def compute_field_sweep(
    subject: Subject,
    *,
    parameter: Sequence[float],
    layers: int | None = None,
    cells: int | None = None,
    miller: Sequence[int] | None = None,
    cut: float | None = None,
    model_error: bool = True,
    **options: Unpack[Options],
) -> FieldSweepResult:
    """Scan the strength of a field, and go on past the places where the gap closes.

    Write x, -x or 0.5x in place of a number in ``exchange``, ``potential`` or ``electric_field``,
    as in ``exchange={"top": "x", "bottom": "-x"}``.

    Parameters
    ----------
    parameter
        The values of x, all rising or all falling.
    layers, cells, miller, cut
        Give the Chern number of this film, as :func:`compute_film` cuts it, in place of θ.
    """
    film, values = Cut(layers, cells, miller, cut), _checked(parameter)
    given: dict[str, Any] = dict(options)
    texts = {name: as_texts(given[name]) for name in _FIELDS if given.get(name) is not None}
    scanned = [
        f"--{name.replace('_', '-')} {text}"
        for name, own in texts.items()
        for text in own
        if _at(text, 1) != text
    ]
    if not scanned:
        raise InputError(
            "a sweep needs at least two seednames, or a field with x in place of a number, such "
            "as --exchange Mn=x"
        )

    def options_at(x: float) -> Any:
        own: dict[str, Any] = {name: [_at(text, x) for text in texts[name]] for name in texts}
        return given | own | {name: own[name][0] for name in own.keys() & {"electric_field"}}

    def work(driver: Driver, settings: Settings) -> FieldSweepResult:
        run, rows = load_run(subject, settings.for_loading, driver.progress), list[_Row]()
        every = [Settings.from_options(options_at(x)) for x in values]
        is_film = film.is_given or settings.needs_a_film
        films = None

        for x, own in zip(values, every, strict=True):
            driver.progress(f"x = {x:g}", len(rows), len(values))
            problem, lesser = Problem(driver, own, run), None
            with hold_warnings() as held:
                try:
                    if is_film:
                        problem.require_positions()
                        films = Films(problem, film)
                        lesser = films.problem(_thickness(films))
                        row = _film_row(films, lesser)
                    else:
                        row = _theta_row(problem, model_error)
                except UndefinedError as error:
                    row = _undefined_row(lesser if is_film else problem, error)
            rows.append(row)
            for warning in held:
                warn(f"at x = {x:g}, {warning}")
        origin = films.provenance() if films else provenance(problem)
        thickness = films.thicknesses[0] if films else None
        found = _collected(values, rows, is_film=is_film)
        return assemble(
            FieldSweepResult, [origin], scanned=tuple(scanned), n_layers=thickness, **found
        )

    return run_task(
        work, options_at(values[0]), [subject], values, scanned, film, model_error, cuts_films=True
    )


def _checked(parameter: Sequence[float] | None) -> Array:
    values = np.array([] if parameter is None else parameter, float).ravel()
    steps = np.sign(np.diff(values))
    is_monotonic = 2 <= len(values) <= _MOST_VALUES and abs(steps.sum()) == len(steps)
    if is_monotonic and np.isfinite(values).all():
        return values
    raise InputError(
        f"a sweep needs two seednames; or one, a field that holds x, and from 2 to {_MOST_VALUES} "
        "values of x in --parameter, all rising or all falling"
    )


def _at(text: str, x: float) -> str:
    """Put a number in the place of each multiple of x, after any WHERE=."""
    where, sign, values = text.rpartition("=")
    return (
        where
        + sign
        + _MULTIPLE_OF_X.sub(lambda m: repr(float(m[1] + (m[2] or "1")) * float(x) + 0), values)
    )


def _thickness(films: Films) -> int:
    if len(films.thicknesses) != 1:
        raise InputError("a sweep follows a film of one thickness; give --layers N or --cells N")
    return films.thicknesses[0]


def _gaps(problem: Problem) -> tuple[float, float]:
    if not len(minima := problem.scan.minima):
        return np.nan, np.nan
    return float(minima.values[0]), problem.gap_edges[1] - problem.gap_edges[0]


def _theta_row(problem: Problem, model_error: bool) -> _Row:
    found = solve_theta(problem, model_error=model_error)
    return _Row(
        *_gaps(problem),
        invariant=found.theta_by_symmetry,
        value=found.theta,
        error=found.theta_error,
        model_error=found.theta_model_error,
        converged=found.converged,
        is_angle=found.dimensions == 3,
    )


def _film_row(films: Films, film: Problem) -> _Row:
    crystal_chern_numbers(films)  # it raises if the faces carry chiral states
    mixing_of_faces(films, film, films.thicknesses[0])  # it raises if the gap is too small
    require_insulator(films, film, films.thicknesses[0])
    if gap_is_in_doubt(films.bulk):
        return _Row(*_gaps(film), reason="the ab initio mesh is too coarse")
    chern = int(user_chern_numbers(film.spectrum, film.scan)[2])
    return _Row(*_gaps(film), invariant=chern, value=chern)


def _undefined_row(problem: Problem | None, error: UndefinedError) -> _Row:
    """Give the reason, and only those gaps that were measured before the refusal."""
    gaps = error.details.get("gap", np.nan), np.nan
    if problem and "scan" in vars(problem):
        gaps = _gaps(problem)
    chern = error.details.get("chern_numbers")
    return _Row(
        *gaps,
        invariant=chern and tuple(chern),
        reason=str(error),
        is_closed=error.code == "gap-closes" and "film_gap" not in error.details,
    )


def _closes_between(first: _Row, second: _Row) -> bool:
    pair = first.invariant, second.invariant
    has_chern_numbers = any(isinstance(x, tuple) for x in pair)
    return (has_chern_numbers or None not in pair) and pair[0] != pair[1]


def _collected(values: Array, rows: list[_Row], *, is_film: bool) -> dict[str, Any]:
    closings: list[list[float]] = []
    for i, row in enumerate(rows):
        if row.is_closed and i and rows[i - 1].is_closed:
            closings[-1][1] = values[i]
        elif row.is_closed:
            closings.append([values[i], values[i]])
        elif i and not rows[i - 1].is_closed and _closes_between(rows[i - 1], row):
            closings.append([values[i - 1], values[i]])
    found = np.array([row.value for row in rows])
    for i, (before, row) in enumerate(pairwise(rows), 1):
        if before.is_angle and row.is_angle and not _closes_between(before, row):
            step = wrap(row.value - before.value)
            found[i] = found[i - 1] + step
            if abs(step) > np.pi / 2:
                warn(
                    f"θ jumps by {step:.2f} rad before x = {values[i]:g}, so its branch is a "
                    "guess, and the gap may close there; add values"
                )
    estimates = np.array([row.model_error for row in rows], float)
    own = {"chern_number": found}
    if not is_film:
        own = {"theta": found, "theta_error": np.array([row.error for row in rows])}
        own |= {"theta_model_error": estimates} if np.isfinite(estimates).any() else {}
    return own | dict(
        parameter=values,
        gap=np.array([row.gap for row in rows]),
        indirect_gap=np.array([row.indirect_gap for row in rows]),
        reasons=tuple(row.reason for row in rows),
        gap_closings=np.reshape(closings, (-1, 2)).astype(float),
        converged=all(row.converged for row in rows),
    )
