"""Fitting the matrix with which an operation acts on the functions.

An operation holds if some unitary D, made of one block from each site to its image, obeys

    D H(k) D† = H(k′),        with H(k) conjugated if the operation reverses time.

D does not depend on k, because here the phases of H(k) are those of the sites and not of the cells.
The sum of ‖D H(k) − H(k′) D‖² over some k-points is a quadratic form in the entries of D.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from w90conn.arrays import Array, dagger, polar
from w90conn.model.group.operations import Operation
from w90conn.model.group.sites import Sites
from w90conn.model.terms import ModelArrays, home_index

_SHIFT = 1e-12  # of the form's size; it keeps the factorisation sound where D fits exactly
_STEPS = 4  # of inverse iteration, and then of polishing


def with_site_phases(rvectors: Array, terms: Array, sites: Sites, kpoints: Array) -> Array:
    """Sum terms (R, ..., N, N) at the k-points, each with the phase of its bond between sites."""
    sums = np.tensordot(np.exp(2j * np.pi * kpoints @ rvectors.T), terms, 1)
    return rephased(sums, sites, kpoints)


def rephased(sums: Array, sites: Sites, kpoints: Array) -> Array:
    """Turn Fourier sums (k, ..., N, N) from the phases of the cells to those of the sites."""
    phases = np.exp(2j * np.pi * kpoints @ sites.points.T)
    phases = phases.conj()[:, :, None] * phases[:, None]
    return sums * np.expand_dims(phases, tuple(range(1, sums.ndim - 2)))


def offsets_from_sites(model: ModelArrays, sites: Sites) -> tuple[Array, Array]:
    """Return the cells and the terms of r(R) less the sites, which turn like a vector."""
    used = model.position.any(axis=(1, 2, 3)) | ~model.rvectors.any(axis=1)
    cells, offsets = model.rvectors[used], model.position[used]
    np.einsum("cnn->nc", offsets[home_index(cells)])[:] -= sites.points @ model.lattice
    return cells, offsets


def transformed(operation: Operation, matrix: Array, stack: Array) -> Array:
    return matrix @ (stack.conj() if operation.is_antiunitary else stack) @ dagger(matrix)


def fit_matrices(
    sites: Sites,
    operation: Operation,
    here: Array,
    there: Array,
    starts: Sequence[Array],
    squares: Sequence[int] = (0,),
) -> Iterator[Array]:
    """Yield for each start the D that best takes the stack ``here`` into the stack ``there``.

    If H has an inner symmetry, such as a conserved spin, many D do, and this is the nearest to its
    start. For each of the ``squares`` that is not 0, the fit is held to D D* = ±1.
    """
    count = len(sites.of_function)
    here = here.conj() if operation.is_antiunitary else here
    level = np.einsum("knn->k", here)[:, None, None] * np.eye(count) / count
    shift = _SHIFT * np.linalg.norm(here - level) ** 2 + _SHIFT**2 * (1 + np.linalg.norm(here) ** 2)
    here, there = here - level, there - level
    blocks = _Blocks(sites, operation)
    form = blocks.quadratic_form(here, there)
    form[np.diag_indices_from(form)] += shift
    factors = cho_factor(form, overwrite_a=True, check_finite=False)

    def nearest_unitary(entries: Array, square: int) -> Array:
        matrix = blocks.matrix(entries)
        return blocks.unitary(matrix + square * matrix.T)

    for matrix in starts:
        for square in squares:
            fitted = matrix + square * matrix.T
            for _ in range(_STEPS):
                entries = cho_solve(factors, fitted[blocks.entries], check_finite=False)
                fitted = nearest_unitary(entries, square)
            for _ in range(_STEPS):
                pull = (there @ fitted @ dagger(here)).sum(axis=0)
                # The second term keeps all the sites from overshooting together.
                damping = fitted * np.linalg.norm(pull, axis=0).clip(1e-30)
                fitted = nearest_unitary((pull + damping)[blocks.entries], square)
            yield fitted


def random_matrices(count: int, size: int) -> list[Array]:
    return list(np.random.default_rng(0).normal(size=(count, size, size, 2)) @ (1, 1j))


class _Blocks:
    """The entries of D that may be nonzero, listed block by block."""

    def __init__(self, sites: Sites, operation: Operation) -> None:
        self.count, members = len(sites.of_function), sites.members
        sizes = np.array([len(x) for x in members])
        # For each size of block: the rows and the columns (blocks, size) of all such blocks.
        self.groups = [
            (
                np.array([members[t] for t in operation.targets[own]]),
                np.array([members[s] for s in own]),
            )
            for own in (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        ]
        pairs = [np.broadcast_arrays(x[:, :, None], y[:, None]) for x, y in self.groups]
        self.entries = tuple(np.concatenate([x[i].ravel() for x in pairs]) for i in (0, 1))

    def quadratic_form(self, here: Array, there: Array) -> Array:
        """Build the Q with d† Q d = Σ ‖D A − B D‖², for the list d of entries."""

        def cross(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
            b, a = (
                stack[:, x[:, None, :, None], y[:, None]]
                for stack, x, y in zip((there, here), first, second, strict=True)
            )
            count, s, t, m, n = a.shape
            sums = np.moveaxis(b.reshape(count, s, t, -1), 0, 3) @ np.moveaxis(
                a.conj().reshape(count, s, t, -1), 0, 2
            )
            return sums.reshape(s, t, m, n, m, n).transpose(0, 2, 4, 1, 3, 5).reshape(s * m * m, -1)

        form = -2 * np.block([[cross(x, y) for y in self.groups] for x in self.groups])
        rows, columns = self.entries
        for same, other, stack in ((rows, columns, here.conj()), (columns, rows, there)):
            a, b = np.nonzero(same == same[:, None])
            form[a, b] += np.tensordot(stack, stack, ([0, 2], [0, 1]))[other[a], other[b]]
        return form

    def matrix(self, entries: Array) -> Array:
        matrix = np.zeros((self.count, self.count), complex)
        matrix[self.entries] = entries
        return matrix

    def unitary(self, matrix: Array) -> Array:
        """Replace each block of a matrix by the unitary one that is nearest to it."""
        for rows, columns in self.groups:
            block = rows[:, :, None], columns[:, None]
            matrix[block] = polar(matrix[block])
        return matrix
