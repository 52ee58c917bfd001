"""Spread tasks over threads and ranks, report progress and keep checkpoints, for every quantity.

Tasks never depend on the number of workers, and their results are combined in task
order, so every result is the same to the last bit on any number of threads and ranks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, TypeVarTuple, get_type_hints

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is limited too)
from threadpoolctl import threadpool_limits

from w90conn.arrays import Array
from w90conn.cores import each, using_cores
from w90conn.driver.checkpoint import Checkpoint, digest, from_entry, to_entry
from w90conn.driver.launch import allotted_cores, allowed_cores
from w90conn.errors import W90ConnError
from w90conn.notes import Progress

if TYPE_CHECKING:
    from w90conn.driver.ranks import Team

R = TypeVar("R")
Inputs = TypeVarTuple("Inputs")
Job = Callable[[Any], Any]  # a picklable function of one task
_team: ContextVar[Team | None] = ContextVar("team", default=None)


def task_points(n_wann: int) -> int:
    """Return how many k-points make one task: some hundredths of a second of work."""
    return int(np.clip(2**18 // n_wann**2, 48, 2**13))


@dataclass(frozen=True)
class Label:
    """A label names work on the progress bar. It changes no result, so no stage's key holds it."""

    text: str
    key = "label"


class Driver:
    """A driver does the tasks of one calculation, and keeps its finished stages.

    ``spread`` maps a job over tasks in order, with ``n_threads`` threads on this node.
    """

    # Who does the work changes no result, so a stage may take the driver as an input.
    key = "driver"

    def __init__(
        self,
        checkpoint: Checkpoint | None = None,
        progress: Progress | None = None,
        spread: Callable[[Job, Sequence[Any]], Iterator[Any]] = each,
        n_threads: int = 1,
    ) -> None:
        self.checkpoint = checkpoint or Checkpoint(None)
        self._spread, self.n_threads = spread, n_threads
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
        for count, result in enumerate(self._spread(job, tasks[done:]), done + 1):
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

        def record() -> None:
            if parts and parts[-1][0] > start:
                value = np.concatenate([values for _, values in parts])
                self.checkpoint.put(key, {"done": np.array(parts[-1][0]), "value": value})

        try:
            for done, result in enumerate(self.each(job, list(tasks), label, start), start + 1):
                if add and parts:
                    parts[0] = done, parts[0][1] + result
                else:
                    parts.append((done, result))
                if self.checkpoint.is_due():
                    record()
                    self.checkpoint.save()
        finally:
            record()
        return np.concatenate([values for _, values in parts])


def on_root(comm: Any, work: Callable[[], R]) -> R:
    """Run ``work`` on rank 0 while the others serve; all get its result or its error."""
    # The k-points are what is spread, so BLAS keeps to one thread.
    with threadpool_limits(1):
        # Freeing one large block raises glibc's threshold for returning memory to the
        # system. Work arrays are then reused instead of being paged in for every batch.
        np.empty(30 * 2**20, np.uint8)
        if comm is None or comm.size == 1 or _team.get():
            return work()
        from w90conn.driver.ranks import Team

        team = Team(comm)
        token = _team.set(None if team.rank else team)
        try:
            return team.run(work)
        finally:
            _team.reset(token)


@contextmanager
def open_driver(
    threads: int | None, checkpoint: Checkpoint, progress: Progress | None
) -> Iterator[Driver]:
    """Yield a driver, inside :func:`on_root`, and save the checkpoint if the work is cut short."""
    if team := _team.get():
        # While rank 0 works alone, the other ranks of its node sleep, and it borrows their cores.
        threads = threads or team.default_threads
        cores = using_cores(team.node.size * threads, team.node_cores)
    else:
        threads = threads or int(min(len(allowed_cores()), allotted_cores()))
        cores = using_cores(threads)
    try:
        with cores as pool:
            spread = partial(team.results, pool, threads) if team else each
            yield Driver(checkpoint, progress, spread, pool.count)
    except BaseException as error:
        # A refused input would be refused again, so it leaves no new checkpoint. A full disk can
        # be emptied, so that error does.
        refusal = isinstance(error, W90ConnError) and error.code != "cannot-write"
        if checkpoint.path or not refusal:
            checkpoint.save()
        raise
