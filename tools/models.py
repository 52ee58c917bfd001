"""Generated crystals whose θ is known, and exact transformations of any model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import unitary_group

from w90conn.arrays import Array, dagger, product_points
from w90conn.model.model import Model
from w90conn.model.pairing import PAULI

# Five anticommuting matrices: three velocities, the mass, and the mass that breaks time reversal.
GAMMA = [np.kron(PAULI[0], s) for s in PAULI] + [np.kron(PAULI[i], np.eye(2)) for i in (2, 1)]
AXES = np.eye(3, dtype=int)
Terms = list[tuple[Array, Array]]


@dataclass(frozen=True)
class Case:
    """A model with either its θ or the code of the refusal that it must meet."""

    kind: str
    model: Model
    n_occupied: int
    theta: float | None = None
    refusal: str | None = None
    dressing: tuple[str, ...] = field(default=())


def from_terms(terms: Terms) -> Model:
    """A cubic model of orbitals at the origin; each term gets its Hermitian partner."""
    rvectors = [sign * np.asarray(r) for r, _ in terms for sign in (1, -1)]
    matrices = [m for _, h in terms for m in (h / 2, dagger(h) / 2)]
    return Model.from_arrays(np.eye(3), rvectors, matrices, centres=np.zeros((len(matrices[0]), 3)))


def dirac(mass: Array, hops: Array, velocities: Array, magnetic: float = 0.0) -> Model:
    """Σ v_μ sin k_μ Γ_μ + [mass + Σ hops_μ (1 − cos k_μ)] Γ_4 + magnetic Γ_5."""
    terms = [(np.zeros(3, int), (mass + np.sum(hops)) * GAMMA[3] + magnetic * GAMMA[4])]
    terms += [(AXES[mu], -1j * velocities[mu] * GAMMA[mu] - hops[mu] * GAMMA[3]) for mu in range(3)]
    return from_terms(terms)


def dirac_with_masses(masses: Array, velocities: Array) -> Model:
    """A four-band model with the given masses (2, 2, 2) at the points k_μ = 0 or ½."""
    terms = [(AXES[mu], -1j * velocities[mu] * GAMMA[mu]) for mu in range(3)]
    for r in product((-1, 0, 1), repeat=3):
        factors = [np.array([1, -1]) / 4 if x else np.array([1, 1]) / 2 for x in r]
        terms.append((np.array(r), np.einsum("abc,a,b,c->", masses, *factors) * GAMMA[3]))
    return from_terms(terms)


def four_minima(seed: int = 0, n_wann: int = 16) -> Model:
    """A strong topological insulator whose gap has four equal, narrow minima, like strained α-Sn.

    The inversion is deep and the coupling in one plane is weak. The ring of minima that this
    makes is broken by the square lattice. Further bands lie far from the gap.
    """
    rng = np.random.default_rng([9, seed])
    weak = rng.uniform(0.06, 0.09)
    model = dirac(-rng.uniform(0.25, 0.35), np.ones(3), np.array([weak, weak, 1.0]))
    extra = [dirac(rng.uniform(2, 3), np.ones(3) / 2, np.ones(3)) for _ in range(n_wann // 4 - 1)]
    mixing = np.linalg.qr(rng.normal(size=(n_wann, n_wann, 2)) @ (1, 1j))[0]
    return rotate_basis(direct_sum(model, *extra), mixing)


def dirac_theta(
    mass: float, magnetic: float, hops: Array, velocities: Array, n: int = 96, crowding: float = 0.9
) -> float:
    """θ of :func:`dirac` by the closed form of Li, Wang, Qi and Zhang (2010).

    An independent route, with no gauge in it. It needs mass > 0, and converges on its
    mesh for a mass above about 0.05; a ``crowding`` nearer to 1 serves a smaller one.
    """
    s = (np.arange(n) + 0.5) * 2 * np.pi / n
    k, weight = s - crowding * np.sin(s), (1 - crowding * np.cos(s)) * 2 * np.pi / n
    axes = np.meshgrid(k, k, k, indexing="ij", sparse=True)
    d4 = mass + sum(t * (1 - np.cos(x)) for t, x in zip(hops, axes, strict=True))
    d = np.sqrt(
        d4**2
        + magnetic**2
        + sum((v * np.sin(x)) ** 2 for v, x in zip(velocities, axes, strict=True))
    )
    jacobian = magnetic * np.prod(velocities) * np.cos(axes[0]) * np.cos(axes[1]) * np.cos(axes[2])
    density = (2 * d + d4) / ((d + d4) ** 2 * d**3) * jacobian
    return float(-np.einsum("abc,a,b,c->", density, weight, weight, weight) / (4 * np.pi))


def boost(model: Model, kpoint: Array) -> Model:
    """Move the whole band structure by ``kpoint``."""
    phase = np.exp(-2j * np.pi * model.rvectors @ kpoint)[:, None, None]
    return replace(
        model, hamiltonian=model.hamiltonian * phase, position=model.position * phase[:, None]
    )


def direct_sum(*models: Model) -> Model:
    """Uncoupled copies in the first model's cell; their θ add."""
    rvectors, hamiltonian, position = [], [], []
    for i, model in enumerate(models):

        def embed(block: Array, i: int = i) -> Array:
            return block_diag(
                *(block if j == i else np.zeros((m.n_wann,) * 2) for j, m in enumerate(models))
            )

        rvectors += list(model.rvectors)
        hamiltonian += [embed(h) for h in model.hamiltonian]
        position += [[embed(x) for x in r] for r in model.position]
    return Model.from_arrays(models[0].lattice, rvectors, hamiltonian, position=position)


