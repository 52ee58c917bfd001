"""Spins, maps, any k-points, and figures in the user's own axes."""

from pathlib import Path

import models
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import save_model

import w90conn
from w90conn import InputError, compute_bands, compute_connection, fu_kane_mele
from w90conn.model.pairing import PAULI

X, Y, Z = PAULI
PAIRED = dict(colour="spin", spin_order="interleaved", threads=1)


def insulator(axes=None):
    model = models.cone_on_each_face()
    return model if axes is None else models.relabel_axes(model, np.array(axes))


CELLS = [None, [(0, 1, 0), (1, 0, 0), (0, 0, 1)], [(1, 0, 1), (3, 1, 0), (1, 0, 0)]]


def upward(axes):
    return (0, 0, 1) if axes is None else np.array(axes)[:, 2]


@pytest.mark.parametrize("axes", CELLS)
def test_the_two_faces_of_a_film_have_opposite_cartesian_spins(axes):
    film = compute_bands(
        insulator(axes), cells=12, miller=upward(axes), kpoints=[0.03, 0.05], **PAIRED
    )
    kx, ky, _ = np.sin(2 * np.pi * np.linalg.pinv(film.plane_lattice) @ (0.03, 0.05))
    size, cone = np.hypot(kx, ky), [24, 25]
    assert film.path_energies[0, cone] == pytest.approx(size)
    bottom, top = film.path_spins[0, cone][film.path_heights[0, cone].argsort()]
    assert top == pytest.approx(np.array([ky, -kx, 0]) / size, abs=1e-6)
    assert bottom == pytest.approx(-top, abs=1e-6)


def test_states_that_nothing_tells_apart_share_their_mean_spin():
    bulk = compute_bands(fu_kane_mele(np.pi / 2), kpoints=[0.1, 0.2, 0.3], **PAIRED)
    assert bulk.path_heights is None
    assert bulk.path_spins == pytest.approx(0, abs=1e-9)
    film = compute_bands(insulator(), cells=6, miller=(0, 0, 1), kpoints=[0, 0], **PAIRED)
    assert film.path_spins == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("cut", [{}, dict(supercell=(1, 2, 1)), dict(cells=3, miller=(1, 1, 0))])
def test_the_spin_is_the_slope_of_the_energy_with_a_field(cut):
    model = models.move_functions(
        fu_kane_mele(1.0), np.random.default_rng(0).integers(-1, 2, (4, 3))
    )
    options = dict(kpoints=[0.11, 0.23, 0.37][: 2 if "cells" in cut else 3], **cut, **PAIRED)
    field = np.array([0.3, -0.2, 0.5])
    spins = compute_bands(model, exchange={"all": field}, **options).path_spins
    for c, step in enumerate(1e-5 * np.eye(3)):
        up, down = (
            compute_bands(model, exchange={"all": field + x}, **options) for x in (step, -step)
        )
        assert spins[..., c] == pytest.approx(
            (up.path_energies - down.path_energies) / 2e-5, abs=1e-5
        )


def test_a_run_with_no_spin_gets_none(example):
    with pytest.raises(InputError, match="not spinors"):
        compute_bands(example("gaas"), colour="spin")
    for model in (w90conn.ssh(), w90conn.eight_site_model(), models.hopf()):
        with pytest.raises(InputError, match="cannot be established"):
            compute_bands(model, colour="spin")


