"""Spread the work on one process's large arrays over the cores of its node.

Reading files and building tables move much memory and compute little, so sending that work to
other ranks would cost what it saves. The k-points go through the driver instead.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

from w90conn.arrays import Array

T = TypeVar("T")
R = TypeVar("R")
# The pool's own threads do not see this variable, so a nested call runs on one thread.
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_PIECE_BYTES = 2**22  # enough to hide the interpreter, and little beside a model


@contextmanager
def using_cores(count: int, on_start: Callable[[], object] | None = None) -> Iterator[None]:
    """Let the enclosed code use ``count`` threads, each of which first calls ``on_start``."""
    pool = ThreadPoolExecutor(count, "w90conn", on_start)
    token = _pool.set(pool if count > 1 else None)
    try:
        yield
    finally:
        _pool.reset(token)
        pool.shutdown(wait=False, cancel_futures=True)


def each(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Map a function over items on all cores, in order. Each call may fill its part of an array."""
    items = list(items)
    pool = _pool.get() if len(items) > 1 else None
    return pool.map(function, items) if pool else map(function, items)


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
