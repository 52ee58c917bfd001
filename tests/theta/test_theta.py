"""θ: the paper's numbers, invariances, and the real crystals."""

import dataclasses
import functools

import models
import numpy as np
import pytest
from scipy.stats import unitary_group
from support import (
    EXAMPLES,
    KRAMERS_PAIR,
    PAPER_PAIR,
    TB_FILES,
    angle_between,
    point_like,
    random_trial,
)

import w90conn
from w90conn import compute_theta, fu_kane_mele
from w90conn.theta import compute
from w90conn.units import PS_PER_M, principal


@pytest.mark.parametrize(
    ("mesh", "distance", "digits"),
    [(10, 0.5508, 1e-4), (20, 1.364e-2, 1e-5), (30, 5.007e-4, 1e-7), (50, 8.7e-7, 1e-8)],
)
def test_fu_kane_mele_on_uniform_meshes(mesh, distance, digits):
    """The paper has 1e-6 on 50³, and its authors' script 8.6e-7; the others are stored output."""
    result = compute_theta(fu_kane_mele(np.pi), trial=PAPER_PAIR, mesh=mesh)
    assert result.theta - np.pi == pytest.approx(distance, abs=digits)
    assert result.n_kpoints == mesh**3
    assert distance < result.theta_error < 1000 * distance


@pytest.mark.parametrize(
    ("quarters", "theta"), [(0, 0), (1, 0.4466556), (2, 0.6628194), (3, 1.2816048), (4, np.pi)]
)
def test_fu_kane_mele_along_its_cycle(quarters, theta):
    """Symmetry gives the ends, and the authors' script 0.6628194; the others are stored output."""
    result = compute_theta(fu_kane_mele(quarters * np.pi / 4), tol=1e-7)
    assert result.converged
    assert result.theta == pytest.approx(theta, abs=1e-7)


@pytest.mark.slow
def test_the_papers_finite_differences_lag_far_behind():
    """The paper's figure of θ against the mesh has them about 0.1 from π on 50³."""
    result = compute_theta(
        fu_kane_mele(np.pi), trial=PAPER_PAIR, mesh=50, method="finite-difference"
    )
    assert abs(result.theta - np.pi) == pytest.approx(0.1, abs=0.01)
    assert result.theta_error >= abs(result.theta - np.pi)
    assert not result.converged


def test_the_closed_form_of_a_magnetic_dirac_model():
    hops, velocities = np.array([1.0, 0.8, 1.2]), np.array([0.9, -1.1, 1.0])
    result = compute_theta(models.dirac(0.3, hops, velocities, 0.2), tol=1e-7)
    assert result.theta == pytest.approx(models.dirac_theta(0.3, 0.2, hops, velocities), abs=1e-7)


@functools.cache
def plain(seed, n_wann, j):
    model = models.random_model(seed, n_wann, j)
    return model, compute_theta(model, occupied=j, tol=1e-7).theta


