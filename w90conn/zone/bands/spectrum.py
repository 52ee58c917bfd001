"""Evaluate the bands of a compact model for everything that searches the zone."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from w90conn.arrays import Array, format_vector, join, paired_pieces, pieces
from w90conn.driver.checkpoint import digest
from w90conn.driver.core import Driver, task_points
from w90conn.errors import InputError, UndefinedError
from w90conn.geometry.probes import Readings
from w90conn.model.compact import Compact
from w90conn.model.fields import PointFields, SearchFields, points_in_memory, typical_hopping
from w90conn.zone.bands.descent import LEAST_GAIN, Probe, descend
from w90conn.zone.bands.store import Store

T = TypeVar("T", Array, Readings)


# A gap below this fraction of the typical hopping (about 1e-4 eV in a real crystal) is
# closed: that is the noise that six printed decimals leave in a band.
_CLOSED_GAP = 4e-5
# The product of the typical hopping lengths along the axes, in cells; real runs have about 1.
_LONGEST_RANGES = 2000
_FEWEST_TASK_POINTS, _FEWEST_TASK_ELEMENTS = 24, 2**16  # a smaller task is not worth sending
_DESCENTS_PER_TASK, _ELEMENTS_PER_TASK = 12, 2**17  # the second limits those of a large model


class Spectrum:
    """A spectrum gives H(k) at any point, through the driver. It ignores the position matrix."""

    def __init__(self, compact: Compact, driver: Driver) -> None:
        self.compact, self.driver = compact, driver
        model = compact.model
        if np.maximum(1, compact.ranges).prod() > _LONGEST_RANGES:
            raise InputError(
                f"the hoppings reach over {format_vector(compact.ranges, 0)} cells, too far to "
                "scan the zone; use better localised Wannier functions",
                "unsupported-run",
            )
        self.n_wann = model.n_wann
        self.key = digest(model.rvectors, model.hamiltonian, compact.points, compact.ranges)
        self.fields = SearchFields(model, compact.points)
        self.store = Store(self.fields, driver)
        self.dispersive = np.asarray(model.rvectors.any(axis=0))
        self.closed_gap = max(1e-9, _CLOSED_GAP * typical_hopping(model))

    def evaluate(self, function: Callable[[Array], T], rows: Array, label: str = "") -> T:
        """Apply ``function`` to many rows, in parallel. Each row starts with a k-point."""
        return self.in_tasks(lambda tasks: self.driver.each(function, tasks, label), rows)

    def in_tasks(self, run: Callable[[list[Array]], Iterable[T]], rows: Array) -> T:
        """Cut rows into tasks for ``run``, and put its results back into the order of the rows."""
        order = np.argsort(rows[:, 0], kind="stable")  # so that a task's points share planes
        size = min(task_points(self.n_wann) // 2, points_in_memory(self.n_wann))
        least = int(np.clip(_FEWEST_TASK_ELEMENTS // self.n_wann**2, 1, _FEWEST_TASK_POINTS))
        results: T = join(list(run(paired_pieces(rows[order], size, least))))
        return results[np.argsort(order)]

    def read(self, probe: Probe, centres: Array, halves: Array) -> Readings:
        """Return the probe's readings in many boxes."""
        return self.evaluate(partial(_in_boxes, probe), np.hstack([centres, halves]))

    def energies(self, kpoints: Array) -> Array:
        return self.evaluate(partial(_energies, self.fields), kpoints)

    def minimise(
        self, probe: Probe, starts: Array, steps: Array, least_gain: float = LEAST_GAIN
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


def _in_boxes(probe: Probe, boxes: Array) -> Readings:
    return probe(*np.hsplit(boxes, 2))


def in_batches(probe: Callable[[Array], T], size: int, kpoints: Array) -> T:
    return join([probe(batch) for batch in pieces(kpoints, max(size, 16))])


def at_points(
    fields: PointFields,
    function: Callable[..., Readings],
    arguments: tuple[Any, ...],
    kpoints: Array,
    halves: Array | None = None,
) -> Readings:
    return function(fields.at(kpoints), *arguments, halves)
