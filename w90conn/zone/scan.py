"""Find the gaps, make sure that one is open, and find where the bands below it change fast.

If rotations of k leave the bands as they are, only a wedge of the zone is scanned. The rotations
are those of the crystal's group, as far as interpolation or a film's cut has kept them. The boxes
outside the wedge borrow the readings of their images. Those only guide later meshes: the gap is
shown to be open in the wedge, and tested to be the same in its images wherever it is small.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from w90conn.arrays import GENERIC_POINTS, Array, as_mesh, join, mesh_axes, product_points
from w90conn.errors import UndefinedError
from w90conn.geometry.probes import CORNERS, Readings, probe_band, probe_gap
from w90conn.model.fields import PointFields, SearchFields
from w90conn.model.lattice import NEIGHBOUR_CELLS, integer_inverse, largest_group, within_axes
from w90conn.units import wrap_reduced
from w90conn.zone.boxes import Boxes, Refinement, bisect, distinct, starting_mesh, widest_axes
from w90conn.zone.spectrum import Spectrum, at_points, descend

_FEWEST_FUNCTIONS = 24  # with fewer, the whole gap scan takes no longer than the search for a wedge
# A rotation is taken if it moves no band at two generic points by more than this part of the gap.
_SAME_BANDS = 0.01
_TESTED_BOXES, _SAME_GAP = 8, 0.1
_AS_PRINTED = 1e-4  # of a minimum of the gap; images that differ by more are found anew
_WALLS = 80  # of the wedge; with fewer it is only larger
_NEAREST = 8  # readings, from which a box borrows


@dataclass(frozen=True, eq=False)
class GapScan:
    """A gap scan holds boxes that resolve the occupied projector, and the direct gap's minima.

    With no empty bands there is no gap, and ``minima`` is empty.
    """

    n_occupied: int
    boxes: Boxes
    minima: Boxes
    rotations: Array  # (g, 3, 3): the M with E(k M) = E(k), if only a wedge was probed


def scan_gap(spectrum: Spectrum, n_occupied: int, rotations: Array | None = None) -> GapScan:
    """Resolve the direct gap over the whole zone, and raise UndefinedError if it closes.

    A wedge may do, if some of the ``rotations`` of k keep the bands.
    """
    alone = np.eye(3, dtype=int)[None]
    centres, halves = starting_mesh(spectrum.compact.ranges, spectrum.dispersive)
    if n_occupied == spectrum.n_wann:
        zeros = np.zeros(len(centres))
        flat = Boxes(centres, halves, Readings(zeros, 0 * centres, 0 * centres, zeros))
        return GapScan(n_occupied, flat, flat[:0], alone)

    def refuse(kpoint: Array, gap: float, exhausted: bool) -> UndefinedError:
        bands = f"the gap between bands {n_occupied} and {n_occupied + 1}"
        if exhausted:
            text = f"{bands} is too small to resolve ({gap:.1e} eV near {{k}}), and may close"
        else:
            text = f"{bands} closes at {{k}} ({gap:.0e} eV): a metal or semimetal has no θ or index"
        remedy = "; check the number of occupied bands, and the Wannier bands near that point"
        return spectrum.refusal(text + remedy, "gap-closes", kpoint, gap=float(gap))

    probe = partial(at_points, spectrum.fields, probe_gap, (n_occupied,))
    in_boxes = partial(_roughly_in_boxes, spectrum.fields, n_occupied)
    read = partial(spectrum.evaluate, in_boxes, label="scanning the gap")
    arguments = spectrum, probe, read, spectrum.closed_gap, refuse
    rotations = (
        alone
        if rotations is None
        else rotations_that_keep_the_bands(spectrum, n_occupied, rotations)
    )
    wedge = _WedgeRefinement(*arguments)
    if len(rotations) > 1 and wedge.run_in_wedge(rotations, n_occupied, centres, halves):
        return GapScan(n_occupied, wedge.boxes, wedge.minima, rotations)
    whole = Refinement(*arguments)
    whole.run(centres, halves)
    return GapScan(n_occupied, whole.boxes, whole.minima, alone)


def _roughly_in_boxes(
    fields: SearchFields, n_occupied: int, kpoints: Array, halves: Array
) -> Readings:
    return probe_gap(fields.roughly_at(kpoints), n_occupied, halves)


def is_worth_a_wedge(spectrum: Spectrum) -> bool:
    return spectrum.n_wann >= _FEWEST_FUNCTIONS


def rotations_that_keep_the_bands(spectrum: Spectrum, n_occupied: int, rotations: Array) -> Array:
    """Select a group of the matrices M (g, 3, 3) with E(k M) = E(k), on the scale of the gap."""
    rotations = within_axes(rotations, spectrum.dispersive)[0]
    energies = spectrum.energies((GENERIC_POINTS @ rotations).reshape(-1, 3)).reshape(
        len(rotations), 2, -1
    )
    gap = np.diff(energies[0])[:, n_occupied - 1].min()
    changes = np.abs(energies - energies[0]).max(axis=(1, 2))
    return largest_group(rotations[changes <= _SAME_BANDS * gap])


class _WedgeRefinement(Refinement):
    """This refines the boxes that touch a wedge, and then lets the others borrow their readings.

    The wedge is the set of k that are nearer to one point than to any of its images.
    """

    def run_in_wedge(
        self, rotations: Array, n_occupied: int, centres: Array, halves: Array
    ) -> bool:
        """Do as :meth:`run` does. Return False if the rotations do not keep the gap after all."""
        self.rotations, self.outside = rotations, list[tuple[Array, Array]]()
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
        """Put a wall half-way from the seat to each near image, in a metric of the group."""
        metric = (self.rotations @ self.rotations.swapaxes(1, 2)).mean(axis=0)
        self.seat = seat = GENERIC_POINTS[0]
        images = seat @ self.rotations
        steps = wrap_reduced(images - seat)[:, None] + NEIGHBOUR_CELLS
        steps = steps.reshape(-1, 3)
        lengths = np.einsum("na,ab,nb->n", steps, metric, steps)
        nearest = np.argsort(lengths.round(9), kind="stable")[1 : _WALLS + 1]
        self.normals, self.distances = steps[nearest] @ metric, lengths[nearest] / 2

    def _touches(self, centres: Array, halves: Array) -> Array:
        offsets = wrap_reduced(centres - self.seat)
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
        energies = self.spectrum.energies((tested.centres @ self.rotations[1:]).reshape(-1, 3))
        gaps = np.diff(energies)[:, n_occupied - 1].reshape(-1, len(tested))
        return bool((np.abs(gaps - tested.values) <= _SAME_GAP * tested.values).all())

    def _images(self, boxes: Boxes) -> Boxes:
        """Rotate the centres and the rates. The half-widths are then only a measure of size."""
        own, images = boxes.readings, []
        assert own.cosines is not None
        squares = own.cosines * own.rates[:, None] * own.rates[..., None]
        for rotation in self.rotations:
            back = integer_inverse(rotation)
            products = back @ squares @ back.T
            rates = np.sqrt(np.einsum("kcc->kc", products).clip(0))
            cosines = products / (rates[:, None] * rates[..., None] + 1e-30)
            halves = (boxes.halves[:, :, None] * np.abs(rotation)).max(axis=1)
            rotated = replace(own, gradients=own.gradients @ back.T, rates=rates, cosines=cosines)
            images.append(Boxes(boxes.centres @ rotation, halves, rotated))
        return join(images)  # type: ignore[no-any-return]


def _borrowed(known: Boxes, minima: Boxes, centres: Array, halves: Array) -> Boxes:
    """Refine boxes by the readings of the nearest known point, and the largest rates in them."""
    near = known.nearest(centres, _NEAREST)
    apart = np.abs(wrap_reduced(known.centres[near] - centres[:, None]))
    counts = (apart <= halves[:, None]).all(axis=2) | (near == near[:, :1])
    nearest, rates = known.readings[near[:, 0]], (known.rates[near] * counts[..., None]).max(axis=1)
    for kpoint, own in zip(minima.centres, minima.rates, strict=True):
        holds = (np.abs(wrap_reduced(centres - kpoint)) <= halves).all(axis=1)
        rates[holds] = np.maximum(rates[holds], own)
    corners = CORNERS * (2 * np.pi * halves * rates)[:, None]
    reaches = np.sqrt((corners @ nearest.cosines * corners).sum(axis=2).max(axis=1, initial=0))
    boxes = Boxes(centres, halves, replace(nearest, rates=rates, reaches=reaches))
    if not (coarse := reaches > 1).any():
        return boxes
    parts = bisect(centres[coarse], halves[coarse], widest_axes(boxes.shares, reaches)[coarse])
    return boxes[~coarse] + _borrowed(known, minima, *parts)


@dataclass(frozen=True)
class Gap:
    """A gap lies above band ``n_below``. Its edges are in eV; ``top < bottom`` if bands overlap."""

    n_below: int
    bottom: float
    top: float
    direct: float  # the least on the mesh
    is_open: bool

    def distance_from(self, energy: float) -> float:
        """Return how far an energy lies outside the gap, which is negative inside it."""
        return max(self.bottom - energy, energy - self.top)

    def __str__(self) -> str:
        return f"above band {self.n_below} ({self.bottom:.3f} to {self.top:.3f} eV)"


class BandRanges:
    """This holds the energies on a mesh through Γ, with the band edges refined off it."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        counts = 6 * np.ceil(1.6 * spectrum.compact.ranges).clip(1, None)
        mesh = as_mesh(np.where(spectrum.dispersive, counts, 1))
        self.kpoints, self.step = product_points(mesh_axes(mesh)), 0.5 / np.array(mesh)
        self.energies = spectrum.energies(self.kpoints)
        self.direct = np.diff(self.energies, axis=1)
        self.lowest, self.highest = self.energies.min(axis=0), self.energies.max(axis=0)
        # Open gaps, and bands that just touch, as in a semimetal.
        closed = spectrum.closed_gap
        apart = self.lowest[1:] - self.highest[:-1] > -closed
        apart &= self.direct.max(axis=0) > 100 * closed
        candidates = [self._refined(int(n)) for n in np.flatnonzero(apart) + 1]
        self.gaps = [gap for gap in candidates if gap.is_open]
        self.touching = [gap for gap in candidates if abs(gap.top - gap.bottom) <= closed]
        self.above_all = Gap(spectrum.n_wann, float(self.highest[-1]), np.inf, np.inf, True)

    @property
    def overlapping(self) -> list[Gap]:
        """List bands that keep a clear direct gap on the mesh, but overlap in energy."""
        known = {gap.n_below for gap in self.gaps + self.touching}
        return [
            Gap(n + 1, self.highest[n], self.lowest[n + 1], least, False)
            for n, least in enumerate(self.direct.min(axis=0))
            if least > 0.02 and n + 1 not in known
        ]

    def usually_below(self, energy: float) -> int:
        """Return the commonest number of bands below this energy, over the mesh."""
        return int(np.bincount((self.energies < energy).sum(axis=1)).argmax())

    def describe(self) -> str:
        parts = [f"gaps lie {', '.join(map(str, self.gaps))}" if self.gaps else "there is no gap"]
        for label, gaps in (("bands touch", self.touching), ("direct gaps only", self.overlapping)):
            if gaps:
                bands = ", ".join(str(gap.n_below) for gap in gaps[:12])
                parts.append(f"{label} above band {bands}")
        return "; ".join(parts)

    def _refined(self, n_below: int) -> Gap:
        edges = self.energies[:, n_below - 1 : n_below + 1]
        steps = np.broadcast_to(self.step, self.kpoints.shape)
        bottom, top = band_edges(self.spectrum, n_below, self.kpoints, edges, steps)
        direct = float(self.direct[:, n_below - 1].min())
        return Gap(n_below, bottom, top, direct, top - bottom > self.spectrum.closed_gap)


