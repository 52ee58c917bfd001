"""The arrays H(R) and r(R) of a model: how they are checked, read and added to."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from w90conn.arrays import Array, dagger, unique_rows
from w90conn.cores import in_slices, on_rows
from w90conn.errors import InputError

M = TypeVar("M", bound="ModelArrays")
# Largest |H(R) − H(−R)†| accepted, in eV: far above the six decimals of _hr.dat.
HERMITICITY_TOLERANCE = 1e-3
UNCOUPLED = 1e-10  # of the largest |H|²: the rounding of Wannier90's files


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
class ModelArrays:
    """The arrays of a :class:`Model`, which describes them."""

    lattice: Array
    rvectors: Array
    hamiltonian: Hoppings | Any
    position: Array
    symbols: tuple[str, ...] = ()
    atoms_cart: Array = field(default_factory=lambda: np.zeros((0, 3)))

    def __post_init__(self) -> None:
        # Models share their large arrays, so nobody may write to those. The small ones are copied,
        # since some compiled libraries refuse even to read an array that is locked.
        own = {x: np.array(getattr(self, x)) for x in ("lattice", "rvectors", "atoms_cart")}
        hamiltonian, position = (
            np.asarray(self.hamiltonian).view(Hoppings),
            np.asarray(self.position).view(),
        )
        hamiltonian.rvectors = own["rvectors"]
        hamiltonian.flags.writeable = position.flags.writeable = False
        vars(self).update(own, hamiltonian=hamiltonian, position=position)

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), tuple(vars(self).values())

    def bands(self, kpoints: Any) -> Array:
        """Return the band energies in eV, rising, at one reduced k-point (3,) or many (..., 3)."""
        return np.linalg.eigvalsh(self.hamiltonian(kpoints))

    @property
    def n_wann(self) -> int:
        return int(self.hamiltonian.shape[-1])

    @property
    def centres(self) -> Array:
        """Return the Wannier centres (n_wann, 3), in Cartesian Å."""
        return centres_of(self.position[home_index(self.rvectors)]).copy()


class Terms(NamedTuple):
    rvectors: Array
    values: Array  # (R, N, N)

    @classmethod
    def on_sites(cls, energies: Array) -> Terms:
        return cls(np.zeros((1, 3), int), np.diag(energies)[None])

    def plus(self, *others: Terms) -> Terms:
        """Add other terms. Any new lattice vectors follow the old ones."""
        new = _beyond(self.rvectors, np.vstack([self.rvectors, *(x.rvectors for x in others)]))
        rvectors = np.vstack([self.rvectors, new])
        values = _padded(self.values, len(rvectors))
        for other in others:
            places = (other.rvectors[:, None] == rvectors).all(axis=2).argmax(axis=1)
            values[places] += other.values
        return Terms(rvectors, values)


def with_terms(model: M, *added: Terms) -> M:
    """Add terms to the Hamiltonian."""
    if not added:
        return model
    rvectors, hamiltonian = Terms(model.rvectors, model.hamiltonian).plus(*added)
    if len(rvectors) == len(model.rvectors):
        return replace(model, hamiltonian=hamiltonian)
    return with_arrays(model, rvectors, hamiltonian, _padded(model.position, len(rvectors)))


def with_arrays(
    model: M, rvectors: Array, hamiltonian: Array, position: Array | None, centres: Any = None
) -> M:
    """Return a model of the same cell and atoms with other terms, which are checked."""
    _, cells, h, r = completed_terms(model.lattice, rvectors, hamiltonian, position, centres)
    return replace(model, rvectors=cells, hamiltonian=h, position=r)


def as_points(model: M, centres: Array) -> M:
    """Return the same H(R), with point-like orbitals at these Cartesian centres."""
    return with_arrays(model, model.rvectors, model.hamiltonian, None, centres)


def have_same_arrays(first: ModelArrays, second: ModelArrays) -> bool:
    names = (x.name for x in fields(ModelArrays))
    return all(np.array_equal(getattr(first, x), getattr(second, x)) for x in names)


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


def home_index(rvectors: Array) -> int:
    """Find the place of R = 0 in a list of lattice vectors."""
    return int(np.flatnonzero(~rvectors.any(axis=1))[0])


def centres_of(position: Array) -> Array:
    """Read the centres (N, 3) off the diagonal of the position matrix (3, N, N) at R = 0."""
    return np.einsum("cnn->nc", position).real


def position_of_points(centres: Array) -> Array:
    """Build the position matrix (3, N, N) at R = 0 of point-like orbitals at these centres."""
    return centres.T[:, :, None] * np.eye(len(centres))


def hopping_positions(rvectors: Array, hamiltonian: Array) -> tuple[Array, Array, Array]:
    """Return the reduced positions x that minimise Σ |H_mn(R)|² d², with d = R + x_n − x_m.

    Also returns the Laplacian of that sum, and the 3 × 3 matrix Σ |H|² d dᵀ that is left.
    """
    strength = on_rows(lambda x: np.abs(x) ** 2, hamiltonian)
    metric = np.einsum("r,ra,rb->ab", strength.sum(axis=(1, 2)), rvectors, rvectors)
    # A function's hoppings to its own copies pull both ways, and would leave only rounding.
    np.einsum("rnn->rn", strength)[:] = 0
    pairs = strength.sum(axis=0)
    laplacian = np.diag(pairs.sum(axis=1)) - pairs
    points = np.linalg.lstsq(laplacian, strength.sum(axis=2).T @ rvectors, rcond=UNCOUPLED)[0]
    return points, laplacian, metric - 2 * points.T @ laplacian @ points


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


def _beyond(known: Array, every: Array) -> Array:
    distinct, place = unique_rows(every)
    return np.delete(distinct, place[: len(known)], axis=0)


def _padded(values: Array, count: int) -> Array:
    return np.concatenate([values, np.zeros((count - len(values), *values.shape[1:]), complex)])


def distance_between(first: ModelArrays, second: ModelArrays) -> float:
    """Bound the norm of the change of H(k), apart from a shift of all bands together."""
    terms = change_between(first, second).values
    terms = terms - np.einsum("rnn->r", terms)[:, None, None] * np.eye(first.n_wann) / first.n_wann
    return float(np.linalg.norm(terms, 2, axis=(1, 2)).sum())


def change_between(first: ModelArrays, second: ModelArrays) -> Terms:
    """Return H(R) of the second model less that of the first."""
    return Terms(second.rvectors, second.hamiltonian).plus(
        Terms(first.rvectors, -first.hamiltonian)
    )
