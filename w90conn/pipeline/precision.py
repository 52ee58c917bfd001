"""The cheapest precision that an integral's tolerance allows, and the error of its rounding."""

from __future__ import annotations

import numpy as np

from w90conn.pipeline.problem import Problem

_SINGLE_PRECISION = 2.0**-23
_LEAST_AMPLIFICATION = 30  # of a rounding error by the products in the density, at any gap


def cheapest_precision(problem: Problem, tol: float | None = None) -> tuple[type, float]:
    """Choose the precision of an integral, and bound all that rounding leaves of θ, in radians."""
    rounding, stored = _single_precision_error(problem), _stored_positions_error(problem)
    if rounding < (tol or problem.settings.tol) / 5:
        return np.float32, rounding + stored
    return float, stored


def _stored_positions_error(problem: Problem) -> float:
    """Bound the error of positions or overlaps that a large model keeps in single precision.

    θ changes in proportion to their rounding, which grows with the centres' distance in cells.
    """
    model = problem.compact.model
    if model.position.dtype != np.complex64 and not problem.files.has_rounded_overlaps:
        return 0.0
    farthest = float(np.abs(model.centres @ np.linalg.inv(model.lattice)).max())
    return _SINGLE_PRECISION * _LEAST_AMPLIFICATION * max(1.0, farthest)


def _single_precision_error(problem: Problem) -> float:
    """Bound the error of single precision: θ changes by about the rounding of H over the gap."""
    gaps = problem.scan.minima.values
    if problem.settings.mesh or not len(gaps):
        return np.inf
    size = max(np.linalg.norm(x, axis=1).max() for x in problem.compact.model.hamiltonian)
    return _SINGLE_PRECISION * max(_LEAST_AMPLIFICATION, float(size / gaps[0]))
