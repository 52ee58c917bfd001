"""The Chern–Simons axion angle."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from w90conn import defaults
from w90conn.accuracy.model_error import (
    BAND_ORDER,
    SYMMETRY_NOISE,
    combined,
    estimate_model_error,
    is_known_to_be_zero,
)
from w90conn.accuracy.verification import check_time_reversal, verify_theta
from w90conn.arrays import Array
from w90conn.driver.core import Driver
from w90conn.errors import InputError
from w90conn.model.symmetry import is_real
from w90conn.notes import warn
from w90conn.pipeline.evidence import certificate
from w90conn.pipeline.job import run_task
from w90conn.pipeline.problem import Problem
from w90conn.pipeline.rivals import for_all_centres
from w90conn.pipeline.settings import Options, Settings, require_choice
from w90conn.quantities.curves import bands_and_slice
from w90conn.quantities.differences import finite_difference_theta
from w90conn.quantities.indices import Topology
from w90conn.quantities.theta import integrate_theta
from w90conn.results.base import CertifiedResult, ResultFields, quantity, shared_provenance
from w90conn.runs.facts.spin import ONE_CHANNEL
from w90conn.runs.load import Subject, load_channels
from w90conn.runs.support import require_more_than_centres
from w90conn.units import PS_PER_M, nearest_quantised, principal, theta_difference
from w90conn.zone.integration.integrands import varying_axes
from w90conn.zone.integration.uniform import mesh_within

_DIFFERENCE_POINTS = 32**3  # of the finite-difference mesh, unless one is given
# With wider errors than these (rad), it would mean little to say that θ is 0 or π within them. The
# first must rule out the θ of an ordinary magnetoelectric, about 1e-3.
_WIDEST_TELLING_ERROR = {"0": 3e-4, "pi": 0.5}
_UNMOVED = 3e-4  # rad; what the asymmetry of a good Wannier model leaves of θ = 0 or π


@dataclass(frozen=True, eq=False, kw_only=True)
class ThetaResult(CertifiedResult):
    """θ, in [−π/2, 3π/2) for a bulk crystal. ``theta_error`` is the error of the integral over k.

    ``theta_model_error`` estimates the distance from the limit of a fine ab initio mesh.
    """

    command = "theta"

    theta: float = quantity("rad")
    theta_error: float = quantity("rad")
    theta_model_error: float | None = quantity("rad")  # None for a typed or exported model
    model_error_parts: dict[str, float] | None = quantity("rad")
    model_error_advice: str | None = None
    theta_over_pi: float = quantity()
    theta_quantised: str | None = None  # "0" or "pi", if θ is that within its errors
    theta_by_symmetry: float | None = quantity("rad")  # 0 or π, if a symmetry forces that
    alpha: float = quantity("ps/m")
    alpha_error: float = quantity("ps/m")
    method: str = "exact"
    mesh: Array | None = quantity()
    theta_exact: float | None = quantity("rad")  # beside a finite-difference θ
    verify_verdict: str | None = None  # "verified" or "inconclusive"
    verify_theta: float | None = quantity("rad")
    verify_error: float | None = quantity("rad")
    verify_difference: float | None = quantity("rad")
    verify_z2: Array | None = quantity()  # the indices that θ was held against, if there are any
    channels: tuple[ThetaResult, ...] | None = None  # the terms of a sum over spin channels
    dimensions: int = 3  # 2 for a layer or a slab in vacuum, 1 for a chain, 0 for a molecule
    layer_height: float | None = quantity("Å")  # c, the height of a layer's cell
    theta_times_height: float | None = quantity("rad Å")
    theta_times_height_error: float | None = quantity("rad Å")
    convergence: Array | None = quantity("k-points, rad, rad", in_json=False)
    path_distances: Array | None = quantity("1/Å", in_json=False)
    path_labels: tuple[str, ...] | None = quantity(in_json=False)
    path_ticks: Array | None = quantity("1/Å", in_json=False)
    path_energies: Array | None = quantity("eV", in_json=False)
    path_singular_values: Array | None = quantity(in_json=False)
    slice_centre: Array | None = quantity("reduced", in_json=False)
    slice_vectors: Array | None = quantity("1/Å", in_json=False)
    slice_offsets: Array | None = quantity("reduced", in_json=False)
    slice_density: Array | None = quantity("rad", in_json=False)


def compute_theta(
    subject: Subject | Sequence[Subject],
    *,
    method: str = "exact",
    verify: bool = False,
    model_error: bool = True,
    **options: Unpack[Options],
) -> ThetaResult:
    """The Chern–Simons axion angle of a Wannier90 run or a :class:`Model`.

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
    **options
        The shared options of ``docs/api.md``.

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
        return (
            name == "pi" or is_real(problem.run.model) or Topology(problem).z2.indices is not None
        )

    solve = partial(_solve, method=method, verify=verify, model_error=model_error)
    result = for_all_centres(problem, solve, agree, is_fixed_by_symmetry)
    # Without centres, a θ is refused unless symmetry has fixed it.
    if not (problem.run.has_listed_centres or BAND_ORDER in (result.model_error_parts or ())):
        result = replace(
            result, theta_quantised=nearest_quantised(result.theta, result.dimensions)[0]
        )
    # Poor positions do not move a θ that symmetry fixes.
    if nearest_quantised(result.theta, result.dimensions)[1] > result.theta_error + _UNMOVED:
        for caution in problem.run.cautions if problem.run.has_listed_centres else ():
            warn(caution)
    return result


