"""This module tests whether Wannier90's gauge is smooth enough on its mesh to be interpolated.

Topological bands have no smooth gauge of their own, yet Wannier90 finishes on them. Interpolation
then makes up a smooth and trivial crystal, in which no later test can find a fault. Only the data
on the mesh show it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, dagger
from w90conn.cores import on_rows
from w90conn.model.positions.mesh_data import MeshData
from w90conn.model.positions.stencil import Stencil

# With no empty bands, ordinary crystals have an overlap above 0.6 and a turn below 0.25 rad, even
# on a coarse mesh. Topological ones have at most 0.1, and at least 0.5 rad.
_LEAST_OVERLAP, _LARGEST_TURN = 0.35, 0.4


class Smoothness(NamedTuple):
    is_smooth: bool
    evidence: str


def smoothness_of_overlaps(data: MeshData, centres: Array, n_occupied: int) -> Smoothness:
    """Judge the gauge by the least eigenvalue of the Hermitian part of the occupied M(k, b).

    With the phases of the centres taken out, M is 1 for point-like functions.
    """
    overlaps, occupied = data.overlaps, data.states(n_occupied)
    half = np.exp(0.5j * overlaps.stencil.vectors @ centres.T)
    phases = (half[:, :, None] * half[:, None]).astype(np.complex64)

    def least_of(links: Array, states: Array) -> Array:
        states = states[:, None].astype(np.complex64)
        block = dagger(states) @ (links.astype(np.complex64) * phases) @ states
        return np.linalg.eigvalsh(block + dagger(block)).min(axis=(1, 2)) / 2

    least = min(1.0, float(on_rows(least_of, overlaps.matrices, occupied).min()))
    # With empty bands H carries the topology, and only a gauge that turns right round spoils it.
    needed = _LEAST_OVERLAP if occupied.shape[1] == occupied.shape[2] else 0
    return Smoothness(
        least > needed,
        f"its least overlap between neighbouring k-points is {least:.2f} (1 is ideal, "
        f"{needed:g} fails)",
    )


def smoothness_of_connection(stencil: Stencil, connection: Array) -> Smoothness:
    """Judge the gauge without overlaps, by how far b·𝔸 strays from its mean; 𝔸 is (k, 3, N, N)."""
    changes = connection - connection.mean(axis=0)
    turn = max(
        float(np.linalg.norm(np.tensordot(b, changes, (0, 1)), 2, axis=(1, 2)).max())
        for b in stencil.vectors[np.sign(stencil.steps) @ (4, 2, 1) > 0]  # one of each ±b
    )
    return Smoothness(
        turn < _LARGEST_TURN,
        f"its position matrix turns it by up to {turn:.2f} rad between neighbouring k-points "
        f"(0 is ideal, {_LARGEST_TURN:g} fails)",
    )
