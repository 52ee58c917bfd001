"""Sums over one uniform mesh through Γ, in memory that does not grow with the mesh."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh, mesh_axes, product_points
from w90conn.driver.core import Driver, task_points
from w90conn.geometry.probes import RATES
from w90conn.zone.bands.cells import Cells
from w90conn.zone.integration.integrands import ROUND_OFF, Integral, Integrand


def mesh_tasks(mesh: Mesh, n_wann: int) -> Array:
    """Blocks of the mesh, in mesh order: rows of three first indices and three ends."""
    size, edges = 4 * task_points(n_wann), []
    for mu, n in enumerate(mesh):
        count = min(n, -(-n // max(1, size // int(np.prod(mesh[mu + 1 :])))))
        edges.append(np.arange(count + 1) * n // count)
    return np.hstack(
        [product_points([e[:-1] for e in edges]), product_points([e[1:] for e in edges])]
    )


def block_axes(mesh: Mesh, task: Array) -> list[Array]:
    return [axis[task[mu] : task[3 + mu]] for mu, axis in enumerate(mesh_axes(mesh))]


def on_block(function: Callable[[Sequence[Array]], Array], mesh: Mesh, task: Array) -> Array:
    return function(block_axes(mesh, task))


def mesh_values(driver: Driver, integrand: Integrand, mesh: Mesh, label: str) -> Array:
    """The integrand at every point, shape (*mesh, components)."""
    job = partial(on_block, integrand, mesh)
    return driver.gather(job, mesh_tasks(mesh, integrand.n_wann), label).reshape(*mesh, -1)


def fourier_coefficients(
    driver: Driver, integrand: Integrand, mesh: Mesh, orders: Sequence[Array], label: str
) -> Array:
    """The mean of exp(−2πi k·R) f(k) for R in the product of ``orders``; (*R, components)."""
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


def integrate_uniform(driver: Driver, integrand: Integrand, cells: Cells, mesh: Mesh) -> Integral:
    """The mean on one mesh, with an error estimate that needs no second mesh.

    The error is the integrand's Fourier coefficient at R = N. The mesh shows those up to
    N/2, and their decay from N/4 to N/2 is carried on, part of the way. A feature that
    falls between the points would not show at all; ``cells`` know the width of the
    narrowest, which sets a floor.
    """
    shells = [[0, n // 4, (n + 3) // 4 + 1, max(0, n // 2 - 1), n // 2] for n in mesh]
    orders = [np.array([*s, *(-r for r in s[1:])]) for s in shells]
    coefficients = fourier_coefficients(driver, integrand, mesh, orders, "integrating")
    level = np.array([0, 1, 1, 2, 2, 1, 1, 2, 2])
    levels = product_points([level * v for v in integrand.varies]).max(axis=1)
    sizes = np.abs(coefficients).max(axis=3).ravel()
    quarter, half = (sizes[levels == i].max(initial=0) + 1e-300 for i in (1, 2))
    spectral = 15 * half * min(1, half / quarter) ** 1.25

    rates = cells.rows[:, RATES].max(axis=0) + 1e-9
    resolution = np.min(np.array(mesh) / rates, where=integrand.varies, initial=np.inf)
    error = max(spectral, min(2 * np.pi, 50 * np.exp(-2 * resolution))) + ROUND_OFF
    value, n_points = coefficients[0, 0, 0].real, int(np.prod(mesh))
    return Integral(value, float(error), n_points, np.array([(n_points, value[0], error)]))


def mesh_within(n_points: float, cells: Cells, varies: Array) -> Mesh:
    """A mesh of at most ``n_points``, finer along the axes that need it."""
    need = np.where(varies, 1 + cells.rows[:, RATES].max(axis=0), 0)
    mesh = np.ones(3, int)
    while varies.any():
        finer = mesh + (np.arange(3) == (need / mesh).argmax())
        if finer.prod() > n_points:
            break
        mesh = finer
    return as_mesh(mesh)
