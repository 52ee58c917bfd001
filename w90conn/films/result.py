"""The result for a film, and its states along a path, each with its mean height."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from w90conn.arrays import INVARIANT_POINTS_IN_PLANE, Array, dagger, pieces
from w90conn.driver.core import Driver
from w90conn.formats.win import PathSegment
from w90conn.model.group.decide import SAME_AXES, Group
from w90conn.model.lattice import integer_inverse
from w90conn.model.model import Model
from w90conn.model.pairing import Sigma
from w90conn.model.paths import KPath, Zone
from w90conn.pipeline.evidence import BandsOnPath
from w90conn.pipeline.films import Films
from w90conn.results.base import ScannedResult, quantity, record

_DEGENERATE = 10  # closed gaps, which makes about 1 meV in a real crystal
_ONE_HEIGHT = 0.02  # Å, within which two degenerate states cannot be told apart
_TASK_POINTS = 8


@record
class States(BandsOnPath):
    """Bands on a path, with all that their figure needs."""

    path_kpoints: Array | None = quantity("reduced", in_json=False)
    path_heights: Array | None = quantity("Å", in_json=False)  # above the bottom cut
    path_spins: Array | None = quantity(in_json=False)  # (k, bands, 3): ⟨σ⟩, Cartesian
    height_range: Array | None = quantity("Å", in_json=False)  # of the functions
    energy_window: Array | None = quantity("eV", in_json=False)


S = TypeVar("S", bound=States)


class Sheet(NamedTuple):
    """The Fourier terms of H, or of σ, for functions that repeat only in a plane.

    They may hold the rows of the first functions alone.
    """

    rvectors: Array
    terms: Array
    places: Array  # (N, 3): the centres; the first two coordinates are reduced

    @classmethod
    def of(cls, film: Model) -> Sheet:
        places = film.centres @ np.linalg.inv(film.lattice)
        return cls(film.rvectors, np.asarray(film.hamiltonian), places)

    def at(self, kpoint: Array) -> Array:
        """Return H(k) with the phases of the centres, which make equal layers look equal."""
        phases = np.exp(2j * np.pi * self.places[:, :2] @ kpoint[:2])
        summed = np.tensordot(np.exp(2j * np.pi * self.rvectors @ kpoint), self.terms, 1)
        return phases[: summed.shape[-2], None].conj() * summed * phases


def plane_lattice(films: Films) -> Array:
    """Return the film's two lattice vectors, and its unit normal."""
    stack = films.stack
    return np.vstack([stack.basis[:2] @ stack.crystal.lattice, stack.levels.normal])


def plane_segments(films: Films, group: Group | None) -> list[PathSegment]:
    """Return the standard path of the plane, with a detour to each invariant momentum unlike its.

    A crystal may have less symmetry than its lattice, and then a cone may lie off that path.
    """
    segments = Zone(plane_lattice(films), 2).segments()
    ends = [k for _, start, _, end in segments for k in (start, end)]
    corners = [k for k in ends if np.allclose(2 * k, np.rint(2 * k))]
    name = "M"
    rotations = group.rotations(films.stack.basis) if group else SAME_AXES[None]
    rotations = rotations[
        ~rotations[:, 2, :2].any(axis=1)
    ]  # these keep the direction of the normal
    for kpoint in INVARIANT_POINTS_IN_PLANE:
        steps = (np.array(corners) @ rotations - kpoint)[..., :2]
        if np.abs(steps - np.rint(steps)).max(axis=2).min() > 0.25:
            corners.append(kpoint)
            segments += detour(segments, name := f"{name}′", kpoint)
    return segments


def detour(segments: list[PathSegment], name: str, kpoint: Array) -> list[PathSegment]:
    """Return the segments that lead on from the end of a path to a k-point, and then to Γ."""
    return [(*segments[-1][2:], name, kpoint), (name, kpoint, "G", np.zeros(3))]


def bands_along_normal(films: Films, kpoint: Array, count: int) -> Array:
    """Return the crystal's energies (count, N) on the line that projects on a film's k-point."""
    line = kpoint + np.outer(np.arange(count) / count, (0, 0, 1))
    to_compact = integer_inverse(films.stack.basis).T @ films.spectrum.compact.basis.T
    return films.spectrum.energies(line @ to_compact)


