"""Halve the integral over a film's zone, if a reflection of k leaves the integrand as it is.

A stretched mesh is a product of two axes. Of a crystal's operations it can keep those that exchange
the axes, which a hexagonal, a square or a centred lattice has. The integrand itself is asked, since
a cut, a field or noise may break what the crystal has, and only its own asymmetry matters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from w90conn.arrays import Array
from w90conn.driver.core import Driver
from w90conn.zone.integration.integrands import Integrand
from w90conn.zone.integration.maps import HotSpots, Stretch

_FIRST_SAMPLES, _SAMPLES = 3, 20  # points of the mesh; the first few refute most reflections
_PART_OF_TOLERANCE = 0.25
# A point beside each minimum of the gap, in units of its width, which lies on no mirror line.
_BESIDE = np.array([0.5, 0.2, 0]) / (2 * np.pi)


@dataclass(frozen=True, eq=False)
class Mirror:
    """The map (k1, k2) → sign · (k2, k1), or none if the sign is 0."""

    sign: int
    error: float  # the mean of how much it changes the integrand: twice what it can cost

    def of(self, spots: HotSpots) -> HotSpots:
        return HotSpots(self.sign * spots.kpoints[:, [1, 0, 2]], spots.rates[:, [1, 0, 2]])

    def stretch(self, plain: Stretch) -> Stretch:
        """Give both axes the first one's map, which must suit the hot spots and their images."""
        first, _, third = plain.axes
        full = None if plain.full_rates is None else plain.full_rates[[0, 0, 2]]
        return replace(plain, axes=(first, first, third), full_rates=full, mirror=self.sign)


def find_mirror(
    driver: Driver, integrand: Integrand, stretch: Stretch, minima: HotSpots, tol: float
) -> Mirror:
    """Compare the integrand with its images: on points of the mesh, and at every narrow gap."""
    (k1, w1), (k2, w2), _ = stretch.nodes((_SAMPLES, _SAMPLES, 1))
    rows, columns = (np.random.default_rng(seed).permutation(_SAMPLES) for seed in (0, 1))
    widths = 1 / np.maximum(1, minima.rates)
    kpoints = np.column_stack([k1[rows], k2[columns], np.zeros(_SAMPLES)])
    spots = HotSpots(kpoints, kpoints) + replace(minima, kpoints=minima.kpoints + _BESIDE * widths)
    areas = np.append(w1[rows] * w2[columns] / _SAMPLES, widths[:, :2].prod(axis=1) / np.pi)

    def values(points: HotSpots) -> Array:
        return np.vstack(list(driver.each(partial(_at, integrand), list(points.kpoints))))

    for sign in (1, -1):
        mirror, error = Mirror(sign, 0.0), 0.0
        for part in (slice(_FIRST_SAMPLES), slice(_FIRST_SAMPLES, None)):
            changes = values(mirror.of(spots[part])) - values(spots[part])
            error += float(areas[part] @ np.abs(changes).max(axis=1))
            if not error <= _PART_OF_TOLERANCE * tol:
                break
        else:
            return Mirror(sign, error)
    return Mirror(0, 0.0)


def _at(integrand: Integrand, kpoint: Array) -> Array:
    return integrand(list(kpoint[:, None]))
