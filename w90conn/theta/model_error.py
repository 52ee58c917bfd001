"""How far θ may be from the limit of a fine ab initio mesh, judged from one run.

It is an estimate, not a bound. ``docs/accuracy.md`` says how well it holds.
"""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.driver.core import Driver
from w90conn.model.fields import is_point_like
from w90conn.model.group.decide import Group
from w90conn.model.model import Model
from w90conn.notes import hold_warnings
from w90conn.pipeline.asymmetry import SYMMETRY_NOISE
from w90conn.pipeline.bands import spectrum_of
from w90conn.pipeline.gap import Insulator, gap_is_in_doubt
from w90conn.pipeline.integrals import small_mesh
from w90conn.pipeline.job import Context
from w90conn.pipeline.prepare import prepare
from w90conn.runs.reopen import with_positions
from w90conn.runs.run import ABOUT_THE_ORIGIN, LEFT_OUT, NOT_IN_THE_FILES, Run
from w90conn.theta.indicators import Indicators, measure
from w90conn.theta.result import ModelError
from w90conn.units import nearest_quantised
from w90conn.zone.integration.maps import Stretch
from w90conn.zone.integration.trapezoid import gradient_of_theta

# What each indicator is multiplied by, for 85 to 90 % of the true errors of generated crystals to
# lie within the estimate. tools/calibrate.py measures that.
_ALIASING, _DIFFERENCES, _ORIGIN, _DISENTANGLEMENT = 4.0, 3.0, 4.0, 8.0
_POSITION_MATRIX = 1.5  # its parts can cancel in the first order, and not in the whole
# The size of θ's parts stands in for a θ that is small by accident, up to this many times θ.
_MOST_CANCELLATION = 30
# With no position matrix at all: the centres alone typically miss this part of θ.
_CENTRES_ALONE = 0.5
# With no empty bands, θ comes from r(R) alone, whose tails are long. The true errors are then two
# to five times the indicators.
_NO_EMPTY_BANDS = 4.0

STEPS, BAND_ORDER = "change between the meshes", "order of the bands"
BROKEN_SYMMETRY = "asymmetry of the model"
REMEDIES = {
    BROKEN_SYMMETRY: "use a finer ab initio mesh, or --symmetrise",
    STEPS: "add a run on a finer ab initio mesh",
    BAND_ORDER: "use a finer ab initio mesh, or one that holds the point of the smallest gap",
    "interpolation": "use a finer ab initio mesh, or better localised Wannier functions",
    "finite differences": "use a finer ab initio mesh",
    "position scheme": "keep the .mmn, .eig and .chk files, and use their equivariant positions",
    "disentanglement": "set dis_froz_max above the gap, so that the occupied bands are kept",
}


def estimate_model_error(
    context: Context,
    insulator: Insulator,
    group: Group | None,
    theta: float,
    *,
    wanted: bool = True,
    is_forced: bool = False,
) -> ModelError:
    """Estimate the model's error, if it has one. A gap in doubt is told even if not ``wanted``."""
    run = insulator.run
    if gap_is_in_doubt(insulator, group):
        return combined({BAND_ORDER: np.pi})
    if is_forced and run.has_listed_centres and group and wanted:
        # Of all that is wrong with the model, only what breaks the symmetry can move this θ.
        bar = group.asymmetry.error_bar
        is_exact = run.is_exact and np.isfinite(group.asymmetry.model_error)
        return ModelError() if is_exact else combined({BROKEN_SYMMETRY: bar})
    if run.is_exact or not wanted:
        return ModelError()
    # The distance from 0 or π, which is all of θ that the positions can change.
    free = nearest_quantised(theta, insulator.dimensions)[1]
    found = _indicators(context, insulator)
    factor = 1 if insulator.has_empty_bands else _NO_EMPTY_BANDS
    of_the_gap = insulator.gap_error.of_the_inverse if insulator.gap_error else 0.0
    parts = {
        "interpolation": max(factor * _ALIASING * found.aliasing, free * of_the_gap),
        "finite differences": factor * _DIFFERENCES * found.differences,
    }
    if run.position_defect == ABOUT_THE_ORIGIN:
        parts["position scheme"] = _ORIGIN * found.origin
    elif run.position_defect == LEFT_OUT:
        parts["position scheme"] = _POSITION_MATRIX * found.position_matrix
    elif run.position_defect == NOT_IN_THE_FILES:
        # With the centres unknown, all that is known of θ is that it is near 0 or π.
        unlisted = free + SYMMETRY_NOISE
        parts["position scheme"] = _CENTRES_ALONE * free if run.has_listed_centres else unlisted
    if insulator.empty_weight is not None:
        scale = min(found.size, _MOST_CANCELLATION * free)
        missed = np.sqrt(insulator.empty_weight)
        parts["disentanglement"] = _DISENTANGLEMENT * scale * float(missed)
    return combined(parts)


def lasting_parts(run: Run) -> set[str]:
    """Name the parts of the estimate that no mesh removes."""
    lacks_positions = run.position_defect in (LEFT_OUT, NOT_IN_THE_FILES)
    return {BAND_ORDER, "disentanglement", *["position scheme"] * lacks_positions}


def combined(parts: dict[str, float]) -> ModelError:
    largest = max(parts, key=parts.__getitem__)
    return ModelError(
        theta_model_error=min(np.pi, float(np.linalg.norm(list(parts.values())))),
        model_error_parts=parts,
        model_error_advice=f"Its largest part is the {largest}: {REMEDIES[largest]}.",
    )


def _indicators(context: Context, insulator: Insulator) -> Indicators:
    run, compact = insulator.run, insulator.compact
    if run.position_defect == LEFT_OUT:
        with hold_warnings():  # the position matrix that was left out shows what it is worth
            compact = spectrum_of(context, prepare(context, with_positions(run.bare, None))).compact
    model = compact.model
    own_centres = model.centres + compact.origin - compact.shifts @ run.model.lattice
    stretch, mesh = small_mesh(insulator)
    # Where no mesh is known, the reach of the hoppings stands in for it.
    first = run.bare
    ab_initio = first.mesh or as_mesh(np.maximum(1, 2 * np.abs(first.model.rvectors).max(axis=0)))
    inputs = model, insulator.n_occupied, stretch, mesh, own_centres, first.model.lattice, ab_initio
    return context.driver.stage(measure_indicators, context.driver, *inputs)


def measure_indicators(
    driver: Driver,
    model: Model,
    n_occupied: int,
    stretch: Stretch,
    mesh: Mesh,
    own_centres: Array,
    lattice: Array,
    ab_initio: Mesh,
) -> Indicators:
    """Sum the gradient of θ on ``mesh``, and compute the indicators of the ab initio mesh."""
    gradient = gradient_of_theta(driver, model, n_occupied, stretch, mesh, not is_point_like(model))
    return measure(model, gradient, own_centres, lattice, ab_initio)
