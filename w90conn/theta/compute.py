"""The Chern–Simons axion angle, and its checks in a second gauge and against time reversal."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.cores import meanwhile
from w90conn.errors import InputError, UndefinedError
from w90conn.facts import DIMENSIONS, Fact
from w90conn.model.group.decide import Group
from w90conn.model.group.misfits import PRINTED
from w90conn.model.model import Trial
from w90conn.notes import warn
from w90conn.options import THETA_METHODS, Options, shows_options
from w90conn.pipeline.asymmetry import SYMMETRY_NOISE, judge_group
from w90conn.pipeline.bands import (
    FilledBands,
    fill_bands,
    require_more_than_centres,
    require_smooth,
)
from w90conn.pipeline.evidence import gauge_evidence
from w90conn.pipeline.gap import Insulator, find_gap, gap_is_in_doubt
from w90conn.pipeline.gauge import choose_gauge, independent_gauge
from w90conn.pipeline.integrals import in_axes, integrate_in_gauge
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import as_asked, load
from w90conn.pipeline.prepare import Answer, for_all_centres
from w90conn.pipeline.symmetry import fit_group
from w90conn.results.base import assemble, shared_provenance
from w90conn.runs.inferred import DEGENERATE, ONE_CHANNEL
from w90conn.runs.load import Subject, load_channels
from w90conn.runs.run import Run
from w90conn.spelling import require_choice
from w90conn.symmetry.forced import ERROR_BARS, ForcedTheta, forced_theta, require_agreement
from w90conn.theta.integral import direct_theta, finite_difference_theta, integrate_theta
from w90conn.theta.model_error import BAND_ORDER, combined, estimate_model_error
from w90conn.theta.result import Angle, ModelError, ThetaResult, Verification, bands_and_slice
from w90conn.topology.indices import Topology, find_z2, topology_of
from w90conn.units import PS_PER_M, nearest_quantised, principal, theta_difference
from w90conn.zone.integration.integrands import (
    Integral,
    Tables,
    ThetaDensity,
    varying_axes,
)
from w90conn.zone.integration.trapezoid import mesh_within
from w90conn.zone.smoothness import Gauge

_DIFFERENCE_POINTS = 32**3  # of the finite-difference mesh, unless one is given
# With wider errors than these (rad), it would mean little to say that θ is 0 or π within them. The
# first must rule out the θ of an ordinary magnetoelectric, about 1e-3.
_WIDEST_TELLING_ERROR = {"0": 3e-4, "pi": 0.5}
# A hidden vortex moves θ by an amount of order π. A check that would let this much pass (rad)
# could not have caught one.
_SMALLEST_FAULT = 0.5
VERIFIED, INCONCLUSIVE = "verified", "inconclusive"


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
        crystal has time reversal. An ABACUS run is repeated in its atomic orbitals.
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
    solve = partial(solve_theta, method=method, verify=verify, model_error=model_error)

    def work(context: Context) -> ThetaResult:
        require_choice("method", method, THETA_METHODS)
        if len(subjects) not in (1, 2):
            raise InputError(
                "give one seedname, or two spin channels to add; for a series, use 'sweep'"
            )
        if len(subjects) == 2:
            return _both_channels(context, subjects, solve)
        bands = fill_bands(context, load(context, subjects[0]))
        if bands.run.spin.value == ONE_CHANNEL:
            warn(
                "this is θ of one spin channel of a collinear run; 'w90conn theta UP DOWN' "
                "adds the two"
            )
        return solve(context, bands).result

    return run_task(work, options, subjects, method, verify, model_error)


class Solution(NamedTuple):
    """θ, with the stages that led to it."""

    result: ThetaResult
    insulator: Insulator
    group: Group | None


def solve_theta(
    context: Context,
    bands: FilledBands,
    *,
    method: str = "exact",
    verify: bool = False,
    model_error: bool = True,
    earlier: Trial | None = None,
) -> Solution:
    """Compute θ, if no doubt about the centres changes it. ``earlier`` orbitals are tried first."""

    def solve(of: FilledBands) -> Answer[Solution]:
        found = _solve(context, of, method, verify, model_error, earlier)
        is_in_doubt = BAND_ORDER in (found.result.model_error_parts or ())
        return Answer(found, not _is_fixed_by_symmetry(found), is_in_doubt)

    def agree(own: Solution, other: Solution) -> bool:
        a, b = own.result, other.result
        bars = a.theta_error + b.theta_error + context.settings.tol
        return abs(theta_difference(a.theta, b.theta, a.dimensions)) <= bars

    found, run = for_all_centres(context, bands, solve, agree), bands.run
    result = found.result
    name, distance = nearest_quantised(result.theta, result.dimensions)
    # Without centres, a θ is refused unless symmetry has fixed it.
    if not (run.has_listed_centres or BAND_ORDER in (result.model_error_parts or ())):
        found = found._replace(result=replace(result, theta_quantised=name))
    # Poor positions do not move a θ that symmetry fixes.
    if run.has_listed_centres and distance > result.theta_error + _WIDEST_TELLING_ERROR["0"]:
        for caution in run.cautions:
            warn(caution)
    return found


def _is_fixed_by_symmetry(found: Solution) -> bool:
    result, group = found.result, found.group
    name, distance = nearest_quantised(result.theta, result.dimensions)
    if distance > result.theta_error + SYMMETRY_NOISE:
        return False
    # The hoppings draw a slab or a molecule into one point, which makes any θ vanish.
    if name == "pi" or group is None:
        return name == "pi"
    return group.has_time_reversal if result.dimensions == 3 else group.has_stated_time_reversal


def _solve(
    context: Context,
    bands: FilledBands,
    method: str,
    verify: bool,
    model_error: bool,
    earlier: Trial | None,
) -> Solution:
    settings, run, mesh = context.settings, bands.run, context.settings.mesh
    require_smooth(bands)
    # The search for a gauge leaves cores idle, so what does not need it goes on beside it.
    fitted = meanwhile(partial(fit_group, run, settings))
    coming_tables = meanwhile(partial(Tables.of, bands.compact.model, np.float32))
    insulator = find_gap(context, bands)
    chosen = choose_gauge(context, insulator, earlier)
    require_more_than_centres(context, run, bands.n_occupied)
    dimensions, gauge = insulator.dimensions, chosen.gauge
    evidence = gauge_evidence(context, insulator, chosen)
    tables = coming_tables()
    group = judge_group(context, run, fitted(), insulator, tables)

    # Finite differences on a mesh are judged against the converged value.
    exact = context if method == "exact" else context.with_settings(mesh=None)
    integral = integrate_theta(exact, insulator, tables, gauge, group)
    verification = verify_theta(exact, insulator, gauge, group, integral) if verify else None
    theta, error, n_points = float(integral.value[0]), integral.error, integral.n_points
    history, theta_exact = integral.history + (0, principal(theta, dimensions) - theta, 0), None
    if method != "exact":
        mesh = mesh or _mesh_for_differences(context, insulator, gauge)
        theta_exact = principal(theta, dimensions)
        approximate = finite_difference_theta(context, insulator, gauge, mesh)
        theta, error, n_points = approximate, error + abs(approximate - theta), int(np.prod(mesh))

    forced = forced_theta(context, insulator, group, integral)
    estimate = estimate_model_error(
        context,
        insulator,
        group,
        integral.value[0],
        tables,
        wanted=model_error,
        is_forced=bool(forced),
    )
    check_time_reversal(run, principal(theta, dimensions), error)
    evidence.settings["tol"] = integral.tol
    height = insulator.extent.height if run.cell_from else None
    if dimensions < 3 and forced and forced.value:  # no layer has θ = π, so this is a stack of them
        dimensions, height = 3, None
        evidence.facts[DIMENSIONS.key] = Fact.known(DIMENSIONS, 3, "its symmetry").plain()
    angle = _angle(theta, error, estimate, dimensions, height, forced)
    curves = bands_and_slice(context, insulator, tables, gauge, integral.n_points)
    result = assemble(
        ThetaResult,
        [evidence, verification, estimate, angle, curves],
        converged=error <= settings.tol,
        n_kpoints=n_points,
        method=method,
        mesh=None if mesh is None else np.array(mesh),
        theta_exact=theta_exact,
        convergence=history,
    )
    return Solution(result, insulator, group)


def _mesh_for_differences(context: Context, insulator: Insulator, gauge: Gauge) -> Mesh:
    compact, trial, rates = in_axes(insulator, gauge, insulator.compact.in_user_axes())
    n_points = min(_DIFFERENCE_POINTS, context.settings.max_points)
    return mesh_within(n_points, rates, varying_axes(compact.model, trial))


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


def _both_channels(
    context: Context, subjects: list[Subject], solve: Callable[[Context, FilledBands], Solution]
) -> ThetaResult:
    settings, channels = context.settings, []
    runs = load_channels(subjects, settings, context.driver.progress)
    counts = settings.occupied if isinstance(settings.occupied, tuple) else [settings.occupied] * 2
    for run, count in zip(runs, counts, strict=True):
        own = context.with_settings(occupied=count, tol=settings.tol / 2)
        channels.append(solve(own, fill_bands(own, as_asked(own, run))).result)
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


def verify_theta(
    context: Context, insulator: Insulator, gauge: Gauge, group: Group | None, first: Integral
) -> Verification:
    """Repeat θ in another gauge and compare it with Z₂. Raise UndefinedError if either fails."""
    other = independent_gauge(context, insulator, gauge)
    # Where there are atomic orbitals, the second value does without the model too.
    direct = direct_theta(context, insulator, other)
    second = direct or integrate_in_gauge(context, ThetaDensity, insulator, other)
    dimensions = insulator.dimensions
    difference = theta_difference(second.value[0], first.value[0], dimensions)
    of_model = insulator.run.theta_error if direct else None
    allowed = ERROR_BARS * (first.error + second.error + (of_model or 0))
    if abs(difference) > allowed:
        raise UndefinedError(
            f"θ differs by {difference:.1e} rad between two gauges, far more than the error "
            "estimates allow, so neither is given; try a smaller --tol, and report this model",
            "verify-failed",
            {"verify_difference": difference},
        )
    if allowed > _SMALLEST_FAULT:
        warn(
            f"--verify is inconclusive: the two gauges differ by {abs(difference):.2g} rad, but "
            "the error bars are too wide to have caught a fault; use a finer --mesh or --tol"
        )
    if no_choice := not insulator.has_empty_bands:
        warn("--verify is inconclusive: with no empty bands, there is no second gauge to try")
    in_doubt = gap_is_in_doubt(insulator, group)
    return Verification(
        verify_verdict=INCONCLUSIVE
        if in_doubt or no_choice or allowed > _SMALLEST_FAULT
        else VERIFIED,
        verify_is_direct=direct is not None,
        verify_theta=principal(second.value[0], dimensions),
        verify_error=second.error,
        verify_difference=difference,
        verify_z2=None if in_doubt else _agreeing_z2(topology_of(context, insulator), group, first),
    )


def _agreeing_z2(topology: Topology, group: Group | None, theta: Integral) -> Array | None:
    """Return Z₂ if there is one, and raise if θ is nearer to the other value than to πν₀."""
    if topology.dimensions < 3 or (z2 := find_z2(topology, group).indices) is None:
        return None
    name = nearest_quantised(value := float(theta.value[0]), 3)[0].replace("pi", "π")
    if ERROR_BARS * theta.error < np.pi / 2:
        loops = {f"the Wilson loops, with ν₀ = {z2[0]}": "0π"[z2[0]]}
        require_agreement("θ", loops | {f"the integral, which gives {value:.3f} rad": name})
    return z2


def check_time_reversal(run: Run, theta: float, error: float) -> None:
    spin = run.spin.value
    if spin in (DEGENERATE, ONE_CHANNEL) and abs(theta) > max(error, PRINTED):
        kind = "a spin-degenerate run" if spin == DEGENERATE else "one collinear spin channel"
        warn(
            f"{kind} has time reversal, which forces θ = 0, so the {theta:.2g} rad found here is "
            "the model's error and not a property of the crystal. Use a finer ab initio mesh; or, "
            "if the run does have spinors, give --spin spinors"
        )