def _solve(problem: Problem, method: str, verify: bool, model_error: bool) -> ThetaResult:
    problem.make_room()
    settings, run, mesh = problem.settings, problem.run, problem.settings.mesh
    problem.gauge  # noqa: B018  (its refusals are the more telling ones)
    require_more_than_centres(run, problem.n_occupied)
    dimensions = problem.extent.dimensions.settled(run.name)
    evidence, wrapped = certificate(problem), partial(principal, dimensions=dimensions)
    # Finite differences on a mesh are judged against the converged value.
    exact = problem if method == "exact" else problem.without_mesh()
    integral = integrate_theta(exact)
    verification = verify_theta(exact, integral) if verify else {}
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
    estimate = estimate_model_error(problem, integral.value[0], wanted=model_error)
    check_time_reversal(problem, wrapped(theta), error)
    evidence["settings"]["tol"] = integral.tol
    height = problem.extent.height if run.cell_from else None
    angle = _angle_fields(theta, error, estimate, dimensions, height)
    if is_known_to_be_zero(problem, integral.value[0]):
        angle |= dict(theta_quantised="0", theta_by_symmetry=0.0)
    return ThetaResult(
        **evidence,
        **verification,
        **estimate,
        **angle,
        **bands_and_slice(problem),
        converged=error <= settings.tol,
        n_kpoints=n_points,
        method=method,
        mesh=None if mesh is None else np.array(mesh),
        theta_exact=theta_exact,
        convergence=history,
    )


def _angle_fields(
    theta: float, error: float, estimate: ResultFields, dimensions: int, height: float | None
) -> ResultFields:
    theta, error = principal(theta, dimensions), min(error, np.pi)  # no two angles differ by more
    both = error + estimate.get("theta_model_error", 0)
    name, distance = nearest_quantised(theta, dimensions)
    return dict(
        theta=theta,
        theta_error=error,
        theta_over_pi=theta / np.pi,
        theta_quantised=name if distance <= both < _WIDEST_TELLING_ERROR[name] else None,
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
    estimate = combined(dict(parts)) if parts else {}
    origin = shared_provenance(channels)
    for name in ("source", "positions", "cell_from", "centres_from"):
        origin[name] = " + ".join(dict.fromkeys(str(getattr(x, name)) for x in channels))
    origin |= {
        "seedname": f"{up.seedname} + {down.seedname}",
        "spin": "both channels",
        "spin_from": None,
        "n_wann": up.n_wann + down.n_wann,
        "n_occupied": sum(channel.n_occupied or 0 for channel in channels),
        "occupied_from": None,
        "facts": {},
        "settings": settings.describe(),
    }
    angle = _angle_fields(up.theta + down.theta, error, estimate, up.dimensions, up.layer_height)
    if up.theta_by_symmetry == down.theta_by_symmetry == 0:
        angle |= dict(theta_quantised="0", theta_by_symmetry=0.0)
    return ThetaResult(
        **origin,
        **estimate,
        **angle,
        converged=error <= settings.tol,
        n_kpoints=up.n_kpoints + down.n_kpoints,
        min_direct_gap=min(gaps, default=None),
        min_singular_value=min(channel.min_singular_value or 0 for channel in channels),
        method=up.method,
        channels=tuple(channels),
    )
