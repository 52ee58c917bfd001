"""Stretched meshes and their error estimate, on functions whose mean is known in closed form."""

import models
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import w90conn
from w90conn.arrays import dagger, product_points
from w90conn.driver.core import Driver
from w90conn.geometry.probes import Readings, probe_gap, solve_states
from w90conn.model.fields import Fields, PointFields, SearchFields
from w90conn.zone.integration.adaptive import integrate
from w90conn.zone.integration.integrands import Integrand, Tables
from w90conn.zone.integration.maps import HotSpots, Stretch, fit_stretch
from w90conn.zone.spectrum import descend

SEEDS = st.integers(0, 10**6)


class Peaks(Integrand):
    """A sum of products of Poisson kernels. Each has mean 1, and poles at distance 1/rate."""

    def __init__(self, spots):
        super().__init__(
            Tables.of(models.dirac(1, np.ones(3), np.ones(3))), 1, np.ones(3, bool), spots
        )
        self.spots = spots

    def __call__(self, axes):
        x = 2 * np.pi * (product_points(axes)[:, None] - self.spots.kpoints)
        distance = 1 / self.spots.rates
        kernels = np.sinh(distance) / (np.cosh(distance) - np.cos(x))
        weights = 1 if self.spots.weights is None else self.spots.weights
        return (kernels.prod(axis=2) * weights).sum(axis=1, keepdims=True)


def random_spots(seed, fastest=30):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 3)
    peaks = HotSpots(rng.random((count, 3)), np.exp(rng.uniform(0, np.log(fastest), (count, 3))))
    return peaks, peaks + HotSpots(np.zeros((1, 3)), np.ones((1, 3)))


@given(SEEDS)
def test_the_weights_of_a_stretched_axis_are_the_slope_of_its_nodes(seed):
    s = np.linspace(0.01, 0.99, 23)
    for axis in fit_stretch(random_spots(seed)[1]).axes:
        nodes, weights = axis.nodes(s)
        slope = (axis.nodes(s + 1e-6)[0] - axis.nodes(s - 1e-6)[0]) / 2e-6
        np.testing.assert_allclose(weights, slope, rtol=1e-5)
        assert 0 < np.ptp(nodes) < 1


def test_narrow_peaks_are_summed_within_the_error_bar():
    ratios = []
    for peaks, spots in map(random_spots, range(20)):
        found = integrate(Driver(), Peaks(peaks), spots, 1e-4, 10**7)
        assert found.error <= 1e-4
        ratios.append(abs(found.value[0] - len(peaks)) / found.error)
    assert max(ratios) < 3
    assert np.mean(np.array(ratios) <= 1) >= 0.9


def test_a_narrow_peak_takes_far_fewer_points_than_on_a_uniform_mesh():
    peak = HotSpots(np.array([[0.1, 0.7, 0.4]]), np.full((1, 3), 50.0))
    spots = peak + HotSpots(np.zeros((1, 3)), np.ones((1, 3)))
    found = integrate(Driver(), Peaks(peak), spots, 1e-4, 10**7)
    assert found.n_points < (50 * np.log(6 / 1e-4)) ** 3 / 1000


@pytest.mark.parametrize("weight", [1e-6, 1e-4, 1e-2])
def test_weak_peaks_get_fewer_points_and_an_error_that_holds(weight):
    places, rates = np.random.default_rng(0).random((5, 3)), np.outer((2, 6, 6, 6, 6), np.ones(3))
    peaks = HotSpots(places, rates, np.array([1, *[weight / 4] * 4]))
    thin, full = (
        integrate(Driver(), Peaks(peaks), spots, 1e-4, 10**7)
        for spots in (peaks, HotSpots(places, rates))
    )
    assert abs(thin.value[0] - 1 - weight) / 3 <= thin.error <= 1e-4
    assert thin.n_points < 0.7 * full.n_points or weight > 1e-3


def test_an_even_rate_leaves_the_mesh_uniform():
    spots = HotSpots(np.random.default_rng(0).random((200, 3)), np.full((200, 3), 1.1))
    for _, weights in fit_stretch(spots).nodes((9, 9, 9)):
        np.testing.assert_array_equal(weights, 1)


@given(SEEDS)
def test_sums_by_planes_agree_with_plain_sums(seed):
    model, rng = models.random_model(seed), np.random.default_rng(seed)
    points = rng.random((model.n_wann, 3))
    kpoints = np.column_stack([rng.choice(rng.random(3), 40), rng.random((40, 2))])
    quick, plain = SearchFields(model, points), PointFields(model, points).at(kpoints)
    np.testing.assert_allclose(quick.hamiltonian_at(kpoints), plain.hamiltonian, atol=1e-6)
    np.testing.assert_allclose(quick.at(kpoints).velocity, plain.velocity, atol=1e-6)


