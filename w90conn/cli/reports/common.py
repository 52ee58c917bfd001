"""The lines that reports share, and the function with which each kind registers its own."""

from __future__ import annotations

from collections.abc import Iterator
from functools import singledispatch
from pathlib import Path
from typing import Any

from w90conn.api import (
    AlphaResult,
    ConvergeResult,
    FilmResult,
    Result,
    SweepResult,
    ThetaResult,
    TopologyResult,
)
from w90conn.arrays import format_mesh, format_vector
from w90conn.cli.reports.layout import because, entry
from w90conn.model.vacuum import IN_EVERY_DIRECTION, SHAPES
from w90conn.results.base import UNKNOWN_CELL, CertifiedResult, ScannedResult
from w90conn.units import in_mev

_POSITIONS = {
    "equivariant": " (built from the overlaps)",
    "self-consistent": " (fitted to the overlaps)",
    "wannier90": " (Wannier90's own matrix)",
    "centres": " (each function is a point)",
}
_KINDS = {"typed": "orbitals of a typed model", "exported": "exported Wannier functions"}
_SPIN = {
    "spinors": "spinors",
    "degenerate": "degenerate; results are for one spin",
    "one channel": "one channel of a collinear run",
    "both channels": "the sum of two channels",
}


def header(result: Result) -> Iterator[str]:
    names = [Path(name).name for name in result.files]
    yield from entry(
        "files", ", ".join(names[:12]) + f" and {len(names) - 12} more" * (len(names) > 12)
    )
    kind = result.facts.get("model_kind", {}).get("value")
    yield from entry(
        "model",
        f"{result.n_wann} {_KINDS.get(kind, 'Wannier functions')}; source {result.source}, "
        f"positions {result.positions}{_POSITIONS.get(result.positions, '')}",
    )
    if result.cell_from:
        cell = "unknown" if result.cell_from == UNKNOWN_CELL else f"from {result.cell_from}"
        yield from entry("cell", f"{cell}; centres from {result.centres_from}")
    yield from entry("added", "; ".join(result.fields))
    if done := result.symmetrised:
        near = done["bands_moved_at_gap"]
        yield from entry(
            "averaged",
            f"over {done['n_operations']} operations; the bands moved by up to "
            f"{in_mev(done['bands_moved'])} meV"
            + ("" if near is None else f", and {in_mev(near)} meV at the gap"),
        )
    yield from entry("not used", "; ".join(result.unused))
    if result.occupied_from:
        yield from entry(
            "occupied",
            f"{result.n_occupied} band{'s' * (result.n_occupied != 1)}, from "
            f"{result.occupied_from}",
        )
    if (
        isinstance(
            result,
            ThetaResult | SweepResult | ConvergeResult | TopologyResult | FilmResult | AlphaResult,
        )
        and result.spin in _SPIN
    ):
        yield from entry("spin", _SPIN[result.spin] + because(result.spin_from))
    if isinstance(result, ScannedResult) and result.gap_minima_kpoints is not None:
        place = format_vector(result.gap_minima_kpoints[0], 4)
        yield from entry(
            "gap",
            f"{result.min_direct_gap:.4f} eV direct, at k = {place}; "
            f"{result.indirect_gap:.4f} eV indirect",
        )
    elif isinstance(result, ScannedResult) and result.n_occupied == result.n_wann:
        yield from entry("gap", "none: every band of the model is occupied")
    if (shape := result.facts.get("dimensions")) and shape["source"] != IN_EVERY_DIRECTION:
        yield from entry("shape", SHAPES[shape["value"]] + because(shape["source"]))
    for name, fact in result.facts.items():
        if name in ("centres", "spin") and fact["rivals"] and result.command == "info":
            readings = (f"{x['value']}{because(x['source'])}" for x in fact["rivals"])
            yield from entry("open", f"the {name} may also be: {'; '.join(readings)}")
    if isinstance(result, ScannedResult) and result.wannier_gauge:
        yield from entry("gauge", f"Wannier90's is {result.wannier_gauge}")
    elif isinstance(result, CertifiedResult) and result.certificate_cells:
        yield from entry(
            "gauge",
            f"smooth in all {result.certificate_cells} boxes of the zone; trial orbitals "
            f"{result.trial_from}, with a least overlap σ_min {result.min_singular_value:.3f} "
            "on the occupied states (1 is ideal, 0 fails)",
        )


def integral_entry(result: CertifiedResult, mesh: Any) -> list[str]:
    how = (
        f"uniform {format_mesh(mesh)} mesh"
        if mesh is not None
        else f"adaptive, tolerance {result.settings['tol']:.2g}"
    )
    return entry("integral", f"{result.n_kpoints} k-points, {how}")


@singledispatch
def body(result: Result) -> Iterator[str]:
    raise TypeError(f"there is no report for {type(result).__name__}")
