"""Compute the Chern numbers of the occupied bands, on the three planes of constant k."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from w90conn.arrays import LAST, NEXT, Array, eigh
from w90conn.geometry.links import link_phases
from w90conn.model.fields import PointFields
from w90conn.model.lattice import integer_inverse
from w90conn.units import wrap
from w90conn.zone.bands.boxes import OFFSET, Boxes
from w90conn.zone.bands.scan import GapScan
from w90conn.zone.bands.spectrum import Spectrum

_LARGEST_FLUX = 1.5  # through one plaquette; the sum is unambiguous well below π
# The heights that are tried for a plane. The odd shift keeps them off the faces of the boxes.
_HEIGHTS = (np.arange(16) + 0.37) / 16
_TASK_ROWS = 4  # of plaquettes
# The curvature at the gap scan's boxes gives a Chern number to about a tenth.
_NEARLY_ZERO = 0.25


@dataclass(frozen=True, eq=False)
class ChernNumbers:
    values: Array  # in the spectrum's own axes


def user_chern_numbers(spectrum: Spectrum, scan: GapScan) -> Array:
    """Return the Chern numbers in the user's axes. They transform as a reciprocal vector."""
    basis, own = spectrum.compact.basis, spectrum.driver.stage(count_fluxes, spectrum, scan)
    return round(np.linalg.det(basis)) * integer_inverse(basis) @ own.values


def require_no_chern_number(spectrum: Spectrum, scan: GapScan) -> None:
    if (chern := user_chern_numbers(spectrum, scan)).any():
        raise spectrum.refusal(
            f"the Chern numbers on the planes of constant k1, k2, k3 are {tuple(chern.tolist())}: "
            "the occupied bands have no smooth gauge, so θ is undefined (the gap is smallest at "
            "{k}); 'w90conn topology' gives the Wilson loops",
            "chern-number",
            scan.minima.centres[0],
            chern_numbers=chern.tolist(),
        )


def refuse_evident_chern_number(spectrum: Spectrum, scan: GapScan) -> None:
    """Stop before the search for a gauge if the gap scan's curvature shows a Chern number.

    Otherwise no k-point is spent, since a smooth gauge proves that there is none.
    Whoever finds no smooth gauge must call :func:`require_no_chern_number`, for the true cause.
    """
    # Borrowed boxes have no true curvature.
    if (curvatures := scan.boxes.readings.curvatures) is not None and len(scan.turns) == 1:
        rough = 2 * np.pi * (2 * scan.boxes.halves).prod(axis=1) @ curvatures
        if np.abs(rough).max() > _NEARLY_ZERO:
            require_no_chern_number(spectrum, scan)


def count_fluxes(spectrum: Spectrum, scan: GapScan) -> ChernNumbers:
    """Compute the three Chern numbers from the Berry flux through a plane of each kind."""
    if not len(scan.minima):
        return ChernNumbers(np.zeros(3, int))
    numbers = [_chern_number(spectrum, scan.boxes, scan.n_occupied, mu) for mu in range(3)]
    return ChernNumbers(np.array(numbers))


def _chern_number(spectrum: Spectrum, boxes: Boxes, n_occupied: int, normal: int) -> int:
    """Compute (1/2π) ∫ Tr Ω over a plane of constant k_normal, by Fukui's link variables.

    The plane is the one that cuts the fewest boxes, and its mesh has all their edges.
    """
    in_plane = [NEXT[normal], LAST[normal]]
    if not spectrum.dispersive[in_plane].all():
        return 0
    lower = boxes.centres - boxes.halves - OFFSET
    depth = _HEIGHTS[:, None] - lower[:, normal]
    cuts = (depth >= 0) & (depth < 2 * boxes.halves[:, normal])
    best = cuts.sum(axis=1).argmin()
    first, second = (np.unique(lower[cuts[best], mu].round(10)) for mu in in_plane)
    while True:
        corners = np.zeros((len(first) + 1, len(second) + 1, 3))
        corners[..., in_plane[0]] = np.append(first, 1)[:, None]
        corners[..., in_plane[1]] = np.append(second, 1)
        corners[..., normal] = _HEIGHTS[best]
        starts = range(0, len(first), _TASK_ROWS)
        strips = [OFFSET + corners[i : i + _TASK_ROWS + 1] for i in starts]
        job = partial(_fluxes, spectrum.fields, n_occupied)
        flux = np.vstack(list(spectrum.driver.each(job, strips)))
        coarse = np.abs(flux) > _LARGEST_FLUX
        if not coarse.any():
            return round(flux.sum() / (2 * np.pi))
        first, second = (
            np.union1d(edges, (edges + np.diff([*edges, 1]) / 2)[coarse.any(axis=1 - i)])
            for i, edges in enumerate((first, second))
        )


def _fluxes(fields: PointFields, n_occupied: int, corners: Array) -> Array:
    """Return the Berry flux through each plaquette of a patch of k-points (n1, n2, 3)."""
    vectors = eigh(fields.hamiltonian_at(corners.reshape(-1, 3)))[1]
    # The empty bands have the opposite flux, and serve if they are fewer.
    sign, bands = (
        (1, np.s_[:n_occupied]) if 2 * n_occupied <= fields.n_wann else (-1, np.s_[n_occupied:])
    )
    states = vectors.reshape(*corners.shape[:2], *vectors.shape[1:])[..., bands]

    def phases(start: tuple[int, slice], end: tuple[int, slice]) -> Array:
        steps = corners[end] - corners[start]
        return link_phases(states[start], states[end], steps, fields.centres)

    along = np.array([phases(np.s_[i, :-1], np.s_[i, 1:]) for i in range(len(corners))])
    across = np.array([phases(np.s_[i, :], np.s_[i + 1, :]) for i in range(len(corners) - 1)])
    return -sign * wrap(across[:, :-1] + along[1:] - across[:, 1:] - along[:-1])
