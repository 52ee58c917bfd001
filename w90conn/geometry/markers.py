"""Compute the Chern marker of each function of a film, and the response to a normal field."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, dagger, eigh, vecdot
from w90conn.geometry.connection import wedge
from w90conn.geometry.response import kubo_traces, transitions
from w90conn.model.fields import Fields


class FilmAxes(NamedTuple):
    """These axes give a film's fields Cartesian components, with z along its normal."""

    lattice: Array  # (3, 3): the lattice vectors along x, y and z, in Å
    heights: Array  # (N,): the z of the centres that the fields have put into ∇


def film_densities(fields: Fields, axes: FilmAxes, n_occupied: int) -> tuple[Array, Array, Array]:
    """Return the markers Re W_ii and Re (z W)_ii, each (k, N), and α_zz's Kubo traces (k, 1).

    W = U_o Ω_xy U_o†, with the Ω of ``connection.solve_bands``. The first is in Å², the others Å³.
    """
    j, real = n_occupied, fields.hamiltonian.real.dtype
    to_xyz = axes.lattice.T.astype(real)
    energies, u = eigh(fields.hamiltonian)
    bras, kets, occupied = dagger(u)[:, None], u[:, None], u[..., :j]
    lifted, a, curvature = axes.heights.astype(real)[:, None] * occupied, None, 0
    if fields.position is not None:
        position = _mixed(to_xyz, fields.position[:, :3])
        a, lifted = bras @ position[:, :2] @ kets, position[:, 2] @ occupied
        curl = _mixed(np.cross(*to_xyz[:2])[None], fields.position[:, 3:])[:, 0]
        curvature = dagger(occupied) @ curl @ occupied - wedge(a[:, 0, :j], a[:, 1, :j])
    found = transitions(energies, bras @ _mixed(to_xyz[:2], fields.velocity) @ kets, a, j)
    d = dagger(found.dipoles)
    right = occupied @ (curvature + wedge(d[:, 0], d[:, 1]))
    kubo = kubo_traces(found, bras[:, :, j:] @ lifted[:, None], [0], [1]).sum(axis=(1, 2))
    return vecdot(right, occupied).real, vecdot(right, lifted).real, kubo


def _mixed(matrix: Array, components: Array) -> Array:
    """Form real combinations (c, 3) of the components (k, 3, N, N)."""
    flat = components.view(matrix.dtype).reshape(len(components), 3, -1)
    return (matrix @ flat).view(components.dtype).reshape(len(flat), -1, *components.shape[2:])
