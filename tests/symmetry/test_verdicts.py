"""A value is forced only if what breaks its symmetry does less to it than the model's own error."""

from dataclasses import replace

import crystals
import magnetic_crystals
import models
import numpy as np
import pytest
import stress
from models import AXES, GAMMA
from scipy.spatial.transform import Rotation
from support import CASES, EXAMPLES, save_model
from wannier import write_hr, write_overlap_run

import w90conn
from w90conn import InputError, Model, UndefinedError, compute_symmetry, compute_theta
from w90conn.arrays import mesh_axes, product_points
from w90conn.model.pairing import PAULI
from w90conn.symmetry import compute

ONES = np.ones(3)
HOME = np.zeros(3, int)


def plus(model, *terms):
    return models.from_terms([*zip(model.rvectors, model.hamiltonian, strict=True), *terms])


def random_terms(size, seed=0):
    noise = size * np.random.default_rng(seed).normal(size=(4, 4, 4, 2)) @ (1, 1j)
    return list(zip([HOME, *AXES], noise, strict=True))


@pytest.mark.parametrize(("mass", "magnetic"), [(0.005, 1e-4), (0.025, 5e-5), (0.5, 1e-5)])
def test_the_weakest_axion_mass_keeps_its_theta(mass, magnetic):
    model = models.dirac(mass, ONES, ONES, magnetic)
    result = compute_theta(model, occupied=2)
    assert (result.theta_by_symmetry, result.theta_model_error) == (None, None)
    truth = models.dirac_theta(mass, magnetic, ONES, ONES, crowding=0.99)
    assert result.theta == pytest.approx(truth, abs=3 * result.theta_error)
    assert w90conn.compute_topology(model, occupied=2).z2 is None


def test_the_same_misfit_is_noise_in_a_wide_gap_and_order_in_a_narrow_one():
    wide, narrow = (plus(models.dirac(x, ONES, ONES), *random_terms(2e-4)) for x in (-0.5, -0.004))
    for model, has_it in ((wide, True), (narrow, False)):
        result, angle = (
            compute_symmetry(model, occupied=2),
            compute_theta(model, occupied=2, tol=1e-5),
        )
        assert result.has_time_reversal == result.has_inversion == has_it
        # A typed model has no error that could excuse either.
        assert (result.theta_by_symmetry, angle.theta_by_symmetry) == (None, None)
        assert "0" not in result.alpha_form
        assert result.theta_moved_by == pytest.approx(abs(angle.theta - np.pi), rel=0.3)


def test_the_first_order_does_not_depend_on_axes_cells_or_the_kind_of_operation():
    """A screw or a mirror must give the same as inversion, with a part from r(R) too."""
    model = plus(models.dirac(-0.3, ONES, ONES), *random_terms(3e-4, 1))
    centres = 1e-3 * np.random.default_rng(2).normal(size=(4, 3))
    model = Model.from_arrays(model.lattice, model.rvectors, model.hamiltonian, centres=centres)
    moved = models.move_functions(model, np.array([[1, 0, -2], [0, 0, 0], [3, 1, 0], [0, -1, 0]]))
    sheared = models.relabel_axes(moved, np.array([[1, 2, 0], [0, -1, 0], [-1, 3, 1]]))
    truth = abs(compute_theta(model, occupied=2, tol=1e-6).theta - np.pi)
    for own in (model, sheared):
        assert compute_symmetry(own, occupied=2).theta_moved_by == pytest.approx(truth, rel=0.2)


def test_a_stated_symmetry_makes_its_breaking_an_error_bar():
    model = models.dirac(0.005, ONES, ONES, 1e-4)
    result = compute_theta(model, occupied=2, time_reversal=True)
    assert result.theta_by_symmetry == 0
    assert abs(result.theta) < result.theta_model_error < 3 * abs(result.theta)


@pytest.mark.parametrize(("magnetic", "forced"), [(0, np.pi), (4e-4, None)])
def test_unsymmetric_functions_hide_no_mass_and_make_none(magnetic, forced):
    """The mass changes no energy, and its misfit is far below that of the Wannier functions."""
    model = replace(models.dirac(-0.01, ONES, ONES, magnetic), lattice=4 * np.eye(3))
    noise = 3e-3 * np.random.default_rng(0).normal(size=(3, 4, 4, 2)) @ (1, 1j)
    waves = np.exp(2j * np.pi * product_points(mesh_axes((7, 7, 7))))
    trial = np.eye(4) + np.tensordot(waves, noise, 1)
    seed = write_overlap_run("x", model, (7, 7, 7), trial, 4, spinors=True)
    result = compute_symmetry(seed, occupied=2)
    assert max(x["misfit_mev"] for x in result.operations) > 20
    assert (result.theta_by_symmetry, result.has_time_reversal) == (forced, not magnetic)


@pytest.mark.parametrize("seed", range(5))
def test_narrow_gaps_with_weak_breakings(seed):
    false, seen = stress.check_verdicts(seed, 1e-2, None)
    assert false == []
    assert ("verdict" in seen) == magnetic_crystals.narrow_crystal(seed).is_forced


