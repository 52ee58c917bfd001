"""Evaluate the quantities that are summed over the zone, on tensor-product meshes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.cores import on_rows
from w90conn.driver.checkpoint import digest
from w90conn.geometry.connection import difference_density
from w90conn.geometry.density import chern_simons_density, density_by_empty_bands
from w90conn.model.fields import (
    Fields,
    MeshFields,
    TrialFields,
    TrialSeries,
    is_point_like,
    split_centres,
)
from w90conn.model.model import Model, Trial, complement, has_smaller_complement
from w90conn.model.terms import home_index

# What double precision leaves in a mean over the zone; part of every error estimate.
ROUND_OFF = 1e-13
# An integrand with more components is watched through this many fixed mixtures of them.
_MIXTURES = 4
_STANDS_OUT = 5  # hoppings rise by less than this at the edge of an ab initio supercell
_DENSITY_SIZE = 10.0  # rad; a hopping changes the density by this times its share in the velocity


@dataclass(frozen=True, eq=False)
class Integral:
    """This is a mean over the zone. A row of ``history`` has points so far, first value, error."""

    value: Array
    error: float
    n_points: int
    history: Array
    tol: float  # that it aimed at in the end


@dataclass(frozen=True, eq=False)
class Tables:
    """A model with its Fourier tables. They are large, so one calculation shares them."""

    model: Model
    fields: MeshFields
    key: str
    aliasing: list[Array]  # of the position matrix, along each axis

    @classmethod
    def of(cls, model: Model, precision: type = float, positions: Array | None = None) -> Tables:
        """Take all six of 𝔸 and its curl, or only the combinations (n, 6) in ``positions``."""
        key = digest(model, precision is np.float32, positions)
        return cls(model, MeshFields(model, precision, positions), key, _position_aliasing(model))


class Integrand(ABC):
    """An integrand is a function of k, which depends only on ``tables`` and ``inputs``."""

    def __init__(self, tables: Tables, n_components: int, varies: Array, *inputs: object) -> None:
        self.n_wann, self.n_components = tables.model.n_wann, n_components
        self.n_rvectors = len(tables.model.rvectors)
        self.varies = varies  # (3,): false along an axis on which it is constant
        self._aliasing, strengths = tables.aliasing, _hopping_strengths(tables.model)
        self.key = digest(type(self).__name__, tables, inputs)
        self._far_hoppings = [_lone_hoppings(x) for x in strengths]
        # Hoppings that all span p cells leave only every p-th harmonic.
        self.periods = np.array([max(1, (np.arange(len(x)) * x).argmax()) for x in strengths])

    @abstractmethod
    def __call__(self, axes: Sequence[Array]) -> Array:
        """Return values (n1·n2·n3, n_components) on the mesh with these coordinates."""

    def hidden_error(self, mesh: Mesh, widest_steps: Array) -> float:
        """Bound what a mesh can miss, with no sign, of the position matrix or of a far hopping.

        ``widest_steps`` are the largest spacings of its points, over those of a uniform mesh.
        """
        resolved = *mesh, *(mesh / widest_steps).astype(int)
        pairs = zip(self._aliasing + self._far_hoppings, resolved, strict=True)
        return float(sum(sizes[n:].max(initial=0) for sizes, n in pairs))

    def divisions_to_see(self, error: float, widest_steps: Array) -> Array:
        """Return the fewest divisions on each axis that keep the hidden error below ``error``."""
        position, hoppings = (
            np.array([1 + np.flatnonzero(x > error).max(initial=0) for x in sizes])
            for sizes in (self._aliasing, self._far_hoppings)
        )
        return np.maximum(position, np.ceil(hoppings * widest_steps + 1e-6))


class InGauge(Integrand):
    """This integrand depends on the model and the trial orbitals at single k-points."""

    def __init__(
        self,
        tables: Tables,
        trial: Trial,
        function: Callable[[Fields, TrialFields], Array],
        n_components: int = 1,
        factor: float = 1,
    ) -> None:
        varies = varying_axes(tables.model, trial)
        super().__init__(tables, n_components, varies, trial, function, factor)
        self.fields = tables.fields
        self.trial = TrialSeries(trial, self.fields.centres)
        self.function, self.factor = function, factor

    def __call__(self, axes: Sequence[Array]) -> Array:
        trials = self.trial.over(axes, self.fields.batch)
        batches = map(self.function, self.fields.over(axes), trials)
        return self.factor * np.concatenate(list(batches)).reshape(-1, self.n_components)


class Invariant(Integrand):
    """This integrand depends only on models. It needs a gap scan of the first, but no gauge."""

    def __init__(
        self, tables: Sequence[Tables], function: Callable[..., Array], n_components: int = 1
    ) -> None:
        varies = np.asarray(np.vstack([x.model.rvectors for x in tables]).any(axis=0))
        super().__init__(tables[0], n_components, varies, list(tables[1:]), function)
        self.fields, self.function = [x.fields for x in tables], function

    def __call__(self, axes: Sequence[Array]) -> Array:
        return self._joined(fields.over(axes) for fields in self.fields)

    def at(self, kpoints: Array) -> Array:
        return self._joined(fields.at(kpoints) for fields in self.fields)

    def _joined(self, fields: Iterable[Iterator[Fields]]) -> Array:
        return np.concatenate(list(map(self.function, *fields))).reshape(-1, self.n_components)


def watched(values: Array) -> Array:
    """Return the components (last axis), or a few fixed mixtures of them if there are many."""
    if values.shape[-1] <= _MIXTURES:
        return values
    return values @ np.random.default_rng(0).choice([-1.0, 1.0], (values.shape[-1], _MIXTURES))


def varying_axes(model: Model, trial: Trial) -> Array:
    return np.asarray(np.vstack([model.rvectors, trial.cells]).any(axis=0))


def handedness(lattice: Array) -> float:
    return float(np.sign(np.linalg.det(lattice)))


class ThetaDensity(InGauge):
    """This is the density whose mean is θ, from the smaller set of bands."""

    def __init__(self, tables: Tables, trial: Trial) -> None:
        self.orbitals, function = trial, chern_simons_density
        if has_smaller_complement(trial):
            self.orbitals, function = complement(trial), density_by_empty_bands
        super().__init__(tables, self.orbitals, function, 1, handedness(tables.model.lattice))


def theta_rate(models: Sequence[Model], step: float, n_occupied: int) -> Invariant:
    """Return the density whose mean is dθ/dλ, from the models at λ, λ − step and λ + step."""
    before, after = (split_centres(model) for model in models[1:])
    factor = handedness(models[0].lattice) / (2 * step)
    density = partial(difference_density, after - before, n_occupied, factor)
    return Invariant([Tables.of(model) for model in models], density)


def _position_aliasing(model: Model) -> list[Array]:
    """Bound each harmonic n of 2π² Tr 𝔸·curl 𝔸 along each axis, in radians.

    A mesh of n divisions takes that harmonic for a part of the mean. The bands know nothing of
    the position matrix, so the gap scan cannot warn of it.
    """
    if is_point_like(model):
        return [np.zeros(0)] * 3
    inverse = np.linalg.inv(model.lattice)
    flat = model.position.reshape(len(model.rvectors), 3, -1).view(model.position.real.dtype)
    grams = on_rows(lambda x: np.einsum("ran,rbn->rab", x, x), flat)
    squares = np.einsum("rab,ab->r", grams, inverse @ inverse.T).clip(0)
    squares[home_index(model.rvectors)] = 0
    curls = squares * (model.rvectors**2).sum(axis=1)

    def profile(orders: Array, weights: Array) -> Array:
        return np.sqrt(np.bincount(np.abs(orders), weights) / 2)

    return [
        2 * np.pi**2 * np.convolve(profile(r, squares), profile(r, curls)) for r in model.rvectors.T
    ]


def _hopping_strengths(model: Model) -> list[Array]:
    """Return, along each axis, the norm of all hoppings that span 0, 1, 2, … cells."""
    squares = np.array([np.vdot(x, x).real for x in model.hamiltonian]) * model.rvectors.any(axis=1)
    return [np.sqrt(np.bincount(np.abs(spans), squares)) for spans in model.rvectors.T]


def _lone_hoppings(strengths: Array) -> Array:
    """Estimate for each n what the hoppings over n/2 cells can add to the harmonics, in radians.

    Only those count that stand out above shorter ones. They make a peak of their own in the
    spectrum, which a mesh shows only if it has twice as many divisions.
    """
    sizes, spans = np.zeros(2 * len(strengths)), np.arange(len(strengths))
    weakest = np.minimum.accumulate(np.append([np.inf] * 2, strengths[1:]))[: len(strengths)]
    lone = strengths * (strengths > _STANDS_OUT * weakest)
    sizes[::2] = _DENSITY_SIZE * spans * lone / (np.linalg.norm(strengths) + 1e-30)
    return sizes
