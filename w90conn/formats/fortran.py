"""Read what Fortran writes and accepts: numbers, list-directed input and unformatted records."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.files import LARGEST_NUMBER, PathName

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d+))?", re.IGNORECASE)
_REPEATED = re.compile(r"(\d{1,6})\*(.*)")
_DROPPED_E = re.compile(r"(\.\d*)([+-]\d{3})(?![\d.])")
_TOUCHING_SIGN = re.compile(r"(?<=[\d.])(?=[+-])")
_PIECE_BYTES = 2**22


def fortran_floats(text: str) -> list[float]:
    """Return the numbers in a line, with D exponents, dropped E, commas and touching signs.

    Anything else raises ValueError.
    """
    text = text.lower().replace("d", "e").replace(",", " ").replace("\u2212", "-")
    if "_" in text:
        raise ValueError(text)
    return [float(word) for word in _TOUCHING_SIGN.sub(" ", _DROPPED_E.sub(r"\1e\2", text)).split()]


def list_input(text: str, count: int) -> list[float]:
    """Return the first ``count`` numbers; whatever follows them is passed over.

    ``3*4`` stands for three fours. Fewer are returned if something else comes first. A slash ends
    the input, so a fraction such as ``1/2`` is no number here.
    """
    values: list[float] = []
    for word in re.split(r"[\s,;]+", text.replace("\u2212", "-").strip()):
        repeated = _REPEATED.fullmatch(word)
        copies, word = (int(repeated[1]), repeated[2]) if repeated else (1, word)
        number = _NUMBER.fullmatch(word.removesuffix("/"))
        if len(values) >= count or number is None:
            break
        values += [float(f"{number[1]}e{number[2] or number[3] or 0}")] * copies
    return values[:count]


def logical(text: str) -> bool | None:
    """Read a flag as Wannier90 does: true if it has a t anywhere, and else false if it has an f."""
    text = text.lower()
    return True if "t" in text else False if "f" in text else None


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
