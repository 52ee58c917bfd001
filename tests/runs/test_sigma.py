"""The Pauli matrices of generated crystals with known spins: they must be right, or refused."""

import gzip
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from support import CASES, EXAMPLES
from wannier import set_keywords, write_overlap_run

from w90conn import InputError, Model, fu_kane_mele
from w90conn.arrays import dagger, product_points
from w90conn.formats import read_amn, read_spn
from w90conn.model.pairing import PAULI, sigma_of_pairs
from w90conn.options import Settings
from w90conn.runs.load import load_run
from w90conn.runs.sigma import find_sigma

KPOINTS = np.random.default_rng(0).random((5, 3))


def crystal(seed, orbitals=(2, 1, 3), spin_hops=0.05):
    """A magnet with strong spin–orbit coupling on its sites, and with up and down in turn."""
    rng = np.random.default_rng(seed)
    lattice, n = 4 * np.eye(3) + rng.normal(0, 0.3, (3, 3)), sum(orbitals)
    site = np.repeat(np.arange(len(orbitals)), orbitals)
    centres = ((site / len(orbitals))[:, None] + rng.normal(0, 0.03, (n, 3))[site]) @ lattice
    cells = product_points([np.arange(-1, 2)] * 3)
    lengths = np.linalg.norm((cells @ lattice)[:, None, None] + centres - centres[:, None], axis=3)
    real, imaginary = rng.normal(size=(2, 4, 27, n, n)) * np.exp(-lengths / 2)
    spinful = (real + 1j * imaginary)[1:] * np.where(lengths == 0, 0.5, spin_hops)
    terms = np.kron(real[0], np.eye(2)) + sum(map(np.kron, spinful, PAULI))
    centres = np.repeat(centres, 2, axis=0)
    return Model.from_arrays(lattice, cells, terms + dagger(terms[::-1]), centres=centres)


