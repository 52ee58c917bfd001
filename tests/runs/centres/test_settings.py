"""The centres, the atoms and the hoppings must be of one setting, where a command needs that."""

import shutil
from dataclasses import replace
from pathlib import Path

import crystals
import models
import moved_crystals
import numpy as np
import pytest
from scipy.linalg import expm
from support import EXAMPLES, edit, needs, point_like
from wannier import run_from_model, write_hr, write_wt_in

import w90conn
from w90conn import InputError, compute_bands, compute_theta, describe, load_model
from w90conn.formats import read_centres
from w90conn.formats.realspace import read_tb, write_tb
from w90conn.runs.inputs import Inputs
from w90conn.runs.routes.ab_initio import AbInitio

FKM_THETA = 0.6628194


@pytest.mark.parametrize("with_centres", [False, True])
def test_fractions_that_are_called_cartesian_are_read_as_fractions(case, with_centres):
    folder = case("fractions_called_cartesian")
    rows = "0.33333333 0.66666667 0.5\n0.66666667 0.33333333 0.5\n" * 2
    edit(
        folder / "wt.in",
        "^SURFACE",
        f"WANNIER_CENTRES\nCartesian\n{rows}" * with_centres + "SURFACE",
    )
    result = w90conn.compute_symmetry(folder)
    assert result.space_group == "P-6m2"
    assert "ATOM_POSITIONS" in result.warnings[0]


@pytest.mark.parametrize(
    ("label", "place"), [("Cartesian", "0.25 0.25 0.25"), ("Direct", "1.35 1.35 1.35")]
)
def test_a_label_that_the_hoppings_cannot_confirm_gives_no_theta(case, caplog, label, place):
    folder = case("wt_second")
    edit(folder / "wt.in", r"Direct(\n.*\nAs) .*", rf"{label}\1 {place}")
    with pytest.raises(InputError, match="--centres"):
        compute_theta(folder, tol=1e-2)
    assert "ATOM_POSITIONS" in caplog.text


def test_a_model_for_one_site_may_have_its_atoms_close():
    model = crystals.placed(
        models.dirac(0.6, np.ones(3), np.ones(3), 0.5), 4 * np.eye(3), np.outer([0, 1], [0.1] * 3)
    )
    write_hr("x_hr.dat", model)
    write_wt_in("wt.in", model, 2, spinors=True)
    np.testing.assert_allclose(load_model(".").centres, model.centres, atol=1e-7)


@pytest.fixture
def gaas(example):
    """Write a wt.in for GaAs, with the given cells and origin for its list of centres."""
    seed = example("afm_plus", ".win", "_hr.dat", "_centres.xyz")
    model, centres = load_model(seed), read_centres("afm_plus_centres.xyz").centres
    Path("wt").mkdir()
    Path("afm_plus_hr.dat").rename("wt/x_hr.dat")

    def write(origin, cell=(0, 0, 0)):
        moves = (origin + np.outer(np.arange(16) >= 8, cell)) @ model.lattice
        write_wt_in("wt/wt.in", model, 8, spinors=True, centres=centres + moves)
        return model

    return write


@pytest.mark.parametrize("origin", [(0, 0, 0.5), (0.13, -0.31, 0.22)])
def test_the_atoms_follow_centres_that_have_another_origin(gaas, origin):
    gaas(np.zeros(3))
    expected = w90conn.compute_symmetry("wt")
    gaas(np.array(origin))
    assert w90conn.compute_symmetry("wt").magnetic_group == expected.magnetic_group
    assert expected.n_operations > 2


def test_centres_in_the_cells_of_another_setting_stop_only_what_needs_them(gaas):
    gaas(np.zeros(3))
    expected = compute_bands("wt", path_points=20).path_energies
    gaas(np.array([0, 0, -0.5]), (0, 0, -1))
    with pytest.raises(InputError, match="where the Wannier functions are"):
        w90conn.compute_symmetry("wt")
    np.testing.assert_allclose(
        compute_bands("wt", path_points=20).path_energies, expected, atol=1e-6
    )


