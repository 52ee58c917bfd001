"""Compute the Kubo part of the magnetoelectric response, and the Chern markers of a film.

The formulas are those of Malashevich, Souza, Coh and Vanderbilt, New J. Phys. 12, 053032 (2010),
with the position matrix of the Wannier functions. With v occupied and c empty,

    X^k_cv = i V^k_cv / (E_v − E_c)        Z^i_cv = X^i_cv / (E_v − E_c)
    α^local_ij     = −(1/V_cell) ε_jkl ⟨Re Tr[X^k† V^l_empty Z^i]⟩
    α^itinerant_ij = −(1/V_cell) ε_jkl ⟨Re Tr[X^k† Z^i V^l_occupied]⟩

in units of e²/ħ. They need no gauge, and divide only by energies across the gap.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from w90conn.arrays import LAST, NEXT, Array, dagger, eigh, vecdot
from w90conn.geometry.connection import wedge
from w90conn.model.fields import Fields


class Transitions(NamedTuple):
    """This holds the velocity and the dipoles between eigenstates."""

    energies: Array  # (k, N)
    velocity: Array  # (k, c, N, N): V = U†(∂H)U + i[E, U†𝔸U]
    gaps: Array  # (k, 1, N − J, J): E_v − E_c
    dipoles: Array  # (k, c, N − J, J): X


def kubo_density(lattice: Array, n_occupied: int, fields: Fields) -> Array:
    """Return 4π² times the local and itinerant α, in radians like θ; Cartesian (k, 2, 3, 3)."""
    return _cartesian_parts(lattice, _solve(fields, n_occupied))


def kubo_below(
    lattice: Array, n_occupied: int, cutoffs: Array, width: float, fields: Fields
) -> Array:
    """Return the Kubo density from the empty bands below each cutoff; shape (k, cutoffs, 3, 3).

    A band fades out over ``width``, since a sharp edge would make the density jump.
    """
    found, sums = _solve(fields, n_occupied), []
    for cutoff in cutoffs:
        kept = (1 - np.tanh((found.energies[:, None, n_occupied:, None] - cutoff) / width)) / 2
        faded = found._replace(dipoles=found.dipoles * np.sqrt(kept))
        sums.append(_cartesian_parts(lattice, faded))
    return np.stack(sums, axis=1).sum(axis=2)


def _solve(fields: Fields, j: int) -> Transitions:
    energies, u = eigh(fields.hamiltonian)
    bras, kets = dagger(u)[:, None], u[:, None]
    apart, velocity = (
        (energies[:, :, None] - energies[:, None])[:, None],
        bras @ fields.velocity @ kets,
    )
    if fields.position is not None:
        velocity += 1j * apart * (bras @ fields.position[:, :3] @ kets)
    gaps = -apart[..., j:, :j]
    return Transitions(energies, velocity, gaps, velocity[..., j:, :j] * (1j / gaps))


def _traces(found: Transitions) -> Array:
    """Return the local and the itinerant trace, with their minus sign; shape (k, 2, i, j)."""
    x, j = found.dipoles, found.dipoles.shape[-1]
    occupied, empty = found.velocity[..., :j, :j], found.velocity[..., j:, j:]
    local = empty[:, LAST] @ x[:, NEXT] - empty[:, NEXT] @ x[:, LAST]
    itinerant = x[:, NEXT] @ occupied[:, LAST] - x[:, LAST] @ occupied[:, NEXT]
    moments, z = np.stack([local, itinerant], axis=1), x / found.gaps
    return -vecdot(moments[:, :, None], z[:, None, :, None]).real.sum(axis=-1, dtype=float)


def _cartesian_parts(lattice: Array, found: Transitions) -> Array:
    areas = np.cross(lattice[NEXT], lattice[LAST]) / abs(np.linalg.det(lattice))
    return 4 * np.pi**2 * lattice.T @ _traces(found) @ areas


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
    The traces are those of :func:`kubo_density`. Most of a film's bands are occupied, so all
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
