"""Reading and building on several cores gives what one core gives, and progress is truthful."""

from collections import defaultdict
from pathlib import Path

import crystals
import models
import numpy as np
import pytest
from support import EXAMPLES
from wannier import write_mmn, write_overlap_run

import w90conn
from w90conn import InputError, formats
from w90conn.cores import using_cores
from w90conn.formats import bloch, text
from w90conn.formats.realspace import Tb, write_tb
from w90conn.model import series
from w90conn.options import Settings
from w90conn.runs import reopen
from w90conn.runs.load import load_run


@pytest.fixture
def overlaps(monkeypatch):
    """A file of many tasks, each of several records that are long enough to be aligned."""
    monkeypatch.setattr(text, "_TASK_BYTES", 10_000)
    values = np.random.default_rng(0).uniform(-0.2, 0.2, (12, 6, 8, 8, 2)).round(6) @ (1, 1j)
    shifts = np.broadcast_to(np.arange(6)[:, None] * (1, 0, 0), (12, 6, 3))
    write_mmn("x.mmn", np.zeros((12, 6), int), shifts, values)
    return values


def rewrite(change):
    lines = Path("x.mmn").read_text().splitlines()
    Path("x.mmn").write_bytes("".join(change(i, x) for i, x in enumerate(lines, 1)).encode())


@pytest.mark.parametrize(
    "change",
    [
        lambda i, line: f"{line}\n",
        lambda i, line: f"{line}\r\n",
        lambda i, line: f"\ufeff{line}\n" if i == 1 else f"{line}\n",
        lambda i, line: f"{' ' * (i == 700)}{line}\n",
        lambda i, line: f"{' '.join(line.split())}\n",
        lambda i, line: f"{line[1:]} \n" if 654 <= i <= 717 else f"{line}\n",
        lambda i, line: f"{line[1:]} \n" if i == 700 else f"{line}\n",
    ],
    ids=[
        "clean",
        "crlf",
        "bom",
        "one longer line",
        "free format",
        "a shifted record",
        "a shifted line",
    ],
)
def test_records_side_by_side_are_those_of_the_file(overlaps, change):
    rewrite(change)
    with using_cores(3):
        np.testing.assert_allclose(formats.read_mmn("x.mmn").overlaps, overlaps, atol=1e-12)


def test_a_fault_in_a_later_task_names_its_own_line(overlaps):
    rewrite(lambda i, line: f"{line[:-3]}{'x?z' if i == 900 else line[-3:]}\n")
    with using_cores(3), pytest.raises(InputError, match=r"line 900\b"):
        formats.read_mmn("x.mmn")


@pytest.mark.parametrize("n_wann", [14, 16])
def test_blocks_side_by_side_within_records_side_by_side(monkeypatch, n_wann):
    """From 157 functions on, one H(R) is itself read as several blocks."""
    monkeypatch.setattr(text, "_TASK_BYTES", 10_000)
    monkeypatch.setattr(text, "_BLOCK_LINES", 64)
    rvectors = np.arange(-3, 4)[:, None] * (1, 0, 0)
    values = np.random.default_rng(0).normal(size=(7, 4, n_wann, n_wann, 2)) @ (1, 1j)
    write_tb("x", Tb("x", np.eye(3), rvectors, np.ones(7, int), values[:, 0], values[:, 1:]))
    with using_cores(3):
        tb = formats.read_tb("x")
    np.testing.assert_allclose(tb.hamiltonian, values[:, 0], atol=1e-10)
    np.testing.assert_allclose(tb.position, values[:, 1:], atol=1e-10)


def test_a_table_without_its_empty_rows_gives_the_same_sums(monkeypatch):
    rng = np.random.default_rng(0)
    rvectors, terms = rng.integers(-3, 4, (9, 3)), rng.normal(size=(9, 2, 2, 2)) @ (1, 1j)
    monkeypatch.setattr(series, "_LARGEST_FULL_TABLE", 0)
    table, kpoints = series.MeshSeries(rvectors, terms), rng.random((5, 3))
    assert len(table.rows) < 100
    expected = series.Series(rvectors, terms).with_gradient(kpoints)
    np.testing.assert_allclose(table.on_planes(kpoints, gradient=True), expected, atol=1e-12)


def test_progress_starts_with_the_files_and_never_falls_back():
    model, shown = models.four_minima(0, n_wann=4), defaultdict(list)
    seed = write_overlap_run("x", model, (4, 4, 4), np.eye(4), 4, spinors=True)
    w90conn.compute_theta(
        seed, occupied=2, tol=1e-2, progress=lambda x, done, total: shown[x].append(done / total)
    )
    assert next(iter(shown)).startswith("reading")
    assert any("x.amn" in label for label in shown)
    assert any("round 2" in label for label in shown)
    assert all(parts == sorted(parts) for parts in shown.values())


def test_the_vacuum_of_a_slab_run_takes_no_k_points():
    slab = crystals.slab(np.random.default_rng(1))
    n = slab.model.n_wann
    seed = write_overlap_run("x", slab.model, (4, 4, 1), np.eye(n), n, spinors=True)
    run, typed = (
        w90conn.compute_theta(x, occupied=slab.n_occupied, tol=1e-3) for x in (seed, slab.model)
    )
    assert run.n_kpoints < 2 * typed.n_kpoints
    assert run.theta == pytest.approx(typed.theta, abs=2e-3 + run.theta_model_error)


def test_a_large_run_gives_up_its_overlaps_and_reads_them_again_if_need_be(monkeypatch):
    seed, options = EXAMPLES / "gaas_val", {"verify": True, "tol": 1e-3}
    plain = w90conn.compute_theta(seed, **options)
    monkeypatch.setattr(bloch, "thrifty_type", lambda size: np.complex64)
    monkeypatch.setattr(reopen, "_WORTH_FREEING", 0)
    thrifty = w90conn.compute_theta(seed, **options)
    assert thrifty.theta == pytest.approx(plain.theta, abs=1e-6)
    assert (thrifty.wannier_gauge, thrifty.warnings) == (plain.wannier_gauge, plain.warnings)
    lighter = reopen.without_large_overlaps(run := load_run(seed, Settings()))
    assert lighter.mesh_data is None
    np.testing.assert_array_equal(
        reopen.mesh_data_of(lighter).overlaps.matrices, run.mesh_data.overlaps.matrices
    )
