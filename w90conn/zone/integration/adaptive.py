"""Compute zone means with an error: to a tolerance on stretched meshes, or on the user's mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh, paired_pieces
from w90conn.defaults import TOLERANCE
from w90conn.driver.core import Driver, Label, task_points
from w90conn.zone.integration.centring import centred_error
from w90conn.zone.integration.decay import Decay, fewest_divisions
from w90conn.zone.integration.integrands import ROUND_OFF, Integral, Integrand
from w90conn.zone.integration.maps import HotSpots, Stretch, fit_stretch
from w90conn.zone.integration.mirror import Mirror, find_mirror
from w90conn.zone.integration.trapezoid import MeshSum, sum_on_mesh, weak_errors
from w90conn.zone.integration.uniform import mesh_within

# These constants decide only how many points are spent, not whether an error estimate holds.
_USUAL_SIZE = 30.0  # rad: the error on n divisions is typically this times exp(−n / rate)
_SIZING_ERROR = 0.05  # rad: a mesh with this error shows the decay well enough to size the next
_UNDO_CAUTION = 1.12  # the estimate falls faster than the cautious slope that it assumes
_PLANNED_SLOPE = 0.84  # per order, times the rate: a coarse mesh often shows a faster decay
_MARGIN_PER_DOUBLING = 0.1  # the further the decay is carried on, the more it tends to slow down
_LEAST_MARGIN = 1  # division; over a short step, the error scatters more than it decays
_AIM = 0.5  # a new mesh aims at this part of the tolerance, since a miss doubles its cost
_FIRST_AIM = 0.25  # the same before anything has been measured
_WORTH_SIZING = 1.5  # a sizing mesh is skipped unless it has this many times fewer points
_LONGEST_STEP = 2.5  # the divisions grow by at most this factor from one pass to the next
# An axis can look converged on a coarse mesh by accident. So each is given the points for at least
# this part of the worst axis's error.
_LEAST_PART = 0.2
_LEAST_GROWTH = 1.2  # a further pass is pointless unless it may have this many times more points
# The pilot mesh, which measures how large the integrand is at each sharp feature.
_PILOT_POINTS, _PILOT_DIVISIONS = 12**3, 24
# A feature that is e^−20 times the strongest would get no points at all; but it keeps 30 % of them.
_E_FOLDS_OF_WEIGHT, _LEAST_RESOLUTION = 20.0, 0.3
# With gentler features or smaller meshes than these, the pilot costs more than it can save.
_RATE_WORTH_A_PILOT, _POINTS_WORTH_A_PILOT = 2.5, 3 * _PILOT_POINTS
# Another stretch of the mesh is used only if it promises this many times fewer points.
_WORTH_IT = 3.0


# From a mean and its error, the tolerance that such a mean calls for.
Tighter = Callable[[float, float], float]


def integrate_adaptive(
    driver: Driver,
    integrand: Integrand,
    spots: HotSpots,
    tol: float,
    max_points: int,
    tighter: Tighter | None = None,
    minima: HotSpots | None = None,
) -> Integral:
    """Refine until the error estimate meets ``tol``, or points run out.

    After a near miss the mesh is kept, and the centres of its cells are added. If the ``minima``
    of the gap are given, a layer's integral is halved by any mirror that it has.
    """
    mirror = Mirror(0, 0.0)
    if minima is not None and integrand.varies.tolist() == [True, True, False]:
        mirror = driver.stage(find_mirror, driver, integrand, fit_stretch(spots), minima, tol)
    if mirror.sign:
        stretch, spent = mirror.stretch(fit_stretch(spots + mirror.of(spots))), 0
    else:
        stretch, spent = _best_stretch(driver, integrand, spots, tol, max_points)
    mesh = _first_mesh(integrand, stretch, tol, len(spots))
    copies: list[MeshSum] = []
    history: list[tuple[int, float, float]] = []
    while True:
        if np.prod(mesh) > max_points - spent:
            mesh = mesh_within(max_points - spent, np.array(mesh) - 1, integrand.varies)
        label = Label(f"integrating, pass {len(history) + 1}")
        shift = as_mesh(integrand.varies * len(copies))
        copies.append(driver.stage(sum_on_mesh, driver, integrand, stretch, mesh, label, shift))
        size, centred = copies[0].n_points, centred_error(copies, integrand, stretch)
        value = np.mean([x.value for x in copies], axis=0)
        spent, error = spent + size, mirror.error + (centred if any(shift) else copies[0].error)
        history.append((spent, value[0], error))
        tol = min(tol, tighter(value[0], error)) if tighter else tol
        at_rounding = error < 10 * ROUND_OFF and len(history) > 1 and error > history[-2][2] / 2
        can_centre = (
            len(copies) == 1 and centred + mirror.error <= tol and max_points - spent >= size
        )
        can_grow = max_points - spent >= _LEAST_GROWTH * len(copies) * size
        if error <= tol or at_rounding or not (can_centre or can_grow):
            return Integral(value, error, spent, np.array(history), tol)
        if not can_centre:
            decay = max(copies, key=lambda x: x.error).decay
            mesh = _next_mesh(integrand, decay, stretch, max(tol - ROUND_OFF, ROUND_OFF))
            copies = []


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
    if error > tol / 10 and _stretch_gain(integrand, uniform, fit_stretch(spots)) > _WORTH_IT:
        # The check may cost a third of the mesh itself, and aims far below the error in question.
        budget = max(4 * _PILOT_POINTS, found.n_points // 3)
        aim = max(tol, min(error, 1) / 100) / 10
        check = integrate_adaptive(driver, integrand, spots, aim, budget)
        distance = float(np.abs(check.value - found.value).max())
        bound = distance + check.error
        error = bound if distance > check.error else min(error, bound)
    history = np.array([(found.n_points, found.value[0], error)])
    return Integral(found.value, error, found.n_points, history, tol)


def _usual_divisions(rates: Array, error: float) -> Array:
    """Return the divisions along each axis with which a typical integrand reaches this error."""
    return 2 + rates * np.log(_USUAL_SIZE / error)


def _stretch_gain(integrand: Integrand, plain: Stretch, stretched: Stretch) -> float:
    """Estimate how many times fewer points ``stretched`` needs than ``plain``."""
    return float(np.prod(plain.rates / stretched.rates, where=integrand.varies))


def _first_mesh(integrand: Integrand, stretch: Stretch, tol: float, n_probed: int) -> Mesh:
    """Choose the mesh that the rates suggest, or a much smaller one to measure the decay first.

    That smaller one has at least ``n_probed`` points, as many as the survey and the certificate
    have visited. Fewer would save no time that a user could notice.
    """
    rates = stretch.rates
    final, sizing = (
        np.maximum(fewest_divisions(rates), _usual_divisions(rates, error).round())
        for error in (_FIRST_AIM * max(tol, ROUND_OFF), _SIZING_ERROR)
    )
    shortfall = n_probed / np.prod(sizing, where=integrand.varies)
    sizing *= max(1, shortfall) ** (1 / max(1, integrand.varies.sum()))
    worth_it = np.prod(final / sizing, where=integrand.varies) > _WORTH_SIZING
    return _allowed(integrand, stretch, sizing if worth_it else final, tol)


def _next_mesh(integrand: Integrand, decay: Decay, stretch: Stretch, tol: float) -> Mesh:
    """Give each axis the divisions that bring its part of the error to an equal part of ``tol``."""
    parts = decay.along_axes / (decay.along_axes.sum() + 1e-300) * decay.error
    parts = np.maximum(parts, _LEAST_PART * parts.max())
    e_folds = np.log(np.maximum(1, parts * integrand.varies.sum() / (_AIM * tol)))
    slopes = np.minimum(_UNDO_CAUTION * decay.slopes + 1e-9, _PLANNED_SLOPE / stretch.rates)
    most = _LONGEST_STEP * decay.mesh
    steps = e_folds / slopes
    steps += np.maximum(_LEAST_MARGIN, _MARGIN_PER_DOUBLING * steps**2 / decay.mesh)
    counts = np.ceil(decay.mesh + steps).clip(max=most)
    while (weak := weak_errors(decay, stretch, counts) * integrand.varies).sum() > 0.9 * tol:
        counts[weak.argmax()] += 1
    return _allowed(integrand, stretch, np.minimum(counts, most), tol)


def _allowed(integrand: Integrand, stretch: Stretch, counts: Array, tol: float) -> Mesh:
    """Round divisions up to whole numbers, and to enough that no harmonic can hide."""
    fewest = integrand.divisions_to_see(_AIM * tol / 6, stretch.widest_steps)
    counts = np.where(integrand.varies, np.maximum(np.ceil(counts), fewest), 1)
    return as_mesh(np.maximum(counts, counts[[1, 0, 2]]) if stretch.mirror else counts)


@dataclass(frozen=True, eq=False)
class Pilot:
    sizes: Array  # the magnitude of the integrand on a small mesh


def _best_stretch(
    driver: Driver, integrand: Integrand, spots: HotSpots, tol: float, max_points: int
) -> tuple[Stretch, int]:
    """Choose how to stretch the mesh, and count the k-points that the choice took.

    A sharp feature needs fewer points if the integrand is small there. Its weight is the size of
    the integrand, from a small pilot mesh, times its volume.
    """
    stretch = fit_stretch(spots)
    rates = stretch.rates[integrand.varies]
    expected = min(max_points, float(np.prod(_usual_divisions(rates, min(tol, 1)))))
    if rates.max(initial=0) < _RATE_WORTH_A_PILOT or expected < _POINTS_WORTH_A_PILOT:
        return stretch, 0
    n_points = min(_PILOT_POINTS, _PILOT_DIVISIONS ** len(rates))
    mesh = mesh_within(n_points, 1 + stretch.rates, integrand.varies)
    axes = [k for k, _ in stretch.nodes(mesh)]
    sizes = driver.stage(measure_sizes, driver, integrand, axes).sizes
    after = [
        np.searchsorted(nodes - nodes[0], (k - nodes[0]) % 1)
        for nodes, k in zip(axes, spots.kpoints.T, strict=True)
    ]
    around = [
        sizes[tuple((i - step) % n for i, step, n in zip(after, corner, mesh, strict=True))]
        for corner in product((0, 1), repeat=3)
    ]
    weights = np.linalg.norm(around, axis=0) / np.maximum(1, np.pi * spots.rates).prod(axis=1)
    # A tight tolerance feels weaker features.
    tightness = np.log(_USUAL_SIZE / tol) / np.log(_USUAL_SIZE / TOLERANCE)
    e_folds = _E_FOLDS_OF_WEIGHT * max(1, tightness)
    weakness = np.log((weights.max() + 1e-300) / (weights + 1e-300))
    needed = np.clip(1 - weakness / e_folds, _LEAST_RESOLUTION, 1)
    weighted = fit_stretch(replace(spots, rates=spots.rates * needed[:, None]))
    weighted = replace(weighted, full_rates=stretch.rates)
    gain = _stretch_gain(integrand, stretch, weighted)
    return weighted if gain > _WORTH_IT else stretch, sizes.size


def measure_sizes(driver: Driver, integrand: Integrand, axes: list[Array]) -> Pilot:
    """Measure the magnitude of the integrand on a small pilot mesh."""
    planes = max(1, task_points(integrand.n_wann) // (len(axes[1]) * len(axes[2])))
    tasks = [[part, *axes[1:]] for part in paired_pieces(axes[0], planes)]
    values = np.concatenate(list(driver.each(integrand, tasks, "placing the mesh")))
    return Pilot(np.abs(values).max(axis=1).reshape(*map(len, axes)))
