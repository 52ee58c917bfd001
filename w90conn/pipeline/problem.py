"""The stages of one model, each taken when it is first needed: survey, gauge, integrals."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.cores import meanwhile
from w90conn.driver.allowance import release_free_memory
from w90conn.driver.core import Driver
from w90conn.errors import InputError, W90ConnError
from w90conn.facts import FILLING, Fact
from w90conn.filling.count import find_filling
from w90conn.formats.wt_fields import WtFields
from w90conn.model.changes.record import Z_AXIS
from w90conn.model.compact import Compact, make_compact
from w90conn.model.model import Model, Trial, plain_model
from w90conn.model.vacuum import Extent, find_extent, within_the_layer, without_vacuum_images
from w90conn.notes import hold_warnings, log, warn
from w90conn.pipeline.given_trial import given_trial
from w90conn.pipeline.natural_trial import natural_trials
from w90conn.pipeline.settings import Settings
from w90conn.pipeline.symmetry import averaged_over_its_group, group_of
from w90conn.runs.changes import changed_run
from w90conn.runs.facts.smoothness import Smoothness
from w90conn.runs.load import Subject, load_run
from w90conn.runs.reopen import RunFiles
from w90conn.runs.run import Run
from w90conn.runs.support import require_smooth, require_unsplit_gap
from w90conn.symmetry.group.decide import Group
from w90conn.zone.bands.boxes import MAX_BOXES
from w90conn.zone.bands.gaps import gap_edges
from w90conn.zone.bands.spectrum import Spectrum
from w90conn.zone.bands.survey import Survey, survey_zone
from w90conn.zone.bands.wedge import is_worth_a_wedge
from w90conn.zone.gauge.certificate import BadGauge, Gauge, certify
from w90conn.zone.gauge.search import SIGMA_TO_ACCEPT, find_gauge
from w90conn.zone.integration.adaptive import Tighter, integrate_adaptive, integrate_uniform
from w90conn.zone.integration.integrands import Integral, Integrand, ThetaDensity
from w90conn.zone.integration.maps import HotSpots
from w90conn.zone.integration.orbits import Operations

SEARCHED = "found by a search"
_BOXES_PER_SURVEY_BOX = 20
_OLDER_TRIALS = 3  # that are tried; more would take longer than a search
# Without empty bands the gap is unknown. A smooth Wannier gauge shows that it is not small.
_UNSEEN_GAP = 0.5  # eV
_RATE_PER_RANGE = 1.1  # measured on lattice Dirac models, far from their inversions


class Gauged(NamedTuple):
    """The model and its trial orbitals in one set of axes, with the largest rates along those."""

    compact: Compact
    trial: Trial
    rates: Array


class ChosenGauge(NamedTuple):
    gauge: Gauge
    trial: Trial  # in the user's labels
    name: str


class Problem:
    """One model with its stages. They are found in the reduced axes, so all tasks share them."""

    may_need_a_gauge = True

    def __init__(self, driver: Driver, settings: Settings, run: Run, axis: Array = Z_AXIS) -> None:
        """Add the fields, and average if asked. An exchange of one number points along ``axis``."""
        self.given, self.axis = run, axis
        run = changed_run(run, settings.supercell, settings.fields, settings.spin_order, axis)
        self.unsymmetrised: tuple[Model, Group] | None = None
        if settings.symmetrise:
            driver.progress("averaging over the group", 0, 1)
            before, (run, group) = (
                run.model,
                averaged_over_its_group(run, settings, self.given.mesh),
            )
            self.unsymmetrised = before, group
        self.driver, self.settings, self.run = driver, settings, run
        self.files = RunFiles(run, settings.tie_tolerance)
        flat = run.model if settings.dimensions == 3 else without_vacuum_images(run.model, run.mesh)
        self.is_flattened = flat is not run.model
        self.compact = make_compact(flat, gathers=self.may_need_a_gauge)
        self.spectrum = Spectrum(self.compact, driver)
        self.prefers_natural_gauge = False
        self._coming_group: Callable[[], Group | None] | None = None

    @classmethod
    def load(cls, driver: Driver, settings: Settings, subject: Subject) -> Problem:
        return cls(driver, settings, load_run(subject, settings.for_loading, driver.progress))

    @classmethod
    def load_for_positions(cls, driver: Driver, settings: Settings, subject: Subject) -> Problem:
        """Load a run for results that are lengths, which need the cell and the true centres."""
        problem = cls.load(driver, settings, subject)
        problem.require_positions()
        return problem

    def require_positions(self) -> None:
        self.prefers_natural_gauge, run = True, self.run
        if run.cell_from is None:
            raise InputError(
                f"{run.name}: the cell is unknown, so lengths have no meaning and only θ "
                "can be had; give the cell with --structure FILE, and the centres with --centres",
                "missing-file",
            )
        run.centres.settled(run.name)
        for caution in run.cautions:
            warn(caution)

    def variant(self, run: Run) -> Problem:
        """Make the problem of another model of the same crystal, with the same filling."""
        return Problem(
            self.driver, replace(self.settings, occupied=self.n_occupied), run, self.axis
        )

    @property
    def bare(self) -> Problem:
        """Return the problem of the crystal as the files give it, which alone they can speak of."""
        return self._without_changes if self.run.is_changed else self

    @cached_property
    def _without_changes(self) -> Problem:
        assert self.run.changes
        origin, count = plain_model(self.run.changes.origin), self.settings.occupied
        run = replace(self.given, model=origin, changes=None, stated_fields=WtFields())
        each, rest = divmod(count, self.run.changes.n_cells) if isinstance(count, int) else (0, 1)
        own = replace(self.settings.without_changes(), occupied=None if rest else each)
        return Problem(self.driver, own, run)

    @cached_property
    def has_insulating_origin(self) -> bool:
        """Tell whether the model is changed, and had a number of occupied bands before that."""
        with suppress(W90ConnError), hold_warnings():
            return self.run.is_changed and self.bare.n_occupied > 0
        return False

    def without_mesh(self) -> Problem:
        """Return the same problem with adaptive integrals. The stages already taken are shared."""
        other = copy(self)
        other.settings, other.mesh_compact = replace(self.settings, mesh=None), self.compact
        return other

    @cached_property
    def group(self) -> Group | None:
        """Find the magnetic space group, unless the model is too large for that."""
        return (self._coming_group or self._group_finder())()

    def start_on_the_group(self) -> None:
        """Let the group be found beside other work, since it keeps only one core busy."""
        if "group" not in vars(self):
            self._coming_group = self._coming_group or meanwhile(self._group_finder())

    def _group_finder(self) -> Callable[[], Group | None]:
        run, settings = self.run, self.settings
        return partial(group_of, run, settings, self.given.mesh, is_averaged=settings.symmetrise)

    @cached_property
    def filling(self) -> Fact[int]:
        if isinstance(occupied := self.settings.occupied, tuple):
            raise InputError(
                "--occupied has two counts, which is for 'w90conn theta UP DOWN'; give one"
            )
        changes, fermi = self.run.changes, self.settings.fermi
        if changes and not occupied and fermi is None and self.has_insulating_origin:
            # A field moves no electrons in or out, though it may move the gap.
            count, source = self.bare.n_occupied, self.bare.filling.source
            cells = f", in each of {changes.n_cells} cells" * (changes.n_cells > 1)
            return Fact.known(FILLING, changes.n_cells * count, source + cells)
        return find_filling(self.run, self.spectrum, occupied, fermi)

    @property
    def n_occupied(self) -> int:
        return self.filling.value

    @cached_property
    def smoothness(self) -> Smoothness | None:
        """Tell whether Wannier90's gauge is smooth on the occupied bands, if the files show it."""
        if self.run.is_changed:
            return self.bare.smoothness if self.has_insulating_origin else None
        return self.files.smoothness(self.n_occupied)

    @cached_property
    def empty_weight(self) -> float | None:
        """Return the weight of the occupied states on the crystal's empty bands, if it is known."""
        if self.has_insulating_origin:
            return self.bare.empty_weight
        return data.empty_weight(self.n_occupied) if (data := self.files.mesh_data) else None

    def make_room(self) -> None:
        """Take from the ab initio mesh all that θ or a film needs of it, and free its memory."""
        self.smoothness, self.empty_weight  # noqa: B018
        self.run = self.files.let_go_of_mesh_data()
        if not self.run.is_changed:
            self.given = replace(self.given, mesh_data=self.run.mesh_data)
        release_free_memory()

    @property
    def has_singular_gauge(self) -> bool:
        return self.smoothness is not None and not self.smoothness.is_smooth

    @cached_property
    def extent(self) -> Extent:
        if self.has_singular_gauge:
            return self.extent_for(0.0)  # the gap may be inverted by any coupling
        gaps = self.survey.minima.values
        return self.extent_for(float(gaps[0]) if len(gaps) else _UNSEEN_GAP)

    def extent_for(self, gap: float = _UNSEEN_GAP) -> Extent:
        """Find the directions in which the structure goes on, if it has this gap in eV."""
        run = self.run
        model = (make_compact(run.model) if self.is_flattened else self.compact).model
        return find_extent(run.model, model, gap, run.mesh, self.settings.dimensions)

    @property
    def facts(self) -> list[Fact[Any]]:
        """List the facts that have been inferred so far."""
        run, taken = self.run, vars(self)
        found: list[Fact[Any]] = [run.kind, run.spin, run.centres]
        found += [self.filling] if "filling" in taken else []
        return found + ([self.extent.dimensions] if "extent" in taken else [])

    @cached_property
    def given_trial(self) -> Trial | None:
        return given_trial(self.settings.trial, self.files, self.n_occupied)

    @cached_property
    def survey(self) -> Survey:
        spectrum, count = self.spectrum, self.n_occupied
        # The states are stored for a gauge, which needs them everywhere.
        everywhere = spectrum.store.is_open or not is_worth_a_wedge(spectrum)
        survey: Survey = self.driver.stage(survey_zone, spectrum, count, everywhere)
        if self.run.stated_fields.zeeman and len(survey.minima):
            bottom, top = gap_edges(self.spectrum, survey)
            require_unsplit_gap(self.run, top - bottom)
        return survey

    @cached_property
    def gap_edges(self) -> tuple[float, float]:
        return gap_edges(self.spectrum, self.survey)

    @cached_property
    def chosen(self) -> ChosenGauge:
        require_smooth(self.run, self.smoothness, self.n_occupied)

        def survey_again() -> None:
            if len(self.survey.turns) == 1:  # a wedge has other boxes
                survey_zone(self.spectrum, self.n_occupied, label="finding the states")

        with self.spectrum.store.open(survey_again):
            chosen = self._first_gauge()
        if self.prefers_natural_gauge or not chosen.gauge.trial.cells.any():
            return chosen
        # Orbitals that reach across vacuum can add 2π to θ, which a layer does not leave open.
        own, normals = chosen.gauge.trial, self.extent.normals @ self.compact.basis.T
        if not (own.cells @ normals.T).any():
            return chosen
        trial = self.compact.user_trial(within_the_layer(own, normals))
        return ChosenGauge(self.certify(trial), trial, chosen.name)

    def _first_gauge(self) -> ChosenGauge:
        if self.given_trial:
            name = self.settings.describe()["trial"]
            return ChosenGauge(self.certify(self.given_trial), self.given_trial, name)
        if self.prefers_natural_gauge:
            for trial, name in natural_trials(self.files, self.spectrum, self.survey):
                if gauge := self.certify_if_easy(trial):
                    return ChosenGauge(gauge, trial, name)
        gauge = self.searched_gauge()
        return ChosenGauge(gauge, self.compact.user_trial(gauge.trial), SEARCHED)

    def searched_gauge(self) -> Gauge:
        return self.driver.stage(
            find_gauge, self.spectrum, self.survey, 0, instead=self._older_gauge
        )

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
            return self.certify(trial, _BOXES_PER_SURVEY_BOX * len(self.survey.boxes))
        return None

    def certify_if_good(self, trial: Trial) -> Gauge | None:
        """Certify orbitals only if they also cost fewer k-points than a search could save."""
        gauge = self.certify_if_easy(trial)
        return gauge if gauge and gauge.minima.values[0] > SIGMA_TO_ACCEPT else None

    def independent_gauge(self) -> Gauge:
        """Search for a second gauge, and again if stored orbitals came from that very search."""
        own = self.gauge.trial.coefficients
        for seed in count(1):
            gauge = self.driver.stage(find_gauge, self.spectrum, self.survey, seed)
            other = gauge.trial.coefficients
            if own.shape != other.shape or not np.allclose(own, other, atol=1e-3):
                break
        return gauge

    def certify(self, trial: Trial, max_boxes: int = MAX_BOXES) -> Gauge:
        """Show that trial orbitals, in the user's labels, give a smooth gauge, or raise."""
        own = self.compact.own_trial(trial)
        return self.driver.stage(certify, self.spectrum, self.survey, own, max_boxes)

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
        self, integrand: Integrand, tol: float | None = None, operations: Operations | None = None
    ) -> Integral:
        """Average an integrand that needs no gauge, in the axes of ``mesh_compact``."""
        return self._integrate(integrand, None, tol, operations=operations)

    def hot_spots(
        self, compact: Compact, gauge: Gauge | None = None, *, with_densities: bool = False
    ) -> HotSpots:
        """Find where the bands or the gauge change fast, in the axes of ``compact``."""
        probed = [self.survey.boxes, self.survey.minima]
        probed += [gauge.boxes, gauge.minima] if gauge else []
        kpoints, rates = (np.vstack([getattr(x, y) for x in probed]) for y in ("centres", "rates"))
        # Where the bands are stationary, their curvature sets the rate, which the probes miss.
        rates = np.maximum(rates, _RATE_PER_RANGE * self.compact.ranges)
        sizes = gauge.densities_around(kpoints) if gauge and with_densities else None
        if compact is self.compact:
            return HotSpots(kpoints, rates, sizes)
        return HotSpots(
            self.compact.user_kpoint(kpoints), rates @ np.abs(self.compact.basis), sizes
        )

    def _integrate(
        self,
        integrand: Integrand,
        gauge: Gauge | None,
        tol: float | None,
        tighter: Tighter | None = None,
        operations: Operations | None = None,
    ) -> Integral:
        settings, is_theta = self.settings, isinstance(integrand, ThetaDensity)
        spots = self.hot_spots(self.mesh_compact, gauge, with_densities=is_theta)
        tol, limit = tol or settings.tol, settings.max_points
        if settings.mesh:
            return integrate_uniform(self.driver, integrand, spots, settings.mesh, tol)
        return integrate_adaptive(self.driver, integrand, spots, tol, limit, tighter, operations)