def rotate_basis(model: Model, unitary: Array) -> Model:
    return replace(
        model,
        hamiltonian=dagger(unitary) @ model.hamiltonian @ unitary,
        position=dagger(unitary) @ model.position @ unitary,
    )


def relabel_axes(model: Model, matrix: Array) -> Model:
    """The same crystal with lattice vectors ``matrix @ lattice``, for a unimodular matrix."""
    rvectors = np.rint(model.rvectors @ np.linalg.inv(matrix))
    return Model.from_arrays(
        matrix @ model.lattice, rvectors, model.hamiltonian, position=model.position
    )


def move_functions(model: Model, cells: Array) -> Model:
    """The same crystal with function n listed in cell ``cells[n]``."""
    rvectors, hamiltonian, position = [np.zeros(3)], [0 * model.hamiltonian[0]], []
    position.append((cells @ model.lattice).T[:, :, None] * np.eye(model.n_wann))
    apart = cells[:, None] - cells
    for shift in np.unique(apart.reshape(-1, 3), axis=0):
        mask = (apart == shift).all(axis=2)
        rvectors += list(model.rvectors + shift)
        hamiltonian += list(model.hamiltonian * mask)
        position += list(model.position * mask)
    return Model.from_arrays(model.lattice, rvectors, hamiltonian, position=position)


def supercell(model: Model, repeats: tuple[int, int, int]) -> Model:
    cells, n = list(product(*map(range, repeats))), model.n_wann
    blocks: dict[tuple[int, ...], Array] = {}
    for (i, cell), r in product(enumerate(cells), range(len(model.rvectors))):
        outer, inner = np.divmod(cell + model.rvectors[r], repeats)
        j = cells.index(tuple(inner))
        if tuple(outer) not in blocks:
            blocks[tuple(outer)] = np.zeros((4, n * len(cells), n * len(cells)), complex)
        block = blocks[tuple(outer)][:, i * n : (i + 1) * n, j * n : (j + 1) * n]
        block[0], block[1:] = model.hamiltonian[r], model.position[r]
        if not model.rvectors[r].any():
            block[1:] += (cell @ model.lattice)[:, None, None] * np.eye(n)
    stack = np.array(list(blocks.values()))
    return Model.from_arrays(
        np.diag(repeats) @ model.lattice, list(blocks), stack[:, 0], position=stack[:, 1:]
    )


def time_reverse(model: Model) -> Model:
    return replace(model, hamiltonian=model.hamiltonian.conj(), position=model.position.conj())


def invert(model: Model) -> Model:
    return Model.from_arrays(
        model.lattice, -model.rvectors, model.hamiltonian, position=-model.position
    )


