"""Take crystals of every kind through the real Wannier90, and judge every verdict on them.

    python tools/verdicts.py [--runs 130] [--first 0]

Each crystal is run with all its bands and with its valence bands alone. ``theta`` and ``topology``
get each subset of the files with no flag, and then any flag that they ask for. They must give the
crystal's verdict, or refuse with the true cause; so must ``film``, on the first subset. Exits with
status 1 if one does neither. The environment variable WANNIER90 names another program than
wannier90.x.
"""

from __future__ import annotations

import argparse
import logging
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import moved_crystals
import numpy as np
from crystals import KINDS, Crystal
from scipy.linalg import expm, qr
from wannier import run_from_model, write_hr, write_wt_in

import w90conn
from w90conn import FilmResult, Model, ThetaResult, TopologyResult, W90ConnError
from w90conn.arrays import Array, Mesh, as_mesh, dagger
from w90conn.driver.checkpoint import Checkpoint
from w90conn.formats import read_centres
from w90conn.model.series import Series

TOLERANCE = 2e-3  # rad
_FILM_CELLS, _ROUGH_THETA = 5, 0.3
RIGHT, ASKED, REFUSED, WRONG = "right", "right after a flag", "refused", "WRONG"
# A wt.in beside Wannier90's _hr.dat, or beside one that was typed.
WITH_WT_IN = (
    ("_hr.dat", "wt.in"),
    ("_hr.dat", "wt.in with centres"),
    ("_hr.dat", "wt.in with a stale count"),
    ("typed", "wt.in"),
    ("typed", "wt.in with a stale count"),
    ("typed",),
)
Files = tuple[str, ...]


@dataclass(frozen=True)
class Case:
    kind: str
    crystal: Crystal
    mesh: Mesh
    trial: Array  # of the Wannier functions; fewer than the orbitals if there are no empty bands
    keywords: dict[str, object]

    @property
    def has_empty_bands(self) -> bool:
        return self.trial.shape[0] == self.trial.shape[1]

    def __str__(self) -> str:
        bands = "all bands" if self.has_empty_bands else "valence bands"
        return f"{self.kind}, {'×'.join(map(str, self.mesh))}, {bands}"


class Outcome(NamedTuple):
    command: str
    files: Files
    verdict: str
    note: str


def cases(seed: int) -> Iterator[Case]:
    rng, kind = np.random.default_rng([4, seed]), list(KINDS)[seed % len(KINDS)]
    crystal = KINDS[kind](rng)
    model = crystal.model
    if rng.random() < 0.3:
        shift = rng.uniform(-1.5, 1.5, 3) @ model.lattice
        moved = Model.from_arrays(
            model.lattice, model.rvectors, model.hamiltonian, centres=model.centres + shift
        )
        model = replace(moved, symbols=model.symbols, atoms_cart=model.atoms_cart + shift)
    crystal, mesh = replace(crystal, model=model), np.full(3, rng.integers(4, 9))
    mesh[2] = 1 if crystal.dimensions == 2 else 4 if model.lattice[2, 2] > 7 else mesh[2]
    keywords: dict[str, object] = dict.fromkeys(
        ("write_hr", "write_rmn", "write_xyz", "write_u_matrices"), True
    )
    keywords |= {"spinors": crystal.spinors} | ({"fermi_energy": 0} if rng.random() < 0.7 else {})

    def noise(*shape: int) -> Array:
        return rng.normal(size=(*shape, 2)) @ (1, 1j * crystal.spinors)

    # Projections that mix the spins, and the orbitals of atoms within a few Å.
    near = np.linalg.norm(model.centres - model.centres[:, None], axis=2) < 2
    mixing = rng.choice([0, 0.15]) * noise(model.n_wann, model.n_wann) * near
    own = keywords | {"projections": not mixing.any() and rng.random() < 0.7}
    yield Case(kind, crystal, as_mesh(mesh), expm(mixing - dagger(mixing)), own)

    if kind != "metal":
        count = crystal.n_occupied or model.n_wann // 2
        hamiltonians = Series(model.rvectors, model.hamiltonian).at(rng.random((30, 3)))
        states = np.linalg.eigh(hamiltonians)[1][..., :count]
        fullest = qr((states @ dagger(states)).mean(axis=0), pivoting=True)[2][:count]
        trial = np.eye(model.n_wann)[:, np.sort(fullest)]
        trial = trial + rng.choice([0.01, 0.2]) * noise(model.n_wann, count)
        yield Case(kind, crystal, as_mesh(mesh), trial, keywords | {"num_iter": 200})


