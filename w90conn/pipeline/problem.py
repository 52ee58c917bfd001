"""The gauge and the integrals of one model, each found when it is first needed."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.model.compact import Compact
from w90conn.model.model import Model, Trial
from w90conn.model.vacuum import within_the_layer
from w90conn.notes import log
from w90conn.pipeline.crystal import Crystal
from w90conn.pipeline.trials.given import given_trial
from w90conn.pipeline.trials.natural import natural_trials
from w90conn.runs.support import require_smooth
from w90conn.zone.boxes import MAX_BOXES
from w90conn.zone.integration.adaptive import Tighter, integrate
from w90conn.zone.integration.integrands import Integral, Integrand
from w90conn.zone.integration.orbits import Operations
from w90conn.zone.search import SIGMA_TO_ACCEPT, find_gauge
from w90conn.zone.smoothness import BadGauge, Gauge, check_smoothness

SEARCHED = "found by a search"
_BOXES_PER_SCAN_BOX = 20
_OLDER_TRIALS = 3  # that are tried; more would take longer than a search


class Gauged(NamedTuple):
    """The model and its trial orbitals in one set of axes, with the largest rates along those."""

    compact: Compact
    trial: Trial
    rates: Array


class ChosenGauge(NamedTuple):
    gauge: Gauge
    trial: Trial  # in the user's labels
    name: str


class Problem(Crystal):
    """A crystal with the stages that follow its gap scan: the gauge, and the integrals."""

    def without_mesh(self) -> Problem:
        """Return the same problem with adaptive integrals. The stages already taken are shared."""
        other = copy(self)
        other.settings, other.mesh_compact = replace(self.settings, mesh=None), self.compact
        return other

    @cached_property
    def given_trial(self) -> Trial | None:
        return given_trial(self.settings.trial, self.files, self.n_occupied)

    @cached_property
    def chosen(self) -> ChosenGauge:
        require_smooth(self.run, self.smoothness, self.n_occupied)
        self.gauge_follows = True
        chosen = self._first_gauge()
        if self.prefers_natural_gauge or not chosen.gauge.trial.cells.any():
            return chosen
        # Orbitals that reach across vacuum can add 2π to θ, which a layer does not leave open.
        own, normals = chosen.gauge.trial, self.extent.normals @ self.compact.basis.T
        if not (own.cells @ normals.T).any():
            return chosen
        trial = self.compact.user_trial(within_the_layer(own, normals))
        return ChosenGauge(self.check_smoothness(trial), trial, chosen.name)

    def _first_gauge(self) -> ChosenGauge:
        if self.given_trial:
            name = self.settings.describe()["trial"]
            return ChosenGauge(self.check_smoothness(self.given_trial), self.given_trial, name)
        if self.prefers_natural_gauge:
            for trial, name in natural_trials(self.files, self.spectrum, self.scan):
                if gauge := self.certify_if_easy(trial):
                    return ChosenGauge(gauge, trial, name)
        gauge = self.searched_gauge()
        return ChosenGauge(gauge, self.compact.user_trial(gauge.trial), SEARCHED)

    def searched_gauge(self) -> Gauge:
        return self.driver.stage(find_gauge, self.spectrum, self.scan, 0, instead=self._older_gauge)

    def _older_gauge(self) -> Gauge | None:
        """Reuse trial orbitals from another version's checkpoint, if they are certified again."""
        shape = self.spectrum.n_wann, self.n_occupied
        found = [
            x for x in self.driver.checkpoint.older_trials if x[1].coefficients.shape[1:] == shape
        ]
        for path, trial in found[:_OLDER_TRIALS]:
            if gauge := self.certify_if_good(self.compact.user_trial(trial)):
                log.info(
                    "resuming from %s, which other code wrote: its trial orbitals were certified "
                    "again, and all else is redone",
                    path,
                )
                return gauge
        return None

    @property
    def gauge(self) -> Gauge:
        return self.chosen.gauge

    @property
    def trial(self) -> Trial:
        """Return the certified trial orbitals, in the user's labels."""
        return self.chosen.trial

    def certify_if_easy(self, trial: Trial) -> Gauge | None:
        """Certify orbitals that need not be kept; give None if they fail or take too long."""
        with suppress(BadGauge):
            return self.check_smoothness(trial, _BOXES_PER_SCAN_BOX * len(self.scan.boxes))
        return None

    def certify_if_good(self, trial: Trial) -> Gauge | None:
        """Certify orbitals only if they also cost fewer k-points than a search could save."""
        gauge = self.certify_if_easy(trial)
        return gauge if gauge and gauge.minima.values[0] > SIGMA_TO_ACCEPT else None

    def independent_gauge(self) -> Gauge:
        """Search for a second gauge, and again if stored orbitals came from that very search."""
        own = self.gauge.trial.coefficients
        for seed in count(1):
            gauge = self.driver.stage(find_gauge, self.spectrum, self.scan, seed)
            other = gauge.trial.coefficients
            if own.shape != other.shape or not np.allclose(own, other, atol=1e-3):
                break
        return gauge

    def check_smoothness(self, trial: Trial, max_boxes: int = MAX_BOXES) -> Gauge:
        """Show that trial orbitals, in the user's labels, give a smooth gauge, or raise."""
        own = self.compact.own_trial(trial)
        return self.driver.stage(check_smoothness, self.spectrum, self.scan, own, max_boxes)

    @cached_property
    def mesh_compact(self) -> Compact:
        """Return the model in the axes of its integrals.

        A mesh with equal divisions is the same set of points in any axes. Another mesh is meant
        along the user's.
        """
        unequal = len(set(self.settings.mesh or ())) > 1
        return self.compact.in_user_axes() if unequal else self.compact

    def gauged(self, compact: Compact, gauge: Gauge | None = None) -> Gauged:
        gauge = gauge or self.gauge
        trial = compact.own_trial(self.compact.user_trial(gauge.trial))
        return Gauged(compact, trial, self.hot_spots(compact, gauge).fastest)

    def integrate_in_gauge(
        self,
        make: Callable[[Model, Trial], Integrand],
        gauge: Gauge | None = None,
        tol: float | None = None,
        tighter: Tighter | None = None,
    ) -> Integral:
        """Average ``make(model, trial)`` over the zone, in the axes of ``mesh_compact``."""
        gauge = gauge or self.gauge
        compact, trial, _ = self.gauged(self.mesh_compact, gauge)
        return self._integrate(make(compact.model, trial), gauge, tol, tighter)

    def integrate_invariant(
        self,
        integrand: Integrand,
        tol: float | None = None,
        operations: Operations | None = None,
        tighter: Tighter | None = None,
    ) -> Integral:
        """Average an integrand that needs no gauge, in the axes of ``mesh_compact``."""
        return self._integrate(integrand, None, tol, tighter, operations)

    def _integrate(
        self,
        integrand: Integrand,
        gauge: Gauge | None,
        tol: float | None,
        tighter: Tighter | None = None,
        operations: Operations | None = None,
    ) -> Integral:
        settings, spots = self.settings, self.hot_spots(self.mesh_compact, gauge)
        inputs = self.driver, integrand, spots, tol or settings.tol, settings.max_points
        return integrate(*inputs, mesh=settings.mesh, tighter=tighter, operations=operations)
