"""Whether a film is thick enough to show a surface, and whether that surface has a gap.

Two gapless surfaces mix in a thin film, and that opens a gap. The film is then an insulator, but
says nothing of a surface. So it must be thicker than the states in the crystal's gap can reach.
Then a surface state lies well within that gap, and the gap scan finds it. If the gap there comes
from mixing, its edges are the sum and the difference of a state on the top and one on the bottom.

The bands of the two surfaces may cross, so they cannot be told apart by their order. They are told
by the charge: a surface's gap lies where its half of the film holds its usual number of electrons.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from w90conn.arrays import (
    INVARIANT_POINTS_IN_PLANE,
    Array,
    dagger,
    eigh,
    format_vector,
    join,
    product_points,
)
from w90conn.driver.core import Driver
from w90conn.errors import UndefinedError
from w90conn.films.parent import Parent
from w90conn.geometry.probes import Readings, probe_gap
from w90conn.model.fields import Fields, SearchFields
from w90conn.model.series import Series
from w90conn.model.stack import Stack
from w90conn.pipeline.bands import FilledBands
from w90conn.pipeline.gap import Insulator, find_gap
from w90conn.runs.inferred import AB_INITIO
from w90conn.spelling import SURFACES
from w90conn.zone.boxes import Boxes
from w90conn.zone.spectrum import Probe, descend

# For Dirac surfaces of mass m that mix by t, the measure is t/√(m² + t²), and each has the Chern
# number ½ m/√(m² + t²). At this limit, that is a fifth short.
MOST_MIXING = 0.6
_NOISE = 1e-3  # eV: the gap that the broken symmetry of a Wannier model opens on a gapless surface
_MINIMA = 3  # of the gap, that are followed to thicker films
_MOST_FUNCTIONS = 1200  # of such a film
_DECAY_LENGTHS = 2  # in a film that has a surface
_NO_POINTS = np.zeros((0, 3))
_DIVISIONS = 4  # of the mesh on which the usual charge is counted
_STARTS = 4  # of the search for a surface's smallest gap
NUDGE = 1e-3, 7e-4, 0  # off a symmetric point, where the gap has no slope
STEPS = 0.02, 0.02, 0  # the first ones of a descent
_LEAST_GAIN = 1e-3  # of a step in that search, since the gap is only told to three digits


def thicker(stack: Stack, n_layers: int) -> int:
    """Return the layers of a film that is about half as thick again, and has the same surfaces."""
    return n_layers + stack.layers_per_cell * max(1, n_layers // stack.layers_per_cell // 2)


def thinner(stack: Stack, n_layers: int) -> int:
    return n_layers - stack.layers_per_cell * max(1, n_layers // stack.layers_per_cell // 3)


def is_thick(stack: Stack, n_layers: int, length: float) -> bool:
    return n_layers >= _DECAY_LENGTHS * length * stack.layers_per_cell


def scan_film(parent: Parent, bands: FilledBands, n_layers: int) -> Insulator:
    """Scan the gap of a film; if it closes, raise UndefinedError with the cause."""
    least = _least_gap(parent, bands)
    if (
        parent.films.fields.offsetting
    ):  # the scan of crossing cones is slow, so a descent goes first
        kpoints, gaps = _descents(parent, bands, n_layers, n_layers, _NO_POINTS, np.array(STEPS))[
            1:
        ]
        if gaps[0] < least:
            raise _no_gap(parent, bands, n_layers, kpoints[0], gaps[0])
    try:
        film = find_gap(parent.context, bands, parent.rotations(bands))
    except UndefinedError as error:
        kpoint, gap = np.array(error.details["kpoint"]), error.details["gap"]
        raise _no_gap(parent, bands, n_layers, kpoint, gap) from None
    if len(minima := film.scan.minima) and minima.values[0] < least:
        kpoint = film.compact.user_kpoint(minima.centres[0])
        raise _no_gap(parent, film, n_layers, kpoint, minima.values[0])
    return film


def mixing_of_surfaces(stack: Stack, film: Insulator, n_layers: int) -> float:
    """Return the most that the two surfaces mix at a low minimum of the gap."""
    if not film.has_empty_bands:
        return 0.0
    hamiltonians = film.spectrum.fields.hamiltonian_at(_distinct(film.scan.minima).centres)
    return max(_mixing(stack, n_layers, h, film.n_occupied) for h in hamiltonians)


def require_insulator(parent: Parent, film: Insulator, n_layers: int) -> list[str]:
    """Raise if a film with a direct gap is still a metal. Return the Fermi levels that it ignores.

    Bands that overlap in energy within one surface are let pass, as they are in a crystal.
    """
    if not film.edges:
        return []
    bottom, top = film.edges
    fermi, slack = parent.context.settings.fermi, film.spectrum.closed_gap
    if bottom > top:
        likely = film.compact.user_kpoint(film.scan.minima.centres)
        gaps = surface_gaps(film, _side(parent.stack, n_layers), likely)
        if error := offset_surfaces(
            film.run.name, gaps, _least_gap(parent, film), parent.films.fields.offsetting
        ):
            raise error
    if fermi is not None and not bottom - slack <= fermi <= top + slack:
        gap = f"Its gap is from {bottom:.3f} to {top:.3f} eV; give an energy in it"
        overlap = f"Its bands overlap from {top:.3f} to {bottom:.3f} eV; give --occupied N"
        raise UndefinedError(
            f"{film.run.name} is a metal at --fermi {fermi:g} eV, which lies in its bands. "
            f"{gap if bottom < top else overlap}",
            "gap-closes",
            {"film_gap": [bottom, top]},
        )
    return [
        f"{level}, which is outside the film's gap"
        for level in parent.films.run.filling_clues.levels
        if not bottom - slack <= level.energy <= top + slack
    ]


def layers_to_part(parent: Parent, film: Insulator, n_layers: int, length: float) -> int:
    """Follow the gap to thicker films until the surfaces part. Raises if it closes first."""
    stack, thick, minima = parent.stack, n_layers, _distinct(film.scan.minima)
    kpoints, steps = film.compact.user_kpoint(minima.centres), np.full(3, minima.halves.min())
    while True:
        parent.context.driver.progress(
            "trying thicker films", stack.size(thick), stack.size(thick) + 300
        )
        thick = thicker(stack, thick)
        mixing, kpoints, gaps = _descents(parent, film, n_layers, thick, kpoints, steps)
        trend = f"{thick} layers, down from {minima.values[0]:.0e} eV in {n_layers}"
        if gaps[0] < _least_gap(parent, film):
            raise _no_gap(parent, film, n_layers, kpoints[0], gaps[0], trend)
        mix = mixing > MOST_MIXING
        is_last = stack.size(thicker(stack, thick)) > _MOST_FUNCTIONS
        if mix and is_last and gaps[0] < minima.values[0] / 2 and is_thick(stack, thick, length):
            raise _no_gap(
                parent, film, n_layers, kpoints[0], gaps[0], f"{trend}, and still falling"
            )
        if is_last or (is_thick(stack, thick, length) and not mix):
            while not is_thick(stack, thick, length):
                thick += stack.layers_per_cell
            return thick


def _descents(
    parent: Parent, film: FilledBands, n_layers: int, thick: int, kpoints: Array, steps: Array
) -> tuple[float, Array, Array]:
    """Find the least gaps of ``film`` as if it had ``thick`` layers, with the same voltage.

    There is no gap scan: descents start from ``kpoints``, and where a surface state is likely.
    Returns the most that the surfaces mix at the minima, their k-points and the gaps.
    """
    cells = (thick - n_layers) // parent.stack.layers_per_cell
    count = film.n_occupied + (cells * parent.bulk.n_occupied if parent.bulk else 0)
    series = Series(*parent.films.hoppings(thick, voltage_of=n_layers), hermitian=True)
    probe = partial(_probe, series, count)
    likely = np.vstack([kpoints, _likely_points(parent), INVARIANT_POINTS_IN_PLANE])
    # Two cones that are offset cross on a ring, in whose centre the gap has no slope.
    starts = [
        np.hstack([k + NUDGE, steps])[None]
        for k in _lowest(parent.context.driver, probe, likely)[0]
    ]
    kpoints = np.vstack(list(parent.context.driver.each(partial(descend, probe), starts)))
    kpoints, gaps = _lowest(parent.context.driver, probe, kpoints)
    return max(_mixing(parent.stack, thick, h, count) for h in series.at(kpoints)), kpoints, gaps


def _likely_points(parent: Parent) -> Array:
    """Project the crystal's smallest gaps onto the zone of its films."""
    if not (bulk := parent.bulk):
        return _NO_POINTS
    in_bulk = bulk.compact.user_kpoint(bulk.scan.minima.centres[:_MINIMA])
    return in_bulk @ parent.stack.basis.T * (1, 1, 0)


