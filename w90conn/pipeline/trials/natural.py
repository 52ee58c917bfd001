"""A gauge that a user knows from Wannier90: the run's own projections or Wannier functions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, dagger, format_ranges
from w90conn.errors import InputError
from w90conn.model.model import Trial, some_of
from w90conn.runs.reopen import RunFiles
from w90conn.zone.scan import GapScan
from w90conn.zone.search import Samples, trial_values
from w90conn.zone.spectrum import KnownStates, Spectrum

_SAMPLES = 128
# Below this σ_min on a sample, a gauge is singular elsewhere, or so poor that a search pays.
_LEAST_OVERLAP = 0.1


class NamedTrial(NamedTuple):
    trial: Trial  # in the user's labels
    name: str  # as for --trial, and in words


def natural_trials(files: RunFiles, spectrum: Spectrum, scan: GapScan) -> Iterator[NamedTrial]:
    """Yield the projections, and then the functions, that lie most in the occupied bands.

    Only sets that do well on a sample of k-points are given; they still need a certificate.
    """
    boxes, count = scan.boxes, scan.n_occupied
    chosen = np.random.default_rng(0).permutation(len(boxes))[:_SAMPLES]
    samples = Samples(KnownStates(spectrum, count), (boxes[chosen] + scan.minima).centres)
    volumes = np.append(boxes.halves[chosen].prod(axis=1), np.zeros(len(scan.minima)))
    for kind, words, orbitals in _orbitals(files):
        own = spectrum.compact.own_trial(orbitals)
        overlaps = samples.bras @ trial_values(own, samples.kpoints) / own.norms
        weights = volumes @ np.einsum("knn->kn", dagger(overlaps) @ overlaps).real / volumes.sum()
        best = _largest(weights, count)
        if (
            best.sum() == count
            and np.linalg.svd(overlaps[..., best], compute_uv=False).min() > _LEAST_OVERLAP
        ):
            name = f"{kind}:{format_ranges(best).replace(' ', '')}, {words}"
            yield NamedTrial(some_of(orbitals, best), name)


def _orbitals(files: RunFiles) -> Iterator[tuple[str, str, Trial]]:
    run = files.run
    if run.seed and "amn" in run.seed.files:
        with suppress(InputError):  # the gauge of the run may not have been kept
            yield "amn", "the run's projections", files.projections()
    yield "wannier", "the model's own functions", Trial.constant(np.eye(run.model.n_wann))


def _largest(weights: Array, count: int) -> Array:
    marks = np.zeros(len(weights), bool)
    marks[np.argsort(-weights.round(6), kind="stable")[:count]] = True
    return marks
