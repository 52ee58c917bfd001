"""The fields of the results for films of several thicknesses, which judge each other's faces."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from w90conn.accuracy.band_error import gap_is_in_doubt
from w90conn.errors import W90ConnError
from w90conn.notes import hold_warnings, warn
from w90conn.pipeline.evidence import gap_evidence, provenance
from w90conn.pipeline.film import Films
from w90conn.pipeline.problem import Problem
from w90conn.quantities.faces import (
    MOST_MIXING,
    decay_length,
    is_thick,
    layers_to_part,
    mixing_of_faces,
    refuse_chiral_side,
    require_insulator,
    thicker,
    thinner,
)
from w90conn.quantities.layers import Markers, integrate_markers
from w90conn.quantities.theta import PART_OF_THETA
from w90conn.results.base import ResultFields
from w90conn.units import PS_PER_M
from w90conn.zone.bands.chern import user_chern_numbers

_FIRST_CELLS = 2
_NO_INSULATOR = "gap-closes", "occupation"  # the errors that a film of one thickness alone can meet
_CLEARLY_WHOLE = 0.25
_CAUTION = 2  # the approach is an exponential times a power of the thickness
_NO_CLAIM = 0.5  # of a surface's Chern number, since θ is an angle


class _Found(NamedTuple):
    """All that is kept of a film, whose model is large."""

    fields: ResultFields
    markers: Markers
    has_surface: bool
    mixing: float
    warnings: list[str]


class FilmSeries:
    def __init__(self, films: Films) -> None:
        self.films, self.stack, self.settings = films, films.stack, films.bulk.settings
        self.found: dict[int, _Found] = {}
        self.parted_at = 0  # a number of layers at which the faces are known to part
        self.decay_length = decay_length(films)
        self.chern = np.zeros(3, int)
        if not films.is_slab:
            self.chern = user_chern_numbers(films.bulk.spectrum, films.bulk.survey)
            refuse_chiral_side(films, self.chern)

    def chosen(self) -> list[ResultFields]:
        """The thickest goes first, since it is the one that shows a gapless surface best."""
        *others, thickest = self.films.thicknesses
        rows = [self._fields(thickest)]
        for n_layers in others[::-1]:
            try:
                rows.append(self._fields(n_layers))
            except W90ConnError as error:
                if error.code not in _NO_INSULATOR:
                    raise
                warn(f"the film of {n_layers} layers is left out, since it is no insulator")
        return rows[::-1]

    def grown(self) -> list[ResultFields]:
        n_layers, rows = _FIRST_CELLS * self.stack.layers_per_cell, []
        self.films.require_room(n_layers)
        while True:
            rows.append(row := self._fields(n_layers))
            error, tol = row.get("theta_surface_thickness_error", np.inf), self.settings.tol
            if self.settings.tol_is_default and error < np.inf:
                tol = max(tol, PART_OF_THETA * abs(row["theta_surface"]))
            # What is left between two films may be only the errors of their integrals.
            if self.lack or error <= max(tol, 2 * row.get("theta_surface_error", 0)):
                return rows
            n_layers = max(self.parted_at, thicker(self.stack, n_layers))
            if not self.films.has_room(n_layers):
                warn(f"the surface has not settled, and {n_layers} layers need too much memory")
                return [*rows[:-1], row | {"converged": False}]

    @cached_property
    def is_in_doubt(self) -> bool:
        return gap_is_in_doubt(self.films.bulk)

    @property
    def lack(self) -> str | None:
        """The reason why no film of this crystal has surface values, if there is one."""
        if self.is_in_doubt:
            return "the ab initio mesh is too coarse to show the order of the bands"
        if self.chern.any():
            return f"the crystal has the Chern numbers {tuple(self.chern.tolist())}, and so no θ"
        return None

    def _fields(self, n_layers: int) -> ResultFields:
        fields, markers, has_surface, _, warnings = self._solve(n_layers)
        for warning in warnings:
            warn(f"in {n_layers} layers, {warning}")
        if self.lack:
            return fields | {"surface_reason": self.lack}
        if not has_surface:
            advice = "" if self.films.is_slab else f"; try {self.parted_at} layers"
            return fields | {"surface_reason": f"the two faces still feel each other{advice}"}
        if not len(markers.top):
            return fields | {"surface_reason": "the film has no inside"}
        top = float(markers.top[0])
        apart = min(_NO_CLAIM, max(np.abs(markers.top - top).max(), self._step(n_layers, top)))
        faces = np.array([fields["chern_number"] - top, top])
        return fields | dict(
            surface_chern=faces,
            surface_chern_error=markers.error,
            surface_chern_thickness_error=apart,
            surface_hall_conductivity=-faces,
            theta_surface=-2 * np.pi * top,
            theta_surface_error=2 * np.pi * markers.error,
            theta_surface_thickness_error=2 * np.pi * apart,
        )

    def _step(self, n_layers: int, top: float) -> float:
        """What is still to come, from the step since a film of two thirds of the thickness."""
        if self.films.is_slab:  # there is no other film, so its faces are taken as Dirac cones
            return (1 - math.sqrt(1 - self.found[n_layers].mixing ** 2)) / 2
        if (fewer := thinner(self.stack, n_layers)) <= self.stack.layers_per_cell:
            return _NO_CLAIM
        try:
            step = float(abs(self._solve(fewer).markers.top[0] - top))
        except W90ConnError as error:
            if error.code not in _NO_INSULATOR:
                raise
            return _NO_CLAIM
        periods = (n_layers - fewer) / self.stack.layers_per_cell
        left = np.exp(-periods / (self.decay_length + 1e-9))
        return step * max(1.0, _CAUTION * float(left / (1 - left)))

    def _solve(self, n_layers: int) -> _Found:
        if n_layers not in self.found:
            films, film = self.films, self.films.problem(n_layers)
            mixing = mixing_of_faces(films, film, n_layers)
            has_surface = mixing <= MOST_MIXING
            has_surface &= is_thick(self.stack, n_layers, self.decay_length)
            if has_surface:
                self.parted_at = min(self.parted_at or n_layers, n_layers)
            elif n_layers >= self.parted_at and not (films.is_slab or self.lack):
                self.parted_at = layers_to_part(films, film, n_layers, self.decay_length)
            unused = films.unused + require_insulator(films, film, n_layers)
            markers = integrate_markers(films, film, n_layers)
            self.is_in_doubt  # noqa: B018  (its warning is not this film's alone)
            with hold_warnings() as held:  # this film may only serve to judge another
                fields = self._describe(film, n_layers) | self._totals(film, n_layers, markers)
            fields |= dict(unused=(*fields["unused"], *unused), cut_from=tuple(films.obeyed))
            self.found[n_layers] = _Found(fields, markers, has_surface, mixing, held)
        return self.found[n_layers]

    def _describe(self, film: Problem, n_layers: int) -> ResultFields:
        stack, levels = self.stack, self.stack.levels
        edges, gaps = stack.first_level(np.arange(n_layers + 1)), gap_evidence(film)
        if "gap_minima_kpoints" in gaps:
            gaps["gap_minima_kpoints"][:, 2] = 0
        return dict(
            **provenance(self.films.bulk),
            **gaps,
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
            film_occupied_from=film.filling.source,
        )

    def _totals(self, film: Problem, n_layers: int, markers: Markers) -> ResultFields:
        total, error = float(markers.layers.sum()), markers.error
        chern: int | None = round(total)
        if self.is_in_doubt:
            chern = None
        elif abs(total - round(total)) + error > _CLEARLY_WHOLE:
            chern = int(user_chern_numbers(film.spectrum, film.survey)[2])
        fields: ResultFields = dict(
            converged=2 * np.pi * error <= self.settings.tol,
            n_kpoints=markers.n_points,
            chern_number=chern,
            hall_conductivity=None if chern is None else float(-chern),
            layer_chern=markers.layers,
            layer_chern_error=error,
        )
        if chern != 0:
            return fields
        scale = 2 * np.pi * self.stack.thickness(n_layers)
        theta, kubo = -scale * markers.moment, scale * markers.kubo
        fields |= dict(
            theta_times_thickness=theta,
            theta_times_thickness_error=scale * error,
            alpha_chern_simons_times_thickness=PS_PER_M * theta,
        )
        if film.n_occupied == film.run.model.n_wann:
            return fields
        return fields | dict(
            alpha_kubo_times_thickness=PS_PER_M * kubo,
            alpha_times_thickness=PS_PER_M * (theta + kubo),
            alpha_times_thickness_error=PS_PER_M * scale * error,
        )
