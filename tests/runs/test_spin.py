"""What a band holds, how many electrons there are, and when θ is not a crystal's response.

tests/data/cases/README.md says where the reference values come from.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import models
import numpy as np
import pytest
from support import CASES, EXAMPLES, edit
from wannier import set_keywords

import w90conn
from w90conn import InputError, compute_polarization, compute_theta, describe
from w90conn.filling import electron_counts
from w90conn.formats.projections import parse_projections
from w90conn.formats.realspace import read_tb, write_tb

ONE_ELECTRON = (-0.5007, -0.4005, -0.5507)


def named(name):
    Path(name).parent.mkdir(exist_ok=True)
    for path in (CASES / "fleur_WF2").iterdir():
        shutil.copyfile(path, name + path.name.removeprefix("WF2"))
    return name


@pytest.mark.parametrize("name", ["fleur_WF2", "num_elec_per_state"])
def test_one_electron_a_band(case, name):
    assert compute_polarization(case(name)).polarization == pytest.approx(ONE_ELECTRON, abs=1e-4)


@pytest.mark.parametrize(
    ("names", "spin"),
    [
        (["up"], "one channel"),
        (["m_spinup"], "one channel"),
        (["wannier90.2"], "one channel"),
        (["x.dn"], "one channel"),
        (["BaTiO3_up"], "degenerate"),
        (["WF1"], "degenerate"),
        (["setup"], "degenerate"),
        (["run1", "run2"], "degenerate"),
        (["WF1", "WF2"], "one channel"),
        (["Fe_up", "Fe_down"], "one channel"),
        (["UP/x", "DN/x"], "one channel"),
    ],
)
def test_names_and_siblings(names, spin):
    result = describe(next(iter([named(name) for name in names])), occupied=2)
    assert result.spin == spin
    assert result.spin_from


def test_two_polarizations_are_not_two_spin_channels():
    up, down = named("BaTiO3_up"), named("BaTiO3_down")
    edit("BaTiO3_down.win", r"^C +0\.35", "C 0.33")
    result = compute_polarization(up, occupied=2)
    assert result.polarization == pytest.approx(2 * np.array(ONE_ELECTRON), abs=2e-4)
    assert (result.spin, result.warnings) == ("degenerate", ())
    with pytest.raises(InputError, match="atoms differ"):
        compute_theta([up, down])


def test_the_spin_can_be_stated(cli):
    seed = named("WF2")
    assert cli("polarization", seed, "--spin", "degenerate", "--json").json["spin_degeneracy"] == 2
    assert cli("polarization", seed, "--spin", "up", "--spin-degeneracy", 2).status == 2
    set_keywords(seed, spinors="true")
    assert "contradicts" in cli("info", seed, "--spin", "degenerate").err


@pytest.mark.parametrize("words", [["--occupied", "2,4"], ["--occupied", 2, "--occupied", 4]])
def test_each_channel_has_its_own_count(cli, case, words):
    folder = case("two_channel_counts")
    result = cli(folder / "wannier90.up", folder / "wannier90.dn", *words, "--json").json
    assert [channel["n_occupied"] for channel in result["channels"]] == [2, 4]
    assert result["theta"] == pytest.approx(-1.16349, abs=1e-4)


def test_a_repeated_option_is_not_dropped_in_silence(cli):
    seed = named("x")
    for option, values in (("--occupied", (1, 2)), ("--fermi", (9, 0))):
        outcome = cli("info", seed, option, values[0], f"{option}={values[1]}", "--json")
        assert f"{option} is given more than once" in outcome.err
        assert outcome.json["n_occupied"] == 2
    assert cli(seed, "--occupied", "2,4").status == 2


def test_two_channels_share_their_electrons(example):
    """The bands of GaAs, split by 2 eV and with 7 electrons: a half metal, as SrMnO₃ is."""
    tb = read_tb(example("gaas", ".win", "_tb.dat") + "_tb.dat")
    set_keywords("gaas", dis_froz_max=None)
    edit("gaas.win", "Ga", "Zn", count=0)
    for name in ("x_up", "x_down"):
        shutil.copyfile("gaas.win", f"{name}.win")
        write_tb(f"{name}_tb.dat", tb)
        tb.hamiltonian[len(tb.rvectors) // 2] += 2 * np.eye(8)
    with pytest.raises(InputError, match=r"4 bands \(from the electron count.*or a metal"):
        compute_theta("x_up")  # the s and p functions of Zn may also stand for its semicore
    with pytest.raises(InputError, match=r"fill 3 or .* bands, and no gap lies there"):
        compute_theta("x_down")


@pytest.mark.parametrize(
    ("atoms", "lines", "spinors", "count"),
    [
        ("Bi Bi Se Se Se", ["Bi:p", "Se:p"], True, {18}),
        ("Sr Mn O O O", ["Mn:d", "O:p"], False, {21}),
        ("Cr Cr O O O", ["Cr:d", "O:s;p"], True, {30}),
        ("Mo S S", ["Mo:s;d", "S:p"], True, {14}),
        ("Sr Ti O O O", ["Ti:d"], False, set()),
        ("Bi Fe O O O", ["Fe:d", "O:p"], False, {17, 23, 25}),
        ("Ga As", ["Ga:sp3;d", "As:sp3"], False, {8, 18}),
        ("C C", ["C:pz"], False, set()),
        ("H", ["H:s", "H:s"], False, set()),
    ],
)
def test_electron_counts(atoms, lines, spinors, count):
    symbols, lattice = tuple(atoms.split()), 12 * np.eye(3)
    places = np.outer(np.arange(len(symbols)), [2.0, 1, 0])
    listed = list(zip(symbols, places, strict=True))
    projections = parse_projections(lines, lattice, listed, spinors=spinors, length_unit=1)
    centres = [projection.centre for projection in projections]
    model = w90conn.Model.from_arrays(lattice, [[0, 0, 0]], [np.eye(len(centres))], centres=centres)
    model = replace(model, symbols=symbols, atoms_cart=places)
    assert electron_counts(model, projections, spinors=spinors) == count


def test_theta_without_spin_is_called_the_models_error(case):
    def says_so(result):
        return any("time reversal" in text and "model's error" in text for text in result.warnings)

    seed = case("spinless_nonzero_theta")
    result = compute_theta(seed)
    assert result.theta == pytest.approx(1.43e-4, abs=3e-6)
    assert says_so(result)
    assert not says_so(compute_theta(seed, spin="spinors"))
    assert not says_so(compute_theta(EXAMPLES / "gaas_val"))


@pytest.mark.parametrize("height", [20, 40])
def test_a_layer_gets_theta_times_its_height(cli, case, height):
    seed = case("layer_vacuum") / f"c{height}"
    result = cli(seed, "--json").json
    assert (result["dimensions"], result["layer_height"]) == (2, height)
    assert result["theta_times_height"] == pytest.approx(-6.483, abs=3e-3)
    assert "This is a layer" in cli(seed).out


def test_a_layer_is_found_in_sheared_axes_and_through_noise():
    layer = w90conn.load_model(CASES / "layer_vacuum/c20")
    noise = np.full((2, 4, 4), 1e-4)
    noisy = w90conn.Model.from_arrays(
        layer.lattice,
        np.vstack([layer.rvectors, [[0, 0, 1], [0, 0, -1]]]),
        np.vstack([layer.hamiltonian, noise]),
        centres=layer.centres,
    )
    for model in (layer, noisy):
        sheared = models.relabel_axes(model, np.array([[1, 0, 1], [0, 1, 0], [1, 1, 2]]))
        assert compute_theta(sheared, tol=1e-3).layer_height == pytest.approx(20)
    assert compute_theta(w90conn.fu_kane_mele(1.0), mesh=4).dimensions == 3
    assert compute_theta(w90conn.ssh(), mesh=4).dimensions == 1
