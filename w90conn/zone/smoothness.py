"""Show that a projection gauge is smooth over the whole zone.

An integral can converge well in a gauge that has a vortex line, and it is then not θ.
Three independent tests must all pass:

1. the mesh is refined until, to first order, S cannot turn singular in any box;
2. σ_min is minimised off the mesh from the lowest local minima on it;
3. the link phase between the centres of any two boxes that share a face is small. Those links
   form loops of three or four, and around a vortex their phases would add up to 2π.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from w90conn.arrays import Array, Table, dagger, eigh, join, pieces, unique_rows
from w90conn.driver.core import task_points
from w90conn.errors import UndefinedError
from w90conn.geometry.links import link_phases
from w90conn.geometry.probes import Readings, States, probe_gauge, solve_states
from w90conn.model.fields import PointFields, TrialSeries, batch_size
from w90conn.model.model import Trial, complement, has_smaller_complement
from w90conn.units import wrap
from w90conn.zone.boxes import MAX_BOXES, OFFSET, Boxes, Refinement, bisect
from w90conn.zone.planes import require_no_chern_number
from w90conn.zone.scan import GapScan
from w90conn.zone.spectrum import KnownStates, Spectrum, in_batches

# σ_min below this, for trial orbitals of unit norm, is a singular gauge.
SINGULAR = 1e-4
# Smooth gauges keep every link phase below this; vortices come with phases near π.
_LARGEST_LINK_PHASE = 0.9
_BOXES_AROUND = 8  # a k-point; in any one of them the density may vanish by accident
_MAX_LINK_ROUNDS = 8  # halvings of a box; a phase that is still large after them is a jump
# The second-order change of a trial orbital across a box, relative to its norm, must stay below
# this. Otherwise the first-order bound says little.
_LARGEST_CURVATURE = 0.4
# A vortex is told from a mere zero on a circle of this radius (reduced), with this many points. It
# is far larger than the error of the zero's place, and far smaller than a typical vortex loop.
_CIRCLE_RADIUS, _CIRCLE_POINTS = 5e-4, 48
_CLEAR_PHASE = 0.9 * np.pi  # a link phase nearer to π could have either sign
# Faces are rounded to this many parts of the zone, so that neighbouring boxes share them.
_FACE_GRID = 2**36
_OFF_THE_TIE = 0.137  # keeps a face away from the place where rounding could go either way
_LINKS_PER_TASK_POINT = 6  # a task repeats the boxes on its surface, so it should not be small


class BadGauge(UndefinedError):
    """This error carries the offending point in the compact model's coordinates, for a retry."""

    kpoint: Array


@dataclass(frozen=True, eq=False)
class Gauge:
    """This holds trial orbitals with a smooth gauge, and the evidence for it."""

    trial: Trial  # in the compact model's labels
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
    known = KnownStates.at(spectrum, scan.n_occupied, scan.boxes.centres)
    return smooth_gauge(known, scan, trial, max_boxes)


def smooth_gauge(
    known: KnownStates, scan: GapScan, trial: Trial, max_boxes: int = MAX_BOXES
) -> Gauge:
    """Do as :func:`check_smoothness` does, with states that have been solved already."""
    spectrum, frame = known.spectrum, Frame(known.spectrum.fields, trial)

    def refuse(kpoint: Array, sigma: float, exhausted: bool) -> BadGauge:
        require_no_chern_number(spectrum, scan)
        code = "gauge-singular"
        if exhausted:
            cause = f"is too nearly singular to check (σ_min {sigma:.1e} near {{k}})"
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

    read = partial(known.evaluate, frame.read, label="checking the gauge")
    floor = SINGULAR * float(trial.norms.max())
    refinement = Refinement(spectrum, frame.probe, read, floor, refuse, max_boxes)
    refinement.run(*_fit_to_trial(scan.boxes, trial))
    largest, checked = 0.0, 0
    for _ in range(_MAX_LINK_ROUNDS):
        boxes = refinement.boxes
        links = links_between(boxes)
        links = links[np.maximum(links.starts, links.ends) >= checked]
        phases = np.abs(_phases_of_links(known, frame, boxes.centres, links))
        is_long = phases > _LARGEST_LINK_PHASE
        largest = max(largest, float(phases[~is_long].max(initial=0)))
        if not is_long.any():
            return Gauge(trial, boxes, refinement.minima, largest)
        worst, axes = links.starts[phases.argmax()], _axes_to_shorten(boxes, links[is_long])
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
        centres, halves = bisect(centres, halves, axes)
    return centres, halves


@dataclass(frozen=True, eq=False)
class _Links(Table):
    """Links join k-points, given by their places in a list. A step may cross the zone's edge."""

    starts: Array
    ends: Array
    steps: Array  # (n, 3)


