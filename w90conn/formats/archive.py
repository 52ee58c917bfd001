"""Tar and zip archives that hold one file. They are read as a stream, and never unpacked."""

from __future__ import annotations

import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import PurePosixPath
from typing import IO, Any

ARCHIVES = (".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz", ".tar", ".zip")
# What reading one can raise. A zip file that is packed in a rare way gives the last.
ARCHIVE_ERRORS = (tarfile.TarError, zipfile.BadZipFile, NotImplementedError)
LARGEST_MEMBER = 2**36  # bytes; several times the largest .mmn in real use
_MOST_ENTRIES = 64  # with folders, and the files that macOS adds


def is_archive(start: bytes) -> bool:
    return start[257:262] == b"ustar" or start.startswith(b"PK\3\4")


def is_litter(name: str) -> bool:
    """Whether macOS or Windows left this file, beside the user's."""
    return PurePosixPath(name).name.startswith(("._", ".DS_Store", "Thumbs.db", "desktop.ini"))


@contextmanager
def only_file(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """Raises one of ``ARCHIVE_ERRORS`` unless the archive holds exactly one file."""
    is_zip = stream.read(2) == b"PK"
    stream.seek(0)
    with zipfile.ZipFile(stream) if is_zip else tarfile.open(fileobj=stream, mode="r:") as archive:
        members = list(islice(_files_in(archive), 2))
        if len(members) != 1:
            raise tarfile.TarError("an archive must hold exactly one file: unpack this one")
        with members[0][1]() as content:
            yield content


def first_name(path: str) -> str | None:
    """The name of the first file in an archive, without its folders; None if it cannot be read."""
    try:
        with zipfile.ZipFile(path) if zipfile.is_zipfile(path) else tarfile.open(path) as archive:
            return next((PurePosixPath(name).name for name, _ in _files_in(archive)), None)
    except Exception:  # each decompressor has errors of its own, and this is only a search
        return None


def _files_in(
    archive: tarfile.TarFile | zipfile.ZipFile,
) -> Iterator[tuple[str, Callable[[], Any]]]:
    """The name of each, and the function that opens it."""
    if isinstance(archive, zipfile.ZipFile):
        for entry in archive.infolist():
            if entry.file_size > LARGEST_MEMBER or entry.flag_bits & 1:
                raise zipfile.BadZipFile(f"{entry.filename} in it is encrypted, or is over 64 GiB")
            if not (entry.is_dir() or is_litter(entry.filename)):
                yield entry.filename, partial(archive.open, entry)
        return
    for member in islice(archive, _MOST_ENTRIES):
        if member.size > LARGEST_MEMBER or member.issparse():
            raise tarfile.TarError(f"{member.name} in it is sparse, or is over 64 GiB")
        if member.isreg() and not is_litter(member.name):
            yield member.name, partial(archive.extractfile, member)
