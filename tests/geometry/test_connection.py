"""The single-k formulas, against independent routes on models with no symmetry."""

import models
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_sylvester, sqrtm
from support import point_like, random_trial

import w90conn
from w90conn.arrays import LAST, NEXT, dagger, mesh_axes, polar
from w90conn.geometry.connection import chern_simons_form, project, solve_bands
from w90conn.geometry.density import chern_simons_density
from w90conn.geometry.probes import probe_gap
from w90conn.model.fields import PointFields
from w90conn.zone.integration.integrands import InGauge, Tables, ThetaDensity, handedness
from w90conn.zone.smoothness import Frame

STEP = 1e-5


@st.composite
def cases(draw):
    """A model of either handedness, 1 ≤ J ≤ N, a constant or two-cell trial, and a k-point."""
    seed, n_wann = draw(st.integers(0, 10_000)), draw(st.integers(1, 5))
    j = draw(st.integers(1, n_wann))
    model = models.random_model(seed, n_wann, j)
    model = point_like(model) if draw(st.booleans()) else model
    model = models.relabel_axes(model, np.diag([1, 1, draw(st.sampled_from([1, -1]))]))
    trial = random_trial(model, j, seed, [(0, 0, 0), (1, 0, -1)][: draw(st.integers(1, 2))])
    return model, trial, np.random.default_rng(seed).random(3)


def exact(model, trial, kpoints):
    j = trial.coefficients.shape[2]
    return w90conn.compute_connection(
        model, kpoints=kpoints, trial=trial, occupied=j, ingredients=True, threads=1
    )


def fourier(rvectors, terms, kpoint):
    return np.tensordot(np.exp(2j * np.pi * rvectors @ kpoint), terms, 1)


def displaced(model, kpoint, step=STEP):
    """k ± step along x, y and z; shape (2, 3, 3), reduced."""
    return kpoint + np.array([step, -step])[:, None, None] * model.lattice.T / (2 * np.pi)


@given(cases())
def test_connection_is_the_derivative_of_the_loewdin_frame(case):
    model, trial, kpoint = case

    def frame(k):
        g = fourier(-trial.cells, trial.coefficients, k)
        u = np.linalg.eigh(fourier(model.rvectors, model.hamiltonian, k))[1][:, : g.shape[1]]
        return polar(u @ dagger(u) @ g)

    slope = np.array(
        [frame(up) - frame(down) for up, down in zip(*displaced(model, kpoint), strict=True)]
    ) / (2 * STEP)
    here = frame(kpoint)
    numerical = dagger(here) @ (1j * slope + fourier(model.rvectors, model.position, kpoint) @ here)
    np.testing.assert_allclose(exact(model, trial, kpoint).connection[0], numerical, atol=1e-7)


@given(cases())
def test_curvature_is_the_covariant_curl_of_the_connection(case):
    model, trial, kpoint = case
    result = exact(model, trial, [kpoint, *displaced(model, kpoint).reshape(6, 3)])
    a, slope = result.connection[0], (result.connection[1:4] - result.connection[4:]) / (2 * STEP)
    curl = slope[NEXT, LAST] - slope[LAST, NEXT] - 1j * (a[NEXT] @ a[LAST] - a[LAST] @ a[NEXT])
    np.testing.assert_allclose(result.curvature[0], curl, atol=1e-6)


@given(cases())
def test_connection_equals_the_papers_final_equation(case):
    """Eq. (31) as it is printed, with SciPy's solver for the Sylvester equation (16)."""
    result = exact(*case)
    s = result.overlap[0]
    root = sqrtm(dagger(s) @ s).astype(complex)
    inverse = np.linalg.inv(root)
    for mu in range(3):
        x = dagger(s) @ (
            result.trial_position[0, mu] - result.interband[0, mu] @ result.overlap_empty[0]
        )
        slope = solve_sylvester(root, root, -1j * x + dagger(-1j * x))
        np.testing.assert_allclose(
            result.connection[0, mu], inverse @ x @ inverse - 1j * slope @ inverse, atol=1e-11
        )


