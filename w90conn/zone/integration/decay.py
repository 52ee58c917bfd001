"""Estimate the trapezoid rule's error from the decay of the integrand's Fourier coefficients.

On a mesh with n_μ divisions the rule errs by the coefficients of order (m_1 n_1, m_2 n_2, m_3 n_3).
The 26 with every m_μ in {−1, 0, 1} matter. The mesh shows the coefficients up to half of those
orders, and their decay is carried on from there. Only magnitudes enter and no two sums are
compared, so nothing can agree by accident. The same decay tells how fine the next mesh must be.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh, product_points
from w90conn.options import TOLERANCE
from w90conn.zone.integration.integrands import ROUND_OFF, Integrand
from w90conn.zone.integration.maps import Stretch, Thinned, Warp

# These constants put the true error within the estimate for 95 % of generated insulators, and
# within three times it for all. tools/stress.py measures that.
#
# The part of the measured decay that is assumed to go on, against slope × rate. A decay that is
# slower than the hot spots explain has some other cause, and is trusted less.
_TRUST = (0.8, 1.1), (0.8, 0.92)
# No decay is trusted that is faster than the hot spots allow. In that limit the rate is at least
# this, since a smooth integrand shows too few orders to judge by.
_GENTLEST_RATE = 1.7
_DIRECTION_POWER = 1.5  # a direction that is weak half-way is weaker still at the end
_EACH_DIRECTION = 1.6  # the weight of one pair of opposite directions
_EACH_AXIS = 0.1  # is added in any case, since one coefficient can vanish by accident

# With fewer divisions than these, in all or for each unit of the rate, a feature can fall between
# the points. The spectrum then shows too few orders to measure a decay.
_FEWEST_DIVISIONS, _FEWEST_PER_RATE = 6, 3.0

_ORDERS = 13  # watched along each axis, so that memory does not grow with the mesh
# One of each pair ±m; the last component is never negative.
DIRECTIONS = product_points([(-1, 0, 1)] * 3)[14:, ::-1]

# These constants decide only how many points are spent, not whether an error estimate holds.
USUAL_SIZE = 30.0  # rad: the error on n divisions is typically this times exp(−n / rate)
_SIZING_ERROR = 0.3  # rad: a mesh with this error shows the decay well enough to size the next
_UNDO_CAUTION = 2.0  # the estimate falls much faster than the cautious slope that it assumes
_PLANNED_SLOPE = 1.1  # per order, times the rate: a coarse mesh often shows a faster decay
_MARGIN = 1  # division; over a short step, the error scatters more than it decays
_FIRST_AIM = 0.25  # of the tolerance, before anything has been measured
_WORTH_SIZING = 1.5  # a sizing mesh is skipped unless it has this many times fewer points
# An axis can look converged on a coarse mesh by accident. So each is given the points for at least
# this part of the worst axis's error.
_LEAST_PART = 0.2
_E_FOLDS_OF_WEIGHT = 12.0  # a feature that is e^−12 times the strongest would need no points
LEAST_GROWTH = 1.2  # a further pass is pointless unless it may have this many times more points

Map = Stretch | Warp


@dataclass(frozen=True, eq=False)
class Decay:
    """This holds what one mesh shows of the spectrum. An axis with no variation has size 0."""

    mesh: Array
    sizes: Array  # (3,): the largest coefficient of order n/2 along each axis
    slopes: Array  # (3,): how much its logarithm is assumed to fall with each further order
    largest: float  # of all coefficients
    shares: Array  # (13,): the strength of each direction m, relative to ``sizes``

    @property
    def along_axes(self) -> Array:
        """Return the expected size of the largest coefficient of order n, on each axis."""
        return self.sizes * np.exp(-self.slopes * self.mesh / 2)

    @property
    def in_directions(self) -> Array:
        """Return the error expected from each of the ``DIRECTIONS`` with its opposite."""
        least = _least_in_each_direction(self.along_axes)
        return _EACH_DIRECTION * self.shares**_DIRECTION_POWER * least

    @property
    def error(self) -> float:
        return float(self.in_directions.sum() + _EACH_AXIS * self.along_axes.sum())


def weak_errors(integrand: Integrand, decay: Decay, stretch: Map, divisions: Array) -> Array:
    """Estimate each axis's error from any features that the stretch has given fewer points."""
    if not isinstance(stretch, Thinned):
        return np.zeros(3)
    return decay.largest * stretch.weak_errors(divisions) * integrand.varies  # type: ignore[no-any-return]


