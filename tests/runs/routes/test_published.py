"""Models as they are downloaded: a _hr.dat with whatever happens to lie beside it.

tests/data/cases/README.md says where the reference values come from.
"""

import io
import pickle
import shutil
import tarfile
import zipfile
from dataclasses import replace
from pathlib import Path

import ase.io
import models
import moved_crystals
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import unitary_group
from support import (
    EXAMPLES,
    TB_FILES,
    assert_same_terms,
    edit,
    needs,
    package,
    point_like,
    save_model,
)
from wannier import run_from_model, set_keywords, write_hr

import w90conn
from w90conn import InputError, compute_theta, describe, formats, fu_kane_mele, load_model
from w90conn.formats import read_wt_in
from w90conn.formats.realspace import write_tb
from w90conn.model.overlaps import choose_stencil, higher_order, weigh_steps

MMN_FILES = (".win", ".eig", ".mmn", ".chk")


@pytest.mark.parametrize(
    ("name", "theta", "warning"),
    [
        ("hr_with_wt_in", np.pi, None),
        ("hr_and_wout", -1.16349, None),
        ("hr_header_comments", np.pi, None),
        ("old_xyz_header", -1.16349, None),
        ("siesta_eigW", -1.16349, None),
        ("tarred_hr", -1.16349, None),
        ("stale_m_in_chk", -1.16349, "copy of the overlaps"),
        ("end_underscore", 0.6628, None),
        ("higher_order", 0.6628, None),
    ],
)
def test_with_the_folder_alone(case, name, theta, warning):
    result = compute_theta(case(name))
    assert result.theta == pytest.approx(theta, abs=1e-4)
    assert warning is None or any(warning in text for text in result.warnings)


def test_higher_order_weights_reproduce_tb_dat(case):
    folder = case("higher_order")
    ours = load_model(folder, source="mmn", positions="wannier90")
    assert_same_terms(ours, load_model(folder, source="tb"), 1e-6)
    stencil = higher_order(choose_stencil(np.eye(3), (6, 6, 6)), 3)
    weights = weigh_steps(np.eye(3), (6, 6, 6), stencil.steps[::-1]).weights[::-1]
    assert weights[::6] / weights[0] * 3 / 2 == pytest.approx([3 / 2, -3 / 20, 1 / 90])
    assert weights @ stencil.vectors[:, 0] ** 4 == pytest.approx(0, abs=1e-12)


def rows(values, label=""):
    return "".join(label + "{} {} {}\n".format(*row) for row in values)


def wanniertools(model, order=(0, 1, 2, 3), system="", hr="x_hr.dat"):
    """The Fu–Kane–Mele model in WannierTools' layout, with its functions in this order."""
    write_hr(hr, models.rotate_basis(model, np.eye(4)[:, order]))
    Path("wt.in").write_text(
        f"&TB_FILE\nHrfile = '{hr}'\n/\n&SYSTEM\nSOC = 1\nNumOccupied = 2\n{system}\n/\n"
        f"LATTICE\nAngstrom\n{rows(model.lattice)}ATOM_POSITIONS\n2\nCartesian\n"
        f"{rows(model.centres[::2], 'C ')}PROJECTORS\n2*1\nC s\nC s\n"
    )
    return "."


def large_fkm(beta=np.pi / 2):
    model = fu_kane_mele(beta)
    return replace(model, lattice=3 * model.lattice, position=3 * model.position)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 1, 3)], ids=["pairs", "up, then down"])
def test_the_hoppings_tell_the_order_of_the_spinors(order):
    result = compute_theta(wanniertools(large_fkm(), order))
    assert result.theta == pytest.approx(0.6628194, abs=1e-4)
    assert (result.cell_from, result.centres_from) == ("wt.in", "the projectors in wt.in")
    assert (result.occupied_from, result.spin) == ("wt.in's NumOccupied", "spinors")


def test_atoms_in_no_order_that_suits_the_hoppings_are_not_used():
    crystal = moved_crystals.bonded_crystal(
        np.random.default_rng(0), moved_crystals.CELLS["long"], False
    )
    write_hr("x_hr.dat", crystal)
    for order, source in (
        ([0, 1, 2, 3], "the projections in x.win"),
        ([1, 0, 2, 3], "the hoppings"),
    ):
        Path("x.win").write_text(
            f"spinors = true\nbegin unit_cell_cart\n{rows(crystal.lattice)}end unit_cell_cart\n"
            f"begin atoms_cart\n{rows(crystal.atoms_cart[order], 'H ')}end atoms_cart\n"
            "begin projections\nH:s\nend projections\n"
        )
        assert describe("x", occupied=4).centres_from == source


