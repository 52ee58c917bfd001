"""The sites among which a symmetry permutes the functions of a model.

The centre of one function need not map onto that of another: a rotation mixes p_x with p_y, and
hybrids with each other. The set of all functions on an atom does map onto such a set.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from w90conn.arrays import Array, unique_rows
from w90conn.model.lattice import NEIGHBOUR_CELLS, distances, reduce_cell, shortest_images
from w90conn.model.places import EQUALLY_NEAR, ON_ONE_ATOM, ONE_SITE, element_of
from w90conn.model.terms import ModelArrays, hopping_positions

# How far an operation may put a site from its image, in Å. The hoppings have the last word.
_ATOM_TOLERANCE, _CENTRE_TOLERANCE = 0.02, 0.08
_ABOVE_THE_NOISE, _LOUDEST_NOISE = 5, 2e-3  # in the noise's own size, and in the largest hopping
_USUAL_BOND = 3.0  # Å


@dataclass(frozen=True, eq=False)
class Sites:
    """The places that hold functions, followed by any atoms that hold none."""

    lattice: Array
    positions: Array  # (sites, 3), reduced
    kinds: Array  # (sites,): only sites of one kind can be images of each other
    of_function: Array  # (N,): the site of each function
    cells: Array  # (N, 3): the cell of that site in which the function lies
    tolerance: float  # Å

    @cached_property
    def members(self) -> list[Array]:
        """The functions on each site that has any."""
        return [np.flatnonzero(self.of_function == s) for s in range(self.of_function.max() + 1)]

    @property
    def points(self) -> Array:
        """The reduced position of each function's site, in that function's own cell."""
        return self.positions[self.of_function] + self.cells

    def bond_lengths(self, rvectors: Array) -> Array:
        """Return the distance in Å between the sites of each term (R, N, N)."""
        points = self.points
        bonds = (points - points[:, None]).reshape(-1, 3) @ self.lattice
        return distances(rvectors @ self.lattice, bonds).reshape(len(rvectors), len(points), -1)


def ways_to_group(model: ModelArrays, *, has_cell: bool) -> Iterator[Sites]:
    """Group the functions by their atoms, and then by their centres ever more coarsely."""
    lattice = model.lattice if has_cell else _lattice_of_the_hoppings(model)
    centres = model.centres @ np.linalg.solve(model.lattice, lattice)
    elements = np.unique([element_of(x) for x in model.symbols], return_inverse=True)[1]
    atoms, cell, seen = model.atoms_cart, reduce_cell(lattice), set()
    if len(atoms):
        # An atom that is listed twice would crash spglib 2.5.
        apart = np.linalg.norm(shortest_images(atoms - atoms[:, None], cell), axis=2)
        distinct = ~np.tril(apart < 2 * _CENTRE_TOLERANCE, -1).any(axis=1)
        atoms, elements = atoms[distinct], elements[distinct]
        steps = shortest_images(atoms - centres[:, None], cell)
        lengths = np.linalg.norm(steps[:, :, None] + NEIGHBOUR_CELLS @ cell, axis=3)
        first, second = np.sort(lengths.reshape(len(centres), -1))[:, :2].T
        if (second - first).min() > EQUALLY_NEAR:
            nearest = lengths.min(axis=2).argmin(axis=1)
            used, site = np.unique(nearest, return_inverse=True)
            order = np.append(used, np.setdiff1d(np.arange(len(atoms)), used))
            places = centres + steps[np.arange(len(centres)), nearest]
            yield _sites(lattice, atoms[order], elements[order], site, places, _ATOM_TOLERANCE)
    steps = shortest_images(centres - centres[:, None], cell)
    for reach in (_ATOM_TOLERANCE / 2, ONE_SITE, ON_ONE_ATOM):
        count, site = connected_components(np.linalg.norm(steps, axis=2) < reach, directed=False)
        together = site == site[:, None]
        places = centres + (steps * together[..., None]).sum(axis=1) / together.sum(axis=1)[:, None]
        middles = places[np.unique(site, return_index=True)[1]]
        # A chain of functions that leads round the cell has no middle.
        if count not in seen and np.abs(shortest_images(places - middles[site], cell)).max() < 1e-6:
            labels = np.append(np.full(count, -1), elements)
            tolerance = min(2 * reach, _CENTRE_TOLERANCE)
            yield _sites(lattice, np.vstack([middles, atoms]), labels, site, places, tolerance)
        seen.add(count)


def within_its_range(model: ModelArrays, sites: Sites) -> ModelArrays:
    """Drop the bonds beyond the last hopping that stands out, if all long ones hold faint noise.

    Noise on very many terms adds up, though most of them lie where there is no hopping to judge.
    """
    sizes, lengths = np.abs(model.hamiltonian), sites.bond_lengths(model.rvectors)
    outer = sizes[lengths >= np.median(lengths)]
    noise = np.sqrt(np.mean(outer**2))
    if np.mean(outer > 0) < 0.9 or noise >= _LOUDEST_NOISE * sizes[lengths > sites.tolerance].max(
        initial=0
    ):
        return model
    reach = lengths[sizes > _ABOVE_THE_NOISE * noise].max() + sites.tolerance
    return replace(model, hamiltonian=model.hamiltonian * (lengths <= reach))


def _sites(
    lattice: Array, positions: Array, labels: Array, site: Array, places: Array, tolerance: float
) -> Sites:
    inverse, counts = np.linalg.inv(lattice), np.bincount(site, minlength=len(positions))
    kinds = unique_rows(np.column_stack([labels, counts]).astype(int))[1]
    cells = np.rint((places - positions[site]) @ inverse).astype(int)
    return Sites(lattice, positions @ inverse, kinds, site, cells, tolerance)


def _lattice_of_the_hoppings(model: ModelArrays) -> Array:
    """Make up a cell in which the hoppings are isotropic. It has every symmetry that they have."""
    spread = hopping_positions(model.rvectors, model.hamiltonian)[2]
    sizes, axes = np.linalg.eigh(spread / (np.trace(spread) + 1e-30))
    # A direction without hopping gets a length that no other has.
    lattice = axes / np.sqrt(np.maximum(sizes, 1e-3 * np.array([1.0, 1.3, 1.7])))
    return _USUAL_BOND * lattice * np.sign(np.linalg.det(lattice))
