"""Why a film is no insulator: the gap of each face by itself.

The bands of the two faces may cross, so they cannot be told apart by their order. They are told by
the charge: a face's gap lies where its half of the film holds its usual number of electrons.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from w90conn.arrays import INVARIANT_POINTS_IN_PLANE, Array, eigh, format_vector, product_points
from w90conn.errors import UndefinedError
from w90conn.geometry.probes import Readings
from w90conn.model.fields import SearchFields
from w90conn.pipeline.bands import FilledBands
from w90conn.spelling import FACES

_DIVISIONS = 4  # of the mesh on which the usual charge is counted
_STARTS = 4  # of the search for a face's smallest gap
NUDGE = 1e-3, 7e-4, 0  # off a symmetric point, where the gap has no slope
STEPS = 0.02, 0.02, 0  # the first ones of a descent
_LEAST_GAIN = 1e-3  # of a step in that search, since the gap is only told to three digits


class FaceGap(NamedTuple):
    """The edges of one face's gap and its least direct gap, in eV."""

    low: float
    high: float
    direct: float

    def __str__(self) -> str:
        return f"from {self.low:.3f} to {self.high:.3f} eV"


def face_gaps(film: FilledBands, side: Array, likely: Array) -> list[FaceGap]:
    """Find the gaps of the bottom and the top face, starting from the likely k-points.

    ``side`` goes from −1 on the functions of the bottom face to 1 on those of the top.
    """
    spectrum, count = film.spectrum, film.n_occupied
    mesh = _generic_points(film)
    points = np.vstack([likely @ film.compact.basis.T, INVARIANT_POINTS_IN_PLANE, mesh])
    occupations = spectrum.evaluate(partial(_occupations, spectrum.fields, count), mesh)
    gaps = []
    for weights in ((1 - side) / 2, (1 + side) / 2):
        probe = partial(_probe, spectrum.fields, weights, float(np.median(occupations @ weights)))
        sampled = spectrum.evaluate(probe, points)
        starts = points[np.argsort(sampled.values.round(5), kind="stable")[:_STARTS]] + NUDGE
        lowest = spectrum.minimise(probe, starts, 0 * starts + STEPS, _LEAST_GAIN)
        found = sampled + spectrum.evaluate(probe, lowest)
        low, high = found.band_edges.T
        if low.max() > high.min():  # other bands cover the gap, so its narrowest place is taken
            low, high = found.band_edges[[found.values.argmin()]].T
        gaps.append(FaceGap(float(low.max()), float(high.min()), float(found.values.min())))
    return gaps


def offset_faces(
    name: str, gaps: list[FaceGap], least: float, fields: list[str]
) -> UndefinedError | None:
    """Build an error if each face has a gap of at least ``least``, and no energy lies in both."""
    bottom, top = gaps
    if min(x.high - x.low for x in gaps) < least or min(x.high for x in gaps) > max(
        x.low for x in gaps
    ):
        return None
    apart = abs(top.low + top.high - bottom.low - bottom.high) / 2
    remedy = "An --electric-field, or another --cut, may bring them together"
    if fields:
        remedy = f"The likely cause is {' and '.join(fields)}; try a weaker field"
    return UndefinedError(
        f"{name} is a metal: each face has a gap, but the two do not overlap. That of the "
        f"bottom is {bottom}, and that of the top {top}, so they lie {apart:.2g} eV apart. "
        + remedy,
        "gap-closes",
        {"face_gaps": [[x.low, x.high] for x in gaps]},
    )


def has_half_filled_band(film: FilledBands, least: float) -> bool:
    """Tell whether the gap is closed all over the zone, as with one dangling bond on each face."""
    energies = film.spectrum.energies(_generic_points(film))
    return bool(np.median(np.diff(energies)[:, film.n_occupied - 1]) < least)


def refuse_closed_gap(
    film: FilledBands,
    name: str,
    side: Array,
    kpoint: Array,
    gap: float,
    least: float,
    where: str,
    fields: list[str],
) -> UndefinedError:
    """Build the error for a gap that closes at this k-point, with its cause.

    ``name`` is that of the film in which it closes, which may be thicker than ``film``.
    """
    kpoint = kpoint * (1, 1, 0) - np.ceil(kpoint.round(3) - 0.5) * (1, 1, 0)
    details = {"kpoint": kpoint.tolist(), "gap": float(gap)}
    if has_half_filled_band(film, least):
        return UndefinedError(
            f"{name} is a metal: a band of each face is partly filled, as after a cut "
            "through bonds, so it is gapless all over the zone. Try another --cut or --miller, or "
            "give --fermi E in a gap of the film",
            "gap-closes",
            details,
        )
    gaps = face_gaps(film, side, kpoint[None])
    if error := offset_faces(name, gaps, least, fields):
        return UndefinedError(str(error), error.code, details | error.details)
    closed = [name for name, x in zip(FACES, gaps, strict=True) if x.direct < least]
    first, second = (format_vector(x, 3) for x in film.run.model.lattice[:2])
    return UndefinedError(
        f"the {f'{closed[0]} ' if len(closed) == 1 else ''}surface is gapless, so it has no Hall "
        f"conductivity of this kind: the gap closes at k = {format_vector(kpoint[:2], 3)}, for the "
        f"lattice vectors {first} and {second} Å ({gap:.0e} eV in {where}). A topological surface "
        "gets a gap from magnetic order along its normal, which --exchange top=M adds; for a "
        "cut through bonds, try another --cut or --miller",
        "gap-closes",
        details,
    )


def _generic_points(film: FilledBands) -> Array:
    counts = np.where(film.spectrum.dispersive, _DIVISIONS, 1)
    return product_points(
        [(np.arange(n) + x) / n for n, x in zip(counts, (0.37, 0.21, 0), strict=True)]
    )


def _occupations(fields: SearchFields, n_occupied: int, kpoints: Array) -> Array:
    states = eigh(fields.roughly_at(kpoints).hamiltonian)[1]
    return (np.abs(states[..., :n_occupied]) ** 2).sum(axis=2)


def _probe(
    fields: SearchFields, weights: Array, charge: float, kpoints: Array, halves: Array | None = None
) -> Readings:
    """Read the direct gap of the face on which the functions have these weights."""
    hamiltonian, velocity, _ = fields.roughly_at(kpoints)
    energies, states = eigh(hamiltonian)
    filled = np.cumsum(weights @ np.abs(states) ** 2, axis=1)
    edges = np.stack([(filled < charge + x).sum(axis=1) for x in (-0.5, 0.5)], axis=1)
    edges = edges.clip(0, fields.n_wann - 1)
    kets = np.take_along_axis(states, edges[:, None], 2)
    slopes = np.einsum("kmn,kcmn->knc", kets.conj(), velocity @ kets[:, None]).real
    low, high = np.take_along_axis(energies.astype(float), edges, 1).T
    return Readings(high - low, slopes[:, 1] - slopes[:, 0], 0 * kpoints, 0 * low, (low + high) / 2)
