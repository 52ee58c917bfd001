"""The sites of a model, and the operations that permute them, which are the candidates.

The centre of one function need not map onto that of another: a rotation mixes p_x with p_y, and
hybrids with each other. The set of all functions on an atom does map onto such a set.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import spglib
from scipy.sparse.csgraph import connected_components

from w90conn.arrays import Array, unique_rows
from w90conn.model.lattice import (
    EQUALLY_NEAR,
    NEIGHBOUR_CELLS,
    ON_ONE_ATOM,
    ONE_SITE,
    closed_under,
    distances,
    element_of,
    integer_inverse,
    reduce_cell,
    reducing_matrix,
    shortest_images,
)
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


@dataclass(frozen=True, eq=False)
class Operation:
    """The map x → W x + t of reduced coordinates, perhaps followed by time reversal."""

    rotation: Array  # W, whole numbers
    translation: Array
    is_antiunitary: bool
    targets: Array  # (sites,): the site onto which each one falls
    cells: Array  # (sites, 3): and in which cell

    @cached_property
    def on_kpoints(self) -> Array:
        """The matrix M with which a reduced k-point goes to k M."""
        return integer_inverse(self.rotation) * (-1 if self.is_antiunitary else 1)

    @cached_property
    def is_proper(self) -> bool:
        return bool(np.linalg.det(self.rotation) > 0)

    @property
    def reverses_theta(self) -> bool:
        return self.is_proper == self.is_antiunitary

    def is_multiple_of_identity(self, sign: int) -> bool:
        return bool((self.rotation == sign * np.eye(3)).all())

    @property
    def is_inversion_or_identity(self) -> bool:
        """Tell whether the rotation is ±1, whatever the translation and time reversal."""
        return self.is_multiple_of_identity(1) or self.is_multiple_of_identity(-1)

    @property
    def is_inversion(self) -> bool:
        return self.is_multiple_of_identity(-1) and not self.is_antiunitary

    @property
    def is_time_reversal(self) -> bool:
        """Tell whether it is time reversal alone, with no translation."""
        stays = (self.targets == np.arange(len(self.targets))).all()
        return bool(self.is_antiunitary and self.is_multiple_of_identity(1) and stays)

    @property
    def is_mirror(self) -> bool:
        """Tell whether it is a reflection or a glide, without time reversal."""
        return bool(np.trace(self.rotation) == 1 and not (self.is_proper or self.is_antiunitary))

    def moves_any_bond(self, cells: Array) -> bool:
        """Tell whether it changes any term of H that reaches these cells."""
        moves_sites = (self.targets != np.arange(len(self.targets))).any()
        return bool(self.is_antiunitary or moves_sites or (cells @ self.rotation.T != cells).any())

    @property
    def name(self) -> str:
        sign = 1 if self.is_proper else -1
        order = {3: "", -1: "two", 0: "three", 1: "four", 2: "six"}[sign * np.trace(self.rotation)]
        if self.is_time_reversal:
            return "time reversal"
        if self.is_proper and not order:
            moves = (self.targets != np.arange(len(self.targets))).any()
            spatial = "a translation" if moves else "the identity"
        elif self.is_proper:
            spatial = f"a {order}fold rotation"
        else:
            plain = {"": "inversion", "two": "a reflection"}
            spatial = plain.get(order, f"a {order}fold rotoinversion")
        return spatial + " with time reversal" * self.is_antiunitary

    def cartesian(self, lattice: Array) -> Array:
        """Return the rotation as it acts on Cartesian column vectors."""
        return lattice.T @ self.rotation @ np.linalg.inv(lattice.T)


class Candidates:
    """The space group of the sites, times time reversal. The identity comes first."""

    TIME_REVERSAL = 1  # its place in the list

    def __init__(self, sites: Sites) -> None:
        found = sorted(_spatial_operations(sites), key=_plainest_first)
        # The sites are made exactly symmetric, or their phases in H(k) would add to each misfit.
        returned = [
            (sites.positions[x.targets] + x.cells - x.translation) @ integer_inverse(x.rotation).T
            for x in found
        ]
        self.sites = replace(sites, positions=np.mean(returned, axis=0))
        self.operations = [
            Operation(x.rotation, x.translation, reverses, x.targets, x.cells)
            for x in found
            for reverses in (False, True)
        ]

    def __len__(self) -> int:
        return len(self.operations)

    @cached_property
    def products(self) -> Array:
        """Entry (a, b) is the place of operation b followed by operation a."""
        spatial = self.operations[::2]
        rotations = np.array([x.rotation for x in spatial])
        targets = np.array([x.targets for x in spatial])
        # The rotation and the image of one site tell the operations apart.
        matrices = (rotations[:, None] @ rotations).reshape(-1, 9)
        label = unique_rows(np.column_stack([matrices, targets[:, targets[:, 0]].ravel()]))[1]
        table = np.argsort(label[: len(spatial)])[label].reshape(len(spatial), -1)
        return 2 * np.kron(table, np.ones((2, 2), int)) + np.tile([[0, 1], [1, 0]], table.shape)

    def can_pair_spins(self, index: int) -> bool:
        """Tell whether an operation reverses time, rotates nothing, and is its own inverse."""
        operation, is_involution = self.operations[index], not self.products[index, index]
        return operation.is_antiunitary and operation.is_inversion_or_identity and is_involution

    def generated_by(self, members: Iterable[int]) -> Array:
        """Return the smallest group that holds these operations."""
        return closed_under(self.products, np.union1d([0], list(members)).astype(int))

    def subgroup(self, allowed: Array) -> Array:
        """Grow a group by each of these operations whose products are all among them."""
        members = np.zeros(1, int)
        for i in allowed.tolist():
            if i not in members:
                larger = self.generated_by([*members, i])
                members = larger if np.isin(larger, allowed).all() else members
        return members


def call_spglib(name: str, *arguments: Any) -> Any:
    """Return what this function of spglib gives, or None where it finds no answer."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        try:
            return getattr(spglib, name)(*arguments)
        except getattr(spglib, "SpglibError", ()):  # before version 2.7 it returns None instead
            return None


def _spatial_operations(sites: Sites) -> Iterable[Operation]:
    # spglib misses operations in a sheared cell.
    basis = reducing_matrix(sites.lattice)
    inverse = integer_inverse(basis)
    cell = basis @ sites.lattice, sites.positions @ inverse, sites.kinds
    found = call_spglib("get_symmetry", cell, sites.tolerance)
    pairs = [(np.eye(3, dtype=int), np.zeros(3))]
    if found is not None:
        pairs = list(zip(found["rotations"], found["translations"], strict=True))
    unlike = sites.kinds != sites.kinds[:, None]
    for own, shift in pairs:
        rotation = basis.T @ own @ inverse.T
        steps = (sites.positions @ rotation.T + shift @ basis)[:, None] - sites.positions
        distances = np.linalg.norm((steps - np.rint(steps)) @ sites.lattice, axis=2)
        targets = np.where(unlike, np.inf, distances).argmin(axis=1)
        steps = steps[np.arange(len(targets)), targets]
        translation = shift @ basis - (steps - np.rint(steps)).mean(axis=0)
        whole = np.floor(translation + 1e-6)
        cells = (np.rint(steps) - whole).astype(int)
        yield Operation(rotation, translation - whole, False, targets, cells)


def _plainest_first(operation: Operation) -> tuple[Any, ...]:
    signs = [not operation.is_multiple_of_identity(sign) for sign in (1, -1)]
    return *signs, *operation.rotation.ravel(), *operation.targets
