"""Files of WannierTools, ASE and WannierBerri are read as those programs read them."""

import io
import shutil
import tarfile
import zipfile
from pathlib import Path

import ase
import ase.io
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import CASES, assert_same_terms, edit, package, point_like
from wannier import write_hr

import w90conn
from w90conn import InputError, Model, compute_theta, describe, load_model
from w90conn.formats.centres import read_structure
from w90conn.formats.lists import read_kpoints, read_trial

FKM = 0.6628194
FLAGS = {"occupied": 2}


@pytest.mark.parametrize(
    ("name", "file", "options", "theta"),
    [
        ("cif_axes", "x", {"structure": "cif_axes/x.cif", **FLAGS}, FKM),
        ("wt_centres_order", "", {}, np.pi),
        ("wt_vasp6", "", {}, -0.57258),
        ("wt_second", "", {}, FKM),
        ("wt_nextline", "", {}, FKM),
        ("wt_projector", "", {}, FKM),
        ("wt_spare_rows", "", {}, FKM),
        ("wt_suffix", "wt.in-z2", {}, FKM),
        ("wt_suffix", "", {}, FKM),
        ("wt_beside_tb", "wt.in", {}, FKM),
        ("npz_centres", "", FLAGS, FKM),
        ("zipped", "", {}, FKM),
    ],
)
def test_theta_is_that_of_the_crystal(case, name, file, options, theta):
    result = compute_theta(case(name) / file, tol=1e-3, **options)
    assert result.theta == pytest.approx(theta, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("npz_phonon", {}, "force constants"),
        ("two_archives", {}, "pressure_0.tar.gz.*pressure_5.tar.gz"),
        ("wt_beside_tb", {}, "give the name of the one"),
        (
            "cif_left_handed",
            {"structure": "cif_left_handed/x.cif", "centres": "cif_left_handed/centres.txt"},
            "Cartesian axes",
        ),
    ],
)
def test_what_the_files_leave_open_is_refused(case, name, options, message):
    with pytest.raises(InputError, match=message):
        load_model(case(name), **options)


def test_each_named_archive_gives_its_own_model(case):
    first, second = (load_model(x) for x in sorted(case("two_archives").glob("*.tar.gz")))
    assert np.abs(first.hamiltonian - second.hamiltonian).max() > 0.01


def test_a_zeeman_field_doubles_the_count_of_a_spinless_model(case):
    assert describe(case("wt_zeeman_count")).n_occupied == 1


def test_an_indented_pw_input_is_read():
    structure = read_structure(CASES / "pw_input/scf.in")
    np.testing.assert_allclose(structure.lattice, 2.7 * (1 - np.eye(3)))


def test_a_vasp_4_poscar_takes_its_elements_from_the_potcar():
    Path("POSCAR").write_text("cell\n1\n4 0 0\n0 4 0\n0 0 4\n1 1\nDirect\n0 0 0\n.5 .5 .5\n")
    Path("POTCAR").write_text("TITEL  = PAW_PBE Cs_sv 08Apr2002\nTITEL  = PAW_PBE Cl 06Sep2000\n")
    assert read_structure("POSCAR").symbols == ("Cs", "Cl")


def write_with_cif(model, atoms):
    write_hr("x_hr.dat", model)
    symbols = ["Ga", "As", "Li", "F", "Na"]
    rows = zip(["X"] * model.n_wann + symbols, [*model.centres, *atoms], strict=True)
    lines = [f"{name} {x:.8f} {y:.8f} {z:.8f}" for name, (x, y, z) in rows]
    Path("x_centres.xyz").write_text("\n".join([str(len(lines)), "centres", *lines, ""]))
    ase.io.write("x.cif", ase.Atoms(symbols, atoms, cell=model.lattice, pbc=True))


@pytest.mark.parametrize("hand", [1, -1])
@pytest.mark.parametrize("seed", range(3))
def test_a_cif_takes_the_axes_and_the_hand_of_the_run(seed, hand):
    fkm = point_like(w90conn.fu_kane_mele(np.pi / 2))
    turn = 2.7 * hand * Rotation.random(random_state=seed).as_matrix()
    lattice, centres = fkm.lattice @ turn, fkm.centres @ turn
    model = Model.from_arrays(lattice, fkm.rvectors, fkm.hamiltonian, centres=centres)
    others = (np.eye(3) * 0.3 + np.random.default_rng(seed).uniform(0.4, 0.6, (3, 3))) @ lattice
    write_with_cif(model, [*centres[::2], *others])
    read = load_model("x", structure="x.cif")
    np.testing.assert_allclose(read.lattice, lattice, atol=1e-5)
    np.testing.assert_allclose(read.centres, centres, atol=1e-5)


