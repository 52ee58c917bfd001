"""Warnings that go to the log at once, and into the result that they qualify."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("w90conn")
_collected: ContextVar[list[str]] = ContextVar("warnings")


def warn(message: str) -> None:
    collected = _collected.get([])
    if message not in collected:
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
