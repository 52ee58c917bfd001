"""The error of the ab initio model: its estimate, several meshes, and better positions."""

import calibrate
import models
import numpy as np
import pytest
from scipy.linalg import expm
from support import EXAMPLES, TB_FILES, assert_same_terms, point_like, save_model
from wannier import write_overlap_run

import w90conn
from w90conn import InputError, Model, compute_convergence, compute_theta, fu_kane_mele, load_model
from w90conn.accuracy.gradient import gradient_of_theta
from w90conn.driver.core import Driver
from w90conn.driver.workers import Threads
from w90conn.model.images import fold
from w90conn.zone.integration.maps import Stretch


def test_the_gradient_of_theta_against_a_finite_change():
    model, other = models.random_model(1), models.random_model(2)
    gradient = gradient_of_theta(
        Driver(Threads(1)), model, 2, Stretch.none(np.ones(3)), (12, 12, 12), True
    )
    reduced = np.einsum("rcmn,ca->ramn", other.position, np.linalg.inv(model.lattice))
    change = np.concatenate([other.hamiltonian[:, None], reduced], axis=1)

    def theta(step):
        arrays = model.lattice, model.rvectors, model.hamiltonian + step * other.hamiltonian
        moved = Model.from_arrays(*arrays, position=model.position + step * other.position)
        return compute_theta(moved, occupied=2, mesh=12, trial="wannier:1-2").theta

    assert (gradient * change).real.sum() == pytest.approx(
        (theta(1e-3) - theta(-1e-3)) / 2e-3, rel=1e-3
    )


@pytest.mark.slow
def test_a_coarse_real_run_knows_its_error(cli, example):
    """Runs on 6³ and 8³ (docs/accuracy.md) give −0.96e-3, which is 1.6e-4 from this run's θ."""
    seed = example("afm_plus", ".win", ".eig", ".mmn", ".chk")
    result = cli(seed, "--json").json
    assert 1.6e-4 < result["theta_model_error"] < 8e-4
    report = cli(seed).out
    assert "θ = -0.00112 ± " in report
    assert "an estimate, not a bound" in " ".join(report.split())
    assert "finer ab initio mesh" in result["model_error_advice"]
    assert cli(seed, "--json", "--no-model-error").json["theta_model_error"] is None


@pytest.mark.parametrize("files", [TB_FILES, ("_tb.dat",)], ids=["with .win", "mesh from R"])
def test_a_theta_that_symmetry_fixes_has_no_model_error(example, files):
    assert compute_theta(example("gaas", *files), occupied=4, mesh=12).theta_model_error < 1e-6


@pytest.mark.slow
def test_a_poor_position_scheme_is_named(example):
    result = compute_theta(example("afm_plus", ".win", "_hr.dat", "_centres.xyz"), tol=1e-3)
    assert abs(result.theta + 0.96e-3) < result.theta_model_error < 2e-3
    assert "keep the .mmn" in result.model_error_advice


def test_typed_and_exported_models_are_exact():
    w90conn.export_tb(EXAMPLES / "gaas_val", "out_tb.dat", functions="all", occupied=4)
    for subject in (fu_kane_mele(1.0), save_model(fu_kane_mele(1.0), "typed"), "out"):
        assert compute_theta(subject, mesh=6).theta_model_error is None


@pytest.mark.parametrize("seed", range(6))
def test_some_of_the_calibration(seed):
    outcome = calibrate.run_case(seed)
    assert outcome.estimate / 100 < outcome.true_error < 3 * outcome.estimate


def mixed_run(name, divisions):
    """Point-like orbitals in a basis that mixes their sites, so that r is a full matrix."""
    crystal = point_like(models.random_model(3, hopping=0.08))
    crystal = Model.from_arrays(
        crystal.lattice, crystal.rvectors, crystal.hamiltonian, centres=crystal.centres / 3
    )
    mixing = expm(0.4j * np.kron(models.PAULI[0], models.PAULI[1]))
    write_overlap_run(name, crystal, (divisions,) * 3, mixing, 4, spinors=True)
    return crystal, mixing


