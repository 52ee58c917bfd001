"""Make the key of a piece of work: a digest of the function and of all that it is given.

Two kinds of processor round differently, so the same files give arrays that differ in their
last bits. An array of floats therefore enters through a few sums, rounded to eleven digits.
Whole numbers, such as lattice vectors and axes, enter exactly.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from w90conn.arrays import Array
from w90conn.cores import in_slices

_DIGITS = 11
_PIECE = 2**14
_WEIGHTS = np.random.Generator(np.random.PCG64(1)).random((2, _PIECE)) - 0.5


def digest(*inputs: Any) -> str:
    """Hash numbers, text, arrays, sequences, dataclasses, functions and objects with a ``key``.

    An object that holds derived tables sets ``key`` to the digest of what it was made from.
    """
    return hashlib.sha256("\n".join(_words(inputs)).encode()).hexdigest()


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype.kind}{value.shape} {_content(value)}"
    elif isinstance(value, list | tuple):
        yield f"{len(value)} items"
        for item in value:
            yield from _words(item)
    elif isinstance(value, partial):
        yield from _words((value.func, value.args, sorted(value.keywords.items())))
    elif isinstance(value, MethodType):
        yield from _words((value.__func__, value.__self__))
    elif isinstance(value, FunctionType) and "<" not in value.__qualname__:
        yield value.__qualname__
    elif hasattr(value, "key"):
        yield value.key
    elif is_dataclass(value):
        yield from _words([type(value).__name__, *(getattr(value, f.name) for f in fields(value))])
    else:  # a closure, above all, could hide an input
        raise TypeError(f"{value!r} cannot be part of a key")


def _content(array: Array) -> str:
    if array.dtype.kind not in "fc":
        return hashlib.sha256(np.ascontiguousarray(array, np.int64).data).hexdigest()
    flat = np.ascontiguousarray(array).ravel().view(array.real.dtype)
    starts = range(0, len(flat), _PIECE)
    factors = 1 + np.random.Generator(np.random.PCG64(0)).random((len(starts), 2))

    def measure(part: slice) -> list[Array]:
        pieces = (flat[start : start + _PIECE].astype(float, copy=False) for start in starts[part])
        return [np.append(_WEIGHTS[:, : len(x)] @ x, x @ x) for x in pieces]

    parts = [row for rows in in_slices(measure, len(starts), flat.nbytes) for row in rows]
    table = np.reshape(parts, (-1, 3))
    sums, square = (factors * table[:, :2]).sum(axis=0), 1 + table[:, 2].sum()
    # The offset keeps round numbers away from the points where rounding tips over.
    scaled = np.append(sums / np.sqrt(square), np.log(square) / 2) * 10**_DIGITS + 0.318
    return repr(np.floor(scaled).tolist())
