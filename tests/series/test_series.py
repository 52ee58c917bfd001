"""θ along a series of models: sweeps and pumps."""

import models
import numpy as np
import pytest
from support import TB_FILES

import w90conn
from w90conn import InputError, Model, UndefinedError, fu_kane_mele


def test_a_chern_insulator_can_be_pumped():
    def layer(k):
        return np.tensordot(
            [np.sin(k[0]), np.sin(k[1]), 1 - np.cos(k[0]) - np.cos(k[1])], models.PAULI, 1
        )

    def family(x):
        return models.direct_sum(
            models.dirac(0.5, np.ones(3), np.ones(3), x), models.from_function(layer, 1)
        )

    pumped = w90conn.compute_pump(family, np.linspace(0, 0.2, 5), occupied=3, mesh=20)
    expected = models.dirac_theta(0.5, 0.2, np.ones(3), np.ones(3))
    assert pumped.theta_change[-1] == pytest.approx(expected, abs=2e-3)


def test_a_sweep_follows_theta_through_its_cut():
    betas = np.pi * np.array([0.5, 0.75, 0.9, 1, 1.1, 1.25, 1.5])
    result = w90conn.compute_sweep([fu_kane_mele(b) for b in betas], parameter=betas, tol=1e-3)
    np.testing.assert_allclose(
        result.theta[[0, 3, 6]], [0.6628194, np.pi, 2 * np.pi - 0.6628194], atol=1e-3
    )
    assert result.same_trial[1]
    assert not result.same_trial.all()
    np.testing.assert_allclose(result.dtheta, np.gradient(result.theta, betas, edge_order=2))


@pytest.mark.slow
def test_a_sweep_shares_images_that_keep_symmetry(example):
    seeds = [example(name, *TB_FILES) for name in ("afm_minus", "afm_plus")]
    result = w90conn.compute_sweep(seeds, parameter=[-1, 1], tol=5e-5)
    assert result.same_images.all()
    assert result.theta[0] == pytest.approx(-result.theta[1], abs=3e-5)
    assert result.dtheta == pytest.approx([-1.5e-3] * 2, rel=0.05)


def test_a_sweep_names_the_structure_that_fails():
    family = [models.dirac(m, np.ones(3), np.ones(3)) for m in (0.5, 0)]
    with pytest.raises(UndefinedError, match="structure 2"):
        w90conn.compute_sweep(family, occupied=2, mesh=4)
    with pytest.raises(InputError, match="needs 2 values"):
        w90conn.compute_sweep(family, parameter=[1, 1])


def test_the_four_curvature_gives_the_change_of_theta_with_all_position_terms():
    start, end = models.random_model(1), models.random_model(2)

    def family(x):
        mix = [
            (1 - x) * getattr(start, name) + x * getattr(end, name)
            for name in ("lattice", "hamiltonian", "position")
        ]
        return Model.from_arrays(mix[0][::-1], start.rvectors, mix[1], position=mix[2])

    result = w90conn.compute_pump(family, np.linspace(0, 0.3, 9), occupied=2, mesh=12)
    first, last = (w90conn.compute_theta(family(x), occupied=2, tol=1e-6).theta for x in (0, 0.3))
    assert result.second_chern is None
    assert abs(last - first) > 1e-3
    assert result.theta_change[-1] == pytest.approx(last - first, abs=5e-6)


@pytest.mark.parametrize("mass", [lambda x: x - 0.41, lambda x: 0.2 + 0.5 * np.cos(8 * np.pi * x)])
def test_a_pump_does_not_step_over_a_closing_of_the_gap(mass):
    def family(x):
        return models.dirac(mass(x), np.ones(3), np.ones(3))

    with pytest.raises(UndefinedError, match="closes") as caught:
        w90conn.compute_pump(family, np.linspace(0, 1, 5), occupied=2)
    assert abs(mass(caught.value.details["parameter"])) < 1e-3


def test_a_pump_refuses_a_family_that_jumps():
    def family(x):
        return models.dirac(0.5 if x < 0.4 else -0.5, np.ones(3), np.ones(3))

    with pytest.raises(InputError, match=r"jumps at λ = 0\.4"):
        w90conn.compute_pump(family, np.linspace(0, 1, 5), occupied=2)


def test_a_pump_sees_a_narrow_gap_between_its_values_and_has_not_converged():
    def family(x):
        return models.dirac(x, np.ones(3), np.ones(3), 0.02)

    result = w90conn.compute_pump(family, np.linspace(-0.5, 0.9, 5), occupied=2, tol=0.1)
    first, last = (
        w90conn.compute_theta(family(x), occupied=2, tol=1e-2).theta for x in (-0.5, 0.9)
    )
    expected = (last - first + np.pi) % (2 * np.pi) - np.pi
    assert abs(result.theta_change[-1] - expected) < min(0.4, result.theta_change_error)
    assert not result.converged
