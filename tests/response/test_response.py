"""The response of θ, against differences of θ and the values of the Fu–Kane–Mele model."""

from dataclasses import replace

import crystals
import models
import numpy as np
import pytest
import stress
from support import EXAMPLES, save_model

import w90conn
from w90conn import InputError, Model, UndefinedError, compute_response, compute_theta

ONES = np.ones(3)
PAIRS = {"spin_order": "interleaved"}


def slope(model_at, step=1e-3, **options):
    high, low = (compute_theta(model_at(x), tol=1e-7, **options) for x in (step, -step))
    return (high.theta - low.theta) / (2 * step)


def on_two_sites(seed):
    """A crystal with no symmetry and a full position matrix, whose functions come in pairs."""
    model = models.random_model(seed)
    position, home = model.position.copy(), len(model.rvectors) // 2
    np.einsum("cnn->nc", position[home])[:] = (
        np.repeat([(0, 0, 0), (0.4, 0.3, 0.5)], 2, 0) @ model.lattice
    )
    return replace(model, position=position)


@pytest.mark.parametrize(("name", "size"), [("fkm_pi", 1.0391), ("fkm_half_pi", 0.19554)])
def test_the_fu_kane_mele_model(name, size):
    result = compute_response(EXAMPLES / "fkm" / name)
    truth = np.outer([-size, size], ONES)
    assert (np.abs(result.dtheta_dexchange - truth) <= result.dtheta_dexchange_error + 5e-5).all()
    assert result.dtheta_dexchange_error.max() < 0.01 * size
    assert not result.dtheta_dpotential.any()
    assert not result.dtheta_dpotential_error.any()
    np.testing.assert_allclose(result.pattern, truth / size / 3**0.5, atol=1e-5)
    assert result.dtheta_dpattern == pytest.approx(2 * 3**0.5 * size, rel=0.01)
    assert result.pattern_group == "R-3'm'"


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_a_crystal_without_symmetry_agrees_with_differences_of_theta(is_mirrored):
    model = on_two_sites(3)
    if is_mirrored:  # the same crystal in left-handed axes, with two functions in a far cell
        model = models.move_functions(model, np.repeat([(0, 0, 0), (2, -1, 0)], 2, 0))
        model = models.relabel_axes(model, np.array([(0, 1, 0), (1, 0, 0), (0, 1, 1)]))
    result = compute_response(model, occupied=2, tol=1e-6, **PAIRS)
    field = np.array([0.3, -0.7, 0.5])
    by_exchange = slope(lambda x: model.with_exchange(2, x * field, **PAIRS), occupied=2)
    by_potential = slope(lambda x: model.with_potential(1, x), occupied=2)
    assert min(abs(by_exchange), abs(by_potential)) > 1e-3
    assert result.dtheta_dexchange[1] @ field == pytest.approx(by_exchange, rel=0.01)
    assert result.dtheta_dpotential[0] == pytest.approx(by_potential, rel=0.01)
    assert result.dtheta_dpotential.sum() == pytest.approx(0, abs=1e-9)


def test_any_change_of_the_hamiltonian_in_each_of_its_forms():
    model, other = models.random_model(1), models.random_model(2)
    model = models.move_functions(model, np.array([(0, 0, 0), (1, 0, 0), (0, 0, 0), (0, -1, 1)]))

    def changed(x):
        rvectors = np.vstack([model.rvectors, other.rvectors])
        position = np.vstack([model.position, 0 * other.position])
        terms = np.vstack([model.hamiltonian, x * other.hamiltonian])
        return Model.from_arrays(model.lattice, rvectors, terms, position=position)

    truth = slope(changed, occupied=2)
    tiny = {tuple(r): 1e-8 * h for r, h in zip(other.rvectors, other.hamiltonian, strict=True)}
    for change, size in ((other, 1), ((other.rvectors, other.hamiltonian), 1), (tiny, 1e-8)):
        result = compute_response(model, change=change, occupied=2)
        assert result.dtheta_dchange == pytest.approx(size * truth, rel=0.01)
        assert result.dtheta_dexchange is None
    assert list(w90conn.plot_result(result)) == ["density"]


@pytest.mark.parametrize(
    ("change", "message"),
    [({(1, 0, 0): 1e-9 * np.eye(4)}, "Hermitian"), ({(0, 0, 0): np.eye(3)}, "4 × 4"), (3, "4 × 4")],
)
def test_a_bad_change_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        compute_response(w90conn.fu_kane_mele(1), change=change)


@pytest.mark.parametrize("seed", range(3))
def test_symmetry_and_the_bars_hold_at_narrow_gaps(seed):
    outcome = stress.check_response(seed)
    assert outcome.verdict == "solved", outcome