def test_an_electric_field_is_named_only_where_wanniertools_applies_it():
    for height, applied in ((1, False), (6, True)):
        model = large_fkm()
        lattice = model.lattice * [[1], [1], [height]]
        wanniertools(replace(model, lattice=lattice), system="Electric_field_in_eVpA = 0.1")
        assert bool(read_wt_in("wt.in").fields) == applied


def test_wt_in_finds_its_file_under_any_name_and_names_what_it_does_not_apply():
    wanniertools(large_fkm(), system="Add_Zeeman_Field = .true.\nE_FERMI = 50", hr="h.dat_nsymm48")
    with tarfile.open("Other_name.tar.gz", "w:gz") as archive:
        archive.add("h.dat_nsymm48")
    Path("h.dat_nsymm48").unlink()
    for subject in (".", "wt.in"):
        result = describe(subject, no_fields=True)
        warnings = " ".join(result.warnings)
        assert "Add_Zeeman_Field, by --no-fields" in result.unused
        assert "or 4 bands (from wt.in's E_FERMI = 50 eV)" in warnings
    edit("wt.in", "Hrfile", "Is_Sparse_Hr = T, Hrfile")
    with pytest.raises(InputError, match="Is_Sparse_Hr"):
        describe(".")
    Path("Other_name.tar.gz").unlink()
    with pytest.raises(
        InputError, match=r"Hrfile, h\.dat_nsymm48, is missing; the folder holds wt\.in"
    ):
        describe(".")


def test_structure_and_centres_by_hand(cli):
    model = replace(large_fkm(), symbols=("C", "C"), atoms_cart=large_fkm().centres[::2])
    write_hr("x_hr.dat", model)
    ase.io.write("POSCAR", w90conn.to_atoms(model))
    np.savetxt("centres.txt", model.centres)
    result = cli("x", "--structure", "POSCAR", "--centres", "centres.txt", "--json").json
    assert result["theta"] == pytest.approx(0.6628194, abs=1e-4)
    assert (result["cell_from"], result["centres_from"]) == ("POSCAR", "centres.txt")
    assert "--structure" in cli("x", "--centres", "centres.txt").err
    assert "ASE cannot read it" in cli("x", "--structure", "centres.txt").err
    assert "no earlier result" in cli("x", "--structure", "POSCAR", "-o", "POSCAR").err
    save_model(fu_kane_mele(1.0), "y")
    assert "disagree on the cell" in cli("y", "--structure", "POSCAR").err


@pytest.mark.parametrize(("mass", "theta"), [(-0.5, np.pi), (0.5, 0)])
def test_a_bare_hamiltonian_tells_zero_from_pi(cli, mass, theta):
    model = models.rotate_basis(
        models.dirac(mass, np.ones(3), np.ones(3)), unitary_group.rvs(4, random_state=1)
    )
    write_hr("x_hr.dat", models.move_functions(model, np.array([[0, 0, 0], [2, 0, 1]] * 2)))
    result = cli(".", "--json").json
    assert result["theta"] == pytest.approx(theta, abs=1e-3)
    assert (result["cell_from"], result["centres_from"]) == ("unknown", "the hoppings")
    assert result["theta_quantised"] == ("pi" if theta else "0")
    assert "the cell is unknown" in cli("polarization", "x").err


def test_a_bare_real_crystal(example):
    assert compute_theta(example("gaas", "_hr.dat"), occupied=4, mesh=12).theta == pytest.approx(
        0, abs=1e-3
    )


@needs("wannier90.x")
@pytest.mark.parametrize("unit", ["ang", "bohr"])
def test_the_log_of_the_real_program(unit):
    model = point_like(large_fkm())
    run_from_model("x", model, (4, 4, 4), np.eye(4), 4, write_hr="true", length_unit=unit)
    for path in Path().iterdir():
        if path.name not in ("x.wout", "x_hr.dat"):
            path.unlink()
    assert moved_crystals.same_crystal(load_model("x"), model, 1e-4)
    np.testing.assert_allclose(load_model("x").lattice, model.lattice, atol=1e-5)


