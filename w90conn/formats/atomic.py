"""Write a file so that it is either complete or untouched."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from w90conn.errors import InputError
from w90conn.formats.text import PathName

_DRAFT = ".w90conn.tmp"


@contextmanager
def atomic_path(path: PathName) -> Iterator[Path]:
    """Yield a temporary name beside ``path``, which replaces it if all goes well."""
    if str(path).endswith(_DRAFT):  # the caller puts it in its place
        yield Path(path)
        return
    with draft_for(path) as draft:
        yield draft
        flush(draft)
        os.replace(draft, os.path.realpath(path))


def flush(path: Path) -> None:
    """Wait until the file is on the disk."""
    with open(path, "rb+") as stream:
        os.fsync(stream.fileno())


@contextmanager
def draft_for(path: PathName) -> Iterator[Path]:
    """Yield an empty temporary file beside ``path``, and explain any failure to write."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{target.name}.{secrets.token_hex(4)}{_DRAFT}"
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is a folder or a device")
        draft.touch()
        yield draft
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}); "
            "make room, or choose another place with -o",
            "cannot-write",
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()
