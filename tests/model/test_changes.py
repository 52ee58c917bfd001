"""Supercells and fields, against models that are built by hand."""

from dataclasses import replace

import models
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CASES, EXAMPLES, assert_same_terms, edit, save_model

import w90conn
from w90conn import InputError, UndefinedError, compute_film, compute_symmetry, compute_theta

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
ONES = np.ones(3)
STRONG = models.dirac(-0.5, ONES, ONES)  # its functions are up, down, up, down
PAIRS = {"spin_order": "interleaved", "occupied": 2}
FKM = replace(
    w90conn.fu_kane_mele(np.pi),
    symbols=("Ga", "As1"),
    atoms_cart=w90conn.fu_kane_mele(np.pi).centres[::2],
)


def plus(model, term):
    home = ~model.rvectors.any(axis=1)
    return replace(model, hamiltonian=model.hamiltonian + home[:, None, None] * term)


@given(st.integers(0, 10**6))
def test_a_supercell_has_the_folded_bands(seed):
    rng = np.random.default_rng(seed)
    while not 0.5 < np.linalg.det(matrix := rng.integers(-2, 3, (3, 3))) < 4.5:
        pass
    model, kpoint = models.random_model(seed), rng.random(3)
    points = np.argwhere(np.ones((4, 4, 4))) @ np.linalg.inv(matrix).T
    steps = np.unique(np.rint(12 * points) % 12, axis=0) / 12
    folded = np.sort(model.bands(kpoint + steps), axis=None)
    np.testing.assert_allclose(model.supercell(matrix).bands(matrix @ kpoint), folded, atol=1e-10)


def test_theta_does_not_depend_on_the_cell():
    model = models.random_model(3)
    plain = compute_theta(model, occupied=2, tol=1e-6)
    larger = compute_theta(model, supercell=[1, 1, 0, -1, 1, 0, 0, 0, 1], tol=1e-6)
    assert (larger.n_occupied, larger.theta) == (4, pytest.approx(plain.theta, abs=3e-6))


def test_fields_are_the_terms_that_they_name():
    field = np.array([0.1, -0.2, 0.3])
    wanted = np.kron(np.diag([0, 1]), np.tensordot(field, PAULI, 1)) + np.diag([0.4, 0.4, 0, 0])
    for arsenic in ("As", "as1", 2, "2-2"):
        changed = FKM.with_exchange(arsenic, field).with_potential("Ga", 0.4)
        assert_same_terms(changed, plus(FKM, wanted), 1e-12)


def test_the_field_of_the_paper_gives_its_theta(cli):
    """Cole and Vanderbilt put ±(1, 1, 1)·σ/2 on the two sites."""
    half_way = w90conn.fu_kane_mele(np.pi / 2)
    seed = save_model(half_way.with_exchange(1, -0.5 * ONES).with_exchange(2, 0.5 * ONES), "x")
    assert cli("symmetry", seed, "--json").json["has_time_reversal"]
    words = "--exchange", "1=0.5", "0.5", "0.5", "--exchange", "2=-0.5,-0.5,-0.5", "--occupied", 2
    result = cli("theta", seed, *words, "--json").json
    assert result["theta"] == pytest.approx(0.6628194, abs=1e-4)
    assert result["settings"]["exchange"] == ["1=0.5,0.5,0.5", "2=-0.5,-0.5,-0.5"]
    assert "exchange (0.5, 0.5, 0.5) eV on site 1" in w90conn.load_result("x.w90conn.h5").fields
    # The stages that this run has stored must not serve another field.
    weaker = cli("theta", seed, *words, "--exchange", "1=-0.2", "--json").json
    assert abs(weaker["theta"] - result["theta"]) > 1e-2


