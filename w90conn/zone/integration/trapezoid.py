"""Apply the periodic trapezoid rule on one mesh, uniform or stretched."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, Mesh, product_points
from w90conn.driver.core import Driver, Label, task_points
from w90conn.driver.keys import digest
from w90conn.zone.integration.decay import Decay, fewest_divisions, measure_decay, watched_orders
from w90conn.zone.integration.integrands import ROUND_OFF, Integrand, watched
from w90conn.zone.integration.maps import Stretch
from w90conn.zone.integration.uniform import mesh_tasks

NO_CLAIM = 2 * np.pi  # the error of a sum that tells nothing
_FEWEST_ROWS = 3  # of a strip, which passes once over the whole Fourier table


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
    tasks = (_triangle if job.is_mirrored else mesh_tasks)(mesh, integrand.n_wann)
    total = driver.total(job, tasks, label.text) / n_points
    n_points = int(np.diff(tasks).prod(axis=1).sum())
    value, coefficients = np.split(total, [integrand.n_components])
    orders = watched_orders(mesh, integrand.periods)
    magnitudes = np.abs(coefficients).reshape(*map(len, orders), -1).max(axis=3)
    decay = measure_decay(magnitudes, mesh, integrand.periods, stretch.rates, integrand.varies)
    weak = float(weak_errors(decay, stretch, decay.mesh) @ integrand.varies)
    error = max(decay.error, weak, integrand.hidden_error(mesh, stretch.widest_steps)) + ROUND_OFF
    if (integrand.varies & (decay.mesh < fewest_divisions(stretch.rates))).any():
        error = NO_CLAIM
    return MeshSum(value.real, min(error, NO_CLAIM), n_points, decay)


def weak_errors(decay: Decay, stretch: Stretch, divisions: Array) -> Array:
    """Estimate each axis's error from the features that the stretch has given fewer points."""
    if stretch.full_rates is None:
        return np.zeros(3)
    return decay.weak_features * np.exp(-divisions / stretch.full_rates)


def _triangle(mesh: Mesh, n_wann: int) -> Array:
    """Cut the lower triangle of a square mesh into strips of rows, the longest first."""
    rows = int(np.clip(task_points(n_wann) // mesh[0], _FEWEST_ROWS, max(1, mesh[0] // 8)))
    return np.array([[(max(0, x - rows), x), (0, x), (0, 1)] for x in range(mesh[0], 0, -rows)])


class _OnBlock:
    """This job sums each component over a block, and then the watched Fourier coefficients."""

    def __init__(self, integrand: Integrand, stretch: Stretch, mesh: Mesh, shift: Mesh) -> None:
        self.integrand, self.mesh, self.nodes = integrand, mesh, stretch.nodes(mesh, shift)
        self.key = digest(integrand, stretch, mesh, shift)
        self.is_mirrored = bool(stretch.mirror) and mesh[0] == mesh[1]

    def __call__(self, block: Array) -> Array:
        parts = [np.arange(start, stop) for start, stop in block]
        axes = [k[part] for (k, _), part in zip(self.nodes, parts, strict=True)]
        weights = [slope[part] for (_, slope), part in zip(self.nodes, parts, strict=True)]
        values = self.integrand(axes) * product_points(weights).prod(axis=1, keepdims=True)
        values = values.reshape(*map(len, parts), -1)
        total = self._sums(parts, values)
        if self.is_mirrored and (before := block[0, 0]):  # the columns before the diagonal
            images = [parts[1][:before], parts[0], parts[2]]
            total += self._sums(images, values[:, :before].swapaxes(0, 1))
        return total

    def _sums(self, parts: list[Array], values: Array) -> Array:
        coefficients = watched(values)
        orders = watched_orders(self.mesh, self.integrand.periods)
        for axis in (2, 1, 0):
            waves = np.exp(-2j * np.pi * np.outer(orders[axis], parts[axis]) / self.mesh[axis])
            coefficients = np.tensordot(waves, coefficients, (1, 2))
        return np.append(values.reshape(-1, values.shape[3]).sum(axis=0), coefficients)
