"""The figures of bands along a path, their numbers as CSV, and the panels that all figures use.

Each kind of result registers its figures with :func:`draw`.
"""

from __future__ import annotations

import re
from contextlib import suppress
from functools import singledispatch
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from scipy.ndimage import maximum_filter1d

from w90conn.arrays import Array
from w90conn.bands.compute import BandsResult
from w90conn.films.result import FilmResult
from w90conn.info import InfoResult
from w90conn.results.base import Result
from w90conn.spelling import SURFACES

Figures = dict[str, Figure]
FLOOR = 1e-12  # keeps exact zeros on a logarithmic axis
_HEIGHTS = LinearSegmentedColormap.from_list("heights", ["#0072B2", "0.72", "#D55E00"])
_LEAST_HEIGHT = 0.5  # Å that the colours span, so that rounding in a flat layer stays grey
_CONTRAST = 1e3  # between the brightest and the faintest colour of a spectrum


@singledispatch
def draw(result: Result) -> Figures:
    raise TypeError(f"there is no figure for {type(result).__name__}")


@draw.register
def _info(result: InfoResult) -> Figures:
    figure, (axes,) = stack(1)
    draw_bands(axes, result)
    path_axis((axes,), result)
    return {"bands": figure}


@draw.register
def _bands(result: BandsResult) -> Figures:
    kinds = {"crystal": _crystal_figure, "film": film_figure, "surface": _surface_figure}
    return {result.kind: kinds[result.kind](result)}


def _crystal_figure(result: BandsResult) -> Figure:
    figure, (axes,) = stack(1, height=3.0)
    along_path(axes, result, result.path_energies, color="C0", lw=0.8)[0].set_label("model")
    _finish(axes, result)
    return figure


def film_figure(result: BandsResult | FilmResult) -> Figure:
    """Draw the states of the bottom surface wider, so that those of the top cannot hide them."""
    assert result.path_heights is not None
    assert result.height_range is not None
    assert result.energy_window is not None
    figure, (axes,) = stack(1, height=3.0)
    energies, (low, high) = result.path_energies, result.energy_window
    points = np.stack(np.broadcast_arrays(result.path_distances[:, None], energies), axis=-1)
    # Each state colours its band halfway to the next point on either side, but not over a jump.
    halves = np.diff(points, axis=0) / 2
    halves *= halves[..., :1] > 1e-12
    halves = np.pad(halves, ((1, 1), (0, 0), (0, 0)))
    lines = np.stack([points - halves[:-1], points, points + halves[1:]], axis=2)
    is_shown = (lines[..., 1].max(axis=2) > low) & (lines[..., 1].min(axis=2) < high)
    middle, half = result.height_range.mean(), max(_LEAST_HEIGHT, np.ptp(result.height_range)) / 2
    heights, scale = result.path_heights[is_shown], Normalize(middle - half, middle + half)
    side = (result.path_heights - middle) / half
    widths = np.interp(side, (-0.7, -0.2, 0.2, 0.7), (2.2, 0.6, 0.6, 0.9))
    # The surfaces mix at the tip of a cone, where a thin line would look like a gap.
    widths = np.where(np.abs(side) < 0.2, maximum_filter1d(widths, 3, axis=0), widths)[is_shown]
    side = side[is_shown]
    order = np.argsort(np.abs(side) + (side > 0.3), kind="stable")
    bands = LineCollection(
        list(lines[is_shown][order]),
        array=heights[order],
        cmap=_HEIGHTS,
        norm=scale,
        linewidths=widths[order],
        capstyle="round",
    )
    axes.add_collection(bands)
    figure.colorbar(bands, label="mean height (Å)", aspect=30, pad=0.02)
    _finish(axes, result)
    if not axes.get_legend():
        axes.set_title(f"{result.n_layers} layer{'s' * (result.n_layers != 1)}")
    return figure


def _surface_figure(result: BandsResult) -> Figure:
    assert result.spectral_function is not None
    assert result.spectral_energies is not None
    figure, panels = stack(2, height=4.6)
    peak, distances = result.spectral_function.max(), result.path_distances
    for axes, side in zip(panels, (1, 0), strict=True):
        image = axes.pcolormesh(
            distances,
            result.spectral_energies,
            result.spectral_function[:, side].T.clip(peak / _CONTRAST),
            shading="gouraud",
            cmap="magma",
            norm=LogNorm(peak / _CONTRAST, peak),
            rasterized=True,
        )
        axes.set(title=f"{SURFACES[side]} surface", ylabel="energy (eV)")
        if result.fermi_energy is not None:
            axes.axhline(result.fermi_energy, color="w", ls=":", lw=0.6)
        axes.set_ylim(*result.spectral_energies[[0, -1]])
    path_axis(panels, result)
    for axes in panels:
        axes.grid(axis="x", alpha=0.25)
    label = "spectral function of the outermost cell (1/eV)"
    figure.colorbar(image, ax=panels, label=label, aspect=45, pad=0.02)
    return figure


