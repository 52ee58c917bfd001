"""θ from a gauge and its image, against the plain integral."""

import magnetic_crystals
import models
import numpy as np
import pytest

from w90conn import Trial, compute_theta
from w90conn.theta import integral
from w90conn.units import wrap
from w90conn.zone.integration import two_gauges
from w90conn.zone.integration.trapezoid import MeshSum

ONES = np.ones(3)


@pytest.fixture
def passes(monkeypatch):
    """Let small models use two gauges, and collect the sums."""
    real, found = two_gauges.sum_of_values, []
    monkeypatch.setattr(integral, "_FEWEST_FUNCTIONS", 0)
    monkeypatch.setattr(two_gauges, "sum_of_values", lambda *x: found.append(real(*x)) or found[-1])
    return found


@pytest.mark.parametrize("mass", [-0.4, 0.4])
@pytest.mark.parametrize("magnetic", [1e-4, -3e-3])
def test_a_weak_breaking_is_measured_and_not_averaged_away(passes, mass, magnetic):
    model = models.dirac(mass, ONES, ONES, magnetic)
    plain = compute_theta(models.boost(model, (0.11, 0.23, 0.37)), occupied=2, tol=1e-5)
    assert not passes
    paired = compute_theta(model, occupied=2, tol=1e-5)
    assert passes
    assert abs(wrap(paired.theta - plain.theta)) <= paired.theta_error + plain.theta_error <= 2e-5


def test_a_strong_breaking_gets_one_gauge(passes):
    result = compute_theta(models.dirac(-0.4, ONES, ONES, 0.3), occupied=2, tol=1e-3)
    assert not passes
    assert abs(wrap(result.theta - models.dirac_theta(-0.4, 0.3, ONES, ONES))) <= result.theta_error


def test_positions_that_break_the_symmetry_of_the_hoppings_count(passes):
    model = models.dirac(-0.6, ONES, ONES)
    noise = np.random.default_rng(0).normal(size=(*model.position.shape, 2)) @ (1, 1j)
    model = type(model).from_arrays(
        model.lattice, model.rvectors, model.hamiltonian, position=0.02 * noise
    )
    paired = compute_theta(model, occupied=2, tol=1e-4)
    assert passes
    plain = compute_theta(model, occupied=2, mesh=36)
    assert abs(paired.theta - np.pi) > 30 * paired.theta_error
    assert paired.theta == pytest.approx(plain.theta, abs=paired.theta_error + plain.theta_error)


@pytest.mark.parametrize("seed", [3, 4, 11, 18, 23])
def test_the_two_densities_cancel_at_every_k_in_any_cell_and_origin(passes, seed):
    """These crystals have their sites in random cells, and operations with translations."""
    case = magnetic_crystals.gapped_crystal(seed)
    compute_theta(case.model, occupied=case.n_occupied, tol=0.5)
    plain, paired = passes[:2]
    assert paired.error < 1e-3 * plain.error


def test_too_few_points_to_choose_give_no_narrow_error_bar(passes):
    result = compute_theta(models.dirac(-0.03, ONES, ONES), occupied=2, max_points=150)
    assert passes
    assert not result.converged
    assert abs(wrap(result.theta - np.pi)) <= result.theta_error


def test_a_layer_far_from_the_origin_keeps_its_unwrapped_theta_and_its_one_plane_of_points(passes):
    model = models.dirac(-0.5, ONES, ONES, 2e-4)
    layer = models.supercell(model, (1, 1, 2))
    flat = layer.rvectors[:, 2] == 0
    layer = type(model).from_arrays(
        np.diag([1, 1, 30]),
        layer.rvectors[flat],
        layer.hamiltonian[flat],
        centres=layer.centres + (0.3, 0, 71),
    )
    plain = compute_theta(models.boost(layer, (0.11, 0.23, 0)), occupied=4, tol=1e-7)
    paired = compute_theta(layer, occupied=4, tol=1e-7)
    assert passes[-1].decay.mesh[2] == 1
    assert abs(plain.theta) > 1e-5
    assert paired.theta == pytest.approx(plain.theta, abs=paired.theta_error + plain.theta_error)


