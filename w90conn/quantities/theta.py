"""The integral for θ, in the cheapest precision that its tolerance allows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from w90conn.pipeline.problem import Problem
from w90conn.units import theta_difference
from w90conn.zone.integration.integrands import Integral, theta_density

PART_OF_THETA = 0.02  # no ab initio model is better than this
_CLEARLY = 3  # error bars, within which every true error lies
_TIGHTEST = 1e-6  # rad; what the rounding in Wannier90's files leaves of θ
_SINGLE_PRECISION = 2.0**-23
_LEAST_AMPLIFICATION = 30  # of a rounding error by the products in the density, at any gap


def integrate_theta(problem: Problem) -> Integral:
    """The default tolerance tightens for a θ that is small, but clearly not zero."""
    settings, dimensions = problem.settings, problem.extent.dimensions.value
    precision, rounding = cheapest_precision(problem)

    def tighter(theta: float, error: float) -> float:
        size = abs(theta_difference(theta, 0, dimensions))
        is_clear = size > _CLEARLY * max(error, rounding)
        return max(PART_OF_THETA * size, rounding, _TIGHTEST) if is_clear else np.inf

    integral = problem.integrate_in_gauge(
        partial(theta_density, precision=precision),
        tighter=tighter if settings.tol_is_default else None,
    )
    return replace(integral, error=max(integral.error, rounding))


def cheapest_precision(problem: Problem) -> tuple[type, float]:
    """Choose the precision of an integral, and bound all that rounding leaves of θ, in radians."""
    rounding, stored = _single_precision_error(problem), _stored_positions_error(problem)
    if rounding < problem.settings.tol / 5:
        return np.float32, rounding + stored
    return float, stored


def _stored_positions_error(problem: Problem) -> float:
    """A large model keeps its positions or overlaps in single precision, whatever the tolerance.

    θ changes in proportion to their rounding, which grows with the centres' distance in cells.
    """
    model = problem.compact.model
    if model.position.dtype != np.complex64 and not problem.files.has_rounded_overlaps:
        return 0.0
    farthest = float(np.abs(model.centres @ np.linalg.inv(model.lattice)).max())
    return _SINGLE_PRECISION * _LEAST_AMPLIFICATION * max(1.0, farthest)


def _single_precision_error(problem: Problem) -> float:
    """Rounding changes H by a part of its size, and θ by about that change over the gap."""
    gaps = problem.survey.minima.values
    if problem.settings.mesh or not len(gaps):
        return np.inf
    size = max(np.linalg.norm(x, axis=1).max() for x in problem.compact.model.hamiltonian)
    return _SINGLE_PRECISION * max(_LEAST_AMPLIFICATION, float(size / gaps[0]))
