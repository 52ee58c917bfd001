"""What a crystal's group forces: θ to 0 or π, and the form of the magnetoelectric tensor."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import UndefinedError
from w90conn.model.group.decide import ALIKE, Group
from w90conn.model.group.misfits import PRINTED
from w90conn.pipeline.gap import Insulator, gap_is_in_doubt
from w90conn.pipeline.gauge import choose_gauge
from w90conn.pipeline.integrals import integrate_in_gauge
from w90conn.pipeline.job import Context
from w90conn.pipeline.symmetry import is_spinless
from w90conn.symmetry.indices import find_parities
from w90conn.units import nearest_quantised
from w90conn.zone.integration.integrands import Integral, ThetaDensity

_ROUGH_TOLERANCE = 0.1  # rad, for an integral that only has to tell 0 from π
ERROR_BARS = 3  # the stress test requires every true error to be within this many
_ELEMENTS = [i + j for i in "xyz" for j in "xyz"]


class ForcedTheta(NamedTuple):
    value: float  # 0 or π
    cause: str


def require_agreement(quantity: str, routes: Mapping[str, object]) -> None:
    """Raise UndefinedError, and name two routes, unless all give this quantity the same value."""
    for name, value in routes.items():
        if value != routes[first := next(iter(routes))]:
            raise UndefinedError(
                f"{quantity} is {routes[first]} by {first}, but {value} by {name}, so neither is "
                "given; if a symmetry is really broken, give a smaller --symmetry-tolerance, and "
                "else report this model",
                "verify-failed",
            )


def forced_theta(
    context: Context,
    insulator: Insulator,
    group: Group | None,
    integral: Integral | None = None,
    others: Mapping[str, bool] | None = None,
) -> ForcedTheta | None:
    """Return the θ that symmetry forces on an insulator with no Chern number, if it forces one.

    Every route that is at hand says whether θ is π, and all must agree: the parities, ``integral``
    and the ``others``. If there is none, a rough integral is made.
    """
    run, routes = insulator.run, dict(others or {})
    has_no_spin = is_spinless(run, group, insulator.n_occupied)
    # With no empty bands only r(R) decides θ, and the group knows nothing of that.
    has_say = insulator.has_empty_bands and not gap_is_in_doubt(insulator, group)
    if group is None or not (has_say or has_no_spin):
        return None
    is_layer, cause = insulator.extent.dimensions.value < 3, _cause(group)
    if has_say and (parities := find_parities(insulator, group)) and parities.z4 % 2 == 0:
        routes[f"the parities, with Z₄ = {parities.z4}"] = parities.z4 == 2
        cause = f"inversion, with Z₄ = {parities.z4}" if cause == "inversion" else cause
    if has_no_spin:
        routes[cause := "time reversal without spin"] = False
    elif is_layer and group.has_time_reversal and not routes:
        routes["time reversal in a layer"] = False
    # Without centres, time reversal in a slab cannot be told from one that swaps its faces.
    is_placed = run.has_listed_centres or not is_layer or group.has_stated_time_reversal
    is_forced = bool(group.reversing(group.binding)) and is_placed
    if is_forced and integral is None and not routes:
        rough = context.with_settings(mesh=None, tol=_ROUGH_TOLERANCE)
        integral = integrate_in_gauge(
            rough, ThetaDensity, insulator, choose_gauge(rough, insulator).gauge
        )
    if is_forced and integral and ERROR_BARS * integral.error < np.pi / 2:
        name, distance = nearest_quantised(theta := float(integral.value[0]), 3)
        routes[f"the integral, which gives {theta:.3f} rad"] = name == "pi"
        allowed = min(group.asymmetry.model_error, ERROR_BARS * group.asymmetry.error_bar)
        is_forced = distance <= ERROR_BARS * integral.error + allowed + PRINTED
    require_agreement("θ", {name: "π" if x else "0" for name, x in routes.items()})
    if any(routes.values()) and (run.dimensions or 3) < 3:
        return None  # only a stack of layers has θ = π, and the user has ruled that out
    return ForcedTheta(np.pi * any(routes.values()), str(cause)) if is_forced and routes else None


def _cause(group: Group) -> str | None:
    """Name the plainest operation that forces θ."""
    reversing = [group.operations[i] for i in group.reversing(group.binding)]
    plainest = min(
        reversing, key=lambda x: (not x.is_inversion, not x.is_time_reversal), default=None
    )
    return plainest.name if plainest else None


def on_alpha(group: Group, indices: Array) -> Array:
    """Return the 9 × 9 matrices with which these operations act on a magnetoelectric tensor."""
    operations = [group.operations[i] for i in indices.tolist()]
    rotations = [x.cartesian(group.misfits.sites.lattice) for x in operations]
    signs = [-1 if x.reverses_theta else 1 for x in operations]
    return np.array(
        [s * np.kron(x, np.linalg.inv(x).T) for s, x in zip(signs, rotations, strict=True)]
    )


def alpha_projector(group: Group, indices: Array) -> Array:
    """Return the 9 × 9 matrix that averages a magnetoelectric tensor over these operations.

    An entry is zero if the typed digits of the cell explain it. Those also keep the rotations from
    being quite orthogonal, which measures them.
    """
    matrices = on_alpha(group, indices)
    mean, skew = matrices.mean(axis=0), np.abs(matrices @ matrices.swapaxes(1, 2) - np.eye(9)).max()
    return np.where(np.abs(mean) < max(PRINTED, ALIKE * skew), 0, mean)


def alpha_form(projector: Array) -> tuple[str, ...]:
    """Write each element of α, row by row, in terms of the first ones that are free."""
    free = list[int]()
    for i in range(9):
        free += [i] * bool(np.linalg.matrix_rank(projector[[*free, i]], 0.1) > len(free))
    weights = projector @ np.linalg.pinv(projector[free]) if free else np.zeros((9, 0))

    def written(row: Array) -> str:
        terms = [
            f"{'-' if x < 0 else '+'} {f'{abs(x):.2g} '.removeprefix('1 ')}{_ELEMENTS[i]}"
            for x, i in zip(row, free, strict=True)
            if abs(x) > 1e-3 * np.abs(row).max()
        ]
        text = " ".join(terms).removeprefix("+ ") or "0"
        return text.replace("- ", "-", text[0] == "-")

    return tuple(map(written, weights))
