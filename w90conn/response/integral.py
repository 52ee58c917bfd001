"""Derivatives of θ as means over the zone, which need no gauge.

The densities are those of ``geometry.connection``. They grow as one over the gap, so they are
integrated times the gap, which makes them angles as the rules of the integral expect.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.driver.checkpoint import digest
from w90conn.geometry.connection import response_density
from w90conn.model.compact import Compact, with_axes
from w90conn.model.fields import Fields
from w90conn.model.model import Model
from w90conn.model.series import MeshSeries
from w90conn.model.terms import Terms, distance_between
from w90conn.pipeline.bands import FilledBands
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.integrals import cheapest_precision, integrate_over_zone, mesh_axes_of
from w90conn.pipeline.job import Context
from w90conn.zone.integration.integrands import Invariant, Tables, handedness, theta_rate
from w90conn.zone.integration.orbits import Operations

_PART_OF_LARGEST = 0.01  # the default tolerance
_LOOSEST, _TIGHTEST = 0.1, 1e-6  # rad; the second is what the rounding of the files leaves


class Derivative(NamedTuple):
    """Some derivatives of θ, with one error for all of them."""

    values: Array
    error: float
    tol: float  # that it aimed at in the end
    n_points: int

    @property
    def converged(self) -> bool:
        return self.error <= self.tol

    def times(self, factor: float) -> Derivative:
        size = abs(factor)
        return Derivative(self.values * factor, self.error * size, self.tol * size, self.n_points)


class Perturbations(NamedTuple):
    """Some changes of H, as in ``response_density``, in the run's own labels."""

    rvectors: Array
    operators: Array  # (R, c, N, N)
    weights: Array  # (c, N, changes)


class ResponseDensity(Invariant):
    """This is ``factor`` times the density of the response to each of some perturbations."""

    def __init__(
        self,
        bands: FilledBands,
        compact: Compact,
        precision: type,
        of: Perturbations,
        factor: float = 1,
    ) -> None:
        weights = factor * handedness(compact.model.lattice) * of.weights
        function = partial(response_density, bands.n_occupied, weights)
        super().__init__([Tables.of(compact.model, precision)], function, weights.shape[2])
        rvectors, operators = compact.own_terms(of.rvectors, of.operators)
        self.operators = MeshSeries(rvectors, operators, precision, hermitian=True)
        self.varies, self.key = (
            self.varies | rvectors.any(axis=0),
            digest(self.key, rvectors, operators),
        )

    def __call__(self, axes: Sequence[Array]) -> Array:
        (fields,) = self.fields
        return self._with(fields.over(axes), self.operators.over(axes, fields.batch))

    def at(self, kpoints: Array) -> Array:
        (fields,) = self.fields
        return self._with(fields.at(kpoints), self.operators.at(kpoints, fields.batch))

    def _with(self, fields: Iterator[Fields], operators: Iterator[Array]) -> Array:
        return np.concatenate(
            [self.function(x, y[:, 0]) for x, y in zip(fields, operators, strict=True)]
        )


def integrate_response(
    context: Context, insulator: Insulator, of: Perturbations, rotations: Array | None = None
) -> Derivative:
    """Integrate responses in rad/eV: to a given tolerance, or to 1 % of the largest.

    The ``rotations`` of k, in the compact axes, must leave the density of each as it is.
    """
    gap, is_default = float(insulator.scan.minima.values[0]), context.settings.tol_is_default
    aim = context.with_settings(tol=_LOOSEST if is_default else context.settings.tol * gap)
    operations = None if rotations is None else Operations.keeping(rotations, of.weights.shape[2])

    def integrate(precision: type, rounding: float) -> Derivative:
        density = ResponseDensity(insulator, mesh_axes_of(context, insulator), precision, of, gap)
        tighter = partial(_usual_tolerance, rounding) if is_default else None
        found = integrate_over_zone(aim, density, insulator, tighter=tighter, operations=operations)
        error = max(found.error, rounding)
        tol = min(found.tol, tighter(found.value, error)) if tighter else found.tol
        return Derivative(found.value, error, tol, found.n_points)

    precision, rounding = cheapest_precision(aim, insulator)
    found = integrate(precision, rounding)
    # A response may turn out so small that single precision spoils its first digits.
    if is_default and rounding < (size := np.abs(found.values).max()) < rounding / _PART_OF_LARGEST:
        found = integrate(
            *cheapest_precision(aim.with_settings(tol=_PART_OF_LARGEST * size), insulator)
        )
    return found.times(1 / gap)


def response_to_change(context: Context, insulator: Insulator, change: Terms) -> Derivative:
    """Compute dθ/dx for the Hamiltonian H + x δH, where ``change`` is δH(R) in the run's labels."""
    size = float(np.linalg.norm(change.values, 2, axis=(1, 2)).sum())  # eV; it bounds δH(k)
    if not size or not insulator.has_empty_bands:
        return Derivative(np.zeros(1), 0.0, 0.0, 0)
    context = context.with_settings(tol=context.settings.tol / size)
    return integrate_response(context, insulator, as_perturbation(change, 1 / size)).times(size)


def as_perturbation(change: Terms, factor: float = 1.0) -> Perturbations:
    rvectors, terms = change
    return Perturbations(rvectors, factor * terms[:, None], np.ones((1, terms.shape[1], 1)))


def response_along_family(
    context: Context, insulator: Insulator, before: Model, after: Model, step: float
) -> Derivative:
    """Compute dθ/dλ from two models that are a tiny ``step`` apart, whose centres may move too."""
    basis = mesh_axes_of(context, insulator).basis
    own, before, after = (with_axes(x, basis) for x in (insulator.run.model, before, after))
    # The density is divided by how fast the model changes, in gaps and cells for each unit of λ.
    moves = np.abs((after.centres - before.centres) @ np.linalg.inv(own.lattice)).max()
    gap = insulator.scan.minima.values.min(initial=np.inf)
    speed = (distance_between(before, after) / gap + moves) / abs(step) or 1.0
    rate = theta_rate([own, before, after], step * speed / 2, insulator.n_occupied)
    found = integrate_over_zone(
        context.with_settings(tol=_LOOSEST), rate, insulator, tighter=partial(_usual_tolerance, 0.0)
    )
    return Derivative(found.value, found.error, found.tol, found.n_points).times(speed)


def _usual_tolerance(rounding: float, values: Array, error: float) -> float:
    return max(_PART_OF_LARGEST * max(float(np.abs(values).max()), error), rounding, _TIGHTEST)
