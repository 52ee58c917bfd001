"""Nothing that a wt.in says is dropped or overruled in silence."""

import shutil

import numpy as np
import pytest
from support import edit

from w90conn import InputError, compute_film, compute_theta, describe, load_model
from w90conn.formats import read_wt_in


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
