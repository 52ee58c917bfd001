"""Run a list of tasks on the threads of one process."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Protocol

Job = Callable[[Any], Any]

# Tasks handed out ahead of the oldest unfinished one, per worker. Bounds the results held.
LOOKAHEAD = 8


class Workers(Protocol):
    count: int  # of the threads on this node

    def results(self, job: Job, tasks: Sequence[Any]) -> Iterator[Any]:
        """Yield job(task) for each task, in order."""

    def close(self) -> None: ...


def move_to(cores: frozenset[int]) -> None:
    """Let the calling thread run on these cores, if the system allows it."""
    with suppress(AttributeError, OSError):
        os.sched_setaffinity(0, cores)


class Threads:
    """These workers are threads, which suffice since NumPy releases the interpreter's lock."""

    def __init__(self, count: int, on_start: Callable[[], object] | None = None) -> None:
        self.count = count
        self.pool = ThreadPoolExecutor(count, "w90conn", on_start)

    def results(self, job: Job, tasks: Sequence[Any]) -> Iterator[Any]:
        if self.count == 1 or len(tasks) == 1:
            return map(job, tasks)
        return self.in_order(job, tasks)

    def in_order(self, job: Job, tasks: Iterable[Any]) -> Iterator[Any]:
        """Yield the results from the pool, and take each task only when there is room for it."""
        running: deque[Future[Any]] = deque()
        for task in tasks:
            running.append(self.pool.submit(job, task))
            if len(running) >= LOOKAHEAD * self.count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def close(self) -> None:
        self.pool.shutdown(wait=False, cancel_futures=True)
