"""The Wannier-interpolated model, and trial orbitals in its basis."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from w90conn.arrays import Array
from w90conn.model.changes import Changes, supercell_matrix
from w90conn.model.pairing import sigma_of_pairs
from w90conn.model.terms import ModelArrays, completed_terms, have_same_arrays
from w90conn.spelling import parse_fields


@dataclass(frozen=True, eq=False, repr=False)
class Model(ModelArrays):
    """H(R) and r(R) of ``n_wann`` Wannier functions, with all image weights folded in.

    X(k) = Σ_R exp(2πi k·R) X(R) with X_mn(R) = ⟨0m|X|Rn⟩. Build one with
    :meth:`from_arrays` or :func:`w90conn.load_model`. It is frozen, and H and r are read-only.

    Attributes
    ----------
    lattice
        Shape (3, 3), in Å. Each row is one lattice vector.
    rvectors
        Shape (n_R, 3), integers; holds 0, and −R with every R.
    hamiltonian
        Shape (n_R, n_wann, n_wann), in eV. It can also be called: ``hamiltonian(k)`` is H(k).
    position
        Shape (n_R, 3, n_wann, n_wann), Cartesian, in Å, Hermitian, centres included.
    symbols, atoms_cart
        The atoms, if known: labels, and positions in Å.
    told
        What the files told of a model from :func:`w90conn.load_model`, such as its filling, its
        spin and its ab initio mesh. It is passed on to the model's supercells and fields.
    changes
        The supercells and the fields that led to this model, if any did.
    """

    told: Any = None  # a runs.run.Run
    changes: Changes[Model] | None = None

    @classmethod
    def from_arrays(
        cls,
        lattice: Any,
        rvectors: Any,
        hamiltonian: Any,
        *,
        position: Any = None,
        centres: Any = None,
    ) -> Model:
        """Check and complete a model; shapes and units as in the class.

        Give ``position``, of which the Hermitian part is kept, or ``centres``
        (n_wann, 3; Cartesian) for point-like orbitals. Repeated R are summed.
        """
        return cls(*completed_terms(lattice, rvectors, hamiltonian, position, centres))

    def __repr__(self) -> str:
        atoms = "".join(f"{name}{n}" for name, n in Counter(self.symbols).items())
        sizes = f"{self.n_wann} functions, {len(self.rvectors)} lattice vectors"
        return f"<Model{f' of {atoms}' * bool(atoms)}: {sizes}>"

    def supercell(self, repeats: Any) -> Model:
        """Repeat the cell: by three whole numbers, or nine that give the new vectors row by row.

        The functions and the atoms are listed cell by cell.
        """
        return self._with_changes(changes_of(self).repeated(supercell_matrix(repeats)))

    def with_exchange(self, where: Any, field: Any, *, spin_order: str | None = None) -> Model:
        """Add M·σ, with M in eV as three Cartesian components, or as one number along z.

        ``where`` is an element, atom numbers from 1, or ``"all"``. If the model does not show how
        its functions pair up, give ``spin_order`` as ``"interleaved"`` or ``"blocks"``.
        """
        return self._with_field("exchange", where, field, spin_order)

    def with_potential(self, where: Any, energy: float) -> Model:
        """Add an on-site energy in eV, on an element, on atom numbers from 1, or on ``"all"``."""
        return self._with_field("potential", where, energy, None)

    def _with_field(self, kind: str, where: Any, value: Any, spin_order: str | None) -> Model:
        (own,) = parse_fields(kind, {tuple(np.ravel(where).tolist()): value})
        return self._with_changes(changes_of(self).with_field(own).with_sigma(spin_order))

    def _with_changes(self, changes: Changes[Model]) -> Model:
        return replace(changes.applied(), told=self.told, changes=changes)


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """Trial orbitals |g_n⟩ = Σ_Rm coefficients[R, m, n] |Rm⟩.

    Attributes
    ----------
    cells
        Shape (n_cells, 3): the lattice vectors R, integers.
    coefficients
        Shape (n_cells, n_wann, n_trial), so g(k) = Σ_R exp(−2πi k·R) coefficients[R].
    """

    cells: Array
    coefficients: Array

    def __repr__(self) -> str:
        cells, functions, orbitals = np.shape(self.coefficients)
        return f"<Trial: {orbitals} orbitals of {functions} functions in {cells} cells>"

    @classmethod
    def constant(cls, matrix: Any) -> Trial:
        """Make an orbital of each column of ``matrix``, as a sum of the home cell's functions."""
        return cls(np.zeros((1, 3), int), np.array(matrix, complex)[None])

    @property
    def norms(self) -> Array:
        """Return the norm of each trial orbital."""
        return np.sqrt((np.abs(self.coefficients) ** 2).sum(axis=(0, 1)))


def plain_model(model: Model) -> Model:
    """Return just the arrays, without what a model remembers of its origin."""
    return replace(model, told=None, changes=None)


def changes_of(model: Model) -> Changes[Model]:
    """Return the record that leads to a model; or start one, as when its arrays were replaced."""
    if model.changes and have_same_arrays(model.changes.applied(), model):
        return model.changes
    plain = plain_model(model)
    return Changes.start(plain, partial(sigma_of_pairs, plain))


def some_of(trial: Trial, orbitals: Any) -> Trial:
    """Select the orbitals with these indices or this mask, on the cells that they reach."""
    coefficients = trial.coefficients[..., orbitals]
    used = coefficients.any(axis=(1, 2))
    return Trial(trial.cells[used], coefficients[used])


def complement(trial: Trial) -> Trial:
    """Find orthonormal orbitals that span all that some constant ones leave out.

    They project on the empty bands just as well as those do on the occupied ones: the two
    overlaps of orthonormal sets have the same singular values, apart from some that are 1.
    """
    # A QR factorisation is unique, so every processor finds the same complement.
    completed = np.linalg.qr(trial.coefficients, mode="complete")[0]
    return Trial(trial.cells, completed[..., trial.coefficients.shape[2] :])


def has_smaller_complement(trial: Trial) -> bool:
    n_cells, n_wann, count = trial.coefficients.shape
    return bool(n_cells == 1 and n_wann / 2 < count < n_wann)
