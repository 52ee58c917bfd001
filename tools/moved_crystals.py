"""Take known crystals through the real Wannier90, moved about, and read every subset of files.

    python tools/moved_crystals.py [--runs 200] [--first 0]

Each reading must give the crystal's θ, or be refused with the true cause. Exits with status 1
if one does neither. The environment variable WANNIER90 names another program than wannier90.x.
"""

from __future__ import annotations

import argparse
import logging
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, product
from pathlib import Path

import models
import numpy as np
from scipy.linalg import expm
from wannier import run_from_model, write_hr

import w90conn
from w90conn import Model
from w90conn.arrays import Array, Mesh, as_mesh, dagger
from w90conn.formats import read_centres, read_hr, read_win, read_wsvec
from w90conn.model.images import fold, nearest_images
from w90conn.model.lattice import reduce_cell
from w90conn.model.series import Series
from w90conn.options import Settings
from w90conn.runs.inputs import Inputs
from w90conn.runs.load import load_run
from w90conn.runs.terms import spread_by_wsvec

CELLS = {
    "cubic": 3.2 * np.eye(3),
    "fcc": 2.8 * (1 - np.eye(3)),
    "hexagonal": np.array([[3.6, 0, 0], [-1.8, 1.8 * 3**0.5, 0], [0, 0, 5.5]]),
    "long": np.array([[2.069, 1.1945, 9.55], [-2.069, 1.1945, 9.55], [0, -2.389, 9.55]]),
    "sheared": np.array([[3.4, 0, 0], [3.9, 3.1, 0], [1.1, -2.7, 3.8]]),
    "slab": np.diag([3.2, 3.2, 22]),
    "tilted slab": np.array([[3.2, 0, 0], [-1.6, 1.6 * 3**0.5, 0], [0.9, 0, 20]]),
}
SOURCES = (("_tb.dat",), ("_hr.dat",), ("_hr.dat", "_r.dat"))
EXTRAS = (".win", "_wsvec.dat", "_centres.xyz", ".chk")
WITH_OVERLAPS = (
    (".eig", ".mmn", ".chk"),
    (".eig", ".mmn", ".chk", ".win", "_tb.dat", "_wsvec.dat"),
    (".eig", ".mmn", ".win", "_u.mat"),
    (".eig", ".mmn", ".win", ".amn"),
)
TOLERANCE = 2e-3  # rad


@dataclass(frozen=True)
class Crystal:
    model: Model
    mesh: Mesh
    trial: Array
    keywords: dict[str, object]
    label: str

    @property
    def point_like(self) -> bool:
        return bool((self.trial == np.eye(len(self.trial))).all())


