"""Nothing that a wt.in says is dropped or overruled in silence."""

import shutil

import models
import numpy as np
import pytest
from support import edit
from wannier import write_hr

from w90conn import InputError, compute_bands, compute_film, compute_theta, describe, load_model
from w90conn.formats import read_wt_in
from w90conn.model.paths import special_segments


@pytest.fixture
def folder(case):
    return case("wt_surface_card")


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ("NumOccupied = 2", "NumOccupied = 2.7", 7),
        ("NumOccupied = 2", "NumOccupied = -2", 7),
        ("NumOccupied = 2", "NumOccupied 2", 7),
        ("NSLAB = 8", "NSLAB 8", 9),
        ("NSLAB = 8", "NSLAB = 8 9", 9),
        ("NSLAB = 8", "NSLAB = 8.5", 9),
        ("SOC = 1", "SOC = yes", 8),
        ("SOC = 1", "SOC = 1, E_FERMI = 1/2", 8),
        ("SOC = 1", "SOC = 1, E_FERMI = 0,5", 8),
        ("SOC = 1", "SOC = 1, Add_Zeeman_Field = 1", 8),
        ("'x_hr.dat'", "data/x_hr.dat", 2),
        ("^0 0 1", "2 -2 0", 31),
        ("^Angstrom", "nm", 13),
    ],
)
@pytest.mark.parametrize("subject", ["", "x", "x_hr.dat.xz", "wt.in"])
def test_a_fault_is_an_error_that_names_its_line(folder, old, new, line, subject):
    (folder / "x.win").write_text("begin unit_cell_cart\n0 3 3\n3 0 3\n3 3 0\nend unit_cell_cart\n")
    edit(folder / "wt.in", old, new)
    with pytest.raises(InputError, match=rf"wt\.in, line {line}:"):
        load_model(folder / subject)


def test_a_name_needs_no_quotes(folder):
    edit(folder / "wt.in", "'x_hr.dat'", "x_hr.dat")
    assert compute_theta(folder, tol=1e-2).theta == pytest.approx(0.6628, abs=1e-2)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("SOC = 1", "SOC = 1, surf_onsite = 0.2", "surf_onsite = 0.2"),
        ("SOC = 1", "SOC = 1, Bz_surff = 0.2", "Bz_surff = 0.2"),
        ("SOC = 1", "SOC = 1, Bz_surf = 0.2", "Bz_surf, which acts only on films"),
        ("SOC = 1", "SOC = 1, NSLAB = 4", "NSLAB = 4 on line 8"),
        ("SOC = 1", "SOC = 1\n/", "NSLAB = 8 on line 10"),
        ("^SURFACE", "&PARAMETERS Nk1 = 4, Rcut = 5 /\nSURFACE", "Rcut = 5"),
        ("^SURFACE", "LATTICE\nBohr\n1 0 0\n0 1 0\n0 0 1\nSURFACE", "the card LATTICE on line 29"),
        ("^SURFACE", "MILLER_INDEX\n1 1 1\nSURFACE", "the card MILLER_INDEX"),
        ("NumOccupied = 2", "NumOccupied = 3, E_FERMI = 0", "NumOccupied = 3"),
    ],
)
def test_what_is_not_obeyed_is_named(folder, cli, old, new, named):
    assert describe(folder).unused == ()
    edit(folder / "wt.in", old, new)
    (unused,) = describe(folder).unused
    assert named in unused
    assert named.split()[0] in cli("info", folder).out.partition("not used")[2]


def test_settings_that_are_off_are_not_named(folder):
    edit(folder / "wt.in", "SOC = 1", "SOC = 1, Bx = 0.0, Ntotch = 2, Add_Zeeman_Field = .false.")
    assert describe(folder).unused == ()


def test_of_several_inputs_those_that_are_not_read_are_named(folder):
    shutil.copy(folder / "wt.in", folder / "wt.in-slab")
    (folder / "wt.in").rename(folder / "wt.in-bands")
    edit(folder / "wt.in-slab", "NSLAB = 8", "NSLAB = 3")
    assert "wt.in-slab" in describe(folder).unused[0]


