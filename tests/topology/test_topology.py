"""Z₂ indices, Chern numbers and hybrid Wannier centres."""

import dataclasses
import logging
import re

import models
import numpy as np
import pytest
import stress
from support import EXAMPLES, angle_between, package, point_like

import w90conn
from w90conn import InputError, Model, UndefinedError, compute_theta, compute_topology, fu_kane_mele
from w90conn.geometry.links import largest_move
from w90conn.model.pairing import PAULI
from w90conn.model.series import Series
from w90conn.topology import indices

ONES = np.ones(3)
STRONG = models.dirac(-0.5, ONES, ONES)
SHEARS = [np.eye(3, dtype=int), np.array([[0, 1, 2], [1, -1, 0], [0, 0, 1]])]


def on_site(model, term):
    home = ~model.rvectors.any(axis=1)[:, None, None]
    return dataclasses.replace(model, hamiltonian=model.hamiltonian + home * term)


def chern_stack(number):
    """Qi, Wu and Zhang's layer with k_1 repeated ``number`` times, and a weak hop along z."""

    def hamiltonian(k):
        mass = 1 - np.cos(number * k[0]) - np.cos(k[1]) + 0.2 * np.cos(k[2])
        return np.tensordot([np.sin(number * k[0]), np.sin(k[1]), mass], PAULI, 1)

    return models.from_function(hamiltonian, abs(number))


@pytest.mark.parametrize("seed", range(16))
def test_all_sixteen_classes_in_disguise(seed):
    assert stress.check_indices(*models.z2_insulator(seed)) == "solved"


@pytest.mark.parametrize(
    ("seed", "z2"),
    [
        ("insb_ti", [1, 0, 0, 0]),  # inverted at Γ alone
        ("fkm/fkm_pi", [1, 1, 1, 1]),  # Fu, Kane and Mele, Phys. Rev. Lett. 98, 106803 (2007)
    ],
)
def test_the_topological_examples(seed, z2):
    result = compute_topology(EXAMPLES / seed).to_dict()
    assert (result["z2"], result["chern_numbers"], result["z2_reason"]) == (z2, [0, 0, 0], None)


ZEEMAN = on_site(STRONG, 0.03 * np.kron(np.eye(2), PAULI[2]))


@pytest.mark.parametrize(
    ("subject", "options", "reason"),
    [
        (EXAMPLES / "afm_plus", {"source": "tb"}, "time reversal is broken"),
        (EXAMPLES / "gaas", {"source": "tb"}, "has no spin"),
        (STRONG, {"spin": "channel"}, "one spin channel"),
        (models.random_model(0, 3, 1), {"occupied": 1}, "cannot form Kramers pairs"),
        (models.boost(STRONG, np.array([0.02, 0, 0])), {}, "time reversal is broken"),
        (ZEEMAN, {"spin": "spinors"}, "time reversal is broken"),
        (ZEEMAN, {}, "time reversal is broken"),
        # This mass keeps every band twofold, and E(k) = E(−k).
        (models.dirac(-0.5, ONES, ONES, 0.01), {}, "time reversal is broken"),
        (w90conn.ssh(), {}, "a chain"),
    ],
)
def test_no_index_without_kramers_pairs(subject, options, reason):
    result = compute_topology(subject, **options)
    assert result.z2 is None
    assert re.search(reason, result.z2_reason)
    assert len(result.hybrid_centres) > 100


def test_an_antiferromagnet_whose_energies_have_every_degeneracy():
    """Time reversal with a shift by one layer is a symmetry, and keeps θ = π; Z₂ has no meaning."""
    exchange = 0.1 * np.kron(PAULI[2], np.kron(np.eye(2), PAULI[2]))
    model = on_site(models.supercell(STRONG, (1, 1, 2)), exchange)
    assert "time reversal is broken" in compute_topology(model, occupied=4).z2_reason


@pytest.mark.parametrize("seed", range(3))
def test_the_noise_of_an_unsymmetrised_model_is_tolerated(seed):
    rng = np.random.default_rng(seed)
    noise = 3e-4 * rng.normal(size=(*STRONG.hamiltonian.shape, 2)) @ (1, 1j)
    hamiltonian = STRONG.hamiltonian + noise + noise[::-1].conj().swapaxes(1, 2)
    centres = 0.03 * rng.normal(size=(4, 3))
    model = Model.from_arrays(np.eye(3), STRONG.rvectors, hamiltonian, centres=centres)
    result = compute_topology(model, occupied=2)
    assert result.z2.tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize("axes", SHEARS)
@pytest.mark.parametrize(("mass", "z2"), [(-0.3, 1), (0.3, 0)])
def test_a_layer_has_one_index(mass, z2, axes):
    layer = models.relabel_axes(models.dirac(mass, np.array([1, 1, 0]), np.array([1, 1, 0])), axes)
    result = compute_topology(layer)
    assert (result.z2.tolist(), result.dimensions, len(result.plane_names)) == ([z2], 2, 1)


@pytest.mark.parametrize("axes", SHEARS)
@pytest.mark.parametrize("number", [1, -1, 2])
def test_chern_stacks(number, axes):
    """The sign is tied to the curvature by test_chern_numbers_are_those_of_the_users_axes."""
    model = models.relabel_axes(chern_stack(number), axes)
    result = compute_topology(model)
    expected = round(np.linalg.det(axes)) * axes @ (0, 0, number) * -1
    assert result.chern_numbers.tolist() == expected.tolist()
    assert result.plane_chern_numbers.tolist() == np.repeat(expected, 2).tolist()
    assert result.z2 is None
    with pytest.raises(UndefinedError, match="w90conn topology"):
        compute_theta(model)


