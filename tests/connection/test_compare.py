"""Both methods on the same meshes, and the position matrix against the ab initio mesh."""

import functools
from dataclasses import replace
from pathlib import Path

import h5py
import models
import numpy as np
import pytest
from support import point_like, save_model
from wannier import write_overlap_run

import w90conn
from w90conn import InputError, Model, Trial
from w90conn.cli.execute import report

FULL = models.random_model(6)
# With its functions close together, a 3³ mesh holds all the hoppings of this crystal.
CRYSTAL = Model.from_arrays(
    FULL.lattice, FULL.rvectors, FULL.hamiltonian, centres=0.1 * FULL.centres
)
GAUGE = {"occupied": 2, "trial": Trial.constant(np.eye(4, 2))}
QUICK = {"occupied": 2, "meshes": (3, 4), "tol": 1e-3}
ADDED = [
    *("series_theta_exact", "series_centres_exact", "series_position_error"),
    *("series_position_error_exact", "theta_reference", "theta_reference_error", "reference_from"),
]


@functools.cache
def compared():
    return w90conn.compare(FULL, mesh=4, meshes=(3, 4), **GAUGE)


def on_mesh(n, crystal=CRYSTAL, projections=None, name="n"):
    projections = np.eye(4) if projections is None else projections
    return write_overlap_run(f"{name}{n}", crystal, (n, n, n), projections, 4, spinors=True)


def in_the_plane(model, axes):
    """Keep only the terms along these axes."""
    kept = ~np.delete(model.rvectors, axes, axis=1).any(axis=1)
    return Model.from_arrays(
        model.lattice, model.rvectors[kept], model.hamiltonian[kept], position=model.position[kept]
    )


@pytest.mark.parametrize(("method", "suffix"), [("exact", "_exact"), ("wannier90", "")])
def test_the_positions_on_a_mesh_are_the_transform_of_the_connection_there(method, suffix):
    """The bonds that the 3³ and 4³ meshes hold are found here by trying every image."""
    result = compared()
    single = w90conn.compute_connection(FULL, mesh=4, method=method, **GAUGE)
    phases = np.exp(-2j * np.pi * result.rvectors @ single.kpoints.T) / 64
    position = np.tensordot(phases, single.connection, 1)
    if method == "wannier90":  # whose matrix is not Hermitian; test_wannier90.py checks this one
        position = result.position_finite_difference
    centres = np.einsum("kcnn->nc", single.connection).real / 64
    np.testing.assert_allclose(getattr(result, f"series_centres{suffix}")[1], centres, atol=1e-9)
    exact = result.centres_exact
    bonds = (result.rvectors @ FULL.lattice)[:, None, None] + exact - exact[:, None]
    lengths, moves = np.linalg.norm(bonds, axis=3), np.argwhere(np.ones((3, 3, 3))) - 1
    held = lengths > 0
    for move in moves[moves.any(axis=1)] @ FULL.lattice:
        for n in (3, 4):
            held &= lengths < np.linalg.norm(bonds + n * move, axis=3) - 1e-6
    error = np.linalg.norm(position - result.position_exact, axis=1)[held].max()
    assert getattr(result, f"series_position_error{suffix}")[1] == pytest.approx(error)


def test_the_exact_theta_reaches_a_closed_form_that_the_differences_miss():
    ones = np.ones(3)
    expected = models.dirac_theta(1.0, 0.7, ones, ones)
    result = w90conn.compare(models.dirac(1.0, ones, ones, 0.7), occupied=2, mesh=2, meshes=(6, 20))
    assert result.theta_reference == pytest.approx(expected, abs=1e-4)
    assert abs(result.series_theta_exact[0] - expected) > 1e-3
    assert result.series_theta_exact[1] == pytest.approx(expected, abs=1e-5)
    assert abs(result.series_theta[1] - expected) > 1e-3


def test_inversion_reverses_theta_on_every_mesh_though_the_cell_is_left_handed():
    mirrored = Model.from_arrays(
        -FULL.lattice, FULL.rvectors, FULL.hamiltonian, position=-FULL.position
    )
    result, own = w90conn.compare(mirrored, mesh=4, meshes=(3, 4), **GAUGE), compared()
    np.testing.assert_allclose(result.series_theta_exact, -own.series_theta_exact, rtol=1e-6)
    np.testing.assert_allclose(result.series_centres_exact, -own.series_centres_exact, atol=1e-9)
    np.testing.assert_allclose(
        result.series_position_error_exact, own.series_position_error_exact, atol=1e-7
    )


@pytest.mark.parametrize(("axes", "mesh"), [([0, 1], (4, 4, 1)), ([0], (4, 1, 1))])
def test_the_exact_connection_of_a_layer_or_a_chain_converges_first(axes, mesh):
    result = w90conn.compare(in_the_plane(FULL, axes), mesh=mesh, meshes=(4, 16), **GAUGE)
    assert result.series_position_error_exact[1] < 1e-6 < result.series_position_error_exact[0]
    assert result.series_position_error[1] > 1e-4


def test_with_no_empty_bands_the_exact_connection_returns_the_models_own_matrix():
    filled = {"occupied": 4, "trial": Trial.constant(np.eye(4))}
    result = w90conn.compare(FULL, mesh=3, meshes=(5, 6), **filled)
    np.testing.assert_allclose(result.series_centres_exact[0], FULL.centres, atol=1e-12)
    assert result.series_position_error_exact.max() < 1e-12 < result.series_position_error.min()


