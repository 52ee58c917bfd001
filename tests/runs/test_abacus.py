"""Runs in atomic orbitals: generated ones whose θ is known, and a small real one."""

import gzip
import re
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import atomic_runs
import numpy as np
import pytest
from ase.units import Bohr
from atomic_runs import crystal, csr_text, moved, overlapping, write_run
from hypothesis import given
from hypothesis import strategies as st
from support import EXAMPLES

import w90conn
from w90conn.arrays import GENERIC_POINTS, dagger
from w90conn.formats.csr import read_csr
from w90conn.geometry import atomic
from w90conn.pipeline.downfold import growing_meshes
from w90conn.runs.abacus import read_abacus
from w90conn.units import wrap
from w90conn.zone.natural_orbitals import natural_orbitals

MNSE = EXAMPLES / "mnse"
H_FILE, S_FILE, R_FILE = (
    Path(f"run/OUT.ABACUS/data-{x}.csr")
    for x in ("HR-sparse_SPIN0", "SR-sparse_SPIN0", "rR-sparse")
)


@cache
def matrices(seed=3):
    return overlapping(crystal(seed))


@cache
def real_run():
    return read_abacus(MNSE / "OUT.mnse")


def spinless(given, splitting=0.0):
    """The real, spin-diagonal part, with a gap from unlike atoms."""
    h = np.kron(given.hamiltonian[:, ::2, ::2].real, np.eye(2))
    sides = np.repeat([-3, 3], 3)
    h += np.kron(given.overlap * (sides + sides[:, None]) / 2, np.eye(2))
    return given._replace(hamiltonian=h + splitting * np.kron(given.overlap, np.diag([-1, 1])))


def bars(result):
    return result.theta_error + result.theta_model_error


# In the last, two meshes agree by accident.
@pytest.mark.parametrize(("seed", "tol"), [(3, 1e-5), (4, 1e-4), (21, 1e-3), (414, 3e-6)])
def test_theta_is_that_of_the_orthogonal_model_within_the_errors(seed, tol):
    found = w90conn.compute_theta(write_run("run", matrices(seed)), tol=tol)
    truth = w90conn.compute_theta(crystal(seed), occupied=6, tol=tol / 30)
    assert abs(wrap(found.theta - truth.theta)) < bars(found) + truth.theta_error
    assert found.theta_model_error <= tol
    assert (found.n_wann, found.n_occupied, found.spin) == (8, 6, "spinors")
    assert found.min_direct_gap == pytest.approx(truth.min_direct_gap, abs=0.03)
    assert found.lattice == pytest.approx(crystal(seed).lattice, abs=1e-7)


def test_the_direct_formula_checks_theta_and_is_the_reference_of_compare(cli):
    truth = w90conn.compute_theta(crystal(3), occupied=6, tol=1e-6).theta
    run = write_run("run", moved(matrices(), (9, -4, 2), (1, 0, -1)))
    checked = w90conn.compute_theta(run, verify=True, tol=1e-3)
    assert checked.verify_is_direct
    assert abs(wrap(checked.verify_theta - truth)) < checked.verify_error < 1e-3
    compared = w90conn.compare(run, meshes=[4, 6], tol=2e-3)
    assert "direct formula" in compared.reference_from
    assert compared.theta_reference != compared.theta
    assert abs(wrap(compared.theta_reference - truth)) < compared.theta_reference_error


def test_theta_does_not_change_with_the_origin_or_the_cells_of_the_atoms():
    here = w90conn.compute_theta(write_run("a", matrices()))
    there = w90conn.compute_theta(write_run("b", moved(matrices(), (31, -17, 8), (-1, 2, 1))))
    assert there.theta == pytest.approx(here.theta, abs=1e-6)
    assert there.theta_model_error == pytest.approx(here.theta_model_error, rel=0.05)


def test_a_topological_insulator_gets_pi_and_its_indices():
    run = write_run("run", overlapping(crystal(1, np.pi, keeps_time_reversal=True)))
    assert w90conn.compute_theta(run, tol=1e-3).theta_by_symmetry == np.pi
    assert w90conn.compute_topology(run).z2.tolist() == [1, 1, 1, 1]


def test_every_command_takes_the_folder_and_an_export_keeps_what_it_told(cli):
    run = write_run("run", matrices())
    theta = cli(run, "--json").json
    assert theta["written"] == [str(Path("run/run.w90conn.h5"))]
    for words in ("info", "symmetry", "bands", "alpha --tol 1e-2", "bands --cells 2"):
        assert cli(*words.split(), run, "--json").json["source"] == "abacus"
    response = cli("response", run, "--json").json
    plain = w90conn.compute_response(crystal(3), occupied=6, spin_order="interleaved")
    assert np.ravel(response["dtheta_dexchange"]) == pytest.approx(
        plain.dtheta_dexchange.ravel(), abs=0.1 * np.abs(plain.dtheta_dexchange).max()
    )
    exported = cli("export", run, "--functions", "all", "--json").json["written"][0]
    for again in (w90conn.compute_theta(x) for x in (exported, run, w90conn.load_model(run))):
        assert again.theta == pytest.approx(theta["theta"], abs=2e-5)
        assert again.theta_model_error == pytest.approx(theta["theta_model_error"], rel=1e-2)
    assert w90conn.compute_theta(run, supercell=(1, 1, 2), tol=1e-2).n_occupied == 12


