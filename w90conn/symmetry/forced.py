"""What a crystal's group forces: θ to 0 or π, and the form of the magnetoelectric tensor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, polar
from w90conn.errors import UndefinedError
from w90conn.pipeline.fitness import is_spinless
from w90conn.pipeline.gap_error import gap_is_in_doubt
from w90conn.pipeline.problem import Problem
from w90conn.symmetry.group.decide import Group
from w90conn.symmetry.parities import find_parities
from w90conn.units import nearest_quantised
from w90conn.zone.bands.chern import user_chern_numbers
from w90conn.zone.integration.integrands import Integral, ThetaDensity

_ROUGH_TOLERANCE = 0.1  # rad, for an integral that only has to tell 0 from π
_ERROR_BARS = 3
_FAR = 0.5  # rad; no noise moves θ this far from 0 or π
_ALIGNED = 2e-3  # what the typed digits of a cell leave of a zero in a rotation
_ELEMENTS = [i + j for i in "xyz" for j in "xyz"]


class ForcedTheta(NamedTuple):
    value: float  # 0 or π
    cause: str


def forced_theta(problem: Problem, integral: Integral | None = None) -> ForcedTheta | None:
    """Return the θ that symmetry forces on an insulator with no Chern number, if it forces one.

    Parities tell 0 from π. Without them ``integral`` does, and a rough one is made if none is
    given. Raises UndefinedError if the parities and the integral disagree.
    """
    if (group := problem.group) is None:
        return None
    dimensions = problem.extent.dimensions.value
    forced = _without_the_integral(problem, group)
    has_cause = _has_say(problem) and (cause := _cause(group))
    if integral is None and has_cause and not forced:
        integral = problem.without_mesh().integrate_in_gauge(ThetaDensity, tol=_ROUGH_TOLERANCE)
    if integral is None or _ERROR_BARS * integral.error > np.pi / 2:
        return forced
    name, distance = nearest_quantised(float(integral.value[0]), dimensions)
    nearest = np.pi * (name == "pi")
    if forced and forced.value != nearest and "Z₄" in forced.cause:
        raise UndefinedError(
            f"θ must be {'π' if forced.value else 0} by {forced.cause}, but the integral gives "
            f"{integral.value[0]:.3f} rad, so neither is given; if that symmetry is really broken, "
            "give a smaller --symmetry-tolerance, and else report this model",
            "verify-failed",
        )
    if distance > _ERROR_BARS * integral.error + _what_noise_can_do(problem, group):
        return None  # r(R) has less symmetry than H(R)
    if forced:
        return forced if forced.value == nearest else None
    return ForcedTheta(nearest, str(cause)) if has_cause else None


def _has_say(problem: Problem) -> bool:
    """Tell whether the bands of the model decide θ. With none empty, only r(R) does."""
    return problem.n_occupied < problem.run.model.n_wann and not gap_is_in_doubt(problem)


def _without_the_integral(problem: Problem, group: Group) -> ForcedTheta | None:
    if is_spinless(problem):
        return ForcedTheta(0.0, "time reversal without spin")
    if not (_has_say(problem) and (cause := _cause(group))):
        return None
    if problem.extent.dimensions.value < 3:  # then θ is not defined only modulo 2π
        return ForcedTheta(0.0, cause)
    parities = find_parities(problem, group)
    if parities is None or parities.z4 % 2:
        return None
    return ForcedTheta(np.pi * parities.z4 / 2, f"inversion, with Z₄ = {parities.z4}")


def _cause(group: Group) -> str | None:
    """Name the plainest operation that reverses θ."""
    reversing = [x for x in group.operations.values() if x.reverses_theta]
    plainest = min(
        reversing, key=lambda x: (not x.is_inversion, not x.is_time_reversal), default=None
    )
    return plainest.name if plainest else None


def _what_noise_can_do(problem: Problem, group: Group) -> float:
    """Bound how far the model's own asymmetry moves θ, which is about its misfit over the gap."""
    if not problem.run.is_exact or not len(gaps := problem.survey.minima.values):
        return _FAR
    return min(_FAR, 1e-3 + 10 * float(group.misfits.worst[group.members].max() / gaps[0]))


def forced_theta_of_any(problem: Problem) -> ForcedTheta | None:
    """Return the forced θ of a crystal that may have a Chern number, and then has none."""
    if problem.has_singular_gauge or user_chern_numbers(problem.spectrum, problem.survey).any():
        return None
    return forced_theta(problem)


def on_alpha(group: Group) -> Array:
    """Return the 9 × 9 matrices with which the members act on a magnetoelectric tensor."""
    terms = []
    for operation in group.operations.values():
        rotation = polar(operation.cartesian(group.misfits.sites.lattice))
        terms.append(np.kron(rotation, rotation) * (-1 if operation.reverses_theta else 1))
    return np.array(terms)


def alpha_projector(group: Group) -> Array:
    """Return the 9 × 9 matrix that averages a magnetoelectric tensor over the group."""
    mean = on_alpha(group).mean(axis=0)
    return np.where(np.abs(mean) < _ALIGNED, 0, mean)


def alpha_form(group: Group) -> tuple[str, ...]:
    """Write each element of α, row by row, in terms of the first ones that are free."""
    projector, free = alpha_projector(group), list[int]()
    for i in range(9):
        free += [i] * bool(np.linalg.matrix_rank(projector[[*free, i]], 10 * _ALIGNED) > len(free))
    weights = projector @ np.linalg.pinv(projector[free]) if free else np.zeros((9, 0))

    def written(row: Array) -> str:
        terms = [
            f"{'-' if x < 0 else '+'} {'' if abs(x) == 1 else f'{abs(x):g} '}{_ELEMENTS[i]}"
            for x, i in zip(row.round(2), free, strict=True)
            if x
        ]
        return (
            " ".join(terms).removeprefix("+ ").replace("- ", "-", terms[0][0] == "-")
            if terms
            else "0"
        )

    return tuple(map(written, weights))