def band_edges(
    spectrum: Spectrum, n_below: int, kpoints: Array, energies: Array, steps: Array
) -> tuple[float, float]:
    """Refine the top of band ``n_below`` and the bottom of the next, from samples (k, 2)."""
    job = partial(_band_edge, spectrum.fields, n_below)
    tasks = []
    for side, sign in enumerate((-1, 1)):
        values = sign * energies[:, side]
        best = np.argsort(values, kind="stable")[:2]
        starts = np.hstack([kpoints[best] + steps[best] * (0.1, 0.07, 0.03), steps[best]])
        tasks.append((side, float(values.min()), float(np.ptp(values)), starts))
    top, bottom = spectrum.driver.each(job, tasks)
    return top, bottom


def _band_edge(fields: PointFields, n_below: int, task: tuple[int, float, float, Array]) -> float:
    """Refine one band edge, from the least and the spread of its samples, negated for a top."""
    side, least, spread, starts = task
    sign, zero = 2 * side - 1, least - spread - 1e-3
    probe = partial(at_points, fields, probe_band, (n_below - 1 + side, sign, sign * zero))
    return float(sign * min(least, probe(descend(probe, starts)).values.min() + zero))


def gap_edges(spectrum: Spectrum, scan: GapScan) -> tuple[float, float]:
    """Return the top of the occupied bands and the bottom of the empty ones, which may be lower."""
    boxes = scan.boxes + scan.minima
    energies = boxes.readings.band_edges
    return band_edges(spectrum, scan.n_occupied, boxes.centres, energies, boxes.halves)
