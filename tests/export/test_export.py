"""Exported models."""

from pathlib import Path

import models
import numpy as np
import pytest
from support import EXAMPLES, TB_FILES, assert_same_terms

import w90conn
from w90conn import InputError, fu_kane_mele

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


def test_the_whole_model_is_exported_with_its_images(example):
    w90conn.export_tb(GAAS, "gaas_tb.dat", functions="all")
    example("gaas", ".win", "_wsvec.dat")
    assert_same_terms(w90conn.load_model("gaas"), w90conn.load_model(GAAS), 1e-10)


@pytest.mark.parametrize(
    "target", ["gaas_tb.dat", "./gaas_hr.dat", "gaas.win", "other_tb.dat", "link_tb.dat"]
)
def test_export_overwrites_no_input(example, target):
    seed = example("gaas", *TB_FILES)
    Path("other_tb.dat").write_text("written by Wannier90\n")
    Path("link_tb.dat").symlink_to("gaas_tb.dat")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(InputError, match="choose another name"):
        w90conn.export_tb(seed, target, functions="all")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
