"""The report on a film, or on films of several thicknesses."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from w90conn.api import FilmResult
from w90conn.arrays import format_vector
from w90conn.cli.reports.common import body
from w90conn.cli.reports.layout import entry, note, table, with_error
from w90conn.runs.inferred import TYPED
from w90conn.units import MICROSIEMENS, PS_PER_M

_MOST_LAYERS = 24
_SLAB_NOTE = (
    "These are the faces of this slab; those of a much thicker one can differ. The errors leave "
    "out the model's own."
)
_CUT_NOTE = (
    "A film that is cut from a bulk model has no relaxation and no surface potential, so its gap "
    "is rough, and one or two layers are not to be trusted. The errors leave out the model's own."
)


@body.register
def _film(result: FilmResult) -> Iterator[str]:
    indices, normal = " ".join(map(str, result.miller)), format_vector(result.normal, 3)
    plane = f"({indices}), with the top towards {normal}"
    if result.is_slab:
        yield from entry("slab", f"taken as it is; the plane is {plane}")
    else:
        yield from entry(
            "cut", f"{plane}; at a height of {result.cut:.3f} Å, between {result.cut_between}"
        )
    if result.cut_from:
        yield from entry("", f"from wt.in's {' and '.join(result.cut_from)}")
    yield from entry(
        "film",
        f"{result.n_layers} layer{'s' * (result.n_layers != 1)}"
        + f" ({result.layers_per_cell} in a cell), {result.thickness:.2f} Å" * (not result.is_slab)
        + f"; {result.film_functions} functions, {result.film_occupied} occupied, from "
        f"{result.film_occupied_from}. The gap above is the film's",
    )
    yield from entry("integral", f"{result.n_kpoints} k-points")
    if result.films:
        yield from table(
            f"{'layers':>6}{'gap (eV)':>10}{'Chern':>7}{'bottom':>10}{'top':>10}{'error':>9}"
            f"{'θ·t / πt':>10}",
            [_row(film) for film in result.films],
            len(result.films),
        )
    sums = np.cumsum(result.layer_chern)
    rows = zip(result.layer_heights, result.layer_chern, sums, strict=True)
    yield from table(
        f"{'layer':>6}{'height (Å)':>12}{'Chern marker':>24}{'running sum':>13}",
        [
            f"{i:6d}{height:12.2f}{with_error(marker, max(result.layer_chern_error, 1e-6)):>24}"
            f"{round(total, 4) + 0.0:13.4f}"
            for i, (height, marker, total) in enumerate(rows, 1)
        ],
        _MOST_LAYERS,
    )
    yield ""
    yield from _totals(result)
    yield from _faces(result)
    yield ""
    yield from note(_SLAB_NOTE if result.is_slab else _CUT_NOTE)


def _row(film: FilmResult) -> str:
    def cell(value: float | None, layout: str, width: int) -> str:
        return f"{'–' if value is None else format(round(value, 4) + 0, layout):>{width}}"

    bottom, top = (None, None) if film.surface_chern is None else film.surface_chern
    error = top and (film.surface_chern_error or 0) + (film.surface_chern_thickness_error or 0)
    theta = film.theta_times_thickness and film.theta_times_thickness / (np.pi * film.thickness)
    return (
        f"{film.n_layers:6d}{cell(film.min_direct_gap, '.4f', 10)}{cell(film.chern_number, 'd', 7)}"
        f"{cell(bottom, '.4f', 10)}{cell(top, '.4f', 10)}{cell(error, '.4f', 9)}"
        f"{cell(theta, '.3f', 10)}"
    )


def _totals(result: FilmResult) -> Iterator[str]:
    if (chern := result.chern_number) is None:
        yield "  No verdict on the Chern number."
        return
    yield (
        f"  Chern number = {chern};  σ_xy = {-chern} e²/h"
        + f" = {-chern * MICROSIEMENS:.4g} µS" * bool(chern)
    )
    if (value := result.theta_times_thickness) is not None:
        line = (
            f"  θ × thickness = {with_error(value, result.theta_times_thickness_error or 0)} rad Å"
        )
        yield line + f", as for θ = {value / result.thickness / np.pi:.3f} π" * (not result.is_slab)
    if result.alpha_kubo_times_thickness is not None:
        yield from _response(result, result.alpha_kubo_times_thickness)


def _response(result: FilmResult, kubo: float) -> Iterator[str]:
    error, kind = result.alpha_times_thickness_error or 0, result.facts["model_kind"]
    is_exact = kind["value"] == TYPED and not kind["rivals"]

    def shown(value: float) -> str:
        """Write a value. The Kubo part of a Wannier model is worth two digits at most."""
        digits = 1 - math.floor(math.log10(max(abs(kubo), 10 * error)))
        return with_error(value, error) if is_exact else f"about {round(value, digits) + 0.0:g}"

    first = result.alpha_chern_simons_times_thickness or 0
    angle = f", as for θ = {round(kubo / PS_PER_M / result.thickness / np.pi, 2) + 0.0:.2f} π"
    yield f"  α_zz × thickness = {shown(first + kubo)} ps/m Å"
    yield f"    Chern–Simons part {with_error(first, error)}"
    yield f"    Kubo part         {shown(kubo)}" + angle * (not result.is_slab)
    if not is_exact:
        yield "    The Kubo sum stops at the model's last band: it is only an order of magnitude."


def _faces(result: FilmResult) -> Iterator[str]:
    if result.surface_chern is None:
        yield from note(f"There are no surface values: {result.surface_reason}.")
        return

    def scaled(value: float, factor: float) -> str:
        own, other = result.surface_chern_error or 0, result.surface_chern_thickness_error or 0
        errors = (abs(factor) * max(x, 1e-12) for x in (own, other))
        text = with_error(factor * value, next(errors), model=next(errors))
        return text.replace("(model)", "(thickness)")

    bottom, top = result.surface_chern
    yield f"  top face:     C = {scaled(top, 1)};  σ_xy = {-top:+.4f} e²/h"
    yield f"  bottom face:  C = {scaled(bottom, 1)};  σ_xy = {-bottom:+.4f} e²/h"
    yield f"  θ of the surface = {scaled(top, -2 * np.pi)} rad"
    yield f"                   = {scaled(top, -2)} π"
