"""Evaluate Fourier sums X(k) = Σ_R exp(2πi k·R) X(R), at scattered points and on meshes.

Both forms use sines and cosines in place of exponentials. Each sum is then a product
of real matrices, at half the cost of a complex one.

If X(k) is Hermitian, the one real matrix M = (Re X + Im X)/2 holds all of it: Re X = M + Mᵀ and
Im X = M − Mᵀ. Summing only M halves the cost again, and the memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from w90conn.arrays import Array, pieces, unique_rows
from w90conn.cores import in_slices, release_free_memory

# Planes and lines are summed in advance up to these sizes, so that one pass over the larger
# array before them serves many points. Lines may always take as much as their planes.
_PLANE_BYTES, _LINE_BYTES = 2**25, 2**22
_LARGEST_FULL_TABLE = 2**24  # numbers


class LazyTerms(NamedTuple):
    """These Fourier terms are made when they are needed, and so are never all held."""

    shape: tuple[int, ...]  # of one
    make: Callable[[int], Array]

    @classmethod
    def of(cls, terms: Array | LazyTerms) -> LazyTerms:
        return terms if isinstance(terms, LazyTerms) else cls(terms.shape[1:], terms.__getitem__)


def _for_groups(add: Callable[[int], None], groups: Array, table: Array) -> None:
    """Add each term to the table. Those of different groups go to different places in it."""

    def work(part: slice) -> None:
        for i in np.flatnonzero((groups >= part.start) & (groups < part.stop)).tolist():
            add(i)

    in_slices(work, groups.max() + 1, table.nbytes)


class _Storage:
    """This keeps complex terms of one shape as rows of real numbers."""

    def __init__(self, shape: tuple[int, ...], precision: type, hermitian: bool) -> None:
        self.shape, self.precision, self.hermitian = shape, precision, hermitian
        self.complex = np.result_type(precision, np.complex64)
        self.width = int(np.prod(shape)) * (1 if hermitian else 2)

    def rows(self, term: Array) -> tuple[Array, Array]:
        """Return what ``term`` and i times it add to a sum."""
        term = term.astype(self.complex).ravel()
        if self.hermitian:
            term *= 0.5
            return term.real + term.imag, term.real - term.imag
        return term.view(self.precision), (1j * term).view(self.precision)

    def values(self, rows: Array) -> Array:
        """Turn sums (..., width) into complex arrays (..., *shape)."""
        if not self.hermitian:
            return rows.view(self.complex).reshape(*rows.shape[:-1], *self.shape)
        m = rows.reshape(*rows.shape[:-1], *self.shape)
        values = np.empty(m.shape, self.complex)
        np.add(m, m.swapaxes(-1, -2), out=values.real)
        np.subtract(m, m.swapaxes(-1, -2), out=values.imag)
        return values


class Series:
    """This sums a Fourier series at scattered k-points. Derivatives are with respect to 2πk.

    With ``hermitian``, the terms must obey X(−R) = X(R)†.
    """

    def __init__(
        self, rvectors: Array, terms: Array | LazyTerms, *, hermitian: bool = False
    ) -> None:
        shape, term = LazyTerms.of(terms)
        self.storage = _Storage(shape, float, hermitian)
        sign = np.sign(np.sign(rvectors) @ (4, 2, 1))
        self.half, place = unique_rows(rvectors * sign[:, None])
        table = np.zeros((2, len(self.half), self.storage.width))

        def add(i: int) -> None:
            with_cosine, with_sine = self.storage.rows(term(i))
            table[0, place[i]] += with_cosine
            table[1, place[i]] += sign[i] * with_sine

        _for_groups(add, place, table)
        self.table = table.reshape(2 * len(self.half), -1)

    def at(self, kpoints: Array) -> Array:
        """Sum the series at each k-point; shape (n_kpts, *shape)."""
        angle = 2 * np.pi * kpoints @ self.half.T
        return self._sum(np.hstack([np.cos(angle), np.sin(angle)]))

    def with_gradient(self, kpoints: Array) -> Array:
        """Return each value, followed by its three derivatives; shape (n_kpts, 4, *shape)."""
        wave = np.exp(2j * np.pi * kpoints @ self.half.T)[:, None]
        waves = wave * np.vstack([np.ones(len(self.half)), 1j * self.half.T])
        return self._sum(np.concatenate([waves.real, waves.imag], axis=2))

    def _sum(self, basis: Array) -> Array:
        flat = basis.reshape(-1, len(self.table)) @ self.table
        return self.storage.values(flat.reshape(*basis.shape[:-1], self.storage.width))


class MeshSeries:
    """This sums a Fourier series on tensor-product meshes, one axis at a time."""

    def __init__(
        self,
        rvectors: Array,
        terms: Array | LazyTerms,
        precision: type = float,
        *,
        hermitian: bool = False,
    ) -> None:
        shape, term = LazyTerms.of(terms)
        self.storage = _Storage(shape, precision, hermitian)
        self.orders = [np.unique(np.abs(column)) for column in rvectors.T]
        # Along each axis the basis is cos(r x) for every order r, then sin(r x) for r > 0.
        slots = [
            {int(r): (i, i + int(np.count_nonzero(orders))) for i, r in enumerate(orders)}
            for orders in self.orders
        ]
        sizes = [len(orders) + np.count_nonzero(orders) for orders in self.orders]
        self.plane_size = int(sizes[1] * sizes[2])

        def entries(rvector: list[int]) -> Iterator[tuple[int, complex]]:
            factors: list[Iterator[tuple[int, complex]]] = [
                zip(slot[abs(r)], (1, 1j if r > 0 else -1j) if r else (1,), strict=False)
                for slot, r in zip(slots, rvector, strict=True)
            ]
            for (a, fa), (b, fb), (c, fc) in product(*factors):
                yield int((a * sizes[1] + b) * sizes[2] + c), fa * fb * fc

        # The terms fill only a third of their box. A large table leaves out its empty rows.
        self.rows = np.arange(np.prod(sizes))
        if len(self.rows) * self.storage.width > _LARGEST_FULL_TABLE:
            release_free_memory()
            self.rows = np.unique([row for r in rvectors.tolist() for row, _ in entries(r)])
        self.table: Array = np.zeros((len(self.rows), self.storage.width), precision)

        def add(i: int) -> None:
            plain, turned = self.storage.rows(term(i))
            multiples = {1: plain, 1j: turned, -1: -plain, -1j: -turned}
            for row, factor in entries(rvectors[i].tolist()):
                self.table[self.rows.searchsorted(row)] += multiples[factor]

        _for_groups(add, unique_rows(np.abs(rvectors))[1], self.table)

    def over(self, axes: Sequence[Array], batch: int, *, gradient: bool = False) -> Iterator[Array]:
        """Yield values on the mesh, last axis fastest, in batches of at most ``batch``.

        Shapes are (k, 1, *shape), or (k, 4, *shape) with the three derivatives after the
        value. The batches depend only on ``axes`` and ``batch``, so that several series
        can be walked in step.
        """
        storage, (first, second, third) = self.storage, self._bases(axes, gradient)
        n_lines = max(1, batch // len(axes[2]))
        n_planes = max(1, n_lines // len(axes[1]))
        for planes in self._planes(first, n_planes):
            for lines in _contract(second, planes, n_lines, max(_LINE_BYTES, planes.nbytes)):
                # Real rows become complex matrices where they are fewest: as terms or as points.
                if len(axes[2]) < third.shape[2]:
                    yield from map(storage.values, _contract(third, lines, batch, 0))
                    continue
                terms = storage.values(lines.reshape(*lines.shape[:2], -1, storage.width))
                for points in _contract(third, terms.view(storage.precision), batch, 0):
                    yield points.view(storage.complex).reshape(*points.shape[:2], *storage.shape)

    def on_planes(self, kpoints: Array, *, gradient: bool = False) -> Array:
        """Return values at scattered points, shaped as by :meth:`over`.

        The first axis is summed once for all points that share their first coordinate.
        """
        heights, plane_of = np.unique(kpoints[:, 0], return_inverse=True)
        first, second, third = self._bases((heights, *kpoints.T[1:]), gradient)
        # Which derivative of the second and third basis goes with the value, ∂_2 and ∂_3.
        pairs = [(0, 0), (1, 0), (0, 1)] if gradient else [(0, 0)]
        in_plane = np.stack([second[a, :, :, None] * third[b, :, None] for a, b in pairs], axis=1)
        in_plane = in_plane.reshape(len(kpoints), len(pairs), -1)
        out = np.empty((len(kpoints), 1 + 3 * gradient, self.storage.width), self.table.dtype)
        for i, plane in enumerate(self._planes(first, 1)):
            rows, terms = plane_of == i, plane.reshape(len(first), in_plane.shape[2], -1)
            sums = in_plane[rows].reshape(-1, terms.shape[1]) @ terms[0]
            sums = sums.reshape(-1, len(pairs), out.shape[2])
            out[rows, 0] = sums[:, 0]
            if gradient:
                out[rows, 1], out[rows, 2:] = in_plane[rows, 0] @ terms[1], sums[:, 1:]
        return self.storage.values(out)

    def at(self, kpoints: Array, batch: int, *, gradient: bool = False) -> Iterator[Array]:
        """Yield values at any points, as :meth:`over` does, from one pass over the table."""
        bases = self._bases(list(kpoints.T), gradient)
        places = np.unravel_index(self.rows, [x.shape[2] for x in bases])
        first, second, third = (x[..., place] for x, place in zip(bases, places, strict=True))
        orders = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)][: 1 + 3 * gradient]
        basis = np.stack([first[a] * second[b] * third[c] for a, b, c in orders], axis=1)
        sums = (basis.reshape(-1, len(self.rows)) @ self.table).reshape(*basis.shape[:2], -1)
        return map(self.storage.values, pieces(sums, batch))

    def _planes(self, basis: Array, count: int) -> Iterator[Array]:
        """Yield the sums over the first axis, ``count`` at a time, shaped as by ``_contract``."""
        if len(self.rows) == basis.shape[2] * self.plane_size:
            yield from _contract(basis, self.table.reshape(1, 1, -1), count, _PLANE_BYTES)
            return
        order, place = np.divmod(self.rows, self.plane_size)
        for start in range(0, basis.shape[1], count):
            values = basis[:, start : start + count, order].swapaxes(0, 1)
            factors = values.reshape(-1, len(order))
            targets = place + self.plane_size * np.arange(len(factors))[:, None]
            sources = np.tile(np.arange(len(order)), len(factors))
            shape = len(factors) * self.plane_size, len(order)
            sums = csr_array((factors.ravel(), (targets.ravel(), sources)), shape) @ self.table
            yield sums.reshape(*values.shape[:2], -1)

    def _bases(self, axes: Sequence[Array], gradient: bool) -> list[Array]:
        """Return the cosines and sines along each axis, in the precision of the table."""
        pairs = zip(axes, self.orders, strict=True)
        return [_basis(axis, orders, gradient).astype(self.table.dtype) for axis, orders in pairs]


def _basis(axis: Array, orders: Array, gradient: bool) -> Array:
    """Return cosines and sines at each point, then any derivatives; shape (1 or 2, n, m)."""
    wave = np.exp(2j * np.pi * np.outer(axis, orders))
    waves = np.array([wave, 1j * orders * wave] if gradient else [wave])
    return np.concatenate([waves.real, waves.imag[..., orders > 0]], axis=2)


def _contract(basis: Array, blocks: Array, rows: int, ahead: int) -> Iterator[Array]:
    """Sum the leading Fourier index of blocks (block, field, index × rest).

    Yields ``rows`` results at a time, as (block × point, field, rest). The derivative of
    the first field, if the basis has one, becomes a new last field.
    """
    blocks = blocks.reshape(*blocks.shape[:2], basis.shape[2], -1)
    n_fields, width = blocks.shape[1], blocks.shape[3]
    n_out = n_fields + len(basis) - 1

    def sums(functions: Array, part: Array) -> Array:
        if n_fields == 1:  # value and derivative in one pass
            interleaved = functions.swapaxes(0, 1).reshape(-1, basis.shape[2])
            return (interleaved @ part[:, 0]).reshape(-1, n_out, width)
        out = np.empty((len(part), functions.shape[1], n_out, width), blocks.dtype)
        np.matmul(functions[0], part, out=out[:, :, :n_fields].swapaxes(1, 2))
        if n_out > n_fields:
            np.matmul(functions[1], part[:, 0], out=out[:, :, n_fields])
        return out.reshape(-1, n_out, width)

    if basis.shape[1] <= rows:
        yield sums(basis, blocks)
        return
    step = rows * max(1, ahead // (8 * n_out * width * rows))
    for block in blocks:
        for start in range(0, basis.shape[1], step):
            ready = sums(basis[:, start : start + step], block[None])
            for row in range(0, len(ready), rows):
                yield ready[row : row + rows]
