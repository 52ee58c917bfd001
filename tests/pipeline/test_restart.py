"""Finished work is reused wherever it fits, and is never lost or mixed."""

import errno
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import h5py
import models
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CASES, KRAMERS_PAIR, ROOT, save_model

import w90conn
from w90conn import compute_theta, fu_kane_mele
from w90conn.cli.console import Console
from w90conn.driver.checkpoint import digest
from w90conn.model.compact import make_compact
from w90conn.zone.integration import integrands

SEARCH = {"scanning the gap", "finding trial orbitals", "checking the gauge"}
MODEL = fu_kane_mele(2.5)


class Stop(KeyboardInterrupt):
    pass


class Watch:
    """Records the labels of a run's progress, and can stop it in the middle of one."""

    def __init__(self, stop_in=None):
        self.labels, self.stop_in = set(), stop_in

    def __call__(self, label, done, total):
        self.labels.add(label)
        if self.stop_in and label.endswith(self.stop_in) and 2 * done >= total:
            raise Stop


@pytest.fixture
def watch(monkeypatch):
    """The same for commands."""
    watcher = Watch()
    monkeypatch.setattr(Console, "progress", lambda self, *step: watcher(*step))
    return watcher


@pytest.fixture
def points(monkeypatch):
    """The sizes of the batches on which the density of θ is evaluated."""
    real, sizes = integrands.InGauge.__call__, []

    def counted(self, axes):
        sizes.append(np.prod([len(axis) for axis in axes]))
        return real(self, axes)

    monkeypatch.setattr(integrands.InGauge, "__call__", counted)
    return sizes


@contextmanager
def as_if_written_so(name):
    """Edit a stored file, and then give it the checksum that the manual describes."""
    with h5py.File(name, "r+") as file:
        yield file
    content = Path(name).read_bytes()
    checksum = hashlib.sha256(content[512:]).hexdigest().encode()
    Path(name).write_bytes(re.sub(rb"[0-9a-f]{64}", checksum, content, count=1))


def interrupted(model=MODEL, **options):
    with pytest.raises(Stop):
        compute_theta(model, checkpoint="c", progress=Watch("pass 2"), threads=1, **options)


def test_a_resumed_run_repeats_no_work(points):
    whole = compute_theta(MODEL, tol=1e-6)
    interrupted(tol=1e-6)
    points.clear()
    resumed = compute_theta(MODEL, tol=1e-6, checkpoint="c", progress=(seen := Watch()))
    assert resumed.to_dict() == whole.to_dict()
    assert not seen.labels & {*SEARCH, "integrating, pass 1"}
    assert sum(points) < whole.n_kpoints - whole.convergence[0, 0]


@pytest.mark.parametrize("change", ["model", "trial", "damage"])
def test_work_on_other_inputs_is_never_used(change):
    interrupted(tol=1e-6)
    if change == "damage":
        Path("c").write_bytes(Path("c").read_bytes()[:-2000])
    before = Path("c").read_bytes()
    model = fu_kane_mele(2.5 + 1e-9 * (change == "model"))
    options = {"tol": 1e-6} | ({"trial": KRAMERS_PAIR} if change == "trial" else {})
    result = compute_theta(model, checkpoint="c", progress=(seen := Watch()), **options)
    assert result.to_dict() == compute_theta(model, **options).to_dict()
    assert {"checking the gauge", "integrating, pass 1"} <= seen.labels
    assert Path("c").read_bytes() == before


def test_a_resume_after_an_input_file_has_changed(cli, watch):
    watch.stop_in = "integrating"
    assert cli(save_model(MODEL, "x"), "--mesh", 60, "--threads", 1).status == 130
    watch.stop_in = None
    save_model(fu_kane_mele(np.pi / 2), "x")
    outcome = cli("x", "--mesh", 60, "--threads", 1, "--json")
    assert "resuming" not in outcome.err
    assert outcome.json["theta"] == pytest.approx(0.6628194, abs=1e-6)
    assert sorted(os.listdir()) == ["x.w90conn.h5", "x_tb.dat"]


@pytest.mark.parametrize(
    "words", [["--tol", 1e-7], ["--mesh", 9, 10, 11], ["polarization"], ["export", "--mesh", 4]]
)
def test_the_scan_and_the_gauge_serve_other_settings_and_commands(cli, watch, words):
    seed = save_model(models.relabel_axes(MODEL, np.array([[1, 0, 2], [0, 1, 0], [0, 0, 1]])), "x")
    assert cli(seed, "--tol", 1e-2).status == 0
    assert watch.labels >= SEARCH
    watch.labels.clear()
    reused = cli(*words, seed, "--json").json
    # A task that prefers the model's own functions certifies those, but needs no search.
    assert not watch.labels & (SEARCH - {"checking the gauge"} if words[0][0] != "-" else SEARCH)
    for path in Path().glob("*.h5"):
        path.unlink()
    assert cli(*words, seed, "--json").json == reused


@pytest.mark.parametrize("how", ["--fresh", "other code"])
def test_a_stored_error_bar_is_not_repeated(cli, watch, how):
    line = [save_model(MODEL, "x"), "--mesh", 20, "--json"]
    honest = cli(*line).json["theta_error"]
    with as_if_written_so("x.w90conn.h5") as file:
        for key in (key for key in file["stages"] if key.startswith("sum_on_mesh")):
            file["stages"][key]["error"][()] = 1e-9
        if how == "other code":
            file["stages"].attrs["code"] = "older"
    shutil.copy("x.w90conn.h5", "kept.h5")
    assert cli(*line, *[how] * (how == "--fresh")).json["theta_error"] == pytest.approx(honest)
    shutil.copy("kept.h5", "x.w90conn.h5")
    assert (cli(*line).json["theta_error"] == 1e-9) == (how == "--fresh")


