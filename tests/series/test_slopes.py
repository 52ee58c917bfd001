"""dθ/dλ of a sweep: from the response, or from differences with the error of their step."""

from dataclasses import replace

import models
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import EXAMPLES

import w90conn
from w90conn import compute_sweep, fu_kane_mele
from w90conn.series.sweep import differences

ONES = np.ones(3)


def test_a_sweep_of_a_field_has_true_derivatives(cli):
    fields = "--exchange", "1=x,x,x", "--exchange", "2=-x,-x,-x"
    words = "sweep", EXAMPLES / "fkm/fkm_pi", *fields, "--parameter", 0.202, 0.2, 0, "-o", "s.h5"
    assert "dθ/dx" in cli(*words).out
    found = w90conn.load_result("s.h5")
    assert abs(found.dtheta[2] + 6.234) <= found.dtheta_error[2] + 5e-4 < 0.07
    assert (found.theta[0] - found.theta[1]) / 0.002 == pytest.approx(found.dtheta[1], rel=0.02)


def test_the_bar_of_a_coarse_series_covers_the_true_slope():
    cycle = np.linspace(0, 2 * np.pi, 11)
    series = compute_sweep(list(map(fu_kane_mele, cycle)), parameter=cycle, tol=1e-3)
    family = compute_sweep(fu_kane_mele, parameter=cycle, tol=1e-3)
    assert series.dtheta[5] == pytest.approx(2.567, abs=2e-3)
    assert abs(family.dtheta[5] - 3.117) <= family.dtheta_error[5] + 5e-4 < 0.04
    assert (np.abs(series.dtheta - family.dtheta) <= series.dtheta_error).all()
    np.testing.assert_allclose(family.theta, series.theta, atol=2e-3)


@settings(deadline=None, derandomize=True)
@given(st.lists(st.floats(0.05, 0.3), min_size=3, max_size=9), st.floats(0, 6))
def test_the_error_of_a_step_holds_on_uneven_steps(steps, phase):
    places = np.cumsum([0, *steps])
    slopes, errors = differences(places, np.exp(places + phase / 6), 0 * places)
    assert (np.abs(slopes - np.exp(places + phase / 6)) <= errors).all()


def test_three_structures_cannot_show_the_error_of_their_step():
    places = np.array([-1.0, 0, 1])
    slopes, errors = differences(places, places**3, 0 * places)
    assert abs(slopes[1] - 0) <= errors[1]


@pytest.mark.parametrize("order", [1, -1])
def test_the_slope_by_the_displacement_of_the_atoms(order):
    def moved(beta):
        model = fu_kane_mele(beta)
        # Two atoms move by 0.03 and 0.04 Å for each radian; one is listed in changing cells.
        atoms = model.centres[::2] + beta * np.array([(0.03, 0, 0), (0, 0.04, 0)])
        atoms[0] += round(10 * beta) * model.lattice[0]
        return replace(model, symbols=("Ga", "As"), atoms_cart=atoms)

    values = np.array([1.0, 1.1, 1.2, 1.3])[::order]
    found = compute_sweep(list(map(moved, values)), parameter=values, tol=1e-3)
    np.testing.assert_allclose(found.displacement, 0.05 * (values - 1), atol=1e-9)
    np.testing.assert_allclose(found.dtheta_dq, found.dtheta / 0.05)
    assert compute_sweep([fu_kane_mele(1), fu_kane_mele(1.1)], tol=1e-2).dtheta_dq is None


def test_a_family_goes_on_past_a_closed_gap_and_is_not_asked_beyond_its_range():
    def family(mass):
        assert 0 <= mass <= 0.5
        return models.dirac(-mass, ONES, ONES, magnetic=0.2 * mass)

    found = compute_sweep(family, parameter=[0, 0.25, 0.5], tol=1e-3)
    assert np.isnan(found.theta).tolist() == np.isnan(found.dtheta).tolist() == [True, False, False]
    assert (found.gap_closings.tolist(), "closes" in found.reasons[0]) == ([[0, 0]], True)
    low, high = (w90conn.compute_theta(family(x), tol=1e-6).theta for x in (0.49, 0.5))
    assert found.dtheta[2] == pytest.approx((high - low) / 0.01, rel=0.03)
    found.save("s.h5")
    assert w90conn.plot_result(w90conn.load_result("s.h5"))


def test_a_family_whose_centres_move():
    model = models.magnetic_insulator(1).model

    def family(x):
        moves = x * np.random.default_rng(0).normal(size=(model.n_wann, 3))
        arrays = model.lattice, model.rvectors, model.hamiltonian
        return w90conn.Model.from_arrays(*arrays, centres=model.centres + moves)

    found = compute_sweep(family, parameter=[-0.01, 0, 0.01], occupied=model.n_wann // 2, tol=1e-6)
    assert found.dtheta[1] == pytest.approx((found.theta[2] - found.theta[0]) / 0.02, rel=0.02)
