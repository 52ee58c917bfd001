"""Limit what a compressed file may unpack to, so that none can exhaust the memory."""

from __future__ import annotations

import io
import math
from typing import IO, Any

# Any file may unpack to this many bytes. A larger one may be so many times its packed size:
ALWAYS_ALLOWED = 2**27
USUAL_PACKING = 100  # ab initio numbers shrink 3 to 10 times
INDEX_PACKING = 1000  # the short lines of _wsvec.dat shrink up to 700 times, by this count
SPARSE_PACKING = 2000  # the zeros in the matrices of a typed model shrink several hundred times
_BYTES_PER_LINE = 64  # a shorter line takes that much memory too, once it has been read
_LONG_LINE, _ALL_LONG_LINES = 2**12, 2**20  # bytes
_WORTH_A_LOOK = 2**21  # bytes
_PIECE_BYTES = 2**16


class TooLarge(Exception):
    """The file unpacks to more than the limits allow."""


def within_limits(stream: IO[bytes], packed: IO[bytes], packing: int, is_text: bool) -> IO[bytes]:
    """Wrap ``stream``, which unpacks the file ``packed``, so that it raises :class:`TooLarge`."""
    return io.BufferedReader(_Counted(stream, packed, packing, is_text))


class _Counted(io.RawIOBase):
    """This stream counts the bytes and the lines of a stream as they pass for the first time."""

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
            raise TooLarge("an endless line, or to over 1 MiB of very long lines")
        if self._exceeds(ALWAYS_ALLOWED):
            lines = f" in {self._lines:,} lines" * self._is_text
            raise TooLarge(f"over {self._bytes / 1e6:.0f} MB{lines}, too much for its packed size")

    def _exceeds(self, least: int) -> bool:
        """Compare what has been unpacked with the part of the file that it came from."""
        size = max(self._bytes, _BYTES_PER_LINE * self._lines)
        return size > least and size > self._packing * (self.seekable() and self._packed.tell())
