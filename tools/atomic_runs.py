"""Crystals with a known θ, written as ABACUS writes a run, and a test of the downfolding on them.

    python tools/atomic_runs.py [--first SEED] [--crystals N] [--tol T]

Each is a tight-binding model with more orbitals than it needs. These are then mixed with their
neighbours, so that they overlap. That changes no state, and so no θ.
"""

from __future__ import annotations

import argparse
import contextlib
import logging
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.units import Bohr, Rydberg

import w90conn
from w90conn.arrays import product_points
from w90conn.units import wrap

LABELS, N_ZETA = ("Mn1", "Te"), 3
BONDS = np.vstack([np.zeros(3, int), -np.eye(3, dtype=int)])  # from the first atom to the second
CELLS = product_points([range(-3, 4)] * 3)


class Matrices(NamedTuple):
    """In eV and Å, at each of ``rvectors``. Only H has a spin."""

    lattice: np.ndarray
    rvectors: np.ndarray
    hamiltonian: np.ndarray
    overlap: np.ndarray
    position: np.ndarray


def crystal(seed: int, beta: float | None = None, *, keeps_time_reversal: bool = False):
    """The Fu–Kane–Mele model in a strained cell, coupled to a deep and a high orbital on each atom.

    Six bands are occupied. The orbitals of an atom have dipoles between them.
    """
    rng = np.random.default_rng([41, seed])
    core = w90conn.fu_kane_mele(rng.uniform(0, 2 * np.pi) if beta is None else beta, m=0.9)
    lattice = core.lattice @ (2.9 * np.eye(3) + 0.2 * rng.normal(size=(3, 3)))
    lattice *= rng.choice([-1, 1])
    size, own = 4 * N_ZETA, np.array([0, 1, 2 * N_ZETA, 2 * N_ZETA + 1])
    terms = np.zeros((len(core.rvectors), size, size), complex)
    terms[:, own[:, None], own] = core.hamiltonian
    levels = np.repeat([0, -14, 12, 0, -16, 17], 2)
    rvectors, terms = [*core.rvectors, BONDS[0]], [*terms, np.diag(levels)]
    for cell in BONDS:
        hop = np.kron(rng.normal(size=(N_ZETA, N_ZETA)), np.eye(2)) + 0j
        if not keeps_time_reversal:
            hop += rng.normal(size=(2 * N_ZETA, 2 * N_ZETA, 2)) @ (0.5, 0.5j)
        hop[:2, :2] = 0
        hop = np.kron([[0, 0.25], [0, 0]], hop)
        rvectors, terms = [*rvectors, cell, -cell], [*terms, hop, hop.conj().T]
    atoms = np.outer([0, 0.25], lattice.sum(axis=0)) + rng.normal(size=3)
    dipoles = np.triu(0.2 * rng.normal(size=(3, 2 * N_ZETA, 2 * N_ZETA)), 1)
    dipoles *= np.kron(np.eye(2), np.ones((N_ZETA, N_ZETA)))
    at_home = dipoles + dipoles.swapaxes(1, 2)
    at_home += np.repeat(atoms, N_ZETA, axis=0).T[:, :, None] * np.eye(2 * N_ZETA)
    position = np.zeros((len(rvectors), 3, size, size))
    position[len(core.rvectors)] = np.kron(at_home, np.eye(2))
    return w90conn.Model.from_arrays(lattice, rvectors, terms, position=position)