def test_an_inverted_list_is_told_from_atoms_that_nearly_have_inversion():
    rng = np.random.default_rng(0)
    model = moved_crystals.bonded_crystal(rng, moved_crystals.CELLS["cubic"], slab=False)
    model = crystals.placed(model, model.lattice, np.outer([0, 1], [0.5, 0.5, 0.55]))
    write_hr("x_hr.dat", model)
    centres = model.centres.copy()
    centres[2:, 2] = 0.45 * model.lattice[2, 2]
    write_wt_in("wt.in", model, 2, spinors=True, centres=centres)
    with pytest.raises(InputError, match=r"the projectors in wt\.in"):
        load_model(".")


def test_bands_and_info_need_no_centres(case):
    layer = load_model(case("layer_vacuum") / "c40")
    write_hr("x_hr.dat", layer)
    write_wt_in(
        "wt.in",
        replace(layer, atoms_cart=layer.centres[:1]),
        2,
        spinors=True,
        centres=layer.centres + np.outer([0, 0, 1, 1], [0, 0, 17]),
    )
    edit("wt.in", r"(?s)PROJECTORS.*(WANNIER)", r"\1")
    assert "strongly coupled" in describe(".").facts["centres"]["source"]
    result = compute_bands(".", path_points=10)
    phases = np.exp(2j * np.pi * result.path_kpoints @ layer.rvectors.T)
    expected = np.linalg.eigvalsh(np.tensordot(phases, layer.hamiltonian, 1))
    np.testing.assert_allclose(result.path_energies, expected, atol=1e-6)
    for task in (compute_theta, w90conn.compute_polarization, w90conn.compute_symmetry):
        with pytest.raises(InputError, match="strongly coupled"):
            task(".")


def test_images_for_centres_that_had_jumped_are_not_given_to_a_bare_hamiltonian(case):
    folder = case("ti_called_metal")
    expected = describe(folder, occupied=2).gap_edges
    run = Inputs.of(folder)
    tb = read_tb(run.name("tb"))
    Path("bare").mkdir()
    shutil.copy(run.name("wsvec"), "bare")
    write_wannier90_hr(Path("bare", Path(run.seed.name).name + "_hr.dat"), tb)
    np.testing.assert_allclose(describe("bare", occupied=2).gap_edges, expected, atol=1e-3)


def write_wannier90_hr(path, tb):
    r, n, m = np.indices(tb.hamiltonian.shape).reshape(3, -1)
    values = tb.hamiltonian[r, m, n]
    rows = np.column_stack([tb.rvectors[r], m + 1, n + 1, values.real, values.imag])
    header = "\n".join(map(str, [tb.comment, m.max() + 1, r.max() + 1, *tb.degeneracies]))
    np.savetxt(path, rows, ["%d"] * 5 + ["%.8f"] * 2, header=header, comments="")


@needs("wannier90.x")
def test_the_error_covers_a_crystal_whose_centres_all_jumped_alike(case):
    model = point_like(load_model(case("wt_second")))
    far = w90conn.Model.from_arrays(
        model.lattice, model.rvectors, model.hamiltonian, centres=model.centres + 19
    )
    mixing = np.random.default_rng(3).normal(size=(4, 4, 2)) @ (0.3, 0.3j)
    run_from_model("x", far, (5, 5, 5), expm(mixing - mixing.conj().T), 4, spinors="true")
    Path("alone").mkdir()
    shutil.copy("x_tb.dat", "alone")
    result = compute_theta("alone", occupied=2, tol=3e-3)
    assert result.centres_from == "x_tb.dat"
    assert 0.03 < abs(result.theta - FKM_THETA) < result.theta_model_error


@pytest.mark.parametrize(("shift", "positions"), [(0, "wannier90"), (5.1, "centres")])
def test_a_real_position_matrix_shows_whether_all_centres_jumped(example, shift, positions):
    tb = read_tb(EXAMPLES / "gaas_val/gaas_val_tb.dat.xz")
    data = AbInitio(Inputs.of(EXAMPLES / "gaas_val"), "chk")
    transform = data.overlaps.about(np.array([1, -1, -1]) * shift).wannier90_transform()
    write_tb("x_tb.dat", replace(tb, position=transform[tuple((tb.rvectors % 4).T)]))
    result = describe("x", occupied=4)
    assert (result.positions, result.centres_from) == (positions, "x_tb.dat")