@given(SEEDS)
def test_the_reach_of_a_box_is_one_where_a_linear_gap_closes_at_its_corner(seed):
    """Near a Dirac point H is linear in k, so the first-order bound is nearly exact."""
    offset = 1e-4 * np.random.default_rng(seed).uniform(0.7, 1, (1, 3))
    fields = PointFields(models.dirac(0, np.ones(3), np.ones(3))).at(offset)
    assert probe_gap(fields, 2, offset).reaches[0] == pytest.approx(1.05, abs=0.05)


@given(SEEDS, st.integers(2, 9))
def test_a_linear_gap_is_open_and_the_states_turn_little_in_a_box_within_reach(seed, n_wann):
    """The box is grown until its reach is all but 1, and H is taken as linear in it."""
    rng = np.random.default_rng(seed)
    j, x = rng.integers(1, n_wann), rng.normal(size=(1, 4, n_wann, n_wann, 2)) @ (1, 1j)
    x = (x + dagger(x)) * rng.lognormal(size=(4, 1, 1))
    fields, halves = Fields(x[:, 0], x[:, 1:]), rng.uniform(1, 3, (1, 3))
    while (found := probe_gap(fields, j, halves)).reaches[0] > 1:
        halves *= 0.97
    steps = 2 * np.pi * halves * product_points([np.linspace(-1, 1, 5)] * 3)
    energies = np.linalg.eigvalsh(x[0, 0] + np.tensordot(steps, x[0, 1:], 1))
    u = np.linalg.eigh(x[0, 0])[1]
    slopes = np.einsum("mn,cml,ln->cn", u.conj(), x[0, 1:], u).real
    midgap = found.midgap + steps @ slopes[:, j - 1 : j + 1].mean(axis=1)
    assert (energies[:, j - 1] < midgap).all()
    assert (energies[:, j] > midgap).all()
    turns = np.tensordot(steps, solve_states(fields, j).interband[0], 1)
    assert np.linalg.norm(turns, 2, axis=(1, 2)).max() <= 0.5


@given(SEEDS, st.sampled_from([0, 0.01, 1]))
def test_descents_find_the_bottom_of_a_skewed_cone(seed, mass):
    rng = np.random.default_rng(seed)
    tip, axes = rng.random(3), np.linalg.qr(rng.normal(size=(3, 3)))[0] * (1, 0.3, 0.03)

    def probe(kpoints, halves=None):
        x = np.sin(2 * np.pi * (kpoints - tip))
        values = np.sqrt(mass**2 + ((x @ axes) ** 2).sum(axis=1)) + 1e-300
        slopes = x @ axes @ axes.T * np.cos(2 * np.pi * (kpoints - tip)) / values[:, None]
        return Readings(values, slopes, 0 * slopes, 0 * values)

    boxes = np.hstack([tip + rng.uniform(-0.05, 0.05, (5, 3)), np.full((5, 3), 0.02)])
    np.testing.assert_allclose(probe(descend(probe, boxes)).values, mass, rtol=1e-4, atol=1e-7)


def test_a_near_miss_keeps_its_points(monkeypatch):
    """The tolerance is lowered to just below what the first mesh reaches."""
    monkeypatch.setattr(Stretch, "HOPEFUL", (np.inf, 0))
    for peaks, spots in map(random_spots, range(8)):
        arguments = Driver(), Peaks(peaks), spots, 0.1, 10**7
        plain = integrate(*arguments)
        closer = integrate(*arguments, tighter=lambda *_, missed=plain.error: 0.9 * missed)
        assert (len(plain.history), len(closer.history)) == (1, 2)
        assert closer.n_points <= 2 * plain.n_points
        assert abs(closer.value[0] - len(peaks)) <= 3 * closer.error


def test_a_loose_tolerance_buys_a_smaller_first_mesh_with_an_error_that_holds():
    for peaks, spots in map(random_spots, range(8)):
        loose, tight = (integrate(Driver(), Peaks(peaks), spots, x, 10**7) for x in (1e-2, 1e-3))
        assert loose.history[0, 0] < min(tight.history[0, 0], 0.7 * tight.n_points)
        assert (np.abs(loose.history[:, 1] - len(peaks)) <= 3 * loose.history[:, 2]).all()


def test_four_narrow_minima():
    result = w90conn.compute_theta(models.four_minima(1, n_wann=4), tol=1e-3)
    assert np.ptp(result.gap_minima[:4]) < 1e-5
    assert abs(result.theta - np.pi) <= result.theta_error <= 1e-3
