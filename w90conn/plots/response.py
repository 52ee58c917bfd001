"""The Chern markers of a film against depth."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from w90conn.plots.panels import stack
from w90conn.tasks.film import FilmResult


def marker_figure(result: FilmResult) -> Figure:
    figure, (axes,) = stack(1)
    heights, markers = result.layer_heights, result.layer_chern
    step = float(np.diff(heights).min()) if len(heights) > 1 else 1.0
    axes.axhline(0, color="k", lw=0.4)
    axes.bar(heights, markers, 0.6 * step, color="C0", label="each layer")
    edges = np.concatenate([heights[:1] - step / 2, heights, heights[-1:] + step / 2])
    sums = np.cumsum([0, *markers, 0])
    axes.step(edges, sums, where="post", color="C1", label="running sum")
    if result.surface_chern is not None:
        axes.axhline(result.surface_chern[0], color="C2", ls=":", label="bottom face")
    axes.set(xlabel="height above the bottom face (Å)", ylabel="Chern marker")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, columnspacing=1)
    return figure
