"""The figures of the integral that gives θ: its errors, and its density."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from w90conn.plots.panels import FLOOR, stack
from w90conn.theta.result import ThetaResult

_FAINTEST_DENSITY = 0.01  # rad; on a finer colour scale, rounding would look like structure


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


def convergence_figure(result: ThetaResult) -> Figure:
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


def density_figure(result: Any) -> Figure:
    figure, (axes,) = stack(1, height=2.9)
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
    figure.colorbar(
        mesh,
        ticks=[*-ticks, 0, *ticks[::-1]],
        label="Chern–Simons density (rad; zone mean = θ)",
        location="bottom",
        aspect=30,
    )
    return figure
