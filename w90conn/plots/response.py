"""The Chern markers of a film against depth, and the parts of the magnetoelectric tensor."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from w90conn.alpha.compute import AlphaResult
from w90conn.films.result import FilmResult
from w90conn.plots.panels import stack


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


def parts_figure(result: AlphaResult) -> Figure:
    figure, (axes,) = stack(1)
    parts = {
        "Chern–Simons": result.alpha_chern_simons,
        "local": result.alpha_local,
        "itinerant": result.alpha_itinerant,
    }
    places = np.arange(9)
    axes.axhline(0, color="k", lw=0.4)
    for i, (label, part) in enumerate(parts.items()):
        if part is not None:
            axes.bar(places + 0.25 * (i - 1), part.ravel(), 0.25, label=label)
    if result.alpha_tensor is not None:
        error = (result.alpha_error or 0) + (result.alpha_model_error or 0)
        axes.errorbar(places, result.alpha_tensor.ravel(), error, fmt="k.", lw=0.6, label="sum")
    names = [f"${i}{j}$" for i in "xyz" for j in "xyz"]
    axes.set(xticks=places, xticklabels=names, xlabel="element", ylabel=r"$\alpha$ (ps/m)")
    axes.legend(
        loc="lower center", bbox_to_anchor=(0.45, 1), ncols=4, columnspacing=0.8, handlelength=1
    )
    return figure


def cutoff_figure(result: AlphaResult) -> Figure:
    assert result.kubo_cutoffs is not None
    assert result.kubo_by_cutoff is not None
    figure, (axes,) = stack(1)
    energies, diagonal = result.kubo_cutoffs, np.einsum("nii->in", result.kubo_by_cutoff)
    axes.axhline(0, color="k", lw=0.4)
    for values, name, style in zip(diagonal, "xyz", ("o-", "x--", "s-"), strict=True):
        (line,) = axes.plot(energies, values, style, label=f"${name}{name}$")
        axes.errorbar(energies[-1], values[-1], result.kubo_model_error, color=line.get_color())
    if result.frozen_window_top is not None:
        axes.axvline(result.frozen_window_top, color="0.4", ls=":", label="frozen window")
    axes.set(xlabel="empty bands kept up to (eV)", ylabel=r"Kubo part of $\alpha$ (ps/m)")
    axes.legend(loc="lower center", bbox_to_anchor=(0.45, 1), ncols=4, columnspacing=0.8)
    return figure