def _distinct(minima: Boxes) -> Boxes:
    return minima[_are_new(minima.values)][:_MINIMA]


def _are_new(gaps: Array) -> Array:
    """Mark the first of each run of equal gaps, since symmetry makes copies of a point."""
    return np.diff(gaps, prepend=-1) > 1e-4 * gaps


def _lowest(driver: Driver, probe: Probe, kpoints: Array) -> tuple[Array, Array]:
    """Return the few points that have the least gaps, and those gaps."""
    gaps = join(list(driver.each(probe, list(kpoints[:, None])))).values
    order = np.argsort(gaps, kind="stable")
    order = order[_are_new(gaps[order])][:_MINIMA]
    return kpoints[order], gaps[order]


def _probe(
    series: Series, n_occupied: int, kpoints: Array, halves: Array | None = None
) -> Readings:
    stack = series.with_gradient(kpoints)
    return probe_gap(Fields(stack[:, 0], stack[:, 1:]), n_occupied)


def _side(stack: Stack, n_layers: int) -> Array:
    """Give each function a value from −1 in the film's lowest quarter to 1 in its highest."""
    heights = stack.height_of(stack.members(n_layers)[1])
    return np.clip(4 * (heights - heights[0]) / (np.ptp(heights) + 1e-9) - 2, -1, 1)


