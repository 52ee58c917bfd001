"""Say how near two places must be, in Å, to count as one, for each sense of that."""

from __future__ import annotations

import re

import numpy as np
from ase.data import atomic_numbers
from scipy.sparse.csgraph import connected_components

from w90conn.arrays import Array
from w90conn.formats.win import Win
from w90conn.model.lattice import reduce_cell, shortest_images
from w90conn.model.terms import ModelArrays

# What the six decimals of Wannier90's files leave of a length, after sums over neighbours.
PRINTED_LENGTH = 1e-4
# Two records of one centre. A jump or a move to another cell takes it much further.
SAME_PLACE = 0.05
# The functions of one atomic shell, whose centres the neighbours pull apart. Hybrids lie beyond.
ONE_SITE = 0.25
# A function that is not this much nearer to one atom than to another sits on a bond.
EQUALLY_NEAR = 0.1
# All the functions of one atom, with the hybrids that reach towards its neighbours.
ON_ONE_ATOM = 1.0
# The middle of a bond, which is as far as a function moves from its projection.
HALF_A_BOND = 1.5
# The cell and the atoms of two runs of one crystal, which may be typed with few digits.
_SAME_CRYSTAL = 1e-3


def shell_sites(lattice: Array, centres: Array, atoms: Array) -> Array:
    """Return the centres, with those of each atomic shell replaced by one site.

    No symmetry relates the centres of p_x and p_y, but every symmetry maps their atom onto an
    atom. A shell without a known atom gets its mean. A hybrid, or a pair of them with opposite
    spins, lies further out and keeps its own centre.
    """
    cell, sites = reduce_cell(lattice), centres.copy()
    points = np.vstack([centres, atoms])
    steps = shortest_images(points - points[:, None], cell)
    group = connected_components(np.linalg.norm(steps, axis=2) < ONE_SITE, directed=False)[1]
    of_functions, of_atoms = np.split(group, [len(centres)])
    for label in np.unique(of_functions):
        shell, own = np.flatnonzero(of_functions == label), np.flatnonzero(of_atoms == label)
        towards = len(centres) + own if len(own) else shell
        moves = steps[np.ix_(shell, towards)].mean(axis=1)
        is_shell = len(own) == 1 or (not len(own) and len(shell) > 2)
        if is_shell and np.linalg.norm(moves, axis=1).max() < 2 * ONE_SITE:  # not a chain
            sites[shell] += moves
    return sites


def same_crystal(first: Win | ModelArrays, second: Win | ModelArrays) -> bool:
    """Say whether the cells and the atoms agree, as far as both are known."""

    def agree(a: Array | None, b: Array | None) -> bool:
        if a is None or b is None or not (a.size and b.size):
            return True
        return a.shape == b.shape and np.allclose(a, b, atol=_SAME_CRYSTAL)

    return agree(first.lattice, second.lattice) and agree(first.atoms_cart, second.atoms_cart)


def element_of(label: str) -> str:
    """Return the element that a label such as Fe1 or Mn_up starts with, or X if there is none."""
    letters = re.split("[^A-Za-z]", label)[0].capitalize()
    return next((s for s in (letters[:2], letters[:1]) if s in atomic_numbers), "X")
