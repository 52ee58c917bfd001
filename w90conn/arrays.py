"""Define the array types, tables of arrays, and the linear algebra that every layer uses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Mesh = tuple[int, int, int]

# Component c of a curl or a cross product pairs the axes NEXT[c] and LAST[c].
NEXT, LAST = [1, 2, 0], [2, 0, 1]
_MOST_IN_DOUBLE_PRECISION = 2**23  # numbers


def dagger(x: Array) -> Array:
    """Return the conjugate transpose of the last two axes."""
    return x.conj().swapaxes(-1, -2)


def vecdot(x: Array, y: Array) -> Array:
    """Sum x* y over the last axis, as ``numpy.vecdot`` does, which NumPy 1 lacks."""
    return (x.conj()[..., None, :] @ y[..., None])[..., 0, 0]


def polar(x: Array) -> Array:
    """Return the isometry nearest to each matrix: its Löwdin-orthonormalised columns."""
    w, _, vh = np.linalg.svd(x, full_matrices=False)
    return w @ vh


def thrifty_type(size: int) -> type:
    """Return the type for a working copy of this many numbers: single precision if very many.

    The error bar of θ counts that rounding.
    """
    return np.complex64 if size > _MOST_IN_DOUBLE_PRECISION else complex


def eigh(x: Array) -> tuple[Array, Array]:
    """Diagonalise Hermitian matrices in their own precision, which NumPy's ``eigh`` does not."""
    return _in_its_own_precision(np.linalg.eigh, "eigh_lo", x)  # type: ignore[no-any-return]


def inverse(x: Array) -> Array:
    return _in_its_own_precision(np.linalg.inv, "inv", x)  # type: ignore[no-any-return]


def _in_its_own_precision(public: Callable[[Array], Any], name: str, x: Array) -> Any:
    """Call the loop behind a NumPy function, or else that function. SciPy's hold the GIL."""
    if loop := getattr(getattr(np.linalg, "_umath_linalg", None), name, None):
        with suppress(FloatingPointError), np.errstate(all="ignore", invalid="raise"):
            return loop(x)
    return public(x)


def product_points(axes: Sequence[Any]) -> Array:
    """Return all points of a tensor-product mesh, shape (n, len(axes)), last axis fastest."""
    # np.meshgrid takes several times as long on small meshes.
    columns = [np.asarray(axis) for axis in axes]
    points = np.empty((*map(len, axes), len(axes)), np.result_type(*columns))
    for i, column in enumerate(columns):
        points[..., i].swapaxes(i, -1)[...] = column
    return points.reshape(-1, len(axes))


def as_mesh(counts: Any) -> Mesh:
    n1, n2, n3 = (int(n) for n in counts)
    return n1, n2, n3


def mesh_axes(mesh: Mesh) -> list[Array]:
    """Return the coordinates along each axis of a uniform mesh through Γ."""
    return [np.arange(n) / n for n in mesh]


def unique_rows(rows: Array) -> tuple[Array, Array]:
    """Return the distinct rows of an integer array, sorted, and each row's place among them."""
    order = np.lexsort(rows.T[::-1])
    ranked = rows[order]
    first = np.ones(len(rows), bool)
    first[1:] = (ranked[1:] != ranked[:-1]).any(axis=1)
    place = np.empty(len(rows), np.intp)
    place[order] = np.cumsum(first) - 1
    return ranked[first], place


def pieces(items: Array, size: int) -> list[Array]:
    """Split an array into consecutive parts of nearly equal length, none longer than ``size``."""
    return np.array_split(items, -(-len(items) // size)) if len(items) else []


def paired_pieces(items: Array, size: int, least: int = 1) -> list[Array]:
    """Split an array into an even number of parts, unless one would be shorter than ``least``.

    Two cores then finish such tasks together.
    """
    count = 2 * -(-len(items) // (2 * size))
    return np.array_split(items, count) if 0 < count * least <= len(items) else pieces(items, size)


def format_vector(vector: Any, digits: int = 5) -> str:
    return "(" + ", ".join(f"{round(float(x), digits) + 0.0:.{digits}f}" for x in vector) + ")"


def format_mesh(mesh: Any) -> str:
    return "×".join(map(str, mesh))


def format_ranges(marked: Array) -> str:
    """Write the places of the true entries, counted from 1, as in ``2-4, 7``."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    return ", ".join(f"{a + 1}-{b}" if b > a + 1 else str(b) for a, b in edges)


# The reduced k-points that equal −k: of a crystal, and of a film in its first two axes.
INVARIANT_POINTS = product_points([(0, 0.5)] * 3)
INVARIANT_POINTS_IN_PLANE = product_points([(0, 0.5), (0, 0.5), (0,)])
# Two reduced k-points that no symmetry of any crystal leaves in place.
GENERIC_POINTS = np.array([[0.1213, 0.2871, 0.3859], [-0.3319, 0.0793, 0.2143]])


@dataclass(frozen=True, eq=False)
class Table:
    """A table keeps columns that share their first axis: arrays, other tables, or None."""

    def _columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    def __len__(self) -> int:
        return len(self._columns()[0])

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(None if column is None else column[rows] for column in self._columns()))

    def __add__(self, other: Self) -> Self:
        return join([self, other])


def join(parts: Sequence[Any]) -> Any:
    """Join arrays, or tables of one kind, along their first axis."""
    if parts[0] is None:
        return None
    if isinstance(parts[0], Table):
        columns = zip(*(part._columns() for part in parts), strict=True)
        return type(parts[0])(*map(join, columns))
    return np.concatenate(parts)