class Frame:
    """A frame projects trial orbitals on the occupied bands, at any k-point.

    If the empty bands are fewer, they stand in where they can. They have the same σ_min, and
    vortices of the opposite sense on the same lines.
    """

    def __init__(self, fields: PointFields, trial: Trial) -> None:
        self.fields, self.sign, self.n_occupied = fields, 1, trial.coefficients.shape[2]
        if has_smaller_complement(trial) and _is_orthonormal(trial.coefficients[0]):
            trial, self.sign = complement(trial), -1
        self.trial = TrialSeries(trial, fields.centres)
        c = trial.coefficients
        positions = fields.centres.T + trial.cells[:, :, None]
        moments = (dagger(c)[:, None] @ (positions[..., None] * c[:, None])).sum(axis=0)
        self.drift = np.linalg.pinv((dagger(c) @ c).sum(axis=0), hermitian=True) @ moments

    def probe(self, kpoints: Array, halves: Array | None = None) -> Readings:
        return self.read(solve_states(self.fields.at(kpoints), self.n_occupied), kpoints, halves)

    def read(self, states: States, kpoints: Array, halves: Array | None) -> Readings:
        states = states if self.sign > 0 else states.upside_down()
        found = probe_gauge(states, self.trial.at(kpoints), self.drift, halves)
        if found.densities is None:
            return found
        return replace(found, densities=self.sign * found.densities)

    def phases(self, kpoints: Array, links: Array) -> Array:
        """Return arg[det S(k)* det⟨u_k|u_k′⟩ det S(k′)] for pairs of indices, less the drift."""

        def vectors(batch: Array) -> Array:
            return self._rephased(eigh(self.fields.hamiltonian_at(batch))[1], batch)

        u = in_batches(vectors, 4 * batch_size(self.fields.n_wann), kpoints)
        starts, ends = links.T
        return self._along(u, _Links(starts, ends, kpoints[ends] - kpoints[starts]))

    def phases_of(self, states: States, kpoints: Array, links: _Links) -> Array:
        return self._along(self._rephased(states.vectors, kpoints), links)

    def _rephased(self, vectors: Array, kpoints: Array) -> Array:
        """Return the eigenstates to project on, with one rephased so that det S is positive."""
        u = np.split(vectors, [self.n_occupied], axis=-1)[self.sign < 0].copy()
        g = self.trial.at(kpoints).value.astype(u.dtype)
        u[..., 0] *= np.linalg.slogdet(dagger(u) @ g)[0][:, None]
        return u

    def _along(self, u: Array, links: _Links) -> Array:
        parts = [links[x] for x in pieces(np.arange(len(links)), batch_size(self.fields.n_wann))]
        phases = [link_phases(u[x.starts], u[x.ends], x.steps, self.fields.centres) for x in parts]
        drifts = 2 * np.pi * links.steps @ np.einsum("cnn->c", self.drift).real
        return wrap(self.sign * (np.concatenate(phases) + drifts))

    def winds_near(self, kpoint: Array) -> bool:
        """Say whether det S winds around a small loop about a point where it vanishes."""
        points = np.arange(_CIRCLE_POINTS)
        angles = 2 * np.pi * points / len(points)
        links = np.column_stack([points, np.roll(points, -1)])
        # The circle is tilted, so that it lies in no plane of symmetry.
        circle = np.column_stack([np.cos(angles), np.sin(angles), 0.3 * np.cos(angles + 1)])
        for mu in range(3):
            phases = self.phases(kpoint + _CIRCLE_RADIUS * np.roll(circle, mu, axis=1), links)
            if abs(phases.sum()) > np.pi and np.abs(phases).max() < _CLEAR_PHASE:
                return True
        return False


def _is_orthonormal(columns: Array) -> bool:
    return np.allclose(dagger(columns) @ columns, np.eye(columns.shape[1]))


def links_between(boxes: Boxes) -> _Links:
    """Link the centres of all boxes that share a part of a face."""
    centres, halves, found = boxes.centres - OFFSET, boxes.halves, []
    # Every box lies within one cell of the coarsest mesh, so only few pairs need to be compared.
    cells = np.floor(centres / (2 * halves.max(axis=0))).astype(np.int64)
    for mu in range(3):
        across, faces = np.arange(3) != mu, np.vstack([cells, cells])
        heights = np.append(centres[:, mu] + halves[:, mu], centres[:, mu] - halves[:, mu])
        faces[:, mu] = np.rint(heights * _FACE_GRID + _OFF_THE_TIE) % _FACE_GRID
        rows = np.arange(len(faces)), unique_rows(faces)[1]
        on_face = csr_array((np.ones(len(faces), bool), rows))
        a, b = (on_face[: len(cells)] @ on_face[len(cells) :].T).nonzero()
        steps, reach = centres[b] - centres[a], halves[a] + halves[b]
        touch = (np.abs(steps) < 0.999 * reach)[:, across].all(axis=1) & (a != b)
        found.append(_Links(a, b, np.where(across, steps, reach))[touch])
    return join(found)  # type: ignore[no-any-return]


def _axes_to_shorten(boxes: Boxes, links: _Links) -> Array:
    """Mark the longer of each link's two boxes, along every axis on which the link moves."""
    axes = np.zeros((len(boxes), 3), bool)
    for own, other in ((links.starts, links.ends), (links.ends, links.starts)):
        halves = boxes.halves[own]
        marks = (np.abs(links.steps) > halves / 4) & (halves > 0.9 * boxes.halves[other])
        np.logical_or.at(axes, own, marks)
    return axes


def _phases_of_links(known: KnownStates, frame: Frame, centres: Array, links: _Links) -> Array:
    """Compute the phases in compact groups of links, so that they share their ends."""
    if not len(links):
        return np.zeros(0)
    groups, tasks = [np.arange(len(links))], []
    while len(groups[0]) > _LINKS_PER_TASK_POINT * task_points(known.spectrum.n_wann):
        groups = [half for x in groups for half in _halve(x, centres[links.starts[x]])]
    for own in (links[group] for group in groups):
        used, places = np.unique(np.append(own.starts, own.ends), return_inverse=True)
        tasks.append((centres[used], _Links(places[: len(own)], places[len(own) :], own.steps)))
    phases = known.apply(frame.phases_of, tasks, "looking for vortices")
    return phases[np.argsort(np.concatenate(groups))]


def _halve(indices: Array, centres: Array) -> list[Array]:
    order = np.argsort(centres[:, centres.std(axis=0).round(9).argmax()], kind="stable")
    return np.array_split(indices[order], 2)
