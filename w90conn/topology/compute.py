"""Z₂ indices, Chern numbers and hybrid Wannier centres."""

from __future__ import annotations

import re
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, Unpack

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError, W90ConnError
from w90conn.facts import FILLING, Fact
from w90conn.options import Options, shows_options
from w90conn.pipeline.asymmetry import judge_group
from w90conn.pipeline.bands import FilledBands, fill_bands
from w90conn.pipeline.evidence import gap_evidence, provenance
from w90conn.pipeline.gap import find_gap, gap_is_in_doubt, rotations_of
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import load
from w90conn.pipeline.prepare import Answer, for_all_centres
from w90conn.pipeline.symmetry import fit_group
from w90conn.results.base import ScannedResult, assemble, quantity, record
from w90conn.runs.inferred import SPINORS
from w90conn.runs.load import Subject
from w90conn.runs.run import Run
from w90conn.symmetry.compute import Indicators, find_indicators
from w90conn.topology.indices import Z2, find_z2, model_sheet, topology_of
from w90conn.topology.loops import Sheet
from w90conn.zone.planes import Plane

_IN_DOUBT = (
    "the ab initio mesh is too coarse to show the order of the bands, so the Wilson loops are "
    "those of the model, and may not be the crystal's"
)
_LONGEST_VECTOR = 6  # reciprocal lattice vectors; a longer one only winds around the zone


@record
class HybridCentres:
    """The Wilson loops on some planes of the zone."""

    n_kpoints: int = 0
    plane_names: tuple[str, ...] = ()
    plane_origins: Array = quantity("reduced")
    plane_sweeps: Array = quantity("reduced")
    plane_loops: Array = quantity("reduced")
    plane_chern_numbers: Array = quantity()
    loop_planes: Array = quantity()
    loop_positions: Array = quantity("reduced")
    hybrid_centres: Array = quantity("reduced")


@record
class TopologyResult(Indicators, HybridCentres, ScannedResult):
    """The indices and Wilson loops of a crystal, in the user's own lattice vectors.

    Plane p holds the points ``plane_origins[p] + s * plane_sweeps[p] + t * plane_loops[p]``. Row i
    of ``hybrid_centres`` comes from the loop over t on plane ``loop_planes[i]``, at
    s = ``loop_positions[i]``. The centres are sorted, in [0, 1), in units of their period.
    """

    command = "topology"
    _headline = "z2", "chern_numbers"

    # On the planes of constant k_1, k_2 and k_3; None if the gap is not sure to be open.
    chern_numbers: Array | None = quantity()
    z2: Array | None = quantity()  # ν₀, ν₁, ν₂, ν₃; for a layer its one index
    z2_reason: str | None = None  # why there is none
    phase: str | None = None  # in words, such as "an axion insulator"
    dimensions: int = 3
    # The largest differences between energies, and between centres, that time reversal equates.
    energy_mismatch: float | None = quantity("eV")
    centre_mismatch: float | None = quantity()
    plane_z2: Array | None = quantity()
    loops_from: str = "model"  # or "overlaps", on the ab initio mesh, if the model is of no use


@shows_options
def compute_topology(
    subject: Subject, *, plane: Any = None, **options: Unpack[Options]
) -> TopologyResult:
    """Compute the Chern numbers and Z₂ indices of a run or a :class:`Model` from Wilson loops.

    The hybrid Wannier centres are −arg(λ)/2π, for the eigenvalues λ of the product of the overlaps
    ⟨u_k|u_k+δ⟩ around a loop. The overlaps include the position matrix. No gauge is needed, so
    ``trial``, ``tol`` and ``max_points`` have no effect; ``mesh`` sets a least number of loops on a
    plane, and of points on a loop.

    Parameters
    ----------
    plane
        The plane on which to give the centres, in place of the six invariant ones: text such as
        ``"k3=0.25"``, or three reduced vectors (origin, sweep, loop). Only this plane needs a gap.

    Returns
    -------
    TopologyResult
        ``z2`` is None, with a ``z2_reason``, unless the model has time reversal and Kramers pairs.

    Raises
    ------
    InputError
        The files or the options cannot be used, or leave open whether time reversal holds.
    UndefinedError
        The direct gap closes.
    """

    def work(context: Context) -> TopologyResult:
        chosen = None if plane is None else _parse_plane(plane)
        run = load(context, subject)
        try:
            run = (bands := fill_bands(context, run)).run
            return for_all_centres(context, bands, partial(_solve, context, chosen), _agree)
        except W90ConnError as error:
            if chosen is None or error.code not in ("gap-closes", "occupation"):
                raise
            return _plane_alone(context, run, chosen, error)

    return run_task(work, options, [subject], plane)


def _solve(context: Context, chosen: Plane | None, bands: FilledBands) -> Answer[TopologyResult]:
    run, insulator = bands.run, None
    fitted = fit_group(run, context.settings)
    if not bands.has_singular_gauge:
        bands = insulator = find_gap(context, bands, rotations_of(fitted, bands.compact.basis))
    topology, group = topology_of(context, bands), judge_group(context, run, fitted, insulator)
    planes = [chosen] if chosen else topology.planes
    in_doubt = insulator is not None and gap_is_in_doubt(insulator, group)
    z2 = Z2(_IN_DOUBT) if in_doubt else find_z2(topology, group)
    if not chosen and bands.n_occupied % 2 == 0 and not topology.chern_numbers.any():
        run.spin.settled(run.name, lambda rival: rival == SPINORS)
    if z2.time_reversal:
        z2.time_reversal.settled(run.name, lambda _: chosen is None)
    origin = provenance(context, run, topology.extent.dimensions, z2.time_reversal)
    found = (
        find_indicators(context, bands, group, z2.indices) if insulator and not in_doubt else None
    )
    result = assemble(
        TopologyResult,
        [
            origin,
            found,
            gap_evidence(bands),
            _centres(planes, [topology.sheet(x) for x in planes]),
        ],
        chern_numbers=None if in_doubt else topology.chern_numbers,
        z2=z2.indices,
        z2_reason=z2.reason,
        phase=None if in_doubt else _phase(topology.chern_numbers, z2.indices, found),
        dimensions=topology.dimensions,
        energy_mismatch=z2.energy_mismatch,
        centre_mismatch=z2.centre_mismatch,
        plane_z2=None if chosen else z2.of_planes,
        loops_from="overlaps" if topology.on_mesh else "model",
    )
    return Answer(result, False, in_doubt)


