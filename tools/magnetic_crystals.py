"""Build crystals in the magnetic space groups, hide their orbitals, and find the groups again.

    python tools/magnetic_crystals.py [--crystals 400] [--first 0]

Each crystal has s and p orbitals with spin, random hoppings and a random cell. Each site's orbitals
are mixed by a random unitary matrix, and its atom is put in a random cell. Some crystals get noise,
a small real breaking, or both. Exits with status 1 if an operation is found that is not there, or
if fewer than 95 % of the groups are found whole.
"""

from __future__ import annotations

import argparse
import logging
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from itertools import combinations, pairwise, product

import models
import numpy as np
from models import AXES, GAMMA, Case
from scipy.linalg import block_diag, expm
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation
from scipy.stats import unitary_group

from w90conn import Model
from w90conn.arrays import Array, dagger
from w90conn.model.group.candidates import call_spglib
from w90conn.model.group.names import names_of
from w90conn.options import Settings
from w90conn.pipeline.symmetry import fit_group
from w90conn.runs.run import Run

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
MOST_FUNCTIONS, MOST_SITES = 48, 8
FLAWS = ("none", "noise", "breaking", "both")
NARROW_KINDS = ("Dirac", "tilted axes", "conserved spin", "Dirac", "uncoupled layers")
Terms = dict[tuple[int, ...], Array]


@dataclass(frozen=True)
class Symmetry:
    rotation: Array
    translation: Array
    reverses_time: bool

    @property
    def key(self) -> tuple[float, ...]:
        shift = np.round(self.translation + 1e-4, 3) % 1
        return (*self.rotation.ravel().tolist(), *shift.round(3).tolist(), self.reverses_time)

    def __matmul__(self, other: Symmetry) -> Symmetry:
        shift = self.rotation @ other.translation + self.translation
        reverses = self.reverses_time != other.reverses_time
        return Symmetry(self.rotation @ other.rotation, shift, reverses)


@dataclass(frozen=True)
class Crystal:
    """A model, the operations that it truly has, and words that describe it."""

    model: Model
    symmetries: list[Symmetry]
    bns_number: str | None  # None if a breaking has lowered the group
    flaw: str
    label: str


def primitive_group(uni_number: int) -> list[Symmetry]:
    """Return the operations of one of the 1651 groups, in a primitive cell."""
    found = call_spglib("get_magnetic_symmetry_from_database", uni_number)
    every = list(
        map(Symmetry, found["rotations"], found["translations"], found["time_reversals"] > 0)
    )
    steps = [
        x.translation for x in every if (x.rotation == np.eye(3)).all() and not x.reverses_time
    ]
    triples = map(np.array, combinations([*steps, *np.eye(3)], 3))
    basis = next(x.T for x in triples if abs(abs(np.linalg.det(x)) * len(steps) - 1) < 1e-6)
    inverse = np.linalg.inv(basis)
    moved = (
        Symmetry(
            np.rint(inverse @ x.rotation @ basis).astype(int),
            inverse @ x.translation,
            x.reverses_time,
        )
        for x in every
    )
    return list({x.key: x for x in moved}.values())


def generated(generators: list[Symmetry]) -> list[Symmetry]:
    group = {(x := Symmetry(np.eye(3, dtype=int), np.zeros(3), False)).key: x}
    while new := {
        y.key: y for a, b in product(group.values(), generators) if (y := a @ b).key not in group
    }:
        group |= new
    return list(group.values())


