"""The one driver: it spreads tasks over workers, reports progress and keeps checkpoints.

Tasks never depend on the number of workers, and their results are combined in task
order, so every result is the same to the last bit on any number of threads and ranks.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from w90conn.arrays import Array
from w90conn.driver.checkpoint import FORMAT_VERSION, Checkpoint, Entry
from w90conn.driver.workers import Job, Workers

# Called with a label, the tasks done and the tasks in all.
Progress = Callable[[str, int, int], None]


def task_points(n_wann: int) -> int:
    """The k-points in one task: some hundredths of a second of work, or a few lines."""
    return int(np.clip(2**18 // n_wann**2, 48, 2**13))


class Driver:
    def __init__(
        self,
        workers: Workers,
        checkpoint: Checkpoint | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.workers = workers
        self.checkpoint = checkpoint or Checkpoint(None)
        self.progress = progress or (lambda label, done, total: None)
        self._history = hashlib.sha256(str(FORMAT_VERSION).encode())

    def declare(self, *facts: Any) -> str:
        """Record what the coming work depends on; returns a digest of all facts so far."""
        for fact in facts:
            if isinstance(fact, np.ndarray):
                self._history.update(repr(fact.shape).encode())
                self._history.update(np.ascontiguousarray(fact).data)
            else:
                self._history.update(repr(fact).encode())
        return self._history.hexdigest()

    def each(self, job: Job, tasks: Sequence[Any], label: str = "", done: int = 0) -> Iterator[Any]:
        """Yield job(task) for all but the first ``done`` tasks, with no checkpoint."""
        if label:
            self.progress(label, done, len(tasks))
        for count, result in enumerate(self.workers.results(job, tasks[done:]), done + 1):
            yield result
            if label:
                self.progress(label, count, len(tasks))

    def stage(self, label: str, compute: Callable[[], Entry]) -> Entry:
        """The outcome of ``compute``, from the checkpoint if it got this far."""
        key = self.declare(label)
        entry = self.checkpoint.get(key)
        if entry is None:
            # What follows must find the same keys whether or not the stage is skipped.
            history, earlier = self._history.copy(), set(self.checkpoint.entries)
            entry = compute()
            self._history = history
            self.checkpoint.put(key, entry)
            self.checkpoint.keep_only(earlier | {key})
            if self.checkpoint.is_due():
                self.checkpoint.save()
        return entry

    def total(self, job: Job, tasks: Array, label: str) -> Array:
        """The sum of job(task) over the rows of ``tasks``; resumable."""
        return self._accumulate(job, tasks, label, add=True)

    def gather(self, job: Job, tasks: Array, label: str) -> Array:
        """The arrays job(task) joined along their first axis; resumable."""
        return self._accumulate(job, tasks, label, add=False)

    def _accumulate(self, job: Job, tasks: Array, label: str, *, add: bool) -> Array:
        key = self.declare(label, tasks)
        saved = self.checkpoint.get(key)
        # One tuple, replaced whole, so that an interrupt never sees half an update.
        state: tuple[int, tuple[Array, ...]] = (
            (int(saved["done"]), (saved["value"],)) if saved else (0, ())
        )
        start = state[0]

        def record() -> None:
            if state[0] > start:
                self.checkpoint.put(
                    key, {"done": np.array(state[0]), "value": np.concatenate(state[1])}
                )

        try:
            for result in self.each(job, list(tasks), label, start):
                done, parts = state
                state = done + 1, (parts[0] + result,) if add and parts else (*parts, result)
                if self.checkpoint.is_due():
                    record()
                    self.checkpoint.save()
        finally:
            record()
        return np.concatenate(state[1])
