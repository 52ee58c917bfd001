"""Against Wannier90 4.0.1: files that it wrote, and runs made here and now."""

import os
import shutil
from pathlib import Path

import moved_crystals
import numpy as np
import pytest
from support import CASES, TB_FILES, assert_same_terms, edit, needs_version_4
from wannier import set_keywords, wannier90

from w90conn import InputError, load_model
from w90conn.options import Settings
from w90conn.runs.load import load_run

HOME_CELL = CASES / "w90_4_home_cell"


@pytest.fixture
def version_4(monkeypatch):
    monkeypatch.setenv("WANNIER90", os.environ["WANNIER90_4"])


@pytest.fixture
def translated(example):
    """A run with translate_home_cell, and its right centres. H(R) is the same as in 3.1."""
    seed = example("afm_plus", ".win", "_hr.dat", "_wsvec.dat", "_centres.xyz")
    centres = load_model(seed).centres
    set_keywords(seed, translate_home_cell="true")
    shutil.copytree(HOME_CELL, ".", dirs_exist_ok=True)
    return seed, centres


@pytest.mark.parametrize("without", [(), (".win",), ("_wsvec.dat",), (".win", "_wsvec.dat")])
def test_the_log_replaces_centres_that_are_2_pi_times_too_large(translated, without):
    seed, centres = translated
    for suffix in without:
        Path(seed + suffix).unlink()
    np.testing.assert_allclose(load_model(seed).centres, centres, atol=1e-5)
    with pytest.raises(InputError, match="2π times"):
        load_model(seed, centres="afm_plus_centres.xyz")


@pytest.mark.parametrize("keyword", ["translate_home_cell", "mp_grid"])
def test_without_the_log_such_centres_give_no_theta(translated, keyword):
    seed, _ = translated
    Path("afm_plus.wout.xz").unlink()
    if keyword == "mp_grid":  # a .win file that was typed for its cell alone
        set_keywords(seed, translate_home_cell=None, mp_grid=None)
        edit("afm_plus.win", r"(?s)begin projections.*end projections", "")
    doubts = [x.source for x in load_run(seed, Settings()).centres.rivals if x.value is None]
    assert len(doubts) == 1
    assert "2π times" in doubts[0]


def test_transl_inv_full_leaves_the_position_matrix_in_use(example):
    seed = example("afm_plus", *TB_FILES)
    plain = load_model(seed)
    set_keywords(seed, transl_inv_full="true")
    assert_same_terms(load_model(seed), plain, 1e-14)


@needs_version_4()
def test_the_keywords_that_the_manual_ascribes_to_it(example, version_4):
    seed = example("gaas", ".win", ".eig", ".amn", ".mmn")
    set_keywords(seed, dis_num_iter=0)
    expected = load_model(seed, source="amn", positions="wannier90")
    edit("gaas.win", r"(?s)begin kpoints.*end kpoints", "")
    set_keywords(seed, transl_inv_full="true", translate_home_cell="true")
    wannier90(seed)
    assert_same_terms(load_model(seed, source="tb"), expected, 1e-6)
    Path("gaas_r.dat").unlink()
    np.testing.assert_allclose(load_model(seed, source="hr").centres, expected.centres, atol=1e-5)


@needs_version_4()
def test_the_gauge_may_come_from_v_mat_alone(example, version_4):
    seed = example("gaas", ".win", ".eig", ".amn", ".mmn")
    set_keywords(seed, dis_num_iter=0, dis_win_min=-5.5, write_u_matrices="true")
    wannier90(seed)
    expected = load_model(seed)
    for suffix in (".chk", ".amn", "_u.mat", "_u_dis.mat", "_tb.dat", "_hr.dat"):
        Path(seed + suffix).unlink()
    assert_same_terms(load_model(seed), expected, 1e-7)
    set_keywords(seed, dis_win_min=None)
    with pytest.raises(InputError, match=r"gaas_v\.mat"):
        load_model(seed)


@needs_version_4()
@pytest.mark.slow
@pytest.mark.parametrize("seed", [7])
def test_a_moved_crystal_is_right_or_refused_with_every_subset_of_files(seed, version_4, tmp_path):
    outcomes = list(moved_crystals.read_all(moved_crystals.crystal(seed), tmp_path))
    assert [outcome for outcome in outcomes if outcome[1] == "WRONG"] == []
    assert sum(verdict in ("right", "repaired") for _, verdict, _ in outcomes) > len(outcomes) / 2
