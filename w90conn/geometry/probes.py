"""Estimate how far the gap and the gauge can be trusted around a single k-point.

A probe gives a positive value: the gap, or σ_min. It also builds three matrices V_μ such that,
to first order in δ = 2πΔk, the value cannot reach zero while the norm of Σ_μ δ_μ V_μ is below 1.
The norm of V_μ is called the *rate* along axis μ, and 1/rate is a local length scale in k. The
*reach* of a box around the k-point is the largest norm of that sum in the box, or of those parts
of it that matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, Table, dagger, eigh, vecdot
from w90conn.geometry.connection import kubo
from w90conn.geometry.density import point_like_density
from w90conn.model.fields import Fields, TrialFields

_TINY = 1e-14
_NEAR_BANDS = 24  # on each side of the gap
# A norm is convex and even, so these four corners of a box hold its largest value.
CORNERS = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]])


@dataclass(frozen=True, eq=False)
class Readings(Table):
    """This holds what a probe finds at each of some k-points."""

    values: Array  # (k,)
    gradients: Array  # (k, 3), with respect to 2πk
    rates: Array  # (k, 3)
    reaches: Array  # (k,): the value cannot vanish in a box whose reach is below 1
    # Only from the probe of the gap.
    midgap: Array | None = None  # (k,), eV
    cosines: Array | None = None  # (k, 3, 3): between the V_μ, with the rates
    # Only from the probe of the gauge, with the rates.
    densities: Array | None = None  # (k,): the Chern–Simons density of point-like orbitals

    @property
    def band_edges(self) -> Array:
        """Return the last occupied and the first empty energy (k, 2), if the gap was probed."""
        assert self.midgap is not None
        return self.midgap[:, None] + np.outer(self.values, (-0.5, 0.5))


@dataclass(frozen=True, eq=False)
class States(Table):
    """This holds all that a gauge needs to know of the bands at each of some k-points."""

    vectors: Array  # (k, N, N): U
    interband: Array  # (k, 3, J, N − J): D

    def upside_down(self) -> States:
        """Return the states of −H, in which the empty bands come first."""
        return States(np.roll(self.vectors, -self.interband.shape[2], -1), dagger(self.interband))


def solve_states(fields: Fields, n_occupied: int) -> States:
    energies, u = eigh(fields.hamiltonian)
    like = fields.velocity.dtype  # which may be single precision
    return States(u, kubo(fields.velocity, energies, u.astype(like, copy=False), n_occupied))


def probe_gap(fields: Fields, n_occupied: int, halves: Array | None = None) -> Readings:
    """Measure the direct gap, with its rates if the half-widths (k, 3) of boxes are given.

    The gap is open while H − μ, with μ the mid-gap energy, stays invertible. Therefore
    V = |H − μ|^−½ ∂(H − μ) |H − μ|^−½, which notices an approaching band crossing even if the two
    bands do not mix. It is enough that H − μ stays negative on the occupied states and positive on
    the empty ones, so these two blocks of V set the reach. So does 2D, which keeps the states from
    rotating by more than half a radian in a box.

    Of a large model, only the columns of the bands near the gap are formed, and
    the diagonal. That leaves out how far bands mix with each other, but not how they approach.
    """
    energies, u = eigh(fields.hamiltonian)
    energies = energies.astype(float)
    top, bottom = (_slope(fields, u[..., band]) for band in (n_occupied - 1, n_occupied))
    gap = energies[:, n_occupied] - energies[:, n_occupied - 1]
    midgap = energies[:, n_occupied] - gap / 2
    if halves is None:
        return Readings(gap, bottom - top, 0 * top, 0 * gap, midgap)
    scale = (np.abs(energies - midgap[:, None]) + _TINY) ** -0.5
    scaled, j = _single(u * scale[:, None])[:, None], n_occupied
    is_large = energies.shape[1] > 3 * _NEAR_BANDS
    first, last = (max(0, j - _NEAR_BANDS), j + _NEAR_BANDS) if is_large else (0, None)
    pushed = _single(fields.velocity) @ scaled
    v = dagger(dagger(scaled[..., first:last]) @ pushed) if is_large else dagger(scaled) @ pushed
    tilt = (top + bottom)[..., None] / 2 * scale[:, None] ** 2  # of the mid-gap energy
    np.einsum("kcnn->kcn", v[:, :, first:last])[:] -= tilt[..., first:last]
    v = np.ascontiguousarray(v)
    near_occupied, near_empty = np.split(v, [j - first], axis=3)

    def interband(across: Array, start: int = 0, end: int | None = None) -> Array:
        above, below = scale[:, None, j:end], scale[:, start:j, None]
        return across * _single(1j * above * below / (above**2 + below**2))[:, None]

    d = interband(near_empty[:, :, :j], end=last)
    parts = [near_occupied[:, :, :j], near_empty[:, :, j:], 2 * d]
    if is_large:
        parts.append(2 * interband(dagger(near_occupied[:, :, j:]), start=first))
    rates, reaches = _rates_and_reach(v, halves, parts)
    if is_large:
        slopes = np.abs((scaled.conj() * pushed).real.sum(axis=2) - tilt)
        rates = np.maximum(rates, slopes.max(axis=2))
        reaches = np.maximum(reaches, (2 * np.pi * halves[:, None] @ slopes).max(axis=(1, 2)))
    return Readings(gap, bottom - top, rates, reaches, midgap, _cosines(v))


def probe_band(
    fields: Fields, band: int, sign: int, zero: float, halves: Array | None = None
) -> Readings:
    """Measure sign · (E − zero) for one band, without rates."""
    energies, u = eigh(fields.hamiltonian)
    values, slope = sign * (energies[:, band] - zero), sign * _slope(fields, u[..., band])
    return Readings(values, slope, 0 * slope, 0 * values)


def probe_gauge(
    states: States, trial: TrialFields, drift: Array, halves: Array | None = None
) -> Readings:
    """Measure σ_min of S, with its rates if the half-widths (k, 3) of boxes are given.

    With parallel-transported eigenstates ∂S = −iY, so V = Y S⁻¹. ``drift`` (3, J, J), the
    position matrix of the trial orbitals, generates a mere rotation among them and is taken out.
    """
    j, u, d = trial.value.shape[-1], states.vectors, states.interband
    value, moment = (x.astype(u.dtype, copy=False) for x in trial)
    s, s_empty = np.split(dagger(u) @ value, [j], axis=1)
    y = dagger(u[:, None, :, :j]) @ moment
    y -= d @ s_empty[:, None]
    s = s.astype(complex)  # its square has twice the range
    squares, v = np.linalg.eigh(dagger(s) @ s)
    sigma = np.sqrt(np.maximum(squares, _TINY**2))
    weakest = v[..., :1]
    slope = (dagger(s @ weakest)[:, None] @ y @ weakest[:, None])[..., 0, 0].imag / sigma[:, :1]
    if halves is None:
        return Readings(sigma[:, 0], slope, 0 * slope, 0 * sigma[:, 0])
    s, whiten = _single(s), _single(v / sigma[:, None])
    # This is Y S⁻¹ but for a unitary factor, which changes no norm.
    change = (_single(y) - s[:, None] @ _single(drift)) @ whiten[:, None]
    b = _single(y) @ (whiten @ dagger(s @ whiten))[:, None]
    with np.errstate(over="ignore", invalid="ignore"):  # only in a gauge that will be refused
        densities = point_like_density(b, _single(d))
    rates, reaches = _rates_and_reach(change, halves, [change])
    return Readings(sigma[:, 0], slope, rates, reaches, densities=densities)


def _slope(fields: Fields, state: Array) -> Array:
    """Return the gradient ∂E of one band, with shape (k, 3)."""
    pushed = (fields.velocity @ state[:, None, :, None].astype(fields.velocity.dtype))[..., 0]
    return (pushed @ state.conj()[:, :, None])[..., 0].real


def _single(x: Array) -> Array:
    """Convert to single precision, which is enough for rates and halves the time of products."""
    return x.astype(np.complex64, copy=False)


def _cosines(v: Array) -> Array:
    flat = v.reshape(len(v), 3, -1).view(np.float32)
    with np.errstate(over="ignore"):  # only where the gap closes
        products = np.nan_to_num(vecdot(flat[:, None], flat[:, :, None])).astype(float)
    sizes = np.sqrt(np.einsum("kcc->kc", products)) + 1e-30
    return products / sizes[:, None] / sizes[..., None]


def _rates_and_reach(v: Array, halves: Array, parts: Sequence[Array]) -> tuple[Array, Array]:
    """Return the rates of V (k, 3, m, n), and the largest reach of any of its ``parts``."""
    rates, steps = _norm_bound(v), 2 * np.pi * halves
    shares = rates * steps
    reaches = shares.sum(axis=1)
    # That sum is a bound. The corners give a closer one, which can matter only in these boxes.
    doubtful = (reaches > 1) & (shares.max(axis=1) < 1)
    corners = (CORNERS * steps[doubtful, None]).astype(np.float32)

    def at_corners(part: Array) -> Array:
        flat = np.ascontiguousarray(part[doubtful]).reshape(-1, 3, part[0, 0].size)
        return (corners @ flat.view(np.float32)).view(np.complex64).reshape(-1, 4, *part.shape[2:])

    reaches[doubtful] = np.max([_norm_bound(at_corners(x)) for x in parts], axis=(0, 2))
    return rates, reaches


def _norm_bound(x: Array) -> Array:
    """Bound the spectral norm tightly by the Schatten 16-norm, which takes three products."""
    flat = x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1]).view(np.float32)
    size = np.maximum(flat.max(axis=-1), -flat.min(axis=-1)) + np.float32(1e-30)
    power = x * (0.1 / size[..., None, None])  # so that its eighth power fits single precision
    power = dagger(power) @ power if x.shape[-1] <= x.shape[-2] else power @ dagger(power)
    for _ in range(2):
        power = power @ power
    parts = power.view(np.float32)
    squares = np.einsum("...mn,...mn->...", parts, parts).astype(float)
    return 10 * size * squares ** (1 / 16)
