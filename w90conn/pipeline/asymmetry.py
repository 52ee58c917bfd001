"""What the misfit of a symmetry does to θ, which decides whether that symmetry can force it.

A model X is its average over an operation that reverses θ, and a rest. The average has θ = 0 or π,
and the rest moves that by G · rest, where G is the gradient of θ. The narrower the gap, the larger
is G. The same G tells what the errors can do that the model has anyway: the rounding of a
tight-binding model, and the interpolation and the finite differences of an ab initio one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from w90conn.arrays import GENERIC_POINTS, Array, Mesh, pieces
from w90conn.cores import each
from w90conn.driver.core import Driver
from w90conn.model.compact import Compact
from w90conn.model.group.candidates import Operation, Sites
from w90conn.model.group.decide import ALIKE, MOST_GAUGE, MOST_NOISE, Asymmetry, Group
from w90conn.model.group.misfits import (
    EXACT,
    PRINTED,
    offsets_from_sites,
    rephased,
    transformed,
    with_site_phases,
)
from w90conn.model.lattice import integer_inverse
from w90conn.model.model import Model
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.integrals import small_mesh
from w90conn.pipeline.job import Context
from w90conn.runs.run import Run
from w90conn.zone.integration.integrands import Tables
from w90conn.zone.integration.maps import Stretch
from w90conn.zone.integration.trapezoid import gradient_of_theta

# No noise is taken to move θ by more than this (rad), unless the model's error is shown to.
SYMMETRY_NOISE = 3e-3
_POINTS_AT_ONCE = 32
_FIRST_POINTS, _FAR_BELOW = 100, 3


def judge_group(
    context: Context,
    run: Run,
    group: Group | None,
    insulator: Insulator | None,
    tables: Tables | None = None,
) -> Group | None:
    """Judge a fitted group by what its misfit does to θ, as far as there is a gap to show it.

    The insulator's ``tables`` in single precision are built, unless they are at hand.
    """
    if group is None or (best := _best_reversing(group)) is None:
        return group
    split = split_by(run.model, group, best)
    if np.abs(split.at(GENERIC_POINTS)[0]).max() < EXACT:
        return _judged(group, Asymmetry())
    if insulator is None:
        return _judged(group, None)
    driver, tables = context.driver, tables or Tables.of(insulator.compact.model, np.float32)
    inputs = driver, insulator.compact, tables, insulator.n_occupied, split
    found = driver.stage(measure_asymmetry, *inputs, *small_mesh(insulator, _FIRST_POINTS))
    # A few points are enough to show an effect that is far below the model's error.
    if best not in group.members or _FAR_BELOW * found.at_most > found.model_error:
        found = driver.stage(measure_asymmetry, *inputs, *small_mesh(insulator))
    return _judged(group, found)


def _best_reversing(group: Group) -> int | None:
    """Return the operation that reverses θ and fits best: a member, if any is one."""
    misfits = group.misfits
    among = group.reversing(group.binding) or group.reversing(group.members)
    among = among or group.reversing(group.doubtful_but_fitted)
    return min(among, key=lambda i: max(misfits.typical[i], misfits.rounding), default=None)


def _judged(group: Group, found: Asymmetry | None) -> Group:
    """Keep the operations that reverse θ as far as their effect, if it is known, allows."""
    misfits, evidence, best = group.misfits, group.misfits.evidence, _best_reversing(group)
    if best is None:
        return group
    if found is None:
        is_harmless = misfits.typical[best] <= min(misfits.model_error, MOST_NOISE * misfits.size)
    elif evidence.tolerance is not None or group.has_stated_time_reversal:  # then it is all error
        return replace(group, asymmetry=replace(found, model_error=np.inf))
    else:
        # Unsymmetric functions have a rest in r(R) that undoes the one in H(R).
        effect = min(found.of_hoppings, found.whole)
        group = replace(group, asymmetry=found)
        if effect > max(found.model_error, SYMMETRY_NOISE):
            kept = group.without(reversing := group.reversing(group.possible))
            # What is left of a sum that largely cancels may be the second order of a poor gauge.
            is_clear = evidence.is_typed or ALIKE * effect > found.at_most
            return (
                kept if is_clear else replace(kept, doubtful=np.union1d(kept.doubtful, reversing))
            )
        is_harmless = effect <= min(found.model_error, SYMMETRY_NOISE)
    if best in group.doubtful and is_harmless and not evidence.is_typed:
        members = misfits.candidates.generated_by([*group.members, best])
        doubtful = np.setdiff1d(group.doubtful, members)
        group = replace(group, members=members, binding=members, doubtful=doubtful)
    if found and found.excess:
        group = replace(group, binding=np.setdiff1d(group.binding, group.reversing(group.binding)))
    return group


@dataclass(frozen=True, eq=False)
class Split:
    """A model and an operation, which splits it into a symmetric part and the rest."""

    model: Model
    sites: Sites
    operation: Operation
    matrix: Array
    term_error: float  # eV: the error of a term of H, which the model has anyway
    position_error: float  # the same for r(R), as a part of each term

    @cached_property
    def offsets(self) -> tuple[Array, Array]:
        return offsets_from_sites(self.model, self.sites)

    def at(self, kpoints: Array) -> tuple[Array, Array]:
        """Return the rest and the errors, of H and r, as (k, 4, N, N) with the sites' phases."""
        model, operation = self.model, self.operation
        both = np.vstack([kpoints @ integer_inverse(operation.on_kpoints), kpoints])
        h = with_site_phases(model.rvectors, model.hamiltonian[:, None], self.sites, both)
        r = with_site_phases(*self.offsets, self.sites, both)
        source, own = np.split(np.concatenate([h, r], axis=1), 2)
        image = transformed(operation, self.matrix, source)
        image[:, 1:] = _turned(operation.cartesian(model.lattice), image[:, 1:])
        errors = PRINTED + self.position_error * np.abs(own) * (1 - np.eye(model.n_wann))
        errors[:, 0] = self.term_error
        return (own - image) / 2, errors


