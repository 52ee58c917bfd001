"""Refine a mesh of boxes until a probed value cannot reach zero in any of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from w90conn.arrays import Array, Table, join, product_points
from w90conn.geometry.probes import Readings
from w90conn.units import wrap_reduced
from w90conn.zone.spectrum import Probe, Spectrum

# The mesh starts here, so that no symmetry puts a stationary point on a box's centre.
OFFSET = np.array([0.0137, 0.0291, 0.0419])
MAX_BOXES = 1_500_000  # about 200 MB of readings; a real crystal needs a few thousand
_SMALLEST_HALF_WIDTH = 1e-8  # near the square root of the rounding, where slopes lose their meaning
# Starting boxes along an axis, for each cell of the hoppings' range. With six, a typical term of
# H(k) changes its phase by one radian across a box, so that first order describes it.
_BOXES_PER_RANGE = 6
_FEWEST_BOXES = 3  # along an axis: two points of a cosine can have the same value and no slope
_MAX_DESCENTS = 24  # enough for every copy of a minimum in a crystal of high symmetry
_NEIGHBOURS = 19  # a box itself, and those that share a face or an edge with it
_DOWNHILL = 0.5  # the cosine of the widest angle with the steepest way down
# A box is halved along further axes while its reach is expected to stay above _WANTED_REACH. But
# an axis is halved only if its share is at least _COMPARABLE_SHARE times the largest: a little
# over a half, since the largest is being halved itself.
_WANTED_REACH, _COMPARABLE_SHARE = 0.95, 0.55


@dataclass(frozen=True, eq=False)
class Boxes(Table):
    """These boxes tile the zone, and have a probe's result at the centre of each."""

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
    def shares(self) -> Array:
        """Return the part of the way to a possible zero that each box covers, along each axis."""
        return 2 * np.pi * self.halves * self.rates

    def nearest(self, kpoints: Array, count: int) -> Array:
        """Find the boxes (k, count) nearest to each k-point, in units of the largest box."""
        period = 1 / self.halves.max(axis=0)
        own, given = (x % 1 * period % period for x in (self.centres, kpoints))
        return KDTree(own, boxsize=period).query(given, np.arange(min(count, len(self))) + 1)[1]

    def holding(self, kpoint: Array) -> int:
        distance = np.abs(wrap_reduced(self.centres - kpoint))
        return int((distance / self.halves).max(axis=1).argmin())


def starting_mesh(ranges: Array, dispersive: Array) -> tuple[Array, Array]:
    """Return the centres and half-widths of a uniform mesh fine enough for the hoppings' range."""
    counts = np.where(dispersive, np.maximum(_FEWEST_BOXES, np.ceil(_BOXES_PER_RANGE * ranges)), 1)
    centres = OFFSET + product_points([(np.arange(n) + 0.5) / n for n in counts])
    return centres, np.tile(0.5 / counts, (len(centres), 1))


def bisect(centres: Array, halves: Array, axes: Array) -> tuple[Array, Array]:
    """Halve each box along its marked axes."""
    parents = np.arange(len(centres))
    for mu in range(3):
        cut = axes[parents, mu]
        copies = np.repeat(np.arange(len(cut)), 1 + cut)
        side = np.where(np.diff(copies, prepend=-1) > 0, -1, 1) * cut[copies]
        centres, halves, parents = centres[copies], halves[copies], parents[copies]
        halves[side != 0, mu] /= 2
        centres[:, mu] += side * halves[:, mu]
    return centres, halves


def widest_axes(shares: Array, reaches: Array) -> Array:
    """Choose the axes to halve: that of the largest share, and others if that is too little."""
    ranks = np.argsort(np.argsort(-shares.round(4), axis=1, kind="stable"), axis=1)
    scale = reaches / (np.linalg.norm(shares, axis=1) + 1e-30)
    axes = ranks == 0
    for rank in (1, 2):
        expected = scale * np.linalg.norm(np.where(axes, shares / 2, shares), axis=1)
        wide = shares >= _COMPARABLE_SHARE * shares.max(axis=1, keepdims=True)
        axes |= (ranks == rank) & wide & (expected[:, None] > _WANTED_REACH)
    return axes


