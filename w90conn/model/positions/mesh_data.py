"""Keep what the ab initio mesh holds of the crystal, before anything is interpolated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from w90conn.arrays import Array, dagger
from w90conn.cores import on_rows
from w90conn.model.positions.overlaps import Overlaps


def in_wannier_gauge(energies: Array, gauge: Array) -> Array:
    """Return H(k) between the Wannier functions."""
    return dagger(gauge) @ (energies[:, :, None] * gauge)


@dataclass(frozen=True, eq=False)
class MeshData:
    overlaps: Overlaps
    energies: Array  # (k, bands): the crystal's
    gauge: Array  # (k, bands, N): the Wannier functions in its Bloch states

    def states(self, n_occupied: int) -> Array:
        """Return the model's occupied states, in the Wannier gauge; shape (k, N, J)."""
        return self._bands[1][..., :n_occupied]

    def empty_weight(self, n_occupied: int) -> float:
        """Return the weight that the model's occupied states have on empty bands of the crystal.

        It is zero if the frozen window holds the occupied bands.
        """
        if n_occupied == self.gauge.shape[2]:
            return 0.0
        levels = self._bands[0]
        empty = self.energies > levels[:, n_occupied - 1 : n_occupied + 1].mean(axis=1)[:, None]
        weights = on_rows(
            lambda v, u: (np.abs(v @ u) ** 2).sum(axis=2), self.gauge, self.states(n_occupied)
        )
        return float(weights[empty].sum()) / levels[:, :n_occupied].size

    @cached_property
    def _bands(self) -> tuple[Array, Array]:
        def solve(energies: Array, gauge: Array) -> Array:
            levels, states = np.linalg.eigh(in_wannier_gauge(energies, gauge))
            return np.concatenate([levels[:, None], states], axis=1)

        both = on_rows(solve, self.energies, self.gauge)
        return both[:, 0].real, both[:, 1:]
