"""Read the records of Fortran's unformatted files, of either byte order."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.text import LARGEST_NUMBER, PathName

_PIECE_BYTES = 2**22


def byte_order(stream: IO[bytes], header_bytes: int) -> str | None:
    """Return "<" or ">" if the file starts with a record of this length, and otherwise None."""
    start = stream.read(4)
    stream.seek(0)
    return next((x for x in "<>" if start == np.array(header_bytes, x + "i4").tobytes()), None)


class BinaryFile:
    """This reads Fortran's sequential records, in which a negative marker announces more parts.

    SciPy's reader neither joins such parts nor streams a record.
    """

    def __init__(self, path: PathName, stream: IO[bytes], order: str, remedy: str) -> None:
        self.path, self.stream, self.order, self.remedy = path, stream, order, remedy
        self.number = 1

    def error(self, problem: str) -> InputError:
        return InputError(
            f"{self.path}, record {self.number}: {problem}; {self.remedy}", "bad-file"
        )

    def text(self, what: str) -> str:
        return b"".join(self._record(what)).decode("latin-1").strip()

    def values(self, what: str, kind: str, count: int, size: int) -> Iterator[Array]:
        """Yield one record, as ``count`` arrays of ``size`` values of NumPy type ``kind``."""
        dtype = np.dtype(self.order + kind)
        step, pending = size * dtype.itemsize, bytearray()
        for piece in self._record(what):
            pending += piece
            if (ready := len(pending) // step) > count:
                break
            values = np.frombuffer(bytes(pending[: ready * step]), dtype)
            if dtype.kind != "i" and not (np.abs(values) < LARGEST_NUMBER).all():
                raise self.error(f"a number in {what} is not finite, or is absurdly large")
            yield from values.reshape(ready, size)
            del pending[: ready * step]
            count -= ready
        if count or pending:
            raise self.error(f"{what}: not the size that the earlier records announce")

    def _record(self, what: str) -> Iterator[bytes]:
        self.number += self.stream.tell() > 0
        marker = -1
        while marker < 0:
            marker = self._marker(what)
            for done in range(0, abs(marker), _PIECE_BYTES):
                yield self._bytes(min(_PIECE_BYTES, abs(marker) - done), what)
            if abs(self._marker(what)) != abs(marker):
                raise self.error(f"the record of {what} is damaged")

    def _marker(self, what: str) -> int:
        return int(np.frombuffer(self._bytes(4, what), self.order + "i4")[0])

    def _bytes(self, count: int, what: str) -> bytes:
        data = self.stream.read(count)
        if len(data) < count:
            raise self.error(f"the file ends in the middle of {what}")
        return data
