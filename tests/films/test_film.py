"""Films: against an outside model, against the bulk θ, and where they must give no number."""

from dataclasses import replace

import crystals
import models
import numpy as np
import pytest
import stress
from hypothesis import given
from hypothesis import strategies as st
from support import CASES, EXAMPLES, angle_between, save_model

import w90conn
from w90conn import InputError, Model, UndefinedError, compute_film, compute_theta
from w90conn.films import compute
from w90conn.model.lattice import plane_basis
from w90conn.model.pairing import PAULI
from w90conn.model.terms import as_points

MILLERS = st.tuples(*[st.integers(-4, 4)] * 3).filter(lambda x: np.gcd.reduce(x) == 1)


def pcn():
    """The example of Varnava and Vanderbilt's package pcn."""
    tau, up = np.kron(PAULI[2], np.eye(2)), np.array([[0, 1], [0, 0]])
    terms = [(np.zeros(3, int), np.kron(PAULI[2], 2 * np.eye(2) + 0.4 * PAULI[2]))]
    for axis, m in zip(models.AXES, (0.5j * PAULI[2], np.eye(2) / 2, 0.5j * PAULI[1]), strict=True):
        terms.append((axis, 2 * (-tau / 2 - np.kron(up.T, m) + np.kron(up, m.conj().T))))
    return models.from_terms(terms)


def antiferromagnet(field=0.5):
    """Layers of a topological insulator in opposite fields, like MnBi₂Te₄."""
    model = models.supercell(models.dirac(-1, np.ones(3), np.ones(3)), (1, 1, 2))
    return crystals.on_site(model, field * np.kron(np.diag([1, -1]), np.kron(np.eye(2), PAULI[2])))


def both_errors(result):
    return result.theta_surface_error + result.theta_surface_thickness_error


def test_the_markers_of_an_outside_model():
    result = compute_film(pcn(), layers=10, miller=(0, 0, 1), mesh=20, occupied=2)
    expected = [-0.47442, -0.02312, -0.00277, -0.00037]
    np.testing.assert_allclose(result.layer_chern[:4], expected, atol=1e-5)
    assert result.n_kpoints == 400
    converged = compute_film(pcn(), layers=10, miller=(0, 0, 1), occupied=2)
    assert converged.layer_chern[0] == pytest.approx(-0.47358, abs=2e-5)
    assert abs(result.layer_chern[0] + 0.47358) < result.layer_chern_error + 1e-5


@given(MILLERS, st.sampled_from([1, -1]))
def test_the_basis_of_any_plane(miller, hand):
    lattice = models.random_model(0).lattice * hand
    basis = plane_basis(lattice, np.array(miller))
    assert (basis @ miller).tolist() == [0, 0, 1]
    assert np.linalg.det(basis @ lattice) == pytest.approx(abs(np.linalg.det(lattice)))


