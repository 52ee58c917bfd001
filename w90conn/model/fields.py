"""Evaluate H, its gradient and the position matrix analytically at any k.

Components are reduced: lengths in lattice vectors, derivatives with respect to 2πk.
For point-like orbitals the centres τ are moved out of the position matrix and into the
derivative,

    ∇_μ X = ∂_μ X − i [τ_μ, X],        ∇_μ g = ∂_μ g − i τ_μ g,

which leaves every formula of ``docs/method.md`` as it is, with no position terms left.
With a full position matrix nothing is moved: τ = 0 here, and ∇ = ∂.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.model.model import Model, Trial
from w90conn.model.series import LazyTerms, MeshSeries, Series
from w90conn.model.terms import home_index

# Matrix elements in one batch of Hamiltonians: large enough to hide the interpreter,
# small enough for the work arrays to stay in cache.
_BATCH_ELEMENTS, _HELD_ELEMENTS = 2**16, 2**20
# With fewer scattered points than this on each plane of constant k_1, plain sums are faster.
_POINTS_PER_PLANE = 5
# Levels up to this many hoppings from zero are rounded by a tenth of the smallest open gap.
_LEVELS_PER_HOPPING = 30


class Fields(NamedTuple):
    """This holds the model on a batch of k-points; N is the number of Wannier functions."""

    hamiltonian: Array  # (k, N, N)
    velocity: Array  # (k, 3, N, N): ∇H
    position: Array | None = None  # (k, 6, N, N): 𝔸, then its curl


class TrialFields(NamedTuple):
    """This holds J trial orbitals on a batch; the first axis has length 1 if they are constant."""

    value: Array  # (k, N, J): g
    moment: Array  # (k, 3, N, J): i∇g


def batch_size(n_wann: int) -> int:
    return max(min(6, points_in_memory(n_wann) // 4), _BATCH_ELEMENTS // n_wann**2, 1)


def points_in_memory(n_wann: int) -> int:
    """Return how many k-points a thread may hold at once: about 100 MB of them, or else a few."""
    return max(4, _HELD_ELEMENTS // n_wann**2)


def reduced_centres(model: Model) -> Array:
    return model.centres @ np.linalg.inv(model.lattice)


def bond_factors(centres: Array) -> Array:
    """Return i(τ_n − τ_m), shape (3, N, N). ∇X − ∂X is this times X, element by element."""
    return 1j * (centres.T[:, None, :] - centres.T[:, :, None])


def typical_hopping(model: Model) -> float:
    """Return the root of the summed squares of one function's hoppings to other cells, in eV."""
    squares = np.array([np.vdot(x, x).real for x in model.hamiltonian])
    return float(np.sqrt(squares @ model.rvectors.any(axis=1) / model.n_wann))


def is_point_like(model: Model) -> bool:
    home = home_index(model.rvectors)
    diagonal = np.einsum("cnn->cn", model.position[home])
    if np.count_nonzero(model.position[home]) > np.count_nonzero(diagonal):
        return False
    return not (model.position[:home].any() or model.position[home + 1 :].any())


def split_centres(model: Model) -> Array:
    """Return the centres (N, 3; reduced) that go into ∇ and not into the position matrix."""
    return reduced_centres(model) * is_point_like(model)


def _split_position(model: Model, wanted: Array | None = None) -> tuple[Array, LazyTerms | None]:
    """Return the centres that go into ∇, and the Fourier terms (6, N, N) of 𝔸 and its curl.

    If only some combinations (n, 6) of those six are ``wanted``, the terms are those.
    """
    if is_point_like(model):
        return reduced_centres(model), None
    to_reduced = np.tile(np.linalg.inv(model.lattice).T, (len(model.rvectors), 1, 1))
    to_curl = 1j * np.cross(model.rvectors[:, :, None], to_reduced, axis=1)
    mixing, position = np.hstack([to_reduced, to_curl]), model.position.reshape(len(to_curl), 3, -1)
    mixing = mixing if wanted is None else wanted @ mixing
    terms = LazyTerms(
        (mixing.shape[1], model.n_wann, model.n_wann), lambda i: mixing[i] @ position[i]
    )
    return np.zeros((model.n_wann, 3)), terms


class PointFields:
    """This evaluates a model at scattered k-points.

    With ``points`` (N, 3; reduced) the orbitals are taken as point-like and sitting there.
    """

    def __init__(self, model: Model, points: Array | None = None) -> None:
        self.n_wann = model.n_wann
        self.centres, terms = _split_position(model) if points is None else (points, None)
        self.bonds = bond_factors(self.centres)
        series = partial(Series, model.rvectors, hermitian=True)
        self.hamiltonian = series(model.hamiltonian)
        self.position = None if terms is None else series(terms)

    def hamiltonian_at(self, kpoints: Array) -> Array:
        return self.hamiltonian.at(kpoints)

    def at(self, kpoints: Array) -> Fields:
        stack = self.hamiltonian.with_gradient(kpoints)
        h, velocity = stack[:, 0], stack[:, 1:]
        if self.position:
            return Fields(h, velocity, self.position.at(kpoints))
        velocity += self.bonds * h[:, None]
        return Fields(h, velocity)


