"""Run generated crystals whose answer is known, and count the outcomes.

    python tools/stress.py [--insulators 120] [--holes 30] [--undefined 40] [--first N] [--mesh N]
    python tools/stress.py --topology [--insulators 120] [--undefined 40] [--first N]
    python tools/stress.py --film [--insulators 120] [--first N]
    python tools/stress.py --symmetry [--insulators 120] [--first N] [--tol T]
    python tools/stress.py --response [--insulators 120] [--first N]
    python tools/stress.py --verdicts [--as-runs] [--insulators 120] [--first N] [--tol T]

Each is given only its number of occupied bands. With --shortcuts, these small crystals take the
shortcuts that are meant for large models.
Exits with status 1 on a wrong answer or a missed refusal, if error bars do not hold, or if the
median bar is over twenty times the true error.
"""

from __future__ import annotations

import argparse
import logging
import sys
import tempfile
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from unittest.mock import patch

import magnetic_crystals
import models
import numpy as np
from wannier import write_overlap_run

import w90conn
from w90conn import arrays
from w90conn.arrays import Array, mesh_axes, product_points
from w90conn.geometry import probes
from w90conn.model import series
from w90conn.model.terms import as_points
from w90conn.options import Settings
from w90conn.pipeline.asymmetry import SYMMETRY_NOISE
from w90conn.pipeline.symmetry import fit_group
from w90conn.runs.run import Run
from w90conn.symmetry.forced import alpha_projector
from w90conn.theta import integral
from w90conn.units import PS_PER_M, wrap
from w90conn.zone import scan, spectrum
from w90conn.zone.integration.two_gauges import InTwoGauges

# The threshold of each shortcut of large models, and a value with which every model takes it.
SHORTCUTS = (
    (arrays, "_MOST_IN_DOUBLE_PRECISION", 0),  # positions and overlaps in single precision
    (probes, "_NEAR_BANDS", 1),  # the gap scan's window of bands, on each side of the gap
    (series, "_LARGEST_FULL_TABLE", 0),  # Fourier tables without their empty rows
    (spectrum, "_MOST_BYTES", 2**20),  # too little room for all the states
    (scan, "_FEWEST_FUNCTIONS", 0),  # a gap scan of only a wedge of the zone
    (integral, "_FEWEST_FUNCTIONS", 0),  # θ in two gauges at once
)
# Kinds of symmetric crystal, and what is compared for each.
SYMMETRIC = (
    (models.nearly_z2_insulator, ("θ",)),
    (models.axial_insulator, ("gap", "film", "Kubo")),
    (magnetic_crystals.gapped_crystal, ("gap", "θ", "film", "Kubo")),
)


@dataclass(frozen=True)
class Outcome:
    verdict: str  # solved, unsolved, refused or WRONG
    true_error: float = np.nan
    estimate: float = np.nan
    n_kpoints: int = 0
    note: str = ""


def run_case(case: models.Case, tol: float = 1e-4, mesh: int | None = None) -> Outcome:
    try:
        result = w90conn.compute_theta(case.model, occupied=case.n_occupied, tol=tol, mesh=mesh)
    except w90conn.UndefinedError as error:
        verdict = (
            "refused" if error.code == case.refusal else "WRONG" if case.refusal else "unsolved"
        )
        return Outcome(verdict, note=error.code)
    if case.theta is None:
        return Outcome("WRONG", note=f"gave θ = {result.theta}")
    true_error = abs((result.theta - case.theta + np.pi) % (2 * np.pi) - np.pi)
    verdict = (
        "WRONG"
        if true_error > 3 * result.theta_error
        else "solved"
        if result.converged or mesh
        else "unsolved"
    )
    return Outcome(verdict, true_error, result.theta_error, result.n_kpoints)


def check_indices(case: models.Case, z2: Array | None) -> str:
    """``z2`` is None for a case without time reversal, which must get no index."""
    try:
        result = w90conn.compute_topology(case.model, occupied=case.n_occupied)
    except w90conn.UndefinedError as error:
        return "refused" if error.code == case.refusal == "gap-closes" else "WRONG"
    if case.refusal == "gap-closes" or result.chern_numbers.any() != bool(case.refusal):
        return "WRONG"
    if result.z2 is None:
        return "no index" if z2 is None else "unsolved"
    return "solved" if z2 is not None and (result.z2 == z2).all() else "WRONG"


