"""Connection, comparison, export, polarization, sweep and pump."""

from pathlib import Path

import models
import numpy as np
import pytest
from support import EXAMPLES, TB_FILES, angle_between, assert_same_terms, random_trial

import w90conn
from w90conn import InputError, Model, UndefinedError, fu_kane_mele, ssh

GAAS = EXAMPLES / "gaas"


def test_connection_is_local():
    node = models.dirac(0, np.ones(3), np.ones(3))
    result = w90conn.compute_connection(node, kpoints=[[0.1, 0.2, 0.3]], occupied=2)
    assert result.min_singular_value > 0.9
    with pytest.raises(UndefinedError, match=r"closes at k-point 2"):
        w90conn.compute_connection(node, kpoints=[[0.1, 0.2, 0.3], [0, 0, 0]], occupied=2)
    inverted = models.dirac(-1, np.ones(3), np.ones(3))
    assert (
        w90conn.compute_connection(inverted, kpoints=[0.1, 0, 0], trial="wannier:3-4").n_kpoints
        == 1
    )
    with pytest.raises(UndefinedError, match="singular at k-point 1"):
        w90conn.compute_connection(inverted, kpoints=[0, 0, 0], trial="wannier:3-4")


def test_paths(example):
    seed = example("gaas", *TB_FILES)
    spelled = w90conn.compute_connection(seed, path="GX,LG", path_points=20, trial="wannier:5-8")
    assert spelled.path_labels == ("G", "X|L", "G")
    assert spelled.path_ticks[1] == pytest.approx(2 * np.pi / 5.6)
    with open("gaas.win", "a") as file:
        file.write("begin kpoint_path\nA 0 0 0.1 B 0.5 0 0.1\nend kpoint_path\n")
    own = w90conn.compute_connection(seed, path_points=5, trial="wannier:5-8")
    np.testing.assert_allclose(own.kpoints, np.linspace([0, 0, 0.1], [0.5, 0, 0.1], 6))
    with pytest.raises(InputError, match="special points"):
        w90conn.compute_connection(seed, path="GQ")


