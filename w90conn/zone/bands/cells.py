"""A mesh of boxes that refines itself until a probe cannot reach zero in any of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from w90conn.arrays import Array, product_points
from w90conn.geometry.probes import Readings
from w90conn.tables import Table, join
from w90conn.zone.bands.descent import Probe
from w90conn.zone.bands.spectrum import Spectrum

# The mesh starts here, so that no symmetry puts a stationary point on a cell's centre.
OFFSET = np.array([0.0137, 0.0291, 0.0419])
MAX_CELLS = 1_500_000
_SMALLEST_HALF_WIDTH = 1e-8
_CELLS_PER_RANGE = 6  # starting cells along an axis, per cell of hopping range
_MAX_DESCENTS = 24
_NEIGHBOURS = 19
# A box is halved along further axes while its reach is expected to stay above _AIM, but only
# along those whose share is at least _COMPARABLE times the largest.
_AIM, _COMPARABLE = 0.95, 0.55


@dataclass(frozen=True, eq=False)
class Cells(Table):
    """Boxes that tile the zone, with a probe's result at the centre of each."""

    centres: Array  # (n, 3), reduced
    halves: Array  # (n, 3): half-widths
    readings: Readings

    @property
    def values(self) -> Array:
        return self.readings.values

    @property
    def rates(self) -> Array:
        return self.readings.rates

    @property
    def fastest(self) -> Array:
        """The largest rate along each axis."""
        return self.rates.max(axis=0)

    @property
    def shares(self) -> Array:
        """Along each axis, the part of the way to a possible zero that the cell covers."""
        return 2 * np.pi * self.halves * self.rates

    def holding(self, kpoint: Array) -> int:
        distance = np.abs((self.centres - kpoint + 0.5) % 1 - 0.5)
        return int((distance / self.halves).max(axis=1).argmin())


def starting_mesh(ranges: Array, dispersive: Array) -> tuple[Array, Array]:
    """Centres and half-widths of a uniform mesh fine enough for the hoppings' range."""
    counts = np.where(dispersive, np.maximum(3, np.ceil(_CELLS_PER_RANGE * ranges)), 1)
    centres = OFFSET + product_points([(np.arange(n) + 0.5) / n for n in counts])
    return centres, np.tile(0.5 / counts, (len(centres), 1))


def bisect(centres: Array, halves: Array, axes: Array) -> tuple[Array, Array, Array]:
    """Halve each box along its marked axes; also returns each new box's parent."""
    parents = np.arange(len(centres))
    for mu in range(3):
        cut = axes[parents, mu]
        copies = np.repeat(np.arange(len(cut)), 1 + cut)
        side = np.where(np.diff(copies, prepend=-1) > 0, -1, 1) * cut[copies]
        centres, halves, parents = centres[copies], halves[copies], parents[copies]
        halves[side != 0, mu] /= 2
        centres[:, mu] += side * halves[:, mu]
    return centres, halves, parents


def widest_axes(shares: Array, reaches: Array) -> Array:
    """The axes to halve: the one with the largest share, and others if that is too little."""
    ranks = np.argsort(np.argsort(-shares.round(4), axis=1, kind="stable"), axis=1)
    scale = reaches / (np.linalg.norm(shares, axis=1) + 1e-30)
    axes = ranks == 0
    for rank in (1, 2):
        expected = scale * np.linalg.norm(np.where(axes, shares / 2, shares), axis=1)
        wide = shares >= _COMPARABLE * shares.max(axis=1, keepdims=True)
        axes |= (ranks == rank) & wide & (expected[:, None] > _AIM)
    return axes


class Refinement:
    """Branch and bound over the zone for one probe, with descents off the mesh.

    ``refuse(kpoint, value, exhausted)`` makes the error for a value below ``floor``, or
    for a mesh that outgrows its limits. After :meth:`run`, ``cells`` tile the zone and
    ``minima`` are the local minima, lowest first.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        probe: Probe,
        floor: float,
        refuse: Callable[[Array, float, bool], Exception],
        label: str,
        max_cells: int = MAX_CELLS,
    ) -> None:
        self.spectrum, self.probe, self.floor = spectrum, probe, floor
        self.refuse, self.label, self.max_cells = refuse, label, max_cells
        self._last_start = np.inf

    def run(self, centres: Array, halves: Array) -> None:
        self.cells = self._resolve(centres, halves, 0)
        while True:
            self.minima = self._find_minima()
            # A cell must also be small by the rates at any minimum that it holds.
            shares = np.zeros((len(self.cells), 3))
            for kpoint, rates in zip(self.minima.centres, self.minima.rates, strict=True):
                i = self.cells.holding(kpoint)
                shares[i] = np.maximum(shares[i], np.pi * self.cells.halves[i] * rates)
            if not (coarse := shares.sum(axis=1) > 1).any():
                return
            self.reopen(widest_axes(shares, shares.sum(axis=1)) & coarse[:, None])

    def reopen(self, axes: Array) -> None:
        """Halve cells along the marked axes, and resolve the parts."""
        chosen = axes.any(axis=1)
        centres, halves, _ = bisect(
            self.cells.centres[chosen], self.cells.halves[chosen], axes[chosen]
        )
        self.cells = self.cells[~chosen] + self._resolve(centres, halves, len(self.cells))

    def _resolve(self, centres: Array, halves: Array, count: int) -> Cells:
        leaves = []
        while len(centres):
            cells = Cells(
                centres, halves, self.spectrum.read(self.probe, centres, halves, self.label)
            )
            count += len(cells)
            coarse = ~(cells.readings.reaches <= 1) | (cells.values < self.floor)
            leaves.append(cells[~coarse])
            cells = cells[coarse]
            if len(cells):
                # Along a line of zeros the cells double at every level: look for it early.
                lowest = cells[[cells.values.argmin()]]
                if lowest.values[0] < max(self._last_start / 2, self.floor):
                    self._last_start = lowest.values[0]
                    self._descend(lowest)
                if count > self.max_cells or cells.halves.min() < _SMALLEST_HALF_WIDTH:
                    raise self.refuse(lowest.centres[0], lowest.values[0], True)
            centres, halves, _ = bisect(
                cells.centres, cells.halves, widest_axes(cells.shares, cells.readings.reaches)
            )
        return join(leaves)

    def _descend(self, starts: Cells) -> Cells:
        kpoints = self.spectrum.minimise(self.probe, starts.centres, starts.halves)
        found = Cells(
            kpoints, starts.halves, self.spectrum.read(self.probe, kpoints, starts.halves)
        )
        found = found[np.argsort(found.values, kind="stable")]
        if found.values[0] < self.floor:
            raise self.refuse(found.centres[0], found.values[0], False)
        return found

    def _find_minima(self) -> Cells:
        cells = self.cells
        period = 1 / cells.halves.max(axis=0)
        points = cells.centres % 1 * period % period
        count = np.arange(min(_NEIGHBOURS, len(cells))) + 1
        _, near = KDTree(points, boxsize=period).query(points, count)
        starts = cells[cells.values <= cells.values[near].min(axis=1)]
        found = self._descend(starts[np.argsort(starts.values, kind="stable")[:_MAX_DESCENTS]])
        apart = np.abs((found.centres - found.centres[:, None] + 0.5) % 1 - 0.5)
        repeated = np.tril((apart < found.halves / 2).all(axis=2), -1).any(axis=1)
        return found[~repeated]
