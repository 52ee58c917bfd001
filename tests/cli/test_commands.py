"""The interface that scripts rely on."""

import errno
import os
import subprocess
from pathlib import Path

import click
import models
import numpy as np
import pytest
from support import EXAMPLES, PROGRAM, TB_FILES, save_model

import w90conn
from w90conn.cli.commands import Numbers
from w90conn.cli.commands import cli as commands

KEYS = {
    "theta",
    "theta_error",
    "converged",
    "n_wann",
    "n_occupied",
    "n_kpoints",
    "min_direct_gap",
    "min_singular_value",
    "source",
    "positions",
}


@pytest.fixture
def fkm(example):
    return example("fkm_half_pi")


def test_the_report_fits_one_screen_and_says_what_matters(cli, fkm):
    outcome = cli(fkm)
    assert outcome.status == 0
    assert len(outcome.out.splitlines()) <= 24
    for words in (
        "fkm_half_pi_tb.dat",
        "tight-binding model",
        "2 bands",
        "eV direct",
        "σ_min",
        "0.6628",
        "0.2109",
        "ps/m",
        "not of the ab initio model",
    ):
        assert words in outcome.out
    assert "Wannier90" not in outcome.out
    assert "warning" not in outcome.err
    assert sorted(os.listdir()) == ["fkm_half_pi.w90conn.h5", "fkm_half_pi_tb.dat"]


@pytest.mark.parametrize(
    "words",
    [
        ["fkm_half_pi", "--mesh", "6", "--json"],
        ["theta", "--json", "--mesh", "6", "6", "6", "fkm_half_pi"],
        ["--mesh=6", "--json", "fkm_half_pi_tb.dat"],
        [".", "--json", "--mesh", "6,6,6"],
    ],
)
def test_spellings(cli, fkm, words):
    result = cli(*words).json
    assert set(result) >= KEYS
    assert result["theta"] == w90conn.compute_theta(fkm, mesh=6).theta


def test_a_compressed_file_names_its_run(cli):
    result = cli("info", EXAMPLES / "insb_ti/insb_ti_tb.dat.xz", "--json").json
    assert (result["n_occupied"], result["gap_bands"], len(result["centres"])) == (8, [2, 8], 16)


def test_trial_files_and_earlier_results(cli, example):
    seed = example("fkm_pi")
    typed = cli(seed, "--trial", EXAMPLES / "fkm/paper_trial.txt", "--mesh", 10, "--json").json
    assert typed["theta"] - np.pi == pytest.approx(0.5508, abs=1e-4)
    assert (
        cli(seed, "--trial", "fkm_pi.w90conn.h5", "--mesh", 10, "--json").json["theta"]
        == typed["theta"]
    )
    Path("far.txt").write_text("1 1 1 0 2 0 0\n1 2 -1 0 2 0 0\n2 3 1\n2 4 1\n")
    assert cli(seed, "--trial", "far.txt", "--json").json["theta"] == pytest.approx(np.pi, abs=1e-4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--tol", "0"], "--tol"),
        (["--tol", "nan"], "--tol"),
        (["--mesh", "0"], "--mesh"),
        (["--mesh", "4", "4"], "--mesh"),
        (["--mesh", "9999"], "at most"),
        (["--mesh", "4.5"], "--mesh"),
        (["--occupied", "0"], "--occupied"),
        (["--occupied", "5"], "only 4"),
        (["--threads", "-1"], "--threads"),
        (["--max-points", "inf"], "--max-points"),
        (["--trial", "wannier:1-3"], "3 trial orbitals for 2"),
        (["--trial", "wannier:4-5"], "from 1 to 4"),
        (["--trial", "wannier:x"], "as in 1-4"),
        (["--trial", "amn"], "is missing"),
        (["--trial", "nothing"], "no such file"),
        (["--trial", "fkm_half_pi_tb.dat"], "line 1"),
        (["--source", "mmn"], "is missing"),
        (["-o", "fkm_half_pi_tb.dat"], "input file"),
        (["-o", "no/such/folder.h5"], "cannot be written"),
        (["-o", "."], "folder"),
        (["--unheard-of"], "No such option"),
    ],
)
def test_bad_usage_gives_status_2(cli, fkm, words, message):
    before = Path("fkm_half_pi_tb.dat").read_bytes()
    outcome = cli(fkm, *words)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert os.listdir() == ["fkm_half_pi_tb.dat"]
    assert Path("fkm_half_pi_tb.dat").read_bytes() == before


@pytest.mark.parametrize("value", ["nan", "inf", "-1e300", "1e300", "1e-300", "9" * 400])
def test_no_option_takes_an_absurd_number(cli, fkm, value):
    numbers = (click.types.FloatParamType, click.types.IntParamType, Numbers)
    for name, command in commands.commands.items():
        for option in (x for x in command.params if isinstance(x.type, numbers)):
            flag = option.opts[-1]
            outcome = cli(name, fkm, flag, value)
            assert (outcome.status, flag in outcome.err) == (2, True), (name, flag)
    assert os.listdir() == ["fkm_half_pi_tb.dat"]


