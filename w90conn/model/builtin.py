"""Build the two tight-binding models of Cole and Vanderbilt, and one with a Kubo response."""

from __future__ import annotations

from itertools import permutations

import numpy as np

from w90conn.model.model import Model
from w90conn.model.pairing import PAULI


def ssh(v: float = 1.0, w: float = 1.5) -> Model:
    """Build the Su–Schrieffer–Heeger chain, Eq. (39) of the paper.

    ``v`` joins sites A and B in one cell, and ``w`` joins B to A of the next, both in eV.

    Returns
    -------
    Model
        A chain along x, with A and B at ∓¼ of a 1 Å cell. Its Berry phase is π if |w| > |v|.
    """
    hamiltonian = [[[0, v], [v, 0]], [[0, 0], [w, 0]], [[0, w], [0, 0]]]
    rvectors = [(0, 0, 0), (1, 0, 0), (-1, 0, 0)]
    return Model.from_arrays(
        np.eye(3), rvectors, hamiltonian, centres=[(-0.25, 0, 0), (0.25, 0, 0)]
    )


def fu_kane_mele(beta: float, *, t: float = 1.0, m: float = 0.5, soc: float = 0.25) -> Model:
    """Build the Fu–Kane–Mele diamond model, the paper's Eq. (41), at angle ``beta`` of its cycle.

    The [111] bond is 3t + m cos β, and the other three are t. The field on the two sites is
    ±m sin β (1,1,1)·σ. The second-neighbour hop from A along the first lattice vector is
    i·soc·(σ_y − σ_z). Energies are in eV, and ``beta`` is in radians.

    Returns
    -------
    Model
        In the basis A↑, A↓, B↑, B↓. With two bands occupied, θ is 0 at β = 0 and π at β = π.
    """
    lattice = 1 - np.eye(3)
    neighbours = np.vstack([np.zeros(3, int), -np.eye(3, dtype=int)])
    bonds = (neighbours + 0.25) @ lattice
    staggered, a_to_b = np.diag([1, -1]), np.kron([[0, 1], [0, 0]], np.eye(2))
    terms = [(neighbours[0], m * np.sin(beta) * np.kron(staggered, PAULI.sum(axis=0)))]
    for cell, hop in zip(neighbours, (3 * t + m * np.cos(beta), t, t, t), strict=True):
        terms += [(cell, hop * a_to_b), (-cell, hop * a_to_b.T)]
    for out, back in permutations(range(4), 2):
        spin = np.tensordot(2 * np.cross(bonds[back], bonds[out]), PAULI, 1)
        terms.append((neighbours[out] - neighbours[back], 1j * soc * np.kron(staggered, spin)))
    rvectors, hamiltonian = zip(*terms, strict=True)
    centres = np.repeat([np.zeros(3), bonds[0]], 2, axis=0)
    return Model.from_arrays(lattice, rvectors, hamiltonian, centres=centres)


def eight_site_model(phase: float = 0.0) -> Model:
    """Build the cubic model of Malashevich et al., New J. Phys. 12, 053032 (2010).

    It has no symmetry, and every element of α is different. The hop from each site to its
    neighbour along +x, +y or +z is 1 eV times a phase; ``phase``, in radians, is that of the first.

    Returns
    -------
    Model
        Eight sites, ½ Å apart in a cell of 1 Å. The two lowest bands are occupied.
    """
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    sites = np.array([(*corner, z) for z in (0, 1) for corner in corners])
    levels = [-6.5, 0.9, 1.4, 1.2, -6.0, 1.5, 0.8, 1.2]
    phases = np.pi * np.array(
        [
            [phase / np.pi, 1.3, 0.8, 0.3, 1.4, 0.6, 0.8, 1.9],
            [0.5, 0.2, 1.4, 1.9, 0.8, 1.7, 0.6, 0.3],
            [1.7, 0.5, 0.6, 1.0, 0.3, 0.7, 1.2, 1.4],
        ]
    )
    rvectors, hamiltonian = [np.zeros(3, int)], [np.diag(levels).astype(complex)]
    for (axis, i), angle in np.ndenumerate(phases):
        cell, end = np.divmod(sites[i] + np.eye(3, dtype=int)[axis], 2)
        hop = np.exp(1j * angle) * np.outer(np.arange(8) == i, (sites == end).all(axis=1))
        rvectors += [cell, -cell]
        hamiltonian += [hop, hop.conj().T]
    return Model.from_arrays(np.eye(3), rvectors, hamiltonian, centres=sites / 2)
