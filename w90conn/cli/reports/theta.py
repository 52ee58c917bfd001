"""The reports on θ: of one run, of a series of structures, and of a series of meshes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from w90conn.api import ConvergeResult, SweepResult, ThetaResult
from w90conn.arrays import format_mesh
from w90conn.cli.reports.common import body, integral_entry
from w90conn.cli.reports.layout import entry, format_z2, note, table, with_error
from w90conn.model.vacuum import SHAPES
from w90conn.theta.model_error import BAND_ORDER
from w90conn.theta.verification import INCONCLUSIVE
from w90conn.units import PS_PER_M

_ERROR_NOTE = "The error is that of the k integral, not of the ab initio model."
_QUANTISED = {
    "0": "θ is 0 within its errors.",
    "pi": "θ is π within its errors, as in a strong topological insulator or an axion insulator.",
}
_ESTIMATE_NOTE = (
    "The model error is an estimate, not a bound, of how far θ is from the limit of a fine ab "
    "initio mesh."
)


def _scaled(result: ThetaResult | ConvergeResult, factor: float) -> str:
    model = result.theta_model_error
    return with_error(
        factor * result.theta, factor * result.theta_error, model=model and factor * model
    )


@body.register
def _theta(result: ThetaResult) -> Iterator[str]:
    for channel in result.channels or ():
        yield from entry(
            "channel",
            f"{channel.seedname}: θ = {with_error(channel.theta, channel.theta_error)} rad; "
            f"{channel.n_occupied} bands, σ_min {channel.min_singular_value:.3f}"
            + (f"; {channel.verify_verdict}" if channel.verify_verdict else ""),
        )
    yield from integral_entry(
        result, result.settings["mesh"] if result.mesh is None else result.mesh
    )
    if result.theta_exact is not None:
        yield from entry(
            "method",
            "finite differences; the error is their distance from the exact "
            f"{result.theta_exact:.6f} rad",
        )
    if result.verify_difference is not None:
        agreement = f"an independent gauge differs by {result.verify_difference:.1e} rad, modulo 2π"
        if result.verify_verdict == INCONCLUSIVE:
            full = result.n_occupied == result.n_wann
            why = "there are no empty bands" if full else f"{agreement}, within wide error bars"
            yield from entry("verify", f"inconclusive: {why}")
        else:
            yield from entry("verified", agreement)
    if result.verify_z2 is not None:
        yield from entry(
            "", f"Wilson loops give Z₂ = {format_z2(result.verify_z2)}, and θ agrees with it"
        )
    yield ""
    yield f"  θ = {_scaled(result, 1)} rad"
    yield f"    = {_scaled(result, 1 / np.pi)} π"
    yield f"  α = {_scaled(result, PS_PER_M)} ps/m"
    if result.theta_by_symmetry is not None:
        value = "π" if result.theta_by_symmetry else "0"
        yield f"  θ is exactly {value}, by {result.theta_fixed_by}."
    elif result.theta_quantised:
        yield f"  {_QUANTISED[result.theta_quantised]}"
    elif BAND_ORDER in (result.model_error_parts or ()):
        yield "  No verdict: this is the model's θ, and the crystal's may differ from it by π."
    elif abs(result.theta) <= result.theta_error + (result.theta_model_error or 0):
        yield "  These errors are too wide to tell whether θ is 0, or small."
    if result.centres_from == "the hoppings":
        yield ""
        yield from note("No file lists the centres. That is enough only because θ is 0 or π.")
    if result.dimensions < 3 and result.layer_height is None:
        yield ""
        yield from note(f"This is {SHAPES[result.dimensions]}: θ and α scale with its vacuum.")
    if result.layer_height is not None:
        yield f"  θ·c = {_scaled(result, result.layer_height)} Å"
        yield ""
        yield from note(
            "This is a layer: θ and α scale with its vacuum, and θ·c does not. The cell's height "
            f"is c = {result.layer_height:.4f} Å."
        )
    yield ""
    if result.theta_model_error is None:
        yield from note(_ERROR_NOTE)
    elif result.theta_model_error < result.settings["tol"] / 10:  # too small to need advice
        yield from note(_ESTIMATE_NOTE)
    else:
        yield from note(f"{_ESTIMATE_NOTE} {result.model_error_advice}")
    if result.mesh is not None and not result.converged and result.method == "exact":
        yield (
            f"  This mesh does not reach {result.settings['tol']:g} rad; leave out --mesh "
            "to refine."
        )


@body.register
def _sweep(result: SweepResult) -> Iterator[str]:
    if result.same_images.all() and result.settings["shared_images"]:
        yield from entry(
            "images",
            "the first structure's for all, with ties within "
            f"{result.settings['tie_tolerance']:g} Å; a small θ can differ from that of "
            "a run alone",
        )
    rows = [
        f"{value:10.5g}{_theta_and_model(part, result.theta[i])}{result.dtheta[i]:12.4g}"
        f"{part.min_direct_gap or math.inf:10.4f}{part.min_singular_value:7.3f}  "
        f"{'same' if result.same_trial[i] else 'new ':<6}{Path(part.seedname).name}"
        for i, (value, part) in enumerate(zip(result.parameter, result.structures, strict=True))
    ]
    yield from table(
        f"{'λ':>10}{_THETA_COLUMNS}{'dθ/dλ':>12}{'gap (eV)':>10}{'σ_min':>7}  trial structure",
        rows,
        len(rows),
    )
    yield ""
    worst = max(result.structures, key=lambda part: part.theta_model_error or 0)
    yield from note(
        f"{_ESTIMATE_NOTE} {worst.model_error_advice}" if worst.model_error_advice else _ERROR_NOTE
    )


_THETA_COLUMNS = f"{'θ (rad)':>24}{'model error':>13}"


def _theta_and_model(part: ThetaResult, theta: float) -> str:
    model = "–" if part.theta_model_error is None else f"{part.theta_model_error:.1e}"
    return f"{with_error(theta, part.theta_error):>24}{model:>13}"


@body.register
def _converge(result: ConvergeResult) -> Iterator[str]:
    rows = [
        f"{format_mesh(mesh):>10}{_theta_and_model(part, theta)}"
        f"{part.min_direct_gap or math.inf:10.4f}  {Path(part.seedname).name}"
        for mesh, theta, part in zip(
            result.series_meshes, result.series_theta, result.runs, strict=True
        )
    ]
    yield from table(f"{'mesh':>10}{_THETA_COLUMNS}{'gap (eV)':>10}  run", rows, len(rows))
    yield ""
    yield f"  θ = {_scaled(result, 1)} rad"
    yield ""
    yield from note(
        "The best value is that of the finest mesh; nothing is extrapolated. Its model error comes "
        "from the steps between the runs, and from what those cannot show. Those in the table are "
        f"estimates from each run alone. {result.model_error_advice or ''}"
    )
