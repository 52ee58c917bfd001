"""The hybrid Wannier centres of the occupied bands across one plane of the zone.

The gap scan sets the first mesh. It is refined further wherever neighbouring states differ much, or
the centres move fast. The sum of the centres is followed continuously, through the Berry flux of
each plaquette, so no single centre has to be told from the others.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, join, pieces
from w90conn.driver.core import Driver, Label, task_points
from w90conn.errors import UndefinedError
from w90conn.geometry.links import (
    extrapolated_links,
    hybrid_centres,
    is_weak,
    largest_move,
    link_overlap,
)
from w90conn.model.fields import batch_size, is_point_like, reduced_centres
from w90conn.model.model import Model
from w90conn.model.series import Series
from w90conn.model.terms import home_index
from w90conn.units import wrap
from w90conn.zone.planes import Plane, halve_steps, midpoints, plane_mesh
from w90conn.zone.scan import GapScan

# The steps between loops and along a loop, in widths of the scan's boxes. A step along a loop is
# taken in two halves.
_STEPS_IN_BOXES = np.array([1.0, 1.6])
_FEWEST_STEPS = np.array([24, 10])  # enough for a smooth curve, and for four digits
_LARGEST_PHASE = 0.6  # rad: of the position matrix over one step, which is expanded in a series
_LEAST_OVERLAP = 0.8  # of neighbouring states; at 0 the path between them would be unknown
_LARGEST_FLUX = 1.0  # rad, through one plaquette; it is known only modulo 2π
_LARGEST_MOVE = 0.04  # of a centre from one loop to the next, so that the eye can follow it
_MOST_HALVINGS = 12
_FEWEST_TASK_STRIPS = 4  # a task repeats one loop of its neighbour


@dataclass(frozen=True, eq=False)
class Sheet:
    """The hybrid Wannier centres of a plane, with one row for each loop from s = −½ to ½."""

    positions: Array  # s
    centres: Array  # (loops, J): sorted, in [0, 1)
    totals: Array  # the change of the centres' sum since the first loop
    n_points: int

    @property
    def winding(self) -> int:
        """Return the Chern number of the plane."""
        return round(self.totals[-1])

    def row(self, position: float) -> int:
        return int(np.abs(self.positions - position).argmin())


def follow_centres(
    driver: Driver, model: Model, scan: GapScan, plane: Plane, fewest: int, label: Label
) -> Sheet:
    """Follow the centres across a plane, with at least ``fewest`` loops of as many points."""
    job = _Loops(model, scan.n_occupied, plane)
    counts = np.maximum(_FEWEST_STEPS, (fewest, fewest / 2))
    counts[1] = max(counts[1], 2 * np.pi * job.position_size / _LARGEST_PHASE)
    positions, nodes = plane_mesh(plane, scan.boxes, _STEPS_IN_BOXES, 1 / counts)
    sizes: list[int] = []  # the k-points of each mesh

    def measure(axes: Sequence[Array]) -> tuple[list[_Part], list[Array]]:
        if len(sizes) == _MOST_HALVINGS:
            raise _unresolved()
        (nodes,) = axes
        size = max(_FEWEST_TASK_STRIPS, task_points(model.n_wann) // (2 * len(nodes)))
        strips = pieces(np.arange(len(positions) - 1), size)
        tasks = [(positions[part[0] : part[-1] + 2], nodes) for part in strips]
        parts = list(driver.each(job, tasks, label.text))
        sizes.append(sum(len(part.positions) for part in parts) * 2 * (len(nodes) - 1))
        too_long = np.any([part.too_long for part in parts], axis=0)
        return parts, [too_long | too_long[::-1]]

    parts = halve_steps([nodes], measure)
    # Each part starts with the last loop of the one before.
    rows = [slice(bool(i), None) for i in range(len(parts))]
    found, centres, fluxes = (
        join([part[column][row] for part, row in zip(parts, rows, strict=True)])
        for column in range(3)
    )
    return Sheet(found, centres, np.cumsum(fluxes) / (2 * np.pi), sum(sizes))


class _Loop(NamedTuple):
    position: float
    states: Array  # (steps + 1, N, J): the occupied ones at each node
    phases: Array  # (steps,): arg det of each link
    centres: Array
    too_long: Array  # (steps,)


class _Part(NamedTuple):
    positions: Array
    centres: Array
    fluxes: Array  # between each loop and the one before
    too_long: Array  # the steps along the loops that must be halved


class _Loops:
    """Computes the loops at some consecutive positions, and any that are needed between them."""

    def __init__(self, model: Model, n_occupied: int, plane: Plane) -> None:
        self.plane, self.n_occupied, self.batch = plane, n_occupied, batch_size(model.n_wann)
        self.hamiltonian = Series(model.rvectors, model.hamiltonian)
        self.centres = reduced_centres(model)
        self.position, self.position_size = None, 0.0
        if not is_point_like(model):
            # The component of r along the loop, less the centres.
            along = np.linalg.solve(model.lattice, plane.loop)
            terms = np.tensordot(along, model.position, (0, 1))
            terms[home_index(model.rvectors)] -= np.diag(self.centres @ plane.loop)
            self.position = Series(model.rvectors, terms[:, None])
            self.position_size = float(np.sqrt((np.abs(terms) ** 2).sum(axis=(0, 2)).max()))

    def __call__(self, task: tuple[Array, Array]) -> _Part:
        positions, nodes = task
        rows: list[tuple[float, Array, float]] = []
        too_long = np.zeros(len(nodes) - 1, bool)
        for before, after in pairwise(self._loop(s, nodes) for s in positions):
            steps = self._fill_in(before, after, nodes, _MOST_HALVINGS)
            for loop, flux in steps if rows else [(before, 0.0), *steps]:
                rows.append((loop.position, loop.centres, flux))
                too_long |= loop.too_long
        found, centres, fluxes = map(np.array, zip(*rows, strict=True))
        return _Part(found, centres, fluxes, too_long)

    def _fill_in(
        self, before: _Loop, after: _Loop, nodes: Array, halvings: int
    ) -> Iterator[tuple[_Loop, float]]:
        """Yield the loops after ``before`` up to ``after``, each with the flux since the last."""
        step = (after.position - before.position) * self.plane.sweep
        # These links cancel in the sum over a strip, so the centres alone serve for them.
        rungs = link_overlap(before.states, after.states, step, self.centres, None)
        turns = np.angle(np.linalg.slogdet(rungs)[0])
        fluxes = wrap(before.phases - after.phases + np.diff(turns))
        resolved = (
            np.abs(fluxes).max() < _LARGEST_FLUX
            and largest_move(before.centres, after.centres) < _LARGEST_MOVE
            and not is_weak(rungs, _LEAST_OVERLAP).any()
        )
        # If a loop has too few points, the whole plane will be done again.
        if resolved or before.too_long.any() or after.too_long.any():
            yield after, float(fluxes.sum())
            return
        if not halvings:
            raise _unresolved()
        middle = self._loop((before.position + after.position) / 2, nodes)
        yield from self._fill_in(before, middle, nodes, halvings - 1)
        yield from self._fill_in(middle, after, nodes, halvings - 1)

    def _loop(self, position: float, nodes: Array) -> _Loop:
        middles = midpoints(nodes)
        at_nodes, at_middles = (self._states(position, t) for t in (nodes[:-1], middles))
        at_nodes = np.concatenate([at_nodes, at_nodes[:1]])  # H(k) is periodic, and so are they
        starts, ends = (at_nodes[:-1], nodes[:-1]), (at_nodes[1:], nodes[1:])
        first = self._overlaps(position, *starts, at_middles, middles)
        second = self._overlaps(position, at_middles, middles, *ends)
        links = extrapolated_links(first, second, self._overlaps(position, *starts, *ends))
        too_long = is_weak(first, _LEAST_OVERLAP) | is_weak(second, _LEAST_OVERLAP)
        phases = np.angle(np.linalg.slogdet(links)[0])
        return _Loop(position, at_nodes, phases, hybrid_centres(links), too_long)

    def _states(self, position: float, t: Array) -> Array:
        batches = map(self.hamiltonian.at, pieces(self.plane.kpoints(position, t), self.batch))
        return np.concatenate([np.linalg.eigh(h)[1][..., : self.n_occupied] for h in batches])

    def _overlaps(
        self, position: float, start: Array, t_start: Array, end: Array, t_end: Array
    ) -> Array:
        halfway = self.plane.kpoints(position, (t_start + t_end) / 2)
        offset = self.position.at(halfway) if self.position else None
        levels = self.centres @ self.plane.loop
        return link_overlap(start, end, (t_end - t_start)[:, None], levels[:, None], offset)


def _unresolved() -> UndefinedError:
    return UndefinedError(
        "the occupied states change too abruptly to follow their Wilson loops, so the gap may "
        "close; check the number of occupied bands",
        "gap-closes",
    )
