"""Two checks of θ: in an independently found gauge, and against the Z₂ index."""

from __future__ import annotations

from typing import TypedDict

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import UndefinedError
from w90conn.geometry.links import wrap
from w90conn.notes import warn
from w90conn.tasks.indices import Topology
from w90conn.tasks.problem import Problem
from w90conn.units import principal
from w90conn.zone.integration.integrands import Integral, theta_density

# A hidden vortex moves θ by an amount of order π. A check that would let this much pass (rad)
# could not have caught one.
_SMALLEST_FAULT = 0.5
_ERROR_BARS = 3  # the stress test requires every true error to be within this many
VERIFIED, INCONCLUSIVE = "verified", "inconclusive"


class Verification(TypedDict, total=False):
    verify_verdict: str
    verify_theta: float
    verify_error: float
    verify_difference: float
    verify_z2: Array | None


def verify_theta(problem: Problem, first: Integral) -> Verification:
    """Raises UndefinedError if either check fails."""
    second = problem.integrate_in_gauge(theta_density, problem.independent_gauge())
    dimensions, apart = problem.extent.dimensions.value, float((second.value - first.value)[0])
    difference = float(wrap(np.array(apart))) if dimensions == 3 else apart
    allowed = _ERROR_BARS * (first.error + second.error)
    if abs(difference) > allowed:
        raise UndefinedError(
            f"θ differs by {difference:.1e} rad between two gauges, far more than the error "
            "estimates allow, so neither is given; try a smaller --tol, and report this model",
            "verify-failed",
            {"verify_difference": difference},
        )
    if allowed > _SMALLEST_FAULT:
        warn(
            f"--verify is inconclusive: the two gauges differ by {abs(difference):.2g} rad, but "
            "the error bars are too wide to have caught a fault; use a finer --mesh or --tol"
        )
    if no_choice := problem.n_occupied == problem.run.model.n_wann:
        warn("--verify is inconclusive: with no empty bands, there is no second gauge to try")
    return Verification(
        verify_verdict=INCONCLUSIVE if no_choice or allowed > _SMALLEST_FAULT else VERIFIED,
        verify_theta=principal(second.value[0], dimensions),
        verify_error=second.error,
        verify_difference=difference,
        verify_z2=_agreeing_z2(problem, first),
    )


def _agreeing_z2(problem: Problem, theta: Integral) -> Array | None:
    """With time reversal θ = πν₀. The model's own slight asymmetry must not count as a fault."""
    topology = Topology(problem)
    if topology.dimensions < 3 or (z2 := topology.z2.indices) is None:
        return None
    distance = float(wrap(theta.value - np.pi * z2[0])[0])
    if abs(distance) > max(_SMALLEST_FAULT, _ERROR_BARS * theta.error):
        raise UndefinedError(
            f"the Wilson loops give ν₀ = {z2[0]}, but θ is {distance:.2f} rad from πν₀, so neither "
            "is given; try a smaller --tol, and report this model",
            "verify-failed",
            {"verify_difference": distance, "z2": z2.tolist()},
        )
    return z2
