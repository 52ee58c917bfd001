"""θ of a crystal, or the Chern number of a film, and the gap, as a field grows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError, UndefinedError
from w90conn.films.parent import crystal_chern_numbers, find_parent
from w90conn.films.surfaces import require_insulator, scan_film
from w90conn.model.terms import Terms, change_between
from w90conn.options import Options, Settings, shows_options
from w90conn.pipeline.bands import require_positions, spectrum_of, with_filling
from w90conn.pipeline.evidence import provenance
from w90conn.pipeline.films import cut_films, film_provenance
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import read_run
from w90conn.pipeline.prepare import prepare
from w90conn.response.integral import response_to_change
from w90conn.results.base import Result, assemble, quantity, record
from w90conn.runs.load import Subject
from w90conn.series.steps import (
    Row,
    Rows,
    Step,
    checked_parameter,
    gaps_along,
    gaps_of,
    theta_along,
    theta_in_turn,
    theta_row,
    undefined_row,
    warnings_about,
)
from w90conn.spelling import as_texts
from w90conn.zone.planes import user_chern_numbers

_FIELDS = "exchange", "potential", "electric_field"
_MULTIPLE_OF_X = re.compile(
    r"(?<![^\s,=(\[])([-+]?)((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)?\*?x(?![^\s,)\]])"
)


@record
class FieldSweepResult(Rows, Result):
    """θ of a crystal, or else the Chern number of a film, for each value of x.

    ``fields`` are those of the last row. ``dtheta`` is the response to x, and no difference.
    """

    command = "field-sweep"
    _headline = "parameter", "gap"

    scanned: tuple[str, ...] = ()  # the options that hold x
    chern_number: Array | None = quantity()
    n_layers: int | None = quantity()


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
        steps = [
            Step(f"x = {x:g}", Context(driver, Settings.from_options(options_at(x))), run)
            for x in values
        ]
        is_film = context.settings.has_a_cut or context.settings.needs_a_film
        found = _of_film(values, steps) if is_film else _of_crystal(values, steps, model_error)
        return replace(found, scanned=tuple(scanned))

    return run_task(work, options_at(values[0]), [subject], values, scanned, model_error)


def _at(text: str, x: float) -> str:
    """Put a number in the place of each multiple of x, after any WHERE=."""
    where, sign, values = text.rpartition("=")
    return (
        where
        + sign
        + _MULTIPLE_OF_X.sub(lambda m: repr(float(m[1] + (m[2] or "1")) * float(x) + 0), values)
    )


def _in_turn(steps: list[Step]) -> Iterator[Step]:
    for done, step in enumerate(steps):
        step.context.driver.progress(step.label, done, len(steps))
        yield step


def _of_crystal(values: Array, steps: list[Step], model_error: bool) -> FieldSweepResult:
    first, last = (
        prepare(x.context.with_settings(symmetrise=False), x.run) for x in (steps[0], steps[-1])
    )
    # H is linear in x.
    rvectors, whole = change_between(first.model, last.model)
    is_used = whole.any(axis=(1, 2))
    rate = Terms(rvectors[is_used], whole[is_used] / (values[-1] - values[0]))
    slope = partial(response_to_change, change=rate)
    rows = [theta_row(*x, slope) for x in theta_in_turn(_in_turn(steps), model_error)]
    context = steps[-1].context
    last = prepare(context, steps[-1].run)
    origin = provenance(context, with_filling(context, last, spectrum_of(context, last)))
    found = theta_along(values, rows, [x.label for x in steps])
    return assemble(FieldSweepResult, [origin, found], converged=all(x.converged for x in rows))


def _of_film(values: Array, steps: list[Step]) -> FieldSweepResult:
    _, context, run = steps[-1]
    films = cut_films(context, require_positions(run))
    n_layers, rows = films.only_thickness, list(map(_film_row, _in_turn(steps)))
    return assemble(
        FieldSweepResult,
        [film_provenance(context, films), gaps_along(values, rows)],
        chern_number=np.array([np.nan if x.reason else x.invariant for x in rows], float),
        n_layers=n_layers,
    )


def _film_row(step: Step) -> Row:
    film = None
    try:
        with warnings_about(step.label):
            parent = find_parent(step.context, step.run)
            crystal_chern_numbers(parent)  # it raises if the surfaces carry chiral states
            n_layers = parent.films.only_thickness
            film = scan_film(parent, parent.film(n_layers), n_layers)
            require_insulator(parent, film, n_layers)
    except UndefinedError as error:
        return undefined_row(film, error)
    if parent.is_in_doubt:
        return Row(*gaps_of(film), reason="the ab initio mesh is too coarse")
    chern = int(user_chern_numbers(film.spectrum, film.scan)[2])
    return Row(*gaps_of(film), invariant=chern)