def test_a_film_takes_its_plane_and_thickness_from_the_file(folder):
    film = compute_film(folder, tol=1e-2)
    assert (film.miller.tolist(), film.n_layers // film.layers_per_cell) == ([1, 1, 0], 8)
    assert (film.cut_from, film.unused) == (("SURFACE", "NSLAB = 8"), ())
    film = compute_film(folder, cells=2, tol=1e-2)
    assert (film.miller.tolist(), film.unused) == ([1, 1, 0], ("NSLAB = 8",))
    film = compute_film(folder, miller=(0, 0, 1), tol=1e-2)
    assert (film.n_layers // film.layers_per_cell, film.unused) == (8, ("SURFACE",))


@pytest.mark.parametrize("hand", [1, -1])
def test_the_normal_is_the_cross_product_of_the_surface_vectors(folder, hand):
    edit(folder / "wt.in", "^0.00000000 2.70000000 2.70000000", f"0 {2.7 * hand} {2.7 * hand}")
    edit(folder / "wt.in", "^0 0 1", "0.5 0 1")
    wt = read_wt_in(folder / "wt.in")
    normal = np.cross(*np.array([(1, -1, 0), (0.5, 0, 1)]) @ wt.lattice)
    wave = np.linalg.solve(wt.lattice, wt.film.miller)
    np.testing.assert_allclose(wave / np.linalg.norm(wave), normal / np.linalg.norm(normal))


def test_a_field_on_a_face_is_not_dropped(case):
    folder = case("wt_field_on_film")
    assert compute_film(folder, tol=1e-2).chern_number == 0
    assert compute_film(folder, tol=1e-2, no_fields=True).chern_number == 1


LEVELS = np.array([-0.65, 0.95, -0.95, 0.65])
UP_THEN_DOWN, IN_TURN = np.array([1, 1, -1, -1]), np.array([1, -1, 1, -1])
ZEEMAN = "Add_Zeeman_Field = T, Zeeman_energy_in_eV = 0.5"


def levels_of(folder):
    return np.linalg.eigvalsh(load_model(folder).hamiltonian.sum(axis=0))


@pytest.mark.parametrize(
    ("old", "new", "shifts"),
    [
        ("^&SYSTEM", f"#&SYSTEM SOC = 1, {ZEEMAN} /\n&SYSTEM", UP_THEN_DOWN / 4),
        ("^&SYSTEM", f"!&SYSTEM SOC = 1, {ZEEMAN} /\n&SYSTEM", 0),
        ("^&SYSTEM", f"&SYSTEM-old SOC = 1, {ZEEMAN} /\n&SYSTEM", 0),
        ("SOC = 1", f"SOC = 1 # {ZEEMAN} /", 0),
        ("SOC = 1\n/", f"SOC = 1, {ZEEMAN}/end of SYSTEM", UP_THEN_DOWN / 4),
        ("SOC = 1", f"SOC = 1*1, {ZEEMAN.replace('= ', '= 1*')}", UP_THEN_DOWN / 4),
        ("SOC = 1", f"SOC = 1, {ZEEMAN.replace('T,', '.Ture.,')}", UP_THEN_DOWN / 4),
        ("SOC = 1", f"SOC = 1, {ZEEMAN.replace('T,', '.Flase,')}", 0),
        ("SOC = 1", f"SOC = 1, {ZEEMAN}, Bz = -1, Btheta = 90", -UP_THEN_DOWN / 4),
        ("SOC = 1", f"SOC = 1, {ZEEMAN}, Bx = 1, Bmagnitude = 2", UP_THEN_DOWN / 4),
        ("SOC = 1", "SOC = 1, Add_Zeeman_Field = T, Bz = 900, Effective_gfactor = 0", 0),
        ("'VASP'(?s:(.*))SOC = 1", rf"'Wannier90-QE'\1SOC = 1, {ZEEMAN}", IN_TURN / 4),
        ("'VASP'(?s:(.*))SOC = 1", rf"'qe'\1SOC = 1, {ZEEMAN}", UP_THEN_DOWN / 4),
    ],
)
def test_namelists_are_read_as_wanniertools_reads_them(case, old, new, shifts):
    edit(case("wt_levels") / "wt.in", old, new)
    np.testing.assert_allclose(levels_of("wt_levels"), np.sort(LEVELS + shifts), atol=1e-9)


def test_a_namelist_that_is_hidden_behind_hashes_is_not_taken_as_empty(case):
    edit(case("wt_levels") / "wt.in", "^&SYSTEM", "#&SYSTEM\n#SOC = 0\n#/\n&SYSTEM")
    with pytest.raises(InputError, match=r"wt\.in, line 9:"):
        load_model("wt_levels")


def with_two_atoms(folder, height, setting, card=""):
    atoms = "2\nDirect\nGa 0 0 0.2\nAs 0 0 0.4\nPROJECTORS\n1 1\nGa s\nAs pz\n"
    edit(folder / "wt.in", r"(?s)0 0 4\.0.*", f"0 0 {height}\nATOM_POSITIONS\n{atoms}{card}")
    edit(folder / "wt.in", "SOC = 1", f"SOC = 1, {setting}")
    return folder


@pytest.mark.parametrize(
    ("height", "setting", "card", "potentials"),
    [
        (5.5, "Electric_field_in_eVpA = 0.2", "", (0, 0)),
        (8, "Electric_field_in_eVpA = 0.2", "", (-0.16, 0.16)),
        (20, "Symmetrical_Electric_field_in_eVpA = 0.2", "", (0.4, 0.4)),
        (20, "Symmetrical_Electric_field_in_eVpA = 0.2", "SELECTED_ATOMS\n1\n1", (0, 0.8)),
        (20, "Electric_field_in_eVpA = 0.3", "SELECTED_ATOMS\n2\n1-2\n2", (-0.8, 0.4)),
        (20, "Electric_field_in_eVpA = 0.2, center_atom_for_electric_field = 2, 2", "", (-0.8, 0)),
    ],
)
def test_an_electric_field_in_the_cell(case, height, setting, card, potentials):
    folder = with_two_atoms(case("wt_levels"), height, setting, card)
    np.testing.assert_allclose(levels_of(folder), np.sort(LEVELS + potentials * 2), atol=1e-9)


def test_a_selected_atom_must_exist(case):
    folder = with_two_atoms(
        case("wt_levels"), 20, "Electric_field_in_eVpA = 1", "SELECTED_ATOMS\n1\n3"
    )
    with pytest.raises(InputError, match="atoms from 1 to 2"):
        load_model(folder)


@pytest.mark.parametrize(
    ("hop", "cut", "spread"), [(0, {}, 0.32), (0.01, {"cells": 2, "miller": (0, 0, 1)}, 2.24)]
)
def test_a_slab_gets_its_field_once_and_a_film_of_a_stack_gets_it_too(case, hop, cut, spread):
    folder = with_two_atoms(case("wt_levels"), 8, "Electric_field_in_eVpA = 0.2")
    (folder / "x_hr.dat.xz").unlink()
    terms = [(axis, t * np.eye(4)) for axis, t in zip(models.AXES, (1e-3, 1e-3, hop), strict=True)]
    write_hr(folder / "x_hr.dat", models.from_terms([(0 * models.AXES[0], 0 * np.eye(4)), *terms]))
    energies = compute_bands(folder, path_points=4, **cut).path_energies
    assert np.ptp(energies) == pytest.approx(spread, abs=0.02)


@pytest.mark.parametrize("third", ["0 2.389 9.547", "0 2.390 12.015"])
def test_a_cell_with_three_decimals_keeps_its_special_points(case, third):
    edit(case("wt_levels") / "wt.in", r"4 0 0\n.*\n.*", f"-2.069 -3.584 0\n2.069 -3.584 0\n{third}")
    points = {name: k for name, k, _, _ in special_segments(load_model("wt_levels").lattice)}
    assert sorted(np.abs(points["F"])) == pytest.approx([0, 0.5, 0.5], abs=1e-9)
