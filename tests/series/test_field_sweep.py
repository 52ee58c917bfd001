"""A scan of a field, against single runs and a transition that is known."""

from dataclasses import replace
from pathlib import Path

import crystals
import models
import numpy as np
import pytest
from support import CASES, save_model

import w90conn
from w90conn import compute_field_sweep
from w90conn.theta.compute import solve_theta

ONES = np.ones(3)
STRONG = models.dirac(-0.5, ONES, ONES)


def test_theta_follows_the_field():
    model = w90conn.fu_kane_mele(np.pi)
    scan = compute_field_sweep(
        model, parameter=[0, 0.1, 0.2], exchange={1: "x,x,x", 2: "-x,-x,-x"}, tol=1e-3
    )
    alone = w90conn.compute_theta(model, exchange={1: 0.2 * ONES, 2: -0.2 * ONES})
    assert scan.theta[[0, 2]] == pytest.approx([np.pi, alone.theta], abs=1e-3)
    assert not len(scan.gap_closings)


def test_a_uniform_field_makes_a_weyl_semimetal_where_it_exceeds_the_mass():
    scan = compute_field_sweep(
        STRONG, parameter=[0, 0.2, 0.6, 0.7], exchange=["all=x"], spin_order="interleaved", tol=1e-2
    )
    assert scan.gap == pytest.approx([1, 0.6, 0, 0], abs=1e-3)
    assert np.isnan(scan.theta).tolist() == [False, False, True, True]
    assert scan.gap_closings.tolist() == [[0.6, 0.7]]


def test_reversing_one_face_changes_the_chern_number(cli):
    fields = "--exchange", "top=0.3", "--exchange", "bottom=0.5x", "--spin-order", "interleaved"
    words = "sweep", save_model(STRONG, "x"), "--cells", 5, *fields, "--parameter", -0.6, -0.3, 0.6
    result = cli(*words, "--json").json
    assert np.abs(result["chern_number"]).tolist() == [0, 0, 1]
    assert result["gap_closings"] == [[-0.3, 0.6]]
    assert "between x = -0.3 and 0.6" in cli(*words).out
    assert Path("x.w90conn.sweep.phases.png").exists()
    assert w90conn.load_result("x.w90conn.sweep.h5").scanned == ("--exchange bottom=0.5x",)


@pytest.mark.parametrize(
    "words",
    [
        ["--parameter", 0, 1],
        ["--potential", "1=x"],
        ["--potential", "1=x", "--parameter", 0, 1, 0.5],
        ["--potential", "1=xx", "--potential", "1=x", "--parameter", 0, 1],
        ["--potential", "top=x", "--parameter", 0, 1],
    ],
)
def test_a_scan_needs_a_field_its_values_and_one_thickness(cli, words):
    assert cli("sweep", save_model(STRONG, "x"), *words).status == 2


def test_a_refusal_that_is_not_about_the_gap_shows_no_closed_gap(monkeypatch):
    def refuse(*_, **__):
        raise w90conn.UndefinedError("for another cause", "no-gauge")

    monkeypatch.setattr("w90conn.series.steps.solve_theta", refuse)
    scan = compute_field_sweep(STRONG, parameter=[0, 0.1], potential=["all=x"])
    assert np.isnan(scan.gap).all()
    assert not len(scan.gap_closings)


def test_theta_of_a_layer_is_not_put_on_a_branch(monkeypatch):
    values = iter([0.0, 4.0, 8.0])

    def solve(*arguments, **options):
        found = solve_theta(*arguments, **options)
        result = replace(found.result, theta=next(values), dimensions=2, theta_by_symmetry=None)
        return found._replace(result=result)

    monkeypatch.setattr("w90conn.series.steps.solve_theta", solve)
    scan = compute_field_sweep(STRONG, parameter=[0, 0.1, 0.2], potential=["all=x"])
    assert scan.theta.tolist() == [0, 4, 8]


def test_the_side_of_a_chern_stack_is_refused_for_its_chiral_states():
    crystal = crystals.chern(np.random.default_rng(0))
    cut = {"cells": 6, "miller": np.roll(np.abs(crystal.chern), 1)}
    scan = compute_field_sweep(crystal.model, parameter=[0, 0.1], potential=["top=x"], **cut)
    assert all("chiral states" in reason for reason in scan.reasons)
    assert np.isnan(scan.gap).all()
    assert not len(scan.gap_closings)


def test_a_fermi_level_in_the_bands_of_a_film_does_not_close_its_gap():
    folder, cut = CASES / "film_fermi_in_surface_band", {"miller": (0, 0, 1), "cells": 8}
    scan = compute_field_sweep(folder, parameter=[0, 0.01], potential=["top=x"], fermi=0.35, **cut)
    assert all("is a metal at" in reason for reason in scan.reasons)
    assert scan.gap == pytest.approx([0.2, 0.2], abs=0.02)
    assert not len(scan.gap_closings)
