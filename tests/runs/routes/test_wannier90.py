"""Against runs made here and now with the real wannier90.x."""

from pathlib import Path

import models
import numpy as np
import pytest
from support import assert_same_terms, needs, point_like
from wannier import run_from_model, set_keywords, wannier90, write_amn, write_eig, write_mmn

import w90conn
from w90conn import InputError, formats, load_model
from w90conn.model.images import fold
from w90conn.runs.inputs import Inputs
from w90conn.runs.routes.choice import open_route

pytestmark = needs("wannier90.x")
PRINTED = 3e-7  # _tb.dat has eight digits


def assert_reproduced(seed):
    """The raw numbers of _tb.dat, then the whole model, from the checkpoint and the U files."""
    tb, data = formats.read_tb(f"{seed}_tb.dat"), open_route(Inputs.of(seed), "mmn").ab_initio
    cells = tuple((tb.rvectors % data.mesh).T)
    np.testing.assert_allclose(
        data.overlaps.wannier90_transform()[cells], tb.position, atol=PRINTED
    )
    np.testing.assert_allclose(data.hamiltonian[cells], tb.hamiltonian, atol=1e-6)
    printed = load_model(seed, source="tb", positions="wannier90")
    for gone in (None, "_wsvec.dat", ".chk"):
        if gone:
            Path(seed + gone).unlink()
        assert_same_terms(load_model(seed, positions="wannier90"), printed, 1e-6)


@pytest.fixture
def gaas(example):
    seed = example("gaas", ".win", ".eig", ".amn", ".mmn")
    set_keywords(seed, dis_num_iter=40)
    return seed


@pytest.mark.parametrize(
    "keywords",
    [{"num_iter": 60}, {"dis_win_min": -6.5, "dis_win_max": 30}, {"use_ws_distance": "false"}],
    ids=["maximally localised", "bands cut off from below", "no images"],
)
@pytest.mark.slow
def test_our_scheme_reproduces_tb_dat(gaas, keywords):
    set_keywords(gaas, **keywords)
    wannier90(gaas)
    if "dis_win_min" in keywords:
        assert 0 < formats.read_chk("gaas.chk").window[:, 0].sum() < 64
    assert_reproduced(gaas)


def test_with_excluded_bands(gaas):
    mmn = formats.read_mmn("gaas.mmn")
    write_mmn("gaas.mmn", mmn.neighbours, mmn.shifts, mmn.overlaps[..., 1:, 1:])
    write_eig("gaas.eig", formats.read_eig("gaas.eig")[:, 1:])
    write_amn("gaas.amn", formats.read_amn("gaas.amn")[:, 1:])
    set_keywords(gaas, exclude_bands=1, num_bands=15, dis_win_max=30)
    wannier90(gaas)
    assert formats.read_chk("gaas.chk").excluded_bands.tolist() == [1]
    assert_reproduced(gaas)


@pytest.mark.parametrize("mesh", [(3, 4, 5), (5, 2, 1)])
def test_on_a_triclinic_cell_and_a_non_cubic_mesh(mesh):
    crystal = models.random_model(2, 6, 3)
    # Near the origin, where Wannier90's own centres and position matrix are sound.
    arrays = crystal.lattice, crystal.rvectors, crystal.hamiltonian
    model = w90conn.Model.from_arrays(*arrays, centres=crystal.centres / 5)
    options = {"num_iter": 20, "dis_num_iter": 20, "write_u_matrices": "true"}
    assert_reproduced(run_from_model("x", model, mesh, np.eye(6, 3), 6, **options))


