"""Compute the Chern marker of each function of a film, and the response to a normal field."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from w90conn.arrays import Array, dagger, eigh, vecdot
from w90conn.geometry.connection import wedge
from w90conn.model.fields import Fields


class FilmAxes(NamedTuple):
    """These axes give a film's fields Cartesian components, with z along its normal."""

    lattice: Array  # (3, 3): the lattice vectors along x, y and z, in Å
    heights: Array  # (N,): the z of the centres that the fields have put into ∇

    @property
    def positions(self) -> Array:
        """Return the combinations (4, 6) of 𝔸 and its curl that are x, y, z and C_xy."""
        return block_diag(self.lattice.T, np.cross(*self.lattice.T[:2]))


def film_densities(fields: Fields, axes: FilmAxes, n_occupied: int) -> tuple[Array, Array, Array]:
    """Return the markers Re W_ii and Re (z W)_ii, each (k, N), and α_zz's Kubo traces (k, 1).

    W = U_o Ω_xy U_o†, with the Ω of ``connection.solve_bands``. The first is in Å², the others Å³.
    The traces are those of ``response.py``. Most of a film's bands are occupied, so all
    this is written with the empty states alone where it can be. With T = U_o D and P = U_o U_o†,

        W = i (T_x T_y† − T_y T_x†) + P (C_xy − i [𝔸_x, 𝔸_y]) P.

    The fields hold only the ``positions`` of the axes.
    """
    j, real = n_occupied, fields.hamiltonian.real.dtype
    energies, u = eigh(fields.hamiltonian)
    occupied, empty = u[:, None, :, :j], u[:, None, :, j:]
    gaps = energies[:, None, None, j:] - energies[:, None, :j, None]
    velocity, position = _mixed(axes.lattice.T[:2].astype(real), fields.velocity), fields.position
    if position is not None:
        velocity += wedge(fields.hamiltonian[:, None], position[:, :2])

    def lifted(x: Array) -> Array:
        return axes.heights.astype(real)[:, None] * x if position is None else position[:, 2:3] @ x

    bras, lifted_empty = dagger(u)[:, None], lifted(empty)
    across, among_empty = np.split(bras @ (velocity @ empty), [j], axis=2)
    d = across * (1j / gaps)
    t = occupied @ d
    markers = 2 * vecdot(t[:, 0], t[:, 1]).imag
    moments = vecdot(lifted(t), t[:, ::-1]).imag
    moments = moments[:, 0] - moments[:, 1]
    if position is not None:
        curvature = position[:, 3] - wedge(position[:, 0], position[:, 1])
        q, q_bras = empty[:, 0], bras[:, 0, j:]
        curvature -= q @ (q_bras @ curvature)
        on_empty = curvature @ q
        markers += np.einsum("knn->kn", curvature).real - vecdot(on_empty, q).real
        moments += (
            vecdot(curvature, position[:, 2]).real - vecdot(on_empty, lifted_empty[:, 0]).real
        )

    both = d @ among_empty[:, ::-1] + bras[:, :, :j] @ (velocity[:, ::-1] @ t)
    along_z = (bras[:, :, :j] @ lifted_empty / gaps)[:, 0]
    kubo = vecdot(both[:, 0] - both[:, 1], along_z).real.sum(axis=1, keepdims=True, dtype=float)
    return markers, moments, kubo


def _mixed(matrix: Array, components: Array) -> Array:
    """Form real combinations (c, 3) of the components (k, 3, N, N)."""
    flat = components.view(matrix.dtype).reshape(len(components), 3, -1)
    return (matrix @ flat).view(components.dtype).reshape(len(flat), -1, *components.shape[2:])
