"""The Wannier-interpolated model, and trial orbitals in its basis."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from w90conn.arrays import Array, dagger, unique_rows
from w90conn.cores import in_slices, on_rows
from w90conn.errors import InputError

T = TypeVar("T")
# Largest |H(R) − H(−R)†| accepted, in eV: far above the six decimals of _hr.dat.
HERMITICITY_TOLERANCE = 1e-3


class Hoppings(np.ndarray):  # type: ignore[type-arg]
    """The array H(R) of a model, which gives H(k) when it is called. Its parts are plain arrays."""

    rvectors: Array

    def __call__(self, kpoints: Any) -> Array:
        """Return H(k) in eV, at one reduced k-point (3,) or at many (..., 3)."""
        if np.shape(kpoints)[-1:] != (3,):
            raise InputError("k-points must be reduced coordinates, of shape (3,) or (n, 3)")
        return np.tensordot(np.exp(2j * np.pi * np.dot(kpoints, self.rvectors.T)), self, 1)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array_wrap__(self, array: Any, *_: Any) -> Any:  # type: ignore[override]
        return np.asarray(array)[()]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """H(R) and r(R) of ``n_wann`` Wannier functions, with all image weights folded in.

    X(k) = Σ_R exp(2πi k·R) X(R) with X_mn(R) = ⟨0m|X|Rn⟩. Build one with
    :meth:`from_arrays` or :func:`w90conn.load_model`.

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
    """

    lattice: Array
    rvectors: Array
    hamiltonian: Hoppings | Any
    position: Array
    symbols: tuple[str, ...] = ()
    atoms_cart: Array = field(default_factory=lambda: np.zeros((0, 3)))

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

    def bands(self, kpoints: Any) -> Array:
        """Return the band energies in eV, rising, at one reduced k-point (3,) or many (..., 3)."""
        return np.linalg.eigvalsh(self.hamiltonian(kpoints))

    def supercell(self, repeats: Any) -> Model:
        """Repeat the cell: by three whole numbers, or nine that give the new vectors row by row.

        The functions and the atoms are listed cell by cell.
        """
        from w90conn.model.changes.record import Changes
        from w90conn.model.changes.supercell import supercell_matrix

        return Changes.of(self).repeated(supercell_matrix(repeats)).for_the_user()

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
        from w90conn.model.changes.record import Changes
        from w90conn.spelling import parse_fields

        (own,) = parse_fields(kind, {tuple(np.ravel(where).tolist()): value})
        changes = Changes.of(self)
        changes = replace(changes, spin_order=spin_order or changes.spin_order)
        return changes.with_field(own).for_the_user()

    @property
    def n_wann(self) -> int:
        return int(self.hamiltonian.shape[-1])

    @property
    def centres(self) -> Array:
        """Return the Wannier centres (n_wann, 3), in Cartesian Å."""
        return centres_of(self.position[home_index(self.rvectors)])


def _callable_hamiltonian(model: Model) -> Hoppings:
    hoppings: Hoppings = vars(model)["hamiltonian"].view(Hoppings)
    hoppings.rvectors = model.rvectors
    return hoppings


# The field holds a plain array, and hands it out in the form that can be called.
Model.hamiltonian = property(  # type: ignore[misc]
    _callable_hamiltonian, lambda model, terms: vars(model).update(hamiltonian=np.asarray(terms))
)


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


def completed_terms(
    lattice: Any,
    rvectors: Any,
    hamiltonian: Any,
    position: Any,
    centres: Any,
    *,
    overwrite: bool = False,
) -> tuple[Array, Array, Array, Array]:
    """Do the work of :meth:`Model.from_arrays`. With ``overwrite`` it may reuse the arrays."""
    lattice, rvectors = np.array(lattice, float), np.asarray(rvectors)
    hamiltonian = np.asarray(hamiltonian, complex)
    if hamiltonian.ndim != 3 or hamiltonian.size == 0:
        raise InputError("hamiltonian must have shape (n_R, n_wann, n_wann)")
    n_r, n_wann = hamiltonian.shape[:2]
    _require("lattice", lattice, (3, 3))
    _require("rvectors", rvectors, (n_r, 3))
    _require("hamiltonian", hamiltonian, (n_r, n_wann, n_wann))
    if abs(np.linalg.det(lattice)) <= 1e-8 * np.linalg.norm(lattice, axis=1).prod():
        raise InputError("the lattice vectors do not span three dimensions")
    if (rvectors != np.rint(rvectors)).any():
        raise InputError("rvectors must be integers, in units of the lattice vectors")
    if (position is None) == (centres is None):
        raise InputError("give exactly one of position and centres")

    rvectors = rvectors.astype(int)
    closed, place = unique_rows(np.vstack([rvectors, -rvectors, [[0, 0, 0]]]))
    h, mismatch = _hermitian_part(hamiltonian, place[:n_r], len(closed), overwrite)
    if mismatch.max() > HERMITICITY_TOLERANCE:
        raise InputError(
            f"H(R) differs from H(-R)† by {mismatch.max():.2g} eV at "
            f"R = {tuple(closed[mismatch.argmax()].tolist())}; "
            "every hopping needs its Hermitian partner"
        )
    if position is None:
        centres = np.asarray(centres, float)
        _require("centres", centres, (n_wann, 3))
        r = np.zeros((len(closed), 3, n_wann, n_wann), complex)
        r[len(closed) // 2] = position_of_points(centres)
    else:
        position = np.asarray(position, complex)
        _require("position", position, (n_r, 3, n_wann, n_wann))
        r, _ = _hermitian_part(position, place[:n_r], len(closed), overwrite)
    used = h.any(axis=(1, 2)) | r.any(axis=(1, 2, 3)) | ~closed.any(axis=1)
    if not used.all():
        closed, h, r = closed[used], h[used], r[used]
    return lattice, closed, h, r


def once_for_each(function: Callable[..., T]) -> Callable[..., T]:
    """Keep what a function finds of a model for as long as that lives. It must not be changed."""
    found: WeakKeyDictionary[Model, dict[tuple[object, ...], T]] = WeakKeyDictionary()

    @wraps(function)
    def kept(model: Model, *arguments: object) -> T:
        if arguments not in (own := found.setdefault(model, {})):
            own[arguments] = function(model, *arguments)
        return own[arguments]

    return kept


def plain_model(model: Model) -> Model:
    """Return just the arrays, without what a model may remember of its origin."""
    return Model(**{x.name: getattr(model, x.name) for x in fields(Model)})


def as_points(model: Model, centres: Array) -> Model:
    """Return the same H(R), with point-like orbitals at these Cartesian centres."""
    return Model.from_arrays(model.lattice, model.rvectors, model.hamiltonian, centres=centres)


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


def home_index(rvectors: Array) -> int:
    """Find the place of R = 0 in a list of lattice vectors."""
    return int(np.flatnonzero(~rvectors.any(axis=1))[0])


def centres_of(position: Array) -> Array:
    """Read the centres (N, 3) off the diagonal of the position matrix (3, N, N) at R = 0."""
    return np.einsum("cnn->nc", position).real


def position_of_points(centres: Array) -> Array:
    """Build the position matrix (3, N, N) at R = 0 of point-like orbitals at these centres."""
    return centres.T[:, :, None] * np.eye(len(centres))


def _require(name: str, values: Array, shape: tuple[int, ...]) -> None:
    if values.shape != shape:
        raise InputError(f"{name} has shape {values.shape}; it must be {shape}")
    if not on_rows(lambda x: np.isfinite(x).reshape(len(x), -1).all(axis=1), values).all():
        raise InputError(f"{name} holds a number that is not finite")


def _hermitian_part(terms: Array, place: Array, count: int, overwrite: bool) -> tuple[Array, Array]:
    """Return ½[X(R) + X(−R)†] on a sorted list closed under R → −R, and what was removed."""
    in_place = overwrite and np.array_equal(place, np.arange(count))
    total = terms if in_place else np.empty((count, *terms.shape[1:]), complex)
    mismatch = np.zeros(count)

    def fill(part: slice) -> None:
        for i in range(count // 2 + 1)[part]:
            own, opposite = (terms[place == j].sum(axis=0) for j in (i, count - 1 - i))
            mismatch[i] = np.abs(own - dagger(opposite)).max()
            total[i] = (own + dagger(opposite)) / 2
            total[-1 - i] = dagger(total[i])

    in_slices(fill, count // 2 + 1, total.nbytes)
    return total, mismatch
