"""Every route through a real run, and runs that must be refused."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import EXAMPLES, TB_FILES, assert_same_terms, edit, save_model
from wannier import set_keywords, write_mmn

from w90conn import (
    InputError,
    compute_connection,
    compute_theta,
    formats,
    fu_kane_mele,
    load_model,
)
from w90conn.model.lattice import reciprocal

MMN_FILES = (".win", ".eig", ".mmn", ".chk")
U_FILES = (".win", ".eig", ".mmn", "_u.mat", "_u_dis.mat")
AMN_FILES = (".win", ".eig", ".mmn", ".amn")
HR_FILES = (".win", "_hr.dat", "_r.dat", "_wsvec.dat")
CENTRES_FILES = (".win", "_hr.dat", "_centres.xyz")
AFM = EXAMPLES / "afm_plus"


@pytest.mark.parametrize(
    ("files", "source", "positions"),
    [
        ((), "mmn", "equivariant"),
        (U_FILES, "mmn", "equivariant"),
        (TB_FILES + AMN_FILES, "tb", "wannier90"),
        (HR_FILES, "hr", "wannier90"),
        (CENTRES_FILES, "hr", "centres"),
        (AMN_FILES, "amn", "equivariant"),
    ],
)
def test_auto_takes_the_best_route(example, files, source, positions):
    result = compute_theta(example("gaas", *files), mesh=12)
    assert (result.source, result.positions, result.n_occupied) == (source, positions, 4)
    assert result.theta == pytest.approx(0, abs=1e-6)
    # The bare projections miss this gap by 1.2 eV, but without spin θ is 0 in any band order.
    assert (result.theta_quantised, result.theta_by_symmetry, result.warnings) == ("0", 0, ())
    # The positions cannot move this θ, but they do move lengths.
    warnings = compute_connection("gaas", kpoints=[0.1, 0.2, 0.3], trial="wannier:5-8").warnings
    assert any("only rough" in warning for warning in warnings) == (positions == "centres")


@pytest.mark.parametrize(
    ("positions", "theta"), [("equivariant", -1.1215e-3), ("centres", -1.323e-3)]
)
@pytest.mark.slow
def test_theta_of_a_magnetoelectric_from_its_overlaps(positions, theta):
    """Stored output, as listed in docs/accuracy.md."""
    assert compute_theta(AFM, positions=positions, tol=1e-5).theta == pytest.approx(theta, abs=1e-5)


def test_the_routes_to_one_model_agree(example):
    """With the values of θ pinned above and for _tb.dat, this pins it for every route."""
    assert_same_terms(load_model(example("afm_plus", *U_FILES)), load_model(AFM), 1e-7)
    printed = load_model(AFM, source="tb")
    assert_same_terms(load_model(AFM, positions="wannier90"), printed, 2e-7)
    assert_same_terms(load_model(AFM, source="hr"), printed, 2e-6)
    assert_same_terms(load_model("afm_plus", positions="wannier90"), printed, 2e-7)


def test_images_are_computed_where_no_file_lists_them(example):
    seed = example("afm_plus", *TB_FILES)
    listed = load_model(seed)
    Path("afm_plus.win").rename("aside")
    assert_same_terms(load_model(seed), listed, 1e-7)
    Path("afm_plus_wsvec.dat").unlink()
    assert_same_terms(load_model(seed), listed, 1e-7)
    Path("aside").rename("afm_plus.win")
    assert_same_terms(load_model(seed), listed, 1e-7)


def test_images_that_are_already_applied_are_not_applied_again(example):
    seed = example("gaas", *TB_FILES)
    edit("gaas_wsvec.dat", "$", " write_ndegen_applied=.true.")
    assert len(load_model(seed).rvectors) == len(formats.read_tb("gaas_tb.dat").rvectors)


@pytest.mark.parametrize("distance", [1.0, 30.0])
@pytest.mark.parametrize("move_atoms", [True, False])
def test_the_equivariant_model_moves_rigidly(example, distance, move_atoms):
    seed = example("gaas", *MMN_FILES)
    before, win, mmn = load_model(seed), formats.read_win("gaas.win"), formats.read_mmn("gaas.mmn")
    shift = distance * np.array([0.48, -0.6, 0.64])
    b = (win.kpoints[mmn.neighbours] + mmn.shifts - win.kpoints[:, None]) @ reciprocal(win.lattice)
    write_mmn(
        "gaas.mmn",
        mmn.neighbours,
        mmn.shifts,
        mmn.overlaps * np.exp(-1j * b @ shift)[..., None, None],
    )
    if move_atoms:
        rows = "".join(
            f"{s} {x} {y} {z}\n"
            for s, (x, y, z) in zip(win.symbols, win.atoms_cart + shift, strict=True)
        )
        edit(
            "gaas.win",
            r"(?s)begin atoms_frac.*end atoms_frac",
            f"begin atoms_cart\n{rows}end atoms_cart",
        )
    after = load_model(seed)
    moved = after.centres - before.centres
    np.testing.assert_allclose(moved, np.tile(moved[0], (8, 1)), atol=1e-8)
    supercells = (moved[0] - shift) @ np.linalg.inv(4 * win.lattice)
    np.testing.assert_allclose(supercells, 0 if move_atoms else np.rint(supercells), atol=1e-8)
    position = after.position.copy()
    position[len(after.rvectors) // 2] -= moved[0][:, None, None] * np.eye(8)
    assert_same_terms(replace(after, position=position), before, 1e-8)


def test_kpoints_match_modulo_one_and_roughly(example):
    seed = example("gaas", *MMN_FILES)
    clean = load_model(seed)
    edit("gaas.win", "0.750000000000", "-0.25", count=0)
    edit("gaas.win", "0.500000000000", "0.49999", count=0)
    assert_same_terms(load_model(seed), clean, 1e-12)


def test_centres_moved_to_the_home_cell_are_moved_back(example):
    seed = example("gaas", *CENTRES_FILES)
    clean = load_model(seed)
    wrapped = clean.centres @ np.linalg.inv(clean.lattice) % 1 @ clean.lattice
    assert np.ptp(wrapped - clean.centres, axis=0).max() > 1
    Path("gaas_centres.xyz").write_text(
        "8\n\n" + "".join(f"X {x} {y} {z}\n" for x, y, z in wrapped)
    )
    set_keywords(seed, translate_home_cell="true")
    model = load_model(seed)
    assert np.ptp(model.centres - clean.centres, axis=0).max() < 1e-8
    assert_same_terms(model, clean, 1e-12, ["hamiltonian"])


def test_amn_trials_reproduce_the_projections_on_the_mesh(example):
    seed = example("gaas")
    kpoints = formats.read_win("gaas.win").kpoints
    ours = compute_connection(seed, kpoints=kpoints, trial="amn:5-8").singular_values
    np.testing.assert_allclose(
        ours, np.linalg.svd(formats.read_amn("gaas.amn")[:, :4, 4:])[1], atol=1e-7
    )


def test_spin_channels_are_named_and_added():
    for name, beta in (("wannier90.1", 0.5), ("wannier90.2", 1.0)):
        save_model(fu_kane_mele(beta), name)
    up, down = compute_theta("wannier90.1"), compute_theta("wannier90.2")
    assert any("one spin channel" in warning for warning in up.warnings)
    both = compute_theta(["wannier90.1", "wannier90.2"])
    assert both.theta == pytest.approx(up.theta + down.theta, abs=1e-4)
    assert (both.spin, both.converged, len(both.channels)) == ("both channels", True, 2)
    with pytest.raises(InputError, match="both spins already"):
        compute_theta([EXAMPLES / "insb_ti"] * 2)


def borrow(suffix, name="gaas_val"):
    return lambda: shutil.copy(EXAMPLES / f"{name}/{name}{suffix}.xz", f"gaas{suffix}")


def keywords(**changes):
    return lambda: set_keywords("gaas", **changes)


def changed(suffix, pattern, replacement, count=1):
    return lambda: edit(f"gaas{suffix}", pattern, replacement, count)


def removed(suffix):
    return Path(f"gaas{suffix}").unlink


def rephased_overlaps():
    mmn = formats.read_mmn("gaas.mmn")
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((64, 16)))
    overlaps = phases.conj()[:, None, :, None] * mmn.overlaps * phases[mmn.neighbours][:, :, None]
    write_mmn("gaas.mmn", mmn.neighbours, mmn.shifts, overlaps)


def cut_wsvec():
    text = Path("gaas_wsvec.dat").read_text()
    Path("gaas_wsvec.dat").write_text(text[: text.index("    0    0    0    1    1\n")])


FAULTS = [
    (TB_FILES, removed("_tb.dat"), "gaas_tb.dat: is missing.*write_tb"),
    (U_FILES, removed(".win"), "gaas.win: is missing"),
    (MMN_FILES, removed(".eig"), "gaas.eig: is missing"),
    (U_FILES, removed("_u_dis.mat"), "write_u_matrices"),
    (TB_FILES, keywords(gamma_only="true"), "gamma_only"),
    (TB_FILES, keywords(bands_plot_mode="cut", bands_plot="true"), "bands_plot_mode"),
    (TB_FILES, keywords(transport="true"), "transport = true"),
    (TB_FILES, keywords(shell_list=9999, skip_b1_tests="true"), "skip_b1_tests"),
    (MMN_FILES, keywords(cp_pp="true"), "cp_pp"),
    (MMN_FILES, keywords(higher_order_nearest_shells="true"), "higher_order_nearest_shells"),
    (AMN_FILES, keywords(use_bloch_phases="true"), "use_bloch_phases"),
    (AMN_FILES, keywords(site_symmetry="true"), "site_symmetry"),
    (U_FILES, keywords(dis_froz_proj="true"), "dis_froz_proj"),
    (U_FILES, keywords(dis_spheres_num=1), "dis_spheres block"),
    (TB_FILES, keywords(num_wann=6), "num_wann"),
    (TB_FILES, changed(".win", "2.800000000000", "2.81"), "the cell"),
    (TB_FILES, changed(".win", r"(?s)mp_grid.*end kpoints", "mp_grid = 4 4 2"), "the mesh"),
    (
        TB_FILES,
        changed(".win", r"^   0\.000000000000(    0\.\d+    0\.[2-7])", r" 0.125\1", 0),
        "through Γ",
    ),
    (TB_FILES, borrow("_wsvec.dat"), "gaas_wsvec.dat"),
    (TB_FILES, cut_wsvec, "gaas_wsvec.dat"),
    (TB_FILES, changed("_wsvec.dat", "^    4   -4    0$", "    8   -4    0"), "Wannier centres"),
    (TB_FILES, changed("_tb.dat", r"^(    2    1 ) +\S+", r"\1 0.5"), "gaas_tb.dat.*Hermitian"),
    (HR_FILES, borrow("_r.dat"), "gaas_r.dat and gaas_hr.dat"),
    (CENTRES_FILES, borrow("_centres.xyz"), "num_wann"),
    (MMN_FILES, borrow(".eig"), "gaas.eig"),
    (MMN_FILES, borrow(".mmn"), "gaas.mmn, line 2"),
    (MMN_FILES, borrow(".chk", "afm_plus"), "the cell"),
    ((*MMN_FILES, "_tb.dat"), changed(".eig", r"-7\.\d", "-6.0"), r"H\(R\)"),
    (MMN_FILES, rephased_overlaps, "gaas.mmn and gaas.chk"),
    (U_FILES, rephased_overlaps, "phases"),
    (U_FILES, changed("_u.mat", r"^  -0\.\d+ ", "   0.9 "), "not unitary"),
    (U_FILES, keywords(dis_win_max=17), "outer window"),
    (AMN_FILES, keywords(dis_froz_max=21), "lower dis_froz_max"),
    (AMN_FILES, keywords(dis_win_max=9), "raise dis_win_max"),
    (AMN_FILES, keywords(num_wann=6), "select_projections"),
]


@pytest.mark.parametrize(("files", "spoil", "message"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_a_spoilt_run_is_refused(example, files, spoil, message):
    seed = example("gaas", *files)
    spoil()
    with pytest.raises(InputError, match=message):
        load_model(seed)


def test_positions_that_the_files_cannot_give_are_refused(example):
    with pytest.raises(InputError, match="need the overlaps"):
        load_model(example("gaas", *TB_FILES), positions="equivariant")
