"""Check theta_model_error on generated crystals whose θ is known.

    python tools/calibrate.py [--crystals 60] [--first 0] [--kind ordinary|narrow|converge|kubo]

A tight-binding crystal of 8 to 14 orbitals stands in for the ab initio one. Its overlaps on a mesh
from 3³ to 8³ are cut down to fewer Wannier functions: as an isolated group of bands, by projection
alone, or with a frozen window. The narrow crystals have gaps from 0.1 eV, and half of
them are topological. The kind kubo checks kubo_model_error instead, against the element that
is furthest off. Exits with status 1 if the estimates do not hold.
"""

from __future__ import annotations

import argparse
import logging
import sys
import tempfile
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import models
import numpy as np
from wannier import write_overlap_run

import w90conn
from w90conn.arrays import Mesh, dagger, format_mesh, mesh_axes, product_points
from w90conn.model.series import Series
from w90conn.options import POSITIONS
from w90conn.units import wrap

CUTS = ("frozen window", "isolated", "frozen window", "projected")
SERIES = ((4, 6, 8), (3, 4), (4, 5, 6), (4, 8), (5, 7))
TOLERANCE = 1e-6  # rad
_REACH = 6  # cells, of the hoppings of a narrow crystal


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


def narrow_crystal(rng: np.random.Generator, isolated: bool) -> tuple[w90conn.Model, int, int]:
    """A Dirac model near its inversion, or past it, at a random k; and higher bands to mix with.

    The inversion is a dip in the mass, which may be narrow enough to fall between mesh points.
    """
    cells, ratio = product_points([np.arange(-_REACH, _REACH + 1)] * 3), rng.uniform(0.1, 0.5)
    dip = ratio ** np.abs(cells).sum(axis=1)
    least_mass = rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(0.05), np.log(0.5)))
    dip *= (least_mass - 2) / dip.sum()
    terms = [(r, x * models.GAMMA[3]) for r, x in zip(cells, dip, strict=True) if abs(x) > 1e-6]
    magnetic = rng.choice([0, 0.05])
    dirac = models.dirac(2, np.zeros(3), rng.uniform(0.7, 1.3, 3), magnetic)
    high = models.from_terms([(cells[len(cells) // 2], np.diag(rng.uniform(6, 9, 2)))])
    low = models.from_terms([*terms, *zip(dirac.rvectors, dirac.hamiltonian, strict=True)])
    model = models.direct_sum(low, high)
    mixing = rng.normal(size=(*model.hamiltonian.shape, 2)) @ (1, 1j)
    mixing *= 0.15 * np.exp(-1.5 * np.linalg.norm(model.rvectors, axis=1))[:, None, None]
    mixing[:, :4, :4] = 0
    if not magnetic:  # then inversion fixes θ at 0 or π
        parity = np.array([1, 1, -1, -1, 1, -1])
        mixing = (mixing + mixing[::-1] * np.outer(parity, parity)) / 2
    model = replace(model, hamiltonian=model.hamiltonian + (mixing + dagger(mixing[::-1])) / 2)
    model = replace(
        model, lattice=rng.uniform(3, 4.5) * (np.eye(3) + 0.1 * rng.normal(size=(3, 3)))
    )
    return models.boost(model, rng.random(3)), 2, 4


class Case(NamedTuple):
    model: w90conn.Model
    n_occupied: int
    n_wann: int
    cut: str
    frozen_max: float

    def write(self, name: str, mesh: Mesh) -> str:
        keywords = {"dis_froz_max": self.frozen_max} if self.cut == "frozen window" else {}
        n_bands = self.n_wann if self.cut == "isolated" else self.model.n_wann
        trial = np.eye(self.model.n_wann, self.n_wann)
        return write_overlap_run(name, self.model, mesh, trial, n_bands, spinors=True, **keywords)

    def theta(self, tol: float) -> float:
        return w90conn.compute_theta(self.model, occupied=self.n_occupied, tol=tol).theta


def make_case(seed: int, narrow: bool = False) -> Case:
    rng, cut = np.random.default_rng([4, seed]), CUTS[seed % 4]
    while True:
        model, j, n_wann = (narrow_crystal if narrow else large_crystal)(rng, cut == "isolated")
        bands = np.linalg.eigvalsh(
            Series(model.rvectors, model.hamiltonian).at(product_points(mesh_axes((8, 8, 8))))
        )
        # A clear gap, and room for a frozen window above the occupied bands.
        has_gap = narrow or bands[:, j].min() > bands[:, j - 1].max() + 0.5
        if has_gap and bands[:, n_wann].min() > bands[:, j].min() + 1:
            return Case(model, j, n_wann, cut, bands[:, j].min() + rng.uniform(-0.3, 0.8))


def run_kubo(case: Case, mesh: Mesh, options: dict[str, Any]) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        result = w90conn.compute_alpha(case.write(f"{folder}/x", mesh), **options)
    true = w90conn.compute_alpha(case.model, **options | {"positions": None}).alpha_kubo
    label = f"{case.cut}, {format_mesh(mesh)}, {result.kubo_quality}"
    error = np.abs(result.alpha_kubo - true).max()
    return Outcome(label, error, result.kubo_model_error + result.kubo_error)


def run_case(seed: int, positions: str | None = None, kind: str = "ordinary") -> Outcome:
    """For the kind ``converge``, from a series of meshes; every fourth refines one axis alone."""
    case, n = make_case(seed, kind == "narrow"), 3 + seed // 4 % 6
    tol = 1000 * TOLERANCE if kind == "narrow" else TOLERANCE
    options: dict[str, Any] = {"occupied": case.n_occupied, "tol": tol, "positions": positions}
    meshes: list[Mesh] = [(n, n, n)]
    if kind == "converge":
        series = SERIES[seed // 4 % len(SERIES)]
        meshes = [(x, series[0], series[0]) if seed // 4 % 4 == 3 else (x, x, x) for x in series]
    if kind == "kubo":
        return run_kubo(case, meshes[0], options | {"tol": 10 * tol})
    label = f"{case.cut}, {' '.join(map(format_mesh, meshes))}, {case.model.n_wann} → {case.n_wann}"
    with tempfile.TemporaryDirectory() as folder:
        names = [case.write(f"{folder}/x{i}", mesh) for i, mesh in enumerate(meshes)]
        try:
            if kind == "converge":
                result = w90conn.compute_convergence(names, model_error=False, **options)
            else:
                result = w90conn.compute_theta(names[0], **options)
        except w90conn.UndefinedError as error:
            return Outcome(f"{label}: {error.code}", 0, np.pi)
    estimate = result.theta_model_error + result.theta_error
    if kind == "narrow":  # its true θ is slow, and need only be good to a part of the estimate
        tol = max(estimate / 10, 10 * TOLERANCE)
    return Outcome(label, abs(wrap(result.theta - case.theta(tol))), estimate)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--crystals", type=int, default=60)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--positions", choices=POSITIONS)
    parser.add_argument(
        "--kind", choices=("ordinary", "narrow", "converge", "kubo"), default="ordinary"
    )
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    outcomes = []
    for seed in range(arguments.first, arguments.first + arguments.crystals):
        outcomes.append(x := run_case(seed, arguments.positions, arguments.kind))
        print(
            f"{seed:5d} {x.label:<44} off by {x.true_error:.1e}, estimate {x.estimate:.1e}",
            flush=True,
        )
    withheld = [x for x in outcomes if x.estimate >= np.pi]
    far_off = sum(x.true_error > 1 for x in withheld)
    print(f"\nno verdict: {len(withheld)}, of which {far_off} were off by more than 1 rad")
    ratios = np.array([x.estimate / x.true_error for x in outcomes if x.estimate < np.pi])
    within, within_three = ((ratios >= x).sum() for x in (1, 1 / 3))
    print(f"of {len(ratios)} others: within the estimate {within}; within three {within_three}")
    print(f"estimate over true error: median {np.median(ratios):.1f}, least {ratios.min():.2f}")
    if arguments.kind == "narrow":
        missed = [x.label for x in outcomes if x.true_error > max(1, x.estimate)]
        print(f"off by more than 1 rad with a verdict: {len(missed)}", *missed, sep="\n  ")
        if missed:
            return 1
    too_wide = arguments.kind == "ordinary" and np.median(ratios) >= 6
    too_far = arguments.kind != "kubo" and within_three < 0.98 * len(ratios)
    return int(within < 0.8 * len(ratios) or too_far or too_wide)


if __name__ == "__main__":
    sys.exit(main())
