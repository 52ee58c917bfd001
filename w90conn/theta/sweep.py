"""θ along a series of structures."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.driver.core import Driver
from w90conn.errors import InputError, UndefinedError
from w90conn.model.images import ImageRule, Images
from w90conn.model.model import Trial
from w90conn.notes import warn
from w90conn.options import Settings, shows_options
from w90conn.pipeline.job import run_task
from w90conn.pipeline.problem import ChosenGauge, Problem
from w90conn.results.base import Result, assemble, quantity, record, shared_provenance
from w90conn.runs.load import Subject, load_run
from w90conn.theta.compute import solve_theta
from w90conn.theta.result import ThetaResult
from w90conn.units import continuous


@record
class SweepResult(Result):
    """θ of each structure. It starts in [−π/2, 3π/2), and is continuous from there.

    ``dtheta_error`` carries the integration errors only, not that of the finite step.
    ``same_trial`` and ``same_images`` compare with the structure before and the first one.
    """

    command = "sweep"
    _headline = "parameter", "theta"

    parameter: Array = quantity()
    theta: Array = quantity("rad")
    theta_error: Array = quantity("rad")
    theta_model_error: Array | None = quantity("rad")  # NaN for a structure that has none
    dtheta: Array = quantity("rad per unit of the parameter")
    dtheta_error: Array = quantity("rad per unit of the parameter")
    same_trial: Array = quantity()
    same_images: Array = quantity()
    n_kpoints: int = 0
    structures: tuple[ThetaResult, ...] = ()


@shows_options
def compute_sweep(
    subjects: Sequence[Subject],
    *,
    parameter: Sequence[float] | None = None,
    model_error: bool = True,
    **options: Any,
) -> SweepResult:
    """Compute θ along a series of structures, and its derivative by finite differences.

    All structures share their Wigner–Seitz images, and their trial orbitals while these stay
    smooth. Therefore much of the model's error cancels between them.

    Parameters
    ----------
    parameter
        λ for each structure, in order. The default is 0, 1, 2, ….

    Returns
    -------
    SweepResult
        ``theta`` in radians, on a continuous branch, and ``dtheta`` = dθ/dλ. The branch is a guess,
        with a warning, where θ changes by more than π/2 in one step.
    """

    def work(driver: Driver, settings: Settings) -> SweepResult:
        values = _parameter_values(subjects, parameter)
        steps = list(_solve_in_turn(driver, settings, subjects, model_error))
        results = [step.result for step in steps]
        theta, errors = _continuous_theta(results), np.array([r.theta_error for r in results])
        slope = np.gradient(
            np.eye(len(values)), values, axis=0, edge_order=2 if len(values) > 2 else 1
        )
        estimates = np.array([r.theta_model_error for r in results], float)
        origin = shared_provenance(results)
        origin.settings["shared_images"] = steps[0].images is not None
        return assemble(
            SweepResult,
            [origin],
            trial=results[0].trial,
            converged=all(r.converged for r in results),
            parameter=values,
            theta=theta,
            theta_error=errors,
            theta_model_error=None if np.isnan(estimates).all() else estimates,
            dtheta=slope @ theta,
            dtheta_error=np.abs(slope) @ errors,
            same_trial=np.array([step.same_trial for step in steps]),
            same_images=np.array([step.images is steps[0].images for step in steps]),
            n_kpoints=sum(r.n_kpoints for r in results),
            structures=tuple(results),
        )

    return run_task(work, options, [] if isinstance(subjects, str) else subjects, model_error)


class _Step(NamedTuple):
    result: ThetaResult
    images: Images | None
    same_trial: bool


def _parameter_values(subjects: Sequence[Subject], parameter: Sequence[float] | None) -> Array:
    if isinstance(subjects, str) or len(subjects) < 2:
        raise InputError("a sweep needs at least two seednames")
    values = np.array(range(len(subjects)) if parameter is None else parameter, float)
    if values.shape != (len(subjects),) or not (
        np.isfinite(values).all() and abs(np.sign(np.diff(values)).sum()) == len(values) - 1
    ):
        raise InputError(
            f"--parameter needs {len(subjects)} values, one a structure, all rising or all falling"
        )
    return values


def _solve_in_turn(
    driver: Driver, settings: Settings, subjects: Sequence[Subject], model_error: bool
) -> Iterator[_Step]:
    first: _Step | None = None
    trial: Trial | None = None
    for number, subject in enumerate(subjects, 1):
        # Wannier90 breaks ties by the noise in one run's centres, which suits no other run.
        rule = ImageRule(
            settings.tie_tolerance, first.images if first else None, always_tolerant=True
        )
        problem = Problem(driver, settings, load_run(subject, settings, driver.progress, rule))
        if first:
            _check_alike(problem, first)
        try:
            same_trial = _keep_trial(problem, trial)
            step = _Step(
                solve_theta(problem, model_error=model_error), problem.run.images, same_trial
            )
        except UndefinedError as error:
            raise UndefinedError(
                f"structure {number} ({problem.run.name}): {error}", error.code, error.details
            ) from None
        first, trial = first or step, step.result.trial
        yield step


def _check_alike(problem: Problem, first: _Step) -> None:
    run, result = problem.run, first.result
    if run.images is not first.images:
        warn(
            f"{run.name} cannot share the first structure's images: its mesh or its centres differ"
        )
    if (run.source, run.positions) != (result.source, result.positions):
        warn(
            f"{run.name} is read from other kinds of file than the first structure; set --source "
            "and --positions"
        )
    if (run.model.n_wann, problem.n_occupied) != (result.n_wann, result.n_occupied):
        raise InputError(
            f"{run.name}: has {problem.n_occupied} of {run.model.n_wann} bands occupied, but "
            f"{result.seedname} has {result.n_occupied} of {result.n_wann}; use like runs, and "
            "--occupied",
            "mismatch",
        )


def _continuous_theta(results: list[ThetaResult]) -> Array:
    theta = continuous([result.theta for result in results], results[0].dimensions)
    for i in np.flatnonzero((np.abs(np.diff(theta)) > np.pi / 2) & (results[0].dimensions == 3)):
        warn(
            f"θ jumps by {theta[i + 1] - theta[i]:.2f} rad after structure {i + 1}, so its branch "
            "is a guess; add structures there"
        )
    return theta


def _keep_trial(problem: Problem, trial: Trial | None) -> bool:
    """Give the problem the last structure's trial orbitals, if they are still good."""
    if problem.given_trial or trial is None:
        return True
    gauge = None if problem.has_singular_gauge else problem.certify_if_good(trial)
    if gauge is None:
        return False
    problem.chosen = ChosenGauge(gauge, trial, "kept from the structure before")
    return True
