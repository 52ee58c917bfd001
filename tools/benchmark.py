"""Measure the figures of docs/performance.md. Run it on an otherwise idle machine.

    python tools/benchmark.py [SECTION ...] [--bi2se3 SEED] [--cr2o3 SEED] [--mnbi2te4 SEED] ...

Each ratio is taken within one run, on one core unless it is about scaling. The runs that are not
shipped are left out unless their seednames are given.
"""

from __future__ import annotations

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import compileall
import contextlib
import io
import json
import logging
import lzma
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import models
import numpy as np
from wannier import write_overlap_run

import w90conn
from w90conn import formats
from w90conn.arrays import dagger
from w90conn.driver.core import on_root
from w90conn.formats.realspace import Tb, write_tb
from w90conn.model.compact import make_compact
from w90conn.model.fields import MeshFields
from w90conn.zone.integration.integrands import Tables, ThetaDensity
from w90conn.zone.integration.trapezoid import block_axes, mesh_tasks

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"
AFM, INSB = str(EXAMPLES / "afm_plus/afm_plus"), str(EXAMPLES / "insb_ti/insb_ti")
PROGRAM = [sys.executable, "-m", "w90conn"]
Runs = argparse.Namespace
AFM_TB = [AFM, "--source", "tb", "--occupied", "8"]


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def command(
    *words: object, launcher: tuple[str, ...] = (), output: str = "result.h5", source: Path = ROOT
) -> tuple[float, float, dict]:
    """Wall time, peak memory in MB, and JSON of one whole command of the package in ``source``."""
    line = [*launcher, *PROGRAM, *map(str, words), "--json", "--fresh", "-o", output]
    # A child inherits its parent's peak memory, so a small process stands in between.
    meter = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], stderr=subprocess.DEVNULL);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    start = time.perf_counter()
    environment = os.environ | {"PYTHONPATH": str(source)}
    del environment["OMP_NUM_THREADS"]  # which would allow only one thread
    printed = subprocess.check_output(
        [sys.executable, "-c", meter, *line], env=environment, text=True
    )
    lines = printed.splitlines()
    return time.perf_counter() - start, float(lines[1]), json.loads(lines[0])


def one_more_point(name: str, model: w90conn.Model, n_occupied: int, mesh: int) -> None:
    """Tasks of a real mesh, each timed beside its own eigh, since the machine's speed drifts."""
    model = make_compact(model).model
    trial = w90conn.Trial.constant(np.random.default_rng(0).normal(size=(model.n_wann, n_occupied)))
    density, fields, pairs = ThetaDensity(Tables.of(model), trial), MeshFields(model), []
    for task in mesh_tasks((mesh,) * 3, model.n_wann)[:12]:
        axes = block_axes((mesh,) * 3, task)
        h = np.concatenate([f.hamiltonian for f in fields.over(axes)])
        pairs.append(
            (seconds(partial(density, axes)) / len(h), seconds(partial(np.linalg.eigh, h)) / len(h))
        )
    cost, least = np.transpose(pairs)
    print(
        f"one more k-point, {name} ({model.n_wann} functions): {1e6 * np.median(cost):.0f} "
        f"µs, {np.median(cost / least):.2f} × eigh"
    )


