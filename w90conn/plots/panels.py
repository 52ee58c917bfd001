"""Stacked panels, and curves along a path through the zone."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

FLOOR = 1e-12  # keeps exact zeros on a logarithmic axis


def stack(
    count: int, height: float = 2.6, ratios: tuple[int, ...] | None = None
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(3.4, height))
    return figure, list(
        figure.subplots(count, sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
    )


def along_path(axes: Axes, result: Any, values: Any, **style: Any) -> list[Any]:
    """Draw lines along a path, broken where it jumps; or points by index if there is no path."""
    if result.path_distances is None:
        return axes.plot(np.arange(len(values)) + 1, values, ".", **style)
    jumps = np.flatnonzero(np.diff(result.path_distances) < 1e-12) + 1
    return axes.plot(
        np.insert(result.path_distances, jumps, np.nan),
        np.insert(values, jumps, np.nan, axis=0),
        **style,
    )


def path_axis(panels: Any, result: Any) -> None:
    if result.path_distances is None:
        panels[-1].set_xlabel("k-point")
        return
    ticks, length = result.path_ticks, result.path_ticks[-1]
    labels = ["|".join(map(_point_name, label.split("|"))) for label in result.path_labels]
    # A label that would touch the one before it drops to a second line.
    lowered = False
    for i in range(1, len(labels)):
        lowered = not lowered and ticks[i] - ticks[i - 1] < 0.014 * length * (
            len(labels[i]) + len(labels[i - 1])
        )
        labels[i] = "\n" * int(lowered) + labels[i]
    for axes in panels:
        axes.set(xlim=(0, length), xticks=ticks)
        axes.grid(axis="x", lw=0.4)
    panels[-1].set(xticklabels=labels, xlabel="wave vector")


def _point_name(label: str) -> str:
    """Keep the user's label as text, unless it is one formula that Matplotlib can typeset."""
    if label.upper() in ("G", "GAMMA"):
        return "Γ"
    if re.fullmatch(r"\$[^$]+\$", label):
        with suppress(ValueError, RecursionError):
            MathTextParser("path").parse(label)
            return label
    return "".join(x if x.isprintable() else "?" for x in label).replace("$", r"\$")


def draw_bands(axes: Axes, result: Any, window: float | None = None) -> None:
    energies, j = result.path_energies, result.n_occupied or 0
    for part, colour, label in (
        (energies[:, :j], "C0", "occupied"),
        (energies[:, j:], "0.55", "empty"),
    ):
        if part.size:
            along_path(axes, result, part, color=colour, lw=0.8)[0].set_label(label)
    if window and 0 < j < energies.shape[1]:
        low, high = axes.get_ylim()
        axes.set_ylim(
            max(low, energies[:, j - 1].max() - window), min(high, energies[:, j].min() + window)
        )
    axes.set_ylabel("energy (eV)")
    if j:
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0)
