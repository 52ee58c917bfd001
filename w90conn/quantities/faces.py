"""Whether a film is thick enough to show a surface, and whether that surface has a gap.

Two gapless faces mix in a thin film, and that opens a gap. The film is then an insulator, but says
nothing of a surface. So it must be thicker than the states in the crystal's gap can reach. Then a
surface state lies well within that gap, and the survey finds it. If the gap there comes from
mixing, its edges are the sum and the difference of a state on the top face and one on the bottom.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from w90conn.arrays import Array, dagger, format_vector, product_points
from w90conn.errors import UndefinedError
from w90conn.geometry.probes import Readings, probe_gap
from w90conn.model.fields import Fields
from w90conn.model.films.stack import Stack
from w90conn.model.series import Series
from w90conn.pipeline.film import Films
from w90conn.pipeline.problem import Problem
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.tables import join
from w90conn.zone.bands.boxes import Boxes
from w90conn.zone.bands.descent import Probe, descend

# For Dirac faces of mass m that mix by t, the measure is t/√(m² + t²), and each has the Chern
# number ½ m/√(m² + t²). At this limit, that is a fifth short.
MOST_MIXING = 0.6
_NOISE = 1e-3  # eV: the gap that the broken symmetry of a Wannier model opens on a gapless face
_MINIMA = 3  # of the gap, that are followed to thicker films
_MOST_FUNCTIONS = 1200  # of such a film
_DECAY_LENGTHS = 2  # in a film that has a surface
_FASTEST_BOXES = 32
_INVARIANT_POINTS = product_points([(0, 0.5), (0, 0.5), (0,)])


def thicker(stack: Stack, n_layers: int) -> int:
    """About half as thick again, with the same faces."""
    return n_layers + stack.layers_per_cell * max(1, n_layers // stack.layers_per_cell // 2)


def thinner(stack: Stack, n_layers: int) -> int:
    return n_layers - stack.layers_per_cell * max(1, n_layers // stack.layers_per_cell // 3)


def decay_length(films: Films) -> float:
    """In periods, of a state in the crystal's gap. It is the largest rate along the normal."""
    bulk = films.bulk
    if films.is_slab or not len(bulk.survey.minima):
        return 0.0
    direction = bulk.compact.basis @ films.stack.levels.miller
    boxes = bulk.survey.boxes
    fastest = np.argsort(-(boxes.rates @ np.abs(direction)).round(4), kind="stable")
    boxes = bulk.survey.minima + boxes[fastest[:_FASTEST_BOXES]]
    h, velocity, _ = bulk.spectrum.fields.at(boxes.centres)
    along = np.einsum("ca,kamn->kcmn", np.outer((1, 0, 0), direction), velocity)
    return round(
        float(probe_gap(Fields(h, along), bulk.n_occupied, 0 * boxes.halves).rates.max()), 3
    )


def is_thick(stack: Stack, n_layers: int, length: float) -> bool:
    return n_layers >= _DECAY_LENGTHS * length * stack.layers_per_cell


def mixing_of_faces(films: Films, film: Problem, n_layers: int) -> float:
    """The most at any low minimum of the gap. Raises if the film has no gap."""
    try:
        minima = _distinct(film.survey.minima)
    except UndefinedError as error:
        kpoint = np.array(error.details["kpoint"])
        raise _gapless(film, kpoint, error.details["gap"], f"{n_layers} layers") from None
    if not len(minima):
        return 0.0
    if minima.values[0] < _least_gap(films, film):
        kpoint = film.compact.user_kpoint(minima.centres[0])
        raise _gapless(film, kpoint, minima.values[0], f"{n_layers} layers")
    hamiltonians = film.spectrum.fields.hamiltonian_at(minima.centres)
    return max(_mixing(films.stack, n_layers, h, film.n_occupied) for h in hamiltonians)


