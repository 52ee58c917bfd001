"""The geometry of bands in overlapping atomic orbitals, exact at each k-point.

Operators are taken between eigenstates, where the overlap has dropped out. D is the covariant
derivative, which is what ∂ of a state leaves within the orbitals' span. ``docs/method.md`` derives
the formulas. N counts the orbitals with their spins, J the occupied bands, and M the kept orbitals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from w90conn.arrays import LAST, NEXT, Array, dagger
from w90conn.geometry.connection import chern_simons_form, wedge
from w90conn.model.atomic import AtomicFields
from w90conn.model.pairing import PAULI

# The frame prefers low empty bands, by exp(−βE). With β = 0 it spoils the conduction band.
_BETA = 0.2  # 1/eV


class States(NamedTuple):
    """The solutions of H C = S C E."""

    energies: Array  # (k, N)
    vectors: Array  # (k, N, N): C
    bras: Array  # (k, N, N): C†S, the overlaps of each state with the orbitals


class Frame(NamedTuple):
    """M orthonormal states V that hold the occupied bands, and the steps that make them."""

    free: Array  # (k, M, M − J): the sums of the kept orbitals that have no occupied part
    filler: Array  # (k, N − J, M − J): those, weighted by energy and made orthonormal
    triangle: Array  # (k, M − J, M − J): what made them so
    singular_values: Array  # (k, M): of the orbitals' projection on the frame
    left: Array
    right: Array
    vectors: Array  # (k, N, M): V, between eigenstates

    def hamiltonian(self, energies: Array) -> Array:
        return dagger(self.vectors) * energies[:, None] @ self.vectors


def on_each_spin(matrix: Array, vectors: Array) -> Array:
    """Apply matrices (..., n, n) that do not act on spin to vectors (..., N, m)."""
    product = matrix @ vectors.reshape(*vectors.shape[:-2], matrix.shape[-1], -1)
    return product.reshape(*product.shape[:-2], *vectors.shape[-2:])


def solve(hamiltonian: Array, overlap: Array) -> States:
    root = np.linalg.cholesky(overlap)
    inverse = np.linalg.inv(root)
    half = on_each_spin(inverse, hamiltonian)
    energies, vectors = np.linalg.eigh(on_each_spin(inverse, dagger(half)))
    return States(
        energies, on_each_spin(dagger(inverse), vectors), dagger(on_each_spin(root, vectors))
    )


def spins_of_orbitals(states: States, j: int) -> Array:
    """Return Mulliken's share (n, 3) of each orbital in ⟨σ⟩ of the occupied bands, as a mean."""
    kets, bras = states.vectors[..., :j], states.bras[:, :j]
    kets, bras = kets.reshape(len(kets), -1, 2, j), bras.reshape(len(kets), j, -1, 2)
    return np.einsum("nst,cst->nc", np.einsum("kbns,kntb->nst", bras, kets), PAULI).real / len(kets)


def derivatives(
    fields: AtomicFields, states: States, precision: type = complex
) -> tuple[Array, Array]:
    """Return a and DH = ∂H + i(E a − a†E) between eigenstates; each is (k, 3, N, N)."""
    kets: Array = states.vectors[:, None].astype(precision)
    position = dagger(kets) @ on_each_spin(fields.position.astype(precision), kets)
    moved = (1j * states.energies[:, None, :, None]).astype(precision) * position
    return position, dagger(kets) @ fields.velocity.astype(precision) @ kets + moved + dagger(moved)


def direct_density(fields: AtomicFields, trial: Array, trial_moment: Array) -> Array:
    """Return the density whose mean is θ, for a right-handed cell, with no model in between.

    The trial orbitals (k, N, J) come with i∂ of them (k, 3, N, J).
    """
    j, states = trial.shape[-1], solve(fields.hamiltonian, fields.overlap)
    position, velocity = derivatives(fields, states)
    gaps = states.energies[:, None, j:] - states.energies[:, :j, None]
    interband = 1j * velocity[..., :j, j:] / gaps[:, None]
    occupied, rows = states.vectors[:, None, :, :j], dagger(position[..., :j])
    curvature = dagger(occupied) @ on_each_spin(fields.curl, occupied)
    curvature += wedge(interband[:, NEXT], interband[:, LAST]) - wedge(rows[:, NEXT], rows[:, LAST])
    s = (states.bras @ trial)[:, None]
    moment = position[..., :j, :] @ s + states.bras[:, None, :j] @ trial_moment
    connection = (moment - interband @ s[..., j:, :]) @ np.linalg.inv(s[..., :j, :])
    return chern_simons_form(connection, curvature)


