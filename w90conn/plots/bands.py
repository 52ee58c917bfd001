"""The figures of bands along a path, their numbers as CSV, and the panels that all figures use.

Each kind of result registers its figures with :func:`draw`.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from functools import singledispatch
from itertools import product, zip_longest
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from scipy.ndimage import maximum_filter1d

from w90conn.arrays import Array
from w90conn.bands.compute import BandsResult
from w90conn.errors import InputError
from w90conn.films.result import FilmResult
from w90conn.info import InfoResult
from w90conn.results.base import Result
from w90conn.spelling import SURFACES

Figures = dict[str, Figure]
FLOOR = 1e-12  # keeps exact zeros on a logarithmic axis
# The user's axes for each figure of a result in turn, or None for one that is made as usual.
LENT_AXES: ContextVar[Iterator[Any]] = ContextVar("lent axes")
_DIVERGING = LinearSegmentedColormap.from_list("diverging", ["#0072B2", "0.72", "#D55E00"])
_LEAST_HEIGHT = 0.5  # Å that the colours span, so that rounding in a flat layer stays grey
_CONTRAST = 1e3  # between the brightest and the faintest colour of a spectrum
_ON_A_FACE = 0.01  # of half the thickness; a state nearer to the middle is drawn in both halves
_LEAST_SPIN = 0.15  # of the peak of a map; a smaller spin density gets no arrow
_SPINS = r"$\sigma_x$", r"$\sigma_y$", r"$\sigma_z$"
# An arrow of full polarisation is a seventh of the panel's width.
_ARROWS: Any = {
    "scale": 7,
    "pivot": "mid",
    "width": 0.011,
    "cmap": "coolwarm",
    "ec": "k",
    "lw": 0.3,
}


@singledispatch
def draw(result: Result) -> Figures:
    """Make the figures of a result in the order in which they are listed, as lent axes need."""
    raise TypeError(f"there is no figure for {type(result).__name__}")


@draw.register
def _info(result: InfoResult) -> Figures:
    figure, (axes,) = stack(1)
    draw_bands(axes, result)
    path_axis((axes,), result)
    return {"bands": figure}


@draw.register
def _bands(result: BandsResult) -> Figures:
    if result.spectral_function is not None:
        return {result.kind: (_map_figure if result.kind == "map" else _spectrum_figure)(result)}
    if result.path_spins is not None:
        return {result.kind: _spins_figure(result)}
    return {result.kind: (film_figure if result.kind == "film" else _crystal_figure)(result)}


def _crystal_figure(result: BandsResult) -> Figure:
    figure, (axes,) = stack(1, height=3.0)
    along_path(axes, result, result.path_energies, color="C0", lw=0.8)[0].set_label("model")
    _finish(axes, result)
    return figure


def film_figure(result: BandsResult | FilmResult) -> Figure:
    """Draw the states of the bottom surface wider, so that those of the top cannot hide them."""
    assert result.path_heights is not None
    figure, (axes,) = stack(1, height=3.0)
    (lines, is_shown), side = _pieces_of_bands(result), _side(result)
    widths = np.interp(side, (-0.7, -0.2, 0.2, 0.7), (2.2, 0.6, 0.6, 0.9))
    # The surfaces mix at the tip of a cone, where a thin line would look like a gap.
    widths = np.where(np.abs(side) < 0.2, maximum_filter1d(widths, 3, axis=0), widths)[is_shown]
    side = side[is_shown]
    order = np.argsort(np.abs(side) + (side > 0.3), kind="stable")
    bands = LineCollection(
        list(lines[is_shown][order]),
        array=result.path_heights[is_shown][order],
        cmap=_DIVERGING,
        norm=_scale_of_heights(result),
        linewidths=widths[order],
        capstyle="round",
    )
    axes.add_collection(bands)
    _colour_bar(figure, [axes], bands, "mean height (Å)")
    _finish(axes, result)
    if not axes.get_legend():
        axes.set_title(f"{result.n_layers} layer{'s' * (result.n_layers != 1)}")
    return figure


def _spins_figure(result: BandsResult) -> Figure:
    """Draw each Cartesian component of the spin, with a row for each face if there are two."""
    assert result.path_spins is not None
    rows = {"": np.ones(result.path_energies.shape, bool)}
    if result.height_range is not None and np.abs(side := _side(result)).max() > _ON_A_FACE:
        rows = {"top half, ": side > -_ON_A_FACE, "bottom half, ": side < _ON_A_FACE}
    figure, panels = stack(len(rows), height=0.6 + 2 * len(rows), columns=3)
    for axes, (name, c) in zip(panels, product(rows, range(3)), strict=True):
        lines, is_shown = _pieces_of_bands(result)
        is_shown &= rows[name]
        look: Any = {"cmap": _DIVERGING, "norm": Normalize(-1, 1), "capstyle": "round", "lw": 1.2}
        spins = result.path_spins[is_shown][:, c]
        bands = axes.add_collection(LineCollection(list(lines[is_shown]), array=spins, **look))
        axes.set(title=name + _SPINS[c], ylabel="energy (eV)" * (c == 0), ylim=result.energy_window)
    for c in range(3):
        path_axis(panels[c::3], result)
    _colour_bar(figure, panels, bands, "mean spin")
    return figure


def _scale_of_heights(result: BandsResult | FilmResult) -> Normalize:
    assert result.height_range is not None
    middle, half = result.height_range.mean(), max(_LEAST_HEIGHT, np.ptp(result.height_range)) / 2
    return Normalize(middle - half, middle + half)


def _side(result: BandsResult | FilmResult) -> Array:
    """Return the height of each state on a scale from −1 at the bottom to 1 at the top."""
    assert result.path_heights is not None
    return 2 * np.asarray(_scale_of_heights(result)(result.path_heights)) - 1


def _pieces_of_bands(result: BandsResult | FilmResult) -> tuple[Array, Array]:
    """Return the piece of line (k, bands, 3, 2) of each state, and whether it is in the window."""
    assert result.energy_window is not None
    energies, (low, high) = result.path_energies, result.energy_window
    points = np.stack(np.broadcast_arrays(_abscissa(result)[:, None], energies), axis=-1)
    # Each state colours its band halfway to the next point on either side, but not over a jump.
    halves = np.diff(points, axis=0) / 2
    halves *= halves[..., :1] > 1e-12
    halves = np.pad(halves, ((1, 1), (0, 0), (0, 0)))
    if not result.path_labels:  # listed points need not be neighbours, so each gets a dash
        halves[:] = 0.35, 0
    lines = np.stack([points - halves[:-1], points, points + halves[1:]], axis=2)
    return lines, (lines[..., 1].max(axis=2) > low) & (lines[..., 1].min(axis=2) < high)


def _spectrum_figure(result: BandsResult) -> Figure:
    """Draw a row for each face, with its spectral function or the three components of its spin."""
    assert result.spectral_function is not None
    assert result.spectral_energies is not None
    peak, spins = result.spectral_function.max(), result.spectral_spins
    if spins is None:
        values, names = result.spectral_function[..., None].clip(peak / _CONTRAST), [""]
        look: Any = {"cmap": "magma", "norm": LogNorm(peak / _CONTRAST, peak)}
    else:
        values, names = spins, [f", {name}" for name in _SPINS]
        look = {"cmap": "RdBu_r", "norm": SymLogNorm(peak / 30, vmin=-peak, vmax=peak)}
    look["shading"] = "gouraud" if result.path_labels else "nearest"
    figure, panels = stack(2, height=4.6, columns=len(names))
    for axes, (side, c) in zip(panels, product((1, 0), range(len(names))), strict=True):
        grid = _abscissa(result), result.spectral_energies
        image = axes.pcolormesh(*grid, values[:, side, :, c].T, rasterized=True, **look)
        axes.set_title(f"{SURFACES[side]} {result.kind}{names[c]}")
        axes.set_ylabel("energy (eV)" * bool(axes.get_yticklabels()))
        if result.fermi_energy is not None:
            axes.axhline(result.fermi_energy, color="w" if spins is None else "k", ls=":", lw=0.6)
        axes.set_ylim(*result.spectral_energies[[0, -1]])
    for c in range(len(names)):
        path_axis(panels[c :: len(names)], result)
    for axes in panels:
        axes.grid(axis="x", alpha=0.25)
    what = "spectral function" if spins is None else "spin density"
    _colour_bar(figure, panels, image, f"{what} of the outermost cell (1/eV)")
    return figure


def _map_figure(result: BandsResult) -> Figure:
    """Draw both faces as they are seen from above, with arrows for the spin in the plane."""
    assert result.spectral_function is not None
    assert result.map_kpoints is not None
    assert result.map_region is not None
    assert result.map_axes is not None
    figure, panels = stack(2, height=5.2)
    places, region, spectrum = result.map_kpoints, result.map_region, result.spectral_function
    look: Any = {"cmap": "Greys", "vmin": 0, "vmax": spectrum.max(), "shading": "gouraud"}
    for axes, side in zip(panels, (1, 0), strict=True):
        image = axes.tripcolor(
            places[:, 0], places[:, 1], spectrum[:, side, 0], rasterized=True, **look
        )
        face = f"{SURFACES[side]} {'half' if result.n_layers else 'surface'}"
        axes.set(title=f"{face}, {result.map_energy:g} eV", ylabel="$k_y$ (1/Å)", aspect="equal")
        axes.set(xlim=region[:2], ylim=region[2:])
        if result.spectral_spins is not None:
            size = np.ptp(region.reshape(2, 2), axis=1).max()
            strength = np.linalg.norm(result.spectral_spins[:, side, 0], axis=1) / spectrum.max()
            chosen = _strong_and_apart(places, strength, size / 9)
            frame = np.vstack([result.map_axes, np.cross(*result.map_axes)])
            spins = result.spectral_spins[chosen, side, 0] @ frame.T / spectrum[chosen, side]
            arrows = axes.quiver(*places[chosen].T, *spins.T, norm=Normalize(-0.5, 0.5), **_ARROWS)
    _name_abscissa(panels, "$k_x$ (1/Å)")
    _colour_bar(figure, panels, image, "spectral function (1/eV)")
    if result.spectral_spins is not None:
        _colour_bar(figure, panels, arrows, "spin along the normal", location="bottom")
    return figure


def _strong_and_apart(places: Array, strength: Array, distance: float) -> list[int]:
    """Choose the places of the arrows: from the strongest spin down, each that is near no other."""
    chosen: list[int] = []
    for i in np.argsort(-strength)[: (strength > _LEAST_SPIN).sum()]:
        if (np.linalg.norm(places[chosen] - places[i], axis=1) > distance).all():
            chosen.append(i)
    return chosen


def _colour_bar(figure: Figure, panels: list[Axes], colours: Any, label: str, **place: Any) -> None:
    """Set a colour bar beside those panels that are in the figure."""
    shown = [axes for axes in panels if axes.figure is figure]
    scale = ScalarMappable(colours.norm, colours.cmap)
    figure.colorbar(
        scale, ax=shown, label=label, aspect=30 + 15 * (len(shown) > 1), pad=0.02, **place
    )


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
    count: int, height: float = 2.6, ratios: tuple[int, ...] | None = None, columns: int = 1
) -> tuple[Figure, list[Axes]]:
    """Make a figure with ``count`` rows of panels, which is two columns wide if they are many."""
    figure = Figure(figsize=(3.4 if columns == 1 else 7.0, height), layout="compressed")
    shared: Any = {"sharex": True, "sharey": "row", "squeeze": False}
    return or_lent(figure, figure.subplots(count, columns, height_ratios=ratios, **shared))


def or_lent(figure: Figure, panels: Any) -> tuple[Figure, list[Axes]]:
    """Return a new figure and its panels row by row, or the user's axes in their place."""
    own, given = list(np.ravel(panels)), next(LENT_AXES.get(iter(())), None)
    if given is None:
        return figure, own
    lent = list(np.ravel(given))
    used = [x for x in lent if x is not None]
    if len(lent) > len(own) or not used or not all(isinstance(x, Axes) for x in used):
        raise InputError(f"this figure takes 1 to {len(own)} Matplotlib axes, one for each panel")
    return used[0].figure, [x or spare for x, spare in zip_longest(lent, own)]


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
    if not result.path_labels:
        return axes.plot(np.arange(len(values)) + 1, values, ".", **style)
    jumps = np.flatnonzero(np.diff(result.path_distances) < 1e-12) + 1
    x, y = (np.insert(z, jumps, np.nan, axis=0) for z in (result.path_distances, values))
    return axes.plot(x, y, **style)


