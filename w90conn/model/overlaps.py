"""This module builds the position matrix r(R) from the overlaps of neighbouring k-points.

It has three schemes: Wannier90's finite difference about the origin; the equivariant one, about the
middle of each bond; and the self-consistent one, which integrates along each link.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from w90conn.arrays import Array, Mesh, dagger, polar, product_points
from w90conn.cores import in_slices, on_rows
from w90conn.model.images import Images, fold, mesh_transform, on_mesh_points
from w90conn.model.lattice import gather_points, reciprocal, reducing_matrix
from w90conn.model.terms import home_index, position_of_points

SHELL_TOLERANCE = 1e-6  # 1/Å; Wannier90's default kmesh_tol
_COMPLETENESS = 1e-5
_PAIRS = np.triu_indices(3)

SETTLED = 2e-6  # Å; the change at which the iteration stops. Each round gains a factor of about 3.
MOST_ROUNDS = 40
_PIECES = 2  # of each link
_TAYLOR_TERMS = 6


@dataclass(frozen=True, eq=False)
class Stencil:
    """A stencil lists the neighbours b on a mesh, with weights such that Σ_b w_b b bᵀ = 1."""

    mesh: Mesh
    steps: Array  # (b, 3), in mesh steps
    vectors: Array  # (b, 3), Cartesian, 1/Å
    weights: Array  # (b,), Å²

    @property
    def forward(self) -> Array:
        """Mark one of each pair ±b."""
        return np.sign(self.steps) @ (4, 2, 1) > 0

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


@dataclass(frozen=True, eq=False)
class Overlaps:
    """This holds the overlaps M(k, b), with the b-vectors in the stencil's order at every k."""

    stencil: Stencil
    indices: Array  # (k, 3): the k-points, in mesh steps
    neighbours: Array  # (k, b)
    matrices: Array  # (k, b, N, N)

    def wannier90_transform(self, centres: Array | None = None) -> Array:
        """Return r as in ``_tb.dat``, before images; shape (*mesh, 3, N, N).

        With ``centres`` the logarithm on the diagonal is taken about them, and cannot jump.
        """
        return mesh_transform(
            self.stencil.connection(self.matrices, centres), self.indices, self.stencil.mesh
        )

    def about(self, origin: Array) -> Overlaps:
        """Return the overlaps of the same crystal, with ``origin`` as the origin of positions."""
        phases = np.exp(1j * self.stencil.vectors @ origin)
        return replace(self, matrices=self.matrices * phases[:, None, None])

    def equivariant_position(self, lattice: Array, centres: Array, images: Images) -> Array:
        """Return r_mn(R) = τ_m δ_mn δ_R0 + i Σ_b w_b b exp[i b·(τ_m + τ_n − R)/2] M_b,mn(R).

        The shape is (R, 3, N, N), and the image weights are included.
        """
        position = self.difference(lattice, centres, images)
        position[home_index(images.rvectors)] += position_of_points(centres)
        return position

    def difference(self, lattice: Array, centres: Array, images: Images) -> Array:
        """Return the sum over b in :meth:`equivariant_position`.

        It is taken about the midpoint of each bond, so the result is Hermitian and moves rigidly
        with the crystal.
        """
        stencil, n_wann = self.stencil, len(centres)
        position = np.zeros((len(images.rvectors), 3, n_wann, n_wann), complex)
        cells = tuple((images.rvectors % stencil.mesh).T)
        half = np.exp(0.5j * stencil.vectors @ centres.T)
        phases = np.exp(-0.5j * images.rvectors @ lattice @ stencil.vectors.T)
        factors = 1j * phases[:, None] * (stencil.weights * stencil.vectors.T)  # (R, 3, b)
        weights = np.broadcast_to(images.weights, position[:, 0].shape)

        def fill(rows: slice) -> None:
            links = self.matrices[:, :, rows] * (half[:, rows, None] * half[:, None])
            terms = mesh_transform(links, self.indices, stencil.mesh)[cells]
            sums = factors @ terms.reshape(*terms.shape[:2], -1)
            position[:, :, rows] = sums.reshape(len(sums), 3, -1, n_wann) * weights[:, None, rows]

        in_slices(fill, n_wann, self.matrices.nbytes)
        return position

    def centres(self, lattice: Array, near: Array) -> Array:
        """Find the Wannier centres (N, 3) in Å, with no jumps from the branch of the logarithm.

        Each centre is first located from the phases of the k-averaged M_nn, and the
        logarithm is then taken about it. Overlaps fix a centre only modulo the supercell of
        the mesh: the centres are gathered, and put as close as that allows to ``near``.
        """
        stencil = self.stencil
        diagonal = np.einsum("kbnn->kbn", self.matrices)
        mean = diagonal.mean(axis=0)
        # Three links fix a centre up to as many candidates as their cell has mesh points.
        volume, triple = min(
            (size, triple)
            for triple in combinations(range(len(mean)), 3)
            if (size := abs(round(np.linalg.det(stencil.steps[list(triple)]))))
        )
        turns = 2 * np.pi * product_points([np.arange(volume)] * 3)
        phases = turns[:, :, None] - np.angle(mean[list(triple)])
        candidates = np.linalg.inv(stencil.vectors[list(triple)]) @ phases
        fit = (np.exp(1j * stencil.vectors @ candidates) * mean).real.sum(axis=1)
        centres = candidates[fit.argmax(axis=0), :, np.arange(mean.shape[1])]
        for _ in range(2):
            left = np.angle(diagonal * np.exp(1j * stencil.vectors @ centres.T)).mean(axis=0)
            centres -= left.T @ (stencil.weights[:, None] * stencil.vectors)
        supercell = np.diag(stencil.mesh) @ lattice
        x = (centres - near) @ np.linalg.inv(supercell)
        x += gather_points(x)
        return (x - np.rint(x.mean(axis=0))) @ supercell + near


