"""The Chern number of a film, layer by layer, and the Hall conductivity of its faces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from w90conn.driver.core import Driver
from w90conn.films.cut import Cut, Films
from w90conn.films.result import FilmResult
from w90conn.films.series import FilmSeries
from w90conn.options import Options, shows_options
from w90conn.pipeline.job import run_task
from w90conn.pipeline.problem import Problem
from w90conn.pipeline.settings import Settings
from w90conn.runs.load import Subject


@shows_options
def compute_film(
    subject: Subject,
    *,
    layers: int | Sequence[int] | None = None,
    cells: int | Sequence[int] | None = None,
    miller: Sequence[int] | None = None,
    cut: float | None = None,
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
    chosen = Cut(layers, cells, miller, cut)

    def work(driver: Driver, settings: Settings) -> FilmResult:
        films = Films(Problem.load_for_positions(driver, settings, subject), chosen)
        series = FilmSeries(films)
        results = series.chosen() if films.thicknesses else series.grown()
        if len(results) == 1:
            return results[0]
        converged = all(x.converged for x in results[-len(films.thicknesses or [0]) :])
        return replace(results[-1], films=tuple(results), converged=converged)

    return run_task(work, options, [subject], chosen)