def stress_topology(insulators: range, undefined: range) -> int:
    """The insulators of the test of θ are all moved in k, which breaks their time reversal."""
    counts: Counter[str] = Counter()
    for seed, (case, z2) in chain(
        ((seed, models.z2_insulator(seed)) for seed in insulators),
        ((seed, (models.insulator(seed), None)) for seed in insulators),
        ((seed, (models.undefined(seed), None)) for seed in undefined),
    ):
        start, verdict = time.perf_counter(), check_indices(case, z2)
        counts[verdict] += 1
        print(
            f"{seed:4d} {case.kind:<10} N={case.model.n_wann:<3} {verdict:<8} "
            f"{time.perf_counter() - start:.1f} s  {', '.join(case.dressing)}",
            flush=True,
        )
    print(f"\n{dict(counts)}")
    return int(counts["WRONG"] + counts["unsolved"] > 0)


def check_film(seed: int) -> Outcome:
    """Any plane, cut and thickness: ``unsolved`` is a film that gives no surface value."""
    rng, case = np.random.default_rng([8, seed]), models.magnetic_insulator(seed)
    options = {"occupied": case.n_occupied, "tol": 1e-3}
    miller = np.eye(3, dtype=int)[rng.integers(3)] + rng.integers(-1, 2, 3) * (rng.random(3) < 0.2)
    cut = {"miller": miller if miller.any() else None, "cut": rng.normal()}
    try:
        bulk = w90conn.compute_theta(case.model, **options)
        film = w90conn.compute_film(case.model, cells=rng.integers(2, 15), **cut, **options)
    except w90conn.UndefinedError as error:
        return Outcome("refused", note=error.code)
    if film.theta_surface is None:
        return Outcome("unsolved", note=film.surface_reason)
    true_error = abs((film.theta_surface - bulk.theta + np.pi) % (2 * np.pi) - np.pi)
    estimate = bulk.theta_error + film.theta_surface_error + film.theta_surface_thickness_error
    return Outcome("WRONG" if true_error > 3 * estimate else "solved", true_error, estimate)


def stress_films(seeds: range) -> int:
    outcomes = []
    for seed in seeds:
        outcomes.append(x := check_film(seed))
        figures = x.note or f"off by {x.true_error:.1e}, estimate {x.estimate:.1e}"
        print(f"{seed:4d} {x.verdict:<8} {figures}", flush=True)
    counts = Counter(x.verdict for x in outcomes)
    within = sum(x.true_error <= x.estimate for x in outcomes)
    print(f"\n{dict(counts)}; within the estimate: {within}")
    return int(counts["WRONG"] > 0)