@pytest.mark.parametrize("seed", range(6))
def test_the_surface_gives_the_bulk_theta_for_any_plane_and_cut(seed):
    rng = np.random.default_rng(seed)
    model = models.random_model(seed, 3, 1 + seed % 2, hopping=0.06)
    shear = [np.eye(3, dtype=int), [[1, 2, 0], [0, 1, 0], [1, 1, -1]]][seed // 3]
    model = models.move_functions(models.relabel_axes(model, shear), rng.integers(-2, 3, (3, 3)))
    options = {"occupied": 1 + seed % 2, "tol": 1e-5}
    miller = [None, (1, 0, 0), (0, 1, -1), (0, 0, 1), (-1, 0, 1), None][seed]
    film = compute_film(model, miller=miller, cut=rng.normal() if miller else None, **options)
    bulk = compute_theta(model, **options)
    assert abs(bulk.theta) > 100 * both_errors(film)
    assert angle_between(film.theta_surface, bulk.theta) < both_errors(film) + bulk.theta_error


def test_time_reversal_flips_every_sign():
    model = models.random_model(1)
    first, second = (
        compute_film(x, cells=4, occupied=2, mesh=10) for x in (model, models.time_reverse(model))
    )
    for name in ("layer_chern", "surface_chern", "theta_surface", "theta_times_thickness"):
        assert np.abs(getattr(first, name)).min() > 1e-6
        np.testing.assert_allclose(getattr(first, name), -getattr(second, name), atol=1e-10)


def test_the_error_of_the_thickness_covers_a_slow_approach():
    model = w90conn.fu_kane_mele(np.pi / 2)
    result = compute_film(model, cells=[5, 9, 17], miller=(0, 0, 1), occupied=2)
    for film in result.films:
        assert angle_between(film.theta_surface, 0.662819) < both_errors(film)
    assert both_errors(result) < 5e-3


def test_an_antiferromagnet_is_a_chern_insulator_for_odd_layers_and_an_axion_one_for_even():
    result = compute_film(antiferromagnet(), layers=[7, 8], miller=(0, 0, 1), occupied=4, tol=1e-3)
    odd, even = result.films
    assert (result.layers_per_cell, abs(odd.chern_number), even.chern_number) == (2, 1, 0)
    np.testing.assert_allclose(odd.surface_chern, odd.chern_number / 2, atol=5e-3)
    np.testing.assert_allclose(even.surface_chern, odd.surface_chern * (1, -1), atol=5e-3)
    assert odd.hall_conductivity == -odd.chern_number
    assert odd.theta_times_thickness is None


def test_an_exported_film_is_a_slab_with_the_same_numbers(cli):
    seed = save_model(antiferromagnet(), "x")
    film = cli("film", seed, "--layers", 8, "--miller", 0, 0, 1, "--json").json
    assert cli("export", seed, "--layers", 8, "--miller", 0, 0, 1).status == 0
    slab = compute_film("x_film")
    assert slab.is_slab
    np.testing.assert_allclose(slab.layer_chern, film["layer_chern"], atol=1e-4)
    assert slab.theta_surface == pytest.approx(film["theta_surface"], abs=1e-3)
    in_a_gauge = compute_theta("x_film")
    assert in_a_gauge.theta_times_height == pytest.approx(film["theta_times_thickness"], abs=5e-3)
    with pytest.raises(InputError, match="is a layer"):
        compute_film("x_film", layers=2)


def test_the_chern_number_has_the_sign_of_the_wilson_loops(tmp_path):
    w90conn.export_tb(antiferromagnet(), "f_tb.dat", layers=5, miller=(0, 0, 1), occupied=4)
    assert (
        compute_film("f", tol=1e-2).chern_number == w90conn.compute_topology("f").chern_numbers[2]
    )


@pytest.mark.parametrize("layers", [None, 2, 5])
@pytest.mark.parametrize("mass", [-0.3, -1.6])
def test_the_gap_of_a_thin_film_does_not_pass_for_that_of_a_topological_surface(layers, mass):
    model = models.boost(models.dirac(mass, np.ones(3), np.array([1, 1, 0.6])), (0.1, 0.2, 0))
    with pytest.raises(UndefinedError, match="surface is gapless") as caught:
        compute_film(model, layers=layers, miller=(0, 0, 1), occupied=2, tol=1e-2)
    np.testing.assert_allclose(np.abs(caught.value.details["kpoint"]), (0.1, 0.2, 0), atol=0.01)


def test_a_film_whose_faces_touch_has_no_surface_value():
    model = models.supercell(models.dirac(-0.3, np.ones(3), np.ones(3)), (1, 1, 1))
    model = crystals.on_site(model, 0.04 * np.kron(np.eye(2), PAULI[2]))
    thin = compute_film(model, layers=4, miller=(0, 0, 1), occupied=2, tol=1e-2)
    assert (thin.chern_number, thin.surface_chern) == (0, None)
    grown = compute_film(model, miller=(0, 0, 1), occupied=2, tol=1e-2)
    assert angle_between(grown.theta_surface, np.pi) < 2e-2


def test_a_cut_through_the_strong_bonds_is_refused():
    model = w90conn.fu_kane_mele(0)
    default = compute_film(model, occupied=2, tol=1e-2)
    assert abs(default.theta_surface) < 1e-2
    with pytest.raises(UndefinedError, match="gapless"):
        compute_film(model, cells=4, miller=(1, 1, 1), cut=0.4, occupied=2, tol=1e-2)


def test_a_stack_of_chern_layers_has_markers_but_no_surface():
    crystal = crystals.chern(np.random.default_rng(0))
    result = compute_film(crystal.model, cells=3, miller=np.abs(crystal.chern), tol=1e-2)
    assert (abs(result.chern_number), result.surface_chern) == (3, None)
    assert "Chern numbers" in result.surface_reason


def test_the_weakest_cut_is_found_in_any_axes_and_named_by_its_atoms():
    sites = np.array([[0, 0, 0], [0, 0, 2.0]])
    model = Model.from_arrays(
        np.diag([3, 3, 5.0]),
        [(0, 0, 0), (0, 0, 1), (0, 0, -1), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)],
        [[[0, 3], [3, 0]], [[0, 0], [0.2, 0]], [[0, 0.2], [0, 0]], *[0.4 * np.eye(2)] * 4],
        centres=sites,
    )
    model = models.relabel_axes(model, [[1, 0, 1], [0, 1, 0], [1, 1, 2]])
    result = compute_film(replace(model, symbols=("Bi", "Te"), atoms_cart=sites), cells=3)
    np.testing.assert_allclose(result.normal, (0, 0, 1), atol=1e-9)
    assert result.cut_between == "planes of Te and Bi, 3.00 Å apart"
    assert (result.thickness, result.film_occupied) == (pytest.approx(15), 3)


