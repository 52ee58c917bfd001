"""What a user meets at the Python prompt."""

import inspect
import pickle
import pydoc
from dataclasses import replace

import models
import numpy as np
import pytest

import w90conn
from w90conn.options import OPTIONS, Settings


def test_help_shows_every_option_with_its_type_default_and_meaning(cli):
    text = pydoc.render_doc(w90conn.compute_theta, renderer=pydoc.plaintext)
    assert "**options" not in text
    for name, option in OPTIONS.items():
        assert f"{name} : {option.accepts}, default {option.default!r}" in text
        assert option.meaning in " ".join(text.split())
        assert inspect.signature(w90conn.compute_film).parameters[name].default == option.default
    assert OPTIONS["fermi"].meaning in cli("theta", "--help").out


def test_settings_are_stored_in_a_fixed_order_and_the_rarer_ones_only_if_given():
    usual = {"source": "auto", "positions": None, "structure": None, "centres": None}
    usual |= {"tie_tolerance": 1e-3, "occupied": None, "fermi": None, "spin": None}
    usual |= {"trial": "auto", "tol": 1e-4, "mesh": None, "max_points": 10**7}
    assert repr(Settings().describe()) == repr(usual)
    given = {"miller": np.array([0.0, 0, 1]), "cells": 3, "exchange": {"top": 0.1}, "potential": []}
    stored = Settings.from_options(given | {"threads": 2, "no_fields": False}).describe()
    assert repr(stored) == repr(
        usual | {"exchange": ["top=0.1"], "cells": [3], "miller": [0, 0, 1]}
    )


def test_an_unknown_option_is_refused():
    with pytest.raises(TypeError, match="ocupied"):
        w90conn.compute_theta(w90conn.ssh(), ocupied=1)
    with pytest.raises(TypeError, match="mesh"):
        w90conn.load_model("x", mesh=1)


def test_reprs_are_one_short_line(example):
    model = w90conn.load_model(example("gaas", ".win", "_tb.dat"))
    assert repr(model).startswith("<Model of Ga1As1: 8 functions")
    model, options = w90conn.fu_kane_mele(np.pi / 2), {"tol": 1e-2}
    theta = w90conn.compute_theta(model, **options)
    assert "theta=0.66" in repr(theta)
    others = w90conn.compute_alpha, w90conn.compute_topology, w90conn.describe
    for x in (theta, theta.trial, *(compute(model, **options) for compute in others)):
        assert len(repr(x)) < 200
        assert "\n" not in repr(x)


def test_the_hamiltonian_is_both_an_array_and_a_function_of_k():
    chain = w90conn.ssh(1, 1.5)
    np.testing.assert_allclose(chain.bands([(0, 0, 0), (0.5, 0, 0)]), [(-2.5, 2.5), (-0.5, 0.5)])
    assert chain.hamiltonian((0.25, 0, 0))[1, 0] == pytest.approx(1 + 1.5j)
    model = pickle.loads(pickle.dumps(models.random_model(0)))
    doubled = replace(model, hamiltonian=2 * model.hamiltonian)
    np.testing.assert_allclose(doubled.bands((0.1, 0.2, 0.3)), 2 * model.bands((0.1, 0.2, 0.3)))
    for part in (model.hamiltonian[0], model.hamiltonian + 1, model.hamiltonian.sum(axis=0)):
        assert type(part) is np.ndarray
    assert isinstance(model.hamiltonian.sum(), complex)
    with pytest.raises(w90conn.InputError, match="shape"):
        model.bands((0, 0))
