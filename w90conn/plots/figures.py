"""The figures of each kind of result."""

from __future__ import annotations

from functools import singledispatch
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from w90conn.alpha.compute import AlphaResult
from w90conn.arrays import Array, format_mesh
from w90conn.bands.compute import BandsResult
from w90conn.connection.compare import CompareResult
from w90conn.connection.compute import ConnectionResult
from w90conn.export.compute import ExportResult
from w90conn.films.result import FilmResult
from w90conn.info.compute import InfoResult
from w90conn.plots.bands import crystal_figure, film_figure, surface_figure
from w90conn.plots.integral import convergence_figure, density_figure
from w90conn.plots.loops import wilson_loops
from w90conn.plots.panels import FLOOR, along_path, draw_bands, path_axis, stack
from w90conn.plots.phases import phase_diagram
from w90conn.plots.response import cutoff_figure, marker_figure, parts_figure
from w90conn.polarization.compute import PolarizationResult
from w90conn.results.base import Result
from w90conn.series.converge import ConvergeResult
from w90conn.series.field_sweep import FieldSweepResult
from w90conn.series.pump import PumpResult
from w90conn.series.sweep import SweepResult
from w90conn.symmetry.compute import SymmetryResult
from w90conn.theta.result import ThetaResult
from w90conn.topology.compute import TopologyResult

Figures = dict[str, Figure]
_ENERGY_WINDOW = 3.0  # eV on each side of the gap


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
    figure, (top, bottom) = stack(2, height=3.4, ratios=(3, 1))
    draw_bands(top, result, window=_ENERGY_WINDOW)
    along_path(bottom, result, result.path_singular_values, color="C2")
    bottom.axhline(result.min_singular_value or 0, color="C2", ls=":", label="least in the zone")
    bottom.set(ylabel=r"$\sigma_\mathrm{min}$", ylim=(0, 1.05))
    bottom.legend(loc="lower left", borderaxespad=0.1)
    path_axis((top, bottom), result)
    return {
        "convergence": convergence_figure(result),
        "bands": figure,
        "density": density_figure(result),
    }


@draw.register
def _topology(result: TopologyResult) -> Figures:
    return {"loops": wilson_loops(result)}


@draw.register
def _symmetry(result: SymmetryResult) -> Figures:
    figure, (axes,) = stack(1)
    for label, style, operations in (
        ("holds", "o", result.operations[1:]),
        ("in doubt", "x", result.doubtful_operations),
    ):
        values = np.reshape(
            [(x["misfit_mev"], x["energy_change_mev"]) for x in operations], (-1, 2)
        )
        axes.loglog(*np.maximum(values, 1e-6).T, style, mfc="none", label=label)
    axes.set(xlabel="misfit of the hoppings (meV)", ylabel="change of the bands (meV)")
    axes.legend(title="one point for each operation")
    return {"operations": figure}


@draw.register
def _film(result: FilmResult) -> Figures:
    markers = {} if result.layer_chern is None else {"markers": marker_figure(result)}
    return markers | ({} if result.path_heights is None else {"bands": film_figure(result)})


@draw.register
def _bands(result: BandsResult) -> Figures:
    if result.kind == "film":
        return {"film": film_figure(result)}
    return {result.kind: (surface_figure if result.kind == "surface" else crystal_figure)(result)}


@draw.register
def _alpha(result: AlphaResult) -> Figures:
    drift = {} if result.kubo_cutoffs is None else {"kubo": cutoff_figure(result)}
    return {"parts": parts_figure(result)} | drift


@draw.register
def _info(result: InfoResult) -> Figures:
    figure, (axes,) = stack(1)
    draw_bands(axes, result)
    path_axis((axes,), result)
    return {"bands": figure}


@draw.register
def _connection(result: ConnectionResult) -> Figures:
    figure, panels = stack(4, height=4.4)
    for axes, component, name in zip(panels, result.connection.swapaxes(0, 1), "xyz", strict=False):
        diagonal = np.einsum("knn->kn", component).real
        along_path(axes, result, diagonal, lw=0.8)
        axes.set_ylabel(rf"$\tilde{{A}}_{{{name},nn}}$ (Å)")
    panels[0].set_title("one line for each projected orbital $n$")
    along_path(panels[3], result, result.singular_values[:, -1], color="k")
    panels[3].set(
        ylabel=r"$\sigma_\mathrm{min}$",
        ylim=(0, 1.05 * max(1, result.singular_values[:, -1].max())),
    )
    path_axis(panels, result)
    return {"connection": figure}


@draw.register
def _compare(result: CompareResult) -> Figures:
    position, (axes,) = stack(1)
    axes.plot(result.shell_distances, result.shell_exact + FLOOR, "o", label="exact")
    axes.plot(
        result.shell_distances,
        result.shell_finite_difference + FLOOR,
        "x",
        label="finite differences",
    )
    axes.plot(
        result.shell_distances,
        result.shell_difference + FLOOR,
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

    series, (top, bottom) = stack(2, height=3.4)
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
    figure, (axes,) = stack(1)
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
    figure, (axes,) = stack(1)
    for column, label in ((1, "$H$ (eV)"), (2, r"$\mathbf{r}$ (Å)")):
        shown = result.decay[result.decay[:, column] > FLOOR]
        axes.plot(shown[:, 0], shown[:, column], ".", ms=2, label=label)
    axes.set(xlabel=r"$|\mathbf{R}|$ (Å)", ylabel="largest matrix element", yscale="log")
    axes.legend(markerscale=3)
    return {"decay": figure}


@draw.register
def _sweep(result: SweepResult) -> Figures:
    return {"sweep": _along_parameter(result, result.theta, result.theta_error, r"$\theta$ (rad)")}


@draw.register
def _field_sweep(result: FieldSweepResult) -> Figures:
    return {"phases": phase_diagram(result)}


@draw.register
def _converge(result: ConvergeResult) -> Figures:
    figure, (axes,) = stack(1, height=2.9)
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


def _error_series(
    axes: Axes, sizes: Array, errors: Array, noise: float, order: float | None, label: str
) -> None:
    name = "finite differences" + (f", order {order:.1f}" if order is not None else "")
    axes.loglog(sizes, errors + FLOOR, "o-", color="C1", label=name)
    axes.axhline(noise, color="C0", ls="--", label="error bar of the exact value")
    axes.set_ylabel(label)
    axes.legend()


def _along_parameter(
    result: SweepResult | PumpResult, theta: Array, error: Any, label: str
) -> Figure:
    figure, (top, bottom) = stack(2, height=3.2)
    top.errorbar(result.parameter, theta, error, fmt="o-")
    top.set_ylabel(label)
    bottom.errorbar(result.parameter, result.dtheta, result.dtheta_error, fmt="s-", color="C1")
    bottom.set(xlabel=r"parameter $\lambda$", ylabel=r"$d\theta/d\lambda$ (rad)")
    return figure