def test_a_slab_run_is_taken_as_it_is():
    result = compute_film(CASES / "slab_branch", occupied=12)
    assert result.theta_times_thickness == pytest.approx(-16.549, abs=3e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--layers 100000", "needs about"),
        ("--layers 0", "positive whole"),
        ("--layers 2 --cells 2", "only one"),
        ("--miller 0 0 0", "not all zero"),
        ("--miller 1 1", "three whole"),
        ("--cut nan", "finite"),
    ],
)
def test_bad_requests(cli, example, words, message):
    outcome = cli("film", example("fkm_half_pi"), *words.split())
    assert outcome.status == 2
    assert message in outcome.err


def test_the_command_stores_draws_and_tabulates(cli, example):
    outcome = cli("film", example("fkm_half_pi"), "--cells", 1, 3, 4, "--tol", 1e-2, "--plot")
    assert outcome.status == 0
    assert "no relaxation" in outcome.out
    stored = w90conn.load_result("fkm_half_pi.w90conn.film.h5")
    assert [x.n_layers // x.layers_per_cell for x in stored.films] == [1, 3, 4]
    assert stored.films[0].surface_chern is None
    assert list(w90conn.plot_result(stored)) == ["markers", "bands"]


@pytest.mark.slow
def test_a_real_topological_insulator_is_refused():
    with pytest.raises(UndefinedError, match="gapless"):
        compute_film(EXAMPLES / "insb_ti", cells=3, tol=1e-2)


@pytest.mark.parametrize("seed", range(6))
def test_no_confident_wrong_surface(seed):
    assert stress.check_film(seed).verdict != "WRONG"


def test_an_interrupted_film_resumes():
    def stop(label, done, total):
        if label == "integrating" and 2 * done > total:
            raise KeyboardInterrupt

    options = {"cells": 6, "occupied": 2, "mesh": 60, "threads": 1}
    model, steps = models.random_model(0), []
    with pytest.raises(KeyboardInterrupt):
        compute_film(model, checkpoint="c", progress=stop, **options)
    resumed = compute_film(model, checkpoint="c", progress=lambda *x: steps.append(x), **options)
    assert (steps[0][0], steps[0][1] > 0) == ("integrating", True)
    assert resumed.theta_surface == compute_film(model, **options).theta_surface


@pytest.mark.parametrize(("seed", "layers"), [(1, 4), (31, 6), (54, 8)])
def test_the_error_of_a_slab_covers_the_mixing_of_its_faces(seed, layers):
    model = as_points(models.magnetic_insulator(seed).model, np.zeros((4, 3)))
    w90conn.export_tb(model, "x_tb.dat", layers=layers, miller=(0, 0, 1), occupied=2)
    slab, bulk = compute_film("x", tol=1e-2), compute_theta(model, occupied=2, tol=1e-3)
    assert 0.01 < angle_between(slab.theta_surface, bulk.theta) < 1.5 * both_errors(slab)


def slab_with_surfaces(fields, potentials):
    """Eight layers of a topological insulator, with a field and a potential on each face."""
    model = models.dirac(-1, np.ones(3), np.ones(3))
    w90conn.export_tb(model, "x_tb.dat", layers=8, miller=(0, 0, 1), occupied=2)
    outer = np.eye(8)[[0, -1]]
    terms = np.kron(np.diag(fields @ outer), np.kron(np.eye(2), PAULI[2]))
    return crystals.on_site(
        w90conn.load_model("x"), terms + np.kron(np.diag(potentials @ outer), np.eye(4))
    )


def test_faces_whose_gaps_do_not_overlap_are_not_called_gapless():
    with pytest.raises(UndefinedError, match="each surface has a gap") as caught:
        compute_film(slab_with_surfaces((0.05, 0.05), (-0.15, 0.15)), occupied=16, tol=1e-2)
    expected = [(-0.2, -0.1), (0.1, 0.2)]
    np.testing.assert_allclose(caught.value.details["face_gaps"], expected, atol=0.01)


@pytest.mark.parametrize(("fields", "name"), [((0, 0.3), "bottom"), ((0.3, 0), "top")])
def test_the_gapless_face_is_named(fields, name):
    with pytest.raises(UndefinedError, match=f"the {name} surface is gapless"):
        compute_film(slab_with_surfaces(fields, (0.1, -0.1)), occupied=16, tol=1e-2)


def test_faces_that_overlap_in_energy_at_different_k_are_a_metal():
    layers = [models.dirac(-1, np.ones(3), np.array([1, 1, 0])) for _ in range(2)]
    layers[1] = crystals.on_site(models.boost(layers[1], (0.5, 0.5, 0)), 2.5 * np.eye(4))
    terms = [np.kron(np.diag(np.eye(2)[i]), x.hamiltonian) for i, x in enumerate(layers)]
    pair = Model.from_arrays(
        np.diag([1, 1, 20.0]),
        np.vstack([x.rvectors * (1, 1, 0) for x in layers]),
        np.vstack(terms),
        centres=np.repeat([(0, 0, 0), (0, 0, 3)], 4, axis=0),
    )
    pair = crystals.on_site(pair, 0.05 * np.kron(PAULI[0], np.eye(4)))
    with pytest.raises(UndefinedError, match="each surface has a gap"):
        compute_film(pair, occupied=4, tol=1e-2)


@pytest.mark.parametrize("fermi", [0.35, -0.12])
def test_a_fermi_level_in_a_surface_band_is_a_metal(fermi):
    folder, cut = CASES / "film_fermi_in_surface_band", {"miller": (0, 0, 1), "cells": 8}
    with pytest.raises(UndefinedError, match="is a metal at") as caught:
        compute_film(folder, fermi=fermi, tol=1e-2, **cut)
    np.testing.assert_allclose(caught.value.details["film_gap"], (-0.1, 0.1), atol=1e-3)
    assert abs(compute_film(folder, fermi=0.09, tol=1e-2, **cut).chern_number) == 1


def test_a_half_filled_surface_band_is_called_a_metal():
    chain = w90conn.ssh(0.3, 1.5)
    rvectors = [*chain.rvectors, *np.eye(3)[1:], *-np.eye(3)[1:]]
    terms = [*chain.hamiltonian, *[0.1 * np.eye(2)] * 4]
    model = Model.from_arrays(np.eye(3), rvectors, terms, centres=chain.centres)
    with pytest.raises(UndefinedError, match="partly filled"):
        compute_film(model, cells=10, miller=(1, 0, 0), cut=0.5, occupied=1)


@pytest.mark.parametrize("cells", [2, 10])
def test_the_side_of_a_chern_stack_has_chiral_states(cells):
    crystal = crystals.chern(np.random.default_rng(0))
    with pytest.raises(UndefinedError, match="chiral states") as caught:
        compute_film(crystal.model, cells=cells, miller=np.roll(np.abs(crystal.chern), 1))
    assert "magnetic" not in str(caught.value)


def test_a_thinner_film_is_integrated_no_better_than_the_one_that_it_judges(monkeypatch):
    """The step between two thick films is tiny, and a digit of it would cost most of the time."""
    found, real = [], compute.integrate_markers
    monkeypatch.setattr(
        compute, "integrate_markers", lambda *x: found.append(real(*x)) or found[-1]
    )
    options = {"miller": (0, 0, 1), "occupied": 2, "model_kind": "ab-initio"}
    result = compute_film(pcn(), layers=18, **options)
    thick, thin = found
    assert abs(thick.top[0] - thin.top[0]) < thick.error
    assert thin.tol == thick.tol > 1e-2
    assert angle_between(result.theta_surface, np.pi) <= both_errors(result)


@pytest.mark.parametrize(("field", "gap"), [(0.02, 0.143), (0.03, 0.148)])
def test_a_thin_film_keeps_its_gap_where_a_thick_one_is_a_metal(field, gap):
    model = replace(models.dirac(-0.3, np.ones(3), np.ones(3)), lattice=4 * np.eye(3))
    fields = {"exchange": {"top": 0.1, "bottom": 0.1}, "electric_field": field}
    options = {"miller": (0, 0, 1), "occupied": 2, "spin_order": "interleaved", "tol": 1e-2}
    film = compute_film(model, cells=5, **fields, **options)
    assert (film.chern_number, film.surface_chern) == (0, None)
    assert film.indirect_gap == pytest.approx(gap, abs=1e-3)
    assert "thicker films" in film.surface_reason
