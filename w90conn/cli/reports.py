"""The reports that commands print, each about one screen."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Iterator
from functools import singledispatch
from pathlib import Path
from typing import Any

import numpy as np

from w90conn import __version__
from w90conn.api import (
    CompareResult,
    ConnectionResult,
    ConvergeResult,
    ExportResult,
    InfoResult,
    PolarizationResult,
    Result,
    SweepResult,
    ThetaResult,
)
from w90conn.arrays import format_mesh, format_vector
from w90conn.tasks.result import UNKNOWN_CELL, CertifiedResult
from w90conn.tasks.theta import INCONCLUSIVE
from w90conn.units import PS_PER_M

_WIDTH = 96
_MOST_ROWS = 8
_ERROR_NOTE = "The error is that of the k integral, not of the ab initio model."
_ESTIMATE_NOTE = (
    "The model error is an estimate, not a bound, of how far θ is from the limit of a fine ab "
    "initio mesh."
)
_SPIN = {
    "spinors": "spinors",
    "degenerate": "degenerate; θ is for one spin",
    "one channel": "one channel of a collinear run",
    "both channels": "the sum of two channels",
}


def report(result: Result, written: list[str], failed: bool) -> str:
    lines = [
        f"w90conn {__version__}: {result.command} of {result.seedname}",
        *_model(result),
        *_body(result),
    ]
    if failed:
        lines.append(
            f"  NOT CONVERGED to the tolerance of {result.settings['tol']:g}: a best estimate only."
        )
    return "\n".join([*lines, *_entry("written", ", ".join(written))])


def _entry(label: str, text: str) -> list[str]:
    return textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=f"  {label:<11}",
        subsequent_indent=" " * 13,
        break_on_hyphens=False,
        break_long_words=False,
    )


def _note(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent="  ", subsequent_indent="  ")


def _with_error(value: float, error: float, width: int = 0, model: float | None = None) -> str:
    """The value to the second digit of its larger error. Errors are rounded up."""
    digits = min(12, max(2, 1 - math.floor(math.log10(max(error, model or 0)))))

    def rounded_up(x: float) -> str:
        return f"{math.ceil(x * 10**digits) / 10**digits:.{digits}f}"

    text = f"{round(value, digits) + 0.0:{width}.{digits}f} ± {rounded_up(error)}"
    return text if model is None else f"{text} (integral) ± {rounded_up(model)} (model)"


def _scaled(result: ThetaResult | ConvergeResult, factor: float) -> str:
    model = result.theta_model_error
    return _with_error(
        factor * result.theta, factor * result.theta_error, model=model and factor * model
    )


def _numbers(values: Iterable[float], layout: str = "10.5f") -> str:
    return "".join(f"{round(x, 9) + 0.0:{layout}}" for x in values)


def _table(title: str, rows: list[str], most: int = _MOST_ROWS) -> Iterator[str]:
    yield ""
    yield f"  {title}"
    yield from (f"  {row}" for row in rows[:most])
    if len(rows) > most:
        yield f"  … and {len(rows) - most} more, in the JSON and the result file"


def _because(evidence: str | None) -> str:
    return f" (from {evidence})" if evidence else ""


def _model(result: Result) -> Iterator[str]:
    names = [Path(name).name for name in result.files]
    yield from _entry(
        "files", ", ".join(names[:12]) + f" and {len(names) - 12} more" * (len(names) > 12)
    )
    yield from _entry(
        "model",
        f"{result.n_wann} Wannier functions; source {result.source}, positions {result.positions}",
    )
    if result.cell_from:
        cell = "unknown" if result.cell_from == UNKNOWN_CELL else f"from {result.cell_from}"
        yield from _entry("cell", f"{cell}; centres from {result.centres_from}")
    if result.occupied_from:
        yield from _entry(
            "occupied",
            f"{result.n_occupied} band{'s' * (result.n_occupied != 1)}, from "
            f"{result.occupied_from}",
        )
    if isinstance(result, ThetaResult | SweepResult | ConvergeResult) and result.spin in _SPIN:
        yield from _entry("spin", _SPIN[result.spin] + _because(result.spin_from))
    if isinstance(result, CertifiedResult) and result.certificate_cells:
        gap = "none: every band of the model is occupied"
        if result.gap_minima_kpoints is not None:
            place = format_vector(result.gap_minima_kpoints[0], 4)
            gap = (
                f"{result.min_direct_gap:.4f} eV direct, at k = {place}; {result.indirect_gap:.4f}"
                " eV indirect"
            )
        yield from _entry("gap", gap)
        yield from _entry(
            "gauge",
            f"trial orbitals {result.trial_from}; σ_min {result.min_singular_value:.3f}; no "
            "vortex in "
            f"{result.certificate_cells} cells; link phases ≤ {result.max_link_phase:.2f}",
        )


def _integral(result: CertifiedResult, mesh: Any) -> list[str]:
    how = (
        f"uniform {format_mesh(mesh)} mesh"
        if mesh is not None
        else f"adaptive, tolerance {result.settings['tol']:g}"
    )
    return _entry("integral", f"{result.n_kpoints} k-points, {how}")


@singledispatch
def _body(result: Result) -> Iterator[str]:
    raise TypeError(f"there is no report for {type(result).__name__}")


@_body.register
def _theta(result: ThetaResult) -> Iterator[str]:
    for channel in result.channels or ():
        yield from _entry(
            "channel",
            f"{channel.seedname}: θ = {_with_error(channel.theta, channel.theta_error)} rad; "
            f"{channel.n_occupied} bands, σ_min {channel.min_singular_value:.3f}"
            + (f"; {channel.verify_verdict}" if channel.verify_verdict else ""),
        )
    yield from _integral(result, result.settings["mesh"] if result.mesh is None else result.mesh)
    if result.theta_exact is not None:
        yield from _entry(
            "method",
            "finite differences; the error is their distance from the exact "
            f"{result.theta_exact:.6f} rad",
        )
    if result.verify_difference is not None:
        agreement = f"an independent gauge differs by {result.verify_difference:.1e} rad, modulo 2π"
        if result.verify_verdict == INCONCLUSIVE:
            yield from _entry("verify", f"inconclusive: {agreement}, within wide error bars")
        else:
            yield from _entry("verified", agreement)
    yield ""
    yield f"  θ = {_scaled(result, 1)} rad"
    yield f"    = {_scaled(result, 1 / np.pi)} π"
    yield f"  α = {_scaled(result, PS_PER_M)} ps/m"
    if result.cell_from == UNKNOWN_CELL:
        yield ""
        yield from _note(
            "The cell is unknown. That tells 0 from π, but not the sign or the size of any other θ."
        )
    if result.layer_height is not None:
        yield f"  θ·c = {_scaled(result, result.layer_height)} Å"
        yield ""
        yield from _note(
            "This is a layer: θ and α scale with its vacuum, and θ·c does not. The cell's height "
            f"is c = {result.layer_height:.4f} Å."
        )
    yield ""
    yield from _note(
        _ERROR_NOTE
        if result.theta_model_error is None
        else f"{_ESTIMATE_NOTE} {result.model_error_advice}"
    )
    if result.mesh is not None and not result.converged and result.method == "exact":
        yield (
            f"  This mesh does not reach {result.settings['tol']:g} rad; leave out --mesh "
            "to refine."
        )


@_body.register
def _info(result: InfoResult) -> Iterator[str]:
    unread = [Path(name).name for name in result.files_found if name not in result.files]
    yield from _entry("also found", ", ".join(unread))
    mesh = "unknown" if result.mp_grid is None else format_mesh(result.mp_grid)
    yield from _entry("mesh", f"{mesh}; {result.n_rvectors} lattice vectors in the model")
    yield from _entry("atoms", " ".join(result.symbols))
    yield from _entry("spin", result.spin + _because(result.spin_from))
    yield from _entry(
        "bands", f"{result.band_ranges.min():.3f} to {result.band_ranges.max():.3f} eV"
    )
    yield from _table(
        f"cell (Å), volume {abs(np.linalg.det(result.lattice)):.3f}",
        [_numbers(row) for row in result.lattice],
    )
    gaps = [
        f"{n:10d}{_numbers([*edges, edges[1] - edges[0], direct], '10.4f')}"
        + "  occupied below" * bool(n == result.n_occupied)
        for n, edges, direct in zip(
            result.gap_bands, result.gap_edges, result.gap_direct, strict=True
        )
    ]
    yield from _table(
        "gaps (eV)\n  above band      from        to  indirect   direct*",
        gaps or ["      none"],
        40,
    )
    yield "  * on a coarse mesh; 'w90conn theta' finds the true minimum"
    yield from _table(
        "Wannier centres (Å)", [f"{n:4d}{_numbers(x)}" for n, x in enumerate(result.centres, 1)], 32
    )


@_body.register
def _connection(result: ConnectionResult) -> Iterator[str]:
    gap = "" if result.min_direct_gap is None else f"direct gap ≥ {result.min_direct_gap:.4f} eV, "
    yield from _entry(
        "k-points",
        f"{result.n_kpoints}"
        + (f" along {' '.join(result.path_labels)}" if result.path_labels else ""),
    )
    yield from _entry(
        "gauge",
        f"trial orbitals {result.trial_from}; at these points {gap}σ_min "
        f"{result.min_singular_value:.3f}",
    )
    yield from _entry(
        "method",
        result.method + f", from the {result.difference_from}" * bool(result.difference_from),
    )
    traces = np.einsum("kcnn->kc", result.connection).real
    rows = [
        _numbers([*k, sigma[-1]], "9.4f") + _numbers(trace, "12.6f")
        for k, sigma, trace in zip(result.kpoints, result.singular_values, traces, strict=True)
    ]
    yield from _table(
        f"{'k1':>9}{'k2':>9}{'k3':>9}{'σ_min':>9}{'Tr Ã_x (Å)':>12}{'Tr Ã_y':>12}{'Tr Ã_z':>12}",
        rows,
    )
    yield ""


@_body.register
def _compare(result: CompareResult) -> Iterator[str]:
    origin = (
        "the occupied block of the .mmn file" if result.difference_from == "mmn" else "the model"
    )
    yield from _entry(
        "finite d.", f"Wannier90's scheme on {format_mesh(result.difference_mesh)}, from {origin}"
    )
    columns = [result.centres_exact, result.centres_finite_difference]
    title = f"{'centres (Å): exact':<34}{'finite differences':<30}"
    if result.centres_against is not None:
        columns, title = [*columns, result.centres_against], title + str(result.against)
    yield from _table(
        title, [f"{n:2d}{_numbers(row)}" for n, row in enumerate(np.hstack(columns), 1)]
    )
    shells = np.column_stack(
        [
            result.shell_distances,
            result.shell_exact,
            result.shell_finite_difference,
            result.shell_difference,
        ]
    )
    yield from _table(
        "largest |⟨0m|r|Rn⟩| (Å)\n      distance       exact  finite diff.  difference",
        [_numbers(row, "12.5f") for row in shells],
        5,
    )
    rows = [
        f"{format_mesh(mesh):>12}{np.abs(centres - result.centres_exact).max():16.1e}{theta:14.6f}"
        f"{abs(theta - result.theta):12.1e}"
        for mesh, centres, theta in zip(
            result.series_meshes, result.series_centres, result.series_theta, strict=True
        )
    ]
    orders = [
        "–" if order is None else f"{order:.2f}"
        for order in (result.order_centres, result.order_theta)
    ]
    rows += [
        f"{'exact':>12}{result.centres_error:16.1e}{result.theta:14.6f}{result.theta_error:12.1e}",
        f"{'order':>12}{orders[0]:>16}{orders[1]:>26}",
    ]
    yield from _table(
        f"finite differences in the model\n  {'mesh':>12}{'centre error (Å)':>18}"
        f"{'θ (rad)':>12}{'θ error':>12}",
        rows,
        20,
    )
    yield from _table(
        "θ (rad) by position matrix: the spread is a measure of the model's uncertainty",
        [
            f"{name:>16}  {_with_error(x, error)}"
            for name, (x, error) in result.theta_by_positions.items()
        ],
    )
    yield ""
    if result.against:
        yield from _entry(
            "against",
            f"same gauge; its r differs by {result.against_minus_exact:.1e} Å from the exact "
            f"one and by {result.against_minus_finite_difference:.1e} Å from these differences",
        )
    yield from _note(
        "'Exact' means exact for this model's H(R) and r(R). A Wannier90 r(R) is itself a finite "
        "difference on the ab initio mesh, though of a smoother basis; only a finer mesh "
        "tests that."
    )


@_body.register
def _export(result: ExportResult) -> Iterator[str]:
    kind = (
        "occupied projected functions, exact position matrix"
        if result.functions == "occupied"
        else "functions, the whole model"
    )
    yield from _entry(
        "exported",
        f"{result.n_functions} {kind}; {result.n_rvectors} lattice vectors, images folded in",
    )
    if result.mesh is not None:
        yield from _entry(
            "mesh",
            f"{format_mesh(result.mesh)}; elements at its edge are below {result.tail:.1e} eV or Å",
        )
    if result.theta_shift is not None:
        yield from _entry(
            "θ", f"that of the written functions is off by {result.theta_shift:.1e} rad"
        )


@_body.register
def _polarization(result: PolarizationResult) -> Iterator[str]:
    yield from _integral(result, result.settings["mesh"])
    yield from _entry(
        "spin",
        f"{result.spin_degeneracy} electron{'s' * (result.spin_degeneracy - 1)} a band (spin "
        f"degeneracy {result.spin_degeneracy})",
    )
    yield from _entry("", result.spin + _because(result.spin_from))
    yield from _table(
        "centres (Å)", [f"{n:4d}{_numbers(x)}" for n, x in enumerate(result.centres, 1)]
    )
    rows = [
        f"{'single point':<14}{_numbers(result.berry_phases, '12.7f')}  ± "
        f"{result.berry_phase_error:.1e}",
        f"{'Wilson loops':<14}{_numbers(result.berry_phases_wilson, '12.7f')}  ± "
        f"{result.wilson_error:.1e}",
    ]
    yield from _table("Berry phases (rad) along the three reciprocal lattice vectors", rows)
    periodic, count = result.lattice[result.periodic], int(result.periodic.sum())
    size = math.sqrt(np.linalg.det(periodic @ periodic.T))
    if count == 3:
        title, value, quanta = "C/m²", result.polarization, result.polarization_quantum
    else:
        title = ("e·Å, of a molecule", "e, of a chain", "e/Å, of a layer")[count]
        value, quanta = result.dipole / size, result.spin_degeneracy * periodic / size
    rows = [
        f"{'P':<14}{_numbers(value, '12.6f')}",
        *(f"{'quantum':<14}{_numbers(q, '12.6f')}" for q in quanta),
    ]
    yield from _table(
        f"electronic polarization ({title}) along x, y, z; the ions are not included", rows
    )
    yield ""


@_body.register
def _sweep(result: SweepResult) -> Iterator[str]:
    if result.same_images.all() and result.settings["shared_images"]:
        yield from _entry(
            "images",
            "the first structure's for all, with ties within "
            f"{result.settings['tie_tolerance']:g} Å; a small θ can differ from that of "
            "a run alone",
        )
    rows = [
        f"{value:10.5g}{_theta_and_model(part, result.theta[i])}{result.dtheta[i]:12.4g}"
        f"{part.min_direct_gap or math.inf:10.4f}{part.min_singular_value:7.3f}  "
        f"{'same' if result.same_trial[i] else 'new ':<6}{Path(part.seedname).name}"
        for i, (value, part) in enumerate(zip(result.parameter, result.structures, strict=True))
    ]
    yield from _table(
        f"{'λ':>10}{_THETA_COLUMNS}{'dθ/dλ':>12}{'gap (eV)':>10}{'σ_min':>7}  trial structure",
        rows,
        len(rows),
    )
    yield ""
    worst = max(result.structures, key=lambda part: part.theta_model_error or 0)
    yield from _note(
        f"{_ESTIMATE_NOTE} {worst.model_error_advice}" if worst.model_error_advice else _ERROR_NOTE
    )


_THETA_COLUMNS = f"{'θ (rad)':>24}{'model error':>13}"


def _theta_and_model(part: ThetaResult, theta: float) -> str:
    model = "–" if part.theta_model_error is None else f"{part.theta_model_error:.1e}"
    return f"{_with_error(theta, part.theta_error):>24}{model:>13}"


@_body.register
def _converge(result: ConvergeResult) -> Iterator[str]:
    rows = [
        f"{format_mesh(mesh):>10}{_theta_and_model(part, theta)}"
        f"{part.min_direct_gap or math.inf:10.4f}  {Path(part.seedname).name}"
        for mesh, theta, part in zip(
            result.series_meshes, result.series_theta, result.runs, strict=True
        )
    ]
    yield from _table(f"{'mesh':>10}{_THETA_COLUMNS}{'gap (eV)':>10}  run", rows, len(rows))
    yield ""
    yield f"  θ = {_scaled(result, 1)} rad"
    yield ""
    yield from _note(
        "The best value is that of the finest mesh; nothing is extrapolated. Its model error comes "
        "from the steps between the runs. Those in the table are estimates from each run alone."
    )
