"""Sums over one uniform mesh through Γ, in memory that does not grow with the mesh."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh, mesh_axes, product_points
from w90conn.driver.core import Driver, task_points
from w90conn.zone.integration.integrands import ROUND_OFF, Integral, Integrand


def mesh_tasks(mesh: Mesh, n_wann: int) -> Array:
    """Blocks of the mesh, in mesh order; shape (blocks, 3, 2): a start and a stop on each axis."""
    size, edges = 4 * task_points(n_wann), []
    for mu, n in enumerate(mesh):
        count = min(n, -(-n // max(1, size // int(np.prod(mesh[mu + 1 :])))))
        edges.append(np.arange(count + 1) * n // count)
    starts, stops = product_points([e[:-1] for e in edges]), product_points([e[1:] for e in edges])
    return np.stack([starts, stops], axis=2)


def block_axes(mesh: Mesh, block: Array) -> list[Array]:
    return [axis[start:stop] for axis, (start, stop) in zip(mesh_axes(mesh), block, strict=True)]


def on_block(function: Callable[[Sequence[Array]], Array], mesh: Mesh, block: Array) -> Array:
    return function(block_axes(mesh, block))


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


def integrate_uniform(driver: Driver, integrand: Integrand, rates: Array, mesh: Mesh) -> Integral:
    """The mean on one mesh, with an error estimate that needs no second mesh.

    The error is the integrand's Fourier coefficient at R = N. The mesh shows those up to
    N/2, and their decay from N/4 to N/2 is carried on, part of the way. A feature that
    falls between the points would not show at all; the largest ``rates`` tell the
    width of the narrowest, which sets a floor.
    """
    shells = [[0, n // 4, (n + 3) // 4 + 1, max(0, n // 2 - 1), n // 2] for n in mesh]
    orders = [np.array([*s, *(-r for r in s[1:])]) for s in shells]
    coefficients = fourier_coefficients(driver, integrand, mesh, orders, "integrating")
    level = np.array([0, 1, 1, 2, 2, 1, 1, 2, 2])
    levels = product_points([level * v for v in integrand.varies]).max(axis=1)
    sizes = np.abs(coefficients).max(axis=3).ravel()
    quarter, half = (sizes[levels == i].max(initial=0) + 1e-300 for i in (1, 2))
    spectral = 15 * half * min(1, half / quarter) ** 1.25

    resolution = np.min(np.array(mesh) / (rates + 1e-9), where=integrand.varies, initial=np.inf)
    error = (
        max(spectral, min(2 * np.pi, 50 * np.exp(-2 * resolution)), integrand.hidden_error(mesh))
        + ROUND_OFF
    )
    value, n_points = coefficients[0, 0, 0].real, int(np.prod(mesh))
    return Integral(value, float(error), n_points, np.array([(n_points, value[0], error)]))


def integrate_growing(
    driver: Driver, integrand: Integrand, rates: Array, tol: float, max_points: int
) -> Integral:
    """Uniform meshes of growing size, from the first that misses nothing of the position matrix."""
    divisions, history = 8.0, np.zeros((0, 3))
    while True:
        mesh, spent = as_mesh(np.where(integrand.varies, divisions, 1)), history[-1:, 0].sum()
        divisions *= 1.3
        last = spent + np.prod(mesh) * (1 + 1.3**3) > max_points
        if integrand.hidden_error(mesh) > tol and not last:
            continue
        mesh = (
            mesh
            if np.prod(mesh) <= max_points
            else mesh_within(max_points, rates, integrand.varies)
        )
        integral = integrate_uniform(driver, integrand, rates, mesh)
        history = np.vstack([history, integral.history + (spent, 0, 0)])
        if integral.error <= tol or last:
            return Integral(integral.value, integral.error, int(history[-1, 0]), history)


def mesh_within(n_points: float, rates: Array, varies: Array) -> Mesh:
    """A mesh of at most ``n_points``, finer along the axes that need it."""
    need = np.where(varies, 1 + rates, 0)
    mesh = np.ones(3, int)
    while varies.any():
        finer = mesh + (np.arange(3) == (need / mesh).argmax())
        if finer.prod() > n_points:
            break
        mesh = finer
    return as_mesh(mesh)
