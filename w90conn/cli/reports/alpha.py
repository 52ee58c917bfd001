"""The report on the orbital magnetoelectric tensor."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from w90conn.alpha.compute import ESTIMATE, EXACT, ROUGH, ZERO
from w90conn.api import AlphaResult
from w90conn.arrays import Array
from w90conn.cli.reports.common import body, integral_entry
from w90conn.cli.reports.layout import note, numbers, table, with_error
from w90conn.model.vacuum import SHAPES
from w90conn.units import PS_PER_M

_LEFT_OUT = "The spin and lattice responses, and screening, are left out."
_QUALITY = {
    EXACT: "The model is typed, so the Kubo part is exact for it.",
    ZERO: "The Kubo part is zero within its errors.",
    ESTIMATE: "The Kubo part is an estimate: its sum stops at the last band of the model.",
    ROUGH: "The Kubo part is good only as an order of magnitude: its sum stops at the last band of "
    "the model, and has not settled there.",
}


@body.register
def _alpha(result: AlphaResult) -> Iterator[str]:
    yield from integral_entry(result, result.settings["mesh"])
    if result.alpha_tensor is not None:
        yield from _tensors(result)
    if result.kubo_cutoffs is not None:
        yield from _cutoffs(result)
    yield ""
    model, alpha = result.theta_model_error, result.alpha_chern_simons[0, 0]
    angle = with_error(result.theta, result.theta_error, model=model)
    yield f"  Chern–Simons part: θ = {angle} rad"
    errors = PS_PER_M * result.theta_error, model and PS_PER_M * model
    yield f"                     α = {with_error(alpha, errors[0], model=errors[1])} ps/m"
    if result.theta_effective is None:
        verdict = "There is no Kubo part, and so no tensor: the run has no empty bands."
    else:
        error, model = (x and x / PS_PER_M for x in (result.alpha_error, result.alpha_model_error))
        angle = with_error(result.theta_effective, error or 0, model=model)
        yield f"  The whole trace amounts to θ = {angle} rad"
        verdict = _QUALITY[result.kubo_quality or ROUGH]
        if set(result.alpha_form) == {"0"}:
            verdict = "Symmetry allows no Kubo part."
    yield ""
    if result.dimensions < 3:
        verdict += f" This is {SHAPES[result.dimensions]}, so α scales with its vacuum."
    elif abs(result.theta) > 1:
        verdict += f" The diagonal is defined only modulo {2 * np.pi * PS_PER_M:.2f} ps/m."
    yield from note(f"{verdict} {_LEFT_OUT}")


def _digits(error: float) -> int:
    """Count the decimals down to the first digit of the error."""
    return min(10, max(0, -math.floor(math.log10(error))))


def _tensors(result: AlphaResult) -> Iterator[str]:
    assert result.alpha_errors is not None
    kubo = (result.kubo_error or 0) + (result.kubo_model_error or 0)
    allowed = np.reshape([x != "0" for x in result.alpha_form or "1" * 9], (3, 3))
    for title, tensor, errors in (
        ("α (ps/m); rows are the electric field", result.alpha_tensor, result.alpha_errors),
        ("its local Kubo part", result.alpha_local, kubo * allowed),
        ("its itinerant Kubo part", result.alpha_itinerant, kubo * allowed),
    )[: 3 if allowed.any() else 1]:
        assert tensor is not None
        cells = [
            with_error(x, error) if error else f"{x:.4f}" if x else "0"
            for x, error in zip(tensor.ravel(), errors.ravel(), strict=True)
        ]
        width = 3 + max(map(len, cells))
        rows = [
            axis + "".join(f"{x:>{width}}" for x in cells[3 * i : 3 * i + 3])
            for i, axis in enumerate("xyz")
        ]
        yield from table(title, rows)


def _cutoffs(result: AlphaResult) -> Iterator[str]:
    assert result.kubo_cutoffs is not None
    assert result.kubo_by_cutoff is not None
    digits = _digits((result.kubo_error or 0) + (result.kubo_model_error or 0)) + 1
    rows = [
        f"{energy:10.2f}{_row(np.diag(tensor), digits)}"
        for energy, tensor in zip(result.kubo_cutoffs, result.kubo_by_cutoff, strict=True)
    ]
    if (top := result.frozen_window_top) is not None:
        place = int(np.searchsorted(result.kubo_cutoffs, top, "right"))
        rows.insert(place, f"{top:10.2f}    the frozen window ends here")
    heads = "".join(f"{name:>{digits + 7}}" for name in ("xx", "yy", "zz"))
    title = f"the Kubo part with the empty bands up to an energy\n  {'eV':>10}{heads}"
    yield from table(title, rows, len(rows))


def _row(values: Array, digits: int) -> str:
    return numbers(values.round(digits), f"{digits + 7}.{digits}f")