def e_folds_that_matter(tol: float) -> float:
    """Return the logarithm of how much weaker than the strongest a feature can be and matter."""
    return _E_FOLDS_OF_WEIGHT * max(1, np.log(USUAL_SIZE / tol) / np.log(USUAL_SIZE / TOLERANCE))


def fewest_divisions(rates: Array) -> Array:
    """Return the fewest divisions with which a mesh says anything about its own error."""
    return np.maximum(_FEWEST_DIVISIONS, _FEWEST_PER_RATE * rates)


def watched_orders(mesh: Mesh, periods: Array) -> list[Array]:
    """List the orders that show the decay. A real integrand needs only half of them."""
    first, second, third = map(_orders_up_to_half, mesh, periods)
    return [np.append(first, -first[1:]), np.append(second, -second[1:]), third]


def measure_decay(
    magnitudes: Array, mesh: Mesh, periods: Array, rates: Array, varies: Array
) -> Decay:
    """Fit the decay of the Fourier coefficients' ``magnitudes``, given on the watched orders.

    The spectrum may have holes, with only one order in each of the ``periods`` present.
    """
    orders, sizes, slopes = watched_orders(mesh, periods), np.zeros(3), np.zeros(3)
    for axis in np.flatnonzero(varies):
        largest = np.moveaxis(magnitudes, axis, 0).max(axis=(1, 2))
        sizes[axis], slopes[axis] = _fit(
            np.abs(orders[axis]), largest, mesh[axis], periods[axis], rates[axis]
        )
    slopes = np.minimum(slopes, 1 / np.maximum(rates, _GENTLEST_RATE))

    def weights(axis: int, sign: int) -> Array:
        """Return factors that carry the last orders on one side on to n/2, and zero for others."""
        short = mesh[axis] // 2 - sign * orders[axis]
        if not sign:
            return orders[axis] == 0
        is_last = (short < max(2, periods[axis])) & ((sign * orders[axis] > 0) | (mesh[axis] == 1))
        return np.exp(-np.maximum(slopes[axis], 1 / rates[axis]) * short) * is_last

    half_way = [
        np.einsum("abc,a,b,c->abc", magnitudes, *map(weights, range(3), signs)).max()
        for signs in DIRECTIONS
    ]
    shares = half_way / (_least_in_each_direction(sizes) + 1e-200)
    return Decay(np.array(mesh), sizes, slopes, float(magnitudes.max()), np.minimum(1, shares))


