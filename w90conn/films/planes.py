"""A crystal as a stack of levels along one normal, and how strongly it is bound across them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from w90conn.arrays import Array, unique_rows
from w90conn.cores import each, on_rows
from w90conn.model.lattice import NEIGHBOUR_CELLS, reduce_cell
from w90conn.model.model import Model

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
