"""Compute the gauge-invariant four-curvature of a model that depends on a parameter λ."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, dagger
from w90conn.geometry.connection import kubo, solve_bands, wedge
from w90conn.model.fields import Fields
from w90conn.model.terms import position_of_points


def pumping_density(
    fields: Fields, hamiltonian_rate: Array, position_rate: Array, n_occupied: int
) -> Array:
    """Return the density whose mean over the zone is dθ/dλ, for a right-handed cell.

    It is the integrand of the paper's Eq. (42):
    dθ/dλ = (1/16π) ∫ d³k ε^{μνρσ} Tr Ω_μν Ω_ρσ = (1/2π) ∫ d³k Tr[Ω_23 Ω_1λ + cyclic].
    The rates are ∂_λH (k, N, N) and ∂_λ𝔸 (k, 3, N, N), centres included; the Wannier
    basis is taken to have no connection along λ.
    """
    bands = solve_bands(fields, n_occupied)
    along = kubo(hamiltonian_rate[:, None], bands.energies, bands.states, n_occupied)
    occupied = bands.states[:, None, :, :n_occupied]
    mixed = wedge(bands.interband, along) - dagger(occupied) @ position_rate @ occupied
    return 4 * np.pi**2 * np.einsum("kcmn,kcnm->k", bands.curvature, mixed).real


def difference_density(
    centre_moves: Array, n_occupied: int, factor: float, here: Fields, before: Fields, after: Fields
) -> Array:
    """Return ``factor`` times the density of θ(``after``) − θ(``before``), to first order.

    ``centre_moves`` (N, 3) is the change of the centres that the fields have put into ∇.
    """
    position = position_of_points(centre_moves)
    for sign, fields in ((-1, before), (1, after)):
        if fields.position is not None:
            position = position + sign * fields.position[:, :3]
    change = after.hamiltonian - before.hamiltonian
    return factor * pumping_density(here, change, position, n_occupied)