def _phase(chern: Array, z2: Array | None, found: Indicators | None) -> str | None:
    """Name the phase by the strongest index that is not zero, if there is one."""
    found = found or Indicators()
    if chern.any():
        return "a Chern insulator"
    if z2 is not None and z2.any():
        strength = "a strong" if z2[0] else "a weak"
        return (
            f"{strength} topological insulator" if len(z2) > 1 else "a quantum spin Hall insulator"
        )
    if found.theta_by_symmetry:
        return "an axion insulator"
    if any(x["chern"] for x in found.mirror_chern or ()):
        return "a topological crystalline insulator"
    # Two inverted Kramers pairs leave every Z₂ index zero, and give helical hinge states.
    if z2 is not None and len(z2) > 1 and found.parities is not None and found.parities.sum() % 8:
        return "a higher-order topological crystalline insulator"
    return None


def _agree(own: TopologyResult, other: TopologyResult) -> bool:
    return all(
        np.array_equal(getattr(own, name), getattr(other, name))
        for name in ("chern_numbers", "z2", "plane_chern_numbers")
    )


def _plane_alone(context: Context, run: Run, plane: Plane, refusal: W90ConnError) -> TopologyResult:
    """Compute one plane's Chern number, for a crystal whose gap closes elsewhere."""
    fermi, levels = context.settings.fermi, run.filling_clues.levels
    if fermi is None and len(levels) == 1:
        fermi = levels[0].energy
    if fermi is None and not run.filling:
        raise refusal
    section = replace(Run.of_model(plane.section(run.model)), filling=run.filling)
    try:
        layer = find_gap(context, fill_bands(context.with_settings(fermi=fermi), section))
        sheet, evidence = model_sheet(context, layer, Plane.across(2, 0)), gap_evidence(layer)
    except W90ConnError as error:
        message = f"the plane {plane} has no gap above the occupied bands, nor has the crystal"
        raise type(refusal)(f"{message}: {refusal}", refusal.code, refusal.details) from error
    if not layer.has_empty_bands:
        raise refusal
    filling = run.filling or Fact.known(FILLING, layer.n_occupied, "the Fermi level on this plane")
    assert evidence.gap_minima_kpoints is not None
    return assemble(
        TopologyResult,
        [provenance(context, replace(run, filling=filling)), evidence, _centres([plane], [sheet])],
        gap_minima_kpoints=plane.origin
        + evidence.gap_minima_kpoints[:, :2] @ [plane.sweep, plane.loop],
        z2_reason="the gap closes elsewhere in the zone, so only this plane has an index",
    )


def _centres(planes: list[Plane], sheets: list[Sheet]) -> HybridCentres:
    return HybridCentres(
        n_kpoints=sum(sheet.n_points for sheet in sheets),
        plane_names=tuple(map(str, planes)),
        plane_origins=np.array([x.origin for x in planes]),
        plane_sweeps=np.array([x.sweep for x in planes]),
        plane_loops=np.array([x.loop for x in planes]),
        plane_chern_numbers=np.array([sheet.winding for sheet in sheets]),
        loop_planes=np.repeat(np.arange(len(sheets)), [len(x.positions) for x in sheets]),
        loop_positions=np.concatenate([sheet.positions for sheet in sheets]),
        hybrid_centres=np.vstack([sheet.centres for sheet in sheets]),
    )


def _parse_plane(plane: Any) -> Plane:
    try:
        if isinstance(plane, str) and (match := re.match(r"\s*k_?([123])\s*=(.*)", plane.lower())):
            across = Plane.across(int(match[1]) - 1, float(Fraction(match[2])))
            plane = [across.origin, across.sweep, across.loop]
        if isinstance(plane, str):
            plane = [float(Fraction(word)) for word in re.split(r"[\s,;]+", plane.strip())]
        numbers = np.reshape(np.array(plane, float), (3, 3))
    except (ValueError, TypeError, ZeroDivisionError, OverflowError):
        numbers = np.full((3, 3), np.nan)
    if not (np.abs(numbers) <= 1e6).all():
        raise InputError(
            "--plane takes a form such as k3=0.25, or nine numbers: the origin, the sweep vector "
            "and the loop vector, in reduced coordinates"
        )
    vectors = np.rint(numbers[1:].clip(-_LONGEST_VECTOR, _LONGEST_VECTOR)).astype(int)
    if (vectors != numbers[1:]).any() or np.gcd.reduce(np.cross(*vectors)) != 1:
        raise InputError(
            "--plane: the sweep and loop vectors must be whole reciprocal lattice vectors, with "
            f"entries up to {_LONGEST_VECTOR}, and span the smallest cell of their plane"
        )
    return Plane(numbers[0], *vectors)
