"""Open and write the HDF5 files of this program, results and checkpoints alike.

A file begins with a block of text, which HDF5 passes over. It holds a checksum of all that follows,
so damage is found before HDF5 reads anything. Files of earlier releases have no such block.
"""

from __future__ import annotations

import hashlib
import io
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from w90conn import __version__
from w90conn.errors import InputError
from w90conn.formats.files import PathName

_BLOCK = 512  # bytes, the least that HDF5 allows
_CHECKSUM = re.compile(rb"w90conn \w+\nSHA-256 of the rest: (\w{64})\nContent: (\w{64})\n")
# How HDF5 describes an attribute that is one text. The length of that text follows.
_TEXT_ATTRIBUTE = re.compile(
    rb"\x19\x01.\0\x10\0{3}\x10\0{3}\x01\0{5}\x08\0{5}\x01\0{7}(.{4})", re.S
)
_TEXT_ENTRY = np.dtype("<u4, V12")  # in a dataset: the length of a text, and where it lies


def write_hdf5(path: Path, kind: str, version: int, *parts: Callable[[h5py.File], None]) -> None:
    """Write these parts in turn. The first is the content, by which two files count as the same.

    The file is built in memory, because HDF5 does not recover from a full disk.
    """
    image = io.BytesIO()
    with h5py.File(image, "w", userblock_size=_BLOCK) as file:
        file.attrs.update(format=kind, format_version=version, program_version=__version__)
        parts[0](file)
        file.flush()
        content = _checksum(image)
        for write in parts[1:]:
            write(file)
    text = f"{kind}\nSHA-256 of the rest: {_checksum(image)}\nContent: {content}\n"
    image.seek(0)
    image.write(text.encode())
    path.write_bytes(image.getbuffer())


def same_content(first: Path, second: Path) -> bool:
    """Tell whether two files are both sound, and were written with the same content."""
    with open(first, "rb") as one, open(second, "rb") as other:
        a, b = _CHECKSUM.match(one.read(_BLOCK)), _CHECKSUM.match(other.read(_BLOCK))
        return bool(a and b and a[2] == b[2]) and _is_sound(one) and _is_sound(other)


def kind_of_file(file: h5py.File) -> tuple[str, int]:
    """Return the name of the format, and its version."""
    return str(file.attrs.get("format")), int(file.attrs.get("format_version", 0))


@contextmanager
def open_hdf5(path: PathName, kind: str | None = None, newest: int = 0) -> Iterator[h5py.File]:
    """Open any sound file; or one of this kind, whose format version is at most ``newest``."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file; check the name", "missing-file")
    try:
        with open(path, "rb") as stream:
            if not _is_sound(stream):
                raise ValueError
            with h5py.File(stream, "r") as file:
                _require_true_sizes(path, file, stream)
                found, version = kind_of_file(file)
                if kind and found != kind:
                    raise InputError(f"{path}: is not a {kind} file; check the name", "bad-file")
                if kind and version > newest:
                    raise InputError(
                        f"{path}: has format version {version}, and this release reads up to "
                        f"{newest}; upgrade w90conn",
                        "bad-file",
                    )
                yield file
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError):
        raise InputError(
            f"{path}: is damaged or was edited, or is not a {kind or 'w90conn'} file; compute it "
            "again",
            "bad-file",
        ) from None


def _pieces(stream: BinaryIO, start: int) -> Iterator[bytes]:
    stream.seek(start)
    return iter(partial(stream.read, 2**22), b"")


def _checksum(stream: BinaryIO) -> str:
    checksum = hashlib.sha256()
    for piece in _pieces(stream, _BLOCK):
        checksum.update(piece)
    return checksum.hexdigest()


def _is_sound(stream: BinaryIO) -> bool:
    """Tell whether the checksum holds. A file of an earlier release has none."""
    stream.seek(0)
    stated = _CHECKSUM.match(start := stream.read(_BLOCK))
    return _checksum(stream) == stated[1].decode() if stated else start.startswith(b"\x89HDF")


def _require_true_sizes(path: PathName, file: h5py.File, stream: BinaryIO) -> None:
    """Refuse a file whose data would take more room than it has, for we never compress any."""
    lengths = [x for piece in _pieces(stream, 0) for x in _TEXT_ATTRIBUTE.findall(piece)]
    room, total = stream.tell(), float(sum(int.from_bytes(x, "little") for x in lengths))
    for size in _declared_sizes(file.id, stream):
        if (total := total + size) > room:
            raise InputError(
                f"{path}: declares more data than its {room} bytes hold, so it is damaged "
                "or was compressed; compute it again",
                "bad-file",
            )


def _declared_sizes(group: h5py.h5g.GroupID, stream: BinaryIO) -> Iterator[float]:
    """Yield the bytes that each name and each dataset needs. Missing data count as infinite."""
    for name in group:
        yield len(name) + _TEXT_ENTRY.itemsize
        if isinstance(item := h5py.h5o.open(group, name), h5py.h5g.GroupID):
            yield from _declared_sizes(item, stream)
            continue
        data = h5py.Dataset(item)
        stored = item.get_storage_size()
        yield math.inf if data.compression or data.external or stored < data.nbytes else stored
        if data.dtype.hasobject and data.size:
            stream.seek(item.get_offset())
            yield int(np.frombuffer(stream.read(stored), _TEXT_ENTRY)["f0"].sum())
