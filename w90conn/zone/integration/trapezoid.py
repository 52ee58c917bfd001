"""Apply the periodic trapezoid rule on one mesh, uniform or stretched."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh, product_points
from w90conn.driver.checkpoint import digest
from w90conn.driver.core import Driver, Label
from w90conn.zone.integration.decay import Decay, fewest_divisions, measure_decay, watched_orders
from w90conn.zone.integration.integrands import ROUND_OFF, Integrand, watched
from w90conn.zone.integration.maps import LEAST_SHARE, Stretch
from w90conn.zone.integration.uniform import mesh_tasks
from w90conn.zone.integration.warp import Warp

Map = Stretch | Warp
NO_CLAIM = 2 * np.pi  # the error of a sum that tells nothing
# The strong features hide the decay of those that were given fewer points. These are taken to be
# this part of the largest coefficient, which is the most that they come to in practice.
_WEAK_FEATURES = 0.018


@dataclass(frozen=True, eq=False)
class MeshSum:
    value: Array  # (components,): the mean
    error: float
    n_points: int
    decay: Decay


def sum_on_mesh(
    driver: Driver,
    integrand: Integrand,
    stretch: Stretch,
    mesh: Mesh,
    label: Label,
    shift: Mesh = (0, 0, 0),
) -> MeshSum:
    """Compute the mean on one mesh, with an error estimate that needs no second mesh.

    ``shift`` moves the mesh by half steps.
    """
    job, n_points = _OnBlock(integrand, stretch, mesh, shift), int(np.prod(mesh))
    total = driver.total(job.sums, mesh_tasks(mesh, integrand.n_wann), label.text) / n_points
    value, coefficients = np.split(total, [integrand.n_components])
    return _judged(integrand, stretch, mesh, value.real, coefficients)


def values_on_mesh(
    driver: Driver, integrand: Integrand, stretch: Stretch, mesh: Mesh, label: Label
) -> Array:
    """Return the integrand times the weights of the points, with shape (*mesh, components)."""
    job, tasks = _OnBlock(integrand, stretch, mesh, (0, 0, 0)), mesh_tasks(mesh, integrand.n_wann)
    return driver.gather(job.values, tasks, label.text).reshape(*mesh, -1)


def sum_of_values(integrand: Integrand, stretch: Map, mean: Array, values: Array) -> MeshSum:
    """Give a mean its error, from the watched values (*mesh, components) with their weights."""
    mesh = as_mesh(values.shape[:3])
    sums = _coefficients(integrand, mesh, [np.arange(n) for n in mesh], values)
    return _judged(integrand, stretch, mesh, mean, sums / np.prod(mesh))


def _judged(
    integrand: Integrand, stretch: Map, mesh: Mesh, mean: Array, coefficients: Array
) -> MeshSum:
    orders = watched_orders(mesh, integrand.periods)
    magnitudes = np.abs(coefficients).reshape(*map(len, orders), -1).max(axis=3)
    decay = measure_decay(
        magnitudes, mesh, integrand.periods, stretch.rates, integrand.varies, stretch.STEEPEST_SLOPE
    )
    weak = float(weak_errors(decay, stretch, decay.mesh) @ integrand.varies)
    error = max(decay.error, weak, integrand.hidden_error(mesh, stretch.widest_steps)) + ROUND_OFF
    if (integrand.varies & (decay.mesh < fewest_divisions(stretch.rates))).any():
        error = NO_CLAIM
    return MeshSum(mean, min(error, NO_CLAIM), int(np.prod(mesh)), decay)


def weak_errors(decay: Decay, stretch: Map, divisions: Array) -> Array:
    """Estimate each axis's error from the features that the stretch has given fewer points.

    One that has a share s of its points decays at the rate over s. The share follows the logarithm
    of its weight, so the worst is either the faintest, or one that has nearly all its points.
    """
    if not isinstance(stretch, Stretch) or stretch.full_rates is None:
        return np.zeros(3)
    faint = stretch.faintest * np.exp(-LEAST_SHARE * divisions / stretch.rates)
    hidden = _WEAK_FEATURES * np.exp(-divisions / stretch.full_rates)
    return decay.largest * np.maximum(faint, hidden)


class _OnBlock:
    """This evaluates an integrand on one block of a mesh."""

    def __init__(self, integrand: Integrand, stretch: Stretch, mesh: Mesh, shift: Mesh) -> None:
        self.integrand, self.mesh, self.nodes = integrand, mesh, stretch.nodes(mesh, shift)
        self.key = digest(integrand, stretch, mesh, shift)

    def values(self, block: Array) -> Array:
        parts = [slice(start, stop) for start, stop in block]
        axes = [k[part] for (k, _), part in zip(self.nodes, parts, strict=True)]
        weights = [slope[part] for (_, slope), part in zip(self.nodes, parts, strict=True)]
        return self.integrand(axes) * product_points(weights).prod(axis=1, keepdims=True)

    def sums(self, block: Array) -> Array:
        """Sum each component over the block, and then the watched Fourier coefficients."""
        values, parts = self.values(block), [np.arange(start, stop) for start, stop in block]
        seen = watched(values.reshape(*map(len, parts), -1))
        return np.append(values.sum(axis=0), _coefficients(self.integrand, self.mesh, parts, seen))


def _coefficients(integrand: Integrand, mesh: Mesh, parts: list[Array], values: Array) -> Array:
    orders = watched_orders(mesh, integrand.periods)
    for axis in (2, 1, 0):
        waves = np.exp(-2j * np.pi * np.outer(orders[axis], parts[axis]) / mesh[axis])
        values = np.tensordot(waves, values, (1, 2))
    return values
