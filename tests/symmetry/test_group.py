"""The group that is found, against crystals that were built to have one."""

from dataclasses import replace

import magnetic_crystals
import models
import numpy as np
import pytest
from support import CASES, EXAMPLES, assert_same_terms, package, save_model

import w90conn
from w90conn import InputError, Model, compute_symmetry
from w90conn.model.group import decide
from w90conn.model.group.candidates import call_spglib
from w90conn.model.group.names import bns_symbol

ONES = np.ones(3)
STRONG = models.dirac(-0.5, ONES, ONES)


def with_noise(model, size, seed=0):
    noise = size * np.random.default_rng(seed).normal(size=(*model.hamiltonian.shape, 2)) @ (1, 1j)
    terms = model.hamiltonian + noise + noise[::-1].conj().swapaxes(1, 2)
    return Model.from_arrays(model.lattice, model.rvectors, terms, centres=model.centres)


@pytest.mark.parametrize("seed", range(12))
def test_a_disguised_crystal_gets_just_its_own_group(seed):
    assert magnetic_crystals.verdict(magnetic_crystals.crystal(seed)) == "whole"


@pytest.mark.parametrize(
    ("subject", "symbol", "count"),
    [
        (EXAMPLES / "gaas", "F-43m1'", 48),
        (EXAMPLES / "afm_plus", "R3m'", 6),  # its weak field is physics
        (EXAMPLES / "fkm/fkm_half_pi", "R-3'm'", 12),
        (CASES / "altermagnet", "P4'/mmm'", 16),
    ],
)
def test_known_crystals(subject, symbol, count):
    result = compute_symmetry(subject)
    assert (result.magnetic_group, result.n_operations) == (symbol, count)
    assert (len(result.operations), result.doubtful_operations) == (count, [])


def test_small_terms_on_the_sites_alone_are_in_doubt_but_for_the_mass():
    """This crystal has an axion mass of 2 meV, and random terms of 0.2 meV on its one site."""
    result = compute_symmetry(CASES / "weak_afm_called_ti")
    assert (result.n_operations, len(result.doubtful_operations)) == (1, 47)
    assert result.theta_moved_by == pytest.approx(3.2065 - np.pi, rel=0.1)
    settled = compute_symmetry(CASES / "weak_afm_called_ti", symmetry_tolerance=2)
    assert (settled.magnetic_group, settled.n_operations) == ("Pm'-3'm'", 48)


def test_symbols_follow_the_tables():
    """These are from Litvin, Magnetic Group Tables (IUCr, 2013)."""
    wanted = {"62.448": "Pn'ma'", "136.499": "P4_2'/mnm'", "167.108": "R_I-3c", "2.7": "P_S-1"}
    kinds = (call_spglib("get_magnetic_spacegroup_type", x) for x in range(1, 1652))
    found = {x.bns_number: bns_symbol(x.uni_number) for x in kinds if x.bns_number in wanted}
    assert found == wanted


def test_the_group_does_not_depend_on_the_axes_or_on_the_cells_of_the_functions():
    model = w90conn.fu_kane_mele(np.pi)
    moved = models.move_functions(model, np.array([[1, 0, -2], [0, 0, 0], [3, 1, 0], [0, -1, 0]]))
    sheared = models.relabel_axes(moved, np.array([[1, 2, 0], [0, 1, 0], [-1, 3, 1]]))
    first, second = (compute_symmetry(x, occupied=2) for x in (model, sheared))
    assert (second.magnetic_group, second.z4) == (first.magnetic_group, first.z4) == ("R-3m1'", 2)


def test_a_supercell_has_its_translations():
    assert compute_symmetry(models.supercell(STRONG, (1, 1, 2)), occupied=4).n_operations == 64


def test_large_noise_is_a_doubt_that_the_flag_settles(cli):
    seed = save_model(with_noise(STRONG, 2e-3), "x")
    result = cli("symmetry", seed, "--json").json
    assert (result["n_operations"], result["theta_by_symmetry"]) == (1, None)
    assert result["facts"]["symmetry"]["rivals"]
    refused = cli("theta", seed, "--symmetrise")
    assert refused.status == 2
    flag = result["doubt"].split()[:2]
    assert " ".join(flag) in refused.err
    settled = cli("symmetry", seed, *flag, "--json").json
    assert (settled["n_operations"], settled["theta_by_symmetry"]) == (96, np.pi)


def test_a_tolerance_of_zero_takes_no_noisy_operation():
    assert compute_symmetry(with_noise(STRONG, 1e-4), symmetry_tolerance=0).n_operations == 1


def test_averaging_removes_noise_and_keeps_a_weak_mass():
    clean = models.dirac(-0.5, ONES, ONES, 0.01)
    noisy = with_noise(clean, 1e-4)
    result = compute_symmetry(noisy, occupied=2, symmetrise=True)
    assert (result.n_operations, result.has_time_reversal) == (48, False)
    assert max(x["misfit_mev"] for x in result.operations) < 1e-6
    assert 0 < result.symmetrised["bands_moved"] < 3e-3
    thetas = [
        w90conn.compute_theta(x, occupied=2, symmetrise=x is noisy).theta for x in (clean, noisy)
    ]
    assert thetas[1] == pytest.approx(thetas[0], abs=1e-3)
    assert abs(thetas[1] - np.pi) > 0.01


def test_a_symmetric_model_is_its_own_average():
    model = models.move_functions(w90conn.fu_kane_mele(1.0), np.arange(12).reshape(4, 3) % 3)
    w90conn.export_tb(model, "x_tb.dat", occupied=2, symmetrise=True)
    assert_same_terms(w90conn.load_model("x"), model, 1e-7)


def test_wannierberri_reads_a_symmetrised_export(cli):
    wannierberri = package("wannierberri")
    assert cli("export", EXAMPLES / "afm_plus", "--symmetrize", "-o", "x_tb.dat").status == 0
    read = getattr(wannierberri.system.System_R, "from_tb_dat", None) or wannierberri.System_tb
    theirs = w90conn.from_wannierberri(read(tb_file="x_tb.dat", berry=True))
    kpoint = np.array([0.11, 0.23, 0.37])
    rotations = [x["rotation"] for x in compute_symmetry("x", occupied=8).operations]
    images = np.array([kpoint @ np.linalg.inv(x) for x in rotations])
    assert len(images) == 6
    for model in (theirs, w90conn.load_model("x", source="hr")):
        assert np.ptp(model.bands(images[np.linalg.det(rotations) > 0]), axis=0).max() < 1e-8


@pytest.mark.parametrize("old_handling", ["true", "false"])
def test_overlapping_atoms_do_no_harm(monkeypatch, old_handling):
    monkeypatch.setenv("SPGLIB_OLD_ERROR_HANDLING", old_handling)
    model = replace(STRONG, symbols=("C", "C"), atoms_cart=np.zeros((2, 3)))
    assert compute_symmetry(model, occupied=2).has_time_reversal


def test_a_model_that_is_too_large_gets_theta_but_no_group(monkeypatch):
    monkeypatch.setattr(decide, "LARGEST_FIT", 15)
    with pytest.raises(InputError, match="too large"):
        compute_symmetry(STRONG, occupied=2)
    assert w90conn.compute_theta(STRONG, occupied=2).theta_by_symmetry is None
    assert w90conn.compute_topology(STRONG, occupied=2).z2.tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize("seed", [0, 4, 18])
def test_noise_on_every_term_hides_neither_the_group_nor_a_breaking(seed):
    made = magnetic_crystals.crystal(seed)
    assert magnetic_crystals.verdict(replace(made, model=with_noise(made.model, 4e-5))) == "whole"
