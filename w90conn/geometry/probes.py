"""How far the gap and the gauge can be trusted around a single k-point.

Each probe gives a value, its gradient, and three rates. To first order in δ = 2πΔk the
value cannot reach zero while Σ_μ |δ_μ| rate_μ < 1, so 1/rate is a local length scale.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, dagger
from w90conn.geometry.connection import kubo
from w90conn.model.fields import Fields, TrialFields
from w90conn.tables import Table

_TINY = 1e-14


@dataclass(frozen=True, eq=False)
class Readings(Table):
    """What a probe finds at each of some k-points."""

    values: Array  # (k,)
    gradients: Array  # (k, 3), with respect to 2πk
    rates: Array  # (k, 3)
    midgap: Array | None = None  # (k,), eV; only from the probe of the gap

    @property
    def band_edges(self) -> Array:
        """From the probe of the gap: the last occupied energy and the first empty one, (k, 2)."""
        assert self.midgap is not None
        return self.midgap[:, None] + np.outer(self.values, (-0.5, 0.5))


def probe_gap(fields: Fields, n_occupied: int) -> Readings:
    """The direct gap.

    The gap is open while H − μ, with μ the mid-gap energy, stays invertible. The rates
    are therefore the norms of |H − μ|^−½ ∂(H − μ) |H − μ|^−½, which notice an
    approaching band crossing even if the two bands do not mix.
    """
    energies, u = np.linalg.eigh(fields.hamiltonian)
    velocity = dagger(u)[:, None] @ fields.velocity @ u[:, None]
    slopes = np.einsum("kcnn->kcn", velocity)
    top, bottom = slopes[..., n_occupied - 1].real.copy(), slopes[..., n_occupied].real.copy()
    gap = energies[:, n_occupied] - energies[:, n_occupied - 1]
    midgap = energies[:, n_occupied] - gap / 2
    slopes -= (top + bottom)[..., None] / 2
    scale = (np.abs(energies - midgap[:, None]) + _TINY) ** -0.5
    velocity *= (scale[:, :, None] * scale[:, None, :])[:, None]
    return Readings(gap, bottom - top, _norm_bound(velocity), midgap)


def probe_band(fields: Fields, band: int, sign: int, zero: float) -> Readings:
    """sign · (E − zero) for one band, with no rates."""
    energies, u = np.linalg.eigh(fields.hamiltonian)
    slope = np.einsum("km,kcmn,kn->kc", u[..., band].conj(), fields.velocity, u[..., band])
    return Readings(sign * (energies[:, band] - zero), sign * slope.real, np.zeros(slope.shape))


def probe_gauge(fields: Fields, trial: TrialFields, drift: Array) -> Readings:
    """σ_min of S.

    With parallel-transported eigenstates ∂S = −iY, so the rates are the norms of Y S⁻¹.
    ``drift`` (3, J, J), the position matrix of the trial orbitals, generates a mere
    rotation among them and is taken out.
    """
    j = trial.value.shape[-1]
    energies, u = np.linalg.eigh(fields.hamiltonian)
    s, s_empty = np.split(dagger(u) @ trial.value, [j], axis=1)
    y = dagger(u[:, None, :, :j]) @ trial.moment
    y -= kubo(fields.velocity, energies, u, j) @ s_empty[:, None]
    squares, v = np.linalg.eigh(dagger(s) @ s)
    sigma = np.sqrt(np.maximum(squares, _TINY**2))
    weakest = v[..., :1]
    slope = (dagger(s @ weakest)[:, None] @ y @ weakest[:, None])[..., 0, 0].imag / sigma[:, :1]
    rates = _norm_bound((y - s[:, None] @ drift) @ (v / sigma[:, None])[:, None])
    return Readings(sigma[:, 0], slope, rates)


def _norm_bound(x: Array) -> Array:
    """The Schatten 8-norm: a tight upper bound on the spectral norm, from two products."""
    gram = dagger(x) @ x
    square = (gram @ gram).view(float)
    return np.einsum("...mn,...mn->...", square, square) ** 0.125
