"""Lattices: reduced cells, nearest images, and how near two places must be to count as one."""

from __future__ import annotations

import re

import numpy as np
from ase.data import atomic_numbers
from ase.geometry import minkowski_reduce
from scipy.sparse.csgraph import connected_components

from w90conn.arrays import Array, product_points
from w90conn.formats.win import Win
from w90conn.model.terms import ModelArrays

NEIGHBOUR_CELLS = product_points([[-1, 0, 1]] * 3)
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


def reducing_matrix(vectors: Array) -> Array:
    """Return the unimodular M for which the rows of M @ vectors are shortest."""
    return np.asarray(minkowski_reduce(vectors / np.abs(vectors).max())[1], int)


def reduce_cell(vectors: Array) -> Array:
    """Return the shortest vectors that span the same lattice."""
    return reducing_matrix(vectors) @ vectors


def shortest_images(vectors: Array, cell: Array) -> Array:
    """Move each Cartesian vector (..., 3) by the lattice of ``cell`` to make it shortest.

    ``cell`` must be reduced, as by :func:`reduce_cell`.
    """
    near = vectors - np.rint(vectors @ np.linalg.inv(cell)) @ cell
    moves = NEIGHBOUR_CELLS @ cell
    return near + moves[(2 * near @ moves.T + (moves**2).sum(axis=1)).argmin(axis=-1)]


def periodic_distances(vectors: Array, cell: Array) -> Array:
    """Return the length of each vector's shortest image in the reduced lattice ``cell``."""
    return np.linalg.norm(shortest_images(vectors, cell), axis=-1)


def integer_inverse(matrix: Array) -> Array:
    return np.rint(np.linalg.inv(matrix)).astype(int)


def reciprocal(lattice: Array) -> Array:
    """Return the reciprocal lattice vectors as rows, in 1/Å, with the 2π."""
    return 2 * np.pi * np.linalg.inv(lattice).T


def gather_points(x: Array) -> Array:
    """Find whole shifts along each axis that bring reduced points into one compact cluster."""
    x = x.round(6)  # so that equal gaps are equal on every processor
    ranked = np.sort(x % 1, axis=0)
    gaps = np.diff(ranked, axis=0, append=ranked[:1] + 1)
    widest = gaps.round(7).argmax(axis=0), np.arange(3)
    return -np.floor(x - ranked[widest] - gaps[widest] / 2)


def cartesian(reduced: Array, lattice: Array) -> Array:
    """Convert vectors of matrices (..., 3, m, n), from lattice components to x, y, z."""
    return np.einsum("...amn,ac->...cmn", reduced, lattice)


def plane_basis(lattice: Array, miller: Array) -> Array:
    """Combine the lattice vectors into two short ones in the plane, and one step up.

    Seen from above, the first two turn anticlockwise.
    """
    basis, rest = np.eye(3, dtype=int), miller.copy()
    while np.count_nonzero(rest) > 1:  # Euclid's algorithm
        least = min(np.flatnonzero(rest), key=lambda i: abs(rest[i]))
        times = rest // rest[least] * (np.arange(3) != least)
        basis, rest = basis - np.outer(times, basis[least]), rest - times * rest[least]
    up = int(np.flatnonzero(rest)[0])
    basis = np.roll(basis, 2 - up, axis=0) * np.array([[1], [1], [rest[up]]])
    shortened = True
    while shortened:
        shortened = False
        for i in (0, 1):
            own, other = basis[[i, 1 - i]] @ lattice
            if abs(along := own @ other / (other @ other)) > 0.501:
                basis[i], shortened = basis[i] - round(along) * basis[1 - i], True
    return basis if np.linalg.det(basis @ lattice) > 0 else basis[[1, 0, 2]]


def closed_under(products: Array, members: Array) -> Array:
    """Add all products to sorted members that hold the identity. A −1 among them ends that."""
    while not np.array_equal(more := np.unique(products[np.ix_(members, members)]), members):
        if more[0] < 0:
            return more
        members = more
    return members


def largest_group(matrices: Array) -> Array:
    """Grow a group from whole matrices, identity first, by each whose products are all there."""
    places = {matrix.tobytes(): i for i, matrix in enumerate(matrices)}
    table = np.array([[places.get((a @ b).tobytes(), -1) for b in matrices] for a in matrices])
    group = np.zeros(1, int)
    for i in range(len(matrices)):
        if (grown := closed_under(table, np.union1d(group, [i])))[0] >= 0:
            group = grown
    return matrices[group]


def within_axes(rotations: Array, axes: Array) -> tuple[Array, Array]:
    """List each way in which some matrices rotate the marked axes alone, and its first matrix."""
    rotations = np.where(np.outer(axes, axes), rotations, np.eye(3, dtype=int))
    first = np.sort(np.unique(rotations, axis=0, return_index=True)[1])
    first = first[np.abs(np.linalg.det(rotations[first])).round() == 1]
    return rotations[first], first


def distances(vectors: Array, moves: Array) -> Array:
    """Return the length of each vector plus each move."""
    squares = (vectors**2).sum(axis=1)[:, None] + 2 * vectors @ moves.T + (moves**2).sum(axis=1)
    return np.sqrt(np.abs(squares))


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