def _abscissa(result: Any) -> Array:
    """Return the distances along a path, or the numbers of listed k-points."""
    distances: Array = result.path_distances
    return distances if result.path_labels else np.arange(len(distances)) + 1.0


def path_axis(panels: Any, result: Any) -> None:
    if not result.path_labels:
        for axes in panels:
            axes.autoscale(axis="x")
            axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        _name_abscissa(panels, "k-point")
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
        axes.set(xlim=(0, length), xticks=ticks, xticklabels=labels)
        axes.grid(axis="x", lw=0.4)
    _name_abscissa(panels, "wave vector")


def _name_abscissa(panels: Any, name: str) -> None:
    """Name it wherever its ticks are labelled: in our lowest panel, and in the user's axes."""
    for axes in panels:
        axes.set_xlabel(name * bool(axes.get_xticklabels()))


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
    if (places := getattr(result, "map_kpoints", None)) is not None:
        along = {"kx_per_angstrom": places[:, :1], "ky_per_angstrom": places[:, 1:]}
    count = {"crystal": 3, "edge": 1}.get(name, 2)
    columns: dict[str, Any] = along | {
        f"k{i + 1}": result.path_kpoints[:, i, None] for i in range(count)
    }
    if isinstance(result, BandsResult) and result.spectral_function is not None:
        columns["energy_ev"] = result.spectral_energies
        columns |= {f"{x}_per_ev": result.spectral_function[:, i] for i, x in enumerate(SURFACES)}
        if result.spectral_spins is not None:
            for (i, face), (c, axis) in product(enumerate(SURFACES), enumerate("xyz")):
                columns[f"{face}_spin_{axis}_per_ev"] = result.spectral_spins[:, i, :, c]
    else:
        columns["band"] = np.arange(result.path_energies.shape[1]) + 1
        columns["energy_ev"] = result.path_energies
        if result.path_heights is not None:
            columns["height_angstrom"] = result.path_heights
        if result.path_spins is not None:
            columns |= {f"spin_{x}": result.path_spins[..., c] for c, x in enumerate("xyz")}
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
