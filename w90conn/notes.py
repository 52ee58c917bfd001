"""Warnings that go to the log at once, and into the result that they qualify."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("w90conn")
_collected: ContextVar[list[str]] = ContextVar("warnings")
_muted: ContextVar[bool] = ContextVar("muted", default=False)


def warn(message: str) -> None:
    collected = _collected.get([])
    if message not in collected and not _muted.get():
        collected.append(message)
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
def muted() -> Iterator[None]:
    """For a look at files whose warnings do not concern the result."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)
