"""θ of a crystal, or the Chern number of a film, and the gap, as a field grows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Unpack

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError, UndefinedError
from w90conn.films.parent import crystal_chern_numbers, find_parent
from w90conn.films.surfaces import require_insulator, scan_film
from w90conn.options import Options, Settings, shows_options
from w90conn.pipeline.bands import fill_bands, require_positions, spectrum_of, with_filling
from w90conn.pipeline.evidence import provenance
from w90conn.pipeline.films import cut_films, film_provenance
from w90conn.pipeline.gap import Insulator, find_gap
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import read_run
from w90conn.pipeline.prepare import prepare
from w90conn.results.base import Result, assemble, quantity, record
from w90conn.runs.load import Subject
from w90conn.series.steps import (
    Step,
    checked_parameter,
    model_errors,
    on_one_branch,
    theta_in_turn,
    warnings_about,
)
from w90conn.spelling import as_texts
from w90conn.theta.compute import Solution
from w90conn.zone.planes import user_chern_numbers

_FIELDS = "exchange", "potential", "electric_field"
_MULTIPLE_OF_X = re.compile(
    r"(?<![^\s,=(\[])([-+]?)((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)?\*?x(?![^\s,)\]])"
)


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

    values = checked_parameter(parameter)

    def options_at(x: float) -> Any:
        own: dict[str, Any] = {name: [_at(text, x) for text in texts[name]] for name in texts}
        return given | own | {name: own[name][0] for name in own.keys() & {"electric_field"}}

    def work(context: Context) -> FieldSweepResult:
        run, driver = read_run(context, subject), context.driver
        every = [Context(driver, Settings.from_options(options_at(x))) for x in values]
        labels, is_film = (
            [f"x = {x:g}" for x in values],
            context.settings.has_a_cut or context.settings.needs_a_film,
        )

        def steps() -> Iterator[Step]:
            for done, (label, own) in enumerate(zip(labels, every, strict=True)):
                driver.progress(label, done, len(values))
                yield Step(label, own, run)

        if is_film:
            films = cut_films(last := every[-1], require_positions(run))
            origin, thickness = film_provenance(last, films), films.only_thickness
            rows = [_film_row(step) for step in steps()]
        else:
            rows = [_theta_row(*x) for x in theta_in_turn(steps(), model_error)]
            changed = prepare(last := every[-1], run)
            origin, thickness = (
                provenance(last, with_filling(last, changed, spectrum_of(last, changed))),
                None,
            )
        found = _collected(values, rows, is_film=is_film)
        return assemble(
            FieldSweepResult, [origin], scanned=tuple(scanned), n_layers=thickness, **found
        )

    return run_task(work, options_at(values[0]), [subject], values, scanned, model_error)


def _at(text: str, x: float) -> str:
    """Put a number in the place of each multiple of x, after any WHERE=."""
    where, sign, values = text.rpartition("=")
    return (
        where
        + sign
        + _MULTIPLE_OF_X.sub(lambda m: repr(float(m[1] + (m[2] or "1")) * float(x) + 0), values)
    )


def _gaps(insulator: Insulator | None) -> tuple[float, float]:
    if not (insulator and insulator.edges):
        return np.nan, np.nan
    return float(insulator.scan.minima.values[0]), insulator.edges[1] - insulator.edges[0]


def _theta_row(step: Step, found: Solution | UndefinedError) -> _Row:
    if isinstance(found, UndefinedError):
        context, insulator = step.context, None
        if found.code == "chern-number":
            insulator = find_gap(context, fill_bands(context, prepare(context, step.run)))
        return _undefined_row(insulator, found)
    result = found.result
    return _Row(
        *_gaps(found.insulator),
        invariant=result.theta_by_symmetry,
        value=result.theta,
        error=result.theta_error,
        model_error=result.theta_model_error,
        converged=result.converged,
        is_angle=result.dimensions == 3,
    )


def _film_row(step: Step) -> _Row:
    film = None
    try:
        with warnings_about(step.label):
            parent = find_parent(step.context, step.run)
            crystal_chern_numbers(parent)  # it raises if the surfaces carry chiral states
            n_layers = parent.films.only_thickness
            film = scan_film(parent, parent.film(n_layers), n_layers)
            require_insulator(parent, film, n_layers)
    except UndefinedError as error:
        return _undefined_row(film, error)
    if parent.is_in_doubt:
        return _Row(*_gaps(film), reason="the ab initio mesh is too coarse")
    chern = int(user_chern_numbers(film.spectrum, film.scan)[2])
    return _Row(*_gaps(film), invariant=chern, value=chern)


def _undefined_row(insulator: Insulator | None, error: UndefinedError) -> _Row:
    """Give the reason, and only those gaps that were measured before the refusal."""
    chern = error.details.get("chern_numbers")
    gap, indirect_gap = (
        _gaps(insulator) if insulator else (error.details.get("gap", np.nan), np.nan)
    )
    return _Row(
        gap,
        indirect_gap,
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
    is_joined = (a.is_angle and b.is_angle and not _closes_between(a, b) for a, b in pairwise(rows))
    found = on_one_branch([row.value for row in rows], is_joined, [f"x = {x:g}" for x in values])
    own: dict[str, Any] = {"chern_number": found}
    if not is_film:
        own = {"theta": found, "theta_error": np.array([row.error for row in rows])}
        own["theta_model_error"] = model_errors([row.model_error for row in rows])
    return own | dict(
        parameter=values,
        gap=np.array([row.gap for row in rows]),
        indirect_gap=np.array([row.indirect_gap for row in rows]),
        reasons=tuple(row.reason for row in rows),
        gap_closings=np.reshape(closings, (-1, 2)).astype(float),
        converged=all(row.converged for row in rows),
    )
