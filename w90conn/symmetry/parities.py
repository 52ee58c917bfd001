"""The parities of the occupied states where k = −k, and the indices that they give."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import INVARIANT_POINTS, Array, dagger
from w90conn.pipeline.problem import Problem
from w90conn.symmetry.group.decide import Group
from w90conn.symmetry.group.fit import with_site_phases

_CLEAR_PARITY = 0.7  # the least modulus of an eigenvalue of inversion among the occupied states


class Parities(NamedTuple):
    """The number of odd occupied states at each of ``INVARIANT_POINTS``.

    The hoppings fix the parities only up to one sign, and that changes no index of an insulator.
    """

    n_odd: Array
    centre: Array  # of the inversion, reduced

    @property
    def z4(self) -> int:
        """Return the index that is 2 for θ = π, 0 for θ = 0, and odd for a Weyl semimetal."""
        return int(self.n_odd.sum() % 4)

    def weak_indices(self, *, in_kramers_pairs: bool) -> Array:
        """Count the odd states, or the odd pairs, on each plane k_i = ½, modulo 2."""
        return np.rint(2 * self.n_odd @ INVARIANT_POINTS).astype(int) // (1 + in_kramers_pairs) % 2


def as_involution(matrix: Array) -> Array:
    """Return the Hermitian form of a D whose square is a phase, with eigenvalues near ±1."""
    turned = matrix * np.exp(-0.5j * np.angle(np.trace(matrix @ matrix)))
    return turned + dagger(turned)


def find_parities(problem: Problem, group: Group) -> Parities | None:
    """Count the odd states, if there is an inversion and the gap is open at these points."""
    if (index := group.first(lambda x: x.is_inversion)) is None:
        return None
    model, sites, count = problem.run.model, group.misfits.sites, problem.n_occupied
    values, vectors = np.linalg.eigh(as_involution(group.misfits.matrices[index]))
    centre = group.operations[index].translation / 2
    # With the phases of the sites, H(−k) differs from H(k) by these.
    phases = np.exp(-4j * np.pi * INVARIANT_POINTS @ (sites.points - centre).T)
    inversions = phases[:, :, None] * ((vectors * np.sign(values)) @ dagger(vectors))
    energies, states = np.linalg.eigh(
        with_site_phases(model.rvectors, model.hamiltonian, sites, INVARIANT_POINTS)
    )
    parities = np.linalg.eigvalsh(dagger(states[..., :count]) @ inversions @ states[..., :count])
    gap = np.diff(energies)[:, count - 1 : count].min(initial=np.inf)
    if gap < problem.spectrum.closed_gap or np.abs(parities).min() < _CLEAR_PARITY:
        return None
    n_odd = (parities < 0).sum(axis=1)
    # Of the two signs, the one is taken with fewer odd states at the first point that tells.
    return Parities(np.array(min(n_odd.tolist(), (count - n_odd).tolist())), centre)