def test_trial_orbitals_of_the_user_may_span_cells_and_need_no_norm(passes):
    model = models.dirac(-0.5, ONES, ONES, 1e-3)
    found = compute_theta(model, occupied=2, tol=1e-5)
    own = found.trial
    wide = Trial(
        np.array([(2, 0, 0), (2, 1, 0)]),
        np.concatenate([3 * own.coefficients, 0.6 * own.coefficients]),
    )
    passes.clear()
    given = compute_theta(model, occupied=2, tol=1e-5, trial=wide)
    assert passes
    assert given.theta == pytest.approx(found.theta, abs=given.theta_error + found.theta_error)


@pytest.mark.parametrize("seed", range(6))
def test_the_boxes_of_the_smoothness_check_give_theta_roughly(monkeypatch, passes, seed):
    """The cells are of either hand, and the gauge that of either set of bands."""
    seen, real = [], integral.integrate
    monkeypatch.setattr(
        integral,
        "integrate",
        lambda *x, **y: seen.append((x[1].in_boxes, real(*x, **y))) or seen[-1][1],
    )
    model = models.dirac(-0.4, ONES, ONES)
    if seed % 2:
        model = models.relabel_axes(model, np.eye(3, dtype=int)[[1, 0, 2]])
    levels = np.diag([-9.0, -9.0] * (seed // 2) + [9.0, 9.0])
    model = models.direct_sum(model, models.from_terms([(np.zeros(3, int), levels)]))
    compute_theta(model, occupied=2 + seed // 2 * 2, tol=1e-2)
    ((in_boxes, found),) = seen
    assert abs(found.value[0]) == pytest.approx(np.pi, abs=1e-2)
    assert in_boxes == pytest.approx(found.value[0], abs=0.6)


@pytest.mark.parametrize(
    ("plain", "error", "in_boxes", "is_clear"),
    [
        (3.0, 0.4, 2.0, True),
        (3.0, 0.4, 0.1, False),
        (3.0, 0.05, 0.1, True),
        (3.0, 1.5, 2.8, True),
        (3.0, 1.5, 0.1, False),
        (3.0, 1.5, np.nan, False),
        (2.0, 1.5, 2.8, False),
        (3.0, 3.0, 2.8, False),
    ],
)
def test_a_rough_sum_chooses_only_with_a_second_witness(plain, error, in_boxes, is_clear):
    sums = (MeshSum(np.array([x]), e, 1, None) for x, e in ((plain, error), (0.0, 1e-4)))
    assert two_gauges.TwoSums(*sums).is_clear(in_boxes) == is_clear


def narrow_trivial_gap(seed):
    rng = np.random.default_rng(seed)
    mass = rng.choice([-1, -1, 1]) * 10 ** rng.uniform(-3, 0)
    return models.dirac(mass, 10 ** rng.uniform(-0.7, 0.2, 3), 10 ** rng.uniform(-1, 0.2, 3))


@pytest.mark.parametrize("seed", [161, 392, 9233])
def test_a_plain_sum_that_the_paired_one_refutes_is_not_given(passes, seed):
    result = compute_theta(narrow_trivial_gap(seed), occupied=2, tol=3e-2)
    assert abs(result.theta) <= result.theta_error


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("fewest_functions", [0, 99])
def test_a_narrow_gap_that_holds_most_of_a_small_theta_keeps_its_points(
    monkeypatch, fewest_functions, tol
):
    monkeypatch.setattr(integral, "_FEWEST_FUNCTIONS", fewest_functions)
    shape = np.array([0.5, 1.2, 0.8]), np.array([0.9, 1.5, 0.35])
    result = compute_theta(models.dirac(4e-3, *shape, 3e-5), occupied=2, tol=tol)
    truth = models.dirac_theta(4e-3, 3e-5, *shape, crowding=0.99)
    assert abs(truth) > 1e-3
    assert abs(result.theta - truth) <= result.theta_error