def test_an_antiferromagnet_can_be_typed():
    options = {"supercell": (1, 1, 2), "exchange": {1: 0.1, 2: -0.1}, "spin_order": "interleaved"}
    result = compute_symmetry(STRONG, **options)
    assert (result.magnetic_group, result.n_occupied, result.z4) == ("P_c4/mcc", 4, 2)
    by_methods = STRONG.supercell((1, 1, 2)).with_exchange(1, 0.1, spin_order="interleaved")
    assert compute_symmetry(by_methods.with_exchange(2, -0.1)).magnetic_group == "P_c4/mcc"


@pytest.mark.parametrize(
    ("options", "symbol"),
    [
        ({"exchange": {"all": (1e-6, 1e-6, 1e-6)}}, "R3m'"),
        ({"exchange": {"all": 1e-6}}, "Cm'"),
        ({"exchange": {"Ga": (0.2, 0.2, 0.2), "As": (1e-6, 0, 0)}, "symmetrise": True}, "Cm'"),
        ({"potential": {"Ga": 0.1}}, "R3m'"),
    ],
)
def test_the_weakest_field_lowers_the_group_of_a_noisy_model(options, symbol):
    assert compute_symmetry(EXAMPLES / "afm_plus", source="tb", **options).magnetic_group == symbol


def test_a_loaded_model_takes_the_same_fields_as_its_files():
    model = w90conn.load_model(EXAMPLES / "insb_ti").with_exchange("In", 0.01)
    own = w90conn.describe(model, occupied=8)
    files = w90conn.describe(EXAMPLES / "insb_ti", exchange=["In=0.01"])
    assert own.fields == files.fields
    np.testing.assert_allclose(own.gap_edges, files.gap_edges, atol=1e-6)


def test_an_edited_model_is_taken_as_it_stands():
    model = FKM.with_potential("Ga", 0.1)
    with pytest.raises(ValueError, match="read-only"):
        model.hamiltonian[0] = 0
    model = replace(model, hamiltonian=w90conn.fu_kane_mele(np.pi / 2).hamiltonian)
    assert compute_theta(model, occupied=2).theta == pytest.approx(0.6628194, abs=1e-4)


@pytest.mark.parametrize(("bottom", "chern"), [(0.3, 1), (-0.3, 0)])
def test_exchange_on_the_faces_gives_the_film_that_is_built_by_hand(bottom, chern):
    fields = {"top": 0.3, "bottom": bottom}
    result = compute_film(STRONG, cells=6, exchange=fields, tol=1e-2, **PAIRS)
    assert abs(result.chern_number) == chern
    np.testing.assert_allclose(abs(result.surface_chern), 0.5, atol=0.05)
    options = {"cells": 3, "exchange": fields, "potential": {"top": 0.2}, **PAIRS}
    w90conn.export_tb(STRONG, "a_tb.dat", cells=3, occupied=2)
    w90conn.export_tb(STRONG, "b_tb.dat", electric_field=0.05, **options)
    plain = w90conn.load_model("a")
    heights = plain.centres[:, 2] - plain.centres[:, 2].mean()
    term = np.diag(
        np.kron([bottom, 0, 0.3], [1, -1, 1, -1]) + np.repeat([0, 0, 0.2], 4) + heights / 20
    )
    assert_same_terms(w90conn.load_model("b"), plus(plain, term), 1e-7)


def test_one_number_points_along_the_normal_of_a_film():
    films = [
        w90conn.export_tb(STRONG, f"{name}_tb.dat", cells=2, miller=(1, 0, 0), exchange=x, **PAIRS)
        for name, x in (("a", {"all": 0.1}), ("b", {"all": (0.1, 0, 0)}))
    ]
    assert films[0].fields == films[1].fields
    assert_same_terms(w90conn.load_model("a"), w90conn.load_model("b"), 1e-9)


def test_a_field_that_parts_the_faces_is_named():
    with pytest.raises(UndefinedError, match=r"is a metal.*electric field of 0\.03 V/Å"):
        compute_film(
            STRONG, cells=18, exchange={"top": 0.1, "bottom": 0.1}, electric_field=0.03, **PAIRS
        )