@pytest.mark.parametrize(
    ("axes", "cut"), [*((x, dict(surface=True)) for x in CELLS), (CELLS[1], dict(cells=8))]
)
def test_a_map_shows_the_whole_ring_with_its_spin(axes, cut):
    options = dict(energy=0.4, broadening=0.04, map_points=900, miller=upward(axes))
    result = compute_bands(insulator(axes), **options, **cut, **PAIRED)
    places, spectrum = result.map_kpoints, result.spectral_function[..., 0]
    assert 0.42 < result.map_region[1] < 1
    is_bright = spectrum[:, 1] > spectrum.max() / 2
    kx, ky = np.sin(places[is_bright]).T
    assert np.hypot(kx, ky) == pytest.approx(0.4, abs=0.045)
    assert np.diff(np.sort(np.arctan2(ky, kx))).max() < 0.25
    spins = (result.spectral_spins[:, :, 0] / spectrum[..., None])[is_bright]
    expected = np.column_stack([ky, -kx, 0 * kx]) / np.hypot(kx, ky)[:, None]
    assert spins == pytest.approx(np.stack([-expected, expected], axis=1), abs=0.08)


def test_a_map_finds_a_small_pocket_far_from_a_large_one():
    def band(k):
        return np.diag(
            [
                3 * (2 - np.cos(k[0]) - np.cos(k[1])) - 1,
                6 * (2 - np.cos(k[0] - 2.2) - np.cos(k[1] + 1.3)) - 0.1,
            ]
        )

    result = compute_bands(
        models.from_function(band, 1), energy=0.0, broadening=0.05, map_points=1500
    )
    near = np.linalg.norm(result.map_kpoints - (2.2, -1.3), axis=1) < 0.3
    assert result.map_region[1] > 2.4
    assert result.spectral_function[near].max() > 0.9 * result.spectral_function.max()


def test_a_map_that_is_too_coarse_or_empty_says_so():
    options = dict(
        surface=True, miller=(0, 0, 1), energy=0.4, map_points=200, region=(-1, 1, -1, 1)
    )
    assert "look broken" in compute_bands(insulator(), broadening=0.002, **options).warnings[0]
    assert not compute_bands(insulator(), broadening=0.2, **options).warnings
    assert "faint tails" in compute_bands(insulator(), **options | {"energy": 9}).warnings[0]


@pytest.mark.parametrize("words", [("--path", "-0.25, 1/2"), ("--path=-.25,0.5",)])
def test_a_path_may_start_with_a_minus_sign(cli, case, words):
    cli("bands", case("edge_of_a_layer"), "--surface", *words, "--path-points", 2, "-o", "x.h5")
    assert w90conn.load_result("x.h5").path_labels == ("(-0.25)", "(0.5)")


@pytest.mark.parametrize(
    "path",
    [
        "0 0 0, K 1/3 1/3 0 | -0.1 0.2 0.3, Γ",
        ["G", ("K", (1 / 3, 1 / 3, 0)), "|", np.array([-0.1, 0.2, 0.3]), (0, 0, 0)],
    ],
)
def test_a_path_may_be_given_by_coordinates(path):
    model = fu_kane_mele(1.0)
    result = compute_bands(model, path=path, path_points=2)
    corners = np.array([(0, 0, 0), (1 / 3, 1 / 3, 0), (-0.1, 0.2, 0.3), (0, 0, 0)])
    assert result.path_labels == ("G", "K|(-0.1 0.2 0.3)", "G")
    assert result.path_energies == pytest.approx(model.bands(corners))
    assert compute_connection(model, path=path, path_points=2).kpoints == pytest.approx(corners)


@pytest.mark.parametrize("axes", [np.eye(3, dtype=int), [(0, 1, 0), (1, 0, 1), (1, 0, 0)]])
def test_the_path_of_a_chain_runs_along_it(axes):
    result = compute_bands(models.relabel_axes(w90conn.ssh(), np.array(axes)), path_points=20)
    assert result.path_ticks == pytest.approx([0, np.pi, 2 * np.pi])
    expected = np.abs(1 + 1.5 * np.exp(1j * (result.path_distances - np.pi)))
    assert result.path_energies[:, 1] == pytest.approx(expected)


