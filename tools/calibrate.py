"""Check theta_model_error on generated crystals whose θ is known.

    python tools/calibrate.py [--crystals 60] [--first 0]

A tight-binding crystal of 8 to 14 orbitals stands in for the ab initio one. Its overlaps on a mesh
from 3³ to 8³ are cut down to fewer Wannier functions: as an isolated group of bands, by projection
alone, or with a frozen window. Exits with status 1 if the estimates do not hold.
"""

from __future__ import annotations

import argparse
import logging
import sys
import tempfile
from itertools import product
from typing import NamedTuple

import numpy as np
from wannier import write_overlap_run

import w90conn
from w90conn import defaults
from w90conn.arrays import dagger, mesh_axes, product_points
from w90conn.model.series import Series

CUTS = ("frozen window", "isolated", "frozen window", "projected")
TOLERANCE = 1e-6  # rad


class Outcome(NamedTuple):
    label: str
    true_error: float
    estimate: float


def large_crystal(rng: np.random.Generator, isolated: bool) -> tuple[w90conn.Model, int, int]:
    """The model, and the numbers of occupied bands and of Wannier functions."""
    n_occupied, n_empty, n_high = rng.integers(2, 4), rng.integers(2, 5), rng.integers(4, 8)
    lattice = rng.uniform(3, 4.5) * (np.eye(3) + 0.12 * rng.normal(size=(3, 3)))
    n_wann, size = n_occupied + n_empty, n_occupied + n_empty + n_high
    atoms = rng.uniform(-0.35, 0.35, (rng.integers(2, 5), 3)) @ lattice
    centres = atoms[rng.integers(len(atoms), size=size)]
    cells = np.array(list(product(range(-2, 3), repeat=3)))
    lengths = np.linalg.norm((cells @ lattice)[:, None, None] + centres - centres[:, None], axis=3)
    noise = rng.normal(size=(*lengths.shape, 2)) @ (1, 1j)
    terms = noise * np.exp(-np.maximum(lengths, 2.5) / rng.uniform(0.8, 1.4))
    terms += dagger(terms[::-1])
    terms *= rng.uniform(0.6, 1.1) / np.sqrt((np.abs(terms) ** 2).sum() / size)
    high = rng.uniform(6, 10, n_high) if isolated else rng.uniform(3.2, 7, n_high)
    levels = [*rng.uniform(-2.5, -1.2, n_occupied), *rng.uniform(1.2, 2.5, n_empty), *high]
    terms[len(cells) // 2] += np.diag(levels)
    return (
        w90conn.Model.from_arrays(lattice, cells, terms, centres=centres),
        int(n_occupied),
        int(n_wann),
    )


def write_case(seed: int, folder: str) -> tuple[str, str, float, int]:
    """The seedname, a label, the true θ and the number of occupied bands."""
    rng, cut, divisions = np.random.default_rng([4, seed]), CUTS[seed % 4], 3 + seed // 4 % 6
    while True:
        model, j, n_wann = large_crystal(rng, cut == "isolated")
        bands = np.linalg.eigvalsh(
            Series(model.rvectors, model.hamiltonian).at(product_points(mesh_axes((8, 8, 8))))
        )
        # A clear gap, and room for a frozen window above the occupied bands.
        if (
            bands[:, j].min() > bands[:, j - 1].max() + 0.5
            and bands[:, n_wann].min() > bands[:, j].min() + 1
        ):
            break
    keywords: dict[str, object] = {"spinors": True}
    if cut == "frozen window":
        keywords["dis_froz_max"] = bands[:, j].min() + rng.uniform(-0.3, 0.8)
    n_bands, trial = n_wann if cut == "isolated" else model.n_wann, np.eye(model.n_wann, n_wann)
    name = write_overlap_run(f"{folder}/x", model, (divisions,) * 3, trial, n_bands, **keywords)
    theta = w90conn.compute_theta(model, occupied=j, tol=TOLERANCE).theta
    return name, f"{cut}, {divisions}³, {model.n_wann} → {n_wann}", theta, j


def run_case(seed: int, positions: str | None = None) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        name, label, theta, j = write_case(seed, folder)
        result = w90conn.compute_theta(name, occupied=j, tol=TOLERANCE, positions=positions)
    return Outcome(label, abs(result.theta - theta), result.theta_model_error)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--crystals", type=int, default=60)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--positions", choices=defaults.POSITIONS)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    ratios = []
    for seed in range(arguments.first, arguments.first + arguments.crystals):
        label, true_error, estimate = run_case(seed, arguments.positions)
        ratios.append(estimate / true_error)
        print(f"{seed:5d} {label:<32} off by {true_error:.1e}, estimate {estimate:.1e}", flush=True)
    within, within_three = (sum(ratio >= x for ratio in ratios) for x in (1, 1 / 3))
    print(f"\nof {len(ratios)}: within the estimate {within}; within three times it {within_three}")
    print(f"estimate over true error: median {np.median(ratios):.1f}, least {min(ratios):.2f}")
    return int(
        within < 0.8 * len(ratios) or within_three < 0.98 * len(ratios) or np.median(ratios) >= 6
    )


if __name__ == "__main__":
    sys.exit(main())
