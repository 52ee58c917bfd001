"""Supercells and fields, as a record from which both the new model and its origin can be had.

The functions and the atoms of a supercell are listed cell by cell.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Generic, Self

import numpy as np

from w90conn.arrays import Array, format_ranges, product_points, unique_rows
from w90conn.errors import InputError
from w90conn.model.lattice import (
    EQUALLY_NEAR,
    ONE_SITE,
    element_of,
    periodic_distances,
    reduce_cell,
    shortest_images,
)
from w90conn.model.pairing import Sigma
from w90conn.model.terms import M, ModelArrays, Terms, home_index, with_terms
from w90conn.spelling import Field, parse_supercell

Z_AXIS = np.array([0.0, 0.0, 1.0])
_MOST_FUNCTIONS, _MOST_BYTES = 2000, 4e9


@dataclass(frozen=True, eq=False)
class Changes(Generic[M]):
    """The supercells and the fields that are added to a model, from which they make another."""

    origin: M
    find_sigma: Callable[[str | None], Sigma]  # of the origin; it takes the order of the spins
    without_fields: M  # in the new cell
    potentials: Array  # (N,), in eV
    exchange: Array  # (N, 3), in eV
    sigma: Sigma | None = None  # in the new cell, once an exchange field has needed it
    spin_order: str | None = None
    matrices: tuple[Array, ...] = ()  # of the supercells, in turn
    words: tuple[str, ...] = ()

    @classmethod
    def start(cls, model: M, find_sigma: Callable[[str | None], Sigma]) -> Changes[M]:
        return cls(model, find_sigma, model, np.zeros(model.n_wann), np.zeros((model.n_wann, 3)))

    @property
    def n_cells(self) -> int:
        return self.without_fields.n_wann // self.origin.n_wann

    @property
    def has_fields(self) -> bool:
        return bool(self.potentials.any() or self.exchange.any())

    def repeated(self, matrix: Array) -> Self:
        count, is_diagonal = round(np.linalg.det(matrix)), np.count_nonzero(matrix) == 3
        shape = np.diag(matrix) if is_diagonal and np.diag(matrix).all() else matrix.ravel()
        return replace(
            self,
            without_fields=supercell(self.without_fields, matrix),
            potentials=np.tile(self.potentials, count),
            exchange=np.tile(self.exchange, (count, 1)),
            sigma=self.sigma and _repeated_sigma(self.sigma, matrix),
            matrices=(*self.matrices, matrix),
            words=(*self.words, f"supercell {' '.join(map(str, shape))}"),
        )

    def with_field(self, field: Field, axis: Array = Z_AXIS) -> Self:
        """Add a field on some atoms. An exchange of one number points along ``axis``."""
        shares, place = functions_at(self.without_fields, field)
        words = f"{field.describe(axis)} on {place}"
        if field.kind == "potential":
            return self.with_potentials(shares * field.values[0], words)
        return self.with_exchange(np.outer(shares, field.vector(axis)), words)

    def with_potentials(self, energies: Array, words: str) -> Self:
        return replace(self, potentials=self.potentials + energies, words=(*self.words, words))

    def with_exchange(self, vectors: Array, words: str) -> Self:
        return replace(self, exchange=self.exchange + vectors, words=(*self.words, words))

    def with_sigma(self, spin_order: str | None) -> Self:
        """Find σ, if an exchange field needs it. A ``spin_order`` overrules an earlier one."""
        sigma = self.sigma_in_the_new_cell(spin_order) if self.exchange.any() else None
        return replace(self, sigma=sigma, spin_order=spin_order or self.spin_order)

    def sigma_in_the_new_cell(self, spin_order: str | None) -> Sigma:
        if self.sigma and spin_order in (None, self.spin_order):
            return self.sigma
        sigma = self.find_sigma(spin_order or self.spin_order)
        return reduce(_repeated_sigma, self.matrices, sigma)

    def applied(self) -> M:
        """Return the model with all the changes."""
        added = field_terms(self.potentials, self.exchange, self.sigma)
        return with_terms(self.without_fields, *added)


def field_terms(potentials: Array, exchange: Array, sigma: Sigma | None) -> list[Terms]:
    """Return the terms V and M·σ, as far as there are any."""
    terms = [Terms.on_sites(potentials)] if potentials.any() else []
    if exchange.any():
        assert sigma
        terms.append(exchange_terms(exchange, sigma))
    return terms


def exchange_terms(exchange: Array, sigma: Sigma) -> Terms:
    """Return M·σ, for a field (N, 3) on each function. Between two, M is the mean of theirs."""
    means = (exchange + exchange[:, None]) / 2
    return Terms(sigma.rvectors, np.einsum("mnc,rcmn->rmn", means, sigma.terms))


def _repeated_sigma(sigma: Sigma, matrix: Array) -> Sigma:
    return Sigma(*repeated(sigma.rvectors, sigma.terms, matrix), sigma.source)


def supercell_matrix(repeats: Any) -> Array:
    """Turn three whole numbers, or nine, into the new lattice vectors in terms of the old."""
    return np.reshape(parse_supercell("supercell", repeats), (3, 3))


def supercell(model: M, matrix: Array) -> M:
    if (size := round(np.linalg.det(matrix)) * model.n_wann) > _MOST_FUNCTIONS:
        raise InputError(
            f"--supercell makes {size} functions; at most {_MOST_FUNCTIONS} can be used"
        )
    rvectors, hamiltonian = repeated(model.rvectors, model.hamiltonian, matrix)
    position = repeated(model.rvectors, model.position, matrix)[1]
    shifts = _cells_within(matrix) @ model.lattice
    np.einsum("cnn->nc", position[home_index(rvectors)])[:] += np.repeat(shifts, model.n_wann, 0)
    atoms = (shifts[:, None] + model.atoms_cart).reshape(-1, 3)
    lattice, symbols = matrix @ model.lattice, model.symbols * len(shifts)
    return type(model)(lattice, rvectors, hamiltonian, position, symbols, atoms)


def repeated(rvectors: Array, terms: Array, matrix: Array) -> tuple[Array, Array]:
    """Return the lattice vectors of the supercell, and these terms (R, ..., N, N) in it."""
    cells, size = _cells_within(matrix), terms.shape[-1]
    ends = (cells[:, None] + rvectors).reshape(-1, 3)
    whole = np.floor(ends @ np.linalg.inv(matrix) + 1e-9).astype(int)
    label = unique_rows(np.vstack([cells, ends - whole @ matrix]))[1]
    column = np.argsort(label[: len(cells)])[label[len(cells) :]]
    new, place = unique_rows(whole)
    if (needed := 64.0 * len(new) * (len(cells) * size) ** 2) > _MOST_BYTES:
        raise InputError(
            f"the supercell needs {needed / 1e9:.0f} GB, and at most {_MOST_BYTES / 1e9:.0f} are "
            "allowed; give a smaller --supercell",
            "out-of-memory",
        )
    blocks = np.zeros((len(new), *terms.shape[1:-2], len(cells), size, len(cells), size), complex)
    for row, (targets, columns) in enumerate(
        zip(place.reshape(len(cells), -1), column.reshape(len(cells), -1), strict=True)
    ):
        blocks[..., row, :, :, :][targets, ..., columns, :] = terms
    return new, blocks.reshape(*blocks.shape[:-4], len(cells) * size, -1)


def _cells_within(matrix: Array) -> Array:
    """List the old lattice vectors that lie in the new cell, starting with zero."""
    low, high = np.minimum(matrix, 0).sum(axis=0), np.maximum(matrix, 0).sum(axis=0)
    points = product_points([np.arange(a, b + 1) for a, b in zip(low, high, strict=True)])
    reduced = (points @ np.linalg.inv(matrix)).round(9)
    inside = ((reduced >= 0) & (reduced < 1)).all(axis=1)
    return points[inside][np.lexsort(reduced[inside].T[::-1])].astype(int)


def functions_at(model: ModelArrays, field: Field) -> tuple[Array, str]:
    """Return each function's share of a field, and words for its place.

    A function belongs to its nearest atom. One in the middle of a bond is shared.
    """
    if field.where.lower() == "all":
        return np.ones(model.n_wann), "all functions"
    shares = atoms_and_shares(model)[1]
    chosen = _chosen_atoms(model, field, shares.shape[1])
    names = ", ".join(dict.fromkeys(np.array(model.symbols)[chosen])) if model.symbols else ""
    words = f"{'atom' if names else 'site'}{'s' * bool(chosen.sum() > 1)} {format_ranges(chosen)}"
    if not shares[:, chosen].any():
        raise InputError(f"--{field.kind} {field}: no function of the model lies on {words}")
    return shares[:, chosen].sum(axis=1), words + f" ({names})" * bool(names)


def places_of_atoms(model: ModelArrays) -> Array:
    """Return for each function the Cartesian position of its atom, in the cell nearest to it."""
    atoms, shares = atoms_and_shares(model)
    steps = shortest_images(atoms - model.centres[:, None], reduce_cell(model.lattice))
    return model.centres + np.einsum("na,nac->nc", shares, steps)


def atoms_and_shares(model: ModelArrays) -> tuple[Array, Array]:
    """Return the atoms' Cartesian places, and the share (N, atoms) of each in each function."""
    cell, centres, atoms = reduce_cell(model.lattice), model.centres, model.atoms_cart
    if not model.symbols:  # then the distinct centres stand for the atoms, in their own order
        apart = np.linalg.norm(shortest_images(centres - centres[:, None], cell), axis=2)
        atoms = centres[~np.tril(apart < min(ONE_SITE, apart.max() / 4 + 1e-6), -1).any(axis=1)]
    lengths = periodic_distances(atoms - centres[:, None], cell)
    nearest = lengths.min(axis=1, keepdims=True)
    near = lengths <= nearest + np.minimum(EQUALLY_NEAR, nearest)
    return atoms, near / near.sum(axis=1, keepdims=True)


def _chosen_atoms(model: ModelArrays, field: Field, count: int) -> Array:
    chosen, labels = np.zeros(count, bool), [x.lower() for x in model.symbols]
    for word in re.split(r"[\s,]+", field.where.lower()):
        if match := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", word):
            first, last = int(match[1]), int(match[2] or match[1])
            found = list(range(first - 1, last)) if 1 <= first <= last <= count else []
        else:
            found = [i for i, x in enumerate(labels) if word in (x, element_of(x).lower())]
        if not len(found):
            known = f"its {count} atoms are of {', '.join(dict.fromkeys(model.symbols))}"
            if not model.symbols:
                known = f"it has no atoms without --structure, and {count} distinct centres"
            raise InputError(
                f"--{field.kind} {field}: the model has no atom {word!r}; {known}. Give an "
                "element, numbers such as 1,3-4, all, or for a film top or bottom"
            )
        chosen[found] = True
    return chosen
