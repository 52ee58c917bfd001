"""θ of one crystal on several ab initio meshes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Unpack

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.notes import warn
from w90conn.options import Options, shows_options
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import by_mesh, read_run, require_no_film
from w90conn.results.base import Result, assemble, quantity, record, shared_provenance
from w90conn.runs.load import Subject
from w90conn.series.steps import Step, on_one_branch, required, theta_in_turn
from w90conn.theta.model_error import STEPS, combined, estimate_model_error, lasting_parts
from w90conn.theta.result import ModelError, ThetaResult

_USUAL_CAUTION = 4  # the estimate from one run is typically this many times its true error


@record
class ConvergeResult(ModelError, Result):
    """θ on several ab initio meshes. ``theta`` is that of the finest; nothing is extrapolated.

    ``theta_model_error`` comes from the differences between the runs, and from what no mesh
    removes. The ``series`` fields and
    ``runs`` go from the coarsest mesh to the finest.
    """

    command = "converge"
    _headline = "theta", "theta_model_error"

    theta: float = quantity("rad")
    theta_error: float = quantity("rad")
    theta_model_error: float = quantity("rad")
    series_meshes: Array = quantity()
    series_theta: Array = quantity("rad")
    series_theta_error: Array = quantity("rad")
    n_kpoints: int = 0
    runs: tuple[ThetaResult, ...] = ()


@shows_options
def compute_convergence(
    subjects: Sequence[Subject], *, model_error: bool = True, **options: Unpack[Options]
) -> ConvergeResult:
    """Compute θ against the ab initio mesh, from runs of one crystal in any order.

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

    def work(context: Context) -> ConvergeResult:
        if isinstance(subjects, str) or len(subjects) < 2:
            raise InputError("converge needs at least two runs, on different ab initio meshes")
        require_no_film(context, "converge")
        runs, results = by_mesh([read_run(context, subject) for subject in subjects]), []
        for step, found in theta_in_turn((Step(x.name, context, x) for x in runs), model_error):
            results.append((finest := required(step, found)).result)
        if len({(r.source, r.positions) for r in results}) > 1:
            warn(
                "the runs are read from different kinds of file, which differ in θ too; set "
                "--source and --positions"
            )
        is_angle, names = [finest.result.dimensions == 3] * (len(runs) - 1), [x.name for x in runs]
        theta = on_one_branch([x.theta for x in results[::-1]], is_angle, names[::-1])[::-1]
        errors, meshes = (
            np.array([r.theta_error for r in results]),
            np.array([run.mesh for run in runs]),
        )
        steps = np.abs(np.diff(theta))
        if len(steps) > 1 and steps[-1] > steps[-2] + errors[-3:].sum() + errors[-2]:
            warn("θ moves more in the last step than in the one before, so it has not settled")
        last, insulator, group = finest
        is_forced = last.theta_by_symmetry is not None
        own = estimate_model_error(context, insulator, group, last.theta, is_forced=is_forced)
        periodic = np.asarray(~insulator.extent.normals.any(axis=0))
        parts = _error_of_series(
            meshes, theta, own.model_error_parts or {}, lasting_parts(insulator.run), periodic
        )
        return assemble(
            ConvergeResult,
            [shared_provenance(results[::-1]), combined(parts)],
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


def _error_of_series(
    meshes: Array, theta: Array, own_parts: dict[str, float], lasting: set[str], periodic: Array
) -> dict[str, float]:
    """Estimate the parts of the error, from meshes that go from the coarsest to the finest.

    The steps between the runs measure only what shrinks with the mesh, and only along the axes that
    were refined. For the rest, ``own_parts`` are the estimates from the finest run alone; those
    named in ``lasting`` would remain on any mesh. ``periodic`` marks the axes with no vacuum.
    """
    growth = np.where(periodic | (np.ptp(meshes, axis=0) > 0), meshes[-1] / meshes[0], np.inf)
    refined = np.isfinite(growth) & (growth > 1)
    kept = own_parts.keys() if (growth <= 1).any() else lasting
    # The slowest axis sets the pace, or all together if that one rests during a step.
    divisions = meshes[:, np.where(refined, growth, np.inf).argmin()].astype(float)
    if (np.diff(divisions) <= 0).any():
        divisions = meshes.prod(axis=1) ** (1 / max(1, int(refined.sum())))
    parts = {STEPS: _error_from_steps(divisions, theta)}
    if len(theta) == 2:  # their one step may be small by accident
        shrinking = [size for name, size in own_parts.items() if name not in kept]
        parts[STEPS] = max(parts[STEPS], float(np.linalg.norm(shrinking)) / _USUAL_CAUTION)
    return parts | {name: size for name, size in own_parts.items() if name in kept}


def _error_from_steps(divisions: Array, theta: Array) -> float:
    """Estimate the finest mesh's error from the steps, as if errors fell like 1/N².

    Every step counts, since two runs can agree by accident; and the last counts in full.
    """
    steps = np.abs(np.diff(theta))
    left = steps / -np.diff(divisions**-2.0) / divisions[-1] ** 2
    return float(max(left.max(), steps[-1]))
