"""The reports on the magnetoelectric response: θ, its series, the tensor α, and films."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from w90conn.alpha import ESTIMATE, EXACT, ROUGH, ZERO
from w90conn.api import (
    AlphaResult,
    ConvergeResult,
    FieldSweepResult,
    FilmResult,
    SweepResult,
    ThetaResult,
)
from w90conn.arrays import Array, format_mesh, format_ranges, format_vector
from w90conn.cli.report import (
    Lines,
    body,
    components,
    counted,
    entry,
    format_z2,
    integral_entry,
    note,
    shown,
    table,
    with_error,
)
from w90conn.model.vacuum import SHAPES
from w90conn.response.compute import ResponseResult
from w90conn.runs.inferred import TYPED
from w90conn.series.sweep import FEWEST_FOR_AN_ERROR
from w90conn.theta.compute import INCONCLUSIVE
from w90conn.theta.model_error import BAND_ORDER
from w90conn.units import MICROSIEMENS, PS_PER_M

_ERROR_NOTE = "The error is that of the k integral, not of the ab initio model."
_ESTIMATE_NOTE = (
    "The model error is an estimate, not a bound, of how far θ is from the limit of a fine ab "
    "initio mesh."
)
_DOWNFOLDING_NOTE = (
    "The model error is that of the downfolding, which a smaller --tol lowers. The basis and the "
    "functional are errors that no single run shows."
)
_QUANTISED = {
    "0": "θ is 0 within its errors.",
    "pi": "θ is π within its errors, as in a strong topological insulator or an axion insulator.",
}
_KUBO_QUALITY = {
    EXACT: "For a tight-binding model the Kubo part is exact.",
    ZERO: "The Kubo part is zero within its errors.",
    ESTIMATE: "The Kubo part is an estimate: its sum stops at the last band of the model.",
    ROUGH: "The Kubo part is good only as an order of magnitude: its sum stops at the last band of "
    "the model, and has not settled there.",
}
_SLAB_NOTE = "These are the surfaces of this slab; those of a much thicker one can differ."
_CUT_NOTE = (
    "A film that is cut from a bulk model has no relaxation and no surface potential, so its gap "
    "is rough, and one or two layers are not to be trusted."
)


@body.register
def _theta(result: ThetaResult) -> Lines:
    for channel in result.channels or ():
        yield from entry(
            "channel",
            f"{channel.seedname}: θ = {with_error(channel.theta, channel.theta_error)} rad; "
            f"{channel.n_occupied} bands, σ_min {channel.min_singular_value:.3f}"
            + (f"; {channel.verify_verdict}" if channel.verify_verdict else ""),
        )
    mesh, tol = result.mesh, result.settings["tol"]
    yield from integral_entry(result, result.settings["mesh"] if mesh is None else mesh)
    yield from _checks(result)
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
    if result.layer_height is not None:
        yield f"  θ·c = {_scaled(result, result.layer_height)} Å"
        yield ""
        yield from note(
            "This is a layer: θ and α scale with its vacuum, and θ·c does not. The cell's height "
            f"is c = {result.layer_height:.4f} Å."
        )
    elif result.dimensions < 3:
        yield ""
        yield from note(f"This is {SHAPES[result.dimensions]}: θ and α scale with its vacuum.")
    yield ""
    if result.centres_from == "the hoppings":
        yield "  No file lists the centres. That is enough only because θ is 0 or π."
    if result.theta_model_error is None:
        yield from note(_ERROR_NOTE)
    elif result.downfolded and BAND_ORDER not in (result.model_error_parts or ()):
        yield from note(_DOWNFOLDING_NOTE)
    elif result.theta_model_error < tol / 10:  # too small to need advice
        yield from note(_ESTIMATE_NOTE)
    else:
        yield from note(f"{_ESTIMATE_NOTE} {result.model_error_advice}")
    if mesh is not None and not result.converged and result.method == "exact":
        yield f"  This mesh does not reach {tol:g} rad; leave out --mesh to refine."


def _checks(result: ThetaResult) -> Lines:
    """Say how θ compares with the exact connection, a second gauge and the Z₂ index."""
    if result.theta_exact is not None:
        exact = f"the exact {result.theta_exact:.6f} rad"
        yield from entry("method", f"finite differences; the error is their distance from {exact}")
    if result.verify_difference is not None:
        other = "an independent gauge" + ", in the atomic orbitals," * result.verify_is_direct
        agreement = f"{other} differs by {result.verify_difference:.1e} rad, modulo 2π"
        if result.verify_verdict == INCONCLUSIVE:
            full = result.n_occupied == result.n_wann
            why = "there are no empty bands" if full else f"{agreement}, within wide error bars"
            yield from entry("verify", f"inconclusive: {why}")
        else:
            yield from entry("verified", agreement)
    if result.verify_z2 is not None:
        indices = format_z2(result.verify_z2)
        yield from entry("", f"Wilson loops give Z₂ = {indices}, and θ agrees with it")


def _scaled(result: ThetaResult | ConvergeResult | AlphaResult, factor: float) -> str:
    model = result.theta_model_error
    return with_error(factor * result.theta, factor * result.theta_error, model and factor * model)


@body.register
def _sweep(result: SweepResult) -> Lines:
    if result.same_images.all() and result.settings.get("shared_images"):
        yield from entry(
            "images",
            f"the first structure's for all, with ties within {result.settings['tie_tolerance']:g} "
            "Å; a small θ can differ from that of a run alone",
        )
    parts = result.structures
    columns = {
        "λ": shown(result.parameter, ".5g"),
        **_series_columns(result.theta, parts),
        "dθ/dλ": _with_errors(result.dtheta, result.dtheta_error),
        "σ_min": shown([x.min_singular_value for x in parts], ".3f"),
        "<trial": ["same" if same else "new" for same in result.same_trial],
        "<structure": [Path(x.seedname).name for x in parts],
    }
    yield from table("", columns)
    if result.displacement is not None:
        by_q = _with_errors(result.dtheta_dq, result.dtheta_dq_error)
        columns = {
            "λ": columns["λ"],
            "Q (Å)": shown(result.displacement, ".5f"),
            "dθ/dQ (rad/Å)": by_q,
        }
        yield from table("Q is the root of the summed squares of the atoms' displacements", columns)
    yield ""
    if len(parts) < FEWEST_FOR_AN_ERROR:
        yield from note(
            f"It takes {FEWEST_FOR_AN_ERROR} structures to measure the error of a slope."
        )
    advice = max(parts, key=lambda x: x.theta_model_error or 0).model_error_advice
    yield from note(f"{_ESTIMATE_NOTE} {advice}" if advice else _ERROR_NOTE)


@body.register
def _converge(result: ConvergeResult) -> Lines:
    columns = {
        "mesh": list(map(format_mesh, result.series_meshes)),
        **_series_columns(result.series_theta, result.runs),
        "<run": [Path(x.seedname).name for x in result.runs],
    }
    yield from table("", columns)
    yield from ("", f"  θ = {_scaled(result, 1)} rad", "")
    yield from note(
        "The best value is that of the finest mesh; nothing is extrapolated. Its model error comes "
        "from the steps between the runs, and from what those cannot show. Those in the table are "
        f"estimates from each run alone. {result.model_error_advice or ''}"
    )


def _series_columns(angles: Array, parts: Sequence[ThetaResult]) -> dict[str, list[str]]:
    return {
        "θ (rad)": list(map(with_error, angles, [x.theta_error for x in parts])),
        "model error": shown([x.theta_model_error for x in parts], ".1e"),
        "gap (eV)": shown([x.min_direct_gap for x in parts], ".4f"),
    }


@body.register
def _field_sweep(result: FieldSweepResult) -> Lines:
    yield from entry("scanned", f"{' '.join(result.scanned)}; the last row's fields are above")
    yield from entry("film", counted(result.n_layers, "layer") if result.n_layers else "")
    name = "θ (rad)" if result.chern_number is None else "Chern number"
    columns = {
        "x": shown(result.parameter, ".5g"),
        name: ["–" if why else _scanned_value(result, i) for i, why in enumerate(result.reasons)],
        **(
            {}
            if result.dtheta is None
            else {"dθ/dx": _with_errors(result.dtheta, result.dtheta_error)}
        ),
        "gap (eV)": shown(result.gap, ".4f"),
        "indirect": shown(result.indirect_gap, ".4f"),
    }
    yield from table("", columns)
    yield ""
    for first, last in result.gap_closings:
        place = f"at x = {first:g}" if first == last else f"between x = {first:g} and {last:g}"
        yield f"  The gap closes {place}."
    if not len(result.gap_closings):
        yield "  No closing of the gap is seen at these values."
    causes = ["", *(re.sub("[^a-z]", "", x) for x in result.reasons)]  # without their numbers
    for i, reason in enumerate(result.reasons):
        if reason and causes[i] != causes[i + 1]:
            yield from note(f"At x = {result.parameter[i]:g}: {reason}.")
    yield ""


def _with_errors(values: Any, errors: Any) -> list[str]:
    """Write a column with its errors: a dash for a missing value, and 0 for one that is exact."""
    return [
        "–" if np.isnan(x) else with_error(x, error) if error else "0"
        for x, error in zip(values, errors, strict=True)
    ]


@body.register
def _response(result: ResponseResult) -> Lines:
    assert result.dtheta_dpotential is not None
    yield from entry("σ", f"from {result.sigma_from}" if result.sigma_from else "")
    yield from integral_entry(result, result.settings["mesh"])
    numbers = range(1, len(result.dtheta_dpotential) + 1)
    columns = {"atom" if result.symbols else "site": list(map(str, numbers))}
    columns |= {"<": list(result.symbols)} if result.symbols else {}
    values, errors = result.dtheta_dexchange, result.dtheta_dexchange_error
    if values is not None and errors is not None:
        columns |= {f"M_{x}": _with_errors(values[:, i], errors[:, i]) for i, x in enumerate("xyz")}
    columns["V"] = _with_errors(result.dtheta_dpotential, result.dtheta_dpotential_error)
    title = (
        f"∂θ by the {'' if values is None else 'exchange field M and the '}potential V, in rad/eV"
    )
    yield from table(title, columns)
    yield ""
    yield from note(_about_the_pattern(result))
    if result.dimensions < 3:
        height = f" Its height is c = {result.layer_height:.4f} Å." if result.layer_height else ""
        yield from note(f"This is {SHAPES[result.dimensions]}, so θ scales with the cell.{height}")
    yield from note(
        f"A plain 0 is forced by symmetry, or by an atom without functions. {_ERROR_NOTE}"
    )


def _about_the_pattern(result: ResponseResult) -> str:
    if result.pattern is None:
        return "The model has no spin, so there are only potentials."
    if not result.dtheta_dpattern:
        return "No pattern of moments in this cell moves θ to first order."
    pattern, kind = result.pattern.round(2) + 0, "atom" if result.symbols else "site"
    parts = []
    for direction in dict.fromkeys(tuple(x) for x in pattern if x.any()):
        own = (pattern == direction).all(axis=1)
        atoms = f"{kind}{'s' * bool(own.sum() > 1)} {format_ranges(own)}"
        axis, vector = int(np.abs(direction).argmax()), format_vector(np.array(direction), 2)
        is_axis = np.count_nonzero(direction) == 1
        name = f"{'+' if direction[axis] > 0 else '−'}{'xyz'[axis]}" if is_axis else vector
        parts.append(f"{name} on {atoms}")
    cancel = np.abs(pattern.sum(axis=0)).max() < 0.05
    order = "antiferromagnetic order" if cancel else "order, which has a net moment"
    size = with_error(result.dtheta_dpattern, result.dtheta_dpattern_error or 0)
    text = f"Of all fields of one size, θ is moved most, by {size} rad/eV, by this {order}: "
    text += f"along {'; '.join(parts)}."
    if result.pattern_group:
        text += f" With it the magnetic group is {result.pattern_group}."
    if result.has_time_reversal:
        text += " It would free θ, and so make a dynamical axion insulator of the crystal."
    return text


def _scanned_value(result: FieldSweepResult, row: int) -> str:
    if result.chern_number is not None:
        return f"{result.chern_number[row]:z.0f}"
    assert result.theta is not None
    assert result.theta_error is not None
    model = 0 if result.theta_model_error is None else np.nan_to_num(result.theta_model_error[row])
    return with_error(result.theta[row], result.theta_error[row] + model)


@body.register
def _alpha(result: AlphaResult) -> Lines:
    yield from integral_entry(result, result.settings["mesh"])
    kubo_error = (result.kubo_error or 0) + (result.kubo_model_error or 0)
    if result.alpha_tensor is not None:
        yield from _tensor(
            "α (ps/m); rows are the electric field", result.alpha_tensor, result.alpha_errors
        )
        allowed = np.array([x != "0" for x in result.alpha_form or "1" * 9])
        if allowed.any():
            yield from _tensor("its local Kubo part", result.alpha_local, kubo_error * allowed)
            yield from _tensor(
                "its itinerant Kubo part", result.alpha_itinerant, kubo_error * allowed
            )
    if result.kubo_cutoffs is not None:
        yield from _cutoffs(result, result.kubo_cutoffs, kubo_error)
    yield ""
    yield f"  Chern–Simons part: θ = {_scaled(result, 1)} rad"
    yield f"                     α = {_scaled(result, PS_PER_M)} ps/m"
    if result.theta_effective is None:
        verdict = "There is no Kubo part, and so no tensor: the run has no empty bands."
    else:
        error, model = (x and x / PS_PER_M for x in (result.alpha_error, result.alpha_model_error))
        angle = with_error(result.theta_effective, error or 0, model)
        yield f"  The whole trace amounts to θ = {angle} rad"
        verdict = _KUBO_QUALITY[result.kubo_quality or ROUGH]
        if set(result.alpha_form) == {"0"}:
            verdict = "Symmetry allows no Kubo part."
    yield ""
    if result.dimensions < 3:
        verdict += f" This is {SHAPES[result.dimensions]}, so α scales with its vacuum."
    elif abs(result.theta) > 1:
        verdict += f" The diagonal is defined only modulo {2 * np.pi * PS_PER_M:.2f} ps/m."
    yield from note(f"{verdict} The spin and lattice responses, and screening, are left out.")


def _tensor(title: str, tensor: Any, errors: Any) -> Lines:
    cells = [
        with_error(x, error) if error else f"{x:.4f}" if x else "0"
        for x, error in zip(tensor.flat, errors.flat, strict=True)
    ]
    yield from table(title, {"": "xyz", "x": cells[::3], "y": cells[1::3], "z": cells[2::3]})


def _cutoffs(result: AlphaResult, energies: Array, error: float) -> Lines:
    """List the diagonal of the Kubo part, down to the second digit of its error."""
    assert result.kubo_by_cutoff is not None
    digits = 1 + min(10, max(0, -math.floor(math.log10(error))))
    diagonals = np.einsum("nii->ni", result.kubo_by_cutoff)
    columns = {"eV": shown(energies, ".2f")} | components(
        diagonals, f".{digits}f", ("xx", "yy", "zz")
    )
    lines = list(table("the Kubo part with the empty bands up to an energy", columns))
    if (top := result.frozen_window_top) is not None:
        place = len(lines) - int((energies > top).sum())
        lines.insert(place, f"  the frozen window ends here, at {top:.2f} eV")
    yield from lines


@body.register
def _film(result: FilmResult) -> Lines:
    indices, normal = " ".join(map(str, result.miller)), format_vector(result.normal, 3)
    plane = f"({indices}), with the top towards {normal}"
    size = counted(result.n_layers, "layer")
    if result.is_slab:
        yield from entry("slab", f"taken as it is; the plane is {plane}")
    else:
        size += f" ({result.layers_per_cell} in a cell), {result.thickness:.2f} Å"
        place = f"at a height of {result.cut:.3f} Å, between {result.cut_between}"
        yield from entry("cut", f"{plane}; {place}")
    if result.cut_from:
        yield from entry("", f"from wt.in's {' and '.join(result.cut_from)}")
    yield from entry(
        "film",
        f"{size}; {result.film_functions} functions, {result.film_occupied} occupied, from "
        f"{result.film_occupied_from}. The gap above is the film's",
    )
    yield from entry("integral", f"{result.n_kpoints} k-points")
    if result.films:
        yield from _thicknesses(result.films)
    error = max(result.layer_chern_error, 1e-6)
    columns = {
        "layer": range(1, len(result.layer_chern) + 1),
        "height (Å)": shown(result.layer_heights, ".2f"),
        "Chern marker": [with_error(marker, error) for marker in result.layer_chern],
        "running sum": shown(np.cumsum(result.layer_chern), ".4f"),
    }
    yield from table("", columns, 24)
    yield from ("", *_whole_film(result), *_surfaces(result), "")
    limits = _SLAB_NOTE if result.is_slab else _CUT_NOTE
    yield from note(f"{limits} The errors leave out the model's own.")


def _thicknesses(films: Sequence[FilmResult]) -> Lines:
    def surfaces(film: FilmResult) -> tuple[float | None, ...]:
        error = (film.surface_chern_error or 0) + (film.surface_chern_thickness_error or 0)
        return (None,) * 3 if film.surface_chern is None else (*film.surface_chern, error)

    angles = [x.theta_times_thickness and x.theta_times_thickness / x.thickness for x in films]
    columns = {
        "layers": [x.n_layers for x in films],
        "gap (eV)": shown([x.min_direct_gap for x in films], ".4f"),
        "Chern": shown([x.chern_number for x in films], ".0f"),
        **components(list(map(surfaces, films)), ".4f", ("bottom", "top", "error")),
        "θ·t / πt": shown([x and x / np.pi for x in angles], ".3f"),
    }
    yield from table("", columns)


def _whole_film(result: FilmResult) -> Lines:
    def as_for(angle: float, digits: int) -> str:
        """Give the θ of a crystal that has this response in the same thickness."""
        share = angle / result.thickness / np.pi
        return "" if result.is_slab else f", as for θ = {share:z.{digits}f} π"

    if (chern := result.chern_number) is None:
        yield "  No verdict on the Chern number."
        return
    conductance = f" = {-chern * MICROSIEMENS:.4g} µS" if chern else ""
    yield f"  Chern number = {chern};  σ_xy = {-chern} e²/h{conductance}"
    if (angle := result.theta_times_thickness) is not None:
        value = with_error(angle, result.theta_times_thickness_error or 0)
        yield f"  θ × thickness = {value} rad Å{as_for(angle, 3)}"
    if (kubo := result.alpha_kubo_times_thickness) is None:
        return
    first = result.alpha_chern_simons_times_thickness or 0
    error, kind = result.alpha_times_thickness_error or 0, result.facts["model_kind"]
    is_exact = kind["value"] == TYPED and not kind["rivals"]
    # The Kubo part of a Wannier model is worth two digits at most.
    digits = 1 - math.floor(math.log10(max(abs(kubo), 10 * error)))
    total, second = (
        with_error(x, error) if is_exact else f"about {round(x, digits):zg}"
        for x in (first + kubo, kubo)
    )
    yield f"  α_zz × thickness = {total} ps/m Å"
    yield f"    Chern–Simons part {with_error(first, error)}"
    yield f"    Kubo part         {second}{as_for(kubo / PS_PER_M, 2)}"
    if not is_exact:
        yield "    The Kubo sum stops at the model's last band: it is only an order of magnitude."


def _surfaces(result: FilmResult) -> Lines:
    if result.surface_chern is None:
        yield from note(f"There are no surface values: {result.surface_reason}.")
        return

    def scaled(value: float, factor: float) -> str:
        errors = result.surface_chern_error, result.surface_chern_thickness_error
        own, other = (abs(factor) * max(x or 0, 1e-12) for x in errors)
        return with_error(factor * value, own, other, "thickness")

    bottom, top = result.surface_chern
    yield f"  top surface:     C = {scaled(top, 1)};  σ_xy = {-top:+.4f} e²/h"
    yield f"  bottom surface:  C = {scaled(bottom, 1)};  σ_xy = {-bottom:+.4f} e²/h"
    yield f"  θ of the surface = {scaled(top, -2 * np.pi)} rad"
    yield f"                   = {scaled(top, -2)} π"
