"""Find local minima of a probe, from several starts at once.

This is the BFGS method with a backtracking line search. SciPy's optimisers follow one start at a
time, and a Fourier sum for one k-point costs nearly as much as one for eight.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from w90conn.arrays import Array
from w90conn.geometry.probes import Readings

_MOST_STEPS = 80
_LONGEST_STEP = 4.0  # in units of the box in which the descent starts
_SHORTEST_STEP = 1e-9
# A descent ends when the last step gained, and the next promises, less than this part of the
# square. On the way to a zero every step gains nearly all of it.
LEAST_GAIN = 1e-7
_ZERO = 1e-16  # of the square at the start
_ENOUGH_GAIN = 1e-4  # Armijo's condition, with its usual constant


class Probe(Protocol):
    def __call__(self, kpoints: Array, halves: Array | None = None) -> Readings:
        """Measure at k-points (n, 3), with rates if half-widths of boxes around them are given."""


def descend(probe: Probe, boxes: Array, least_gain: float = LEAST_GAIN) -> Array:
    """Descend to a local minimum (n, 3) from each box, given as centre and half-widths (n, 6).

    What is minimised is the square of the value, which is smooth even at a conical zero.
    """
    starts, widths = np.hsplit(boxes, 2)

    def squares(rows: Array, x: Array) -> tuple[Array, Array]:
        found = probe(starts[rows] + x * widths[rows])
        return found.values**2, 4 * np.pi * found.values[:, None] * widths[rows] * found.gradients

    rows, x = np.arange(len(starts)), np.zeros((len(starts), 3))
    square, slope = squares(rows, x)
    zero, steepness = _ZERO * square, np.linalg.norm(slope, axis=1) + 1e-150
    # The first step goes to the edge of the box, or to the tip of a cone if that is nearer.
    inverse = np.eye(3) * (np.minimum(1, 2 * square / steepness) / steepness)[:, None, None]
    step = _newton_step(inverse, slope)
    for _ in range(_MOST_STEPS):
        new_square, new_slope = squares(rows, x[rows] + step[rows])
        gain, promised = square[rows] - new_square, -np.sum(slope[rows] * step[rows], axis=1)
        better = gain > _ENOUGH_GAIN * promised
        moved, stayed = rows[better], rows[~better]
        inverse[moved] = _updated(inverse[moved], step[moved], new_slope[better] - slope[moved])
        x[moved] += step[moved]
        square[moved], slope[moved] = new_square[better], new_slope[better]
        step[moved] = _newton_step(inverse[moved], slope[moved])
        # After a failed step, go to the minimum of the parabola through what is known.
        shorter = promised / (2 * (promised - gain) + 1e-300)
        step[stayed] *= shorter[~better, None].clip(0.1, 0.5)

        to_come = -np.sum(slope[rows] * step[rows], axis=1)
        level = np.maximum(np.abs(gain), to_come) < least_gain * square[rows]
        stuck = np.linalg.norm(step[rows], axis=1) < _SHORTEST_STEP
        rows = rows[~(level | stuck | (square[rows] <= zero[rows]))]
        if not len(rows):
            break
    return starts + x * widths


def _newton_step(inverse: Array, slope: Array) -> Array:
    step = -np.einsum("nab,nb->na", inverse, slope)
    return step / np.maximum(1, np.linalg.norm(step, axis=1, keepdims=True) / _LONGEST_STEP)


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """Update the inverse Hessians by BFGS. Where the curvature is not positive, steps grow."""
    curvature = np.sum(step * change, axis=1)[:, None, None]
    convex = curvature > 1e-200
    weighted = step[:, :, None] / np.where(convex, curvature, 1)
    projector = np.eye(3) - weighted * change[:, None]
    updated = projector @ inverse @ projector.swapaxes(1, 2) + weighted * step[:, None]
    return np.where(convex, updated, 4 * inverse)