def test_a_field_makes_the_measured_error_that_of_another_crystal():
    model = w90conn.load_model(write_run("run", matrices()))
    parts = w90conn.compute_theta(model.with_exchange("Te", 0.1), tol=1e-3).model_error_parts
    assert list(parts) == ["interpolation"]


@pytest.mark.parametrize("layout", ["old", "new", "newest"])
@pytest.mark.parametrize("nspin", [1, 2, 4])
def test_every_layout_and_nspin_gives_the_matrices_that_were_written(layout, nspin):
    given = matrices() if nspin == 4 else spinless(matrices(), 0.2 * (nspin - 1))
    run = read_abacus(write_run("run", given, nspin=nspin, layout=layout, suffix="x") / "OUT.x")
    phases = np.exp(2j * np.pi * GENERIC_POINTS @ given.rvectors.T)
    every = 2 if nspin == 1 else 1
    h, s = run.model.secular(GENERIC_POINTS)
    assert h == pytest.approx(
        np.tensordot(phases, given.hamiltonian, 1)[:, ::every, ::every], abs=1e-6
    )
    assert s == pytest.approx(np.tensordot(phases, given.overlap, 1), abs=1e-7)
    assert run.model.atoms_cart == pytest.approx(crystal(3).centres[::6], abs=1e-6)
    assert (run.nspin, run.electrons) == (nspin, 6)


def test_the_filling_and_the_spin_come_from_the_run():
    one = w90conn.describe(write_run("one", spinless(matrices()), nspin=1, nelec=7, nelec_delta=-1))
    two = w90conn.describe(write_run("two", spinless(matrices(), 0.2), nspin=2))
    assert (one.n_occupied, one.spin, two.n_occupied, two.spin) == (3, "degenerate", 6, "spinors")
    with pytest.raises(w90conn.InputError, match="nupdown = 2"):
        w90conn.describe(write_run("fixed", spinless(matrices(), 0.2), nspin=2, nupdown=2))


def test_a_run_is_found_from_any_of_its_parts_however_it_was_saved():
    write_run("run", matrices())
    clean = w90conn.load_model("run")
    for path in (H_FILE, R_FILE, Path("run/OUT.ABACUS/running_scf.log")):
        saved = b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n").rstrip()
        Path(f"{path}.gz").write_bytes(gzip.compress(saved))
        path.unlink()
    Path("run/OUT.other").mkdir()
    for name in ("run", "run/OUT.ABACUS", "run/INPUT", S_FILE):
        assert np.array_equal(w90conn.load_model(name).hamiltonian, clean.hamiltonian)


def test_of_several_steps_the_last_is_taken():
    write_run("last", matrices())
    write_run("run", matrices(4))
    for path in (H_FILE, S_FILE, R_FILE):
        later = Path("last", *path.parts[1:]).read_text().replace("STEP: 0", "STEP: 1")
        path.write_text(path.read_text() + later)
    found = w90conn.describe("run")
    assert found.lattice == pytest.approx(matrices().lattice, abs=1e-6)
    assert "2 steps" in found.warnings[0]


def edited(path, pattern, new):
    return lambda: path.write_text(re.sub(pattern, new, path.read_text(), count=1))


def from_another_step():
    given = overlapping(crystal(3), mixing=0.121)
    shutil.copy(write_run("other", given) / "OUT.ABACUS" / R_FILE.name, R_FILE)