def test_a_slab_takes_kpoints_of_its_run_too():
    layer = models.from_function(lambda k: np.sin(k[0]) * X + (0.3 + np.sin(k[1] + 1)) * Z, 1)
    layer = models.relabel_axes(layer, np.array([(0, 0, 1), (2, 1, 0), (1, 0, 0)]))
    result = compute_bands(layer, kpoints=[[0.0, 0.2, 0.3]])
    assert result.kind == "film"
    assert result.path_energies == pytest.approx(layer.bands([[0.0, 0.2, 0.3]]))


@pytest.mark.parametrize(
    ("words", "text", "expected"),
    [
        ((), "2\n0.1 0.2 0.3 1\n0 0 0 1", [[0.1, 0.2, 0.3], [0, 0, 0]]),
        (("--cells", 2), "1\n0.1 0.2", [[0.1, 0.2]]),
        (("--surface",), "0.1 0.2\n0.5, 0", [[0.1, 0.2], [0.5, 0]]),
        (("--surface", "--cells", 2), "2\n0.1\n0.5", [[0.1], [0.5]]),
        (("--surface", "--cells", 2), "0\n0.5", [[0], [0.5]]),
    ],
)
@pytest.mark.parametrize("colour", ["height", "spin"])
def test_listed_kpoints_are_taken_as_they_are(cli, words, text, expected, colour):
    Path("k.txt").write_text(text)
    seed = save_model(fu_kane_mele(1.0), "x")
    words = *words, "--colour", colour, "--spin-order", "interleaved"
    written = cli("bands", seed, "--kpoints", "k.txt", *words, "--json").json["written"]
    result = w90conn.load_result(written[0])
    assert result.path_kpoints[:, : len(expected[0])].tolist() == expected
    assert ("spin_z" in Path(written[2]).read_text()) == (colour == "spin")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(colour="red"), "height, spin"),
        (dict(kpoints=[0, 0, 0], path="GX"), "only one of"),
        (dict(kpoints=[[0, 0, 0], [0, 0]]), "three reduced"),
        (dict(kpoints=[]), "three reduced"),
        (dict(kpoints=[0, 0, 0], cells=2), "two reduced"),
        (dict(kpoints=np.zeros((20001, 3))), "at most 20000"),
        (dict(path=[(0, 0, 0)]), "two or more"),
        (dict(path=[]), "is no point"),
        (dict(path="0 0 0, 0 0 0"), "different points"),
        (dict(path="0 0 0, 1/0 0 0"), "is no point"),
        (dict(path="0 0 0, 0 nan 0"), "is no point"),
        (dict(path="0 0 0, 0,5 0 0"), "is no point"),
        (dict(energy=0.1), "one thickness"),
        (dict(energy=(0, 1), cells=2), "one energy"),
        (dict(energy=0, cells=2, map_points=10**6), "--map-points must"),
        (dict(energy=0, cells=2, region=(1, 0, 0, 1)), "lowest and highest"),
        (dict(edge=(1, 0, 0), surface=True), "for a layer or a film"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        compute_bands(insulator(), **options)


def test_a_stored_map_is_drawn_into_the_users_axes(cli):
    seed = save_model(insulator(), "x")
    words = "--surface --energy 0.4 --region -1 1 -0.5 0.5 --map-points 60 --colour spin"
    for _ in range(2):  # the second time, its own table is no foreign file
        assert cli("bands", seed, *words.split(), "--spin-order", "interleaved").status == 0
    result, figure = w90conn.load_result("x.w90conn.bands.h5"), Figure()
    left, right = figure.subplots(1, 2)
    assert w90conn.plot_result(result, [None, right]) == {"map": figure}
    assert not left.collections
    assert (right.get_title(), right.get_ylim()) == ("bottom surface, 0.4 eV", (-0.5, 0.5))
    w90conn.plot_result(result, left)
    assert left.get_xlabel() == right.get_xlabel() == "$k_x$ (1/Å)"
    with pytest.raises(InputError, match="1 to 2"):
        w90conn.plot_result(result, [left, right, left])
    with pytest.raises(InputError, match="are map"):
        w90conn.plot_result(result, {"bands": left})
