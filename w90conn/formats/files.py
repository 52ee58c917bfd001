"""Open a file however it is packed, within limits, and write one so that it is whole or absent.

Compressed files, and tar and zip archives that hold one file, are read as streams. What they unpack
to is counted as it passes, so that none can exhaust the memory.
"""

from __future__ import annotations

import bz2
import copy
import gzip
import io
import lzma
import math
import os
import secrets
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any

from w90conn.errors import InputError

PathName = str | os.PathLike[str]
_Member = tuple[str, Callable[[], Any]]  # a file in an archive: its name, and how to open it

# Largest counts that a header may state, all far above real use (docs/formats.md).
LIMITS = {
    "Wannier functions": 5_000,
    "orbitals": 5_000,
    "projections": 20_000,
    "atoms": 20_000,
    "bands": 20_000,
    "k-points": 2_000_000,
    "neighbours": 200,
    "lattice vectors": 2_000_000,
}
# No energy in eV, length in Å or index in a Wannier90 file comes near this.
LARGEST_NUMBER = 1e12
# Farthest cell that a lattice vector or an image shift may name, along each axis.
LARGEST_CELL = 10_000

ARCHIVES = (".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz", ".tar", ".zip")
# What reading a damaged file can raise. A zip file that is packed in a rare way gives the last.
_DAMAGED = (
    OSError, EOFError, UnicodeError, lzma.LZMAError, zlib.error, tarfile.TarError,
    zipfile.BadZipFile, NotImplementedError,
)  # fmt: skip
_LARGEST_MEMBER = 2**36  # bytes; several times the largest .mmn in real use
_MOST_ENTRIES = 64  # with folders, and the files that macOS adds
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}

# Any file may unpack to this many bytes. A larger one may be so many times its packed size:
ALWAYS_ALLOWED = 2**27
USUAL_PACKING = 100  # ab initio numbers shrink 3 to 10 times
INDEX_PACKING = 1000  # the short lines of _wsvec.dat shrink up to 700 times, by this count
SPARSE_PACKING = 2000  # the zeros of a tight-binding model shrink several hundred times
_BYTES_PER_LINE = 64  # a shorter line takes that much memory too, once it has been read
_LONG_LINE, _ALL_LONG_LINES = 2**12, 2**20  # bytes
_WORTH_A_LOOK = 2**21  # bytes
_PIECE_BYTES = 2**16


@contextmanager
def open_bytes(
    path: PathName, packing: int = USUAL_PACKING, *, is_text: bool = False
) -> Iterator[IO[bytes]]:
    """Open a file. Its first bytes say whether it is compressed, and whether it is an archive.

    A large file may unpack to ``packing`` times its size.
    """
    try:
        with ExitStack() as stack:
            stream, members = _unpacked(stack, path, packing, is_text)
            if members is not None:
                if len(found := list(islice(members, 2))) != 1:
                    raise tarfile.TarError("an archive must hold exactly one file: unpack this one")
                stream = stack.enter_context(found[0][1]())
            yield stream
    except _TooLarge as error:
        raise InputError(
            f"{path}: unpacks to {error}; if it is the right file, unpack it yourself", "bad-file"
        ) from None
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the name", "missing-file") from None
    except _DAMAGED as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path}: cannot be read ({reason}); check it, or copy it again", "bad-file"
        ) from None


def first_name(path: PathName) -> str | None:
    """Return the name of an archive's first file, without folders, or None if it is unreadable."""
    with suppress(Exception), ExitStack() as stack:  # this is only a search
        for name, _ in _unpacked(stack, path, SPARSE_PACKING, True)[1] or ():
            return PurePosixPath(name).name
    return None


def is_litter(name: str) -> bool:
    """Say whether macOS or Windows left this file, beside the user's."""
    return PurePosixPath(name).name.startswith(("._", ".DS_Store", "Thumbs.db", "desktop.ini"))


