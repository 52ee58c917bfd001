"""How far the interpolated bands break the point symmetry of the crystal."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import mesh_axes, product_points
from w90conn.pipeline.job import Context
from w90conn.pipeline.symmetry import fit_group
from w90conn.results.base import quantity, record
from w90conn.runs.run import Run

_SAMPLES = 24


@record
class Breaking:
    """The point operations that the bands have on the ab initio mesh, with any time reversal.

    Between its points they change an energy by this much: in the lower bands, and at the gap.
    """

    n_symmetries: int | None = quantity()
    symmetry_breaking: float | None = quantity("eV")
    symmetry_breaking_at_gap: float | None = quantity("eV")


def symmetry_breaking(context: Context, run: Run) -> Breaking | None:
    """Measure how far interpolation breaks the symmetry, if the ab initio mesh is known."""
    model, mesh, n_occupied = run.model, run.mesh, run.filling.value if run.filling else None
    if mesh is None or (group := fit_group(run, context.settings)) is None:
        return None
    kpoints, turns = np.random.default_rng(0).random((_SAMPLES, 3)), group.turns()
    has_gap = bool(n_occupied and n_occupied < model.n_wann)
    if n_occupied and has_gap:  # half of the samples crowd where the mesh has its smallest gap
        points = product_points(mesh_axes(mesh))
        lowest = points[np.diff(model.bands(points))[:, n_occupied - 1].argmin()]
        kpoints[::2] = lowest + (kpoints[::2] - 0.5) / mesh
    energies = model.bands(kpoints @ turns)
    changes, count = np.abs(energies - energies[0]), n_occupied or 0
    at_the_gap = changes[..., max(0, count - 2) : count + 2].max()
    return Breaking(
        n_symmetries=len(turns),
        symmetry_breaking=float(changes[:, group.misfits.trusted(energies[0])].max()),
        symmetry_breaking_at_gap=float(at_the_gap) if has_gap else None,
    )
