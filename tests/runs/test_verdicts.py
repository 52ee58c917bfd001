"""A verdict is given only where the files decide it."""

import crystals
import models
import numpy as np
import pytest
import verdicts
from support import CASES, EXAMPLES, angle_between, needs, save_model
from wannier import write_overlap_run

import w90conn
from w90conn import InputError, UndefinedError, compute_theta, compute_topology
from w90conn.facts import FILLING, Fact, Reading


def refusal(task, *arguments, **options):
    with pytest.raises(w90conn.W90ConnError) as caught:
        task(*arguments, **options)
    return caught.value


def test_a_rival_stops_only_the_answers_that_it_would_change():
    fact = Fact(FILLING, Reading(2, "one file"), (Reading(4, "another"),))
    assert fact.settled("x", lambda rival: rival % 2) == 2
    with pytest.raises(InputError, match=r"2 \(from one file\); or 4 \(from another\).*--occupied"):
        fact.settled("x")


@pytest.mark.parametrize("name", ["afm_plus", "gaas", "insb_ti"])
def test_ordinary_runs_need_no_flag_and_draw_no_warning(name):
    result = w90conn.describe(EXAMPLES / name / name)
    assert result.warnings == ()
    assert result.facts["filling"]["value"] == result.n_wann // 2
    assert all(fact["rivals"] == [] for fact in result.facts.values())


def test_the_valence_bands_of_a_topological_insulator_give_its_index_but_no_theta(cli, case):
    folder = case("valence_only_ti")
    outcome = cli(folder, "--verify", "--json")
    assert (outcome.status, outcome.json["error"]) == (3, "singular-wannier-gauge")
    assert "may be topological" in outcome.json["message"]
    result = compute_topology(folder)
    assert (result.z2.tolist(), result.loops_from) == ([1, 0, 0, 0], "overlaps")
    assert "not one of its own" in str(refusal(compute_topology, folder, plane="k3=0.123"))


def test_a_singular_gauge_is_remembered_by_a_model_and_by_an_export():
    run = CASES / "valence_only_ti"
    w90conn.export_tb(run, "all_tb.dat", functions="all")
    model = w90conn.load_model(run)
    for task, subject in (
        (compute_theta, model),
        (compute_theta, "all"),
        (compute_topology, "all"),
    ):
        assert refusal(task, subject, occupied=2).code == "singular-wannier-gauge"
    assert compute_topology(model).z2.tolist() == [1, 0, 0, 0]  # from its overlaps, as for the seed


@pytest.mark.parametrize("divisions", [5, 8, 12])
def test_no_mesh_is_fine_enough_to_hide_a_singular_gauge(divisions):
    """Projections that break time reversal have a smooth gauge, and then θ must be π."""
    model = crystals.strong(np.random.default_rng(divisions)).model
    noise = np.random.default_rng(0).normal(size=(4, 2, 2)) @ (1, 1j)
    for i, trial in enumerate([np.eye(4)[:, 2:] + 1e-3 * noise, noise]):
        seed = write_overlap_run(f"x{i}", model, (divisions,) * 3, trial, 2, spinors=True)
        try:
            result = compute_theta(seed, occupied=2, tol=1e-2)
        except UndefinedError as error:
            result = error.code
        if result != "singular-wannier-gauge":
            assert angle_between(result.theta, np.pi) < min(3 * result.theta_model_error, 1.5)


def test_chern_numbers_come_from_the_overlaps():
    assert compute_topology(CASES / "valence_only_chern").chern_numbers.tolist() == [0, 0, 1]


@pytest.mark.parametrize("task", [compute_theta, compute_topology])
def test_centres_alone_say_nothing_without_empty_bands(task):
    assert refusal(task, CASES / "valence_only_ti_hr").code == "no-empty-bands"


@pytest.mark.parametrize("suffixes", [(".win", ".chk", ".eig", ".mmn"), (".win", "_tb.dat")])
def test_an_ordinary_valence_run_keeps_working(example, suffixes):
    result = compute_theta(example("gaas_val", *suffixes))
    assert abs(result.theta) < 1e-4
    assert result.warnings == ()


def test_verify_does_not_claim_a_second_gauge_where_there_is_none():
    assert compute_theta(EXAMPLES / "gaas_val", verify=True).verify_verdict == "inconclusive"


def test_sources_that_disagree_are_listed(cli, case):
    folder = case("numoccupied_overrides_fermi")
    outcome = cli(folder, "--json")
    assert (outcome.status, outcome.json["fact"]) == (2, "filling")
    sources = " ".join(reading["source"] for reading in outcome.json["readings"])
    assert "NumOccupied" in sources
    assert "E_FERMI" in sources
    assert angle_between(compute_theta(folder, fermi=0.0).theta, np.pi) < 2e-4


def test_an_unusual_oxidation_state_does_not_make_a_metal_an_insulator():
    error = refusal(compute_theta, CASES / "unusual_valence")
    assert error.code == "occupation"
    assert "a metal" in str(error)


