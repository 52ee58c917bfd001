"""The change of θ along a path of models, and the second Chern number of a cycle."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, starmap
from typing import Unpack

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError, UndefinedError
from w90conn.model.compact import with_axes
from w90conn.model.model import Model, plain_model
from w90conn.model.series import Series
from w90conn.model.terms import distance_between
from w90conn.options import Options, shows_options
from w90conn.pipeline.bands import fill_bands
from w90conn.pipeline.evidence import provenance
from w90conn.pipeline.gap import Insulator, find_gap
from w90conn.pipeline.integrals import integrate_over_zone, mesh_axes_of
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import require_no_film
from w90conn.pipeline.prepare import prepare
from w90conn.results.base import Result, assemble, quantity, record
from w90conn.runs.run import Run
from w90conn.zone.integration.integrands import Integral, theta_rate

_STEP = 1e-4  # of the spacing of the parameter, for the central difference of the model
# Between two values the model is looked at in these places. They are uneven, so that no period of
# the family can hide its change.
_FRACTIONS = np.array([0, 0.19, 0.38, 0.62, 0.83, 1])
_MOST_HALVINGS = 24  # of a step; a model that has not come nearer by then has jumped


@record
class PumpResult(Result):
    """θ along a path: ``theta_change`` is θ(λ) − θ(λ₀); only a closed one has ``second_chern``.

    ``theta_change_error`` holds the errors of the integrals over k, and that of the integral over
    λ, which is its distance from a rougher rule. ``converged`` says that it meets the tolerance.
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
        Rising values of λ. More are put between them wherever the gap could otherwise
        close unseen. Give more if the result has not converged.

    Returns
    -------
    PumpResult
        ``dtheta`` = dθ/dλ and ``theta_change`` in radians. If the path closes, ``second_chern`` is
        the whole change over 2π.

    Raises
    ------
    UndefinedError
        The gap closes on the path, where θ may jump.
    """
    values = np.array(parameter, float)

    def work(context: Context) -> PumpResult:
        require_no_film(context, "compute_pump")
        if values.ndim != 1 or len(values) < 5 or not (np.diff(values) > 0).all():
            raise InputError("parameter must be at least five rising values")
        first, settings = fill_bands(context, _run_of(context, family(values[0]))), context.settings
        points = dict(
            _scanned_path(context.with_settings(occupied=first.n_occupied), family, values)
        )
        nodes = np.array(list(points))
        widths = np.convolve(np.diff(nodes), (0.5, 0.5))  # of the part of the path of each value
        integrals: list[Integral] = []
        for value, width in zip(nodes, widths, strict=True):
            insulator, step = points.pop(value), _STEP * width
            basis = mesh_axes_of(context, insulator).basis
            models = [
                with_axes(_run_of(context, family(value + s * step)).model, basis)
                for s in (0, -1, 1)
            ]
            rate = theta_rate(models, step, first.n_occupied)
            # Half of the tolerance is left for the integral over λ.
            aim = context.with_settings(tol=settings.tol / 2 / len(nodes) / width)
            integrals.append(integrate_over_zone(aim, rate, insulator))
        rates, errors = np.array([(i.value[0], i.error) for i in integrals]).T
        closed = _same_model(family(values[0]), family(values[-1]))
        if closed:
            rates[-1] = rates[0]

        def change(which: Array) -> Array:
            from scipy.interpolate import CubicSpline  # slow to import, and needed only here

            spline = CubicSpline(
                nodes[which], rates[which], bc_type="periodic" if closed else "not-a-knot"
            )
            return np.asarray(spline.antiderivative()(nodes))

        every, given = np.arange(len(nodes)), np.isin(nodes, values)
        theta = change(every)
        halved = np.abs(theta - change(np.union1d(every[::2], every[-1:]))).max()
        # On very uneven steps that coarser spline swings, and the trapezoid rule is a fairer rival.
        straight = np.abs(np.diff(theta) - np.diff(nodes) * (rates[1:] + rates[:-1]) / 2).sum()
        error = min(halved, straight) + errors @ widths
        return assemble(
            PumpResult,
            [provenance(context, first.run)],
            converged=bool(error <= settings.tol),
            parameter=values,
            dtheta=rates[given],
            dtheta_error=errors[given],
            theta_change=theta[given],
            theta_change_error=float(error),
            second_chern=float(theta[-1] / (2 * np.pi)) if closed else None,
            n_kpoints=sum(i.n_points for i in integrals),
        )

    return run_task(work, options, [], values.tolist())


def _run_of(context: Context, model: Model) -> Run:
    return prepare(context, Run.of_model(plain_model(model)))


def _scanned_path(
    context: Context, family: Callable[[float], Model], values: Array
) -> Iterator[tuple[float, Insulator]]:
    """Yield the given values of λ, and so many between that the gap changes little in each step.

    No band moves by more than the norm of the change of H. If that is below a quarter of the sum of
    the gaps at the two ends, the gap keeps half of their mean, and dθ/dλ has no peak between them.
    """

    def scanned(value: float) -> tuple[float, Insulator, float]:
        try:
            found = find_gap(context, fill_bands(context, _run_of(context, family(value))))
            return value, found, found.scan.minima.values.min(initial=np.inf)
        except UndefinedError as error:
            details = error.details | {"parameter": value}
            raise UndefinedError(f"at λ = {value:.6g}, {error}", error.code, details) from None

    start, insulator, gap = scanned(values[0])
    yield start, insulator
    for last, value in pairwise(values):
        ahead = [scanned(value)]
        while ahead:
            end, insulator, next_gap = ahead[-1]
            models = map(family, start + (end - start) * _FRACTIONS)
            if 4 * sum(starmap(distance_between, pairwise(models))) < gap + next_gap:
                start, insulator, gap = ahead.pop()
                yield start, insulator
            elif end - start > (value - last) / 2**_MOST_HALVINGS:
                ahead.append(scanned((start + end) / 2))
            else:
                raise InputError(f"the family jumps at λ = {start:.6g}; give one that is smooth")


def _same_model(first: Model, second: Model) -> bool:
    kpoints = np.random.default_rng(0).random((5, 3))

    def samples(model: Model) -> Array:
        terms = np.concatenate([model.hamiltonian[:, None], model.position], axis=1)
        return np.append(model.lattice, Series(model.rvectors, terms).at(kpoints))

    return np.allclose(samples(first), samples(second), atol=1e-9)
