"""Generated crystals of every physical kind, in real cells, each with the indices that it has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import models
import numpy as np
from models import AXES, GAMMA
from numpy.random import Generator

from w90conn import Model
from w90conn.arrays import Array
from w90conn.model.pairing import PAULI

BULK_CELLS = (
    4.0 * np.eye(3),
    2.8 * (1 - np.eye(3)),
    np.array([[3.6, 0, 0], [-1.8, 1.8 * 3**0.5, 0], [0, 0, 5.5]]),
    np.array([[3.4, 0, 0], [0.9, 3.6, 0], [-0.7, 0.8, 4.1]]),
)
IN_PLANE = np.array([1, 1, 0])


@dataclass(frozen=True)
class Crystal:
    """The Fermi level is at zero. A crystal with no gap there has no ``n_occupied``."""

    model: Model
    n_occupied: int | None
    spinors: bool = True
    z2: tuple[int, ...] | None = None
    chern: tuple[int, int, int] = (0, 0, 0)
    dimensions: int = 3


def placed(model: Model, lattice: Array, sites: Array) -> Model:
    """The hoppings in this cell, with equally many functions on each of the reduced ``sites``."""
    atoms = np.reshape(sites, (-1, 3)) @ lattice
    centres = np.repeat(atoms, model.n_wann // len(atoms), axis=0)
    model = Model.from_arrays(lattice, model.rvectors, model.hamiltonian, centres=centres)
    return replace(model, symbols=("H",) * len(atoms), atoms_cart=atoms)


def in_bulk_cell(rng: Generator, model: Model, n_sites: int = 2) -> Model:
    sites = rng.uniform(-0.12, 0.12, (rng.choice([1, n_sites]), 3))
    return placed(model, BULK_CELLS[rng.integers(len(BULK_CELLS))], sites)


def on_site(model: Model, term: Array) -> Model:
    home = ~model.rvectors.any(axis=1)[:, None, None]
    return replace(model, hamiltonian=model.hamiltonian + home * term)


def _dirac(rng: Generator, sign: int, magnetic: float = 0, axes: Array | float = 1) -> Model:
    hops, velocities = rng.uniform(0.8, 1.2, (2, 3)) * axes
    return models.dirac(sign * rng.uniform(0.3, 0.9), hops, velocities, magnetic)


def _stacked(rng: Generator, height: float) -> Array:
    lattice = BULK_CELLS[rng.choice([0, 2])].copy()
    lattice[2, 2] = height
    return lattice


def ordinary(rng: Generator) -> Crystal:
    return Crystal(in_bulk_cell(rng, _dirac(rng, 1)), 2, z2=(0, 0, 0, 0))


def spinless(rng: Generator) -> Crystal:
    terms = [(r, 0.3 * rng.normal(size=(4, 4))) for r in AXES]
    model = models.from_terms([(0 * AXES[0], np.diag([-2.0, -1.6, 1.6, 2])), *terms])
    return Crystal(in_bulk_cell(rng, model), 2, spinors=False)


def magnetoelectric(rng: Generator) -> Crystal:
    return Crystal(in_bulk_cell(rng, _dirac(rng, 1, rng.uniform(0.3, 0.8))), 2)


def dimerised(rng: Generator) -> Crystal:
    """The strongest hopping between its two sites is on the longer of their bonds."""
    model = _dirac(rng, 1, 0.5, np.array([0.3, 0.5, 0.5]))
    model = on_site(model, rng.uniform(0.8, 1.2) * GAMMA[0])
    x = rng.uniform(0.3, 0.36)
    return Crystal(placed(model, np.diag([5.0, 4, 4]), np.outer([-1, 1], [x, 0.05, 0.05])), 2)


def strong(rng: Generator) -> Crystal:
    return Crystal(in_bulk_cell(rng, _dirac(rng, -1)), 2, z2=(1, 0, 0, 0))


def weak(rng: Generator) -> Crystal:
    model = _dirac(rng, -1, axes=np.array([1, 1, 0.1]))
    return Crystal(in_bulk_cell(rng, model), 2, z2=(0, 0, 0, 1))


def _two_bands(rng: Generator, along_z: float) -> Model:
    terms = [(0 * AXES[0], rng.uniform(0.9, 1.4) * PAULI[2]), (AXES[2], along_z * PAULI[2])]
    return models.from_terms(terms + [(AXES[i], -PAULI[2] - 1j * PAULI[i]) for i in range(2)])


def chern(rng: Generator) -> Crystal:
    return Crystal(in_bulk_cell(rng, _two_bands(rng, 0.2), 1), 1, chern=(0, 0, -1))


def weyl(rng: Generator) -> Crystal:
    model = on_site(_two_bands(rng, 1.0), 0.7 * PAULI[2])
    return Crystal(in_bulk_cell(rng, model, 1), None)


def axion(rng: Generator) -> Crystal:
    """An antiferromagnet of layers that lie far apart, with one site each, as MnBi₂Te₄."""
    model = models.supercell(_dirac(rng, -1, axes=np.array([1, 1, 0.6])), (1, 1, 2))
    exchange = rng.uniform(0.08, 0.15) * np.kron(PAULI[2], np.kron(np.eye(2), PAULI[2]))
    sites = np.array([[0, 0, -0.25], [0, 0, 0.25]])
    return Crystal(placed(on_site(model, exchange), _stacked(rng, rng.uniform(12, 28)), sites), 4)


def metal(rng: Generator) -> Crystal:
    """Half-filled bands, above a deep pair with a wide gap."""

    def band(level: float, hop: float) -> Model:
        terms = [(r, hop * rng.uniform(0.8, 1.2) * np.eye(2)) for r in AXES]
        return models.from_terms([(0 * AXES[0], level * np.eye(2)), *terms])

    parts = [band(-6, 0.2), *(band(0.3 * n, 0.7) for n in range(rng.integers(1, 3)))]
    return Crystal(in_bulk_cell(rng, models.direct_sum(*parts), 1), None)


def layer(rng: Generator) -> Crystal:
    sign = rng.choice([-1, 1])
    sites = np.outer([-1, 1], [0.05, 0, 0.04]) + (0, 0, rng.choice([0, 0.5]))
    model = placed(_dirac(rng, sign, axes=IN_PLANE), _stacked(rng, 20), sites)
    return Crystal(model, 2, z2=(int(sign < 0),), dimensions=2)


def slab(rng: Generator) -> Crystal:
    """Layers of a topological insulator between opposite surface fields, with little vacuum."""
    count = int(rng.integers(3, 6))
    whole = models.supercell(_dirac(rng, -1), (1, 1, count))
    inside = whole.rvectors[:, 2] == 0
    faces = np.diag([1, *[0] * (count - 2), -1]) * rng.choice([-0.6, 0.6])
    model = replace(whole, rvectors=whole.rvectors[inside], hamiltonian=whole.hamiltonian[inside])
    model = on_site(model, np.kron(faces, np.kron(np.eye(2), PAULI[2])))
    height = 5.0 * (count - 1) + 9
    sites = np.outer(np.arange(count) - (count - 1) / 2, [0, 0, 5 / height])
    return Crystal(placed(model, _stacked(rng, height), sites), 2 * count, dimensions=2)


def weak_stack(rng: Generator) -> Crystal:
    """Layers close to their own inversion, which a weak coupling makes a strong insulator."""
    coupling = rng.uniform(0.01, 0.018)
    model = models.dirac(-coupling, np.array([1, 1, coupling]), np.array([1, 1, coupling]))
    lattice = _stacked(rng, rng.uniform(7.2, 10))
    return Crystal(placed(model, lattice, np.zeros(3)), 2, z2=(1, 0, 0, 0))


KINDS: dict[str, Callable[[Generator], Crystal]] = {
    make.__name__.replace("_", " "): make
    for make in (
        *(ordinary, spinless, magnetoelectric, dimerised, strong, weak, chern, axion),
        *(metal, weyl, layer, slab, weak_stack),
    )
}
