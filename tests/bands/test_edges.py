"""The edges of layers and films, against ribbons that are built here from the hoppings."""

import models
import numpy as np
import pytest
from support import edit

import w90conn
from w90conn import Model, compute_bands
from w90conn.model.pairing import PAULI

LATTICE = np.array([(3.0, 0, 0), (0.8, 3.2, 0), (0, 0, 25.0)])
SITES = np.repeat([(0.3, 0.4, -0.6), (1.1, 0.45, 0.7)], 2, axis=0)
SPIN = np.array([np.kron(np.eye(2), x) for x in (np.eye(2), *PAULI)])
BROAD = dict(broadening=0.5, window=(-3, 3), threads=1, surface=True)

pytestmark = pytest.mark.usefixtures("all_couplings")


def hoppings(cells):
    """Two sites with spin and no symmetry. What keeps the spin dominates, so it can be told."""
    rng, terms = np.random.default_rng(3), {}
    for cell in cells:
        parts = (
            rng.normal(size=(4, 2, 2, 2))
            @ (1, 1j)
            * np.array([0.3, 0.06, 0.06, 0.06])[:, None, None]
        )
        terms[cell] = sum(map(np.kron, parts, (np.eye(2), *PAULI)))
    opposite = {tuple(-np.array(cell)): x.conj().T for cell, x in terms.items()}
    return {x: terms.get(x, 0) + opposite.get(x, 0) for x in terms | opposite}


IN_PLANE = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, -1, 0), (1, 2, 0)]
LAYER = hoppings(IN_PLANE)


def model_of(terms, lattice=LATTICE):
    return Model.from_arrays(lattice, list(terms), list(terms.values()), centres=SITES)


def ribbon_spectra(terms, k, energies, n_layers=1, width=50):
    """Return 1 and σ (2, energies, 4) of the rows of lowest and highest y; k is along x."""
    h = sum(
        np.exp(2j * np.pi * k * x) * np.kron(np.kron(np.eye(width, k=y), np.eye(n_layers, k=z)), t)
        for (x, y, z), t in terms.items()
    )
    levels, states = np.linalg.eigh(h)
    rows = states.reshape(width, n_layers, 4, -1)[[0, -1]]
    weights = np.einsum("flmb,cmn,flnb->fbc", rows.conj(), SPIN, rows).real
    return (0.5 / np.pi / ((energies[:, None] - levels) ** 2 + 0.25)) @ weights


def assert_is_the_ribbon(result, terms, **size):
    assert np.abs(result.edge_vector) == pytest.approx([3, 0, 0], abs=1e-9)
    assert np.abs(result.edge_normal) == pytest.approx([0, 1, 0], abs=1e-9)
    found = np.concatenate([result.spectral_function[..., None], result.spectral_spins], axis=-1)
    for k, values in zip(result.path_kpoints[:, 0], found, strict=True):
        k *= np.sign(result.edge_vector[0])
        expected = ribbon_spectra(terms, k, result.spectral_energies, **size)
        assert np.abs(expected[..., 1:]).max() > 0.01
        assert values == pytest.approx(expected[:: round(result.edge_normal[1])], abs=2e-4)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "axes",
    [
        [(1, 0, 0), (0, 1, 0), (0, 0, 1)],
        [(0, 1, 0), (1, 0, 0), (0, 0, 1)],  # left-handed
        [(0, 0, 1), (1, 0, 0), (0, 1, 0)],  # the vacuum is along the first vector
        [(1, 0, 0), (0, 0, -1), (3, 1, 0)],
        [(2, 1, 0), (1, 1, 0), (1, -2, 1)],  # the third vector leans
    ],
)
def test_an_edge_is_that_of_a_wide_ribbon_in_any_cell(axes, sign):
    # Partners are listed in different cells, even across the vacuum, so σ couples cells.
    moves = np.random.default_rng(1).integers(-1, 2, (4, 3))
    model = models.relabel_axes(models.move_functions(model_of(LAYER), moves), np.array(axes))
    miller = sign * np.array(axes) @ (0, 1, 0)
    result = compute_bands(model, miller=miller, kpoints=[0.13, -0.4], colour="spin", **BROAD)
    assert result.edge_normal[1] == pytest.approx(sign)
    assert_is_the_ribbon(result, LAYER)


