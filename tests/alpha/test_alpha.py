"""The orbital tensor: against finite crystals and finite fields, and under changes of frame."""

from dataclasses import replace

import calibrate
import models
import numpy as np
import pytest
from scipy.stats import special_ortho_group, unitary_group
from support import EXAMPLES, save_model

import w90conn
from w90conn import Model, compute_alpha, compute_film, eight_site_model
from w90conn.arrays import dagger, mesh_axes, product_points
from w90conn.units import PS_PER_M

UNIT = 4 * np.pi**2 * PS_PER_M  # e²/ħ in ps/m
EIGHT_SITES = 1e-4 * np.array(
    [(-0.3143, -5.0945, -0.2361), (5.7097, 1.9639, 6.0166), (0.5634, 0.4706, 0.3460)]
)


def tensor(model, occupied=2):
    return compute_alpha(model, occupied=occupied, tol=1e-6).alpha_tensor / UNIT


def test_the_eight_site_model():
    result = compute_alpha(eight_site_model(), occupied=2, tol=1e-6)
    np.testing.assert_allclose(result.alpha_tensor / UNIT, EIGHT_SITES, atol=1e-8)
    parts = result.alpha_chern_simons + result.alpha_local + result.alpha_itinerant
    np.testing.assert_allclose(parts, result.alpha_tensor, atol=1e-14)
    assert result.theta == pytest.approx(1.243285e-3, abs=1e-6)
    assert result.theta_effective == pytest.approx(4 * np.pi**2 * np.trace(EIGHT_SITES) / 3, 1e-3)
    assert (result.kubo_quality, result.alpha_model_error) == ("exact", None)


def between_cells(model, rows, columns):
    terms = dict(zip(map(tuple, model.rvectors), model.hamiltonian, strict=True))
    return np.block([[terms.get(tuple(b - a), np.zeros((8, 8))) for b in columns] for a in rows])


def moment_of_a_cube(model, size):
    """∂m_j/∂E_i, with m = −½ r × v, by first-order perturbation theory. Nothing is periodic."""
    cells = product_points([np.arange(size + 1)] * 3)
    r = (cells[:, None] + model.centres).reshape(-1, 3)
    kept = (r <= size).all(axis=1)
    h, r = between_cells(model, cells, cells)[np.ix_(kept, kept)], r[kept]
    energies, u = np.linalg.eigh(h)
    occupied, empty = u[:, energies < -3], u[:, energies > -3]
    gaps = energies[energies < -3] - energies[energies > -3, None]
    moments = -0.5j * h * np.moveaxis(np.cross(r[:, None], r), 2, 0)
    changes = empty @ (dagger(empty) @ (r.T[:, :, None] * occupied) / gaps)
    return 2 * np.einsum("imv,jmv->ij", changes.conj(), moments @ occupied).real


def test_open_cubes_give_the_tensor():
    """The moment is a cubic in the size, whose leading term is the bulk's."""
    model = eight_site_model(0.7)
    moments = [moment_of_a_cube(model, size) for size in (1, 2, 3, 4)]
    np.testing.assert_allclose(np.diff(moments, 3, axis=0)[0] / 6, tensor(model), atol=6e-6)


def magnetisation_of_a_film(model, field):
    """Per area, by the modern theory, for seven planes of sites in an electric field along z."""
    kpoints, total = product_points(mesh_axes((16, 16, 1))), 0.0
    column, steps = product_points([[0], [0], range(4)]), product_points([(-1, 0, 1)] * 2 + [[0]])
    blocks = np.array([between_cells(model, column, column + x)[:28, :28] for x in steps])
    r = (column[:, None] + model.centres).reshape(-1, 3)[:28]
    bonds = steps[:, None, None] + r - r[:, None]
    for k in kpoints:
        terms = blocks * np.exp(2j * np.pi * bonds @ k)
        e, u = np.linalg.eigh(terms.sum(axis=0) + field * np.diag(r[:, 2]))
        vx, vy = (dagger(u) @ (1j * bonds[..., c] * terms).sum(axis=0) @ u for c in (0, 1))
        weights = (e[:7, None] + e[7:]) / (e[:7, None] - e[7:]) ** 2
        total += (vx[:7, 7:] * vy[7:, :7].T * weights).imag.sum()
    return total / len(kpoints)


