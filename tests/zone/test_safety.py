"""Hard insulators are solved, and everything else is refused with its cause."""

import models
import numpy as np
import pytest
import stress
from scipy.linalg import block_diag
from support import KRAMERS_PAIR, angle_between

from w90conn import InputError, Model, Trial, UndefinedError, compute_theta, fu_kane_mele
from w90conn.arrays import mesh_axes, polar, product_points
from w90conn.geometry import probes
from w90conn.geometry.connection import solve_bands
from w90conn.geometry.probes import Readings
from w90conn.model.fields import PointFields
from w90conn.model.pairing import PAULI
from w90conn.zone import boxes, smoothness
from w90conn.zone.integration.integrands import Tables, ThetaDensity

ONES = np.ones(3)
HIDDEN = np.array([0.2113, 0.6571, 0.9037])


def refusal(model, **options):
    with pytest.raises(UndefinedError) as caught:
        compute_theta(model, **options)
    return caught.value


@pytest.mark.parametrize("seed", [0, 4, 7, 9, 13, 20, 22, 3041, 93042])
def test_some_of_the_stress_insulators(seed):
    outcome = stress.run_case(models.insulator(seed))
    assert outcome.verdict == "solved"
    assert outcome.true_error <= outcome.estimate <= 1e-4


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("mesh", [None, 24])
def test_the_bar_holds_where_the_spectrum_has_holes(seed, mesh):
    outcome = stress.run_case(models.with_holes(seed), tol=1e-6 if mesh else 1e-4, mesh=mesh)
    assert outcome.true_error <= outcome.estimate


@pytest.mark.parametrize("seed", range(12))
def test_some_of_the_undefined_cases(seed):
    assert stress.run_case(models.undefined(seed)).verdict == "refused"


@pytest.mark.parametrize(("mass", "theta"), [(-2.0, np.pi), (0.0, 0.0)])
def test_multi_cell_trials_where_no_constant_one_exists(mass, theta):
    result = compute_theta(models.hopf(mass))
    assert len(result.trial.cells) > 1
    assert angle_between(result.theta, theta) < result.theta_error


def chern_layer(sign, mass=1.0):
    def hamiltonian(k):
        return np.tensordot(
            [np.sin(k[0]), sign * np.sin(k[1]), mass - np.cos(k[0]) - np.cos(k[1])], PAULI, 1
        )

    return models.from_function(hamiltonian, 1)


def test_opposite_chern_numbers_cancel():
    model = models.direct_sum(chern_layer(1), models.boost(chern_layer(-1, 1.8), HIDDEN))
    assert abs(compute_theta(model, occupied=2).theta) < 1e-4


@pytest.mark.parametrize(
    "axes",
    [
        np.eye(3),
        [[0, 1, 0], [1, 0, 0], [0, 0, 1]],
        [[1, 0, 3], [0, 1, -2], [0, 0, 1]],
        [[0, 0, 1], [1, 2, 0], [0, -1, 1]],
    ],
)
def test_chern_numbers_are_those_of_the_users_axes(axes):
    model = models.relabel_axes(chern_layer(1), np.array(axes))
    fields = PointFields(model).at(product_points(mesh_axes((24, 24, 24))))
    integral = 2 * np.pi * np.einsum("kcnn->c", solve_bands(fields, 1).curvature).real / 24**3
    error = refusal(model)
    assert error.code == "chern-number"
    np.testing.assert_allclose(error.details["chern_numbers"], integral, atol=0.05)


def test_a_node_between_mesh_points_is_located():
    error = refusal(models.boost(models.dirac(0, ONES, ONES), HIDDEN), occupied=2, mesh=8)
    assert error.code == "gap-closes"
    assert (
        angle_between(2 * np.pi * np.array(error.details["kpoint"]), 2 * np.pi * HIDDEN).max()
        < 1e-4
    )


def test_a_tiny_pocket_of_bands_that_do_not_mix_is_found():
    assert (
        refusal(models.boost(models.dirac(-1e-3, ONES, 0 * ONES), HIDDEN), occupied=2).code
        == "gap-closes"
    )


