"""A larger cell of the same crystal. Its functions and atoms are listed cell by cell."""

from __future__ import annotations

from typing import Any

import numpy as np

from w90conn.arrays import Array, product_points, unique_rows
from w90conn.errors import InputError
from w90conn.model.model import Model, home_index
from w90conn.spelling import parse_supercell

_MOST_FUNCTIONS, _MOST_BYTES = 2000, 4e9


def supercell_matrix(repeats: Any) -> Array:
    """Turn three whole numbers, or nine, into the new lattice vectors in terms of the old."""
    return np.reshape(parse_supercell("supercell", repeats), (3, 3))


def supercell(model: Model, matrix: Array) -> Model:
    if (size := round(np.linalg.det(matrix)) * model.n_wann) > _MOST_FUNCTIONS:
        raise InputError(
            f"--supercell makes {size} functions; at most {_MOST_FUNCTIONS} can be used"
        )
    rvectors, hamiltonian = repeated(model.rvectors, model.hamiltonian, matrix)
    position = repeated(model.rvectors, model.position, matrix)[1]
    shifts = _cells_within(matrix) @ model.lattice
    np.einsum("cnn->nc", position[home_index(rvectors)])[:] += np.repeat(shifts, model.n_wann, 0)
    atoms = (shifts[:, None] + model.atoms_cart).reshape(-1, 3)
    lattice, symbols = matrix @ model.lattice, model.symbols * len(shifts)
    return Model(lattice, rvectors, hamiltonian, position, symbols, atoms)


def repeated(rvectors: Array, terms: Array, matrix: Array) -> tuple[Array, Array]:
    """Return the lattice vectors of the supercell, and these terms (R, ..., N, N) in it."""
    cells, size = _cells_within(matrix), terms.shape[-1]
    ends = (cells[:, None] + rvectors).reshape(-1, 3)
    whole = np.floor(ends @ np.linalg.inv(matrix) + 1e-9).astype(int)
    label = unique_rows(np.vstack([cells, ends - whole @ matrix]))[1]
    column = np.argsort(label[: len(cells)])[label[len(cells) :]]
    new, place = unique_rows(whole)
    if (needed := 64.0 * len(new) * (len(cells) * size) ** 2) > _MOST_BYTES:
        raise InputError(
            f"the supercell needs {needed / 1e9:.0f} GB, and at most {_MOST_BYTES / 1e9:.0f} are "
            "allowed; give a smaller --supercell",
            "out-of-memory",
        )
    blocks = np.zeros((len(new), *terms.shape[1:-2], len(cells), size, len(cells), size), complex)
    for row, (targets, columns) in enumerate(
        zip(place.reshape(len(cells), -1), column.reshape(len(cells), -1), strict=True)
    ):
        blocks[..., row, :, :, :][targets, ..., columns, :] = terms
    return new, blocks.reshape(*blocks.shape[:-4], len(cells) * size, -1)


def _cells_within(matrix: Array) -> Array:
    """List the old lattice vectors that lie in the new cell, starting with zero."""
    low, high = np.minimum(matrix, 0).sum(axis=0), np.maximum(matrix, 0).sum(axis=0)
    points = product_points([np.arange(a, b + 1) for a, b in zip(low, high, strict=True)])
    reduced = (points @ np.linalg.inv(matrix)).round(9)
    inside = ((reduced >= 0) & (reduced < 1)).all(axis=1)
    return points[inside][np.lexsort(reduced[inside].T[::-1])].astype(int)
