"""Estimate the trapezoid rule's error from the decay of the integrand's Fourier coefficients.

On a mesh with n_μ divisions the rule errs by the coefficients of order (m_1 n_1, m_2 n_2, m_3 n_3).
The 26 with every m_μ in {−1, 0, 1} matter. The mesh shows the coefficients up to half of those
orders, and their decay is carried on from there. Only magnitudes enter and no two sums are
compared, so nothing can agree by accident.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, Mesh, product_points

# These constants put the true error within the estimate for 95 % of generated insulators, and
# within three times it for all. tools/stress.py measures that.
#
# The part of the measured decay that is assumed to go on, against slope × rate. A decay that is
# slower than the hot spots explain has some other cause, and is trusted less.
_TRUST = (0.8, 1.1), (0.8, 0.92)
# The map of the mesh limits the slope times the rate. In that limit the rate is at least this,
# since a smooth integrand shows too few orders to judge by.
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


def fewest_divisions(rates: Array) -> Array:
    """Return the fewest divisions with which a mesh says anything about its own error."""
    return np.maximum(_FEWEST_DIVISIONS, _FEWEST_PER_RATE * rates)


def watched_orders(mesh: Mesh, periods: Array) -> list[Array]:
    """List the orders that show the decay. A real integrand needs only half of them."""
    first, second, third = map(_orders_up_to_half, mesh, periods)
    return [np.append(first, -first[1:]), np.append(second, -second[1:]), third]


def measure_decay(
    magnitudes: Array, mesh: Mesh, periods: Array, rates: Array, varies: Array, steepest: float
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
    slopes = np.minimum(slopes, steepest / np.maximum(rates, _GENTLEST_RATE))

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
