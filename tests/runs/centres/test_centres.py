"""Centres that jumped or were moved are repaired or refused; good ones are left alone.

tests/data/cases/README.md says where the reference values come from.
"""

from pathlib import Path

import models
import moved_crystals
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CASES, EXAMPLES, TB_FILES, edit, needs, package, point_like
from wannier import run_from_model, write_centres, write_hr

import w90conn
from w90conn import InputError, compute_theta, describe, formats, load_model
from w90conn.model.lattice import periodic_distances
from w90conn.model.overlaps import choose_stencil
from w90conn.runs.centres.branches import Branches, position_loss


@pytest.mark.parametrize(
    ("name", "without", "theta"),
    [
        ("jumped_centres_tb_only", (), -0.32413),
        ("jumped_centres_3d", (), -1.16349),
        ("jumped_centres_3d", ("wsvec",), -1.16349),
        ("jumped_centres_3d", ("win", "xyz"), -1.16349),
        ("jumped_centres_3d", ("win", "xyz", "wsvec"), -1.16349),
        ("layer_false_mismatch", (), -0.32413),
        ("layer_false_mismatch", ("win",), -0.32413),
        ("ti_called_metal", (), np.pi),
        ("ti_called_metal", ("wsvec",), np.pi),
        ("ti_called_metal", ("win", "wsvec"), np.pi),
        ("tbmodels_rewritten_hr", (), -0.87528),
    ],
)
def test_repaired_runs(case, name, without, theta):
    result = compute_theta(case(name, *without))
    assert result.theta == pytest.approx(theta, abs=1e-4)
    assert " moved " in result.centres_from


def test_centres_alone_are_repaired_too(case):
    result = compute_theta(case("jumped_centres_3d"), positions="centres")
    assert result.theta == pytest.approx(-1.16349, abs=1e-4)


