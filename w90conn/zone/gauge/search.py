"""Find trial orbitals with a smooth gauge, with no hints.

Trial orbitals are optimised on a sample of the gap scan's boxes, which crowd around the
hard places, so that a narrow band inversion weighs as much as the rest of the zone. The
start is complex and random: a topological insulator has no smooth gauge that respects
its symmetry, and annealing lets the optimiser find a way to break it.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg import qr

from w90conn.arrays import Array, dagger, polar, product_points
from w90conn.model.model import Trial
from w90conn.notes import log
from w90conn.zone.bands.chern import refuse_evident_chern_number, require_no_chern_number
from w90conn.zone.bands.scan import GapScan
from w90conn.zone.bands.spectrum import Spectrum
from w90conn.zone.gauge.certificate import BadGauge, Gauge, check_smoothness
from w90conn.zone.gauge.frame import Frame
from w90conn.zone.gauge.objective import Round, Samples, trial_values
from w90conn.zone.gauge.unwinding import replace_last_orbital

_ANNEALING = Round(0.1, 1), Round(0.03, 2), Round(0.003, 4)
# The first attempt stops early, since the last steps improve a good gauge by little.
_QUICK_ANNEALING = tuple(x._replace(least_gain=2e-4) for x in _ANNEALING)
# How many cells from home the trial orbitals may reach, attempt by attempt.
_REACHES = (0, 0, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3)
_SAMPLES = 600  # k-points on which the orbitals are optimised
_FEW_SAMPLES = 256  # enough for the mean of the occupied projector
_DESCENTS = 4  # from the worst of those points, to see whether σ_min dips between them
# Trial orbitals whose σ_min is above the first value end the search. Those above the second are
# kept in reserve; with a smaller σ_min the integral would take too many k-points.
SIGMA_TO_ACCEPT, _SIGMA_TO_RESERVE = 0.15, 0.01
_RESERVES_TRIED = 3  # the best ones; each can take as long to certify as the whole search
# Above this σ_min, optimising saves fewer k-points than it costs. With fewer functions than
# _QUICK_TO_OPTIMISE it takes too little time to be worth skipping.
_SIGMA_WITHOUT_SEARCH, _QUICK_TO_OPTIMISE = 0.6, 12
# After a failure, this many points are added around the worst place, over this many half-widths
# of its box: enough that the optimiser cannot slide a vortex between them again.
_REPAIR_POINTS, _REPAIR_SPREAD = 60, 3
_POINTS_PER_TRIAL_CELL = 6  # added when the orbitals widen, to pin down their new coefficients
_NOISE = 0.2  # in a first guess: enough to break every symmetry, and too little to spoil it
_DISTURBANCE = 0.25  # of σ_min; a change of S that is this small cannot make it singular


def find_gauge(spectrum: Spectrum, scan: GapScan, seed: int = 0) -> Gauge:
    """Find and certify trial orbitals. Another ``seed`` gives independent ones."""
    refuse_evident_chern_number(spectrum, scan)
    spectrum.store.fill()
    if scan.n_occupied == spectrum.n_wann and not seed:
        return check_smoothness(spectrum, scan, Trial.constant(np.eye(spectrum.n_wann)))
    may_skip = not seed and spectrum.n_wann >= _QUICK_TO_OPTIMISE
    if may_skip and (plain := _mean_states(spectrum, scan)):
        with suppress(BadGauge):
            return check_smoothness(spectrum, scan, plain)
    search, poor = _Search(spectrum, scan, seed), []
    for attempt in range(len(_REACHES)):
        sigma = search.attempt(attempt)
        log.debug("trial orbitals on %d cells: σ_min %.3f", len(search.trial.cells), sigma)
        if sigma > SIGMA_TO_ACCEPT and (gauge := search.certified(search.trial)):
            return gauge
        if _SIGMA_TO_RESERVE < sigma <= SIGMA_TO_ACCEPT:
            poor.append((sigma, search.trial))
        if _REACHES[attempt]:
            require_no_chern_number(spectrum, scan)
        search.repair_worst_place()
    for _, trial in sorted(poor, key=lambda entry: -entry[0])[:_RESERVES_TRIED]:
        if gauge := search.certified(trial):
            return gauge
    raise spectrum.refusal(
        f"no smooth gauge was found in {len(_REACHES)} attempts; the last was singular at {{k}}. "
        "Give trial orbitals of your own with --trial",
        "no-gauge",
        search.worst,
    )


def local_trial(spectrum: Spectrum, n_occupied: int, kpoints: Array) -> Trial:
    """Find constant trial orbitals that suit these k-points, with no claim about any other."""
    rng = np.random.default_rng(0)
    samples = Samples(spectrum, n_occupied, rng.permutation(kpoints)[:_SAMPLES])
    return _anneal(samples, _first_guess(samples, rng))


def _sample(spectrum: Spectrum, scan: GapScan, count: int, rng: np.random.Generator) -> Samples:
    """Sample some of the gap scan's boxes, and all minima of the gap."""
    boxes = scan.boxes[rng.permutation(len(scan.boxes))[:count]] + scan.minima
    return Samples(spectrum, scan.n_occupied, boxes.centres)


