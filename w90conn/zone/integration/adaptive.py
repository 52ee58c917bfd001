"""Compute zone means with an error: to a tolerance on stretched meshes, or on the user's mesh."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from w90conn.arrays import Mesh, as_mesh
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
History = list[tuple[int, float, float]]  # after each pass: points so far, first value, error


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
    history: History = []
    if operations and isinstance(integrand, Invariant):
        history, found = _on_orbits(driver, integrand, operations, spots, tol, max_points)
        if found:
            return found
    stretch, spent = best_stretch(driver, integrand, spots, tol, max_points, fit_stretch)
    spent += history[-1][0] if history else 0
    plan, copies = Plan(integrand, stretch, tol, len(spots)), list[MeshSum]()
    while True:
        mesh, label = plan.within(max_points - spent), pass_label(history)
        shift = as_mesh(integrand.varies * len(copies))
        copies.append(driver.stage(sum_on_mesh, driver, integrand, stretch, mesh, label, shift))
        size, centred = copies[0].n_points, centred_error(copies, integrand, stretch)
        value = np.mean([x.value for x in copies], axis=0)
        spent, error = spent + size, centred if any(shift) else copies[0].error
        history.append((spent, value[0], error))
        tol = min(tol, tighter(value[0], error)) if tighter else tol
        can_centre = len(copies) == 1 and centred <= tol and max_points - spent >= size
        can_grow = max_points - spent >= LEAST_GROWTH * len(copies) * size
        if error <= tol or _is_at_rounding(history) or not (can_centre or can_grow):
            return Integral(value, error, spent, np.array(history), tol)
        if not can_centre:
            plan.refine(max(copies, key=lambda x: x.error).decay, tol)
            copies = []


def _on_orbits(
    driver: Driver,
    integrand: Invariant,
    operations: Operations,
    spots: HotSpots,
    tol: float,
    max_points: int,
) -> tuple[History, Integral | None]:
    """Integrate with the operations, or give only the history of an attempt that was given up."""
    history: History = []
    if len(operations) > 1:
        operations = driver.stage(tested, driver, integrand, operations, spots, tol)
    if len(operations) == 1:
        return history, None
    warp = fit_warp(spots, operations.turns, integrand.varies)
    plain, own = (usual_divisions(x.rates, min(tol, 1)) for x in (fit_stretch(spots), warp))
    if _SCATTERED * np.prod(own / plain, where=integrand.varies) >= len(operations):
        return history, None
    plan, spent = Plan(integrand, warp, tol, len(spots)), 0
    while True:
        mesh, label = plan.within(max_points - spent, warp.linked_axes), pass_label(history)
        found = driver.stage(sum_on_orbits, driver, integrand, operations, warp, mesh, label)
        spent, error = spent + found.n_points, found.error + found.noise
        history.append((spent, found.value[0], error))
        can_grow = max_points - spent >= LEAST_GROWTH * np.prod(mesh)
        if error <= tol or _is_at_rounding(history) or not can_grow:
            return history, Integral(found.value, error, spent, np.array(history), tol)
        plan.refine(found.decay, tol)
        # The noise falls as the root of the number of points.
        if found.noise * np.sqrt(np.prod(np.divide(mesh, plan.mesh))) > _MOST_NOISE * tol:
            return history, None


def pass_label(history: History) -> Label:
    return Label(f"integrating, pass {len(history) + 1}")


def _is_at_rounding(history: History) -> bool:
    errors = [error for _, _, error in history]
    return len(errors) > 1 and errors[-2] / 2 < errors[-1] < 10 * ROUND_OFF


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