def test_the_report_and_the_figure_measure_theta_from_the_reference():
    own = compared()
    words = {"theta_reference_error": 1e-3, "reference_from": "a closed form"}
    result = replace(own, theta_reference=own.theta + 0.25, **words)
    lines = report(result, [], failed=False).splitlines()
    assert any("± 0.0010, from a closed form" in line for line in lines)
    converged = next(line.split() for line in lines if line.split()[:1] == ["converged"])
    assert converged[1:3] == [f"{own.theta:.7f}", "2.5e-01"]
    panel = w90conn.plot_result(result)["differences"].axes[0]
    drawn = [line.get_ydata()[0] for line in panel.lines]
    angles = np.array([own.series_theta_exact[0], own.series_theta[0], own.theta])
    np.testing.assert_allclose(drawn, own.theta + 0.25 - angles)
    assert "a closed form" in panel.get_title()


def test_a_result_with_only_the_finite_differences_still_reports_and_plots(cli):
    compared().save("new.h5")
    with h5py.File("new.h5") as new, h5py.File("old.h5", "w") as old:
        old.attrs.update(new.attrs)
        for name in set(new) - set(ADDED):
            new.copy(name, old)
    result = w90conn.load_result("old.h5")
    assert result.theta_reference == compared().theta
    assert f"{compared().series_theta[0]:.7f}" in report(result, [], failed=False)
    assert cli("plot", "old.h5").out.split() == ["old.position.png", "old.differences.png"]


def test_several_runs_show_each_scheme_against_the_ab_initio_mesh(cli):
    seeds = [on_mesh(n) for n in (6, 8, 4)]
    words = "--occupied", 2, "--meshes", 4, 6, "--trial", "amn:1-2", "--plot", "--json"
    result = cli("compare", *seeds, *words).json
    assert result["runs_meshes"] == [[4] * 3, [6] * 3, [8] * 3]
    assert Path("n6.w90conn.compare.runs.png").exists()
    errors = np.array(result["runs_position_error"], float)
    orders = np.log(errors[1, :2] / errors[2, :2]) / np.log(8 / 6)
    assert orders == pytest.approx([2, 2], abs=0.3)
    assert errors[:2, 2].max() < 1e-8  # both coarser meshes hold all of this crystal's hoppings
    assert np.isnan(errors[2, 2])
    # The crystal itself is known, so Wannier90's differences can be taken without any files.
    known = w90conn.compare(CRYSTAL, mesh=4, meshes=(4, 6, 8), **GAUGE)
    # On 4³ the largest error is on a bond that the run's atom turns into a tie.
    np.testing.assert_allclose(errors[1:, 0], known.series_position_error[1:], rtol=1e-6)
    offsets = np.abs(known.series_centres - known.centres_exact).max(axis=(1, 2))
    np.testing.assert_allclose([x[0] for x in result["runs_centres_error"]], offsets, rtol=1e-3)


def test_valence_only_runs_do_not_measure_their_own_scheme_against_itself():
    seeds = [
        write_overlap_run(f"v{n}", CRYSTAL, (n, n, n), np.eye(4, 2), 2, spinors=True)
        for n in (4, 6)
    ]
    errors = w90conn.compare(seeds, **QUICK).runs_position_error
    assert np.isnan(errors).tolist() == [[False, False, False], [False, True, True]]


def test_only_wannier90s_scheme_depends_on_the_origin():
    centres = CRYSTAL.centres + 0.4 * CRYSTAL.lattice[0]
    moved = Model.from_arrays(
        CRYSTAL.lattice, CRYSTAL.rvectors, CRYSTAL.hamiltonian, centres=centres
    )
    here, there = (
        w90conn.compare([on_mesh(n, x, name=name) for n in (3, 4)], **QUICK).runs_position_error[0]
        for name, x in (("here", CRYSTAL), ("there", moved))
    )
    np.testing.assert_allclose(here[1:], there[1:], atol=1e-8)
    assert abs(there[0] / here[0] - 1) > 0.1


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: on_mesh(4, name="x"), "equally many k-points"),
        (
            lambda: on_mesh(3, point_like(models.random_model(3)), name="x"),
            "cells or the atoms differ",
        ),
        (lambda: on_mesh(3, CRYSTAL, np.eye(4)[:, [1, 0, 2, 3]], "x"), "number or centres"),
        (lambda: on_mesh(3, CRYSTAL, np.diag([1, -1, 1, 1]), "x"), "in position matrix"),
        (lambda: on_mesh(3, models.time_reverse(CRYSTAL), name="x"), "one Hamiltonian"),
        (lambda: save_model(CRYSTAL, "x"), r"keep the \.mmn"),
    ],
    ids=["mesh", "crystal", "order", "sign", "time reverse", "no overlaps"],
)
def test_runs_that_cannot_be_compared_are_refused_by_name(other, message):
    seed = other()
    with pytest.raises(InputError, match=f"{seed}.*{message}"):
        w90conn.compare([on_mesh(4), seed], **QUICK)


def test_trial_orbitals_that_change_with_the_mesh_are_warned_of():
    seeds = [on_mesh(3), on_mesh(4)]
    for trial, count in (("wannier:1-2", 1), ("auto", 0)):
        warnings = w90conn.compare(seeds, trial=trial, **QUICK).warnings
        assert sum("change with the mesh" in x for x in warnings) == count