def _fit(
    orders: Array, largest: Array, divisions: int, period: int, rate: float
) -> tuple[float, float]:
    """Return the size at order n/2 and the slope, from the orders above n/5."""
    outer = np.unique(orders[orders >= divisions // 5 // period * period])
    outer = outer[outer % period == 0]
    logs = np.log([largest[orders >= order].max() + 1e-300 for order in outer])
    if len(outer) < 3:
        return float(np.exp(logs[0])), 0.0
    slope = 0.8 / rate
    for _ in range(2):
        # Order r also holds the coefficient of order n − r, with an unknown phase. Where that is
        # large, the order counts for little in the fit.
        mixed_in = np.exp(-max(slope, 0.05) * (divisions - 2 * outer))
        slope = max(0.0, -np.polyfit(outer, logs, 1, w=(1.05 - mixed_in) ** 2)[0])
    carried_on = logs - np.log1p(mixed_in) * (mixed_in > 0.3) - slope * (divisions / 2 - outer)
    size = np.exp(carried_on[len(outer) // 2 :].max())
    trusted = np.interp(slope * rate, *_TRUST)
    return float(size), trusted * slope


def _least_in_each_direction(along_axes: Array) -> Array:
    return np.where(DIRECTIONS != 0, along_axes, np.inf).min(axis=1)


def _orders_up_to_half(divisions: int, period: int) -> Array:
    """Pick orders up to n/2, mostly in the outer half, from which the decay is taken."""
    top = divisions // 2 // period
    inner, outer = np.linspace(0, top // 2, 6), np.linspace(top // 2, top, _ORDERS - 5)
    last = np.maximum(0, divisions // 2 - np.arange(max(2, period)))
    return np.union1d(period * np.append(inner, outer).round().astype(int), last)


def usual_divisions(rates: Array, error: float) -> Array:
    """Return the divisions along each axis with which a typical integrand reaches this error."""
    return 2 + rates * np.log(USUAL_SIZE / error)


def smallest_mesh(integrand: Integrand, stretch: Map, tol: float, per_rate: float) -> Mesh:
    """Choose so many divisions for each unit of the rate, unless fewer usually meet ``tol``."""
    rates = stretch.rates
    counts = np.minimum(2 + per_rate * rates, usual_divisions(rates, _FIRST_AIM * tol))
    return _allowed(integrand, stretch, np.maximum(fewest_divisions(rates), counts), tol)


def _usual_mesh(integrand: Integrand, stretch: Map, tol: float) -> Mesh:
    """Choose the mesh that the rates suggest, or a much smaller one to measure the decay first."""
    rates = stretch.rates
    final, sizing = (
        np.maximum(fewest_divisions(rates), usual_divisions(rates, error).round())
        for error in (_FIRST_AIM * max(tol, ROUND_OFF), _SIZING_ERROR)
    )
    worth_it = np.prod(final / sizing, where=integrand.varies) > _WORTH_SIZING
    return _allowed(integrand, stretch, sizing if worth_it else final, tol)


def plan_mesh(integrand: Integrand, stretch: Map, last: Decay | None, tol: float) -> Mesh:
    """Choose the mesh that follows the one with the ``last`` decay, or else the first.

    At a loose tolerance the first is a small one, which a mild integrand may already meet. It shows
    too little of the decay to plan beyond the usual one.
    """
    usual, (loose, per_rate) = _usual_mesh(integrand, stretch, tol), stretch.HOPEFUL
    if last is None:
        is_hopeful = tol >= loose and not isinstance(stretch, Thinned)  # that has no slack left
        return smallest_mesh(integrand, stretch, tol, per_rate) if is_hopeful else usual
    finer = finer_mesh(integrand, last, stretch, tol)
    if LEAST_GROWTH * last.mesh.prod() < np.prod(usual):
        return as_mesh(np.maximum(last.mesh, np.minimum(finer, usual)))
    return finer


def finer_mesh(integrand: Integrand, decay: Decay, stretch: Map, tol: float) -> Mesh:
    """Give each axis the divisions that bring its part of the error to an equal part of ``tol``."""
    tol = max(tol - ROUND_OFF, ROUND_OFF)
    parts = decay.along_axes / (decay.along_axes.sum() + 1e-300) * decay.error
    parts = np.maximum(parts, _LEAST_PART * parts.max())
    e_folds = np.log(np.maximum(1, parts * integrand.varies.sum() / tol))
    slopes = np.minimum(_UNDO_CAUTION * decay.slopes + 1e-9, _PLANNED_SLOPE / stretch.rates)
    most = (stretch if integrand.varies.all() else Stretch).LONGEST_STEP * decay.mesh
    counts = np.ceil(decay.mesh + e_folds / slopes + _MARGIN).clip(max=most)
    while (weak := weak_errors(integrand, decay, stretch, counts)).sum() > 0.9 * tol:
        counts[weak.argmax()] += 1
    return _allowed(integrand, stretch, np.minimum(counts, most), tol)


def _allowed(integrand: Integrand, stretch: Map, counts: Array, tol: float) -> Mesh:
    """Round divisions up to whole numbers, and to enough that no harmonic can hide."""
    fewest = integrand.divisions_to_see(tol / 12, stretch.widest_steps)
    counts = np.where(integrand.varies, np.maximum(np.ceil(counts), fewest), 1)
    return as_mesh(counts)
