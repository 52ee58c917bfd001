"""The steps that every task starts with: model, occupied bands, survey and gauge."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from w90conn import defaults
from w90conn.driver.checkpoint import Checkpoint
from w90conn.driver.core import Driver
from w90conn.driver.session import on_root, open_driver
from w90conn.errors import InputError
from w90conn.model.compact import make_compact
from w90conn.model.model import Trial
from w90conn.notes import collect_warnings, warn
from w90conn.runs.run import Run
from w90conn.tasks.filling import Filling, find_filling
from w90conn.tasks.loading import Subject, load_run
from w90conn.tasks.result import UNKNOWN_CELL, Result
from w90conn.tasks.settings import Options, Settings
from w90conn.tasks.trials import given_trial
from w90conn.zone.bands.cells import MAX_CELLS, Cells
from w90conn.zone.bands.gaps import indirect_gap
from w90conn.zone.bands.spectrum import Spectrum
from w90conn.zone.bands.survey import Survey, survey_zone
from w90conn.zone.gauge.certificate import Gauge, certify
from w90conn.zone.gauge.search import find_gauge
from w90conn.zone.integration.adaptive import integrate_adaptive
from w90conn.zone.integration.integrands import Integral, Integrand
from w90conn.zone.integration.uniform import integrate_uniform

R = TypeVar("R", bound=Result)

# Wannier interpolation is rarely better than this (eV), so a smaller gap may be an artefact.
_DOUBTFUL_GAP = 5e-3


def run_task(options: Options, work: Callable[[Driver, Settings], R], *facts: Any) -> R:
    """Run ``work`` with workers and a checkpoint; ``facts`` are the task's own arguments."""

    def on_rank_zero() -> R:
        settings = Settings.from_options(options)
        path = options.get("checkpoint")
        interval = options.get("checkpoint_interval", defaults.CHECKPOINT_INTERVAL)
        checkpoint = Checkpoint(Path(path) if path else None, interval)
        with (
            collect_warnings() as warnings,
            open_driver(options.get("threads"), checkpoint, options.get("progress")) as driver,
        ):
            # Checkpoints from before these options have no such keys.
            newer = ("spin", "structure", "centres")
            described = {k: x for k, x in settings.describe().items() if x or k not in newer}
            driver.declare(described, *facts)
            return replace(work(driver, settings), warnings=tuple(warnings))

    return on_root(options.get("comm"), on_rank_zero)