def overlapping(model, mixing: float = 0.12) -> Matrices:
    """Add to each orbital a part of the like one on its four neighbours, which keeps its centre."""
    n, kpoints = model.n_wann // 2, product_points([np.arange(7) / 7] * 3)
    part = mixing * np.kron([[0, 1], [0, 0]], np.eye(N_ZETA))
    cells = np.vstack([BONDS[:1], BONDS, -BONDS])
    terms = np.array([np.eye(n), *[part] * 4, *[part.T / 2] * 4])

    def at(rvectors, values):
        return np.tensordot(np.exp(2j * np.pi * kpoints @ rvectors.T), values, 1)

    def back(values):
        found = np.tensordot(np.exp(-2j * np.pi * CELLS @ kpoints.T), values, 1) / len(kpoints)
        return np.where(np.abs(found) > 1e-12, found, 0)

    mixed = at(cells, terms)
    bras = mixed.conj().swapaxes(1, 2)
    # The part that lies in cell −R of the orbital at home has its positions moved by −R.
    moves = at(cells, (cells @ model.lattice)[:, :, None, None] * terms[:, None])
    dipoles = at(model.rvectors, model.position[..., ::2, ::2])
    position = (bras[:, None] @ dipoles - moves.conj().swapaxes(2, 3)) @ mixed[:, None]
    with_spin = np.kron(mixed, np.eye(2))
    hamiltonian = with_spin.conj().swapaxes(1, 2) @ model.hamiltonian(kpoints) @ with_spin
    return Matrices(
        model.lattice, CELLS, back(hamiltonian), back(bras @ mixed).real, back(position).real
    )