@contextmanager
def draft_for(path: PathName) -> Iterator[Path]:
    """Yield an empty temporary file beside ``path``, and explain any failure to write."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{target.name}.{secrets.token_hex(4)}.w90conn.tmp"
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


def flush(path: Path) -> None:
    """Wait until the file is on the disk."""
    with open(path, "rb+") as stream:
        os.fsync(stream.fileno())


def _unpacked(
    stack: ExitStack, path: PathName, packing: int, is_text: bool
) -> tuple[IO[bytes], Iterator[_Member] | None]:
    """Undo any compression of a file, and list the members too if it is an archive."""
    raw = stack.enter_context(open(path, "rb"))  # noqa: SIM115

    def limited(stream: IO[bytes]) -> IO[bytes]:
        return io.BufferedReader(_Counted(stream, raw, packing, is_text))

    stream: IO[bytes] = raw
    for mark, codec in _DECOMPRESSORS.items():
        if raw.peek(8).startswith(mark):
            stream = limited(stack.enter_context(codec.open(raw)))
            break
    if not raw.seekable():  # a pipe
        return stream, None
    start = stream.read(512)
    stream.seek(0)
    if start.startswith(b"PK\3\4"):
        return stream, _zip_members(zipfile.ZipFile(stream), limited)
    if start[257:262] == b"ustar":
        return stream, _tar_members(tarfile.TarFile(fileobj=stream))
    return stream, None


def _tar_members(archive: tarfile.TarFile) -> Iterator[_Member]:
    for member in islice(archive, _MOST_ENTRIES):
        if member.size > _LARGEST_MEMBER or member.issparse():
            raise tarfile.TarError(f"{member.name} in it is sparse, or is over 64 GiB")
        if member.isreg() and not is_litter(member.name):
            yield member.name, partial(archive.extractfile, member)


def _zip_members(
    archive: zipfile.ZipFile, limited: Callable[[IO[bytes]], IO[bytes]]
) -> Iterator[_Member]:
    def opened(entry: zipfile.ZipInfo) -> IO[bytes]:
        return limited(_open_in_zip(archive, entry))

    for entry in archive.infolist():
        if entry.file_size > _LARGEST_MEMBER or entry.flag_bits & 1:
            raise zipfile.BadZipFile(f"{entry.filename} in it is encrypted, or is over 64 GiB")
        if not (entry.is_dir() or is_litter(entry.filename)):
            yield entry.filename, partial(opened, entry)


def _open_in_zip(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Any:
    """Open a member. ``zipfile`` would unpack gigabytes of bzip2 in one step, so ``bz2`` does."""
    if entry.compress_type != zipfile.ZIP_BZIP2:
        return archive.open(entry)
    stored = copy.copy(entry)
    stored.compress_type, stored.file_size = zipfile.ZIP_STORED, entry.compress_size
    del stored.CRC  # it is that of the unpacked bytes, and bzip2 has a checksum of its own
    return bz2.open(io.BytesIO(archive.read(stored)))


class _TooLarge(Exception):
    """The file unpacks to more than the limits allow."""


class _Counted(io.RawIOBase):
    """This counts the bytes and the lines that ``stream`` unpacks from the file ``packed``."""

    def __init__(self, stream: IO[bytes], packed: IO[bytes], packing: int, is_text: bool) -> None:
        self._stream, self._packed, self._packing, self._is_text = stream, packed, packing, is_text
        self._position = self._bytes = self._lines = self._in_long_lines = 0
        self._has_looked_ahead = False

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._packed.seekable()

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Read through whatever has not been counted yet, since a seek unpacks it anyway."""
        offset += self._position * (whence == io.SEEK_CUR)
        end = math.inf if whence == io.SEEK_END else offset
        while self._bytes < end and self._read(_PIECE_BYTES):
            pass
        self._position = self._stream.seek(offset + self._bytes * (whence == io.SEEK_END))
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._read(min(len(buffer), _PIECE_BYTES))
        buffer[: len(data)] = data
        # Unpacking is much quicker than parsing. So a file that is on its way to the limit is
        # unpacked to its end first, and refused before a reader has spent time and memory on it.
        if not self._has_looked_ahead and self._exceeds(_WORTH_A_LOOK) and self.seekable():
            self._has_looked_ahead, position = True, self._position
            self.seek(0, io.SEEK_END)
            self.seek(position)
        return len(data)

    def _read(self, size: int) -> bytes:
        data = self._stream.read(size)
        self._position += len(data)
        if self._position > self._bytes:
            self._count(data[self._bytes - self._position :])
        return data

    def _count(self, data: bytes) -> None:
        self._bytes += len(data)
        if self._is_text:
            self._lines += (ends := max(data.count(b"\n"), b"\r" in data and data.count(b"\r")))
            self._in_long_lines += len(data) * (len(data) >= _LONG_LINE * (1 + ends))
        if self._in_long_lines > _ALL_LONG_LINES:
            raise _TooLarge("an endless line, or to over 1 MiB of very long lines")
        if self._exceeds(ALWAYS_ALLOWED):
            lines = f" in {self._lines:,} lines" * self._is_text
            raise _TooLarge(f"over {self._bytes / 1e6:.0f} MB{lines}, too much for its packed size")

    def _exceeds(self, least: int) -> bool:
        """Compare what has been unpacked with the part of the file that it came from."""
        size = max(self._bytes, _BYTES_PER_LINE * self._lines)
        return size > least and size > self._packing * (self.seekable() and self._packed.tell())
