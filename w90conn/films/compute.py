"""The Chern number of a film, layer by layer, and the Hall conductivity of its faces."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from w90conn.arrays import Array
from w90conn.driver.core import Driver
from w90conn.errors import UndefinedError, W90ConnError
from w90conn.films.cut import Cut, Films
from w90conn.films.result import FilmResult
from w90conn.films.series import FilmSeries
from w90conn.films.states import (
    detour,
    film_states,
    plane_lattice,
    plane_segments,
    showing_both_edges,
)
from w90conn.model.paths import sample_path
from w90conn.options import CUT_OPTIONS, Settings, shows_options
from w90conn.pipeline.job import run_task
from w90conn.pipeline.paths import energy_scale
from w90conn.pipeline.problem import Problem
from w90conn.runs.load import Subject

# A film that was refused before it had a thickness is drawn with about this many functions.
_PICTURE_FUNCTIONS, _FEWEST_CELLS, _MOST_CELLS = 200, 4, 24
_PATH_POINTS = 200


@shows_options
def compute_film(
    subject: Subject,
    *,
    bands: bool = False,
    **options: Any,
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
        The height of the bottom face along the normal, in Å. The default is the weakest place.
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
    chosen = Cut(*map(options.get, CUT_OPTIONS))

    def work(driver: Driver, settings: Settings) -> FilmResult:
        problem, films = Problem.load_for_positions(driver, settings, subject), None
        try:
            result = _solved(films := Films(problem, chosen))
        except UndefinedError as error:
            if bands and error.code == "gap-closes":
                with suppress(W90ConnError):  # the refusal matters more than its picture
                    error.picture = _picture(problem, chosen, films, error.details.get("kpoint"))
            raise
        return _with_states(result, films) if bands else result

    return run_task(work, options, [subject], chosen, cuts_films=True)


def _solved(films: Films) -> FilmResult:
    series = FilmSeries(films)
    results = series.chosen() if films.thicknesses else series.grown()
    if len(results) == 1:
        return results[0]
    converged = all(x.converged for x in results[-len(films.thicknesses or [0]) :])
    return replace(results[-1], films=tuple(results), converged=converged)


def _picture(problem: Problem, cut: Cut, films: Films | None, kpoint: Any) -> FilmResult:
    """Find only the states of a film that was refused, on a path through the place at fault."""
    if films is None:  # the crystal itself has no gap
        films = Films(problem, cut, needs_gap=False)
        kpoint = kpoint and films.stack.basis @ kpoint
    cells = min(max(_PICTURE_FUNCTIONS // problem.run.model.n_wann, _FEWEST_CELLS), _MOST_CELLS)
    n_layers = max(films.thicknesses, default=cells * films.stack.layers_per_cell)
    films.require_room(n_layers)
    result = FilmResult(seedname=problem.run.name, n_layers=n_layers)
    return _with_states(result, films, None if kpoint is None else np.multiply(kpoint, (1, 1, 0)))


def _with_states(result: FilmResult, films: Films, through: Array | None = None) -> FilmResult:
    lattice = plane_lattice(films)
    segments = plane_segments(films)
    if through is not None:
        corners = np.array([segment[i] for segment in segments for i in (1, 3)])
        if np.abs((corners - through + 0.5) % 1 - 0.5).max(axis=1).min() > 1e-3:
            segments += detour(segments, "k*", through)
    path, window = sample_path(lattice, segments, _PATH_POINTS), energy_scale(films.bulk).near
    states = film_states(films, result.n_layers, path, window)
    return replace(result, **vars(showing_both_edges(states)))
