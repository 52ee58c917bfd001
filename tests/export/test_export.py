"""Exported models."""

from pathlib import Path

import models
import numpy as np
import pytest
from support import EXAMPLES, TB_FILES, assert_same_terms, save_model

import w90conn
from w90conn import InputError, formats, fu_kane_mele

GAAS = EXAMPLES / "gaas"


def test_the_exported_occupied_functions_carry_theta():
    model = models.relabel_axes(
        models.random_model(1), np.array([[1, 2, 0], [0, 1, 0], [0, -1, 1]])
    )
    written = w90conn.export_tb(model, "x_tb.dat", occupied=2, tol=1e-6)
    again = w90conn.compute_theta("x", tol=1e-6)
    assert (again.n_wann, again.n_occupied, again.warnings) == (2, 2, ())
    assert again.theta == pytest.approx(
        w90conn.compute_theta(model, occupied=2, tol=1e-6).theta, abs=5e-6
    )
    centres = w90conn.compute_polarization(model, occupied=2, trial=written.trial).centres
    np.testing.assert_allclose(w90conn.load_model("x").centres, centres, atol=1e-5)


def test_an_export_that_misses_theta_is_marked():
    model = fu_kane_mele(np.pi)
    written = w90conn.export_tb(model, "x_tb.dat", mesh=8)
    again = w90conn.compute_theta("x")
    assert abs(written.theta_shift) > 0.1
    assert again.theta == pytest.approx(np.pi + written.theta_shift, abs=3e-4)
    assert "is off by" in written.warnings[-1]
    assert "its θ is not the crystal's" in again.warnings[0]


def test_a_coarse_mesh_does_not_move_the_exact_centres():
    model, options = models.random_model(1), {"occupied": 2}
    exact = w90conn.compute_polarization(model, tol=1e-7, **options)
    options["trial"] = exact.trial
    rough = w90conn.compute_polarization(model, mesh=3, **options)
    assert 1e-4 < np.abs(rough.centres - exact.centres).max() < rough.centres_error
    written = w90conn.export_tb(model, "x_tb.dat", mesh=3, **options)
    assert np.abs(w90conn.load_model("x").centres - exact.centres).max() < written.centres_error
    assert written.centres_error < 2e-4
    assert "exact" not in formats.read_tb("x_tb.dat").comment
    compared = w90conn.compare(model, mesh=3, meshes=(2, 3), **options)
    assert np.abs(compared.centres_exact - exact.centres).max() < compared.centres_error < 1e-5
    assert compared.difference_mesh.tolist() == [3, 3, 3]


def test_functions_that_decay_too_slowly_are_refused_before_any_integral(cli):
    seed = save_model(fu_kane_mele(np.pi), "x")
    outcome = cli("export", seed, "--max-points", 4000)
    assert (outcome.status, list(Path().iterdir())) == (2, [Path("x_tb.dat")])
    assert "--functions all" in outcome.err


@pytest.mark.slow
def test_inverted_indium_antimonide_is_refused_early():
    labels = set()
    with pytest.raises(InputError, match="--functions all"):
        w90conn.export_tb(EXAMPLES / "insb_ti", "x_tb.dat", progress=lambda x, *_: labels.add(x))
    assert not [x for x in labels if x.startswith(("occupied functions", "integrating"))]


def test_an_export_says_what_was_added():
    options = {"supercell": (2, 1, 1), "exchange": {"all": 0.25}, "spin_order": "interleaved"}
    film = {"cells": 2, "miller": (0, 0, 1), "electric_field": 0.02, "potential": {"top": 0.5}}
    w90conn.export_tb(fu_kane_mele(np.pi), "x_tb.dat", occupied=4, **options, **film)
    comment = formats.read_tb("x_tb.dat").comment
    for words in ("film of", "supercell 2 1 1", "exchange (", "potential 0.5 eV", "0.02 V/Ang"):
        assert words in comment


def test_the_whole_model_is_exported_with_its_images(example):
    w90conn.export_tb(GAAS, "gaas_tb.dat", functions="all")
    example("gaas", ".win", "_wsvec.dat")
    assert_same_terms(w90conn.load_model("gaas"), w90conn.load_model(GAAS), 1e-10)


@pytest.mark.parametrize(
    "target",
    ["gaas_tb.dat", "./gaas_hr.dat", "gaas.win", "other_tb.dat", "link_tb.dat", "y_tb.dat"],
)
def test_export_overwrites_no_input(example, target):
    seed = example("gaas", *TB_FILES)
    Path("other_tb.dat").write_text("written by Wannier90\n")
    Path("y_hr.dat").write_text("another run\n")
    Path("link_tb.dat").symlink_to("gaas_tb.dat")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(InputError, match="choose another name"):
        w90conn.export_tb(seed, target, functions="all")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