def paulis(model):
    return np.kron(np.eye(model.n_wann // 2), PAULI)


def turned(model, matrix):
    terms = dagger(matrix) @ model.hamiltonian @ matrix
    centres = np.abs(matrix.T) ** 2 @ model.centres
    return Model.from_arrays(model.lattice, model.rvectors, terms, centres=centres)


def moved(model, cells):
    """The same crystal, with each function listed in another cell."""
    r, m, n = np.nonzero(model.hamiltonian)
    rvectors, place = np.unique(
        model.rvectors[r] + cells[m] - cells[n], axis=0, return_inverse=True
    )
    terms = np.zeros((len(rvectors), model.n_wann, model.n_wann), complex)
    terms[place.ravel(), m, n] = model.hamiltonian[r, m, n]
    centres = model.centres + cells @ model.lattice
    return Model.from_arrays(model.lattice, rvectors, terms, centres=centres)


def assert_is(sigma, expected, cells=None):
    found = np.tensordot(np.exp(2j * np.pi * KPOINTS @ sigma.rvectors.T), sigma.terms, 1)
    if cells is not None:
        phases = np.exp(2j * np.pi * KPOINTS @ cells.T)[:, None, None]
        expected = dagger(phases.conj()) * expected * phases.conj()
    assert np.abs(found - expected).max() < 1e-5


ORDERS = {
    "in turn": range(12),
    "blocks": [0, 2, 4, 6, 8, 10, 1, 3, 5, 7, 9, 11],
    "blocks in each half": [0, 2, 4, 1, 3, 5, 6, 8, 10, 7, 9, 11],
    "blocks on each atom": [0, 2, 1, 3, 4, 5, 6, 8, 10, 7, 9, 11],
}


@pytest.mark.parametrize("order", ORDERS)
def test_the_order_is_found_with_partners_in_far_cells(order):
    model, matrix = crystal(1), np.eye(12)[:, ORDERS[order]]
    cells = np.random.default_rng(2).integers(-3, 4, (12, 3))
    sigma = sigma_of_pairs(moved(turned(model, matrix), cells))
    assert_is(sigma, matrix.T @ paulis(model) @ matrix, cells)


@pytest.mark.parametrize("angle", [0.6, np.pi])
@pytest.mark.parametrize("kind", ["site about x", "site about z", "mixed pairs"])
def test_turned_and_mixed_spins_are_refused(kind, angle):
    generator = np.zeros((12, 12), complex)
    if kind == "mixed pairs":
        generator[6:10:3, 6:10:3] = PAULI[1]
    else:
        generator[:4, :4] = np.kron(np.eye(2), PAULI[0 if "x" in kind else 2])
    with pytest.raises(InputError, match="--spin-order") as error:
        sigma_of_pairs(turned(crystal(3), expm(0.5j * angle * generator)))
    assert error.value.code == "undecided"


def test_a_stated_order_settles_doubt_but_cannot_overrule_the_model(caplog):
    doubtful = crystal(4, (2,), spin_hops=1)
    with pytest.raises(InputError, match="--spin-order"):
        sigma_of_pairs(doubtful)
    assert_is(sigma_of_pairs(doubtful, "interleaved"), paulis(doubtful))
    assert "rests on --spin-order" in caplog.text
    with pytest.raises(InputError, match="show them to be up and down in turn"):
        sigma_of_pairs(crystal(4, (2,)), "blocks")


@pytest.mark.parametrize("subject", [fu_kane_mele(np.pi), EXAMPLES / "insb_ti", CASES / "wt_vasp6"])
def test_known_models_need_no_flag(subject):
    run = load_run(subject, Settings())
    assert_is(find_sigma(run), paulis(run.model))


def test_a_run_without_spinors_is_refused():
    with pytest.raises(InputError, match="not spinors"):
        find_sigma(load_run(EXAMPLES / "gaas_val", Settings()))


def write_spn(path, matrices, byte_order=None):
    n_kpts, _, n_bands, _ = matrices.shape
    rows = np.stack([matrices[:, :, n, m] for m in range(n_bands) for n in range(m + 1)], axis=1)
    if byte_order is None:
        lines = [f"{x.real:26.16E}{x.imag:26.16E}\n" for x in rows.ravel()]
        data = f"comment\n{n_bands} {n_kpts}\n{''.join(lines)}".encode()
    else:
        records = [b" " * 60, np.array([n_bands, n_kpts], byte_order + "i4").tobytes()]
        records += [row.astype(byte_order + "c16").tobytes() for row in rows]
        marks = [np.array(len(x), byte_order + "i4").tobytes() for x in records]
        data = b"".join(mark + x + mark for mark, x in zip(marks, records, strict=True))
    Path(path).write_bytes(gzip.compress(data) if path.endswith(".gz") else data)


def write_run(matrix):
    """Write the run x with these projections, and return its σ between the Bloch states."""
    model, mesh = crystal(5, (1, 2)), (4, 4, 4)
    write_overlap_run("x", model, mesh, matrix, 6, spinors=True)
    states = matrix @ dagger(read_amn("x.amn"))
    return dagger(states)[:, None] @ paulis(model) @ states[:, None]


@pytest.mark.parametrize(
    ("name", "byte_order"), [("x.spn", None), ("x.spn", ">"), ("x.spn.gz", "<")]
)
def test_spn_gives_sigma_for_mixed_spins_and_moved_functions(name, byte_order):
    matrix = np.eye(6, dtype=complex)
    matrix[2:, 2:] = np.linalg.qr(np.random.default_rng(6).normal(size=(4, 4, 2)) @ (1, 1j))[0]
    write_spn(name, write_run(matrix), byte_order)
    run, cells = load_run("x", Settings()), np.random.default_rng(7).integers(-1, 2, (6, 3))
    expected = dagger(matrix) @ paulis(run.model) @ matrix
    assert find_sigma(run).source == name
    assert_is(find_sigma(run), expected)
    assert_is(find_sigma(replace(run, model=moved(run.model, cells), images=None)), expected, cells)


def test_a_foreign_or_damaged_spn_is_refused():
    spn = write_run(np.eye(6))
    phases = np.exp(2j * np.pi * np.random.default_rng(8).random((64, 1, 1, 6)))
    for wrong, words in (
        (dagger(phases) * spn * phases, "phases of the Bloch states"),
        (spn[:8], "6 bands at 8 k-points"),
        (spn / 3, "largest spin"),
    ):
        write_spn("x.spn", wrong, "<")
        with pytest.raises(InputError, match=words):
            find_sigma(load_run("x", Settings()))
    Path("x.spn").write_bytes(Path("x.spn").read_bytes()[:-30])
    with pytest.raises(InputError, match=r"x\.spn, record 66: the file ends"):
        read_spn("x.spn")


def test_the_spins_of_the_projections_are_obeyed():
    matrix = np.eye(6)[:, [1, 3, 5, 0, 2, 4]]
    write_run(matrix)
    win = Path("x.win").read_text()

    def sigma_with(*spins):
        lines = "".join(f"f=0,0,0:s{x}\nf=.5,.5,.5:pz;px{x}\n" for x in spins)
        Path("x.win").write_text(win.replace("random\n", lines))
        return find_sigma(load_run("x", Settings()))

    assert_is(sigma_with("(d)", "(u)[0,0,1]"), matrix.T @ np.kron(np.eye(3), PAULI) @ matrix)
    with pytest.raises(InputError, match=r"spin axis \[1,0,0\]"):
        sigma_with("[1,0,0]")
    with pytest.raises(InputError, match="do not come in pairs"):
        sigma_with("(u)", "(u)")
    Path("x.win").write_text(win)
    set_keywords("x", auto_projections=True)
    with pytest.raises(InputError, match="no known spin"):
        find_sigma(load_run("x", Settings()))
