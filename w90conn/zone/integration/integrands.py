"""The quantities that are summed over the zone, evaluated on tensor-product meshes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from w90conn.arrays import Array
from w90conn.geometry.density import chern_simons_density
from w90conn.model.fields import Fields, MeshFields, TrialFields, TrialSeries, is_point_like
from w90conn.model.model import Model, Trial

# What double precision leaves in a mean over the zone; part of every error estimate.
ROUND_OFF = 1e-13


class Integrand(Protocol):
    n_wann: int
    n_components: int
    varies: Array  # (3,): false along an axis on which it is constant

    def __call__(self, axes: Sequence[Array]) -> Array:
        """Values (n1·n2·n3, n_components) on the mesh with these coordinates."""


@dataclass(frozen=True, eq=False)
class Integral:
    """A mean over the zone. Rows of ``history``: points so far, first component, error."""

    value: Array
    error: float
    n_points: int
    history: Array


class InGauge:
    """An integrand that is a function of the model and the trial orbitals at single k."""

    def __init__(
        self,
        model: Model,
        trial: Trial,
        function: Callable[[Fields, TrialFields], Array],
        n_components: int = 1,
        factor: float = 1,
    ) -> None:
        self.n_wann, self.n_components = model.n_wann, n_components
        self.varies = varying_axes(model, trial)
        self.fields = MeshFields(model)
        self.trial = TrialSeries(trial, self.fields.centres)
        self.function, self.factor = function, factor

    def __call__(self, axes: Sequence[Array]) -> Array:
        batches = map(
            self.function, self.fields.over(axes), self.trial.over(axes, self.fields.batch)
        )
        return self.factor * np.concatenate(list(batches)).reshape(-1, self.n_components)


def varying_axes(model: Model, trial: Trial) -> Array:
    return np.asarray(np.vstack([model.rvectors, trial.cells]).any(axis=0))


def handedness(lattice: Array) -> float:
    return float(np.sign(np.linalg.det(lattice)))


def theta_density(model: Model, trial: Trial) -> InGauge:
    """The density whose mean is θ.

    For point-like orbitals θ of the empty bands is minus that of the occupied ones, and the
    complement of constant trial orbitals projects on them just as well. The smaller set is
    cheaper.
    """
    sign, (n_cells, n, j) = handedness(model.lattice), trial.coefficients.shape
    if n / 2 < j < n and n_cells == 1 and is_point_like(model):
        complement = np.linalg.svd(trial.coefficients)[0][..., j:]
        model, trial = (
            replace(model, hamiltonian=-model.hamiltonian),
            Trial(trial.cells, complement),
        )
        sign = -sign
    return InGauge(model, trial, chern_simons_density, factor=sign)