def shift_origin(model):
    position = model.position.copy()
    position[len(position) // 2] += np.array([30.0, -7, 2])[:, None, None] * np.eye(model.n_wann)
    return w90conn.Model.from_arrays(
        model.lattice, model.rvectors, model.hamiltonian, position=position
    )


CHANGES = {
    "rotated basis": (
        1,
        lambda m: models.rotate_basis(m, unitary_group.rvs(m.n_wann, random_state=1)),
    ),
    "supercell": (1, lambda m: models.supercell(m, (1, 2, 1))),
    "sheared, left-handed axes": (
        1,
        lambda m: models.relabel_axes(m, np.array([[0, 1, 2], [1, -1, 0], [0, 0, 1]])),
    ),
    "far cells": (
        1,
        lambda m: models.move_functions(m, np.arange(3 * m.n_wann).reshape(-1, 3) % 7 - 3),
    ),
    "moved origin": (1, shift_origin),
    "time reversal": (-1, models.time_reverse),
    "inversion": (-1, models.invert),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("case", [(1, 4, 2), (2, 3, 1), (3, 3, 3)])
def test_invariance(case, change):
    (model, theta), (sign, transform) = plain(*case), CHANGES[change]
    other = transform(model)
    result = compute_theta(other, occupied=case[2] * other.n_wann // model.n_wann, tol=1e-6)
    assert angle_between(theta, -theta) > 1e-3
    assert angle_between(result.theta, sign * theta) < 1.1e-6


@pytest.mark.parametrize("trial", ["wannier:1-2", "two cells", "far cell"])
@pytest.mark.parametrize("mesh", [None, (16, 17, 18)])
def test_any_smooth_trial_gives_the_same_theta(trial, mesh):
    model, theta = plain(1, 4, 2)
    cells = {"two cells": [(0, 0, 0), (1, 0, -1)], "far cell": [(5, -3, 2)]}.get(trial)
    result = compute_theta(
        model, trial=random_trial(model, 2, 0, cells) if cells else trial, tol=1e-6, mesh=mesh
    )
    assert angle_between(result.theta, theta) < 1.1e-6


def test_the_empty_bands_shortcut_changes_nothing():
    model = point_like(models.random_model(5, 5, 4, hopping=0.06))
    thetas = [
        compute_theta(model, occupied=4, trial=t, tol=1e-7).theta
        for t in ("auto", random_trial(model, 4))
    ]
    assert abs(thetas[0]) > 1e-4
    assert thetas[0] == pytest.approx(thetas[1], abs=2e-7)


@pytest.mark.parametrize(
    ("name", "theta"), [("afm_plus", -1.5847e-3), ("afm_minus", 1.5847e-3), ("gaas", 0)]
)
@pytest.mark.slow
def test_real_crystals_from_three_files(example, name, theta):
    """Time reversal gives the zero and the opposite signs. The size is stored output."""
    result = compute_theta(example(name, *TB_FILES), tol=1e-5)
    assert (result.source, result.positions, result.converged) == ("tb", "wannier90", True)
    assert result.n_occupied == result.n_wann // 2
    assert result.theta == pytest.approx(theta, abs=1e-5)


@pytest.mark.slow
def test_a_real_topological_insulator_with_no_hints():
    result = compute_theta(EXAMPLES / "insb_ti")
    assert result.theta == pytest.approx(np.pi, abs=1e-4)
    assert result.min_direct_gap == pytest.approx(0.11, abs=0.005)


def test_verification_uses_another_gauge_and_can_fail(monkeypatch):
    model = fu_kane_mele(2.0)
    result = compute_theta(model, verify=True)
    assert 1e-12 < abs(result.verify_difference) < result.theta_error + result.verify_error

    real = compute.ThetaDensity

    def broken(tables, trial):
        density = real(tables, trial)
        density.factor *= 1.01
        return density

    monkeypatch.setattr(compute, "ThetaDensity", broken)
    with pytest.raises(w90conn.UndefinedError, match="between two gauges"):
        compute_theta(model, verify=True)


def test_verification_with_wide_error_bars_is_inconclusive(cli, example):
    seed = example("fkm_pi")
    outcome = cli(seed, "--mesh", 4, "--verify")
    assert "inconclusive" in outcome.out
    assert "verified" not in outcome.out
    assert cli(seed, "--verify", "--json").json["verify_verdict"] == "verified"


def test_results_repeat_exactly_on_any_number_of_threads():
    model = models.insulator(13).model
    assert (
        len({compute_theta(model, occupied=2, tol=1e-3, threads=n).theta for n in (1, 2, 3)}) == 1
    )


def test_units_and_branch():
    assert np.pi * PS_PER_M == pytest.approx(24.34, abs=0.01)
    assert [principal(x * np.pi) / np.pi for x in (-1, -0.5, 1.5, 4)] == pytest.approx(
        [1, -0.5, -0.5, 0]
    )
    assert compute_theta(fu_kane_mele(-np.pi / 2), trial=KRAMERS_PAIR).theta == pytest.approx(
        -0.6628194, abs=1e-4
    )


@pytest.mark.parametrize("offset", [0, 3000])
@pytest.mark.parametrize("seed", range(3))
def test_single_precision_is_used_only_where_it_is_harmless(seed, offset):
    model, exact = plain(seed + 1, 4, 2)
    home = ~model.rvectors.any(axis=1)[:, None, None]
    raised = dataclasses.replace(model, hamiltonian=model.hamiltonian + offset * home * np.eye(4))
    result = compute_theta(raised, occupied=2, tol=3e-5)
    assert angle_between(result.theta, exact) < 2 * result.theta_error + 1e-7
