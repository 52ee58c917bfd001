"""The Chern–Simons axion angle."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from w90conn import defaults
from w90conn.cores import meanwhile
from w90conn.driver.core import Driver
from w90conn.errors import InputError
from w90conn.facts import DIMENSIONS, Fact
from w90conn.notes import warn
from w90conn.options import Options, shows_options
from w90conn.pipeline.asymmetry import SYMMETRY_NOISE
from w90conn.pipeline.evidence import certificate
from w90conn.pipeline.fitness import require_more_than_centres
from w90conn.pipeline.job import run_task
from w90conn.pipeline.problem import Problem
from w90conn.pipeline.rivals import for_all_centres
from w90conn.pipeline.settings import Settings, require_choice
from w90conn.results.base import assemble, shared_provenance
from w90conn.runs.inferred import ONE_CHANNEL
from w90conn.runs.load import Subject, load_channels
from w90conn.symmetry.forced import ForcedTheta, forced_theta
from w90conn.theta.curves import bands_and_slice
from w90conn.theta.integral import finite_difference_theta, integrate_theta
from w90conn.theta.model_error import (
    BAND_ORDER,
    combined,
    estimate_model_error,
)
from w90conn.theta.result import Angle, ModelError, ThetaResult
from w90conn.theta.verification import check_time_reversal, verify_theta
from w90conn.units import PS_PER_M, nearest_quantised, principal, theta_difference
from w90conn.zone.integration.integrands import prepare_integrands, varying_axes
from w90conn.zone.integration.uniform import mesh_within

_DIFFERENCE_POINTS = 32**3  # of the finite-difference mesh, unless one is given
# With wider errors than these (rad), it would mean little to say that θ is 0 or π within them. The
# first must rule out the θ of an ordinary magnetoelectric, about 1e-3.
_WIDEST_TELLING_ERROR = {"0": 3e-4, "pi": 0.5}


@shows_options
def compute_theta(
    subject: Subject | Sequence[Subject],
    *,
    method: str = "exact",
    verify: bool = False,
    model_error: bool = True,
    **options: Unpack[Options],
) -> ThetaResult:
    """Compute the Chern–Simons axion angle of a Wannier90 run or a :class:`Model`.

    It is Eq. (40) of Cole and Vanderbilt's paper, over the occupied bands,

        θ = −(1/4π) ∫ d³k ε^μνσ Tr[A_μ ∂_ν A_σ − (2i/3) A_μ A_ν A_σ],

    evaluated in the form (49), in a projection gauge that is first shown to be smooth.

    Parameters
    ----------
    subject
        A seedname or a model; or a pair of them, for the sum over two spin channels.
    method
        ``"exact"``; or ``"finite-difference"``, for the paper's Eq. (54) on one mesh.
    verify
        Repeat the calculation in an independently found gauge, and hold θ against πν₀ if the
        crystal has time reversal.
    model_error
        Also estimate how far θ is from the limit of a fine ab initio mesh.

    Returns
    -------
    ThetaResult
        ``theta`` in radians, in [−π/2, 3π/2); ``theta_error``, the error of the integral; and
        ``alpha`` = μ₀ θ e²/(2πh) in ps/m. ``converged`` is false if ``tol`` was not reached.

    Raises
    ------
    InputError
        The files or the options cannot be used.
    UndefinedError
        The gap closes, a Chern number is not zero, or the gauge is not smooth.

    Notes
    -----
    θ of a bulk crystal is defined modulo 2π; that of a layer is not wrapped. It is only the
    Chern–Simons part of the orbital magnetoelectric response: the Kubo, spin and lattice parts are
    not included.
    """

    subjects: list[Any] = list(subject) if isinstance(subject, list | tuple) else [subject]

    def work(driver: Driver, settings: Settings) -> ThetaResult:
        require_choice("method", method, defaults.THETA_METHODS)
        if len(subjects) not in (1, 2):
            raise InputError(
                "give one seedname, or two spin channels to add; for a series, use 'sweep'"
            )
        if len(subjects) == 2:
            runs, counts = (
                load_channels(subjects, settings.for_loading, driver.progress),
                settings.occupied,
            )
            problems = [
                Problem(driver, replace(settings, occupied=count, tol=settings.tol / 2), run)
                for run, count in zip(
                    runs, counts if isinstance(counts, tuple) else [counts] * 2, strict=True
                )
            ]
            return _add_channels(
                [solve_theta(x, method, verify, model_error) for x in problems], settings
            )
        problem = Problem.load(driver, settings, subjects[0])
        if problem.run.spin.value == ONE_CHANNEL:
            warn(
                "this is θ of one spin channel of a collinear run; 'w90conn theta UP DOWN' "
                "adds the two"
            )
        return solve_theta(problem, method, verify, model_error)

    return run_task(work, options, subjects, method, verify, model_error)


def solve_theta(
    problem: Problem, method: str = "exact", verify: bool = False, model_error: bool = True
) -> ThetaResult:
    def agree(own: ThetaResult, other: ThetaResult) -> bool:
        bars = own.theta_error + other.theta_error + problem.settings.tol
        return abs(theta_difference(own.theta, other.theta, own.dimensions)) <= bars

    def is_fixed_by_symmetry(result: ThetaResult) -> bool:
        name, distance = nearest_quantised(result.theta, result.dimensions)
        if distance > result.theta_error + SYMMETRY_NOISE:
            return False
        # The hoppings draw a slab or a molecule into one point, which makes any θ vanish.
        group = problem.group
        if name == "pi" or group is None:
            return name == "pi"
        return group.has_time_reversal if result.dimensions == 3 else group.has_stated_time_reversal

    solve = partial(_solve, method=method, verify=verify, model_error=model_error)
    result = for_all_centres(problem, solve, agree, is_fixed_by_symmetry)
    # Without centres, a θ is refused unless symmetry has fixed it.
    if not (problem.run.has_listed_centres or BAND_ORDER in (result.model_error_parts or ())):
        result = replace(
            result, theta_quantised=nearest_quantised(result.theta, result.dimensions)[0]
        )
    # Poor positions do not move a θ that symmetry fixes.
    if (
        nearest_quantised(result.theta, result.dimensions)[1]
        > result.theta_error + _WIDEST_TELLING_ERROR["0"]
    ):
        for caution in problem.run.cautions if problem.run.has_listed_centres else ():
            warn(caution)
    return result


def _solve(problem: Problem, method: str, verify: bool, model_error: bool) -> ThetaResult:
    # The search for a gauge leaves cores idle, so what does not need it goes on beside it.
    problem.start_on_the_group()
    problem.make_room()
    tables = meanwhile(partial(prepare_integrands, problem.compact.model))
    settings, run, mesh = problem.settings, problem.run, problem.settings.mesh
    problem.gauge  # noqa: B018  (its refusals are the more telling ones)
    require_more_than_centres(problem, problem.n_occupied)
    dimensions = problem.extent.dimensions.settled(run.name)
    evidence, wrapped = certificate(problem), partial(principal, dimensions=dimensions)
    # Finite differences on a mesh are judged against the converged value.
    exact = problem if method == "exact" else problem.without_mesh()
    tables()
    integral = integrate_theta(exact)
    verification = verify_theta(exact, integral) if verify else None
    theta, error, n_points = float(integral.value[0]), integral.error, integral.n_points
    history, theta_exact = integral.history + (0, wrapped(theta) - theta, 0), None
    if method != "exact":
        gauged = problem.gauged(problem.compact.in_user_axes())
        varies = varying_axes(gauged.compact.model, gauged.trial)
        mesh = mesh or mesh_within(
            min(_DIFFERENCE_POINTS, settings.max_points), gauged.rates, varies
        )
        theta_exact, approximate = wrapped(theta), finite_difference_theta(problem, mesh)
        theta, error, n_points = approximate, error + abs(approximate - theta), int(np.prod(mesh))
    forced = forced_theta(problem, integral)
    estimate = estimate_model_error(
        problem, integral.value[0], wanted=model_error, is_forced=bool(forced)
    )
    check_time_reversal(problem, wrapped(theta), error)
    evidence.settings["tol"] = integral.tol
    height = problem.extent.height if run.cell_from else None
    if forced and forced.value:  # no layer has θ = π, so the symmetry is that of a stack of them
        dimensions, height = 3, None
        evidence.facts[DIMENSIONS.key] = Fact.known(DIMENSIONS, 3, "its symmetry").plain()
    angle = _angle(theta, error, estimate, dimensions, height, forced)
    return assemble(
        ThetaResult,
        [evidence, verification, estimate, angle, bands_and_slice(problem, integral.n_points)],
        converged=error <= settings.tol,
        n_kpoints=n_points,
        method=method,
        mesh=None if mesh is None else np.array(mesh),
        theta_exact=theta_exact,
        convergence=history,
    )


def _angle(
    theta: float,
    error: float,
    estimate: ModelError,
    dimensions: int,
    height: float | None,
    forced: ForcedTheta | None,
) -> Angle:
    theta, error = principal(theta, dimensions), min(error, np.pi)  # no two angles differ by more
    both = error + (estimate.theta_model_error or 0)
    name, distance = nearest_quantised(theta, dimensions)
    name = ("0", "pi")[bool(forced.value)] if forced else name
    is_quantised = forced is not None or distance <= both < _WIDEST_TELLING_ERROR[name]
    return Angle(
        theta=theta,
        theta_error=error,
        theta_over_pi=theta / np.pi,
        theta_quantised=name if is_quantised else None,
        theta_by_symmetry=forced.value if forced else None,
        theta_fixed_by=forced.cause if forced else None,
        alpha=theta * PS_PER_M,
        alpha_error=error * PS_PER_M,
        dimensions=dimensions,
        layer_height=height,
        theta_times_height=height and theta * height,
        theta_times_height_error=height and error * height,
    )


def _add_channels(channels: list[ThetaResult], settings: Settings) -> ThetaResult:
    up, down = channels
    error = up.theta_error + down.theta_error
    gaps = [gap for channel in channels if (gap := channel.min_direct_gap) is not None]
    parts: Counter[str] = Counter()
    for channel in channels:
        parts.update(channel.model_error_parts or {})
    estimate = combined(dict(parts)) if parts else ModelError()
    forced = None
    if up.theta_by_symmetry is not None and down.theta_by_symmetry is not None:
        causes = dict.fromkeys(str(x.theta_fixed_by) for x in channels)
        forced = ForcedTheta(
            abs(up.theta_by_symmetry - down.theta_by_symmetry), " and ".join(causes)
        )
    angle = _angle(up.theta + down.theta, error, estimate, up.dimensions, up.layer_height, forced)

    def both(name: str) -> str:
        return " + ".join(dict.fromkeys(str(getattr(x, name)) for x in channels))

    return assemble(
        ThetaResult,
        [shared_provenance(channels), estimate, angle],
        seedname=f"{up.seedname} + {down.seedname}",
        source=both("source"),
        positions=both("positions"),
        cell_from=both("cell_from"),
        centres_from=both("centres_from"),
        spin="both channels",
        spin_from=None,
        n_wann=up.n_wann + down.n_wann,
        n_occupied=sum(channel.n_occupied or 0 for channel in channels),
        occupied_from=None,
        facts={},
        settings=settings.describe(),
        converged=error <= settings.tol,
        n_kpoints=up.n_kpoints + down.n_kpoints,
        min_direct_gap=min(gaps, default=None),
        min_singular_value=min(channel.min_singular_value or 0 for channel in channels),
        method=up.method,
        channels=tuple(channels),
    )
