"""Centres that the rest of the folder disputes never give a wrong θ."""

from pathlib import Path

import models
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import CASES, assert_same_terms, edit
from wannier import write_centres, write_hr

from w90conn import InputError, Model, compute_theta, describe, load_model
from w90conn.formats.realspace import Tb, write_tb
from w90conn.formats.win import BOHR
from w90conn.options import Settings
from w90conn.runs.load import load_run

FKM_CENTRES = np.outer([0, 1, 0, 1], [1.35] * 3)  # in wt_centres_other_setting
FKM_THETA = 0.6628194
BERRI = "written by wannier-berri form the chk file"
SLIPS = {
    "inverted": lambda x: -x,
    "turned": lambda x: Rotation.from_euler("z", 90, degrees=True).apply(x),
    "in other axes": lambda x: Rotation.from_euler("zx", (45, 54.7), degrees=True).apply(x),
    "in bohr": lambda x: x / BOHR,
    "taken for bohr": lambda x: x * BOHR,
    "atoms swapped": lambda x: x[::-1],
    "even first": lambda x: np.vstack([x[::2], x[1::2]]),
}


def rows(values):
    return "".join("{:.6f} {:.6f} {:.6f}\n".format(*row) for row in values)


def assert_disputed(seed, **options):
    with pytest.raises(InputError) as caught:
        load_model(seed, **options)
    assert caught.value.code == "bad-centres"


def write_win(lattice):
    Path("x.win").write_text(f"begin unit_cell_cart\n{rows(lattice)}end unit_cell_cart\n")


def write_berri_tb(model, position):
    ones = np.ones(len(model.rvectors), int)
    position = position.copy()
    home = np.flatnonzero(~model.rvectors.any(axis=1))[0]
    position[home] *= 1 - np.eye(model.n_wann)
    write_tb(
        "x_tb.dat", Tb(BERRI, model.lattice, model.rvectors, ones, model.hamiltonian, position)
    )


def test_centres_from_another_setting_stop_theta_until_they_are_given(case):
    folder = case("wt_centres_other_setting")
    with pytest.raises(InputError, match=r"the projectors in wt\.in") as caught:
        compute_theta(folder, tol=1e-2)
    assert caught.value.details["fact"] == "centres"
    Path("right.txt").write_text(rows(FKM_CENTRES))
    result = compute_theta(folder, centres="right.txt", tol=1e-3)
    assert result.theta == pytest.approx(FKM_THETA, abs=1e-3)


@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.parametrize("where", ["wt.in", "xyz", "option"])
def test_a_typed_model_against_its_projectors(case, slip, where):
    folder, wrong = case("wt_centres_other_setting"), SLIPS[slip](FKM_CENTRES)
    card = f"WANNIER_CENTRES\nCartesian\n{rows(wrong)}" * (where == "wt.in")
    edit(folder / "wt.in", r"(?s)WANNIER_CENTRES.*", card)
    if where != "wt.in":
        write_centres(folder / "x_centres.xyz" if where == "xyz" else "given.xyz", wrong)
    if (slip, where) == ("even first", "wt.in"):  # WannierTools has both orders
        np.testing.assert_allclose(load_model(folder).centres, FKM_CENTRES)
    else:
        assert_disputed(folder, centres="given.xyz" if where == "option" else None)


@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.parametrize("projections", [True, False])
def test_a_real_run_against_its_atoms(example, slip, projections):
    seed = example("afm_plus", ".win", "_hr.dat", "_centres.xyz")
    if not projections:
        edit("afm_plus.win", r"(?s)begin projections.*end projections", "")
    right = load_model(seed).centres
    write_centres("afm_plus_centres.xyz", SLIPS[slip](right))
    assert_disputed(seed)


@pytest.mark.parametrize(
    "shift", [(0.4, -0.3, 0.2), (-1.46, -1.46, -1.46), (2.9, 0, 0), (5, 7, -3)]
)
def test_another_origin_is_no_dispute(example, shift):
    seed = example("afm_plus", ".win", "_hr.dat", "_centres.xyz")
    right = load_model(seed)
    write_centres("afm_plus_centres.xyz", right.centres + shift)
    moved = load_model(seed)
    np.testing.assert_allclose(
        moved.centres - moved.centres[0], right.centres - right.centres[0], atol=1e-6
    )


def test_of_two_lists_the_one_on_the_atoms_is_taken(case):
    folder, right = case("wt_centres_other_setting"), FKM_CENTRES
    edit(folder / "wt.in", r"-0\.25", "0.25", count=0)
    write_centres(folder / "x_centres.xyz", -right)
    np.testing.assert_allclose(load_model(folder).centres, right)
    assert "x_centres.xyz lists other centres" in describe(folder).warnings[0]


def test_wannierberris_centres_give_the_right_theta():
    result = compute_theta(CASES / "berri_centres_file", occupied=2, tol=1e-3)
    assert result.theta == pytest.approx(FKM_THETA, abs=1e-3)


@pytest.mark.parametrize("n_wann", [3, 5, 6, 8])
def test_wannierberris_centres_are_put_in_order(n_wann):
    model = models.random_model(1, n_wann, 1)
    model = Model.from_arrays(
        model.lattice, model.rvectors, model.hamiltonian, centres=model.centres / 5
    )
    write_hr("x_hr.dat", model, BERRI)
    write_win(model.lattice)
    name = "_wannier_centre_WT_format.dat"
    Path(f"other{name}").write_text(rows(SLIPS["even first"](model.centres)))
    np.testing.assert_allclose(
        load_model("x", centres=f"other{name}").centres, model.centres, atol=1e-5
    )
    Path(f"other{name}").rename(f"x{name}")
    np.testing.assert_allclose(load_model("x").centres, model.centres, atol=1e-5)


def test_a_tb_file_without_its_centres_is_refused_until_they_are_given(case):
    folder = case("berri_convention_one")
    with pytest.raises(InputError, match="use_convention_II=False"):
        compute_theta(folder, occupied=2, tol=1e-2)
    listed = CASES / "berri_centres_file/x_wannier_centre_WT_format.dat"
    result = compute_theta(folder, occupied=2, centres=listed, tol=1e-3)
    assert result.theta == pytest.approx(FKM_THETA, abs=1e-3)


def test_a_list_restores_the_diagonal_of_a_real_position_matrix(example):
    model = load_model(example("afm_plus", ".win", "_tb.dat"))
    write_berri_tb(model, model.position)
    Path("afm_plus.win").rename("x.win")
    assert [rival.value for rival in load_run("x", Settings()).centres.rivals] == [None]
    write_centres("x_centres.xyz", model.centres)
    assert_same_terms(load_model("x"), model, 1e-7)


def test_a_model_on_one_atom_needs_no_centres_if_a_file_shows_that_atom():
    model = load_model(CASES / "weyl_plane_refused")
    write_berri_tb(model, model.position)
    # The same hoppings between functions that lie apart would give the same file.
    assert [rival.value for rival in load_run("x", Settings()).centres.rivals] == [None]
    Path("x.win").write_text("begin atoms_cart\nH 0 0 0\nend atoms_cart\n")
    assert not load_run("x", Settings()).centres.rivals
    assert_same_terms(load_model("x"), model, 1e-9)


def test_a_list_that_suits_the_hoppings_outweighs_atoms_in_another_order(example):
    seed = example("afm_plus", ".win", "_hr.dat", "_centres.xyz")
    right = load_model(seed).centres
    edit("afm_plus.win", r"^(Ga:.*\n)(As:.*\n)", r"\2\1")
    np.testing.assert_allclose(load_model(seed).centres, right)
