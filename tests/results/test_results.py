"""Results on disk and in figures, for every kind; and the files of each released format."""

import dataclasses
import functools
import json
import shutil
from pathlib import Path

import h5py
import models
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import EXAMPLES, ROOT, point_like
from wannier import write_overlap_run

import w90conn
from w90conn import fu_kane_mele

DATA = ROOT / "tests/data"
FKM = fu_kane_mele(1.0)
TASKS = {
    "theta": lambda: w90conn.compute_theta(FKM, verify=True),
    "sum": lambda: w90conn.compute_theta([FKM, FKM], mesh=8),
    "filled": lambda: w90conn.compute_theta(models.random_model(0, 1, 1), occupied=1),
    "topology": lambda: w90conn.compute_topology(fu_kane_mele(np.pi)),
    "plane": lambda: w90conn.compute_topology(FKM, plane="k2=0.25"),
    "info": lambda: w90conn.describe(FKM),
    "connection": lambda: w90conn.compute_connection(FKM, path="GXL", ingredients=True),
    "points": lambda: w90conn.compute_connection(FKM, mesh=2, occupied=4, ingredients=True),
    "compare": lambda: w90conn.compare(FKM, mesh=6, meshes=(4, 6)),
    "export": lambda: w90conn.export_tb(FKM, "x_tb.dat", mesh=4),
    "polarization": lambda: w90conn.compute_polarization(w90conn.ssh()),
    "sweep": lambda: w90conn.compute_sweep([fu_kane_mele(b) for b in (0, 0.5, 1)], mesh=8),
    "converge": lambda: w90conn.compute_convergence([on_mesh(2), on_mesh(3)], occupied=2, mesh=6),
    "pump": lambda: w90conn.compute_pump(fu_kane_mele, np.linspace(0, 1, 5), mesh=6),
}


def on_mesh(divisions):
    crystal = point_like(models.random_model(3))
    return write_overlap_run(f"n{divisions}", crystal, (divisions,) * 3, np.eye(4), 4, spinors=True)


@functools.cache
def computed(kind):
    return TASKS[kind]()


@pytest.mark.parametrize("kind", TASKS)
def test_a_result_comes_back_whole(kind):
    result = computed(kind)
    result.save("r.h5")
    loaded = w90conn.load_result("r.h5")
    assert type(loaded) is type(result)
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(result))
    assert json.loads(json.dumps(loaded.to_dict(), allow_nan=False)) == result.to_dict()


@pytest.mark.parametrize("kind", TASKS)
def test_every_figure_has_labelled_axes_and_fits_a_column(kind):
    figures = w90conn.plot_result(computed(kind))
    assert figures
    for figure in figures.values():
        figure.savefig("figure.png", dpi=50)
        assert figure.get_figwidth() == 3.4
        assert any(axes.get_xlabel() for axes in figure.axes)
        assert all(axes.get_ylabel() or axes.get_xlabel() for axes in figure.axes)


@pytest.mark.parametrize("kind", ["theta", "sum", "topology", "compare", "sweep"])
def test_each_figure_goes_into_the_axes_that_are_given_for_its_name(kind):
    for name, usual in w90conn.plot_result(computed(kind)).items():
        own = Figure(layout="constrained").add_subplot()
        assert w90conn.plot_result(computed(kind), {name: own})[name] is own.figure
        own.figure.savefig("figure.png", dpi=30)
        assert own.has_data()
        assert own.get_ylabel() == usual.axes[0].get_ylabel()


def test_plain_h5py_reads_the_documented_layout():
    computed("theta").save("r.h5")
    with h5py.File("r.h5") as file:
        assert dict(file.attrs) == {
            "format": "w90conn result",
            "format_version": 1,
            "program_version": w90conn.__version__,
            "command": "theta",
        }
        assert (file["theta"][()], file["theta"].attrs["unit"]) == (computed("theta").theta, "rad")
        assert json.loads(file["settings"][()])["tol"] == 1e-4
        assert file["trial/coefficients"].shape == (1, 4, 2)


def test_a_result_of_format_1_opens_whole():
    result = w90conn.load_result(DATA / "result_v1.h5")
    assert result.theta == pytest.approx(0.6628194, abs=result.theta_error)
    with h5py.File(DATA / "result_v1.h5") as file:
        assert all(getattr(result, name) is not None for name in file)
    again = w90conn.compute_theta(fu_kane_mele(np.pi / 2), trial=DATA / "result_v1.h5", mesh=4)
    assert again.min_singular_value == pytest.approx(result.min_singular_value, abs=1e-6)


def resume(name, caplog, seed="fkm_pi"):
    shutil.copy(DATA / name, "checkpoint")
    steps = []
    options = {"occupied": 2, "mesh": 50, "progress": lambda *step: steps.append(step)}
    with caplog.at_level("INFO", "w90conn"):
        result = w90conn.compute_theta(EXAMPLES / "fkm" / seed, checkpoint="checkpoint", **options)
    return result.theta, steps


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_checkpoint_of_other_code_gives_its_trial_orbitals_and_nothing_else(version, caplog):
    """Each holds a gap scan, a gauge, and the first task of an integral."""
    theta, steps = resume(f"checkpoint_v{version}.h5", caplog)
    assert theta == pytest.approx(np.pi, abs=1e-4)
    starts = {label for label, done, _ in steps if done == 0}
    assert starts >= {"scanning the gap", "checking the gauge", "integrating"}
    assert "finding trial orbitals" not in {label for label, *_ in steps}
    assert "checked again" in caplog.text


def test_a_checkpoint_for_another_model_does_no_harm(caplog):
    theta, _ = resume("checkpoint_v1.h5", caplog, "fkm_half_pi")
    assert theta == pytest.approx(0.6628194, abs=1e-5)
    assert Path("checkpoint").read_bytes() == (DATA / "checkpoint_v1.h5").read_bytes()


def test_files_that_are_not_results_are_refused():
    shutil.copy(DATA / "result_v1.h5", "new.h5")
    with h5py.File("new.h5", "r+") as file:
        file.attrs["format_version"] = 99
    Path("cut.h5").write_bytes((DATA / "result_v1.h5").read_bytes()[:3000])
    for name, problem in (
        ("new.h5", "upgrade"),
        ("cut.h5", "damaged"),
        ("none.h5", "no such"),
        (DATA / "checkpoint_v1.h5", "not a"),
    ):
        with pytest.raises(w90conn.InputError, match=problem):
            w90conn.load_result(name)