def test_verify_never_meets_its_own_gauge_among_older_ones(cli):
    line = [save_model(MODEL, "x"), "--verify", "--tol", 1e-3, "--json"]
    first = cli(*line).json["min_singular_value"]
    with as_if_written_so("x.w90conn.h5") as file:
        stages = file["stages"]
        stages.attrs["code"] = "older"
        for key in [key for key in stages if key.startswith("find_gauge")]:
            if stages[key]["minima.readings.values"][0] == first:
                del stages[key]
    result = cli(*line).json
    assert result["min_singular_value"] != first
    assert 1e-9 < abs(result["verify_difference"]) < 3e-3


def test_a_higher_limit_carries_on_after_status_4(cli, points):
    line = [save_model(MODEL, "x"), "--tol", 1e-9, "--json"]
    stopped = cli(*line, "--max-points", 30_000)
    assert stopped.status == 4
    assert Path("x.w90conn.h5.checkpoint").exists()
    points.clear()
    finished = cli(*line)
    assert finished.status == 0
    assert sum(points) < finished.json["n_kpoints"] - stopped.json["n_kpoints"] / 4
    assert not list(Path().glob("*checkpoint*"))


@pytest.mark.slow
def test_jobs_with_other_settings_keep_their_own_checkpoints(cli, watch):
    seed, watch.stop_in = save_model(MODEL, "x"), "integrating"
    for mesh in (60, 70):
        assert cli(seed, "--mesh", mesh).status == 130
    kept = {path: path.read_bytes() for path in Path().glob("*.checkpoint")}
    assert len(kept) == 2
    watch.stop_in = None
    assert cli(seed, "--mesh", 8, "--checkpoint-interval", 0).status == 0
    assert {path: path.read_bytes() for path in Path().glob("*.checkpoint")} == kept
    for mesh, left in ((70, 1), (60, 0)):
        assert "resuming" in cli(seed, "--mesh", mesh).err
        assert len(list(Path().glob("*.checkpoint"))) == left


def test_a_checkpoint_never_replaces_another_kind_of_file():
    shutil.copy(ROOT / "tests/data/result_v1.h5", "result.h5")
    Path("notes.txt").write_text("keep me")
    for name in ("result.h5", "notes.txt"):
        before = Path(name).read_bytes()
        compute_theta(MODEL, mesh=8, checkpoint=name, checkpoint_interval=0)
        assert Path(name).read_bytes() == before


def test_an_export_that_cannot_be_written_keeps_its_work(cli, watch, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    line = ["export", save_model(MODEL, "x"), "--mesh", 6]
    with monkeypatch.context() as patch:
        patch.setattr(np, "savetxt", full)
        assert cli(*line).status == 2
    watch.labels.clear()
    assert "resuming" in cli(*line).err
    assert not watch.labels & {*SEARCH, "integrating, pass 1"}
    assert Path("x_occupied_tb.dat").exists()


@given(st.integers(0, 10**6))
def test_axes_cells_and_keys_do_not_hang_on_rounding(seed):
    rng = np.random.default_rng(seed)
    model = w90conn.load_model(CASES / "tied_axes")
    noisy = model.hamiltonian * (1 + 3e-16 * rng.normal(size=model.hamiltonian.shape))
    ours = make_compact(model)
    theirs = make_compact(w90conn.Model(model.lattice, model.rvectors, noisy, model.position))
    np.testing.assert_equal(
        (ours.basis, ours.shifts, ours.ranges), (theirs.basis, theirs.shifts, theirs.ranges)
    )
    assert digest(ours) == digest(theirs)
    noisy[rng.integers(len(noisy)), 0, 1] += 1e-8
    assert digest(noisy) != digest(model.hamiltonian)


def test_a_key_refuses_a_function_that_could_hide_an_input():
    with pytest.raises(TypeError, match="part of a key"):
        digest(lambda: MODEL)


SCRIPT = """
import json, sys, w90conn
def progress(label, done, total):
    if sys.argv[2] == "stop" and label == "integrating" and 2 * done > total:
        raise SystemExit
    steps.extend([(label, done)] * (not label.startswith("reading")))
steps = []
result = w90conn.compute_theta(sys.argv[1], mesh=60, checkpoint="c", progress=progress, threads=1)
print(json.dumps([result.theta, steps[0]]))
"""


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="OpenBLAS's kernels for x86-64")
@pytest.mark.slow
def test_a_resume_on_another_kind_of_processor():
    def run(kernel, mode):
        command = [sys.executable, "-c", SCRIPT, str(CASES / "tied_axes"), mode]
        return subprocess.check_output(command, env=os.environ | {"OPENBLAS_CORETYPE": kernel})

    run("Nehalem", "stop")
    theta, (label, done) = json.loads(run("Haswell", "finish"))
    assert (label, done > 0) == ("integrating", True)
    assert theta == pytest.approx(compute_theta(CASES / "tied_axes", mesh=60).theta, abs=1e-5)
