"""Spread the work of one process over the cores of its node, with one pool of threads.

Threads suffice, since NumPy releases the interpreter's lock. Reading files and building tables move
much memory and compute little, so they call this module and stay on their node. The k-points go
through the driver, which uses the same pool and any other ranks.
"""

from __future__ import annotations

import ctypes
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

import numpy as np

from w90conn.arrays import Array

T = TypeVar("T")
R = TypeVar("R")
LOOKAHEAD = 8  # tasks for each thread ahead of the oldest unfinished one; bounds the results held
_PIECE_BYTES = 2**22  # enough to hide the interpreter, and little beside a model
# The pool's own threads do not see this variable, so a nested call runs on one thread.
_pool: ContextVar[Pool | None] = ContextVar("pool", default=None)


class Pool(ThreadPoolExecutor):
    """A pool has ``count`` threads, which run on ``cores`` if those are given."""

    def __init__(self, count: int, cores: frozenset[int] | None) -> None:
        super().__init__(count, "w90conn", partial(_move_to, cores) if cores else None)
        self.count = count

    def in_order(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Map a function over items, and take each item only when there is room for it."""
        running: deque[Future[R]] = deque()
        for item in items:
            running.append(self.submit(function, item))
            if len(running) >= LOOKAHEAD * self.count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


@contextmanager
def using_cores(count: int, cores: frozenset[int] | None = None) -> Iterator[Pool]:
    """Let the functions of this module use ``count`` threads in the enclosed code."""
    pool = Pool(count, cores)
    token = _pool.set(pool if count > 1 else None)
    try:
        yield pool
    finally:
        _pool.reset(token)
        pool.shutdown(wait=False, cancel_futures=True)


def each(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Map a function over items on all cores, in order. Each call may fill its part of an array."""
    items = list(items)
    pool = _pool.get() if len(items) > 1 else None
    return pool.in_order(function, items) if pool else map(function, items)


def in_slices(function: Callable[[slice], R], count: int, total_bytes: int) -> list[R]:
    """Call a function on consecutive slices of ``range(count)``, whatever the number of cores."""
    step = max(1, count * _PIECE_BYTES // max(1, total_bytes))
    return list(each(function, (slice(start, start + step) for start in range(0, count, step))))


def on_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """Compute ``function(*arrays)`` on all cores, if the function works row by row."""
    first = function(*(x[:1] for x in arrays))
    result = np.empty((len(arrays[0]), *first.shape[1:]), first.dtype)

    def fill(rows: slice) -> None:
        result[rows] = function(*(x[rows] for x in arrays))

    in_slices(fill, len(result), max(x.nbytes for x in (result, *arrays)))
    return result


def meanwhile(function: Callable[[], R]) -> Callable[[], R]:
    """Start a function on another core, if there is one, and return a call that waits for it."""
    return pool.submit(function).result if (pool := _pool.get()) else function


def release_free_memory() -> None:
    """Ask glibc to return the freed work arrays that it holds for each thread."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _move_to(cores: frozenset[int]) -> None:
    """Let the calling thread run on these cores, if the system allows it."""
    with suppress(AttributeError, OSError):
        os.sched_setaffinity(0, cores)
