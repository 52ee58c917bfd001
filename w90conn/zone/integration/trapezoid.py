"""Apply the periodic trapezoid rule on one mesh, uniform or stretched.

The mesh is cut into blocks, so that the memory of a sum does not grow with it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh, mesh_axes, pieces, product_points
from w90conn.driver.checkpoint import digest
from w90conn.driver.core import Driver, Label, task_points
from w90conn.geometry.connection import theta_gradient
from w90conn.model.fields import MeshFields
from w90conn.zone.integration.decay import (
    Decay,
    Map,
    fewest_divisions,
    measure_decay,
    watched_orders,
    weak_errors,
)
from w90conn.zone.integration.integrands import ROUND_OFF, Integrand, Tables, handedness, watched
from w90conn.zone.integration.maps import Stretch

NO_CLAIM = 2 * np.pi  # the error of a sum that tells nothing
# Each block passes once over the whole Fourier table, which this many k-points pay for.
_FEWEST_BLOCK_POINTS = 192
_FEWEST_GRADIENT_POINTS = 32  # the same for the gradient of θ, which takes more memory
_UNIFORM = Stretch.none(np.ones(3))


@dataclass(frozen=True, eq=False)
class MeshSum:
    """This is the outcome of one mesh."""

    value: Array  # (components,): the mean
    error: float
    n_points: int
    decay: Decay

    @property
    def mesh(self) -> Mesh:
        return as_mesh(self.decay.mesh)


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


def sum_of_values(integrand: Integrand, stretch: Map, mean: Array, values: Array) -> MeshSum:
    """Give a mean its error, from the watched values (*mesh, components) with their weights."""
    mesh = as_mesh(values.shape[:3])
    sums = _transform(values, watched_orders(mesh, integrand.periods), mesh_axes(mesh))
    return _judged(integrand, stretch, mesh, mean, sums / np.prod(mesh))


def mesh_values(
    driver: Driver, integrand: Integrand, mesh: Mesh, label: str, stretch: Stretch = _UNIFORM
) -> Array:
    """Return the integrand times the weights of the points, with shape (*mesh, components)."""
    job = _OnBlock(integrand, stretch, mesh).values
    return driver.gather(job, mesh_tasks(mesh, integrand.n_wann), label).reshape(*mesh, -1)


def fourier_coefficients(
    driver: Driver, integrand: Integrand, mesh: Mesh, orders: Sequence[Array], label: str
) -> Array:
    """Average exp(−2πi k·R) f(k) for R in the product of ``orders``; shape (*R, components)."""
    job = partial(_OnBlock(integrand, _UNIFORM, mesh).coefficients, orders)
    return driver.total(job, mesh_tasks(mesh, integrand.n_wann), label) / np.prod(mesh)


def mesh_mean(driver: Driver, integrand: Integrand, mesh: Mesh, label: str) -> Array:
    """Return the mean on a uniform mesh through Γ, with no error."""
    return fourier_coefficients(driver, integrand, mesh, [np.zeros(1)] * 3, label)[0, 0, 0].real


def _judged(
    integrand: Integrand, stretch: Map, mesh: Mesh, mean: Array, coefficients: Array
) -> MeshSum:
    orders = watched_orders(mesh, integrand.periods)
    magnitudes = np.abs(coefficients).reshape(*map(len, orders), -1).max(axis=3)
    decay = measure_decay(magnitudes, mesh, integrand.periods, stretch.rates, integrand.varies)
    weak = weak_errors(integrand, decay, stretch, decay.mesh).sum()
    error = max(decay.error, weak, integrand.hidden_error(mesh, stretch.widest_steps)) + ROUND_OFF
    if (integrand.varies & (decay.mesh < fewest_divisions(stretch.rates))).any():
        error = NO_CLAIM
    return MeshSum(mean, min(error, NO_CLAIM), int(np.prod(mesh)), decay)


class _OnBlock:
    """This evaluates an integrand on one block of a mesh."""

    def __init__(
        self, integrand: Integrand, stretch: Stretch, mesh: Mesh, shift: Mesh = (0, 0, 0)
    ) -> None:
        self.integrand, self.mesh, self.nodes = integrand, mesh, stretch.nodes(mesh, shift)
        self.key = digest(integrand, stretch, mesh, shift)

    def values(self, block: Array) -> Array:
        parts = [slice(start, stop) for start, stop in block]
        axes = [k[part] for (k, _), part in zip(self.nodes, parts, strict=True)]
        weights = [slope[part] for (_, slope), part in zip(self.nodes, parts, strict=True)]
        return self.integrand(axes) * product_points(weights).prod(axis=1, keepdims=True)

    def coefficients(self, orders: Sequence[Array], block: Array) -> Array:
        axes = block_axes(self.mesh, block)
        return _transform(self.values(block).reshape(*map(len, axes), -1), orders, axes)

    def sums(self, block: Array) -> Array:
        """Sum each component over the block, and then the watched Fourier coefficients."""
        values, axes = self.values(block), block_axes(self.mesh, block)
        seen = watched(values.reshape(*map(len, axes), -1))
        orders = watched_orders(self.mesh, self.integrand.periods)
        return np.append(values.sum(axis=0), _transform(seen, orders, axes))


def _transform(values: Array, orders: Sequence[Array], axes: Sequence[Array]) -> Array:
    for mu in (2, 1, 0):
        values = np.tensordot(np.exp(-2j * np.pi * np.outer(orders[mu], axes[mu])), values, (1, 2))
    return values


def mesh_tasks(mesh: Mesh, n_wann: int) -> Array:
    """Cut the mesh into blocks, in order, as a start and a stop on each axis: (blocks, 3, 2)."""
    size, edges = max(_FEWEST_BLOCK_POINTS, 2 * task_points(n_wann)), []
    for mu, n in enumerate(mesh):
        count = min(n, -(-n // max(1, size // int(np.prod(mesh[mu + 1 :])))))
        edges.append(np.arange(count + 1) * n // count)
    starts, stops = product_points([e[:-1] for e in edges]), product_points([e[1:] for e in edges])
    return np.stack([starts, stops], axis=2)


def block_axes(mesh: Mesh, block: Array) -> list[Array]:
    return [axis[start:stop] for axis, (start, stop) in zip(mesh_axes(mesh), block, strict=True)]


def mesh_within(n_points: float, rates: Array, varies: Array) -> Mesh:
    """Return a mesh of at most ``n_points``, finer along the axes that need it."""
    need = np.where(varies, 1 + rates, 0)
    mesh = np.ones(3, int)
    while varies.any():
        finer = mesh + (np.arange(3) == (need / mesh).argmax())
        if finer.prod() > n_points:
            break
        mesh = finer
    return as_mesh(mesh)


@dataclass(frozen=True, eq=False)
class Gradient:
    """This is the G with δθ = Re Σ G δX, where X is H(R), then r(R) in reduced components.

    It would be as large as the model, so it is kept in k. Single precision is ample.
    """

    kpoints: Array
    phases: Array  # (R, k), with the weights of the k-points
    values: list[Array]  # (k, 1 or 4, N, N), in parts

    def block(self, rows: Array, columns: Array) -> Array:
        """Return G between these functions, with the shape (R, 1 or 4, rows × columns)."""
        values = np.concatenate([x[..., rows[:, None], columns] for x in self.values])
        return np.tensordot(self.phases, values.reshape(*values.shape[:2], -1), 1)


def gradient_of_theta(
    driver: Driver,
    tables: Tables,
    n_occupied: int,
    stretch: Stretch,
    mesh: Mesh,
    with_position: bool,
) -> Gradient:
    """Compute the derivative of θ by every matrix element of a model, on one mesh."""
    model, (axes, slopes) = tables.model, zip(*stretch.nodes(mesh), strict=True)
    kpoints, weights = product_points(axes), product_points(slopes).prod(axis=1) / np.prod(mesh)
    # δH(k) is Hermitian, so Re Tr G δH = Re Σ_mn conj(G_mn) δH_mn.
    phases = np.exp(2j * np.pi * model.rvectors @ kpoints.T) * handedness(model.lattice) * weights
    planes = max(1, max(_FEWEST_GRADIENT_POINTS, task_points(model.n_wann)) // (mesh[1] * mesh[2]))
    tasks = [[part, *axes[1:]] for part in pieces(axes[0], planes)]
    job = partial(_on_planes, tables.fields, n_occupied, with_position)
    values = list(driver.each(job, tasks, "estimating the model's error"))
    return Gradient(kpoints, phases.astype(np.complex64), values)


def _on_planes(
    fields: MeshFields, n_occupied: int, with_position: bool, axes: list[Array]
) -> Array:
    values = [theta_gradient(x, n_occupied, with_position=with_position) for x in fields.over(axes)]
    return np.concatenate(values, dtype=np.complex64).conj()