@pytest.mark.parametrize(("method", "order"), [("finite-difference", 1), ("wannier90", 2)])
def test_finite_differences_converge_to_the_connection(method, order):
    model = models.random_model(6)
    errors = []
    for n in (12, 24):
        options = {"mesh": n, "trial": random_trial(model, 2), "occupied": 2}
        exact, rough = (
            w90conn.compute_connection(model, method=m, **options).connection
            for m in ("exact", method)
        )
        errors.append(np.abs(rough - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


@pytest.mark.slow
def test_compare_gallium_arsenide():
    """The centres are stored output. test_wannier90.py ties the differences to wannier90.x."""
    result = w90conn.compare(GAAS, trial="amn:5-8", mesh=20, meshes=(4, 6))
    assert result.difference_from == "mmn"
    assert result.centres_exact[0, 0] == pytest.approx(0.86438, abs=1e-5)
    assert result.centres_finite_difference[0, 0] == pytest.approx(0.85951, abs=1e-5)
    assert list(result.theta_by_positions) == [
        "equivariant",
        "wannier90",
        "centres",
        "self-consistent",
    ]
    on_mesh = w90conn.compute_connection(GAAS, trial="amn:5-8", mesh=4, method="wannier90")
    assert on_mesh.connection[:, 0, 0, 0].mean() == pytest.approx(0.85951, abs=1e-5)
    with pytest.raises(InputError, match="another gauge"):
        w90conn.compare(GAAS, trial="amn:5-8", against=EXAMPLES / "gaas_val")


def test_compare_reports_the_orders_of_both_schemes():
    result = w90conn.compare(models.random_model(6), occupied=2, meshes=(12, 20))
    assert result.converged
    assert (result.order_centres, result.order_theta) == pytest.approx((2, 1), abs=0.2)


def test_the_exported_occupied_functions_carry_theta():
    model = models.relabel_axes(
        models.random_model(1), np.array([[1, 2, 0], [0, 1, 0], [0, -1, 1]])
    )
    written = w90conn.export_tb(model, "x_tb.dat", occupied=2, tol=1e-6)
    again = w90conn.compute_theta("x", tol=1e-6)
    assert (again.n_wann, again.n_occupied, again.warnings) == (2, 2, ())
    assert again.theta == pytest.approx(
        w90conn.compute_theta(model, occupied=2, tol=1e-6).theta, abs=5e-6
    )
    centres = w90conn.compute_polarization(model, occupied=2, trial=written.trial).centres
    np.testing.assert_allclose(w90conn.load_model("x").centres, centres, atol=1e-5)


def test_an_export_that_misses_theta_is_marked():
    model = fu_kane_mele(np.pi)
    written = w90conn.export_tb(model, "x_tb.dat", mesh=8)
    again = w90conn.compute_theta("x")
    assert abs(written.theta_shift) > 0.1
    assert again.theta == pytest.approx(np.pi + written.theta_shift, abs=3e-4)
    assert "is off by" in written.warnings[-1]
    assert "its θ is not the crystal's" in again.warnings[0]


def test_a_chern_insulator_can_be_pumped():
    def layer(k):
        return np.tensordot(
            [np.sin(k[0]), np.sin(k[1]), 1 - np.cos(k[0]) - np.cos(k[1])], models.PAULI, 1
        )

    def family(x):
        return models.direct_sum(
            models.dirac(0.5, np.ones(3), np.ones(3), x), models.from_function(layer, 1)
        )

    pumped = w90conn.compute_pump(family, np.linspace(0, 0.2, 5), occupied=3, mesh=20)
    expected = models.dirac_theta(0.5, 0.2, np.ones(3), np.ones(3))
    assert pumped.theta_change[-1] == pytest.approx(expected, abs=2e-3)


def test_the_whole_model_is_exported_with_its_images(example):
    w90conn.export_tb(GAAS, "gaas_tb.dat", functions="all")
    example("gaas", ".win", "_wsvec.dat")
    assert_same_terms(w90conn.load_model("gaas"), w90conn.load_model(GAAS), 1e-10)


@pytest.mark.parametrize(
    "target", ["gaas_tb.dat", "./gaas_hr.dat", "gaas.win", "other_tb.dat", "link_tb.dat"]
)
def test_export_overwrites_no_input(example, target):
    seed = example("gaas", *TB_FILES)
    Path("other_tb.dat").write_text("written by Wannier90\n")
    Path("link_tb.dat").symlink_to("gaas_tb.dat")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(InputError, match="choose another name"):
        w90conn.export_tb(seed, target, functions="all")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(("mesh", "distance"), [(10, 5.544e-2), (20, 9.450e-4), (50, 4.93e-9)])
def test_the_ssh_table(mesh, distance):
    """Table I of the paper, which prints the first digit of each."""
    result = w90conn.compute_polarization(ssh(), trial="wannier:1", mesh=(mesh, 1, 1))
    assert angle_between(result.berry_phases[0], np.pi) == pytest.approx(distance, rel=2e-3)
    assert angle_between(result.berry_phases_wilson[0], np.pi) < 1e-12


@pytest.mark.parametrize(("w", "phase"), [(1.5, np.pi), (1.01, np.pi), (0.5, 0)])
def test_polarization_of_a_chain(w, phase):
    result = w90conn.compute_polarization(ssh(1, w), tol=1e-9)
    np.testing.assert_allclose(result.berry_phases, [phase, 0, 0], atol=1e-9)
    assert result.periodic.tolist() == [True, False, False]
    assert result.dipole[0] == pytest.approx(-phase / (2 * np.pi), abs=1e-9)


def test_polarization_of_a_layer_keeps_its_height():
    chain = ssh()
    rvectors = [*chain.rvectors, (0, 1, 0), (0, -1, 0)]
    layer = Model.from_arrays(
        np.eye(3),
        rvectors,
        [*chain.hamiltonian, *[0.1 * np.eye(2)] * 2],
        centres=chain.centres + (0, 0, 3.2),
    )
    result = w90conn.compute_polarization(layer, spin_degeneracy=2)
    np.testing.assert_allclose(result.dipole, [-1, 0, -6.4], atol=1e-4)


@pytest.mark.parametrize("seed", [1, 2])
def test_wilson_loops_agree_with_the_single_point_phases(seed):
    result = w90conn.compute_polarization(models.random_model(seed), occupied=2, tol=1e-7)
    assert np.abs(result.berry_phases_wilson - result.berry_phases).max() < min(
        5e-5, result.wilson_error
    )
    quanta = (
        result.polarization
        + result.centres.sum(axis=0) * 16.02176634 / abs(np.linalg.det(result.lattice))
    ) @ np.linalg.inv(result.polarization_quantum)
    np.testing.assert_allclose(quanta, np.rint(quanta), atol=1e-9)


def test_polarization_counts_both_spins_of_a_spinless_run(example):
    result = w90conn.compute_polarization(example("gaas", *TB_FILES), mesh=8)
    assert result.spin_degeneracy == 2
    np.testing.assert_allclose(
        result.polarization_quantum, 2 * 16.02176634 * result.lattice / 43.904
    )


def test_a_sweep_follows_theta_through_its_cut():
    betas = np.pi * np.array([0.5, 0.75, 0.9, 1, 1.1, 1.25, 1.5])
    result = w90conn.compute_sweep([fu_kane_mele(b) for b in betas], parameter=betas, tol=1e-3)
    np.testing.assert_allclose(
        result.theta[[0, 3, 6]], [0.6628194, np.pi, 2 * np.pi - 0.6628194], atol=1e-3
    )
    assert result.same_trial[1]
    assert not result.same_trial.all()
    np.testing.assert_allclose(result.dtheta, np.gradient(result.theta, betas, edge_order=2))


@pytest.mark.slow
def test_a_sweep_shares_images_that_keep_symmetry(example):
    seeds = [example(name, *TB_FILES) for name in ("afm_minus", "afm_plus")]
    result = w90conn.compute_sweep(seeds, parameter=[-1, 1], tol=5e-5)
    assert result.same_images.all()
    assert result.theta[0] == pytest.approx(-result.theta[1], abs=3e-5)
    assert result.dtheta == pytest.approx([-1.5e-3] * 2, rel=0.05)


def test_a_sweep_names_the_structure_that_fails():
    family = [models.dirac(m, np.ones(3), np.ones(3)) for m in (0.5, 0)]
    with pytest.raises(UndefinedError, match="structure 2"):
        w90conn.compute_sweep(family, occupied=2, mesh=4)
    with pytest.raises(InputError, match="needs 2 values"):
        w90conn.compute_sweep(family, parameter=[1, 1])


def test_the_four_curvature_gives_the_change_of_theta_with_all_position_terms():
    start, end = models.random_model(1), models.random_model(2)

    def family(x):
        mix = [
            (1 - x) * getattr(start, name) + x * getattr(end, name)
            for name in ("lattice", "hamiltonian", "position")
        ]
        return Model.from_arrays(mix[0][::-1], start.rvectors, mix[1], position=mix[2])

    result = w90conn.compute_pump(family, np.linspace(0, 0.3, 9), occupied=2, mesh=12)
    first, last = (w90conn.compute_theta(family(x), occupied=2, tol=1e-6).theta for x in (0, 0.3))
    assert result.second_chern is None
    assert abs(last - first) > 1e-3
    assert result.theta_change[-1] == pytest.approx(last - first, abs=5e-6)