def _finish(axes: Axes, result: Any) -> None:
    """Add the Fermi level, the ab initio energies and the axes."""
    if (fermi := getattr(result, "fermi_energy", None)) is not None:
        axes.axhline(fermi, color="0.3", ls=":", lw=0.6, label="Fermi level")
    if (energies := getattr(result, "ab_initio_energies", None)) is not None and energies.size:
        places = np.repeat(result.ab_initio_distances, energies.shape[1])
        axes.plot(places, energies.ravel(), "ko", ms=2.2, mfc="none", mew=0.5, label="ab initio")
        legend_above(axes)
    axes.set(ylabel="energy (eV)", ylim=result.energy_window)
    path_axis((axes,), result)


def draw_bands(axes: Axes, result: Any, window: float | None = None) -> None:
    energies, j = result.path_energies, result.n_occupied or 0
    parts = (energies[:, :j], "C0", "occupied"), (energies[:, j:], "0.55", "empty")
    for part, colour, label in parts:
        if part.size:
            along_path(axes, result, part, color=colour, lw=0.8)[0].set_label(label)
    if window and 0 < j < energies.shape[1]:
        low, high = axes.get_ylim()
        axes.set_ylim(
            max(low, energies[:, j - 1].max() - window), min(high, energies[:, j].min() + window)
        )
    axes.set_ylabel("energy (eV)")
    if j:
        legend_above(axes)


def stack(
    count: int, height: float = 2.6, ratios: tuple[int, ...] | None = None
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(3.4, height))
    panels = figure.subplots(count, sharex=True, squeeze=False, height_ratios=ratios)
    return figure, list(panels.flat)


def legend_above(axes: Axes, *entries: Any) -> None:
    """Set the legend in one row above the panel, where it hides nothing."""
    spacing: Any = {
        "borderaxespad": 0,
        "columnspacing": 0.8,
        "handlelength": 1.4,
        "handletextpad": 0.5,
    }
    axes.legend(*entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, **spacing)


def along_path(axes: Axes, result: Any, values: Any, **style: Any) -> list[Any]:
    """Draw lines along a path, broken where it jumps; or points by index if there is no path."""
    if result.path_distances is None:
        return axes.plot(np.arange(len(values)) + 1, values, ".", **style)
    jumps = np.flatnonzero(np.diff(result.path_distances) < 1e-12) + 1
    x, y = (np.insert(z, jumps, np.nan, axis=0) for z in (result.path_distances, values))
    return axes.plot(x, y, **style)


def path_axis(panels: Any, result: Any) -> None:
    if result.path_distances is None:
        panels[-1].set_xlabel("k-point")
        return
    ticks, length = result.path_ticks, result.path_ticks[-1]
    labels = ["|".join(map(_point_name, label.split("|"))) for label in result.path_labels]
    # A label that would touch the one before it drops to a second line.
    lowered = False
    for i in range(1, len(labels)):
        room = 0.014 * length * (len(labels[i]) + len(labels[i - 1]))
        lowered = not lowered and ticks[i] - ticks[i - 1] < room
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


def tables(result: Result) -> dict[str, str]:
    """Write the numbers of a figure of bands as CSV, with one row for each state or pixel."""
    if not isinstance(result, BandsResult | FilmResult) or result.path_kpoints is None:
        return {}
    name = result.kind if isinstance(result, BandsResult) else "bands"
    along = {"distance_per_angstrom": result.path_distances[:, None]}
    marks = zip(result.path_labels, result.path_ticks, strict=True)
    note = "# " + "; ".join(f"{_as_text(label)} at {tick:.6f}" for label, tick in marks)
    columns: dict[str, Any] = along | {
        f"k{i + 1}": result.path_kpoints[:, i, None] for i in range(3 if name == "crystal" else 2)
    }
    if isinstance(result, BandsResult) and result.spectral_function is not None:
        columns["energy_ev"] = result.spectral_energies
        columns |= {f"{x}_per_ev": result.spectral_function[:, i] for i, x in enumerate(SURFACES)}
    else:
        columns["band"] = np.arange(result.path_energies.shape[1]) + 1
        columns["energy_ev"] = result.path_energies
        if result.path_heights is not None:
            columns["height_angstrom"] = result.path_heights
    found = {name: _csv(columns, note)}
    if isinstance(result, BandsResult) and result.ab_initio_energies is not None:
        assert result.ab_initio_distances is not None
        along = {"distance_per_angstrom": result.ab_initio_distances[:, None]}
        found[f"{name}.ab_initio"] = _csv(along | {"energy_ev": result.ab_initio_energies}, note)
    return found


def _as_text(label: str) -> str:
    """Escape what would begin a new cell, in which a spreadsheet could find a formula."""
    return re.sub(r'[,;"\0-\x1f]', lambda found: f"\\x{ord(found[0]):02x}", label)


def _csv(columns: dict[str, Array], note: str) -> str:
    rows = np.stack(np.broadcast_arrays(*columns.values()), axis=-1).reshape(-1, len(columns))
    lines = (",".join(f"{x:.8g}" for x in row) for row in rows.tolist())
    return "\n".join([",".join(columns), note, *lines, ""])
