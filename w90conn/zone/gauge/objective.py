"""Make trial orbitals overlap the occupied bands at every one of a set of k-points."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from w90conn.arrays import Array, dagger, polar
from w90conn.model.fields import PointFields
from w90conn.model.model import Trial, complement, has_smaller_complement
from w90conn.zone.bands.spectrum import Spectrum

# A coefficient n cells from home costs (1 + _STIFFNESS n²) times its square, which keeps
# multi-cell trial orbitals from varying between the sampled points.
_STIFFNESS = 1.0
_TASK_FLOPS = 2**19
_STEPS = 40  # of L-BFGS in one round


class Round(NamedTuple):
    """A round of optimisation ends when a step lowers the cost by less than ``least_gain``."""

    softness: float
    power: int
    least_gain: float = 2e-6


def _eigenbras(fields: PointFields, kpoints: Array) -> Array:
    return dagger(np.linalg.eigh(fields.hamiltonian_at(kpoints).astype(complex))[1])


class Samples:
    """This holds k-points with their eigenvectors, which are the gap scan's where it has them.

    The search is in double precision, or rounding would change the gauge that it ends in.
    """

    def __init__(self, spectrum: Spectrum, n_occupied: int, kpoints: Array) -> None:
        self.spectrum, self.n_occupied = spectrum, n_occupied
        self.kpoints = np.zeros((0, 3))
        nothing = np.zeros((0, spectrum.n_wann, spectrum.n_wann), complex)
        self.bras, self.empty_bras = np.split(nothing, [n_occupied], axis=1)
        self.add(kpoints)

    def bras_at(self, kpoints: Array) -> Array:
        """Return the bras of the occupied eigenstates, with shape (k, J, N)."""
        return self._all_bras(kpoints)[:, : self.n_occupied]

    def add(self, kpoints: Array) -> None:
        occupied, empty = np.split(self._all_bras(kpoints), [self.n_occupied], axis=1)
        self.kpoints = np.vstack([self.kpoints, kpoints])
        self.bras = np.ascontiguousarray(np.concatenate([self.bras, occupied]))
        self.empty_bras = np.ascontiguousarray(np.concatenate([self.empty_bras, empty]))

    def _all_bras(self, kpoints: Array) -> Array:
        spectrum, known = self.spectrum, self.spectrum.store.find(kpoints)
        bras = np.empty((len(kpoints), spectrum.n_wann, spectrum.n_wann), complex)
        for i, entry in enumerate(known):
            if entry:
                bras[i] = dagger(entry[0])
        if new := [i for i, entry in enumerate(known) if not entry]:
            bras[new] = spectrum.evaluate(partial(_eigenbras, spectrum.fields), kpoints[new])
        return bras

    def smallest_singular_values(self, trial: Trial) -> Array:
        job = partial(_smallest, self.bras, self.kpoints, trial)
        return np.concatenate(list(self.spectrum.driver.each(job, _tasks(self.bras))))

    def optimise(self, trial: Trial, plan: Round) -> Trial:
        """Lower log Σ_k Tr (S†S + softness)^−power over orthonormal trial orbitals.

        With a softness the cost of a vortex line is its length, so lines shrink and
        slide past the sampled points; without, they are pinned between them.
        """
        if trial.coefficients.shape[2] < self.n_occupied or not has_smaller_complement(trial):
            return self._optimise(self.bras, trial, plan)
        best = self._optimise(self.empty_bras, complement(trial), plan)
        # Of all the bases of the space that this leaves, take the nearest to the start.
        space = complement(best).coefficients
        return Trial(trial.cells, space @ polar(dagger(space) @ trial.coefficients))

    def _optimise(self, bras: Array, trial: Trial, plan: Round) -> Trial:
        softness, power, least_gain = plan
        weight = np.sqrt(1 + _STIFFNESS * (trial.cells**2).sum(axis=1))[:, None, None]
        shape, tasks = trial.coefficients.shape, _tasks(bras)

        def cost(parameters: Array) -> tuple[float, Array]:
            x = parameters.view(complex).reshape(-1, shape[-1])
            whiten = np.linalg.inv(np.linalg.cholesky(dagger(x) @ x))
            q = x @ dagger(whiten)
            current = Trial(trial.cells, q.reshape(shape) / weight)
            job = partial(_cost, bras, self.kpoints, current, softness, power)
            values, pulls = zip(*self.spectrum.driver.each(job, tasks), strict=True)
            total, pull = sum(values), (sum(pulls) / weight).reshape(q.shape)
            gradient = (pull - q @ (dagger(q) @ pull)) @ whiten * (-2 / total)
            return np.log(total) / power, gradient.ravel().view(float)

        start = polar((trial.coefficients * weight).reshape(-1, shape[-1]))
        options = {"maxiter": _STEPS, "maxfun": 2 * _STEPS, "ftol": least_gain, "gtol": 1e-6}
        first = start.ravel().view(float)
        best = minimize(cost, first, jac=True, method="L-BFGS-B", options=options).x.view(complex)
        return Trial(trial.cells, polar(best.reshape(start.shape)).reshape(shape) / weight)


def _tasks(bras: Array) -> list[slice]:
    count, n_bands, n_wann = bras.shape
    per_point = n_bands**2 * n_wann + 500
    size = max(16, -(-count // -(-count * per_point // _TASK_FLOPS)))
    return [slice(start, start + size) for start in range(0, count, size)]


def trial_values(trial: Trial, kpoints: Array) -> Array:
    """Return the trial orbitals g(k) at these k-points, with shape (k, N, J)."""
    return np.tensordot(cell_phases(trial, kpoints), trial.coefficients, 1)


def cell_phases(trial: Trial, kpoints: Array) -> Array:
    return np.exp(-2j * np.pi * kpoints @ trial.cells.T)


def _overlaps(bras: Array, kpoints: Array, trial: Trial) -> Array:
    if trial.cells.any():
        return bras @ trial_values(trial, kpoints)
    return (bras.reshape(-1, bras.shape[2]) @ trial.coefficients[0]).reshape(*bras.shape[:2], -1)


def _smallest(bras: Array, kpoints: Array, trial: Trial, part: slice) -> Array:
    s = _overlaps(bras[part], kpoints[part], trial)
    return np.sqrt(np.abs(np.linalg.eigvalsh(dagger(s) @ s)[:, 0]))


def _cost(
    bras: Array, kpoints: Array, trial: Trial, softness: float, power: int, part: slice
) -> tuple[float, Array]:
    """Return Σ_k Tr W^p with W = (S†S + softness)⁻¹, and −1/p times its derivative by conj(g)."""
    bras, kpoints = bras[part], kpoints[part]
    s = _overlaps(bras, kpoints, trial)
    w = np.linalg.inv(dagger(s) @ s + softness * np.eye(s.shape[2]))
    raised = np.linalg.matrix_power(w, power)
    force = s @ (raised @ w)
    if trial.cells.any():
        pull = np.tensordot(cell_phases(trial, kpoints).conj().T, dagger(bras) @ force, 1)
    else:
        flat = bras.reshape(-1, bras.shape[2])
        pull = (flat.T @ force.reshape(-1, s.shape[2]).conj()).conj()[None]
    return float(np.einsum("knn->", raised).real), pull