class SearchFields(PointFields):
    """This evaluates a model faster in searches, whose points lie on few planes of constant k_1.

    On such planes the hoppings are summed in single precision. That errs by 1e-7 of a hopping,
    far below the smallest gap that counts as open. H stays in it, unless levels far from the zero
    of energy would add more rounding. Lone points keep double precision.
    """

    def __init__(self, model: Model, points: Array) -> None:
        super().__init__(model, points)
        hops = np.asarray(model.rvectors.any(axis=1))
        self.on_site = model.hamiltonian[~hops].sum(axis=0)
        if np.abs(self.on_site).max() < _LEVELS_PER_HOPPING * typical_hopping(model):
            self.on_site = self.on_site.astype(np.complex64)
        hoppings = LazyTerms(
            (self.n_wann,) * 2, lambda i: model.hamiltonian[i] * hops[i, None, None]
        )
        self.hoppings = MeshSeries(model.rvectors, hoppings, np.float32, hermitian=True)

    def hamiltonian_at(self, kpoints: Array) -> Array:
        if not _share_planes(kpoints):
            return super().hamiltonian_at(kpoints)
        return self.hoppings.on_planes(kpoints)[:, 0] + self.on_site

    def at(self, kpoints: Array) -> Fields:
        return self.roughly_at(kpoints) if _share_planes(kpoints) else super().at(kpoints)

    def roughly_at(self, kpoints: Array) -> Fields:
        """Sum the hoppings in single precision, wherever the points lie."""
        if _share_planes(kpoints):
            stack = self.hoppings.on_planes(kpoints, gradient=True)
        else:
            (stack,) = self.hoppings.at(kpoints, len(kpoints), gradient=True)
        h = stack[:, 0] + self.on_site
        stack[:, 1:] += self.bonds.astype(stack.dtype) * h.astype(stack.dtype)[:, None]
        return Fields(h, stack[:, 1:])


def _share_planes(kpoints: Array) -> bool:
    return len(kpoints) >= _POINTS_PER_PLANE * len(np.unique(kpoints[:, 0])) > 0


class MeshFields:
    """This evaluates a model a batch at a time: on tensor-product meshes, or slower elsewhere."""

    def __init__(self, model: Model, precision: type = float, wanted: Array | None = None) -> None:
        self.batch = batch_size(model.n_wann)
        self.centres, terms = _split_position(model, wanted)
        series = partial(MeshSeries, model.rvectors, precision=precision, hermitian=True)
        self.hamiltonian = series(model.hamiltonian)
        self.position = None if terms is None else series(terms)
        self.bonds = bond_factors(self.centres).astype(self.hamiltonian.storage.complex)

    def over(self, axes: Sequence[Array]) -> Iterator[Fields]:
        return self._walk(MeshSeries.over, axes)

    def at(self, kpoints: Array) -> Iterator[Fields]:
        return self._walk(MeshSeries.at, kpoints)

    def _walk(self, sums: Callable[..., Iterator[Array]], where: object) -> Iterator[Fields]:
        positions = sums(self.position, where, self.batch) if self.position else None
        for h in sums(self.hamiltonian, where, self.batch, gradient=True):
            if positions:
                yield Fields(h[:, 0], h[:, 1:], next(positions)[:, 0])
            else:
                for mu, bonds in enumerate(self.bonds, 1):
                    h[:, mu] += bonds * h[:, 0]
                yield Fields(h[:, 0], h[:, 1:])


class TrialSeries:
    """This evaluates trial orbitals, given the centres that the model's fields put into ∇."""

    def __init__(self, trial: Trial, centres: Array) -> None:
        moments = (centres.T + trial.cells[:, :, None])[..., None] * trial.coefficients[:, None]
        terms = np.concatenate([trial.coefficients[:, None], moments], axis=1)
        self.constant = None if trial.cells.any() else self._split(terms.sum(axis=0)[None])
        self.points = Series(-trial.cells, terms)
        self.meshes = MeshSeries(-trial.cells, terms)

    def at(self, kpoints: Array) -> TrialFields:
        return self.constant or self._split(self.points.at(kpoints))

    def over(self, axes: Sequence[Array], batch: int) -> Iterator[TrialFields]:
        if self.constant:
            return repeat(self.constant)
        return (self._split(stack[:, 0]) for stack in self.meshes.over(axes, batch))

    @staticmethod
    def _split(stack: Array) -> TrialFields:
        return TrialFields(stack[:, 0], stack[:, 1:])