def subsets(case: Case) -> list[Files]:
    typed = [x for x in WITH_WT_IN if case.has_empty_bands or "typed" not in x]
    return [*moved_crystals.subsets(), *typed]


def lay_out(case: Case, run: Path, folder: Path, files: Files) -> None:
    crystal = case.crystal
    moved_crystals.lay_out(run, folder, tuple(x for x in files if x[:2] not in ("wt", "ty")))
    if "typed" in files:
        write_hr(folder / "x_hr.dat", crystal.model)
    if not files[-1].startswith("wt.in"):
        return
    count = crystal.n_occupied or crystal.model.n_wann // 2
    if "stale" in files[-1]:
        count = 2 if case.kind == "metal" else 2 * count
    with_centres = "centres" in files[-1] or not case.has_empty_bands
    centres = read_centres(f"{run}_centres.xyz").centres if with_centres else None
    write_wt_in(folder / "wt.in", crystal.model, count, spinors=crystal.spinors, centres=centres)


def answer(task: Callable[..., Any], seed: Path, case: Case, /, **options: Any) -> tuple[Any, bool]:
    """The result or the refusal, and whether it took a flag that the task had asked for."""
    crystal, flags = case.crystal, dict[str, Any]()
    count = crystal.n_occupied or (None if case.has_empty_bands else case.trial.shape[1])
    known = {
        "filling": {"occupied": count} if count else {"fermi": 0.0},
        "dimensions": {"dimensions": crystal.dimensions},
        "spin": {"spin": "spinors" if crystal.spinors else "degenerate"},
        "model_kind": {"model_kind": "ab-initio"},
        "time_reversal": {"time_reversal": crystal.z2 is not None},
    }
    while True:
        try:
            return task(seed, **options, **flags), bool(flags)
        except W90ConnError as error:
            asked = "filling" if error.code == "occupation" else error.details.get("fact")
            if known.get(asked, {}).keys() <= flags.keys():
                return error, bool(flags)
            flags |= known[asked]


def is_true_cause(error: W90ConnError, case: Case, files: Files, command: str) -> bool:
    crystal, has_overlaps = case.crystal, ".mmn" in files
    obstructed = any((*crystal.chern, *(crystal.z2 or ()))) or case.kind in (
        "axion",
        "slab",
        "weyl",
    )
    may_be_gapless = obstructed or case.kind == "dimerised"
    causes = {
        "gap-closes": crystal.n_occupied is None or (command == "film" and may_be_gapless),
        "occupation": crystal.n_occupied is None,
        "missing-file": command == "film" and "the cell is unknown" in str(error),
        "chern-number": any(crystal.chern) and command == "theta",
        "singular-wannier-gauge": obstructed and not case.has_empty_bands,
        "no-empty-bands": not (case.has_empty_bands or has_overlaps),
        "bad-centres": not has_overlaps and not ("typed" in files and len(files) > 1),
        "unsupported-run": "ws_search_size" in str(error),
    }
    return bool(causes.get(error.code))


def fault_of_theta(result: ThetaResult, parent: ThetaResult | None) -> str | None:
    if parent is None:
        return f"θ = {result.theta:.4f}, where there is none"
    apart = result.theta - parent.theta
    apart = (apart + np.pi) % (2 * np.pi) - np.pi if parent.dimensions == 3 else apart
    allowed = TOLERANCE + 3 * (result.theta_error + (result.theta_model_error or 0))
    if abs(apart) <= min(allowed, np.pi / 2) and result.dimensions == parent.dimensions:
        return None
    found = f"θ = {result.theta:.4f} ± {allowed / 3:.4f} in {result.dimensions} dimensions"
    return f"{found}, for {parent.theta:.4f}"


