"""How the hoppings of a model decay with distance, which shows what its mesh has missed."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.cores import in_slices, on_rows
from w90conn.model.model import Model, once_for_each

_BINS, _OUTER_BINS = 8, 5


@once_for_each
def decay_of_hoppings(model: Model) -> float:
    """Return how fast the root mean square of the longer hoppings falls with length, in 1/Å."""
    hoppings, centres = model.hamiltonian.reshape(len(model.rvectors), -1), model.centres
    bonds, cells = (centres - centres[:, None]).reshape(-1, 3), model.rvectors @ model.lattice
    lengths = on_rows(lambda x, h: distances(x, bonds) * (h != 0), cells, hoppings)
    scale = _BINS / (lengths.max() + 1e-9)

    def in_bins(rows: slice) -> list[Array]:
        present = hoppings[rows] != 0
        own, squares = lengths[rows][present], np.abs(hoppings[rows][present]) ** 2
        return [np.bincount((scale * own).astype(int), x, _BINS) for x in (None, own, squares)]

    sums = np.sum(in_slices(in_bins, len(cells), hoppings.nbytes), axis=0)
    if len(outer := np.flatnonzero(sums[0])[-_OUTER_BINS:]) < 2:
        return 0.0
    middles, means = sums[1:, outer] / sums[0, outer]
    return max(0.0, -float(np.polyfit(middles, np.log(means) / 2, 1)[0]))


def distances(vectors: Array, moves: Array) -> Array:
    """Return the length of each vector plus each move."""
    squares = (vectors**2).sum(axis=1)[:, None] + 2 * vectors @ moves.T + (moves**2).sum(axis=1)
    return np.sqrt(np.abs(squares))
