"""The films that one cut makes of a crystal: all its terms between the functions that are kept."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from w90conn.arrays import Array, thrifty_type, unique_rows
from w90conn.cores import each
from w90conn.films.planes import Levels
from w90conn.model.lattice import integer_inverse, plane_basis
from w90conn.model.model import Model, home_index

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
        rvectors, (hamiltonian, position) = self.terms(
            n_layers, crystal.position, is_thrifty=is_thrifty
        )
        functions, cells = self._places(n_layers)
        origin = self.levels.cuts[0] * normal
        centres = crystal.centres[functions] + cells @ self.basis @ crystal.lattice - origin
        np.einsum("cnn->nc", position[home_index(rvectors)])[:] = centres
        height = thickness + max(_VACUUM, 2 * self.levels.period)
        lattice = np.vstack([in_plane, height * normal])
        return Model(lattice, rvectors, hamiltonian, position, *self._atoms(thickness))

    def terms(
        self, n_layers: int, *others: Array, is_thrifty: bool = False
    ) -> tuple[Array, list[Array]]:
        """Cut a film's lattice vectors and H(R) from the crystal, and likewise any other terms."""
        functions, cells = self._places(n_layers)
        sources = [self.crystal.hamiltonian, *others]
        own = self.crystal.rvectors @ integer_inverse(self.basis)
        used = np.any([x.reshape(len(x), -1, *x.shape[-2:]).any(axis=1) for x in sources], axis=0)
        used[home_index(own)] |= np.eye(self.crystal.n_wann, dtype=bool)
        # The functions that were moved by one vector form a group, and two groups a block.
        moves, group = unique_rows(cells)
        rows = [np.flatnonzero(group == i) for i in range(len(moves))]
        blocks = []
        for a, b in np.argwhere(np.abs(moves[:, 2] - moves[:, 2:]) <= np.abs(own[:, 2]).max()):
            step, pair = moves[b] - moves[a], np.ix_(functions[rows[a]], functions[rows[b]])
            found = [r for r in np.flatnonzero(own[:, 2] == step[2]) if used[r][pair].any()]
            blocks += [(own[r] - step, r, pair, np.ix_(rows[a], rows[b])) for r in found]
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

    def _places(self, n_layers: int) -> tuple[Array, Array]:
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
