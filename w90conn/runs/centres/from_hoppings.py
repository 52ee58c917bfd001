"""This module estimates positions from the hoppings, for a Hamiltonian with no other file.

They are not the Wannier centres. But they have the symmetry of the hoppings, so they serve for a
θ that this symmetry fixes at 0 or π, and for no other.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from w90conn.arrays import Array
from w90conn.model.compact import hopping_positions
from w90conn.model.images import fold
from w90conn.runs.centres.bonds import DECISIVE, UNDECIDED, Bonds
from w90conn.runs.inputs import Inputs
from w90conn.runs.terms import (
    Hoppings,
    images_are_applied,
    listed_images,
    lists_these,
    spread_by_wsvec,
)

# With no cell there are no lengths. Functions this close in reduced coordinates form a cluster,
# which is drawn into one point, as a Kramers pair must be, unless it is wider than the second.
_NEIGHBOURS, _WIDEST_CLUSTER = 0.1, 0.3
_ONE_POINT = 0.02  # in reduced coordinates too


def centres_from_hoppings(
    inputs: Inputs, listed: Hoppings, *, cell_known: bool
) -> tuple[Hoppings, Array]:
    """Return the hoppings, with any images that need no centres, and the estimated centres."""
    wsvec = None if images_are_applied(inputs) else listed_images(inputs)
    hoppings = _gathered(listed) if listed.mesh else listed
    if wsvec and wsvec.use_ws_distance and lists_these(wsvec, listed.rvectors):
        rvectors, terms = spread_by_wsvec(
            inputs, listed.kind, wsvec, listed.rvectors, listed.hamiltonian
        )
        ones = np.ones(len(rvectors), int)
        spread = replace(listed, rvectors=rvectors, degeneracies=ones, hamiltonian=terms, mesh=None)
        # Images that lengthen the bonds were chosen for centres that had jumped.
        if _least_length(spread) < UNDECIDED * _least_length(hoppings):
            hoppings = spread
    points, laplacian, left = hopping_positions(hoppings.rvectors, hoppings.hamiltonian)
    # If it hardly lengthens the hoppings in any direction, however weak they are along it, all
    # functions are on one atom, in some mixed basis.
    cells = np.rint(points - points[0])
    excess = 2 * (points - cells).T @ laplacian @ (points - cells)
    room = np.linalg.eigvalsh((UNDECIDED - 1) * left - excess)
    points = cells if room[0] >= -1e-9 * np.trace(left) else _on_sites(points)
    return hoppings if cell_known else replace(hoppings, mesh=None), points @ hoppings.lattice


def suit_one_point(hoppings: Hoppings) -> bool:
    """Tell whether the bonds are shortest with all functions at one point."""
    points = hopping_positions(hoppings.rvectors, hoppings.hamiltonian)[0]
    return bool(np.ptp(points, axis=0).max() < _ONE_POINT)


def _least_length(hoppings: Hoppings) -> float:
    """Return Σ |H|² d², with the functions where that is least."""
    left = hopping_positions(hoppings.rvectors, hoppings.hamiltonian)[2]
    return float(np.trace(hoppings.lattice.T @ left @ hoppings.lattice))


def _gathered(hoppings: Hoppings) -> Hoppings:
    """Bring all functions into one cell, if they were so far apart that the mesh folds them."""
    mesh, origin = hoppings.mesh, np.zeros((hoppings.hamiltonian.shape[-1], 3))
    bonds = Bonds.of(hoppings, origin, mesh)
    best = bonds.in_best_cells(origin, hoppings.lattice)
    cells = np.rint(best @ np.linalg.inv(hoppings.lattice)).astype(int) * (np.array(mesh) > 3)
    if mesh is None or bonds.stretch(origin, cells @ hoppings.lattice) < DECISIVE:
        return hoppings
    # H'_mn(R) = H_mn(R − c_n + c_m), if function n was in cell c_n.
    source = (hoppings.rvectors[:, None, None] + cells[:, None] - cells) % mesh
    rows, columns = np.indices(source.shape[1:3])
    folded = fold(hoppings.rvectors, hoppings.hamiltonian, mesh)
    terms = folded[(*np.moveaxis(source, 3, 0), rows, columns)]
    return replace(hoppings, hamiltonian=terms / hoppings.degeneracies[:, None, None])


def _on_sites(points: Array) -> Array:
    """Draw each cluster of reduced positions into its mean, so that Kramers pairs coincide."""
    apart = (points - points[:, None] + 0.5) % 1 - 0.5
    _, site = connected_components(np.abs(apart).max(axis=2) < _NEIGHBOURS, directed=False)
    together = site == site[:, None]
    steps = (apart * together[:, :, None]).sum(axis=1) / together.sum(axis=1)[:, None]
    # A chain of functions that leads round the cell has no middle.
    widths = (np.abs(apart).max(axis=2) * together).max(axis=1)
    compact = (widths * together).max(axis=1) < _WIDEST_CLUSTER
    return points + steps * compact[:, None]
