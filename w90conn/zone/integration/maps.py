"""Build periodic meshes that crowd their points where the integrand changes fast.

The trapezoid rule with n points errs by about exp(−n d) on a periodic function, where d is the
distance from the real axis to its nearest singularity. The probes estimate d as 1/rate at many
k-points. Each axis is stretched by a conformal map k(s), so that all these singularities are about
equally far from the real axis in s. The mesh stays a product of three axes, on which Fourier sums
are cheap.

With x = 2πk, the density of points along an axis is

    ds/dx ∝ background + Σ_i weight_i / √(4 sinh²(d_i/2) + 4 sin²((x − x_i)/2)).

One such term is the best map for one singularity at x_i + i d_i (Hale and Tee, SIAM J. Sci. Comput.
31, 3195, 2009). A linear program chooses the weights of their sum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.optimize import linprog
from scipy.special import ellipk, ellipkinc

from w90conn.arrays import Array, Mesh, Table, product_points

# These three lower the error on a mesh of a given size. None affects whether its estimate holds.
SLOWEST_RATE = 0.7  # assumed everywhere, since every integrand has some structure
_SHADOW = 0.7  # a singularity hides those that rise less steeply than this, seen from its foot
_NARROW_BONUS = 0.1  # narrow features are given this power of their rate as extra resolution

# Many weak terms make a ripple of high order, which a coarse mesh takes for a part of the mean. So
# the even background is preferred, and an axis is left uniform unless it gains this much.
_PRICE_OF_A_TERM, _LEAST_GAIN = 1.1, 1.3

# A point right on the sharpest feature would make all terms of the error add up with one sign.
_OFFSET = 1 / 6
_MOST_TERMS = 64
_DIGITS = 7  # of a map's numbers, so that its key does not depend on the processor

_LEAST_SHARE = 0.3  # of its points, that even the weakest feature keeps
_RATE_WORTH_THINNING = 2.5
# The strong features hide the decay of those that were given fewer points. These are taken to be
# this part of the largest coefficient, which is the most that they come to in practice.
_WEAK_FEATURES = 0.018

_MOST_FEATURES = 3  # of a warp, each with all its images
# These are tried for each feature: weights, and widths in units of its own.
_WEIGHTS, _WIDTHS = np.geomspace(0.02, 2, 18), (1, 2.5)
_GAIN_OF_A_FEATURE = 1.2  # in points, or it is left out
_LEAST_SLOPE = 0.2  # of s by k, in any direction; at zero the map would fold
_CHECKED_POINTS = 1000  # for that slope, besides the hot spots
_STEP = 1e-20  # an imaginary step gives derivatives with no rounding


@dataclass(frozen=True, eq=False)
class HotSpots(Table):
    """Hot spots are reduced k-points (n, 3), with the integrand's rate there along each axis."""

    kpoints: Array
    rates: Array
    weights: Array | None = None  # (n,): what their surroundings add to the integral, if known

    @property
    def fastest(self) -> Array:
        return self.rates.max(axis=0)


@dataclass(frozen=True, eq=False)
class AxisMap:
    """This maps one axis of a stretched mesh. ``origin`` is x at s = 0."""

    origin: float
    background: float
    places: Array
    widths: Array  # sinh(d/2)
    weights: Array

    @property
    def rate(self) -> float:
        """Return the rate such that the Fourier coefficients in s fall as exp(−order / rate)."""
        return float(self.background + self.weights @ _mean_of_terms(self.widths))

    @property
    def widest_step(self) -> float:
        """Return the largest dk/ds."""
        return float(self.rate / self._density(np.linspace(0, 2 * np.pi, 64)).min())

    def nodes(self, s: Array) -> tuple[Array, Array]:
        """Return k(s) for s in [0, 1), and dk/ds."""
        if not len(self.places):
            return self.origin / (2 * np.pi) + s, np.ones(len(s))
        wanted = self._length(np.array([self.origin])) + 2 * np.pi * self.rate * s
        x = np.full(len(s), self.origin + np.pi)
        for halving in range(1, 32):
            x += np.copysign(np.pi / 2**halving, wanted - self._length(x))
        x += (wanted - self._length(x)) / self._density(x)  # Newton's step gives the last digits
        return x / (2 * np.pi), self.rate / self._density(x)

    def _density(self, x: Array) -> Array:
        return self.background + _terms(x[:, None] - self.places, self.widths) @ self.weights

    def _length(self, x: Array) -> Array:
        integrals = ellipkinc((x[:, None] - self.places) / 2, -1 / self.widths**2) / self.widths
        return self.background * x + integrals @ self.weights


