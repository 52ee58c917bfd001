"""Whether a model is a crystal in three dimensions, or a layer, chain or molecule in vacuum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.model.lattice import reduce_cell
from w90conn.model.model import Model

# Layers of a crystal are at most 4 Å apart, and calculations leave 10 Å or more of vacuum.
_LEAST_VACUUM = 7.0  # Å
# Across vacuum only the noise of the interpolation hops: this part of the strongest hopping.
_ACROSS_VACUUM = 0.02


class Extent(NamedTuple):
    dimensions: int  # the number of directions in which the structure goes on
    height: float | None  # Å: for a layer, the cell's height along the layer's normal
    normal: Array | None = None  # of a layer: a reciprocal lattice vector, in reduced coordinates


def find_extent(model: Model, reduced: Model) -> Extent:
    """``reduced`` is the same model with its functions gathered and its axes reduced."""
    unbound = ~reduced.rvectors.any(axis=0)
    cell = reduced.lattice
    if not unbound.any():
        cell = reduce_cell(model.lattice)
        unbound = np.array([_has_vacuum(model, normal) for normal in np.linalg.inv(cell).T])
    if unbound.sum() != 1:
        return Extent(3 - int(unbound.sum()), None)
    normal = np.linalg.inv(cell).T[unbound][0]
    return Extent(2, float(1 / np.linalg.norm(normal)), np.rint(model.lattice @ normal).astype(int))


def _has_vacuum(model: Model, normal: Array) -> bool:
    """``normal`` gives a point's reduced coordinate across the lattice planes."""
    levels = np.sort(np.vstack([model.centres, model.atoms_cart]) @ normal % 1)
    widths = np.diff(levels, append=levels[0] + 1)
    if widths.max() / np.linalg.norm(normal) < _LEAST_VACUUM:
        return False
    # Number the slabs, and see what hops from one to another.
    slab = np.floor(model.centres @ normal - levels[widths.argmax()] - widths.max() / 2)
    across = np.rint(model.rvectors @ model.lattice @ normal)[:, None, None] + slab - slab[:, None]
    sizes = np.abs(model.hamiltonian)
    sizes[~model.rvectors.any(axis=1)] *= 1 - np.eye(model.n_wann)
    return bool(sizes[across != 0].max(initial=0) <= _ACROSS_VACUUM * sizes.max())
