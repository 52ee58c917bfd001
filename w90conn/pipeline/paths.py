"""The path through the zone along which a result's bands are drawn."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.model.paths import KPath, sample_path, special_segments
from w90conn.pipeline.problem import Problem
from w90conn.results.base import quantity, record

_PATH_POINTS = 240
_SEGMENTS = 5  # of ASE's path; more do not fit a figure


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


def band_path(problem: Problem, through: Array | None = None) -> KPath:
    """Sample the run's own path or ASE's, after a line to Γ ``through`` a point that is off it."""
    lattice = problem.run.model.lattice
    segments = list(problem.run.kpoint_path or special_segments(lattice)[:_SEGMENTS])
    corners = [np.zeros(3), *(s[i] for s in segments for i in (1, 3))]
    if through is not None and not any(np.allclose(through, k, atol=1e-3) for k in corners):
        segments.insert(0, ("k*", through, "G", np.zeros(3)))
        if (size := np.abs(through).max()) < 0.25:
            segments.insert(0, ("", through * 0.3 / size, "k*", through))
    return sample_path(lattice, segments, _PATH_POINTS)
