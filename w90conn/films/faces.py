"""Whether a film is thick enough to show a surface, and whether that surface has a gap.

Two gapless faces mix in a thin film, and that opens a gap. The film is then an insulator, but says
nothing of a surface. So it must be thicker than the states in the crystal's gap can reach. Then a
surface state lies well within that gap, and the gap scan finds it. If the gap there comes from
mixing, its edges are the sum and the difference of a state on the top face and one on the bottom.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from w90conn.arrays import INVARIANT_POINTS_IN_PLANE, Array, dagger, join
from w90conn.errors import UndefinedError
from w90conn.films.cut import Films
from w90conn.films.face_gaps import NUDGE, STEPS, face_gaps, offset_faces, refuse_closed_gap
from w90conn.films.stack import Stack
from w90conn.geometry.probes import Readings, probe_gap
from w90conn.model.fields import Fields
from w90conn.model.series import Series
from w90conn.pipeline.problem import Problem
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.zone.bands.boxes import Boxes
from w90conn.zone.bands.chern import user_chern_numbers
from w90conn.zone.bands.descent import Probe, descend

# For Dirac faces of mass m that mix by t, the measure is t/√(m² + t²), and each has the Chern
# number ½ m/√(m² + t²). At this limit, that is a fifth short.
MOST_MIXING = 0.6
_NOISE = 1e-3  # eV: the gap that the broken symmetry of a Wannier model opens on a gapless face
_MINIMA = 3  # of the gap, that are followed to thicker films
_MOST_FUNCTIONS = 1200  # of such a film
_DECAY_LENGTHS = 2  # in a film that has a surface
_FASTEST_BOXES = 32
_NO_POINTS = np.zeros((0, 3))


def thicker(stack: Stack, n_layers: int) -> int:
    """Return the layers of a film that is about half as thick again, and has the same faces."""
    return n_layers + stack.layers_per_cell * max(1, n_layers // stack.layers_per_cell // 2)


def thinner(stack: Stack, n_layers: int) -> int:
    return n_layers - stack.layers_per_cell * max(1, n_layers // stack.layers_per_cell // 3)


def decay_length(films: Films) -> float:
    """Find how far, in periods, a state in the crystal's gap can reach along the normal."""
    bulk = films.bulk
    if films.is_slab or not len(bulk.scan.minima):
        return 0.0
    direction = bulk.compact.basis @ films.stack.levels.miller
    boxes = bulk.scan.boxes
    fastest = np.argsort(-(boxes.rates @ np.abs(direction)).round(4), kind="stable")
    boxes = bulk.scan.minima + boxes[fastest[:_FASTEST_BOXES]]
    h, velocity, _ = bulk.spectrum.fields.at(boxes.centres)
    along = np.einsum("ca,kamn->kcmn", np.outer((1, 0, 0), direction), velocity)
    return round(
        float(probe_gap(Fields(h, along), bulk.n_occupied, 0 * boxes.halves).rates.max()), 3
    )


def is_thick(stack: Stack, n_layers: int, length: float) -> bool:
    return n_layers >= _DECAY_LENGTHS * length * stack.layers_per_cell


def mixing_of_faces(films: Films, film: Problem, n_layers: int) -> float:
    """Return the most that the faces mix at a low minimum of the gap, or raise if it closes."""
    if films.fields.offsetting:  # the gap scan of crossing cones is slow, so a descent goes first
        kpoints, gaps = _descents(films, film, n_layers, n_layers, _NO_POINTS, np.array(STEPS))[1:]
        if gaps[0] < _least_gap(films, film):
            raise _no_gap(films, film, n_layers, kpoints[0], gaps[0])
    try:
        minima = _distinct(film.scan.minima)
    except UndefinedError as error:
        kpoint = np.array(error.details["kpoint"])
        gap = error.details["gap"]
        raise _no_gap(films, film, n_layers, kpoint, gap) from None
    if not len(minima):
        return 0.0
    if minima.values[0] < _least_gap(films, film):
        kpoint = film.compact.user_kpoint(minima.centres[0])
        raise _no_gap(films, film, n_layers, kpoint, minima.values[0])
    hamiltonians = film.spectrum.fields.hamiltonian_at(minima.centres)
    return max(_mixing(films.stack, n_layers, h, film.n_occupied) for h in hamiltonians)


def require_insulator(films: Films, film: Problem, n_layers: int) -> list[str]:
    """Raise if a film with a direct gap is still a metal. Return the Fermi levels that it ignores.

    Bands that overlap in energy within one face are let pass, as they are in a crystal.
    """
    if not len(film.scan.minima):
        return []
    bottom, top = film.gap_edges
    fermi, slack = films.bulk.settings.fermi, film.spectrum.closed_gap
    if bottom > top:
        likely = film.compact.user_kpoint(film.scan.minima.centres)
        gaps = face_gaps(film, _side(films.stack, n_layers), likely)
        if error := offset_faces(
            film.run.name, gaps, _least_gap(films, film), films.fields.offsetting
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
        for level in films.bulk.run.filling_clues.levels
        if not bottom - slack <= level.energy <= top + slack
    ]


