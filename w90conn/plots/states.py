"""The figures of the occupied states: their connection, centres, topology and symmetry."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from w90conn.arrays import Array, format_mesh
from w90conn.connection.compare import SCHEMES, CompareResult
from w90conn.connection.compute import ConnectionResult
from w90conn.export import ExportResult
from w90conn.plots.bands import (
    FLOOR,
    Figures,
    along_path,
    draw,
    or_lent,
    path_axis,
    stack,
)
from w90conn.polarization import PolarizationResult
from w90conn.symmetry.compute import SymmetryResult
from w90conn.topology.compute import TopologyResult
from w90conn.zone.planes import REVERSED, combination

_ELEMENT = r"|\langle 0m|\mathbf{r}|\mathbf{R}n\rangle|"


@draw.register
def _connection(result: ConnectionResult) -> Figures:
    figure, panels = stack(4, height=4.4)
    for axes, component, name in zip(panels, result.connection.swapaxes(0, 1), "xyz", strict=False):
        diagonal = np.einsum("knn->kn", component).real
        along_path(axes, result, diagonal, lw=0.8)
        axes.set_ylabel(rf"$\tilde{{A}}_{{{name},nn}}$ (Å)")
    panels[0].set_title("one line for each projected orbital $n$")
    least = result.singular_values[:, -1]
    along_path(panels[3], result, least, color="k")
    panels[3].set(ylabel=r"$\sigma_\mathrm{min}$", ylim=(0, 1.05 * max(1, least.max())))
    path_axis(panels, result)
    return {"connection": figure}


@draw.register
def _compare(result: CompareResult) -> Figures:
    figures = {"position": _position_figure(result), "differences": _meshes_figure(result)}
    return figures if result.runs_meshes is None else figures | {"runs": _runs_figure(result)}


def _position_figure(result: CompareResult) -> Figure:
    """Draw the envelope of r(R): the largest element at each distance or beyond it."""
    figure, (axes,) = stack(1, height=2.9)
    is_mmn = result.difference_from == "mmn"
    for sizes, style, label in (
        (result.shell_exact, "C0o-", "exact connection" + f" ({result.positions} model)" * is_mmn),
        (result.shell_finite_difference, "C1s--", "Wannier90's differences"),
        (result.shell_difference, "k.:", "error of the differences"),
    ):
        envelope = np.maximum.accumulate(sizes[::-1])[::-1] + FLOOR
        shown = np.diff(envelope, append=0) < 0
        axes.semilogy(result.shell_distances[shown], envelope[shown], style, ms=2.5, label=label)
    axes.set(
        title=f"{format_mesh(result.difference_mesh)} {'ab initio ' * is_mmn}mesh",
        xlabel="distance between centres (Å)",
        ylabel=f"envelope of ${_ELEMENT}$ (Å)",
    )
    axes.legend(loc="lower left")
    return figure


def _meshes_figure(result: CompareResult) -> Figure:
    """Draw the errors of both methods. In the grey bands the references are uncertain."""
    sizes = result.series_meshes.max(axis=1)
    figure, panels = _against_meshes(sizes, result.series_meshes, "mesh in the model")
    panels[0].set(yscale="log", ylabel=r"error of $\theta$ (rad)")
    for (name, theta, *errors), style in zip(result.by_method(), ("C0o-", "C1s--"), strict=True):
        label = (
            "exact connection"
            if name == "exact"
            else "differences: forward for θ,\nWannier90's for positions"
        )
        for axes, values in zip(
            panels, [abs(theta - result.theta_reference), *errors], strict=True
        ):
            axes.plot(sizes, values + FLOOR, style, label=label)
    if offset := abs(result.theta - result.theta_reference):
        panels[0].axhline(offset, color="k", ls=":", label=r"the model's converged $\theta$")
    noises = result.theta_reference_error, result.centres_error, result.position_error
    for axes, noise in zip(panels, noises, strict=True):
        axes.axhspan(0, noise + FLOOR, color="0.9", label="error of the reference")
    panels[0].set_title(f"against {result.reference_from}")
    panels[1].set_title("against the model's converged positions")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _runs_figure(result: CompareResult) -> Figure:
    """Draw r(R) against the ab initio mesh, by each scheme."""
    sizes = result.runs_meshes.prod(axis=1)
    figure, panels = _against_meshes(sizes, result.runs_meshes, "ab initio mesh")
    values = result.runs_element, result.runs_centres_error, result.runs_position_error
    for axes, table in zip(panels, values, strict=True):
        for column, style, scheme in zip(table.T, ("C1s--", "C2^-.", "C0o-"), SCHEMES, strict=True):
            axes.plot(sizes, column + FLOOR, style, label=scheme)
    panels[0].set_ylabel(f"largest ${_ELEMENT}$ (Å)")
    panels[1].set_title(f"against the exact connection on {format_mesh(result.runs_meshes[-1])}")
    figure.legend(panels[0].lines, SCHEMES, loc="outside lower center", ncols=2)
    return figure


def _against_meshes(sizes: Array, meshes: Array, label: str) -> tuple[Figure, list[Axes]]:
    """Make three panels over named meshes, the lower two for the errors of the positions."""
    figure, panels = stack(3, height=5.6)
    panels[1].set(yscale="log", ylabel="error of the centres (Å)")
    panels[2].set(yscale="log", ylabel=r"error of $\mathbf{r}(\mathbf{R})$ (Å)")
    panels[2].set(xscale="log", xlabel=label)
    panels[2].set_xticks(
        sizes, [f"${x[0]}^3$" if min(x) == max(x) else format_mesh(x) for x in meshes]
    )
    panels[2].set_xticks([], minor=True)
    return figure, panels


@draw.register
def _polarization(result: PolarizationResult) -> Figures:
    figure, (axes,) = stack(1)
    reduced = result.centres @ np.linalg.inv(result.lattice)
    numbers = np.arange(len(reduced)) + 1
    for mu, marker in enumerate("os^"):
        axes.plot(numbers + 0.15 * (mu - 1), reduced[:, mu], marker, label=f"$a_{mu + 1}$")
    axes.set(xlabel="projected Wannier function", ylabel="centre (lattice vectors)")
    axes.set_xlim(0.4, len(reduced) + 0.6)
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
def _topology(result: TopologyResult) -> Figures:
    """Draw the hybrid Wannier centres, with one panel for each plane."""
    count = len(result.plane_names)
    figure = Figure(figsize=(3.4, 4.9 if count > 1 else 2.9))
    figure, panels = or_lent(figure, figure.subplots(-(-count // 2), min(count, 2), sharey=True))
    for axes in panels[count:]:
        axes.set_axis_off()
    for plane, axes in enumerate(panels[:count]):
        _one_plane(axes, result, plane)
        if plane % 2 == 0:
            # A loop along a sum of reciprocal vectors measures that sum of reduced coordinates.
            name = combination(result.plane_loops[plane], r"\bar{x}_")
            axes.set_ylabel(f"${name}$ (reduced)")
    handles = {
        label: handle
        for axes in panels
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=2, markerscale=2)
    return {"loops": figure}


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
    name = f"$k_{sweep.argmax() + 1}$" if on_axis else f"$k$ along ${combination(sweep, 'b_')}$"
    axes.set(title=title, xlabel=name, xlim=(positions[0], 0.5), ylim=(-0.02, 1.02))
    for axis, ticks in ((axes.xaxis, np.linspace(positions[0], 0.5, 3)), (axes.yaxis, (0, 0.5, 1))):
        axis.set_ticks(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])


def _widest_gaps(centres: Array) -> Array:
    """Find the middle of each loop's widest gap. Z₂ counts the centres that it jumps over."""
    widths = np.diff(centres, append=centres[:, :1] + 1)
    widest = np.arange(len(centres)), widths.round(9).argmax(axis=1)
    return (centres[widest] + widths[widest] / 2) % 1


@draw.register
def _symmetry(result: SymmetryResult) -> Figures:
    figure, (axes,) = stack(1)
    for label, style, operations in (
        ("holds", "o", result.operations[1:]),
        ("in doubt", "x", result.doubtful_operations),
    ):
        values = [[x[name] for x in operations] for name in ("misfit_mev", "energy_change_mev")]
        axes.loglog(*np.maximum(values, 1e-6), style, mfc="none", label=label)
    axes.set(xlabel="misfit of the hoppings (meV)", ylabel="change of the bands (meV)")
    axes.legend(title="one point for each operation")
    return {"operations": figure}
