"""How far θ may be from the limit of a fine ab initio mesh, judged from one run.

It is an estimate, not a bound. ``docs/accuracy.md`` says how well it holds.
"""

from __future__ import annotations

import numpy as np

from w90conn.accuracy.gradient import gradient_of_theta
from w90conn.accuracy.indicators import Indicators, measure
from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.driver.core import Driver
from w90conn.model.compact import with_axes
from w90conn.model.fields import is_point_like
from w90conn.model.model import Model
from w90conn.notes import hold_warnings
from w90conn.pipeline.problem import Problem
from w90conn.results.base import ResultFields
from w90conn.runs.run import ABOUT_THE_ORIGIN, LEFT_OUT, NOT_IN_THE_FILES
from w90conn.units import nearest_quantised
from w90conn.zone.integration.integrands import Integral
from w90conn.zone.integration.maps import Stretch, fit_stretch
from w90conn.zone.integration.uniform import mesh_within

# What each indicator is multiplied by, for 85 to 90 % of the true errors of generated crystals to
# lie within the estimate. tools/calibrate.py measures that.
_ALIASING, _DIFFERENCES, _ORIGIN, _DISENTANGLEMENT = 4.0, 3.0, 4.0, 8.0
# The size of θ's parts stands in for a θ that is small by accident, up to this many times θ.
_MOST_CANCELLATION = 30
# With no position matrix at all: the centres alone typically miss this part of θ.
_CENTRES_ALONE = 0.5
# With no empty bands, θ comes from r(R) alone, whose tails are long. The true errors are then two
# to five times the indicators.
_NO_EMPTY_BANDS = 4.0
# How far from 0 or π (rad) an unsymmetrised model with positions from its hoppings can be.
SYMMETRY_NOISE = 3e-3

# One point of the gradient costs up to four of θ's, so this share keeps it within a tenth.
_SHARE_OF_POINTS = 0.02
_FEWEST_POINTS = 216
_DIVISIONS_PER_RATE = 3.0  # beyond this the gradient is far more accurate than the estimate

REMEDIES = {
    "interpolation": "use a finer ab initio mesh, or better localised Wannier functions",
    "finite differences": "use a finer ab initio mesh",
    "position scheme": "keep the .mmn, .eig and .chk files, and use their equivariant positions",
    "disentanglement": "set dis_froz_max above the gap, so that the occupied bands are kept",
}


def estimate_model_error(problem: Problem, theta: Integral) -> ResultFields:
    """Empty for a model that is exact."""
    run = problem.run
    if run.seed is None or run.is_exact:
        return {}
    # The distance from 0 or π, which is all of θ that the positions can change.
    free = nearest_quantised(theta.value[0], problem.extent.dimensions.value)[1]
    found = _indicators(problem, theta.n_points)
    factor = _NO_EMPTY_BANDS if problem.n_occupied == run.model.n_wann else 1
    parts = {
        "interpolation": factor * _ALIASING * found.aliasing,
        "finite differences": factor * _DIFFERENCES * found.differences,
    }
    if run.position_defect == ABOUT_THE_ORIGIN:
        parts["position scheme"] = _ORIGIN * found.origin
    elif run.position_defect == LEFT_OUT:
        parts["position scheme"] = found.position_matrix
    elif run.position_defect == NOT_IN_THE_FILES:
        # With the centres unknown, all that is known of θ is that it is near 0 or π.
        unlisted = free + SYMMETRY_NOISE
        parts["position scheme"] = _CENTRES_ALONE * free if run.has_listed_centres else unlisted
    if run.mesh_data:
        scale = min(found.size, _MOST_CANCELLATION * free)
        missed = np.sqrt(run.mesh_data.empty_weight(problem.n_occupied))
        parts["disentanglement"] = _DISENTANGLEMENT * scale * float(missed)
    return combined(parts)


def combined(parts: dict[str, float]) -> ResultFields:
    largest = max(parts, key=parts.__getitem__)
    return dict(
        theta_model_error=min(np.pi, float(np.linalg.norm(list(parts.values())))),
        model_error_parts=parts,
        model_error_advice=f"Its largest part is the {largest}: {REMEDIES[largest]}.",
    )


def _indicators(problem: Problem, n_points: int) -> Indicators:
    run, boxes = problem.run, problem.survey.boxes
    if run.position_defect == LEFT_OUT:
        with hold_warnings():  # the position matrix that was left out shows what it is worth
            run = problem.files.with_positions(None)
    model = with_axes(run.model, problem.compact.basis)
    stretch = fit_stretch(problem.hot_spots(problem.compact), symmetric=True)
    varies = np.asarray(model.rvectors.any(axis=0))
    enough = np.prod(4 + _DIVISIONS_PER_RATE * stretch.rates, where=varies)
    affordable = max(_FEWEST_POINTS, _SHARE_OF_POINTS * (n_points + 4 * len(boxes)))
    mesh = mesh_within(min(float(enough), affordable), stretch.rates, varies)
    # Where no mesh is known, the reach of the hoppings stands in for it.
    ab_initio = run.mesh or as_mesh(np.maximum(1, 2 * np.abs(run.model.rvectors).max(axis=0)))
    inputs = model, problem.n_occupied, stretch, mesh, run.model.lattice, ab_initio
    return problem.driver.stage(measure_indicators, problem.driver, *inputs)


def measure_indicators(
    driver: Driver,
    model: Model,
    n_occupied: int,
    stretch: Stretch,
    mesh: Mesh,
    lattice: Array,
    ab_initio: Mesh,
) -> Indicators:
    """A stage. The gradient of θ is summed on ``mesh``; ``ab_initio`` is along ``lattice``."""
    gradient = gradient_of_theta(driver, model, n_occupied, stretch, mesh, not is_point_like(model))
    return measure(model, gradient, lattice, ab_initio)
