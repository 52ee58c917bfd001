"""Compute the Chern–Simons density in the cheapest exact way, as the inner loop of θ.

θ does not need an orthonormal frame. The connection of the projected trial orbitals
themselves, B_μ = (R_μ − D_μ S⊥) S⁻¹ between eigenstates, goes into the same three-form
with the unrotated curvature. This density differs from the Löwdin one of
``connection.py`` by a total derivative, and takes one inverse in place of an SVD.

The code is arranged for speed. Its test holds it equal to Y S⁻¹ from ``connection.project``.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from w90conn.arrays import Array, dagger, eigh, inverse, vecdot
from w90conn.model.fields import Fields, TrialFields


def chern_simons_density(fields: Fields, *trials: TrialFields) -> Array:
    """Return the density whose mean over the zone is θ, for a right-handed cell; (k, trials).

    With d the Kubo part of D and a = U†𝔸U, the position terms cancel between R and D S⊥:

        B_μ = a_μ,oo + (U_o† i∇_μ g − d_μ S⊥) S⁻¹
        Ω_1 = C_1,oo + i(X − X†),   X = D_2 D_3† − a_2 a_3†,   and cyclically,

    where a has occupied rows and all columns.
    """
    return _density(fields, trials, None)


def density_by_empty_bands(fields: Fields, *complements: TrialFields) -> Array:
    """Return a density whose mean is also θ, from trial orbitals for the empty bands.

    The form of all bands together is the sum of those of the two sets and a mixed term. So

        CS_occupied = CS[𝔸] − CS_empty − 2 Re Σ_μ Tr D_μ F_μ†,

    with F = C − i[𝔸, 𝔸] the curvature of the whole basis, taken between the two sets like D. For
    point-like orbitals only −CS_empty is left.
    """
    upside_down = Fields(-fields.hamiltonian, -fields.velocity, fields.position)
    if fields.position is None:
        return -_density(upside_down, complements, None)
    a, curl = np.split(fields.position, 2, axis=1)
    products = _cyclic_products(a, a)
    curvature = products - _adjoint(products)
    curvature *= -1j
    curvature += curl
    whole = _real_trace(a, curl) + 4 * _real_trace(-1j * products[:, 0], a[:, 0])
    return -2 * np.pi**2 * whole[:, None] - _density(upside_down, complements, curvature)


def point_like_density(b: Array, d: Array) -> Array:
    """Return the density of point-like orbitals (k,), from the connection B and from D."""
    return 2 * np.pi**2 * _traces(b, _cyclic_products(d, dagger(d)))


def _density(fields: Fields, trials: Sequence[TrialFields], whole_curvature: Array | None) -> Array:
    """Compute the density, with the mixed term if the curvature F of the whole basis is given."""
    j = trials[0].value.shape[-1]
    energies, u = eigh(fields.hamiltonian)
    states = _real_form(u)
    occupied, empty = states[..., : 2 * j], states[..., 2 * j :]

    def occupied_rows(x: Array) -> Array:
        """Return U_o† X for Hermitian X."""
        return _adjoint(_times(x, occupied))

    d = _times(occupied_rows(fields.velocity), empty)
    d *= (1j / (energies[:, None, j:] - energies[:, :j, None]))[:, None]  # Eq. (26)

    def connection(trial: TrialFields) -> Array:
        value, moment = (x.astype(u.dtype, copy=False) for x in trial)
        s = _adjoint(_times(_adjoint(value)[:, None], states))[:, 0]  # Eqs. (7) and (27)
        s_inverse = _real_form(inverse(s[:, :j]))
        b = _times(d, _real_form(_times(-s[:, None, j:], s_inverse)[:, 0]))
        if moment.any():
            b += _times(_adjoint(_times(_adjoint(moment), occupied)), s_inverse)
        return b

    connections = [connection(trial) for trial in trials]
    # Eq. (51): Ω = i(x − x†), with the curl's half folded into x.
    mixed: Array | float = 0.0
    if fields.position is None:
        x = _cyclic_products(d, dagger(d))
    else:
        a = _times(occupied_rows(fields.position[:, :3]), states)
        for b in connections:
            b += a[..., :j]
        d += a[..., j:]
        if whole_curvature is None:
            x = -0.5j * _times(occupied_rows(fields.position[:, 3:]), occupied)
            x -= _cyclic_products(a, dagger(a))
        else:
            f = _times(occupied_rows(whole_curvature), states)
            x, mixed = -0.5j * f[..., :j], 2 * _real_trace(d, f[..., j:])
        x += _cyclic_products(d, dagger(d))
    return 2 * np.pi**2 * np.column_stack([_traces(b, x) - mixed for b in connections])


def _traces(b: Array, x: Array) -> Array:
    """Return Eq. (49) over 2π², with Re Tr[B Ω] = −Im Tr[(B + B†) x] and Re Tr[i X] = −Im Tr X."""
    both = _adjoint(b)
    both += b
    commutator = b[:, 1] @ b[:, 2]
    commutator -= b[:, 2] @ b[:, 1]
    traces = np.einsum("kcmn,kcnm->k", both, x) + np.einsum("kmn,knm->k", b[:, 0], commutator)
    return traces.imag.astype(float)


def _real_form(matrix: Array) -> Array:
    """Return the real (k, 2m, 2n) matrices that act on interleaved real and imaginary parts.

    BLAS multiplies small real matrices without copying or locking, and small complex
    ones with both.
    """
    n_kpts, m, n = matrix.shape
    rows = np.empty((n_kpts, m, 2, n), matrix.dtype)
    rows[:, :, 0] = matrix
    np.multiply(matrix, 1j, out=rows[:, :, 1])
    return rows.view(rows.real.dtype).reshape(n_kpts, 2 * m, 2 * n)


def _times(x: Array, real_form: Array) -> Array:
    """Multiply x (k, components, l, m) by a matrix in real form, with one product for each k."""
    n_kpts, count, rows, columns = x.shape
    product = x.reshape(n_kpts, count * rows, columns).view(real_form.dtype) @ real_form
    return product.view(x.dtype).reshape(len(product), count, rows, real_form.shape[2] // 2)


def _adjoint(x: Array) -> Array:
    return np.conjugate(x.swapaxes(-1, -2), order="C")


def _real_trace(x: Array, y: Array) -> Array:
    """Return Re Tr x y†, summed over components. Rows are summed apart, for less rounding."""
    rows = vecdot(x.view(x.real.dtype), y.view(y.real.dtype))
    return rows.reshape(len(rows), -1).sum(axis=1, dtype=float)


def _cyclic_products(x: Array, y: Array) -> Array:
    """Return the matrix products x_2 y_3, x_3 y_1 and x_1 y_2."""
    products = np.empty((*x.shape[:3], y.shape[3]), x.dtype)
    for c in range(3):
        np.matmul(x[:, c - 2], y[:, c - 1], out=products[:, c])
    return products
