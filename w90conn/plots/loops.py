"""The figure of the hybrid Wannier centres, one panel a plane."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from w90conn.arrays import Array
from w90conn.topology.compute import TopologyResult
from w90conn.zone.planes import REVERSED, combination


def wilson_loops(result: TopologyResult) -> Figure:
    count = len(result.plane_names)
    figure = Figure(figsize=(3.4, 4.9 if count > 1 else 2.9))
    panels = figure.subplots(-(-count // 2), min(count, 2), squeeze=False, sharey=True)
    for axes in panels.flat[count:]:
        axes.set_axis_off()
    for plane, axes in enumerate(panels.flat[:count]):
        _one_plane(axes, result, plane)
        if axes.get_subplotspec().is_first_col():
            # A loop along a sum of reciprocal vectors measures that sum of reduced coordinates.
            name = combination(result.plane_loops[plane], r"\bar{x}_")
            axes.set_ylabel(f"${name}$ (reduced)")
    handles = {
        label: handle
        for axes in panels.flat
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=2, markerscale=2)
    return figure


def _one_plane(axes: Axes, result: TopologyResult, plane: int) -> None:
    rows = result.loop_planes == plane
    positions, centres = result.loop_positions[rows], result.hybrid_centres[rows]
    equation, reversal, _ = result.plane_names[plane].replace("k", "k_").partition(REVERSED)
    title, chern = f"${equation}${reversal}", result.plane_chern_numbers[plane]
    if result.plane_z2 is not None:
        # The other half is its mirror image.
        positions, centres = positions[positions >= 0], centres[positions >= 0]
        title += rf":  $Z_2 = {result.plane_z2[plane]}$"
        gaps = _widest_gaps(centres)
        axes.plot(positions, gaps, "C1D", ms=1.8, mew=0.4, mfc="none", label="middle of widest gap")
    else:
        title += f":  $C = {chern}$"
        if chern and centres.shape[1] > 1:
            axes.plot(positions, centres.sum(axis=1) % 1, "C1+", ms=2.5, mew=0.5, label="their sum")
    # Centres at 0 are at 1 too.
    repeated = np.hstack([centres - 1, centres, centres + 1])
    along = np.repeat(positions, repeated.shape[1])
    axes.plot(along, repeated.ravel(), "C0o", ms=1.8, mew=0, label="hybrid Wannier centres")
    sweep = result.plane_sweeps[plane]
    on_axis = np.abs(sweep).sum() == sweep.sum() == 1
    axes.set(
        title=title,
        xlabel=f"$k_{sweep.argmax() + 1}$"
        if on_axis
        else f"$k$ along ${combination(sweep, 'b_')}$",
        xlim=(positions[0], 0.5),
        ylim=(-0.02, 1.02),
    )
    for axis, ticks in ((axes.xaxis, np.linspace(positions[0], 0.5, 3)), (axes.yaxis, (0, 0.5, 1))):
        axis.set_ticks(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])


def _widest_gaps(centres: Array) -> Array:
    """Find the middle of each loop's widest gap. Z₂ counts the centres that it jumps over."""
    widths = np.diff(centres, append=centres[:, :1] + 1)
    widest = np.arange(len(centres)), widths.round(9).argmax(axis=1)
    return (centres[widest] + widths[widest] / 2) % 1
