"""A model together with what has been done to it, so that its origin can still be asked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from w90conn.arrays import Array
from w90conn.model.changes.atoms import functions_at
from w90conn.model.changes.pairing import Sigma, sigma_of_pairs
from w90conn.model.changes.supercell import repeated, supercell
from w90conn.model.changes.terms import Terms, with_terms
from w90conn.model.model import Model, plain_model
from w90conn.spelling import Field

Z_AXIS = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Changes:
    origin: Model
    sigma_of_origin: Callable[[str | None], Sigma]  # its argument is the order of the spins
    without_fields: Model  # in the new cell
    potentials: Array  # (N,), in eV
    exchange: Array  # (N, 3), in eV
    matrices: tuple[Array, ...] = ()  # of the supercells, in turn
    spin_order: str | None = None
    words: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: Model, sigma: Callable[[str | None], Sigma] | None = None) -> Changes:
        """Return the record that a model carries, or start one."""
        own: Changes | None = vars(model).get("_changes")
        if own and np.array_equal(own.model.hamiltonian, model.hamiltonian):
            return own
        sigma = sigma or getattr(model, "find_sigma", None) or partial(sigma_of_pairs, model)
        count = model.n_wann
        return cls(model, cache(sigma), plain_model(model), np.zeros(count), np.zeros((count, 3)))

    def repeated(self, matrix: Array) -> Changes:
        count, is_diagonal = round(np.linalg.det(matrix)), np.count_nonzero(matrix) == 3
        shape = np.diag(matrix) if is_diagonal and np.diag(matrix).all() else matrix.ravel()
        return replace(
            self,
            without_fields=supercell(self.without_fields, matrix),
            potentials=np.tile(self.potentials, count),
            exchange=np.tile(self.exchange, (count, 1)),
            matrices=(*self.matrices, matrix),
            words=(*self.words, f"supercell {' '.join(map(str, shape))}"),
        )

    def with_field(self, field: Field, axis: Array = Z_AXIS) -> Changes:
        shares, place = functions_at(self.without_fields, field)
        words = f"{describe(field, axis)} on {place}"
        if field.kind == "potential":
            return self.with_potentials(shares * field.values[0], words)
        return self.with_exchange(np.outer(shares, field.vector(axis)), words)

    def with_potentials(self, energies: Array, words: str) -> Changes:
        return replace(self, potentials=self.potentials + energies, words=(*self.words, words))

    def with_exchange(self, vectors: Array, words: str) -> Changes:
        return replace(self, exchange=self.exchange + vectors, words=(*self.words, words))

    @property
    def n_cells(self) -> int:
        return self.without_fields.n_wann // self.origin.n_wann

    @property
    def has_fields(self) -> bool:
        return bool(self.potentials.any() or self.exchange.any())

    @cached_property
    def sigma(self) -> Sigma:
        rvectors, terms, source = self.sigma_of_origin(self.spin_order)
        for matrix in self.matrices:
            rvectors, terms = repeated(rvectors, terms, matrix)
        return Sigma(rvectors, terms, source)

    @cached_property
    def exchange_terms(self) -> Terms:
        """Return M·σ. Between two functions, M is the mean of theirs."""
        means = (self.exchange + self.exchange[:, None]) / 2
        return Terms(self.sigma.rvectors, np.einsum("mnc,rcmn->rmn", means, self.sigma.terms))

    @cached_property
    def model(self) -> Model:
        added = [Terms.on_sites(self.potentials)] * bool(self.potentials.any())
        return with_terms(
            self.without_fields, *added, *([self.exchange_terms] if self.exchange.any() else [])
        )

    def for_the_user(self) -> Model:
        """Return the model with this record, which counts as long as its H is not edited."""
        return ChangedModel.of(self)


class ChangedModel(Model):
    @classmethod
    def of(cls, changes: Changes) -> Model:
        model = cls(**vars(changes.model))
        vars(model).update(_changes=changes, hamiltonian=vars(model)["hamiltonian"].copy())
        return model

    def __reduce__(self) -> tuple[type[Model], tuple[object, ...]]:
        return Model, tuple(vars(plain_model(self)).values())


def describe(field: Field, axis: Array) -> str:
    if field.kind == "potential":
        return f"potential {field.values[0]:g} eV"
    return f"exchange ({', '.join(f'{x:.4g}' for x in field.vector(axis).round(12) + 0)}) eV"