def test_the_centres_include_the_position_matrix():
    """Their sum, averaged over the loops and planes, is the Berry phase of the exact connection."""
    model = models.random_model(1)
    phase = w90conn.compute_polarization(model, occupied=2, tol=1e-6).berry_phases[1]
    means = []
    for height in np.arange(6) / 6:
        result = compute_topology(model, occupied=2, plane=f"k3={height}")
        sums = 2 * np.pi * result.hybrid_centres.sum(axis=1)
        offsets = (sums - phase + np.pi) % (2 * np.pi) - np.pi
        means.append(np.mean(offsets[:-1]))
    assert abs(np.mean(means)) < 2e-3
    without = w90conn.compute_polarization(point_like(model), occupied=2).berry_phases[1]
    assert angle_between(without, phase) > 1e-2


def test_the_centres_do_not_depend_on_labels_or_on_the_mesh():
    model, plane = models.random_model(2), [(0.1, 0.2, 0.3), (1, -1, 0), (0, 0, 1)]
    moved = models.move_functions(model, np.arange(12).reshape(4, 3) % 5 - 2)
    coarse = compute_topology(moved, occupied=2, plane=plane)
    fine = compute_topology(model, occupied=2, plane=plane, mesh=60)
    assert len(fine.loop_positions) > 60
    for row in (0, -1):
        assert largest_move(coarse.hybrid_centres[row], fine.hybrid_centres[row]) < 2e-4


@pytest.mark.parametrize(
    "plane",
    ["k4=0", "k1=x", "k1=1/0", "1 2 3", "0 0 0 2 0 0 0 1 0", "0 0 0 1 0 0 1 0 0", "nan " * 9],
)
def test_a_plane_that_is_none(plane):
    with pytest.raises(InputError, match="--plane"):
        compute_topology(STRONG, plane=plane)


def test_theta_is_held_against_the_strong_index(monkeypatch):
    result = compute_theta(STRONG, verify=True)
    assert (result.verify_z2.tolist(), result.theta_quantised) == ([1, 0, 0, 0], "pi")
    magnetic = compute_theta(fu_kane_mele(2.0), verify=True)
    assert (magnetic.verify_z2, magnetic.theta_quantised) == (None, None)
    monkeypatch.setattr(indices, "plane_z2", lambda sheet: 0)
    with pytest.raises(UndefinedError, match="ν₀ = 0"):
        compute_theta(STRONG, verify=True)


def test_pairs_of_planes_that_disagree_give_no_index(monkeypatch):
    answers = iter([1, 0, 1, 0, 1, 1] * 2)
    monkeypatch.setattr(indices, "plane_z2", lambda sheet: next(answers))
    assert "disagree" in compute_topology(STRONG).z2_reason


def test_a_stopped_run_keeps_its_finished_planes():
    labels = []

    def stop_on_the_third_plane(label, done, total):
        if label.endswith("k2 = 0"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        compute_topology(STRONG, checkpoint="c", progress=stop_on_the_third_plane)
    resumed = compute_topology(STRONG, checkpoint="c", progress=lambda x, *_: labels.append(x))
    assert labels[0] == "Wilson loops on k2 = 0"
    assert resumed.to_dict() == compute_topology(STRONG).to_dict()


@pytest.mark.parametrize("kind", ["weak", "strong", "mixed", "sites", "chern"])
def test_against_z2pack(kind):
    """Z2Pack 2.2 takes +arg for the centres: it puts a bond from 0 to ¼ at −⅛."""
    z2pack = package("z2pack")
    logging.getLogger("z2pack").setLevel(logging.ERROR)
    masses = np.full((2, 2, 2), 1.5)
    masses[1, 0, 1], masses[0, 1, 1] = -0.6, -0.8 if kind == "weak" else 1.5
    model = {
        "weak": models.dirac_with_masses(masses, ONES),
        "strong": STRONG,
        "mixed": models.supercell(models.dirac_with_masses(masses, ONES), (1, 1, 2)),
        "sites": fu_kane_mele(np.pi),
        "chern": chern_stack(2),
    }[kind]
    ours, series = compute_topology(model), Series(model.rvectors, model.hamiltonian)
    system = z2pack.hm.System(
        lambda k: series.at(np.array([k]))[0],
        pos=model.centres @ np.linalg.inv(model.lattice),
        bands=ours.n_occupied,
    )
    for i in (1, 2, 5):
        origin, sweep, loop = ours.plane_origins[i], ours.plane_sweeps[i], ours.plane_loops[i]
        span = 1 if kind == "chern" else 0.5
        theirs = z2pack.surface.run(
            system=system,
            surface=lambda s, t, o=origin, a=span * sweep, b=loop: o + s * a + t * b,
            iterator=(40, 50, 70),
        )
        if kind == "chern":
            assert -round(z2pack.invariant.chern(theirs)) == ours.plane_chern_numbers[i]
        else:
            assert z2pack.invariant.z2(theirs) == ours.plane_z2[i]
        for s, centres in zip(theirs.t, theirs.wcc, strict=True):
            same = (ours.loop_planes == i) & np.isclose(ours.loop_positions, span * s)
            for row in ours.hybrid_centres[same]:
                assert largest_move(row, np.sort(-np.array(centres) % 1)) < 3e-3