def film_states(
    driver: Driver,
    films: Films,
    n_layers: int,
    path: KPath,
    window: Array,
    sigma: Sigma | None = None,
) -> States:
    """Find the energy, the mean height and with ``sigma`` the spin of a film's states on a path."""
    model = films.model(n_layers)
    heights = model.centres @ films.stack.levels.normal
    states = states_on_path(driver, model, heights, sigma, path, films.spectrum.closed_gap)
    return replace(
        states, height_range=np.array([heights.min(), heights.max()]), energy_window=window
    )


def states_on_path(
    driver: Driver,
    model: Model,
    heights: Array,
    sigma: Sigma | None,
    path: KPath,
    closed_gap: float,
) -> States:
    """Find the states of a model whose functions lie at these heights."""
    sheet = Sheet.of(model)
    spin = Sheet(sigma.rvectors, sigma.terms, sheet.places) if sigma else None
    job = partial(_states_at, sheet, spin, heights, _DEGENERATE * closed_gap)
    found = np.concatenate(list(driver.each(job, pieces(path.kpoints, _TASK_POINTS), "bands")))
    return replace(
        bare_path(path),
        path_energies=found[..., 0],
        path_heights=found[..., 1],
        path_spins=found[..., 2:] if sigma else None,
    )


def bare_path(path: KPath) -> States:
    """Record a path, as yet with no states on it."""
    return States(
        path_distances=path.distances,
        path_labels=path.labels,
        path_ticks=path.ticks,
        path_kpoints=path.kpoints,
    )


def showing_both_edges(states: S) -> S:
    """Widen the window until it holds bands on both sides, since a thin film has a wider gap."""
    assert states.energy_window is not None
    (low, high), energies = states.energy_window, states.path_energies
    middle, margin = (low + high) / 2, (high - low) / 5
    low = min(low, energies[energies < middle].max(initial=energies.min()) - margin)
    high = max(high, energies[energies > middle].min(initial=energies.max()) + margin)
    return replace(states, energy_window=np.array([low, high]))


def _states_at(
    sheet: Sheet, spin: Sheet | None, heights: Array, apart: float, kpoints: Array
) -> Array:
    """Return the energy, the height and any spin of each state, with shape (k, N, 2 or 5).

    Equal energies get the states of definite height. Where the heights are equal too, no single
    state is defined, so each gets the mean spin of them all.
    """
    found = np.empty((len(kpoints), len(heights), 5 if spin else 2))
    for kpoint, values in zip(kpoints, found, strict=True):
        energies, states = np.linalg.eigh(sheet.at(kpoint))
        values[:, 0], turned = energies, spin.at(kpoint) @ states if spin else None
        for run in _clusters(energies, apart):
            own, mixing = np.linalg.eigh(dagger(states[:, run]) * heights @ states[:, run])
            levels = (energies[run] - energies[run[0]]) @ np.abs(mixing) ** 2
            order = np.argsort(levels.round(9), kind="stable")
            values[run, 1] = own[order]
            if turned is not None:
                matrices = dagger(states[:, run] @ mixing) @ turned[..., run] @ mixing
                spins = np.einsum("cnn->nc", matrices).real.copy()
                for alike in _clusters(own, _ONE_HEIGHT):
                    spins[alike] = spins[alike].mean(axis=0)
                values[run, 2:] = spins[order]
    return found


def _clusters(rising: Array, apart: float) -> list[Array]:
    """Split the indices of sorted values wherever two neighbours are farther apart than this."""
    return np.split(np.arange(len(rising)), np.flatnonzero(np.diff(rising) > apart) + 1)


@record
class FilmResult(States, ScannedResult):
    """One film. The gaps are its own; ``n_wann``, ``n_occupied`` and ``lattice`` are the run's.

    The top is the surface that ``normal`` points out of, and x, y and the normal are right-handed.
    A field that ends in ``_error`` is that of the integral, and one in ``_thickness_error`` the
    distance from a thick film. If there are no surface values, ``surface_reason`` says why.
    """

    command = "film"
    _headline = "n_layers", "chern_number", "surface_chern"

    is_slab: bool = False  # then the run was taken as it is
    miller: Array = quantity()
    normal: Array = quantity()
    cut: float = quantity("Å")  # the height of the bottom surface in the crystal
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
