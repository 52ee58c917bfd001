"""Against the real packages."""

import subprocess
import sys

import models
import numpy as np
import pytest
from support import TB_FILES, assert_same_terms, package

import w90conn
from w90conn.model.series import Series

KPOINTS = np.random.default_rng(0).random((4, 3))


def energies(model, kpoints=KPOINTS):
    return np.linalg.eigvalsh(Series(model.rvectors, model.hamiltonian).at(kpoints))


def traced_curvature(wb, system, kpoint, n_occupied):
    per_band = wb.evaluate_k(system, k=kpoint, quantities=["berry_curvature"])
    return np.sum(per_band[:n_occupied], axis=0)


def test_curvature_agrees_with_wannierberri_on_a_real_crystal(example):
    wb, seed = package("wannierberri"), example("afm_plus", *TB_FILES)
    system = wb.system.System_R.from_tb_dat(tb_file="afm_plus_tb.dat", berry=True)
    system.do_ws_dist(mp_grid=(4, 4, 4))
    ours = w90conn.compute_connection(seed, kpoints=KPOINTS, trial="wannier:9-16").curvature
    theirs = [traced_curvature(wb, system, k, 8) for k in KPOINTS]
    assert np.abs(theirs).max() > 0.1
    np.testing.assert_allclose(np.einsum("kcnn->kc", ours), theirs, atol=1e-6)
    assert_same_terms(w90conn.from_wannierberri(system), w90conn.load_model(seed), 1e-7)


def test_a_model_goes_to_wannierberri_and_back():
    wb, model = package("wannierberri"), models.random_model(3)
    system = w90conn.to_wannierberri(model)
    assert_same_terms(w90conn.from_wannierberri(system), model, 1e-13)
    ours = w90conn.compute_connection(model, kpoints=KPOINTS[0], occupied=2).curvature[0]
    np.testing.assert_allclose(
        np.einsum("cnn->c", ours), traced_curvature(wb, system, KPOINTS[0], 2), atol=1e-10
    )


@pytest.mark.parametrize("functions", ["occupied", "all"])
def test_wannierberri_reads_an_export(functions):
    wb, model = package("wannierberri"), models.random_model(3)
    w90conn.export_tb(model, "x_tb.dat", functions=functions, occupied=2, tol=1e-5)
    system = wb.system.System_R.from_tb_dat(tb_file="x_tb.dat", berry=True)
    ours = w90conn.compute_connection(model, kpoints=KPOINTS[0], occupied=2).curvature[0]
    np.testing.assert_allclose(
        traced_curvature(wb, system, KPOINTS[0], 2), np.einsum("cnn->c", ours), atol=2e-3
    )


def test_pythtb_layer_with_spin():
    pythtb = package("pythtb")
    lattice, orbitals = [[1.0, 0.0], [0.5, 0.9]], [[0.3, 0.3], [0.7, 0.6]]
    if hasattr(pythtb, "TBModel"):
        source = pythtb.TBModel(pythtb.Lattice(lattice, orbitals, [0, 1]), spinful=True)
    else:
        source = pythtb.tb_model(2, 2, lattice, orbitals, nspin=2)
    source.set_onsite([[-2.0, 0.1, 0.2, 0.0], [2.0, 0.0, 0.0, 0.3]])
    source.set_hop([0.5, 0.1j, 0.0, 0.2], 0, 1, [0, 0])
    source.set_hop([0.3j, 0.0, 0.2, 0.0], 1, 0, [1, -1])
    source.set_hop([0.1, 0.0, 0.1j, 0.0], 0, 0, [0, 1])
    solve = source.solve_ham if hasattr(pythtb, "TBModel") else source.solve_one
    model = w90conn.from_pythtb(source)
    np.testing.assert_allclose(
        energies(model), [np.ravel(solve(k[:2])) for k in KPOINTS], atol=1e-12
    )
    np.testing.assert_allclose(model.centres[::2, :2], np.dot(orbitals, lattice))


@pytest.mark.parametrize("sparse", [False, True])
def test_tbmodels(sparse):
    tbmodels = package("tbmodels")
    source = tbmodels.Model(on_site=[1, -1], pos=[[0, 0, 0], [0.5, 0.25, 1.5]], uc=2 * np.eye(3))
    source.add_hop(0.3j, 0, 1, [1, 0, 0])
    source.add_hop(0.2, 0, 1, [0, 0, 0])
    source.add_hop(0.1 + 0.1j, 1, 1, [0, -1, 1])
    expected = [source.hamilton(k, convention=2) for k in KPOINTS]
    source.set_sparse(sparse)
    model = w90conn.from_tbmodels(source)
    np.testing.assert_allclose(
        Series(model.rvectors, model.hamiltonian).at(KPOINTS), expected, atol=1e-12
    )
    np.testing.assert_allclose(model.centres, 2 * source.pos)


def test_the_structure_as_atoms(example):
    atoms = w90conn.to_atoms(w90conn.load_model(example("gaas", *TB_FILES)))
    assert atoms.get_chemical_symbols() == ["Ga", "As"]
    assert atoms.get_distance(0, 1) == pytest.approx(1.4 * np.sqrt(3))


def test_nothing_optional_is_imported_unless_used():
    script = (
        "import sys, w90conn.cli.main; print(sorted({'numpy', 'scipy'} & set(sys.modules)));"
        "import w90conn; w90conn.compute_theta(w90conn.fu_kane_mele(0), mesh=4);"
        "print(sorted({'matplotlib', 'mpi4py', 'wannierberri', 'pythtb', 'tbmodels'} & "
        "set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == [
        "[]",
        "[]",
    ]
