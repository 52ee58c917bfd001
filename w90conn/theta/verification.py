"""Checks of θ: in an independently found gauge, and against what time reversal allows."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import UndefinedError
from w90conn.notes import warn
from w90conn.pipeline.gap_error import gap_is_in_doubt
from w90conn.pipeline.problem import Problem
from w90conn.runs.inferred import DEGENERATE, ONE_CHANNEL
from w90conn.symmetry.forced import ERROR_BARS, require_agreement
from w90conn.symmetry.group.misfits import PRINTED
from w90conn.theta.result import Verification
from w90conn.topology.indices import Topology
from w90conn.units import nearest_quantised, principal, theta_difference
from w90conn.zone.integration.integrands import Integral, ThetaDensity

# A hidden vortex moves θ by an amount of order π. A check that would let this much pass (rad)
# could not have caught one.
_SMALLEST_FAULT = 0.5
VERIFIED, INCONCLUSIVE = "verified", "inconclusive"


def verify_theta(problem: Problem, first: Integral) -> Verification:
    """Repeat θ in another gauge and compare it with Z₂. Raise UndefinedError if either fails."""
    second = problem.integrate_in_gauge(ThetaDensity, problem.independent_gauge())
    dimensions = problem.extent.dimensions.value
    difference = theta_difference(second.value[0], first.value[0], dimensions)
    allowed = ERROR_BARS * (first.error + second.error)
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
    """Return Z₂ if there is one, and raise if θ is nearer to the other value than to πν₀."""
    topology = Topology(problem)
    if topology.dimensions < 3 or (z2 := topology.z2.indices) is None:
        return None
    name = nearest_quantised(value := float(theta.value[0]), 3)[0].replace("pi", "π")
    if ERROR_BARS * theta.error < np.pi / 2:
        loops = {f"the Wilson loops, with ν₀ = {z2[0]}": "0π"[z2[0]]}
        require_agreement("θ", loops | {f"the integral, which gives {value:.3f} rad": name})
    return z2


def check_time_reversal(problem: Problem, theta: float, error: float) -> None:
    spin = problem.run.spin.value
    if spin in (DEGENERATE, ONE_CHANNEL) and abs(theta) > max(error, PRINTED):
        kind = "a spin-degenerate run" if spin == DEGENERATE else "one collinear spin channel"
        warn(
            f"{kind} has time reversal, which forces θ = 0, so the {theta:.2g} rad found here is "
            "the model's error and not a property of the crystal. Use a finer ab initio mesh; or, "
            "if the run does have spinors, give --spin spinors"
        )
