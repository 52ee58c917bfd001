"""The Chern number of a film, layer by layer, and the Hall conductivity of its surfaces.

The error of a surface value follows from the differences between films of several thicknesses.
"""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from w90conn.arrays import Array, eigh
from w90conn.driver.launch import allowed_memory
from w90conn.errors import UndefinedError, W90ConnError
from w90conn.films.markers import Markers, integrate_markers
from w90conn.films.parent import Parent, crystal_chern_numbers, decay_length, find_parent
from w90conn.films.result import (
    FilmResult,
    detour,
    film_states,
    plane_lattice,
    plane_segments,
    showing_both_edges,
)
from w90conn.films.surfaces import (
    MOST_MIXING,
    is_thick,
    layers_to_part,
    mixing_of_surfaces,
    require_insulator,
    scan_film,
    thicker,
    thinner,
)
from w90conn.model.group.decide import Group
from w90conn.model.paths import sample_path
from w90conn.notes import hold_warnings, log, warn
from w90conn.options import Options, shows_options
from w90conn.pipeline.bands import FilledBands, require_positions
from w90conn.pipeline.evidence import energy_scale, gap_evidence
from w90conn.pipeline.films import Films, bytes_of_a_film, cut_films, film_provenance, require_room
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import read_run
from w90conn.pipeline.symmetry import fit_group
from w90conn.results.base import Result, assemble
from w90conn.runs.load import Subject
from w90conn.runs.run import Run
from w90conn.theta.integral import PART_OF_THETA
from w90conn.units import PS_PER_M, wrap_reduced
from w90conn.zone.planes import user_chern_numbers
from w90conn.zone.scan import rotations_that_keep_the_bands

# A film that was refused before it had a thickness is drawn with about this many functions.
_PICTURE_FUNCTIONS, _FEWEST_CELLS, _MOST_CELLS = 200, 4, 24
_PATH_POINTS = 200
_FIRST_CELLS = 2
_NO_INSULATOR = "gap-closes", "occupation"  # the errors that a film of one thickness alone can meet
_CLEARLY_WHOLE = 0.25
_CAUTION = 2  # the approach is an exponential times a power of the thickness
# The diagonalisations that one film is worth: a fixed part, and one that its symmetry divides.
_FIXED_WORK, _USUAL_WORK = 1000, 9000
_LONG = 45  # seconds
_NO_CLAIM = 0.5  # of a surface's Chern number, since θ is an angle


@shows_options
def compute_film(
    subject: Subject,
    *,
    bands: bool = False,
    **options: Unpack[Options],
) -> FilmResult:
    """Compute the Chern markers of a film that is cut from a crystal, or of a slab in vacuum.

    The marker of function i is C_i = (2π/A) ⟨Re W_ii⟩ over the zone, where W is the Berry
    curvature of the occupied bands in the basis of the functions. No gauge is needed.
    ``occupied`` counts the bands of the crystal, not those of the film.

    Parameters
    ----------
    layers, cells
        One thickness or several: in the pieces between cuts like the chosen one, or in periods of
        the crystal. With neither, the film grows until its surface value settles.
    miller
        The plane, in the run's lattice vectors. The default is the one with the weakest bonds.
    cut
        The height of the bottom surface along the normal, in Å. The default is the weakest place.
    bands
        Also find the states along the standard path, with their heights, for :func:`plot_result`.

    Returns
    -------
    FilmResult
        For the thickest film. ``theta_surface`` = −2π ``surface_chern[1]`` is the crystal's θ
        modulo 2π, and σ_xy = −C e²/h.

    Raises
    ------
    UndefinedError
        The surface or the crystal has no gap.
    """
    if np.size(mesh := np.asarray(options.get("mesh"))) == 2:
        options["mesh"] = [*mesh.tolist(), 1]

    def work(context: Context) -> FilmResult:
        given, parent = require_positions(read_run(context, subject)), None
        try:
            result = _solved(context, parent := find_parent(context, given))
        except UndefinedError as error:
            if bands and error.code == "gap-closes":
                with suppress(W90ConnError):  # the refusal matters more than its picture
                    error.picture = _picture(context, given, parent, error.details.get("kpoint"))
            raise
        return _with_states(context, result, parent.films, parent.group) if bands else result

    return run_task(work, options, [subject])


