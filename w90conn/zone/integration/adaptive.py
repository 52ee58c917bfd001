"""Compute zone means with an error: to a tolerance on stretched meshes, or on the user's mesh."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.driver.core import Driver, Label
from w90conn.zone.integration.centring import centred_error
from w90conn.zone.integration.integrands import ROUND_OFF, Integral, Integrand, Invariant
from w90conn.zone.integration.maps import HotSpots, Stretch, fit_stretch
from w90conn.zone.integration.orbits import Operations, sum_on_orbits, tested
from w90conn.zone.integration.planning import (
    LEAST_GROWTH,
    PILOT_POINTS,
    WORTH_IT,
    Plan,
    best_stretch,
    stretch_gain,
    usual_divisions,
)
from w90conn.zone.integration.trapezoid import MeshSum, sum_on_mesh
from w90conn.zone.integration.warp import fit_warp

_SCATTERED = 1.5  # the cost of a point off a product mesh, over that of one on it
_MOST_NOISE = 0.5  # of the tolerance; operations that add more to the error are given up

# From a mean and its error, the tolerance that such a mean calls for.
Tighter = Callable[[float, float], float]


class Passes:
    """This keeps the passes of one integral, and tells when they are enough."""

    def __init__(self, tol: float, max_points: int, tighter: Tighter | None = None) -> None:
        self.tol, self.points_left, self._tighter = tol, max_points, tighter
        self._max_points = max_points
        self._history: list[tuple[int, float, float]] = []  # points so far, first value, error

    @property
    def label(self) -> Label:
        return Label(f"integrating, pass {len(self._history) + 1}")

    def add(self, value: Array, error: float, n_points: int) -> Integral:
        """Note a pass, which may tighten the tolerance, and return the integral as it stands."""
        self.points_left -= n_points
        self._history.append((spent := self._max_points - self.points_left, value[0], error))
        self.tol = min(self.tol, self._tighter(value[0], error)) if self._tighter else self.tol
        return Integral(value, error, spent, np.array(self._history), self.tol)

    def are_enough(self, next_points: float) -> bool:
        """Tell whether the tolerance or rounding is reached, or the next pass is too dear."""
        *earlier, error = (error for _, _, error in self._history)
        is_at_rounding = bool(earlier) and earlier[-1] / 2 < error < 10 * ROUND_OFF
        return bool(error <= self.tol or is_at_rounding or next_points > self.points_left)


def integrate_adaptive(
    driver: Driver,
    integrand: Integrand,
    spots: HotSpots,
    tol: float,
    max_points: int,
    tighter: Tighter | None = None,
    operations: Operations | None = None,
) -> Integral:
    """Refine until the error estimate meets ``tol``, or points run out.

    After a near miss the mesh is kept, and the centres of its cells are added. The ``operations``
    of an invariant integrand are used if they hold well enough, and save points.
    """
    passes = Passes(tol, max_points, tighter)
    if operations and (found := _on_orbits(driver, integrand, operations, spots, passes)):
        return found
    stretch, spent = best_stretch(driver, integrand, spots, tol, max_points)
    passes.points_left -= spent
    plan, copies = Plan(integrand, stretch, tol, len(spots)), list[MeshSum]()
    while True:
        mesh, shift = plan.within(passes.points_left), as_mesh(integrand.varies * len(copies))
        copies.append(
            driver.stage(sum_on_mesh, driver, integrand, stretch, mesh, passes.label, shift)
        )
        size, centred = copies[0].n_points, centred_error(copies, integrand, stretch)
        value = np.mean([x.value for x in copies], axis=0)
        integral = passes.add(value, centred if any(shift) else copies[0].error, size)
        can_centre = len(copies) == 1 and centred <= passes.tol
        if passes.are_enough(size if can_centre else LEAST_GROWTH * len(copies) * size):
            return integral
        if not can_centre:
            plan.refine(max(copies, key=lambda x: x.error).decay, passes.tol)
            copies = []


def _on_orbits(
    driver: Driver, integrand: Integrand, operations: Operations, spots: HotSpots, passes: Passes
) -> Integral | None:
    """Integrate with the operations, or give up if they save nothing or add too much noise."""
    assert isinstance(integrand, Invariant)
    tol = passes.tol
    if len(operations) > 1:
        operations = driver.stage(tested, driver, integrand, operations, spots, tol)
    if len(operations) == 1:
        return None
    warp = fit_warp(spots, operations.turns, integrand.varies)
    plain, own = (usual_divisions(x.rates, min(tol, 1)) for x in (fit_stretch(spots), warp))
    if _SCATTERED * np.prod(own / plain, where=integrand.varies) >= len(operations):
        return None
    plan = Plan(integrand, warp, tol, len(spots))
    while True:
        mesh = plan.within(passes.points_left, warp.linked_axes)
        found = driver.stage(sum_on_orbits, driver, integrand, operations, warp, mesh, passes.label)
        integral = passes.add(found.value, found.error + found.noise, found.n_points)
        if passes.are_enough(LEAST_GROWTH * float(np.prod(mesh))):
            return integral
        plan.refine(found.decay, tol)
        # The noise falls as the root of the number of points.
        if found.noise * np.sqrt(np.prod(np.divide(mesh, plan.mesh))) > _MOST_NOISE * tol:
            return None


def integrate_uniform(
    driver: Driver, integrand: Integrand, spots: HotSpots, mesh: Mesh, tol: float
) -> Integral:
    """Return the mean on one uniform mesh through Γ.

    A narrow feature can fall between its points, and then its own spectrum tells little. A far
    smaller stretched mesh does better there, so the error is the distance from that one's mean.
    """
    uniform = Stretch.none(spots.fastest)
    found = driver.stage(sum_on_mesh, driver, integrand, uniform, mesh, Label("integrating"))
    error = found.error
    if error > tol / 10 and stretch_gain(integrand, uniform, fit_stretch(spots)) > WORTH_IT:
        # The check may cost a third of the mesh itself, and aims far below the error in question.
        budget = max(4 * PILOT_POINTS, found.n_points // 3)
        aim = max(tol, min(error, 1) / 100) / 10
        check = integrate_adaptive(driver, integrand, spots, aim, budget)
        distance = float(np.abs(check.value - found.value).max())
        bound = distance + check.error
        error = bound if distance > check.error else min(error, bound)
    history = np.array([(found.n_points, found.value[0], error)])
    return Integral(found.value, error, found.n_points, history, tol)