def _mean_states(spectrum: Spectrum, scan: GapScan) -> Trial | None:
    """Return the most often occupied states as trial orbitals, if no search could beat them."""
    rng, j = np.random.default_rng(0), scan.n_occupied
    samples = _sample(spectrum, scan, _FEW_SAMPLES, rng)
    flat = samples.bras.reshape(-1, spectrum.n_wann)
    weights, states = (x[..., ::-1] for x in np.linalg.eigh(dagger(flat) @ flat))
    if weights[j - 1] < _SIGMA_WITHOUT_SEARCH**2 * len(samples.kpoints):
        return None
    # An eigensolver's phases depend on rounding; the projections of fixed vectors do not.
    fixed = _noise(rng, spectrum.n_wann, j)
    trial = Trial.constant(states[:, :j] @ polar(dagger(states[:, :j]) @ fixed))
    return trial if samples.smallest_singular_values(trial).min() > _SIGMA_WITHOUT_SEARCH else None


class _Search:
    """A search keeps its sampled points, its trial orbitals, and the k where they are worst."""

    def __init__(self, spectrum: Spectrum, scan: GapScan, seed: int) -> None:
        self.spectrum, self.scan, self.boxes = spectrum, scan, scan.boxes
        self.rng, self.independent = np.random.default_rng(seed), bool(seed)
        self.samples = _sample(spectrum, scan, _SAMPLES, self.rng)
        self.worst = self.samples.kpoints[0]
        if self.independent:
            self.trial = Trial.constant(_noise(self.rng, spectrum.n_wann, scan.n_occupied))
        else:
            self.trial = _first_guess(self.samples, self.rng)

    def attempt(self, number: int) -> float:
        """Optimise the trial orbitals; returns the lowest σ_min found off the mesh."""
        spectrum, samples, rng, trial = self.spectrum, self.samples, self.rng, self.trial
        reach = _REACHES[number]
        if reach > np.abs(trial.cells).max() and spectrum.dispersive.any():
            trial = _widen(trial, reach, spectrum.dispersive)
            samples.add(rng.random((_POINTS_PER_TRIAL_CELL * len(trial.cells), 3)))
        if reach and number % 3:  # every third attempt carries on from the last
            trial = _anneal(samples, _rebuild(samples, trial, rng), _ANNEALING[1:])
        else:
            trial = _anneal(samples, trial, _ANNEALING if number else _QUICK_ANNEALING)
        shape = trial.coefficients.shape
        columns = polar(trial.coefficients.reshape(-1, shape[2]))
        sigma = samples.smallest_singular_values(Trial(trial.cells, columns.reshape(shape)))
        if self.independent:
            # Searches from different starts often end at one optimum, which would verify nothing.
            size = _DISTURBANCE * sigma.min() / np.sqrt(shape[0])
            columns += size * polar(_noise(rng, *columns.shape))
        self.trial = Trial(trial.cells, columns.reshape(shape))

        probe = Frame(spectrum.fields, self.trial).probe
        starts = samples.kpoints[np.argsort(sigma, kind="stable")[:_DESCENTS]]
        steps = self.boxes.halves[[self.boxes.holding(k) for k in starts]]
        lows = spectrum.minimise(probe, starts, steps)
        values = probe(lows).values
        self.worst = lows[values.argmin()]
        return float(values.min())

    def certified(self, trial: Trial) -> Gauge | None:
        try:
            return check_smoothness(self.spectrum, self.scan, trial)
        except BadGauge as error:
            self.worst = error.kpoint
            return None

    def repair_worst_place(self) -> None:
        """Add points around the worst place, and mix in the states that were missing there."""
        spread = _REPAIR_SPREAD * self.boxes.halves[self.boxes.holding(self.worst)]
        offsets = np.vstack([np.zeros(3), self.rng.normal(size=(_REPAIR_POINTS, 3))])
        self.samples.add(self.worst + spread * offsets)
        self.trial = _mix_in_missing_states(self.samples, self.trial, self.worst, self.rng)


