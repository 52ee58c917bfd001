"""Spread tasks over workers, report progress and keep checkpoints, for every quantity.

Tasks never depend on the number of workers, and their results are combined in task
order, so every result is the same to the last bit on any number of threads and ranks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar, TypeVarTuple, get_type_hints

import numpy as np

from w90conn.arrays import Array
from w90conn.driver.checkpoint import Checkpoint
from w90conn.driver.keys import digest
from w90conn.driver.records import Entry, from_entry, to_entry
from w90conn.driver.workers import Job, Workers
from w90conn.notes import Progress

R = TypeVar("R")
Inputs = TypeVarTuple("Inputs")


def task_points(n_wann: int) -> int:
    """Return how many k-points make one task: some hundredths of a second of work."""
    return int(np.clip(2**18 // n_wann**2, 48, 2**13))


@dataclass(frozen=True)
class Label:
    """A label names work on the progress bar. It changes no result, so no stage's key holds it."""

    text: str
    key = "label"


class Driver:
    # Who does the work changes no result, so a stage may take the driver as an input.
    key = "driver"

    def __init__(
        self,
        workers: Workers,
        checkpoint: Checkpoint | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.workers = workers
        self.checkpoint = checkpoint or Checkpoint(None)
        self._show = progress or (lambda label, done, total: None)
        self._rounds: dict[str, tuple[int, float]] = {}

    def progress(self, label: str, done: int, total: int) -> None:
        """Show progress, and number the rounds of work whose length is not known in advance."""
        number, reached = self._rounds.get(label, (1, 0.0))
        part = done / max(1, total)
        number += part < reached
        self._rounds[label] = number, part
        self._show(label if number == 1 else f"{label}, round {number}", done, total)

    def each(self, job: Job, tasks: Sequence[Any], label: str = "", done: int = 0) -> Iterator[Any]:
        """Yield job(task) for all but the first ``done`` tasks, with no checkpoint."""
        if label:
            self.progress(label, done, len(tasks))
        for count, result in enumerate(self.workers.results(job, tasks[done:]), done + 1):
            yield result
            if label:
                self.progress(label, count, len(tasks))

    def stage(
        self,
        function: Callable[[*Inputs], R],
        *inputs: *Inputs,
        instead: Callable[[], R | None] = lambda: None,
    ) -> R:
        """Return ``function(*inputs)``, or its stored outcome if these inputs were met before.

        The function must depend on nothing else, and return a dataclass of arrays and numbers.
        ``instead`` may offer an equally good outcome from elsewhere.
        """
        key = f"{function.__name__}-{digest(inputs)}"
        if (entry := self.checkpoint.get(key, lasting=True)) is not None:
            return from_entry(get_type_hints(function)["return"], entry)  # type: ignore[no-any-return]
        earlier = self.checkpoint.passing_keys()
        record = instead()
        record = function(*inputs) if record is None else record
        self.checkpoint.put(key, to_entry(record), lasting=True)
        self.checkpoint.forget(self.checkpoint.passing_keys() - earlier)
        if self.checkpoint.is_due():
            self.checkpoint.save()
        return record

    @contextmanager
    def growing(
        self, key: str, snapshot: Callable[[], Entry | None], *, lasting: bool = False
    ) -> Iterator[Callable[[], None]]:
        """Save unfinished work as it grows. The caller calls what is yielded after each step.

        ``snapshot`` is taken when a checkpoint is due, and when the work ends or is cut short.
        """

        def record() -> None:
            if (entry := snapshot()) is not None:
                self.checkpoint.put(key, entry, lasting=lasting)

        def step() -> None:
            if self.checkpoint.is_due():
                record()
                self.checkpoint.save()

        try:
            yield step
        finally:
            record()

    def total(self, job: Job, tasks: Array, label: str) -> Array:
        """Sum job(task) over the rows of ``tasks``, resuming from the checkpoint if possible."""
        return self._accumulate(job, tasks, label, add=True)

    def gather(self, job: Job, tasks: Array, label: str) -> Array:
        """Join the arrays job(task) along their first axis, resuming from the checkpoint."""
        return self._accumulate(job, tasks, label, add=False)

    def _accumulate(self, job: Job, tasks: Array, label: str, *, add: bool) -> Array:
        key = f"tasks-{digest(job, tasks, add)}"
        saved = self.checkpoint.get(key)
        start = int(saved["done"]) if saved else 0
        # Each part comes with the count of tasks up to it, and is added in one step, so that an
        # interrupt never sees half an update.
        parts: list[tuple[int, Array]] = [(start, saved["value"])] if saved else []

        def snapshot() -> Entry | None:
            if not parts or parts[-1][0] == start:
                return None
            return {"done": np.array(parts[-1][0]), "value": np.concatenate([x for _, x in parts])}

        with self.growing(key, snapshot) as step:
            for done, result in enumerate(self.each(job, list(tasks), label, start), start + 1):
                if add and parts:
                    parts[0] = done, parts[0][1] + result
                else:
                    parts.append((done, result))
                step()
        return np.concatenate([values for _, values in parts])
