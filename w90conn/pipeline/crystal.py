"""What is known of one model before any gauge: its filling, its extent, its group and its gap."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np

from w90conn.arrays import GENERIC_POINTS, Array, Mesh
from w90conn.cores import meanwhile
from w90conn.driver.core import Driver
from w90conn.errors import InputError, W90ConnError
from w90conn.facts import FILLING, Fact
from w90conn.filling.count import find_filling
from w90conn.formats.wt_fields import WtFields
from w90conn.model.changes.record import Z_AXIS
from w90conn.model.compact import Compact, make_compact
from w90conn.model.model import Model, plain_model
from w90conn.model.vacuum import Extent, find_extent, without_vacuum_images
from w90conn.notes import hold_warnings, warn
from w90conn.pipeline.asymmetry import best_reversing, judged, measure_asymmetry, split_by
from w90conn.pipeline.settings import Settings
from w90conn.pipeline.symmetry import averaged_over, group_of, require_group
from w90conn.runs.changes import changed_run
from w90conn.runs.facts.smoothness import Smoothness
from w90conn.runs.load import Subject, load_run
from w90conn.runs.reopen import RunFiles
from w90conn.runs.run import Run
from w90conn.runs.support import require_unsplit_gap
from w90conn.symmetry.group.decide import SAME_AXES, Asymmetry, Group
from w90conn.symmetry.group.misfits import EXACT
from w90conn.zone.integration.maps import HotSpots, Stretch, fit_symmetric_stretch
from w90conn.zone.integration.trapezoid import mesh_within
from w90conn.zone.scan import GapScan, gap_edges, is_worth_a_wedge, scan_gap
from w90conn.zone.smoothness import Gauge
from w90conn.zone.spectrum import Spectrum

# Without empty bands the gap is unknown. A smooth Wannier gauge shows that it is not small.
_UNSEEN_GAP = 0.5  # eV
_RATE_PER_RANGE = 1.1  # measured on lattice Dirac models, far from their inversions
# The mesh of an estimate depends on the run alone, and leaves it good to about a third.
# A point costs as much as four of the gap scan's boxes, so there are at most half as many.
_FEWEST_DIVISIONS, _DIVISIONS_PER_RATE = 4, 1.4
_FEWEST_POINTS, _POINTS_PER_BOX = 216, 0.5
_FIRST_POINTS, _FAR_BELOW = 100, 3
# A mesh that is too coarse for the longest hoppings mistakes the gradient at short bonds for
# theirs, so a finer run would get a larger error. This is avoided while the gradient is small.
_DIVISIONS_PER_REACH, _CHEAP_ELEMENTS = 3.5, 2**20


class Crystal:
    """The stages that need no gauge. They are in the reduced axes, so all tasks share them."""

    may_need_a_gauge = True
    gauge_follows = False  # then the whole zone is scanned, while the group is being fitted

    def __init__(self, driver: Driver, settings: Settings, run: Run, axis: Array = Z_AXIS) -> None:
        """Add the fields, and average if asked. An exchange of one number points along ``axis``."""
        self.given, self.axis = run, axis
        run = changed_run(run, settings.supercell, settings.fields, settings.spin_order, axis)
        self.unsymmetrised: tuple[Model, Group] | None = None
        if settings.symmetrise:
            driver.progress("averaging over the group", 0, 1)
            plain = Crystal(driver, replace(settings, symmetrise=False), self.given, axis)
            group = require_group(run, plain.group)
            self.unsymmetrised, run = (run.model, group), averaged_over(group, run, settings)
        self.driver, self.settings, self.run = driver, settings, run
        self.files = RunFiles(run, settings.tie_tolerance)
        flat = run.model if settings.dimensions == 3 else without_vacuum_images(run.model, run.mesh)
        self.is_flattened = flat is not run.model
        self.compact = make_compact(flat, gathers=self.may_need_a_gauge)
        self.spectrum = Spectrum.of(self.compact, driver)
        self.prefers_natural_gauge = False
        self._coming_group: Callable[[], Group | None] | None = None

    @classmethod
    def load(cls, driver: Driver, settings: Settings, subject: Subject) -> Self:
        return cls(driver, settings, load_run(subject, settings.for_loading, driver.progress))

    @classmethod
    def load_for_positions(cls, driver: Driver, settings: Settings, subject: Subject) -> Self:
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

    def variant(self, run: Run) -> Self:
        """Make the problem of another model of the same crystal, with the same filling."""
        return type(self)(
            self.driver, replace(self.settings, occupied=self.n_occupied), run, self.axis
        )

    @property
    def bare(self) -> Self:
        """Return the problem of the crystal as the files give it, which alone they can speak of."""
        return self._without_changes if self.run.is_changed else self

    @cached_property
    def _without_changes(self) -> Self:
        assert self.run.changes
        origin, count = plain_model(self.run.changes.origin), self.settings.occupied
        run = replace(self.given, model=origin, changes=None, stated_fields=WtFields())
        each, rest = divmod(count, self.run.changes.n_cells) if isinstance(count, int) else (0, 1)
        own = replace(self.settings.without_changes(), occupied=None if rest else each)
        return type(self)(self.driver, own, run)

    @cached_property
    def has_insulating_origin(self) -> bool:
        """Tell whether the model is changed, and had a number of occupied bands before that."""
        with suppress(W90ConnError), hold_warnings():
            return self.run.is_changed and self.bare.n_occupied > 0
        return False

    @cached_property
    def fitted_group(self) -> Group | None:
        """Find the group that the hoppings and the energies allow; None for too large a model."""
        return (self._coming_group or self._group_finder())()

    @cached_property
    def group(self) -> Group | None:
        """Judge that group by what its misfit does to θ, as far as there is a gap to show it."""
        if (group := self.fitted_group) is None or (best := best_reversing(group)) is None:
            return group
        split, found = split_by(self.run.model, group, best), None
        if np.abs(split.at(GENERIC_POINTS)[0]).max() < EXACT:
            return judged(group, Asymmetry())
        with suppress(W90ConnError):
            inputs = self.driver, self.compact, self.n_occupied, split
            found = self.driver.stage(measure_asymmetry, *inputs, *self.small_mesh(_FIRST_POINTS))
            # A few points are enough to show an effect that is far below the model's error.
            if best not in group.members or _FAR_BELOW * found.at_most > found.model_error:
                found = self.driver.stage(measure_asymmetry, *inputs, *self.small_mesh())
        return judged(group, found)

    @cached_property
    def turns(self) -> Array:
        """List the matrices that may keep the bands, in the compact axes."""
        group = self.fitted_group
        return group.turns(self.compact.basis, roughly=True) if group else SAME_AXES[None]

    def start_on_the_group(self) -> None:
        """Let the group be fitted beside other work, since it keeps only one core busy."""
        if "fitted_group" not in vars(self):
            self._coming_group = self._coming_group or meanwhile(cache(self._group_finder()))

    def _group_finder(self) -> Callable[[], Group | None]:
        run, given = (replace(x, mesh_data=None) for x in (self.run, self.given))  # see make_room
        return partial(group_of, run, self.settings, given)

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

    @property
    def has_singular_gauge(self) -> bool:
        return self.smoothness is not None and not self.smoothness.is_smooth

    @cached_property
    def extent(self) -> Extent:
        if self.has_singular_gauge:
            return self.extent_for(0.0)  # the gap may be inverted by any coupling
        gaps = self.scan.minima.values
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
    def scan(self) -> GapScan:
        spectrum, count = self.spectrum, self.n_occupied
        turns = self.turns if is_worth_a_wedge(spectrum) and not self.gauge_follows else None
        scan: GapScan = self.driver.stage(scan_gap, spectrum, count, turns)
        if self.run.stated_fields.zeeman and len(scan.minima):
            bottom, top = gap_edges(self.spectrum, scan)
            require_unsplit_gap(self.run, top - bottom)
        return scan

    @cached_property
    def gap_edges(self) -> tuple[float, float]:
        return gap_edges(self.spectrum, self.scan)

    def hot_spots(
        self, compact: Compact, gauge: Gauge | None = None, *, with_weights: bool = False
    ) -> HotSpots:
        """Find where the bands or the gauge change fast, in the axes of ``compact``."""
        probed = [self.scan.boxes, self.scan.minima]
        probed += [gauge.boxes, gauge.minima] if gauge else []
        kpoints, rates = (np.vstack([getattr(x, y) for x in probed]) for y in ("centres", "rates"))
        # Where the bands are stationary, their curvature sets the rate, which the probes miss.
        rates = np.maximum(rates, _RATE_PER_RANGE * self.compact.ranges)
        weights = gauge.weights_around(kpoints) if gauge and with_weights else None
        if compact is self.compact:
            return HotSpots(kpoints, rates, weights)
        return HotSpots(
            self.compact.user_kpoint(kpoints), rates @ np.abs(self.compact.basis), weights
        )

    def small_mesh(self, most_points: float = np.inf) -> tuple[Stretch, Mesh]:
        """Choose a mesh that is fine enough for an estimate, and holds −k with every k."""
        stretch, model = fit_symmetric_stretch(self.hot_spots(self.compact)), self.compact.model
        varies, reach = np.asarray(model.rvectors.any(axis=0)), np.abs(model.rvectors).max(axis=0)
        enough = np.prod(_FEWEST_DIVISIONS + _DIVISIONS_PER_RATE * stretch.rates, where=varies)
        n_points = max(_FEWEST_POINTS, min(float(enough), _POINTS_PER_BOX * len(self.scan.boxes)))
        for_hoppings = np.prod(_DIVISIONS_PER_REACH * reach, where=varies)
        n_points = max(n_points, min(float(for_hoppings), _CHEAP_ELEMENTS / model.n_wann**2))
        return stretch, mesh_within(min(n_points, most_points), stretch.rates, varies)