def test_a_slight_tilt_of_the_axes_leaves_no_element_of_alpha_zero():
    model = plus(models.dirac(0.5, ONES, np.array([1, 1, 2]), 0.3), (AXES[2], 0.4 * np.eye(4)))
    model = plus(model, (AXES[2], 0.3 * GAMMA[4]), (HOME, 0.2 * np.kron(PAULI[0], np.eye(2))))
    upright = replace(model, lattice=np.diag([4.0, 4, 6]))
    turn = Rotation.from_rotvec([1e-3, 5e-4, 0]).as_matrix()
    first, second = (
        w90conn.compute_alpha(x, occupied=2, tol=1e-5)
        for x in (upright, replace(upright, lattice=upright.lattice @ turn.T))
    )
    assert first.alpha_tensor[0, 2] == 0 != second.alpha_tensor[0, 2]
    np.testing.assert_allclose(second.alpha_kubo, turn @ first.alpha_kubo @ turn.T, atol=1e-6)


def layer(mass):
    terms = [(HOME, (mass + 2) * PAULI[2])]
    return models.from_terms(terms + [(AXES[i], -1j * PAULI[i] - PAULI[2]) for i in (0, 1)])


@pytest.mark.parametrize("height", [6.0, 27.0])
def test_a_stack_of_opposite_chern_layers_is_an_axion_insulator(height):
    both = models.direct_sum(layer(-1), models.time_reverse(layer(-1)))
    centres = np.outer([0, 0, 1, 1], [0, 0, height / 2])
    model = Model.from_arrays(
        np.diag([4, 4, height]), both.rvectors, both.hamiltonian, centres=centres
    )
    result, angle = compute_symmetry(model, occupied=2), compute_theta(model, occupied=2)
    assert (result.z4, result.theta_by_symmetry, angle.theta_by_symmetry) == (2, np.pi, np.pi)
    assert (angle.theta, angle.dimensions) == (pytest.approx(np.pi, abs=1e-3), 3)


@pytest.mark.parametrize("seed", range(4))
def test_kramers_partners_choose_among_the_matrices_of_a_conserved_spin(seed):
    both = models.direct_sum(layer(-1), models.time_reverse(layer(-1)))
    stacked = plus(both, (AXES[2], 0.2 * np.kron(np.eye(2), PAULI[2])))
    mixing = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4, 2)) @ (1, 1j))[0]
    result = compute_symmetry(models.rotate_basis(stacked, mixing), occupied=2)
    assert result.parities.tolist() == [0, 0, 2, 2, 2, 2, 2, 2]
    assert result.weak_indices.tolist() == [0, 0, 1]
    assert [x["chern"] for x in result.mirror_chern if x["normal"][2]] == [1, 1]


def test_uncoupled_parts_leave_the_parities_open_but_not_their_indices():
    parts = models.dirac(-0.5, ONES, ONES), models.dirac(-2.5, ONES, 2 * ONES)
    result = compute_symmetry(models.direct_sum(*parts), occupied=4)
    assert (result.parities, result.z4, result.weak_indices.tolist()) == (None, 2, [1, 1, 1])


def test_routes_that_disagree_are_both_named(monkeypatch):
    wrong = [[{"plane": [1, 0, 0], "chern": 2}]]
    monkeypatch.setattr(compute, "mirror_chern_numbers", lambda *_: wrong)
    with pytest.raises(UndefinedError, match=r"π by the Wilson loops.*0 by the mirror Chern"):
        w90conn.compute_topology(models.dirac(-0.5, ONES, ONES), occupied=2)


def test_a_slab_without_centres_gets_no_theta():
    """Its hoppings alone do not tell time reversal from its product with a swap of the faces."""
    write_hr("x_hr.dat", crystals.slab(np.random.default_rng(0)).model)
    with pytest.raises(InputError, match="--centres"):
        compute_theta("x")
    result = compute_symmetry("x")
    assert (result.theta_by_symmetry, result.reverses_theta) == (None, False)


def test_interpolation_is_not_magnetism():
    result = compute_symmetry(CASES / "false_magnetic_group")
    assert (result.magnetic_group, result.doubtful_operations) == ("F-43m1'", [])


@pytest.mark.parametrize(
    ("subject", "divisions"), [(CASES / "false_magnetic_group", 2), (EXAMPLES / "afm_plus", 4)]
)
def test_averaging_keeps_the_energies_on_the_mesh(subject, divisions):
    w90conn.export_tb(subject, "y_tb.dat", symmetrise=True)
    before, after = w90conn.load_model(subject), w90conn.load_model("y", source="tb")
    points = product_points(mesh_axes((divisions,) * 3))
    np.testing.assert_allclose(after.bands(points), before.bands(points), atol=1e-5)
    assert max(x["misfit_mev"] for x in compute_symmetry("y").operations) < 1e-3


def test_an_orbital_index_is_not_taken_for_spin():
    """The hoppings depend on the spin, and hardly on the orbital."""
    terms = [(HOME, np.kron([[2, 0.3], [0.3, -2]], np.eye(2)))]
    for cell, sigma in zip(AXES, PAULI, strict=True):
        terms += [
            (cell, np.kron(np.diag([-0.6, -0.5]), np.eye(2)) + 0.35j * np.kron(np.eye(2), sigma))
        ]
    model = models.from_terms(terms)
    with pytest.raises(InputError, match="--spin-order"):
        model.with_exchange("all", 0.2)
    options = {"exchange": {"all": 0.2}, "spin_order": "interleaved", "occupied": 2}
    levels = w90conn.compute_bands(save_model(model, "x"), path="GX", **options).path_energies[0]
    np.testing.assert_allclose(levels, model.bands(HOME) + (-0.2, 0.2, -0.2, 0.2), atol=1e-6)
