"""Whether a model has time reversal with Kramers pairs, and the Z₂ index that rests on it.

The operator is unknown, and need not even be local in the Wannier basis. So only what no choice of
basis can change is compared: energies, and hybrid Wannier centres.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.geometry.wilson import kramers_pairs, largest_move
from w90conn.model.symmetry import INVARIANT_POINTS
from w90conn.topology.loops import Sheet
from w90conn.zone.bands.spectrum import Spectrum
from w90conn.zone.bands.survey import Survey

_SAMPLES = 200  # of the survey's boxes, which crowd where the gap is small
_EMPTY_BANDS = 2  # higher ones are poor in a disentangled run, and do not bear on the index


# A Wannier model that was not symmetrised splits its Kramers pairs by up to some meV near the gap,
# and by more far from it. So two energies may differ by _NOISE, but at most by a tenth of the gap,
# and in addition by _RELATIVE_NOISE of twice their distance from the middle of the gap.
_NOISE, _RELATIVE_NOISE = 0.01, 0.01
# Such noise moves the centres by about 0.1 times the relative change of the energies. Magnetic
# order can move them far more: an antiferromagnet's energies may even have all the degeneracies.
_CENTRES_PER_ENERGY = 2.0
CENTRE_NOISE, MOST_CENTRE_NOISE = 1e-3, 0.03
# Centres that differ by x move θ by about 4x. So whatever their cause, differences below this leave
# θ within a hundredth of a radian of πν₀.
HARMLESS_MISMATCH = 2.5e-3
_CLEAR_PAIRS = 3  # the other way to pair the centres must be this many times worse


class EnergyMismatch(NamedTuple):
    """The differences between energies that time reversal makes equal."""

    largest: float  # eV
    centre_noise: float  # what noise of this size can do to the hybrid Wannier centres
    is_noise: bool
    # The difference that is the least likely to be noise.
    worst: float  # eV
    kpoint: Array
    is_kramers_pair: bool  # or else one band at k and −k


def energy_mismatch(
    spectrum: Spectrum, survey: Survey, mesh_points: Array | None
) -> EnergyMismatch:
    """Compare the energies at k and −k, and in Kramers pairs, for an even filling.

    Between the ``mesh_points`` of an ab initio run, differences are errors of interpolation. They
    count towards the noise, but are no evidence of magnetic order.
    """
    j, rng = survey.n_occupied, np.random.default_rng(0)
    sample = rng.permutation(survey.boxes.centres)[:_SAMPLES]
    kpoints = np.vstack([INVARIANT_POINTS, survey.minima.centres, sample])
    counts = np.ones(len(kpoints), bool)
    if mesh_points is not None:
        kpoints = np.vstack([kpoints, rng.permutation(mesh_points)[:_SAMPLES]])
        apart = (kpoints[:, None] - mesh_points + 0.5) % 1 - 0.5
        counts = (np.abs(apart).max(axis=2) < 1e-9).any(axis=1)
    n_bands = min(j + _EMPTY_BANDS, spectrum.n_wann // 2 * 2)
    here, there = (spectrum.energies(sign * kpoints) for sign in (1, -1))
    # With no empty band, the gap is taken to be as wide as the occupied bands are.
    above = here[:, j] if j < spectrum.n_wann else here[:, -1] + np.ptp(here) + 1e-9
    midgap = (here[:, j - 1] + above)[:, None] / 2
    here, there = here[:, :n_bands], there[:, :n_bands]
    there[: len(INVARIANT_POINTS)] = here[: len(INVARIANT_POINTS), np.arange(n_bands) ^ 1]
    differences = np.abs(here - there)
    distances = np.abs(here - midgap) + np.abs(there - midgap)
    noise = CENTRE_NOISE + _CENTRES_PER_ENERGY * (differences / distances).max()
    differences *= counts[:, None]
    excess = differences / (min(_NOISE, distances.min() / 10) + _RELATIVE_NOISE * distances)
    point, band = np.unravel_index(excess.argmax(), excess.shape)
    return EnergyMismatch(
        largest=float(differences.max()),
        centre_noise=min(float(noise), MOST_CENTRE_NOISE),
        is_noise=bool(excess.max() <= 1),
        worst=float(differences[point, band]),
        kpoint=kpoints[point],
        is_kramers_pair=bool(point < len(INVARIANT_POINTS)),
    )


def centre_mismatch(sheet: Sheet) -> float:
    """Return the most that a plane's centres differ in a Kramers pair, or at s and −s."""
    splittings = [kramers_pairs(sheet.centres[sheet.row(s)]).splitting for s in (0, 0.5)]
    opposite = [(row, sheet.row(-s)) for row, s in enumerate(sheet.positions) if s > 0]
    moves = [
        largest_move(sheet.centres[row], sheet.centres[other])
        for row, other in opposite
        if abs(sheet.positions[row] + sheet.positions[other]) < 1e-12
    ]
    return max(splittings + moves)


def plane_z2(sheet: Sheet) -> int | None:
    """Return the Z₂ index of an invariant plane, or None if its Kramers pairs are unclear.

    At s = 0 and ½ the pairs fix the sum of the centres modulo 2. The index says whether the sum,
    followed continuously from one to the other, arrives at an odd distance from that value (Fu and
    Kane, Phys. Rev. B 74, 195312, 2006).
    """
    first, last = sheet.row(0), sheet.row(0.5)
    start, end = (kramers_pairs(sheet.centres[row]) for row in (first, last))
    if any(pairs.separation < _CLEAR_PAIRS * pairs.splitting for pairs in (start, end)):
        return None
    return round(end.total - start.total - sheet.totals[last] + sheet.totals[first]) % 2
