"""Helpers that several test modules share."""

import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from w90conn import Model, Trial
from w90conn.arrays import dagger, mesh_axes, product_points
from w90conn.formats import read_nnkp
from w90conn.formats.tb import Tb, write_tb
from w90conn.model.series import Series

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"
PROGRAM = [sys.executable, "-m", "w90conn"]
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
TB_FILES = (".win", "_tb.dat", "_wsvec.dat")
PAPER_PAIR = Trial.constant(np.array([[1, -1, 0, 0], [0, 0, 1, 1]]).T / np.sqrt(2))
KRAMERS_PAIR = Trial.constant(np.array([[1, 0, -1, 0], [0, 1, 0, -1]]).T / np.sqrt(2))


def needs(program, module=None):
    """Skip, visibly, where a program is absent. CI installs them all, and never skips."""
    present = shutil.which(program, path=PATH) and (module is None or find_spec(module))
    skip = not present and not os.environ.get("W90CONN_TEST_ALL")
    return pytest.mark.skipif(skip, reason=f"needs {program}" + f" and {module}" * bool(module))


def package(name):
    return __import__(name) if os.environ.get("W90CONN_TEST_ALL") else pytest.importorskip(name)


def angle_between(a, b):
    return np.abs((np.asarray(a) - b + np.pi) % (2 * np.pi) - np.pi)


def save_model(model, seed):
    ones = np.ones(len(model.rvectors), int)
    tb = Tb("a model", model.lattice, model.rvectors, ones, model.hamiltonian, model.position)
    write_tb(f"{seed}_tb.dat", tb)
    return seed


def point_like(model):
    return Model.from_arrays(
        model.lattice, model.rvectors, model.hamiltonian, centres=model.centres
    )


def random_trial(model, n_occupied, seed=0, cells=((0, 0, 0), (1, 0, -1))):
    """Near the first Wannier functions, with a little of everything in every cell."""
    rng = np.random.default_rng(seed)
    coefficients = 0.08 * rng.normal(size=(len(cells), model.n_wann, n_occupied, 2)) @ (1, 1j)
    coefficients[0] += np.eye(model.n_wann, n_occupied)
    return Trial(np.array(cells), coefficients)


def assert_same_terms(first, second, atol, names=("hamiltonian", "position")):
    """Two models hold the same H(R) and r(R), whichever R each of them lists."""
    for name in names:
        terms = {}
        for sign, model in ((1, first), (-1, second)):
            for rvector, term in zip(model.rvectors.tolist(), getattr(model, name), strict=True):
                terms[tuple(rvector)] = terms.get(tuple(rvector), 0) + sign * term
        assert np.abs(list(terms.values())).max() < atol, name


def edit(path, pattern, replacement, count=1):
    text, changes = re.subn(pattern, replacement, Path(path).read_text(), count=count, flags=re.M)
    assert changes, f"{pattern} is not in {path}"
    Path(path).write_text(text)


def set_keywords(seed, **keywords):
    """Set keywords in the .win file; None removes one."""
    path = Path(f"{seed}.win")
    kept = [x for x in path.read_text().splitlines() if x.split("=")[0].strip() not in keywords]
    added = [f"{key} = {value}" for key, value in keywords.items() if value is not None]
    path.write_text("\n".join(added + kept) + "\n")


def write_rows(file, layout, *columns):
    np.savetxt(file, np.column_stack([np.ravel(c) for c in columns]), layout, delimiter="")


def write_eig(path, energies):
    k, band = np.indices(energies.shape) + 1
    write_rows(path, ["%5d", "%5d", "%18.12f"], band, k, energies)


def write_amn(path, amn):
    k, n, m = np.indices(amn.swapaxes(1, 2).shape) + 1
    values = amn.swapaxes(1, 2)
    with open(path, "w") as file:
        file.write(f"comment\n{amn.shape[1]} {amn.shape[0]} {amn.shape[2]}\n")
        write_rows(file, ["%5d"] * 3 + ["%18.12f"] * 2, m, n, k, values.real, values.imag)


def write_mmn(path, neighbours, shifts, overlaps):
    with open(path, "w") as file:
        file.write(f"comment\n{overlaps.shape[2]} {overlaps.shape[0]} {overlaps.shape[1]}\n")
        for k, b in np.ndindex(neighbours.shape):
            file.write(("%5d" * 5 + "\n") % (k + 1, neighbours[k, b] + 1, *shifts[k, b]))
            write_rows(file, ["%18.12f"] * 2, overlaps[k, b].T.real, overlaps[k, b].T.imag)


def wannier90(seed, *flags):
    subprocess.run(["wannier90.x", *flags, seed], check=True, capture_output=True)
    assert not Path(f"{seed}.werr").exists(), Path(f"{seed}.werr").read_text()


def run_from_model(seed, model, mesh, trial, n_bands, **keywords):
    """Play the DFT code for a model of point-like orbitals, and run the real Wannier90."""

    def block(name, rows):
        lines = ("".join(f"{x:18.12f}" for x in row) + "\n" for row in rows)
        return f"begin {name}\n{''.join(lines)}end {name}\n"

    kpoints = product_points(mesh_axes(mesh))
    atoms = "begin atoms_cart\nH {} {} {}\nend atoms_cart\n".format(*model.centres.mean(axis=0))
    Path(f"{seed}.win").write_text(
        block("unit_cell_cart", model.lattice)
        + atoms
        + block("kpoints", kpoints)
        + "begin projections\nrandom\nend projections\n"
    )
    sizes = {"num_wann": trial.shape[1], "num_bands": n_bands, "mp_grid": "{} {} {}".format(*mesh)}
    set_keywords(seed, **sizes | {"num_iter": 0, "write_tb": "true"} | keywords)
    wannier90(seed, "-pp")
    links = read_nnkp(f"{seed}.nnkp")
    energies, states = np.linalg.eigh(Series(model.rvectors, model.hamiltonian).at(kpoints))
    states = states[..., :n_bands]
    steps = kpoints[links.neighbours] + links.shifts - kpoints[:, None]
    phases = np.exp(-2j * np.pi * steps @ (model.centres @ np.linalg.inv(model.lattice)).T)
    overlaps = dagger(states)[:, None] @ (phases[..., None] * states[links.neighbours])
    write_eig(f"{seed}.eig", energies[:, :n_bands])
    write_amn(f"{seed}.amn", dagger(states) @ trial)
    write_mmn(f"{seed}.mmn", links.neighbours, links.shifts, overlaps)
    wannier90(seed)
    return seed
