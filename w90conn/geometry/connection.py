"""The exact projection-gauge connection and curvature at single k-points.

The formulas are those of Cole and Vanderbilt, "Exact expression for the Berry
connection in the projection gauge". Arrays are stacks over k; N counts Wannier
functions, J occupied bands; components are reduced.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import LAST, NEXT, Array, dagger
from w90conn.model.fields import Fields, TrialFields


class Bands(NamedTuple):
    """Eigenstates, and the quantities that need no trial orbitals."""

    energies: Array  # (k, N)
    states: Array  # (k, N, N): U, one state a column
    interband: Array  # (k, 3, J, N − J): D^H
    curvature: Array  # (k, 3, J, J): Ω_23, Ω_31, Ω_12 between eigenstates


class Projection(NamedTuple):
    """The projection gauge on a batch of k-points."""

    overlap: Array  # (k, J, J): S
    overlap_empty: Array  # (k, N − J, J): S⊥
    trial_position: Array  # (k, 3, J, J): R_μ
    singular_values: Array  # (k, J), descending
    rotation: Array  # (k, J, J): from occupied eigenstates to the Löwdin frame
    connection: Array  # (k, 3, J, J): Ã
    curvature: Array  # (k, 3, J, J): Ω̃


def kubo(velocity: Array, energies: Array, states: Array, n_occupied: int) -> Array:
    """i⟨l|v_μ|c⟩ / (E_c − E_l) for l occupied and c empty, shape (k, μ, J, N − J)."""
    u = states[:, None]
    gaps = energies[:, None, n_occupied:] - energies[:, :n_occupied, None]
    return dagger(u[..., :n_occupied]) @ velocity @ u[..., n_occupied:] * (1j / gaps[:, None])


def solve_bands(fields: Fields, n_occupied: int) -> Bands:
    """Diagonalise H, and form D^H and Ω with all position-matrix terms.

    Ω_μν = C_μν − i[𝔸_μ, 𝔸_ν] + i(D_μ D_ν† − D_ν D_μ†), the commutator running over
    all bands before the occupied block is taken.
    """
    j = n_occupied
    energies, states = np.linalg.eigh(fields.hamiltonian)
    d = kubo(fields.velocity, energies, states, j)
    curvature = np.zeros((len(d), 3, j, j), complex)
    if fields.position is not None:
        rows = dagger(states[:, None, :, :j]) @ fields.position @ states[:, None]
        d += rows[:, :3, :, j:]
        curvature += rows[:, 3:, :, :j] - wedge(rows[:, NEXT], rows[:, LAST])
    return Bands(energies, states, d, curvature + wedge(d[:, NEXT], d[:, LAST]))


def wedge(x: Array, y: Array) -> Array:
    """i(x y† − y x†)."""
    product = 1j * x @ dagger(y)
    return product + dagger(product)


def project(fields: Fields, bands: Bands, trial: TrialFields) -> Projection:
    """The connection and curvature in the Löwdin frame of the projected trial orbitals.

    With S = W Σ V† and Z = W† (R − D S⊥) V, the paper's final equation, Sylvester
    solution included, is Ã = V [(Z + Z†)_ij / (σ_i + σ_j)] V†.
    """
    j = trial.value.shape[-1]
    bras = dagger(bands.states)
    s, s_empty = np.split(bras @ trial.value, [j], axis=1)
    moment = trial.moment
    if fields.position is not None:
        moment = moment + fields.position[:, :3] @ trial.value[:, None]
    r = bras[:, None, :j] @ moment
    w, sigma, vh = np.linalg.svd(s)
    v = dagger(vh)[:, None]
    z = dagger(w)[:, None] @ (r - bands.interband @ s_empty[:, None]) @ v
    sums = sigma[:, None, :, None] + sigma[:, None, None, :]
    connection = v @ ((z + dagger(z)) / sums) @ vh[:, None]
    rotation = w @ vh
    curvature = dagger(rotation)[:, None] @ bands.curvature @ rotation[:, None]
    return Projection(s, s_empty, r, sigma, rotation, connection, curvature)


def exact_connection(fields: Fields, trial: TrialFields) -> Array:
    """Ã, shape (k, 3, J, J)."""
    return project(fields, solve_bands(fields, trial.value.shape[-1]), trial).connection


def chern_simons_form(connection: Array, curvature: Array) -> Array:
    """The density whose mean over the zone is θ, for a right-handed cell.

    −2π² Re Tr[A_1 Ω_23 + A_2 Ω_31 + A_3 Ω_12 + i A_1 [A_2, A_3]].
    """
    a1, a2, a3 = connection.swapaxes(0, 1)
    linear = np.einsum("kcmn,kcnm->k", connection, curvature)
    cubic = np.einsum("kmn,knm->k", a1, a2 @ a3 - a3 @ a2)
    return -2 * np.pi**2 * (linear.real - cubic.imag)
