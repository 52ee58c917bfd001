"""θ along a series of structures."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Unpack

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.model.images import ImageRule, Images
from w90conn.notes import warn
from w90conn.options import Options, shows_options
from w90conn.pipeline.gauge import SEARCHED
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import read_run
from w90conn.results.base import Result, assemble, quantity, record, shared_provenance
from w90conn.runs.load import Subject
from w90conn.series.steps import (
    Step,
    checked_parameter,
    model_errors,
    on_one_branch,
    required,
    theta_in_turn,
)
from w90conn.theta.result import ThetaResult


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
    **options: Unpack[Options],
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

    def work(context: Context) -> SweepResult:
        if isinstance(subjects, str) or len(subjects) < 2:
            raise InputError("a sweep needs at least two seednames")
        values = checked_parameter(
            range(len(subjects)) if parameter is None else parameter, len(subjects)
        )
        results, images, labels = list[ThetaResult](), list[Images | None](), []
        for step, found in theta_in_turn(_structures(context, subjects), model_error):
            results.append(required(step, found).result)
            images.append(step.run.images)
            labels.append(step.label)
            _check_alike(results[-1], results[0], shares_images=images[-1] is images[0])
        is_angle = [results[0].dimensions == 3] * (len(results) - 1)
        theta = on_one_branch([x.theta for x in results], is_angle, labels)
        errors = np.array([x.theta_error for x in results])
        slope = np.gradient(
            np.eye(len(values)), values, axis=0, edge_order=2 if len(values) > 2 else 1
        )
        origin = shared_provenance(results)
        origin.settings["shared_images"] = images[0] is not None
        return assemble(
            SweepResult,
            [origin],
            trial=results[0].trial,
            converged=all(r.converged for r in results),
            parameter=values,
            theta=theta,
            theta_error=errors,
            theta_model_error=model_errors([x.theta_model_error for x in results]),
            dtheta=slope @ theta,
            dtheta_error=np.abs(slope) @ errors,
            same_trial=np.array([True] + [x.trial_from != SEARCHED for x in results[1:]]),
            same_images=np.array([x is images[0] for x in images]),
            n_kpoints=sum(r.n_kpoints for r in results),
            structures=tuple(results),
        )

    return run_task(work, options, [] if isinstance(subjects, str) else subjects, model_error)


def _structures(context: Context, subjects: Sequence[Subject]) -> Iterator[Step]:
    """Read each structure when it is needed, with the Wigner–Seitz images of the first."""
    images = None
    for number, subject in enumerate(subjects, 1):
        # Wannier90 breaks ties by the noise in one run's centres, which suits no other run.
        rule = ImageRule(context.settings.tie_tolerance, images, always_tolerant=True)
        run = read_run(context, subject, rule)
        images = run.images if number == 1 else images
        yield Step(f"structure {number} ({run.name})", context, run)


def _check_alike(own: ThetaResult, first: ThetaResult, *, shares_images: bool) -> None:
    name = own.seedname
    if not shares_images:
        warn(f"{name} cannot share the first structure's images: its mesh or its centres differ")
    if (own.source, own.positions) != (first.source, first.positions):
        warn(
            f"{name} is read from other kinds of file than the first structure; set --source "
            "and --positions"
        )
    if (own.n_wann, own.n_occupied) != (first.n_wann, first.n_occupied):
        raise InputError(
            f"{name}: has {own.n_occupied} of {own.n_wann} bands occupied, but {first.seedname} "
            f"has {first.n_occupied} of {first.n_wann}; use like runs, and --occupied",
            "mismatch",
        )
