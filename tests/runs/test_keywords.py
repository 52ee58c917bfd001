"""Keywords that change what the rows of U_dis, or the other files, stand for."""

from pathlib import Path

import numpy as np
import pytest
from support import TB_FILES, assert_same_terms, edit, needs
from wannier import set_keywords, wannier90

from w90conn import InputError, compute_theta, formats, load_model
from w90conn.runs.inputs import Inputs


@pytest.mark.parametrize(
    ("name", "source", "theta"),
    [
        ("dis_spheres_u", "mmn", 0.66390),
        ("dis_froz_proj", "mmn", 0.67332),
        ("dis_froz_proj", "amn", 0.67332),
    ],
)
def test_windows_that_are_not_energy_ranges(case, name, source, theta):
    """Stored output, converged in k; tests/data/cases/README.md has their origin."""
    result = compute_theta(case(name), source=source, occupied=2)
    assert result.theta == pytest.approx(theta, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "keyword"), [("dis_spheres_u", "dis_spheres_num"), ("dis_froz_proj", "dis_froz_proj")]
)
def test_a_gauge_on_the_wrong_bands_is_caught_with_no_other_file(case, name, keyword):
    seed = case(name) / "m"
    set_keywords(seed, **{keyword: None})
    with pytest.raises(InputError, match=r"m_u_dis\.mat.*k-point \d+") as caught:
        load_model(seed)
    assert caught.value.code == "mismatch"


@needs("wannier90.x")
def test_spheres_as_the_real_program_takes_them(example):
    seed = example("gaas", ".win", ".eig", ".amn", ".mmn")
    set_keywords(seed, dis_num_iter=0, dis_spheres_num=2, dis_froz_max=None)
    with open("gaas.win", "a") as file:
        file.write("begin dis_spheres\n0 0 0 0.9\n0.5 0 0.5 0.7\nend dis_spheres\n")
    ours = load_model(seed, source="amn", positions="wannier90")
    wannier90(seed)
    assert 8 in formats.read_chk("gaas.chk").window.sum(axis=1)
    printed = load_model(seed, source="tb")
    assert_same_terms(ours, printed, 1e-6)
    for suffix in (".chk", "_tb.dat", "_hr.dat"):
        Path(seed + suffix).unlink()
    assert_same_terms(load_model(seed, source="mmn", positions="wannier90"), printed, 1e-6)


def test_version_4_needs_neither_kpoints_nor_num_bands(example):
    seed = example("gaas", ".win", ".eig", ".mmn", ".amn", "_u.mat", "_u_dis.mat")
    expected = [load_model(seed, source=source) for source in ("mmn", "amn")]
    edit("gaas.win", r"(?s)begin kpoints.*end kpoints", "")
    set_keywords(seed, num_bands=None, total_bands=20, exclude_bands="17-20")
    assert formats.read_win("gaas.win").num_bands == 16
    for source, model in zip(("mmn", "amn"), expected, strict=True):
        assert_same_terms(load_model(seed, source=source), model, 1e-12)


def test_keywords_with_no_effect_on_the_files(example):
    seed = example("gaas", *TB_FILES)
    clean = load_model(seed)
    set_keywords(seed, bands_plot_mode="cut", length_unit="bohr", shell_list=1, hr_cutoff=0.1)
    assert_same_terms(load_model(seed), clean, 1e-14)


@needs("wannier90.x")
@pytest.mark.parametrize(
    "lines",
    [
        "Ga:sp3\nAs:l=1;l=0",
        "bohr\nc=1,2,0.5 : dxy,dz2 ; s : z=0,1,0:x=1,0,0\nas : l=2,mr=3,1;sp2-2,pz:r=2\nGA:s",
    ],
)
def test_projections_are_listed_as_the_real_program_lists_them(example, lines):
    seed = example("gaas", ".win")
    edit("gaas.win", r"(?s)(begin projections).*(end projections)", rf"\1\n{lines}\n\2")
    wannier90(seed, "-pp")
    text = Path("gaas.nnkp").read_text().split("begin projections")[1].split("end")[0]
    theirs = np.array(text.split()[1:], float).reshape(8, -1)
    win = formats.read_win("gaas.win")
    ours = [
        [*p.centre @ np.linalg.inv(win.lattice), p.ell, p.mr] for p in Inputs.of(seed).projections
    ]
    np.testing.assert_allclose(ours, theirs[:, :5], atol=1e-4)
