"""Warnings for results that are right for the model, but are not what they seem to be."""

from __future__ import annotations

from w90conn.notes import warn
from w90conn.runs.kind import AB_INITIO
from w90conn.runs.spin import DEGENERATE, ONE_CHANNEL
from w90conn.tasks.problem import Problem

# Wannier interpolation is rarely better than this (eV), so a smaller gap may be an artefact.
_DOUBTFUL_GAP = 5e-3
_SYMMETRY_NOISE = 1e-6  # rad; what the rounding in Wannier90's files can leave of θ = 0


def check_gap(problem: Problem, direct: float, indirect: float) -> None:
    count = problem.n_occupied
    if indirect < 0:
        warn(
            f"bands {count} and {count + 1} overlap in energy by {-indirect:.3f} eV but keep a "
            "direct gap: the result is that of the lower bands as if filled, not the response of "
            "this metal"
        )
    if direct < _DOUBTFUL_GAP and problem.run.kind.value == AB_INITIO:
        warn(
            f"the gap of {1e3 * direct:.2g} meV is within the error of Wannier interpolation; "
            "check it ab initio"
        )


def check_time_reversal(problem: Problem, theta: float, error: float) -> None:
    spin = problem.run.spin.value
    if spin in (DEGENERATE, ONE_CHANNEL) and abs(theta) > max(error, _SYMMETRY_NOISE):
        kind = "a spin-degenerate run" if spin == DEGENERATE else "one collinear spin channel"
        warn(
            f"{kind} has time reversal, which forces θ = 0, so the {theta:.2g} rad found here is "
            "the model's error and not a property of the crystal. Use a finer ab initio mesh; or, "
            "if the run does have spinors, give --spin spinors"
        )
