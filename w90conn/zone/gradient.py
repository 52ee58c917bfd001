"""The derivative of θ by every matrix element of a model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from w90conn.arrays import Array, Mesh, pieces, product_points
from w90conn.driver.core import Driver, task_points
from w90conn.geometry.sensitivity import theta_gradient
from w90conn.model.fields import MeshFields, mesh_fields
from w90conn.model.model import Model
from w90conn.zone.integration.integrands import handedness
from w90conn.zone.integration.maps import Stretch

_TASK_POINTS = 32  # they pay for one pass over the Fourier tables


@dataclass(frozen=True, eq=False)
class Gradient:
    """G, with δθ = Re Σ G δX; X is H(R), then r(R) in reduced components.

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
    driver: Driver, model: Model, n_occupied: int, stretch: Stretch, mesh: Mesh, with_position: bool
) -> Gradient:
    axes, slopes = zip(*stretch.nodes(mesh), strict=True)
    kpoints, weights = product_points(axes), product_points(slopes).prod(axis=1) / np.prod(mesh)
    # δH(k) is Hermitian, so Re Tr G δH = Re Σ_mn conj(G_mn) δH_mn.
    phases = np.exp(2j * np.pi * model.rvectors @ kpoints.T) * handedness(model.lattice) * weights
    planes = max(1, max(_TASK_POINTS, task_points(model.n_wann)) // (mesh[1] * mesh[2]))
    tasks = [[part, *axes[1:]] for part in pieces(axes[0], planes)]
    job = partial(_on_planes, mesh_fields(model, np.float32), n_occupied, with_position)
    values = list(driver.each(job, tasks, "estimating the model's error"))
    return Gradient(kpoints, phases.astype(np.complex64), values)


def _on_planes(
    fields: MeshFields, n_occupied: int, with_position: bool, axes: list[Array]
) -> Array:
    values = [theta_gradient(x, n_occupied, with_position=with_position) for x in fields.over(axes)]
    return np.concatenate(values, dtype=np.complex64).conj()
