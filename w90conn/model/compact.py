"""Relabel a crystal's cells and axes so that H(k) is as smooth as labels can make it.

Atoms listed in distant cells and sheared lattice vectors change no physics, but they
spoil constant trial orbitals and waste mesh points. The labels are chosen from the
hoppings; the centres place only what no hopping joins.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from w90conn.arrays import Array, thrifty_type, unique_rows
from w90conn.cores import each, in_slices, on_rows
from w90conn.model.lattice import gather_points, integer_inverse, reducing_matrix
from w90conn.model.model import Model, Trial
from w90conn.model.terms import UNCOUPLED, home_index, hopping_positions

# New lattice vectors are taken only if they shorten the hoppings by this factor.
_WORTH_RELABELLING = 0.97
# A symmetric crystal has several equally short sets of axes. This small term with no symmetry
# chooses among them, far above the rounding, which differs from one processor to the next.
_TIE_BREAKER = 1e-7 * np.array([[3.0, 0.71, 0.37], [0.71, 4.3, 0.19], [0.37, 0.19, 5.9]])


@dataclass(frozen=True, eq=False)
class Compact:
    """This holds a relabelled model, and the way back to the user's labels."""

    model: Model
    basis: Array  # (3, 3), unimodular: the new lattice is basis @ the user's
    shifts: Array  # (N, 3): function n is the user's function n in this cell (user's axes)
    origin: Array  # (3,), Å: subtracted from every centre
    points: Array  # (N, 3), reduced: the positions that make the hoppings shortest
    ranges: Array  # (3,): typical length of a hopping along each axis, in cells

    def user_kpoint(self, kpoint: Array) -> Array:
        """Convert a k-point to the user's reduced coordinates, each in (−½, ½]."""
        kpoint = kpoint @ integer_inverse(self.basis).T
        return kpoint - np.ceil(np.round(kpoint, 6) - 0.5)

    def in_user_axes(self) -> Compact:
        """Go back to the user's axes, for a mesh given along them. Functions keep their cells."""
        model = with_axes(self.model, integer_inverse(self.basis))
        points, axes = self.points @ self.basis, np.eye(3, dtype=int)
        return Compact(model, axes, self.shifts, self.origin, points, _ranges(model, points))

    def own_model(self, other: Model) -> Model:
        """Give these labels to another model of the same functions."""
        precision = self.model.position.dtype.type
        return with_axes(_shift_functions(other, self.shifts, self.origin, precision), self.basis)

    def own_terms(self, rvectors: Array, terms: Array) -> tuple[Array, Array]:
        """Give these labels to the terms (R, c, N, N) of other operators, as the model has them."""
        r, m, n = np.nonzero(terms.any(axis=1))
        cells, place = unique_rows(rvectors[r] + self.shifts[m] - self.shifts[n])
        moved = np.zeros((len(cells), *terms.shape[1:]), complex)
        moved[place, :, m, n] = terms[r, :, m, n]
        return cells @ integer_inverse(self.basis), moved

    def user_trial(self, trial: Trial) -> Trial:
        return _move_rows(trial.cells @ self.basis, trial.coefficients, self.shifts)

    def own_trial(self, trial: Trial) -> Trial:
        moved = _move_rows(trial.cells, trial.coefficients, -self.shifts)
        return Trial(moved.cells @ integer_inverse(self.basis), moved.coefficients)


def make_compact(model: Model, *, gathers: bool = True, is_thrifty: bool = True) -> Compact:
    """Bring the functions into one cell around the origin and reduce the cell.

    Only a gauge needs the first. Without it the model's arrays are shared, and not copied. A
    thrifty copy of a large position matrix is in single precision.
    """
    points, laplacian, metric = hopping_positions(model.rvectors, model.hamiltonian)
    to_new = _shortest_axes(metric).T
    basis = integer_inverse(to_new)

    points = points @ to_new
    if not gathers:
        new, unmoved = with_axes(model, basis), np.zeros(points.shape, int)
        return Compact(new, basis, unmoved, np.zeros(3), points, _ranges(new, points))
    own_shifts = np.column_stack([_gather(x, laplacian) for x in points.T])
    points += own_shifts
    reduced = model.centres @ np.linalg.inv(basis @ model.lattice) + own_shifts
    shifts = (own_shifts + _gather_uncoupled(reduced, laplacian)) @ basis
    origin = (model.centres + shifts @ model.lattice).mean(axis=0)
    precision = thrifty_type(model.position.size * is_thrifty)
    new = with_axes(_shift_functions(model, shifts, origin, precision), basis)
    return Compact(new, basis, shifts, origin, points, _ranges(new, points))


def with_axes(model: Model, basis: Array) -> Model:
    """Return the same model with the lattice ``basis @ lattice``, for a unimodular basis."""
    rvectors = model.rvectors @ integer_inverse(basis)
    return replace(model, lattice=basis @ model.lattice, rvectors=rvectors)