def _rebuild(samples: Samples, trial: Trial, rng: np.random.Generator) -> Trial:
    """Start afresh: optimise all orbitals but one, and construct the last."""
    shape = trial.coefficients.shape
    coefficients = _noise(rng, *shape) * _NOISE ** np.abs(trial.cells).sum(axis=1)[:, None, None]
    if shape[2] > 1:
        others = _anneal(samples, Trial(trial.cells, coefficients[..., :-1]))
        coefficients[..., :-1] = others.coefficients
    return replace_last_orbital(samples, Trial(trial.cells, coefficients), rng)


def _anneal(samples: Samples, trial: Trial, rounds: Sequence[Round] = _ANNEALING) -> Trial:
    for done, plan in enumerate(rounds, 1):
        trial = samples.optimise(trial, plan)
        samples.spectrum.driver.progress("finding trial orbitals", done, len(rounds))
    return trial


def _noise(rng: np.random.Generator, *shape: int) -> Array:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def _first_guess(samples: Samples, rng: np.random.Generator) -> Trial:
    """Return the Wannier functions that pivoted QR picks from the mean projector, disturbed."""
    j, n = samples.bras.shape[1:]
    flat = samples.bras.reshape(-1, n)
    pivots = qr(dagger(flat) @ flat, pivoting=True, mode="r")[1][:j]
    return Trial.constant(np.eye(n)[:, pivots] + _NOISE / np.sqrt(n) * _noise(rng, n, j))


def _widen(trial: Trial, reach: int, dispersive: Array) -> Trial:
    cells = product_points([np.arange(-reach * d, reach * d + 1) for d in dispersive])
    same = (cells[:, None] == trial.cells).all(axis=2)
    return Trial(cells, np.tensordot(same, trial.coefficients, 1))


def _mix_in_missing_states(
    samples: Samples, trial: Trial, kpoint: Array, rng: np.random.Generator
) -> Trial:
    """Mix into the trial orbitals the states that, by the SVD of S, they miss at ``kpoint``."""
    bra = samples.bras_at(kpoint[None])[0]
    w, sigma, vh = np.linalg.svd(bra @ trial_values(trial, kpoint[None])[0])
    weak = sigma <= max(0.5 * sigma[0], sigma[-1])
    count = int(weak.sum())
    patch = dagger(bra) @ w[:, weak] @ polar(_noise(rng, count, count)) @ vh[weak]
    phases = np.exp(2j * np.pi * trial.cells @ kpoint) / len(trial.cells)
    return Trial(trial.cells, trial.coefficients + phases[:, None, None] * patch)
