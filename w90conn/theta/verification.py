"""Checks of θ: in an independently found gauge, and against what time reversal allows."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import UndefinedError
from w90conn.notes import warn
from w90conn.pipeline.gap_error import gap_is_in_doubt
from w90conn.pipeline.problem import Problem
from w90conn.runs.facts.spin import DEGENERATE, ONE_CHANNEL
from w90conn.theta.result import Verification
from w90conn.topology.indices import Topology
from w90conn.units import principal, theta_difference, wrap
from w90conn.zone.integration.integrands import Integral, ThetaDensity

# A hidden vortex moves θ by an amount of order π. A check that would let this much pass (rad)
# could not have caught one.
_SMALLEST_FAULT = 0.5
_ERROR_BARS = 3  # the stress test requires every true error to be within this many
_ROUNDED_ZERO = 1e-6  # rad; what the rounding in Wannier90's files can leave of θ = 0
VERIFIED, INCONCLUSIVE = "verified", "inconclusive"


def verify_theta(problem: Problem, first: Integral) -> Verification:
    """Repeat θ in another gauge and compare it with Z₂. Raise UndefinedError if either fails."""
    second = problem.integrate_in_gauge(ThetaDensity, problem.independent_gauge())
    dimensions = problem.extent.dimensions.value
    difference = theta_difference(second.value[0], first.value[0], dimensions)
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
    in_doubt = gap_is_in_doubt(problem)
    return Verification(
        verify_verdict=INCONCLUSIVE
        if in_doubt or no_choice or allowed > _SMALLEST_FAULT
        else VERIFIED,
        verify_theta=principal(second.value[0], dimensions),
        verify_error=second.error,
        verify_difference=difference,
        verify_z2=None if in_doubt else _agreeing_z2(problem, first),
    )


def _agreeing_z2(problem: Problem, theta: Integral) -> Array | None:
    """Return Z₂ if there is one, and raise if θ is further from πν₀ than noise would put it."""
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


def check_time_reversal(problem: Problem, theta: float, error: float) -> None:
    spin = problem.run.spin.value
    if spin in (DEGENERATE, ONE_CHANNEL) and abs(theta) > max(error, _ROUNDED_ZERO):
        kind = "a spin-degenerate run" if spin == DEGENERATE else "one collinear spin channel"
        warn(
            f"{kind} has time reversal, which forces θ = 0, so the {theta:.2g} rad found here is "
            "the model's error and not a property of the crystal. Use a finer ab initio mesh; or, "
            "if the run does have spinors, give --spin spinors"
        )
