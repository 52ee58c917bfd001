"""The report that a command prints: its heading, and the lines and tables that all kinds share.

Each kind of result registers its own lines with :func:`body`. A report fills about one screen.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from functools import singledispatch
from pathlib import Path
from typing import Any

from tabulate import tabulate

from w90conn import __version__
from w90conn.arrays import Array, format_mesh, format_vector
from w90conn.model.vacuum import IN_EVERY_DIRECTION, SHAPES
from w90conn.results.base import UNKNOWN_CELL, CertifiedResult, Result, ScannedResult
from w90conn.units import in_mev

Lines = Iterator[str]
_WIDTH = 96
_POSITIONS = {
    "equivariant": "equivariant (built from the overlaps)",
    "self-consistent": "self-consistent (fitted to the overlaps)",
    "wannier90": "wannier90 (Wannier90's own matrix)",
    "exact": "exact (with no finite difference)",
    "centres": "centres (each function is a point)",
}
_KINDS = {"typed": "orbitals of a tight-binding model", "exported": "exported Wannier functions"}
_SPIN = {
    "spinors": "spinors",
    "degenerate": "degenerate; results are for one spin",
    "one channel": "one channel of a collinear run",
    "both channels": "the sum of two channels",
}
_COUNTING_SPINS = "theta", "sweep", "converge", "topology", "film", "alpha", "response"  # commands


def report(result: Result, written: list[str], failed: bool) -> str:
    title = f"w90conn {__version__}: {result.command} of {result.seedname}"
    lines = [title, *_model(result), *_occupied_bands(result), *body(result)]
    if failed:
        tol = result.settings["tol"]
        lines.append(f"  NOT CONVERGED to the tolerance of {tol:g}: a best estimate only.")
    return "\n".join([*lines, *entry("written", ", ".join(written))])


@singledispatch
def body(result: Result) -> Lines:
    raise TypeError(f"there is no report for {type(result).__name__}")


def _model(result: Result) -> Lines:
    """Say which files the model comes from, and how it was changed."""
    names = [Path(name).name for name in result.files]
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    yield from entry("files", ", ".join(names[:12]) + more)
    kind = result.facts.get("model_kind", {}).get("value")
    positions = _POSITIONS.get(result.positions, result.positions)
    if kind in _KINDS and result.positions == "wannier90":  # only the layout is Wannier90's
        positions = "as in the file"
    functions = f"{result.n_wann} {_KINDS.get(kind, 'Wannier functions')}"
    yield from entry("model", f"{functions}; source {result.source}, positions {positions}")
    yield from entry("downfolded", result.downfolded or "")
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


def _occupied_bands(result: Result) -> Lines:
    """Give the filling, the gap and the gauge, as far as the command needed them."""
    if result.occupied_from:
        bands = counted(result.n_occupied, "band")
        yield from entry("occupied", f"{bands}, from {result.occupied_from}")
    if result.command in _COUNTING_SPINS and result.spin in _SPIN:
        yield from entry("spin", _SPIN[result.spin] + because(result.spin_from))
    if isinstance(result, ScannedResult) and result.gap_minima_kpoints is not None:
        place = format_vector(result.gap_minima_kpoints[0], 4)
        direct = f"{result.min_direct_gap:.4f} eV direct, at k = {place}"
        yield from entry("gap", f"{direct}; {result.indirect_gap:.4f} eV indirect")
    elif isinstance(result, ScannedResult) and result.n_occupied == result.n_wann:
        yield from entry("gap", "none: every band of the model is occupied")
    if (shape := result.facts.get("dimensions")) and shape["source"] != IN_EVERY_DIRECTION:
        yield from entry("shape", SHAPES[shape["value"]] + because(shape["source"]))
    if isinstance(result, ScannedResult) and result.wannier_gauge:
        yield from entry("gauge", f"Wannier90's is {result.wannier_gauge}")
    elif isinstance(result, CertifiedResult) and result.certificate_cells:
        yield from entry(
            "gauge",
            f"smooth in all {result.certificate_cells} boxes of the zone; trial orbitals "
            f"{result.trial_from}, with a least overlap σ_min {result.min_singular_value:.3f} "
            "on the occupied states (1 is ideal, 0 fails)",
        )


def integral_entry(result: ScannedResult, mesh: Any) -> Lines:
    adaptive = f"adaptive, tolerance {result.settings['tol']:.2g}"
    how = adaptive if mesh is None else f"uniform {format_mesh(mesh)} mesh"
    yield from entry("integral", f"{result.n_kpoints} k-points, {how}")


def entry(label: str, text: str) -> list[str]:
    """Set a text beside its label. With no text there is no line."""
    indents: Any = {"initial_indent": f"  {label:<11}", "subsequent_indent": " " * 13}
    return textwrap.wrap(text, _WIDTH, break_on_hyphens=False, break_long_words=False, **indents)


def note(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent="  ", subsequent_indent="  ")


def table(title: str, columns: Mapping[str, Any], most: int | None = None) -> Lines:
    """Set columns under their headings, flush right unless the heading begins with ``<``."""
    rows = [list(map(str, row)) for row in zip(*columns.values(), strict=True)]
    headings = [name.removeprefix("<") for name in columns]
    sides = ["left" if name.startswith("<") else "right" for name in columns]
    lines = [title, "none"]
    if rows:
        text = tabulate(rows[:most], headings, "plain", disable_numparse=True, colalign=sides)
        lines = [title, *text.splitlines()]
    if most and len(rows) > most:
        lines.append(f"… and {len(rows) - most} more, in the JSON and the result file")
    yield from ("", *(f"  {line}" for line in lines if line))


def shown(values: Iterable[Any], layout: str) -> list[str]:
    """Write the numbers of a column, with a dash for each that is missing or infinite."""
    return ["–" if x is None or not math.isfinite(x) else f"{x:z{layout}}" for x in values]


def components(vectors: Any, layout: str, names: Iterable[str] = "xyz") -> dict[str, list[str]]:
    """Make one column of each component of these vectors."""
    return {name: shown([x[i] for x in vectors], layout) for i, name in enumerate(names)}


def with_error(value: float, error: float, other: float | None = None, kind: str = "model") -> str:
    """Write a value to the second digit of its larger error. Errors are rounded up.

    The first error is that of the integral, and ``kind`` names any other.
    """
    digits = min(12, max(2, 1 - math.floor(math.log10(max(error, other or 0)))))

    def rounded_up(x: float) -> str:
        return f"{math.ceil(x * 10**digits) / 10**digits:.{digits}f}"

    text = f"{value:z.{digits}f} ± {rounded_up(error)}"
    return text if other is None else f"{text} (integral) ± {rounded_up(other)} ({kind})"


def format_z2(z2: Array) -> str:
    """Write the indices as papers do: (1;000), or a layer's one index."""
    return f"({z2[0]};{z2[1]}{z2[2]}{z2[3]})" if len(z2) > 1 else str(z2[0])


def counted(number: int | None, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def because(evidence: str | None) -> str:
    return f" (from {evidence})" if evidence else ""
