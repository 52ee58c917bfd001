"""θ along a series of structures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Unpack

import numpy as np

from w90conn.arrays import Array
from w90conn.driver.core import Driver
from w90conn.errors import InputError, UndefinedError
from w90conn.model.model import Trial
from w90conn.notes import warn
from w90conn.runs.route import ImageRule
from w90conn.tasks.loading import Subject, load_run
from w90conn.tasks.problem import Problem, run_task
from w90conn.tasks.result import Result, quantity
from w90conn.tasks.settings import Options, Settings
from w90conn.tasks.theta import ThetaResult, solve_theta
from w90conn.zone.gauge.certificate import BadGauge

# A trial that has become this poor costs more k-points than a new search.
_WORN_OUT = 0.15
_CELLS_PER_SURVEY_CELL = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class SweepResult(Result):
    """One entry a structure. ``theta`` starts in [−π/2, 3π/2) and is continuous from there.

    ``dtheta_error`` carries the integration errors only, not that of the finite step.
    ``same_trial`` and ``same_images`` compare with the structure before and the first one.
    """

    command = "sweep"

    parameter: Array = quantity()
    theta: Array = quantity("rad")
    theta_error: Array = quantity("rad")
    dtheta: Array = quantity("rad per unit of the parameter")
    dtheta_error: Array = quantity("rad per unit of the parameter")
    same_trial: Array = quantity()
    same_images: Array = quantity()
    n_kpoints: int = 0
    structures: tuple[ThetaResult, ...] = ()


def compute_sweep(
    subjects: Sequence[Subject],
    *,
    parameter: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> SweepResult:
    """θ of each structure, with shared images and, while it stays smooth, a shared trial.

    ``parameter`` gives λ for each structure, in order; the default is 0, 1, 2, ….
    """

    def work(driver: Driver, settings: Settings) -> SweepResult:
        values = np.array(range(len(subjects)) if parameter is None else parameter, float)
        if isinstance(subjects, str) or len(subjects) < 2:
            raise InputError("a sweep needs at least two seednames")
        steps = np.diff(values)
        if values.shape != (len(subjects),) or not (
            np.isfinite(values).all() and abs(np.sign(steps).sum()) == len(steps)
        ):
            raise InputError(
                f"--parameter needs {len(subjects)} values, one a structure, all rising or "
                "all falling"
            )
        results: list[ThetaResult] = []
        images, same_trial, same_images = None, [], []
        for subject in subjects:
            # Wannier90 breaks ties by the noise in one run's centres, which suits no other run.
            rule = ImageRule(settings.tie_tolerance, images, always_tolerant=True)
            run = load_run(subject, settings, driver.progress, rule)
            images = images if results else run.images
            same_images.append(run.images is images)
            if not same_images[-1]:
                warn(
                    f"{run.name} cannot share the first structure's images: its mesh or its "
                    "centres differ"
                )
            if results and (run.source, run.positions) != (results[0].source, results[0].positions):
                warn(
                    f"{run.name} is read by another route than the first structure; set "
                    "--source and --positions"
                )
            problem = Problem(driver, settings, run)
            if results and (run.model.n_wann, problem.n_occupied) != (
                results[0].n_wann,
                results[0].n_occupied,
            ):
                raise InputError(
                    f"{run.name}: has {problem.n_occupied} of {run.model.n_wann} bands "
                    f"occupied, but {results[0].seedname} "
                    f"has {results[0].n_occupied} of {results[0].n_wann}; use like runs, and "
                    "--occupied",
                    "mismatch",
                )
            try:
                same_trial.append(not results or _keep_trial(problem, results[-1].trial))
                results.append(solve_theta(problem))
            except UndefinedError as error:
                raise UndefinedError(
                    f"structure {len(results) + 1} ({run.name}): {error}", error.code, error.details
                ) from None

        theta, errors = (
            np.unwrap([r.theta for r in results]),
            np.array([r.theta_error for r in results]),
        )
        for i in np.flatnonzero(np.abs(np.diff(theta)) > np.pi / 2):
            warn(
                f"θ jumps by {theta[i + 1] - theta[i]:.2f} rad after structure {i + 1}, so "
                "its branch is a guess; add structures there"
            )
        slope = np.gradient(
            np.eye(len(values)), values, axis=0, edge_order=2 if len(steps) > 1 else 1
        )
        first = results[0]
        return SweepResult(
            seedname=first.seedname,
            source=first.source,
            positions=first.positions,
            spin=first.spin,
            spin_from=first.spin_from,
            cell_from=first.cell_from,
            centres_from=first.centres_from,
            n_wann=first.n_wann,
            n_occupied=first.n_occupied,
            occupied_from=first.occupied_from,
            lattice=first.lattice,
            files={name: digest for r in results for name, digest in r.files.items()},
            settings=first.settings | {"shared_images": images is not None},
            trial=first.trial,
            converged=all(r.converged for r in results),
            parameter=values,
            theta=theta,
            theta_error=errors,
            dtheta=slope @ theta,
            dtheta_error=np.abs(slope) @ errors,
            same_trial=np.array(same_trial),
            same_images=np.array(same_images),
            n_kpoints=sum(r.n_kpoints for r in results),
            structures=tuple(results),
        )

    return run_task(options, work, "sweep", len(subjects))


def _keep_trial(problem: Problem, trial: Trial | None) -> bool:
    """Give the problem the last structure's trial orbitals, if they are still good."""
    if problem.given_trial or trial is None:
        return True
    try:
        gauge = problem.certify(trial, _CELLS_PER_SURVEY_CELL * len(problem.survey.cells))
    except BadGauge:
        return False
    if gauge.minima.values[0] > _WORN_OUT:
        problem.gauge = gauge
    return bool(gauge.minima.values[0] > _WORN_OUT)
