"""Running a list of tasks on the threads of one process."""

from __future__ import annotations

import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

Job = Callable[[Any], Any]

# Tasks handed out ahead of the oldest unfinished one, per worker. Bounds the results held.
LOOKAHEAD = 8


class Workers(Protocol):
    count: int  # of the threads on this node

    def results(self, job: Job, tasks: Sequence[Any]) -> Iterator[Any]:
        """Yield job(task) for each task, in order."""

    def close(self) -> None: ...


def allowed_cores() -> frozenset[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def allowed_memory() -> float:
    """In bytes: that of the machine, or the limit that a container or a queue sets on this job."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().strip().rpartition("0::/")[2])
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):
                limits.append(int(Path("/sys/fs/cgroup", group, "memory.max").read_text()))
    return min(limits)


def move_to(cores: frozenset[int]) -> None:
    """Let the calling thread run on these cores, if the system allows it."""
    with suppress(AttributeError, OSError):
        os.sched_setaffinity(0, cores)


class Threads:
    """A pool of threads. NumPy releases the interpreter lock where the time is spent."""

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
