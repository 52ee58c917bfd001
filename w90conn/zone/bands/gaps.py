"""Find the energy ranges of a model's bands, and the gaps between them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from w90conn.arrays import Array, as_mesh, mesh_axes, product_points
from w90conn.geometry.probes import probe_band
from w90conn.model.fields import PointFields
from w90conn.zone.bands.descent import descend
from w90conn.zone.bands.scan import GapScan
from w90conn.zone.bands.spectrum import Spectrum, at_points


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
