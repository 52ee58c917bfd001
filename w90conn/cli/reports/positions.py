"""The reports on the connection, and on the centres and matrices that follow from it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from w90conn.api import CompareResult, ConnectionResult, ExportResult, PolarizationResult
from w90conn.arrays import format_mesh
from w90conn.cli.reports.common import body, integral_entry
from w90conn.cli.reports.layout import because, entry, note, numbers, table, with_error


@body.register
def _connection(result: ConnectionResult) -> Iterator[str]:
    gap = "" if result.min_direct_gap is None else f"direct gap ≥ {result.min_direct_gap:.4f} eV, "
    yield from entry(
        "k-points",
        f"{result.n_kpoints}"
        + (f" along {' '.join(result.path_labels)}" if result.path_labels else ""),
    )
    yield from entry(
        "gauge",
        f"trial orbitals {result.trial_from}; at these points {gap}σ_min "
        f"{result.min_singular_value:.3f}",
    )
    yield from entry(
        "method",
        result.method + f", from the {result.difference_from}" * bool(result.difference_from),
    )
    traces = np.einsum("kcnn->kc", result.connection).real
    rows = [
        numbers([*k, sigma[-1]], "9.4f") + numbers(trace, "12.6f")
        for k, sigma, trace in zip(result.kpoints, result.singular_values, traces, strict=True)
    ]
    yield from table(
        f"{'k1':>9}{'k2':>9}{'k3':>9}{'σ_min':>9}{'Tr Ã_x (Å)':>12}{'Tr Ã_y':>12}{'Tr Ã_z':>12}",
        rows,
    )
    yield ""


@body.register
def _compare(result: CompareResult) -> Iterator[str]:
    origin = (
        "the occupied block of the .mmn file" if result.difference_from == "mmn" else "the model"
    )
    yield from entry(
        "finite d.", f"Wannier90's scheme on {format_mesh(result.difference_mesh)}, from {origin}"
    )
    yield from entry("exact", f"the centres are converged to {result.centres_error:.1e} Å")
    columns = [result.centres_exact, result.centres_finite_difference]
    title = f"{'centres (Å): exact':<34}{'finite differences':<30}"
    if result.centres_against is not None:
        columns, title = [*columns, result.centres_against], title + str(result.against)
    yield from table(
        title, [f"{n:2d}{numbers(row)}" for n, row in enumerate(np.hstack(columns), 1)]
    )
    shells = np.column_stack(
        [
            result.shell_distances,
            result.shell_exact,
            result.shell_finite_difference,
            result.shell_difference,
        ]
    )
    yield from table(
        "largest |⟨0m|r|Rn⟩| (Å)\n      distance       exact  finite diff.  difference",
        [numbers(row, "12.5f") for row in shells],
        5,
    )
    rows = [
        f"{format_mesh(mesh):>12}{np.abs(centres - result.centres_exact).max():16.1e}{theta:14.6f}"
        f"{abs(theta - result.theta):12.1e}"
        for mesh, centres, theta in zip(
            result.series_meshes, result.series_centres, result.series_theta, strict=True
        )
    ]
    orders = [
        "–" if order is None else f"{order:.2f}"
        for order in (result.order_centres, result.order_theta)
    ]
    rows += [
        f"{'exact':>12}{result.centres_error:16.1e}{result.theta:14.6f}{result.theta_error:12.1e}",
        f"{'order':>12}{orders[0]:>16}{orders[1]:>26}",
    ]
    yield from table(
        f"finite differences in the model\n  {'mesh':>12}{'centre error (Å)':>18}"
        f"{'θ (rad)':>12}{'θ error':>12}",
        rows,
        20,
    )
    yield from table(
        "θ (rad) by position matrix: the spread is a measure of the model's uncertainty",
        [
            f"{name:>16}  {with_error(x, error)}"
            for name, (x, error) in result.theta_by_positions.items()
        ],
    )
    yield ""
    if result.against:
        yield from entry(
            "against",
            f"same gauge; its r differs by {result.against_minus_exact:.1e} Å from the exact "
            f"one and by {result.against_minus_finite_difference:.1e} Å from these differences",
        )
    yield from note(
        "'Exact' means exact for this model's H(R) and r(R). A Wannier90 r(R) is itself a finite "
        "difference on the ab initio mesh, though of a smoother basis; only a finer mesh "
        "tests that."
    )


@body.register
def _export(result: ExportResult) -> Iterator[str]:
    kind = (
        "occupied projected functions" + ", exact position matrix" * result.converged
        if result.functions == "occupied"
        else "functions, the whole model"
    )
    yield from entry(
        "exported",
        f"{result.n_functions} {kind}; {result.n_rvectors} lattice vectors, images folded in",
    )
    if result.mesh is not None:
        yield from entry(
            "mesh",
            f"{format_mesh(result.mesh)}; elements at its edge are below {result.tail:.1e} eV or Å",
        )
        yield from entry("centres", f"within {result.centres_error:.1e} Å of the exact ones")
    if result.theta_shift is not None:
        yield from entry(
            "θ", f"that of the written functions is off by {result.theta_shift:.1e} rad"
        )


@body.register
def _polarization(result: PolarizationResult) -> Iterator[str]:
    yield from integral_entry(result, result.settings["mesh"])
    yield from entry(
        "spin",
        f"{result.spin_degeneracy} electron{'s' * (result.spin_degeneracy - 1)} per band (spin "
        f"degeneracy {result.spin_degeneracy})",
    )
    yield from entry("", result.spin + because(result.spin_from))
    yield from table(
        f"centres (Å), ± {result.centres_error:.1e}",
        [f"{n:4d}{numbers(x)}" for n, x in enumerate(result.centres, 1)],
    )
    rows = [
        f"{'single point':<14}{numbers(result.berry_phases, '12.7f')}  ± "
        f"{result.berry_phase_error:.1e}",
        f"{'Wilson loops':<14}{numbers(result.berry_phases_wilson, '12.7f')}  ± "
        f"{result.wilson_error:.1e}",
    ]
    yield from table("Berry phases (rad) along the three reciprocal lattice vectors", rows)
    periodic, count = result.lattice[result.periodic], int(result.periodic.sum())
    size = math.sqrt(np.linalg.det(periodic @ periodic.T))
    if count == 3:
        title, value, quanta = "C/m²", result.polarization, result.polarization_quantum
    else:
        title = ("e·Å, of a molecule", "e, of a chain", "e/Å, of a layer")[count]
        value, quanta = result.dipole / size, result.spin_degeneracy * periodic / size
    rows = [
        f"{'P':<14}{numbers(value, '12.6f')}",
        *(f"{'quantum':<14}{numbers(q, '12.6f')}" for q in quanta),
    ]
    yield from table(
        f"electronic polarization ({title}) along x, y, z; the ions are not included", rows
    )
    yield ""
