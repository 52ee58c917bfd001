"""A film's integral over half of its zone, against the whole."""

import models
import numpy as np
import pytest

from w90conn import compute_film
from w90conn.zone.integration import adaptive
from w90conn.zone.integration.mirror import Mirror

ONES = np.ones(3)
SQUARE = models.dirac(-0.5, ONES, ONES)


def whole_and_own(monkeypatch, model, tol, **options):
    options |= {"occupied": 2, "cells": 3, "miller": (0, 0, 1), "spin_order": "interleaved"}
    own = compute_film(model, tol=tol, **options)
    monkeypatch.setattr(adaptive, "find_mirror", lambda *_: Mirror(0, 0.0))
    whole = compute_film(model, tol=tol, **options)
    assert own.converged
    error = own.layer_chern_error + whole.layer_chern_error
    np.testing.assert_allclose(own.layer_chern, whole.layer_chern, atol=error)
    return own.n_kpoints / whole.n_kpoints


@pytest.mark.parametrize("in_plane", [(0, 0), (0.05, 0.05), (0.05, -0.05)])
def test_either_mirror_halves_the_points(monkeypatch, in_plane):
    fields = {"top": (*in_plane, 0.2), "bottom": -0.1}
    assert whole_and_own(monkeypatch, SQUARE, 1e-4, exchange=fields) < 0.75


@pytest.mark.parametrize("tol", [1e-4, 5e-2])
def test_a_field_that_breaks_the_mirrors_is_noticed(monkeypatch, tol):
    fields = {"top": (0.1, 0, 0.05), "bottom": 0.1}
    assert whole_and_own(monkeypatch, SQUARE, tol, exchange=fields) == 1


def test_two_narrow_cones_with_opposite_masses_are_no_images(monkeypatch):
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
