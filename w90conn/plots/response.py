"""The figures of the magnetoelectric response: θ, its series, the tensor α, and films."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from w90conn.alpha import AlphaResult
from w90conn.arrays import Array, format_mesh
from w90conn.films.result import FilmResult
from w90conn.plots.bands import (
    FLOOR,
    Figures,
    along_path,
    draw,
    draw_bands,
    film_figure,
    legend_above,
    or_lent,
    path_axis,
    stack,
)
from w90conn.response.compute import ResponseResult
from w90conn.series.converge import ConvergeResult
from w90conn.series.field_sweep import FieldSweepResult
from w90conn.series.pump import PumpResult
from w90conn.series.sweep import SweepResult
from w90conn.theta.result import ThetaResult

_ENERGY_WINDOW = 3.0  # eV on each side of the gap
_ARROW_POINTS = 13  # the length of the longest arrow on an atom
_FAINTEST_DENSITY = 0.01  # rad; on a finer colour scale, rounding would look like structure


@draw.register
def _theta(result: ThetaResult) -> Figures:
    if result.channels:
        return {
            f"{name}-{i}": figure
            for i, part in enumerate(result.channels, 1)
            for name, figure in draw(part).items()
        }
    convergence = _convergence(result)
    figure, (top, bottom) = stack(2, height=3.4, ratios=(3, 1))
    draw_bands(top, result, window=_ENERGY_WINDOW)
    along_path(bottom, result, result.path_singular_values, color="C2")
    bottom.axhline(result.min_singular_value or 0, color="C2", ls=":", label="least in the zone")
    bottom.set(ylabel=r"$\sigma_\mathrm{min}$", ylim=(0, 1.05))
    bottom.legend(loc="lower left", borderaxespad=0.1)
    path_axis((top, bottom), result)
    return {"convergence": convergence, "bands": figure, "density": _density(result)}


def _convergence(result: ThetaResult) -> Figure:
    points, theta, error = np.asarray(result.convergence).T
    if len(points) == 1 or result.method != "exact":
        return _error_budget(result)
    figure, (top, bottom) = stack(2, height=3.2)
    top.errorbar(points / 1e3, theta, error, fmt="o-")
    top.set(ylabel=r"$\theta$ (rad)", title=_theta_title(result))
    bottom.semilogy(points / 1e3, error, "o-", label="error estimate")
    distances = np.abs(theta[:-1] - theta[-1]) + FLOOR
    bottom.semilogy(points[:-1] / 1e3, distances, "s--", label="distance from last value")
    bottom.axhline(result.settings["tol"], color="0.5", ls=":", label="tolerance")
    bottom.set(xlabel="k-points evaluated (thousands)", ylabel="error (rad)")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def _error_budget(result: ThetaResult) -> Figure:
    """Draw the errors side by side, since one mesh shows no convergence."""
    parts = {f"model: {name}": x for name, x in (result.model_error_parts or {}).items() if x}
    errors = {f"integral over\n{result.n_kpoints} k-points": result.theta_error} | parts
    figure, (axes,) = stack(1, height=1.3 + 0.3 * len(errors))
    sizes, tol = np.array(list(errors.values())) + FLOOR, result.settings["tol"]
    axes.barh(list(errors), sizes, height=0.5, color=["C0"] + ["C1"] * len(parts), log=True)
    axes.axvline(tol, color="0.3", ls=":", label="tolerance of the integral")
    axes.set(
        xlabel=r"estimated error of $\theta$ (rad)",
        xlim=(min(tol, sizes.min()) / 10, max(tol, sizes.max()) * 10),
        ylim=(len(errors) - 0.4, -0.6),
        title=_theta_title(result),
    )
    figure.legend(loc="outside lower center")
    return figure


def _theta_title(result: ThetaResult) -> str:
    """Write θ with no more digits than the integral gives."""
    digits = int(np.clip(1 - np.floor(np.log10(result.theta_error / np.pi)), 1, 8))
    return rf"$\theta = {round(result.theta_over_pi, digits) + 0:.{digits}f}\,\pi$"


def _density(result: Any) -> Figure:
    figure, (axes,) = stack(1, height=2.9)
    first, second = result.slice_vectors
    along = first / np.linalg.norm(first)
    across = second - along * (second @ along)
    plane = result.slice_vectors @ np.column_stack([along, across / np.linalg.norm(across)])
    grid = np.meshgrid(result.slice_offsets, result.slice_offsets, indexing="ij")
    x, y = np.einsum("aij,ab->bij", grid, plane)
    peak = max(np.abs(result.slice_density).max(), _FAINTEST_DENSITY)
    norm = SymLogNorm(10 ** np.ceil(np.log10(peak) - 3), vmin=-peak, vmax=peak)
    mesh = axes.pcolormesh(
        x, y, result.slice_density, shading="gouraud", cmap="RdBu_r", norm=norm, rasterized=True
    )
    centre = ", ".join(f"{round(k, 3) + 0:g}" for k in result.slice_centre)
    axes.set(
        aspect="equal",
        xlabel=r"$k_\parallel - k^*_\parallel$ (1/Å)",
        ylabel=r"$k_\perp - k^*_\perp$ (1/Å)",
        title=f"k* = ({centre})",
    )
    ticks = 10 ** (np.floor(np.log10(peak)) - np.array([0, 2]))
    bar = figure.colorbar(mesh, ticks=[*-ticks, 0, *ticks[::-1]], location="bottom", aspect=30)
    bar.set_label("Chern–Simons density (rad; zone mean = θ)")
    return figure


@draw.register
def _sweep(result: SweepResult) -> Figures:
    return {"sweep": _along_parameter(result, result.theta, result.theta_error, r"$\theta$ (rad)")}


@draw.register
def _pump(result: PumpResult) -> Figures:
    change, error = result.theta_change, result.theta_change_error
    return {"pump": _along_parameter(result, change, error, r"$\Delta\theta$ (rad)")}


def _along_parameter(
    result: SweepResult | PumpResult, theta: Array, error: Any, label: str
) -> Figure:
    figure, (top, bottom) = stack(2, height=3.2)
    top.errorbar(result.parameter, theta, error, fmt="o-")
    top.set_ylabel(label)
    bottom.errorbar(result.parameter, result.dtheta, result.dtheta_error, fmt="s-", color="C1")
    bottom.set(xlabel=r"parameter $\lambda$", ylabel=r"$d\theta/d\lambda$ (rad)")
    return figure


@draw.register
def _converge(result: ConvergeResult) -> Figures:
    figure, (axes,) = stack(1, height=2.9)
    places, theta = np.cbrt(result.series_meshes.prod(axis=1)), result.series_theta
    low, high = result.theta - result.theta_model_error, result.theta + result.theta_model_error
    axes.axhspan(low, high, color="C0", alpha=0.15, lw=0, label="best value, with its error")
    estimates = np.array([run.theta_model_error for run in result.runs], float)
    if np.isfinite(estimates).all():
        label = "model error of each run alone"
        axes.errorbar(places, theta, estimates, fmt="none", color="0.6", label=label)
    label = "θ, with the integral's error"
    axes.errorbar(places, theta, result.series_theta_error, fmt="o-", color="C0", label=label)
    axes.set_xticks(places, [format_mesh(mesh) for mesh in result.series_meshes])
    axes.set(xlabel="ab initio mesh", ylabel=r"$\theta$ (rad)", xmargin=0.15)
    figure.legend(loc="outside upper center")
    return {"meshes": figure}


@draw.register
def _field_sweep(result: FieldSweepResult) -> Figures:
    figure, (top, *middle, bottom) = stack(
        2 + (result.dtheta is not None), height=3.4 + (result.dtheta is not None)
    )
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
    for axes in middle:
        assert result.dtheta is not None
        axes.errorbar(x, result.dtheta, result.dtheta_error, fmt="s", color="C3")
        axes.set_ylabel(r"$d\theta/dx$ (rad)")
    # No line joins two points between which the gap closes.
    ends = [i for i in range(1, len(x)) if [x[i - 1], x[i]] in result.gap_closings.tolist()]
    at, direct, indirect = (
        np.insert(y, ends, np.nan) for y in (x, result.gap, result.indirect_gap.clip(0))
    )
    bottom.plot(at, 1e3 * direct, "o-", color="C1", label="direct")
    bottom.plot(at, 1e3 * indirect, "s--", color="C2", ms=2, label="indirect")
    for i, (first, last) in enumerate(result.gap_closings):
        for axes in (top, *middle, bottom):
            label = None if i else "the gap closes"
            axes.axvspan(first, last, color="0.85", lw=1.5, zorder=0, label=label)
    units = {"V/Å" if "electric" in name.split()[0] else "eV" for name in result.scanned}
    bottom.set(ylabel="gap (meV)", ylim=(0, 1.05 * bottom.get_ylim()[1]))
    name = f"x{f' ({units.pop()})' if len(units) == 1 else ''}, in {' '.join(result.scanned)}"
    bottom.set_xlabel(name, parse_math=False, wrap=True)
    legend_above(top, *bottom.get_legend_handles_labels())
    return {"phases": figure}


@draw.register
def _alpha(result: AlphaResult) -> Figures:
    parts = {"parts": _parts_of_alpha(result)}
    return parts if result.kubo_cutoffs is None else parts | {"kubo": _kubo_by_cutoff(result)}


def _parts_of_alpha(result: AlphaResult) -> Figure:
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
    legend_above(axes)
    return figure


def _kubo_by_cutoff(result: AlphaResult) -> Figure:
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
    legend_above(axes)
    return figure


@draw.register
def _film(result: FilmResult) -> Figures:
    markers = {} if result.layer_chern is None else {"markers": _markers(result)}
    return markers | ({} if result.path_heights is None else {"bands": film_figure(result)})


def _markers(result: FilmResult) -> Figure:
    figure, (axes,) = stack(1)
    heights, markers = result.layer_heights, result.layer_chern
    step = float(np.diff(heights).min()) if len(heights) > 1 else 1.0
    axes.axhline(0, color="k", lw=0.4)
    axes.bar(heights, markers, 0.6 * step, color="C0", label="each layer")
    edges = np.concatenate([heights[:1] - step / 2, heights, heights[-1:] + step / 2])
    sums = np.cumsum([0, *markers, 0])
    axes.step(edges, sums, where="post", color="C1", label="running sum")
    if result.surface_chern is not None:
        axes.axhline(result.surface_chern[0], color="C2", ls=":", label="bottom surface")
    axes.set(xlabel="height above the bottom surface (Å)", ylabel="Chern marker")
    legend_above(axes)
    return figure


@draw.register
def _response(result: ResponseResult) -> Figures:
    atoms = {} if result.atoms_cart is None else {"atoms": _atoms_figure(result)}
    figure, (top, bottom) = stack(2, height=3.6)
    draw_bands(top, result, _ENERGY_WINDOW)
    bottom.axhline(0, color="k", lw=0.4)
    along_path(bottom, result, result.path_density, color="C1")
    cause = "the pattern" if result.pattern is not None else "the potentials" if atoms else "δH"
    bottom.set_ylabel(f"density of the response\nto {cause} (rad{'/eV' * bool(atoms)})")
    path_axis((top, bottom), result)
    return atoms | {"density": figure}


def _atoms_figure(result: ResponseResult) -> Figure:
    """Draw the atoms with their responses as arrows, and beside them each number with its error."""
    assert result.atoms_cart is not None
    count = len(result.atoms_cart)
    figure = Figure(figsize=(3.4, np.clip(1.6 + 0.2 * count, 2.4, 9)))
    figure, (crystal, bars) = or_lent(figure, figure.subplots(1, 2, width_ratios=(2, 3)))
    arrows = np.zeros((count, 3)) if result.dtheta_dexchange is None else result.dtheta_dexchange
    elements = result.symbols or ("",) * count
    order = _draw_atoms(crystal, result.atoms_cart, elements, arrows / (np.abs(arrows).max() or 1))

    parts: dict[str, Any] = {"$V$": (result.dtheta_dpotential, result.dtheta_dpotential_error)}
    if result.dtheta_dexchange_error is not None:
        pairs = zip("xyz", arrows.T, result.dtheta_dexchange_error.T, strict=True)
        parts = {f"$M_{x}$": (values, errors) for x, values, errors in pairs} | parts
    parts = {label: part for label, part in parts.items() if part[1].any()} or parts
    bars.axvline(0, color="k", lw=0.4)
    for i, (label, (values, errors)) in enumerate(parts.items()):
        width = 0.8 / len(parts)
        middles = np.arange(count) - width * (i - (len(parts) - 1) / 2)
        thin = {"lw": 0.5, "capsize": 0}
        bars.barh(middles, values[order], width, xerr=errors[order], label=label, error_kw=thin)
    bars.set_yticks(range(count), [f"{elements[i]} {i + 1}" for i in order], parse_math=False)
    bars.set(xlabel=r"derivative of $\theta$ (rad/eV)", ylim=(-0.6, count - 0.4))
    legend_above(bars)
    return figure


def _draw_atoms(axes: Axes, places: Array, elements: Sequence[str], arrows: Array) -> Array:
    """Draw numbered atoms with arrows of at most unit size; return their order from the bottom."""
    # The two Cartesian axes are shown along which the atoms and the arrows spread most.
    spread = np.ptp(places, axis=0) / (np.ptp(places) + 1) + np.abs(arrows).max(axis=0)
    shown = np.argsort(spread.round(3), kind="stable")[1:]
    places, arrows = places[:, shown], _ARROW_POINTS * arrows[:, shown]
    shades = np.unique(elements, return_inverse=True)[1]
    axes.scatter(
        places[:, 0], places[:, 1], 75, shades, cmap="Pastel2", vmin=0, vmax=8, ec="k", lw=0.4
    )
    for number, (place, arrow) in enumerate(zip(places, arrows, strict=True), 1):
        axes.text(place[0], place[1], str(number), ha="center", va="center_baseline", fontsize=5.5)
        if (length := np.linalg.norm(arrow)) > 1:
            style = {"arrowstyle": "<|-", "color": "k", "lw": 0.7, "shrinkA": 0, "shrinkB": 4.5}
            tip = tuple(arrow * (1 + 5 / length))
            axes.annotate("", place, tip, textcoords="offset points", arrowprops=style, size=6)
    axes.margins(0.45, 0.5 / len(places) ** 0.6)
    axes.set(xlabel=f"{'xyz'[shown[0]]} (Å)", ylabel=f"{'xyz'[shown[1]]} (Å)")
    axes.set_title(r"$\partial\theta/\partial\mathbf{M}$" * bool(arrows.any()))
    return np.argsort(places[:, 1].round(3), kind="stable")
