"""Read compressed files, and tar and zip archives that hold one file, as streams."""

from __future__ import annotations

import bz2
import copy
import gzip
import io
import lzma
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import PurePosixPath
from typing import IO, Any

from w90conn.formats.unpacking import SPARSE_PACKING, within_limits

ARCHIVES = (".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz", ".tar", ".zip")
# What reading one can raise. A zip file that is packed in a rare way gives the last.
ARCHIVE_ERRORS = (tarfile.TarError, zipfile.BadZipFile, NotImplementedError)
LARGEST_MEMBER = 2**36  # bytes; several times the largest .mmn in real use
_MOST_ENTRIES = 64  # with folders, and the files that macOS adds
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
Limited = Callable[[IO[bytes]], IO[bytes]]  # puts the limits of unpacking.py on a stream


def is_archive(start: bytes) -> bool:
    return start[257:262] == b"ustar" or start.startswith(b"PK\3\4")


def is_litter(name: str) -> bool:
    """Say whether macOS or Windows left this file, beside the user's."""
    return PurePosixPath(name).name.startswith(("._", ".DS_Store", "Thumbs.db", "desktop.ini"))


@contextmanager
def decompressed(raw: io.BufferedReader, limited: Limited) -> Iterator[IO[bytes]]:
    """Undo the compression that the file's first bytes announce, if any."""
    start = raw.peek(8)
    if codec := next((c for mark, c in _DECOMPRESSORS.items() if start.startswith(mark)), None):
        with codec.open(raw) as stream:
            yield limited(stream)
    else:
        yield raw


@contextmanager
def only_file(stream: IO[bytes], limited: Limited) -> Iterator[IO[bytes]]:
    """Open the only file in an archive, or raise one of ``ARCHIVE_ERRORS``."""
    with _open_archive(stream) as archive:
        members = list(islice(_files_in(archive), 2))
        if len(members) != 1:
            raise tarfile.TarError("an archive must hold exactly one file: unpack this one")
        with members[0][1]() as content:
            yield limited(content) if isinstance(archive, zipfile.ZipFile) else content


def first_name(path: str) -> str | None:
    """Return the name of an archive's first file, without folders, or None if it is unreadable."""
    try:
        with open(path, "rb") as raw:
            limited = partial(within_limits, packed=raw, packing=SPARSE_PACKING, is_text=True)
            with decompressed(raw, limited) as stream, _open_archive(stream) as archive:
                return next((PurePosixPath(name).name for name, _ in _files_in(archive)), None)
    except Exception:  # each decompressor has errors of its own, and this is only a search
        return None


def _open_archive(stream: IO[bytes]) -> tarfile.TarFile | zipfile.ZipFile:
    is_zip = stream.read(4) == b"PK\3\4"
    stream.seek(0)
    return zipfile.ZipFile(stream) if is_zip else tarfile.open(fileobj=stream, mode="r:")


def _open_in_zip(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Any:
    """Open a member. ``zipfile`` would unpack gigabytes of bzip2 in one step, so ``bz2`` does."""
    if entry.compress_type != zipfile.ZIP_BZIP2:
        return archive.open(entry)
    stored = copy.copy(entry)
    stored.compress_type, stored.file_size = zipfile.ZIP_STORED, entry.compress_size
    del stored.CRC  # it is that of the unpacked bytes, and bzip2 has a checksum of its own
    return bz2.open(io.BytesIO(archive.read(stored)))


def _files_in(
    archive: tarfile.TarFile | zipfile.ZipFile,
) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yield the name of each file in an archive, and the function that opens it."""
    if isinstance(archive, zipfile.ZipFile):
        for entry in archive.infolist():
            if entry.file_size > LARGEST_MEMBER or entry.flag_bits & 1:
                raise zipfile.BadZipFile(f"{entry.filename} in it is encrypted, or is over 64 GiB")
            if not (entry.is_dir() or is_litter(entry.filename)):
                yield entry.filename, partial(_open_in_zip, archive, entry)
        return
    for member in islice(archive, _MOST_ENTRIES):
        if member.size > LARGEST_MEMBER or member.issparse():
            raise tarfile.TarError(f"{member.name} in it is sparse, or is over 64 GiB")
        if member.isreg() and not is_litter(member.name):
            yield member.name, partial(archive.extractfile, member)