def bonded_crystal(rng: np.random.Generator, lattice: Array, slab: bool) -> Model:
    """Two orbitals on each of a few atoms, with complex hoppings that decay with distance."""
    cell, count = reduce_cell(lattice), 2 if abs(np.linalg.det(lattice)) < 60 else 3 + (not slab)
    levels = (np.arange(count) + rng.uniform(-0.1, 0.1, count)) / count
    atoms = np.column_stack([levels * 1.0, levels[::-1], levels * (0.25 if slab else 1)]) @ cell
    centres = np.repeat(atoms, 2, axis=0) + rng.uniform(-0.25, 0.25, (2 * count, 3))
    cells = np.array(list(product(range(-2, 3), repeat=3))) @ cell
    lengths = np.linalg.norm(cells[:, None, None] + centres - centres[:, None], axis=3)
    phases = np.exp(2j * np.pi * rng.random(lengths.shape)) * rng.uniform(0.5, 1, lengths.shape)
    terms = np.exp(-np.maximum(lengths, 2) / 0.9) * phases * (lengths < 5.5)
    terms = (terms + dagger(terms[::-1])) * 1.2
    terms[len(cells) // 2] += np.diag(np.tile([-1.5, 1.5], count))
    rvectors = np.rint(cells @ np.linalg.inv(lattice))
    model = Model.from_arrays(lattice, rvectors, terms, centres=centres)
    return replace(model, symbols=("H",) * count, atoms_cart=atoms)


def dirac_crystal(rng: np.random.Generator, lattice: Array, slab: bool) -> Model:
    """A magnetic or topological Dirac model, with its four orbitals scattered about one atom."""
    bulk = np.array([1, 1, not slab])
    model = models.dirac(rng.choice([-0.8, 0.6]), 1.0 * bulk, 1.0 * bulk, rng.choice([0, 0.5]))
    cell = lattice if slab else reduce_cell(lattice)
    centres = rng.uniform(-0.5, 0.5, (4, 3)) * rng.choice([0, 1, 1])
    rvectors = np.rint(model.rvectors @ cell @ np.linalg.inv(lattice))
    model = Model.from_arrays(lattice, rvectors, model.hamiltonian, centres=centres)
    return replace(model, symbols=("H",), atoms_cart=np.zeros((1, 3)))


def crystal(seed: int) -> Crystal:
    rng = np.random.default_rng([3, seed])
    name = list(CELLS)[seed % len(CELLS)]
    lattice, slab, bonded = CELLS[name], "slab" in name, rng.random() < 0.6
    model = (bonded_crystal if bonded else dirac_crystal)(rng, lattice, slab)
    mesh = np.full(3, rng.integers(3, 7)) if rng.random() < 0.6 else rng.integers(1, 6, 3)
    mesh[2] = 1 if slab else mesh[2]

    steps = [name, "bonded" if bonded else "Dirac", "×".join(map(str, mesh))]
    if bonded and rng.random() < 0.3:  # atoms listed in other cells, with hoppings to match
        cells = rng.integers(-1, 2, (len(model.atoms_cart), 3)) * (1, 1, not slab)
        atoms = model.atoms_cart + cells @ lattice
        model = models.move_functions(model, np.repeat(cells, 2, axis=0))
        model = replace(model, symbols=("H",) * len(atoms), atoms_cart=atoms)
        steps.append("far cells")
    # Near the origin, anywhere, or with an atom exactly on the logarithm's cut.
    shift = [rng.uniform(-0.3, 0.3, 3), *rng.uniform(-4, 4, (2, 3)), (0, 0, mesh[2] / 2)][seed % 4]
    shift = np.array(shift) @ lattice
    moved = Model.from_arrays(
        lattice, model.rvectors, model.hamiltonian, centres=model.centres + shift
    )
    model = replace(moved, symbols=model.symbols, atoms_cart=model.atoms_cart + shift)

    trial = np.eye(model.n_wann, dtype=complex)
    if bonded and rng.random() < 0.3:  # mixing each atom's orbitals gives an off-diagonal r
        trial = np.kron(np.eye(model.n_wann // 2), expm(0.3j * models.PAULI[0]))
        steps.append("mixed")
    guided = rng.random() < 0.4
    switches = {
        "guiding_centres": guided,
        "projections": guided or rng.random() < 0.6,
        "translate_home_cell": rng.random() < 0.15,
    }
    steps += [key for key, on in switches.items() if on]
    keywords = dict.fromkeys(("write_hr", "write_rmn", "write_xyz", "write_u_matrices"), True)
    if rng.random() < 0.15:
        keywords["use_ws_distance"] = False
        steps.append("no images")
    return Crystal(model, as_mesh(mesh), trial, keywords | switches, ", ".join(steps))


def as_the_mesh_holds_it(case: Crystal) -> Model:
    """What a faultless reading gives: H on the mesh, at the images of the true centres."""
    model = models.rotate_basis(case.model, case.trial)
    images = nearest_images(model.lattice, case.mesh, model.centres, 1e-3)
    terms = [
        images.unfold(fold(model.rvectors, x, case.mesh))
        for x in (model.hamiltonian, model.position)
    ]
    return Model.from_arrays(model.lattice, images.rvectors, terms[0], position=terms[1])


def same_crystal(first: Model, second: Model, tolerance: float) -> bool:
    """With the centres in its phases, H(k) does not depend on the origin or on cell labels."""
    kpoints = np.random.default_rng(0).uniform(-0.5, 0.5, (4, 3))

    def samples(model: Model) -> Array:
        phases = np.exp(2j * np.pi * kpoints @ (model.centres @ np.linalg.inv(model.lattice)).T)
        h = Series(model.rvectors, model.hamiltonian).at(kpoints)
        return phases.conj()[:, :, None] * h * phases[:, None]

    return bool(np.abs(samples(first) - samples(second)).max() < tolerance)


def theta_of(model: Model, **options: object) -> float:
    options |= {"occupied": model.n_wann // 2, "tol": 5e-4, "dimensions": 3, "threads": 1}
    try:
        return w90conn.compute_theta(model, **options).theta
    except w90conn.UndefinedError:
        return np.nan


def subsets() -> Iterator[tuple[str, ...]]:
    for source, count in product(SOURCES, range(len(EXTRAS) + 1)):
        yield from (source + extras for extras in combinations(EXTRAS, count))
    yield from (("_hr.dat", ".wout"), ("_tb.dat", ".wout"), *WITH_OVERLAPS)
    # Each function moved into the home cell, as by TBmodels, and with no word of it.
    for rewritten, extras in product(("TBmodels", "moved"), ((), ("_wsvec.dat", "_r.dat"))):
        yield (rewritten, ".win", "_centres.xyz", *extras)


def lay_out(run: Path, folder: Path, files: tuple[str, ...]) -> None:
    folder.mkdir()
    for suffix in files:
        if suffix in ("TBmodels", "moved"):
            rewrite_hr(run, folder / "x_hr.dat", suffix)
        else:
            (folder / f"x{suffix}").symlink_to(f"{run}{suffix}")


def rewrite_hr(run: Path, path: Path, comment: str) -> None:
    """Apply ``_wsvec.dat``, and move each function by the cell of its listed centre."""
    hr, lattice = read_hr(f"{run}_hr.dat"), read_win(f"{run}.win").lattice
    weighted = hr.hamiltonian / hr.degeneracies[:, None, None]
    terms = spread_by_wsvec(
        Inputs.of(run), "hr", read_wsvec(f"{run}_wsvec.dat"), hr.rvectors, weighted
    )
    centres = read_centres(f"{run}_centres.xyz").centres
    cells = -np.floor(centres @ np.linalg.inv(lattice)).astype(int)
    write_hr(
        path,
        models.move_functions(Model.from_arrays(lattice, *terms, centres=centres), cells),
        comment,
    )


def read_all(case: Crystal, folder: Path) -> Iterator[tuple[tuple[str, ...], str, str]]:
    """For each subset of files: right, repaired, refused, incomplete or WRONG, and a note."""
    run = folder / "x"
    run_from_model(str(run), case.model, case.mesh, case.trial, case.model.n_wann, **case.keywords)
    truth, thetas = as_the_mesh_holds_it(case), {}

    def theta(model: Model, **options: object) -> float:
        key = np.round(model.hamiltonian, 4).tobytes() + np.round(model.position, 4).tobytes()
        if (key, *options) not in thetas:
            thetas[key, *options] = theta_of(model, **options)
        return thetas[key, *options]

    for i, files in enumerate(subsets()):
        lay_out(run, folder / str(i), files)
        try:
            model = w90conn.load_model(folder / str(i) / "x")
        except w90conn.InputError as error:
            verdict = {"bad-centres": "refused", "missing-file": "incomplete"}.get(error.code)
            if "ws_search_size" in str(error):
                verdict = "refused"
            yield files, verdict or "WRONG", str(error).replace(str(folder), "")
            continue
        centres = load_run(folder / str(i) / "x", Settings()).centres
        # Without the centres, only θ = 0 or π is claimed.
        rough = any(x.value is None for x in centres.rivals)
        on_atoms = "_hr.dat" in files and not {"_r.dat", "_centres.xyz"} & set(files)
        if rough or (on_atoms and not case.point_like):
            yield files, "incomplete", ""
            continue
        verdict = "repaired" if " moved " in centres.source else "right"
        if case.point_like and same_crystal(model, truth, 1e-4):
            yield files, verdict, ""
            continue
        # An off-diagonal r may be dropped or be poor, but must not be worse than none.
        allowed = TOLERANCE
        if not case.point_like:
            allowed += 1.5 * np.nan_to_num(abs(theta(truth) - theta(truth, positions="centres")))
        apart = abs((theta(model) - theta(truth) + np.pi) % (2 * np.pi) - np.pi)
        undefined = np.isnan([theta(model), theta(truth)]).all()
        note = f"θ = {theta(model):.4f} for {theta(truth):.4f}"
        yield files, verdict if apart <= allowed or undefined else "WRONG", note


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    totals: Counter[str] = Counter()
    for seed in range(arguments.first, arguments.first + arguments.runs):
        case = crystal(seed)
        with tempfile.TemporaryDirectory() as folder:
            try:
                outcomes = list(read_all(case, Path(folder)))
            except ChildProcessError:
                print(f"{seed:4d} {case.label}: Wannier90 cannot run this", flush=True)
                continue
        counts = Counter(verdict for _, verdict, _ in outcomes)
        totals += counts + Counter(runs=1)
        print(f"{seed:4d} {case.label}: {dict(counts)}", flush=True)
        for files, verdict, note in outcomes:
            if verdict == "WRONG":
                print(f"       WRONG with {' '.join(files)}: {note}")
    print(f"\n{dict(totals)}")
    return int(totals["WRONG"] > 0 or not totals["runs"])


if __name__ == "__main__":
    sys.exit(main())
