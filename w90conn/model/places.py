"""How near two places must be to count as one, for each sense of that. All lengths are in Å."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.win import Win
from w90conn.model.model import Model

# What the six decimals of Wannier90's files leave of a length, after sums over neighbours.
PRINTED_LENGTH = 1e-4
# Two records of one centre. A jump or a move to another cell takes it much further.
SAME_PLACE = 0.05
# The functions of one atomic shell, whose centres the neighbours pull apart. Hybrids lie beyond.
ONE_SITE = 0.25
# All the functions of one atom, with the hybrids that reach towards its neighbours.
ON_ONE_ATOM = 1.0
# The middle of a bond, which is as far as a function moves from its projection.
HALF_A_BOND = 1.5
# The cell and the atoms of two runs of one crystal, which may be typed with few digits.
_SAME_CRYSTAL = 1e-3


def same_crystal(first: Win | Model, second: Win | Model) -> bool:
    """Whether the cells and the atoms agree, as far as both are known."""

    def agree(a: Array | None, b: Array | None) -> bool:
        if a is None or b is None or not (a.size and b.size):
            return True
        return a.shape == b.shape and np.allclose(a, b, atol=_SAME_CRYSTAL)

    return agree(first.lattice, second.lattice) and agree(first.atoms_cart, second.atoms_cart)
