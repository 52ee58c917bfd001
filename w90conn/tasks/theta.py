"""The Chern–Simons axion angle."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from w90conn import defaults
from w90conn.arrays import Array, Mesh
from w90conn.driver.core import Driver
from w90conn.errors import InputError, UndefinedError
from w90conn.geometry.links import wrap
from w90conn.model.compact import make_compact
from w90conn.model.vacuum import find_extent
from w90conn.notes import warn
from w90conn.runs.spin import DEGENERATE, ONE_CHANNEL
from w90conn.tasks.diagnostics import bands_and_slice
from w90conn.tasks.loading import Subject, load_channels
from w90conn.tasks.problem import Problem, run_task
from w90conn.tasks.result import CertifiedResult, quantity
from w90conn.tasks.settings import Options, Settings, require_choice
from w90conn.units import PS_PER_M, principal
from w90conn.zone.integration.adaptive import integrate_adaptive
from w90conn.zone.integration.differences import Links
from w90conn.zone.integration.integrands import Integral, theta_density
from w90conn.zone.integration.uniform import mesh_mean, mesh_within

_DIFFERENCE_POINTS = 32**3  # of the finite-difference mesh, unless one is given
_SYMMETRY_NOISE = 1e-6  # rad; what the rounding in Wannier90's files can leave of θ = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class ThetaResult(CertifiedResult):
    """θ in [−π/2, 3π/2). ``theta_error`` is that of the integral, not of the model."""

    command = "theta"

    theta: float = quantity("rad")
    theta_error: float = quantity("rad")
    theta_over_pi: float = quantity()
    alpha: float = quantity("ps/m")
    alpha_error: float = quantity("ps/m")
    method: str = "exact"
    mesh: Array | None = quantity()
    theta_exact: float | None = quantity("rad")  # beside a finite-difference θ
    verify_theta: float | None = quantity("rad")
    verify_error: float | None = quantity("rad")
    verify_difference: float | None = quantity("rad")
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
    **options: Unpack[Options],
) -> ThetaResult:
    """θ of a Wannier90 run or a :class:`Model`, or the sum over a pair of spin channels.

    Parameters
    ----------
    method
        ``"exact"``, or ``"finite-difference"`` for the paper's scheme on one mesh.
    verify
        Repeat the calculation in an independently found gauge.

    Raises
    ------
    InputError
        The files or the options cannot be used.
    UndefinedError
        The gap closes, a Chern number is not zero, or the gauge is not smooth.
    """

    def work(driver: Driver, settings: Settings) -> ThetaResult:
        require_choice("method", method, defaults.THETA_METHODS)
        subjects = list(subject) if isinstance(subject, list | tuple) else [subject]
        if len(subjects) not in (1, 2):
            raise InputError(
                "give one seedname, or two spin channels to add; for a series, use 'sweep'"
            )
        if len(subjects) == 2:
            problems = [
                Problem(driver, own, run, keep_axes=method != "exact")
                for own, run in load_channels(subjects, settings, driver.progress)  # type: ignore[arg-type]
            ]
            return _add_channels([solve_theta(x, method, verify) for x in problems], settings)
        problem = Problem.load(driver, settings, subjects[0], keep_axes=method != "exact")  # type: ignore[arg-type]
        if problem.run.spin.kind == ONE_CHANNEL:
            warn(
                "this is θ of one spin channel of a collinear run; 'w90conn theta UP DOWN' "
                "adds the two"
            )
        return solve_theta(problem, method, verify)

    return run_task(options, work, "theta", method, verify)


def solve_theta(problem: Problem, method: str = "exact", verify: bool = False) -> ThetaResult:
    settings, gauge = problem.settings, problem.gauge
    found = problem.certified_fields()
    density = theta_density(problem.compact.model, gauge.trial)
    mesh = settings.mesh
    if method == "exact":
        integral = problem.integrate(density)
    else:
        integral = integrate_adaptive(
            problem.driver, density, gauge.cells, settings.tol, settings.max_points
        )
    if verify:
        found |= _verify(problem, integral)
    theta, error, n_points = float(integral.value[0]), integral.error, integral.n_points
    history = integral.history + (0, principal(theta) - theta, 0)
    if method != "exact":
        mesh = mesh or mesh_within(
            min(_DIFFERENCE_POINTS, settings.max_points), gauge.cells, density.varies
        )
        found["theta_exact"], approximate = principal(theta), finite_difference_theta(problem, mesh)
        theta, error, n_points = approximate, error + abs(approximate - theta), int(np.prod(mesh))
    return ThetaResult(
        **found,
        **angle_fields(principal(theta), error),
        **_physical_limits(problem, principal(theta), error),
        **bands_and_slice(problem, density),
        converged=error <= settings.tol,
        n_kpoints=n_points,
        method=method,
        mesh=None if mesh is None else np.array(mesh),
        convergence=history,
    )


def finite_difference_theta(problem: Problem, mesh: Mesh) -> float:
    """θ by the paper's scheme; the problem must have kept the user's axes."""
    links = Links(problem.compact.model, problem.gauge.trial)
    return float(
        mesh_mean(
            problem.driver,
            links.integrand(links.theta_density, 1, mesh),
            mesh,
            "finite differences",
        )[0]
    )


def angle_fields(theta: float, error: float) -> dict[str, Any]:
    error = min(error, np.pi)  # no angle is further from another
    return {
        "theta": theta,
        "theta_error": error,
        "theta_over_pi": theta / np.pi,
        "alpha": theta * PS_PER_M,
        "alpha_error": error * PS_PER_M,
    }


def _verify(problem: Problem, first: Integral) -> dict[str, Any]:
    gauge = problem.find_gauge(seed=1)
    second = problem.integrate(theta_density(problem.compact.model, gauge.trial), gauge.cells)
    difference = float(wrap(second.value - first.value)[0])
    if abs(difference) > 3 * (first.error + second.error):
        raise UndefinedError(
            f"θ differs by {difference:.1e} rad between two gauges, far more than the error "
            "estimates allow, so neither is given; try a smaller --tol, and report this model",
            "verify-failed",
            {"verify_difference": difference},
        )
    return {
        "verify_theta": principal(second.value[0]),
        "verify_error": second.error,
        "verify_difference": difference,
    }


def _physical_limits(problem: Problem, theta: float, error: float) -> dict[str, Any]:
    """Say where θ is not the response of a crystal in three dimensions."""
    run, spin = problem.run, problem.run.spin
    if spin.kind in (DEGENERATE, ONE_CHANNEL) and abs(theta) > max(error, _SYMMETRY_NOISE):
        kind = "a spin-degenerate run" if spin.kind == DEGENERATE else "one collinear spin channel"
        warn(
            f"{kind} has time reversal, which forces θ = 0, so the {theta:.2g} rad found here is "
            "the model's error and not a property of the crystal. Use a finer ab initio mesh; or, "
            "if the run does have spinors, give --spin spinors"
        )
    dimensions, height = find_extent(run.model, make_compact(run.model).model)
    if run.origins.cell is None:
        height = None
    if height is not None:
        warn(
            "the structure is a layer or a slab, so θ scales with its vacuum, as 1/c. What belongs "
            f"to the layer is θ·c = {theta * height:.4g} Å, for the height c = {height:.4g} Å"
        )
    elif dimensions < 3:
        shape = ("molecule", "chain", "layer")[dimensions]
        warn(f"the structure is a {shape}, so θ scales with the vacuum around it")
    return _layer_fields(dimensions, height, theta, error)


def _layer_fields(
    dimensions: int, height: float | None, theta: float, error: float
) -> dict[str, Any]:
    return {
        "dimensions": dimensions,
        "layer_height": height,
        "theta_times_height": height and theta * height,
        "theta_times_height_error": height and min(error, np.pi) * height,
    }


def _add_channels(channels: list[ThetaResult], settings: Settings) -> ThetaResult:
    up, down = channels
    error = up.theta_error + down.theta_error
    gaps = [gap for channel in channels if (gap := channel.min_direct_gap) is not None]
    return ThetaResult(
        **angle_fields(principal(up.theta + down.theta), error),
        **_layer_fields(up.dimensions, up.layer_height, principal(up.theta + down.theta), error),
        seedname=f"{up.seedname} + {down.seedname}",
        source=_joined(up.source, down.source),
        positions=_joined(up.positions, down.positions),
        spin="both channels",
        cell_from=_joined(str(up.cell_from), str(down.cell_from)),
        centres_from=_joined(str(up.centres_from), str(down.centres_from)),
        n_wann=up.n_wann + down.n_wann,
        n_occupied=sum(channel.n_occupied or 0 for channel in channels),
        lattice=up.lattice,
        files=up.files | down.files,
        settings=settings.describe(),
        converged=error <= settings.tol,
        n_kpoints=up.n_kpoints + down.n_kpoints,
        min_direct_gap=min(gaps, default=None),
        min_singular_value=min(channel.min_singular_value or 0 for channel in channels),
        method=up.method,
        channels=tuple(channels),
    )


def _joined(first: str, second: str) -> str:
    return first if first == second else f"{first} + {second}"
