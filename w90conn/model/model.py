"""The Wannier-interpolated model, and trial orbitals in its basis."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from w90conn.arrays import Array, dagger, unique_rows
from w90conn.cores import in_slices, on_rows
from w90conn.errors import InputError

# Largest |H(R) − H(−R)†| accepted, in eV: far above the six decimals of _hr.dat.
HERMITICITY_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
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
        Shape (n_R, n_wann, n_wann), in eV.
    position
        Shape (n_R, 3, n_wann, n_wann), Cartesian, in Å, Hermitian, centres included.
    symbols, atoms_cart
        The atoms, if known: labels, and positions in Å.
    """

    lattice: Array
    rvectors: Array
    hamiltonian: Array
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

    @property
    def n_wann(self) -> int:
        return int(self.hamiltonian.shape[-1])

    @property
    def centres(self) -> Array:
        """Wannier centres, shape (n_wann, 3), Cartesian, in Å."""
        return centres_of(self.position[home_index(self.rvectors)])


@dataclass(frozen=True, eq=False)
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

    @classmethod
    def constant(cls, matrix: Any) -> Trial:
        """Each column of ``matrix`` is one orbital: a sum of the functions in the home cell."""
        return cls(np.zeros((1, 3), int), np.array(matrix, complex)[None])

    @property
    def norms(self) -> Array:
        """The norm of each trial orbital."""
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
    """The work of :meth:`Model.from_arrays`. With ``overwrite`` it may reuse the given arrays."""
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


def as_points(model: Model, centres: Array) -> Model:
    """The same H(R), with point-like orbitals at these Cartesian centres."""
    return Model.from_arrays(model.lattice, model.rvectors, model.hamiltonian, centres=centres)


def some_of(trial: Trial, orbitals: Any) -> Trial:
    """The orbitals with these indices or this mask, on the cells that they reach."""
    coefficients = trial.coefficients[..., orbitals]
    used = coefficients.any(axis=(1, 2))
    return Trial(trial.cells[used], coefficients[used])


def complement(trial: Trial) -> Trial:
    """Orthonormal orbitals that span all that constant ones leave out.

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
    """The place of R = 0 in a list of lattice vectors."""
    return int(np.flatnonzero(~rvectors.any(axis=1))[0])


def centres_of(position: Array) -> Array:
    """The centres (N, 3) on the diagonal of the position matrix (3, N, N) at R = 0."""
    return np.einsum("cnn->nc", position).real


def position_of_points(centres: Array) -> Array:
    """The position matrix (3, N, N) at R = 0 of point-like orbitals at these centres."""
    return centres.T[:, :, None] * np.eye(len(centres))


def _require(name: str, values: Array, shape: tuple[int, ...]) -> None:
    if values.shape != shape:
        raise InputError(f"{name} has shape {values.shape}; it must be {shape}")
    if not on_rows(lambda x: np.isfinite(x).reshape(len(x), -1).all(axis=1), values).all():
        raise InputError(f"{name} holds a number that is not finite")


def _hermitian_part(terms: Array, place: Array, count: int, overwrite: bool) -> tuple[Array, Array]:
    """½[X(R) + X(−R)†] on a sorted list closed under R → −R, and what was removed."""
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