def _mixing(stack: Stack, n_layers: int, hamiltonian: Array, n_occupied: int) -> float:
    """Return the largest element across the gap of an operator that is 1 on top and −1 below."""
    side = _side(stack, n_layers)
    occupied, empty = np.split(np.linalg.eigh(hamiltonian)[1], [n_occupied], axis=1)
    return float(np.linalg.norm(dagger(empty) @ (side[:, None] * occupied), 2))


def _least_gap(parent: Parent, film: FilledBands) -> float:
    return max(film.spectrum.closed_gap, _NOISE * (parent.films.run.kind.value == AB_INITIO))


def _no_gap(
    parent: Parent, film: FilledBands, n_layers: int, kpoint: Array, gap: float, trend: str = ""
) -> UndefinedError:
    """Build the error for a gap that closes in this film, or with a ``trend`` in thicker ones."""
    name = f"a thick film of {parent.films.run.name}" if trend else film.run.name
    side, least = _side(parent.stack, n_layers), _least_gap(parent, film)
    where = trend or f"{n_layers} layers"
    return refuse_closed_gap(
        film, name, side, kpoint, gap, least, where, parent.films.fields.offsetting
    )


class SurfaceGap(NamedTuple):
    """The edges of one surface's gap and its least direct gap, in eV."""

    low: float
    high: float
    direct: float

    def __str__(self) -> str:
        return f"from {self.low:.3f} to {self.high:.3f} eV"


def surface_gaps(film: FilledBands, side: Array, likely: Array) -> list[SurfaceGap]:
    """Find the gaps of the bottom and the top surface, starting from the likely k-points.

    ``side`` goes from −1 on the functions of the bottom surface to 1 on those of the top.
    """
    spectrum, count = film.spectrum, film.n_occupied
    mesh = _generic_points(film)
    points = np.vstack([likely @ film.compact.basis.T, INVARIANT_POINTS_IN_PLANE, mesh])
    occupations = spectrum.evaluate(partial(_occupations, spectrum.fields, count), mesh)
    gaps = []
    for weights in ((1 - side) / 2, (1 + side) / 2):
        probe = partial(
            _probe_one_surface, spectrum.fields, weights, float(np.median(occupations @ weights))
        )
        sampled = spectrum.evaluate(probe, points)
        starts = points[np.argsort(sampled.values.round(5), kind="stable")[:_STARTS]] + NUDGE
        lowest = spectrum.minimise(probe, starts, 0 * starts + STEPS, _LEAST_GAIN)
        found = sampled + spectrum.evaluate(probe, lowest)
        low, high = found.band_edges.T
        if low.max() > high.min():  # other bands cover the gap, so its narrowest place is taken
            low, high = found.band_edges[[found.values.argmin()]].T
        gaps.append(SurfaceGap(float(low.max()), float(high.min()), float(found.values.min())))
    return gaps


def offset_surfaces(
    name: str, gaps: list[SurfaceGap], least: float, fields: list[str]
) -> UndefinedError | None:
    """Build an error if each surface has a gap of ``least`` or more, and no energy lies in both."""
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
        f"{name} is a metal: each surface has a gap, but the two do not overlap. That of the "
        f"bottom is {bottom}, and that of the top {top}, so they lie {apart:.2g} eV apart. "
        + remedy,
        "gap-closes",
        {"face_gaps": [[x.low, x.high] for x in gaps]},
    )


def has_half_filled_band(film: FilledBands, least: float) -> bool:
    """Tell whether the gap is closed all over the zone, as by a dangling bond on each surface."""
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
            f"{name} is a metal: a band of each surface is partly filled, as after a cut "
            "through bonds, so it is gapless all over the zone. Try another --cut or --miller, or "
            "give --fermi E in a gap of the film",
            "gap-closes",
            details,
        )
    gaps = surface_gaps(film, side, kpoint[None])
    if error := offset_surfaces(name, gaps, least, fields):
        return UndefinedError(str(error), error.code, details | error.details)
    closed = [name for name, x in zip(SURFACES, gaps, strict=True) if x.direct < least]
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


def _probe_one_surface(
    fields: SearchFields, weights: Array, charge: float, kpoints: Array, halves: Array | None = None
) -> Readings:
    """Read the direct gap of the surface on which the functions have these weights."""
    hamiltonian, velocity, _ = fields.roughly_at(kpoints)
    energies, states = eigh(hamiltonian)
    filled = np.cumsum(weights @ np.abs(states) ** 2, axis=1)
    edges = np.stack([(filled < charge + x).sum(axis=1) for x in (-0.5, 0.5)], axis=1)
    edges = edges.clip(0, fields.n_wann - 1)
    kets = np.take_along_axis(states, edges[:, None], 2)
    slopes = np.einsum("kmn,kcmn->knc", kets.conj(), velocity @ kets[:, None]).real
    low, high = np.take_along_axis(energies.astype(float), edges, 1).T
    return Readings(high - low, slopes[:, 1] - slopes[:, 0], 0 * kpoints, 0 * low, (low + high) / 2)
