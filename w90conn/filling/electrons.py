"""This module counts the electrons in the Wannier functions, from the atoms and their shells.

An electron of a shell that has Wannier functions is in the model. One of any other shell either
stays there, as those of O 2s do, or is given up to the model, as those of Sr 5s are. Where
chemistry allows several answers, all are returned.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import compress, product

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from w90conn.arrays import Array
from w90conn.formats.projections import Projection
from w90conn.model.lattice import NEIGHBOUR_CELLS, reduce_cell, shortest_images
from w90conn.model.model import Model
from w90conn.model.places import ONE_SITE, element_of

_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86, 118)
# The s, p and d functions in each set of hybrids, by Wannier90's l.
_HYBRIDS = {-1: (1, 1, 0), -2: (1, 2, 0), -3: (1, 3, 0), -4: (1, 3, 1), -5: (1, 3, 2)}
# The shells that this many functions on one atom must be.
_SHELLS_BY_COUNT = {0: "", 1: "s", 3: "p", 4: "sp", 5: "d", 6: "sd", 7: "f", 9: "spd", 12: "df"}
_NEAR_THE_ATOM = 0.45  # of the distance to the second nearest atom plus its own, for a centre
_BOND_STRETCH = 1.3  # of the sum of the covalent radii


def electron_counts(
    model: Model, projections: Sequence[Projection], *, spinors: bool
) -> frozenset[int]:
    """Return the possible numbers of electrons in a cell, of both spins, or none if unknown."""
    numbers = [atomic_numbers[element_of(label)] for label in model.symbols]
    # Hydrogen alone is what lattice models name their sites.
    if not all(numbers) or max(numbers, default=1) == 1:
        return frozenset()
    known = len(projections) == model.n_wann
    points = np.array([p.centre for p in projections]) if known else model.centres
    atoms, distances = _two_nearest_atoms(model, points)
    per_orbital = 1 + spinors

    shells: list[str | None] = [None]
    if known and distances[:, 0].max() < ONE_SITE:
        on_atoms = [list(compress(projections, atoms[:, 0] == i)) for i in range(len(numbers))]
        shells = [_projected_shells(own, per_orbital) for own in on_atoms]
    elif not known and (distances[:, 0] < _NEAR_THE_ATOM * distances.sum(axis=1)).all():
        counts = np.bincount(atoms[:, 0], minlength=len(numbers)) / per_orbital
        if len(set(zip(numbers, counts, strict=True))) == len(set(numbers)):
            shells = [_SHELLS_BY_COUNT.get(count) for count in counts]
    elif (distances.sum(axis=1) < _BOND_STRETCH * covalent_radii[numbers][atoms].sum(1)).all():
        # Functions on bonds: the bonding orbitals of all s and p electrons, or twice as many.
        total = _totals(numbers, ["sp"] * len(numbers))
        return frozenset(n for n in total if 2 * model.n_wann / per_orbital in (n, 2 * n))
    capacity = 2 * model.n_wann // per_orbital
    totals = frozenset(n for n in _totals(numbers, shells) if 0 < n <= capacity)
    # A model of anion shells alone is one of valence bands: the cations give what fills them.
    anions_alone = all(_is_anion(z) for z, x in zip(numbers, shells, strict=False) if x)
    return frozenset([capacity]) if anions_alone and capacity in totals else totals


def _is_anion(number: int) -> bool:
    """Tell whether an element is in the group of nitrogen, oxygen or fluorine."""
    return any(0 < noble - number <= 3 for noble in _NOBLE_GASES[2:])


def _two_nearest_atoms(model: Model, points: Array) -> tuple[Array, Array]:
    """Return the indices and distances of each point's two nearest atoms, which may be copies."""
    cell = reduce_cell(model.lattice)
    vectors = shortest_images(model.atoms_cart - points[:, None], cell)
    distances = np.linalg.norm(vectors[:, :, None] + NEIGHBOUR_CELLS @ cell, axis=3)
    distances = distances.reshape(len(points), -1)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :2]
    return nearest // len(NEIGHBOUR_CELLS), np.take_along_axis(distances, nearest, 1)


def _projected_shells(projections: list[Projection], per_orbital: int) -> str | None:
    """Name the shells, such as ``sp``, that the projections fill, or return None if not whole."""
    if set(Counter((p.ell, p.mr) for p in projections).values()) - {per_orbital}:
        return None
    tally = np.zeros(4)
    for p in projections:
        tally += np.eye(4)[p.ell] if p.ell >= 0 else np.array([*_HYBRIDS[p.ell], 0]) / (1 - p.ell)
    filled = tally / per_orbital / (1, 3, 5, 7)
    if not np.allclose(filled * (1 - filled), 0):
        return None
    return "".join(letter for letter, share in zip("spdf", filled, strict=True) if share > 0.5)


def _totals(numbers: list[int], shells: Sequence[str | None]) -> set[int]:
    """Add up the electrons in every possible way, with equal numbers on like atoms."""
    if None in shells:
        return set()
    totals = {0}
    for (number, letters), count in Counter(zip(numbers, map(str, shells), strict=True)).items():
        totals = {a + count * b for a, b in product(totals, _atom_electrons(number, letters))}
    return totals


def _atom_electrons(number: int, shells: str) -> set[int]:
    """List how many electrons an atom can add to a model with these shells, if that is known."""
    period = int(np.searchsorted(_NOBLE_GASES, number))
    outer, missing = number - _NOBLE_GASES[period - 1], _NOBLE_GASES[period] - number
    if period == 1:
        return {number} if shells == "s" else set() if shells else {2 - number, number - 2}
    if missing < 6:
        return _p_block_electrons(period, 8 - missing, shells)
    # A metal's s and p functions may stand for the filled shell below its valence shell.
    semicore = {0, 6, 8} if "sp" in shells else {0, 6} if "p" in shells else {0}
    if period >= 6 and 4 <= outer <= 16 and "f" not in shells:
        return {charge + extra for charge in (2, 3, 4) for extra in semicore}
    if period >= 6 and outer > 16 and "f" not in shells:
        outer -= 14
    if "d" not in shells and "f" not in shells and outer > 6:
        if outer < 11:
            return set()  # a partly filled d shell that the model leaves out
        outer -= 10
    return {outer + extra for extra in semicore}


def _p_block_electrons(period: int, valence: int, shells: str) -> set[int]:
    if "f" in shells or (period == 2 and (shells == "s" or "d" in shells)):
        return set()
    if "sp" in shells:
        counts = {valence}
    elif "p" in shells:
        counts = {valence - 2, valence} if valence == 3 else {valence - 2}
    elif "s" in shells:
        counts = {valence}
    elif valence == 8 or (period == 2 and valence > 5):
        counts = {valence - 8}
    else:
        counts = {valence - 8, valence - 2, valence} if valence > 3 else {1, 3}
    return counts | {count + 10 for count in counts} if "d" in shells and period > 3 else counts
