"""The bands of a crystal or a film, the spectrum of a surface or an edge, and maps of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Unpack

import numpy as np

from w90conn.arrays import Array
from w90conn.bands.edge import cut_edge
from w90conn.bands.maps import halves_at, plane_axes, reduced_places, sample_map
from w90conn.bands.surface import (
    HalfCrystal,
    SurfaceStates,
    spectral_function,
    spectrum_at,
    surface_states,
)
from w90conn.errors import InputError
from w90conn.films.result import (
    Sheet,
    States,
    bare_path,
    film_states,
    plane_lattice,
    plane_segments,
    showing_both_edges,
    states_on_path,
)
from w90conn.formats.bloch import read_eig
from w90conn.formats.win import PathSegment, read_win
from w90conn.model.pairing import Sigma
from w90conn.model.paths import KPath, Zone, across_the_zone, listed_path, sample_path
from w90conn.notes import hold_warnings, warn
from w90conn.options import COLOURS, Options, shows_options
from w90conn.pipeline.bands import spectrum_of, with_filling_if_any, without_images_in_vacuum
from w90conn.pipeline.evidence import chosen_segments, energy_scale, is_spelled, provenance
from w90conn.pipeline.films import (
    Films,
    cut_films,
    cut_sigma,
    film_provenance,
    on_a_half_crystal,
    require_cut_to_suit,
)
from w90conn.pipeline.gap import extent_of
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import read_run
from w90conn.pipeline.prepare import prepare
from w90conn.pipeline.symmetry import fit_group
from w90conn.results.base import Result, assemble, quantity, record
from w90conn.runs.load import Subject
from w90conn.runs.run import Run
from w90conn.spelling import parse_miller, require_choice, whole
from w90conn.zone.spectrum import Spectrum

_ENERGIES, _MOST_ENERGIES = 150, 5000  # in the window of a surface
_MOST_POINTS, _FEWEST_ON_A_MAP = 20000, 50
_WIDTHS_OF_A_MAP = 50  # in the window; narrower lines would need too many points
_MAP_POINTS, _MAP_WORK = (1500, 12000), 5e7  # by default: the points, and those times functions²
_FAINT = 0.01  # of the peak that one whole state gives
_ON_THE_PATH = 1e-4  # reduced; k-points are often typed with five digits


@record
class BandsResult(States, Result):
    """Bands or a spectrum. ``kind`` is ``crystal``, ``film``, ``surface``, ``edge`` or ``map``.

    The k-points of a film or a surface are reduced in the two vectors of ``plane_lattice``, and
    those of an edge in ``edge_vector``. Listed k-points and a map have no ``path_labels``.
    """

    command = "bands"
    _headline = "kind", "path_labels"

    kind: str = "crystal"
    band_edges: Array | None = quantity("eV")  # below and above the gap of the crystal or layer
    fermi_energy: float | None = quantity("eV")
    ab_initio_distances: Array | None = quantity("1/Å", in_json=False)
    ab_initio_energies: Array | None = quantity("eV", in_json=False)  # (distances, bands)
    sigma_from: str | None = None

    miller: Array | None = quantity()
    plane_lattice: Array | None = quantity("Å")
    cut: float | None = quantity("Å")
    cut_between: str | None = None
    n_layers: int | None = quantity()
    thickness: float | None = quantity("Å")

    edge_vector: Array | None = quantity("Å")
    edge_normal: Array | None = quantity()  # it points out of the edge that is called the top
    edge_between: str | None = None

    principal_cells: int | None = quantity()  # the farthest that a hopping reaches
    broadening: float | None = quantity("eV")
    spectral_energies: Array | None = quantity("eV", in_json=False)
    # Of the outermost cell or of half a film, with shape (k, 2, energies); the bottom is first.
    spectral_function: Array | None = quantity("1/eV", in_json=False)
    spectral_spins: Array | None = quantity("1/eV", in_json=False)  # (k, 2, energies, 3)
    surface_states: list[SurfaceStates] | None = quantity()

    map_energy: float | None = quantity("eV")
    map_axes: Array | None = quantity()  # (2, 3): the Cartesian directions of kx and ky
    map_region: Array | None = quantity("1/Å")  # the ranges of kx and ky that the figure shows
    map_kpoints: Array | None = quantity("1/Å", in_json=False)  # (k, 2)


class _Request(NamedTuple):
    """The own arguments of :func:`compute_bands`."""

    kpoints: Any
    path: Any
    path_points: int
    surface: bool
    edge: Sequence[int] | None
    colour: str
    window: Sequence[float] | None
    broadening: float | None
    energy: float | None
    region: Sequence[float] | None
    map_points: int | None


@shows_options
def compute_bands(
    subject: Subject,
    *,
    kpoints: Any = None,
    path: Any = None,
    path_points: int = 200,
    surface: bool = False,
    edge: Sequence[int] | None = None,
    colour: str = "height",
    window: Sequence[float] | None = None,
    broadening: float | None = None,
    energy: float | None = None,
    region: Sequence[float] | None = None,
    map_points: int | None = None,
    **options: Unpack[Options],
) -> BandsResult:
    """Compute the bands of a crystal or a film, or the spectral function of a surface or an edge.

    No gap and no filling is needed.

    Parameters
    ----------
    kpoints, path, path_points
        As in :func:`compute_connection`. A film or a surface has two coordinates and the special
        points of its plane, and an edge has one coordinate.
    layers, cells, miller, cut
        As in :func:`compute_film`, with one thickness.
    surface
        Take the two half-infinite crystals that the cut leaves; of a layer or a film, the edges.
    edge
        The Miller indices of a plane that meets the layer or the film along the edge.
    colour
        ``"spin"`` adds the spin of the states.
    window
        The lowest and the highest energy of the figure, in eV.
    broadening
        The half width of a spectrum's levels, in eV. The default is a 150th of the window,
        or for a map a 50th.
    energy, region, map_points
        Map a surface or a film at this energy in eV, with so many k-points. The region is the
        lowest and the highest kx and then ky, in 1/Å; by default the whole zone is searched.

    Returns
    -------
    BandsResult
        ``path_energies`` in eV, ``path_spins``, and for a film ``path_heights`` in Å. A surface,
        an edge or a map has ``spectral_function`` and ``spectral_spins`` in their place.
    """
    asked = _Request(
        kpoints,
        path,
        path_points,
        surface,
        edge,
        colour,
        window,
        broadening,
        energy,
        region,
        map_points,
    )

    def work(context: Context) -> BandsResult:
        _check(asked)
        given = read_run(context, subject)
        if films := _films(context, given, asked):
            return _of_cut(context, films, asked)
        return _of_crystal(context, prepare(context, given), asked)

    return run_task(work, options, [subject], surface)


def _check(asked: _Request) -> None:
    require_choice("colour", asked.colour, COLOURS)
    if whole("path_points", asked.path_points) > _MOST_POINTS:
        raise InputError(f"--path-points must be at most {_MOST_POINTS}")
    if asked.map_points not in (None, *range(_FEWEST_ON_A_MAP, _MOST_POINTS + 1)):
        raise InputError(f"--map-points must be from {_FEWEST_ON_A_MAP} to {_MOST_POINTS}")
    if sum(x is not None for x in (asked.kpoints, asked.path, asked.energy)) > 1:
        raise InputError("give only one of --kpoints, --path and --energy")
    if asked.window is not None and not _are_ranges(asked.window, 1):
        raise InputError("--window takes two energies in eV, the lower one first")
    if (is_map := asked.energy is not None) and not isinstance(asked.energy, Real):
        raise InputError("--energy takes one energy in eV")
    if asked.region is not None and not (is_map and _are_ranges(asked.region, 2)):
        raise InputError(
            "--region goes with --energy, and takes the lowest and highest kx and then ky, in 1/Å"
        )
    if (width := asked.broadening) is not None and not (
        (asked.surface or is_map) and width >= 1e-5
    ):
        raise InputError(
            "--broadening goes with --surface or --energy, and takes an energy from 1e-5 eV up"
        )
    if asked.edge is not None and not asked.surface:
        raise InputError("--edge goes with --surface")


def _are_ranges(ends: Sequence[float], count: int) -> bool:
    return np.shape(ends) == (2 * count,) and bool(np.less(ends[::2], ends[1::2]).all())


def _films(context: Context, given: Run, asked: _Request) -> Films | None:
    """Cut the crystal if that was asked for, or if it is a slab whose heights are known."""
    settings = context.settings
    if not (asked.surface or settings.has_a_cut or asked.energy is not None):
        run = replace(given, dimensions=settings.dimensions)
        is_slab = extent_of(run, spectrum_of(context, run)).dimensions.value == 2
        if not is_slab or run.centres.rivals or run.cell_from is None:
            if settings.needs_a_film:
                raise InputError(
                    "top, bottom and --electric-field need a film; give --layers N or --cells N"
                )
            return None
    given.centres.settled(given.name, context="The states of a surface depend on where it is cut.")
    is_endless = asked.surface and not (settings.layers or settings.cells)
    films = cut_films(context.with_settings(cells=(1,)) if is_endless else context, given)
    if asked.surface and films.is_slab:  # its edge takes these two
        if settings.miller and asked.edge is not None:
            raise InputError("--miller and --edge both give the edge of a layer; use only one")
        context = context.with_settings(miller=None, cut=None)
    require_cut_to_suit(context, films)
    if is_endless and not films.is_slab:
        if asked.edge is not None:
            raise InputError("--edge is for a layer or a film; give --layers N or --cells N")
        return replace(films, fields=on_a_half_crystal(films.fields, settings), thicknesses=())
    if len(films.thicknesses) != 1:
        raise InputError("give one thickness, with --layers N or --cells N; or give --surface")
    return films


def _begun(
    context: Context, origin: Result, run: Run, spectrum: Spectrum, asked: _Request, *, is_cut: bool
) -> tuple[BandsResult, Sigma | None]:
    """Begin the result with the energies to show, and find σ if the spin is asked for."""
    assert run.changes
    order, scale = context.settings.spin_order, energy_scale(context, run, spectrum)
    sigma = run.changes.sigma_in_the_new_cell(order) if asked.colour == "spin" else None
    if run.cell_from is None:
        warn("the cell is unknown, so the path is that of a cube; give it with --structure")
    usual = scale.near if is_cut else scale.whole
    return assemble(
        BandsResult,
        [origin],
        band_edges=scale.edges,
        fermi_energy=scale.fermi,
        energy_window=usual if asked.window is None else np.array(asked.window, float),
        sigma_from=sigma.source if sigma else None,
    ), sigma


def _with_states(result: BandsResult, states: States, **others: Any) -> BandsResult:
    return replace(result, **{k: x for k, x in vars(states).items() if x is not None} | others)


def _listed(zone: Zone, kpoints: Any) -> KPath:
    if len(points := zone.points(kpoints)) > _MOST_POINTS:
        raise InputError(f"--kpoints lists {len(points)} points; give at most {_MOST_POINTS}")
    return listed_path(zone.lattice, points)


def _of_crystal(context: Context, run: Run, asked: _Request) -> BandsResult:
    run = with_filling_if_any(context, run, spectrum := spectrum_of(context, run))
    result, sigma = _begun(context, provenance(context, run), run, spectrum, asked, is_cut=False)
    lattice = run.model.lattice
    if asked.kpoints is None:
        segments = chosen_segments(run, spectrum, asked.path)
        path = sample_path(lattice, segments, asked.path_points)
        distances, energies = energies_on_path(run, lattice, segments, path.ticks)
        result = replace(result, ab_initio_distances=distances, ab_initio_energies=energies)
    else:
        path = _listed(Zone(lattice), asked.kpoints)
    if sigma is None:
        energies = spectrum.energies(path.kpoints @ spectrum.compact.basis.T)
        return _with_states(result, bare_path(path), path_energies=energies)
    model, flat = without_images_in_vacuum(run), np.zeros(run.model.n_wann)
    states = states_on_path(context.driver, model, flat, sigma, path, spectrum.closed_gap)
    return _with_states(result, states, path_heights=None)


def _of_cut(context: Context, films: Films, asked: _Request) -> BandsResult:
    """Describe the cut, and go on to the film, the surface, the edge or the map."""
    stack, layers = films.stack, films
    n_layers = films.only_thickness if films.thicknesses else None
    if asked.surface and n_layers:
        if asked.energy is not None:
            raise InputError("an edge has no map; leave out --surface for that of the layer")
        plane = None if asked.edge is None else parse_miller("edge", asked.edge)
        layers, films = cut_edge(context, films, plane)
    origin = film_provenance(context, layers)
    result, sigma = _begun(context, origin, films.run, films.spectrum, asked, is_cut=True)
    result = replace(
        result,
        miller=stack.levels.miller,
        plane_lattice=plane_lattice(layers)[:2],
        cut=float(stack.levels.cuts[0]),
        cut_between=None if layers.is_slab else stack.neighbours(),
        n_layers=n_layers,
        thickness=stack.thickness(n_layers) if n_layers else None,
    )
    # A spectrum needs σ within the outermost cell, and a film needs all of it.
    depth = films.stack.layers_per_cell if asked.surface else films.only_thickness
    sigma = cut_sigma(sigma, films.stack, depth) if sigma else None
    if not asked.surface and asked.energy is None:
        return _of_film(context, result, films, sigma, asked)
    spin = Sheet(sigma.rvectors, sigma.terms, films.stack.places(depth)) if sigma else None
    assert result.energy_window is not None
    parts = _ENERGIES if asked.energy is None else _WIDTHS_OF_A_MAP
    broadening = asked.broadening or float(np.ptp(result.energy_window)) / parts
    result = replace(result, broadening=broadening)
    if asked.energy is None:
        return _of_surface(context, result, films, spin, asked)
    return _of_map(context, result, films, spin, asked)


def _path_of_cut(
    context: Context, films: Films, asked: _Request, n_points: int
) -> tuple[KPath, list[PathSegment]]:
    """Lay the path of a plane or an edge. A slab may have its own, in the axes of its run."""
    run, lattice = films.run, plane_lattice(films)
    from_run = films.stack.basis.T * (1, 1, 0)
    zone = (
        Zone(lattice, 1) if films.is_edge else Zone(lattice, 2, from_run if films.is_slab else None)
    )
    if asked.kpoints is not None:
        return _listed(zone, asked.kpoints), []
    if is_spelled(asked.path):
        segments = zone.segments(asked.path)
    elif films.is_edge:
        segments = across_the_zone(np.array([0.5, 0, 0]))
    elif films.is_slab and (asked.path == "win" or run.kpoint_path):
        own = chosen_segments(run, films.spectrum, asked.path)
        segments = [(a, p @ from_run, b, q @ from_run) for a, p, b, q in own]
    else:
        segments = plane_segments(films, fit_group(run, context.settings))
    return sample_path(lattice, segments, n_points), segments


def _of_film(
    context: Context, result: BandsResult, films: Films, sigma: Sigma | None, asked: _Request
) -> BandsResult:
    assert result.energy_window is not None
    path, segments = _path_of_cut(context, films, asked, asked.path_points)
    states = film_states(
        context.driver, films, films.only_thickness, path, result.energy_window, sigma
    )
    if films.is_slab and segments:
        cell = plane_lattice(films)[:2]
        distances, energies = energies_on_path(films.run, cell, segments, path.ticks)
        result = replace(result, ab_initio_distances=distances, ab_initio_energies=energies)
    states = showing_both_edges(states) if asked.window is None else states
    return _with_states(result, states, kind="film")


def _of_surface(
    context: Context, result: BandsResult, films: Films, spin: Sheet | None, asked: _Request
) -> BandsResult:
    assert result.energy_window is not None
    assert result.broadening is not None
    window, broadening = result.energy_window, result.broadening
    low, high = window
    # With steps wider than the broadening, a level could fall between two energies.
    count = max(_ENERGIES, round((high - low) / broadening))
    if count > _MOST_ENERGIES:
        raise InputError(
            f"--broadening {broadening:g} needs {count} energies from {low:.3f} to {high:.3f} eV; "
            f"give a larger one, or a --window of at most {_MOST_ENERGIES * broadening:g} eV"
        )
    coarse = _path_of_cut(context, films, asked, -(-asked.path_points // 2))[0]
    crystal, energies = HalfCrystal.of(films), np.linspace(low, high, count + 1)
    job = partial(spectrum_at, crystal, spin, energies + 1j * broadening)
    path, values = spectral_function(context.driver, job, coarse)
    filling = films.run.filling
    filled = filling.value if filling and result.band_edges is not None else None
    states = surface_states(context.driver, films, crystal, filled, window)
    if films.is_edge:
        along, _, outward = plane_lattice(films)
        states = [x | {"kpoint": x["kpoint"][:1]} for x in states]
        result = replace(
            result,
            edge_vector=along,
            edge_normal=outward,
            edge_between=films.stack.neighbours(),
            fields=tuple(dict.fromkeys([*result.fields, *films.fields.words])),
            unused=(*result.unused, *films.fields.unused),
        )
    return replace(
        _with_spectrum(result, path, energies, values),
        kind="edge" if films.is_edge else "surface",
        principal_cells=crystal.n_cells,
        surface_states=states,
    )


def _of_map(
    context: Context, result: BandsResult, films: Films, spin: Sheet | None, asked: _Request
) -> BandsResult:
    assert asked.energy is not None
    assert result.broadening is not None
    energy, lattice = asked.energy + 1j * result.broadening, plane_lattice(films)
    if asked.surface:
        crystal = HalfCrystal.of(films)
        job, size = (
            partial(spectrum_at, crystal, spin, np.array([energy])),
            crystal.n_cells * crystal.n_outer,
        )
    else:
        film = Sheet.of(films.model(films.only_thickness))
        job, size = partial(halves_at, film, spin, energy), len(film.places) // 2 + 1
    n_points = int(asked.map_points or np.clip(_MAP_WORK / size**2, *_MAP_POINTS))
    region = None if asked.region is None else np.array(asked.region, float)
    region, places, values = sample_map(context.driver, job, lattice, region, n_points)
    if np.pi * result.broadening * values[..., 0].max() < _FAINT:
        warn(
            f"the map shows only faint tails, with hardly a state at {energy.real:g} eV; --energy "
            "is on the scale of the bands, and is not counted from the Fermi level"
        )
    path = listed_path(lattice, reduced_places(lattice, places))
    return replace(
        _with_spectrum(result, path, np.array([energy.real]), values),
        kind="map",
        map_energy=energy.real,
        map_axes=plane_axes(lattice[2]),
        map_region=region,
        map_kpoints=places,
    )


def _with_spectrum(result: BandsResult, path: KPath, energies: Array, values: Array) -> BandsResult:
    return replace(
        _with_states(result, bare_path(path)),
        spectral_energies=energies,
        spectral_function=values[..., 0],
        spectral_spins=values[..., 1:] if values.shape[-1] > 1 else None,
    )


def energies_on_path(
    run: Run, cell: Array, segments: Sequence[PathSegment], ticks: Array
) -> tuple[Array, Array] | tuple[None, None]:
    """Return the distances along the path and the energies there, if the files hold them.

    The path is reduced in the lattice vectors ``cell``, of which a slab has only two.
    """
    files = run.seed.files if run.seed else {}
    if run.is_changed or not {"eig", "win"} <= set(files):
        return None, None
    try:
        with hold_warnings():  # the run has given them already
            win, energies = read_win(files["win"]), read_eig(files["eig"])
        if win.kpoints is None or win.lattice is None or len(win.kpoints) != len(energies):
            raise InputError(f"{files['win']}: does not list the k-points of {files['eig']}")
    except InputError as error:
        warn(f"the ab initio energies are left out: {error}")
        return None, None
    mesh, met = win.kpoints @ np.rint(cell @ np.linalg.inv(win.lattice)).T % 1, {}
    for i, (_, first, _, last) in enumerate(segments):
        start, end = first[: len(cell)], last[: len(cell)]
        low, high, step = np.minimum(start, end), np.maximum(start, end), end - start
        cells = [np.arange(np.floor(a) - 1, b + 1) for a, b in zip(low, high, strict=True)]
        points = mesh[:, None] + np.stack(np.meshgrid(*cells), -1).reshape(-1, len(cell)) - start
        parts = (points @ step / (step @ step + 1e-30)).clip(0, 1)
        is_met = np.abs(points - parts[..., None] * step).max(axis=2) < _ON_THE_PATH
        for k, part in zip(np.nonzero(is_met)[0], parts[is_met], strict=True):
            distance = ticks[i] + part * (ticks[i + 1] - ticks[i])
            met[round(distance, 3), k] = distance
    order = sorted(met)
    return np.array([met[key] for key in order]), energies[[k for _, k in order]]