def split_by(model: Model, group: Group, index: int) -> Split:
    misfits = group.misfits
    # Finite differences on the ab initio mesh miss a good part of r(R).
    errors = max(misfits.rounding, misfits.term_error), MOST_GAUGE * (not misfits.evidence.is_typed)
    operation = misfits.candidates.operations[index]
    return Split(model, misfits.sites, operation, misfits.matrices[index], *errors)


def measure_asymmetry(
    driver: Driver,
    compact: Compact,
    tables: Tables,
    n_occupied: int,
    split: Split,
    stretch: Stretch,
    mesh: Mesh,
) -> Asymmetry:
    """Sum the gradient of θ on this mesh, against the rest and against the model's errors."""
    model = compact.model
    gradient = gradient_of_theta(driver, tables, n_occupied, stretch, mesh, True)
    gathered = replace(split.sites, cells=split.sites.cells + compact.shifts)
    kpoints, values = compact.user_kpoint(gradient.kpoints), np.concatenate(gradient.values)
    values[:, 1:] = _turned(np.linalg.inv(model.lattice), values[:, 1:])  # to Cartesian axes

    def densities(rows: Array) -> Array:
        pulls = rephased(values[rows].conj(), gathered, kpoints[rows]).conj()
        rest, errors = split.at(kpoints[rows])
        parts = (pulls * rest).real.sum(axis=(2, 3))
        own = np.linalg.norm((pulls * errors).reshape(len(rows), -1), axis=1)
        return np.column_stack([parts[:, 0], parts.sum(axis=1), np.abs(parts.sum(axis=1)), own])

    found = np.vstack(list(each(densities, pieces(np.arange(len(kpoints)), _POINTS_AT_ONCE))))
    weights = np.abs(gradient.phases[0])
    return Asymmetry(*np.abs(weights @ found).tolist())


def _turned(matrix: Array, vectors: Array) -> Array:
    return (matrix @ vectors.reshape(len(vectors), 3, -1)).reshape(vectors.shape)