def plain_chern_simons_density(fields, trial):
    """The three-form of Eq. (49) in the frame of the projected trial orbitals, Eq. (5).

    That frame is not orthonormal. Its connection is i O⁻¹⟨φ|∂φ⟩ = S⁻¹ Y by Eqs. (8) and (30).
    Written between the eigenstates, as the curvature is, it becomes Y S⁻¹.
    """
    bands = solve_bands(fields, n_occupied=trial.value.shape[-1])
    gauge = project(fields, bands, trial)
    y = gauge.trial_position - bands.interband @ gauge.overlap_empty[:, None]
    connection = y @ np.linalg.inv(gauge.overlap)[:, None]
    return chern_simons_form(connection, bands.curvature)


@given(cases())
def test_the_fast_density_equals_its_plain_form(case):
    model, trial, kpoint = case
    fast, plain = (
        InGauge(Tables.of(model), trial, form)(kpoint[:, None] + (0, 0.3))
        for form in (chern_simons_density, plain_chern_simons_density)
    )
    np.testing.assert_allclose(fast, plain, atol=1e-11)


def loewdin_density(fields, trial):
    frame = project(fields, solve_bands(fields, trial.value.shape[-1]), trial)
    return chern_simons_form(frame.connection, frame.curvature)


@settings(max_examples=12)
@given(cases())
def test_the_fast_density_has_the_integral_of_the_loewdin_one(case):
    model, trial, _ = case
    axes = mesh_axes((18, 18, 18))
    slow = InGauge(Tables.of(model), trial, loewdin_density, factor=handedness(model.lattice))
    assert ThetaDensity(Tables.of(model), trial)(axes).mean() == pytest.approx(
        slow(axes).mean(), abs=1e-7
    )


@given(st.integers(0, 1000))
def test_probe_gradients(seed):
    model = point_like(models.random_model(seed))
    fields = PointFields(model)
    kpoints = (
        np.random.default_rng(seed).random(3)
        + np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]) * STEP
    )
    for readings in (
        probe_gap(fields.at(kpoints), 2),
        Frame(fields, random_trial(model, 2)).probe(kpoints),
    ):
        slope = (readings.values[1:4] - readings.values[4:]) / (4 * np.pi * STEP)
        np.testing.assert_allclose(readings.gradients[0], slope, atol=1e-6)


@given(st.integers(0, 1000))
def test_the_empty_bands_show_the_same_gauge_as_the_occupied_ones(seed):
    """Only orthonormal trial orbitals are swapped for their complement, so twice them are not."""
    model = point_like(models.random_model(seed, 5, 3))
    fields, columns = PointFields(model), polar(random_trial(model, 3, seed).coefficients[0])
    empty, occupied = (Frame(fields, w90conn.Trial.constant(size * columns)) for size in (1, 2))
    assert (empty.sign, occupied.sign) == (-1, 1)
    kpoints = np.random.default_rng(seed).random(3) + STEP * np.vstack([np.zeros(3), np.eye(3)])
    ours, theirs = empty.probe(kpoints), occupied.probe(kpoints)
    np.testing.assert_allclose(2 * ours.values, theirs.values, atol=1e-10)
    np.testing.assert_allclose(2 * ours.gradients, theirs.gradients, atol=1e-8)
    links = np.array([(0, 1), (0, 2), (0, 3)])
    np.testing.assert_allclose(
        empty.phases(kpoints, links), occupied.phases(kpoints, links), atol=1e-4 * STEP
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_empty_bands_give_the_same_integral_with_a_position_matrix(seed):
    model = models.random_model(seed, 5, 4)
    trial, axes = random_trial(model, 4, seed, [(0, 0, 0)]), mesh_axes((12, 12, 12))
    plain = InGauge(
        Tables.of(model), trial, chern_simons_density, factor=handedness(model.lattice)
    )(axes)
    by_empty = ThetaDensity(Tables.of(model), trial)(axes)
    assert np.abs(by_empty - plain).max() > 1e-3  # they differ by a total derivative
    assert by_empty.mean() == pytest.approx(plain.mean(), abs=1e-7)
