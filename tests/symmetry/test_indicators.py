"""What the group forces, against Wilson loops and integrals."""

import models
import numpy as np
import pytest
from support import CASES, EXAMPLES

import w90conn
from w90conn import UndefinedError, compute_symmetry, compute_theta, compute_topology
from w90conn.symmetry import forced

ONES = np.ones(3)
STRONG = models.dirac(-0.5, ONES, ONES)


@pytest.mark.parametrize("mass", [0.5, -0.5, -2.5, -4.5, -6.5])
def test_parities_give_the_indices_of_the_wilson_loops(mass):
    model = models.dirac(mass, ONES, ONES)
    result = compute_symmetry(model, occupied=2)
    z2 = compute_topology(model, occupied=2).z2
    assert [result.z4 // 2, *result.weak_indices] == z2.tolist()
    assert result.theta_by_symmetry == np.pi * z2[0]


def test_an_altermagnet_has_no_z2_but_is_an_axion_insulator():
    result = compute_topology(CASES / "altermagnet", occupied=2)
    assert (result.z2, result.z4, result.phase) == (None, 2, "an axion insulator")
    angle = compute_theta(CASES / "altermagnet", occupied=2)
    assert angle.theta_by_symmetry == np.pi == pytest.approx(angle.theta, abs=1e-4)
    assert "inversion" in angle.theta_fixed_by


def test_mirror_chern_numbers_count_the_inverted_points_on_their_planes():
    """The mass is negative at Γ and at the three X points."""
    result = compute_topology(models.dirac(-2.5, ONES, ONES), occupied=2)
    numbers = {(tuple(x["plane"]), x["height"]): x["chern"] for x in result.mirror_chern}
    # Each inverted point on a plane adds ±1, with the sign of its velocities.
    assert numbers == {((1, 0, 0), 0): 1, ((1, 0, 0), 0.5): 1, ((1, 1, 0), 0): 0}


def test_without_parities_the_integral_tells_zero_from_pi():
    assert compute_symmetry(EXAMPLES / "insb_ti").theta_by_symmetry == np.pi
    assert compute_symmetry(EXAMPLES / "gaas").theta_by_symmetry == 0


def test_parities_that_contradict_the_integral_are_an_error(monkeypatch):
    find = forced.find_parities
    monkeypatch.setattr(forced, "find_parities", lambda *x: find(*x)._replace(z4=0))
    with pytest.raises(UndefinedError, match=r"0 by the parities.*π by the integral"):
        compute_theta(STRONG, occupied=2)


def test_a_semimetal_gets_its_group_and_no_theta():
    result = compute_symmetry(CASES / "weyl_plane_refused", occupied=1)
    assert result.n_operations > 1
    assert result.theta_by_symmetry is None
    assert "gap" in result.no_indicators


def test_alpha_has_the_form_of_the_unprojected_integral():
    model = w90conn.fu_kane_mele(1.0)
    own, plain = (
        w90conn.compute_alpha(model, occupied=2, symmetry_tolerance=x) for x in (None, 1e-30)
    )
    assert own.alpha_form == ("xx", "xy", "xy", "xy", "xx", "xy", "xy", "xy", "xx")
    np.testing.assert_allclose(own.alpha_tensor, plain.alpha_tensor, atol=2 * plain.alpha_error)


def test_forbidden_elements_of_alpha_are_zero_with_no_error():
    result = w90conn.compute_alpha(models.dirac(-0.5, ONES, np.array([1, 1, 2]), 0.3), occupied=2)
    off_diagonal = ~np.eye(3, dtype=bool)
    assert not result.alpha_tensor[off_diagonal].any()
    assert ((result.alpha_errors == 0) == off_diagonal).all()