def test_every_minimum_of_the_gap_is_listed():
    places = [HIDDEN, HIDDEN[::-1], np.array([0.5, 0.1, 0.3])]
    blocks = [
        models.boost(models.dirac(m, ONES, ONES), k)
        for m, k in zip((0.03, 0.04, 0.05), places, strict=True)
    ]
    result = compute_theta(models.direct_sum(*blocks), occupied=6, mesh=4)
    np.testing.assert_allclose(result.gap_minima[:3], [0.06, 0.08, 0.1], atol=1e-6)
    np.testing.assert_allclose(result.gap_minima_kpoints[:3] % 1, places, atol=1e-4)


def hidden_vortex(admixture=0.1):
    """A narrow inversion, and trial orbitals that ignore it but for a small admixture."""
    trial = np.array([[0, 0], [0, 0], [1, 0], [0, 1]]) + 1j * admixture * np.array(
        [[1, 0], [0, -0.3], [0, 0], [0, 0]]
    )
    inverted = models.boost(models.dirac(-0.03, ONES, ONES), HIDDEN)
    return inverted, Trial.constant(trial)


@pytest.mark.parametrize("mesh", [None, 12])
def test_a_vortex_that_a_mesh_steps_over_is_refused(mesh):
    model, trial = hidden_vortex()
    plain_sums = [
        ThetaDensity(Tables.of(model), trial)(mesh_axes((n, n, n))).mean() for n in (12, 16)
    ]
    assert np.abs(plain_sums).max() < 0.3, "without a smoothness check this would pass for θ ≈ 0"
    error = refusal(model, trial=trial, mesh=mesh)
    assert error.code == "gauge-vortex"
    assert "--trial auto" in str(error)


def with_a_core_level(model, trial):
    """More bands are then occupied than empty, and the smoothness check works on the empty ones."""
    core = models.from_terms([(np.zeros(3, int), np.array([[-9.0]]))])
    columns = block_diag(polar(trial.coefficients[0]), 1)
    return models.direct_sum(model, core), Trial.constant(columns)


def test_a_vortex_is_found_in_the_empty_bands_too():
    model, trial = with_a_core_level(*hidden_vortex())
    assert refusal(model, occupied=3, trial=trial, mesh=2).code == "gauge-vortex"


@pytest.mark.parametrize("core_level", [False, True])
def test_link_phases_catch_a_vortex_on_their_own(monkeypatch, core_level):
    """With the first two tests of the smoothness check blinded, the third must still refuse.

    It sees vortex loops that are larger than a box, which takes a larger admixture.
    """
    real = smoothness.probe_gauge

    def blind(*arguments):
        found = real(*arguments)
        return Readings(
            0 * found.values + 1, 0 * found.gradients, 0 * found.rates, 0 * found.values
        )

    monkeypatch.setattr(smoothness, "probe_gauge", blind)
    model, trial = hidden_vortex(admixture=0.9)
    if core_level:
        model, trial = with_a_core_level(model, trial)
    assert refusal(model, occupied=2 + core_level, trial=trial, mesh=2).code.startswith("gauge")


@pytest.mark.parametrize(
    "trial",
    [
        KRAMERS_PAIR,
        Trial.constant(np.array([[1, -1, 0, 0], [0, 0, 1, -1]]).T),
        Trial.constant(np.ones((4, 2))),
    ],
    ids=["time-reversal symmetric", "as printed in the paper", "dependent"],
)
def test_singular_trials_are_refused(trial):
    assert refusal(fu_kane_mele(np.pi), trial=trial, mesh=7).code.startswith("gauge")


def test_a_trial_that_vanishes_by_itself_is_refused():
    places = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0)])
    trial = Trial(places, np.ones((3, 1, 1), complex))
    assert refusal(models.random_model(0, 1, 1), occupied=1, trial=trial).code == "gauge-vortex"


