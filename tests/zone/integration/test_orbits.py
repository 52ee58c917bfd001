"""Integrals that take one point of each orbit, against those that take all points."""

import magnetic_crystals
import models
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from w90conn import alpha, compute_alpha, compute_film
from w90conn.arrays import mesh_axes, product_points
from w90conn.zone import scan
from w90conn.zone.integration.maps import HotSpots, Warp, fit_warp

ONES = np.ones(3)
SQUARE = models.dirac(-0.5, ONES, ONES)
THREEFOLD = np.array(
    [np.linalg.matrix_power([[0, 1, 0], [-1, -1, 0], [0, 0, 1]], n) for n in range(3)]
)
MOVE = np.array([0.11, 0.23, 0.37])  # in k, which changes no integral but hides all symmetry


@pytest.fixture(autouse=True)
def _small_models_use_symmetry(monkeypatch):
    monkeypatch.setattr(scan, "_FEWEST_FUNCTIONS", 0)


def share_of_points(model, tol, **options):
    options |= {"occupied": 2, "cells": 3, "miller": (0, 0, 1), "tol": tol}
    own, whole = (compute_film(x, **options) for x in (model, models.boost(model, MOVE)))
    assert own.converged
    error = own.layer_chern_error + whole.layer_chern_error
    np.testing.assert_allclose(own.layer_chern, whole.layer_chern, atol=error)
    return own.n_kpoints / whole.n_kpoints


def with_field(model, field):
    spin = np.kron(np.eye(2), np.tensordot(field, models.PAULI, 1))
    terms = [(r, h) for r, h in zip(model.rvectors, model.hamiltonian, strict=True)]
    return models.from_terms([*terms, (np.zeros(3, int), spin + 0.1 * models.GAMMA[4])])


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_a_warp_keeps_the_group_and_the_volume(seed):
    rng = np.random.default_rng(seed)
    places = rng.choice([0, 1 / 3, 0.5, rng.random()], (2, 3)) * (1, 1, 0)
    spots = HotSpots(places, np.outer(10 ** rng.uniform(0, 1.7, 2), (1, 1, 0)))
    warp = fit_warp(spots, THREEFOLD, np.array([True, True, False]))
    s = rng.random((20, 3)) * (1, 1, 0)
    (k, weights), (turned, turned_weights) = warp.nodes(s), warp.nodes(s @ THREEFOLD[1])
    np.testing.assert_allclose(turned, k @ THREEFOLD[1], atol=1e-8)
    np.testing.assert_allclose(turned_weights, weights, rtol=1e-6)
    k, weights = warp.nodes(product_points(mesh_axes((30, 30, 1))))
    assert weights @ (1 + np.cos(2 * np.pi * k[:, 0])) / len(k) == pytest.approx(1, abs=0.02)


def test_the_points_of_a_very_sharp_warp_are_found_in_spite_of_rounding():
    rotations = np.array([np.diag([x, y, 1]) for x in (1, -1) for y in (1, -1)])
    sharpness, weights = np.array([[1188.575, 674.234, 0]]), np.array([0.17466523])
    warp = Warp(rotations, np.array([[1.0, 1, 0]]), sharpness, weights, ONES, ONES)
    s = product_points(mesh_axes((68, 51, 1)))
    k, weights = warp.nodes(s)
    np.testing.assert_allclose(k + warp.moves(k)[0], s, atol=1e-11)
    assert weights.mean() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("seed", [2, 23])
def test_an_axis_saves_most_points_of_a_film(seed):
    assert share_of_points(models.axial_insulator(seed).model, 1e-4) < 0.5


@pytest.mark.parametrize("tol", [1e-4, 5e-2])
def test_a_field_that_breaks_the_symmetry_is_noticed(tol):
    assert share_of_points(with_field(SQUARE, (0.1, 0.03, 0.05)), tol) > 0.6


def test_a_weak_breaking_is_noise_at_a_loose_tolerance_and_not_at_a_tight_one():
    model = with_field(SQUARE, (2e-4, 1e-4, 0.05))
    assert share_of_points(model, 1e-2) < 0.6
    assert share_of_points(model, 1e-7) > 0.9


def test_two_narrow_cones_with_opposite_masses_are_no_images():
    """Far from its cones at X and Y, this layer has both mirrors to a part in a thousand."""

    def hamiltonian(k):
        x, y = np.cos(k[:2])
        mass = 1 + x * y + 1e-3 * (x - y)
        down = np.sin(k[0]) + 1j * np.sin(k[1])
        return np.array([[mass, down.conjugate()], [down, -mass]])

    layer = models.from_function(hamiltonian, 1)
    result = compute_film(layer, occupied=1, tol=5e-2)
    assert result.layer_chern.sum() == pytest.approx(result.chern_number, abs=0.01)
    assert abs(result.chern_number) == 1


@pytest.mark.parametrize(("seed", "is_exact"), [(0, True), (38, True), (9, False), (24, False)])
def test_the_kubo_sum_turns_as_a_tensor(monkeypatch, seed, is_exact):
    """A sum over orbits has the symmetry exactly, so a typed model with noise takes all points."""
    case = magnetic_crystals.gapped_crystal(seed)
    own = compute_alpha(case.model, occupied=case.n_occupied, tol=1e-3)
    monkeypatch.setattr(alpha, "_operations", lambda *_: None)
    whole = compute_alpha(case.model, occupied=case.n_occupied, tol=1e-3)
    assert (own.n_kpoints < 0.8 * whole.n_kpoints) == is_exact
    for part in ("alpha_local", "alpha_itinerant"):
        np.testing.assert_allclose(
            getattr(own, part), getattr(whole, part), atol=own.kubo_error + whole.kubo_error
        )
    assert np.abs(own.alpha_kubo).max() > 10 * own.kubo_error