def fault_of_topology(result: TopologyResult, crystal: Crystal) -> str | None:
    found = tuple(x if x is None else tuple(x.tolist()) for x in (result.chern_numbers, result.z2))
    expected = crystal.chern, crystal.z2, crystal.dimensions
    if crystal.n_occupied is None or (*found, result.dimensions) != expected:
        return f"{found} in {result.dimensions} dimensions, for {expected}: {result.z2_reason}"
    return None if crystal.spinors or "no spin" in result.z2_reason else result.z2_reason


def fault_of_film(result: FilmResult, parent: ThetaResult | None, crystal: Crystal) -> str | None:
    """A film of Wannier functions has the error of its model too, which it does not estimate."""
    if crystal.n_occupied is None or result.is_slab != (crystal.dimensions == 2):
        return f"a film with the Chern number {result.chern_number}"
    if result.theta_surface is None or result.is_slab:
        return None
    if parent is None:
        return f"θ = {result.theta_surface:.4f} on the surface, where there is none"
    apart = abs((result.theta_surface - parent.theta + np.pi) % (2 * np.pi) - np.pi)
    allowed = _ROUGH_THETA + 3 * (result.theta_surface_error + result.theta_surface_thickness_error)
    return f"the surface is off by {apart:.3f} rad" if apart > allowed else None


def film(seed: Path, case: Case, **options: Any) -> FilmResult:
    cells = None if case.crystal.dimensions == 2 else _FILM_CELLS
    return w90conn.compute_film(seed, cells=cells, **options | {"tol": 10 * TOLERANCE})


def judge(case: Case, folder: Path, chosen: list[Files] | None = None) -> Iterator[Outcome]:
    crystal, run, parent = case.crystal, folder / "x", None
    n_bands = case.trial.shape[1]
    run_from_model(str(run), crystal.model, case.mesh, case.trial, n_bands, **case.keywords)
    options = {"tol": TOLERANCE / 2, "threads": 1, "checkpoint": Checkpoint(None)}
    if crystal.n_occupied and not any(crystal.chern):
        parent = w90conn.compute_theta(crystal.model, occupied=crystal.n_occupied, **options)
    tasks = {"theta": w90conn.compute_theta, "topology": w90conn.compute_topology}
    for i, files in enumerate(chosen or subsets(case)):
        lay_out(case, run, folder / str(i), files)
        for command, task in (tasks | ({} if i else {"film": partial(film, case=case)})).items():
            result, asked = answer(task, folder / str(i), case, **options)
            if isinstance(result, W90ConnError):
                verdict = REFUSED if is_true_cause(result, case, files, command) else WRONG
                note = f"{result.code}: {result}".replace(str(folder), "")
                yield Outcome(command, files, verdict, note)
                continue
            if command == "theta":
                fault = fault_of_theta(result, parent)
            elif command == "film":
                fault = fault_of_film(result, parent, crystal)
            else:
                fault = fault_of_topology(result, crystal)
            yield Outcome(
                command, files, WRONG if fault else ASKED if asked else RIGHT, fault or ""
            )


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=130)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--sample", type=int, help="judge only this many subsets of each run")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    totals: dict[bool, Counter[str]] = {True: Counter(), False: Counter()}
    for seed in range(arguments.first, arguments.first + arguments.runs):
        for case in cases(seed):
            every = subsets(case)
            order = np.random.default_rng(seed).permutation(len(every))[: arguments.sample]
            with tempfile.TemporaryDirectory() as folder:
                try:
                    outcomes = list(judge(case, Path(folder), [every[i] for i in sorted(order)]))
                except ChildProcessError:
                    print(f"{seed:4d} {case}: Wannier90 cannot run this", flush=True)
                    continue
            counts = Counter(
                x.note.partition(":")[0] if x.verdict == REFUSED else x.verdict for x in outcomes
            )
            totals[case.has_empty_bands] += counts + Counter(runs=1)
            print(f"{seed:4d} {case}: {dict(counts)}", flush=True)
            for outcome in (x for x in outcomes if x.verdict == WRONG):
                print(f"       WRONG {outcome.command}, {' '.join(outcome.files)}: {outcome.note}")
    print(f"\nall bands: {dict(totals[True])}\nvalence bands: {dict(totals[False])}")
    return int(any(counts[WRONG] for counts in totals.values()) or not totals[True])


if __name__ == "__main__":
    sys.exit(main())
