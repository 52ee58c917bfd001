"""One function a figure."""

from __future__ import annotations

from functools import singledispatch
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from w90conn.arrays import Array, format_mesh
from w90conn.tasks.compare import CompareResult
from w90conn.tasks.connection import ConnectionResult
from w90conn.tasks.converge import ConvergeResult
from w90conn.tasks.export import ExportResult
from w90conn.tasks.info import InfoResult
from w90conn.tasks.polarization import PolarizationResult
from w90conn.tasks.pump import PumpResult
from w90conn.tasks.result import Result
from w90conn.tasks.sweep import SweepResult
from w90conn.tasks.theta import ThetaResult

Figures = dict[str, Figure]
_ENERGY_WINDOW = 3.0  # eV on each side of the gap
_FLOOR = 1e-12  # keeps exact zeros on a logarithmic axis


@singledispatch
def draw(result: Result) -> Figures:
    raise TypeError(f"there is no figure for {type(result).__name__}")


@draw.register
def _theta(result: ThetaResult) -> Figures:
    if result.channels:
        return {
            f"{name}-{i}": figure
            for i, part in enumerate(result.channels, 1)
            for name, figure in draw(part).items()
        }
    figure, (top, bottom) = _stack(2, height=3.4, ratios=(3, 1))
    _bands(top, result, window=_ENERGY_WINDOW)
    _along_path(bottom, result, result.path_singular_values, color="C2")
    bottom.axhline(result.min_singular_value or 0, color="C2", ls=":", label="least in the zone")
    bottom.set(ylabel=r"$\sigma_\mathrm{min}$", ylim=(0, 1.05))
    bottom.legend(loc="lower left", borderaxespad=0.1)
    _path_axis((top, bottom), result)
    return {"convergence": _convergence(result), "bands": figure, "density": _density(result)}


@draw.register
def _info(result: InfoResult) -> Figures:
    figure, (axes,) = _stack(1)
    _bands(axes, result)
    _path_axis((axes,), result)
    return {"bands": figure}


@draw.register
def _connection(result: ConnectionResult) -> Figures:
    figure, panels = _stack(4, height=4.4)
    for axes, component, name in zip(panels, result.connection.swapaxes(0, 1), "xyz", strict=False):
        diagonal = np.einsum("knn->kn", component).real
        _along_path(axes, result, diagonal, lw=0.8)
        axes.set_ylabel(rf"$\tilde{{A}}_{{{name},nn}}$ (Å)")
    panels[0].set_title("one line for each projected orbital $n$")
    _along_path(panels[3], result, result.singular_values[:, -1], color="k")
    panels[3].set(
        ylabel=r"$\sigma_\mathrm{min}$",
        ylim=(0, 1.05 * max(1, result.singular_values[:, -1].max())),
    )
    _path_axis(panels, result)
    return {"connection": figure}


@draw.register
def _compare(result: CompareResult) -> Figures:
    position, (axes,) = _stack(1)
    axes.plot(result.shell_distances, result.shell_exact + _FLOOR, "o", label="exact")
    axes.plot(
        result.shell_distances,
        result.shell_finite_difference + _FLOOR,
        "x",
        label="finite differences",
    )
    axes.plot(
        result.shell_distances,
        result.shell_difference + _FLOOR,
        "v",
        mfc="none",
        label="their difference",
    )
    axes.set(
        xlabel="distance between centres (Å)",
        ylabel=r"largest $|\langle 0m|\mathbf{r}|\mathbf{R}n\rangle|$ (Å)",
        yscale="log",
    )
    position.legend(loc="outside upper center", ncols=3, columnspacing=0.8, handletextpad=0.1)

    series, (top, bottom) = _stack(2, height=3.4)
    sizes = result.series_meshes.max(axis=1)
    centres = np.abs(result.series_centres - result.centres_exact).max(axis=(1, 2))
    _error_series(
        top, sizes, centres, result.centres_error, result.order_centres, "error of the centres (Å)"
    )
    angles = np.abs(result.series_theta - result.theta)
    _error_series(
        bottom, sizes, angles, result.theta_error, result.order_theta, r"error of $\theta$ (rad)"
    )
    bottom.set_xticks(sizes, [str(n) for n in sizes])
    bottom.xaxis.set_minor_formatter(NullFormatter())
    bottom.set_xlabel("mesh divisions $N$")
    return {"position": position, "differences": series}


@draw.register
def _polarization(result: PolarizationResult) -> Figures:
    figure, (axes,) = _stack(1)
    reduced = result.centres @ np.linalg.inv(result.lattice)
    for mu, marker in enumerate("os^"):
        axes.plot(
            np.arange(len(reduced)) + 1 + 0.15 * (mu - 1),
            reduced[:, mu],
            marker,
            label=f"$a_{mu + 1}$",
        )
    axes.set(
        xlabel="projected Wannier function",
        ylabel="centre (lattice vectors)",
        xlim=(0.4, len(reduced) + 0.6),
    )
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    figure.legend(loc="outside upper center", ncols=3)
    return {"centres": figure}


@draw.register
def _export(result: ExportResult) -> Figures:
    figure, (axes,) = _stack(1)
    for column, label in ((1, "$H$ (eV)"), (2, r"$\mathbf{r}$ (Å)")):
        shown = result.decay[result.decay[:, column] > _FLOOR]
        axes.plot(shown[:, 0], shown[:, column], ".", ms=2, label=label)
    axes.set(xlabel=r"$|\mathbf{R}|$ (Å)", ylabel="largest matrix element", yscale="log")
    axes.legend(markerscale=3)
    return {"decay": figure}


@draw.register
def _sweep(result: SweepResult) -> Figures:
    return {"sweep": _along_parameter(result, result.theta, result.theta_error, r"$\theta$ (rad)")}


