"""Berry phases and the polarization."""

import models
import numpy as np
import pytest
from support import TB_FILES, angle_between

import w90conn
from w90conn import Model, ssh


@pytest.mark.parametrize(("mesh", "distance"), [(10, 5.544e-2), (20, 9.450e-4), (50, 4.93e-9)])
def test_the_ssh_table(mesh, distance):
    """Table I of the paper, which prints the first digit of each."""
    result = w90conn.compute_polarization(ssh(), trial="wannier:1", mesh=(mesh, 1, 1))
    assert angle_between(result.berry_phases[0], np.pi) == pytest.approx(distance, rel=2e-3)
    assert angle_between(result.berry_phases_wilson[0], np.pi) < 1e-12


@pytest.mark.parametrize(("w", "phase"), [(1.5, np.pi), (1.01, np.pi), (0.5, 0)])
def test_polarization_of_a_chain(w, phase):
    result = w90conn.compute_polarization(ssh(1, w), tol=1e-9)
    np.testing.assert_allclose(result.berry_phases, [phase, 0, 0], atol=1e-9)
    assert result.periodic.tolist() == [True, False, False]
    assert result.dipole[0] == pytest.approx(-phase / (2 * np.pi), abs=1e-9)


def test_polarization_of_a_layer_keeps_its_height():
    chain = ssh()
    rvectors = [*chain.rvectors, (0, 1, 0), (0, -1, 0)]
    layer = Model.from_arrays(
        np.eye(3),
        rvectors,
        [*chain.hamiltonian, *[0.1 * np.eye(2)] * 2],
        centres=chain.centres + (0, 0, 3.2),
    )
    result = w90conn.compute_polarization(layer, spin_degeneracy=2)
    np.testing.assert_allclose(result.dipole, [-1, 0, -6.4], atol=1e-4)


@pytest.mark.parametrize("seed", [1, 2])
def test_wilson_loops_agree_with_the_single_point_phases(seed):
    result = w90conn.compute_polarization(models.random_model(seed), occupied=2, tol=1e-7)
    assert np.abs(result.berry_phases_wilson - result.berry_phases).max() < min(
        5e-5, result.wilson_error
    )
    quanta = (
        result.polarization
        + result.centres.sum(axis=0) * 16.02176634 / abs(np.linalg.det(result.lattice))
    ) @ np.linalg.inv(result.polarization_quantum)
    np.testing.assert_allclose(quanta, np.rint(quanta), atol=1e-9)


def test_polarization_counts_both_spins_of_a_spinless_run(example):
    result = w90conn.compute_polarization(example("gaas", *TB_FILES), mesh=8)
    assert result.spin_degeneracy == 2
    np.testing.assert_allclose(
        result.polarization_quantum, 2 * 16.02176634 * result.lattice / 43.904
    )