@pytest.mark.parametrize("name", ["gaas", "gaas_val", "afm_plus", "afm_minus", "insb_ti"])
def test_sound_runs_are_left_alone(name):
    result = describe(EXAMPLES / name, source="tb", occupied=1)
    tb = formats.read_tb(EXAMPLES / name / f"{name}_tb.dat.xz")
    printed = np.einsum("cnn->nc", tb.position[len(tb.rvectors) // 2]).real
    assert (result.warnings, result.positions) == ((), "wannier90")
    np.testing.assert_allclose(result.centres, printed, atol=1e-12)


@given(st.sampled_from(list(moved_crystals.CELLS)), st.integers(0, 10**6))
def test_the_true_centre_is_among_the_candidates(cell, seed):
    rng, lattice = np.random.default_rng(seed), moved_crystals.CELLS[cell]
    stencil = choose_stencil(lattice, tuple(rng.integers(2, 6, 3).tolist()))
    branches, centre = Branches(lattice, stencil), rng.uniform(-40, 40, 3)
    overlaps = np.exp(-1j * stencil.vectors @ centre).reshape(1, -1, 1, 1)
    printed = stencil.connection(overlaps).real.reshape(1, 3)
    np.testing.assert_allclose(branches.printed(centre), printed[0], atol=1e-3)
    found = branches.candidates(printed).mean(axis=1)
    assert periodic_distances(found - centre, branches.supercell).min() < 1e-3


def test_the_loss_of_the_position_matrix():
    stencil = choose_stencil(np.diag([3, 3, 20]), (6, 6, 1))
    losses = [position_loss(stencil, np.array([[0, 0, z]])) for z in (0, 5, 10, 20)]
    assert losses == pytest.approx([0, 1, 2, 0], abs=1e-6)


def typed_run(model, centres):
    write_hr("x_hr.dat", model)
    write_centres("x_centres.xyz", centres)
    rows = "".join("{} {} {}\n".format(*row) for row in model.lattice)
    Path("x.win").write_text(f"begin unit_cell_cart\n{rows}end unit_cell_cart\n")
    return "x"


TWO_READINGS_FIT = pytest.mark.xfail(raises=InputError, reason="it asks for --centres", strict=True)


@pytest.mark.parametrize("seed", [*range(25), pytest.param(475, marks=TWO_READINGS_FIT)])
def test_far_cells_are_kept_with_their_hoppings_and_repaired_without(seed):
    rng = np.random.default_rng(seed)
    model = moved_crystals.bonded_crystal(rng, moved_crystals.CELLS["long"], slab=False)
    cells = np.repeat(rng.integers(-3, 4, (4, 3)), 2, axis=0)
    far = models.move_functions(model, cells)
    np.testing.assert_allclose(
        load_model(typed_run(far, far.centres)).centres, far.centres, atol=1e-7
    )
    assert moved_crystals.same_crystal(load_model(typed_run(far, model.centres)), model, 1e-6)


@pytest.mark.parametrize("site", [0.0, 0.3])
def test_a_typed_chain_may_have_its_strong_hopping_on_the_long_bond(site):
    centres = np.array([[0, 0, 0], [site, 0, 0]])
    np.testing.assert_allclose(load_model(typed_run(w90conn.ssh(1, 3), centres)).centres, centres)


def test_centres_of_another_structure_are_refused():
    layer = load_model(CASES / "layer_vacuum/c40")
    with pytest.raises(InputError, match="strongly coupled") as caught:
        load_model(typed_run(layer, layer.centres + np.outer([0, 0, 1, 1], [0, 0, 17])))
    assert caught.value.code == "bad-centres"


def test_a_stale_list_of_centres_is_named_and_not_used(example):
    seed = example("gaas", *TB_FILES, "_centres.xyz")
    edit("gaas_centres.xyz", r"^X +\S+", "X 1.7")
    assert "gaas_centres.xyz lists other centres" in describe(seed, occupied=4).warnings[0]


@needs("wannier90.x")
@pytest.mark.parametrize("seed", [1, 3, 5, 6, 10, 12, 27])
@pytest.mark.slow
def test_moved_crystals_are_right_or_refused_with_every_subset_of_files(seed, tmp_path):
    outcomes = list(moved_crystals.read_all(moved_crystals.crystal(seed), tmp_path))
    assert [outcome for outcome in outcomes if outcome[1] == "WRONG"] == []
    assert sum(verdict in ("right", "repaired") for _, verdict, _ in outcomes) > len(outcomes) / 2


@needs("wannier90.x")
@pytest.mark.parametrize(
    ("seed", "files"),
    [(555, ("_tb.dat",)), (587, ("_tb.dat", "_wsvec.dat")), (591, ("_tb.dat",))],
    ids=["half a supercell shortens the hops", "a jump that changes no image", "no known mesh"],
)
def test_evidence_that_only_seems_to_decide_is_refused(seed, files):
    case, run = moved_crystals.crystal(seed), Path("x").absolute()
    moved_crystals.run_from_model(str(run), case.model, case.mesh, case.trial, 4, **case.keywords)
    moved_crystals.lay_out(run, Path("some"), files)
    with pytest.raises(InputError, match="--centres FILE") as caught:
        load_model("some/x")
    assert caught.value.code == "bad-centres"


def mixed_slab(height):
    """A layer at this height in its cell, whose Wannier functions have an off-diagonal r."""
    layer = load_model(CASES / "layer_vacuum/c20")
    centres = layer.centres - layer.centres.mean(axis=0) + (0, 0, height)
    model = w90conn.Model.from_arrays(
        layer.lattice, layer.rvectors, layer.hamiltonian, centres=centres
    )
    mixing = np.kron(np.eye(2), [[0.96, 0.28], [-0.28, 0.96]])
    return run_from_model("x", model, (6, 6, 1), mixing, 4, spinors="true")


@needs("wannier90.x")
def test_a_spoiled_position_matrix_is_not_used():
    at_origin = compute_theta(mixed_slab(0), source="tb")
    assert at_origin.positions == "wannier90"
    seed = mixed_slab(10)
    result = compute_theta(seed, source="tb")
    assert result.positions == "centres"
    assert any("spoiled" in text and "only rough" in text for text in result.warnings)
    assert result.theta == pytest.approx(compute_theta(seed, positions="centres").theta, abs=2e-4)
    with pytest.raises(InputError, match="spoiled"):
        load_model(seed, source="tb", positions="wannier90")
    # With the overlaps, the same formula can be taken about the layer.
    assert compute_theta(seed, positions="wannier90").theta == pytest.approx(
        at_origin.theta, abs=2e-4
    )


@needs("wannier90.x")
def test_with_the_real_tbmodels():
    tbmodels = package("tbmodels")
    crystal = moved_crystals.bonded_crystal(
        np.random.default_rng(1), moved_crystals.CELLS["fcc"], False
    )
    crystal = point_like(
        models.move_functions(crystal, np.repeat([[0, 0, 0], [-1, 0, 1]], 2, axis=0))
    )
    run_from_model("x", crystal, (5, 5, 5), np.eye(4), 4, write_hr="true", write_xyz="true")
    expected = load_model("x")
    files = {"hr_file": "x_hr.dat", "wsvec_file": "x_wsvec.dat", "xyz_file": "x_centres.xyz"}
    tbmodels.Model.from_wannier_files(**files, win_file="x.win").to_hr_file("x_hr.dat")
    Path("x_tb.dat").unlink()
    assert moved_crystals.same_crystal(load_model("x"), expected, 1e-6)
    assert moved_crystals.same_crystal(load_model("x", source="hr"), expected, 1e-4)
