"""The choice of trial orbitals: the user's, the run's own, earlier ones, or those of a search."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from typing import NamedTuple

import h5py
import numpy as np

from w90conn.arrays import (
    Array,
    dagger,
    format_ranges,
)
from w90conn.errors import InputError
from w90conn.formats.files import PathName
from w90conn.formats.lists import read_trial
from w90conn.formats.win import parse_ranges
from w90conn.model.model import Trial, some_of
from w90conn.model.vacuum import within_the_layer
from w90conn.notes import log
from w90conn.pipeline.bands import FilledBands, require_smooth
from w90conn.pipeline.gap import Insulator, find_gap
from w90conn.pipeline.job import Context
from w90conn.results.base import load_result
from w90conn.runs.reopen import projections_of
from w90conn.runs.run import Run
from w90conn.zone.boxes import MAX_BOXES
from w90conn.zone.search import SIGMA_TO_ACCEPT, Samples, find_gauge, trial_values
from w90conn.zone.smoothness import BadGauge, Gauge, check_smoothness
from w90conn.zone.spectrum import KnownStates

SEARCHED, KEPT = "found by a search", "kept from the structure before"
_BOXES_PER_SCANNED_BOX = 20
_OLDER_TRIALS = 3  # that are tried; more would take longer than a search
_SAMPLES = 128
# Below this σ_min on a sample, a gauge is singular elsewhere, or so poor that a search pays.
_LEAST_OVERLAP = 0.1


class ChosenGauge(NamedTuple):
    """A gauge that was shown to be smooth, and where its trial orbitals come from."""

    gauge: Gauge
    trial: Trial  # in the user's labels
    name: str


def choose_gauge(
    context: Context, insulator: Insulator, earlier: Trial | None = None
) -> ChosenGauge:
    """Find a smooth gauge for θ, or raise UndefinedError. ``earlier`` orbitals are tried first."""
    chosen = _given_gauge(context, insulator)
    if not chosen and earlier and (gauge := _if_good(context, insulator, earlier)):
        chosen = ChosenGauge(gauge, earlier, KEPT)
    chosen = chosen or _searched_gauge(context, insulator)
    # Orbitals that reach across vacuum can add 2π to θ, which a layer does not leave open.
    own, normals = chosen.gauge.trial, insulator.extent.normals @ insulator.compact.basis.T
    if not (own.cells @ normals.T).any():
        return chosen
    trial = insulator.compact.user_trial(within_the_layer(own, normals))
    return ChosenGauge(checked_gauge(context, insulator, trial), trial, chosen.name)


def find_natural_gauge(context: Context, bands: FilledBands) -> tuple[Insulator, ChosenGauge]:
    """Scan the gap, and prefer orbitals that a user knows, for results that depend on the gauge."""
    require_smooth(bands)
    insulator = find_gap(context, bands)
    if chosen := _given_gauge(context, insulator):
        return insulator, chosen
    for trial, name in _natural_trials(insulator):
        if gauge := _if_easy(context, insulator, trial):
            return insulator, ChosenGauge(gauge, trial, name)
    return insulator, _searched_gauge(context, insulator)


def independent_gauge(context: Context, insulator: Insulator, first: Gauge) -> Gauge:
    """Search for a second gauge, and again if stored orbitals came from that very search."""
    own = first.trial.coefficients
    for seed in count(1):
        gauge = context.driver.stage(find_gauge, insulator.spectrum, insulator.scan, seed)
        other = gauge.trial.coefficients
        if own.shape != other.shape or not np.allclose(own, other, atol=1e-3):
            break
    return gauge


def checked_gauge(
    context: Context, insulator: Insulator, trial: Trial, max_boxes: int = MAX_BOXES
) -> Gauge:
    """Show that trial orbitals, in the user's labels, give a smooth gauge, or raise BadGauge."""
    inputs = insulator.spectrum, insulator.scan, insulator.compact.own_trial(trial), max_boxes
    return context.driver.stage(check_smoothness, *inputs)


def _given_gauge(context: Context, insulator: Insulator) -> ChosenGauge | None:
    settings = context.settings
    if (trial := given_trial(settings.trial, insulator.run, insulator.n_occupied)) is None:
        return None
    return ChosenGauge(
        checked_gauge(context, insulator, trial), trial, settings.describe()["trial"]
    )


def _searched_gauge(context: Context, insulator: Insulator) -> ChosenGauge:
    inputs, older = (
        (insulator.spectrum, insulator.scan, 0),
        partial(_older_gauge, context, insulator),
    )
    gauge = context.driver.stage(find_gauge, *inputs, instead=older)
    return ChosenGauge(gauge, insulator.compact.user_trial(gauge.trial), SEARCHED)


def _older_gauge(context: Context, insulator: Insulator) -> Gauge | None:
    """Reuse trial orbitals from another version's checkpoint, if they pass the check again."""
    shape, older = (
        (insulator.spectrum.n_wann, insulator.n_occupied),
        context.driver.checkpoint.older_trials,
    )
    for path, trial in [x for x in older if x[1].coefficients.shape[1:] == shape][:_OLDER_TRIALS]:
        if gauge := _if_good(context, insulator, insulator.compact.user_trial(trial)):
            log.info(
                "resuming from %s, which other code wrote: its trial orbitals were checked "
                "again, and all else is redone",
                path,
            )
            return gauge
    return None


