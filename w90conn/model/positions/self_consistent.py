"""Find the position matrix whose parallel transport along every link is that of the overlaps.

Any difference formula takes 𝔸 to be constant along a link. Here the link is integrated instead.
With F the equivariant difference of :meth:`Overlaps.difference`, the iteration

    r ← r + F[ unitary part of M − P exp(−i ∫ 𝔸·dk) ]

ends where the two agree. The idea is that of Thümmler et al., arXiv:2604.21660.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from w90conn.arrays import Array, dagger, polar
from w90conn.model.images import Images, fold, on_mesh_points
from w90conn.model.positions.overlaps import Overlaps
from w90conn.model.terms import home_index, position_of_points

SETTLED = 2e-6  # Å; the change at which the iteration stops. Each round gains a factor of about 3.
MOST_ROUNDS = 40
_PIECES = 2  # of each link
_TAYLOR_TERMS = 6


def self_consistent_position(
    overlaps: Overlaps,
    lattice: Array,
    centres: Array,
    images: Images,
    progress: Callable[[int], None],
) -> tuple[Array, float]:
    """Return r(R) (R, 3, N, N) with image weights, and its largest change in the last round."""
    wanted, steps = polar(overlaps.matrices), overlaps.stencil.steps
    bonds = (images.rvectors @ lattice)[:, None, None] + centres - centres[:, None]
    offsets = replace(overlaps, matrices=wanted).difference(lattice, centres, images)
    links = np.empty_like(wanted)
    for done in range(MOST_ROUNDS):
        progress(done)
        for i in range(len(steps) // 2):  # the steps are sorted, so the last is minus the first
            links[:, i] = _transport(overlaps, i, images, offsets, bonds, centres)
            links[overlaps.neighbours[:, i], -1 - i] = dagger(links[:, i])
        change = replace(overlaps, matrices=wanted - links).difference(lattice, centres, images)
        offsets += change
        if np.abs(change).max() < SETTLED:
            break
    offsets[home_index(images.rvectors)] += position_of_points(centres)
    return offsets, float(np.abs(change).max())


def _transport(
    overlaps: Overlaps, link: int, images: Images, offsets: Array, bonds: Array, centres: Array
) -> Array:
    """Compute P exp(−i ∫ 𝔸·dk) from every k along one b, by fourth-order Magnus steps.

    ``offsets`` is r without the centres, which act through the phases exp(i t b·d) of the bonds.
    """
    mesh, b = overlaps.stencil.mesh, overlaps.stencil.vectors[link]
    generator, turns = -1j * np.einsum("c,rcmn->rmn", b / _PIECES, offsets), bonds @ b / _PIECES

    def on_mesh(terms: Array) -> Array:
        values = on_mesh_points(fold(images.rvectors, terms, mesh))
        return values[tuple((overlaps.indices % mesh).T)]

    product = np.eye(len(centres))
    for piece in range(_PIECES):
        middle = generator * np.exp(1j * (piece + 0.5) * turns)
        mean = on_mesh(middle * np.sinc(turns / (2 * np.pi)))
        # The change over the piece, from its two Gauss points.
        slope = on_mesh(middle * (2j * np.sqrt(3) * np.sin(turns / np.sqrt(12))))
        exponent = mean + (mean @ slope - slope @ mean) / 12
        term = product
        for order in range(1, _TAYLOR_TERMS + 1):
            term = term @ exponent / order
            product = product + term
    return product * np.exp(-1j * centres @ b)
