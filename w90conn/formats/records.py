"""Read a plain text file as bytes, so that records of equal length can be read in parallel."""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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
    """This iterates over the lines in ``count`` records of a file, which seem to have one size."""

    def __init__(self, path: Path, offset: int, size: int, count: int) -> None:
        with open(path, "rb") as file:
            file.seek(offset)
            self._data = file.read(size * count)
        self._stream, self._record_size = io.BytesIO(self._data), size
        self._ahead: dict[tuple[int, int, int], Array] = {}  # by their start and their shape
        self._are_alike = True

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
        """Return the next lines as numbers; or None, with nothing read, if they are not aligned.

        The same lines of the next records are parsed with them. Python's lock is then needed so
        seldom that threads do not wait for it.
        """
        start = self.position
        size = n_rows * (self._data.find(b"\n", start) + 1 - start)
        if not 0 < size <= len(self._data) - start:
            return None
        if (start, n_rows, n_columns) not in self._ahead:
            starts = range(start, len(self._data) - size + 1, self._record_size)
            self._are_alike = self._are_alike and self._parse(starts, size, n_rows, n_columns)
            if not self._are_alike:
                self._parse(starts[:1], size, n_rows, n_columns)
        values = self._ahead.pop((start, n_rows, n_columns), None)
        self._stream.seek(start if values is None else start + size)
        return values

    def _parse(self, starts: range, size: int, n_rows: int, n_columns: int) -> bool:
        whole = np.frombuffer(self._data, np.uint8)
        texts = sliding_window_view(whole, size)[starts.start : starts.stop : starts.step]
        values = fixed_width_table(texts, n_rows, n_columns)
        if values is not None:
            for start, part in zip(starts, np.split(values, len(starts)), strict=True):
                self._ahead[start, n_rows, n_columns] = part
        return values is not None
