"""The Chern–Simons density by the cheapest exact route: the inner loop of θ.

θ does not need an orthonormal frame. The connection of the projected trial orbitals
themselves, B_μ = (R_μ − D_μ S⊥) S⁻¹ between eigenstates, goes into the same three-form
with the unrotated curvature. This density differs from the Löwdin one of
``connection.py`` by a total derivative, and takes one inverse in place of an SVD.
"""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.model.fields import Fields, TrialFields


def chern_simons_density(fields: Fields, trial: TrialFields) -> Array:
    """The density whose mean over the zone is θ, for a right-handed cell; shape (k,).

    Every matrix X_μ here is stored as x[k, l, μ, n] = ⟨n|X_μ|l⟩, with l occupied, so
    that its three components go through one product. That is the complex conjugate of
    the usual rows; the signs of i below allow for it.
    """
    n_kpts, n = fields.hamiltonian.shape[:2]
    j = trial.value.shape[-1]
    energies, u = np.linalg.eigh(fields.hamiltonian)
    kets, bras = u.swapaxes(1, 2), u.conj()
    occupied = kets[:, :j]

    def half_rotated(x: Array) -> Array:
        rows = occupied @ x.reshape(n_kpts, -1, n).swapaxes(1, 2)
        return rows.reshape(n_kpts, 3 * j, n)

    def stacked(x: Array) -> Array:
        return x.reshape(n_kpts, j, 3, x.shape[-1])

    d = stacked(half_rotated(fields.velocity) @ bras[:, :, j:])
    d *= (-1j / (energies[:, None, j:] - energies[:, :j, None]))[:, :, None]

    s = kets @ trial.value.conj()
    moment = trial.moment.swapaxes(1, 2).conj().reshape(-1, n, 3 * j)
    y = (occupied @ moment).reshape(n_kpts, 3 * j, j)
    y -= d.reshape(n_kpts, 3 * j, n - j) @ s[:, j:]
    b = stacked(y @ np.linalg.inv(s[:, :j]))

    # Ω_1 = C_1 − i(X − X†) with X = D_2 D_3† − 𝔸_2 𝔸_3†, and cyclically.
    if fields.position is None:
        omega = _cyclic_products(d)
        omega *= -1j
    else:
        a = stacked(half_rotated(fields.position[:, :3]) @ bras)
        b += a[..., :j]
        d += a[..., j:]
        omega = _cyclic_products(a)
        omega -= _cyclic_products(d)
        omega *= 1j
        omega += stacked(half_rotated(fields.position[:, 3:]) @ (0.5 * bras[:, :, :j]))

    # Ω = omega + omega†, so Re Tr[B Ω] is the real inner product of B + B† with omega.
    both = b.swapaxes(1, 3).conj().copy()
    both += b
    linear = np.einsum("kx,kx->k", _reals(both), _reals(omega))
    commutator = b[:, :, 1] @ b[:, :, 2]
    commutator -= b[:, :, 2] @ b[:, :, 1]
    cubic = np.einsum("kmn,knm->k", b[:, :, 0], commutator)
    return -2 * np.pi**2 * (linear + cubic.imag)


def _cyclic_products(x: Array) -> Array:
    """x_2 x_3†, x_3 x_1† and x_1 x_2†, stacked like x."""
    n_kpts, j = x.shape[:2]
    adjoint = x.conj().transpose(0, 2, 3, 1)
    products = np.empty((n_kpts, j, 3, j), complex)
    for c in range(3):
        np.matmul(x[:, :, c - 2], adjoint[:, c - 1], out=products[:, :, c])
    return products


def _reals(x: Array) -> Array:
    return x.reshape(len(x), -1).view(float)