LOG, INPUT = Path("run/OUT.ABACUS/running_scf.log"), Path("run/OUT.ABACUS/INPUT")
FAULTS = {
    "out_mat_r 1": R_FILE.unlink,
    "out_mat_hs2 1": H_FILE.unlink,
    "plane waves": edited(INPUT, "lcao", "pw"),
    "gamma_only": edited(INPUT, "nspin", "gamma_only true\nnspin"),
    "spin down": edited(INPUT, "nspin 4", "nspin 2"),
    "is of step 2": edited(R_FILE, "STEP: 0", "STEP: 2"),
    "at a different step": from_another_step,
    "metal": edited(LOG, "= 6\n", "= 7\n"),
    "as in a metal": edited(LOG, "= 6\n", "= 6.5\n"),
    "lists 7 orbitals": edited(LOG, "zeta = 3", "zeta = 4"),
    "do not have the orbitals": edited(LOG, r"(?s)zeta = 3(.*)zeta = 3", r"zeta = 4\1zeta = 2"),
    "running_scf.log, which": LOG.unlink,
    "cut short": edited(H_FILE, r"(?s)(.{9000}\().*", r"\1 0.3"),
    "the file ends": edited(S_FILE, r"[^\n]*\n$", ""),
    "not finite": edited(H_FILE, r" \([^,]*,", " (nan,"),
    "differs from H(−R)†": edited(H_FILE, r" \([^,]*,", " (0.5,"),
    "not positive definite": edited(S_FILE, r"(?s)(\n0 0 0 \d+\n \()", r"\1-"),
    "over 268,435,456 numbers": edited(H_FILE, r"(?s)12(.*?: )\d+", r"5000\g<1>900"),
    "is empty": edited(H_FILE, r"number of H\(R\): \d+", "number of H(R): 0"),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_run_is_refused_with_its_cause(cli, cause):
    write_run("run", matrices())
    FAULTS[cause]()
    outcome = cli("run")
    assert outcome.status == 2
    assert cause in " ".join(outcome.err.split())


def test_what_does_not_suit_an_abacus_run_is_refused(cli):
    write_run("run", matrices())
    assert "leave out --source" in cli("run", "--positions", "centres").err
    assert "give it alone" in cli("theta", "run", "run").err
    Path("run/OUT.other").mkdir()
    Path("run/INPUT").unlink()
    assert "OUT.ABACUS, OUT.other" in cli("run").err


@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_a_sparse_matrix_reads_back(seed, is_new, is_complex):
    rng = np.random.default_rng(seed)
    terms = rng.normal(size=(4, 5, 5)) * (rng.random((4, 5, 5)) < rng.random((4, 1, 1)) ** 2)
    terms[1, 0, 0] = 1
    terms = terms * (1 + 2j) if is_complex else terms
    terms[0], cells = 0, atomic_runs.BONDS
    Path("x.csr").write_text(csr_text("H", cells, terms, is_new=is_new))
    assert read_csr("x.csr").on(cells)[:, 0] == pytest.approx(terms)


def test_the_real_run_has_the_cell_of_its_stru_and_the_energies_that_abacus_found():
    model = real_run().model
    lattice = 11.15 * Bohr / 2 * np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]])  # latname fcc
    assert model.lattice == pytest.approx(lattice, abs=1e-6)
    cells = (model.atoms_cart - [[1.95, 1.30, -0.88], [3.3, -0.2, -2.2]]) @ np.linalg.inv(lattice)
    assert cells == pytest.approx(np.rint(cells), abs=1e-5)
    theirs = np.loadtxt(MNSE / "OUT.mnse/istate.info", skiprows=1)[:, 1]
    ours = atomic.solve(*model.secular(np.zeros((1, 3)))).energies[0]
    assert ours[: len(theirs)] == pytest.approx(theirs, abs=2e-3)


def test_the_connection_of_the_frame_is_that_of_numerical_derivatives():
    model, step, j = real_run().model, 1e-5, 31
    orbitals = natural_orbitals(model, atomic.solve(*model.secular(GENERIC_POINTS)), j).coefficients

    def frame(kpoints):
        states = atomic.solve(*model.secular(kpoints))
        return (
            states.vectors @ atomic.find_frame(states.energies, states.bras @ orbitals, j).vectors
        )

    ((kpoint, fields),) = model.at(GENERIC_POINTS[:1])
    moves = step * np.eye(3)
    slope = (frame(kpoint + moves) - frame(kpoint - moves)) / (4 * np.pi * step)
    moment = atomic.on_each_spin(fields.position[0], v := frame(kpoint))
    numerical = dagger(v) @ (moment + 1j * atomic.on_each_spin(fields.overlap, slope))
    assert atomic.downfolded(fields, orbitals, j)[0, 1:4] == pytest.approx(numerical, abs=1e-6)


def test_the_real_run_names_the_moment_that_its_hamiltonian_has():
    found = w90conn.describe(MNSE)  # its STRU asks for (3, 2, 3)
    assert "(2.9, -1.9, 2.9) μB on atom 2 (Mn)" in found.warnings[0]
    assert found.n_occupied == 31


def test_meshes_keep_the_rotations_and_leave_a_vacuum_alone():
    model = real_run().model
    lattice = np.array([[4, 0, 0], [-2, 12**0.5, 0], [0, 0, 9]])
    layer = model.rvectors[:, 2] == 0
    for rows, third in ((slice(None), [2, 3, 4]), (layer, [1, 1, 1])):
        hexagonal = in_another_cell(model, lattice, rows)
        meshes = growing_meshes(hexagonal)
        assert [next(meshes) for _ in third] == [
            (n, n, m) for n, m in zip((4, 5, 6), third, strict=True)
        ]


def in_another_cell(model, lattice, rows):
    terms = {"rvectors": model.rvectors[rows], "hamiltonian": model.hamiltonian[rows]}
    return replace(model, lattice=lattice, atoms_cart=np.outer([0, 0.3], lattice[2]), **terms)
