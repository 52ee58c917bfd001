"""Compute the Kubo part of the orbital magnetoelectric response, at single k-points.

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

from w90conn.arrays import LAST, NEXT, Array, dagger, eigh, vecdot
from w90conn.model.fields import Fields


class Transitions(NamedTuple):
    """This holds the velocity and the dipoles between eigenstates."""

    energies: Array  # (k, N)
    velocity: Array  # (k, c, N, N): V = U†(∂H)U + i[E, U†𝔸U]
    gaps: Array  # (k, 1, N − J, J): E_v − E_c
    dipoles: Array  # (k, c, N − J, J): X


def _traces(found: Transitions) -> Array:
    """Return the local and the itinerant trace, with their minus sign; shape (k, 2, i, j)."""
    x, j = found.dipoles, found.dipoles.shape[-1]
    occupied, empty = found.velocity[..., :j, :j], found.velocity[..., j:, j:]
    local = empty[:, LAST] @ x[:, NEXT] - empty[:, NEXT] @ x[:, LAST]
    itinerant = x[:, NEXT] @ occupied[:, LAST] - x[:, LAST] @ occupied[:, NEXT]
    moments, z = np.stack([local, itinerant], axis=1), x / found.gaps
    return -vecdot(moments[:, :, None], z[:, None, :, None]).real.sum(axis=-1, dtype=float)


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


def _cartesian_parts(lattice: Array, found: Transitions) -> Array:
    areas = np.cross(lattice[NEXT], lattice[LAST]) / abs(np.linalg.det(lattice))
    return 4 * np.pi**2 * lattice.T @ _traces(found) @ areas