def moved(given: Matrices, origin=(0, 0, 0), cell=(0, 0, 0)) -> Matrices:
    """Shift the whole crystal by ``origin`` in Å, and list its second atom in another cell."""
    second = np.arange(2 * N_ZETA) >= N_ZETA
    rvectors = product_points([range(-5, 6)] * 3)
    shifts = np.outer(second, cell)
    position = (
        given.position + given.overlap[:, None] * (origin + shifts @ given.lattice).T[:, :, None]
    )

    def relabelled(terms):
        own = np.repeat(shifts, terms.shape[-1] // len(shifts), axis=0)
        found = np.zeros((11, 11, 11, *terms.shape[1:]), terms.dtype)
        for m, n in np.ndindex(terms.shape[-2:]):
            found[(*(given.rvectors + own[m] - own[n] + 5).T, ..., m, n)] = terms[..., m, n]
        return found.reshape(len(rvectors), *terms.shape[1:])

    arrays = map(relabelled, (given.hamiltonian, given.overlap, position))
    return Matrices(given.lattice, rvectors, *arrays)


def _block(matrix, is_new: bool) -> tuple[int, str]:
    rows, columns = np.nonzero(matrix)
    spell = "({0.real:.8e},{0.imag:.8e})" if np.iscomplexobj(matrix) else "{:.8e}"
    pointers = np.searchsorted(rows, np.arange(len(matrix) + 1))
    arrays = map(spell.format, matrix[rows, columns]), map(str, columns), map(str, pointers)
    if not is_new:
        return len(rows), "".join(f" {' '.join(x)}\n" for x in arrays) * bool(len(rows))
    text = ""
    for name, words in zip(("values", "column indices", "row pointers"), arrays, strict=True):
        listed = list(words)
        lines = (f" {' '.join(listed[i : i + 6])}\n" for i in range(0, len(listed), 6))
        text += f" # CSR {name}\n{''.join(lines)}"
    return len(rows), text + "\n"


def csr_text(name: str, rvectors, terms, *, is_new: bool = False, step: int = 0) -> str:
    """One step of a file. ``terms`` is (R, n, n), or (R, 3, n, n) for r in the old layout."""
    used = terms.reshape(len(terms), -1).any(axis=1)
    used[0] = is_new  # which lists empty matrices too
    size, count = terms.shape[-1], used.sum()
    text = f"STEP: {step}\nMatrix Dimension of {name}(R): {size}\n"
    text += f"Matrix number of {name}(R): {count}\n"
    if is_new:
        text = (
            f" --- Ionic Step {step + 1} ---\n # print {name} matrix in real space {name}(R)\n"
            f" 1 # number of spin directions\n 1 # spin index\n"
            f" {size} # number of localized basis\n"
            f" {count} # number of Bravais lattice vector R\n\n user_defined_lattice\n 1\n"
            " 0 3 3\n 3 0 3\n 3 3 0\n Mn1 Te\n 1 1\n Direct\n 0 0 0\n 0.25 0.25 0.25\n\n"
            " #-----#\n #  CSR Format  #\n # The outer loop is over the lattice vectors. #\n\n"
        )
    for cell, term in zip(rvectors[used], terms[used], strict=True):
        text += " ".join(map(str, cell))
        if term.ndim == 2:
            text += " {}\n{}".format(*_block(term, is_new))
        else:
            text += "\n" + "".join("{}\n{}".format(*_block(x, False)) for x in term)
    return text


def write_run(folder, given: Matrices, *, nspin=4, electrons=6, layout="old", **keywords) -> Path:
    """Write a run. The ``layout`` is that of 3.10, "new" with an old r(R), or "newest"."""
    folder, suffix = Path(folder), keywords.get("suffix", "ABACUS")
    (output := folder / f"OUT.{suffix}").mkdir(parents=True)
    keywords = {"basis_type": "lcao", "nspin": nspin, "out_mat_hs2": 1, "out_mat_r": 1} | keywords
    for own in (folder, output):
        lines = (f"{name} {value} # a comment\n" for name, value in keywords.items())
        (own / "INPUT").write_text("INPUT_PARAMETERS\n" + "".join(lines))
    is_new = layout != "old"
    log = f" ABACUS v{'3.11.0' if is_new else '3.10.1'}\n lattice constant (Bohr) = {1 / Bohr:g}\n"
    for number, label in enumerate(LABELS, 1):
        log += f" READING ATOM TYPE {number}\n atom label = {label}\n"
        log += f" L=0, number of zeta = {N_ZETA}\n number of atom for this type = 1\n"
    log += " Lattice vectors: (Cartesian coordinate: in unit of a_0)\n"
    log += "".join(" {:+g} {:+g} {:+g}\n".format(*x) for x in given.lattice)
    counted = "Autoset the number of electrons" if is_new else "AUTOSET number of electrons: "
    log += f" {counted} = {electrons}\n" * ("nelec" not in keywords)
    (output / "running_scf.log").write_text(log)

    h, s, r = given.hamiltonian / Rydberg, given.overlap, given.position / Bohr
    spins = [h[:, i::2, i::2].real for i in range(nspin % 4)] or [h]
    if nspin == 4:
        s, r = np.kron(s, np.eye(2)) + 0j, np.kron(r, np.eye(2))
    files = {f"data-HR-sparse_SPIN{i}.csr": ("H", x) for i, x in enumerate(spins)}
    files |= {"data-SR-sparse_SPIN0.csr": ("S", s), "data-rR-sparse.csr": ("r", r)}
    if is_new:
        files = {f"hrs{i}_nao.csr": ("H", x) for i, x in enumerate(spins, 1)}
        axes = {f"rr{axis}_nao.csr": ("r", r[:, i]) for i, axis in enumerate("xyz")}
        files |= {"srs1_nao.csr": ("S", s)} | (axes if layout == "newest" else {"rr.csr": ("r", r)})
    for name, (letter, terms) in files.items():
        text = csr_text(letter, given.rvectors, terms, is_new=is_new and terms.ndim == 3)
        (output / name).write_text(text)
    return folder


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--crystals", type=int, default=30)
    parser.add_argument("--tol", type=float, default=1e-4)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    ratios = []
    for seed in range(arguments.first, arguments.first + arguments.crystals):
        model = crystal(seed)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            try:
                found = w90conn.compute_theta(
                    write_run("run", overlapping(model)), tol=arguments.tol
                )
            except w90conn.W90ConnError as error:
                print(f"{seed:4d} {error.code}", flush=True)
                continue
        truth = w90conn.compute_theta(model, occupied=6, tol=arguments.tol / 100)
        off, bar = abs(wrap(found.theta - truth.theta)), found.theta_error + found.theta_model_error
        ratios.append(off / (bar + truth.theta_error))
        print(f"{seed:4d} off by {off:.1e}, estimate {bar:.1e}; {found.downfolded}", flush=True)
    within, thrice = (sum(x <= n for x in ratios) for n in (1, 3))
    print(f"\n{len(ratios)} solved; within the estimate: {within}; within three times it: {thrice}")
    print(f"estimate over true error: median {1 / np.median(ratios):.1f}")
    return int(thrice < len(ratios))


if __name__ == "__main__":
    sys.exit(main())
