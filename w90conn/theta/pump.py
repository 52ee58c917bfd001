"""The change of θ along a path of models, and the second Chern number of a cycle."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from w90conn.arrays import Array
from w90conn.driver.core import Driver
from w90conn.errors import InputError
from w90conn.model.compact import with_axes
from w90conn.model.model import Model
from w90conn.model.series import Series
from w90conn.notes import warn
from w90conn.options import Options, shows_options
from w90conn.pipeline.evidence import provenance
from w90conn.pipeline.job import run_task
from w90conn.pipeline.problem import Problem
from w90conn.pipeline.settings import Settings
from w90conn.results.base import Result, assemble, quantity, record
from w90conn.runs.run import Run
from w90conn.zone.integration.integrands import Integral, theta_rate

_STEP = 1e-4  # of the spacing of the parameter, for the central difference of the model


@record
class PumpResult(Result):
    """θ along a path: ``theta_change`` is θ(λ) − θ(λ₀); only a closed one has ``second_chern``.

    ``converged`` speaks of the integrals over k. ``theta_change_error`` also holds the
    error of the integral over λ, estimated from every other value of the parameter.
    """

    command = "pump"
    _headline = "theta_change", "second_chern"

    parameter: Array = quantity()
    dtheta: Array = quantity("rad per unit of the parameter")
    dtheta_error: Array = quantity("rad per unit of the parameter")
    theta_change: Array = quantity("rad")
    theta_change_error: float = quantity("rad")
    second_chern: float | None = quantity()
    n_kpoints: int = 0


@shows_options
def compute_pump(
    family: Callable[[float], Model], parameter: Sequence[float], **options: Unpack[Options]
) -> PumpResult:
    """Compute the change of θ along a path of models, from the four-curvature.

    It is Eq. (42) of Cole and Vanderbilt's paper, where the indices run over k and λ:

        θ(λ) − θ(λ₀) = (1/16π) ∫ dλ ∫ d³k ε^μνρσ Tr[Ω_μν Ω_ρσ].

    No gauge is needed, so the Chern numbers may be anything.

    Parameters
    ----------
    family
        Gives the :class:`Model` at λ. It must be smooth, also just outside the given range.
    parameter
        Rising values of λ. The gap is checked at these, and must stay open between them.

    Returns
    -------
    PumpResult
        ``dtheta`` = dθ/dλ and ``theta_change`` in radians. If the path closes, ``second_chern`` is
        the whole change over 2π.
    """
    values = np.array(parameter, float)

    def work(driver: Driver, settings: Settings) -> PumpResult:
        if values.ndim != 1 or len(values) < 5 or not (np.diff(values) > 0).all():
            raise InputError("parameter must be at least five rising values")
        step = _STEP * np.diff(values).min()
        integrals: list[Integral] = []
        for value in values:
            problem = Problem(driver, settings, Run.of_model(family(value)))
            if not integrals:
                found = provenance(problem)
                settings = replace(settings, occupied=problem.n_occupied)
            basis = problem.mesh_compact.basis
            models = [with_axes(family(value + s * step), basis) for s in (0, -1, 1)]
            integrals.append(
                problem.integrate_invariant(theta_rate(models, step, problem.n_occupied))
            )
        rates, errors = np.array([(i.value[0], i.error) for i in integrals]).T
        closed = _same_model(family(values[0]), family(values[-1]))
        if closed:
            rates[-1] = rates[0]

        def change(which: Array) -> Array:
            from scipy.interpolate import CubicSpline  # slow to import, and needed only here

            spline = CubicSpline(
                values[which], rates[which], bc_type="periodic" if closed else "not-a-knot"
            )
            return np.asarray(spline.antiderivative()(values))

        every = np.arange(len(values))
        theta = change(every)
        error = np.abs(
            theta - change(np.union1d(every[::2], every[-1:]))
        ).max() + errors.max() * np.ptp(values)
        chern = float(theta[-1] / (2 * np.pi)) if closed else None
        if chern is not None and abs(chern - round(chern)) > 0.05:
            warn(
                f"the second Chern number is {chern:.3f}, not whole: use more values, or the "
                "gap closes between them"
            )
        return assemble(
            PumpResult,
            [found],
            converged=bool(errors.max() <= settings.tol),
            parameter=values,
            dtheta=rates,
            dtheta_error=errors,
            theta_change=theta,
            theta_change_error=float(error),
            second_chern=chern,
            n_kpoints=sum(i.n_points for i in integrals),
        )

    return run_task(work, options, [], values.tolist())


def _same_model(first: Model, second: Model) -> bool:
    kpoints = np.random.default_rng(0).random((5, 3))

    def samples(model: Model) -> Array:
        terms = np.concatenate([model.hamiltonian[:, None], model.position], axis=1)
        return np.append(model.lattice, Series(model.rvectors, terms).at(kpoints))

    return np.allclose(samples(first), samples(second), atol=1e-9)