def test_u_dis_with_true_band_indices(gaas):
    set_keywords(gaas, dis_win_min=-6.5, dis_win_max=30)
    wannier90(gaas)
    expected, chk = load_model(gaas), formats.read_chk("gaas.chk")
    with open("gaas_u_dis.mat", "w") as file:
        file.write("comment\n64 8 16\n")
        for kpoint, window, packed in zip(chk.kpoints, chk.window, chk.u_dis, strict=True):
            rows = np.roll(packed, window.argmax(), axis=0).T.ravel()
            file.write("\n{} {} {}\n".format(*kpoint))
            np.savetxt(file, np.column_stack([rows.real, rows.imag]))
    Path("gaas.chk").unlink()
    assert_same_terms(load_model(gaas), expected, 1e-7)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"dis_froz_max": None},
        {"dis_win_min": -6.5, "dis_win_max": 30, "dis_froz_min": 0},
        {"num_wann": 4, "select_projections": "5-8", "dis_froz_max": 5.5},
    ],
    ids=["frozen window", "no frozen window", "windows from below", "selected projections"],
)
@pytest.mark.slow
def test_the_amn_route_is_wannier90_with_no_iterations(gaas, keywords):
    set_keywords(gaas, dis_num_iter=0, **keywords)
    ours = load_model(gaas, source="amn", positions="wannier90")
    wannier90(gaas)
    assert_same_terms(ours, load_model(gaas, source="tb"), 1e-6)


@pytest.mark.slow
def test_finite_differences_are_wannier90s_and_approach_the_exact_matrix_as_one_over_n_squared():
    model, trial, errors = point_like(models.random_model(4)), np.eye(4, 2), []
    for n in (5, 8):
        seed = run_from_model(f"n{n}", model, (n, n, n), trial, 2, use_ws_distance="false")
        options = {"occupied": 2, "trial": w90conn.Trial.constant(trial), "meshes": (4, 6)}
        result = w90conn.compare(model, mesh=n, against=seed, **options)
        tb = formats.read_tb(f"{seed}_tb.dat")
        theirs = fold(tb.rvectors, tb.position / tb.degeneracies[:, None, None, None], (n, n, n))
        np.testing.assert_allclose(
            fold(result.rvectors, result.position_finite_difference, (n, n, n)),
            theirs,
            atol=PRINTED,
        )
        assert result.against_minus_finite_difference < PRINTED
        errors.append(result.against_minus_exact)
    assert np.log(errors[0] / errors[1]) / np.log(8 / 5) == pytest.approx(2, abs=0.3)


@pytest.mark.slow
def test_the_occupied_block_is_a_valence_only_run(gaas):
    wannier90(gaas)
    mmn = formats.read_mmn("gaas.mmn")
    write_mmn("val.mmn", mmn.neighbours, mmn.shifts, mmn.overlaps[..., :4, :4])
    write_eig("val.eig", formats.read_eig("gaas.eig")[:, :4])
    write_amn("val.amn", formats.read_amn("gaas.amn")[:, :4, 4:])
    Path("val.win").write_text(Path("gaas.win").read_text().replace("Ga:sp3\n", ""))
    set_keywords("val", num_wann=4, num_bands=4, dis_froz_max=None, dis_win_max=None)
    wannier90("val")
    result = w90conn.compare(gaas, trial="amn:5-8", against="val", mesh=8, meshes=(2, 3))
    assert result.against_minus_finite_difference < 1e-6 < result.against_minus_exact


def test_a_restart_keeps_the_frozen_window(gaas):
    wannier90(gaas)
    frozen = formats.read_wout("gaas.wout").dis_froz_max
    set_keywords(gaas, restart="plot")
    wannier90(gaas)
    assert Path("gaas.wout").read_text().count("All done") == 2
    assert formats.read_wout("gaas.wout").dis_froz_max == frozen is not None


@needs("wannier90.x")
def test_a_checkpoint_whose_gauge_is_older_than_its_overlaps_is_blamed(example):
    seed = example("gaas_val", ".win", ".eig", ".amn", ".mmn")
    gauges = []
    for steps in (0, 30):
        set_keywords(seed, num_iter=steps, write_tb="false", write_hr="false")
        wannier90(seed)
        gauges.append(formats.read_chk("gaas_val.chk").u.swapaxes(1, 2).tobytes())
    checkpoint = Path("gaas_val.chk")
    checkpoint.write_bytes(checkpoint.read_bytes().replace(gauges[1], gauges[0]))
    with pytest.raises(InputError, match=r"^gaas_val\.chk: is partly stale"):
        load_model(seed)
