"""A crystal as a stack of levels along one normal, and the films that one cut makes of it.

A film has all the terms of the crystal between the functions that are kept.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from w90conn.arrays import Array, thrifty_type, unique_rows
from w90conn.cores import each, on_rows
from w90conn.model.lattice import NEIGHBOUR_CELLS, integer_inverse, plane_basis, reduce_cell
from w90conn.model.model import Model
from w90conn.model.terms import Terms, home_index

# The functions of one plane of atoms lie within this height (Å), and no cut goes between them. In
# a crowded stack the limit is a part of the widest space.
_ONE_LEVEL, _PART_OF_WIDEST = 0.3, 0.25
EQUALLY_WEAK = 1.05  # the ratio of the bonds across two cuts that count as alike
_NO_BOND = 1e-10  # of the strongest cut: the rounding of Wannier90's files
_DIRECTIONS = NEIGHBOUR_CELLS[len(NEIGHBOUR_CELLS) // 2 + 1 :]  # one of each ±


@dataclass(frozen=True, eq=False)
class Levels:
    """The planes of functions in one period, from the bottom up. Cut i lies below level i."""

    miller: Array
    normal: Array
    period: float
    level: Array  # (N,): of each function
    cell: Array  # (N,): the periods by which each function is moved to lie in this one
    heights: Array  # (levels,)
    cuts: Array  # (levels,): the middle of the space below each level
    widths: Array  # (levels,): of that space
    bonds: Array  # (levels,): Σ |H|² across each cut, per area, in eV²/Å²

    def from_cut(self, first: int) -> Levels:
        """Return the same stack, with its period starting at this cut."""
        count = len(self.heights)
        order, lifted = np.roll(np.arange(count), -first), self.period * (np.arange(count) < first)
        return Levels(
            self.miller,
            self.normal,
            self.period,
            (self.level - first) % count,
            self.cell + (self.level < first),
            (self.heights + lifted)[order],
            (self.cuts + lifted)[order],
            self.widths[order],
            self.bonds[order],
        )

    def cuts_like(self, bond: float, ratio: float = EQUALLY_WEAK) -> Array:
        floor = _NO_BOND * self.bonds.max()
        return np.flatnonzero(
            (self.bonds <= ratio * bond + floor) & (bond <= ratio * self.bonds + floor)
        )

    def cut_nearest(self, height: float) -> int:
        apart = np.abs((self.cuts - height + self.period / 2) % self.period - self.period / 2)
        return int((apart - self.widths / 2).round(9).argmin())


def levels_along(model: Model, miller: Array, strengths: Array | None = None) -> Levels:
    """Sort the functions into levels along a normal. ``strengths`` are |H|², if at hand."""
    wave = np.linalg.inv(model.lattice) @ miller
    period = 1 / float(np.linalg.norm(wave))
    places = (model.centres @ wave).round(9)
    ranked = np.sort(places % 1)
    widths = np.diff(ranked, prepend=ranked[-1] - 1)
    is_cut = widths > min(_ONE_LEVEL / period, _PART_OF_WIDEST * widths.max())
    cuts = (ranked - widths / 2)[is_cut]
    cell = -np.floor(places - cuts[0]).astype(int)
    level = np.searchsorted(cuts, places + cell) - 1
    heights = np.bincount(level, places + cell) / np.bincount(level)

    # A bond crosses the cut below level i once for each such level that it climbs to.
    strengths = _strengths(model) if strengths is None else strengths
    steps, count, bonds = model.rvectors @ miller, len(cuts), np.zeros(len(cuts))
    kinds, kind = unique_rows(np.column_stack([level, cell]))
    members = (kind[:, None] == np.arange(len(kinds))).astype(float)
    slabs = (kinds[:, 0] - count * kinds[:, 1] - np.arange(count)[:, None]) // count
    for step in np.unique(steps):
        between = members.T @ strengths[steps == step].sum(axis=0) @ members
        bonds += (np.abs(step + slabs[:, None] - slabs[:, :, None]) * between).sum(axis=(1, 2))
    area = abs(np.linalg.det(model.lattice)) / period
    lengths = (period * x for x in (heights, cuts, widths[is_cut]))
    return Levels(miller, wave * period, period, level, cell, *lengths, bonds / (2 * area))  # type: ignore[call-arg]


def weakest_plane(model: Model) -> Levels:
    """Find the widely spaced plane with the weakest bonds; of equal ones, the plainest."""
    waves = _DIRECTIONS @ np.linalg.inv(reduce_cell(model.lattice)).T
    millers = np.vstack([np.rint(waves @ model.lattice.T), np.eye(3)]).astype(int)
    millers = unique_rows(millers * np.sign(np.sign(millers) @ (1, 2, 4))[:, None])[0]
    found = list(each(partial(levels_along, model, strengths=_strengths(model)), millers))
    least = min(x.bonds.min() for x in found)
    weak = [x for x in found if x.bonds.min() <= EQUALLY_WEAK * least]
    return min(weak, key=lambda x: (np.abs(x.miller).sum(), *np.abs(x.miller), *-x.miller))


def _strengths(model: Model) -> Array:
    return on_rows(lambda x: np.abs(x) ** 2, model.hamiltonian)


_VACUUM = 20.0  # Å, or two periods if that is more


@dataclass(frozen=True, eq=False)
class Stack:
    """The films of one cut. Each starts at the first cut of ``levels``, and has whole layers."""

    crystal: Model
    levels: Levels
    layer_starts: Array  # the levels of one period at which a layer begins

    @property
    def layers_per_cell(self) -> int:
        return len(self.layer_starts)

    @cached_property
    def basis(self) -> Array:
        return plane_basis(self.crystal.lattice, self.levels.miller)

    def first_level(self, layer: Array | int) -> Array:
        """Return the level at which a layer begins, counting on through the periods from 0."""
        cells, own = np.divmod(layer, self.layers_per_cell)
        return np.asarray(cells * len(self.levels.heights) + self.layer_starts[own])

    def height_of(self, level: Array | int, heights: Array | None = None) -> Array:
        """Return the height of a level above the bottom cut, in Å."""
        cells, own = np.divmod(level, len(self.levels.heights))
        heights = self.levels.heights if heights is None else heights
        return np.asarray(cells * self.levels.period + heights[own] - self.levels.cuts[0])

    def thickness(self, n_layers: int) -> float:
        return float(self.height_of(self.first_level(n_layers), self.levels.cuts))

    def size(self, n_layers: int) -> int:
        """Count the functions of a film."""
        cells, rest = divmod(n_layers, self.layers_per_cell)
        return cells * self.crystal.n_wann + int(
            (self.levels.level < self.layer_starts[rest]).sum()
        )

    def members(self, n_layers: int) -> tuple[Array, Array]:
        """Return for each function of a film, from the bottom, the crystal's one and its level."""
        order = np.argsort(self.levels.level, kind="stable")
        cells, place = np.divmod(np.arange(self.size(n_layers)), len(order))
        return order[place], cells * len(self.levels.heights) + self.levels.level[order[place]]

    def film(self, n_layers: int, *, is_thrifty: bool = False) -> Model:
        """Build a film in the crystal's Cartesian axes, with the bottom cut through the origin.

        A thrifty one keeps its positions in single precision, if they are very many.
        """
        crystal, normal = self.crystal, self.levels.normal
        thickness, in_plane = self.thickness(n_layers), self.basis[:2] @ crystal.lattice
        rvectors, (hamiltonian, position) = self.cut_terms(
            n_layers, crystal.rvectors, crystal.hamiltonian, crystal.position, is_thrifty=is_thrifty
        )
        centres = self.places(n_layers) @ np.vstack([in_plane, normal])
        np.einsum("cnn->nc", position[home_index(rvectors)])[:] = centres
        height = thickness + max(_VACUUM, 2 * self.levels.period)
        lattice = np.vstack([in_plane, height * normal])
        return Model(lattice, rvectors, hamiltonian, position, *self._atoms(thickness))

    def places(self, n_layers: int) -> Array:
        """Return a film's centres: reduced in its plane, and in Å above its bottom cut."""
        functions, cells = self._cells(n_layers)
        lattice, normal = self.basis @ self.crystal.lattice, self.levels.normal
        centres = self.crystal.centres[functions] + cells @ lattice - self.levels.cuts[0] * normal
        return centres @ np.linalg.inv([*lattice[:2], normal])  # type: ignore[no-any-return]

    def hoppings(self, n_layers: int) -> Terms:
        """Return H(R) of a film alone."""
        crystal = self.crystal
        rvectors, (values,) = self.cut_terms(n_layers, crystal.rvectors, crystal.hamiltonian)
        return Terms(rvectors, values)

    def cut_terms(
        self, n_layers: int, in_crystal: Array, *sources: Array, is_thrifty: bool = False
    ) -> tuple[Array, list[Array]]:
        """Cut a film's lattice vectors and terms from those of the crystal."""
        functions, cells = self._cells(n_layers)
        own = in_crystal @ integer_inverse(self.basis)
        used = np.any([x.reshape(len(x), -1, *x.shape[-2:]).any(axis=1) for x in sources], axis=0)
        used[home_index(own)] |= np.eye(self.crystal.n_wann, dtype=bool)
        # The functions that were moved by one vector form a group, and two groups a block.
        moves, group = unique_rows(cells)
        rows = [np.flatnonzero(group == i) for i in range(len(moves))]
        blocks = []
        for a, b in np.argwhere(np.abs(moves[:, 2] - moves[:, 2:]) <= np.abs(own[:, 2]).max()):
            step, pair = moves[b] - moves[a], np.ix_(functions[rows[a]], functions[rows[b]])
            level, place = np.flatnonzero(own[:, 2] == step[2]), np.ix_(rows[a], rows[b])
            found = level[used[level][:, *pair].any(axis=(1, 2))]
            blocks += [(own[r] - step, r, pair, place) for r in found]
        rvectors, targets = unique_rows(np.array([block[0] for block in blocks]))
        shape = len(functions), len(functions)
        shapes = [(len(rvectors), *x.shape[1:-2], *shape) for x in sources]
        terms = [np.zeros(shapes[0], complex)]
        terms += [np.zeros(x, thrifty_type(is_thrifty * math.prod(x))) for x in shapes[1:]]

        def fill(target: int) -> None:
            for _, r, pair, place in (blocks[i] for i in np.flatnonzero(targets == target)):
                for source, term in zip(sources, terms, strict=True):
                    term[target][..., *place] = source[r][..., *pair]

        list(each(fill, range(len(rvectors))))
        return rvectors, terms

    def neighbours(self) -> str:
        """Say what lies on the two sides of the cut."""
        crystal, levels = self.crystal, self.levels
        heights = crystal.atoms_cart if crystal.symbols else crystal.centres
        heights = (heights @ levels.normal - levels.cuts[0]) % levels.period
        below, above = heights.round(6).argmax(), heights.round(6).argmin()
        if not crystal.symbols:
            return f"functions {below + 1} and {above + 1}"
        apart = heights[above] + levels.period - heights[below]
        return (
            f"planes of {crystal.symbols[below]} and {crystal.symbols[above]}, {apart:.2f} Å apart"
        )

    def _cells(self, n_layers: int) -> tuple[Array, Array]:
        """Return the crystal's functions, and the cells along ``basis`` that stack them up."""
        functions, level = self.members(n_layers)
        lifts = level // len(self.levels.heights) + self.levels.cell[functions]
        return functions, self._straightened(self.crystal.centres[functions], lifts)

    def _straightened(self, points: Array, lifts: Array) -> Array:
        lattice = self.basis @ self.crystal.lattice
        across = (points + np.outer(lifts, lattice[2])) @ np.linalg.pinv(lattice[:2])
        # The odd offset keeps the places of high symmetry away from the edge of the cell.
        return np.column_stack([-np.floor(across + 0.137).astype(int), lifts])

    def _atoms(self, thickness: float) -> tuple[tuple[str, ...], Array]:
        crystal, levels = self.crystal, self.levels
        cells, heights = np.divmod(
            crystal.atoms_cart @ levels.normal - levels.cuts[0], levels.period
        )
        copies = np.arange(np.ceil(thickness / levels.period), dtype=int)
        copy, atom = np.nonzero(heights + levels.period * copies[:, None] < thickness)
        moves = self._straightened(crystal.atoms_cart[atom], copy - cells[atom].astype(int))
        atoms = crystal.atoms_cart[atom] + moves @ self.basis @ crystal.lattice
        return tuple(crystal.symbols[i] for i in atom), atoms - levels.cuts[0] * levels.normal
