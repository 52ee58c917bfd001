"""A loaded or an exported model gives the answers of the run that it came from."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import CASES, EXAMPLES

import w90conn


def loaded(seed):
    return w90conn.load_model(seed)


def exported(seed):
    return w90conn.export_tb(seed, "x_tb.dat", functions="all").tb_file


@pytest.mark.parametrize("copy_of", [loaded, exported])
def test_the_filling_and_the_model_error_are_kept(copy_of):
    seed = EXAMPLES / "afm_plus"
    own, copy = (w90conn.compute_theta(x, tol=1e-4) for x in (seed, copy_of(seed)))
    assert copy.n_occupied == 8
    assert copy.theta == pytest.approx(own.theta, abs=1e-4)
    assert copy.theta_model_error == pytest.approx(own.theta_model_error, rel=0.05)


@pytest.mark.parametrize("copy_of", [loaded, exported])
def test_the_spin_is_kept(copy_of):
    seed = EXAMPLES / "gaas"
    own, copy = (w90conn.compute_polarization(x, mesh=6) for x in (seed, copy_of(seed)))
    assert copy.spin_degeneracy == 2
    np.testing.assert_allclose(copy.polarization_quantum, own.polarization_quantum)


@pytest.mark.parametrize("copy_of", [loaded, exported])
def test_a_verdict_within_the_models_error_is_kept(copy_of):
    assert (
        w90conn.compute_theta(copy_of(CASES / "false_tr_broken_gauge")).theta_by_symmetry == np.pi
    )


def test_a_supercell_of_a_loaded_model_has_the_electrons_of_its_cells():
    model = loaded(EXAMPLES / "gaas").supercell((1, 1, 2))
    assert w90conn.describe(model).n_occupied == 8
    assert w90conn.describe(model, supercell=(1, 2, 1)).n_occupied == 16


@pytest.mark.parametrize("functions", ["all", "occupied"])
def test_an_export_keeps_the_atoms(functions):
    seed = EXAMPLES / "gaas"
    own = loaded(seed)
    copy = loaded(w90conn.export_tb(seed, "x_tb.dat", functions=functions, mesh=4).tb_file)
    assert copy.symbols == own.symbols == ("Ga", "As")
    np.testing.assert_allclose(copy.atoms_cart, own.atoms_cart, atol=1e-8)


def test_an_exported_film_keeps_its_own_atoms():
    film = {"cells": 2, "miller": (0, 0, 1)}
    copy = loaded(w90conn.export_tb(CASES / "wt_second", "x_tb.dat", **film).tb_file)
    assert sorted(copy.symbols) == ["As", "As", "Ga", "Ga"]
    apart = np.linalg.norm(copy.centres[:, None] - copy.atoms_cart, axis=2)
    np.testing.assert_allclose(apart.min(axis=1), 0, atol=1e-6)


def test_a_loaded_model_has_the_gauge_and_the_errors_of_its_seed():
    seed = EXAMPLES / "gaas"
    own, copy = (w90conn.compute_polarization(x, mesh=6) for x in (seed, loaded(seed)))
    assert copy.trial_from == own.trial_from
    np.testing.assert_allclose(copy.centres, own.centres)
    own, copy = (w90conn.compute_topology(x) for x in (seed, loaded(seed)))
    assert copy.z2_reason == own.z2_reason


def test_what_the_files_told_survives_pickling_but_the_filling_does_not_survive_editing():
    model = pickle.loads(pickle.dumps(loaded(EXAMPLES / "gaas").supercell((1, 1, 2))))
    assert (w90conn.describe(model).spin, model.bands((0, 0, 0)).shape) == ("degenerate", (16,))
    edited = w90conn.describe(replace(model, hamiltonian=2 * model.hamiltonian), occupied=8)
    assert (edited.spin, edited.fields, edited.mp_grid) == ("degenerate", (), None)


@pytest.mark.parametrize(
    ("options", "functions"),
    [({"source": "tb"}, "all"), ({"positions": "centres"}, "all"), ({"mesh": 6}, "occupied")],
)
def test_no_export_of_a_run_is_called_exact(options, functions):
    seed = EXAMPLES / "afm_plus"
    written = w90conn.export_tb(seed, "x_tb.dat", functions=functions, tol=1e-3, **options).tb_file
    model = w90conn.load_model(seed, **{x: y for x, y in options.items() if x != "mesh"})
    own = w90conn.compute_theta(model, tol=1e-4)
    copy = w90conn.compute_theta(written, tol=1e-4)
    assert copy.theta_model_error == pytest.approx(own.theta_model_error, rel=0.1)
