"""How far the interpolated bands break the point symmetry that they have on the ab initio mesh.

The atoms give the candidates. Magnetic order can remove some, or join them with time reversal, so
each is tried on k and on −k, and counts only if the bands on the mesh obey it.
"""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import spglib

from w90conn.arrays import Array, Mesh, mesh_axes, product_points, unique_rows
from w90conn.model.interop import element_of
from w90conn.model.model import Model
from w90conn.pipeline.problem import Problem
from w90conn.results.base import quantity, record

_TYPED_ATOMS = 2e-3  # Å; positions are often given with four digits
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
    if mesh is None:
        return None
    rotations = _candidates(model, mesh)

    def changes(kpoints: Array, chosen: Array) -> Array:
        """Return the largest change of each band under each operation."""
        images = np.concatenate([kpoints[None], kpoints @ chosen]) @ problem.compact.basis.T
        points, place = unique_rows(np.rint(images.reshape(-1, 3) % 1 * 2**30).astype(int))
        energies = problem.spectrum.energies(points / 2**30)[place].reshape(*images.shape[:2], -1)
        return np.abs(energies[1:] - energies[0]).max(axis=1)

    on_mesh = changes(
        rng.permutation(product_points(mesh_axes(mesh)))[:_MOST_MESH_POINTS], rotations
    )
    # Disentanglement can break the symmetry of the upper bands even there.
    holds = on_mesh[:, : n_occupied or -(-model.n_wann // 2)].max(axis=1) < _ON_THE_MESH
    symmetric = on_mesh[holds].max(axis=0) < _ON_THE_MESH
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
    between = changes(kpoints, rotations[holds]).max(axis=0)
    at_the_gap = float(between[edges].max()) if edges else None
    return Breaking(
        n_symmetries=int(holds.sum()),
        symmetry_breaking=float(between[symmetric].max()),
        symmetry_breaking_at_gap=at_the_gap,
    )


def _candidates(model: Model, mesh: Mesh) -> Array:
    """List the matrices W, with k → k W, of the point group times ±1 that keep the mesh."""
    reduced = model.atoms_cart @ np.linalg.inv(model.lattice) if model.symbols else np.zeros((1, 3))
    kinds = np.unique([element_of(label) for label in model.symbols or "X"], return_inverse=True)[1]
    cell: Any = model.lattice, reduced, kinds
    found: Any = None
    # Atoms may overlap, as the sites of a typed model do. Then spglib returns None, with a warning
    # that it will raise its own error in future.
    with (
        suppress(getattr(spglib, "SpglibError", ())),  # type: ignore[arg-type]
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),
    ):
        found = spglib.get_symmetry(cell, _TYPED_ATOMS)
    rotations = np.eye(3, dtype=int)[None] if found is None else found["rotations"]
    rotations = np.unique(np.concatenate([rotations, -rotations]), axis=0)
    steps = rotations / np.array(mesh)[:, None] * mesh
    return rotations[np.abs(steps - np.rint(steps)).max(axis=(1, 2)) < 1e-9]
