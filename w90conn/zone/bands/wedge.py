"""Scan only a wedge of the zone, if turns of k leave the bands as they are.

The turns are those of the crystal's group, as far as interpolation or a film's cut has kept them.
The boxes outside the wedge borrow the readings of their images.
Those only guide later meshes: the gap is shown to be open in the wedge, and tested to be the same
in its images wherever it is small.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from w90conn.arrays import GENERIC_POINTS, Array, join
from w90conn.geometry.probes import CORNERS
from w90conn.model.lattice import NEIGHBOUR_CELLS, integer_inverse, largest_group, within_axes
from w90conn.zone.bands.boxes import Boxes, Refinement, bisect, distinct, widest_axes
from w90conn.zone.bands.spectrum import Spectrum

_FEWEST_FUNCTIONS = 24  # with fewer, the whole gap scan takes no longer than the search for a wedge
# A turn is taken if it moves no band at two generic points by more than this part of the gap.
_SAME_BANDS = 0.01
_TESTED_BOXES, _SAME_GAP = 8, 0.1
_AS_PRINTED = 1e-4  # of a minimum of the gap; images that differ by more are found anew
_WALLS = 80  # of the wedge; with fewer it is only larger
_NEAREST = 8  # readings, from which a box borrows


def is_worth_a_wedge(spectrum: Spectrum) -> bool:
    return spectrum.n_wann >= _FEWEST_FUNCTIONS


def turns_that_keep_the_bands(spectrum: Spectrum, n_occupied: int, turns: Array) -> Array:
    """Select a group of the matrices M (g, 3, 3) with E(k M) = E(k), on the scale of the gap."""
    turns = within_axes(turns, spectrum.dispersive)[0]
    energies = spectrum.energies((GENERIC_POINTS @ turns).reshape(-1, 3)).reshape(len(turns), 2, -1)
    gap = np.diff(energies[0])[:, n_occupied - 1].min()
    changes = np.abs(energies - energies[0]).max(axis=(1, 2))
    return largest_group(turns[changes <= _SAME_BANDS * gap])


class WedgeRefinement(Refinement):
    """This refines the boxes that touch a wedge, and then lets the others borrow their readings.

    The wedge is the set of k that are nearer to one point than to any of its images.
    """

    def run_in_wedge(self, turns: Array, n_occupied: int, centres: Array, halves: Array) -> bool:
        """Do as :meth:`run` does. Return False if the turns do not keep the gap after all."""
        self.turns, self.outside = turns, list[tuple[Array, Array]]()
        self._build_walls()
        self.run(centres, halves)
        if not self._keeps_small_gaps(n_occupied):
            return False
        outside = map(np.vstack, zip(*self.outside, strict=True))
        minima = self._images(self.minima)
        rest = _borrowed(self._images(self.boxes) + minima, minima, *outside)
        self.boxes, self.minima = self.boxes + rest, distinct(minima)
        gaps = np.diff(self.spectrum.energies(self.minima.centres))[:, n_occupied - 1]
        if not np.allclose(gaps, self.minima.values, _AS_PRINTED, 0):
            self.minima = distinct(self._descend(self.minima))
        return True

    def _build_walls(self) -> None:
        """Put a wall half-way from the seat to each near image, in a metric that the turns keep."""
        metric = (self.turns @ self.turns.swapaxes(1, 2)).mean(axis=0)
        self.seat = seat = GENERIC_POINTS[0]
        images = seat @ self.turns
        steps = ((images - seat + 0.5) % 1 - 0.5)[:, None] + NEIGHBOUR_CELLS
        steps = steps.reshape(-1, 3)
        lengths = np.einsum("na,ab,nb->n", steps, metric, steps)
        nearest = np.argsort(lengths.round(9), kind="stable")[1 : _WALLS + 1]
        self.normals, self.distances = steps[nearest] @ metric, lengths[nearest] / 2

    def _touches(self, centres: Array, halves: Array) -> Array:
        offsets = (centres - self.seat + 0.5) % 1 - 0.5
        lowest = offsets @ self.normals.T - halves @ np.abs(self.normals.T) - self.distances
        touches = np.zeros(len(centres), bool)
        for shift in NEIGHBOUR_CELLS @ self.normals.T:
            touches |= (lowest + shift <= 1e-9).all(axis=1)
        return touches

    def _minima_in_boxes(self) -> Boxes:
        images = self._images(self.minima)
        return images[self._touches(images.centres, 0 * images.halves)]

    def _probed(self, centres: Array, halves: Array) -> Boxes:
        touches = self._touches(centres, halves)
        touches[0] |= not touches.any()  # the walls let in a few boxes whose parts are all outside
        self.outside.append((centres[~touches], halves[~touches]))
        return super()._probed(centres[touches], halves[touches])

    def _keeps_small_gaps(self, n_occupied: int) -> bool:
        """Compare the gap with its images, at the minima and in boxes where it is ever larger."""
        ranks = np.geomspace(1, max(1, len(self.boxes) // 2), _TESTED_BOXES).astype(int) - 1
        lowest = np.argsort(self.boxes.values.round(7), kind="stable")[np.unique(ranks)]
        tested = self.minima + self.boxes[lowest]
        energies = self.spectrum.energies((tested.centres @ self.turns[1:]).reshape(-1, 3))
        gaps = np.diff(energies)[:, n_occupied - 1].reshape(-1, len(tested))
        return bool((np.abs(gaps - tested.values) <= _SAME_GAP * tested.values).all())

    def _images(self, boxes: Boxes) -> Boxes:
        """Turn the centres and the rates. The half-widths are then only a measure of size."""
        own, images = boxes.readings, []
        assert own.cosines is not None
        squares = own.cosines * own.rates[:, None] * own.rates[..., None]
        for turn in self.turns:
            back = integer_inverse(turn)
            products = back @ squares @ back.T
            rates = np.sqrt(np.einsum("kcc->kc", products).clip(0))
            cosines = products / (rates[:, None] * rates[..., None] + 1e-30)
            halves = (boxes.halves[:, :, None] * np.abs(turn)).max(axis=1)
            turned = replace(own, gradients=own.gradients @ back.T, rates=rates, cosines=cosines)
            images.append(Boxes(boxes.centres @ turn, halves, turned))
        return join(images)  # type: ignore[no-any-return]


def _borrowed(known: Boxes, minima: Boxes, centres: Array, halves: Array) -> Boxes:
    """Refine boxes by the readings of the nearest known point, and the largest rates in them."""
    near = known.nearest(centres, _NEAREST)
    apart = np.abs((known.centres[near] - centres[:, None] + 0.5) % 1 - 0.5)
    counts = (apart <= halves[:, None]).all(axis=2) | (near == near[:, :1])
    nearest, rates = known.readings[near[:, 0]], (known.rates[near] * counts[..., None]).max(axis=1)
    for kpoint, own in zip(minima.centres, minima.rates, strict=True):
        holds = (np.abs((centres - kpoint + 0.5) % 1 - 0.5) <= halves).all(axis=1)
        rates[holds] = np.maximum(rates[holds], own)
    corners = CORNERS * (2 * np.pi * halves * rates)[:, None]
    reaches = np.sqrt((corners @ nearest.cosines * corners).sum(axis=2).max(axis=1, initial=0))
    boxes = Boxes(centres, halves, replace(nearest, rates=rates, reaches=reaches))
    if not (coarse := reaches > 1).any():
        return boxes
    parts = bisect(centres[coarse], halves[coarse], widest_axes(boxes.shares, reaches)[coarse])
    return boxes[~coarse] + _borrowed(known, minima, *parts[:2])