@pytest.fixture
def published(case):
    folder = case("wt_second")
    return folder, load_model(folder)


def test_a_hamiltonian_is_known_by_its_content(published):
    folder, model = published
    (folder / "x_hr.dat").rename(folder / "hamiltonian.dat")
    edit(folder / "wt.in", "x_hr.dat", "hamiltonian.dat")
    (folder / "wt.in").rename(folder / "input")
    for name in ("hamiltonian.dat", "input"):
        if name == "hamiltonian.dat":
            shutil.copy(folder / "input", folder / "wt.in")
        assert_same_terms(load_model(folder / name), model, 1e-12)


@pytest.mark.parametrize("ending", [".zip", ".txz"])
def test_archives_as_macos_makes_them(published, ending):
    folder, model = published
    content = (folder / "x_hr.dat").read_bytes()
    (folder / "x_hr.dat").unlink()
    (folder / "._x_hr.dat").write_bytes(b"\0\5\26\7")
    members = {"a/.DS_Store": b"\0", "__MACOSX/a/._x_hr.dat": b"\0", "a/x_hr.dat": content}
    if ending == ".zip":
        with zipfile.ZipFile(folder / "model.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members.items():
                archive.writestr(name, data)
    else:
        with tarfile.open(folder / "model.txz", "w:xz") as archive:
            for name, data in members.items():
                member = tarfile.TarInfo(name)
                member.size = len(data)
                archive.addfile(member, io.BytesIO(data))
    for given in (folder, folder / f"model{ending}"):
        assert_same_terms(load_model(given), model, 1e-12)


def test_a_symmetrised_hamiltonian_goes_with_the_original_win(example):
    seed = example("afm_plus", ".win", "_hr.dat", "_centres.xyz")
    Path("afm_plus_hr.dat").rename("afm_plus_symmed_hr.dat")
    for name in (seed, "afm_plus_symmed_hr.dat"):
        assert {"afm_plus.win", "afm_plus_symmed_hr.dat"} <= set(describe(name).files)


@pytest.mark.parametrize(
    ("read", "line"),
    [(read_kpoints, "0,5 0 0"), (lambda x: read_trial(x, 4), "1 1 0,5")],
)
def test_a_decimal_comma_is_not_taken_for_two_numbers(read, line):
    Path("typed.txt").write_text(line)
    with pytest.raises(InputError, match=r"typed.txt.*0,5 may be one number or two"):
        read("typed.txt")


def test_commas_may_still_separate_coordinates():
    Path("k.txt").write_text("0.5,0,0\n0, 1, 0.25\n")
    assert read_kpoints("k.txt").tolist() == [[0.5, 0, 0], [0, 1, 0.25]]


def test_coordinates_may_be_fractions():
    Path("k.txt").write_text("1/3 -2/3 0\n1/2,1/4, 0\n")
    assert read_kpoints("k.txt").tolist() == [[1 / 3, -2 / 3, 0], [0.5, 0.25, 0]]
    for line in ("1/0 0 0", "1/2/3 0 0", "0.5/2 0 0", "1e-1/3 0 0"):
        Path("k.txt").write_text(line)
        with pytest.raises(InputError, match=r"k.txt, line 1"):
            read_kpoints("k.txt")


@pytest.mark.slow
def test_a_saved_system_equals_the_live_one(case):
    system = package("wannierberri").System_R.from_npz(str(case("npz_centres")))
    system.to_npz("again")
    assert_same_terms(load_model("again"), w90conn.from_wannierberri(system), 1e-12)


def test_a_reversed_plane_shows_its_orientation(case):
    folder = case("weyl_plane_refused")
    one, other = (
        w90conn.compute_topology(folder, plane=plane)
        for plane in ("0 0 0, 1 0 0, 0 1 0", "0 0 0, 0 1 0, 1 0 0")
    )
    assert one.plane_names != other.plane_names
    assert one.plane_chern_numbers[0] == -other.plane_chern_numbers[0] != 0