def crystal_chern_numbers(films: Films) -> Array:
    """Return the crystal's Chern numbers, or raise if the plane cuts through its Chern layers."""
    if films.is_slab:
        return np.zeros(3, int)
    chern = user_chern_numbers(films.bulk.spectrum, films.bulk.scan)
    if np.cross(chern, miller := films.stack.levels.miller).any():
        along = " ".join(map(str, chern // np.gcd.reduce(chern) * np.sign(chern[chern != 0][-1])))
        raise UndefinedError(
            f"the crystal has the Chern numbers {tuple(chern.tolist())}, so its "
            f"({' '.join(map(str, miller))}) faces carry chiral states, which nothing at the "
            f"surface can remove. Only the films of --miller {along} can be insulators",
            "chern-number",
            {"chern_numbers": chern.tolist()},
        )
    return chern


def layers_to_part(films: Films, film: Problem, n_layers: int, length: float) -> int:
    """Follow the gap to thicker films until the faces part. Raises if it closes first."""
    stack, thick, minima = films.stack, n_layers, _distinct(film.scan.minima)
    kpoints, steps = film.compact.user_kpoint(minima.centres), np.full(3, minima.halves.min())
    while True:
        film.driver.progress("trying thicker films", stack.size(thick), stack.size(thick) + 300)
        thick = thicker(stack, thick)
        mixing, kpoints, gaps = _descents(films, film, n_layers, thick, kpoints, steps)
        trend = f"{thick} layers, down from {minima.values[0]:.0e} eV in {n_layers}"
        if gaps[0] < _least_gap(films, film):
            raise _no_gap(films, film, n_layers, kpoints[0], gaps[0], trend)
        mix = mixing > MOST_MIXING
        is_last = stack.size(thicker(stack, thick)) > _MOST_FUNCTIONS
        if mix and is_last and gaps[0] < minima.values[0] / 2 and is_thick(stack, thick, length):
            raise _no_gap(films, film, n_layers, kpoints[0], gaps[0], f"{trend}, and still falling")
        if is_last or (is_thick(stack, thick, length) and not mix):
            while not is_thick(stack, thick, length):
                thick += stack.layers_per_cell
            return thick


def _descents(
    films: Films, film: Problem, n_layers: int, thick: int, kpoints: Array, steps: Array
) -> tuple[float, Array, Array]:
    """Find the least gaps of ``film`` as if it had ``thick`` layers, with the same voltage.

    There is no gap scan: descents start from ``kpoints``, and where a surface state is likely.
    Returns the most that the faces mix at the minima, their k-points and the gaps.
    """
    cells = (thick - n_layers) // films.stack.layers_per_cell
    count = film.n_occupied + cells * films.bulk.n_occupied
    series = Series(*films.hoppings(thick, voltage_of=n_layers), hermitian=True)
    probe = partial(_probe, series, count)
    likely = np.vstack([kpoints, _likely_points(films), INVARIANT_POINTS_IN_PLANE])
    # Two cones that are offset cross on a ring, in whose centre the gap has no slope.
    starts = [np.hstack([k + NUDGE, steps])[None] for k in _lowest(film, probe, likely)[0]]
    kpoints = np.vstack(list(film.driver.each(partial(descend, probe), starts)))
    kpoints, gaps = _lowest(film, probe, kpoints)
    return max(_mixing(films.stack, thick, h, count) for h in series.at(kpoints)), kpoints, gaps


def _likely_points(films: Films) -> Array:
    """Project the crystal's smallest gaps onto the zone of its films."""
    if films.is_slab:
        return _NO_POINTS
    bulk = films.bulk
    in_bulk = bulk.compact.user_kpoint(bulk.scan.minima.centres[:_MINIMA])
    return in_bulk @ films.stack.basis.T * (1, 1, 0)


def _distinct(minima: Boxes) -> Boxes:
    return minima[_are_new(minima.values)][:_MINIMA]


def _are_new(gaps: Array) -> Array:
    """Mark the first of each run of equal gaps, since symmetry makes copies of a point."""
    return np.diff(gaps, prepend=-1) > 1e-4 * gaps


def _lowest(film: Problem, probe: Probe, kpoints: Array) -> tuple[Array, Array]:
    """Return the few points that have the least gaps, and those gaps."""
    gaps = join(list(film.driver.each(probe, list(kpoints[:, None])))).values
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


def _least_gap(films: Films, film: Problem) -> float:
    return max(film.spectrum.closed_gap, _NOISE * (films.bulk.run.kind.value == AB_INITIO))


def _no_gap(
    films: Films, film: Problem, n_layers: int, kpoint: Array, gap: float, trend: str = ""
) -> UndefinedError:
    """Build the error for a gap that closes in this film, or with a ``trend`` in thicker ones."""
    name = f"a thick film of {films.bulk.run.name}" if trend else film.run.name
    side, least = _side(films.stack, n_layers), _least_gap(films, film)
    where = trend or f"{n_layers} layers"
    return refuse_closed_gap(film, name, side, kpoint, gap, least, where, films.fields.offsetting)
