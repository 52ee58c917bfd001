"""Whether the error of interpolation could close the gap, which would change θ by π.

On the ab initio mesh the bands are exact. A mesh with supercell T folds the hopping at R + T onto
R, and so misses 1 − cos(k·T) of its share in an energy elsewhere. That share is unknown. It is
taken to be that of R, less the decay over the extra length, which is how the hoppings of a narrow
dip in a band go on.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from w90conn.arrays import Array, format_mesh, format_vector
from w90conn.cores import each
from w90conn.driver.core import Driver
from w90conn.model.envelope import distances, envelope_of
from w90conn.model.lattice import NEIGHBOUR_CELLS, reduce_cell
from w90conn.model.model import Model
from w90conn.notes import warn
from w90conn.pipeline.fitness import is_spinless
from w90conn.pipeline.problem import Problem
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.zone.bands.survey import Survey

# In generated crystals with narrow dips, three in four true errors lie within this many estimates.
_MARGIN = 7
_POINTS = 32  # of the survey, where the gap is smallest for its distance from the mesh
_EDGE_BANDS = 2  # on each side of the gap
_LEAST_WEIGHT = 0.002  # a lattice vector whose terms all count for less is passed over
# Hoppings that have all ended before this part of T never reached the edge of the supercell.
_REACH_TO_FOLD = 0.4


@dataclass(frozen=True, eq=False)
class GapError:
    """The gap and its error in eV, at the k-point where the error is the largest part of it."""

    error: float
    gap: float
    kpoint: Array
    part_at_minimum: float  # the error over the gap, where the gap is smallest


_MEASURED: WeakKeyDictionary[Survey, GapError] = WeakKeyDictionary()


def _measured(problem: Problem) -> GapError | None:
    run = problem.run
    if run.mesh is None or run.kind.value != AB_INITIO or problem.has_singular_gauge:
        return None
    if not len(problem.survey.minima):
        return None
    inputs = problem.compact.model, problem.survey, np.diag(run.mesh) @ run.model.lattice
    if problem.survey not in _MEASURED:  # the key of a stage takes a pass over the whole model
        _MEASURED[problem.survey] = problem.driver.stage(gap_error, problem.driver, *inputs)
    return _MEASURED[problem.survey]


def relative_gap_error(problem: Problem) -> float:
    """Return the error of the smallest gap over that gap. A θ that builds up there shares it."""
    return _MARGIN * found.part_at_minimum if (found := _measured(problem)) else 0.0


def gap_is_in_doubt(problem: Problem) -> bool:
    """Tell whether a wrong order of the bands could change the answer, and warn if so."""
    if (found := _measured(problem)) is None:
        # A supercell has no ab initio mesh of its own.
        return problem.has_insulating_origin and gap_is_in_doubt(problem.bare)
    if _MARGIN * found.error > found.gap and is_spinless(problem):
        return False  # every order of the bands gives θ = 0, and no Chern number
    if is_in_doubt := _MARGIN * found.error > found.gap:
        place = format_vector(problem.compact.user_kpoint(found.kpoint), 3)
        warn(
            f"the gap of {found.gap:.2g} eV at k = {place} lies between the points of the "
            f"{format_mesh(problem.run.mesh)} mesh, where interpolation may err by "
            f"{_MARGIN * found.error:.2g} eV. The bands may be in the wrong order, which would "
            "change θ by π, so no verdict is given. Use a finer ab initio mesh, or one that holds "
            "this point"
        )
    return is_in_doubt


def gap_error(driver: Driver, model: Model, survey: Survey, supercell: Array) -> GapError:
    """Estimate the gap's error where it matters most. ``supercell`` is that of the run's mesh."""
    steps = NEIGHBOUR_CELLS[: len(NEIGHBOUR_CELLS) // 2] @ reduce_cell(supercell)  # one of ±T
    cells = np.rint(steps @ np.linalg.inv(model.lattice))
    steps = steps[~cells[:, ~model.rvectors.any(axis=0)].any(axis=1)]  # none across a vacuum
    if not len(steps):
        return GapError(0.0, float(survey.minima.values[0]), survey.minima.centres[0], 0.0)
    boxes, j = survey.minima + survey.boxes, survey.n_occupied
    turns = boxes.centres @ np.rint(steps @ np.linalg.inv(model.lattice)).T
    off_mesh = 1 - np.cos(2 * np.pi * turns)
    ranked = np.argsort((boxes.values / (off_mesh.mean(axis=1) + 1e-9)).round(9), kind="stable")
    chosen = np.union1d(ranked[:_POINTS], np.arange(len(survey.minima)))
    kpoints = boxes.centres[chosen]

    phases = np.exp(2j * np.pi * kpoints @ model.rvectors.T)
    energies, states = np.linalg.eigh(np.tensordot(phases, model.hamiltonian, 1))
    edges = np.arange(max(0, j - _EDGE_BANDS), min(model.n_wann, j + _EDGE_BANDS))
    shares, site = _shares(model, steps)
    job = partial(_shifts, model, site, phases.astype(np.complex64), states[..., edges])
    shifts = np.stack(list(driver.each(job, list(shares))), axis=1)  # (k, T, edge)

    def across(x: Array) -> Array:
        return x[..., edges >= j, None] - x[..., None, edges < j]

    errors = np.abs(2 * np.einsum("kt,ktcv->kcv", off_mesh[chosen], across(shifts).real))
    gaps = across(energies[:, edges])
    worst = np.unravel_index((errors / gaps).argmax(), gaps.shape)
    at_minimum = float(errors[0].max() / gaps[0].min())
    return GapError(float(errors[worst]), float(gaps[worst]), kpoints[worst[0]], at_minimum)


def _shares(model: Model, steps: Array) -> tuple[Array, Array]:
    """Return by sites the part of each hopping that belongs at R + T, and each function's site."""
    envelope = envelope_of(model)
    places, site = np.unique(model.centres.round(1), axis=0, return_inverse=True)
    cells, bonds = model.rvectors @ model.lattice, (places - places[:, None]).reshape(-1, 3)

    def size(step: Array) -> Array:
        logs = envelope.log_at(distances(cells + step, bonds))
        return logs.astype(np.float32).reshape(len(cells), len(places), -1)

    def weight(step: Array) -> Array:
        can_fold = envelope.lengths[-1] > _REACH_TO_FOLD * float(np.linalg.norm(step))
        return np.exp(np.minimum(0, size(step) - here)) * can_fold

    here = size(np.zeros(3))
    weights = np.array(list(each(weight, [*steps, *-steps])))
    return weights[: len(steps)] / (1 + weights.sum(axis=0)), site.ravel()


def _shifts(model: Model, site: Array, phases: Array, states: Array, weights: Array) -> Array:
    """Return ⟨n| Σ_R X(R + T) exp(ik·R) |n⟩ for each of the states (k, N, n)."""
    rows = np.flatnonzero(weights.max(axis=(1, 2)) > _LEAST_WEIGHT)
    terms = model.hamiltonian[rows].astype(np.complex64)
    terms *= weights[np.ix_(rows, site, site)]
    # The levels of the functions are no hoppings, and do not decay as those do.
    terms[~model.rvectors[rows].any(axis=1)] *= 1 - np.eye(model.n_wann)
    return np.einsum("kmn,kmn->kn", states.conj(), np.tensordot(phases[:, rows], terms, 1) @ states)
