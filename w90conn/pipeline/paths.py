"""The path through the zone along which a result's bands are drawn, and the energies to show."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.win import PathSegment
from w90conn.model.paths import KPath, sample_path, special_segments
from w90conn.pipeline.job import Context
from w90conn.results.base import quantity, record
from w90conn.runs.run import Run
from w90conn.zone.scan import BandRanges, band_edges
from w90conn.zone.spectrum import Spectrum

_PATH_POINTS = 240
_SEGMENTS = 5  # of ASE's path; more do not fit a figure
_MARGIN = 0.5  # eV that a figure shows on each side of a gap


@record
class BandsOnPath:
    """The bands that are stored with a result, so that it can be plotted later."""

    path_distances: Array = quantity("1/Å", in_json=False)
    path_labels: tuple[str, ...] = quantity(in_json=False)
    path_ticks: Array = quantity("1/Å", in_json=False)
    path_energies: Array = quantity("eV", in_json=False)


def bands_on_path(path: KPath, energies: Array) -> BandsOnPath:
    return BandsOnPath(
        path_distances=path.distances,
        path_labels=path.labels,
        path_ticks=path.ticks,
        path_energies=energies,
    )


def chosen_segments(run: Run, path: str | None) -> list[PathSegment]:
    """Return the path that ``--path`` spells, or else the run's own, or else ASE's."""
    if path == "win" and not run.kpoint_path:
        raise InputError(f"{run.name}.win: has no kpoint_path block; add one, or spell the --path")
    if path in (None, "auto", "win"):
        return list(run.kpoint_path or special_segments(run.model.lattice))
    return special_segments(run.model.lattice, path)


def band_path(run: Run, through: Array | None = None) -> KPath:
    """Sample the run's own path or ASE's, after a line to Γ ``through`` a point that is off it."""
    lattice = run.model.lattice
    segments = list(run.kpoint_path or special_segments(lattice)[:_SEGMENTS])
    corners = [np.zeros(3), *(s[i] for s in segments for i in (1, 3))]
    if through is not None and not any(np.allclose(through, k, atol=1e-3) for k in corners):
        segments.insert(0, ("k*", through, "G", np.zeros(3)))
        if (size := np.abs(through).max()) < 0.25:
            segments.insert(0, ("", through * 0.3 / size, "k*", through))
    return sample_path(lattice, segments, _PATH_POINTS)


class EnergyScale(NamedTuple):
    """The energies in eV at which a figure should look. What is unknown is None."""

    edges: Array | None  # the top of the occupied bands and the bottom of the empty ones
    fermi: float | None
    whole: Array  # a window that holds all bands
    near: Array  # one about the gap, or else the Fermi level


def energy_scale(context: Context, run: Run, spectrum: Spectrum) -> EnergyScale:
    """Find the gap or the Fermi level, as far as the options and the files give them."""
    bands, settings = BandRanges(spectrum), context.settings
    count = run.filling.value if run.filling else None
    stated = [level.energy for level in run.filling_clues.levels]
    fermi = next(iter(stated), None) if settings.fermi is None else settings.fermi
    low, high = bands.lowest[0], bands.highest[-1]
    near = whole = np.array([low, high]) + np.array([-1, 1]) * max(0.04 * (high - low), 0.01)
    edges = None
    if count and count < len(bands.lowest):
        steps = np.broadcast_to(bands.step, bands.kpoints.shape)
        samples = bands.energies[:, count - 1 : count + 1]
        edges = np.array(band_edges(spectrum, count, bands.kpoints, samples, steps))
        near = np.sort(edges) + np.array([-1, 1]) * max(_MARGIN, (edges[1] - edges[0]) / 2)
    elif fermi is not None and low < fermi < high:
        near = fermi + np.array([-2, 2]) * _MARGIN
    return EnergyScale(edges, fermi, whole, near.clip(*whole))
