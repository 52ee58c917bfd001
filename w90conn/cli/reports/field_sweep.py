"""The report on a scan of a field."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from w90conn.api import FieldSweepResult
from w90conn.cli.reports.common import body
from w90conn.cli.reports.layout import entry, note, table, with_error


@body.register
def _field_sweep(result: FieldSweepResult) -> Iterator[str]:
    yield from entry("scanned", f"{' '.join(result.scanned)}; the last row's fields are above")
    yield from entry("film", f"{result.n_layers} layers" if result.n_layers else "")
    rows = [
        f"{x:10.5g}{_value(result, i):>26}{_number(result.gap[i]):>12}"
        f"{_number(result.indirect_gap[i]):>12}"
        for i, x in enumerate(result.parameter)
    ]
    name = "θ (rad)" if result.chern_number is None else "Chern number"
    yield from table(f"{'x':>10}{name:>26}{'gap (eV)':>12}{'indirect':>12}", rows, len(rows))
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


def _value(result: FieldSweepResult, row: int) -> str:
    if result.reasons[row]:
        return "–"
    if result.chern_number is not None:
        return f"{result.chern_number[row]:.0f}"
    assert result.theta is not None
    assert result.theta_error is not None
    model = 0 if result.theta_model_error is None else np.nan_to_num(result.theta_model_error[row])
    return with_error(result.theta[row], result.theta_error[row] + model)


def _number(value: float) -> str:
    return f"{value:.4f}" if np.isfinite(value) else "–"
