"""Open and write the HDF5 files of this program, results and checkpoints alike."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from w90conn import __version__
from w90conn.errors import InputError
from w90conn.formats.atomic import atomic_path
from w90conn.formats.text import PathName


@contextmanager
def create_hdf5(path: PathName, kind: str, version: int) -> Iterator[h5py.File]:
    """Build the file in memory and write it atomically.

    HDF5 itself never touches the disk, because it does not recover from a full one.
    """
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(format=kind, format_version=version, program_version=__version__)
        yield file
    with atomic_path(path) as temporary:
        temporary.write_bytes(image.getbuffer())


def kind_of_file(file: h5py.File) -> tuple[str, int]:
    """Return the name of the format, and its version."""
    return str(file.attrs.get("format")), int(file.attrs.get("format_version", 0))


@contextmanager
def open_hdf5(path: PathName, kind: str | None = None, newest: int = 0) -> Iterator[h5py.File]:
    """Open any file; or one of this kind, whose format version is at most ``newest``."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file; check the name", "missing-file")
    try:
        with open(path, "rb") as stream, h5py.File(stream, "r") as file:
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
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError):
        raise InputError(
            f"{path}: is damaged, or is not a {kind or 'w90conn'} file; compute it again",
            "bad-file",
        ) from None
