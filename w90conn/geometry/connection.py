"""Compute the exact projection-gauge connection, the curvature and θ at single k-points.

Equation numbers are those of Cole and Vanderbilt, "Exact expression for the Berry connection in
the projection gauge". ``docs/method.md`` lists them, and says where this code departs from them.

Each array is a stack over k-points. N counts the Wannier functions and J the occupied bands.
Vectors are in reduced components. The paper's symbols have these names here:

    S  overlap            S⊥  overlap_empty       R_μ  trial_position
    D  interband          σ   singular_values     Ã    connection
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import LAST, NEXT, Array, dagger, eigh, vecdot
from w90conn.model.fields import Fields, TrialFields
from w90conn.model.terms import position_of_points


class Bands(NamedTuple):
    """This holds the eigenstates, and the quantities that need no trial orbitals."""

    energies: Array  # (k, N)
    states: Array  # (k, N, N): U; each column is one state
    interband: Array  # (k, 3, J, N − J): D^H
    curvature: Array  # (k, 3, J, J): Ω_23, Ω_31, Ω_12 between eigenstates


class Projection(NamedTuple):
    """This holds the projection gauge on a batch of k-points."""

    overlap: Array  # (k, J, J): S
    overlap_empty: Array  # (k, N − J, J): S⊥
    trial_position: Array  # (k, 3, J, J): R_μ
    singular_values: Array  # (k, J), descending
    rotation: Array  # (k, J, J): from occupied eigenstates to the Löwdin frame
    connection: Array  # (k, 3, J, J): Ã
    curvature: Array  # (k, 3, J, J): Ω̃


def kubo(velocity: Array, energies: Array, states: Array, n_occupied: int) -> Array:
    """Return Eq. (26), i⟨l|∂_μH|c⟩ / (E_c − E_l) for l occupied and c empty: (k, μ, J, N − J)."""
    u = states[:, None]
    gaps = energies[:, None, n_occupied:] - energies[:, :n_occupied, None]
    bras, kets = dagger(u[..., :n_occupied]), u[..., n_occupied:]
    is_less_than_half = 2 * n_occupied <= energies.shape[1]  # the smaller set goes first
    elements = bras @ velocity @ kets if is_less_than_half else bras @ (velocity @ kets)
    return elements * (1j / gaps[:, None])


def solve_bands(fields: Fields, n_occupied: int) -> Bands:
    """Diagonalise H, and form D and the curvature Ω between the eigenstates.

    The paper's orbitals are points. Wannier functions also have a position matrix 𝔸, with curl C:

        D_μ  = Eq. (26) + 𝔸_μ
        Ω_μν = i (D_μ D_ν† − D_ν D_μ†) + C_μν − i [𝔸_μ, 𝔸_ν]

    The first term of Ω is Eq. (51), with the factor i that is missing there. The commutator runs
    over all bands before its occupied block is taken.
    """
    j = n_occupied
    energies, states = eigh(fields.hamiltonian)
    d = kubo(fields.velocity, energies, states, j)
    curvature = np.zeros((len(d), 3, j, j), d.dtype)
    if fields.position is not None:
        rows = dagger(states[:, None, :, :j]) @ fields.position @ states[:, None]
        d += rows[:, :3, :, j:]
        curvature += rows[:, 3:, :, :j] - wedge(rows[:, NEXT], rows[:, LAST])
    return Bands(energies, states, d, curvature + wedge(d[:, NEXT], d[:, LAST]))


def wedge(x: Array, y: Array) -> Array:
    """Return i(x y† − y x†)."""
    product = x @ dagger(y)
    product *= 1j
    product += dagger(product)
    return product


def project(fields: Fields, bands: Bands, trial: TrialFields) -> Projection:
    """Compute Eq. (31), the connection in the Löwdin frame of the projected trial orbitals.

    Write S = W Σ V†, so that O^½ = V Σ V† as in Eq. (18), and let Z = W† (R − D S⊥) V. With the
    solution (19) of the Sylvester equation, the two terms of Eq. (31) then combine into

        Ã = V [(Z + Z†)_ij / (σ_i + σ_j)] V†.

    This needs every σ above zero. The curvature is rotated into the same frame.
    """
    j = trial.value.shape[-1]
    bras = dagger(bands.states)
    s, s_empty = np.split(bras @ trial.value, [j], axis=1)  # Eqs. (7) and (27)
    moment = trial.moment
    if fields.position is not None:
        moment = moment + fields.position[:, :3] @ trial.value[:, None]
    r = bras[:, None, :j] @ moment  # Eq. (23)
    w, sigma, vh = np.linalg.svd(s)  # Eq. (18)
    v = dagger(vh)[:, None]
    z = dagger(w)[:, None] @ (r - bands.interband @ s_empty[:, None]) @ v  # Eq. (30)
    sums = sigma[:, None, :, None] + sigma[:, None, None, :]
    connection = v @ ((z + dagger(z)) / sums) @ vh[:, None]  # Eqs. (19) and (31)
    rotation = w @ vh  # S O^−½, Eq. (9)
    curvature = dagger(rotation)[:, None] @ bands.curvature @ rotation[:, None]
    return Projection(s, s_empty, r, sigma, rotation, connection, curvature)


def exact_connection(fields: Fields, trial: TrialFields) -> Array:
    """Return the connection Ã in the projection gauge, with shape (k, 3, J, J)."""
    return project(fields, solve_bands(fields, trial.value.shape[-1]), trial).connection


def chern_simons_form(connection: Array, curvature: Array) -> Array:
    """Return Eq. (49), whose mean over the zone is θ in radians, for a right-handed cell.

    With the sum over ε written out, and (2π)³/4π from the volume of the zone, it is

        −2π² Re Tr[A_1 Ω_23 + A_2 Ω_31 + A_3 Ω_12 + i A_1 [A_2, A_3]].
    """
    a1, a2, a3 = connection.swapaxes(0, 1)
    linear = np.einsum("kcmn,kcnm->k", connection, curvature)
    cubic = np.einsum("kmn,knm->k", a1, a2 @ a3 - a3 @ a2)
    return -2 * np.pi**2 * (linear.real - cubic.imag)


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


def theta_gradient(fields: Fields, n_occupied: int, *, with_position: bool) -> Array:
    """Return G (k, 1 or 4, N, N), such that δθ is the mean of Re Tr[G_0 δH + Σ_μ G_μ δ𝔸_μ].

    This is :func:`pumping_density` with the change of the model taken
    out of the trace, for a right-handed cell. It is gauge invariant.
    """
    bands = solve_bands(fields, n_occupied)
    occupied, empty = np.split(bands.states, [n_occupied], axis=2)
    gaps = bands.energies[:, None, n_occupied:] - bands.energies[:, :n_occupied, None]
    pull = (bands.curvature @ bands.interband).sum(axis=1) / gaps
    gradient = (8 * np.pi**2 * occupied @ pull @ dagger(empty))[:, None]
    if not with_position:
        return gradient
    curvature = occupied[:, None] @ bands.curvature @ dagger(occupied)[:, None]
    return np.concatenate([gradient, -4 * np.pi**2 * curvature], axis=1)


def change_density(n_occupied: int, weights: Array, here: Fields, before: Fields) -> Array:
    """Return the densities of what H and 𝔸 have changed θ by, since a model that is close by.

    Each column of ``weights`` (N, parts) picks the functions of one part: (k, 2, parts).
    """
    assert here.position is not None
    assert before.position is not None
    gradient = theta_gradient(here, n_occupied, with_position=True)
    of_h = vecdot(here.hamiltonian - before.hamiltonian, gradient[:, 0] + dagger(gradient[:, 0]))
    of_r = vecdot(here.position[:, :3] - before.position[:, :3], gradient[:, 1:]).sum(axis=1)
    return np.stack([of_h / 2, of_r], axis=1).real @ weights


def response_density(n_occupied: int, weights: Array, fields: Fields, operators: Array) -> Array:
    """Return the densities of δθ, for changes of H that are made of some Hermitian operators.

    Each change is a sum of the ``operators`` (k, c, N, N), with the ``weights`` (c, N, changes) on
    each function. Between two functions, the weight is the mean of theirs.
    """
    gradient = theta_gradient(fields, n_occupied, with_position=False)
    on_functions = vecdot(operators, gradient + dagger(gradient)).real / 2
    return np.tensordot(on_functions, weights, 2)
