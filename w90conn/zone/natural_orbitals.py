"""Choose the atomic orbitals that a model keeps, from the states on a coarse mesh.

Natural orbitals diagonalise an atom's own block of a density matrix. That block is averaged over
m, over spin and over the atoms of an element, so whole shells are kept and no symmetry is broken.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import expit

from w90conn.arrays import Array, dagger
from w90conn.geometry.atomic import Frame, States, find_frame
from w90conn.model.atomic import AtomicModel, Shell
from w90conn.model.terms import home_index

# The first density matrix takes in the empty bands up to here above their edge, with a soft end.
# That much holds the antibonding partners of the valence bands.
_WINDOW, _SOFT_END = 3.0, 0.5  # eV
# A frame has long tails, and interpolates badly, if its least overlap with its orbitals is small.
# That is weighed against how far it puts the lowest empty band from its place.
_SINGULAR, _GOOD_OVERLAP, GOOD_EDGE = 0.1, 0.3, 0.05  # the last in eV
_GOOD_COST = 2
_CANDIDATES = 5  # shells that are tried in each round


class Kept(NamedTuple):
    """One radial function, for all orbitals of a shell."""

    shell: Shell
    radial: Array


@dataclass(frozen=True, eq=False)
class Orbitals:
    coefficients: Array  # (N, M), atom by atom, with spin running fastest
    atoms: Array  # (M,): the atom of each
    words: str


class Choice(NamedTuple):
    """Some shells, and how good a frame they give."""

    kept: list[Kept]
    overlap: float
    edge: float  # eV

    @property
    def cost(self) -> float:
        return (_GOOD_OVERLAP / (self.overlap + 1e-9)) ** 3 + self.edge / GOOD_EDGE


def natural_orbitals(model: AtomicModel, states: States, j: int) -> Orbitals:
    """Take shells until they hold the ``j`` occupied bands, and then any that improves the frame.

    Shells come in the order of the occupation that those before them leave. So a diffuse one,
    which only borrows from the neighbours, comes late.
    """
    energies = states.energies
    weights = expit((energies[:, j].min() + _WINDOW - energies) / _SOFT_END)
    left = _diagonalised(model, np.sqrt(weights)[..., None] * states.bras)
    choices = [Choice([], 0.0, 0.0)]
    while left and (last := choices[-1]).cost > _GOOD_COST:
        order = np.argsort(-_new_occupations(model, states, weights, last.kept, left).round(6))
        order = order[: 1 if last.overlap < _SINGULAR else _CANDIDATES]
        tried = {i: _refined(model, states, [*last.kept, left[i]], j) for i in order.tolist()}
        best = min(tried, key=lambda i: tried[i].cost)
        if last.overlap >= _SINGULAR and tried[best].cost > last.cost:
            break
        choices.append(tried[best])
        del left[best]
    return _orbitals(model, min(choices, key=lambda x: x.cost).kept)


def _refined(model: AtomicModel, states: States, kept: list[Kept], j: int) -> Choice:
    """Replace the radial functions by the natural ones of their own frame, and judge those."""
    if len(_orbitals(model, kept).atoms) <= j:
        return Choice(kept, 0.0, 0.0)
    natural = _diagonalised(model, dagger(_frame(model, states, kept, j).vectors) @ states.bras)
    better: list[Kept] = []
    for shell in model.shells:
        better += [x for x in natural if x.shell is shell][: sum(x.shell is shell for x in kept)]
    frame = _frame(model, states, better, j)
    misses = np.linalg.eigvalsh(frame.hamiltonian(states.energies))[:, j] - states.energies[:, j]
    return Choice(better, float(frame.singular_values.min()), float(misses.max()))


def _diagonalised(model: AtomicModel, bras: Array) -> list[Kept]:
    """List the natural orbitals of these states, the fullest of each shell first."""
    found, on_site = [], model.overlap[home_index(model.rvectors)]
    by_orbital = np.moveaxis(bras.reshape(-1, len(on_site), model.n_spins), 1, 2)
    for shell in model.shells:
        own = by_orbital[..., shell.orbitals].reshape(-1, shell.orbitals.shape[2])
        first = shell.orbitals[0, 0]
        radials = eigh((dagger(own) @ own).real, on_site[np.ix_(first, first)])[1].T[::-1]
        # The sign is fixed, so that the runs of a series get like orbitals.
        found += [Kept(shell, x * np.sign(x[np.abs(x).argmax()])) for x in radials]
    return found


def _new_occupations(
    model: AtomicModel, states: States, weights: Array, kept: list[Kept], others: list[Kept]
) -> Array:
    """Return the occupation of what is left of each other shell, outside the kept ones."""
    known = np.linalg.qr(states.bras @ _orbitals(model, kept).coefficients)[0]
    is_low = weights.max(axis=0) > 1e-3
    rest = states.bras[:, is_low] - known[:, is_low] @ (dagger(known) @ states.bras)
    rest *= np.sqrt(weights[:, is_low, None])
    density = np.tensordot(rest.conj(), rest, ((0, 1), (0, 1))).real / len(rest)
    each = (_orbitals(model, [x]).coefficients for x in others)
    return np.array([np.vdot(x, density @ x) / x.shape[1] for x in each])


def _frame(model: AtomicModel, states: States, kept: list[Kept], j: int) -> Frame:
    return find_frame(states.energies, states.bras @ _orbitals(model, kept).coefficients, j)


def _orbitals(model: AtomicModel, kept: list[Kept]) -> Orbitals:
    columns = [
        (atom, places, radial)
        for shell, radial in kept
        for atom, own in zip(shell.atoms, shell.orbitals, strict=True)
        for places in own
    ]
    columns.sort(key=lambda x: x[0])
    coefficients = np.zeros((model.overlap.shape[-1], len(columns)))
    for column, (_, places, radial) in zip(coefficients.T, columns, strict=True):
        column[places] = radial
    letters: dict[str, str] = {}
    for shell, _ in kept:
        letters[shell.label] = letters.get(shell.label, "") + "spdfghiklm"[shell.ell]
    return Orbitals(
        np.kron(coefficients, np.eye(model.n_spins)),
        np.repeat([x[0] for x in columns], model.n_spins),
        ", ".join(map(" ".join, letters.items())),
    )
