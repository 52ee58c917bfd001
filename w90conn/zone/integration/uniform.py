"""Sum over one uniform mesh through Γ, in memory that does not grow with the mesh."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh, mesh_axes, product_points
from w90conn.driver.core import Driver, task_points
from w90conn.zone.integration.integrands import Integrand

# Each block passes once over the whole Fourier table, which this many k-points pay for.
_FEWEST_BLOCK_POINTS = 192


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


def on_block(integrand: Integrand, mesh: Mesh, block: Array) -> Array:
    return integrand(block_axes(mesh, block))


def mesh_values(driver: Driver, integrand: Integrand, mesh: Mesh, label: str) -> Array:
    """Return the integrand at every point, shape (*mesh, components)."""
    job = partial(on_block, integrand, mesh)
    return driver.gather(job, mesh_tasks(mesh, integrand.n_wann), label).reshape(*mesh, -1)


def fourier_coefficients(
    driver: Driver, integrand: Integrand, mesh: Mesh, orders: Sequence[Array], label: str
) -> Array:
    """Average exp(−2πi k·R) f(k) for R in the product of ``orders``; shape (*R, components)."""
    job = partial(_block_coefficients, integrand, mesh, orders)
    return driver.total(job, mesh_tasks(mesh, integrand.n_wann), label) / np.prod(mesh)


def mesh_mean(driver: Driver, integrand: Integrand, mesh: Mesh, label: str) -> Array:
    return fourier_coefficients(driver, integrand, mesh, [np.zeros(1)] * 3, label)[0, 0, 0].real


def _block_coefficients(
    integrand: Integrand, mesh: Mesh, orders: Sequence[Array], task: Array
) -> Array:
    axes = block_axes(mesh, task)
    values = integrand(axes).reshape(*map(len, axes), -1)
    for mu in (2, 1, 0):
        values = np.tensordot(np.exp(-2j * np.pi * np.outer(orders[mu], axes[mu])), values, (1, 2))
    return values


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
