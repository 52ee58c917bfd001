"""Parse Fortran's fixed-width tables as arrays of characters, with no loop over numbers.

Converting decimal text is most of the time of reading a large file. In aligned columns each digit's
place value is known, so a whole block is one matrix product. A plain file is read as bytes, many
records at once, and in parallel. NumPy's own parser, which reads every block that is not aligned,
takes two to three times as long on an ``.mmn``, and holds the interpreter's lock.
"""

from __future__ import annotations

import io
import re
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from w90conn.arrays import Array

_BLANK, _SIGN, _DIGIT, _POINT, _LETTER, _END, _OTHER = range(7)
_CHARACTERS = " \r", "+-", "0123456789", ".", "EeDd", "\n"
_KINDS = np.array(
    [next((i for i, x in enumerate(_CHARACTERS) if chr(c) in x), _OTHER) for c in range(256)],
    np.uint8,
)
# This matches the kinds of the characters of a number: whole part, decimals and exponent.
_FIELD = re.compile(rb"(\x00*\x01?\x02+)(?:\x03(\x02+)(\x04\x01\x02{2,3})?)?")
_EXACT = 1e15  # whole numbers below this are exact in double precision
_POWERS = np.array([float(f"1e{n}") for n in range(300)])
_GROUP = 7  # digits, whose value is exact in single precision
_LINES_IN_CACHE = 2**13
_LONGEST_LINE = 2**16


class _Layout(NamedTuple):
    digits: Array  # the characters that are a digit in every line
    varying: Array  # those that may be a blank, a sign or a digit; all others are fixed
    lowest: Array  # for each varying character, the kinds allowed
    highest: Array
    padded: Array  # varying characters that, with the next, are in a run of blanks, sign and digits
    places: Array  # (groups, 2 × columns, characters): to mantissas, then exponents
    signs: Array  # (2 × columns, varying characters)
    decimals: Array


def fixed_width_table(texts: Array, n_rows: int, n_columns: int) -> Array | None:
    """Return the numbers, or None unless every line has the layout of the first.

    Each row of ``texts`` holds the bytes of ``n_rows`` lines, and they are joined to one table.
    """
    if texts.shape[1] % n_rows:
        return None
    # One row for each place in a line, so that every operation runs along all lines.
    by_place = np.moveaxis(texts.reshape(len(texts), n_rows, -1), 2, 0).copy()
    text = by_place.reshape(len(by_place), -1)
    if (layout := _layout(_KINDS[text[:, 0]].tobytes(), n_columns)) is None:
        return None
    least, most = text.min(axis=1), text.max(axis=1)
    is_regular = np.where(layout.digits, (least >= ord("0")) & (most <= ord("9")), least == most)
    is_regular[layout.varying] = True
    varying = text[layout.varying]
    signed = (varying == ord("-")) | (varying == ord("+"))
    kind = signed + np.uint8(_DIGIT) * (varying - ord("0") < 10)
    left, right = kind[layout.padded], kind[layout.padded + 1]
    if (
        not is_regular.all()
        or ((kind == _BLANK) & (varying != ord(" "))).any()
        or ((kind < layout.lowest) | (kind > layout.highest)).any()
        or (right < left + (left == _SIGN)).any()
    ):
        return None
    text &= 15
    text[layout.varying] *= kind == _DIGIT
    groups = np.empty((*layout.places.shape[:2], text.shape[1]), np.float32)
    for start in range(0, text.shape[1], _LINES_IN_CACHE):
        lines = np.s_[..., start : start + _LINES_IN_CACHE]
        np.matmul(layout.places, text[lines].astype(np.float32), out=groups[lines])
    # NumPy 1 would keep single precision in a product with one number of double precision.
    parts = sum(group.astype(float) * _POWERS[_GROUP * i] for i, group in enumerate(groups))
    assert isinstance(parts, np.ndarray)
    parts *= 1 - 2 * (layout.signs @ (varying == ord("-")).astype(np.float32))
    mantissa, exponent = parts[:n_columns], parts[n_columns:]
    power = (exponent if exponent.any() else exponent[:, :1]).astype(int) - layout.decimals
    if np.abs(power).max() >= len(_POWERS) - 20 or np.abs(mantissa).max() >= _EXACT:
        return None
    return (mantissa * _POWERS[np.maximum(power, 0)] / _POWERS[np.maximum(-power, 0)]).T.copy()


@lru_cache(maxsize=1024)
def _layout(kinds: bytes, n_columns: int) -> _Layout | None:
    lowest = np.frombuffer(kinds, np.uint8).copy()
    highest, padded, decimals = lowest.copy(), [], []
    powers = np.full((2 * n_columns, len(kinds)), -1)
    signs = np.zeros(powers.shape, np.float32)
    end = 0
    for column in range(n_columns):
        field = _FIELD.match(kinds, end)
        if field is None or (column and kinds[end] == _DIGIT) or field.end() - end > 40:
            return None
        whole, fraction, exponent = (np.arange(*field.span(i)) for i in (1, 2, 3))
        # The whole part is right-aligned; a later column must not touch the one before it.
        lowest[whole[:-1]], highest[whole] = _BLANK, _DIGIT
        if column:
            highest[end] = _SIGN if fraction.size else _BLANK
        digits = np.concatenate([whole, fraction])[::-1]
        powers[column, digits], signs[column, whole] = np.arange(len(digits)), 1
        powers[n_columns + column, exponent[:1:-1]] = np.arange(len(exponent[2:]))
        signs[n_columns + column, exponent[1:2]] = 1
        padded += list(whole[:-1])
        decimals.append([len(fraction)])
        end = field.end()
    if kinds[end:].lstrip(bytes([_BLANK])) != bytes([_END]):
        return None
    group, power = np.divmod(powers, _GROUP)
    places = 10.0**power * (group == np.arange(group.max() + 1)[:, None, None])
    varying = np.flatnonzero(signs.any(axis=0))
    return _Layout(
        lowest == _DIGIT,
        varying,
        lowest[varying, None],
        highest[varying, None],
        np.searchsorted(varying, padded),
        places.astype(np.float32),
        signs[:, varying],
        np.array(decimals),
    )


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