def in_wannier_gauge(energies: Array, gauge: Array) -> Array:
    """Return H(k) between the Wannier functions."""
    return dagger(gauge) @ (energies[:, :, None] * gauge)


@dataclass(frozen=True, eq=False)
class MeshData:
    """This holds what the ab initio mesh shows of the crystal, before any interpolation."""

    overlaps: Overlaps
    energies: Array  # (k, bands): the crystal's
    gauge: Array  # (k, bands, N): the Wannier functions in its Bloch states

    def states(self, n_occupied: int) -> Array:
        """Return the model's occupied states, in the Wannier gauge; shape (k, N, J)."""
        return self._bands[1][..., :n_occupied]

    def empty_weight(self, n_occupied: int) -> float:
        """Return the weight that the model's occupied states have on empty bands of the crystal.

        It is zero if the frozen window holds the occupied bands.
        """
        if n_occupied == self.gauge.shape[2]:
            return 0.0
        levels = self._bands[0]
        empty = self.energies > levels[:, n_occupied - 1 : n_occupied + 1].mean(axis=1)[:, None]
        weights = on_rows(
            lambda v, u: (np.abs(v @ u) ** 2).sum(axis=2), self.gauge, self.states(n_occupied)
        )
        return float(weights[empty].sum()) / levels[:, :n_occupied].size

    @cached_property
    def _bands(self) -> tuple[Array, Array]:
        def solve(energies: Array, gauge: Array) -> Array:
            levels, states = np.linalg.eigh(in_wannier_gauge(energies, gauge))
            return np.concatenate([levels[:, None], states], axis=1)

        both = on_rows(solve, self.energies, self.gauge)
        return both[:, 0].real, both[:, 1:]


def self_consistent_position(
    overlaps: Overlaps,
    lattice: Array,
    centres: Array,
    images: Images,
    progress: Callable[[int], None],
) -> tuple[Array, float]:
    """Return r(R) (R, 3, N, N) with image weights, and its largest change in the last round.

    A difference formula takes 𝔸 to be constant along a link. Here the link is integrated instead,
    after Thümmler et al., arXiv:2604.21660. With F the sum of :meth:`Overlaps.difference`, the
    iteration r ← r + F[unitary part of M − P exp(−i ∫ 𝔸·dk)] ends where the two agree.
    """
    wanted, steps = polar(overlaps.matrices), overlaps.stencil.steps
    bonds = (images.rvectors @ lattice)[:, None, None] + centres - centres[:, None]
    offsets = replace(overlaps, matrices=wanted).difference(lattice, centres, images)
    links = np.empty_like(wanted)
    for done in range(MOST_ROUNDS):
        progress(done)
        for i in range(len(steps) // 2):  # the steps are sorted, so the last is minus the first
            links[:, i] = _transport(overlaps, i, images, offsets, bonds, centres)
            links[overlaps.neighbours[:, i], -1 - i] = dagger(links[:, i])
        change = replace(overlaps, matrices=wanted - links).difference(lattice, centres, images)
        offsets += change
        if np.abs(change).max() < SETTLED:
            break
    offsets[home_index(images.rvectors)] += position_of_points(centres)
    return offsets, float(np.abs(change).max())


def _transport(
    overlaps: Overlaps, link: int, images: Images, offsets: Array, bonds: Array, centres: Array
) -> Array:
    """Compute P exp(−i ∫ 𝔸·dk) from every k along one b, by fourth-order Magnus steps.

    ``offsets`` is r without the centres, which act through the phases exp(i t b·d) of the bonds.
    """
    mesh, b = overlaps.stencil.mesh, overlaps.stencil.vectors[link]
    generator, turns = -1j * np.einsum("c,rcmn->rmn", b / _PIECES, offsets), bonds @ b / _PIECES

    def on_mesh(terms: Array) -> Array:
        values = on_mesh_points(fold(images.rvectors, terms, mesh))
        return values[tuple((overlaps.indices % mesh).T)]

    product = np.eye(len(centres))
    for piece in range(_PIECES):
        middle = generator * np.exp(1j * (piece + 0.5) * turns)
        mean = on_mesh(middle * np.sinc(turns / (2 * np.pi)))
        # The change over the piece, from its two Gauss points.
        slope = on_mesh(middle * (2j * np.sqrt(3) * np.sin(turns / np.sqrt(12))))
        exponent = mean + (mean @ slope - slope @ mean) / 12
        term = product
        for order in range(1, _TAYLOR_TERMS + 1):
            term = term @ exponent / order
            product = product + term
    return product * np.exp(-1j * centres @ b)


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
