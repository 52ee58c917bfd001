"""Find what H(R) by itself shows of spin and time reversal."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from w90conn.arrays import Array, product_points
from w90conn.model.model import Model
from w90conn.model.series import Series

INVARIANT_POINTS = product_points([(0, 0.5)] * 3)  # the k that equal −k
# The noise of an unsymmetrised Wannier model, as a part of the size of its hoppings.
_NOISE = 5e-3
_SAMPLES = 8


def is_real(model: Model) -> bool:
    """Say whether some phases of the functions make H(R) real, as without spin-orbit coupling."""
    terms = model.hamiltonian
    # With the phases φ, every H_mn(R)² has the argument 2(φ_n − φ_m); follow the strongest bonds.
    squares = (terms**2).sum(axis=0)
    tree = minimum_spanning_tree(-np.abs(np.triu(squares, 1)))
    phases = np.zeros(model.n_wann)
    for root in np.unique(connected_components(tree, directed=False)[1], return_index=True)[1]:
        order, parents = breadth_first_order(tree, root, directed=False)
        for n in order[1:]:
            phases[n] = phases[parents[n]] + np.angle(squares[parents[n], n]) / 2
    imaginary = (terms * np.exp(1j * (phases[:, None] - phases))).imag
    return bool(np.linalg.norm(imaginary) <= _NOISE * np.sqrt(model.n_wann) * _hopping_size(model))


def has_kramers_pairs(model: Model) -> bool:
    """Say whether the bands are twofold wherever k = −k, as for spinors with time reversal."""
    if model.n_wann % 2:
        return False
    energies = np.linalg.eigvalsh(Series(model.rvectors, model.hamiltonian).at(INVARIANT_POINTS))
    splittings = energies[:, 1::2] - energies[:, ::2]
    return bool(np.sqrt(np.mean(splittings**2)) <= _NOISE * _hopping_size(model))


def has_even_bands(model: Model, kpoints: Array | None = None) -> bool:
    """Say whether E(k) = E(−k), as with time reversal or inversion, at these or random points."""
    points = np.random.default_rng(0).random((_SAMPLES, 3)) if kpoints is None else kpoints
    points = points[:: 1 + len(points) // (4 * _SAMPLES)]
    series = Series(model.rvectors, model.hamiltonian)
    here, there = (np.linalg.eigvalsh(series.at(sign * points)) for sign in (1, -1))
    return bool(np.sqrt(np.mean((here - there) ** 2)) <= _NOISE * _hopping_size(model))


def _hopping_size(model: Model) -> float:
    """Return the root of the sum of the squares of one function's hoppings, in eV."""
    levels = np.einsum("rnn->n", model.hamiltonian[~model.rvectors.any(axis=1)])
    square = np.linalg.norm(model.hamiltonian) ** 2 - np.linalg.norm(levels) ** 2
    return float(np.sqrt(max(square, 0) / model.n_wann))
