"""The integral for θ, in the cheapest precision that its tolerance allows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from w90conn.pipeline.problem import Problem
from w90conn.zone.integration.integrands import Integral, theta_density

_SINGLE_PRECISION = 2.0**-24
_LEAST_AMPLIFICATION = 30  # of a rounding error by the products in the density, at any gap


def integrate_theta(problem: Problem) -> Integral:
    """Rounding changes H by a part of its size, and θ by about that change over the gap."""
    gaps, rounding = problem.survey.minima.values, np.inf
    if len(gaps) and not problem.settings.mesh:
        size = np.linalg.norm(problem.compact.model.hamiltonian, axis=2).max()
        rounding = _SINGLE_PRECISION * max(_LEAST_AMPLIFICATION, float(size / gaps[0]))
    if rounding >= problem.settings.tol / 10:
        return problem.integrate_in_gauge(theta_density)
    integral = problem.integrate_in_gauge(partial(theta_density, precision=np.float32))
    return replace(integral, error=max(integral.error, rounding))
