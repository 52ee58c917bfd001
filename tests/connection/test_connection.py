"""The connection at k-points, and its comparison with finite differences."""

import models
import numpy as np
import pytest
from support import EXAMPLES, TB_FILES, random_trial

import w90conn
from w90conn import InputError, UndefinedError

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
    assert result.centres_exact[0, 0] == pytest.approx(0.86440, abs=1e-5)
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
