"""Show that a projection gauge is smooth over the whole zone.

An integral can converge well in a gauge that has a vortex line, and it is then not θ.
Three independent tests must all pass:

1. the mesh is refined until, to first order, S cannot turn singular in any box;
2. σ_min is minimised off the mesh from the lowest local minima on it;
3. the link phase between the centres of any two boxes that share a face is small. Those links
   form loops of three or four, and around a vortex their phases would add up to 2π.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import UndefinedError
from w90conn.geometry.probes import Readings
from w90conn.model.model import Trial
from w90conn.zone.bands.boxes import MAX_BOXES, Boxes, Refinement, bisect
from w90conn.zone.bands.chern import refuse_evident_chern_number, require_no_chern_number
from w90conn.zone.bands.scan import GapScan
from w90conn.zone.bands.spectrum import Spectrum
from w90conn.zone.gauge.frame import Frame
from w90conn.zone.gauge.vortices import axes_to_shorten, links_between, phases_of_links

# σ_min below this, for trial orbitals of unit norm, is a singular gauge.
SINGULAR = 1e-4
# Smooth gauges keep every link phase below this; vortices come with phases near π.
LARGEST_LINK_PHASE = 0.9
_BOXES_AROUND = 8  # a k-point; in any one of them the density may vanish by accident
_MAX_LINK_ROUNDS = 8  # halvings of a box; a phase that is still large after them is a jump
# The second-order change of a trial orbital across a box, relative to its norm, must stay below
# this. Otherwise the first-order bound says little.
_LARGEST_CURVATURE = 0.4


class BadGauge(UndefinedError):
    """This error carries the offending point in the compact model's coordinates, for a retry."""

    kpoint: Array


@dataclass(frozen=True, eq=False)
class Gauge:
    """This holds certified trial orbitals, in the compact model's labels, with the evidence."""

    trial: Trial
    boxes: Boxes
    minima: Boxes  # of σ_min, lowest first
    max_link_phase: float

    @property
    def parts_of_theta(self) -> Array:
        """Return what each box adds to a rough θ, if the cell is right-handed."""
        return np.asarray((2 * self.boxes.halves).prod(axis=1) * self.boxes.readings.densities)

    def weights_around(self, kpoints: Array) -> Array:
        """Return the size of what the boxes around each k-point add to θ."""
        near = self.boxes.nearest(kpoints, _BOXES_AROUND)
        return np.linalg.norm(self.parts_of_theta[near], axis=1)


def check_smoothness(
    spectrum: Spectrum, scan: GapScan, trial: Trial, max_boxes: int = MAX_BOXES
) -> Gauge:
    """Gather the evidence that ``trial`` gives a smooth gauge, or raise BadGauge."""
    refuse_evident_chern_number(spectrum, scan)
    spectrum.store.fill()
    frame = Frame(spectrum.fields, trial)

    def refuse(kpoint: Array, sigma: float, exhausted: bool) -> BadGauge:
        require_no_chern_number(spectrum, scan)
        code = "gauge-singular"
        if exhausted:
            cause = f"is too nearly singular to certify (σ_min {sigma:.1e} near {{k}})"
        elif frame.winds_near(kpoint):
            code = "gauge-vortex"
            cause = "has a vortex line: det S is singular at {k} and winds around it"
        else:
            cause = "is singular at {k}, where the trial orbitals miss an occupied state"
        text = f"the gauge {cause}, so no integral in it can be trusted; use --trial auto"
        plain = spectrum.refusal(text, code, kpoint)
        error = BadGauge(str(plain), code, plain.details)
        error.kpoint = kpoint
        return error

    def read(groups: list[Array]) -> Iterable[Readings]:
        tasks = [np.hsplit(boxes, 2) for boxes in groups]
        return spectrum.store.apply(frame.read, scan.n_occupied, tasks, "checking the gauge")

    floor = SINGULAR * float(trial.norms.max())
    refinement = Refinement(spectrum, frame.probe, read, floor, refuse, max_boxes)
    refinement.run(*_fit_to_trial(scan.boxes, trial))
    largest, checked = 0.0, 0
    for _ in range(_MAX_LINK_ROUNDS):
        boxes = refinement.boxes
        links = links_between(boxes)
        links = links[np.maximum(links.starts, links.ends) >= checked]
        phases = np.abs(phases_of_links(spectrum, frame, boxes.centres, links))
        is_long = phases > LARGEST_LINK_PHASE
        largest = max(largest, float(phases[~is_long].max(initial=0)))
        if not is_long.any():
            return Gauge(trial, boxes, refinement.minima, largest)
        worst, axes = links.starts[phases.argmax()], axes_to_shorten(boxes, links[is_long])
        refinement.reopen(axes)
        checked = int(np.count_nonzero(~axes.any(axis=1)))
    raise refuse(boxes.centres[worst], boxes.values[worst], True)


def _fit_to_trial(boxes: Boxes, trial: Trial) -> tuple[Array, Array]:
    """Halve the boxes until they also follow the harmonics of multi-cell trial orbitals."""
    weights = (np.abs(trial.coefficients) ** 2).sum(axis=1) / trial.norms**2
    offsets = trial.cells[:, None] - weights.T @ trial.cells
    curvature = np.sqrt((weights[..., None] * offsets**4).sum(axis=0).max(axis=0))
    centres, halves = boxes.centres, boxes.halves
    while len(centres) < MAX_BOXES:
        axes = (2 * np.pi * halves) ** 2 * curvature > _LARGEST_CURVATURE
        if not axes.any():
            break
        centres, halves, _ = bisect(centres, halves, axes)
    return centres, halves
