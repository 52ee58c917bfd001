"""Show that a projection gauge is smooth over the whole zone.

An integral can converge well in a gauge that has a vortex line, and it is then not θ.
Three independent tests must all pass:

1. the mesh is refined until, to first order, S cannot turn singular in any box;
2. σ_min is minimised off the mesh from the lowest local minima on it;
3. det S winds around no face of any box, and every link phase is small.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, dagger, eigh, pieces, product_points, unique_rows
from w90conn.driver.core import task_points
from w90conn.errors import UndefinedError
from w90conn.geometry.links import link_phases
from w90conn.geometry.probes import Readings, probe_gauge
from w90conn.model.fields import Fields, PointFields, TrialSeries, batch_size
from w90conn.model.model import Trial, complement, has_smaller_complement
from w90conn.units import wrap
from w90conn.zone.bands.boxes import MAX_BOXES, Boxes, Refinement, bisect
from w90conn.zone.bands.chern import refuse_evident_chern_number, require_no_chern_number
from w90conn.zone.bands.spectrum import Spectrum, in_batches
from w90conn.zone.bands.survey import Survey

# σ_min below this, for trial orbitals of unit norm, is a singular gauge.
SINGULAR = 1e-4
# Smooth gauges keep every link phase below this; vortices come with phases near π.
LARGEST_LINK_PHASE = 0.9
_MAX_LINK_ROUNDS = 8  # halvings of a box; a phase that is still large after them is a jump
# A vortex is told from a mere zero on a circle of this radius (reduced), with this many points. It
# is far larger than the error of the zero's place, and far smaller than a typical vortex loop.
_CIRCLE_RADIUS, _CIRCLE_POINTS = 5e-4, 48
_CLEAR_PHASE = 0.9 * np.pi  # a link phase nearer to π could have either sign
# Corners are rounded to this many parts of the zone, so that neighbouring boxes share them.
_CORNER_GRID = 2**36
_OFF_THE_TIE = 0.137  # keeps a corner away from the place where rounding could go either way
# The second-order change of a trial orbital across a box, relative to its norm, must stay below
# this. Otherwise the first-order bound says little.
_LARGEST_CURVATURE = 0.4
# Boxes in one task of the vortex test. Each task repeats the corners on its surface.
_FEWEST_TASK_BOXES, _MOST_TASK_BOXES = 384, 1024

_CORNERS = product_points([[-1, 1]] * 3)
# The twelve edges of a box as pairs of corners: four along each axis in turn.
_EDGES = np.array([(c, c + bit) for bit in (4, 2, 1) for c in range(8) if not c & bit])


def _face_matrix() -> Array:
    """Return the signed edges (12, 6) that bound each face."""
    faces = np.zeros((12, 6))
    edge = {pair: i for i, pair in enumerate(map(tuple, _EDGES.tolist()))}
    sides = [(a, b, s * (7 - a - b)) for a, b in ((4, 2), (2, 1), (1, 4)) for s in (0, 1)]
    for f, (a, b, base) in enumerate(sides):
        faces[[edge[base, base + a], edge[base + a, base + a + b]], f] = 1
        faces[[edge[base + b, base + a + b], edge[base, base + b]], f] = -1
    return faces


_FACES = _face_matrix()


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


class Frame:
    """A frame projects trial orbitals on the occupied bands, at any k-point.

    If the empty bands are fewer, they stand in where they can. They have the same σ_min, and
    vortices of the opposite sense on the same lines.
    """

    def __init__(self, fields: PointFields, trial: Trial) -> None:
        self.fields, self.sign = fields, 1
        if has_smaller_complement(trial) and _is_orthonormal(trial.coefficients[0]):
            trial, self.sign = complement(trial), -1
        self.trial = TrialSeries(trial, fields.centres)
        c = trial.coefficients
        positions = fields.centres.T + trial.cells[:, :, None]
        moments = (dagger(c)[:, None] @ (positions[..., None] * c[:, None])).sum(axis=0)
        self.drift = np.linalg.pinv((dagger(c) @ c).sum(axis=0), hermitian=True) @ moments

    def probe(self, kpoints: Array, halves: Array | None = None) -> Readings:
        h, velocity, _ = self.fields.at(kpoints)
        fields = Fields(self.sign * h, self.sign * velocity)
        return probe_gauge(fields, self.trial.at(kpoints), self.drift, halves)

    def states(self, kpoints: Array) -> Array:
        """Return the eigenstates to project on, with one rephased so that det S is positive."""
        g = self.trial.at(kpoints).value
        u = eigh(self.sign * self.fields.hamiltonian_at(kpoints))[1][..., : g.shape[-1]].copy()
        u[..., 0] *= np.linalg.slogdet(dagger(u) @ g)[0][:, None]
        return u

    def phases(self, kpoints: Array, links: Array) -> Array:
        """Return arg[det S(k)* det⟨u_k|u_k′⟩ det S(k′)] for pairs of indices, less the drift."""
        size = 4 * batch_size(self.fields.n_wann)
        u, centre = in_batches(self.states, size, kpoints), np.einsum("cnn->c", self.drift).real
        phases = []
        for start, end in (part.T for part in pieces(links, size)):
            steps = kpoints[end] - kpoints[start]
            phase = link_phases(u[start], u[end], steps, self.fields.centres)
            phases.append(phase + 2 * np.pi * steps @ centre)
        return wrap(self.sign * np.concatenate(phases))

    def box_phases(self, boxes: Boxes) -> Array:
        """Return the link phases (n, 12) along the edges of each box."""
        corners = (boxes.centres[:, None] + _CORNERS * boxes.halves[:, None]).reshape(-1, 3)
        grid, place = unique_rows(np.rint(corners * _CORNER_GRID + _OFF_THE_TIE).astype(np.int64))
        pairs = place.reshape(-1, 8)[:, _EDGES] @ (len(grid), 1)
        links, link = np.unique(pairs, return_inverse=True)
        phases = self.phases(grid / _CORNER_GRID, np.column_stack(np.divmod(links, len(grid))))
        return phases[link].reshape(-1, 12)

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


def certify(spectrum: Spectrum, survey: Survey, trial: Trial, max_boxes: int = MAX_BOXES) -> Gauge:
    """Gather the evidence that ``trial`` gives a smooth gauge, or raise BadGauge."""
    refuse_evident_chern_number(spectrum, survey)
    frame = Frame(spectrum.fields, trial)

    def refuse(kpoint: Array, sigma: float, exhausted: bool) -> BadGauge:
        require_no_chern_number(spectrum, survey)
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

    floor = SINGULAR * float(trial.norms.max())
    refinement = Refinement(spectrum, frame.probe, floor, refuse, "certifying the gauge", max_boxes)
    refinement.run(*_fit_to_trial(survey.boxes, trial))
    largest, unchecked = 0.0, 0
    for _ in range(_MAX_LINK_ROUNDS):
        phases = _link_phases(spectrum, frame, refinement.boxes[unchecked:])
        lengths = np.abs(phases).reshape(-1, 3, 4).max(axis=2)
        winding = (np.abs(phases @ _FACES) > np.pi).any(axis=1)
        axes = (lengths > LARGEST_LINK_PHASE) | winding[:, None]
        coarse = axes.any(axis=1)
        largest = max(largest, lengths[~coarse].max(initial=0))
        if not coarse.any():
            return Gauge(trial, refinement.boxes, refinement.minima, largest)
        worst = refinement.boxes[np.array([unchecked + lengths.max(axis=1).argmax()])]
        refinement.reopen(np.vstack([np.zeros((unchecked, 3), bool), axes]))
        unchecked += int(np.count_nonzero(~coarse))
    raise refuse(worst.centres[0], worst.values[0], True)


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


def _link_phases(spectrum: Spectrum, frame: Frame, boxes: Boxes) -> Array:
    """Compute the link phases of all boxes, in compact groups so that they share corners."""
    size = np.clip(4 * task_points(spectrum.n_wann), _FEWEST_TASK_BOXES, _MOST_TASK_BOXES)
    groups = [np.arange(len(boxes))]
    while len(groups[0]) > size:
        groups = [half for group in groups for half in _halve(group, boxes.centres[group])]
    tasks = [boxes[group] for group in groups]
    results = spectrum.driver.each(frame.box_phases, tasks, "looking for vortices")
    return np.concatenate(list(results))[np.argsort(np.concatenate(groups))]


def _halve(indices: Array, centres: Array) -> list[Array]:
    order = np.argsort(centres[:, centres.std(axis=0).argmax()], kind="stable")
    return np.array_split(indices[order], 2)
