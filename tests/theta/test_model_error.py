"""The error of the ab initio model: its estimate, several meshes, and better positions."""

from dataclasses import replace

import calibrate
import models
import numpy as np
import pytest
from scipy.linalg import expm
from support import CASES, EXAMPLES, TB_FILES, assert_same_terms, needs, point_like, save_model
from wannier import wannier90, write_overlap_run

import w90conn
from w90conn import InputError, Model, compute_convergence, compute_theta, fu_kane_mele, load_model
from w90conn.arrays import product_points
from w90conn.driver.core import Driver
from w90conn.model.images import fold
from w90conn.zone.integration.integrands import Tables
from w90conn.zone.integration.maps import Stretch
from w90conn.zone.integration.trapezoid import gradient_of_theta


def test_the_gradient_of_theta_against_a_finite_change():
    model, other = models.random_model(1), models.random_model(2)
    gradient = gradient_of_theta(
        Driver(), Tables.of(model), 2, Stretch.none(np.ones(3)), (12, 12, 12), True
    ).block(np.arange(4), np.arange(4))
    reduced = np.einsum("rcmn,ca->ramn", other.position, np.linalg.inv(model.lattice))
    change = np.concatenate([other.hamiltonian[:, None], reduced], axis=1)

    def theta(step):
        arrays = model.lattice, model.rvectors, model.hamiltonian + step * other.hamiltonian
        moved = Model.from_arrays(*arrays, position=model.position + step * other.position)
        return compute_theta(moved, occupied=2, mesh=12, trial="wannier:1-2").theta

    assert (gradient.ravel() * change.ravel()).real.sum() == pytest.approx(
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


def test_tight_binding_models_and_their_exports_are_exact():
    w90conn.export_tb(fu_kane_mele(1.0), "out_tb.dat", functions="all")
    for subject in (fu_kane_mele(1.0), save_model(fu_kane_mele(1.0), "typed"), "out"):
        assert compute_theta(subject, mesh=6).theta_model_error is None


@pytest.mark.parametrize("seed", range(8, 14))
def test_some_of_the_calibration(seed):
    """These are on 5³ and 6³. The hoppings of the first seeds fill their coarser meshes."""
    outcome = calibrate.run_case(seed)
    assert outcome.estimate / 100 < outcome.true_error < 3 * outcome.estimate


def test_the_estimate_is_a_property_of_the_run():
    name = calibrate.make_case(2).write("x", (4, 4, 4))
    loose, tight = (compute_theta(name, fermi=0.0, tol=tol) for tol in (1e-2, 1e-6))
    assert loose.theta_model_error == pytest.approx(tight.theta_model_error, rel=0.01)


def test_the_default_tolerance_follows_a_small_theta_but_a_given_one_does_not():
    magnetic, ones = 4e-3, np.ones(3)
    model, exact = (
        models.dirac(0.5, ones, ones, magnetic),
        models.dirac_theta(0.5, magnetic, ones, ones),
    )
    result = compute_theta(model)
    assert 3e-4 < abs(exact) < 5e-3
    assert result.settings["tol"] == pytest.approx(0.02 * abs(exact), rel=0.1)
    assert abs(result.theta - exact) <= result.theta_error <= result.settings["tol"]
    assert compute_theta(model, tol=1e-4).settings["tol"] == 1e-4
    assert compute_theta(models.dirac(0.5, ones, ones)).settings["tol"] == 1e-4


def test_wide_errors_do_not_make_a_magnetoelectric_trivial(cli, example):
    seed = example("afm_plus", *TB_FILES)
    for coarse in (("--mesh", 8), ("--max-points", 300)):
        assert cli(seed, *coarse, "--json").json["theta_quantised"] is None
    assert "too wide to tell" in cli(seed, "--max-points", 300).out


@pytest.mark.parametrize("options", [{}, {"model_error": False, "verify": True}])
def test_a_gap_that_interpolation_could_close_gets_no_verdict(options):
    run = CASES / "missed_inversion"
    for subject in (run, load_model(run)):
        result = compute_theta(subject, occupied=2, **options)
        assert (result.theta_quantised, result.theta_model_error) == (None, np.pi)
        assert result.verify_verdict != "verified"
        assert "wrong order" in result.warnings[0]
    indices = w90conn.compute_topology(run, occupied=2)
    assert (indices.z2, indices.chern_numbers, len(indices.warnings)) == (None, None, 1)


@pytest.mark.parametrize(
    ("seed", "positions", "meshes"),
    [
        (3, None, [(4, 4, 4), (6, 6, 6), (8, 8, 8)]),
        (1, "centres", [(4, 4, 4), (6, 6, 6)]),
        (0, None, [(3, 3, 6), (3, 3, 8)]),
    ],
    ids=["no frozen window", "centres", "one axis"],
)
def test_several_meshes_keep_the_errors_that_their_steps_do_not_show(seed, positions, meshes):
    case = calibrate.make_case(seed)
    names = [case.write(f"x{i}", mesh) for i, mesh in enumerate(meshes)]
    result = compute_convergence(names, occupied=case.n_occupied, tol=1e-6, positions=positions)
    true_error = abs(result.theta - case.theta(1e-6))
    assert (
        result.model_error_parts["change between the meshes"]
        < true_error
        < result.theta_model_error
    )


def p_shell_run(name, with_atoms):
    """A triangular lattice of p orbitals, whose centres are pulled apart with no symmetry."""
    lattice = np.array([[3, 0, 0], [1.5, 1.5 * 3**0.5, 0], [0, 0, 12]])
    cells = product_points([np.arange(-2, 3), np.arange(-2, 3), [0]])
    cells = cells[np.abs(cells.sum(axis=1)) <= 2]
    lengths = np.linalg.norm(cells @ lattice, axis=1, keepdims=True) + 1e-9
    along = cells @ lattice / lengths
    terms = (along[:, :, None] * along[:, None] - 0.3 * np.eye(3)) * np.exp(-lengths / 3)[:, None]
    terms[len(cells) // 2] = np.diag([-3, -3, 3])
    pulls = np.array([[0.1, 0.03, 0], [-0.1, -0.03, 0], [0, 0, 0]])
    model = Model.from_arrays(lattice, cells, terms, centres=pulls)
    atoms = np.array([[0, 0, 0 if with_atoms else 2.0]])
    return write_overlap_run(name, replace(model, atoms_cart=atoms), (4, 4, 1), np.eye(3), 3)


@pytest.mark.parametrize("with_atoms", [True, False])
def test_an_atomic_shell_shares_its_images_and_keeps_the_symmetry(with_atoms):
    name = p_shell_run("x", with_atoms)
    ours, theirs = (w90conn.describe(name, occupied=2, positions=x) for x in (None, "wannier90"))
    assert ours.n_symmetries == theirs.n_symmetries == 24
    assert ours.symmetry_breaking < 1e-5
    assert theirs.symmetry_breaking > 1e-2


@needs("wannier90.x")
def test_a_printed_hamiltonian_gets_those_images_too():
    wannier90(p_shell_run("x", True))
    ours, theirs = (
        w90conn.describe("x", occupied=2, source="tb", positions=x) for x in (None, "wannier90")
    )
    assert ours.symmetry_breaking < 1e-5 < 1e-2 < theirs.symmetry_breaking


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
