"""The fields that results share: where the model came from, and the evidence for its gauge."""

from __future__ import annotations

from typing import Any, TypedDict

import numpy as np

from w90conn.arrays import Array
from w90conn.model.model import Trial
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
    lattice: Array
    files: dict[str, str]
    settings: dict[str, Any]


class GapEvidence(TypedDict, total=False):
    min_direct_gap: float
    indirect_gap: float
    gap_minima: Array
    gap_minima_kpoints: Array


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
        spin=run.spin.kind,
        spin_from=run.spin.evidence,
        cell_from=run.origins.cell or UNKNOWN_CELL,
        centres_from=run.origins.centres,
        n_wann=run.model.n_wann,
        n_occupied=filling.n_occupied if filling else None,
        occupied_from=filling.evidence if filling else None,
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
        lattice=first.lattice,
        files={name: digest for result in results for name, digest in result.files.items()},
        settings=dict(first.settings),
    )


def gap_evidence(problem: Problem) -> GapEvidence:
    """Empty if every band is occupied."""
    minima = problem.survey.minima
    if not len(minima):
        return GapEvidence()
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
