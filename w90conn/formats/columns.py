"""Parsing Fortran's fixed-width tables as arrays of characters, with no loop over numbers.

Converting decimal text is most of the time of reading a large file. In aligned columns
each digit's place value is known, so a whole block is one matrix product.

``text.py`` uses NumPy's parser for every block that is not aligned. That converts one number at a
time, and takes twice as long on the aligned blocks that make up nearly all of a large file.
"""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array

_BLANK, _SIGN, _DIGIT, _POINT, _LETTER, _END, _OTHER = range(7)
_KINDS = bytes(
    next(
        (
            i
            for i, chars in enumerate((" ", "+-", "0123456789", ".", "EeDd", "\n"))
            if chr(c) in chars
        ),
        _OTHER,
    )
    for c in range(256)
)
_DIGITS = bytes(c - 48 if 48 <= c < 58 else 0 for c in range(256))
# Over kinds: the whole part, then the decimals, then the exponent.
_FIELD = re.compile(rb"(\x00*\x01?\x02+)(?:\x03(\x02+)(\x04\x01\x02{2,3})?)?")
_EXACT = 1e15  # whole numbers below this are exact in double precision
_POWERS = np.array([float(f"1e{n}") for n in range(300)])


class _Layout(NamedTuple):
    lowest: Array  # for each character, the kinds allowed
    highest: Array
    padded: Array  # characters that, with the next, are in a run of blanks, sign and digits
    places: Array  # (characters, 2 × columns): to mantissas, then exponents
    signs: Array  # the same for the minus signs
    decimals: Array


def fixed_width_table(lines: list[str], n_columns: int) -> Array | None:
    """The numbers, or None unless every line has the layout of the first."""
    data, width = "".join(lines).encode(), len(lines[0])
    kinds = data.translate(_KINDS)
    if len(data) != width * len(lines) or (layout := _layout(kinds[:width], n_columns)) is None:
        return None
    kind = np.frombuffer(kinds, np.uint8).reshape(-1, width)
    left, right = kind[:, layout.padded], kind[:, layout.padded + 1]
    if ((kind < layout.lowest) | (kind > layout.highest)).any() or (
        right < left + (left == _SIGN)
    ).any():
        return None
    parts = np.frombuffer(data.translate(_DIGITS), np.uint8).reshape(-1, width) @ layout.places
    parts *= 1 - 2 * ((np.frombuffer(data, np.uint8).reshape(-1, width) == ord("-")) @ layout.signs)
    mantissa, power = parts[:, :n_columns], parts[:, n_columns:].astype(int) - layout.decimals
    if np.abs(power).max() >= len(_POWERS) - 20 or np.abs(mantissa).max() >= _EXACT:
        return None
    return mantissa * _POWERS[np.maximum(power, 0)] / _POWERS[np.maximum(-power, 0)]


@lru_cache(maxsize=1024)
def _layout(kinds: bytes, n_columns: int) -> _Layout | None:
    lowest = np.frombuffer(kinds, np.uint8).copy()
    highest, padded, decimals = lowest.copy(), [], []
    places, signs = np.zeros((2, len(kinds), 2 * n_columns), np.float64)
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
        places[digits, column], signs[whole, column] = _POWERS[: len(digits)], 1
        places[exponent[:1:-1], n_columns + column] = _POWERS[: len(exponent[2:])]
        signs[exponent[1:2], n_columns + column] = 1
        padded += list(whole[:-1])
        decimals.append(len(fraction))
        end = field.end()
    if kinds[end:].lstrip(bytes([_BLANK])) != bytes([_END]):
        return None
    return _Layout(lowest, highest, np.array(padded, int), places, signs, np.array(decimals))