def test_tb_dat_without_position_blocks(example):
    seed = example("gaas", "_tb.dat", "_centres.xyz")
    expected = load_model(seed, positions="centres")
    write_tb("gaas_tb.dat", replace(formats.read_tb("gaas_tb.dat"), position=None))
    assert_same_terms(load_model(seed), expected, 1e-6)


def test_a_system_saved_by_wannierberri():
    package("wannierberri")
    model = models.random_model(1)
    w90conn.to_wannierberri(model).to_npz("saved")
    for subject in ("saved", "saved/_XX_R_Ham.npz"):
        assert_same_terms(load_model(subject), model, 1e-12)
    for thing in (object(), "saved"):
        with pytest.raises(InputError, match="System_R"):
            w90conn.from_wannierberri(thing)


def saved_system(model):
    """The files that WannierBerri's to_npz writes."""
    Path("saved").mkdir(exist_ok=True)
    np.savez("saved/real_lattice.npz", model.lattice)
    np.savez("saved/iRvec.npz", iRvec=model.rvectors)
    np.savez("saved/wannier_centers_cart.npz", model.centres)
    np.savez("saved/_XX_R_Ham.npz", model.hamiltonian)
    return "saved"


class Trap:
    def __reduce__(self):
        return Path("unpickled").touch, ()


def test_npz_files_are_never_unpickled_and_never_believed():
    assert_same_terms(load_model(saved_system(large_fkm())), large_fkm(), 1e-12)
    np.savez("saved/iRvec.npz", np.array([Trap()]))
    with pytest.raises(InputError, match="pickles are not read"):
        load_model("saved")
    Path("saved/iRvec.npz").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError, match="cannot be read"):
        load_model("saved")
    assert not Path("unpickled").exists()
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 3)}
    )
    with zipfile.ZipFile("saved/iRvec.npz", "w") as archive:
        archive.writestr("arr_0.npy", header.getvalue())
    with pytest.raises(InputError, match="announces more"):
        load_model("saved")


@given(st.data())
def test_a_mutated_npz_file_ends_in_a_read_or_in_our_error(data):
    path = data.draw(st.sampled_from(sorted(Path(saved_system(large_fkm())).iterdir())))
    sample = path.read_bytes()
    place = data.draw(st.integers(0, len(sample)))
    path.write_bytes(sample[:place] + data.draw(st.binary(max_size=4)) + sample[place + 1 :])
    try:
        message, model = "", load_model("saved")
    except InputError as error:
        message, model = str(error), None
    assert message.startswith("saved") or np.isfinite(model.hamiltonian).all()


def cut_short(name):
    Path(name).write_bytes(Path(name).read_bytes()[:3000])


@pytest.mark.parametrize(
    ("spoil", "source", "warning"),
    [
        (lambda: cut_short("gaas.mmn"), "tb", "--source mmn failed: gaas.mmn"),
        (lambda: set_keywords("gaas", cp_pp="true"), "tb", "cp_pp"),
        (lambda: cut_short("gaas.chk"), "mmn", "gaas.chk, record"),
        (lambda: cut_short("gaas_tb.dat"), "mmn", "not needed is passed over: gaas_tb.dat"),
        (lambda: cut_short("gaas.nnkp"), "mmn", "not needed is passed over: gaas.nnkp"),
    ],
)
def test_one_bad_file_does_not_block_a_good_route(example, spoil, source, warning):
    seed = example("gaas")
    spoil()
    result = describe(seed, occupied=4)
    assert result.source == source
    assert [text for text in result.warnings if warning in text]


def test_files_that_contradict_each_other_are_still_refused(example):
    seed = example("gaas", *MMN_FILES, *TB_FILES)
    shutil.copy(EXAMPLES / "gaas_val/gaas_val.eig.xz", "gaas.eig")
    with pytest.raises(InputError, match="not from the same run"):
        load_model(seed)


def test_a_missing_file_message_says_what_is_there_and_what_would_do(example):
    with pytest.raises(
        InputError, match=r"holds gaas\.eig, gaas\.win.*_hr\.dat alone.*--structure"
    ):
        load_model(example("gaas", ".win", ".eig"))
