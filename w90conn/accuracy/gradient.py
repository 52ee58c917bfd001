"""The derivative of θ by every matrix element of a model."""

from __future__ import annotations

from functools import partial

import numpy as np

from w90conn.arrays import Array, Mesh, product_points
from w90conn.driver.core import Driver
from w90conn.driver.keys import digest
from w90conn.geometry.sensitivity import theta_gradient
from w90conn.model.fields import MeshFields
from w90conn.model.model import Model
from w90conn.zone.integration.integrands import handedness
from w90conn.zone.integration.maps import Stretch

# Each task returns an array as large as the model, which this many k-points pay for.
_TASK_POINTS = 96


def gradient_of_theta(
    driver: Driver, model: Model, n_occupied: int, stretch: Stretch, mesh: Mesh, with_position: bool
) -> Array:
    """G (R, 1 or 4, N, N), with δθ = Re Σ G δX; X is H(R), then r(R) in reduced components."""
    count = min(mesh[0], max(1, int(np.prod(mesh)) // _TASK_POINTS))
    edges = np.arange(count + 1) * mesh[0] // count
    job, tasks = (
        _OnPlanes(model, n_occupied, stretch, mesh, with_position),
        np.column_stack([edges[:-1], edges[1:]]),
    )
    return handedness(model.lattice) * driver.total(job, tasks, "estimating the model's error")


class _OnPlanes:
    """In single precision, since the result is needed only to some tens of percent."""

    def __init__(
        self, model: Model, n_occupied: int, stretch: Stretch, mesh: Mesh, with_position: bool
    ) -> None:
        self.key = digest(model, n_occupied, stretch, mesh, with_position)
        self.fields, self.rvectors = MeshFields(model, np.float32), model.rvectors
        self.gradient = partial(theta_gradient, n_occupied=n_occupied, with_position=with_position)
        nodes = stretch.nodes(mesh)
        self.axes, self.weights = [k for k, _ in nodes], [slope / len(slope) for _, slope in nodes]

    def __call__(self, planes: Array) -> Array:
        axes, weights = ([x[0][slice(*planes)], *x[1:]] for x in (self.axes, self.weights))
        values = np.concatenate(
            [self.gradient(x).astype(np.complex64, copy=False) for x in self.fields.over(axes)]
        )
        phases = np.exp(-2j * np.pi * self.rvectors @ product_points(axes).T)
        phases = (phases * product_points(weights).prod(axis=1)).astype(np.complex64)
        # δH(k) is Hermitian, so Re Tr G δH = Re Σ_mn conj(G_mn) δH_mn.
        return np.tensordot(phases, values, 1).conj()