def test_self_consistent_positions_are_exact_where_differences_are_not():
    crystal, mixing = mixed_run("x", 5)
    exact = models.rotate_basis(crystal, mixing)
    assert_same_terms(load_model("x", positions="self-consistent"), exact, 1e-5)
    with pytest.raises(AssertionError):
        assert_same_terms(load_model("x"), exact, 1e-4)


def test_self_consistent_positions_of_functions_that_span_two_cells():
    crystal = models.random_model(3, hopping=0.08)
    crystal = Model.from_arrays(
        crystal.lattice, crystal.rvectors, crystal.hamiltonian, centres=crystal.centres / 3
    )
    cells = np.array([[0, 0, 0], [1, 0, 0], [0, 0, 0], [0, -1, 0]])
    mixing = expm(0.3j * np.kron(np.eye(2), models.PAULI[1]))
    moved = models.move_functions(crystal, cells)
    write_overlap_run("x", moved, (7, 7, 5), mixing, 4)
    exact, ours = models.rotate_basis(moved, mixing), load_model("x", positions="self-consistent")
    on_mesh = [fold(m.rvectors, m.position, (7, 7, 5)) for m in (exact, ours)]
    np.testing.assert_allclose(*on_mesh, atol=1e-4)


@pytest.mark.slow
def test_self_consistent_positions_of_a_real_run():
    """Stored output; the test above checks the scheme against a known position matrix."""
    result = compute_theta(
        EXAMPLES / "afm_plus", positions="self-consistent", tol=1e-5, model_error=False
    )
    assert result.theta == pytest.approx(-1.129e-3, rel=5e-3)


def test_several_meshes(cli):
    for n in (4, 5, 6):
        crystal, _ = mixed_run(f"n{n}", n)
    exact = compute_theta(crystal, occupied=2, tol=1e-7).theta
    line = ["converge", "n4", "n6", "n5", "--occupied", 2, "--tol", 1e-7]
    result = cli(*line, "--json", "--plot").json
    assert [mesh[0] for mesh in result["series_meshes"]] == [4, 5, 6]
    assert result["theta"] == result["series_theta"][-1] == result["runs"][-1]["theta"]
    assert (
        result["theta_model_error"] / 10
        < abs(result["theta"] - exact)
        < 1.2 * result["theta_model_error"]
    )
    assert result["written"][-1].endswith("meshes.png")
    assert "nothing is extrapolated" in cli(*line).out
    assert w90conn.load_result(result["written"][0]).runs[0].seedname == "n4"
    for subjects, problem in (
        (["n4", "n4"], "each mesh once"),
        (["n4", EXAMPLES / "gaas"], "differ"),
    ):
        with pytest.raises(InputError, match=problem):
            compute_convergence(subjects)


@pytest.mark.parametrize(
    ("files", "name", "x"),
    [((), "amn:5-8", 0.86440), ((".win", ".eig", ".mmn", ".chk"), "wannier:5-8", 0.86534)],
)
@pytest.mark.slow
def test_the_runs_own_orbitals_are_tried_first(example, files, name, x):
    """The values are stored output; that all four centres are alike follows from symmetry."""
    result = w90conn.compute_polarization(example("gaas", *files))
    assert result.trial_from.startswith(name)
    assert result.centres[0, 0] == pytest.approx(x, abs=2e-5)
    from_arsenic = np.abs(result.centres - 1.4)
    np.testing.assert_allclose(from_arsenic, from_arsenic[0, 0], atol=2e-5)


def test_a_search_is_made_when_they_fail():
    """No constant trial orbital is smooth for a Hopf insulator."""
    result = w90conn.compute_polarization(models.hopf(), occupied=1, mesh=8)
    assert result.trial_from == "found by a search"
