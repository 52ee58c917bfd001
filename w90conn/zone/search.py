"""Find trial orbitals with a smooth gauge, with no hints.

Trial orbitals are optimised on a sample of the gap scan's boxes, which crowd around the
hard places, so that a narrow band inversion weighs as much as the rest of the zone. The
start is complex and random: a topological insulator has no smooth gauge that respects
its symmetry, and annealing lets the optimiser find a way to break it.

Where Berry flux catches the optimiser, the last orbital is built outright. In three
dimensions J − 1 trial orbitals meet no obstruction: their overlap loses rank
only on a set of codimension four. What they leave over is one state at each k, and its
phase is the whole problem. That phase follows from a linear equation (the Coulomb gauge
of the traced connection), and the last trial orbital from a convex fit to the state.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import minimize

from w90conn.arrays import LAST, NEXT, Array, dagger, mesh_axes, polar, product_points
from w90conn.model.model import Trial, complement, has_smaller_complement
from w90conn.notes import log
from w90conn.units import wrap
from w90conn.zone.boxes import OFFSET
from w90conn.zone.planes import halve_steps, require_no_chern_number
from w90conn.zone.scan import GapScan
from w90conn.zone.smoothness import BadGauge, Frame, Gauge, smooth_gauge
from w90conn.zone.spectrum import KnownStates, Spectrum


class _Round(NamedTuple):
    """A round of optimisation ends when a step lowers the cost by less than ``least_gain``."""

    softness: float
    power: int
    least_gain: float = 2e-6


_ANNEALING = _Round(0.1, 1), _Round(0.03, 2), _Round(0.003, 4)
# The first attempt stops early, since the last steps improve a good gauge by little.
_QUICK_ANNEALING = tuple(x._replace(least_gain=2e-4) for x in _ANNEALING)
# How many cells from home the trial orbitals may reach, attempt by attempt.
_REACHES = (0, 0, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3)
_SAMPLES = 600  # k-points on which the orbitals are optimised
_DESCENTS = 4  # from the worst of those points, to see whether σ_min dips between them
# Trial orbitals whose σ_min is above the first value end the search. Those above the second are
# kept in reserve; with a smaller σ_min the integral would take too many k-points.
SIGMA_TO_ACCEPT, _SIGMA_TO_RESERVE = 0.15, 0.01
_RESERVES_TRIED = 3  # the best ones; each can take as long to check as the whole search
# After a failure, this many points are added around the worst place, over this many half-widths
# of its box: enough that the optimiser cannot slide a vortex between them again.
_REPAIR_POINTS, _REPAIR_SPREAD = 60, 3
_POINTS_PER_TRIAL_CELL = 6  # added when the orbitals widen, to pin down their new coefficients
_NOISE = 0.2  # in a first guess: enough to break every symmetry, and too little to spoil it
_DISTURBANCE = 0.25  # of σ_min; a change of S that is this small cannot make it singular
# A coefficient n cells from home costs (1 + _STIFFNESS n²) times its square, which keeps
# multi-cell trial orbitals from varying between the sampled points.
_STIFFNESS = 1.0
_TASK_FLOPS = 2**19
_STEPS = 40  # of L-BFGS in one round
# The mesh on which the last orbital is built: its first divisions for each cell of the hoppings'
# range, the largest flux through a plaquette, its most points, and how many of them are fitted.
_POINTS_PER_RANGE, _LARGEST_FLUX, _MAX_MESH_POINTS, _FIT_POINTS = 12, 1.0, 150_000, 3000


def find_gauge(spectrum: Spectrum, scan: GapScan, seed: int = 0) -> Gauge:
    """Find trial orbitals that pass the smoothness check. Another ``seed`` gives others."""
    known = KnownStates.at(spectrum, scan.n_occupied, scan.boxes.centres)
    if scan.n_occupied == spectrum.n_wann and not seed:
        return smooth_gauge(known, scan, Trial.constant(np.eye(spectrum.n_wann)))
    search, poor = _Search(known, scan, seed), []
    for attempt in range(len(_REACHES)):
        sigma = search.attempt(attempt)
        log.debug("trial orbitals on %d cells: σ_min %.3f", len(search.trial.cells), sigma)
        if sigma > SIGMA_TO_ACCEPT and (gauge := search.checked(search.trial)):
            return gauge
        if _SIGMA_TO_RESERVE < sigma <= SIGMA_TO_ACCEPT:
            poor.append((sigma, search.trial))
        require_no_chern_number(spectrum, scan)
        search.repair_worst_place()
    for _, trial in sorted(poor, key=lambda entry: -entry[0])[:_RESERVES_TRIED]:
        if gauge := search.checked(trial):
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
    samples = Samples(KnownStates(spectrum, n_occupied), rng.permutation(kpoints)[:_SAMPLES])
    return _anneal(samples, _first_guess(samples, rng))


class _Search:
    """A search keeps its sampled points, its trial orbitals, and the k where they are worst."""

    def __init__(self, known: KnownStates, scan: GapScan, seed: int) -> None:
        self.spectrum, self.scan, self.boxes = known.spectrum, scan, scan.boxes
        self.rng, self.independent = np.random.default_rng(seed), bool(seed)
        chosen = self.boxes[self.rng.permutation(len(self.boxes))[:_SAMPLES]] + scan.minima
        self.samples = Samples(known, chosen.centres)
        self.worst = self.samples.kpoints[0]
        if self.independent:
            self.trial = Trial.constant(_noise(self.rng, self.spectrum.n_wann, scan.n_occupied))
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

    def checked(self, trial: Trial) -> Gauge | None:
        try:
            return smooth_gauge(self.samples.known, self.scan, trial)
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
    return _replace_last_orbital(samples, Trial(trial.cells, coefficients), rng)


def _anneal(samples: Samples, trial: Trial, rounds: Sequence[_Round] = _ANNEALING) -> Trial:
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
    bra = samples.bras_at(kpoint[None])[0][0]
    w, sigma, vh = np.linalg.svd(bra @ trial_values(trial, kpoint[None])[0])
    weak = sigma <= max(0.5 * sigma[0], sigma[-1])
    count = int(weak.sum())
    patch = dagger(bra) @ w[:, weak] @ polar(_noise(rng, count, count)) @ vh[weak]
    phases = np.exp(2j * np.pi * trial.cells @ kpoint) / len(trial.cells)
    return Trial(trial.cells, trial.coefficients + phases[:, None, None] * patch)


class Samples:
    """This holds k-points with the bras of their occupied and their empty eigenstates.

    The search is in double precision, or rounding would change the gauge that it ends in.
    """

    def __init__(self, known: KnownStates, kpoints: Array) -> None:
        self.known, self.spectrum, self.n_occupied = known, known.spectrum, known.n_occupied
        self.kpoints = kpoints
        self.bras, self.empty_bras = self.bras_at(kpoints)

    def bras_at(self, kpoints: Array) -> list[Array]:
        """Return the occupied bras (k, J, N) and the empty ones (k, N − J, N)."""
        bras = np.split(dagger(self.known.vectors(kpoints)), [self.n_occupied], axis=1)
        return [np.ascontiguousarray(x) for x in bras]

    def add(self, kpoints: Array) -> None:
        occupied, empty = self.bras_at(kpoints)
        self.kpoints = np.vstack([self.kpoints, kpoints])
        self.bras = np.concatenate([self.bras, occupied])
        self.empty_bras = np.concatenate([self.empty_bras, empty])

    def smallest_singular_values(self, trial: Trial) -> Array:
        job = partial(_smallest, self.bras, self.kpoints, trial)
        return np.concatenate(list(self.spectrum.driver.each(job, _tasks(self.bras))))

    def optimise(self, trial: Trial, plan: _Round) -> Trial:
        """Lower log Σ_k Tr (S†S + softness)^−power over orthonormal trial orbitals.

        With a softness the cost of a vortex line is its length, so lines shrink and
        slide past the sampled points; without, they are pinned between them.
        """
        if trial.coefficients.shape[2] < self.n_occupied or not has_smaller_complement(trial):
            return self._optimise(self.bras, trial, plan)
        best = self._optimise(self.empty_bras, complement(trial), plan)
        # Of all the bases of the space that this leaves, take the nearest to the start.
        space = complement(best).coefficients
        return Trial(trial.cells, space @ polar(dagger(space) @ trial.coefficients))

    def _optimise(self, bras: Array, trial: Trial, plan: _Round) -> Trial:
        softness, power, least_gain = plan
        weight = np.sqrt(1 + _STIFFNESS * (trial.cells**2).sum(axis=1))[:, None, None]
        shape, tasks = trial.coefficients.shape, _tasks(bras)

        def cost(parameters: Array) -> tuple[float, Array]:
            x = parameters.view(complex).reshape(-1, shape[-1])
            whiten = np.linalg.inv(np.linalg.cholesky(dagger(x) @ x))
            q = x @ dagger(whiten)
            current = Trial(trial.cells, q.reshape(shape) / weight)
            job = partial(_cost, bras, self.kpoints, current, softness, power)
            values, pulls = zip(*self.spectrum.driver.each(job, tasks), strict=True)
            total, pull = sum(values), (sum(pulls) / weight).reshape(q.shape)
            gradient = (pull - q @ (dagger(q) @ pull)) @ whiten * (-2 / total)
            return np.log(total) / power, gradient.ravel().view(float)

        start = polar((trial.coefficients * weight).reshape(-1, shape[-1]))
        options = {"maxiter": _STEPS, "maxfun": 2 * _STEPS, "ftol": least_gain, "gtol": 1e-6}
        first = start.ravel().view(float)
        best = minimize(cost, first, jac=True, method="L-BFGS-B", options=options).x.view(complex)
        return Trial(trial.cells, polar(best.reshape(start.shape)).reshape(shape) / weight)


def _tasks(bras: Array) -> list[slice]:
    count, n_bands, n_wann = bras.shape
    per_point = n_bands**2 * n_wann + 500
    size = max(16, -(-count // -(-count * per_point // _TASK_FLOPS)))
    return [slice(start, start + size) for start in range(0, count, size)]


def trial_values(trial: Trial, kpoints: Array) -> Array:
    """Return the trial orbitals g(k) at these k-points, with shape (k, N, J)."""
    return np.tensordot(_cell_phases(trial, kpoints), trial.coefficients, 1)


def _cell_phases(trial: Trial, kpoints: Array) -> Array:
    return np.exp(-2j * np.pi * kpoints @ trial.cells.T)


def _overlaps(bras: Array, kpoints: Array, trial: Trial) -> Array:
    if trial.cells.any():
        return bras @ trial_values(trial, kpoints)
    return (bras.reshape(-1, bras.shape[2]) @ trial.coefficients[0]).reshape(*bras.shape[:2], -1)


def _smallest(bras: Array, kpoints: Array, trial: Trial, part: slice) -> Array:
    s = _overlaps(bras[part], kpoints[part], trial)
    return np.sqrt(np.abs(np.linalg.eigvalsh(dagger(s) @ s)[:, 0]))


def _cost(
    bras: Array, kpoints: Array, trial: Trial, softness: float, power: int, part: slice
) -> tuple[float, Array]:
    """Return Σ_k Tr W^p with W = (S†S + softness)⁻¹, and −1/p times its derivative by conj(g)."""
    bras, kpoints = bras[part], kpoints[part]
    s = _overlaps(bras, kpoints, trial)
    w = np.linalg.inv(dagger(s) @ s + softness * np.eye(s.shape[2]))
    raised = np.linalg.matrix_power(w, power)
    force = s @ (raised @ w)
    if trial.cells.any():
        pull = np.tensordot(_cell_phases(trial, kpoints).conj().T, dagger(bras) @ force, 1)
    else:
        flat = bras.reshape(-1, bras.shape[2])
        pull = (flat.T @ force.reshape(-1, s.shape[2]).conj()).conj()[None]
    return float(np.einsum("knn->", raised).real), pull


def _replace_last_orbital(samples: Samples, trial: Trial, rng: np.random.Generator) -> Trial:
    """Replace the last trial orbital by one on the same cells for which det S does not wind."""
    kpoints, phase = _smooth_phase(samples.spectrum, trial)
    chosen = rng.permutation(len(kpoints))[:_FIT_POINTS]
    kpoints, bras = kpoints[chosen], samples.bras_at(kpoints[chosen])[0]
    q, r = np.linalg.qr(bras @ trial_values(trial, kpoints))
    left_over = q[:, :, -1] * np.exp(1j * (np.angle(r[:, -1, -1]) + phase[chosen]))[:, None]
    wanted = np.einsum("kjn,kj->kn", bras.conj(), left_over)
    phases = _cell_phases(trial, kpoints)
    stiffness = 0.02 * (1 + (trial.cells**2).sum(axis=1))[:, None]

    def cost(parameters: Array) -> tuple[float, Array]:
        x = parameters.view(complex).reshape(len(trial.cells), -1)
        shortfall = np.maximum(0, 1 - (wanted.conj() * (phases @ x)).sum(axis=1).real)
        pull = 4 * dagger(phases) @ (shortfall[:, None] ** 3 * wanted) / len(wanted)
        value = np.mean(shortfall**4) + (stiffness * np.abs(x) ** 2).sum()
        return value, (2 * stiffness * x - pull).ravel().view(float)

    start = np.zeros(2 * trial.coefficients[..., 0].size)
    best = minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 100})
    last = best.x.view(complex)
    coefficients = trial.coefficients.copy()
    coefficients[..., -1] = last.reshape(len(trial.cells), -1) / np.linalg.norm(last)
    return Trial(trial.cells, coefficients)


def _smooth_phase(spectrum: Spectrum, trial: Trial) -> tuple[Array, Array]:
    """Return mesh points, and the phase χ at each that makes det S · exp(iχ) free of vortices."""
    frame = Frame(spectrum.fields, trial)

    def measure(axes: Sequence[Array]) -> tuple[tuple[Array, ...], list[Array]]:
        closed = [nodes + offset for nodes, offset in zip(axes, OFFSET, strict=True)]
        tasks = [closed[0][i : i + 2] for i in range(len(axes[0]) - 1)]
        planes = spectrum.driver.each(partial(_plane_links, frame, closed[1:]), tasks)
        links = np.stack(list(planes), axis=1)
        slopes = np.array([np.roll(links, -1, 1 + mu) - links for mu in range(3)])
        flux = wrap(slopes[NEXT, LAST] - slopes[LAST, NEXT])
        coarse = (np.abs(flux) > _LARGEST_FLUX) & (flux[0].size <= _MAX_MESH_POINTS)
        sides = coarse[NEXT] | coarse[LAST]
        too_long = [sides[mu].any(axis=(NEXT[mu], LAST[mu])) for mu in range(3)]
        return (product_points([x[:-1] for x in closed]), links, flux), too_long

    counts = np.maximum(8, np.ceil(_POINTS_PER_RANGE * spectrum.compact.ranges))
    first = [np.arange(n + 1) / n for n in np.where(spectrum.dispersive, counts, 1)]
    kpoints, links, flux = halve_steps(first, measure)

    # The links with this flux as their curl, and no divergence.
    shape = flux.shape[1:]
    d = np.exp(2j * np.pi * product_points(mesh_axes(shape))).T.reshape(3, *shape) - 1
    transform = np.cross(np.fft.fftn(flux, axes=(1, 2, 3)), d.conj(), axis=0)
    smooth = np.fft.ifftn(transform / ((np.abs(d) ** 2).sum(axis=0) + 1e-30), axes=(1, 2, 3)).real
    phase = np.zeros(shape)
    for mu, line in enumerate([np.s_[:, :1, :1], np.s_[:, :, :1], np.s_[:, :, :]]):
        step = (smooth[mu] - links[mu])[line]
        holonomy = wrap(np.moveaxis(step, mu, 0)[:, 0, 0].sum())
        step = step - holonomy / shape[mu]
        phase += np.cumsum(step, axis=mu) - step
    return kpoints, phase.ravel()


def _plane_links(frame: Frame, others: list[Array], pair: Array) -> Array:
    """Return the link phases (3, n2, n3) that start on the first of two planes."""
    index = np.arange(2 * len(others[0]) * len(others[1])).reshape(2, len(others[0]), -1)
    start = index[0, :-1, :-1]
    ends = np.array([index[1, :-1, :-1], index[0, 1:, :-1], index[0, :-1, 1:]])
    links = np.column_stack([np.tile(start.ravel(), 3), ends.ravel()])
    return frame.phases(product_points([pair, *others]), links).reshape(ends.shape)
