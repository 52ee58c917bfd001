"""How well each candidate operation holds: in the hoppings, in the energies and in r(R).

An operation holds if some unitary D, made of one block from each site to its image, obeys

    D H(k) D† = H(k′),        with H(k) conjugated if the operation reverses time.

D does not depend on k, because here the phases of H(k) are those of the sites and not of the cells.
The sum of ‖D H(k) − H(k′) D‖² over some k-points is a quadratic form in the entries of D.
Of an ab initio run only the points of its mesh are asked, since all between them is interpolation.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from w90conn.arrays import INVARIANT_POINTS, Array, Mesh, dagger, mesh_axes, polar, product_points
from w90conn.model.group.candidates import Candidates, Operation, Sites
from w90conn.model.terms import ModelArrays, home_index

PRINTED, EXACT = 1e-6, 1e-9  # eV or Å: the last digit of Wannier90's files, and far below it
_POINTS, _DRAWS = 12, 10
_FAR_BETTER = 8  # a product with an operation that holds this much better needs no fit of its own
# The weight in a fit of the on-site terms, and of 1 Å of r(R), against that of the hoppings. A fit
# that heeded the first in full would hide a field among the hoppings, if no energies showed it.
_LITTLE_WEIGHT = 0.1
_FLAT = 1e-4  # the mean square of the bonds along an axis, over that along the longest
_SHIFT = 1e-12  # of the form's size; it keeps the factorisation sound where D fits exactly
_STEPS = 4  # of inverse iteration, and then of polishing


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What is known of a model besides its arrays. By default it is a tight-binding model."""

    has_cell: bool = True
    has_true_centres: bool = True
    may_be_ab_initio: bool = False
    mesh: Mesh | None = None  # the ab initio one, on which the bands below frozen_max are exact
    frozen_max: float | None = None
    reach: float = np.inf  # Å; the terms on longer bonds are as large as the error of interpolation
    has_spinors: bool = False
    is_spinless: bool = False  # an ab initio run without spinors, which has time reversal
    tolerance: float | None = None  # eV; if given, it alone decides
    time_reversal: bool | None = None

    @property
    def is_typed(self) -> bool:
        return self.reach == np.inf