class Problem:
    """One model with its occupied bands. Each step is taken when it is first needed."""

    def __init__(
        self, driver: Driver, settings: Settings, run: Run, *, keep_axes: bool = False
    ) -> None:
        self.driver, self.settings, self.run = driver, settings, run
        model = run.model
        if run.route:
            driver.declare(sorted(run.files.values()), run.source, run.positions)
        else:
            driver.declare(model.lattice, model.rvectors, model.hamiltonian, model.position)
        # A mesh with equal divisions is the same set of points for any choice of axes.
        keep_axes |= settings.mesh is not None and len(set(settings.mesh)) > 1
        self.compact = make_compact(model, keep_axes=keep_axes)
        self.spectrum = Spectrum(self.compact, driver)

    @classmethod
    def load(
        cls, driver: Driver, settings: Settings, subject: Subject, *, keep_axes: bool = False
    ) -> Problem:
        return cls(
            driver, settings, load_run(subject, settings, driver.progress), keep_axes=keep_axes
        )

    def require_cell(self) -> None:
        if self.run.origins.cell is None:
            raise InputError(
                f"{self.run.name}: the cell is unknown, so lengths have no meaning and only θ can "
                "be had; give the cell with --structure FILE, and the centres with --centres FILE",
                "missing-file",
            )

    @cached_property
    def occupation(self) -> Filling:
        return find_filling(self.run, self.settings, self.spectrum)

    @property
    def n_occupied(self) -> int:
        return self.occupation[0]

    @cached_property
    def given_trial(self) -> Trial | None:
        trial = given_trial(
            self.settings.trial, self.run, self.n_occupied, self.settings.tie_tolerance
        )
        if trial:
            self.driver.declare(trial.cells, trial.coefficients)
        return trial

    @cached_property
    def survey(self) -> Survey:
        return survey_zone(self.spectrum, self.n_occupied)

    @cached_property
    def gauge(self) -> Gauge:
        trial = self.given_trial
        return self.find_gauge() if trial is None else self.certify(trial)

    @property
    def trial(self) -> Trial:
        """The certified trial orbitals, in the user's labels."""
        return self.given_trial or self.compact.user_trial(self.gauge.trial)

    def find_gauge(self, seed: int = 0) -> Gauge:
        return self._staged(partial(find_gauge, self.spectrum, self.survey, seed))

    def certify(self, trial: Trial, max_cells: int = MAX_CELLS) -> Gauge:
        return self._staged(
            partial(certify, self.spectrum, self.survey, self.compact.own_trial(trial), max_cells)
        )

    def integrate(
        self, integrand: Integrand, cells: Cells | None = None, tol: float | None = None
    ) -> Integral:
        """The mean over the zone, on the mesh or to the tolerance that was asked for."""
        cells, settings = cells or self.gauge.cells, self.settings
        if settings.mesh:
            return integrate_uniform(self.driver, integrand, cells, settings.mesh)
        return integrate_adaptive(
            self.driver, integrand, cells, tol or settings.tol, settings.max_points
        )

    def provenance(self) -> dict[str, Any]:
        """The fields of :class:`Result` that describe the model."""
        run = self.run
        return {
            "seedname": run.name,
            "source": run.source,
            "positions": run.positions,
            "spin": run.spin.kind,
            "spin_from": run.spin.evidence,
            "cell_from": run.origins.cell or UNKNOWN_CELL,
            "centres_from": run.origins.centres,
            "n_wann": run.model.n_wann,
            "lattice": run.model.lattice,
            "files": run.files,
            "settings": self.settings.describe(),
        }

    def occupied_fields(self) -> dict[str, Any]:
        return self.provenance() | {
            "n_occupied": self.n_occupied,
            "occupied_from": self.occupation[1],
        }

    @cached_property
    def evidence(self) -> dict[str, Any]:
        """The fields of :class:`CertifiedResult` that describe the gap and the gauge."""
        gauge, minima, to_user = self.gauge, self.survey.minima, self.compact.user_kpoint
        found = {
            "trial": self.trial,
            "min_singular_value": float(gauge.minima.values[0]),
            "min_singular_value_kpoint": to_user(gauge.minima.centres[0]),
            "certificate_cells": len(gauge.cells),
            "max_link_phase": gauge.max_link_phase,
        }
        if not len(minima):
            return found
        direct, indirect = float(minima.values[0]), indirect_gap(self.spectrum, self.survey)
        if indirect < 0:
            warn(
                f"bands {self.n_occupied} and {self.n_occupied + 1} overlap in energy by "
                f"{-indirect:.3f} eV but keep a direct gap: the result is that of the lower bands "
                "as if filled, not the response of this metal"
            )
        if direct < _DOUBTFUL_GAP and self.run.route:
            warn(
                f"the gap of {1e3 * direct:.2g} meV is within the error of Wannier "
                "interpolation; check it ab initio"
            )
        return found | {
            "min_direct_gap": direct,
            "indirect_gap": indirect,
            "gap_minima": np.array(minima.values),
            "gap_minima_kpoints": to_user(minima.centres),
        }

    def certified_fields(self) -> dict[str, Any]:
        return self.evidence | self.occupied_fields()

    def _staged(self, compute: Callable[[], Gauge]) -> Gauge:
        return Gauge.unpack(self.driver.stage("gauge", lambda: compute().pack()))
