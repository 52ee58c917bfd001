"""θ of one crystal on several ab initio meshes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Unpack

import numpy as np

from w90conn.accuracy.mesh_series import error_of_series
from w90conn.accuracy.model_error import combined, estimate_model_error, lasting_parts
from w90conn.arrays import Array, format_mesh
from w90conn.driver.core import Driver
from w90conn.errors import InputError
from w90conn.model.places import same_crystal
from w90conn.notes import warn
from w90conn.pipeline.job import run_task
from w90conn.pipeline.problem import Problem
from w90conn.pipeline.settings import Options, Settings
from w90conn.results.base import Result, quantity, shared_provenance
from w90conn.runs.load import Subject, load_run
from w90conn.runs.run import Run
from w90conn.tasks.theta import ThetaResult, solve_theta
from w90conn.units import continuous


@dataclass(frozen=True, eq=False, kw_only=True)
class ConvergeResult(Result):
    """``theta`` is that of the finest mesh; nothing is extrapolated.

    ``theta_model_error`` comes from the differences between the runs, and from what no mesh
    removes. The ``series`` fields and
    ``runs`` go from the coarsest mesh to the finest.
    """

    command = "converge"

    theta: float = quantity("rad")
    theta_error: float = quantity("rad")
    theta_model_error: float = quantity("rad")
    model_error_parts: dict[str, float] | None = quantity("rad")
    model_error_advice: str | None = None
    series_meshes: Array = quantity()
    series_theta: Array = quantity("rad")
    series_theta_error: Array = quantity("rad")
    n_kpoints: int = 0
    runs: tuple[ThetaResult, ...] = ()


def compute_convergence(
    subjects: Sequence[Subject], *, model_error: bool = True, **options: Unpack[Options]
) -> ConvergeResult:
    """θ against the ab initio mesh, from runs of one crystal in any order.

    Parameters
    ----------
    model_error
        Also estimate the error of each run from that run alone.

    Returns
    -------
    ConvergeResult
        θ of the finest run in radians. Its model error is the largest step between two runs, each
        scaled to the finest mesh as if errors fell like 1/N², which is the slowest that they do.
        The errors that do not fall with the mesh are estimated from the finest run, and added.
    """

    def work(driver: Driver, settings: Settings) -> ConvergeResult:
        if isinstance(subjects, str) or len(subjects) < 2:
            raise InputError("converge needs at least two runs, on different ab initio meshes")
        runs = _by_mesh(
            [load_run(subject, settings.for_loading, driver.progress) for subject in subjects]
        )
        results = []
        for run in runs:
            finest = Problem(driver, settings, run)
            results.append(solve_theta(finest, model_error=model_error))
        if len({(r.source, r.positions) for r in results}) > 1:
            warn(
                "the runs are read from different kinds of file, which differ in θ too; set "
                "--source and --positions"
            )
        theta = continuous([x.theta for x in results[::-1]], results[-1].dimensions)[::-1]
        errors, meshes = (
            np.array([r.theta_error for r in results]),
            np.array([run.mesh for run in runs]),
        )
        own = estimate_model_error(finest, results[-1].theta).get("model_error_parts", {})
        periodic = np.asarray(~finest.extent.normals.any(axis=0))
        parts = error_of_series(meshes, theta, own, lasting_parts(finest.run), periodic)
        return ConvergeResult(
            **shared_provenance(results[::-1]),
            **combined(parts),
            trial=results[-1].trial,
            converged=all(result.converged for result in results),
            theta=float(theta[-1]),
            theta_error=float(errors[-1]),
            series_meshes=meshes,
            series_theta=theta,
            series_theta_error=errors,
            n_kpoints=sum(result.n_kpoints for result in results),
            runs=tuple(results),
        )

    return run_task(work, options, [] if isinstance(subjects, str) else subjects, model_error)


def _by_mesh(runs: list[Run]) -> list[Run]:
    for run in runs:
        if run.mesh is None or run.seed is None:
            raise InputError(f"{run.name}: has no ab initio mesh; converge is for Wannier90 runs")
        if not same_crystal(run.model, runs[0].model):
            raise InputError(
                f"{run.name} and {runs[0].name}: the cells or the atoms differ; for a series of "
                "structures, use 'sweep'",
                "mismatch",
            )
    counts = [int(np.prod(run.mesh or 0)) for run in runs]
    if len(set(counts)) < len(runs):
        meshes = ", ".join(format_mesh(run.mesh) for run in runs)
        raise InputError(f"two runs have equally many k-points ({meshes}); give each mesh once")
    return [runs[i] for i in np.argsort(counts)]
