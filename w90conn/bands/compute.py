"""The bands of a crystal or of a film, and the spectrum of a surface, along a path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from w90conn.arrays import Array
from w90conn.bands.surface import HalfCrystal, SurfaceStates, spectral_function, surface_states
from w90conn.errors import InputError
from w90conn.films.result import (
    States,
    film_states,
    plane_lattice,
    plane_segments,
    showing_both_edges,
)
from w90conn.formats.bloch import read_eig
from w90conn.formats.win import PathSegment, read_win
from w90conn.model.paths import sample_path, special_segments
from w90conn.notes import hold_warnings, warn
from w90conn.options import Options, Settings, shows_options
from w90conn.pipeline.bands import spectrum_of, with_filling_if_any
from w90conn.pipeline.evidence import chosen_segments, energy_scale, provenance
from w90conn.pipeline.films import (
    Films,
    cut_films,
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
from w90conn.spelling import whole
from w90conn.zone.spectrum import Spectrum

_ENERGIES, _MOST_ENERGIES = 150, 5000  # in the window of a surface
_MOST_POINTS = 20000
_ON_THE_PATH = 1e-4  # reduced; k-points are often typed with five digits


@record
class BandsResult(States, Result):
    """Bands along a path. ``kind`` is ``crystal``, ``film`` or ``surface``.

    The k-points of a film or a surface are reduced in the two vectors of ``plane_lattice``.
    """

    command = "bands"
    _headline = "kind", "path_labels"

    kind: str = "crystal"
    band_edges: Array | None = quantity("eV")  # of the crystal, below and above its gap
    fermi_energy: float | None = quantity("eV")
    ab_initio_distances: Array | None = quantity("1/Å", in_json=False)
    ab_initio_energies: Array | None = quantity("eV", in_json=False)  # (distances, bands)

    miller: Array | None = quantity()
    plane_lattice: Array | None = quantity("Å")
    cut: float | None = quantity("Å")
    cut_between: str | None = None
    n_layers: int | None = quantity()
    thickness: float | None = quantity("Å")

    principal_cells: int | None = quantity()  # the farthest that a hopping reaches
    broadening: float | None = quantity("eV")
    spectral_energies: Array | None = quantity("eV", in_json=False)
    # Of the outermost cell, with shape (k, 2, energies); the bottom surface is first.
    spectral_function: Array | None = quantity("1/eV", in_json=False)
    surface_states: list[SurfaceStates] | None = quantity()


@shows_options
def compute_bands(
    subject: Subject,
    *,
    path: str | None = None,
    path_points: int = 200,
    surface: bool = False,
    window: Sequence[float] | None = None,
    broadening: float | None = None,
    **options: Unpack[Options],
) -> BandsResult:
    """Compute the bands of a crystal or a film, or the spectral function of a surface.

    No gap and no filling is needed.

    Parameters
    ----------
    path, path_points
        As in :func:`compute_connection`. A film or a surface has the special points of its plane.
    layers, cells, miller, cut
        As in :func:`compute_film`, with one thickness.
    surface
        Take the two half-infinite crystals that the cut leaves.
    window
        The lowest and the highest energy of the figure, in eV.
    broadening
        The half width of a surface's levels, in eV. The default is a 150th of the window.

    Returns
    -------
    BandsResult
        ``path_energies`` in eV, and for a film ``path_heights`` in Å. A surface has
        ``spectral_function`` and ``surface_states`` in their place.
    """

    def work(context: Context) -> BandsResult:
        _check(context.settings, path_points, surface, window, broadening)
        given = read_run(context, subject)
        if films := _films(context, given, surface):
            run, spectrum = films.run, films.spectrum
        else:
            run = prepare(context, given)
            run = with_filling_if_any(context, run, spectrum := spectrum_of(context, run))
        scale = energy_scale(context, run, spectrum)
        usual = scale.near if films else scale.whole
        result = assemble(
            BandsResult,
            [film_provenance(context, films) if films else provenance(context, run)],
            band_edges=scale.edges,
            fermi_energy=scale.fermi,
            energy_window=usual if window is None else np.array(window, float),
        )
        if run.cell_from is None:
            warn("the cell is unknown, so the path is that of a cube; give it with --structure")
        if films is None:
            return _of_crystal(result, run, spectrum, chosen_segments(run, path), path_points)
        stack, segments = films.stack, _segments_of(context, films, path)
        result = replace(
            result,
            miller=stack.levels.miller,
            plane_lattice=plane_lattice(films)[:2],
            cut=float(stack.levels.cuts[0]),
            cut_between=None if films.is_slab else stack.neighbours(),
        )
        if surface:
            return _of_surface(context, result, films, segments, path_points, broadening)
        result = _of_film(context, result, films, segments, path_points)
        return showing_both_edges(result) if window is None else result

    return run_task(work, options, [subject], surface)


def _check(
    settings: Settings,
    n_points: int,
    surface: bool,
    window: Sequence[float] | None,
    width: float | None,
) -> None:
    if whole("path_points", n_points) > _MOST_POINTS:
        raise InputError(f"--path-points must be at most {_MOST_POINTS}")
    if window is not None and not (np.shape(window) == (2,) and window[0] < window[1]):
        raise InputError("--window takes two energies in eV, the lower one first")
    if width is not None and not (surface and width >= 1e-5):
        raise InputError("--broadening goes with --surface, and takes an energy from 1e-5 eV up")
    if surface and (settings.layers or settings.cells):
        raise InputError("a half-infinite crystal has no thickness; leave out it or --surface")


def _films(context: Context, given: Run, surface: bool) -> Films | None:
    """Cut the crystal if that was asked for, or if it is a slab whose heights are known."""
    if not (surface or context.settings.has_a_cut):
        run = replace(given, dimensions=context.settings.dimensions)
        is_slab = extent_of(run, spectrum_of(context, run)).dimensions.value == 2
        if not is_slab or run.centres.rivals or run.cell_from is None:
            if context.settings.needs_a_film:
                raise InputError(
                    "top, bottom and --electric-field need a film; give --layers N or --cells N"
                )
            return None
    given.centres.settled(given.name, context="The states of a surface depend on where it is cut.")
    context = context.with_settings(cells=(1,)) if surface else context
    require_cut_to_suit(context, films := cut_films(context, given))
    if surface:
        return replace(films, fields=on_a_half_crystal(films.fields, context.settings))
    if len(films.thicknesses) != 1:
        raise InputError("give one thickness, with --layers N or --cells N; or give --surface")
    return films


def _segments_of(context: Context, films: Films, path: str | None) -> list[PathSegment]:
    """Take the path of the plane. A slab may have its own, in the axes of its run."""
    run, is_spelled = films.run, path not in (None, "auto")
    if films.is_slab and (path == "win" or (run.kpoint_path and not is_spelled)):
        to_plane = films.stack.basis.T * (1, 1, 0)
        return [(a, p @ to_plane, b, q @ to_plane) for a, p, b, q in chosen_segments(run, path)]
    if is_spelled:
        return special_segments(plane_lattice(films), path, in_plane=True)
    return plane_segments(films, fit_group(run, context.settings))


def _of_crystal(
    result: BandsResult, run: Run, spectrum: Spectrum, segments: list[PathSegment], n_points: int
) -> BandsResult:
    lattice = run.model.lattice
    path = sample_path(lattice, segments, n_points)
    distances, energies = energies_on_path(run, lattice, segments, path.ticks)
    return replace(
        result,
        path_distances=path.distances,
        path_labels=path.labels,
        path_ticks=path.ticks,
        path_kpoints=path.kpoints,
        path_energies=spectrum.energies(path.kpoints @ spectrum.compact.basis.T),
        ab_initio_distances=distances,
        ab_initio_energies=energies,
    )


def _of_film(
    context: Context, result: BandsResult, films: Films, segments: list[PathSegment], n_points: int
) -> BandsResult:
    assert result.energy_window is not None
    lattice, n_layers = plane_lattice(films), films.only_thickness
    path = sample_path(lattice, segments, n_points)
    states = film_states(context.driver, films, n_layers, path, result.energy_window)
    if films.is_slab:
        distances, energies = energies_on_path(films.run, lattice[:2], segments, path.ticks)
        result = replace(result, ab_initio_distances=distances, ab_initio_energies=energies)
    thickness = films.stack.thickness(n_layers)
    return replace(result, kind="film", n_layers=n_layers, thickness=thickness, **vars(states))


def _of_surface(
    context: Context,
    result: BandsResult,
    films: Films,
    segments: list[PathSegment],
    n_points: int,
    broadening: float | None,
) -> BandsResult:
    assert result.energy_window is not None
    low, high = window = result.energy_window
    broadening = broadening or float(high - low) / _ENERGIES
    # With steps wider than the broadening, a level could fall between two energies.
    count = max(_ENERGIES, round((high - low) / broadening))
    if count > _MOST_ENERGIES:
        raise InputError(
            f"--broadening {broadening:g} needs {count} energies from {low:.3f} to {high:.3f} eV; "
            f"give a larger one, or a --window of at most {_MOST_ENERGIES * broadening:g} eV"
        )
    crystal, energies = HalfCrystal.of(films), np.linspace(low, high, count + 1)
    coarse = sample_path(plane_lattice(films), segments, -(-n_points // 2))
    path, values = spectral_function(context.driver, crystal, coarse, energies, broadening)
    filled = None if result.band_edges is None else result.n_occupied
    return replace(
        result,
        kind="surface",
        path_distances=path.distances,
        path_labels=path.labels,
        path_ticks=path.ticks,
        path_kpoints=path.kpoints,
        principal_cells=crystal.n_cells,
        broadening=broadening,
        spectral_energies=energies,
        spectral_function=values,
        surface_states=surface_states(context.driver, films, crystal, filled, window),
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
