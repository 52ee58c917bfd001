"""The reports on the bands: their energies, symmetry and topology, and their Berry connection."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from w90conn.api import (
    BandsResult,
    CompareResult,
    ConnectionResult,
    ExportResult,
    InfoResult,
    PolarizationResult,
    SymmetryResult,
    TopologyResult,
)
from w90conn.arrays import Array, format_mesh, format_vector
from w90conn.bands.chain import NEGLIGIBLE
from w90conn.cli.report import (
    Lines,
    because,
    body,
    components,
    counted,
    entry,
    format_z2,
    integral_entry,
    note,
    shown,
    table,
    with_error,
)
from w90conn.connection.compare import SCHEMES
from w90conn.symmetry.compute import Indicators, ListedOperation

_ROUNDING = 1e-6  # smaller differences are rounding, and not worth showing
_FEW_ROWS = 8


@body.register
def _info(result: InfoResult) -> Lines:
    for name in ("centres", "spin"):
        if rivals := result.facts.get(name, {}).get("rivals"):
            readings = (f"{x['value']}{because(x['source'])}" for x in rivals)
            yield from entry("open", f"the {name} may also be: {'; '.join(readings)}")
    unread = [Path(name).name for name in result.files_found if name not in result.files]
    yield from entry("also found", ", ".join(unread))
    mesh = "unknown" if result.mp_grid is None else format_mesh(result.mp_grid)
    yield from entry("mesh", f"{mesh}; {result.n_rvectors} lattice vectors in the model")
    yield from entry("atoms", " ".join(result.symbols))
    yield from entry("spin", result.spin + because(result.spin_from))
    yield from entry(
        "bands", f"{result.band_ranges.min():.3f} to {result.band_ranges.max():.3f} eV"
    )
    if result.symmetry_breaking is not None:
        at_gap = result.symmetry_breaking_at_gap
        yield from entry(
            "symmetry",
            f"{result.n_symmetries} point operations hold for the bands on the mesh; between its "
            f"points they are broken by up to {1e3 * result.symmetry_breaking:.2f} meV"
            + ("" if at_gap is None else f", and {1e3 * at_gap:.2f} meV at the gap"),
        )
    volume = abs(np.linalg.det(result.lattice))
    yield from table(f"cell (Å), volume {volume:.3f}", _numbered(result.lattice))
    gaps = np.column_stack([result.gap_edges, np.diff(result.gap_edges), result.gap_direct])
    columns = {
        "above band": result.gap_bands,
        **components(gaps, ".4f", ("from", "to", "indirect", "direct*")),
        "<": ["occupied below" if n == result.n_occupied else "" for n in result.gap_bands],
    }
    yield from table("gaps (eV)", columns, 40)
    yield "  * on a coarse mesh; 'w90conn theta' finds the true minimum"
    yield from table("Wannier centres (Å)", _numbered(result.centres), 32)


def _numbered(vectors: Array) -> dict[str, Any]:
    return {"": range(1, len(vectors) + 1), **components(vectors, ".5f")}


@body.register
def _bands(result: BandsResult) -> Lines:
    assert result.energy_window is not None
    if result.band_edges is not None:
        low, high = result.band_edges
        gap = f"{low:.4f} to {high:.4f} eV"
        yield from entry("gap", gap if high - low > 1e-4 else "none above the occupied bands")
    elif result.n_occupied is None:
        yield from entry("occupied", "a metal, or unknown; --fermi E or --occupied N sets the view")
    if result.miller is not None and result.plane_lattice is not None:
        first, second = (format_vector(x, 3) for x in result.plane_lattice)
        cut = f", cut between {result.cut_between}" if result.cut_between else ""
        plane = " ".join(map(str, result.miller))
        yield from entry("plane", f"({plane}){cut}; lattice vectors {first} and {second} Å")
    if result.n_layers:
        size = f"{counted(result.n_layers, 'layer')}, {result.thickness:.2f} Å thick"
        yield from entry("film", size if result.cut_between else f"{size} with its vacuum")
    if result.edge_vector is not None and result.edge_normal is not None:
        yield from entry(
            "edge",
            f"along {format_vector(result.edge_vector, 3)} Å, cut between {result.edge_between}; "
            f"the top edge faces {format_vector(result.edge_normal, 3)}",
        )
    yield from entry("σ", f"from {result.sigma_from}" if result.sigma_from else "")
    along = f" along {' '.join(result.path_labels)}" if result.path_labels else ""
    yield from entry("k-points", f"{len(result.path_distances)}{along}")
    if result.map_axes is not None and result.broadening:
        x, y = (format_vector(axis, 3) for axis in result.map_axes)
        yield from entry(
            "map",
            f"at {result.map_energy:g} eV, with a broadening of {1e3 * result.broadening:.3g} meV; "
            f"kx is along {x} and ky along {y}",
        )
    else:
        yield from entry("window", "{:.3f} to {:.3f} eV".format(*result.energy_window))
    if result.ab_initio_distances is not None:
        yield from entry("ab initio", f"at {len(result.ab_initio_distances)} points of the path")
    if result.broadening and (gaps := result.surface_states) is not None:
        yield from entry(
            "surface",
            f"principal layers of {counted(result.principal_cells, 'cell')} hold all hoppings; the "
            f"figure has a broadening of {1e3 * result.broadening:.3g} meV, and leaves out "
            f"couplings that count for less than {1e3 * NEGLIGIBLE * result.broadening:.2g} meV",
        )
        columns = {
            "<k": [format_vector(x["kpoint"], 1) for x in gaps],
            **components([x["gap"] for x in gaps], ".4f", ("gap from", "to")),
            "<top": [_levels(x["top"]) for x in gaps],
            "<bottom": [_levels(x["bottom"]) for x in gaps],
        }
        title = f"{result.kind} states at the invariant momenta (eV)"
        closed = ("", f"  {title}: the projected bands leave no gap there")
        yield from table(title, columns, 12) if gaps else closed
    yield ""


def _levels(levels: list[float]) -> str:
    counts = Counter(shown(levels, ".4f"))
    return ", ".join(f"{x} (×{n})" if n > 1 else x for x, n in counts.items()) or "none"


@body.register
def _symmetry(result: SymmetryResult) -> Lines:
    yield ""
    number = f" (BNS {result.bns_number})" if result.bns_number else ""
    yield f"  magnetic group {result.magnetic_group or f'unnamed: {result.no_name}'}{number}"
    yield f"  space group {result.space_group or 'unnamed'}"
    yield f"  operations in this cell: {result.n_operations}"
    yield from _operations("operations that hold", result.operations)
    if result.doubtful_operations:
        yield from _operations("operations in doubt", result.doubtful_operations)
        yield from note(f"Nothing is claimed from these. Give {result.doubt}.")
    if (form := result.alpha_form) and set(form) != {"0"}:
        columns = {"": "xyz", "x": form[::3], "y": form[1::3], "z": form[2::3]}
        yield from table("the form of α", columns)
    yield from _indicators(result)
    yield ""
    if result.theta_moved_by:
        yield from note(
            f"Symmetry does not fix θ: what breaks it moves θ by about {result.theta_moved_by:.1g} "
            "rad, which is more than the model's own error."
        )
    elif not result.reverses_theta:
        yield "  Symmetry does not fix θ."
    elif result.theta_by_symmetry is None:
        yield "  Symmetry allows only θ = 0 or π, and no other part of α."
    else:
        yield f"  θ = {'π' if result.theta_by_symmetry else 0}, by {result.theta_fixed_by}"
        yield "  Symmetry allows no other part of α."
    if result.no_indicators:
        yield from note(f"No more can be said of the bands: {result.no_indicators}.")
    yield ""


def _operations(title: str, operations: list[ListedOperation]) -> Lines:
    kinds = defaultdict(list)
    for operation in operations:
        kinds[operation["name"]].append((operation["misfit_mev"], operation["energy_change_mev"]))
    worst = [np.max(alike, axis=0) for alike in kinds.values()]
    columns = {f"<{title}": kinds, "count": map(len, kinds.values())}
    yield from table("", columns | components(worst, ".3f", ("misfit (meV)", "bands (meV)")))


def _indicators(result: Indicators) -> Lines:
    if result.parities is not None:
        assert result.parity_kpoints is not None
        names = ["".join("½" if x else "0" for x in k) for k in result.parity_kpoints]
        yield from table(
            f"odd occupied states, for inversion about {format_vector(result.inversion_centre, 3)}",
            {name: [count] for name, count in zip(names, result.parities, strict=True)},
        )
    if result.weak_indices is not None:
        yield f"  Z₄ = {result.z4}; weak indices {''.join(map(str, result.weak_indices))}"
    if mirrors := result.mirror_chern:
        numbers = shown([x["chern"] for x in mirrors], ".0f")
        columns = {
            "<mirror": [f"({' '.join(map(str, x['plane']))})" for x in mirrors],
            "<normal": [format_vector(x["normal"], 3) for x in mirrors],
            "<plane": ["boundary" if x["height"] else "through Γ" for x in mirrors],
            "mirror Chern number": [x if x in ("0", "–") else f"±{x}" for x in numbers],
        }
        yield from table("", columns, 24)


@body.register
def _topology(result: TopologyResult) -> Lines:
    loops = f"{len(result.loop_positions)} Wilson loops, {result.n_kpoints} k-points"
    origin = "; from the overlaps on the ab initio mesh" if result.loops_from == "overlaps" else ""
    yield from entry("loops", loops + origin)
    if result.z2 is not None:
        mismatches = result.energy_mismatch, result.centre_mismatch
        energies, centres = (max(x or 0, _ROUNDING) for x in mismatches)
        yield from entry(
            "symmetry",
            f"time reversal {'is stated' if result.settings.get('time_reversal') else 'holds'}: "
            f"energies agree within {energies:.1e} eV, and hybrid Wannier centres within "
            f"{centres:.1e} of their period",
        )
    planes = result.plane_names
    indices = ["–"] * len(planes) if result.plane_z2 is None else result.plane_z2
    columns = {"<plane": planes, "Chern number": result.plane_chern_numbers, "Z₂": indices}
    yield from (*table("", columns), *_indicators(result), "")
    if result.chern_numbers is not None:
        yield f"  Chern numbers = {tuple(result.chern_numbers.tolist())}"
    if result.z2 is None:
        yield from note(f"There is no Z₂ index: {result.z2_reason}.")
    else:
        yield f"  Z₂ = {format_z2(result.z2)}"
    if result.theta_by_symmetry is not None:
        yield f"  θ = {'π' if result.theta_by_symmetry else 0}, by {result.theta_fixed_by}"
    elif result.chern_numbers is not None and not result.chern_numbers.any():
        yield "  No symmetry is known to fix θ; 'w90conn theta' computes it."
    if result.phase:
        yield f"  This is {result.phase}."
    elif result.z2 is not None:
        yield "  This is Z₂-trivial, and no other index above is set."
    yield ""


@body.register
def _connection(result: ConnectionResult) -> Lines:
    along = f" along {' '.join(result.path_labels)}" if result.path_labels else ""
    yield from entry("k-points", f"{result.n_kpoints}{along}")
    gap = "" if result.min_direct_gap is None else f"direct gap ≥ {result.min_direct_gap:.4f} eV, "
    overlap = f"at these points {gap}σ_min {result.min_singular_value:.3f}"
    yield from entry("gauge", f"trial orbitals {result.trial_from}; {overlap}")
    origin = f", from the {result.difference_from}" if result.difference_from else ""
    yield from entry("method", result.method + origin)
    traces = np.einsum("kcnn->kc", result.connection).real
    columns = {
        **components(result.kpoints, ".4f", ("k1", "k2", "k3")),
        "σ_min": shown(result.singular_values[:, -1], ".4f"),
        **components(traces, ".6f", ("Tr Ã_x (Å)", "Tr Ã_y", "Tr Ã_z")),
    }
    yield from (*table("", columns, _FEW_ROWS), "")


@body.register
def _compare(result: CompareResult) -> Lines:
    is_mmn = result.difference_from == "mmn"
    origin = "the occupied block of the .mmn file" if is_mmn else "the model"
    mesh = format_mesh(result.difference_mesh)
    yield from entry("finite d.", f"Wannier90's scheme on {mesh}, from {origin}")
    yield from entry("exact", f"the centres are converged to {result.centres_error:.1e} Å")
    centres = {
        "exact": result.centres_exact,
        "finite differences": result.centres_finite_difference,
    }
    if result.centres_against is not None:
        centres[str(result.against)] = result.centres_against
    columns: dict[str, Any] = {"centres (Å):": range(1, len(result.centres_exact) + 1)}
    for name, vectors in centres.items():
        columns[f"{name:>30}"] = [" ".join(shown(x, "9.5f")) for x in vectors]
    yield from table("", columns, _FEW_ROWS)
    columns = {
        "distance": shown(result.shell_distances, ".5f"),
        "exact": shown(result.shell_exact, ".5f"),
        "finite diff.": shown(result.shell_finite_difference, ".5f"),
        "difference": shown(result.shell_difference, ".5f"),
    }
    yield from table("largest |⟨0m|r|Rn⟩| (Å)", columns, 5)
    yield from _both_methods(result)
    angles = result.theta_by_positions
    yield from table(
        "θ by position matrix: the spread is a measure of the model's uncertainty",
        {"<positions": angles, "θ (rad)": [with_error(x, error) for x, error in angles.values()]},
    )
    if result.runs_meshes is not None:
        columns = {
            "mesh": np.repeat([*map(format_mesh, result.runs_meshes)], len(SCHEMES)),
            "<scheme": SCHEMES * len(result.runs_meshes),
            "largest element": shown(result.runs_element.flat, ".5f"),
            "error of centres": shown(result.runs_centres_error.flat, ".1e"),
            "error of r(R)": shown(result.runs_position_error.flat, ".1e"),
        }
        yield from table("r(R) of each run (Å), against the finest one's exact values", columns)
    yield ""
    if result.against:
        yield from entry(
            "against",
            f"same gauge; its r differs by {result.against_minus_exact:.1e} Å from the exact "
            f"one and by {result.against_minus_finite_difference:.1e} Å from these differences",
        )
    if result.downfolded:
        return
    yield from note(
        "'Exact' means exact for this model's H(R) and r(R). A Wannier90 r(R) is itself a finite "
        "difference on the ab initio mesh, though of a smoother basis; only a finer mesh "
        "tests that."
    )


def _both_methods(result: CompareResult) -> Lines:
    """Set the two methods side by side, with their distances from the converged values."""
    meshes = [*map(format_mesh, result.series_meshes), "converged"]
    angles, positions = {"mesh": meshes}, {"mesh": meshes}
    for name, theta, centres, errors in result.by_method():
        values = np.append(theta, result.theta)
        angles[f"θ, {name}"] = shown(values, ".7f")
        *distances, last = np.abs(values - result.theta_reference)
        angles[f"error, {name}"] = shown([*distances, max(last, result.theta_error)], ".1e")
        positions[f"centres, {name}"] = shown([*centres, result.centres_error], ".1e")
        positions[f"r(R), {name}"] = shown([*errors, result.position_error], ".1e")
    reference = with_error(result.theta_reference, result.theta_reference_error)
    yield from table(f"θ (rad) against {reference}, from {result.reference_from}", angles)
    yield from table("largest errors (Å) against the model's converged values", positions)
    orders = shown([result.order_theta, result.order_centres], ".2f")
    yield f"  order of the finite differences: {orders[0]} for θ, {orders[1]} for the centres"


@body.register
def _export(result: ExportResult) -> Lines:
    kind = "functions, the whole model"
    if result.functions == "occupied":
        kind = "occupied projected functions" + ", exact position matrix" * result.converged
    vectors = f"{result.n_rvectors} lattice vectors, images folded in"
    yield from entry("exported", f"{result.n_functions} {kind}; {vectors}")
    if result.mesh is not None:
        edge = f"elements at its edge are below {result.tail:.1e} eV or Å"
        yield from entry("mesh", f"{format_mesh(result.mesh)}; {edge}")
        yield from entry("centres", f"within {result.centres_error:.1e} Å of the exact ones")
    if (shift := result.theta_shift) is not None:
        yield from entry("θ", f"that of the written functions is off by {shift:.1e} rad")


@body.register
def _polarization(result: PolarizationResult) -> Lines:
    yield from integral_entry(result, result.settings["mesh"])
    count = result.spin_degeneracy
    yield from entry("spin", f"{counted(count, 'electron')} per band (spin degeneracy {count})")
    yield from entry("", result.spin + because(result.spin_from))
    title = f"centres (Å), ± {result.centres_error:.1e}"
    yield from table(title, _numbered(result.centres), _FEW_ROWS)
    columns = {
        "<": ("single point", "Wilson loops"),
        **components([result.berry_phases, result.berry_phases_wilson], ".7f", ("b1", "b2", "b3")),
        "error": shown([result.berry_phase_error, result.wilson_error], ".1e"),
    }
    yield from table("Berry phases (rad) along the three reciprocal lattice vectors", columns)
    periodic = result.lattice[result.periodic]
    if len(periodic) == 3:
        unit, value, quanta = "C/m²", result.polarization, result.polarization_quantum
    else:
        unit = ("e·Å, of a molecule", "e, of a chain", "e/Å, of a layer")[len(periodic)]
        size = math.sqrt(np.linalg.det(periodic @ periodic.T))
        value, quanta = result.dipole / size, count * periodic / size
    columns = {"<": ["P", *["quantum"] * len(quanta)], **components([value, *quanta], ".6f")}
    yield from table(f"electronic polarization ({unit}); the ions are not included", columns)
    yield ""