def random_model(seed: int, n_wann: int = 4, n_occupied: int = 2, hopping: float = 0.04) -> Model:
    """An ordinary insulator with a full position matrix and no symmetry at all."""
    rng = np.random.default_rng(seed)
    rvectors = np.array([r for r in product((-1, 0, 1), repeat=3) if np.abs(r).sum() <= 2])

    def noise(*shape: int) -> Array:
        x = rng.normal(size=(len(rvectors), *shape, 2)) @ (1, 1j)
        return (x + dagger(x[::-1])) / np.sqrt(n_wann)

    hamiltonian, position = hopping * noise(n_wann, n_wann), 0.05 * noise(3, n_wann, n_wann)
    hamiltonian[len(rvectors) // 2] += np.diag(np.where(np.arange(n_wann) < n_occupied, -1, 1))
    position[len(rvectors) // 2] += rng.normal(size=(3, n_wann, 1)) * np.eye(n_wann)
    lattice = 3 * np.eye(3) + 0.5 * rng.normal(size=(3, 3))
    return Model.from_arrays(lattice, rvectors, hamiltonian, position=position)


def large_model(n_wann: int, divisions: int) -> Model:
    """A half-filled insulator with dense random terms on all lattice vectors of a mesh."""
    rng, reach = np.random.default_rng(0), divisions // 2
    rvectors = product_points([np.arange(-reach, reach + 1)] * 3)
    sizes = 0.1 / np.sqrt(n_wann) * np.exp(1.5 - 1.5 * np.linalg.norm(rvectors, axis=1))
    hamiltonian, position = (
        np.empty((len(rvectors), *shape, n_wann, n_wann), complex) for shape in ((), (3,))
    )
    for i in range(len(rvectors) // 2 + 1):
        terms = sizes[i] * rng.normal(size=(4, n_wann, 2 * n_wann)).view(complex)
        terms = (terms + dagger(terms)) / 2 if not rvectors[i].any() else terms
        hamiltonian[i], position[i] = terms[0], terms[1:] / 10
        hamiltonian[-1 - i], position[-1 - i] = dagger(hamiltonian[i]), dagger(position[i])
    hamiltonian[len(rvectors) // 2] += np.diag(np.repeat([-3, 3], n_wann // 2))
    return Model(5 * np.eye(3), rvectors, hamiltonian, position)


def insulator(seed: int) -> Case:
    """One to three inversions at random k, with masses from 0.03 to 0.6 of the hopping."""
    rng = np.random.default_rng([1, seed])
    count = 1 + seed % 3
    masses = np.exp(rng.uniform(np.log(0.03), np.log(0.6), count)) * rng.choice([-1, -1, 1], count)
    if seed % 4 == 0:
        masses[0] = np.copysign(0.03, masses[0])
    kind = ("blocks", "valleys", "coupled", "magnetic", "ring")[seed // 3 % 5]
    theta, n_occupied = np.pi * np.count_nonzero(masses < 0), 2 * count

    def shape() -> tuple[Array, Array]:
        return rng.uniform(0.7, 1.3, 3), rng.uniform(0.7, 1.3, 3) * rng.choice([-1, 1], 3)

    if kind == "valleys":  # all inversions in the same four bands; two make a weak insulator
        corners = rng.uniform(1, 3, 8)
        corners[rng.permutation(8)[:count]] = masses
        model, n_occupied = (
            boost(dirac_with_masses(corners.reshape(2, 2, 2), shape()[1]), rng.random(3)),
            2,
        )
    elif kind == "ring":  # a deep inversion with a weak coupling: the gap is least on a ring
        hops, velocities = shape()
        velocities[:2] *= rng.uniform(0.06, 0.2)
        model = boost(dirac(-rng.uniform(0.1, 0.4), hops, velocities), rng.random(3))
        theta, n_occupied = np.pi, 2
    elif kind == "magnetic":  # θ is not quantised; the second block only adds π or 0
        hops, velocities = shape()
        mass, magnetic = max(abs(masses[0]), 0.06), rng.uniform(-0.3, 0.3)
        blocks = [dirac(mass, hops, velocities, magnetic)] + [
            dirac(m, *shape()) for m in masses[1:]
        ]
        model = direct_sum(*(boost(block, rng.random(3)) for block in blocks))
        theta = dirac_theta(mass, magnetic, hops, velocities) + np.pi * np.count_nonzero(
            masses[1:] < 0
        )
    else:
        model = direct_sum(*(boost(dirac(m, *shape()), rng.random(3)) for m in masses))
        if kind == "coupled":
            model = _couple(model, 0.5 * np.abs(masses).min(), rng)
    return _dress(Case(kind, model, n_occupied, theta), rng)


def with_holes(seed: int) -> Case:
    """An insulator whose density has harmonics only here and there.

    Either its hoppings join only a sublattice, as in H(2k), which makes several crystals in one and
    multiplies θ by their number; or it has one weak hopping that reaches very far.
    """
    rng, kind = np.random.default_rng([5, seed]), ("dilated", "far hop", "sublattice")[seed % 3]
    hops, velocities = rng.uniform(0.7, 1.3, (2, 3))
    mass = rng.choice([-1, 1]) * rng.uniform(0.3, 1.2)
    magnetic = rng.uniform(0.2, 0.6) * (mass > 0 and kind != "far hop")
    model = dirac(mass, hops, velocities, magnetic)
    theta = dirac_theta(mass, magnetic, hops, velocities) if mass > 0 else np.pi
    if kind == "far hop":  # it anticommutes with Γ_5, which keeps θ quantised
        cell = rng.integers(8, 25) * AXES[rng.integers(3)] + rng.integers(-1, 2, 3) * (seed % 2)
        hop = 10 ** rng.uniform(-4, -2.5) * np.exp(6j * rng.random()) * GAMMA[rng.integers(4)]
        model = from_terms([*zip(model.rvectors, model.hamiltonian, strict=True), (cell, hop)])
    else:
        factors = [(2, 2, 2), (3, 3, 3), (1, 2, 3), (4, 1, 1), (2, 2, 1)][seed // 3 % 5]
        matrix = (
            np.diag(factors)
            if kind == "dilated"
            else rng.permutation([[1, 1, 0], [-1, 1 + seed % 2, 0], [0, rng.integers(2), 1]])
        )
        model = replace(model, rvectors=model.rvectors @ matrix)
        theta *= np.linalg.det(matrix)
    return Case(kind, boost(model, rng.random(3) * (seed // 6 % 2)), 2, theta)


def magnetic_insulator(seed: int) -> Case:
    """A Dirac model of either kind, whose surfaces have a wide gap, a narrow one or none.

    Its velocities may be so low that a thin film looks like an ordinary insulator. θ is not known.
    """
    rng = np.random.default_rng([7, seed])
    mass = rng.choice([-1, -1, 1]) * np.exp(rng.uniform(np.log(0.15), np.log(1.2)))
    velocities = np.exp(rng.uniform(np.log(0.3), np.log(1.3), 3)) * rng.choice([-1, 1], 3)
    strengths = min(abs(mass), 0.4) * rng.choice([0, 0.05, 0.5], 3) * rng.uniform(0.5, 1, 3)
    model = dirac(mass, rng.uniform(0.7, 1.3, 3), velocities, strengths[0])
    field = strengths[1] * np.kron(np.eye(2), np.tensordot(rng.normal(size=3) / 2, PAULI, 1))
    home = ~model.rvectors.any(axis=1)[:, None, None]
    model = replace(model, hamiltonian=model.hamiltonian + home * field)
    model = _couple(model, strengths[2] / 2, rng) if strengths[2] else model
    centres = rng.choice([0, 0.2]) * rng.normal(size=(4, 3))
    model = Model.from_arrays(model.lattice, model.rvectors, model.hamiltonian, centres=centres)
    return Case("magnetic", boost(model, rng.random(3) * rng.integers(2)), 2, None)


def z2_insulator(seed: int) -> tuple[Case, Array]:
    """A model with time reversal and its Z₂ indices. Sixteen seeds in a row give all the classes.

    By the parity rule of Fu and Kane (2007), ν₀ counts the inverted points, and ν_μ those of them
    with k_μ = ½.
    """
    rng, corners = np.random.default_rng([3, seed]), product_points([(0, 1)] * 3)
    wanted = seed >> np.arange(4) & 1
    while True:
        inverted = rng.random(8) < 0.25
        if (np.append(inverted.sum(), inverted @ corners) % 2 == wanted).all():
            break
    masses = np.where(inverted, -np.exp(rng.uniform(np.log(0.03), 0, 8)), rng.uniform(1, 3, 8))
    masses[inverted.argmax()] = np.copysign(0.03, masses[inverted.argmax()])
    model = dirac_with_masses(masses.reshape(2, 2, 2), rng.uniform(0.7, 1.3, 3))
    case = _dress(Case("z2", model, 2, np.pi * wanted[0]), rng, with_spin=True)
    # The inverted points keep their place in k, and so get new reduced coordinates.
    weak = np.rint(case.model.lattice @ wanted[1:]).astype(int) % 2
    return case, np.append(wanted[0], weak)


def nearly_z2_insulator(seed: int) -> Case:
    """A Dirac insulator of either kind, with weak terms in H and r that break every symmetry."""
    rng = np.random.default_rng([13, seed])
    mass = rng.choice([-1, -1, 1]) * np.exp(rng.uniform(np.log(0.05), 0))
    model = dirac(mass, rng.uniform(0.7, 1.3, 3), rng.uniform(0.5, 1.3, 3))
    case = _dress(Case("nearly z2", model, 2), rng, with_spin=True)
    model = case.model
    place = {tuple(r): i for i, r in enumerate(model.rvectors.tolist())}
    opposite = [place[tuple(r)] for r in (-model.rvectors).tolist()]

    def noise(like: Array, size: float) -> Array:
        x = rng.normal(size=(*like.shape, 2)) @ (1, 1j)
        x *= np.expand_dims(np.abs(model.hamiltonian) > 1e-9, tuple(range(1, like.ndim - 2)))
        return like + size * (x + dagger(x[opposite])) / np.sqrt(x.size / model.n_wann)

    hamiltonian = noise(model.hamiltonian, abs(mass) * 10 ** rng.uniform(-4, -1.3))
    position = noise(model.position, rng.integers(2) * 10 ** rng.uniform(-4, -1))
    return replace(case, model=replace(model, hamiltonian=hamiltonian, position=position))


def axial_insulator(seed: int) -> Case:
    """A magnetic Dirac model with a fourfold or sixfold axis, and narrow gaps. θ is not known.

    The mass is least at Γ, or at the corners of the zone. Weak noise may break the symmetry.
    """
    rng, count = np.random.default_rng([14, seed]), 2 + seed % 2
    angles = np.pi * np.arange(count) / count
    bonds = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    lattice = np.array([*bonds[:2], (0, 0, 1.7)])
    cells = np.rint(bonds @ np.linalg.inv(lattice)).astype(int)
    mass = rng.choice([-1, -1, 1]) * np.exp(rng.uniform(np.log(0.04), np.log(0.8)))
    hop, speed, tilt = (
        rng.choice([1, 1, -1]) / count,
        rng.uniform(0.3, 1) / count,
        rng.uniform(-0.1, 0.1),
    )
    lowest = count * hop if hop > 0 else 2 * -hop if count == 2 else 1.5 * -hop
    spin = np.kron(np.eye(2), PAULI[2])
    fields = abs(mass) * rng.uniform(0, 0.6, 2) * (1, rng.integers(2))
    terms = [
        (0 * AXES[2], (mass + lowest + 0.5) * GAMMA[3] + fields[0] * GAMMA[4] + fields[1] * spin)
    ]
    terms += [(AXES[2], -0.5j * GAMMA[2] - 0.5 * GAMMA[3])]
    for cell, bond in zip(cells, bonds, strict=True):
        terms += [
            (
                cell,
                -2j * speed * np.tensordot(bond, GAMMA[:3], 1) - hop * GAMMA[3] + tilt * np.eye(4),
            )
        ]
    size = rng.integers(2) * abs(mass) * 10 ** rng.uniform(-5, -3)
    model = from_terms([(r, h + size * rng.normal(size=(4, 4, 2)) @ (1, 1j)) for r, h in terms])
    return Case("axial", replace(model, lattice=lattice), 2)


def undefined(seed: int) -> Case:
    """A Chern stack, or a Weyl, Dirac or nodal-line semimetal, with nodes at random k."""
    rng = np.random.default_rng([2, seed])
    kind = ("chern", "weyl", "dirac", "nodal line")[seed % 4]
    depth = np.exp(rng.uniform(np.log(0.03), 0))
    if kind == "dirac":
        model = dirac(0 if seed % 8 == 2 else -depth, np.ones(3), np.array([1, 1, seed % 8 == 2]))
    else:
        hops = [1, 1, 0.3 * depth if kind == "chern" else 1]
        terms = [(np.zeros(3, int), (sum(hops) - depth) * PAULI[2])]
        terms += [(AXES[mu], -hops[mu] * PAULI[2]) for mu in range(3)]
        terms += [(AXES[mu], -1j * PAULI[mu]) for mu in range(1 if kind == "nodal line" else 2)]
        model = from_terms(terms)
    refusal = "chern-number" if kind == "chern" else "gap-closes"
    return _dress(Case(kind, boost(model, rng.random(3)), model.n_wann // 2, refusal=refusal), rng)


def _couple(model: Model, strength: float, rng: np.random.Generator) -> Model:
    """Mix the blocks by a term that anticommutes with Γ_5, which keeps θ quantised.

    Its norm is below half the gap, so θ cannot jump either.
    """
    chiral = np.kron(np.eye(model.n_wann // 4), GAMMA[4])
    x = rng.normal(size=(model.n_wann, model.n_wann, 2)) @ (1, 1j)
    x = x + dagger(x)
    x -= chiral @ x @ chiral
    home = ~model.rvectors.any(axis=1)[:, None, None]
    return replace(
        model, hamiltonian=model.hamiltonian + home * x * strength / np.linalg.norm(x, 2)
    )


def _dress(case: Case, rng: np.random.Generator, *, with_spin: bool = False) -> Case:
    """Disguise a model by steps that leave θ as it is, and ``with_spin`` its Kramers pairs too."""
    model, n_occupied, steps = case.model, case.n_occupied, []
    if rng.random() < 0.5:
        below, above = rng.integers(0, 3, 2) + (0, 1)
        levels = np.diag([*-rng.uniform(1.5, 4, below), *rng.uniform(1.5, 4, above)])
        terms = [(np.zeros(3, int), levels)] + [
            (r, np.diag(rng.uniform(-0.3, 0.3, len(levels)))) for r in AXES
        ]
        copies = [from_terms(terms)] * (1 + with_spin)
        model, n_occupied = direct_sum(model, *copies), n_occupied + len(copies) * int(below)
        steps.append("extra bands")
    if rng.random() < 0.7:
        model = rotate_basis(model, unitary_group.rvs(model.n_wann, random_state=rng))
        steps.append("rotated")
    if rng.random() < 0.3:
        repeats = rng.permutation([1, 1 + (model.n_wann <= 4), 2])
        model = supercell(model, tuple(repeats.tolist()))
        n_occupied *= int(repeats.prod())
        steps.append("supercell")
        if rng.random() < 0.4:
            model = rotate_basis(model, unitary_group.rvs(model.n_wann, random_state=rng))
            steps.append("scrambled")
    if rng.random() < 0.25:
        model = move_functions(model, rng.integers(-3, 4, (3, 3))[rng.integers(0, 3, model.n_wann)])
        steps.append("far cells")
    if rng.random() < 0.4:
        shear = np.triu(rng.integers(-2, 3, (3, 3)), 1) + AXES
        model = relabel_axes(model, shear[rng.permutation(3)])
        steps.append("sheared")
    return replace(case, model=model, n_occupied=n_occupied, dressing=tuple(steps))


def from_function(hamiltonian: Callable[[Array], Array], reach: int) -> Model:
    """A cubic model from H(2πk), a trigonometric polynomial of degree at most ``reach``."""
    cells = np.array(list(product(range(-reach, reach + 1), repeat=3)))
    kpoints = 2 * np.pi * cells / (2 * reach + 1)
    values = np.array([hamiltonian(k) for k in kpoints])
    terms = np.tensordot(np.exp(-1j * cells @ kpoints.T), values, 1) / len(cells)
    return from_terms(list(zip(cells, terms.round(14), strict=True)))


def cone_on_each_face() -> Model:
    """A strong insulator with spins in turn, whose top (001) face has sin k_y σ_x − sin k_x σ_y."""
    x, y, z = PAULI

    def hamiltonian(k: Array) -> Array:
        along_z = (2 - np.cos(k).sum()) * x + np.sin(k[2]) * y
        return np.kron(z, np.sin(k[1]) * x - np.sin(k[0]) * y) + np.kron(along_z, np.eye(2))

    return from_function(hamiltonian, 1)


def hopf(mass: float = -2.0) -> Model:
    """A two-band Hopf insulator, with θ = π: no constant trial orbital is smooth for it."""

    def hamiltonian(k: Array) -> Array:
        z = np.array(
            [np.sin(k[0]) + 1j * np.sin(k[1]), np.sin(k[2]) + 1j * (np.cos(k).sum() + mass)]
        )
        return np.vdot(z, z) * np.eye(2) - 2 * np.outer(z, z.conj())

    return from_function(hamiltonian, 2)