def _shortest_axes(metric: Array) -> Array:
    """Return the unimodular M that minimises the trace of M metric Mᵀ."""
    if np.trace(metric) > 1e-20:
        matrix = reducing_matrix(np.linalg.cholesky(metric / np.trace(metric) + _TIE_BREAKER))
        if np.trace(matrix @ metric @ matrix.T) < _WORTH_RELABELLING * np.trace(metric):
            return matrix
    return np.eye(3, dtype=int)


def _gather(x: Array, laplacian: Array) -> Array:
    """Find whole shifts that put all x in one period, cut where the fewest hoppings cross."""
    options = -np.floor(x - x[:, None] + 1e-6).astype(int)
    options = np.vstack([np.zeros(len(x), int), options])
    costs = ((x + options) @ laplacian * (x + options)).sum(axis=1)
    best = options[np.argmax(costs <= 1.001 * costs.min() + 1e-12)]
    return best - int(np.median(best))


def _gather_uncoupled(centres: Array, laplacian: Array) -> Array:
    """Find shifts that bring uncoupled groups, such as two spins, into one copy of a layer."""
    group = connected_components(np.abs(laplacian) > UNCOUPLED * np.abs(laplacian).max())[1]
    shifts = gather_points(centres).astype(int)
    of_first = shifts[np.unique(group, return_index=True)[1][group]]
    return (shifts - shifts[0]) * (shifts == of_first).all(axis=0)


def _shift_functions(model: Model, shifts: Array, origin: Array, precision: type) -> Model:
    """Move each function n by s_n cells, and measure its centre from another origin."""
    rvectors, hamiltonian, position = _shifted_terms(model, shifts, precision)
    centres = model.centres + shifts @ model.lattice - origin
    np.einsum("cnn->nc", position[home_index(rvectors)])[:] = centres
    return Model(model.lattice, rvectors, hamiltonian, position)


def _shifted_terms(model: Model, shifts: Array, precision: type) -> tuple[Array, Array, Array]:
    """Return the lattice vectors, H and r, which become X'_mn(R) = X_mn(R + s_n − s_m)."""
    if not shifts.any():
        return model.rvectors, model.hamiltonian, _sparing_copy(model.position, precision)
    used = on_rows(lambda h, r: (h != 0) | r.any(axis=1), model.hamiltonian, model.position)
    used[home_index(model.rvectors)] |= np.eye(model.n_wann, dtype=bool)
    # The pairs of functions fall into a few classes, by how far their terms move.
    moves, kind = unique_rows((shifts[:, None] - shifts).reshape(-1, 3))
    masks = [(kind == i).reshape(used.shape[1:]) for i in range(len(moves))]
    move, source = np.argwhere(list(each(lambda mask: used[:, mask].any(axis=1), masks))).T
    rvectors, target = unique_rows(model.rvectors[source] + moves[move])
    hamiltonian = np.zeros((len(rvectors), *model.hamiltonian.shape[1:]), complex)
    position: Array = np.zeros((len(rvectors), *model.position.shape[1:]), precision)

    def fill(part: slice) -> None:
        for i in np.flatnonzero((target >= part.start) & (target < part.stop)):
            mask = masks[move[i]] & used[source[i]]
            np.copyto(hamiltonian[target[i]], model.hamiltonian[source[i]], where=mask)
            np.copyto(position[target[i]], model.position[source[i]], where=mask)

    in_slices(fill, len(rvectors), position.nbytes)
    return rvectors, hamiltonian, position


def _sparing_copy(terms: Array, precision: type) -> Array:
    """Copy only the terms that are not zero, since memory that is never written takes no room."""
    copy: Array = np.zeros(terms.shape, precision)

    def fill(part: slice) -> None:
        for source, target in zip(terms[part], copy[part], strict=True):
            if source.any():
                target[...] = source

    in_slices(fill, len(terms), terms.nbytes)
    return copy


def _ranges(model: Model, points: Array) -> Array:
    """Return √(⟨d⁴⟩/⟨d²⟩) over hoppings of length d: the ratio of H's curvature to its slope."""
    bonds = (points - points[:, None]).reshape(-1, 3).T

    def moments(rvectors: Array, hoppings: Array) -> Array:
        d2, strength = (rvectors[..., None] + bonds) ** 2, np.abs(hoppings) ** 2
        return np.hstack([d2, d2**2]) @ strength.reshape(len(d2), -1, 1)

    second, fourth = on_rows(moments, model.rvectors, model.hamiltonian).sum(axis=0).reshape(2, 3)
    return np.sqrt(fourth / (second + 1e-30)).round(6)  # meshes are sized by its ceiling


def _move_rows(cells: Array, coefficients: Array, shifts: Array) -> Trial:
    cell, row = np.nonzero(coefficients.any(axis=2))
    moved, place = unique_rows(cells[cell] + shifts[row])
    result = np.zeros((len(moved), *coefficients.shape[1:]), complex)
    result[place, row] = coefficients[cell, row]
    return Trial(moved, result)
