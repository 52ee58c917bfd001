"""How the hoppings of a model decay with distance, which shows what its mesh has missed."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.cores import in_slices, on_rows
from w90conn.model.model import Model, once_for_each

_BINS = 8


class Envelope:
    """The root mean square of the hoppings against their length."""

    def __init__(self, model: Model) -> None:
        hoppings, centres = model.hamiltonian.reshape(len(model.rvectors), -1), model.centres
        bonds, cells = (centres - centres[:, None]).reshape(-1, 3), model.rvectors @ model.lattice
        lengths = on_rows(lambda x, h: distances(x, bonds) * (h != 0), cells, hoppings)
        scale = _BINS / (lengths.max() + 1e-9)

        def in_bins(rows: slice) -> list[Array]:
            present = hoppings[rows] != 0
            own, squares = lengths[rows][present], np.abs(hoppings[rows][present]) ** 2
            return [np.bincount((scale * own).astype(int), x, _BINS) for x in (None, own, squares)]

        sums = np.sum(in_slices(in_bins, len(cells), hoppings.nbytes), axis=0)
        used = np.flatnonzero(sums[0])
        self.lengths, means = sums[1:, used] / sums[0, used]
        self.logs = np.log(means) / 2
        self.decay = 0.0  # in 1/Å, over the outer five bins
        if len(used) > 1:
            self.decay = max(0.0, -float(np.polyfit(self.lengths[-5:], self.logs[-5:], 1)[0]))

    def log_at(self, lengths: Array) -> Array:
        """Return its logarithm, which never rises, and goes on decaying past the last hopping."""
        inside = np.interp(lengths, self.lengths, np.maximum.accumulate(self.logs[::-1])[::-1])
        return inside - self.decay * np.maximum(0, lengths - self.lengths[-1])


@once_for_each
def envelope_of(model: Model) -> Envelope:
    return Envelope(model)


def distances(vectors: Array, moves: Array) -> Array:
    """Return the length of each vector plus each move."""
    squares = (vectors**2).sum(axis=1)[:, None] + 2 * vectors @ moves.T + (moves**2).sum(axis=1)
    return np.sqrt(np.abs(squares))