@draw.register
def _converge(result: ConvergeResult) -> Figures:
    figure, (axes,) = _stack(1, height=2.9)
    places, error = np.cbrt(result.series_meshes.prod(axis=1)), result.theta_model_error
    axes.axhspan(
        result.theta - error,
        result.theta + error,
        color="C0",
        alpha=0.15,
        lw=0,
        label="best value, with its error",
    )
    estimates = np.array([run.theta_model_error for run in result.runs], float)
    if np.isfinite(estimates).all():
        axes.errorbar(
            places,
            result.series_theta,
            estimates,
            fmt="none",
            color="0.6",
            label="model error of each run alone",
        )
    axes.errorbar(
        places,
        result.series_theta,
        result.series_theta_error,
        fmt="o-",
        color="C0",
        label="θ, with the integral's error",
    )
    axes.set_xticks(places, [format_mesh(mesh) for mesh in result.series_meshes])
    axes.set(xlabel="ab initio mesh", ylabel=r"$\theta$ (rad)", xmargin=0.15)
    figure.legend(loc="outside upper center")
    return {"meshes": figure}


@draw.register
def _pump(result: PumpResult) -> Figures:
    return {
        "pump": _along_parameter(
            result, result.theta_change, result.theta_change_error, r"$\Delta\theta$ (rad)"
        )
    }


def _stack(
    count: int, height: float = 2.6, ratios: tuple[int, ...] | None = None
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(3.4, height))
    return figure, list(
        figure.subplots(count, sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
    )


def _along_path(axes: Axes, result: Any, values: Any, **style: Any) -> list[Any]:
    """Lines along a path, broken where it jumps; points by index if there is no path."""
    if result.path_distances is None:
        return axes.plot(np.arange(len(values)) + 1, values, ".", **style)
    jumps = np.flatnonzero(np.diff(result.path_distances) < 1e-12) + 1
    return axes.plot(
        np.insert(result.path_distances, jumps, np.nan),
        np.insert(values, jumps, np.nan, axis=0),
        **style,
    )


def _path_axis(panels: Any, result: Any) -> None:
    if result.path_distances is None:
        panels[-1].set_xlabel("k-point")
        return
    ticks, length = result.path_ticks, result.path_ticks[-1]
    labels = [
        "|".join("Γ" if x.upper() in ("G", "GAMMA") else x for x in label.split("|"))
        for label in result.path_labels
    ]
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


def _bands(axes: Axes, result: Any, window: float | None = None) -> None:
    energies, j = result.path_energies, result.n_occupied or 0
    for part, colour, label in (
        (energies[:, :j], "C0", "occupied"),
        (energies[:, j:], "0.55", "empty"),
    ):
        if part.size:
            _along_path(axes, result, part, color=colour, lw=0.8)[0].set_label(label)
    if window and 0 < j < energies.shape[1]:
        low, high = axes.get_ylim()
        axes.set_ylim(
            max(low, energies[:, j - 1].max() - window), min(high, energies[:, j].min() + window)
        )
    axes.set_ylabel("energy (eV)")
    if j:
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0)


def _convergence(result: ThetaResult) -> Figure:
    figure, (top, bottom) = _stack(2, height=3.2)
    points, theta, error = np.transpose(result.convergence)  # type: ignore[arg-type]
    top.errorbar(points / 1e3, theta, error, fmt="o-")
    top.set(ylabel=r"$\theta$ (rad)", title=rf"$\theta$ = {theta[-1] / np.pi:.6f} $\pi$")
    bottom.semilogy(points / 1e3, error, "o-", label="error estimate")
    if len(points) > 1:
        bottom.semilogy(
            points[:-1] / 1e3,
            np.abs(theta[:-1] - theta[-1]) + _FLOOR,
            "s--",
            label="distance from last value",
        )
    bottom.axhline(result.settings["tol"], color="0.5", ls=":", label="tolerance")
    bottom.set(xlabel="k-points evaluated (thousands)", ylabel="error (rad)")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def _density(result: Any) -> Figure:
    figure, (axes,) = _stack(1, height=2.9)
    first, second = result.slice_vectors
    along = first / np.linalg.norm(first)
    across = second - along * (second @ along)
    plane = result.slice_vectors @ np.column_stack([along, across / np.linalg.norm(across)])
    x, y = np.moveaxis(
        np.stack(np.meshgrid(result.slice_offsets, result.slice_offsets, indexing="ij"), -1)
        @ plane,
        2,
        0,
    )
    peak = max(np.abs(result.slice_density).max(), 1e-9)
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
    figure.colorbar(
        mesh, label="Chern–Simons density (rad; zone mean = θ)", location="bottom", aspect=30
    )
    return figure


def _error_series(
    axes: Axes, sizes: Array, errors: Array, noise: float, order: float | None, label: str
) -> None:
    name = "finite differences" + (f", order {order:.1f}" if order is not None else "")
    axes.loglog(sizes, errors + _FLOOR, "o-", color="C1", label=name)
    axes.axhline(noise, color="C0", ls="--", label="error bar of the exact value")
    axes.set_ylabel(label)
    axes.legend()


def _along_parameter(
    result: SweepResult | PumpResult, theta: Array, error: Any, label: str
) -> Figure:
    figure, (top, bottom) = _stack(2, height=3.2)
    top.errorbar(result.parameter, theta, error, fmt="o-")
    top.set_ylabel(label)
    bottom.errorbar(result.parameter, result.dtheta, result.dtheta_error, fmt="s-", color="C1")
    bottom.set(xlabel=r"parameter $\lambda$", ylabel=r"$d\theta/d\lambda$ (rad)")
    return figure
