"""Filling in the fields that results share, from a problem."""

from __future__ import annotations

import numpy as np

from w90conn.notes import warn
from w90conn.pipeline.problem import Problem
from w90conn.pipeline.symmetry import band_shifts
from w90conn.results.base import UNKNOWN_CELL, CertifiedResult, GapEvidence, Result, assemble
from w90conn.runs.inferred import AB_INITIO, UNKNOWN

# Wannier interpolation is rarely better than this (eV), so a smaller gap may be an artefact.
_DOUBTFUL_GAP = 5e-3


def provenance(problem: Problem, *, with_filling: bool = True) -> Result:
    """Record the files, the settings and the inferred facts that a result comes from."""
    run, filling = problem.run, problem.filling if with_filling else None
    unused = [f"{name}, which acts only on films" for name in run.stated_film.fields]
    for count in run.filling_clues.counts if filling else ():
        unused += [f"{count.source} = {count.value}"] * (count.value != problem.n_occupied)
    symmetrised = None
    if problem.unsymmetrised:
        before, group = problem.unsymmetrised
        moved = band_shifts(before, run.model, filling.value if filling else None)
        symmetrised = {"n_operations": len(group.members), **moved}
    added = list(run.changes.words) if run.changes else []
    if run.changes and run.changes.exchange.any():
        added.append(f"σ from {run.changes.sigma.source}")
    return Result(
        fields=tuple(added),
        symmetrised=symmetrised,
        unused=(*run.unused, *unused),
        seedname=run.name,
        source=run.source,
        positions=run.positions,
        spin=run.spin.value,
        spin_from=None if run.spin.value == UNKNOWN else run.spin.source,
        cell_from=run.cell_from or UNKNOWN_CELL,
        centres_from=run.centres.source,
        n_wann=run.model.n_wann,
        n_occupied=filling.value if filling else None,
        occupied_from=filling.source if filling else None,
        facts={fact.question.key: fact.plain() for fact in problem.facts},
        lattice=run.model.lattice,
        files=problem.files.fingerprints,
        settings=problem.settings.describe(),
    )


def gap_evidence(problem: Problem) -> GapEvidence:
    """Record the gap; or, if there is none to scan, whether the Wannier gauge is smooth."""
    if problem.has_singular_gauge or problem.n_occupied == problem.run.model.n_wann:
        if found := problem.smoothness:
            verdict = "smooth" if found.is_smooth else "singular"
            return GapEvidence(wannier_gauge=f"{verdict}: {found.evidence}")
        return GapEvidence()
    minima = problem.scan.minima
    direct, indirect = float(minima.values[0]), problem.gap_edges[1] - problem.gap_edges[0]
    _check_gap(problem, direct, indirect)
    return GapEvidence(
        min_direct_gap=direct,
        indirect_gap=indirect,
        gap_minima=np.array(minima.values),
        gap_minima_kpoints=problem.compact.user_kpoint(minima.centres),
    )


def certificate(problem: Problem) -> CertifiedResult:
    """Record the provenance, the gap, and the evidence that the gauge is smooth."""
    gauge = problem.gauge
    return assemble(
        CertifiedResult,
        [provenance(problem), gap_evidence(problem)],
        trial=problem.trial,
        trial_from=problem.chosen.name,
        min_singular_value=float(gauge.minima.values[0]),
        min_singular_value_kpoint=problem.compact.user_kpoint(gauge.minima.centres[0]),
        certificate_cells=len(gauge.boxes),
        max_link_phase=gauge.max_link_phase,
    )


def _check_gap(problem: Problem, direct: float, indirect: float) -> None:
    count = problem.n_occupied
    if indirect < 0:
        warn(
            f"bands {count} and {count + 1} overlap in energy by {-indirect:.3f} eV but keep a "
            "direct gap: the result is that of the lower bands as if filled, not the response of "
            "this metal"
        )
    if direct < _DOUBTFUL_GAP and problem.run.kind.value == AB_INITIO:
        warn(
            f"the gap of {1e3 * direct:.2g} meV is within the error of Wannier interpolation; "
            "check it ab initio"
        )
