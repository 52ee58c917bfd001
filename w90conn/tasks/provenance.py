"""The fields that results share: where the model came from, and the evidence for its gauge."""

from __future__ import annotations

from typing import Any, TypedDict

import numpy as np

from w90conn.arrays import Array
from w90conn.model.model import Trial
from w90conn.runs.spin import UNKNOWN
from w90conn.tasks.cautions import check_gap
from w90conn.tasks.problem import Problem
from w90conn.tasks.result import UNKNOWN_CELL, Result
from w90conn.zone.bands.gaps import indirect_gap


class Provenance(TypedDict):
    seedname: str
    source: str
    positions: str
    spin: str
    spin_from: str | None
    cell_from: str | None
    centres_from: str | None
    n_wann: int
    n_occupied: int | None
    occupied_from: str | None
    facts: dict[str, Any]
    lattice: Array
    files: dict[str, str]
    settings: dict[str, Any]


class GapEvidence(TypedDict, total=False):
    min_direct_gap: float
    indirect_gap: float
    gap_minima: Array
    gap_minima_kpoints: Array
    wannier_gauge: str


class Certificate(Provenance, GapEvidence):
    trial: Trial
    trial_from: str
    min_singular_value: float
    min_singular_value_kpoint: Array
    certificate_cells: int
    max_link_phase: float


def provenance(problem: Problem, *, with_filling: bool = True) -> Provenance:
    run, filling = problem.run, problem.filling if with_filling else None
    return Provenance(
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
        files=run.files,
        settings=problem.settings.describe(),
    )


def shared_provenance(results: list[Any]) -> Provenance:
    """Of a result that is made of others: that of the first, with the files of all."""
    first: Result = results[0]
    return Provenance(
        seedname=first.seedname,
        source=first.source,
        positions=first.positions,
        spin=first.spin,
        spin_from=first.spin_from,
        cell_from=first.cell_from,
        centres_from=first.centres_from,
        n_wann=first.n_wann,
        n_occupied=first.n_occupied,
        occupied_from=first.occupied_from,
        facts=first.facts,
        lattice=first.lattice,
        files={name: digest for result in results for name, digest in result.files.items()},
        settings=dict(first.settings),
    )


def gap_evidence(problem: Problem) -> GapEvidence:
    """If every band is occupied there is no gap, and the Wannier gauge is the evidence."""
    if problem.has_singular_gauge or problem.n_occupied == problem.run.model.n_wann:
        if found := problem.smoothness:
            verdict = "smooth" if found.is_smooth else "singular"
            return GapEvidence(wannier_gauge=f"{verdict}: {found.evidence}")
        return GapEvidence()
    minima = problem.survey.minima
    direct, indirect = float(minima.values[0]), indirect_gap(problem.spectrum, problem.survey)
    check_gap(problem, direct, indirect)
    return GapEvidence(
        min_direct_gap=direct,
        indirect_gap=indirect,
        gap_minima=np.array(minima.values),
        gap_minima_kpoints=problem.compact.user_kpoint(minima.centres),
    )


def certificate(problem: Problem) -> Certificate:
    gauge = problem.gauge
    return {
        **provenance(problem),
        **gap_evidence(problem),
        "trial": problem.trial,
        "trial_from": problem.chosen.name,
        "min_singular_value": float(gauge.minima.values[0]),
        "min_singular_value_kpoint": problem.compact.user_kpoint(gauge.minima.centres[0]),
        "certificate_cells": len(gauge.boxes),
        "max_link_phase": gauge.max_link_phase,
    }
