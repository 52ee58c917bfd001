"""Find the degeneracies of the bands that hint at the spin of a run whose files do not say."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import INVARIANT_POINTS
from w90conn.model.model import Model
from w90conn.model.series import Series

# The noise of an unsymmetrised Wannier model, as a part of the size of its hoppings.
_NOISE = 5e-3
_SAMPLES = 8


def has_kramers_pairs(model: Model) -> bool:
    """Say whether the bands are twofold wherever k = −k, as for spinors with time reversal."""
    if model.n_wann % 2:
        return False
    energies = np.linalg.eigvalsh(Series(model.rvectors, model.hamiltonian).at(INVARIANT_POINTS))
    splittings = energies[:, 1::2] - energies[:, ::2]
    return bool(np.sqrt(np.mean(splittings**2)) <= _NOISE * _hopping_size(model))


def has_even_bands(model: Model) -> bool:
    """Say whether E(k) = E(−k), as with time reversal or inversion."""
    points = np.random.default_rng(0).random((_SAMPLES, 3))
    series = Series(model.rvectors, model.hamiltonian)
    here, there = (np.linalg.eigvalsh(series.at(sign * points)) for sign in (1, -1))
    return bool(np.sqrt(np.mean((here - there) ** 2)) <= _NOISE * _hopping_size(model))


def _hopping_size(model: Model) -> float:
    """Return the root of the sum of the squares of one function's hoppings, in eV."""
    levels = np.einsum("rnn->n", model.hamiltonian[~model.rvectors.any(axis=1)])
    square = np.linalg.norm(model.hamiltonian) ** 2 - np.linalg.norm(levels) ** 2
    return float(np.sqrt(max(square, 0) / model.n_wann))
