"""A film is a model like any other, so every calculation takes its thickness."""

import models
import numpy as np
import pytest

import w90conn

STRONG = models.dirac(-0.5, np.ones(3), np.ones(3))
CUT = {"cells": 3, "miller": (0, 0, 1), "occupied": 2}
PAIRS = {"spin_order": "interleaved"}


@pytest.mark.parametrize(
    ("compute", "name"),
    [
        (w90conn.compute_topology, "z2"),
        (w90conn.compute_topology, "min_direct_gap"),
        (w90conn.compute_symmetry, "n_operations"),
        (w90conn.describe, "band_ranges"),
        (w90conn.compute_polarization, "dipole"),
    ],
)
def test_a_cut_film_gives_what_its_export_gives(compute, name):
    fields = {"potential": {"top": 0.2}, "electric_field": 0.01}
    written = w90conn.export_tb(STRONG, "film_tb.dat", **CUT, **fields).tb_file
    own, copy = compute(STRONG, **CUT, **fields), compute(written)
    assert own.n_occupied == 6
    np.testing.assert_allclose(getattr(own, name), getattr(copy, name), atol=1e-4)


def test_theta_of_a_film_is_that_of_its_markers():
    options = CUT | PAIRS | {"exchange": {"top": 0.3, "bottom": -0.3}, "tol": 1e-3}
    angle, film = w90conn.compute_theta(STRONG, **options), w90conn.compute_film(STRONG, **options)
    assert angle.dimensions == 2
    assert abs(film.theta_times_thickness) > 1
    assert angle.theta_times_height == pytest.approx(film.theta_times_thickness, abs=0.05)


@pytest.mark.parametrize("where", ["top", "all"])
def test_the_weakest_exchange_takes_time_reversal_from_the_film_of_a_noisy_run(where):
    noisy = {"model_kind": "ab-initio", **CUT, **PAIRS}
    assert w90conn.compute_symmetry(STRONG, **noisy).has_time_reversal
    assert not w90conn.compute_symmetry(STRONG, exchange={where: 1e-7}, **noisy).has_time_reversal
    assert w90conn.compute_topology(STRONG, exchange={where: 1e-7}, **noisy).z2 is None


def test_a_plane_or_a_field_on_a_surface_needs_a_thickness():
    for options in ({"miller": (0, 0, 1)}, {"potential": {"top": 0.1}}, {"cells": (2, 3)}):
        with pytest.raises(w90conn.InputError, match="--cells N"):
            w90conn.compute_topology(STRONG, occupied=2, **options)


def test_the_film_of_a_run_with_many_cells_in_its_plane():
    """Such a film looks as if it filled an ab initio mesh, but it has none of its own."""
    layer = models.dirac(0.5, np.array([1, 1, 0]), np.array([1, 1, 0]))
    cells = np.pad(np.argwhere(np.ones((13, 13))) - 6, ((0, 0), (0, 1)))
    faint = np.tile(1e-5 * np.eye(4), (len(cells), 1, 1))
    terms = np.vstack([layer.rvectors, cells]), np.vstack([layer.hamiltonian, faint])
    model = w90conn.Model.from_arrays(layer.lattice, *terms, centres=layer.centres)
    assert w90conn.compute_film(model, occupied=2, model_kind="ab-initio").chern_number == 0
