"""How far the interpolated bands break the point symmetry of the crystal."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from w90conn.arrays import Array, mesh_axes, product_points, unique_rows
from w90conn.pipeline.problem import Problem
from w90conn.results.base import quantity, record

_ON_THE_MESH = 2e-3  # eV; what a DFT code and an unsymmetrised Wannier run leave of a symmetry
_MOST_MESH_POINTS, _SAMPLES = 24, 24


@record
class Breaking:
    """The point operations that the bands have on the ab initio mesh, with any time reversal.

    Between its points they change an energy by this much: in any band, and in those at the gap.
    """

    n_symmetries: int | None = quantity()
    symmetry_breaking: float | None = quantity("eV")
    symmetry_breaking_at_gap: float | None = quantity("eV")


def symmetry_breaking(problem: Problem, n_occupied: int | None) -> Breaking | None:
    """Measure how far interpolation breaks the symmetry, if the ab initio mesh is known."""
    model, mesh, rng = problem.run.model, problem.run.mesh, np.random.default_rng(0)
    if mesh is None or problem.fitted_group is None:
        return None
    rotations = replace(problem.fitted_group, doubtful=np.zeros(0, int)).turns

    def changes(kpoints: Array) -> Array:
        """Return the largest change of each band under each operation."""
        images = np.concatenate([kpoints[None], kpoints @ rotations]) @ problem.compact.basis.T
        points, place = unique_rows(np.rint(images.reshape(-1, 3) % 1 * 2**30).astype(int))
        energies = problem.spectrum.energies(points / 2**30)[place].reshape(*images.shape[:2], -1)
        return np.abs(energies[1:] - energies[0]).max(axis=1)

    # Disentanglement can break the symmetry of the upper bands even on the mesh.
    on_mesh = changes(rng.permutation(product_points(mesh_axes(mesh)))[:_MOST_MESH_POINTS]).max(0)
    symmetric = on_mesh <= max(_ON_THE_MESH, on_mesh.min())
    # Half of the samples crowd around the point of the mesh where the gap is smallest.
    kpoints, edges = rng.random((_SAMPLES, 3)), None
    if n_occupied and n_occupied < model.n_wann:
        edges, points = (
            slice(max(0, n_occupied - 2), n_occupied + 2),
            product_points(mesh_axes(mesh)),
        )
        bands = problem.spectrum.energies(points @ problem.compact.basis.T)
        lowest = points[np.diff(bands)[:, n_occupied - 1].argmin()]
        kpoints[::2] = lowest + (kpoints[::2] - 0.5) / mesh
    between = changes(kpoints).max(axis=0)
    at_the_gap = float(between[edges].max()) if edges else None
    return Breaking(
        n_symmetries=len(rotations),
        symmetry_breaking=float(between[symmetric].max()),
        symmetry_breaking_at_gap=at_the_gap,
    )