def check_symmetry(seed: int, tol: float) -> dict[str, Outcome]:
    """Compare a symmetric crystal with itself moved in k, in which no symmetry is found."""
    rng = np.random.default_rng([12, seed])
    kind, names = SYMMETRIC[seed % len(SYMMETRIC)]
    case = kind(seed // len(SYMMETRIC))
    model, count, moved = case.model, case.n_occupied, models.boost(case.model, rng.random(3))
    group = fit_group(Run.of_model(model), Settings.from_options({}))
    cut = {"cells": rng.integers(2, 5), "miller": models.AXES[min(2, rng.integers(6))]}

    def measure(name: str, of: w90conn.Model, tol: float) -> tuple[Array, float, int]:
        options = {"occupied": count, "tol": tol, "max_points": 300_000}
        if name == "gap":
            gap = w90conn.compute_topology(
                of, occupied=count, symmetry_tolerance=1e-9
            ).min_direct_gap
            return np.array([gap]), 1e-3 * gap, 0
        if name == "film":
            film = w90conn.compute_film(of, **cut, **options)
            return film.layer_chern, film.layer_chern_error, film.n_kpoints
        if name == "θ":
            theta = w90conn.compute_theta(of, **options)
            return np.array([theta.theta]), theta.theta_error, theta.n_kpoints
        alpha = w90conn.compute_alpha(of, **options)
        kubo = alpha.alpha_kubo.ravel() @ alpha_projector(group, group.binding).T
        return kubo / PS_PER_M, alpha.kubo_error / PS_PER_M, alpha.n_kpoints

    def compare(name: str) -> Outcome:
        found = []
        for arguments in ((model, tol), (moved, tol / 10)):
            try:
                found.append(measure(name, *arguments))
            except w90conn.W90ConnError as error:
                found.append(error.code)
        if refusals := [x for x in found if isinstance(x, str)]:
            return Outcome("refused" if len(refusals) == 2 else "WRONG", note=" ".join(refusals))
        (value, error, points), (truth, slack, _) = found
        off = float(np.abs(wrap(value - truth)).max())
        return Outcome(
            "WRONG" if off > 3 * (error + slack) else "solved", off, error + slack, points
        )

    return {name: compare(name) for name in names}


def check_response(seed: int) -> Outcome:
    """Compare the default response with a tight one that makes no use of symmetry."""
    rng = np.random.default_rng([16, seed])
    if seed % 3 == 0:  # a Dirac model with a gap of 10 to 200 meV, at a general k or not
        mass, (hops, speeds) = (
            rng.choice([-1, 1]) * 10 ** rng.uniform(-2.3, -1),
            rng.uniform(0.3, 1, (2, 3)),
        )
        model = models.dirac(mass, hops, speeds, abs(mass) * rng.choice([0, 0.5]))
        model = models.supercell(models.boost(model, rng.random(3) * rng.integers(2)), (1, 1, 2))
        cones = np.tile([(0, 0, 0), (0, 0, 0), (0.3, 0.2, 0), (0.3, 0.2, 0)], (2, 1))
        model, count = as_points(model, model.centres + cones * rng.integers(2)), 4
    else:
        made = (magnetic_crystals.narrow_crystal, magnetic_crystals.gapped_crystal)[seed % 3 - 1](
            seed // 3
        )
        model, count = made.model, made.n_occupied
    compute = partial(w90conn.compute_response, model, occupied=count, max_points=2e6)

    def table(result: w90conn.ResponseResult, suffix: str = "") -> Array:
        columns = (getattr(result, f"dtheta_d{x}{suffix}") for x in ("potential", "exchange"))
        return np.column_stack([x for x in columns if x is not None])

    try:
        try:
            found = compute(**(spin := {"spin_order": "interleaved"}))
        except w90conn.InputError:  # its functions are no pairs
            found = compute(**(spin := {"spin": "degenerate"}))
    except w90conn.UndefinedError as error:
        return Outcome("refused", note=error.code)
    bars = table(found, "_error")
    with patch("w90conn.response.compute.judge_group", return_value=None):
        truth = compute(tol=bars.max() / 20 or 1e-3, **spin)
    # A forced zero is held against the tight value's own error.
    off, allowed = np.abs(table(found) - table(truth)), bars + table(truth, "_error") + 1e-12
    worst = np.unravel_index((off / allowed).argmax(), off.shape)
    verdict = (
        "WRONG" if off[worst] > 3 * allowed[worst] else "solved" if found.converged else "unsolved"
    )
    note = f"gap {found.min_direct_gap:.3f}, largest {np.abs(table(found)).max():.3g}"
    note += f", {(bars == 0).sum()} of {bars.size} forced"
    return Outcome(verdict, off[worst], allowed[worst], found.n_kpoints, note)


def stress_response(seeds: range) -> int:
    outcomes = []
    for seed in seeds:
        outcomes.append(x := check_response(seed))
        figures = f"off by {x.true_error:.1e}, estimate {x.estimate:.1e}, {x.n_kpoints} k-points"
        print(f"{seed:4d} {x.verdict:<8} {figures}; {x.note}", flush=True)
    counts = Counter(x.verdict for x in outcomes)
    within = sum(x.true_error <= x.estimate for x in outcomes)
    print(f"\n{dict(counts)}; within the estimate: {within}")
    return int(counts["WRONG"] > 0)


def stress_symmetry(seeds: range, tol: float) -> int:
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for seed in seeds:
        for name, x in check_symmetry(seed, tol).items():
            counts[name].update(
                [x.verdict, *["within the estimate"] * (x.true_error <= x.estimate)]
            )
            figures = (
                x.note
                or f"off by {x.true_error:.1e}, estimate {x.estimate:.1e}, {x.n_kpoints} k-points"
            )
            print(f"{seed:4d} {name:<5} {x.verdict:<8} {figures}", flush=True)
    print("", *(f"{name}: {dict(x)}" for name, x in counts.items()), sep="\n")
    return int(any(x["WRONG"] for x in counts.values()))


def as_a_run(model: w90conn.Model, seed: int, folder: str) -> str:
    """Write a model as an ab initio run, most often with functions that lack its symmetry."""
    rng, size = np.random.default_rng([16, seed]), model.n_wann
    mesh = (int(rng.integers(5, 8)),) * 3
    noise = rng.normal(size=(3, size, size, 2)) @ (1, 1j) / np.sqrt(size)
    waves = np.exp(2j * np.pi * product_points(mesh_axes(mesh)))
    trial = np.eye(size) + rng.choice([0, 1e-3, 1e-2]) * np.tensordot(waves, noise, 1)
    atoms = np.unique(model.centres.round(8), axis=0)
    model = replace(model, symbols=("H",) * len(atoms), atoms_cart=atoms)
    return write_overlap_run(f"{folder}/x", model, mesh, trial, size, spinors=True)


def check_verdicts(seed: int, tol: float, folder: str | None) -> tuple[list[str], list[str]]:
    """List the false claims about a narrow gap with a weak breaking, and what else happened.

    In a ``folder`` the crystal is an ab initio run, whose verdicts need only hold within its error.
    """
    made, false, seen = magnetic_crystals.narrow_crystal(seed), [], []
    subject = as_a_run(made.model, seed, folder) if folder else made.model
    options = {"occupied": made.n_occupied, "tol": tol, "max_points": 300_000}
    compute = w90conn.compute_theta if made.may_vanish is None or folder else w90conn.compute_alpha
    in_two_gauges = InTwoGauges.of
    with patch.object(InTwoGauges, "of", wraps=in_two_gauges) as paired:
        try:
            angle = compute(subject, **options)
            indices = w90conn.compute_topology(subject, occupied=made.n_occupied)
        except w90conn.UndefinedError as error:
            is_true = error.code in ("gap-closes", "chern-number") and not made.core
            return [str(error)] * (not is_true), [error.code]
        except w90conn.InputError as error:
            indices = w90conn.compute_symmetry(subject, occupied=made.n_occupied)
            seen.append(f"asked about {error.details['fact']}")
    verdicts = {indices.theta_by_symmetry, angle.theta_by_symmetry} - {None}
    seen += ["two gauges"] * paired.called + ["forced"] * made.is_forced
    seen += ["verdict"] * bool(verdicts) + ["verdict missed"] * (made.is_forced > bool(verdicts))
    false += ["a forced θ"] * (bool(verdicts) > made.is_forced and not folder)
    false += ["the forced value"] * (made.theta is not None and bool(verdicts - {made.theta}))
    truth, error = angle.theta, angle.theta_error + (angle.theta_model_error or 0)
    if made.is_forced and verdicts:
        truth = max(verdicts)
    elif made.core or folder:
        count = 2 if made.core else made.n_occupied
        plain = w90conn.compute_theta(made.core or made.model, **options | {"occupied": count})
        truth, error = plain.theta, error + plain.theta_error
    if truth is not angle.theta:
        ratio = max(abs(wrap(x - truth)) for x in (angle.theta, *verdicts)) / error
        seen += ["compared"] + ["within the estimate"] * bool(ratio <= 1)
        false += [f"θ, by {ratio:.1f} error bars"] * bool(ratio > 3)
    if getattr(indices, "z2", None) is not None and not made.has_time_reversal:
        seen.append("Z₂ within noise")
        off = abs(wrap(truth - np.pi * indices.z2[0] * (len(indices.z2) > 1)))
        false += ["a Z₂ index"] * bool(off > 3 * error + SYMMETRY_NOISE)
    if compute is w90conn.compute_alpha and (~made.may_vanish & (angle.alpha_tensor == 0)).any():
        false.append("a zero of α")
    return false, seen


def stress_verdicts(seeds: range, tol: float, as_runs: bool) -> int:
    counts: Counter[str] = Counter()
    for seed in seeds:
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            false, seen = check_verdicts(seed, tol, folder if as_runs else None)
        counts.update([*seen, *["FALSE"] * bool(false)])
        label = magnetic_crystals.narrow_crystal(seed).label
        words = ", ".join([*(f"FALSE: {x}" for x in false), *seen])
        print(f"{seed:4d} {label}: {words}; {time.perf_counter() - start:.1f} s", flush=True)
    print(f"\n{len(seeds)} crystals: {dict(counts)}")
    # The functions of most runs lack the symmetry that two gauges need.
    is_untested = counts["two gauges"] < (1 if as_runs else len(seeds) / 2)
    return exit_status(
        {"a claim is false": counts["FALSE"] > 0, "too few crystals test two gauges": is_untested}
    )


def exit_status(faults: dict[str, bool]) -> int:
    """Name each fault that was found."""
    for fault in filter(faults.get, faults):
        print(f"FAILED: {fault}")
    return int(any(faults.values()))


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--insulators", type=int, default=120)
    parser.add_argument("--holes", type=int, default=30, help="further insulators, with long hops")
    parser.add_argument("--undefined", type=int, default=40)
    parser.add_argument(
        "--first", type=int, default=4000, help="the first seed; the default ones tuned nothing"
    )
    parser.add_argument("--tol", type=float, default=1e-4)
    parser.add_argument("--mesh", type=int, help="one uniform mesh, in place of the tolerance")
    parser.add_argument("--topology", action="store_true", help="test the indices in place of θ")
    parser.add_argument("--film", action="store_true", help="test surfaces against the bulk θ")
    parser.add_argument("--symmetry", action="store_true", help="test all uses of symmetry")
    parser.add_argument("--verdicts", action="store_true", help="test weakly broken symmetries")
    parser.add_argument("--response", action="store_true", help="test the response of θ")
    parser.add_argument("--as-runs", action="store_true", help="with --verdicts: as ab initio runs")
    parser.add_argument("--shortcuts", action="store_true", help="treat every model as large")
    arguments = parser.parse_args()
    for module, name, value in SHORTCUTS * arguments.shortcuts:
        assert hasattr(module, name), name
        setattr(module, name, value)
    logging.disable(logging.WARNING)
    if arguments.verdicts:
        seeds = range(arguments.first, arguments.first + arguments.insulators)
        return stress_verdicts(seeds, arguments.tol, arguments.as_runs)
    if arguments.symmetry:
        return stress_symmetry(
            range(arguments.first, arguments.first + arguments.insulators), arguments.tol
        )
    if arguments.response:
        return stress_response(range(arguments.first, arguments.first + arguments.insulators))
    if arguments.film:
        return stress_films(range(arguments.first, arguments.first + arguments.insulators))
    if arguments.topology:
        counts = arguments.insulators, arguments.undefined
        return stress_topology(*(range(arguments.first, arguments.first + n) for n in counts))

    def run(make, count: int) -> list[Outcome]:
        outcomes = []
        for seed in range(arguments.first, arguments.first + count):
            case, start = make(seed), time.perf_counter()
            outcomes.append(x := run_case(case, arguments.tol, arguments.mesh))
            figures = (
                x.note
                or f"off by {x.true_error:.1e}, estimate {x.estimate:.1e}, {x.n_kpoints} k-points"
            )
            print(
                f"{seed:4d} {case.kind:<10} N={case.model.n_wann:<3} {x.verdict:<8} {figures}"
                f", {time.perf_counter() - start:.1f} s  {', '.join(case.dressing)}",
                flush=True,
            )
        return outcomes

    insulators, undefined = (
        run(models.insulator, arguments.insulators) + run(models.with_holes, arguments.holes),
        run(models.undefined, arguments.undefined),
    )
    solved = [x for x in insulators if x.verdict == "solved"]
    ratios = np.array([x.true_error / x.estimate for x in solved])
    wrong = sum(x.verdict == "WRONG" for x in insulators + undefined)
    print(f"\nwrong answers: {wrong}")
    print(f"insulators solved: {len(solved)} of {len(insulators)}")
    print(
        "undefined cases refused with their cause: "
        f"{sum(x.verdict == 'refused' for x in undefined)} of {len(undefined)}"
    )
    if solved:
        print(
            f"true error within the estimate: {(ratios <= 1).sum()}; within three times it: "
            f"{(ratios <= 3).sum()}"
        )
        median, least = 1 / np.median(ratios), 1 / ratios.max()
        print(f"estimate over true error: median {median:.1f}, least {least:.2f}")
        print(
            f"k-points: median {np.median([x.n_kpoints for x in solved]):.0f}, largest "
            f"{max(x.n_kpoints for x in solved)}"
        )
    return exit_status(
        {
            "an answer is wrong": wrong > 0,
            "too few insulators are solved": len(solved) < 0.98 * len(insulators),
            "too few error bars hold": (ratios <= 1).sum() < 0.95 * len(solved),
            "the median error bar is over twenty times the true error": np.median(ratios) < 0.05,
        }
    )


if __name__ == "__main__":
    sys.exit(main())
