"""Plan the meshes of an integral: how they are stretched, and how many divisions they have."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh, paired_pieces, product_points
from w90conn.driver.core import Driver, task_points
from w90conn.options import TOLERANCE
from w90conn.zone.integration.decay import Decay, fewest_divisions
from w90conn.zone.integration.integrands import ROUND_OFF, Integrand
from w90conn.zone.integration.maps import LEAST_SHARE, HotSpots, Stretch, fit_stretch
from w90conn.zone.integration.trapezoid import Map, weak_errors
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
# An axis can look converged on a coarse mesh by accident. So each is given the points for at least
# this part of the worst axis's error.
_LEAST_PART = 0.2
LEAST_GROWTH = 1.2  # a further pass is pointless unless it may have this many times more points
# The pilot mesh, which measures how large the integrand is at each sharp feature.
PILOT_POINTS, _PILOT_DIVISIONS = 12**3, 24
_E_FOLDS_OF_WEIGHT = 20.0  # a feature that is e^−20 times the strongest would need no points
# With gentler features or smaller meshes than these, the pilot costs more than it can save.
RATE_WORTH_THINNING, _POINTS_WORTH_A_PILOT = 2.5, 3 * PILOT_POINTS
_POINTS_WORTH_A_SECOND_LOOK = 30 * PILOT_POINTS  # if the spots already have weights
# Another stretch of the mesh is used only if it promises this many times fewer points.
WORTH_IT = 3.0


def usual_divisions(rates: Array, error: float) -> Array:
    """Return the divisions along each axis with which a typical integrand reaches this error."""
    return 2 + rates * np.log(_USUAL_SIZE / error)


def stretch_gain(integrand: Integrand, plain: Stretch, stretched: Stretch) -> float:
    """Estimate how many times fewer points ``stretched`` needs than ``plain``."""
    return float(np.prod(plain.rates / stretched.rates, where=integrand.varies))


class Plan:
    """This holds the mesh that an integral is to try next.

    At a loose tolerance the first is a small one, which a mild integrand may already meet.
    """

    def __init__(self, integrand: Integrand, stretch: Map, tol: float, n_probed: int) -> None:
        self.integrand, self.stretch = integrand, stretch
        self.mesh = self._usual = _first_mesh(integrand, stretch, tol, n_probed)
        loose, per_rate = stretch.HOPEFUL
        # Where weak features were given fewer points, the rates have no slack left.
        if tol >= loose and stretch.full_rates is None:
            self.mesh = smallest_mesh(integrand, stretch, tol, per_rate)

    def within(self, n_points: int, linked_axes: Array | None = None) -> Mesh:
        """Give linked axes equal divisions, and shrink the mesh if it has too many points."""
        if linked_axes is not None:
            self.mesh = as_mesh((linked_axes * self.mesh).max(axis=1))
        self.mesh = shrunk(self.mesh, n_points, self.integrand.varies)
        return self.mesh

    def refine(self, decay: Decay, tol: float) -> None:
        finer = next_mesh(self.integrand, decay, self.stretch, tol)
        # The small mesh shows too little of the decay to plan beyond the usual one.
        if LEAST_GROWTH * np.prod(self.mesh) < np.prod(self._usual):
            finer = as_mesh(np.maximum(self.mesh, np.minimum(finer, self._usual)))
        self.mesh = self._usual = finer


def shrunk(mesh: Mesh, n_points: int, varies: Array) -> Mesh:
    """Return a mesh of this shape with no more than so many points."""
    return mesh if np.prod(mesh) <= n_points else mesh_within(n_points, np.array(mesh) - 1, varies)


def smallest_mesh(integrand: Integrand, stretch: Map, tol: float, per_rate: float) -> Mesh:
    """Choose so many divisions for each unit of the rate, unless fewer usually meet ``tol``."""
    rates = stretch.rates
    counts = np.minimum(2 + per_rate * rates, usual_divisions(rates, _FIRST_AIM * tol))
    return _allowed(integrand, stretch, np.maximum(fewest_divisions(rates), counts), tol)


def _first_mesh(integrand: Integrand, stretch: Map, tol: float, n_probed: int) -> Mesh:
    """Choose the mesh that the rates suggest, or a much smaller one to measure the decay first.

    That smaller one has at least ``n_probed`` points, as many as the gap scan and the certificate
    have visited. Fewer would save no time that a user could notice.
    """
    rates = stretch.rates
    final, sizing = (
        np.maximum(fewest_divisions(rates), usual_divisions(rates, error).round())
        for error in (_FIRST_AIM * max(tol, ROUND_OFF), _SIZING_ERROR)
    )
    shortfall = n_probed / np.prod(sizing, where=integrand.varies)
    sizing *= max(1, shortfall) ** (1 / max(1, integrand.varies.sum()))
    worth_it = np.prod(final / sizing, where=integrand.varies) > _WORTH_SIZING
    return _allowed(integrand, stretch, sizing if worth_it else final, tol)


def next_mesh(integrand: Integrand, decay: Decay, stretch: Map, tol: float) -> Mesh:
    """Give each axis the divisions that bring its part of the error to an equal part of ``tol``."""
    tol = max(tol - ROUND_OFF, ROUND_OFF)
    parts = decay.along_axes / (decay.along_axes.sum() + 1e-300) * decay.error
    parts = np.maximum(parts, _LEAST_PART * parts.max())
    e_folds = np.log(np.maximum(1, parts * integrand.varies.sum() / (_AIM * tol)))
    slopes = np.minimum(_UNDO_CAUTION * decay.slopes + 1e-9, _PLANNED_SLOPE / stretch.rates)
    most = (stretch if integrand.varies.all() else Stretch).LONGEST_STEP * decay.mesh
    steps = e_folds / slopes
    steps += np.maximum(_LEAST_MARGIN, _MARGIN_PER_DOUBLING * steps**2 / decay.mesh)
    counts = np.ceil(decay.mesh + steps).clip(max=most)
    while (weak := weak_errors(decay, stretch, counts) * integrand.varies).sum() > 0.9 * tol:
        counts[weak.argmax()] += 1
    return _allowed(integrand, stretch, np.minimum(counts, most), tol)


def _allowed(integrand: Integrand, stretch: Map, counts: Array, tol: float) -> Mesh:
    """Round divisions up to whole numbers, and to enough that no harmonic can hide."""
    fewest = integrand.divisions_to_see(_AIM * tol / 6, stretch.widest_steps)
    counts = np.where(integrand.varies, np.maximum(np.ceil(counts), fewest), 1)
    return as_mesh(counts)


@dataclass(frozen=True, eq=False)
class Pilot:
    sizes: Array  # the magnitude of the integrand on a small mesh


def best_stretch(
    driver: Driver, integrand: Integrand, spots: HotSpots, tol: float, max_points: int
) -> tuple[Stretch, int]:
    """Choose how to stretch the mesh, and count the k-points that the choice took.

    The weight of a feature is what the cells of a small pilot mesh around it add to the integral.
    Weights that the spots already have serve unless the integral is large.
    """
    stretch, spent = fit_stretch(spots), 0
    rates = stretch.rates[integrand.varies]
    expected = min(max_points, float(np.prod(usual_divisions(rates, min(tol, 1)))))
    if rates.max(initial=0) < RATE_WORTH_THINNING or expected < _POINTS_WORTH_A_PILOT:
        return stretch, 0
    if spots.weights is None or expected > _POINTS_WORTH_A_SECOND_LOOK:
        weights, spent = _weights_by_a_pilot(driver, integrand, stretch, spots.kpoints)
        spots = replace(spots, weights=weights)
    e_folds = e_folds_felt(tol)
    weighted = replace(
        fit_stretch(thinned(spots, e_folds)),
        full_rates=stretch.rates,
        faintest=np.exp((LEAST_SHARE - 1) * e_folds),
    )
    return weighted if stretch_gain(integrand, stretch, weighted) > WORTH_IT else stretch, spent


def e_folds_felt(tol: float) -> float:
    """Return the logarithm of how much weaker a feature may be and still matter."""
    return _E_FOLDS_OF_WEIGHT * max(1, np.log(_USUAL_SIZE / tol) / np.log(_USUAL_SIZE / TOLERANCE))


def thinned(spots: HotSpots, e_folds: float) -> HotSpots:
    """Lower the rates of the features that weigh little, so that they get fewer points."""
    assert spots.weights is not None
    weakness = np.log((spots.weights.max() + 1e-300) / (spots.weights + 1e-300))
    needed = np.clip(1 - weakness / e_folds, LEAST_SHARE, 1)
    return replace(spots, rates=spots.rates * needed[:, None])


def _weights_by_a_pilot(
    driver: Driver, integrand: Integrand, stretch: Stretch, kpoints: Array
) -> tuple[Array, int]:
    n_points = min(PILOT_POINTS, _PILOT_DIVISIONS ** int(integrand.varies.sum()))
    mesh = mesh_within(n_points, 1 + stretch.rates, integrand.varies)
    axes, slopes = zip(*stretch.nodes(mesh), strict=True)
    volumes = product_points(slopes).prod(axis=1).reshape(mesh) / np.prod(mesh)
    sizes = volumes * driver.stage(measure_sizes, driver, integrand, list(axes)).sizes
    after = [
        np.searchsorted(nodes - nodes[0], (k - nodes[0]) % 1)
        for nodes, k in zip(axes, kpoints.T, strict=True)
    ]
    around = [
        sizes[tuple((i - step) % n for i, step, n in zip(after, corner, mesh, strict=True))]
        for corner in product((0, 1), repeat=3)
    ]
    return np.linalg.norm(around, axis=0), sizes.size


def measure_sizes(driver: Driver, integrand: Integrand, axes: list[Array]) -> Pilot:
    """Measure the magnitude of the integrand on a small pilot mesh."""
    planes = max(1, task_points(integrand.n_wann) // (len(axes[1]) * len(axes[2])))
    tasks = [[part, *axes[1:]] for part in paired_pieces(axes[0], planes)]
    values = np.concatenate(list(driver.each(integrand, tasks, "placing the mesh")))
    return Pilot(np.abs(values).max(axis=1).reshape(*map(len, axes)))