def test_a_finite_field_gives_the_response_of_a_film():
    model, step = eight_site_model(), 1e-3
    slope = np.diff([magnetisation_of_a_film(model, x) for x in (-step, step)])[0] / (2 * step)
    film = compute_film(model, layers=7, miller=(0, 0, 1), occupied=2, tol=1e-7)
    assert film.alpha_times_thickness / UNIT == pytest.approx(slope, abs=1e-9)
    assert slope == pytest.approx(1.0807737e-4, abs=1e-9)
    assert abs(film.alpha_kubo_times_thickness) > 0.1 * abs(film.alpha_times_thickness)


@pytest.mark.parametrize("seed", range(2))
def test_a_film_grows_by_the_bulk_value_with_a_full_position_matrix(seed):
    model = models.random_model(seed, hopping=0.06)
    thin, thick = compute_film(model, cells=[8, 9], occupied=2, tol=1e-6).films
    growth = thick.alpha_kubo_times_thickness - thin.alpha_kubo_times_thickness
    kubo = compute_alpha(model, occupied=2, tol=1e-6).alpha_kubo
    expected = thick.normal @ kubo @ thick.normal
    assert growth / (thick.thickness - thin.thickness) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_the_tensor_follows_the_crystal_and_nothing_else(seed):
    model, rng = models.random_model(seed, hopping=0.06), np.random.default_rng(seed)
    own, turn = tensor(model), special_ortho_group.rvs(3, random_state=rng)
    home = ~model.rvectors.any(axis=1)[:, None, None] * np.eye(4)
    turned = np.einsum("ab,rbmn->ramn", turn, model.position)
    origin = home[:, None] * rng.normal(size=(3, 1, 1))
    expected = [
        (
            Model(model.lattice @ turn.T, model.rvectors, model.hamiltonian, turned),
            turn @ own @ turn.T,
        ),
        (models.time_reverse(model), -own),
        (models.invert(model), -own),
        (replace(model, position=model.position + 5 * origin), own),
        (replace(model, hamiltonian=model.hamiltonian + 7 * home), own),
        (models.relabel_axes(model, [[1, 2, 0], [0, 1, 0], [1, 1, -1]]), own),
        (models.move_functions(model, rng.integers(-2, 3, (4, 3))), own),
    ]
    assert np.abs(own - own.T).max() > 1e-5
    for other, value in expected:
        np.testing.assert_allclose(tensor(other), value, atol=1e-7)
    np.testing.assert_allclose(tensor(models.supercell(model, (1, 2, 1)), 4), own, atol=1e-7)


def test_mixed_orbitals_need_the_position_matrix_and_give_the_same_tensor():
    mixed = models.rotate_basis(eight_site_model(), unitary_group.rvs(8, random_state=0))
    np.testing.assert_allclose(tensor(mixed), EIGHT_SITES, atol=1e-7)


def test_no_empty_bands_give_no_kubo_part(cli, example):
    result = compute_alpha(EXAMPLES / "gaas_val")
    assert (result.alpha_tensor, result.alpha_kubo, result.theta_effective) == (None, None, None)
    assert "no Kubo part" in cli("alpha", example("gaas_val"), "--plot").out


def test_a_wannier_model_says_how_far_its_sum_holds(cli):
    case = calibrate.make_case(0)
    seed = case.write("x", (5, 5, 5))
    outcome = cli("alpha", seed, "--occupied", case.n_occupied, "--plot")
    assert "the frozen window ends here" in outcome.out
    assert "spin and lattice" in " ".join(outcome.out.split())
    result = w90conn.load_result("x.w90conn.alpha.h5")
    assert set(w90conn.plot_result(result)) == {"parts", "kubo"}
    np.testing.assert_allclose(result.kubo_by_cutoff[-1], result.alpha_kubo, atol=1e-12)
    assert result.frozen_window_top == pytest.approx(case.frozen_max)
    true = compute_alpha(case.model, occupied=case.n_occupied).alpha_kubo
    assert 0.05 < np.abs(result.alpha_kubo - true).max() / result.kubo_model_error < 1


def test_time_reversal_leaves_a_kubo_part_of_zero():
    result = compute_alpha(EXAMPLES / "gaas", tol=1e-3)
    assert result.kubo_quality == "zero"
    assert np.abs(result.alpha_tensor).max() <= result.alpha_error + result.alpha_model_error


def test_a_typed_file_is_exact(cli):
    answer = cli("alpha", save_model(eight_site_model(), "x"), "--occupied", 2, "--json").json
    assert answer["kubo_quality"] == "exact"
    assert (
        np.abs(np.array(answer["alpha_tensor"]) - UNIT * EIGHT_SITES).max() < answer["alpha_error"]
    )
