"""Read a plain text file as bytes, so that records of equal length can be read in parallel."""

from __future__ import annotations

import io
from pathlib import Path

from w90conn.arrays import Array
from w90conn.formats.columns import fixed_width_table

_LONGEST_LINE = 2**16


def skip_lines(path: Path, offset: int, count: int) -> int | None:
    """Return the offset ``count`` lines further on, or None if a line has an unusual ending."""
    with open(path, "rb") as file:
        file.seek(offset)
        for _ in range(count):
            line = file.readline(_LONGEST_LINE)
            if not line.endswith(b"\n") or b"\r" in line[:-2]:
                return None
        return file.tell()


class ByteLines:
    """This iterates over the lines in one part of a file."""

    def __init__(self, path: Path, offset: int, size: int) -> None:
        with open(path, "rb") as file:
            file.seek(offset)
            self._data = file.read(size)
        self._stream = io.BytesIO(self._data)

    @property
    def position(self) -> int:
        return self._stream.tell()

    def __iter__(self) -> ByteLines:
        return self

    def __next__(self) -> str:
        line = self._stream.readline()
        if not line.endswith(b"\n") or b"\r" in line[:-2]:
            raise StopIteration
        return line.decode(errors="replace").rstrip("\r\n") + "\n"

    def aligned(self, n_rows: int, n_columns: int) -> Array | None:
        """Return the next lines as numbers; or None, with nothing read, if they are not aligned."""
        start = self.position
        size = n_rows * (self._data.find(b"\n", start) + 1 - start)
        if not 0 < size <= len(self._data) - start:
            return None
        values = fixed_width_table(memoryview(self._data)[start : start + size], n_rows, n_columns)
        self._stream.seek(start if values is None else start + size)
        return values
