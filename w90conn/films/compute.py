"""The Chern number of a film, layer by layer, and the Hall conductivity of its faces."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import UndefinedError, W90ConnError
from w90conn.films.parent import Parent, find_parent
from w90conn.films.result import FilmResult
from w90conn.films.series import FilmSeries
from w90conn.films.states import (
    detour,
    film_states,
    plane_lattice,
    plane_segments,
    showing_both_edges,
)
from w90conn.model.group.decide import Group
from w90conn.model.paths import sample_path
from w90conn.options import Options, shows_options
from w90conn.pipeline.bands import require_positions
from w90conn.pipeline.films import Films, cut_films, film_provenance, require_room
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import read_run
from w90conn.pipeline.paths import energy_scale
from w90conn.pipeline.symmetry import fit_group
from w90conn.runs.load import Subject
from w90conn.runs.run import Run

# A film that was refused before it had a thickness is drawn with about this many functions.
_PICTURE_FUNCTIONS, _FEWEST_CELLS, _MOST_CELLS = 200, 4, 24
_PATH_POINTS = 200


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
        if np.abs((corners - through + 0.5) % 1 - 0.5).max(axis=1).min() > 1e-3:
            segments += detour(segments, "k*", through)
    path, window = (
        sample_path(lattice, segments, _PATH_POINTS),
        energy_scale(context, films.run, films.spectrum).near,
    )
    states = film_states(context.driver, films, result.n_layers, path, window)
    return replace(result, **vars(showing_both_edges(states)))
