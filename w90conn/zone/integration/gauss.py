"""Gauss–Legendre rules on boxes, and their error from the integrand's own spectrum.

A box is a row of nine numbers: centre, half-widths, and the nodes along each axis.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from w90conn.arrays import Array
from w90conn.zone.integration.integrands import Integrand

CENTRE, HALVES, ORDERS = slice(0, 3), slice(3, 6), slice(6, 9)
MIN_ORDER, MAX_ORDER = 8, 20
# An integrand with more components is watched through this many fixed mixtures of them.
MIXTURES = 4
# Coefficients this far below the largest are rounding noise, and no guide to refinement.
_NOISE = 2e-14


@cache
def _rule(order: int) -> tuple[Array, Array]:
    """Nodes in (−1, 1), and the matrix from values to orthonormal Legendre coefficients."""
    nodes, weights = legendre.leggauss(order)
    transform = legendre.legvander(nodes, order - 1) * np.sqrt(2 * np.arange(order) + 1)
    return nodes, transform.T * weights / 2


def evaluate_slab(integrand: Integrand, task: Array) -> Array:
    """The planes ``task[9:11]`` of a box, flattened.

    For each plane: its share of the mean of every component, then the watched values.
    """
    nodes, transforms = zip(*(_rule(int(n)) for n in task[ORDERS]), strict=True)
    axes = [c + h * x for c, h, x in zip(task[CENTRE], task[HALVES], nodes, strict=True)]
    planes = slice(int(task[9]), int(task[10]))
    axes[0] = axes[0][planes]
    values = integrand(axes).reshape(len(axes[0]), len(axes[1]) * len(axes[2]), -1)
    means = transforms[0][0, planes, None] * (np.kron(transforms[1][0], transforms[2][0]) @ values)
    if (count := values.shape[-1]) > MIXTURES:
        values = values @ np.random.default_rng(0).choice([-1.0, 1.0], (count, MIXTURES))
    return np.hstack([means, values.reshape(len(means), -1)]).ravel()


def assess(box: Array, planes: Array, n_components: int) -> Array:
    """From all planes of a box: the error and decay along each axis, then the integrals.

    An n-point rule sees the Legendre coefficients below degree n, and errs by that of
    degree 2n. The tail is extrapolated from the slower of two measures of its decay.
    Only magnitudes enter, so nothing can cancel by accident. Two extrapolations are
    made: that of the coefficients that do carry the error, all the way; and, since a weak
    sharp feature may still lie beneath them, that of all coefficients, part of the way.
    ``docs/accuracy.md`` shows how the estimate holds.
    """
    orders, volume = box[ORDERS].astype(int), 8 * box[HALVES].prod()
    coefficients = np.moveaxis(planes[:, n_components:].reshape(*orders, -1), 3, 0)
    for order in orders:
        coefficients = np.tensordot(coefficients, _rule(order)[1], (1, 1))
    power, errors, decays = coefficients**2, np.zeros(3), np.zeros(3)
    for mu in np.flatnonzero(orders > 1):
        tail = np.moveaxis(power, 1 + mu, 1)[:, -6:].reshape(len(power), 3, 2, -1).sum(axis=2)
        far, middle, last = np.sqrt(tail.sum(axis=2).max(axis=0)) + 1e-300
        if last > _NOISE * orders[mu] * np.sqrt(power.max()):
            decay = decays[mu] = min(1, max(last / middle, np.sqrt(last / far)))
            direct = 2 * np.sqrt(tail[:, 2, 0].max()) * decay ** (0.5 * orders[mu])
            errors[mu] = volume * max(direct, 0.07 * last * decay ** (0.3 * orders[mu]))
    return np.concatenate([errors, decays, volume * planes[:, :n_components].sum(axis=0)])
