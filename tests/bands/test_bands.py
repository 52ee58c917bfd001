"""Bands of crystals and films, and surfaces against thick films and known answers."""

from pathlib import Path

import models
import numpy as np
import pytest
from support import point_like, save_model

import w90conn
from w90conn import Model, compute_bands, fu_kane_mele
from w90conn.bands.surface import HalfCrystal
from w90conn.model.paths import special_segments

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
DIRAC = models.dirac(-1.0, np.ones(3), np.ones(3))


def surface(model, **options):
    return compute_bands(model, surface=True, **{"path_points": 4, "threads": 1} | options)


def awkward(seed):
    """No symmetry, hoppings over three cells, sheared axes, and functions listed in far cells."""
    rng = np.random.default_rng(seed)
    base = point_like(models.random_model(seed, hopping=0.1))
    rvectors = np.array([(0, 0, 1), (1, 0, 3)])
    hops = rng.normal(size=(2, 4, 4, 2)) @ (1, 1j) * np.array([0.4, 0.05])[:, None, None]
    model = Model.from_arrays(
        base.lattice,
        [*base.rvectors, *rvectors, *-rvectors],
        [*base.hamiltonian, *hops, *hops.conj().swapaxes(1, 2)],
        centres=rng.random((4, 3)) @ base.lattice,
    )
    model = models.move_functions(model, rng.integers(-2, 3, (4, 3)))
    return models.relabel_axes(model, np.array([[1, 0, 0], [1, 1, 0], [2, -1, 1]]))


def test_the_ab_initio_energies_lie_on_the_valence_bands(cli, example):
    outcome = cli("bands", example("gaas_val"), "--path", "GXW,LG", "--path-points", 2000, "--json")
    result = w90conn.load_result("gaas_val.w90conn.bands.h5")
    assert len(result.ab_initio_distances) == 7  # Γ, ½X, X, W, L, ½L and Γ, on the 4³ mesh
    for distance, energies in zip(
        result.ab_initio_distances, result.ab_initio_energies, strict=True
    ):
        near = np.abs(result.path_distances - distance) < 0.001
        assert np.abs(result.path_energies[near] - energies).max(axis=1).min() < 0.01
    stem = "gaas_val.w90conn.bands.crystal"
    assert outcome.json["written"][1:] == [f"{stem}.png", f"{stem}.csv", f"{stem}.ab_initio.csv"]
    table = np.genfromtxt(f"{stem}.csv", delimiter=",", names=True)
    assert table["energy_ev"] == pytest.approx(result.path_energies.ravel(), abs=1e-6)


@pytest.mark.parametrize("second", [(0, 1, 0), (3, 1, 0), (0.5, 0.75**0.5, 0), (2, 0, 1.7)])
def test_the_special_points_of_a_plane_lie_on_the_edge_of_its_zone(second):
    lattice = np.array([(1, 0, 0), second, np.cross((1, 0, 0), second)], float)
    waves = np.linalg.inv(lattice).T
    others = np.array([(i, j, 0) for i in range(-5, 6) for j in range(-5, 6) if i or j])
    for name, point, *_ in special_segments(lattice, in_plane=True):
        nearest = np.linalg.norm((point - others) @ waves, axis=1).min()
        assert name == "G" or np.linalg.norm(point @ waves) == pytest.approx(nearest)


def test_degenerate_states_of_a_film_lie_on_its_two_faces():
    film = compute_bands(DIRAC, cells=8, miller=(0, 0, 1), path="GX", path_points=10)
    assert film.path_energies[0, 14:18] == pytest.approx(0, abs=1e-9)
    assert film.path_heights[0, 14:18] == pytest.approx([0.5, 0.5, 7.5, 7.5])


def test_a_surface_is_that_of_a_thick_film():
    model, miller = awkward(1), (0, 0, 1)
    result = surface(model, miller=miller, broadening=0.4, window=(-3, 3))
    assert result.principal_cells >= 3
    common = dict(cells=70, miller=miller, path_points=1, threads=1)
    film, n_states = compute_bands(model, **common), 0
    for found in result.surface_states:
        (low, high), here = found["gap"], np.abs(film.path_kpoints[:, :2] - found["kpoint"])
        for k in np.flatnonzero(np.abs((here + 0.5) % 1 - 0.5).max(axis=1) < 1e-9)[:1]:
            energies, is_top = film.path_energies[k], film.path_heights[k] > film.thickness / 2
            # Nearer to an edge, a state reaches through even this film.
            inside = (energies > low + 0.02) & (energies < high - 0.02)
            for face, is_own in (("top", is_top), ("bottom", ~is_top)):
                levels = [x for x in found[face] if low + 0.02 < x < high - 0.02]
                assert levels == pytest.approx(energies[inside & is_own], abs=1e-4)
            n_states += inside.sum()
    assert n_states