def test_a_mesh_that_outgrows_its_limit_is_a_refusal(monkeypatch):
    monkeypatch.setattr(boxes, "_SMALLEST_HALF_WIDTH", 0.01)
    assert "too small to resolve" in str(refusal(models.dirac(0.01, ONES, ONES), occupied=2))


@pytest.mark.parametrize("mesh", [1, 2, 5, 12, 24])
def test_a_mesh_that_misses_the_inversion_says_how_far_off_it_is(mesh):
    result = compute_theta(hidden_vortex()[0], mesh=mesh)
    assert not result.converged
    assert 0.5 < angle_between(result.theta, np.pi) <= result.theta_error


def test_a_mesh_that_just_resolves_the_inversion_has_an_error_bar_that_holds():
    result = compute_theta(models.boost(models.dirac(-0.3, ONES, ONES), HIDDEN), mesh=32)
    assert 1e-6 < angle_between(result.theta, np.pi) < result.theta_error < 1


@pytest.mark.parametrize(
    ("limit", "widest"), [(1, np.pi), (100, np.pi), (2000, 0.5), (20_000, 1e-3)]
)
def test_the_limit_on_points_holds_and_so_does_the_error_bar(limit, widest):
    result = compute_theta(fu_kane_mele(np.pi), tol=1e-12, max_points=limit)
    assert result.n_kpoints <= limit
    assert not result.converged
    if widest == np.pi:
        assert result.theta_error == np.pi
    else:
        assert angle_between(result.theta, np.pi) <= result.theta_error < widest


def test_a_narrow_feature_of_the_position_matrix_is_not_stepped_over():
    """One filled band with 𝔸 = (sin 24x, cos 24x) across x: θ comes from r(R) alone."""
    cells, amplitude = [(0, 0, 0), (24, 0, 0), (-24, 0, 0)], 0.02
    position = amplitude / 2 * np.array([[0, 0, 0], [0, -1j, 1], [0, 1j, 1]])
    # A second harmonic, whose product with the first is constant on a mesh of 16 or 32.
    cells, position = [*cells, (8, 0, 0), (-8, 0, 0)], np.vstack([position, position[:0:-1]])
    model = Model.from_arrays(
        np.eye(3), cells, np.zeros((5, 1, 1)), position=position[..., None, None]
    )
    exact = compute_theta(model, occupied=1, mesh=(101, 1, 1)).theta
    assert abs(exact) == pytest.approx(2 * np.pi**2 * amplitude**2 * (24 - 8))
    result = compute_theta(model, occupied=1)
    assert result.converged
    assert result.theta == pytest.approx(exact, abs=1e-4)
    coarse = compute_theta(model, occupied=1, mesh=16)
    assert 0.01 < abs(coarse.theta - exact) < coarse.theta_error < np.pi


def test_an_impossible_tolerance_ends():
    assert not compute_theta(models.random_model(1, 2, 1, 0.01), occupied=1, tol=1e-30).converged


def test_overlapping_bands_need_occupied_and_warn():
    drift = [(r, 1.5 * np.eye(4)) for r in models.AXES]
    dirac = models.dirac(-1, ONES, ONES)
    model = models.from_terms(list(zip(dirac.rvectors, dirac.hamiltonian, strict=True)) + drift)
    with pytest.raises(InputError, match="direct gaps only above band 2"):
        compute_theta(model)
    result = compute_theta(model, occupied=2)
    assert result.indirect_gap < 0
    assert any("overlap in energy" in warning for warning in result.warnings)
    assert angle_between(result.theta, np.pi) < 1e-4


@pytest.mark.parametrize("seed", range(8))
def test_the_probe_of_a_large_model_still_finds_a_closed_gap(seed, monkeypatch):
    """Here the bands near the gap are a single one on each side."""
    monkeypatch.setattr(probes, "_NEAR_BANDS", 1)
    assert stress.run_case(models.undefined(seed)).verdict == "refused"
    assert stress.run_case(models.insulator(seed), 1e-2).verdict == "solved"