def _if_easy(context: Context, insulator: Insulator, trial: Trial) -> Gauge | None:
    """Check orbitals that need not be kept; give None if they fail or take too long."""
    if trial.coefficients.shape[1:] == (insulator.spectrum.n_wann, insulator.n_occupied):
        with suppress(BadGauge):
            most = _BOXES_PER_SCANNED_BOX * len(insulator.scan.boxes)
            return checked_gauge(context, insulator, trial, most)
    return None


def _if_good(context: Context, insulator: Insulator, trial: Trial) -> Gauge | None:
    """Take orbitals only if they also cost fewer k-points than a search could save."""
    gauge = _if_easy(context, insulator, trial)
    return gauge if gauge and gauge.minima.values[0] > SIGMA_TO_ACCEPT else None


def _natural_trials(insulator: Insulator) -> Iterator[tuple[Trial, str]]:
    """Yield the projections, and then the functions, that lie most in the occupied bands.

    Only sets that do well on a sample of k-points are given; they still need the smoothness check.
    """
    spectrum, scan = insulator.spectrum, insulator.scan
    boxes, count = scan.boxes, scan.n_occupied
    chosen = np.random.default_rng(0).permutation(len(boxes))[:_SAMPLES]
    samples = Samples(KnownStates(spectrum, count), (boxes[chosen] + scan.minima).centres)
    volumes = np.append(boxes.halves[chosen].prod(axis=1), np.zeros(len(scan.minima)))
    for kind, words, orbitals in _orbitals(insulator.run):
        own = spectrum.compact.own_trial(orbitals)
        overlaps = samples.bras @ trial_values(own, samples.kpoints) / own.norms
        weights = volumes @ np.einsum("knn->kn", dagger(overlaps) @ overlaps).real / volumes.sum()
        best = _largest(weights, count)
        if (
            best.sum() == count
            and np.linalg.svd(overlaps[..., best], compute_uv=False).min() > _LEAST_OVERLAP
        ):
            name = f"{kind}:{format_ranges(best).replace(' ', '')}, {words}"
            yield some_of(orbitals, best), name


def _orbitals(run: Run) -> Iterator[tuple[str, str, Trial]]:
    if run.seed and "amn" in run.seed.files:
        with suppress(InputError):  # the gauge of the run may not have been kept
            yield "amn", "the run's projections", projections_of(run)
    yield "wannier", "the model's own functions", Trial.constant(np.eye(run.model.n_wann))


def _largest(weights: Array, count: int) -> Array:
    marks = np.zeros(len(weights), bool)
    marks[np.argsort(-weights.round(6), kind="stable")[:count]] = True
    return marks


def given_trial(choice: PathName | Trial, run: Run, n_occupied: int) -> Trial | None:
    """Read and check the user's trial orbitals, in the user's labels. ``auto`` gives None."""
    n_wann = run.model.n_wann
    if isinstance(choice, str) and choice == "auto":
        return None
    trial, name = (
        (choice, "trial")
        if isinstance(choice, Trial)
        else (_load(str(choice), run), f"--trial {choice}")
    )
    shape = np.shape(trial.coefficients)
    if (
        len(shape) != 3
        or np.shape(trial.cells) != (shape[0], 3)
        or not np.isfinite(trial.coefficients).all()
    ):
        raise InputError(
            f"{name}: needs cells (n, 3) and finite coefficients (n, n_wann, n_occupied)"
        )
    if shape[1] != n_wann:
        raise InputError(
            f"{name}: is for {shape[1]} Wannier functions, but the model has {n_wann}; use "
            "--trial auto"
        )
    if shape[2] != n_occupied:
        raise InputError(
            f"{name}: gives {shape[2]} trial orbitals for {n_occupied} occupied bands; give one "
            "for each band (as in amn:5-8 or wannier:5-8), or change --occupied"
        )
    trial = Trial(np.asarray(trial.cells, int), np.asarray(trial.coefficients, complex))
    if not trial.norms.all():
        raise InputError(f"{name}: trial orbital {trial.norms.argmin() + 1} is zero")
    return trial


def _load(choice: str, run: Run) -> Trial:
    kind, colon, ranges = choice.partition(":")
    model = run.model
    if kind == "wannier" and colon:
        return Trial.constant(np.eye(model.n_wann)[:, _indices(choice, ranges, model.n_wann)])
    if kind == "amn":
        every = projections_of(run)
        return some_of(every, _indices(choice, ranges, len(every.norms))) if colon else every
    try:
        stored = h5py.is_hdf5(choice)
    except OSError:
        stored = False
    if stored:
        if (trial := load_result(choice).trial) is None:
            raise InputError(
                f"{choice}: holds no trial orbitals; use the result of one 'w90conn theta'"
            )
        return trial
    try:
        typed = Trial(*read_trial(choice, model.n_wann))
    except InputError as error:
        if error.code != "missing-file":
            raise
        raise InputError(
            f"--trial {choice}: no such file; give auto, wannier:5-8, amn, amn:5-8 or a file",
            error.code,
        ) from None
    return Trial(typed.cells, typed.coefficients / typed.norms)


def _indices(choice: str, ranges: str, count: int) -> list[int]:
    try:
        indices = parse_ranges(ranges)
    except ValueError:
        raise InputError(
            f"--trial {choice}: list the orbitals as in 1-4,7, counting from 1"
        ) from None
    if max(indices) > count or len(set(indices)) < len(indices):
        raise InputError(f"--trial {choice}: each index must be from 1 to {count}, and appear once")
    return [i - 1 for i in indices]