def test_a_cell_that_is_tilted_against_its_spins_gets_no_false_zero():
    model = w90conn.fu_kane_mele(np.pi)
    tilt = np.array([(1, 0, 0), (0, np.cos(0.01), np.sin(0.01)), (0, -np.sin(0.01), np.cos(0.01))])
    tilted = Model.from_arrays(
        model.lattice @ tilt, model.rvectors, model.hamiltonian, centres=model.centres @ tilt
    )
    found = compute_response(tilted, tol=1e-4).dtheta_dexchange
    np.testing.assert_allclose(found, np.outer([-1.0391, 1.0391], ONES), atol=2e-4)


def test_a_model_without_spin_gets_the_potentials_alone(cli):
    model = w90conn.eight_site_model()
    outcome = cli("response", save_model(model, "x"), "--occupied", 2, "--json", "--plot")
    assert outcome.json["dtheta_dexchange"] is None
    truth = slope(lambda x: model.with_potential(3, x), 0.01, occupied=2)
    assert outcome.json["dtheta_dpotential"][2] == pytest.approx(truth, rel=0.03)
    spinless = compute_response(EXAMPLES / "gaas")
    assert (spinless.dtheta_dpotential.tolist(), spinless.n_kpoints) == ([0, 0], 0)


def test_an_open_order_of_the_spins_names_its_flag():
    with pytest.raises(InputError, match="--spin-order"):
        compute_response(models.dirac(-0.5, ONES, ONES), occupied=2)


def test_a_real_run_agrees_with_differences_of_theta():
    seed = EXAMPLES / "afm_plus"
    result = compute_response(seed)
    direction = result.pattern[1]
    high, low = (
        compute_theta(seed, exchange={2: x * direction}, tol=1e-5, model_error=False).theta
        for x in (0.05, -0.05)
    )
    assert result.dtheta_dexchange[1] @ direction == pytest.approx((high - low) / 0.1, rel=0.03)


def test_what_has_no_theta_has_no_response():
    rng = np.random.default_rng(0)
    for kind, code in ((crystals.weyl, "gap-closes"), (crystals.chern, "chern-number")):
        with pytest.raises(UndefinedError) as refusal:
            compute_response(kind(rng).model, occupied=1)
        assert refusal.value.code == code
    with pytest.raises(InputError, match="no empty bands"):
        compute_response(EXAMPLES / "gaas_val")


def test_a_film_is_a_layer_whose_surfaces_respond():
    crystal = models.dirac(-0.5, ONES, ONES)
    cut = {"cells": 3, "miller": (0, 0, 1), "occupied": 2, **PAIRS}
    result = compute_response(crystal, **cut)
    high, low = (
        compute_theta(crystal, exchange={"top": x}, tol=1e-6, **cut).theta for x in (1e-3, -1e-3)
    )
    assert (result.dimensions, len(result.atoms_cart)) == (2, 3)
    assert result.dtheta_dexchange[2, 2] == pytest.approx((high - low) / 2e-3, rel=0.01)


def test_the_report_the_figures_and_the_stored_result(cli):
    outcome = cli("response", EXAMPLES / "fkm/fkm_pi", "--plot", "-o", "r.h5")
    assert "antiferromagnetic order" in " ".join(outcome.out.split())
    assert "r.atoms.png, r.density.png" in outcome.out
    stored = w90conn.load_result("r.h5")
    assert stored.path_density.shape == stored.path_distances.shape
    # The density peaks where the gap is smallest.
    gaps = np.diff(stored.path_energies)[:, 1]
    assert gaps[np.abs(stored.path_density).argmax()] < 1.5 * gaps.min()
    on_atoms = (stored.path_atoms[..., 1:] * stored.pattern).sum(axis=(1, 2))
    np.testing.assert_allclose(on_atoms, stored.path_density, atol=1e-4)


def test_a_mesh_threads_and_a_checkpoint_change_nothing():
    model, options = on_two_sites(4), {"occupied": 2, **PAIRS}
    first = compute_response(model, threads=1, checkpoint="c", **options)
    again = compute_response(model, threads=2, checkpoint="c", **options)
    np.testing.assert_array_equal(first.dtheta_dexchange, again.dtheta_dexchange)
    on_mesh = compute_response(model, mesh=(12, 14, 16), **options)
    apart = np.abs(on_mesh.dtheta_dexchange - first.dtheta_dexchange)
    assert (apart <= on_mesh.dtheta_dexchange_error + first.dtheta_dexchange_error).all()