@pytest.mark.parametrize(
    "options",
    [{"window": np.array([0, 1e308])}, {"cut": np.float32("nan")}, {"fermi": 1j}, {"cut": 10**400}],
)
def test_nor_does_the_library(options):
    with pytest.raises(w90conn.InputError, match="finite real numbers"):
        w90conn.compute_bands(w90conn.fu_kane_mele(1.0), surface=True, **options)


@pytest.mark.parametrize("name", sorted(set(commands.commands) - {"converge", "plot"}))
def test_every_command_of_one_model_checks_the_cut_of_a_film(cli, fkm, name):
    field = ["--exchange", "all=x", "--parameter", 0, 1] * (name == "sweep")
    for words, message in (
        (["--cells", 0], "--cells must be a positive whole number"),
        (["--layers", 2, "--cells", 2], "use only one"),
        (["--cells", 2, "--cut", 0.5, "--miller", 0, 0, 0], "not all zero"),
        (["--cells", 2, "--electric-field", "strong"], "one number in V/Å"),
    ):
        outcome = cli(name, fkm, *words, *field)
        assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_what_cuts_no_film_refuses_a_thickness():
    with pytest.raises(w90conn.InputError, match="--cells"):
        w90conn.compute_pump(w90conn.fu_kane_mele, range(5), cells=2)
    with pytest.raises(w90conn.InputError, match="--cells"):
        w90conn.compute_convergence([EXAMPLES / "gaas"] * 2, cells=2)


def test_an_undefined_theta_gives_status_3_and_no_number(cli):
    outcome = cli(
        save_model(models.undefined(0).model, "x"),
        "--occupied",
        models.undefined(0).n_occupied,
        "--json",
    )
    assert outcome.status == 3
    assert set(outcome.json) == {"error", "message", "kpoint", "chern_numbers"}
    assert os.listdir() == ["x_tb.dat"]


def test_a_missed_tolerance_gives_status_4_and_a_marked_estimate(cli, fkm):
    outcome = cli(fkm, "--tol", "1e-12", "--max-points", "2e4")
    assert outcome.status == 4
    assert "NOT CONVERGED" in outcome.out
    assert not w90conn.load_result("fkm_half_pi.w90conn.h5").converged
    assert cli(fkm, "--mesh", 4).status == 0
    assert cli(fkm, "--mesh", 4, "--tol", 1e-4).status == 4


def test_a_full_disk_keeps_the_old_result_and_prints_the_new_one(cli, fkm, monkeypatch):
    cli(fkm, "--mesh", 4)
    before = Path("fkm_half_pi.w90conn.h5").read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    outcome = cli(fkm, "--json", "--checkpoint-interval", 0)
    assert outcome.status == 2
    assert outcome.json["theta"] == pytest.approx(0.6628194, abs=1e-4)
    assert outcome.err.count("going on without a checkpoint") == 1
    assert Path("fkm_half_pi.w90conn.h5").read_bytes() == before
    assert len(os.listdir()) == 2


def test_connection_json(cli, fkm):
    Path("k.txt").write_text("# two points\n0.1 0.2 0.3\n0.25, 0, 0.5\n")
    result = cli("connection", fkm, "--kpoints", "k.txt", "--json").json
    expected = w90conn.compute_connection(fkm, kpoints=[[0.1, 0.2, 0.3], [0.25, 0, 0.5]]).connection
    np.testing.assert_array_equal(np.array(result["connection"]) @ (1, 1j), expected)
    assert expected.shape == (2, 3, 2, 2)
    assert cli("connection", fkm, "--kpoints", "k.txt", "-o", "k.txt").status == 2


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["info"], "gaps (eV)"),
        (["topology"], "There is no Z₂ index: time reversal is broken"),
        (["theta", "--mesh", 6, "--method", "finite-difference", "--verify"], "independent gauge"),
        (["theta", "fkm_half_pi", "--mesh", 6], "sum of two channels"),
        (["connection", "--path"], "along G X"),
        (["compare", "--mesh", 6, "--meshes", 4, 6], "'Exact' means"),
        (["export", "--mesh", 4], "fkm_half_pi_occupied_tb.dat"),
        (["export", "--functions", "all", "-o", "whole"], "whole_tb.dat"),
        (["polarization", "--mesh", 6], "spin degeneracy 1"),
        (["sweep", "fkm_half_pi", "--parameter", -0.5, 0.5, "--mesh", 6], "dθ/dλ"),
    ],
)
def test_every_command_reports_stores_and_plots(cli, fkm, words, expected):
    outcome = cli(words[0], fkm, *words[1:], "-q", "--plot")
    assert outcome.status == 0, outcome.err
    assert expected in outcome.out
    drawn = set(Path().glob("*.png"))
    assert drawn
    for result in Path().glob("*.h5"):
        assert set(cli("plot", result, "--format", "pdf").out.split()) == {
            f"{path.stem}.pdf" for path in drawn
        }


def test_an_ascii_terminal(example):
    command = [*PROGRAM, example("gaas", *TB_FILES), "--mesh", "4"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert done.returncode == 0
    assert b"theta = " in done.stdout


def test_a_value_may_be_negative(cli, fkm):
    assert cli("info", fkm, "--fermi", "-0.01", "--json").json["n_occupied"] == 2