def find_frame(energies: Array, s: Array, j: int) -> Frame:
    """Make the frame that is nearest to the orbitals whose overlaps with the states are ``s``."""
    free = np.linalg.qr(dagger(s[:, :j]), mode="complete")[0][..., j:]
    filler, triangle = np.linalg.qr(_weights(energies, j)[..., None] * (s[:, j:] @ free))
    left, sigma, right = np.linalg.svd(_within(filler, s, j))
    rotation = left @ right  # Löwdin's rule
    vectors = np.concatenate([rotation[:, :j], filler @ rotation[:, j:]], axis=1)
    return Frame(free, filler, triangle, sigma, left, right, vectors)


def downfolded(fields: AtomicFields, orbitals: Array, j: int, precision: type = complex) -> Array:
    """Return H, the connection i V†DV, and with spin σ, in the frame: (k, 4 or 7, M, M).

    The ``precision`` is that of the derivatives, which take most of the time. They are taken about
    the orbitals' mean centre, so that their rounding does not grow with the origin's distance.
    """
    states = solve(fields.hamiltonian, fields.overlap)
    s = states.bras @ orbitals
    frame = find_frame(states.energies, s, j)
    centre = fields.position.diagonal(0, 2, 3).real.mean(axis=2)[..., None, None]
    centred = fields._replace(position=fields.position - centre * fields.overlap[:, None])
    connection = _connection(states.energies, *derivatives(centred, states, precision), s, frame, j)
    parts = [frame.hamiltonian(states.energies)[:, None], connection + centre * np.eye(s.shape[2])]
    if s.shape[1] > fields.overlap.shape[-1]:
        kets = (states.vectors @ frame.vectors).reshape(len(s), 1, -1, 2, s.shape[2])
        flipped = (PAULI[:, None] @ kets).reshape(len(s), 3, *s.shape[1:])
        parts.append((dagger(frame.vectors) @ states.bras)[:, None] @ flipped)
    return np.concatenate(parts, axis=1)


def _connection(
    energies: Array, position: Array, velocity: Array, s: Array, frame: Frame, j: int
) -> Array:
    """Differentiate each step of :func:`find_frame`."""
    weights, inverse = _weights(energies, j), np.linalg.pinv(s[:, :j])[:, None]
    s, free, filler = s[:, None], frame.free[:, None], frame.filler[:, None]
    s_slope, s_empty, empty = (
        position @ (-1j * s).astype(position.dtype),
        s[..., j:, :],
        energies[:, None, j:],
    )
    # The occupied states lean into the empty ones, and the free sums stay clear of them.
    leaning = velocity[..., j:, :j] / (energies[:, None, None, :j] - empty[..., None])
    rest = s_empty @ free
    free_slope = -inverse @ (dagger(leaning) @ rest + s_slope[..., :j, :] @ free)
    rest_slope = s_slope[..., j:, :] @ free + s_empty @ free_slope
    # A function of H changes by DH times its divided differences.
    apart = _BETA * np.abs(empty[..., None] - empty[..., None, :])
    differences = (
        -_BETA * np.maximum(weights[..., None], weights[:, None])[:, None] * exprel(-apart)
    )
    filler_slope = (
        differences * velocity[..., j:, j:] @ rest + weights[:, None, :, None] * rest_slope
    )
    moves = np.concatenate([leaning, filler_slope @ np.linalg.inv(frame.triangle)[:, None]], axis=3)
    outside = s_empty - filler @ (dagger(filler) @ s_empty)
    slope = dagger(moves) @ outside + _within(filler, s_slope, j)
    # Löwdin's rule gives a Sylvester equation, as in the paper's Eq. (19).
    right, sigma = frame.right[:, None], frame.singular_values[:, None]
    z = 1j * dagger(frame.left)[:, None] @ slope @ dagger(right)
    return dagger(right) @ ((z + dagger(z)) / (sigma[..., None] + sigma[..., None, :])) @ right


def _weights(energies: Array, j: int) -> Array:
    return np.exp(-_BETA * (energies[:, j:] - energies[:, j, None]))


def _within(filler: Array, vectors: Array, j: int) -> Array:
    """Return the parts of some vectors along the occupied states, and then along the filler."""
    return np.concatenate([vectors[..., :j, :], dagger(filler) @ vectors[..., j:, :]], axis=-2)