class Refinement:
    """This refines the zone by branch and bound for one probe, with descents off the mesh.

    ``read(centres, halves)`` gives the probe's readings in many boxes at once.
    ``refuse(kpoint, value, exhausted)`` makes the error for a value below ``floor``, or for a mesh
    that outgrows its limits. After :meth:`run`, ``boxes`` tile the zone and ``minima`` are the
    local minima, lowest first.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        probe: Probe,
        read: Callable[[Array, Array], Readings],
        floor: float,
        refuse: Callable[[Array, float, bool], Exception],
        max_boxes: int = MAX_BOXES,
    ) -> None:
        self.spectrum, self.probe, self.floor = spectrum, probe, floor
        self.read, self.refuse, self.max_boxes = read, refuse, max_boxes
        self._last_start = np.inf

    def run(self, centres: Array, halves: Array) -> None:
        self.boxes = self._resolve(centres, halves, 0)
        while True:
            self.minima = self._find_minima()
            # A box must also be small by the rates at any minimum that it holds.
            shares = np.zeros((len(self.boxes), 3))
            held = self._minima_in_boxes()
            for kpoint, rates in zip(held.centres, held.rates, strict=True):
                i = self.boxes.holding(kpoint)
                shares[i] = np.maximum(shares[i], np.pi * self.boxes.halves[i] * rates)
            if not (coarse := shares.sum(axis=1) > 1).any():
                return
            self.reopen(widest_axes(shares, shares.sum(axis=1)) & coarse[:, None])

    def reopen(self, axes: Array) -> None:
        """Halve boxes along the marked axes, and resolve the parts."""
        chosen = axes.any(axis=1)
        old = self.boxes[chosen]
        centres, halves = bisect(old.centres, old.halves, axes[chosen])
        self.boxes = self.boxes[~chosen] + self._resolve(centres, halves, len(self.boxes))

    def _resolve(self, centres: Array, halves: Array, count: int) -> Boxes:
        leaves = []
        while len(centres):
            boxes = self._probed(centres, halves)
            count += len(boxes)
            coarse = ~(boxes.readings.reaches <= 1) | (boxes.values < self.floor)
            leaves.append(boxes[~coarse])
            boxes = boxes[coarse]
            if len(boxes):
                # Along a line of zeros the number of boxes doubles at every level. So a descent
                # looks for a zero whenever the lowest value has halved.
                lowest = boxes[[boxes.values.argmin()]]
                if lowest.values[0] < max(self._last_start / 2, self.floor):
                    self._last_start = lowest.values[0]
                    self._descend(lowest)
                if count > self.max_boxes or boxes.halves.min() < _SMALLEST_HALF_WIDTH:
                    raise self.refuse(lowest.centres[0], lowest.values[0], True)
            axes = widest_axes(boxes.shares, boxes.readings.reaches)
            centres, halves = bisect(boxes.centres, boxes.halves, axes)
        return join(leaves)

    def _minima_in_boxes(self) -> Boxes:
        return self.minima

    def _probed(self, centres: Array, halves: Array) -> Boxes:
        return Boxes(centres, halves, self.read(centres, halves))

    def _descend(self, starts: Boxes) -> Boxes:
        kpoints = self.spectrum.minimise(self.probe, starts.centres, starts.halves)
        readings = self.spectrum.evaluate(self.probe, kpoints, starts.halves)
        found = Boxes(kpoints, starts.halves, readings)[np.argsort(readings.values, kind="stable")]
        if found.values[0] < self.floor:
            raise self.refuse(found.centres[0], found.values[0], False)
        return found

    def _find_minima(self) -> Boxes:
        """Descend from each box that has no lower neighbour.

        A box whose slope could take it below all others is passed over only for a neighbour that
        lies downhill, since one on another side may be in another valley.
        """
        boxes, gradients = self.boxes, self.boxes.readings.gradients
        near = boxes.nearest(boxes.centres, _NEIGHBOURS)
        is_better = boxes.values[near] < boxes.values[:, None]
        falls = 2 * np.pi * np.abs(boxes.halves * gradients).sum(axis=1)
        low = boxes.values - falls < boxes.values.min()
        steps = wrap_reduced(boxes.centres[near[low]] - boxes.centres[low, None])
        is_better[low] &= _is_downhill(steps, gradients[low])
        starts = boxes[~is_better.any(axis=1)]
        found = self._descend(starts[np.argsort(starts.values, kind="stable")[:_MAX_DESCENTS]])
        return distinct(found)


def _is_downhill(steps: Array, gradients: Array) -> Array:
    """Mark the steps (boxes, n, 3) that go nearly the steepest way down from their box."""
    steepest = np.linalg.norm(steps, axis=2) * np.linalg.norm(gradients, axis=1, keepdims=True)
    return np.asarray(-np.einsum("bnc,bc->bn", steps, gradients) > _DOWNHILL * steepest)


def distinct(minima: Boxes) -> Boxes:
    """Sort minima from the lowest, and drop those that were found twice."""
    minima = minima[np.argsort(minima.values, kind="stable")]
    apart = np.abs(wrap_reduced(minima.centres - minima.centres[:, None]))
    repeated = np.tril((apart < minima.halves / 2).all(axis=2), -1).any(axis=1)
    return minima[~repeated][:_MAX_DESCENTS]
