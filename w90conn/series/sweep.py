"""θ along a series of structures."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
from numpy.polynomial import Polynomial

from w90conn.arrays import Array
from w90conn.errors import InputError, W90ConnError
from w90conn.model.images import ImageRule
from w90conn.model.lattice import PRINTED_LENGTH, reduce_cell, shortest_images
from w90conn.model.model import Model
from w90conn.notes import warn
from w90conn.options import Options, shows_options
from w90conn.pipeline.bands import spectrum_of, with_filling
from w90conn.pipeline.evidence import provenance
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.gauge import SEARCHED
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import as_asked, read_run
from w90conn.pipeline.prepare import prepare
from w90conn.response.integral import Derivative, response_along_family
from w90conn.results.base import Result, assemble, quantity, record, shared_provenance
from w90conn.runs.load import Subject
from w90conn.runs.run import Run
from w90conn.series.steps import (
    Row,
    Rows,
    Step,
    checked_parameter,
    required,
    theta_along,
    theta_in_turn,
    theta_row,
)
from w90conn.theta.result import ThetaResult

FEWEST_FOR_AN_ERROR = 4  # structures, from which the error of a difference can be measured
_STEP = 1e-4  # of the spacing of the parameter, for the derivative of a family


class _Cell(NamedTuple):
    lattice: Array
    symbols: tuple[str, ...]
    atoms_cart: Array


@record
class SweepResult(Rows, Result):
    """θ along a series of structures, or along a family of models.

    For structures, ``dtheta`` is a difference of θ, and ``dtheta_error`` counts the finite step.
    ``displacement`` is Q, the length of the path that all atoms together have taken, and rises with
    the parameter. ``same_trial`` and ``same_images`` compare with the structure before and the
    first one. ``structures`` has the result of each row that has a θ.
    """

    command = "sweep"
    _headline = "parameter", "theta"

    theta: Array = quantity("rad")
    theta_error: Array = quantity("rad")
    dtheta: Array = quantity("rad per unit of the parameter")
    dtheta_error: Array = quantity("rad per unit of the parameter")
    displacement: Array | None = quantity("Å")
    dtheta_dq: Array | None = quantity("rad/Å")
    dtheta_dq_error: Array | None = quantity("rad/Å")
    same_trial: Array = quantity()
    same_images: Array = quantity()
    n_kpoints: int = 0
    structures: tuple[ThetaResult, ...] = ()


@shows_options
def compute_sweep(
    subjects: Sequence[Subject] | Callable[[float], Model],
    *,
    parameter: Sequence[float] | None = None,
    model_error: bool = True,
    **options: Unpack[Options],
) -> SweepResult:
    """Compute θ and dθ/dλ along a series of structures, or along a family of models.

    All structures share their Wigner–Seitz images, and their trial orbitals while these stay
    smooth. Therefore much of the model's error cancels between them.

    Parameters
    ----------
    subjects
        The structures; or a smooth function that gives the :class:`Model` at λ. Then dθ/dλ is a
        true derivative, and a value with no θ gets NaN and its reason, in place of an error.
    parameter
        λ for each structure, in order. The default is 0, 1, 2, ….

    Returns
    -------
    SweepResult
        ``theta`` in radians, on a continuous branch, and ``dtheta`` = dθ/dλ. The branch is a guess,
        with a warning, where θ changes by more than π/2 in one step.
    """

    def work(context: Context) -> SweepResult:
        if callable(subjects):
            return _of_family(context, subjects, checked_parameter(parameter), model_error)
        if isinstance(subjects, str) or len(subjects) < 2:
            raise InputError("a sweep needs at least two seednames")
        values = range(len(subjects)) if parameter is None else parameter
        return _of_structures(
            context, subjects, checked_parameter(values, len(subjects)), model_error
        )

    named = [] if isinstance(subjects, str) or callable(subjects) else subjects
    return run_task(work, options, named, model_error)


def _of_family(
    context: Context, family: Callable[[float], Model], values: Array, model_error: bool
) -> SweepResult:
    def run_at(value: float) -> Run:
        if not isinstance(model := family(value), Model):
            raise InputError(f"the function must give a Model, not a {type(model).__name__}")
        return read_run(context, model)

    def slope_at(value: float, context: Context, insulator: Insulator) -> Derivative:
        # The family is not asked outside the given range.
        step, plain = _STEP * np.abs(np.diff(values)).min(), context.with_settings(symmetrise=False)
        ends = np.clip([value - step, value + step], values.min(), values.max()).tolist()
        before, after = (as_asked(plain, run_at(x)).model for x in ends)
        return response_along_family(context, insulator, before, after, ends[1] - ends[0])

    # Where the gap is closed, the bands cannot show how many of them are filled.
    context, origin = _with_one_filling(context, map(run_at, values.tolist()))
    steps = (Step(f"λ = {x:g}", context, run_at(x)) for x in values.tolist())
    solved = zip(values, theta_in_turn(steps, model_error), strict=True)
    rows = [theta_row(*found, partial(slope_at, x)) for x, found in solved]
    return _collected(origin, theta_along(values, rows, [f"λ = {x:g}" for x in values]), rows)


def _with_one_filling(context: Context, runs: Iterable[Run]) -> tuple[Context, Result]:
    """Fix the number of occupied bands at that of the first model which shows one."""
    for given in runs:
        run = prepare(context, given)
        try:
            run = with_filling(context, run, spectrum_of(context, run))
        except W90ConnError as error:
            refusal = error
        else:
            assert run.filling
            is_free = context.settings.fermi is None
            fixed = context.with_settings(occupied=run.filling.value) if is_free else context
            return fixed, provenance(context, run)
    raise refusal


def _of_structures(
    context: Context, subjects: Sequence[Subject], values: Array, model_error: bool
) -> SweepResult:
    rows, results, images, labels, cells = [], [], [], [], []
    for step, found in theta_in_turn(_structures(context, subjects), model_error):
        results.append(required(step, found).result)
        # The steps may be large, so a change of a forced θ says nothing of the gap between them.
        rows.append(theta_row(step, found)._replace(invariant=None))
        images.append(step.run.images)
        labels.append(step.label)
        cells.append(
            _Cell(step.run.model.lattice, step.run.model.symbols, step.run.model.atoms_cart)
        )
        _check_alike(results[-1], results[0], shares_images=images[-1] is images[0])
    origin, along = shared_provenance(results), theta_along(values, rows, labels)
    origin.settings["shared_images"] = images[0] is not None
    assert along.theta is not None
    assert along.theta_error is not None
    dtheta, dtheta_error = differences(values, along.theta, along.theta_error)
    result = replace(
        _collected(origin, along, rows),
        dtheta=dtheta,
        dtheta_error=dtheta_error,
        same_images=np.array([x is images[0] for x in images]),
    )
    if (path := _path_of_atoms(cells)) is None:
        return result
    path = path if values[-1] > values[0] else path[-1] - path
    by_q, by_q_error = differences(path, along.theta, along.theta_error)
    return replace(result, displacement=path, dtheta_dq=by_q, dtheta_dq_error=by_q_error)


def _collected(origin: Result, along: Rows, rows: list[Row]) -> SweepResult:
    results = tuple(x.result for x in rows if x.result)
    is_searched = [i and x.result and x.result.trial_from == SEARCHED for i, x in enumerate(rows)]
    return assemble(
        SweepResult,
        [origin, along],
        trial=results[0].trial if results else None,
        converged=all(x.converged for x in rows),
        same_trial=np.array([not x for x in is_searched]),
        same_images=np.ones(len(rows), bool),
        n_kpoints=sum(x.n_kpoints for x in results),
        structures=results,
    )


def differences(places: Array, theta: Array, errors: Array) -> tuple[Array, Array]:
    """Return the slope of θ at each place, and its error from the integrals and from the step.

    The slope is that of the parabola through the point and its neighbours. The parabolas that are
    moved by one point differ from it by about three times its error, and that counts in full. With
    fewer than four points there is no other parabola, so the error is as large as the slope.
    """
    count = len(places)
    weights = np.gradient(np.eye(count), places, axis=0, edge_order=2 if count > 2 else 1)
    slopes = weights @ theta
    of_step = np.full(count, np.abs(slopes).max())
    if count >= FEWEST_FOR_AN_ERROR:
        starts = np.arange(count - 2)
        parabolas = [Polynomial.fit(places[i : i + 3], theta[i : i + 3], 2) for i in starts]
        others = np.array([x.deriv()(places) for x in parabolas])
        is_near = np.abs(starts[:, None] - np.clip(np.arange(count) - 1, 0, count - 3)) == 1
        of_step = (np.abs(others - slopes) * is_near).max(axis=0)
    return slopes, of_step + np.abs(weights) @ errors


def _path_of_atoms(cells: list[_Cell]) -> Array | None:
    """Add up the root of the atoms' summed squared steps, if they move within one fixed cell."""
    lattice, symbols, _ = cells[0]
    if not symbols or any(
        x.symbols != symbols or np.abs(x.lattice - lattice).max() > PRINTED_LENGTH for x in cells
    ):
        return None
    steps = shortest_images(np.diff([x.atoms_cart for x in cells], axis=0), reduce_cell(lattice))
    lengths = np.linalg.norm(steps, axis=(1, 2))
    return np.cumsum([0, *lengths]) if lengths.min() > PRINTED_LENGTH else None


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
