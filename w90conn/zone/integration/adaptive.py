"""Compute a mean over the zone with its error: to a tolerance, or on the user's mesh.

One loop serves every quantity. It asks a *rule* for a mesh and for the sum on it, until the error
is small enough. The plain rule is here; those that use symmetry are in ``orbits`` and
``two_gauges``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.driver.core import Driver, Label
from w90conn.zone.integration.decay import (
    DIRECTIONS,
    LEAST_GROWTH,
    Decay,
    e_folds_that_matter,
    plan_mesh,
    weak_errors,
)
from w90conn.zone.integration.integrands import ROUND_OFF, Integral, Integrand, Invariant
from w90conn.zone.integration.maps import HotSpots, Stretch, fit_stretch, stretch_gain, thinned
from w90conn.zone.integration.orbits import OnOrbits, Operations
from w90conn.zone.integration.trapezoid import NO_CLAIM, MeshSum, mesh_within, sum_on_mesh
from w90conn.zone.integration.two_gauges import InTwoGauges, TwoDensities

# These two put the true error of a centred mesh within the estimate as often as for a plain one.
# The decay along an axis is trusted for a part of the further way, since a diagonal can vanish.
_EACH_DIAGONAL, _FURTHER_ORDERS = 0.3, 0.29
_EVEN = DIRECTIONS.sum(axis=1) % 2 == 0
_WORTH_THINNING = 1.5  # times fewer points
# The user's mesh is checked by a stretched one, if that promises this many times fewer points.
_WORTH_A_CHECK, _FEWEST_POINTS_TO_CHECK = 3.0, 7000

# From a mean and its error, the tolerance that such a mean calls for.
Tighter = Callable[[Array, float], float]


class Rule(Protocol):
    """A rule is a way to sum on ever finer meshes. ``done`` holds its own sums so far."""

    def next_mesh(self, done: Sequence[Any], tol: float) -> Mesh | None:
        """Propose a mesh, or None to leave the rest to the plain rule."""

    def sum(self, driver: Driver, mesh: Mesh, done: Sequence[Any], label: Label) -> MeshSum:
        """Return the best mean that is known after summing on this mesh."""


def integrate(
    driver: Driver,
    integrand: Integrand,
    spots: HotSpots,
    tol: float,
    max_points: int,
    *,
    mesh: Mesh | None = None,
    tighter: Tighter | None = None,
    operations: Operations | None = None,
) -> Integral:
    """Refine until the error estimate meets ``tol``, or points run out; or sum on one ``mesh``.

    ``tighter`` may lower the tolerance after each pass. The ``operations`` of an invariant
    integrand are used if they hold well enough, and save points.
    """
    if mesh:
        return _on_given_mesh(driver, integrand, spots, mesh, tol)
    rule: Rule | None = None
    if isinstance(integrand, TwoDensities):
        rule = InTwoGauges.of(integrand, spots, tol, may_tighten=bool(tighter))
    elif isinstance(integrand, Invariant) and operations:
        rule = OnOrbits.if_cheaper(driver, integrand, operations, spots, tol)
    mesh = rule.next_mesh([], tol) if rule else None
    done: list[MeshSum] = []
    history: list[tuple[int, float, float]] = []
    spent, error_before = 0, np.inf
    while True:
        if not (rule and mesh):
            weighing = integrand.varies, e_folds_that_matter(tol), _WORTH_THINNING
            rule, done = _Stretched(integrand, thinned(fit_stretch, spots, *weighing)), []
            mesh = rule.next_mesh(done, tol)
        if np.prod(mesh) > max_points - spent:
            mesh = mesh_within(max_points - spent, np.array(mesh) - 1, integrand.varies)
        last = rule.sum(driver, mesh, done, Label(f"integrating, pass {len(history) + 1}"))
        done.append(last)
        spent += last.n_points
        history.append((spent, last.value[0], last.error))
        tol = min(tol, tighter(last.value, last.error)) if tighter else tol
        if last.error <= tol or error_before / 2 < last.error < 10 * ROUND_OFF:
            break
        mesh, error_before = rule.next_mesh(done, tol), last.error
        # Another mesh must outdo all copies of the last one.
        growth = 1 if mesh == last.mesh else LEAST_GROWTH * len(_copies(done, last.mesh))
        if growth * np.prod(last.mesh) > max_points - spent:
            break
    return Integral(last.value, last.error, spent, np.array(history), tol)


@dataclass(frozen=True, eq=False)
class _Stretched:
    """This is the plain rule. After a near miss it adds a copy of the mesh at its cells' centres.

    A mesh errs by the Fourier coefficients of order (m_1 n_1, m_2 n_2, m_3 n_3). In the copy, those
    with an odd m_1 + m_2 + m_3 have the other sign. So the mean of the two is rid of all three
    axes, and errs only by the diagonals such as (1, 1, 0), which lie √2 times further out.
    """

    integrand: Integrand
    stretch: Stretch

    def next_mesh(self, done: Sequence[MeshSum], tol: float) -> Mesh:
        copies = _copies(done, done[-1].mesh) if done else []
        if len(copies) == 1 and self._centred_error(copies) <= tol:
            return copies[0].mesh
        return plan_mesh(self.integrand, self.stretch, done[-1].decay if done else None, tol)

    def sum(self, driver: Driver, mesh: Mesh, done: Sequence[MeshSum], label: Label) -> MeshSum:
        earlier = _copies(done[-1:], mesh)
        inputs = self.integrand, self.stretch, mesh, label
        shift = as_mesh(self.integrand.varies * len(earlier))
        copies = [*earlier, driver.stage(sum_on_mesh, driver, *inputs, shift)]
        if not earlier:
            return copies[0]
        worse, mean = max(copies, key=lambda x: x.error), (copies[0].value + copies[1].value) / 2
        return replace(worse, value=mean, error=self._centred_error(copies))

    def _centred_error(self, copies: Sequence[MeshSum]) -> float:
        """Estimate the error of the mean of both copies, which the first alone can predict."""
        alone, mesh = max(x.error for x in copies), copies[0].mesh
        if alone >= NO_CLAIM:
            return NO_CLAIM

        def expected(decay: Decay) -> float:
            further = _FURTHER_ORDERS * decay.mesh
            on_axes = decay.along_axes * np.exp(-decay.slopes * further)
            weak = weak_errors(self.integrand, decay, self.stretch, decay.mesh + further).sum()
            return float(
                max(_EACH_DIAGONAL * decay.in_directions[_EVEN].sum() + on_axes.max(), weak)
            )

        # Half the difference of the copies is what each missed. It may be more than was expected.
        surprise = np.abs(copies[-1].value - copies[0].value).max() / (2 * alone)
        error = max(expected(x.decay) for x in copies) * max(1, surprise)
        hidden = self.integrand.hidden_error(mesh, self.stretch.widest_steps)
        return min(NO_CLAIM, float(max(error, hidden)) + ROUND_OFF)


def _copies(done: Sequence[MeshSum], mesh: Mesh) -> list[MeshSum]:
    return [x for x in done if x.mesh == mesh]


def _on_given_mesh(
    driver: Driver, integrand: Integrand, spots: HotSpots, mesh: Mesh, tol: float
) -> Integral:
    """Return the mean on one uniform mesh through Γ.

    A narrow feature can fall between its points, and then its own spectrum tells little. A far
    smaller stretched mesh does better there, so the error is the distance from that one's mean.
    """
    uniform = Stretch.none(spots.fastest)
    found = driver.stage(sum_on_mesh, driver, integrand, uniform, mesh, Label("integrating"))
    error = found.error
    if (
        error > tol / 10
        and stretch_gain(uniform, fit_stretch(spots), integrand.varies) > _WORTH_A_CHECK
    ):
        # The check may cost a third of the mesh itself, and aims far below the error in question.
        budget = max(_FEWEST_POINTS_TO_CHECK, found.n_points // 3)
        aim = max(tol, min(error, 1) / 100) / 10
        check = integrate(driver, integrand, spots, aim, budget)
        distance = float(np.abs(check.value - found.value).max())
        bound = distance + check.error
        error = bound if distance > check.error else min(error, bound)
    history = np.array([(found.n_points, found.value[0], error)])
    return Integral(found.value, error, found.n_points, history, tol)