@pytest.mark.parametrize(
    ("setting", "same"),
    [
        ("Add_surf_zeeman_field = 1", {"exchange": {"bottom": -0.4}}),
        ("Add_surf_zeeman_field = 3, Bx_surf = 0.1", {"exchange": {"all": (0.1, 0, -0.4)}}),
        (
            "Electric_field_in_eVpA = 0.01",
            {"exchange": {"top": -0.4}, "electric_field": 0.01},
        ),
        (
            "Add_Zeeman_Field = T, Zeeman_energy_in_eV = 0.02, By = 3",
            {"exchange": {"top": -0.4, "all": (0, 0.01, 0)}},
        ),
    ],
)
def test_the_fields_of_wt_in_are_those_of_the_options(case, setting, same):
    folder = case("wt_field_on_film")
    edit(folder / "wt.in", "Add_surf_zeeman_field = 2", setting)
    assert "wt.in" in w90conn.export_tb(folder, "a_tb.dat", cells=3).fields[0]
    w90conn.export_tb(folder, "b_tb.dat", cells=3, no_fields=True, **same)
    assert_same_terms(w90conn.load_model("a"), w90conn.load_model("b"), 1e-9)


def test_a_zeeman_field_that_only_shifts_the_spins_may_close_the_gap(case):
    folder = case("wt_zeeman_count")
    assert w90conn.compute_topology(folder).n_occupied == 1
    edit(folder / "wt.in", "0.01", "50")
    with pytest.raises(UndefinedError, match="Add_Zeeman_Field"):
        w90conn.compute_topology(folder)


@pytest.mark.parametrize(
    ("words", "text"),
    [
        (["--exchange", "Ga"], "WHERE=M"),
        (["--exchange", "Ga=1,2"], "one or three"),
        (["--exchange", "Ga=nan"], "WHERE=M"),
        (["--potential", "Ga=1,2,3"], "one number"),
        (["--exchange", "Mn=0.1"], "atoms are of Ga, As"),
        (["--exchange", "3=0.1"], "no atom '3'"),
        (["--exchange", "top=0.1"], "for films"),
        (["--supercell", "2", "2"], "three positive whole numbers"),
        (["--supercell", "1", "1", "-1"], "positive determinant"),
        (["--supercell", "40", "40", "40"], "at most 2000"),
    ],
)
def test_bad_changes_are_refused(cli, words, text):
    outcome = cli("info", EXAMPLES / "afm_plus", "--source", "tb", *words)
    assert outcome.status == 2
    assert text in " ".join(outcome.err.split())


def test_what_cannot_take_a_field_is_refused():
    with pytest.raises(InputError, match="spin"):
        w90conn.describe(EXAMPLES / "gaas", exchange={"Ga": 0.1})
    with pytest.raises(InputError, match="no empty bands"):
        compute_theta(EXAMPLES / "gaas_val", potential={"As": 0.1})
    with pytest.raises(InputError, match="--centres"):
        compute_theta(CASES / "bare_afm_axion", potential={1: 0.1})


def test_a_supercell_keeps_the_error_of_its_ab_initio_mesh():
    own, larger = (
        compute_theta(EXAMPLES / "afm_plus", tol=1e-3, supercell=x) for x in (None, (1, 1, 2))
    )
    assert 0.7 < larger.theta_model_error / own.theta_model_error < 3


def test_exchange_on_one_face_opens_only_its_cone():
    result = w90conn.compute_bands(
        STRONG, surface=True, path_points=4, exchange={"top": 0.1}, **PAIRS
    )
    film = w90conn.compute_bands(STRONG, cells=30, path_points=4, exchange={"top": 0.1}, **PAIRS)
    at_gamma = film.path_energies[np.abs(film.path_kpoints).sum(axis=1).argmin()]
    states = next(x for x in result.surface_states if not any(x["kpoint"]))
    assert states["bottom"] == pytest.approx([0, 0], abs=1e-6)
    assert states["top"] == pytest.approx(at_gamma[[58, 61]], abs=1e-4)
