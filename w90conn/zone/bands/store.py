"""Keep the states that the gap scan finds, so that no later stage diagonalises there again.

The search for a gauge, its certificate and the vortex test all work at the centres of the scan's
boxes. Whatever is not in the store is solved when it is needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from w90conn.arrays import Array, pieces
from w90conn.driver.core import Driver
from w90conn.geometry.probes import Readings, States, gap_and_states, solve_states
from w90conn.model.fields import SearchFields, points_in_memory

_MOST_BYTES = 2**29
_BYTES_OF_AN_ENTRY = 1000  # besides its numbers

Entry = tuple[Array, Array]  # U and D at one k-point


class Store:
    """A store holds states only inside :meth:`open`, and only those of one gap scan."""

    def __init__(self, fields: SearchFields, driver: Driver) -> None:
        self.fields, self.driver = fields, driver
        self.is_open = False
        self._held: dict[bytes, Entry] = {}
        self._scan_again: Callable[[], object] | None = None

    @contextmanager
    def open(self, scan_again: Callable[[], object]) -> Iterator[None]:
        """Keep the states of the next scan. If none is taken, :meth:`fill` repeats an old one."""
        self.is_open, self._scan_again = True, scan_again
        try:
            yield
        finally:
            self.is_open, self._scan_again, self._held = False, None, {}

    def fill(self) -> None:
        """Make sure of the gap scan's states, so that a restart gives the same to the last bit."""
        if self._scan_again:
            self._scan_again()

    def read_gaps(self, n_occupied: int, groups: Sequence[Array], label: str) -> Iterator[Readings]:
        """Probe the gap in groups of boxes (n, 6), and keep the states of those that are final."""
        n, self._scan_again = self.fields.n_wann, None
        size = 8 * (n**2 + 3 * n_occupied * (n - n_occupied)) + _BYTES_OF_AN_ENTRY
        room = self.is_open * (_MOST_BYTES // size - len(self._held))
        tasks = list(zip(groups, np.cumsum([len(x) for x in groups]) <= room, strict=True))
        for readings, found in self.driver.each(
            partial(_scaned, self.fields, n_occupied), tasks, label
        ):
            self._held |= found
            yield readings

    def find(self, kpoints: Array) -> list[Entry | None]:
        return [self._held.get(k.tobytes()) for k in kpoints]

    def apply(
        self,
        function: Callable[[States, Array, Any], Any],
        n_occupied: int,
        tasks: Sequence[Sequence[Any]],
        label: str,
    ) -> Iterator[Any]:
        """Yield ``function(states, kpoints, more)`` for each task ``(kpoints, more)``."""
        job = partial(_applied, self.fields, n_occupied, function)
        return self.driver.each(job, [(self.find(k), k, more) for k, more in tasks], label)


def _scaned(
    fields: SearchFields, n_occupied: int, task: tuple[Array, bool]
) -> tuple[Readings, dict[bytes, Entry]]:
    (centres, halves), keeps = np.hsplit(task[0], 2), task[1]
    readings, states = gap_and_states(
        fields.roughly_at(centres), n_occupied, halves, with_states=keeps
    )
    if states is None:
        return readings, {}
    final = readings.reaches <= 1
    return readings, dict(
        zip(map(np.ndarray.tobytes, centres[final]), _entries(states[final]), strict=True)
    )


def _applied(
    fields: SearchFields,
    n_occupied: int,
    function: Callable[[States, Array, Any], Any],
    task: tuple[list[Entry | None], Array, Any],
) -> Any:
    known, kpoints, more = task
    missing = kpoints[[entry is None for entry in known]]
    parts = pieces(missing, points_in_memory(fields.n_wann))
    new = (x for part in parts for x in _entries(solve_states(fields.roughly_at(part), n_occupied)))
    states = States(*map(np.array, zip(*(entry or next(new) for entry in known), strict=True)))
    return function(states, kpoints, more)


def _entries(states: States) -> Iterator[Entry]:
    return zip(
        *(x.astype(np.complex64, copy=False) for x in (states.vectors, states.interband)),
        strict=True,
    )
