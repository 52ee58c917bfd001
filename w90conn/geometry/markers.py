"""The Chern marker of each function of a film, and its first moment along the normal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, dagger, eigh
from w90conn.geometry.connection import kubo, wedge
from w90conn.model.fields import Fields


class FilmAxes(NamedTuple):
    """The Cartesian components of a film's fields, with z along its normal."""

    lattice: Array  # (3, 3): the lattice vectors along x, y and z, in Å
    heights: Array  # (N,): the z of the centres that the fields have put into ∇


def chern_markers(fields: Fields, axes: FilmAxes, n_occupied: int) -> tuple[Array, Array]:
    """Re W_ii in Å², and Re (z W)_ii in Å³, where W = U_o Ω_xy U_o†; each of shape (k, N).

    Ω is that of ``connection.solve_bands``, of which a film needs only one component.
    """
    j, real = n_occupied, fields.hamiltonian.real.dtype
    to_xyz = axes.lattice.T.astype(real)
    energies, u = eigh(fields.hamiltonian)
    occupied = u[..., :j]
    d = kubo(_mixed(to_xyz[:2], fields.velocity), energies, u, j)
    lifted, curvature = axes.heights.astype(real)[:, None] * occupied, 0
    if fields.position is not None:
        position = _mixed(to_xyz, fields.position[:, :3]) @ occupied[:, None]
        a, lifted = dagger(position[:, :2]) @ u[:, None], position[:, 2]
        curl = _mixed(np.cross(*to_xyz[:2])[None], fields.position[:, 3:])[:, 0]
        d += a[..., j:]
        curvature = dagger(occupied) @ curl @ occupied - wedge(a[:, 0], a[:, 1])
    right = occupied @ (curvature + wedge(d[:, 0], d[:, 1]))
    return np.vecdot(right, occupied).real, np.vecdot(right, lifted).real


def _mixed(matrix: Array, components: Array) -> Array:
    """Real combinations (c, 3) of the components (k, 3, N, N)."""
    flat = components.view(matrix.dtype).reshape(len(components), 3, -1)
    return (matrix @ flat).view(components.dtype).reshape(len(flat), -1, *components.shape[2:])
