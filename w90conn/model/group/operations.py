"""The operations that a crystal's sites allow, each with and without time reversal."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import spglib

from w90conn.arrays import Array, unique_rows
from w90conn.model.group.sites import Sites
from w90conn.model.lattice import closed_under, integer_inverse, reducing_matrix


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
        """Tell whether an operation reverses time, turns nothing, and is its own inverse."""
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
