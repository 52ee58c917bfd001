"""The phase diagram against the strength of a field."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from w90conn.plots.panels import stack
from w90conn.series.field_sweep import FieldSweepResult


def phase_diagram(result: FieldSweepResult) -> Figure:
    figure, (top, bottom) = stack(2, height=3.4)
    x = result.parameter
    if result.chern_number is not None:
        top.plot(x, result.chern_number, "o")
        top.set_ylabel("Chern number")
        top.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        top.margins(y=0.25)
    else:
        assert result.theta is not None
        assert result.theta_error is not None
        model = 0 if result.theta_model_error is None else np.nan_to_num(result.theta_model_error)
        top.errorbar(x, result.theta / np.pi, (result.theta_error + model) / np.pi, fmt="o")
        top.set_ylabel(r"$\theta/\pi$")
    # No line joins two points between which the gap closes.
    ends = [i for i in range(1, len(x)) if [x[i - 1], x[i]] in result.gap_closings.tolist()]
    at, direct, indirect = (
        np.insert(y, ends, np.nan) for y in (x, result.gap, result.indirect_gap.clip(0))
    )
    bottom.plot(at, 1e3 * direct, "o-", color="C1", label="direct")
    bottom.plot(at, 1e3 * indirect, "s--", color="C2", ms=2, label="indirect")
    for i, (first, last) in enumerate(result.gap_closings):
        for axes in (top, bottom):
            label = None if i else "the gap closes"
            axes.axvspan(first, last, color="0.85", lw=1.5, zorder=0, label=label)
    units = {"V/Å" if "electric" in name.split()[0] else "eV" for name in result.scanned}
    bottom.set(ylabel="gap (meV)", ylim=(0, None))
    name = f"x{f' ({units.pop()})' if len(units) == 1 else ''}, in {' '.join(result.scanned)}"
    bottom.set_xlabel(name, parse_math=False, wrap=True)
    handles = bottom.get_legend_handles_labels()
    top.legend(*handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, borderaxespad=0)
    return figure
