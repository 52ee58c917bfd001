"""Compute the links between neighbouring k-points, and the Wilson loops that they form.

Equation numbers are those of Cole and Vanderbilt's paper. A hybrid Wannier centre is a position
along the loop's direction, in units of its period, so it lies on a circle.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, dagger, polar
from w90conn.units import wrap_reduced

_TAYLOR_TERMS = 6


def loewdin_frame(hamiltonian: Array, trial: Array) -> Array:
    """Project and orthonormalise the trial orbitals by Eq. (9); (k, N, J), in the Wannier basis."""
    occupied = np.linalg.eigh(hamiltonian)[1][..., : trial.shape[-1]]
    return occupied @ polar(dagger(occupied) @ trial)


def link_overlap(
    start: Array, end: Array, step: Array, centres: Array, offset: Array | None
) -> Array:
    """Return Eq. (52), ⟨u_k|u_k+δ⟩ between a model's frames, to third order in δ = 2π ``step``.

    In the Wannier basis the overlap is exp(−i δ·𝔸) at the link's midpoint. The centres'
    part is applied exactly, half on each side of ``offset``, the rest of 𝔸 (k, 3, N, N).
    ``step`` is one vector, or one for each link.
    """
    half = np.exp(-1j * np.pi * step @ centres.T)[..., None]
    moved = term = half * end
    if offset is not None:
        generator = np.einsum("...c,...cmn->...mn", -2j * np.pi * step, offset)
        for order in range(1, _TAYLOR_TERMS + 1):
            term = generator @ term / order
            moved = moved + term
    return dagger(start) @ (half * moved)


def link_logarithm(overlap: Array) -> Array:
    """Return i ln of a link's unitary part, which is δ·Ã by the differences of Eqs. (53), (54).

    The Cayley transform of a unitary matrix is Hermitian, with the same eigenvectors.
    """
    unitary, identity = polar(overlap), np.eye(overlap.shape[-1])
    cayley = 1j * np.linalg.solve((1 + 1e-15) * identity + unitary, unitary - identity)
    tangents, v = np.linalg.eigh(cayley)
    return (v * 2 * np.arctan(tangents)[..., None, :]) @ dagger(v)


def link_phases(start: Array, end: Array, steps: Array, centres: Array) -> Array:
    """Return arg det⟨start|end⟩ for frames (links, N, J) of point-like orbitals at ``centres``.

    ``steps`` (links, 3) is each link's length in reduced k.
    """
    shift = np.exp(-2j * np.pi * steps @ centres.T).astype(end.dtype)
    return np.angle(np.linalg.slogdet(dagger(start) @ (shift[:, :, None] * end))[0])


def extrapolated_links(first: Array, second: Array, whole: Array) -> Array:
    """Make unitary links (n, J, J) from the overlaps over each step and over its two halves.

    Two half steps have a quarter of the whole step's error, so Richardson's combination has none
    at that order. It also keeps time reversal exactly.
    """
    return polar(4 * first @ second - whole)


def hybrid_centres(links: Array) -> Array:
    """Return −arg/2π of the Wilson loop's eigenvalues, the paper's Eq. (35), sorted in [0, 1)."""
    return np.sort(-np.angle(np.linalg.eigvals(reduce(np.matmul, links))) / (2 * np.pi) % 1)


def is_weak(overlaps: Array, least: float) -> Array:
    """Mark which overlaps (n, J, J) have a singular value below ``least``."""
    lost = overlaps.shape[-1] - (np.abs(overlaps) ** 2).sum(axis=(1, 2))
    weak = lost > 1 - least**2  # the sum over all states, which settles most cases
    weak[weak] = np.linalg.eigvalsh(dagger(overlaps[weak]) @ overlaps[weak])[:, 0] < least**2
    return weak


def largest_move(before: Array, after: Array) -> float:
    """Return how far a centre must move, at most, to make one sorted set the other."""
    count = len(before)
    shifted = after[(np.arange(count) + np.arange(count)[:, None]) % count]
    return float(np.abs(wrap_reduced(shifted - before)).max(axis=1).min())


class Pairs(NamedTuple):
    """This describes how an even number of centres group into Kramers pairs."""

    splitting: float  # the largest distance within a pair
    separation: float  # the largest distance between neighbouring pairs
    total: float  # of all centres, with partners on one branch; so it is defined modulo 2


def kramers_pairs(centres: Array) -> Pairs:
    """Pair neighbouring centres on the circle, in whichever way has the closer partners."""
    spacings = np.diff(centres, append=centres[0] + 1)
    even, odd = float(spacings[::2].max()), float(spacings[1::2].max())
    # In the second way the first centre is the partner of the last, one period up.
    return Pairs(even, odd, centres.sum()) if even <= odd else Pairs(odd, even, centres.sum() + 1)
