"""Read ``seedname_wsvec.dat``, which lists the images of each matrix element."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.text import LARGEST_CELL, PathName, TextFile, open_text
from w90conn.formats.unpacking import INDEX_PACKING

_REMEDY = "it is written with _tb.dat or _hr.dat: run Wannier90 again with 'restart = plot'"


@dataclass(frozen=True, eq=False)
class Wsvec:
    """Element i, ``elements[i]`` = (R, m, n), has the next ``counts[i]`` of ``shifts``.

    m and n start at 0. The header says whether the run used images at all, and whether
    they are ``applied`` in its matrices already.
    """

    use_ws_distance: bool
    applied: bool
    elements: Array  # (elements, 5)
    counts: Array  # (elements,)
    shifts: Array  # (counts.sum(), 3)


def read_wsvec(path: PathName) -> Wsvec:
    with open_text(path, _REMEDY, INDEX_PACKING) as file:
        header = re.sub(r"[\s.]", "", file.comment().lower())
        numbers = np.concatenate(
            [np.zeros(0, np.int32), *(_integers(file, b) for b in file.blocks())]
        )
        values, starts, place = numbers.data, [], 0
        while place + 5 < len(numbers) and values[place + 5] > 0:
            starts.append(place)
            place += 6 + 3 * values[place + 5]
        if place > len(numbers) or not starts or place < len(numbers) <= place + 5:
            raise file.error("the file ends in the middle of an element")
    if place < len(numbers):
        raise _error_at(path, place + 5, "expected a positive number of images")
    heads = np.array(starts)[:, None] + np.arange(6)
    records = numbers[heads]
    if (bad := (records[:, 3:5] < 1).any(axis=1)).any():
        raise _error_at(path, starts[bad.argmax()], "a Wannier index is not positive")
    is_shift = np.ones(len(numbers), bool)
    is_shift[heads] = False
    flags = "use_ws_distance=f" not in header, "write_ndegen_applied=t" in header
    elements = records[:, :5] - np.array([0, 0, 0, 1, 1], np.int32)
    return Wsvec(*flags, elements, records[:, 5], numbers[is_shift].reshape(-1, 3))


def _integers(file: TextFile, lines: list[str]) -> Array:
    with suppress(ValueError, OverflowError):
        joined = " ".join(lines).replace("\n", " ") + " 0"  # the zero keeps it from being empty
        values = np.loadtxt([joined], np.int32, comments=None, ndmin=1)[:-1]
        if (np.abs(values, dtype=float) <= LARGEST_CELL).all():
            file.line_number += len(lines)
            return values
    words = []
    for line in lines:
        file.line_number += 1
        row = file.parse(line, "whole numbers") if line.strip() else []
        if not all(x.is_integer() and abs(x) <= LARGEST_CELL for x in row):
            raise file.error(f"expected whole numbers up to {LARGEST_CELL}")
        words += row
    return np.array(words, np.int32)


def _error_at(path: PathName, index: int, problem: str) -> InputError:
    """Return the error for the line that holds the number at ``index`` after the header."""
    with open_text(path, _REMEDY, INDEX_PACKING) as file:
        for line in islice(file, 1, None):
            index -= len(line.split())
            if index < 0:
                break
        return file.error(problem)