@dataclass(frozen=True, eq=False)
class Stretch:
    """A stretch maps each of the three axes by itself."""

    # From this tolerance up, a mesh of so few divisions for each unit of the rate is tried first.
    HOPEFUL = 3e-3, 4.0
    LONGEST_STEP = 2.5  # the divisions grow by at most this factor from one pass to the next

    axes: tuple[AxisMap, ...]
    offset: float  # of the first point from the origin, in steps

    @classmethod
    def none(cls, rates: Array) -> Stretch:
        """Return the uniform mesh through Γ, for an integrand with these largest rates."""
        nothing, rates = np.zeros(0), np.maximum(rates, SLOWEST_RATE).round(_DIGITS)
        axes = tuple(AxisMap(0.0, float(rate), nothing, nothing, nothing) for rate in rates)
        return cls(axes, 0.0)

    @property
    def rates(self) -> Array:
        return np.array([axis.rate for axis in self.axes])

    @property
    def widest_steps(self) -> Array:
        return np.array([axis.widest_step for axis in self.axes]).round(_DIGITS)

    def nodes(self, mesh: Mesh, shift: Mesh = (0, 0, 0)) -> list[tuple[Array, Array]]:
        """Return k and the weights dk/ds along each axis. ``shift`` is in half steps."""
        each = zip(self.axes, mesh, shift, strict=True)
        return [axis.nodes((np.arange(n) + self.offset + s / 2) / n) for axis, n, s in each]


@dataclass(frozen=True, eq=False)
class Thinned(Stretch):
    """This stretch gives weak features fewer points than their rates ask for."""

    full_rates: Array  # of the stretch that gives them all theirs
    faintest: float  # the most that a feature with the least share weighs, against the strongest

    def weak_errors(self, divisions: Array) -> Array:
        """Estimate each axis's error from the weak features, over the largest coefficient.

        One that has a share s of its points decays at the rate over s. The share follows the
        logarithm of its weight, so the worst is the faintest, or one with nearly all its points.
        """
        faint = self.faintest * np.exp(-_LEAST_SHARE * divisions / self.rates)
        return np.maximum(faint, _WEAK_FEATURES * np.exp(-divisions / self.full_rates))


def thinned(
    fit: Callable[[HotSpots], Stretch], spots: HotSpots, varies: Array, e_folds: float, gain: float
) -> Stretch:
    """Fit a stretch, which gives weak features fewer points if that saves the factor ``gain``.

    A feature that weighs exp(−``e_folds``) times the strongest would need none.
    """
    full = fit(spots)
    if spots.weights is None or full.rates[varies].max(initial=0) < _RATE_WORTH_THINNING:
        return full
    weakness = np.log((spots.weights.max() + 1e-300) / (spots.weights + 1e-300))
    shares = np.clip(1 - weakness / e_folds, _LEAST_SHARE, 1)
    thin = fit(replace(spots, rates=spots.rates * shares[:, None]))
    if stretch_gain(full, thin, varies) <= gain:
        return full
    return Thinned(thin.axes, thin.offset, full.rates, np.exp((_LEAST_SHARE - 1) * e_folds))


def stretch_gain(plain: Stretch, stretched: Stretch, varies: Array) -> float:
    """Estimate how many times fewer points ``stretched`` needs than ``plain``."""
    return float(np.prod(plain.rates / stretched.rates, where=varies))


def fit_stretch(spots: HotSpots) -> Stretch:
    """Fit the stretch that resolves all hot spots with the fewest points."""
    return Stretch(_fit_axes(spots), _OFFSET)


def fit_symmetric_stretch(spots: HotSpots) -> Stretch:
    """Fit a stretch whose meshes have −k with every k."""
    both = spots + replace(spots, kpoints=-spots.kpoints)
    return Stretch(tuple(map(_mirrored, _fit_axes(both))), 0.5)


def _fit_axes(spots: HotSpots) -> tuple[AxisMap, ...]:
    return tuple(map(_fit_axis, 2 * np.pi * spots.kpoints.T, 1 / (spots.rates.T + 1e-9)))


