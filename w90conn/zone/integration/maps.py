"""Periodic meshes that crowd their points where the integrand changes fast.

The trapezoid rule on a periodic function errs by about exp(−n d), where d is the distance from
the real axis to its nearest singularity, which the survey's rates estimate as 1/rate. Each axis
is therefore stretched by a smooth map k(s), so that d is about the same everywhere in s. The mesh
stays a product of three axes, on which Fourier sums are cheap.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array
from w90conn.zone.bands.cells import Cells

_SAMPLES = 2048
_HARMONICS = 96
_SLOWEST_RATE = 1.0
_CONE = 1.0
_SMOOTHING = 1.0


@dataclass(frozen=True, eq=False)
class Stretch:
    """Three maps k(s) = origin + s + Σ_m Re[c_m (exp(2πi m s) − 1)], each of period 1."""

    origins: Array  # (3,)
    harmonics: Array  # (3, m): c_1, c_2, …
    rates: Array  # (3,): the largest rate of change in s

    @classmethod
    def none(cls, rates: Array) -> Stretch:
        return cls(np.zeros(3), np.zeros((3, 0), complex), rates)

    def nodes(self, axis: int, s: Array) -> tuple[Array, Array]:
        """k(s), and dk/ds."""
        orders = np.arange(self.harmonics.shape[1]) + 1
        waves, c = np.exp(2j * np.pi * np.outer(s, orders)), self.harmonics[axis]
        return self.origins[axis] + s + ((waves - 1) @ c).real, 1 + (
            waves @ (2j * np.pi * orders * c)
        ).real


def fit_stretch(cells: Cells, *, symmetric: bool = False) -> Stretch:
    """With ``symmetric``, the mesh holds −k with every k, and so keeps time reversal."""
    fits = [_fit_axis(cells.centres[:, mu], cells.rates[:, mu], symmetric) for mu in range(3)]
    return Stretch(*map(np.array, zip(*fits, strict=True)))


def _fit_axis(places: Array, rates: Array, symmetric: bool) -> tuple[float, Array, float]:
    origin = 0.0 if symmetric else float(places[rates.argmax()])
    distances = _distance_profile(places - origin, rates)
    if symmetric:
        distances = np.minimum(distances, np.roll(distances[::-1], 1))
    grid = np.arange(_SAMPLES + 1) / _SAMPLES
    distances = np.append(distances, distances[0])
    # The ideal map has dk/ds in proportion to the distance. It is smoothed over that distance,
    # which moves the nodes a little, so the profile is read again at the new nodes.
    lengths = np.append(0, np.cumsum(2 / (distances[1:] + distances[:-1]))) / _SAMPLES
    k, rate = np.interp(grid[:-1], lengths / lengths[-1], grid), lengths[-1]
    orders = np.arange(1, _HARMONICS + 1)
    damping = np.exp(-0.5 * (_SMOOTHING * orders / rate) ** 2)
    ideal = np.fft.rfft(k - grid[:-1], norm="forward")[1 : _HARMONICS + 1]
    harmonics = 2 * ideal * damping
    series = np.fft.irfft(np.append(0, harmonics / 2), _SAMPLES, norm="forward")
    slope = 1 + np.fft.irfft(
        np.append(0, 1j * np.pi * orders * harmonics), _SAMPLES, norm="forward"
    )
    shift = float((k - grid[:-1]).mean())
    local = np.interp((grid[:-1] + shift + series) % 1, grid, distances)
    return origin + shift + float(series[0]), harmonics, float((slope / local).max())


def _distance_profile(places: Array, rates: Array) -> Array:
    """At each of many coordinates, the distance in radians to the nearest singularity."""
    nearest = np.full(_SAMPLES, 1 / _SLOWEST_RATE)
    np.minimum.at(nearest, np.rint(places * _SAMPLES).astype(int) % _SAMPLES, 1 / (rates + 1e-9))
    sources = np.flatnonzero(nearest < 1 / _SLOWEST_RATE)
    apart = (
        2
        * np.pi
        * _CONE
        * np.abs(
            (np.arange(_SAMPLES)[:, None] - sources + _SAMPLES / 2) % _SAMPLES / _SAMPLES - 0.5
        )
    )
    return np.hypot(apart, nearest[sources]).min(axis=1, initial=1 / _SLOWEST_RATE)