class Misfits:
    """The fitted matrices of a model's candidates, each found when it is first needed."""

    def __init__(self, model: ModelArrays, candidates: Candidates, evidence: Evidence) -> None:
        self.model, self.evidence = model, evidence
        self.candidates, self.sites = candidates, candidates.sites
        rng = np.random.default_rng(0)
        self.kpoints = rng.random((_POINTS, 3)) - 0.5
        if evidence.mesh:
            self.kpoints = rng.permutation(product_points(mesh_axes(evidence.mesh)))[:_POINTS]
        self._changes: dict[bytes, float] = {}
        self.here = self._at_images(0)
        self.energies = np.linalg.eigvalsh(self.here)
        lengths = self.sites.bond_lengths(model.rvectors)
        self.on_site = (model.hamiltonian * (lengths < self.sites.tolerance)).sum(axis=0)
        # All that follows is the root of the summed squares of one function's terms, in eV.
        self.size = max(_typical(self.here - self.on_site), 1e-3 * np.abs(self.on_site).max(), 1e-9)
        terms = np.sqrt(np.count_nonzero(np.abs(model.hamiltonian) > PRINTED) / model.n_wann)
        self.rounding = PRINTED * max(1.0, float(terms))
        # The error of one term of H, which the model has whatever its symmetry.
        outer = model.hamiltonian[lengths > evidence.reach]
        self.term_error = max(PRINTED, float(np.linalg.norm(outer) / np.sqrt(max(1, outer.size))))
        self.model_error = self.term_error / PRINTED * self.rounding
        self.matrices = {0: np.eye(model.n_wann, dtype=complex)}
        # Of the worst function, a typical one, its hoppings alone, and its r(R) in Å.
        unfitted = np.where(np.arange(len(candidates)), np.inf, np.zeros((4, 1)))
        self.worst, self.typical, self.of_hoppings, self.in_r = unfitted

    def fit(self, index: int) -> None:
        if index in self.matrices:
            return
        operation, there = self.candidates.operations[index], self._at_images(index)
        options = self._as_a_product(index) or self._fitted(index, 1)
        residuals = [transformed(operation, x, self.here) - there for x in options]
        best = int(np.argmin([max(self.rounding, _typical(x)) for x in residuals]))
        matrix, residual = options[best], residuals[best]
        self.matrices[index], self.typical[index] = matrix, _typical(residual)
        self.worst[index] = np.sqrt((np.abs(residual) ** 2).sum(axis=-1).mean(axis=0).max())
        on_site = transformed(operation, matrix, self.on_site) - self.on_site
        self.of_hoppings[index] = _typical(residual - on_site)
        before, after = self._offsets_along(operation)
        self.in_r[index] = _typical(transformed(operation, matrix, before) - after)

    def family(self, index: int) -> list[Array]:
        """Return an operation's matrix; or some of its matrices, if H has an inner symmetry."""
        return [x @ self.matrices[index] for x in self._inner_symmetries]

    def square(self, index: int) -> float:
        """Return the mean eigenvalue of D D*, which is −1 for time reversal on spinors."""
        matrix = self.matrices[index]
        return float(np.vdot(matrix.T, matrix).real) / len(matrix)

    def energy_change(self, index: int) -> float:
        """Return the most that the operation changes a band energy that can be trusted, in eV."""
        rotation = self.candidates.operations[index].on_kpoints
        if (key := rotation.tobytes()) not in self._changes:
            changes = np.abs(np.linalg.eigvalsh(self._at_images(index)) - self.energies)
            # The points that it takes off the mesh tell nothing, unless nearly all leave it.
            kept = self._on_the_mesh(self.kpoints @ rotation)
            changes *= self.trusted(self.energies) & (kept | (kept.mean() < 1 / 4))[:, None]
            self._changes[key] = float(changes.max())
        return self._changes[key]

    def makes_pairs(self, index: int) -> bool:
        """Tell whether the operation makes Kramers pairs: where k = −k, or everywhere."""
        x = self.candidates.operations[index]
        keeps_k = x.is_antiunitary and x.is_multiple_of_identity(-1)
        return (keeps_k or x.is_time_reversal) and index in self.matrices and self.square(index) < 0

    def splitting(self, index: int) -> float:
        """Return the largest splitting of the pairs that the operation would make, in eV."""
        energies = self.energies
        if index == Candidates.TIME_REVERSAL:
            energies = self.model.bands(INVARIANT_POINTS[self._on_the_mesh(INVARIANT_POINTS)])
        splittings = (np.diff(energies) * self.trusted(energies)[:, 1:])[:, ::2]
        return float(splittings.max()) if self.makes_pairs(index) else 0.0

    def _fitted(self, index: int, count: int) -> list[Array]:
        """Fit the operation's matrix from some random starts."""
        operation, there = self.candidates.operations[index], self._at_images(index)
        before, after = (_LITTLE_WEIGHT * self.size * x for x in self._offsets_along(operation))
        less = (1 - _LITTLE_WEIGHT) * self.on_site * (not self.evidence.mesh)
        stacks = np.vstack([self.here - less, before]), np.vstack([there - less, after])
        squares: tuple[int, ...] = (0,)
        if self.candidates.can_pair_spins(index):
            # A collinear magnet has time reversal with a rotation of all spins, which squares to 1.
            squares = (1, -1) if self.evidence.is_spinless else (-1, 1)
            if self.model.n_wann % 2 or self.evidence.has_spinors:
                squares = (1,) if self.model.n_wann % 2 else (-1,)
        starts = random_matrices(count, self.model.n_wann)
        return list(fit_matrices(self.sites, operation, *stacks, starts, squares))

    def _as_a_product(self, index: int) -> list[Array]:
        first, second = np.nonzero(self.candidates.products == index)
        enough = np.maximum(self.worst[second], self.rounding) / _FAR_BETTER
        usable = np.isfinite(self.worst[second]) & (self.worst[first] <= enough)
        if not usable.any() or self.candidates.operations[index].is_inversion_or_identity:
            return []
        best = np.where(usable, self.worst[first] + self.worst[second], np.inf).argmin()
        a, b = (self.matrices[int(x[best])] for x in (first, second))
        return [a @ (b.conj() if self.candidates.operations[first[best]].is_antiunitary else b)]

    @cached_property
    def _inner_symmetries(self) -> list[Array]:
        """Draw some matrices that commute with H, or give only 1 if no other does."""
        drawn = self._fitted(0, _DRAWS)
        are_phases = all(np.isclose(abs(np.trace(x)), len(x)) for x in drawn)
        return [self.matrices[0]] if are_phases else drawn

    @cached_property
    def _axes_of_r(self) -> Array:
        """List the Cartesian axes along which r(R) joins the fit: all, in a tight-binding model.

        Any other r(R) is too rough for that. It is asked only along an axis in which no bond runs,
        as the normal of a flat layer, since H(k) cannot see a reflection there.
        """
        model, points = self.model, self.sites.points
        if self.evidence.has_true_centres and not self.evidence.may_be_ab_initio:
            return np.eye(3)
        bonds, spread = (points - points[:, None]).reshape(-1, 3).T, np.zeros((3, 3))
        for cell, hoppings in zip(model.rvectors, model.hamiltonian, strict=True):
            weighted = (bonds + cell[:, None]) * np.abs(hoppings).ravel()
            spread += weighted @ weighted.T
        sizes, axes = np.linalg.eigh(model.lattice.T @ spread @ model.lattice)
        return axes.T[sizes <= _FLAT * sizes[-1]]

    def _offsets_along(self, operation: Operation) -> tuple[Array, Array]:
        """Return components of r less the sites, at a few k-points and at their images."""
        axes = self._axes_of_r
        if not len(axes) or (len(axes) < 3 and operation.is_multiple_of_identity(1)):
            return 0 * self.here[:1], 0 * self.here[:1]
        kpoints = np.vstack([self.kpoints[:2], self.kpoints[:2] @ operation.on_kpoints])
        offsets = with_site_phases(*self._offsets, self.sites, kpoints)
        rotated = axes @ operation.cartesian(self.model.lattice).T
        before, after = (
            np.tensordot(x, y, (1, 1)) for x, y in ((axes, offsets[:2]), (rotated, offsets[2:]))
        )
        return np.concatenate(before), np.concatenate(after)

    @cached_property
    def _offsets(self) -> tuple[Array, Array]:
        return offsets_from_sites(self.model, self.sites)

    def _at_images(self, index: int) -> Array:
        kpoints = self.kpoints @ self.candidates.operations[index].on_kpoints
        return with_site_phases(self.model.rvectors, self.model.hamiltonian, self.sites, kpoints)

    def _on_the_mesh(self, kpoints: Array) -> Array:
        steps = kpoints * (self.evidence.mesh or 0)
        return np.abs(steps - np.rint(steps)).max(axis=1) < 1e-6

    def trusted(self, energies: Array) -> Array:
        """Mark the energies that are exact. Disentanglement need not keep the upper bands."""
        top, count = self.evidence.frozen_max, energies.shape[1]
        frozen = energies < (-np.inf if top is None else top - 0.1)
        return frozen if frozen.any() else frozen | (np.arange(count) < max(2, count / 2))


def _typical(stack: Array) -> float:
    """Return the root of the summed squares of a typical function's terms, from values in k."""
    return float(np.linalg.norm(stack) / np.sqrt(stack[..., 0].size))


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
    """Return the cells and the terms of r(R) less the sites, which rotate like a vector."""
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
