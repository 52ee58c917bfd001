"""The parities of the occupied states where k = −k, and the indices that they give."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import INVARIANT_POINTS, Array, dagger
from w90conn.model.group.decide import TIME_REVERSAL, Group
from w90conn.model.group.fit import with_site_phases
from w90conn.pipeline.bands import FilledBands

_CLEAR_PARITY = 0.7  # the least modulus of an eigenvalue of inversion among the occupied states


class Parities(NamedTuple):
    """The odd occupied states at ``INVARIANT_POINTS``, and the indices that they give.

    The hoppings fix the parities only up to one sign for each uncoupled part of H. That changes no
    index of an insulator, but may leave ``n_odd`` open, which is then None.
    """

    n_odd: Array | None
    centre: Array  # of the inversion, reduced
    z4: int  # 2 for θ = π, 0 for θ = 0, and odd for a Weyl semimetal
    weak_indices: Array  # the odd Kramers pairs, or else the odd states, on each plane k_i = ½


def involutions(group: Group, index: int, phases: Array, sign: int) -> list[Array]:
    """List the matrices with eigenvalues ±1 that can stand for an inversion or a mirror.

    An inner symmetry of H allows many. But Kramers partners have equal parities and opposite
    eigenvalues of a mirror, which ``sign`` says. ``phases`` are those of the k-point.
    """
    found, family = list[Array](), group.misfits.family(index)
    for matrix in family:
        matrix = phases * matrix
        if len(family) == 1:  # else each uncoupled part has a phase of its own, drawn at random
            matrix = matrix * np.exp(-0.5j * np.angle(np.trace(matrix @ matrix)))
        matrix = matrix + dagger(matrix)
        if group.has_kramers_pairs and len(family) > 1:
            reversal = phases * group.misfits.matrices[TIME_REVERSAL]
            matrix = matrix + sign * reversal @ matrix.conj() @ dagger(reversal)
        values, vectors = np.linalg.eigh(matrix)
        matrix = vectors * np.where(values > 0, 1, -1) @ dagger(vectors)
        if not any(np.isclose(abs(np.vdot(x, matrix)), len(x)) for x in found):
            found.append(matrix)
    return found


def find_parities(bands: FilledBands, group: Group) -> Parities | None:
    """Count the odd states, if there is an inversion and the gap is open at these points."""
    if (index := group.first(lambda x: x.is_inversion)) is None:
        return None
    model, sites, count = bands.run.model, group.misfits.sites, bands.n_occupied
    centre = group.operations[index].translation / 2
    # With the phases of the sites, H(−k) differs from H(k) by these.
    phases = np.exp(-4j * np.pi * INVARIANT_POINTS @ (sites.points - centre).T)[:, :, None]
    energies, states = np.linalg.eigh(
        with_site_phases(model.rvectors, model.hamiltonian, sites, INVARIANT_POINTS)
    )
    inversions = phases * np.array(involutions(group, index, np.ones(1), 1))[:, None]
    parities = np.linalg.eigvalsh(dagger(states[..., :count]) @ inversions @ states[..., :count])
    gap = np.diff(energies)[:, count - 1 : count].min(initial=np.inf)
    if gap < bands.spectrum.closed_gap or np.abs(parities).min() < _CLEAR_PARITY:
        return None
    # Of the two signs, the one is taken with fewer odd states at the first point that tells.
    tables = np.array([min(x.tolist(), (count - x).tolist()) for x in (parities < 0).sum(axis=2)])
    on_planes = np.rint(2 * tables @ INVARIANT_POINTS).astype(int) // (1 + group.has_kramers_pairs)
    indices = np.column_stack([tables.sum(axis=1) % 4, on_planes % 2])
    if np.ptp(indices, axis=0).any():
        return None
    n_odd = None if np.ptp(tables, axis=0).any() else tables[0]
    return Parities(n_odd, centre, int(indices[0, 0]), indices[0, 1:])
