"""The density of θ straight from atomic orbitals, which checks a model that was made of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from w90conn.arrays import Array, pieces, product_points
from w90conn.geometry.atomic import direct_density
from w90conn.model.atomic import AtomicFields, AtomicModel
from w90conn.model.compact import Compact
from w90conn.model.lattice import integer_inverse
from w90conn.model.model import Trial
from w90conn.zone.integration.integrands import Integrand, Tables, handedness, varying_axes


class DirectDensity(Integrand):
    """The model lends only its axes and its trial orbitals, as sums of the kept ``orbitals``."""

    def __init__(
        self, atomic: AtomicModel, orbitals: Array, compact: Compact, tables: Tables, trial: Trial
    ) -> None:
        super().__init__(tables, 1, varying_axes(tables.model, trial), atomic, orbitals, trial)
        self.atomic, self.to_user = atomic, integer_inverse(compact.basis).T
        self.origin = compact.origin @ np.linalg.inv(atomic.lattice)
        own = compact.user_trial(trial)
        self.cells, self.coefficients = own.cells, orbitals @ own.coefficients

    def __call__(self, axes: Sequence[Array]) -> Array:
        tasks = pieces(product_points(axes) @ self.to_user, self.atomic.batch)
        values = [self._density(*batch) for task in tasks for batch in self.atomic.at(task)]
        return handedness(self.atomic.lattice) * np.concatenate(values)[:, None]

    def _density(self, kpoints: Array, fields: AtomicFields) -> Array:
        phases = np.exp(-2j * np.pi * kpoints @ self.cells.T)
        # Measured from the middle of the functions, the density is smoothest.
        moments = phases[:, None] * (self.cells - self.origin).T
        return direct_density(
            fields, *(np.tensordot(x, self.coefficients, 1) for x in (phases, moments))
        )
