from dataclasses import replace

import models
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import EXAMPLES, assert_same_terms

import w90conn
from w90conn.arrays import paired_pieces, product_points
from w90conn.model.compact import make_compact
from w90conn.model.images import fold, nearest_images
from w90conn.model.overlaps import choose_stencil
from w90conn.model.series import MeshSeries, Series

seeds = st.integers(0, 10_000)


@given(seeds, st.tuples(*[st.integers(1, 5)] * 3), st.integers(1, 70))
def test_both_fourier_sums_equal_the_definition(seed, counts, batch):
    rng = np.random.default_rng(seed)
    rvectors, terms = rng.integers(-3, 4, (9, 3)), rng.normal(size=(9, 2, 3, 2)) @ (1, 1j)
    axes = [rng.random(n) for n in counts]
    kpoints = product_points(axes)
    factors = np.hstack([np.ones((9, 1)), 1j * rvectors])
    expected = np.einsum(
        "kr,rc,rmn->kcmn", np.exp(2j * np.pi * kpoints @ rvectors.T), factors, terms
    )
    batches = list(MeshSeries(rvectors, terms).over(axes, batch, gradient=True))
    assert max(map(len, batches)) <= batch
    np.testing.assert_allclose(np.concatenate(batches), expected, atol=1e-11)
    np.testing.assert_allclose(Series(rvectors, terms).at(kpoints), expected[:, 0], atol=1e-11)
    np.testing.assert_allclose(Series(rvectors, terms).with_gradient(kpoints), expected, atol=1e-11)


@given(seeds, st.tuples(*[st.integers(1, 5)] * 3), st.integers(1, 70))
def test_hermitian_series_give_the_same_sums_from_half_the_table(seed, counts, batch):
    model, rng = models.random_model(seed), np.random.default_rng(seed)
    axes, terms = [rng.random(n) for n in counts], (model.rvectors, model.position)
    kpoints, plain = product_points(axes), Series(*terms)
    points, meshes = Series(*terms, hermitian=True), MeshSeries(*terms, hermitian=True)
    for sums in (
        points.with_gradient(kpoints),
        meshes.on_planes(kpoints, gradient=True),
        np.concatenate(list(meshes.over(axes, batch, gradient=True))),
    ):
        np.testing.assert_allclose(sums, plain.with_gradient(kpoints), atol=1e-12)
    assert 2 * points.table.nbytes == plain.table.nbytes


@given(st.integers(0, 200), st.integers(1, 30), st.integers(1, 10))
def test_paired_pieces_keep_the_order_and_the_limits(count, size, least):
    parts = paired_pieces(np.arange(count), size, least)
    assert [item for part in parts for item in part] == list(range(count))
    assert all(0 < len(part) <= size for part in parts)
    assert len(parts) % 2 == 0 or (len(parts) + 1) * least > count


@given(seeds, st.tuples(*[st.integers(1, 4)] * 3))
def test_images_are_the_shortest_and_share_each_element_once(seed, mesh):
    rng = np.random.default_rng(seed)
    lattice, centres = np.eye(3) + 0.25 * rng.uniform(-1, 1, (3, 3)), rng.uniform(-2, 2, (2, 3))
    images = nearest_images(lattice, mesh, centres, 1e-3)
    np.testing.assert_allclose(fold(images.rvectors, images.weights, mesh), 1)
    r, m, n = np.nonzero(images.weights)
    bonds = images.rvectors[r] @ lattice + centres[n] - centres[m]
    others = bonds[:, None] + (product_points([range(-4, 5)] * 3) * mesh) @ lattice
    assert (
        np.linalg.norm(bonds, axis=1) < np.linalg.norm(others, axis=2).min(axis=1) + 1.1e-3
    ).all()


@given(seeds, st.tuples(*[st.integers(1, 9)] * 3))
def test_a_stencil_is_a_gradient(seed, mesh):
    lattice = np.eye(3) + 0.3 * np.random.default_rng(seed).integers(-1, 2, (3, 3))
    stencil = choose_stencil(lattice, mesh)
    np.testing.assert_allclose(
        stencil.vectors.T * stencil.weights @ stencil.vectors, np.eye(3), atol=1e-5
    )


@given(seeds)
def test_relabelling_undoes_far_cells_and_shear(seed):
    rng = np.random.default_rng(seed)
    model = w90conn.fu_kane_mele(1.0)
    disguised = models.move_functions(model, rng.integers(-9, 10, (4, 3)))
    disguised = models.relabel_axes(disguised, np.triu(rng.integers(-4, 5, (3, 3)), 1) + np.eye(3))
    compact = make_compact(disguised)
    assert np.abs(compact.model.rvectors).max() <= 2
    kpoint = rng.random((1, 3))
    energies = [
        np.linalg.eigvalsh(Series(m.rvectors, m.hamiltonian).at(k))
        for m, k in ((compact.model, kpoint), (disguised, compact.user_kpoint(kpoint)))
    ]
    np.testing.assert_allclose(*energies, atol=1e-9)


def test_functions_coupled_by_rounding_alone_stay_where_they_are():
    model = models.random_model(0, 2, 1)
    compact = make_compact(replace(model, hamiltonian=model.hamiltonian * (np.eye(2) + 1e-15)))
    assert not compact.shifts.any()
    assert compact.ranges.max() < 2


@pytest.mark.parametrize(("name", "beta"), [("fkm_pi", np.pi), ("fkm_half_pi", np.pi / 2)])
def test_the_built_in_model_is_the_one_in_the_files(name, beta):
    assert_same_terms(
        w90conn.load_model(EXAMPLES / "fkm" / name), w90conn.fu_kane_mele(beta), 1e-12
    )


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"hamiltonian": [[[0, 1], [0, 0]]]}, "Hermitian partner"),
        ({"hamiltonian": [[[np.nan, 0], [0, 0]]]}, "not finite"),
        ({"lattice": np.ones((3, 3))}, "three dimensions"),
        ({"rvectors": [[0.5, 0, 0]]}, "integers"),
        ({"centres": None}, "exactly one"),
        ({"centres": np.zeros(3)}, r"must be \(2, 3\)"),
    ],
)
def test_bad_arrays_are_refused(change, problem):
    good = {
        "lattice": np.eye(3),
        "rvectors": [[0, 0, 0]],
        "hamiltonian": [np.eye(2)],
        "centres": np.zeros((2, 3)),
    }
    with pytest.raises(w90conn.InputError, match=problem):
        w90conn.Model.from_arrays(**good | change)
