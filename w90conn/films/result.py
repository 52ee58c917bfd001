"""The result for a film."""

from __future__ import annotations

from w90conn.arrays import Array
from w90conn.films.states import States
from w90conn.results.base import ScannedResult, quantity, record


@record
class FilmResult(States, ScannedResult):
    """One film. The gaps are its own; ``n_wann``, ``n_occupied`` and ``lattice`` are the run's.

    The top is the face that ``normal`` points out of, and x, y and the normal are right-handed.
    A field that ends in ``_error`` is that of the integral, and one in ``_thickness_error`` the
    distance from a thick film. If there are no surface values, ``surface_reason`` says why.
    """

    command = "film"
    _headline = "n_layers", "chern_number", "surface_chern"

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
