"""Evaluate the bands of a compact model at any k-points, and descend to the minima of a probe.

Everything that searches the zone does so through a :class:`Spectrum`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, Protocol, TypeVar

import numpy as np

from w90conn.arrays import Array, format_vector, join, paired_pieces, pieces
from w90conn.driver.checkpoint import digest
from w90conn.driver.core import Driver, task_points
from w90conn.errors import InputError, UndefinedError
from w90conn.geometry.probes import Readings, States, solve_states
from w90conn.model.compact import Compact
from w90conn.model.fields import PointFields, SearchFields, points_in_memory, typical_hopping

T = TypeVar("T", Array, Readings)
_Entry = tuple[Array, Array]  # U and D at one k-point

# A gap below this fraction of the typical hopping (about 1e-4 eV in a real crystal) is
# closed: that is the noise that six printed decimals leave in a band.
_CLOSED_GAP = 4e-5
# The product of the typical hopping lengths along the axes, in cells; real runs have about 1.
_LONGEST_RANGES = 2000
_FEWEST_TASK_POINTS, _FEWEST_TASK_ELEMENTS = 24, 2**16  # a smaller task is not worth sending
_DESCENTS_PER_TASK, _ELEMENTS_PER_TASK = 12, 2**17  # the second limits those of a large model
_MOST_BYTES = 2**29  # of known states
_BYTES_OF_AN_ENTRY = 1000  # besides its numbers

_MOST_STEPS = 80  # of a descent
_LONGEST_STEP = 4.0  # in units of the box in which the descent starts
_SHORTEST_STEP = 1e-9
# A descent ends when the last step gained, and the next promises, less than this part of the
# square. On the way to a zero every step gains nearly all of it.
_LEAST_GAIN = 1e-7
_ZERO = 1e-16  # of the square at the start
_ENOUGH_GAIN = 1e-4  # Armijo's condition, with its usual constant


class Probe(Protocol):
    def __call__(self, kpoints: Array, halves: Array | None = None) -> Readings:
        """Measure at k-points (n, 3), with rates if half-widths of boxes around them are given."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A spectrum gives H(k) at any point, through the driver. It ignores the position matrix."""

    compact: Compact
    driver: Driver
    fields: SearchFields
    closed_gap: float  # eV: a smaller gap counts as closed
    key: str  # of all that a search of the zone depends on

    @classmethod
    def of(cls, compact: Compact, driver: Driver) -> Spectrum:
        model = compact.model
        if np.maximum(1, compact.ranges).prod() > _LONGEST_RANGES:
            raise InputError(
                f"the hoppings reach over {format_vector(compact.ranges, 0)} cells, too far to "
                "scan the zone; use better localised Wannier functions",
                "unsupported-run",
            )
        closed_gap = max(1e-9, _CLOSED_GAP * typical_hopping(model))
        key = digest(model.rvectors, model.hamiltonian, compact.points, compact.ranges)
        return cls(compact, driver, SearchFields(model, compact.points), closed_gap, key)

    @property
    def n_wann(self) -> int:
        return self.fields.n_wann

    @property
    def dispersive(self) -> Array:
        """Mark the axes along which there is any hopping."""
        return np.asarray(self.compact.model.rvectors.any(axis=0))

    def groups(self, kpoints: Array) -> list[Array]:
        """Cut a list of k-points into tasks, given by their places in that list."""
        order = np.argsort(kpoints[:, 0], kind="stable")  # so that a task's points share planes
        size = min(task_points(self.n_wann) // 2, points_in_memory(self.n_wann))
        least = int(np.clip(_FEWEST_TASK_ELEMENTS // self.n_wann**2, 1, _FEWEST_TASK_POINTS))
        return paired_pieces(order, size, least)

    def evaluate(self, function: Callable[..., T], *columns: Array, label: str = "") -> T:
        """Apply ``function(*columns)`` to many rows, in parallel. The first holds k-points."""
        groups = self.groups(columns[0])
        tasks = [[x[rows] for x in columns] for rows in groups]
        found: T = join(list(self.driver.each(partial(_called, function), tasks, label)))
        return found[np.argsort(np.concatenate(groups))]

    def energies(self, kpoints: Array) -> Array:
        return self.evaluate(partial(_energies, self.fields), kpoints)

    def minimise(
        self, probe: Probe, starts: Array, steps: Array, least_gain: float = _LEAST_GAIN
    ) -> Array:
        """Return the local minimum of a positive probe from each start, found off any mesh."""
        size = min(_DESCENTS_PER_TASK, max(1, _ELEMENTS_PER_TASK // self.n_wann**2))
        tasks = pieces(np.hstack([starts, steps]), size)
        return np.vstack(
            list(self.driver.each(partial(descend, probe, least_gain=least_gain), tasks))
        )

    def refusal(self, message: str, code: str, kpoint: Array, **details: Any) -> UndefinedError:
        """Make an error whose ``{k}`` becomes the k-point in the user's reduced coordinates."""
        kpoint = self.compact.user_kpoint(kpoint)
        text = message.replace("{k}", f"k = {format_vector(kpoint)}")
        return UndefinedError(text, code, {"kpoint": kpoint.tolist(), **details})


def _energies(fields: PointFields, kpoints: Array) -> Array:
    return np.linalg.eigvalsh(fields.hamiltonian_at(kpoints).astype(complex))


def _called(function: Callable[..., T], arguments: Sequence[Array]) -> T:
    return function(*arguments)


@dataclass(frozen=True, eq=False)
class KnownStates:
    """These are the states at some k-points. Any others are solved each time they are needed.

    The search for a gauge and each of its tests work at the centres of the same boxes.
    """

    spectrum: Spectrum
    n_occupied: int
    entries: Mapping[bytes, _Entry] = field(default_factory=dict)

    @classmethod
    def at(cls, spectrum: Spectrum, n_occupied: int, kpoints: Array) -> KnownStates:
        """Solve the states at these k-points, as many as there is room for."""
        n = spectrum.n_wann
        size = 8 * (n**2 + 3 * n_occupied * (n - n_occupied)) + _BYTES_OF_AN_ENTRY
        tasks = [kpoints[rows] for rows in spectrum.groups(kpoints[: _MOST_BYTES // size])]
        job = partial(_solved, spectrum.fields, n_occupied)
        found = chain.from_iterable(spectrum.driver.each(job, tasks, "finding the states"))
        keys = map(np.ndarray.tobytes, chain.from_iterable(tasks))
        return cls(spectrum, n_occupied, dict(zip(keys, found, strict=True)))

    def find(self, kpoints: Array) -> list[_Entry | None]:
        return [self.entries.get(k.tobytes()) for k in kpoints]

    def vectors(self, kpoints: Array) -> Array:
        """Return U (k, N, N). What is not known is solved in double precision, and needs no gap."""
        spectrum, known = self.spectrum, self.find(kpoints)
        missing = kpoints[[entry is None for entry in known]]
        solve = partial(_vectors, spectrum.fields)
        new = iter(spectrum.evaluate(solve, missing) if len(missing) else ())
        return np.array([entry[0] if entry else next(new) for entry in known], complex)

    def apply(
        self, function: Callable[..., T], tasks: Sequence[Sequence[Any]], label: str = ""
    ) -> T:
        """Join ``function(states, kpoints, *more)`` over the tasks ``(kpoints, *more)``."""
        job = partial(_applied, self.spectrum.fields, self.n_occupied, function)
        known = [(self.find(task[0]), task) for task in tasks]
        results: T = join(list(self.spectrum.driver.each(job, known, label)))
        return results

    def evaluate(self, function: Callable[..., T], *columns: Array, label: str = "") -> T:
        """Apply ``function(states, *columns)`` in parallel. The first column holds k-points."""
        groups = self.spectrum.groups(columns[0])
        found = self.apply(function, [[x[rows] for x in columns] for rows in groups], label)
        return found[np.argsort(np.concatenate(groups))]


def _vectors(fields: PointFields, kpoints: Array) -> Array:
    return np.linalg.eigh(fields.hamiltonian_at(kpoints).astype(complex))[1]


def _solved(fields: SearchFields, n_occupied: int, kpoints: Array) -> list[_Entry]:
    states = solve_states(fields.roughly_at(kpoints), n_occupied)
    u, d = (x.astype(np.complex64, copy=False) for x in (states.vectors, states.interband))
    return list(zip(u, d, strict=True))


def _applied(
    fields: SearchFields, n_occupied: int, function: Callable[..., T], task: Sequence[Any]
) -> T:
    known, (kpoints, *more) = task
    missing = pieces(kpoints[[entry is None for entry in known]], points_in_memory(fields.n_wann))
    new = (entry for part in missing for entry in _solved(fields, n_occupied, part))
    states = States(*map(np.array, zip(*(entry or next(new) for entry in known), strict=True)))
    return function(states, kpoints, *more)


def in_batches(probe: Callable[[Array], T], size: int, kpoints: Array) -> T:
    return join([probe(batch) for batch in pieces(kpoints, max(size, 16))])


def at_points(
    fields: PointFields,
    function: Callable[..., Readings],
    arguments: tuple[Any, ...],
    kpoints: Array,
    halves: Array | None = None,
) -> Readings:
    """Make a :class:`Probe` of a function of the fields, once the first three are bound."""
    return function(fields.at(kpoints), *arguments, halves)


def descend(probe: Probe, boxes: Array, least_gain: float = _LEAST_GAIN) -> Array:
    """Descend to a local minimum (n, 3) from each box, given as centre and half-widths (n, 6).

    What is minimised is the square of the value, which is smooth even at a conical zero. The
    method is BFGS with a backtracking line search. SciPy's optimisers follow one start at a time,
    and a Fourier sum for one k-point costs nearly as much as one for eight.
    """
    starts, widths = np.hsplit(boxes, 2)

    def squares(rows: Array, x: Array) -> tuple[Array, Array]:
        found = probe(starts[rows] + x * widths[rows])
        return found.values**2, 4 * np.pi * found.values[:, None] * widths[rows] * found.gradients

    rows, x = np.arange(len(starts)), np.zeros((len(starts), 3))
    square, slope = squares(rows, x)
    zero, steepness = _ZERO * square, np.linalg.norm(slope, axis=1) + 1e-150
    # The first step goes to the edge of the box, or to the tip of a cone if that is nearer.
    inverse = np.eye(3) * (np.minimum(1, 2 * square / steepness) / steepness)[:, None, None]
    step = _newton_step(inverse, slope)
    for _ in range(_MOST_STEPS):
        new_square, new_slope = squares(rows, x[rows] + step[rows])
        gain, promised = square[rows] - new_square, -np.sum(slope[rows] * step[rows], axis=1)
        better = gain > _ENOUGH_GAIN * promised
        moved, stayed = rows[better], rows[~better]
        inverse[moved] = _updated(inverse[moved], step[moved], new_slope[better] - slope[moved])
        x[moved] += step[moved]
        square[moved], slope[moved] = new_square[better], new_slope[better]
        step[moved] = _newton_step(inverse[moved], slope[moved])
        # After a failed step, go to the minimum of the parabola through what is known.
        shorter = promised / (2 * (promised - gain) + 1e-300)
        step[stayed] *= shorter[~better, None].clip(0.1, 0.5)

        to_come = -np.sum(slope[rows] * step[rows], axis=1)
        level = np.maximum(np.abs(gain), to_come) < least_gain * square[rows]
        stuck = np.linalg.norm(step[rows], axis=1) < _SHORTEST_STEP
        rows = rows[~(level | stuck | (square[rows] <= zero[rows]))]
        if not len(rows):
            break
    return starts + x * widths


def _newton_step(inverse: Array, slope: Array) -> Array:
    step = -np.einsum("nab,nb->na", inverse, slope)
    return step / np.maximum(1, np.linalg.norm(step, axis=1, keepdims=True) / _LONGEST_STEP)


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """Update the inverse Hessians by BFGS. Where the curvature is not positive, steps grow."""
    curvature = np.sum(step * change, axis=1)[:, None, None]
    convex = curvature > 1e-200
    weighted = step[:, :, None] / np.where(convex, curvature, 1)
    projector = np.eye(3) - weighted * change[:, None]
    updated = projector @ inverse @ projector.swapaxes(1, 2) + weighted * step[:, None]
    return np.where(convex, updated, 4 * inverse)
