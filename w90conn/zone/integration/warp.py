"""Crowd a mesh around its sharpest features by a map of the zone that keeps a whole group.

A stretch of each axis by itself breaks a threefold turn. This map moves k straight away from each
feature p instead. With x = 2π(k − p),

    2πs = 2πk + weight · v(x) · asinh(√Q) / √Q,

where Q(x) is periodic and grows as the square of x over the feature's width, and v(x) is periodic
and starts as x over that width. The mesh is uniform in s. The error of a sum on it is still read
from its spectrum, so a poor map costs points and not accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from w90conn.arrays import Array, product_points
from w90conn.zone.integration.maps import SLOWEST_RATE, HotSpots

_MOST_FEATURES = 3  # each with all its images
# These are tried for each feature: weights, and widths in units of its own.
_WEIGHTS, _WIDTHS = np.geomspace(0.02, 2, 18), (1, 2.5)
_LEAST_GAIN = 1.2  # in points, for a further feature
_LEAST_SLOPE = 0.2  # of s by k, in any direction; at zero the map would fold
_CHECKED_POINTS = 1000  # for that slope, besides the hot spots
_STEP = 1e-20  # an imaginary step gives derivatives with no rounding


@dataclass(frozen=True, eq=False)
class Warp:
    # Less than for a stretch, since aliasing can here fake a fast decay on all axes at once.
    STEEPEST_SLOPE = 1.0
    # So the error estimate is more cautious, and in three dimensions a long step overshoots.
    HOPEFUL, LONGEST_STEP = (3e-2, 5.0), 1.5

    turns: Array  # (g, 3, 3): the group, as it acts on rows k
    places: Array  # (features, 3): one of each set of images
    sharpness: Array  # (features, 3): one over the width along each axis
    weights: Array  # (features,)
    rates: Array  # (3,): the Fourier coefficients in s fall as exp(−order / rate)
    widest_steps: Array  # (3,): the largest spacing of the points, over that of a uniform mesh
    full_rates: None = None  # no feature is given fewer points than it asks for

    @property
    def linked_axes(self) -> Array:
        """Mark the pairs of axes (3, 3) that the group mixes. They need equal divisions."""
        mixed = self.turns.any(axis=0)
        return np.linalg.matrix_power(mixed | mixed.T, 2)

    def nodes(self, s: Array) -> tuple[Array, Array]:
        """Return k and the weight |dk/ds| for each of the points s (n, 3), by Newton's method."""
        k, lengths = s.copy(), np.ones(len(s))
        moves, slopes = self.moves(k)
        misses = np.linalg.norm(moves, axis=1)
        while len(rows := np.flatnonzero((misses > 1e-14) & (lengths > 1e-9))):
            wanted = (s - k - moves)[rows, None]
            steps = (wanted @ np.linalg.inv(np.eye(3) + slopes[rows]))[:, 0]
            tried = k[rows] + lengths[rows, None] * steps
            new_moves, new_slopes = self.moves(tried)
            new_misses = np.linalg.norm(tried + new_moves - s[rows], axis=1)
            better = new_misses < misses[rows] * (1 - lengths[rows] / 4)
            won = rows[better]
            k[won], misses[won] = tried[better], new_misses[better]
            moves[won], slopes[won] = new_moves[better], new_slopes[better]
            lengths[rows] = np.where(better, np.minimum(1, 2 * lengths[rows]), lengths[rows] / 4)
        assert misses.max() < 1e-9, "the map of the zone folds"
        return k, 1 / np.linalg.det(np.eye(3) + slopes)

    def moves(self, kpoints: Array) -> tuple[Array, Array]:
        """Return s − k, and its derivatives (n, by k, of s)."""
        moves = np.zeros((len(kpoints), 3, 3), complex)
        points = kpoints[:, None] + 1j * _STEP * np.eye(3)
        for place, sharpness, weight in zip(self.places, self.sharpness, self.weights, strict=True):
            moves += weight * self._away_from(place, sharpness, points)
        return moves[:, 0].real, moves.imag / _STEP

    def _away_from(self, place: Array, sharpness: Array, kpoints: Array) -> Array:
        # Q is a sum over the images of the three axes, so it has the symmetry of the group.
        vectors, kind = np.unique(np.hstack(list(self.turns)).T, axis=0, return_inverse=True)
        count = len(self.turns)
        strengths = np.bincount(kind.ravel(), np.tile(sharpness**2, count)) / count
        metric = (vectors.T * strengths) @ vectors
        towards = (strengths[:, None] * vectors) @ np.linalg.pinv(metric) * sharpness
        images = np.unique((place @ self.turns % 1).round(9) % 1, axis=0)
        moves = np.zeros_like(kpoints)
        for image in images:
            angles = np.pi * (kpoints - image) @ vectors.T
            sines = np.sin(angles)
            root = np.sqrt(4 * sines**2 @ strengths + 1e-4)[..., None]  # which is never zero
            moves += 2 * sines * np.cos(angles) @ towards * np.arcsinh(root) / root
        return moves / (2 * np.pi * len(images))


