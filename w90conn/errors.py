"""Define the failures that a user can meet, each with a stable identifier and an exit status."""

from __future__ import annotations

from typing import Any


class W90ConnError(Exception):
    """Every expected failure derives from this class.

    Attributes
    ----------
    code
        A stable identifier, listed in ``docs/errors.md``.
    details
        Facts for scripts, such as the k-point concerned.
    """

    exit_status = 1
    picture: Any = None  # a result whose figure shows the cause, if one was asked for

    def __init__(
        self, message: str, code: str = "bad-input", details: dict[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.code = code
        self.details = details or {}


class InputError(W90ConnError):
    """A file or an option cannot be used."""

    exit_status = 2


class UndefinedError(W90ConnError):
    """The quantity does not exist, or no gauge passed the smoothness check."""

    exit_status = 3
