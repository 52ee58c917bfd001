"""Making sure that the gap is open, and finding the hard places and the Chern numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from w90conn.arrays import LAST, NEXT, Array, product_points
from w90conn.errors import UndefinedError
from w90conn.geometry.links import link_phases
from w90conn.geometry.probes import Readings, probe_gap
from w90conn.model.fields import PointFields
from w90conn.model.lattice import integer_inverse
from w90conn.units import wrap
from w90conn.zone.bands.boxes import OFFSET, Boxes, Refinement, starting_mesh
from w90conn.zone.bands.spectrum import Spectrum, at_points

_LARGEST_FLUX = 1.5  # through one plaquette; the sum is unambiguous well below π
# The heights that are tried for a plane. The odd shift keeps them off the faces of the boxes.
_HEIGHTS = (np.arange(16) + 0.37) / 16
_TASK_ROWS = 4  # of plaquettes


@dataclass(frozen=True, eq=False)
class Survey:
    """Boxes that resolve the occupied projector, and the minima of the direct gap.

    With no empty bands there is no gap, and ``minima`` is empty.
    """

    n_occupied: int
    boxes: Boxes
    minima: Boxes
    chern_numbers: Array  # on the planes of constant k, in the spectrum's own axes


def survey_zone(spectrum: Spectrum, n_occupied: int) -> Survey:
    """A stage. Raises UndefinedError if the gap closes."""
    centres, halves = starting_mesh(spectrum.compact.ranges, spectrum.dispersive)
    if n_occupied == spectrum.n_wann:
        zeros = np.zeros(len(centres))
        flat = Boxes(centres, halves, Readings(zeros, 0 * centres, 0 * centres, zeros))
        return Survey(n_occupied, flat, flat[:0], np.zeros(3, int))

    def refuse(kpoint: Array, gap: float, exhausted: bool) -> UndefinedError:
        bands = f"the gap between bands {n_occupied} and {n_occupied + 1}"
        if exhausted:
            text = f"{bands} is too small to resolve ({gap:.1e} eV near {{k}}), and may close"
        else:
            text = f"{bands} closes at {{k}} ({gap:.0e} eV): a metal or semimetal has no θ or index"
        remedy = "; check the number of occupied bands, and the Wannier bands near that point"
        return spectrum.refusal(text + remedy, "gap-closes", kpoint, gap=float(gap))

    probe = partial(at_points, spectrum.fields, probe_gap, (n_occupied,))
    refinement = Refinement(spectrum, probe, spectrum.closed_gap, refuse, "surveying the gap")
    refinement.run(centres, halves)
    chern = [_chern_number(spectrum, refinement.boxes, n_occupied, mu) for mu in range(3)]
    return Survey(n_occupied, refinement.boxes, refinement.minima, np.array(chern))


def user_chern_numbers(spectrum: Spectrum, survey: Survey) -> Array:
    """They are the components of a reciprocal lattice vector, up to handedness."""
    basis = spectrum.compact.basis
    return round(np.linalg.det(basis)) * integer_inverse(basis) @ survey.chern_numbers


def require_no_chern_number(spectrum: Spectrum, survey: Survey) -> None:
    if survey.chern_numbers.any():
        chern = user_chern_numbers(spectrum, survey).tolist()
        raise spectrum.refusal(
            f"the Chern numbers on the planes of constant k1, k2, k3 are {tuple(chern)}: the "
            "occupied bands have no smooth gauge, so θ is undefined (the gap is smallest at {k}); "
            "'w90conn topology' gives the Wilson loops",
            "chern-number",
            survey.minima.centres[0],
            chern_numbers=chern,
        )


def _chern_number(spectrum: Spectrum, boxes: Boxes, n_occupied: int, normal: int) -> int:
    """(1/2π) ∫ Tr Ω over a plane of constant k_normal, by Fukui's link variables.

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
        corners[..., in_plane] = product_points([[*first, 1], [*second, 1]]).reshape(
            *corners.shape[:2], 2
        )
        corners[..., normal] = _HEIGHTS[best]
        strips = [
            OFFSET + corners[i : i + _TASK_ROWS + 1] for i in range(0, len(first), _TASK_ROWS)
        ]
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
    """The Berry flux through each plaquette of a patch of k-points (n1, n2, 3)."""
    vectors = np.linalg.eigh(fields.hamiltonian_at(corners.reshape(-1, 3)))[1]
    states = vectors.reshape(*corners.shape[:2], *vectors.shape[1:])[..., :n_occupied]
    along = np.array(
        [
            link_phases(u[:-1], u[1:], np.diff(row, axis=0), fields.centres)
            for u, row in zip(states, corners, strict=True)
        ]
    )
    across = np.array(
        [
            link_phases(states[i], states[i + 1], corners[i + 1] - corners[i], fields.centres)
            for i in range(len(corners) - 1)
        ]
    )
    return -wrap(across[:, :-1] + along[1:] - across[:, 1:] - along[:-1])
