"""Reproduce Wannier90's finite differences: its b-vectors, weights and connection."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, Mesh, product_points
from w90conn.model.lattice import reciprocal, reducing_matrix

SHELL_TOLERANCE = 1e-6  # 1/Å; Wannier90's default kmesh_tol
_COMPLETENESS = 1e-5
_PAIRS = np.triu_indices(3)


@dataclass(frozen=True, eq=False)
class Stencil:
    """A stencil lists the neighbours b on a mesh, with weights such that Σ_b w_b b bᵀ = 1."""

    mesh: Mesh
    steps: Array  # (b, 3), in mesh steps
    vectors: Array  # (b, 3), Cartesian, 1/Å
    weights: Array  # (b,), Å²

    def connection(self, overlaps: Array, centres: Array | None = None) -> Array:
        """Turn M (k, b, N, N) into the connection (k, 3, N, N) whose transform is ``_tb.dat``.

        i Σ w b M off the diagonal, and −Σ w b Im ln M_nn on it. The logarithm is on the
        principal branch, or on the one that suits ``centres`` (N, 3).
        """
        weighted = (self.weights[:, None] * self.vectors).T
        result = 1j * np.einsum("cb,kbmn->kcmn", weighted, overlaps, optimize=True)
        diagonal = np.arange(overlaps.shape[-1])
        guide = 0 if centres is None else self.vectors @ centres.T
        phases = np.angle(overlaps[..., diagonal, diagonal] * np.exp(1j * guide)) - guide
        result[..., diagonal, diagonal] = -weighted @ phases
        return result


def weigh_steps(
    lattice: Array, mesh: Mesh, steps: Array, tolerance: float = SHELL_TOLERANCE
) -> Stencil | None:
    """Give one weight to each shell of equal length, or return None if none make a gradient.

    Where rounding has merged or split shells, each b gets a weight of its own. Steps b, 2b, …
    get the weights of :func:`higher_order`.
    """
    # b and mb are parallel; b itself is the shortest step of its line.
    parallel = ~np.cross(steps[:, None], steps).any(axis=2)
    sizes = np.abs(steps).sum(axis=1)
    first = sizes == np.where(parallel, sizes, sizes.max()).min(axis=1)
    order = len(steps) // max(1, int(first.sum()))
    if order > 1 and (base := weigh_steps(lattice, mesh, steps[first], tolerance)):
        full = higher_order(base, order)
        same = (steps[:, None] == full.steps).all(axis=2)
        if same.any(axis=1).all():
            place = same.argmax(axis=1)
            return Stencil(mesh, steps, full.vectors[place], full.weights[place])
    vectors = steps / mesh @ reciprocal(lattice)
    for groups in (_shells(vectors, tolerance), np.eye(len(steps))):
        weights = _solve(vectors, groups)
        if weights is not None:
            return Stencil(mesh, steps, vectors, weights)
    return None


def higher_order(stencil: Stencil, order: int) -> Stencil:
    """Add the neighbours 2b, 3b, … of ``higher_order_n``; mb weighs w_b m⁻² Π j²/(j² − m²)."""
    multiples = range(1, order + 1)
    factors = [
        math.prod(j**2 / (j**2 - m**2) for j in multiples if j != m) / m**2 for m in multiples
    ]
    return Stencil(
        stencil.mesh,
        np.vstack([m * stencil.steps for m in multiples]),
        np.vstack([m * stencil.vectors for m in multiples]),
        np.outer(factors, stencil.weights).ravel(),
    )


def listed_shells(
    lattice: Array, mesh: Mesh, numbers: Sequence[int], tolerance: float
) -> Stencil | None:
    """Return the shells of ``shell_list``, counted from 1; None if they make no gradient."""
    steps = _nearby_steps(lattice, mesh)
    shells = _shells(steps / mesh @ reciprocal(lattice), tolerance)
    chosen = shells[:, [n - 1 for n in numbers if n <= shells.shape[1]]].any(axis=1)
    return weigh_steps(lattice, mesh, steps[chosen], tolerance) if chosen.any() else None


def choose_stencil(lattice: Array, mesh: Mesh, tolerance: float = SHELL_TOLERANCE) -> Stencil:
    """Return the nearest shells that make a gradient, skipping parallel and redundant ones."""
    unit, steps = reciprocal(lattice) / np.array(mesh)[:, None], _nearby_steps(lattice, mesh)
    vectors, shells = steps @ unit, _shells(steps @ unit, tolerance)
    taken: list[int] = []
    for shell in range(shells.shape[1]):
        known, new = steps[shells[:, taken].any(axis=1)], steps[shells[:, shell] > 0]
        if (~np.cross(known[:, None], new).any(axis=2)).any():
            continue
        moments = _moments(vectors) @ shells[:, [*taken, shell]]
        if np.linalg.matrix_rank(moments, 1e-5 * np.abs(moments).max()) > len(taken):
            taken.append(shell)
            if (weights := _solve(vectors, shells[:, taken])) is not None:
                used = shells[:, taken].any(axis=1)
                return Stencil(mesh, steps[used], vectors[used], weights[used])
    # Six independent pairs always suffice.
    basis = reducing_matrix(unit)
    pairs = np.vstack([basis, basis + np.roll(basis, 1, axis=0)])
    steps = np.vstack([pairs, -pairs])
    weights = np.linalg.lstsq(_moments(steps @ unit), np.eye(3)[_PAIRS], rcond=None)[0]
    return Stencil(mesh, steps, steps @ unit, weights)


def _nearby_steps(lattice: Array, mesh: Mesh) -> Array:
    """List all steps up to about twice the longest of the three shortest independent ones."""
    unit = reciprocal(lattice) / np.array(mesh)[:, None]
    basis = reducing_matrix(unit)
    lengths = np.linalg.norm(basis @ unit, axis=1)
    spans = np.minimum(12, np.ceil(2.1 * lengths.max() / lengths)).astype(int)
    steps = product_points([np.arange(-n, n + 1) for n in spans]) @ basis
    return steps[steps.any(axis=1)]


def _shells(vectors: Array, tolerance: float) -> Array:
    """Mark which shell of equal length each b is in, as a matrix (b, shell), shortest first."""
    lengths = np.linalg.norm(vectors, axis=1)
    ranked = np.sort(lengths)
    firsts = ranked[np.diff(ranked, prepend=-1) > tolerance]
    return np.eye(len(firsts))[np.searchsorted(firsts, lengths, "right") - 1]


def _moments(vectors: Array) -> Array:
    return (vectors[:, _PAIRS[0]] * vectors[:, _PAIRS[1]]).T


def _solve(vectors: Array, groups: Array) -> Array | None:
    matrix, identity = _moments(vectors) @ groups, np.eye(3)[_PAIRS]
    weights = np.linalg.lstsq(matrix, identity, rcond=1e-9)[0]
    return groups @ weights if np.abs(matrix @ weights - identity).max() < _COMPLETENESS else None