def _solved(context: Context, parent: Parent) -> FilmResult:
    films = parent.films
    series = FilmSeries(parent, film_provenance(context, films, films.extent.dimensions))
    results = series.chosen() if films.thicknesses else series.grown()
    if len(results) == 1:
        return results[0]
    converged = all(x.converged for x in results[-len(films.thicknesses or [0]) :])
    return replace(results[-1], films=tuple(results), converged=converged)


def _picture(context: Context, given: Run, parent: Parent | None, kpoint: Any) -> FilmResult:
    """Find only the states of a film that was refused, on a path through the place at fault."""
    films = parent.films if parent else cut_films(context, given)
    if parent is None:  # the crystal itself has no gap
        kpoint = kpoint and films.stack.basis @ kpoint
    cells = min(max(_PICTURE_FUNCTIONS // films.run.model.n_wann, _FEWEST_CELLS), _MOST_CELLS)
    n_layers = max(films.thicknesses, default=cells * films.stack.layers_per_cell)
    require_room(context, films.stack, n_layers)
    result = FilmResult(seedname=films.run.name, n_layers=n_layers)
    group = parent.group if parent else fit_group(films.run, context.settings)
    return _with_states(
        context, result, films, group, None if kpoint is None else np.multiply(kpoint, (1, 1, 0))
    )


def _with_states(
    context: Context,
    result: FilmResult,
    films: Films,
    group: Group | None,
    through: Array | None = None,
) -> FilmResult:
    lattice = plane_lattice(films)
    segments = plane_segments(films, group)
    if through is not None:
        corners = np.array([segment[i] for segment in segments for i in (1, 3)])
        if np.abs(wrap_reduced(corners - through)).max(axis=1).min() > 1e-3:
            segments += detour(segments, "k*", through)
    path, window = (
        sample_path(lattice, segments, _PATH_POINTS),
        energy_scale(context, films.run, films.spectrum).near,
    )
    states = film_states(context.driver, films, result.n_layers, path, window)
    return replace(result, **vars(showing_both_edges(states)))


class _Found(NamedTuple):
    """All that is kept of a solved film, since its model is large."""

    result: FilmResult
    markers: Markers
    has_surface: bool
    mixing: float
    warnings: list[str]


class FilmSeries:
    """Solves films of one crystal, each of them once, and compares their surfaces."""

    def __init__(self, parent: Parent, origin: Result) -> None:
        self.parent, self.films, self.stack = parent, parent.films, parent.stack
        self.origin, self.settings = origin, parent.context.settings
        self.found: dict[int, _Found] = {}
        self.parted_at = 0  # a number of layers at which the surfaces are known to part
        self.decay_length = decay_length(parent)
        self.chern = crystal_chern_numbers(parent)
        self.is_only_thin = False  # whether thicker films are metals, since the surfaces are offset

    def chosen(self) -> list[FilmResult]:
        """Solve the films asked for, the thickest first: it shows a gapless surface best."""
        *others, thickest = self.films.thicknesses
        rows = [self._with_surfaces(thickest)]
        for n_layers in others[::-1]:
            try:
                rows.append(self._with_surfaces(n_layers))
            except W90ConnError as error:
                if error.code not in _NO_INSULATOR:
                    raise
                warn(f"the film of {n_layers} layers is left out, since it is no insulator")
        return rows[::-1]

    def grown(self) -> list[FilmResult]:
        n_layers, rows = _FIRST_CELLS * self.stack.layers_per_cell, []
        require_room(self.parent.context, self.stack, n_layers)
        while True:
            rows.append(row := self._with_surfaces(n_layers))
            if self.lack or self._has_settled(row):
                return rows
            n_layers = max(self.parted_at, thicker(self.stack, n_layers))
            if bytes_of_a_film(self.parent.context, self.stack, n_layers) > allowed_memory():
                warn(f"the surface has not settled, and {n_layers} layers need too much memory")
                return [*rows[:-1], replace(row, converged=False)]

    def _has_settled(self, film: FilmResult) -> bool:
        if (error := film.theta_surface_thickness_error) is None:
            return False
        part = PART_OF_THETA * abs(film.theta_surface or 0) * self.settings.tol_is_default
        # What is left between two films may be only the errors of their integrals.
        return error <= max(self.settings.tol, part, 2 * (film.theta_surface_error or 0))

    @property
    def lack(self) -> str | None:
        """Say why no film of this crystal has surface values, if that is so."""
        if self.parent.is_in_doubt:
            return "the ab initio mesh is too coarse to show the order of the bands"
        if self.chern.any():
            return f"the crystal has the Chern numbers {tuple(self.chern.tolist())}, and so no θ"
        if self.is_only_thin:
            return "the gap comes from the mixing of the surfaces, and closes in thicker films"
        return None

    def _with_surfaces(self, n_layers: int) -> FilmResult:
        result, markers, has_surface, _, warnings = self._solve(n_layers)
        for warning in warnings:
            warn(f"in {n_layers} layers, {warning}")
        if self.lack:
            return replace(result, surface_reason=self.lack)
        if not has_surface:
            advice = "" if self.films.is_slab else f"; try {self.parted_at} layers"
            return replace(result, surface_reason=f"the two surfaces still feel each other{advice}")
        if not len(markers.top):
            return replace(result, surface_reason="the film has no inside")
        top = float(markers.top[0])
        apart = min(_NO_CLAIM, max(np.abs(markers.top - top).max(), self._step(n_layers, top)))
        surfaces = np.array([(result.chern_number or 0) - top, top])
        return replace(
            result,
            surface_chern=surfaces,
            surface_chern_error=markers.error,
            surface_chern_thickness_error=apart,
            surface_hall_conductivity=-surfaces,
            theta_surface=-2 * np.pi * top,
            theta_surface_error=2 * np.pi * markers.error,
            theta_surface_thickness_error=2 * np.pi * apart,
        )

    def _step(self, n_layers: int, top: float) -> float:
        """Estimate how far a surface has still to go, from its step since a thinner film."""
        if self.films.is_slab:  # there is no other film, so its surfaces are taken as Dirac cones
            return (1 - math.sqrt(1 - self.found[n_layers].mixing ** 2)) / 2
        if (fewer := thinner(self.stack, n_layers)) <= self.stack.layers_per_cell:
            return _NO_CLAIM
        own = self.found[n_layers].markers
        try:
            other = self._solve(fewer, None if fewer in self.films.thicknesses else own).markers
        except W90ConnError as error:
            if error.code not in _NO_INSULATOR:
                raise
            return _NO_CLAIM
        is_rougher = other.tol > own.tol
        step = math.hypot(other.top[0] - top, other.error * is_rougher)
        periods = (n_layers - fewer) / self.stack.layers_per_cell
        left = np.exp(-periods / (self.decay_length + 1e-9))
        return step * max(1.0, _CAUTION * float(left / (1 - left)))

    def _solve(self, n_layers: int, judged: Markers | None = None) -> _Found:
        if n_layers not in self.found:
            parent, bands = self.parent, self.parent.film(n_layers)
            _foretell(parent, bands, n_layers)
            film = scan_film(parent, bands, n_layers)
            mixing = mixing_of_surfaces(self.stack, film, n_layers)
            has_surface = mixing <= MOST_MIXING
            has_surface &= is_thick(self.stack, n_layers, self.decay_length)
            if has_surface:
                self.parted_at = min(self.parted_at or n_layers, n_layers)
            elif n_layers >= self.parted_at and not (self.films.is_slab or self.lack):
                self._follow_the_gap(film, n_layers)
            unused = require_insulator(parent, film, n_layers)
            markers = integrate_markers(parent, film, n_layers, judged)
            with hold_warnings() as held:  # this film may only serve to judge another
                result = self._with_totals(self._describe(film, n_layers, unused), film, markers)
            self.found[n_layers] = _Found(result, markers, has_surface, mixing, held)
        return self.found[n_layers]

    def _follow_the_gap(self, film: Insulator, n_layers: int) -> None:
        """Find where the surfaces part. A film that was asked for stands even if they cross."""
        try:
            self.parted_at = layers_to_part(self.parent, film, n_layers, self.decay_length)
        except UndefinedError as error:
            is_offset = "face_gaps" in error.details or self.films.fields.offsetting
            if not (is_offset and n_layers in self.films.thicknesses):
                raise
            self.is_only_thin = True

    def _describe(self, film: Insulator, n_layers: int, unused: list[str]) -> FilmResult:
        stack, levels = self.stack, self.stack.levels
        edges, gaps = stack.first_level(np.arange(n_layers + 1)), gap_evidence(film)
        if gaps.gap_minima_kpoints is not None:
            gaps.gap_minima_kpoints[:, 2] = 0
        return assemble(
            FilmResult,
            [self.origin, gaps],
            unused=(*self.origin.unused, *unused),
            cut_from=self.films.obeyed,
            is_slab=self.films.is_slab,
            miller=levels.miller,
            normal=levels.normal,
            cut=float(levels.cuts[0]),
            cut_between=stack.neighbours(),
            n_layers=n_layers,
            layers_per_cell=stack.layers_per_cell,
            thickness=stack.thickness(n_layers),
            layer_heights=(stack.height_of(edges[:-1]) + stack.height_of(edges[1:] - 1)) / 2,
            film_lattice=film.run.model.lattice,
            film_functions=film.run.model.n_wann,
            film_occupied=film.n_occupied,
            film_occupied_from=film.run.filling.source if film.run.filling else "",
        )

    def _with_totals(self, result: FilmResult, film: Insulator, markers: Markers) -> FilmResult:
        total, error = float(markers.layers.sum()), markers.error
        chern: int | None = round(total)
        if self.parent.is_in_doubt:
            chern = None
        elif abs(total - round(total)) + error > _CLEARLY_WHOLE:
            chern = int(user_chern_numbers(film.spectrum, film.scan)[2])
        result = replace(
            result,
            converged=2 * np.pi * error <= markers.tol,
            settings=result.settings | {"tol": markers.tol},
            n_kpoints=markers.n_points,
            chern_number=chern,
            hall_conductivity=None if chern is None else float(-chern),
            layer_chern=markers.layers,
            layer_chern_error=error,
        )
        if chern != 0:
            return result
        scale = 2 * np.pi * result.thickness
        theta, kubo = -scale * markers.moment, scale * markers.kubo
        result = replace(
            result,
            theta_times_thickness=theta,
            theta_times_thickness_error=scale * error,
            alpha_chern_simons_times_thickness=PS_PER_M * theta,
        )
        if not film.has_empty_bands:
            return result
        return replace(
            result,
            alpha_kubo_times_thickness=PS_PER_M * kubo,
            alpha_times_thickness=PS_PER_M * (theta + kubo),
            alpha_times_thickness_error=PS_PER_M * scale * error,
        )


def _foretell(parent: Parent, film: FilledBands, n_layers: int) -> None:
    """Say how long a film will take, from the time of one diagonalisation, if that is long."""
    hamiltonian = film.spectrum.fields.hamiltonian_at(np.full((1, 3), 0.1)).astype(np.complex64)
    start = time.perf_counter()
    eigh(hamiltonian)
    each = (time.perf_counter() - start) / parent.context.driver.n_threads
    if parent.context.settings.mesh or _USUAL_WORK * each < _LONG:
        return
    rotations = rotations_that_keep_the_bands(
        film.spectrum, film.n_occupied, parent.rotations(film)
    )
    if (seconds := (_FIXED_WORK + _USUAL_WORK / len(rotations)) * each) > _LONG:
        tighter = (
            "" if parent.context.settings.tol_is_default else ", and longer at a --tol below 1e-2"
        )
        log.info("%d layers should take about %.0f min%s", n_layers, seconds / 60, tighter)
