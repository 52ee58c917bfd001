"""Terms of H that a field adds, as sums over lattice vectors like H itself."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, unique_rows
from w90conn.model.model import Model


class Terms(NamedTuple):
    rvectors: Array
    values: Array  # (R, N, N)

    @classmethod
    def on_sites(cls, energies: Array) -> Terms:
        return cls(np.zeros((1, 3), int), np.diag(energies)[None])

    def shared_by(self, shares: Array) -> Terms:
        """Keep of each term the mean of the shares of its two functions."""
        return Terms(self.rvectors, self.values * (shares + shares[:, None]) / 2)

    def plus(self, *others: Terms) -> Terms:
        """Add other terms. Any new lattice vectors follow the old ones."""
        new = _beyond(self.rvectors, np.vstack([self.rvectors, *(x.rvectors for x in others)]))
        rvectors = np.vstack([self.rvectors, new])
        values = _padded(self.values, len(rvectors))
        for other in others:
            places = (other.rvectors[:, None] == rvectors).all(axis=2).argmax(axis=1)
            values[places] += other.values
        return Terms(rvectors, values)


def with_terms(model: Model, *added: Terms) -> Model:
    if not added:
        return model
    rvectors, hamiltonian = Terms(model.rvectors, model.hamiltonian).plus(*added)
    if len(rvectors) == len(model.rvectors):
        return replace(model, hamiltonian=hamiltonian)
    position = _padded(model.position, len(rvectors))
    new = Model.from_arrays(model.lattice, rvectors, hamiltonian, position=position)
    return replace(new, symbols=model.symbols, atoms_cart=model.atoms_cart)


def _beyond(known: Array, every: Array) -> Array:
    distinct, place = unique_rows(every)
    return np.delete(distinct, place[: len(known)], axis=0)


def _padded(values: Array, count: int) -> Array:
    return np.concatenate([values, np.zeros((count - len(values), *values.shape[1:]), complex)])