def eigh_unit(n_wann: int) -> float:
    """Seconds of one numpy.linalg.eigh of a random Hermitian matrix."""
    h = np.random.default_rng(0).normal(size=(max(20, 50_000 // n_wann**2), n_wann, n_wann, 2))
    h = h @ (1, 1j) + dagger(h @ (1, 1j))
    return float(np.median([seconds(partial(np.linalg.eigh, h)) for _ in range(7)])) / len(h)


def job_cost(name: str, seed: str, tol: float, repeats: int = 3) -> float:
    """A whole command on one core, in eigh. The unit is timed before and after each; medians."""
    n_wann, costs = w90conn.load_model(seed).n_wann, []
    for _ in range(repeats):
        before = eigh_unit(n_wann)
        wall, _, result = command(seed, "--tol", tol, "--threads", 1)
        costs.append((wall, 2 * wall / (before + eigh_unit(n_wann))))
    wall, units = np.median(costs, axis=0)
    print(f"{name} at --tol {tol:g}: {summary(result)}, {wall:.1f} s, {units:,.0f} × eigh")
    return float(units)


def jobs(runs: Runs) -> None:
    w90conn.export_tb(models.four_minima(), "four_tb.dat", functions="all", occupied=8)
    ratio = job_cost("four narrow minima", "four", 1e-4) / job_cost("insb_ti", INSB, 1e-4)
    print(f"four narrow minima over insb_ti: {ratio:.2f}")
    for name, seed, tol in (
        ("insb_ti", INSB, 1e-2),
        ("Bi2Se3", runs.bi2se3, 1e-4),
        ("Bi2Se3", runs.bi2se3, 1e-2),
        ("Cr2O3", runs.cr2o3, 1e-4),
    ):
        if seed:
            job_cost(name, seed, tol)


def mnbi2te4(runs: Runs) -> None:
    for tol in (1e-4, 1e-2) if runs.mnbi2te4 else ():
        job_cost("MnBi2Te4", runs.mnbi2te4, tol, repeats=1)


def earlier_source(runs: Runs) -> Path:
    """Unpack and compile the package as it was at the commit ``--against``."""
    if not (folder := Path("earlier").resolve()).exists():
        archive = subprocess.check_output(["git", "archive", runs.against, "w90conn"], cwd=ROOT)
        folder.mkdir()
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        compileall.compile_dir(folder, quiet=1)
    return folder


def beside_earlier(runs: Runs, name: str, rounds: int, *words: object) -> None:
    """The two versions take turns, since the machine's speed drifts."""
    sources = earlier_source(runs), ROOT
    found = np.array([[command(*words, source=x)[:2] for x in sources] for _ in range(rounds)])
    (before, old_peak), (now, peak) = found.mean(axis=0)
    print(
        f"{name}: {now:.1f} s and {peak:.0f} MB; {runs.against} took {before:.1f} s and "
        f"{old_peak:.0f} MB: {now / before:.2f} of its time",
        flush=True,
    )


def against(runs: Runs) -> None:
    """Whole commands on one core."""
    unpacked("_tb.dat", "_wsvec.dat", seed=INSB)
    shutil.copy(f"{INSB}.win", ".")
    moved = models.boost(w90conn.load_model(INSB), (0.11, 0.23, 0.37))
    # Its arrays alone, since the two versions must read the same from the file.
    bare = w90conn.Model(moved.lattice, moved.rvectors, moved.hamiltonian, moved.position)
    w90conn.export_tb(bare, "moved_tb.dat", functions="all", occupied=8)
    for name, seed, rounds in (
        ("insb_ti", "insb_ti", 3),
        ("Bi2Se3", runs.bi2se3, 3),
        ("MnBi2Te4", runs.mnbi2te4, 1),
        ("insb_ti moved in k, which leaves it no symmetry", "moved", 2),
        ("Cr2O3", runs.cr2o3, 2),
    ):
        for tol in ((), ("--tol", 1e-2)) if seed else ():
            title = " ".join(map(str, (name, *tol)))
            beside_earlier(runs, title, rounds, seed, "--threads", 1, *tol)


def others_against(runs: Runs) -> None:
    """The surface, its map and the polarization, on one core."""
    if runs.bi2se3:
        words = "bands", runs.bi2se3, "--surface", "--no-fields", "--threads", 1
        beside_earlier(runs, "the surface of Bi2Se3", 2, *words)
        print(
            f"its map with spins: {command(*words, '--energy', 4.55, '--colour', 'spin')[0]:.1f} s"
        )
    if runs.cr2o3:
        beside_earlier(runs, "polarization of Cr2O3", 1, "polarization", runs.cr2o3, "--threads", 1)
    if runs.mos2:
        print(
            f"polarization of MoS2: {command('polarization', runs.mos2, '--threads', 1)[0]:.1f} s"
        )


def abacus(runs: Runs) -> None:
    if runs.abacus:
        report(Path(runs.abacus).name, runs.abacus, "--threads", 1)


def film_against(runs: Runs) -> None:
    """Six layers of MnBi₂Te₄ on all cores."""
    if runs.mnbi2te4:
        words = "film", runs.mnbi2te4, "--layers", 6
        beside_earlier(runs, "six layers of MnBi2Te4 --tol 0.01", 1, *words, "--tol", 1e-2)
        wall, peak, _ = command(*words)
        print(f"the same with no --tol: {wall:.1f} s and {peak:.0f} MB")


def summary(result: dict) -> str:
    return (
        f"θ = {result['theta']:.7f} ± {result['theta_error']:.1e}, {result['n_kpoints']} k-points"
    )


def kernel(runs: Runs) -> None:
    seed = runs.bi2se3
    afm = w90conn.load_model(AFM, source="tb")
    one_more_point("afm_plus", afm, 8, 64)
    large = models.supercell(afm, (11, 1, 1))
    one_more_point("its supercell", large, 88, 12)
    points = w90conn.Model.from_arrays(
        large.lattice, large.rvectors, large.hamiltonian, centres=large.centres
    )
    one_more_point("its supercell, centres only", points, 88, 12)
    if seed:
        model, count = w90conn.load_model(seed), w90conn.describe(seed).n_occupied
        one_more_point(Path(seed).name, model, count, 32)
        copies = max(1, round(90 / model.n_wann))
        one_more_point(
            "its supercell", models.supercell(model, (copies, 2, 1)), 2 * copies * count, 12
        )


def unpacked(*suffixes: str, seed: str = AFM) -> None:
    for suffix in suffixes:
        packed = Path(f"{seed}{suffix}.xz")
        Path(packed.stem).write_bytes(lzma.decompress(packed.read_bytes()))


def marginal(run: Callable[[int], object], small: int, large: int) -> float:
    return (seconds(partial(run, large), 2) - seconds(partial(run, small), 2)) / (
        large**3 - small**3
    )


def rivals(runs: Runs) -> None:
    """Anomalous Hall integrals of the same model, without symmetry or refinement."""
    import wannierberri as wb

    model = w90conn.load_model(AFM, source="tb")
    system = w90conn.to_wannierberri(model)

    def berri(n: int) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            calculators = {"ahc": wb.calculators.static.AHC(Efermi=np.array([6.05]), tetra=False)}
            wb.run(
                system,
                wb.Grid(system, NKdiv=n // 8, NKFFT=8),
                calculators,
                parallel=False,
                use_irred_kpt=False,
                symmetrize=False,
                adpt_num_iter=0,
            )

    def postw90(n: int) -> None:
        settings = (
            f"berry = true\nberry_task = ahc\nberry_kmesh = {n}\nfermi_energy = "
            "6.05\ntransl_inv = true\n"
        )
        Path("afm_plus.win").write_text(settings + Path(f"{AFM}.win").read_text())
        subprocess.run(["postw90.x", "afm_plus"], check=True, capture_output=True)

    def ours(n: int) -> None:
        w90conn.compute_theta(model, occupied=8, mesh=n, threads=1)

    unpacked(".chk", ".eig", ".mmn")
    for name, rival in (("WannierBerri", berri), ("postw90.x", postw90)):
        if name == "postw90.x" and not shutil.which(name):
            continue
        theirs, cost = marginal(rival, 8, 24), marginal(ours, 16, 48)
        print(f"{name}: {1e6 * theirs:.0f} µs against {1e6 * cost:.0f}: {theirs / cost:.1f} ×")


def reduced(runs: Runs) -> None:
    """WannierBerri at equal accuracy, each program with its own use of symmetry."""
    import berri

    berri.compare_hall()
    if runs.cr2o3:
        berri.compare_kubo(runs.cr2o3)


def readers(runs: Runs) -> None:
    from wannierberri.system import System_R
    from wannierberri.w90files import WannierData

    unpacked(".mmn", "_tb.dat", ".nnkp")
    shutil.copy(f"{AFM}.win", ".")
    with contextlib.redirect_stdout(io.StringIO()):
        theirs = (
            seconds(lambda: WannierData.from_w90_files("afm_plus", files=["win", "mmn"]), 3),
            seconds(lambda: System_R.from_tb_dat(tb_file="afm_plus_tb.dat", berry=True), 3),
        )
    tb = formats.read_tb("afm_plus_tb.dat")
    for copies in (1, 10):
        rvectors = np.vstack([tb.rvectors + (20 * i, 0, 0) for i in range(copies)])
        tiled = (
            np.concatenate([x] * copies) for x in (tb.degeneracies, tb.hamiltonian, tb.position)
        )
        write_tb(f"{copies}_tb.dat", Tb("", tb.lattice, rvectors, *tiled))
        write_mmn(Path("afm_plus.mmn"), Path(f"{copies}.mmn"), copies)
    for suffix, reader, rival in (
        (".mmn", formats.read_mmn, theirs[0]),
        ("_tb.dat", formats.read_tb, theirs[1]),
    ):
        own, one, ten = (
            seconds(partial(reader, f"{stem}{suffix}"), 3) for stem in ("afm_plus", 1, 10)
        )
        print(
            f"reading {suffix}: {own:.2f} s, WannierBerri {rival:.2f} s; ten times the size "
            f"takes {ten / one:.1f} times as long"
        )


def write_mmn(source: Path, target: Path, copies: int) -> None:
    """The same links over and over, under new k-point numbers."""
    comment, header, *lines = source.read_text().splitlines(keepends=True)
    n_bands, n_kpts, n_links = map(int, header.split())
    with target.open("w") as file:
        file.write(f"{comment}{n_bands} {copies * n_kpts} {n_links}\n")
        for copy in range(copies):
            for start in range(0, len(lines), n_bands**2 + 1):
                k, rest = lines[start].split(maxsplit=1)
                file.writelines(
                    [f"{int(k) + copy * n_kpts} {rest}", *lines[start + 1 : start + 1 + n_bands**2]]
                )


def side_by_side(seed: str) -> float:
    """Half the mean time of two jobs that run at once: the best that two cores allow."""
    with ThreadPoolExecutor(2) as pool:
        copies = [pool.submit(command, seed, "--threads", 1, output=f"{x}.h5") for x in "ab"]
    return float(np.mean([copy.result()[0] for copy in copies])) / 2


def compare_cores(seed: str, rounds: int) -> None:
    """The ways take turns, since the machine's speed drifts."""
    mpiexec = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    ways = {
        "1 core": lambda: command(seed, "--threads", 1)[0],
        "2 threads": lambda: command(seed, "--threads", 2)[0],
        "2 separate jobs": partial(side_by_side, seed),
    }
    if mpiexec:
        ways["2 ranks"] = lambda: command(seed, "--threads", 1, launcher=(mpiexec, "-n", "2"))[0]
    times = np.mean([[way() for way in ways.values()] for _ in range(rounds)], axis=0)
    for name, wall in zip(ways, times, strict=True):
        print(f"{Path(seed).name}, whole command, {name}: {wall:.1f} s, {times[0] / wall:.2f} ×")


def scaling(runs: Runs) -> None:
    for seed in filter(None, (INSB, runs.bi2se3, runs.cr2o3)):
        compare_cores(seed, runs.rounds)


def serial_share(seed: str) -> None:
    """The processor time of the main thread, while two others take all that can be shared."""
    script = (
        "import sys, time, w90conn; w90conn.compute_theta(sys.argv[1], threads=2);"
        "print(time.thread_time(), time.process_time())"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script, seed], stderr=subprocess.DEVNULL
    )
    own, total = map(float, output.split())
    print(f"{Path(seed).name}: {own:.1f} s of {total:.1f} s are serial, {own / total:.0%}")


def serial(runs: Runs) -> None:
    for seed in filter(None, (INSB, runs.bi2se3, runs.cr2o3)):
        serial_share(seed)


def production(runs: Runs) -> None:
    """Cr₂O₃'s 88 functions, resampled on an 8³ mesh and written as a run with a large .mmn."""
    if not runs.cr2o3:
        return
    model, keywords = w90conn.load_model(runs.cr2o3), {"fermi_energy": 11.5, "spinors": True}
    seed = write_overlap_run("large", model, (8, 8, 8), np.eye(88), 88, **keywords)
    model = w90conn.load_model(seed)
    size = (model.hamiltonian.nbytes + model.position.nbytes) / 2**20
    del model
    for threads in (1, 2):
        peak = command(seed, "--threads", threads)[1]
        print(f"8³, {threads} threads: {peak:.0f} MB, {peak / size:.1f} × the model's {size:.0f}")
    serial_share(seed)
    compare_cores(seed, runs.rounds)


def largest(runs: Runs) -> None:
    """200 functions with a full position matrix, on the lattice vectors of a 10³ mesh."""
    script = (
        "import resource, models, w90conn; model = models.large_model(200, 10);"
        "result = w90conn.compute_theta(model, occupied=100, tol=1e-2);"
        "print(model.hamiltonian.nbytes + model.position.nbytes >> 20,"
        "resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10, result.n_kpoints)"
    )
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent)
    size, peak, points = map(int, output.split())
    wall = time.perf_counter() - start
    print(f"200 functions on 10³: {peak} MB for a model of {size}; {points} k-points, {wall:.0f} s")


def memory(runs: Runs) -> None:
    small, large = (command(*AFM_TB, "--mesh", n, "--threads", 1)[1] for n in (50, 110))
    print(f"memory, afm_plus: {small:.0f} MB on 50³, {large:.0f} MB on 110³")


def start(runs: Runs) -> None:
    job = partial(subprocess.run, [*PROGRAM, "--help"], check=True, capture_output=True)
    print(f"--help: {seconds(job, 5):.2f} s")


def report(name: str, *words: object) -> None:
    wall, peak, result = command(*words)
    print(f"{name}: {summary(result)}, {wall:.0f} s, {peak:.0f} MB")


def film(runs: Runs) -> None:
    """The growth with the thickness, on a fixed mesh."""
    w90conn.export_tb(models.random_model(0, 16, 8), "random_tb.dat", functions="all", occupied=8)
    for cells in (6, 12, 24):
        wall, peak, _ = command("film", "random", "--cells", cells, "--mesh", 10, "--threads", 1)
        print(f"a film of {16 * cells} functions: {wall:.1f} s, {peak:.0f} MB")


def topology(runs: Runs) -> None:
    seed = runs.bi2se3 or INSB
    loops, theta = (command(name, seed, "--threads", 1)[0] for name in ("topology", "theta"))
    print(f"{Path(seed).name}: topology {loops:.1f} s, θ {theta:.1f} s: {loops / theta:.2f} ×")


def response(runs: Runs) -> None:
    named = {
        "insb_ti": INSB,
        "afm_plus": AFM,
        "Bi2Se3": runs.bi2se3,
        "Cr2O3": runs.cr2o3,
        "MnBi2Te4": runs.mnbi2te4,
    }
    for name, seed in named.items():
        if seed:
            own, theta = (command(x, seed, "--threads", 1)[0] for x in ("response", "theta"))
            print(f"{name}: response {own:.1f} s, θ {theta:.1f} s: {own / theta:.2f} ×", flush=True)


def antiferromagnet(runs: Runs) -> None:
    """Bi₂Se₃ with opposite exchange fields in alternate quintuple layers, as in MnBi₂Te₄.

    WannierTools' model lists the p orbitals of two Bi and three Se with spin up, then spin down.
    """
    if not runs.bi2se3:
        return
    model = models.supercell(w90conn.load_model(runs.bi2se3), (1, 1, 2))
    on_bismuth = np.repeat([1, 0], [6, 9])
    exchange = 0.3 * np.kron([1, -1], np.kron([1, -1], on_bismuth))
    home = ~model.rvectors.any(axis=1)[:, None, None]
    model = replace(model, hamiltonian=model.hamiltonian + home * np.diag(exchange))
    w90conn.export_tb(model, "layers_tb.dat", functions="all")
    report("antiferromagnetic Bi2Se3, 60 functions", "layers", "--occupied", 36, "--tol", 1e-2)


def supercell(runs: Runs) -> None:
    w90conn.export_tb(
        models.supercell(w90conn.load_model(INSB), (2, 2, 2)), "large_tb.dat", functions="all"
    )
    report("insb_ti in a 2×2×2 supercell, 128 functions", "large", "--occupied", 64)


SECTIONS = {
    section.__name__: section
    for section in (
        *(jobs, mnbi2te4, film, topology, response, antiferromagnet, supercell),
        *(against, others_against, film_against, abacus, kernel, rivals, reduced, readers),
        *(scaling, serial, production, largest, memory, start),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; default all"
    )
    parser.add_argument("--bi2se3", type=os.path.abspath, help="the example of WannierTools")
    parser.add_argument(
        "--cr2o3", type=os.path.abspath, help="a run of the recipe in examples/cr2o3"
    )
    parser.add_argument("--mnbi2te4", type=os.path.abspath, help="likewise, of examples/mnbi2te4")
    parser.add_argument("--mos2", type=os.path.abspath, help="the layer in WannierTools' examples")
    parser.add_argument("--abacus", type=os.path.abspath, help="the folder of an ABACUS run")
    parser.add_argument("--against", default="9a9e722", help="a commit to compare with")
    parser.add_argument("--rounds", type=int, default=8, help="of each comparison of cores")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)}")
    logging.disable(logging.WARNING)
    # pip does this on installing, but not for a checkout, where Python may be set not to.
    compileall.compile_dir(Path(w90conn.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for section in arguments.sections or SECTIONS:
            on_root(None, partial(SECTIONS[section], arguments))
