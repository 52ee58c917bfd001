"""Integrals over the zone of an insulator: where they need points, and how many digits."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from w90conn.arrays import (
    Array,
    Mesh,
)
from w90conn.model.compact import Compact
from w90conn.model.model import Trial
from w90conn.pipeline.bands import FilledBands
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.job import Context
from w90conn.zone.integration.adaptive import Tighter, integrate
from w90conn.zone.integration.integrands import Integral, Integrand, Tables, ThetaDensity
from w90conn.zone.integration.maps import HotSpots, Stretch, fit_symmetric_stretch
from w90conn.zone.integration.orbits import Operations
from w90conn.zone.integration.trapezoid import mesh_within
from w90conn.zone.smoothness import Gauge

_RATE_PER_RANGE = 1.1  # measured on lattice Dirac models, far from their inversions
# The mesh of an estimate depends on the run alone, and leaves it good to about a third.
# A point costs as much as four of the gap scan's boxes, so there are at most half as many.
_FEWEST_DIVISIONS, _DIVISIONS_PER_RATE = 4, 1.4
_FEWEST_POINTS, _POINTS_PER_BOX = 216, 0.5
# A mesh that is too coarse for the longest hoppings mistakes the gradient at short bonds for
# theirs, so a finer run would get a larger error. This is avoided while the gradient is small.
_DIVISIONS_PER_REACH, _CHEAP_ELEMENTS = 3.5, 2**20
_SINGLE_PRECISION = 2.0**-23
_LEAST_AMPLIFICATION = 30  # of a rounding error by the products in the density, at any gap


class Gauged(NamedTuple):
    """The model and its trial orbitals in one set of axes, with the largest rates along those."""

    compact: Compact
    trial: Trial
    rates: Array


def integrate_over_zone(
    context: Context,
    integrand: Integrand,
    insulator: Insulator,
    gauge: Gauge | None = None,
    *,
    tighter: Tighter | None = None,
    operations: Operations | None = None,
) -> Integral:
    """Average an integrand, which is in the :func:`mesh_axes_of` the insulator, over the zone.

    The ``gauge`` is that of the integrand, if it has one.
    """
    driver, settings, compact = context.driver, context.settings, mesh_axes_of(context, insulator)
    inputs = (
        driver,
        integrand,
        hot_spots(insulator, compact, gauge, with_weights=isinstance(integrand, ThetaDensity)),
        settings.tol,
        settings.max_points,
    )
    return integrate(*inputs, mesh=settings.mesh, tighter=tighter, operations=operations)


def integrate_in_gauge(
    context: Context,
    make: Callable[[Tables, Trial], Integrand],
    insulator: Insulator,
    gauge: Gauge,
) -> Integral:
    """Average ``make(tables, trial)`` over the zone."""
    compact, trial, _ = in_axes(insulator, gauge, mesh_axes_of(context, insulator))
    integrand = make(Tables.of(compact.model), trial)
    return integrate_over_zone(context, integrand, insulator, gauge)


def mesh_axes_of(context: Context, bands: FilledBands) -> Compact:
    """Return the model in the axes of its integrals.

    A mesh with equal divisions is the same set of points in any axes. Another mesh is meant
    along the user's.
    """
    is_unequal = len(set(context.settings.mesh or ())) > 1
    return bands.compact.in_user_axes() if is_unequal else bands.compact


def in_axes(insulator: Insulator, gauge: Gauge, compact: Compact) -> Gauged:
    trial = compact.own_trial(insulator.compact.user_trial(gauge.trial))
    return Gauged(compact, trial, hot_spots(insulator, compact, gauge).fastest)


def hot_spots(
    insulator: Insulator,
    compact: Compact,
    gauge: Gauge | None = None,
    *,
    with_weights: bool = False,
) -> HotSpots:
    """Find where the bands or the gauge change fast, in the axes of ``compact``."""
    own, probed = insulator.compact, [insulator.scan.boxes, insulator.scan.minima]
    probed += [gauge.boxes, gauge.minima] if gauge else []
    kpoints, rates = (np.vstack([getattr(x, y) for x in probed]) for y in ("centres", "rates"))
    # Where the bands are stationary, their curvature sets the rate, which the probes miss.
    rates = np.maximum(rates, _RATE_PER_RANGE * own.ranges)
    weights = gauge.weights_around(kpoints) if gauge and with_weights else None
    if compact is own:
        return HotSpots(kpoints, rates, weights)
    return HotSpots(own.user_kpoint(kpoints), rates @ np.abs(own.basis), weights)


def small_mesh(insulator: Insulator, most_points: float = np.inf) -> tuple[Stretch, Mesh]:
    """Choose a mesh that is fine enough for an estimate, and holds −k with every k."""
    model, n_boxes = insulator.compact.model, len(insulator.scan.boxes)
    stretch = fit_symmetric_stretch(hot_spots(insulator, insulator.compact))
    varies, reach = np.asarray(model.rvectors.any(axis=0)), np.abs(model.rvectors).max(axis=0)
    enough = np.prod(_FEWEST_DIVISIONS + _DIVISIONS_PER_RATE * stretch.rates, where=varies)
    n_points = max(_FEWEST_POINTS, min(float(enough), _POINTS_PER_BOX * n_boxes))
    for_hoppings = np.prod(_DIVISIONS_PER_REACH * reach, where=varies)
    n_points = max(n_points, min(float(for_hoppings), _CHEAP_ELEMENTS / model.n_wann**2))
    return stretch, mesh_within(min(n_points, most_points), stretch.rates, varies)


def cheapest_precision(context: Context, insulator: Insulator) -> tuple[type, float]:
    """Choose the precision of an integral, and bound all that rounding leaves of θ, in radians."""
    model, gaps, stored = insulator.compact.model, insulator.scan.minima.values, 0.0
    # A large model keeps its positions or overlaps in single precision. θ changes in proportion
    # to their rounding, which grows with the centres' distance in cells.
    if model.position.dtype == np.complex64 or insulator.has_rounded_overlaps:
        farthest = float(np.abs(model.centres @ np.linalg.inv(model.lattice)).max())
        stored = _SINGLE_PRECISION * _LEAST_AMPLIFICATION * max(1.0, farthest)
    if context.settings.mesh or not len(gaps):
        return float, stored
    # In single precision, θ changes by about the rounding of H over the gap.
    size = max(np.linalg.norm(x, axis=1).max() for x in model.hamiltonian)
    rounding = _SINGLE_PRECISION * max(_LEAST_AMPLIFICATION, float(size / gaps[0]))
    return (
        (np.float32, rounding + stored) if rounding < context.settings.tol / 5 else (float, stored)
    )
