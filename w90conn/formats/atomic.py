"""Write a file so that it is either complete or untouched."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from w90conn.errors import InputError
from w90conn.formats.text import PathName


@contextmanager
def atomic_path(path: PathName) -> Iterator[Path]:
    """Yield a temporary name beside ``path``, which replaces it if all goes well."""
    with _temporary(path) as (temporary, target):
        yield temporary
        with open(temporary, "rb+") as stream:
            os.fsync(stream.fileno())
        os.replace(temporary, target)


def check_writable(path: PathName) -> None:
    """Fail now, rather than after a long computation."""
    with _temporary(path) as (temporary, _):
        temporary.touch()


@contextmanager
def _temporary(path: PathName) -> Iterator[tuple[Path, Path]]:
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".{target.name}.{secrets.token_hex(4)}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is a folder or a device")
        yield temporary, target
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}); "
            "make room, or choose another place with -o",
            "cannot-write",
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()
