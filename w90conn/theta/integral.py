"""The integral for θ: from the exact connection, or by finite differences.

A crystal that nearly has inversion or time reversal is integrated in two gauges at once: its own,
and the image of that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from w90conn.arrays import Array, Mesh, unique_rows
from w90conn.model.compact import Compact
from w90conn.model.group.decide import Group
from w90conn.model.lattice import integer_inverse
from w90conn.model.model import Trial
from w90conn.pipeline.asymmetry import Split, split_by
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.integrals import (
    cheapest_precision,
    hot_spots,
    in_axes,
    integrate_in_gauge,
    integrate_over_zone,
    mesh_axes_of,
)
from w90conn.pipeline.job import Context
from w90conn.units import theta_difference
from w90conn.zone.integration.adaptive import integrate
from w90conn.zone.integration.differences import Links, OnMesh
from w90conn.zone.integration.direct import DirectDensity
from w90conn.zone.integration.integrands import Integral, Tables, ThetaDensity
from w90conn.zone.integration.trapezoid import mesh_mean
from w90conn.zone.integration.two_gauges import TwoDensities
from w90conn.zone.smoothness import Gauge

_FEWEST_FUNCTIONS = 12  # with fewer, the plain integral takes a second or two
_SAMPLES = 16
_SAFETY = 4  # the largest misfit anywhere, over that at the samples
PART_OF_THETA = 0.02  # no ab initio model is better than this
_CLEARLY = 3  # error bars, within which every true error lies
_TIGHTEST = 1e-6  # rad; what the rounding in Wannier90's files leaves of θ


@dataclass(frozen=True, eq=False)
class Image:
    """This applies an operation with its matrix D to trial orbitals in the compact labels."""

    compact: Compact
    split: Split
    holds: bool  # whether the crystal's group forces θ
    breaking: float  # how far the operation changes H(k), over the smallest gap

    def __call__(self, own: Trial) -> Trial:
        trial, operation = self.compact.user_trial(own), self.split.operation
        matrix, points = self.split.matrix, self.split.sites.points
        rows, columns = np.nonzero(matrix)
        moves = points[columns] @ operation.rotation.T + operation.translation - points[rows]
        moves, kind = unique_rows(np.rint(moves).astype(int))
        parts = np.zeros((len(moves), *matrix.shape), complex)
        parts[kind, rows, columns] = matrix[rows, columns]
        before = trial.coefficients.conj() if operation.is_antiunitary else trial.coefficients
        cells, place = unique_rows(
            (moves[:, None] + trial.cells @ operation.rotation.T).reshape(-1, 3)
        )
        after = np.zeros((len(cells), *before.shape[1:]), complex)
        np.add.at(after, place, np.concatenate(parts[:, None] @ before))
        return self.compact.own_trial(Trial(cells, after))

    def translation(self, lattice: Array) -> Array:
        """Return where the operation takes the origin. ``lattice`` is the user's."""
        origin, operation = self.compact.origin @ np.linalg.inv(lattice), self.split.operation
        moved = operation.translation + operation.rotation @ origin - origin
        return moved @ integer_inverse(self.compact.basis)


def smooth_image(insulator: Insulator, gauge: Gauge, group: Group | None) -> Image | None:
    """Find the operation that best reverses both θ and k, if it surely keeps the gauge smooth.

    The image is a smooth gauge of the image of H. If that differs from H by δ, the occupied
    projectors differ by at most about δ over the gap, and σ_min falls by no more than that.
    """
    spectrum, minima = insulator.spectrum, insulator.scan.minima
    if spectrum.n_wann < _FEWEST_FUNCTIONS or not len(minima) or not group:
        return None
    misfits, operations = group.misfits, group.misfits.candidates.operations
    fitted = [
        i for i in group.reversing(misfits.matrices) if operations[i].is_inversion_or_identity
    ]
    best = min(fitted, key=lambda i: (round(misfits.worst[i], 7), i))
    split, compact = split_by(insulator.run.model, group, best), insulator.compact
    kpoints = np.vstack([minima.centres, np.random.default_rng(0).random((_SAMPLES, 3))])
    rest = split.at(compact.user_kpoint(kpoints))[0][:, 0]
    breaking = 2 * float(np.abs(np.linalg.eigvalsh(rest)).max() / minima.values[0])
    sigma = gauge.minima.values[0] / np.linalg.norm(gauge.trial.coefficients, 2, axis=(1, 2)).sum()
    image = Image(compact, split, bool(group.reversing(group.binding)), breaking)
    return image if _SAFETY * breaking < sigma else None


def integrate_theta(
    context: Context, insulator: Insulator, single: Tables, gauge: Gauge, group: Group | None
) -> Integral:
    """Integrate θ. The default tolerance tightens for one that is small but clearly not zero.

    The tables in ``single`` precision are used if that is precise enough.
    """
    settings, dimensions = context.settings, insulator.dimensions
    precision, rounding = cheapest_precision(context, insulator)

    def tighter(theta: Array, error: float) -> float:
        size = abs(theta_difference(theta[0], 0, dimensions))
        is_clear = size > _CLEARLY * max(error, rounding)
        return max(PART_OF_THETA * size, rounding, _TIGHTEST) if is_clear else np.inf

    rule = tighter if settings.tol_is_default else None
    compact, trial, _ = in_axes(insulator, gauge, mesh_axes_of(context, insulator))
    tables = single if precision is np.float32 else Tables.of(compact.model)
    if not settings.mesh and (image := smooth_image(insulator, gauge, group)):
        pair = TwoDensities(
            tables, gauge, image, image.translation(insulator.run.model.lattice), image.breaking
        )
        spots = hot_spots(insulator, compact, gauge, with_weights=True)
        # What is left of a θ that symmetry forces is noise, which needs no further digits.
        inputs = context.driver, pair, spots, settings.tol, settings.max_points
        integral = integrate(*inputs, tighter=None if image.holds else rule)
    else:
        integral = integrate_over_zone(
            context, ThetaDensity(tables, trial), insulator, gauge, tighter=rule
        )
    return replace(integral, error=max(integral.error, rounding))


def direct_theta(context: Context, insulator: Insulator, gauge: Gauge) -> Integral | None:
    """Integrate θ in the atomic orbitals that the model was made from, if it has not been changed.

    The trial orbitals are the model's, so the two values lie on one branch.
    """
    run = insulator.run
    if not run.downfolding or run.is_changed:
        return None
    given = run.downfolding.atomic, run.downfolding.orbitals, mesh_axes_of(context, insulator)
    return integrate_in_gauge(context, partial(DirectDensity, *given), insulator, gauge)


def finite_difference_theta(
    context: Context, insulator: Insulator, gauge: Gauge, mesh: Mesh
) -> float:
    """Compute θ by the paper's finite differences, on a mesh along the user's axes."""
    compact, trial, _ = in_axes(insulator, gauge, insulator.compact.in_user_axes())
    links = Links(compact.model, trial)
    integrand = OnMesh(links, links.theta_density, 1, mesh)
    return float(mesh_mean(context.driver, integrand, mesh, "finite differences")[0])
