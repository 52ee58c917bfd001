"""Filling in the fields that results share."""

from __future__ import annotations

from typing import Any

import numpy as np

from w90conn.facts import Fact
from w90conn.notes import warn
from w90conn.pipeline.bands import FilledBands
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.gauge import ChosenGauge
from w90conn.pipeline.job import Context
from w90conn.results.base import UNKNOWN_CELL, CertifiedResult, GapEvidence, Result, assemble
from w90conn.runs.inferred import AB_INITIO, UNKNOWN
from w90conn.runs.run import Run

# Wannier interpolation is rarely better than this (eV), so a smaller gap may be an artefact.
_DOUBTFUL_GAP = 5e-3


def provenance(context: Context, run: Run, *facts: Fact[Any] | None) -> Result:
    """Record the files, the settings and the inferred facts that a result comes from."""
    filling = run.filling
    unused = [f"{name}, which acts only on films" for name in run.stated_film.fields]
    for count in run.filling_clues.counts:
        unused += [f"{count.source} = {count.value}"] * bool(
            filling and count.value != filling.value
        )
    added = list(run.changes.words) if run.changes else []
    if run.changes and run.changes.sigma:
        added.append(f"σ from {run.changes.sigma.source}")
    return Result(
        fields=tuple(added),
        symmetrised=run.averaging.report if run.averaging else None,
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
        facts={
            fact.question.key: fact.plain()
            for fact in (run.kind, run.spin, run.centres, filling, *facts)
            if fact
        },
        lattice=run.model.lattice,
        files=dict(run.files),
        settings=context.settings.describe(),
    )


def gap_evidence(bands: FilledBands) -> GapEvidence:
    """Record the gap; or, if there is none to scan, whether the Wannier gauge is smooth."""
    if not (isinstance(bands, Insulator) and bands.edges):
        if found := bands.smoothness:
            verdict = "smooth" if found.is_smooth else "singular"
            return GapEvidence(wannier_gauge=f"{verdict}: {found.evidence}")
        return GapEvidence()
    minima = bands.scan.minima
    direct, indirect = float(minima.values[0]), bands.edges[1] - bands.edges[0]
    _check_gap(bands, direct, indirect)
    return GapEvidence(
        min_direct_gap=direct,
        indirect_gap=indirect,
        gap_minima=np.array(minima.values),
        gap_minima_kpoints=bands.compact.user_kpoint(minima.centres),
    )


def gauge_evidence(context: Context, insulator: Insulator, chosen: ChosenGauge) -> CertifiedResult:
    """Record the provenance, the gap, and the evidence that the gauge is smooth."""
    gauge = chosen.gauge
    return assemble(
        CertifiedResult,
        [provenance(context, insulator.run, insulator.extent.dimensions), gap_evidence(insulator)],
        trial=chosen.trial,
        trial_from=chosen.name,
        min_singular_value=float(gauge.minima.values[0]),
        min_singular_value_kpoint=insulator.compact.user_kpoint(gauge.minima.centres[0]),
        certificate_cells=len(gauge.boxes),
        max_link_phase=gauge.max_link_phase,
    )


def _check_gap(bands: FilledBands, direct: float, indirect: float) -> None:
    count = bands.n_occupied
    if indirect < 0:
        warn(
            f"bands {count} and {count + 1} overlap in energy by {-indirect:.3f} eV but keep a "
            "direct gap: the result is that of the lower bands as if filled, not the response of "
            "this metal"
        )
    if direct < _DOUBTFUL_GAP and bands.run.kind.value == AB_INITIO:
        warn(
            f"the gap of {1e3 * direct:.2g} meV is within the error of Wannier interpolation; "
            "check it ab initio"
        )
