"""Gauss–Legendre rules on boxes, and their error from the integrand's own spectrum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from w90conn.arrays import Array
from w90conn.tables import Table
from w90conn.zone.integration.integrands import Integrand, watched

MIN_ORDER, MAX_ORDER = 8, 20
# Coefficients this far below the largest are rounding noise, and no guide to refinement.
_NOISE = 2e-14


@dataclass(frozen=True, eq=False)
class Boxes(Table):
    centres: Array  # (n, 3), reduced
    halves: Array  # (n, 3): half-widths
    orders: Array  # (n, 3): the nodes along each axis

    @property
    def n_points(self) -> Array:
        return self.orders.prod(axis=1)


@dataclass(frozen=True, eq=False)
class BoxSums(Table):
    boxes: Boxes
    values: Array  # (n, components): each box's share of the mean
    errors: Array  # (n, 3): along each axis
    decays: Array  # (n, 3): the factor by which the coefficients fall in two degrees


class Slab(NamedTuple):
    """Some of the planes of one box, so that a large box makes several tasks."""

    centre: Array
    halves: Array
    orders: Array
    planes: slice


class SlabSums(NamedTuple):
    mean: Array  # (components,): these planes' share of the mean over the box
    watched: Array  # (planes, n2, n3, few): the values from which the error is judged


@cache
def _rule(order: int) -> tuple[Array, Array]:
    """Nodes in (−1, 1), and the matrix from values to orthonormal Legendre coefficients."""
    nodes, weights = legendre.leggauss(order)
    transform = legendre.legvander(nodes, order - 1) * np.sqrt(2 * np.arange(order) + 1)
    return nodes, transform.T * weights / 2


def evaluate_slab(integrand: Integrand, slab: Slab) -> SlabSums:
    nodes, transforms = zip(*(_rule(int(n)) for n in slab.orders), strict=True)
    axes = [c + h * x for c, h, x in zip(slab.centre, slab.halves, nodes, strict=True)]
    axes[0] = axes[0][slab.planes]
    values = integrand(axes).reshape(*map(len, axes), -1)
    weights = transforms[0][0, slab.planes], transforms[1][0], transforms[2][0]
    return SlabSums(np.einsum("a,b,c,abcx->x", *weights, values), watched(values))


def assess(box: Boxes, slabs: list[SlabSums]) -> BoxSums:
    """The sums of one box, a table of one row, from all its slabs.

    An n-point rule sees the Legendre coefficients below degree n, and errs by that of
    degree 2n. The tail is extrapolated from the slower of two measures of its decay.
    Only magnitudes enter, so nothing can cancel by accident. Two extrapolations are
    made: that of the coefficients that do carry the error, all the way; and, since a weak
    sharp feature may still lie beneath them, that of all coefficients, part of the way.
    ``docs/accuracy.md`` shows how the estimate holds.
    """
    orders, volume = box.orders[0], 8 * box.halves.prod()
    coefficients = np.moveaxis(np.concatenate([slab.watched for slab in slabs]), 3, 0)
    for order in orders:
        coefficients = np.tensordot(coefficients, _rule(int(order))[1], (1, 1))
    power, errors, decays = coefficients**2, np.zeros(3), np.zeros(3)
    for mu in np.flatnonzero(orders > 1):
        tail = np.moveaxis(power, 1 + mu, 1)[:, -6:].reshape(len(power), 3, 2, -1).sum(axis=2)
        far, middle, last = np.sqrt(tail.sum(axis=2).max(axis=0)) + 1e-300
        if last > _NOISE * orders[mu] * np.sqrt(power.max()):
            decay = decays[mu] = min(1, max(last / middle, np.sqrt(last / far)))
            direct = 2 * np.sqrt(tail[:, 2, 0].max()) * decay ** (0.5 * orders[mu])
            errors[mu] = volume * max(direct, 0.07 * last * decay ** (0.3 * orders[mu]))
    values = volume * np.sum([slab.mean for slab in slabs], axis=0)
    return BoxSums(box, values[None], errors[None], decays[None])
