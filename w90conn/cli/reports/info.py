"""The report that describes a run."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from w90conn.api import InfoResult
from w90conn.arrays import format_mesh
from w90conn.cli.reports.common import body
from w90conn.cli.reports.layout import because, entry, numbers, table


@body.register
def _info(result: InfoResult) -> Iterator[str]:
    unread = [Path(name).name for name in result.files_found if name not in result.files]
    yield from entry("also found", ", ".join(unread))
    mesh = "unknown" if result.mp_grid is None else format_mesh(result.mp_grid)
    yield from entry("mesh", f"{mesh}; {result.n_rvectors} lattice vectors in the model")
    yield from entry("atoms", " ".join(result.symbols))
    yield from entry("spin", result.spin + because(result.spin_from))
    yield from entry(
        "bands", f"{result.band_ranges.min():.3f} to {result.band_ranges.max():.3f} eV"
    )
    if result.symmetry_breaking is not None:
        at_gap = result.symmetry_breaking_at_gap
        yield from entry(
            "symmetry",
            f"{result.n_symmetries} point operations hold for the bands on the mesh; between its "
            f"points they are broken by up to {1e3 * result.symmetry_breaking:.2f} meV"
            + ("" if at_gap is None else f", and {1e3 * at_gap:.2f} meV at the gap"),
        )
    yield from table(
        f"cell (Å), volume {abs(np.linalg.det(result.lattice)):.3f}",
        [numbers(row) for row in result.lattice],
    )
    gaps = [
        f"{n:10d}{numbers([*edges, edges[1] - edges[0], direct], '10.4f')}"
        + "  occupied below" * bool(n == result.n_occupied)
        for n, edges, direct in zip(
            result.gap_bands, result.gap_edges, result.gap_direct, strict=True
        )
    ]
    yield from table(
        "gaps (eV)\n  above band      from        to  indirect   direct*",
        gaps or ["      none"],
        40,
    )
    yield "  * on a coarse mesh; 'w90conn theta' finds the true minimum"
    yield from table(
        "Wannier centres (Å)", [f"{n:4d}{numbers(x)}" for n, x in enumerate(result.centres, 1)], 32
    )
