"""Checks of θ: in an independently found gauge, and against what time reversal allows."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import UndefinedError
from w90conn.model.group.decide import Group
from w90conn.model.group.misfits import PRINTED
from w90conn.notes import warn
from w90conn.pipeline.gap import Insulator, gap_is_in_doubt
from w90conn.pipeline.gauge import independent_gauge
from w90conn.pipeline.integrals import integrate_in_gauge
from w90conn.pipeline.job import Context
from w90conn.runs.inferred import DEGENERATE, ONE_CHANNEL
from w90conn.runs.run import Run
from w90conn.symmetry.forced import ERROR_BARS, require_agreement
from w90conn.theta.result import Verification
from w90conn.topology.indices import Topology, find_z2, topology_of
from w90conn.units import nearest_quantised, principal, theta_difference
from w90conn.zone.integration.integrands import Integral, ThetaDensity
from w90conn.zone.smoothness import Gauge

# A hidden vortex moves θ by an amount of order π. A check that would let this much pass (rad)
# could not have caught one.
_SMALLEST_FAULT = 0.5
VERIFIED, INCONCLUSIVE = "verified", "inconclusive"


def verify_theta(
    context: Context, insulator: Insulator, gauge: Gauge, group: Group | None, first: Integral
) -> Verification:
    """Repeat θ in another gauge and compare it with Z₂. Raise UndefinedError if either fails."""
    other = independent_gauge(context, insulator, gauge)
    second = integrate_in_gauge(context, ThetaDensity, insulator, other)
    dimensions = insulator.dimensions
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
    if no_choice := not insulator.has_empty_bands:
        warn("--verify is inconclusive: with no empty bands, there is no second gauge to try")
    in_doubt = gap_is_in_doubt(insulator, group)
    return Verification(
        verify_verdict=INCONCLUSIVE
        if in_doubt or no_choice or allowed > _SMALLEST_FAULT
        else VERIFIED,
        verify_theta=principal(second.value[0], dimensions),
        verify_error=second.error,
        verify_difference=difference,
        verify_z2=None if in_doubt else _agreeing_z2(topology_of(context, insulator), group, first),
    )


def _agreeing_z2(topology: Topology, group: Group | None, theta: Integral) -> Array | None:
    """Return Z₂ if there is one, and raise if θ is nearer to the other value than to πν₀."""
    if topology.dimensions < 3 or (z2 := find_z2(topology, group).indices) is None:
        return None
    name = nearest_quantised(value := float(theta.value[0]), 3)[0].replace("pi", "π")
    if ERROR_BARS * theta.error < np.pi / 2:
        loops = {f"the Wilson loops, with ν₀ = {z2[0]}": "0π"[z2[0]]}
        require_agreement("θ", loops | {f"the integral, which gives {value:.3f} rad": name})
    return z2


def check_time_reversal(run: Run, theta: float, error: float) -> None:
    spin = run.spin.value
    if spin in (DEGENERATE, ONE_CHANNEL) and abs(theta) > max(error, PRINTED):
        kind = "a spin-degenerate run" if spin == DEGENERATE else "one collinear spin channel"
        warn(
            f"{kind} has time reversal, which forces θ = 0, so the {theta:.2g} rad found here is "
            "the model's error and not a property of the crystal. Use a finer ab initio mesh; or, "
            "if the run does have spinors, give --spin spinors"
        )