def test_the_edge_of_a_film_is_that_of_a_ribbon_of_several_layers():
    terms = hoppings([*IN_PLANE, (0, 0, 1), (1, 0, 1)])
    crystal = model_of(terms, LATTICE * (1, 1, 0.2))
    common = dict(cells=2, miller=(0, 0, 1), cut=2.5, kpoints=[0.21], colour="spin", **BROAD)
    assert_is_the_ribbon(compute_bands(crystal, **common), terms, n_layers=2)
    swapped = models.relabel_axes(crystal, np.array([(0, 1, 0), (1, 0, 0), (0, 0, 1)]))
    assert_is_the_ribbon(compute_bands(swapped, edge=(-1, 0, 0), **common), terms, n_layers=2)


def test_a_supercell_folds_the_edge_and_a_field_acts_on_it():
    field = 0.2 * SPIN[1] - 0.1 * SPIN[3]
    terms = LAYER | {(0, 0, 0): LAYER[0, 0, 0] + field}
    options = dict(supercell=(2, 1, 1), exchange={"all": (0.2, 0, -0.1)}, colour="spin")
    result = compute_bands(model_of(LAYER), edge=(0, 1, 0), kpoints=[0.3], **options, **BROAD)
    expected = sum(ribbon_spectra(terms, k, result.spectral_energies) for k in (0.15, 0.65))
    assert result.spectral_spins[0] == pytest.approx(expected[..., 1:], abs=4e-4)


def test_the_edge_that_wt_in_names_has_its_states(cli, case):
    found = cli("bands", case("edge_of_a_layer"), "--surface", "--path-points", 6, "--json").json
    assert (found["kind"], found["unused"]) == ("edge", [])
    at_gamma, at_half = found["surface_states"]
    assert (at_gamma["kpoint"], at_half["kpoint"]) == ([0], [0.5])
    assert at_half["bottom"] + at_half["top"] == pytest.approx(
        [-0.0914] * 2 + [0.0944] * 2, abs=1e-4
    )


def test_the_surface_field_of_wt_in_acts_on_the_edge_that_it_names(case):
    seed = case("edge_of_a_layer")
    edit(seed / "wt.in", "SOC = 1", "SOC = 1\nAdd_surf_zeeman_field = 2\nBz_surf = 0.05")
    at_half = compute_bands(seed, surface=True, kpoints=[0.5]).surface_states[1]
    is_split = [np.ptp(at_half[face]) > 0.01 for face in ("bottom", "top")]
    assert is_split == [False, True]


@pytest.mark.parametrize("field", [0.4, -0.4])
def test_the_edge_state_of_a_chern_film_runs_as_its_chern_number_says(field):
    options = dict(cells=3, miller=(0, 0, 1), exchange={"top": field, "bottom": field}, threads=1)
    model, options["spin_order"] = models.cone_on_each_face(), "interleaved"
    (chern,) = {w90conn.compute_film(model, mesh=24, **options).chern_number} - {0}
    result = compute_bands(
        model, surface=True, path_points=80, window=(-0.05, 0.05), broadening=0.01, **options
    )
    # Where the top edge is brightest, at the lowest and at the highest energy.
    low, high = result.path_kpoints[result.spectral_function[:, 1, [0, -1]].argmax(axis=0), 0]
    velocity = np.sign((high - low + 0.5) % 1 - 0.5)
    # With σ_xy = −C e²/h, electrons circle clockwise for C > 0: along x on the edge that faces y.
    assert velocity == chern


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(miller=(0, 0, 1)), "makes no edge"),
        (dict(edge=(0, 0, 0)), "--edge takes three"),
        (dict(cells=2), "no film can be cut"),
        (dict(energy=0.0), "an edge has no map"),
        (dict(kpoints=[[0.1, 0.2]]), "one reduced coordinate"),
    ],
)
def test_bad_edges_are_refused(options, message):
    with pytest.raises(w90conn.InputError, match=message):
        compute_bands(model_of(LAYER), surface=True, **options)