@pytest.mark.usefixtures("all_couplings")
def test_the_spectral_function_is_that_of_a_thick_film(monkeypatch):
    model, films, half = awkward(2), [], HalfCrystal.of
    monkeypatch.setattr(HalfCrystal, "of", lambda x: films.append(x) or half(x))
    result = surface(model, miller=(0, 0, 1), broadening=0.5, window=(-3, 3), occupied=2)
    film = films[0].stack.film(40 * films[0].stack.layers_per_cell)
    for kpoint, values in zip(result.path_kpoints, result.spectral_function, strict=True):
        levels, states = np.linalg.eigh(film.hamiltonian(kpoint))
        lines = 0.5 / np.pi / ((result.spectral_energies - levels[:, None]) ** 2 + 0.25)
        weights = [(np.abs(x) ** 2).sum(axis=0) for x in (states[:4], states[-4:])]
        assert values == pytest.approx(weights @ lines, abs=1e-4)


def test_what_a_spectrum_leaves_out_changes_it_little(example, request):
    options = dict(surface=True, miller=(1, 1, 1), kpoints=[[0.1, 0.2], [0.5, 0]], threads=1)
    usual = compute_bands(example("gaas"), broadening=0.05, **options).spectral_function
    request.getfixturevalue("all_couplings")
    whole = compute_bands(example("gaas"), broadening=0.05, **options).spectral_function
    assert 1e-5 < np.abs(usual / whole - 1).max() < 0.03


def test_a_field_on_the_top_face_opens_only_its_cone():
    field = dict(exchange={"top": 0.003}, spin_order="interleaved")
    at_gamma, *others = surface(
        models.cone_on_each_face(), miller=(0, 0, 1), **field
    ).surface_states
    assert at_gamma["bottom"] == pytest.approx([0, 0], abs=1e-5)
    assert at_gamma["top"][1:3] == pytest.approx([-0.003, 0.003], abs=1e-5)
    assert not any(x["bottom"] for x in others)


@pytest.mark.parametrize("miller", [(0, 0, 1), (1, 1, 1), (1, 1, 0)])
def test_the_one_cone_of_each_face_is_found_and_drawn(miller):
    result = surface(fu_kane_mele(np.pi), miller=miller, path_points=8)
    (found,) = (x for x in result.surface_states if x["top"])
    assert found["top"] + found["bottom"] == pytest.approx([0] * 4, abs=1e-5)
    assert np.isclose(result.path_kpoints[:, :2] % 1, found["kpoint"]).all(axis=1).any()


def test_the_window_of_a_thin_film_holds_its_bands():
    film = compute_bands(fu_kane_mele(np.pi / 2), cells=1, path_points=8)
    assert film.energy_window[1] > np.abs(film.path_energies).min() > 0


def weyl():
    """Its two nodes lie at k = (0, 0, ±¼)."""
    return models.from_function(
        lambda k: np.sin(k[0]) * X + np.sin(k[1]) * Y + (2 - np.cos(k).sum()) * Z, 1
    )


def test_a_weyl_semimetal_has_its_arc_between_the_nodes():
    result = surface(weyl(), miller=(1, 0, 0), occupied=1)
    for found in result.surface_states:
        assert found["top"] == found["bottom"] == [0] * (found["kpoint"] == [0, 0])


@pytest.mark.parametrize(("model", "cut"), [(fu_kane_mele(np.pi), ()), (weyl(), (1, 0, 0))])
def test_a_refused_film_is_drawn(cli, model, cut):
    words = ["--occupied", model.n_wann // 2, *["--miller", *cut] * bool(cut)]
    outcome = cli("film", save_model(model, "x"), *words, "--plot", "--json")
    assert (outcome.status, outcome.json["error"]) == (3, "gap-closes")
    assert outcome.json["written"] == ["x.w90conn.film.bands.png", "x.w90conn.film.bands.csv"]
    table = np.genfromtxt("x.w90conn.film.bands.csv", delimiter=",", names=True)
    assert np.abs(table["energy_ev"]).min() < 0.01


def test_a_stored_surface_is_drawn_again_and_spares_the_inputs(cli):
    seed = save_model(DIRAC, "x")
    assert "0.0000 (×2)" in cli("bands", seed, "--surface", "--path-points", 6).out
    assert cli("plot", "x.w90conn.bands.h5", "-o", "y").out.split() == [
        "y.surface.png",
        "y.surface.csv",
    ]
    before = Path("x_tb.dat").read_bytes()
    Path("x.w90conn.bands.crystal.csv").symlink_to("x_tb.dat")
    assert cli("bands", seed).status == 2
    assert Path("x_tb.dat").read_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(cells=(2, 3)), "one thickness"),
        (dict(miller=(0, 0, 1)), "one thickness"),
        (dict(surface=True, cells=(2, 3)), "one thickness"),
        (dict(window=(1, 0)), "lower one first"),
        (dict(broadening=0.1), "goes with --surface"),
        (dict(surface=True, broadening=1e-5), "--window of at most"),
        (dict(cells=2, path="GR"), "special points"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(w90conn.InputError, match=message):
        compute_bands(DIRAC, **options)


@pytest.mark.parametrize("node", [0.178, 0.31])
def test_weyl_points_between_the_samples_leave_no_projected_gap(node):
    mass = 2 + np.cos(2 * np.pi * node)
    model = models.from_function(
        lambda k: np.sin(k[0]) * X + np.sin(k[1]) * Y + (mass - np.cos(k).sum()) * Z, 1
    )
    gaps = surface(model, miller=(0, 0, 1), occupied=1).surface_states
    assert sorted(x["kpoint"] for x in gaps) == [[0, 0.5], [0.5, 0], [0.5, 0.5]]
