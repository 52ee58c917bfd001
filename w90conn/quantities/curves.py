"""The curves and the slice that are stored with θ, so that it can be plotted later."""

from __future__ import annotations

from functools import partial

import numpy as np

from w90conn.arrays import Array, dagger, pieces
from w90conn.driver.core import task_points
from w90conn.model.fields import PointFields, TrialSeries
from w90conn.model.lattice import reciprocal
from w90conn.model.paths import KPath, sample_path, special_segments
from w90conn.pipeline.problem import Problem
from w90conn.results.base import ResultFields
from w90conn.zone.integration.integrands import theta_density

_PATH_POINTS = 240
_SLICE_ROWS = 4  # in one task, which passes over the whole Fourier table
_SEGMENTS = 5  # of ASE's path; more do not fit a figure


def band_path(problem: Problem, through: Array | None = None) -> KPath:
    """The run's own path or ASE's; it starts with a line to Γ ``through`` a point off it."""
    lattice = problem.run.model.lattice
    segments = list(problem.run.kpoint_path or special_segments(lattice)[:_SEGMENTS])
    corners = [np.zeros(3), *(s[i] for s in segments for i in (1, 3))]
    if through is not None and not any(np.allclose(through, k, atol=1e-3) for k in corners):
        segments.insert(0, ("k*", through, "G", np.zeros(3)))
        if (size := np.abs(through).max()) < 0.25:
            segments.insert(0, ("", through * 0.3 / size, "k*", through))
    return sample_path(lattice, segments, _PATH_POINTS)


def path_fields(path: KPath) -> ResultFields:
    return dict(path_distances=path.distances, path_labels=path.labels, path_ticks=path.ticks)


def bands_and_slice(problem: Problem) -> ResultFields:
    """Bands and σ_min along a path, and the density on a plane through the hardest point."""
    compact, boxes, fields = problem.compact, problem.gauge.boxes, problem.spectrum.fields
    rates = boxes.rates
    hardest = boxes.centres[rates.sum(axis=1).argmax()]
    minima = problem.survey.minima
    if len(minima):
        hardest = minima.centres[minima.rates.sum(axis=1).argmax()]
    path = band_path(problem, compact.user_kpoint(hardest))
    probe = partial(_bands_and_sigma, fields, TrialSeries(problem.gauge.trial, fields.centres))
    curves = problem.spectrum.evaluate(probe, path.kpoints @ compact.basis.T)

    # The plane of the two axes of fastest change, with points crowded at its centre.
    in_plane = np.sort(np.argsort(-rates.max(axis=0).round(3), kind="stable")[:2])
    stretch = np.arcsinh(np.pi * rates.max() + 1e-3)
    count = 2 * int(min(20, 4 + 2.4 * stretch)) + 1  # a smooth density needs few points
    offsets = 0.5 * np.sinh(stretch * np.linspace(-1, 1, count)) / np.sinh(stretch)
    axes = [k + offsets if mu in in_plane else np.array([k]) for mu, k in enumerate(hardest)]
    density = theta_density(compact.model, problem.gauge.trial, precision=np.float32)
    tasks = [
        [rows if mu == in_plane[0] else axis for mu, axis in enumerate(axes)]
        for rows in pieces(axes[in_plane[0]], max(_SLICE_ROWS, task_points(fields.n_wann) // count))
    ]
    values = np.concatenate(list(problem.driver.each(density, tasks, "making the figures")))
    return {
        **path_fields(path),
        "path_energies": curves[:, :-1],
        "path_singular_values": curves[:, -1],
        "slice_centre": compact.user_kpoint(hardest),
        "slice_vectors": reciprocal(compact.model.lattice)[in_plane],
        "slice_offsets": offsets,
        "slice_density": values.reshape(count, count),
    }


def _bands_and_sigma(fields: PointFields, trial: TrialSeries, kpoints: Array) -> Array:
    energies, u = np.linalg.eigh(fields.hamiltonian.at(kpoints))
    g = trial.at(kpoints).value
    s = dagger(u[..., : g.shape[-1]]) @ g
    return np.column_stack([energies, np.sqrt(np.abs(np.linalg.eigvalsh(dagger(s) @ s)[:, 0]))])
