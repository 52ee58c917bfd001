"""Tar archives that hold one file. They are read as a stream, and nothing is unpacked to disk."""

from __future__ import annotations

import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import PurePosixPath
from typing import IO

ARCHIVES = (".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".tar")
LARGEST_MEMBER = 2**36  # bytes; several times the largest .mmn in real use
_MOST_ENTRIES = 64  # with folders, and the "._" files that macOS adds


def is_tar(start: bytes) -> bool:
    return start[257:262] == b"ustar"


def files_in(archive: tarfile.TarFile) -> Iterator[tarfile.TarInfo]:
    for member in islice(archive, _MOST_ENTRIES):
        if member.size > LARGEST_MEMBER or member.issparse():
            raise tarfile.TarError(f"{member.name} in it is sparse, or is over 64 GiB")
        if member.isreg() and not PurePosixPath(member.name).name.startswith("._"):
            yield member


@contextmanager
def only_file(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """Raises TarError unless the archive holds exactly one file."""
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        members = list(islice(files_in(archive), 2))
        content = archive.extractfile(members[0]) if len(members) == 1 else None
        if content is None:
            raise tarfile.TarError("an archive must hold exactly one file: unpack this one")
        yield content


def first_name(path: str) -> str | None:
    """The name of the first file in an archive, without its folders; None if it cannot be read."""
    try:
        with tarfile.open(path) as archive:
            return next((PurePosixPath(member.name).name for member in files_in(archive)), None)
    except Exception:  # each decompressor has errors of its own, and this is only a search
        return None
