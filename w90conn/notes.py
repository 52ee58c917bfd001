"""Pass on progress and warnings during a calculation, and keep the warnings for its result."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Called with a label, the tasks done and the tasks in all.
Progress = Callable[[str, int, int], None]

log = logging.getLogger("w90conn")
_collected: ContextVar[list[str]] = ContextVar("warnings")
_files: ContextVar[dict[str, str]] = ContextVar("files")
_held: ContextVar[bool] = ContextVar("held", default=False)


def warn(message: str) -> None:
    collected = _collected.get([])
    if message not in collected:
        collected.append(message)
        if not _held.get():
            log.warning("%s", message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextmanager
def hold_warnings() -> Iterator[list[str]]:
    """Collect warnings without showing them, during an attempt that may be given up."""
    token = _held.set(True)
    try:
        with collect_warnings() as held:
            yield held
    finally:
        _held.reset(token)


def note_files(fingerprints: dict[str, str]) -> None:
    """Note files, with their checksums, that were read after the model was built."""
    _files.get({}).update(fingerprints)


@contextmanager
def collect_files() -> Iterator[dict[str, str]]:
    token = _files.set({})
    try:
        yield _files.get()
    finally:
        _files.reset(token)
