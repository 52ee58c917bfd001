"""Run a list of tasks on the threads of one process."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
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

    def __init__(self, count: int) -> None:
        self.count = count
        self.pool = ThreadPoolExecutor(count, "w90conn")

    def results(self, job: Job, tasks: Sequence[Any]) -> Iterator[Any]:
        if self.count == 1 or len(tasks) == 1:
            yield from map(job, tasks)
            return
        running: deque[Future[Any]] = deque()
        for task in tasks:
            running.append(self.pool.submit(job, task))
            if len(running) >= LOOKAHEAD * self.count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def close(self) -> None:
        self.pool.shutdown(wait=False, cancel_futures=True)
