"""This module judges possible Wannier centres by the lengths of the hoppings between them.

Strong hoppings join functions that are close together. So of several places that a function
might have, the true one makes its strong hoppings shortest. Left free, the same rule pulls every
molecule or slab towards one point. Such places are not the centres, but they have the symmetry of
the hoppings, so they serve a bare ``_hr.dat`` for a θ that this symmetry fixes at 0 or π.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from w90conn.arrays import Array, Mesh, product_points
from w90conn.model.images import fold
from w90conn.model.lattice import (
    ON_ONE_ATOM,
    SAME_PLACE,
    periodic_distances,
    reciprocal,
    reduce_cell,
)
from w90conn.model.terms import hopping_positions
from w90conn.runs.inputs import Inputs
from w90conn.runs.terms import (
    RealSpaceTerms,
    images_are_applied,
    listed_images,
    lists_these,
    spread_by_wsvec,
)
from w90conn.units import wrap_reduced

# Σ |H|² d² must fall by this factor to overrule a listed centre. Moving a function by one cell
# raises it by about 2 in a lattice model with nearest-neighbour hops, and by 3 or more in a real
# crystal; two equally short bonds give 1.
DECISIVE = 1.4
# A smaller factor than this is no evidence either way.
UNDECIDED = 1.1
# A bond counts if its |H|² is at least this part of the strongest of either function.
STRONG = 1e-3
_MOST_CELLS = 32  # along an axis of the box that stands in for an infinite crystal
_MOST_SWEEPS = 20
_NO_MOVE = np.zeros((1, 3))
# With no cell there are no lengths. Functions this close in reduced coordinates form a cluster,
# which is drawn into one point, as a Kramers pair must be, unless it is wider than the second.
_NEIGHBOURS, _WIDEST_CLUSTER = 0.1, 0.3
_ONE_POINT = 0.02  # in reduced coordinates too

# For each function, its possible centres (c, 3).
Options = Sequence[Array] | Array


class Candidate(NamedTuple):
    """This is a reading, with the factors by which it must lower Σ |H|² d² to stay and to win."""

    centres: Array
    to_stay: float
    to_win: float = np.inf
    source: str = ""
    words: str = ""


def weigh(
    bonds: Bonds, centres: Array, candidates: Iterable[Candidate]
) -> tuple[Array, list[Candidate]]:
    """Hold each candidate against the best centres so far, and return those and their rivals."""
    rivals = []
    for candidate in candidates:
        gain = bonds.stretch(centres, candidate.centres)
        if gain > candidate.to_win:
            centres = candidate.centres
        elif gain > candidate.to_stay:
            rivals.append(candidate)
    return centres, rivals


class Bonds:
    """This holds the strengths |H_mn(R)|² of a model that repeats with ``supercell``.

    The bond of H_mn(R) is the vector d = R + τ_n − τ_m, at its shortest image.
    """

    def __init__(self, supercell: Array, rvectors_cart: Array, hamiltonian: Array) -> None:
        self.supercell = reduce_cell(supercell)
        strengths = np.abs(hamiltonian) ** 2 * (1 - np.eye(hamiltonian.shape[-1]))
        strongest = strengths.max(axis=(0, 1))
        r, self.rows, self.columns = np.nonzero(
            strengths > STRONG * np.minimum.outer(strongest, strongest) + 1e-10
        )
        self.rvectors, self.strengths = rvectors_cart[r], strengths[r, self.rows, self.columns]
        # Σ |H|² cos(b·d) over three short b is largest for short bonds, and is periodic.
        self.waves = reduce_cell(reciprocal(supercell))
        self.sums = np.tensordot(np.exp(1j * self.waves @ rvectors_cart.T), strengths, 1)

    @classmethod
    def of(
        cls, terms: RealSpaceTerms, centres: Array, mesh: Mesh | None, moves: Array | None = None
    ) -> Bonds:
        """Collect the bonds of H(R), modulo the supercell of the ab initio ``mesh``, if any.

        Without one, R is meant as it stands, and the vectors ``moves`` may move the functions; by
        default those of the lattice.
        """
        lattice, hamiltonian = terms.lattice, terms.hamiltonian
        if mesh:
            cells = product_points([np.arange(n) for n in mesh])
            folded = fold(terms.rvectors, hamiltonian, mesh).reshape(-1, *hamiltonian.shape[1:])
            return cls(np.diag(mesh) @ lattice, cells @ lattice, folded)
        cell, rvectors = reduce_cell(lattice if moves is None else moves), terms.rvectors @ lattice
        bonds = cls(cell, rvectors, hamiltonian).vectors(centres) @ np.linalg.inv(cell)
        counts = 4 * np.ceil(np.abs(bonds).max(axis=0, initial=0)) + 4
        return cls(np.minimum(counts, _MOST_CELLS)[:, None] * cell, rvectors, hamiltonian)

    def vectors(self, centres: Array) -> Array:
        return self.rvectors + centres[self.columns] - centres[self.rows]

    def stretch(self, centres: Array, others: Array) -> float:
        """Return Σ |H|² d² with ``centres`` over that with ``others``, for bonds that differ."""
        return (self.changed_length(centres, others) / self.changed_length(others, centres)) ** 2

    def changed_length(self, centres: Array, others: Array) -> float:
        """Return the root mean square length (Å) of the bonds that differ with ``others``."""
        ours, theirs = (
            periodic_distances(self.vectors(x), self.supercell) ** 2 for x in (centres, others)
        )
        weights = self.strengths * (np.abs(ours - theirs) > 1e-3)
        return float(np.sqrt((weights @ ours + 1e-12) / (weights.sum() + 1e-12)))

    def widest_gap(self, centres: Array, cell: Array) -> tuple[float, int, int]:
        """Return the longest step (Å) that strong bonds need to join all centres, and its ends.

        Distances are between the nearest copies in the reduced ``cell``.
        """
        lengths = np.zeros((len(centres),) * 2)
        distances = periodic_distances(centres - centres[:, None], cell) + 1e-6
        lengths[self.rows, self.columns] = distances[self.rows, self.columns]
        tree = minimum_spanning_tree(lengths).toarray()
        m, n = np.unravel_index(tree.argmax(), tree.shape)
        return float(tree[m, n]), int(m), int(n)

    def translations(self, cell: Array) -> Array:
        """List the vectors of the lattice ``cell`` modulo the supercell, shortest first."""
        cell = reduce_cell(cell)
        spans = np.ceil(np.abs(self.supercell @ np.linalg.inv(cell)).sum(axis=0) / 2).astype(int)
        moves = product_points([np.arange(-n, n + 1) for n in spans]) @ cell
        inside = np.floor(moves @ np.linalg.inv(self.supercell) + 0.5 + 1e-6) == 0
        moves = moves[inside.all(axis=1)]
        return moves[np.argsort((moves**2).sum(axis=1).round(6), kind="stable")]

    def shortest(self, options: Options, moves: Array = _NO_MOVE) -> Array:
        """Find the centres with the shortest bonds, each one of its ``options`` plus a move.

        Where the bonds do not care, the first option and the first move are kept.
        """
        best_place, order = self._place_finder(options, moves), self._by_coupling()
        found = [np.array([choices[0] for choices in options])]
        for seed in options[order[0]]:  # grow the crystal from each place of its first function
            found.append(centres := np.tile(seed, (len(order), 1)))
            for done, n in enumerate(order[1:], 1):
                centres[n] = best_place(n, centres, order[:done])
        for centres in found:  # then move one function at a time, until none moves
            for _ in range(_MOST_SWEEPS):
                before = centres.copy()
                for n in order[::-1]:
                    centres[n] = best_place(n, centres, order)
                if np.array_equal(before, centres):
                    break
        scores = np.array([self._products(centres).real.sum() for centres in found])
        return found[np.argmax(scores >= scores.max() - 1e-9 * np.abs(self.sums).sum())]

    def in_best_cells(self, centres: Array, cell: Array) -> Array:
        """Move each centre by the vector of the lattice ``cell`` that makes the bonds shortest."""
        return self.shortest(centres[:, None], self.translations(cell))

    def runners_up(
        self, centres: Array, options: Options, moves: Array = _NO_MOVE
    ) -> Iterator[Array]:
        """Yield the centres with each site in turn at its second best place."""
        products, seen = self._products(centres), np.zeros(len(centres), bool)
        for n in range(len(centres)):
            site = periodic_distances(centres - centres[n], self.supercell) < ON_ONE_ATOM
            if not seen[n] and (site[self.rows] != site[self.columns]).any():
                steps = (options[n][:, None] + moves).reshape(-1, 3) - centres[n]
                steps = steps[periodic_distances(steps, self.supercell) > SAME_PLACE]
                if len(steps):
                    pull = products[:, ~site][:, :, site].sum(axis=(1, 2))
                    step = steps[(np.exp(1j * steps @ self.waves.T) @ pull).real.argmax()]
                    yield centres + site[:, None] * step
            seen |= site

    def misplaced(self, centres: Array, cell: Array) -> Array:
        """Mark the functions of two sites that would have far shorter bonds if they swapped."""
        same = periodic_distances(centres - centres[:, None], reduce_cell(cell)) < SAME_PLACE
        sites, moves = np.unique(same.argmax(axis=1)), self.translations(cell)
        best_place = self._place_finder([centres[sites]] * len(centres), moves)
        for n in sites:
            wanted = best_place(n, centres, np.flatnonzero(~same[n]))
            other = periodic_distances(centres - wanted, reduce_cell(cell)).argmin()
            if not same[n, other]:
                swapped = centres.copy()
                swapped[same[n]], swapped[same[other]] = centres[other], centres[n]
                if self.stretch(centres, self.shortest(swapped[:, None], moves)) > DECISIVE:
                    return same[n] | same[other]
        return np.zeros(len(centres), bool)

    def _products(self, centres: Array) -> Array:
        phases = np.exp(1j * self.waves @ centres.T)
        return self.sums * phases.conj()[:, :, None] * phases[:, None]

    def _by_coupling(self) -> list[int]:
        """Order the functions so that each is the one most strongly tied to those before it."""
        coupling = np.abs(self.sums).sum(axis=0)
        order, tie = [], np.zeros(len(coupling))
        for _ in range(len(coupling)):
            order.append(int(tie.argmax()))
            tie += coupling[order[-1]]
            tie[order] = -np.inf
        return order

    def _place_finder(self, options: Options, moves: Array) -> Callable[..., Array]:
        """Return a function that finds the place of function n nearest to its placed partners."""
        waves, move_phases = self.waves, np.exp(1j * self.waves @ moves.T)

        def best_place(n: int, centres: Array, placed: Array | list[int]) -> Array:
            pull = (self.sums[:, placed, n] * np.exp(-1j * waves @ centres[placed].T)).sum(axis=1)
            scores = ((np.exp(1j * options[n] @ waves.T) * pull) @ move_phases).real
            first = np.argmax(scores >= scores.max() - 1e-6 * np.abs(pull).sum() - 1e-10)
            option, move = divmod(int(first), len(moves))
            return options[n][option] + moves[move]

        return best_place


def centres_from_hoppings(inputs: Inputs, listed: RealSpaceTerms) -> tuple[RealSpaceTerms, Array]:
    """Return H(R) alone, with any images that need no centres, and where its bonds are shortest."""
    wsvec = None if images_are_applied(inputs) else listed_images(inputs)
    hoppings = _gathered(listed) if listed.mesh else listed
    if wsvec and wsvec.use_ws_distance and lists_these(wsvec, listed.rvectors):
        rvectors, terms = spread_by_wsvec(
            inputs, listed.kind, wsvec, listed.rvectors, listed.hamiltonian
        )
        ones = np.ones(len(rvectors), int)
        spread = replace(listed, rvectors=rvectors, degeneracies=ones, hamiltonian=terms, mesh=None)
        # Images that lengthen the bonds were chosen for centres that had jumped.
        if _least_length(spread) < UNDECIDED * _least_length(hoppings):
            hoppings = spread
    points, laplacian, left = hopping_positions(hoppings.rvectors, hoppings.hamiltonian)
    # If it hardly lengthens the hoppings in any direction, however weak they are along it, all
    # functions are on one atom, in some mixed basis.
    cells = np.rint(points - points[0])
    excess = 2 * (points - cells).T @ laplacian @ (points - cells)
    room = np.linalg.eigvalsh((UNDECIDED - 1) * left - excess)
    points = cells if room[0] >= -1e-9 * np.trace(left) else _on_sites(points)
    mesh = hoppings.mesh if listed.lattice_kind else None
    bare = replace(hoppings, mesh=mesh, position=None, has_images=mesh is None)
    return bare, points @ listed.lattice


def suit_one_point(hoppings: RealSpaceTerms) -> bool:
    """Tell whether the bonds are shortest with all functions at one point."""
    points = hopping_positions(hoppings.rvectors, hoppings.hamiltonian)[0]
    return bool(np.ptp(points, axis=0).max() < _ONE_POINT)


def _least_length(hoppings: RealSpaceTerms) -> float:
    """Return Σ |H|² d², with the functions where that is least."""
    left = hopping_positions(hoppings.rvectors, hoppings.hamiltonian)[2]
    return float(np.trace(hoppings.lattice.T @ left @ hoppings.lattice))


def _gathered(hoppings: RealSpaceTerms) -> RealSpaceTerms:
    """Bring all functions into one cell, if they were so far apart that the mesh folds them."""
    mesh, origin = hoppings.mesh, np.zeros((hoppings.n_wann, 3))
    bonds = Bonds.of(hoppings, origin, mesh)
    best = bonds.in_best_cells(origin, hoppings.lattice)
    cells = np.rint(best @ np.linalg.inv(hoppings.lattice)).astype(int) * (np.array(mesh) > 3)
    if mesh is None or bonds.stretch(origin, cells @ hoppings.lattice) < DECISIVE:
        return hoppings
    # H'_mn(R) = H_mn(R − c_n + c_m), if function n was in cell c_n.
    source = (hoppings.rvectors[:, None, None] + cells[:, None] - cells) % mesh
    rows, columns = np.indices(source.shape[1:3])
    folded = fold(hoppings.rvectors, hoppings.hamiltonian, mesh)
    terms = folded[(*np.moveaxis(source, 3, 0), rows, columns)]
    return replace(hoppings, hamiltonian=terms / hoppings.degeneracies[:, None, None])


def _on_sites(points: Array) -> Array:
    """Draw each cluster of reduced positions into its mean, so that Kramers pairs coincide."""
    apart = wrap_reduced(points - points[:, None])
    _, site = connected_components(np.abs(apart).max(axis=2) < _NEIGHBOURS, directed=False)
    together = site == site[:, None]
    steps = (apart * together[:, :, None]).sum(axis=1) / together.sum(axis=1)[:, None]
    # A chain of functions that leads round the cell has no middle.
    widths = (np.abs(apart).max(axis=2) * together).max(axis=1)
    compact = (widths * together).max(axis=1) < _WIDEST_CLUSTER
    return points + steps * compact[:, None]