@pytest.mark.parametrize("name", ["afm_axion", "bare_afm_axion", "layer_model_refused"])
def test_an_axion_insulator_with_one_site_a_layer(name):
    assert angle_between(compute_theta(CASES / name, tol=1e-3).theta, np.pi) < 2e-3


def test_unknown_centres_give_no_theta_that_depends_on_them(example):
    error = refusal(compute_theta, example("afm_plus", "_hr.dat"), occupied=8, tol=1e-2)
    assert error.code == "bad-centres"
    assert "--centres" in str(error)


def test_a_strong_hopping_on_the_longer_bond_is_not_repaired():
    result = compute_theta(CASES / "repair_spoils", occupied=2, spin="spinors")
    assert result.theta == pytest.approx(0.6867, abs=2e-4)
    assert "moved" not in result.centres_from


def test_a_weakly_coupled_stack_keeps_its_strong_index():
    result = compute_topology(CASES / "weak_stack", occupied=2)
    assert (result.dimensions, result.z2.tolist()) == (3, [1, 1, 1, 1])
    layer = compute_topology(CASES / "weak_stack", occupied=2, dimensions=2)
    assert (layer.dimensions, layer.facts["dimensions"]["source"]) == (2, "--dimensions")


def test_theta_of_a_slab_is_not_wrapped():
    result = compute_theta(CASES / "slab_branch", occupied=12)
    assert result.theta_times_height == pytest.approx(-16.549, abs=3e-3)


def test_two_uncoupled_spins_listed_in_different_cells_are_one_layer():
    layers = (crystals.layer(np.random.default_rng(seed)) for seed in range(20))
    layer = next(layer for layer in layers if layer.z2 == (1,))
    apart = models.move_functions(layer.model, np.outer([0, 1, 1, 0], [0, 0, 1]))
    assert compute_theta(apart, tol=1e-3).theta == pytest.approx(0, abs=2e-3)


def test_a_deep_gap_at_half_filling_does_not_make_a_typed_metal_an_insulator():
    metals = (crystals.metal(np.random.default_rng(seed)).model for seed in range(9))
    error = refusal(compute_theta, next(model for model in metals if model.n_wann == 4))
    assert "or a metal (from its zero of energy" in str(error)


@needs("wannier90.x")
def test_the_like_layers_of_a_slab_do_not_pass_for_its_two_spins(tmp_path):
    outcomes = verdicts.judge(next(verdicts.cases(141)), tmp_path, [("_hr.dat", "wt.in")])
    assert [x.verdict for x in outcomes] == [verdicts.RIGHT] * 3


def test_the_error_of_a_position_matrix_does_not_break_time_reversal():
    assert compute_topology(CASES / "false_tr_broken_gauge").z2.tolist() == [1, 1, 1, 1]


def test_a_real_hamiltonian_is_said_to_have_no_spin():
    result = compute_topology(CASES / "false_tr_broken_spinless", occupied=2)
    assert result.z2 is None
    assert "no spin" in result.z2_reason
    assert "broken" not in result.z2_reason


def test_a_weak_antiferromagnet_gets_an_index_only_on_the_users_word(cli, case):
    folder = case("weak_afm_called_ti")
    result = compute_topology(folder)
    assert (result.z2, result.theta_by_symmetry) == (None, None)
    assert "w90conn theta" in cli("topology", folder).out
    stated = cli("topology", folder, "--time-reversal", "yes", "--json").json
    assert stated["z2"][0] == 1
    assert stated["facts"]["time_reversal"]["source"] == "--time-reversal yes"


def test_a_trivial_index_is_not_called_a_trivial_crystal(cli):
    seed = save_model(crystals.ordinary(np.random.default_rng(0)).model, "x")
    assert "Z₂-trivial" in cli("topology", seed).out
    assert cli("topology", seed, "--time-reversal", "no", "--json").json["z2"] is None


@pytest.mark.parametrize(
    ("plane", "chern"), [("k3=0", -1), ("k3=0.5", 0), ("0 0 0, 0 1 0, 1 0 0", 1), ("k3=0.25", None)]
)
def test_a_plane_needs_only_its_own_gap(plane, chern):
    run = CASES / "weyl_plane_refused"
    if chern is None:
        assert refusal(compute_topology, run, plane=plane).code == "gap-closes"
    else:
        result = compute_topology(run, plane=plane)
        assert (result.plane_chern_numbers.tolist(), result.chern_numbers) == ([chern], None)


@needs("wannier90.x")
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(crystals.KINDS)), ids=list(crystals.KINDS))
def test_every_kind_of_crystal_through_wannier90(seed, tmp_path):
    for i, case in enumerate(verdicts.cases(seed)):
        if case.kind == "weyl" and not case.has_empty_bands:
            continue  # Wannier90 itself fails on bands that touch those above them
        every, folder = verdicts.subsets(case), tmp_path / str(i)
        folder.mkdir()
        chosen = [every[n] for n in np.random.default_rng(seed).permutation(len(every))[:2]]
        outcomes = list(verdicts.judge(case, folder, chosen))
        assert len(outcomes) == 5
        assert [x for x in outcomes if x.verdict == verdicts.WRONG] == []
