"""Find hybrid Wannier centres from the links of a closed loop, and compare sets of them.

A centre is a position along the loop's direction, in units of its period, so it lies on a circle.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, dagger, polar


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
    """Return how far a centre must move, at most, to turn one sorted set into the other."""
    count = len(before)
    turned = after[(np.arange(count) + np.arange(count)[:, None]) % count]
    return float(np.abs((turned - before + 0.5) % 1 - 0.5).max(axis=1).min())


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
