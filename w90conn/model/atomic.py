"""A crystal in a basis of atomic orbitals, which overlap, as a first-principles code gives it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from w90conn.arrays import LAST, NEXT, Array
from w90conn.model.fields import points_in_memory


class AtomicFields(NamedTuple):
    """The matrices at some k-points, with vectors in reduced components.

    Only H has a spin: it is N × N, and the others are n × n.
    """

    hamiltonian: Array  # (k, N, N)
    velocity: Array  # (k, 3, N, N): ∂H
    overlap: Array  # (k, n, n)
    position: Array  # (k, 3, n, n): a = i⟨χ|∂χ⟩, which is not Hermitian
    curl: Array  # (k, 3, n, n): of a


class Shell(NamedTuple):
    """The orbitals of one angular momentum on all atoms of one element."""

    label: str
    ell: int
    atoms: Array  # (atoms,)
    orbitals: Array  # (atoms, 2l + 1, radial functions): their places in the basis


@dataclass(frozen=True, eq=False)
class AtomicModel:
    """H(R), S(R) and r(R) in full, so that nothing is interpolated. Spin runs fastest in H."""

    lattice: Array
    rvectors: Array
    hamiltonian: Array  # (R, N, N), eV
    overlap: Array  # (R, n, n)
    position: Array  # (R, 3, n, n): r(R) − R S(R), in reduced components
    symbols: tuple[str, ...]
    atoms_cart: Array
    shells: tuple[Shell, ...]
    key: str  # names the files, for checkpoints

    @property
    def n_spins(self) -> int:
        return int(self.hamiltonian.shape[-1] // self.overlap.shape[-1])

    @property
    def batch(self) -> int:
        """Return how many k-points share one pass over the large tables."""
        return points_in_memory(self.hamiltonian.shape[-1])

    def secular(self, kpoints: Array) -> tuple[Array, Array]:
        """Return H and S alone."""
        phases = np.exp(2j * np.pi * kpoints @ self.rvectors.T)
        return _sum(phases, self.hamiltonian), _sum(phases, self.overlap)

    def at(self, kpoints: Array) -> Iterator[tuple[Array, AtomicFields]]:
        """Yield as few k-points at a time as stay in the cache, with all the matrices at them."""
        phases = np.exp(2j * np.pi * kpoints @ self.rvectors.T)[:, None]
        phases = np.concatenate([phases, 1j * self.rvectors.T * phases], axis=1)
        h, s = _sum(phases, self.hamiltonian), _sum(phases[:, 0], self.overlap)
        a = _sum(phases, self.position)
        curl = a[:, 1:][:, NEXT, LAST] - a[:, 1:][:, LAST, NEXT]
        step = max(1, self.batch // 16)
        for rows in (slice(i, i + step) for i in range(0, len(h), step)):
            yield (
                kpoints[rows],
                AtomicFields(h[rows, 0], h[rows, 1:], s[rows], a[rows, 0], curl[rows]),
            )


def _sum(phases: Array, terms: Array) -> Array:
    if np.iscomplexobj(terms):
        return np.tensordot(phases, terms, 1)
    return np.tensordot(phases.real, terms, 1) + 1j * np.tensordot(phases.imag, terms, 1)
