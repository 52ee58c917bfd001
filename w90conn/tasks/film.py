"""The Chern number of a film, layer by layer, and the Hall conductivity of its faces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from w90conn.accuracy.film_series import FilmSeries
from w90conn.arrays import Array
from w90conn.driver.core import Driver
from w90conn.pipeline.film import Cut, Films
from w90conn.pipeline.job import run_task
from w90conn.pipeline.problem import Problem
from w90conn.pipeline.settings import Options, Settings
from w90conn.results.base import SurveyedResult, quantity
from w90conn.runs.load import Subject


@dataclass(frozen=True, eq=False, kw_only=True)
class FilmResult(SurveyedResult):
    """One film. The gaps are its own; ``n_wann``, ``n_occupied`` and ``lattice`` are the run's.

    The top is the face that ``normal`` points out of, and x, y and the normal are right-handed.
    A field that ends in ``_error`` is that of the integral, and one in ``_thickness_error`` the
    distance from a thick film. If there are no surface values, ``surface_reason`` says why.
    """

    command = "film"

    is_slab: bool = False  # then the run was taken as it is
    miller: Array = quantity()
    normal: Array = quantity()
    cut: float = quantity("Å")  # the height of the bottom face in the crystal
    cut_between: str = ""
    cut_from: tuple[str, ...] = ()  # the settings of wt.in that gave the plane and the thickness
    n_layers: int = 0
    layers_per_cell: int = 1
    thickness: float = quantity("Å")
    film_lattice: Array = quantity("Å")  # the k-points of the gap are reduced in these axes
    film_functions: int = 0
    film_occupied: int = 0
    film_occupied_from: str = ""

    chern_number: int | None = quantity()
    hall_conductivity: float | None = quantity("e²/h")  # σ_xy = −C
    layer_heights: Array = quantity("Å")
    layer_chern: Array = quantity()
    layer_chern_error: float = quantity()
    surface_chern: Array | None = quantity()  # bottom, top
    surface_chern_error: float | None = quantity()
    surface_chern_thickness_error: float | None = quantity()
    surface_hall_conductivity: Array | None = quantity("e²/h")
    surface_reason: str | None = None
    theta_surface: float | None = quantity("rad")
    theta_surface_error: float | None = quantity("rad")
    theta_surface_thickness_error: float | None = quantity("rad")
    theta_times_thickness: float | None = quantity("rad Å")
    theta_times_thickness_error: float | None = quantity("rad Å")
    # α_zz × thickness, if the Chern number is zero; with no empty bands, only its first part.
    alpha_times_thickness: float | None = quantity("ps/m Å")
    alpha_times_thickness_error: float | None = quantity("ps/m Å")
    alpha_chern_simons_times_thickness: float | None = quantity("ps/m Å")
    alpha_kubo_times_thickness: float | None = quantity("ps/m Å")
    films: tuple[FilmResult, ...] | None = None  # if there are several; the last is this one


def compute_film(
    subject: Subject,
    *,
    layers: int | Sequence[int] | None = None,
    cells: int | Sequence[int] | None = None,
    miller: Sequence[int] | None = None,
    cut: float | None = None,
    **options: Unpack[Options],
) -> FilmResult:
    """The Chern markers of a film that is cut from a crystal, or of a slab in vacuum.

    The marker of function i is C_i = (2π/A) ⟨Re W_ii⟩ over the zone, where W is the Berry
    curvature of the occupied bands in the basis of the functions. No gauge is needed.

    Parameters
    ----------
    layers, cells
        One thickness or several: in the pieces between cuts like the chosen one, or in periods of
        the crystal. With neither, the film grows until its surface value settles.
    miller
        The plane, in the run's lattice vectors. The default is the one with the weakest bonds.
    cut
        The height of the bottom face along the normal, in Å. The default is the weakest place.
    **options
        The shared options of ``docs/api.md``. ``occupied`` counts the bands of the crystal.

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
        results = [
            FilmResult(**x) for x in (series.chosen() if films.thicknesses else series.grown())
        ]
        if len(results) == 1:
            return results[0]
        converged = all(x.converged for x in results[-len(films.thicknesses or [0]) :])
        return replace(results[-1], films=tuple(results), converged=converged)

    return run_task(work, options, [subject], chosen)
