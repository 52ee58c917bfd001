"""No job destroys a file."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import ROOT, save_model

import w90conn
from w90conn import InputError, fu_kane_mele


@pytest.fixture(autouse=True)
def _quick_figures(monkeypatch):
    real = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda *words, **how: real(*words, **how, dpi=30))


@pytest.fixture
def x():
    return save_model(fu_kane_mele(1.0), "x")


def folder():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_an_earlier_result_is_kept_with_its_own_figures(cli, x):
    cli("connection", x, "--mesh", 2, "--plot")
    others = folder()
    cli(x, "--mesh", 6, "--plot")
    first = {name: content for name, content in folder().items() if name not in others}
    Path("x.w90conn.h5").chmod(0o444)
    assert "kept as x.w90conn.earlier1.h5" in cli(x, "--mesh", 4).err
    now = folder()
    del now["x.w90conn.h5"]
    assert len(first) == 4
    assert now == others | {k.replace("conn", "conn.earlier1"): v for k, v in first.items()}
    assert w90conn.load_result("x.w90conn.h5").settings["mesh"] == [4, 4, 4]


@pytest.mark.parametrize(
    "words",
    [
        ["x", "--mesh", 4],
        ["export", "x", "--symmetrise"],
        ["bands", "x", "--path-points", 5],
        ["plot", "r.h5", "--format", "pdf"],
        ["plot", "r.h5", "--format", "svg"],
    ],
)
def test_the_same_job_again_leaves_nothing_more(cli, x, words):
    w90conn.describe(x).save("r.h5")
    assert cli(*words).status == 0
    before = set(folder())
    assert cli(*words).status == 0
    assert set(folder()) == before


def test_the_kinds_of_bands_keep_their_results_and_their_figures(cli, x):
    kinds = {"crystal": [], "film": ["--cells", 2]}
    for words in 2 * list(kinds.values()):
        assert cli("bands", x, "--path-points", 5, *words).status == 0
    expected = {"x_tb.dat"}
    for number, kind in [("", "film"), (".earlier1", "crystal"), (".earlier2", "film")]:
        stem = f"x.w90conn.bands{number}"
        assert w90conn.load_result(f"{stem}.h5").kind == kind
        expected |= {f"{stem}.h5", f"{stem}.{kind}.png", f"{stem}.{kind}.csv"}
    assert set(folder()) == expected | {f"x.w90conn.bands.crystal.{x}" for x in ("png", "csv")}


def test_an_earlier_export_is_kept_and_the_folder_still_names_its_run(cli, x):
    line = ["export", ".", "--symmetrise", "--potential"]
    cli(*line, "all=0.5")
    first = folder()
    assert cli(*line, "all=0.25").status == 0
    for ending in ("_tb.dat", "_hr.dat"):
        assert folder()[f"x_symmetrised.earlier1{ending}"] == first[f"x_symmetrised{ending}"]
    assert cli("export", ".", "--functions", "all", "-o", "a").status == 0
    assert cli("info", ".", "--json").json["seedname"] == "x"
    for name in ("x_tb.dat", "a_tb.dat"):
        os.remove(name)
    assert cli("export", ".", "--functions", "all").status == 0
    assert cli("info", ".", "--json").json["seedname"] == "x_symmetrised"


@pytest.mark.parametrize("name", ["a.npz", "notes.txt", "other.h5", "link.h5", "old.checkpoint"])
def test_a_file_that_is_no_result_is_refused_before_any_work(cli, x, name, monkeypatch):
    np.savez("a.npz", np.eye(2))
    Path("notes.txt").write_text("w90conn result\nof today")
    with h5py.File("other.h5", "w") as file:
        file.attrs["title"] = "the w90conn result of my paper"
    Path("link.h5").symlink_to("notes.txt")
    shutil.copy(ROOT / "tests/data/checkpoint_v3.h5", "old.checkpoint")
    before = folder()
    with pytest.raises(InputError, match="no earlier result"):
        w90conn.Result.save(w90conn.ThetaResult(), name)
    monkeypatch.setattr(w90conn.api, "compute_theta", lambda *_, **__: pytest.fail("computed"))
    assert cli(x, "-o", name, "--json").json["error"] == "cannot-write"
    assert folder() == before


def test_a_figure_of_the_user_stays_and_theta_is_printed(cli, x):
    Figure().savefig("r.bands.png")
    before = Path("r.bands.png").read_bytes()
    for mesh in (4, 5):
        outcome = cli(x, "--mesh", mesh, "--plot", "-o", "r.h5")
        assert (outcome.status, "θ =" in outcome.out) == (2, True)
    assert Path("r.bands.png").read_bytes() == before


def test_the_files_of_an_earlier_release_are_kept(cli, x):
    shutil.copy(ROOT / "tests/data/result_v1.h5", "x.w90conn.h5")
    Figure().savefig("x.w90conn.bands.png")
    before = folder()
    assert cli(x, "--mesh", 4).status == 0
    for ending in ("h5", "bands.png"):
        assert folder()[f"x.w90conn.earlier1.{ending}"] == before[f"x.w90conn.{ending}"]


def test_jobs_that_finish_together_lose_nothing():
    result = w90conn.ThetaResult(theta=0.0)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: replace(result, n_wann=n).save("r.h5"), range(12)))
    assert sorted(w90conn.load_result(name).n_wann for name in folder()) == list(range(12))


def test_a_failure_to_draw_does_not_lose_the_number(cli, x, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: 1 / 0)
    outcome = cli(x, "--mesh", 4, "--plot", "--json")
    assert (outcome.status, outcome.json["written"]) == (2, ["x.w90conn.h5"])
    assert outcome.json["theta"] == w90conn.load_result("x.w90conn.h5").theta


def test_labels_stay_text(cli):
    labels = (r"$\varGamma$", "A$|B$", r"$\Sigma_1$", 'a_b\\,=1+1"')
    result = w90conn.compute_bands(fu_kane_mele(1.0), path="GXWL", path_points=6)
    replace(result, path_labels=labels).save("$a_^$.h5")
    drawn, table = cli("plot", "$a_^$.h5", "--format", "svg").out.split()
    shown = Path(drawn).read_text().replace(r"\$", "$")
    assert all(label in shown for label in labels[:3])
    note = Path(table).read_text().splitlines()[1]
    assert labels[0] in note
    assert not {",", '"'} & set(note)