def layers_to_part(films: Films, film: Problem, n_layers: int, length: float) -> int:
    """Follow the gap to thicker films until the faces part. Raises if it closes first.

    These films are not surveyed: the descents start where a surface state is likely.
    """
    stack, bulk, thick = films.stack, films.bulk, n_layers
    in_bulk = bulk.compact.user_kpoint(bulk.survey.minima.centres[:_MINIMA]) @ stack.basis.T
    likely = np.vstack([in_bulk * (1, 1, 0), _INVARIANT_POINTS])
    minima = _distinct(film.survey.minima)
    kpoints, steps = film.compact.user_kpoint(minima.centres), np.full((1, 3), minima.halves.min())
    while True:
        film.driver.progress("trying thicker films", stack.size(thick), stack.size(thick) + 300)
        thick = thicker(stack, thick)
        count = film.n_occupied + (thick - n_layers) // stack.layers_per_cell * bulk.n_occupied
        rvectors, (terms,) = stack.terms(thick)
        series = Series(rvectors, terms, hermitian=True)
        probe = partial(_probe, series, count)
        kpoints = _lowest(film, probe, np.vstack([kpoints, likely]))[0]
        starts = [np.hstack([k[None], steps]) for k in kpoints]
        kpoints = np.vstack(list(film.driver.each(partial(descend, probe), starts)))
        kpoints, gaps = _lowest(film, probe, kpoints)
        trend = f"{thick} layers, down from {minima.values[0]:.0e} eV in {n_layers}"
        if gaps[0] < _least_gap(films, film):
            raise _gapless(film, kpoints[0], gaps[0], trend)
        mix = any(_mixing(stack, thick, h, count) > MOST_MIXING for h in series.at(kpoints))
        is_last = stack.size(thicker(stack, thick)) > _MOST_FUNCTIONS
        if mix and is_last and gaps[0] < minima.values[0] / 2 and is_thick(stack, thick, length):
            raise _gapless(film, kpoints[0], gaps[0], f"{trend}, and still falling")
        if is_last or (is_thick(stack, thick, length) and not mix):
            while not is_thick(stack, thick, length):
                thick += stack.layers_per_cell
            return thick


def _distinct(minima: Boxes) -> Boxes:
    return minima[_are_new(minima.values)][:_MINIMA]


def _are_new(gaps: Array) -> Array:
    """Of rising gaps. The copies that symmetry makes of a point have the same one."""
    return np.diff(gaps, prepend=-1) > 1e-4 * gaps


def _lowest(film: Problem, probe: Probe, kpoints: Array) -> tuple[Array, Array]:
    """Those of the points that have the least gaps, and these gaps."""
    gaps = join(list(film.driver.each(probe, list(kpoints[:, None])))).values
    order = np.argsort(gaps, kind="stable")
    order = order[_are_new(gaps[order])][:_MINIMA]
    return kpoints[order], gaps[order]


def _probe(
    series: Series, n_occupied: int, kpoints: Array, halves: Array | None = None
) -> Readings:
    stack = series.with_gradient(kpoints)
    return probe_gap(Fields(stack[:, 0], stack[:, 1:]), n_occupied)


def _mixing(stack: Stack, n_layers: int, hamiltonian: Array, n_occupied: int) -> float:
    """The largest element across the gap of an operator that is 1 at the top, and −1 below."""
    heights = stack.height_of(stack.members(n_layers)[1])
    side = np.clip(4 * (heights - heights[0]) / (np.ptp(heights) + 1e-9) - 2, -1, 1)
    occupied, empty = np.split(np.linalg.eigh(hamiltonian)[1], [n_occupied], axis=1)
    return float(np.linalg.norm(dagger(empty) @ (side[:, None] * occupied), 2))


def _least_gap(films: Films, film: Problem) -> float:
    return max(film.spectrum.closed_gap, _NOISE * (films.bulk.run.kind.value == AB_INITIO))


def _gapless(film: Problem, kpoint: Array, gap: float, where: str) -> UndefinedError:
    kpoint = kpoint[:2] - np.ceil(kpoint[:2].round(3) - 0.5)
    first, second = (format_vector(x, 3) for x in film.run.model.lattice[:2])
    return UndefinedError(
        f"the surface is gapless, so it has no Hall conductivity of this kind: the gap closes at "
        f"k = {format_vector(kpoint, 3)}, for the lattice vectors {first} and {second} Å "
        f"({gap:.0e} eV in {where}). A topological surface needs magnetic order to open a gap; "
        "for a cut through bonds, try another --cut or --miller",
        "gap-closes",
        {"kpoint": [*kpoint.tolist(), 0.0], "gap": float(gap)},
    )
