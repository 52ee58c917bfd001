"""Helpers that several test modules share."""

import os
import re
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from w90conn import Model, Trial
from w90conn.formats.realspace import Tb, write_tb

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"
CASES = ROOT / "tests/data/cases"
PROGRAM = [sys.executable, "-m", "w90conn"]
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
TB_FILES = (".win", "_tb.dat", "_wsvec.dat")
# The trial orbitals of the paper's Eqs. (46) and (47), with the sign corrected; and of (44), (45).
PAPER_PAIR = Trial.constant(np.array([[1, -1, 0, 0], [0, 0, 1, 1]]).T / np.sqrt(2))
KRAMERS_PAIR = Trial.constant(np.array([[1, 0, -1, 0], [0, 1, 0, -1]]).T / np.sqrt(2))


def needs(program, module=None):
    """Skip, visibly, where a program is absent. CI installs them all, and never skips."""
    present = shutil.which(program, path=PATH) and (module is None or find_spec(module))
    skip = not present and not os.environ.get("W90CONN_TEST_ALL")
    return pytest.mark.skipif(skip, reason=f"needs {program}" + f" and {module}" * bool(module))


def needs_version_4():
    """The same for Wannier90 4.0.1, whose wannier90.x the variable WANNIER90_4 names."""
    skip = not os.environ.get("WANNIER90_4") and not os.environ.get("W90CONN_TEST_ALL")
    return pytest.mark.skipif(skip, reason="needs WANNIER90_4, the path of 4.0.1's wannier90.x")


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
