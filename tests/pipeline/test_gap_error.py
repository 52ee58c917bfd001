"""A verdict needs hoppings that have died away within the supercell of the ab initio mesh."""

from dataclasses import replace
from pathlib import Path

import calibrate
import models
import numpy as np
import pytest
from wannier import write_hr, write_overlap_run, write_wt_in

import w90conn
from w90conn.driver.core import Driver
from w90conn.notes import hold_warnings
from w90conn.options import Settings
from w90conn.pipeline.bands import fill_bands
from w90conn.pipeline.gap import find_gap, gap_is_in_doubt
from w90conn.pipeline.job import Context
from w90conn.pipeline.load import load
from w90conn.pipeline.symmetry import fit_group
from w90conn.units import wrap

ONES = np.ones(3)


def is_in_doubt(subject, **options):
    settings = Settings.from_options({"occupied": 2, **options})
    with hold_warnings():
        context = Context(Driver(), settings)
        insulator = find_gap(context, fill_bands(context, load(context, subject)))
        return gap_is_in_doubt(insulator, fit_group(insulator.run, settings))


def run_of(name, model, divisions):
    return write_overlap_run(name, model, (divisions,) * 3, np.eye(4), 4, spinors=True)


def with_dip(ratio, least_mass, place):
    """A Dirac model whose mass of 2 has a dip, whose hoppings fall by ``ratio`` in each cell."""
    cells = np.argwhere(np.ones((9, 9, 9))) - 4
    dip = ratio ** np.abs(cells).sum(axis=1)
    masses = np.multiply.outer(dip * (least_mass - 2) / dip.sum(), models.GAMMA[3])
    plain = models.dirac(2, 0 * ONES, ONES)
    terms = [*zip(cells, masses, strict=True), *zip(plain.rvectors, plain.hamiltonian, strict=True)]
    return models.boost(models.from_terms(terms), np.array(place))


@pytest.mark.parametrize("divisions", [2, 3, 4, 5, 6])
@pytest.mark.parametrize("place", [(0.5, 0.5, 0.5), (0.45, 0.4, 0.55), (0.05, 0.3, 0.5)])
def test_an_inversion_between_the_points_gets_no_verdict(divisions, place):
    assert is_in_doubt(run_of("x", with_dip(0.45, -0.1, np.divide(place, divisions)), divisions))


@pytest.mark.parametrize(("seed", "divisions"), [(2164, 4), (1167, 6)])
def test_a_missed_inversion_has_an_error_of_pi(seed, divisions):
    case = calibrate.make_case(seed, narrow=True)
    result = w90conn.compute_theta(case.write("x", (divisions,) * 3), occupied=2, tol=0.1)
    assert abs(wrap(result.theta - case.theta(0.1))) > 2
    assert (result.theta_quantised, result.theta_model_error) == (None, np.pi)


def test_hoppings_that_have_died_away_keep_the_verdict():
    place = np.array([0.11, 0.37, 0.62])
    assert not is_in_doubt(run_of("a", models.boost(models.dirac(-0.3, ONES, ONES), place), 4))
    assert not is_in_doubt(run_of("b", with_dip(0.12, -0.4, place), 8))


def test_two_crystals_with_the_same_files_and_different_theta():
    """A mass that vanishes at every point of the mesh inverts the bands between them."""
    trivial = models.boost(models.dirac(2, 0 * ONES, ONES), ONES / 6)
    cells = np.argwhere(np.ones((3, 3, 3))) - 1
    factors = np.where(cells, -1 / 4, 1 / 2).prod(axis=1)  # of the product of sin²(3k/2)
    near = models.boost(
        models.dirac_with_masses(-3 * np.eye(8)[0].reshape(2, 2, 2), 0 * ONES), ONES / 6
    )
    terms = list(zip(trivial.rvectors, trivial.hamiltonian, strict=True))
    for cell, factor in zip(3 * cells, factors, strict=True):
        terms += list(zip(near.rvectors + cell, factor * near.hamiltonian, strict=True))
    inverted = models.from_terms(terms)

    thetas = [w90conn.compute_theta(x, occupied=2, tol=0.1).theta for x in (trivial, inverted)]
    assert thetas == pytest.approx([0, np.pi], abs=0.1)
    first, second = (w90conn.load_model(run_of(*x, 3)) for x in (("a", trivial), ("b", inverted)))
    np.testing.assert_allclose(first.hamiltonian, second.hamiltonian, atol=1e-9)
    np.testing.assert_allclose(first.position, second.position, atol=1e-9)
    assert is_in_doubt("b")


def test_a_rewritten_file_is_judged_without_its_mesh():
    model = w90conn.load_model(run_of("x", with_dip(0.45, -0.1, ONES / 10), 5))
    write_hr("x_hr.dat", model)
    write_wt_in(
        "wt.in", replace(model, atoms_cart=np.zeros((1, 3))), 2, spinors=True, centres=model.centres
    )
    for suffix in ("win", "eig", "amn", "mmn"):
        Path(f"x.{suffix}").unlink()
    result = w90conn.compute_theta("x", occupied=2, tol=0.1, model_kind="ab-initio")
    assert (result.theta_quantised, result.theta_model_error) == (None, np.pi)
    assert not is_in_doubt("x")  # the same file is that of a typed model


def test_a_hamiltonian_with_no_other_file_is_judged():
    write_hr("y_hr.dat", w90conn.load_model(run_of("x", with_dip(0.45, -0.1, ONES / 6), 3)))
    assert is_in_doubt("y", model_kind="ab-initio")
