"""The integral for θ, from the exact connection or by finite differences."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.model.group.decide import Group
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.integrals import cheapest_precision, hot_spots, in_axes, integrate_in_gauge
from w90conn.pipeline.job import Context
from w90conn.theta.second_gauge import smooth_image
from w90conn.units import theta_difference
from w90conn.zone.integration.adaptive import integrate
from w90conn.zone.integration.differences import Links, OnMesh
from w90conn.zone.integration.integrands import Integral, ThetaDensity
from w90conn.zone.integration.trapezoid import mesh_mean
from w90conn.zone.integration.two_gauges import TwoDensities
from w90conn.zone.smoothness import Gauge

PART_OF_THETA = 0.02  # no ab initio model is better than this
_CLEARLY = 3  # error bars, within which every true error lies
_TIGHTEST = 1e-6  # rad; what the rounding in Wannier90's files leaves of θ


def integrate_theta(
    context: Context, insulator: Insulator, gauge: Gauge, group: Group | None
) -> Integral:
    """Integrate θ. The default tolerance tightens for one that is small but clearly not zero."""
    settings, dimensions = context.settings, insulator.dimensions
    precision, rounding = cheapest_precision(context, insulator)

    def tighter(theta: Array, error: float) -> float:
        size = abs(theta_difference(theta[0], 0, dimensions))
        is_clear = size > _CLEARLY * max(error, rounding)
        return max(PART_OF_THETA * size, rounding, _TIGHTEST) if is_clear else np.inf

    rule = tighter if settings.tol_is_default else None
    if not settings.mesh and (image := smooth_image(insulator, gauge, group)):
        compact, lattice = insulator.compact, insulator.run.model.lattice
        pair = TwoDensities(
            compact.model, gauge, precision, image, image.translation(lattice), image.breaking
        )
        spots = hot_spots(insulator, compact, gauge, with_weights=True)
        # What is left of a θ that symmetry forces is noise, which needs no further digits.
        inputs = context.driver, pair, spots, settings.tol, settings.max_points
        integral = integrate(*inputs, tighter=None if image.holds else rule)
    else:
        integral = integrate_in_gauge(
            context, partial(ThetaDensity, precision=precision), insulator, gauge, rule
        )
    return replace(integral, error=max(integral.error, rounding))


def finite_difference_theta(
    context: Context, insulator: Insulator, gauge: Gauge, mesh: Mesh
) -> float:
    """Compute θ by the paper's finite differences, on a mesh along the user's axes."""
    compact, trial, _ = in_axes(insulator, gauge, insulator.compact.in_user_axes())
    links = Links(compact.model, trial)
    integrand = OnMesh(links, links.theta_density, 1, mesh)
    return float(mesh_mean(context.driver, integrand, mesh, "finite differences")[0])
