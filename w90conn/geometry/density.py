"""The Chern–Simons density by the cheapest exact route: the inner loop of θ.

θ does not need an orthonormal frame. The connection of the projected trial orbitals
themselves, B_μ = (R_μ − D_μ S⊥) S⁻¹ between eigenstates, goes into the same three-form
with the unrotated curvature. This density differs from the Löwdin one of
``connection.py`` by a total derivative, and takes one inverse in place of an SVD.

The code is arranged for speed. Its test holds it equal to Y S⁻¹ from ``connection.project``.
"""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, dagger
from w90conn.model.fields import Fields, TrialFields


def chern_simons_density(fields: Fields, trial: TrialFields) -> Array:
    """The density whose mean over the zone is θ, for a right-handed cell; shape (k,).

    With d the Kubo part of D and a = U†𝔸U, the position terms cancel between R and D S⊥:

        B_μ = a_μ,oo + (U_o† i∇_μ g − d_μ S⊥) S⁻¹
        Ω_1 = C_1,oo + i(X − X†),   X = D_2 D_3† − a_2 a_3†,   and cyclically,

    where a has occupied rows and all columns.
    """
    j = trial.value.shape[-1]
    trial = TrialFields(*(x.astype(fields.hamiltonian.dtype, copy=False) for x in trial))
    energies, u = np.linalg.eigh(fields.hamiltonian)
    states = _real_form(u)
    occupied, empty = states[..., : 2 * j], states[..., 2 * j :]

    def occupied_rows(x: Array) -> Array:
        """U_o† X for Hermitian X."""
        return _adjoint(_times(x, occupied))

    d = _times(occupied_rows(fields.velocity), empty)
    d *= (1j / (energies[:, None, j:] - energies[:, :j, None]))[:, None]  # Eq. (26)
    s = _adjoint(_times(_adjoint(trial.value)[:, None], states))[:, 0]  # Eqs. (7) and (27)
    inverse = _real_form(np.linalg.inv(s[:, :j]))
    b = _times(d, _real_form(_times(-s[:, None, j:], inverse)[:, 0]))
    if trial.moment.any():
        b += _times(_adjoint(_times(_adjoint(trial.moment), occupied)), inverse)

    # Eq. (51): Ω = i(x − x†), with the curl's half folded into x.
    if fields.position is None:
        x = _cyclic_products(d)
    else:
        a = _times(occupied_rows(fields.position[:, :3]), states)
        b += a[..., :j]
        d += a[..., j:]
        x = _times(occupied_rows(fields.position[:, 3:]), occupied)
        x *= -0.5j
        x += _cyclic_products(d)
        x -= _cyclic_products(a)

    # Eq. (49), with Re Tr[B Ω] = −Im Tr[(B + B†) x] and Re Tr[i X] = −Im Tr X.
    both = _adjoint(b)
    both += b
    commutator = b[:, 1] @ b[:, 2]
    commutator -= b[:, 2] @ b[:, 1]
    traces = np.einsum("kcmn,kcnm->k", both, x) + np.einsum("kmn,knm->k", b[:, 0], commutator)
    return 2 * np.pi**2 * traces.imag.astype(float)


def _real_form(matrix: Array) -> Array:
    """The real (k, 2m, 2n) matrices that act on interleaved real and imaginary parts.

    BLAS multiplies small real matrices without copying or locking, and small complex
    ones with both.
    """
    n_kpts, m, n = matrix.shape
    rows = np.empty((n_kpts, m, 2, n), matrix.dtype)
    rows[:, :, 0] = matrix
    np.multiply(matrix, 1j, out=rows[:, :, 1])
    return rows.view(rows.real.dtype).reshape(n_kpts, 2 * m, 2 * n)


def _times(x: Array, real_form: Array) -> Array:
    """x (k, components, l, m) times a matrix in real form: one product for each k."""
    n_kpts, count, rows, columns = x.shape
    product = x.reshape(n_kpts, count * rows, columns).view(real_form.dtype) @ real_form
    return product.view(x.dtype).reshape(len(product), count, rows, real_form.shape[2] // 2)


def _adjoint(x: Array) -> Array:
    return np.conjugate(x.swapaxes(-1, -2), order="C")


def _cyclic_products(x: Array) -> Array:
    """x_2 x_3†, x_3 x_1† and x_1 x_2†."""
    n_kpts, _, j, _ = x.shape
    adjoint, products = dagger(x), np.empty((n_kpts, 3, j, j), x.dtype)
    for c in range(3):
        np.matmul(x[:, c - 2], adjoint[:, c - 1], out=products[:, c])
    return products