def fit_warp(spots: HotSpots, turns: Array, varies: Array) -> Warp:
    """Add the sharpest features one by one, each with the weight and width that do most good."""
    nothing, count = np.zeros((0, 3)), round(_CHECKED_POINTS ** (1 / max(1, varies.sum())))
    warp = Warp(turns, nothing, nothing, np.zeros(0), np.ones(3), np.ones(3))
    grid = product_points([np.arange(count if x else 1) / count for x in varies])
    kpoints = np.vstack([spots.kpoints * varies, grid])
    rates = np.maximum(np.vstack([spots.rates, 0 * grid]), SLOWEST_RATE) * varies
    slopes, linked = np.tile(np.eye(3), (len(kpoints), 1, 1)), warp.linked_axes

    def in_s(slopes: Array) -> Array:
        return np.sqrt((np.linalg.inv(slopes) ** 2 @ rates[..., None] ** 2)[..., 0])

    def cost(slopes: Array) -> float:
        if np.linalg.det(slopes).min() <= 0 or _longest(slopes).max() > 1 / _LEAST_SLOPE:
            return np.inf
        return round(float(np.prod((linked * in_s(slopes).max(axis=0)).max(axis=1)[varies])), 6)

    for _ in range(_MOST_FEATURES):
        worst = in_s(slopes).prod(axis=1, where=varies).round(4).argmax()
        # The rounding gives the same map on every processor.
        place, own = kpoints[worst].round(4), (linked * rates[worst]).max(axis=1).round(3)
        shapes = [
            replace(warp, places=place[None], sharpness=own[None] / x, weights=np.ones(1))
            for x in _WIDTHS
        ]
        tried = [(x, x.moves(kpoints)[1]) for x in shapes]
        costs = [
            (cost(slopes + w * added), w, x, added) for (x, added), w in product(tried, _WEIGHTS)
        ]
        least, weight, shape, added = min(costs, key=lambda entry: entry[0])
        if _LEAST_GAIN * least > cost(slopes):
            break
        slopes = slopes + weight * added
        warp = replace(
            warp,
            places=np.vstack([warp.places, place]),
            sharpness=np.vstack([warp.sharpness, shape.sharpness]),
            weights=np.append(warp.weights, weight),
        )
    found = (linked * in_s(slopes).max(axis=0)).max(axis=1), _longest(slopes)
    fastest, widest = (np.maximum(x, SLOWEST_RATE).round(4) for x in found)
    return replace(warp, rates=fastest, widest_steps=widest)


def _longest(slopes: Array) -> Array:
    """Return the largest step in k for a unit step along each axis of s."""
    return np.abs(np.linalg.inv(slopes)).max(axis=(0, 2))