def _fit_axis(places: Array, distances: Array) -> AxisMap:
    """Find the map with the fewest points that puts every singularity 1 or more off the s axis."""
    farthest = min(1 / SLOWEST_RATE, distances.max())
    places, distances = _nearest_singularities(places, distances, farthest)
    sources, widths = places[:_MOST_TERMS], np.sinh(distances[:_MOST_TERMS] / 2).round(2 * _DIGITS)
    places = np.append(places, np.arange(12) * np.pi / 6)
    distances = np.append(distances, np.full(12, farthest))
    # Im s at a singularity is the integral of Re ds/dx straight up to it. The height goes as a
    # sine, which tames the inverse square root at the top.
    nodes, node_weights = leggauss(12)
    angles = (nodes + 1) * np.pi / 4
    paths = places[:, None] + 1j * np.outer(distances, np.sin(angles))
    steps = np.outer(distances, np.cos(angles) * node_weights * np.pi / 4)
    heights = np.einsum("pn,pnt->pt", steps, _terms(paths[..., None] - sources, widths).real)
    wanted, costs = (distances * SLOWEST_RATE) ** -_NARROW_BONUS, _mean_of_terms(widths)
    prices = np.append(1, _PRICE_OF_A_TERM * costs)
    gains = np.column_stack([distances, heights])
    best = linprog(prices, A_ub=-gains, b_ub=-wanted).x.round(_DIGITS)
    uniform = (wanted / distances).max().round(_DIGITS)
    if uniform < _LEAST_GAIN * (best[0] + best[1:] @ costs):
        best = np.append(uniform, 0 * costs)
    used = best[1:] > 0
    return AxisMap(float(places[0]), float(best[0]), sources[used], widths[used], best[1:][used])


def _nearest_singularities(places: Array, distances: Array, farthest: float) -> tuple[Array, Array]:
    """List the singularities that no nearer one hides, nearest first."""
    left, chosen = np.flatnonzero(distances < 0.9 * farthest), []
    while len(left):
        chosen.append(nearest := left[distances[left].argmin()])
        apart, height = np.abs(2 * np.sin((places[left] - places[nearest]) / 2)), distances[nearest]
        stands_out = distances[left] < 0.9 * np.hypot(height, _SHADOW * apart)
        left = left[stands_out & (apart > 0.3 * height)]
    return places[chosen].round(_DIGITS), distances[chosen]


def _mirrored(axis: AxisMap) -> AxisMap:
    places, widths = np.append(axis.places, -axis.places), np.tile(axis.widths, 2)
    return AxisMap(0.0, axis.background, places, widths, np.tile(axis.weights / 2, 2))


def _terms(offsets: Array, widths: Array) -> Array:
    return 0.5 / np.sqrt(widths**2 + np.sin(offsets / 2) ** 2)


def _mean_of_terms(widths: Array) -> Array:
    return ellipk(-1 / widths**2) / (np.pi * widths)


@dataclass(frozen=True, eq=False)
class Warp:
    """A warp crowds a mesh around its sharpest features, and keeps a whole group.

    A stretch of each axis by itself breaks a threefold rotation. A warp moves k straight away from
    each feature p instead. With x = 2π(k − p),

        2πs = 2πk + weight · v(x) · asinh(√Q) / √Q,

    where Q(x) is periodic and grows as the square of x over the feature's width, and v(x) is
    periodic and starts as x over that width. The mesh is uniform in s. The error of a sum on it is
    still read from its spectrum, so a poor map costs points and not accuracy.
    """

    HOPEFUL, LONGEST_STEP = (3e-2, 5.0), 1.5

    rotations: Array  # (g, 3, 3): the group, as it acts on rows k
    places: Array  # (features, 3): one of each set of images
    sharpness: Array  # (features, 3): one over the width along each axis
    weights: Array  # (features,)
    rates: Array  # (3,): the Fourier coefficients in s fall as exp(−order / rate)
    widest_steps: Array  # (3,): the largest spacing of the points, over that of a uniform mesh

    @property
    def linked_axes(self) -> Array:
        """Mark the pairs of axes (3, 3) that the group mixes. They need equal divisions."""
        mixed = self.rotations.any(axis=0)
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
        vectors, kind = np.unique(np.hstack(list(self.rotations)).T, axis=0, return_inverse=True)
        count = len(self.rotations)
        strengths = np.bincount(kind.ravel(), np.tile(sharpness**2, count)) / count
        metric = (vectors.T * strengths) @ vectors
        towards = (strengths[:, None] * vectors) @ np.linalg.pinv(metric) * sharpness
        images = np.unique((place @ self.rotations % 1).round(9) % 1, axis=0)
        moves = np.zeros_like(kpoints)
        for image in images:
            angles = np.pi * (kpoints - image) @ vectors.T
            sines = np.sin(angles)
            root = np.sqrt(4 * sines**2 @ strengths + 1e-4)[..., None]  # which is never zero
            moves += 2 * sines * np.cos(angles) @ towards * np.arcsinh(root) / root
        return moves / (2 * np.pi * len(images))


def fit_warp(spots: HotSpots, rotations: Array, varies: Array) -> Warp:
    """Add the sharpest features one by one, each with the weight and width that do most good."""
    nothing, count = np.zeros((0, 3)), round(_CHECKED_POINTS ** (1 / max(1, varies.sum())))
    warp = Warp(rotations, nothing, nothing, np.zeros(0), np.ones(3), np.ones(3))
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
        if _GAIN_OF_A_FEATURE * least > cost(slopes):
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