class Frame:
    """Sites with orbitals, on which the operations of a group act in the way of the textbooks."""

    def __init__(
        self, group: list[Symmetry], rng: np.random.Generator, tilt: float | None = None
    ) -> None:
        """The cell is turned at random; or by ``tilt`` radians from its usual axes."""
        self.rng, sites, self.shells = rng, list[Array](), list[str]()
        noise = np.eye(3) + 0.25 * rng.normal(size=(3, 3))
        metric = np.mean([x.rotation.T @ noise @ noise.T @ x.rotation for x in group], axis=0)
        for _ in range(200):
            point = rng.choice([0, 0, 1 / 8, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 4, rng.random()], 3)
            images = np.array([x.rotation @ point + x.translation for x in group])
            orbit = images[np.unique((images + 1e-4).round(3) % 1 * 1e3 // 1, True, axis=0)[1]] % 1
            shell = str(rng.choice(["s", "p", "sp"] if sites else ["sp"]))
            size = sum(map(_size, self.shells)) + len(orbit) * _size(shell)
            steps = orbit[:, None] - np.array([*sites, *orbit])
            is_apart = (np.abs(steps - np.rint(steps)).max(axis=2) < 0.1).sum() == len(orbit)
            if is_apart and size <= MOST_FUNCTIONS and len(sites) + len(orbit) <= MOST_SITES:
                sites += list(orbit)
                self.shells += [shell] * len(orbit)
                if rng.random() < 0.5:
                    break
        self.sites = np.array(sites).reshape(-1, 3)
        turn = Rotation.random(random_state=rng)
        if tilt is not None:
            turn = Rotation.from_rotvec(tilt * turn.as_rotvec() / turn.magnitude())
        lattice = np.linalg.cholesky(metric) @ turn.as_matrix()
        self.lattice = lattice * (30 * len(sites) / np.linalg.det(lattice)) ** (1 / 3)
        ends = np.cumsum([0, *map(_size, self.shells)])
        self.slices = [slice(a, b) for a, b in pairwise(ends)]
        self.owner = np.repeat(np.arange(len(sites)), np.diff(ends))

    def random_terms(self, *, on_sites: bool = False) -> Terms:
        """Draw Hermitian terms that fall off with distance; a function's add up to about 1."""
        count, points, terms = len(self.owner), self.sites[self.owner], {}
        reach = max(6.5, 1.1 * np.linalg.norm(self.lattice, axis=1).max())
        for cell in product(range(-1, 2), repeat=3):
            lengths = np.linalg.norm((cell + points - points[:, None]) @ self.lattice, axis=2)
            values = self.rng.normal(size=(count, count, 2)) @ (1, 1j)
            terms[cell] = (
                values * np.exp(-3 * lengths / reach) * (lengths < (1e-6 if on_sites else reach))
            )
        return _normalised({c: x + dagger(terms[tuple(-np.array(c))]) for c, x in terms.items()})

    def averaged(self, terms: Terms, group: list[Symmetry]) -> Terms:
        total: Terms = defaultdict(lambda: np.zeros((len(self.owner),) * 2, complex))
        cells, stack = np.array(list(terms)), np.array(list(terms.values()))
        for x in group:
            steps = (self.sites @ x.rotation.T + x.translation)[:, None] - self.sites
            targets = np.abs(steps - np.rint(steps)).sum(axis=2).argmin(axis=1)
            moves = np.rint(steps[np.arange(len(targets)), targets]).astype(int)
            matrix = block_diag(*(self._matrix(x, shell) for shell in self.shells))
            turned = matrix @ (stack.conj() if x.reverses_time else stack) @ dagger(matrix)
            for (s, rows), (t, columns) in product(enumerate(self.slices), repeat=2):
                images = (cells @ x.rotation.T + moves[t] - moves[s]).tolist()
                place = self.slices[targets[s]], self.slices[targets[t]]
                for image, block in zip(images, turned[:, rows, columns], strict=True):
                    if block.any():
                        total[tuple(image)][place] += block / len(group)
        return dict(total)

    def disguised(self, terms: Terms) -> Model:
        """Mix each site's orbitals, and put each site in a random cell."""
        mix = block_diag(*(unitary_group.rvs(_size(x), random_state=self.rng) for x in self.shells))
        moves = self.rng.integers(-1, 2, self.sites.shape)
        total: Terms = defaultdict(lambda: np.zeros((len(self.owner),) * 2, complex))
        for cell, term in terms.items():
            mixed = mix @ term @ dagger(mix)
            for (s, rows), (t, columns) in product(enumerate(self.slices), repeat=2):
                if mixed[rows, columns].any():
                    total[tuple(cell + moves[s] - moves[t])][rows, columns] = mixed[rows, columns]
        centres = (self.sites + moves)[self.owner] @ self.lattice
        return Model.from_arrays(self.lattice, list(total), list(total.values()), centres=centres)

    def _matrix(self, symmetry: Symmetry, shell: str) -> Array:
        turn = self.lattice.T @ symmetry.rotation @ np.linalg.inv(self.lattice.T)
        axis = Rotation.from_matrix(turn * np.sign(np.linalg.det(turn))).as_rotvec()
        spin = expm(-0.5j * np.tensordot(axis, PAULI, 1))
        orbital = block_diag(*({"s": [[1]], "p": turn}[x] for x in shell))
        return np.kron(orbital, spin @ (1j * PAULI[1]) if symmetry.reverses_time else spin)


def _size(shell: str) -> int:
    return 2 * ("s" in shell) + 6 * ("p" in shell)


def _normalised(terms: Terms) -> Terms:
    stack = np.array(list(terms.values()))
    size = np.linalg.norm(stack) / np.sqrt(stack.shape[1])
    return {cell: term / size for cell, term in terms.items()} if size > 1e-9 else {}


def _sum(*parts: tuple[float, Terms]) -> Terms:
    cells = {cell for _, terms in parts for cell in terms}
    return {c: sum(x * terms[c] for x, terms in parts if c in terms) for c in sorted(cells)}  # type: ignore[misc]


def crystal(seed: int) -> Crystal:
    """Make a crystal with terms of 1 eV, noise of 0.02 to 1 meV, a breaking of 0.05 to 50 meV."""
    rng, flaw = np.random.default_rng(seed), FLAWS[seed % len(FLAWS)]
    while True:
        uni_number = int(rng.integers(1, 1652))
        group = primitive_group(uni_number)
        if len((frame := Frame(group, rng)).sites):
            break
    number = call_spglib("get_magnetic_spacegroup_type", uni_number).bns_number
    parts = [(1.0, _normalised(frame.averaged(frame.random_terms(), group)))]
    label = f"BNS {number}, {'+'.join(frame.shells)}"
    if flaw in ("noise", "both"):
        parts.append((size := 10 ** rng.uniform(-4.7, -3), frame.random_terms()))
        label += f", noise of {1e3 * size:.2g} meV"
    if flaw in ("breaking", "both"):
        kept = generated([group[i] for i in rng.choice(len(group), rng.integers(3))])
        # A term that keeps nothing and lies on all the bonds would be noise.
        on_sites = len(kept) == 1 or rng.random() < 0.5
        term = frame.averaged(frame.random_terms(on_sites=on_sites), kept)
        term = _normalised(_sum((1, term), (-1, frame.averaged(term, group))))
        if term:
            size = max(10 ** rng.uniform(-4.3, -1.3), 10 * parts[-1][0] * (flaw == "both"))
            parts.append((size, term))
            label += (
                f", a breaking of {1e3 * size:.2g} meV on the {'sites' if on_sites else 'bonds'}"
            )
            # Terms on the sites alone may keep more than they were asked to.
            group = [x for x in group if not _changes(frame, term, x)]
            number = None
    return Crystal(frame.disguised(_sum(*parts)), group, number, flaw, label)


def gapped_crystal(seed: int, most_functions: int = 16) -> Case:
    """Make a crystal whose s shells are filled, and lie below its p shells.

    The gap is between 0.15 and 1.5 eV; or the shells have just crossed, which may leave none. Most
    crystals have noise, or a weak field, of 0.01 to 10 meV.
    """
    rng = np.random.default_rng([11, seed])
    while True:
        group = primitive_group(int(rng.integers(1, 1652)))
        if 0 < len((frame := Frame(group, rng)).owner) <= most_functions:
            break
    signs = np.concatenate([[-1] * 2 * ("s" in x) + [1] * 6 * ("p" in x) for x in frame.shells])
    count, levels = int((signs < 0).sum()), {(0, 0, 0): np.diag(signs).astype(complex)}
    hoppings = _normalised(frame.averaged(frame.random_terms(), group))
    kpoints = np.array(list(product(np.arange(6) / 6, repeat=3)))
    h = np.tensordot(
        np.exp(2j * np.pi * kpoints @ np.array(list(hoppings)).T), list(hoppings.values()), 1
    )
    apart, wanted = 6.0, 10 ** rng.uniform(-0.8, 0.2)
    while (
        apart > 0
        and np.diff(np.linalg.eigvalsh(h + apart * levels[0, 0, 0]))[:, count - 1].min() > wanted
    ):
        apart -= 0.05
    apart -= (rng.random() < 0.25) * (wanted / 2 + rng.uniform(0.1, 0.4))
    flaw = (
        (rng.random() < 0.75) * 10 ** rng.uniform(-5, -2),
        frame.random_terms(on_sites=rng.random() < 0.3),
    )
    return Case("gapped", frame.disguised(_sum((1.0, hoppings), (apart, levels), flaw)), count)


@dataclass(frozen=True)
class Narrow:
    """An insulator with a narrow gap and a weak breaking, and what is true of it."""

    model: Model
    n_occupied: int
    label: str
    is_forced: bool  # whether an operation that reverses θ holds exactly
    has_time_reversal: bool
    theta: float | None = None  # without the breaking, if that is known
    may_vanish: Array | None = None  # (3, 3): the elements of α that symmetry makes zero
    core: Model | None = None  # a smaller model with the same θ, and half of its bands filled


def narrow_crystal(seed: int) -> Narrow:
    """Make a crystal with a gap of 5 to 50 meV. Most have a breaking of 0.05 to 5 meV."""
    rng = np.random.default_rng([15, seed])
    gap, breaking = 10 ** rng.uniform(-2.3, -1.3), 10 ** rng.uniform(-4.3, -2.3)
    breaking = min(breaking, gap / 5) * (rng.random() < 0.8)  # so that the gap stays open
    kind = NARROW_KINDS[seed % len(NARROW_KINDS)]
    made = (_in_a_group if kind == "tilted axes" else _of_dirac_kind)(rng, kind, gap, breaking)
    return replace(
        made, label=f"{kind}, {1e3 * gap:.0f} and {1e3 * breaking:.2f} meV, {made.label}"
    )


def _in_a_group(rng: np.random.Generator, kind: str, gap: float, breaking: float) -> Narrow:
    """Fill the s shells of a crystal in a random group, and lower its p shells towards them."""
    while True:
        group = primitive_group(int(rng.integers(1, 1652)))
        if 0 < len((frame := Frame(group, rng, 10 ** rng.uniform(-4, -2))).owner) <= 16:
            break
    signs = np.concatenate([[-1] * 2 * ("s" in x) + [1] * 6 * ("p" in x) for x in frame.shells])
    count, levels = int((signs < 0).sum()), {(0, 0, 0): np.diag(signs).astype(complex)}
    hoppings = _sum((0.4, _normalised(frame.averaged(frame.random_terms(), group))))
    cells, stack = np.array(list(hoppings)), np.array(list(hoppings.values()))

    def gaps(kpoints: Array, apart: float) -> Array:
        h = np.tensordot(np.exp(2j * np.pi * kpoints @ cells.T), stack, 1)
        return np.diff(np.linalg.eigvalsh(h + apart * levels[0, 0, 0]))[..., count - 1]

    mesh, apart = np.array(list(product(np.arange(6) / 6, repeat=3))), 3.0
    for _ in range(40):  # no gap falls faster than twice the distance of the levels
        least = minimize(gaps, mesh[gaps(mesh, apart).argmin()] + 1e-3, apart).fun
        apart -= (least - gap) / 2
        if least < 1.1 * gap or apart < 0:
            break
    kept = generated([group[i] for i in rng.choice(len(group), rng.integers(3))])
    term = frame.averaged(frame.random_terms(on_sites=rng.random() < 0.5), kept)
    term = _normalised(_sum((1, term), (-1, frame.averaged(term, group)))) if breaking else {}
    group = [x for x in group if not (term and _changes(frame, term, x))]
    signs = [np.linalg.det(x.rotation) * (-1) ** x.reverses_time for x in group]
    turns = [frame.lattice.T @ x.rotation @ np.linalg.inv(frame.lattice.T) for x in group]
    mean = np.mean([sign * np.kron(x, x) for sign, x in zip(signs, turns, strict=True)], axis=0)
    return Narrow(
        frame.disguised(_sum((1.0, hoppings), (apart, levels), (breaking, term))),
        count,
        f"{len(group)} operations",
        bool(min(signs) < 0),
        any(x.key == Symmetry(np.eye(3, dtype=int), np.zeros(3), True).key for x in group),
        may_vanish=np.abs(mean).max(axis=1).reshape(3, 3) < 1e-6,
    )


def _of_dirac_kind(rng: np.random.Generator, kind: str, gap: float, breaking: float) -> Narrow:
    """Make a Dirac model or a stack of layers, with enough further bands for two gauges."""
    mass, (hops, speeds) = rng.choice([-1, 1]) * gap / 2, rng.uniform(0.25, 0.5, (2, 3))
    spin, theta = np.kron(np.eye(2), PAULI[2]), np.pi * (mass < 0)
    if kind == "conserved spin":  # Γ_3 and Γ_5 are the velocities that commute with σ_z
        terms = [
            (0 * AXES[0], (mass + hops[:2].sum() + 0.05) * GAMMA[3]),
            (AXES[2], -0.05 * GAMMA[3]),
        ]
        terms += [
            (AXES[i], -1j * speeds[i] * GAMMA[2 + 2 * i] - hops[i] * GAMMA[3]) for i in (0, 1)
        ]
        # The mass must keep its sign along z, or the gap would close.
        terms[0], theta = (0 * AXES[0], terms[0][1] - 0.1 * (mass < 0) * GAMMA[3]), 0.0
        core = models.from_terms(terms)
    elif kind == "uncoupled layers":  # with the Chern numbers +1 and −1, or both 0
        terms = [(0 * AXES[0], (mass + hops[:2].sum()) * PAULI[2])]
        terms += [(AXES[i], -1j * speeds[i] * PAULI[i] - hops[i] * PAULI[2]) for i in (0, 1)]
        layer = models.from_terms(terms)
        core = models.direct_sum(layer, models.time_reverse(layer))
    else:
        core = models.dirac(mass, hops, speeds)
    noise = rng.normal(size=(4, 4, 4, 2)) @ (1, 1j) / 4
    allowed = {"conserved spin": spin, "uncoupled layers": np.diag([1, 1, -1, -1])}.get(kind)
    noise = noise if allowed is None else (noise + allowed @ noise @ allowed) / 2
    parity = np.kron(np.eye(2), PAULI[2]) if kind == "uncoupled layers" else GAMMA[3]
    flaws = {
        "on the sites": [(0 * AXES[0], noise[0] - parity @ noise[0] @ parity + noise[1])],
        "on the bonds": list(zip([0 * AXES[0], *AXES], noise, strict=True)),
        "a field": [(0 * AXES[0], spin)],  # it keeps inversion
    } | ({"an axion mass": [(0 * AXES[0], GAMMA[4])]} if allowed is None else {})
    flaw = str(rng.choice(list(flaws))) if breaking else "none"
    added = [(r, breaking * x) for r, x in flaws.get(flaw, ())]
    core = models.from_terms([*zip(core.rvectors, core.hamiltonian, strict=True), *added])
    # Bands far from the gap, with Kramers pairs of one parity, have every symmetry.
    far = [
        models.from_terms([(0 * AXES[0], x * np.eye(2)), *((r, 0.1 * np.eye(2)) for r in AXES[:2])])
        for x in rng.uniform(3, 5, 4) * (-1, -1, 1, 1)
    ]
    lattice = np.diag(rng.uniform(3.5, 4.5, 3))
    centres = np.zeros((12, 3))
    if kind == "uncoupled layers":
        lattice[2, 2] = rng.uniform(8, 30)
        centres[[2, 3, 6, 7, 10, 11], 2] = lattice[2, 2] / 2
        far = [far[0], far[0], far[2], far[2]]
    whole = models.direct_sum(core, *far)
    mix = np.zeros((12, 12), complex)
    for height in np.unique(centres[:, 2]):
        own = np.flatnonzero(centres[:, 2] == height)
        mix[np.ix_(own, own)] = unitary_group.rvs(len(own), random_state=rng)
    terms = dagger(mix) @ whole.hamiltonian @ mix
    model = Model.from_arrays(lattice, whole.rvectors, terms, centres=centres)
    core = Model.from_arrays(lattice, core.rvectors, core.hamiltonian, centres=centres[:4])
    is_mirrored = allowed is not None and flaw != "on the bonds"  # in the plane of a layer
    is_forced = flaw in ("none", "a field") or is_mirrored
    has_reversal = flaw == "none" and kind != "uncoupled layers"
    return Narrow(model, 6, flaw, is_forced, has_reversal, theta, core=core)


def _changes(frame: Frame, term: Terms, symmetry: Symmetry) -> bool:
    difference = _sum((1, term), (-1, frame.averaged(term, [symmetry])))
    return bool(np.abs(list(difference.values())).max() > 1e-8)


def verdict(made: Crystal) -> str:
    """Say "whole" if just the crystal's group is found, and else "part" or "wrong"."""
    group = fit_group(Run.of_model(made.model), Settings.from_options({}))
    assert group is not None
    truth = {x.key for x in made.symmetries}
    found = {
        Symmetry(x.rotation, x.translation, x.is_antiunitary).key for x in group.operations.values()
    }
    if found != truth:
        return "part" if found < truth else "wrong"
    return "whole" if made.bns_number in (None, names_of(group).bns_number) else "wrong"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--crystals", type=int, default=400)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    counts, groups = Counter[tuple[str, str]](), set()
    for seed in range(arguments.first, arguments.first + arguments.crystals):
        made = crystal(seed)
        counts[made.flaw, found := verdict(made)] += 1
        groups.add(made.label.split(",")[0])
        if found != "whole":
            print(f"seed {seed}: {found}: {made.label}", flush=True)
    for flaw in FLAWS:
        print(flaw, {x: counts[flaw, x] for x in ("whole", "part", "wrong")})
    print(f"in {len(groups)} magnetic groups")
    whole, wrong = (sum(counts[flaw, x] for flaw in FLAWS) for x in ("whole", "wrong"))
    return int(wrong > 0 or whole < 0.95 * arguments.crystals)


if __name__ == "__main__":
    sys.exit(main())
