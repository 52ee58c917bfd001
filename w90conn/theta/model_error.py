"""How far θ may be from the limit of a fine ab initio mesh, judged from one run.

It is an estimate, not a bound. ``docs/accuracy.md`` says how well it holds.

Each indicator is a first-order change, Re Σ G δX, with G the gradient of θ. The changes are summed
in shells of equal bond length, which every symmetry of the crystal respects, so a θ that symmetry
fixes gets no error. The shells are then added in quadrature, so that no accident can cancel them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, combinations_with_replacement

import numpy as np
from scipy.sparse.csgraph import connected_components

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.cores import each, in_slices, on_rows
from w90conn.driver.core import Driver
from w90conn.model.fields import is_point_like
from w90conn.model.group.decide import Group
from w90conn.model.lattice import NEIGHBOUR_CELLS, ONE_SITE, distances, reduce_cell, shortest_images
from w90conn.model.model import Model
from w90conn.model.overlaps import choose_stencil
from w90conn.model.terms import home_index
from w90conn.notes import hold_warnings
from w90conn.pipeline.asymmetry import SYMMETRY_NOISE
from w90conn.pipeline.bands import spectrum_of
from w90conn.pipeline.gap import Insulator, gap_is_in_doubt
from w90conn.pipeline.integrals import small_mesh
from w90conn.pipeline.job import Context
from w90conn.pipeline.prepare import prepare
from w90conn.runs.reopen import with_positions
from w90conn.runs.run import ABOUT_THE_ORIGIN, EXACT_POSITIONS, LEFT_OUT, NOT_IN_THE_FILES, Run
from w90conn.theta.result import ModelError
from w90conn.units import nearest_quantised
from w90conn.zone.integration.integrands import Tables
from w90conn.zone.integration.maps import Stretch
from w90conn.zone.integration.trapezoid import Gradient, gradient_of_theta

# What each indicator is multiplied by, for 85 to 90 % of the true errors of generated crystals to
# lie within the estimate. tools/calibrate.py measures that.
_ALIASING, _DIFFERENCES, _ORIGIN, _DISENTANGLEMENT = 4.0, 3.0, 4.0, 8.0
_POSITION_MATRIX = 1.5  # its parts can cancel in the first order, and not in the whole
# The size of θ's parts stands in for a θ that is small by accident, up to this many times θ.
_MOST_CANCELLATION = 30
# With no position matrix at all: the centres alone typically miss this part of θ.
_CENTRES_ALONE = 0.5
# With no empty bands, θ comes from r(R) alone, whose tails are long. The true errors are then two
# to five times the indicators.
_NO_EMPTY_BANDS = 4.0

STEPS, BAND_ORDER = "change between the meshes", "order of the bands"
BROKEN_SYMMETRY, EXPORTED_RUN = "asymmetry of the model", "error of the run that was exported"
DOWNFOLDING = "mesh of the downfolding"
REMEDIES = {
    DOWNFOLDING: "give a smaller --tol. No single run shows the errors of basis and functional",
    EXPORTED_RUN: "compute θ of that run, to see its parts",
    BROKEN_SYMMETRY: "use a finer ab initio mesh, or --symmetrise",
    STEPS: "add a run on a finer ab initio mesh",
    BAND_ORDER: "use a finer ab initio mesh, or one that holds the point of the smallest gap",
    "interpolation": "use a finer ab initio mesh, or better localised Wannier functions",
    "finite differences": "use a finer ab initio mesh",
    "position scheme": "keep the .mmn, .eig and .chk files, and use their equivariant positions",
    "disentanglement": "set dis_froz_max above the gap, so that the occupied bands are kept",
}
_SHELL_WIDTH = 0.4  # Å
_BINS, _OUTER_BINS = 8, 5  # of bond length, for the decay of the hoppings
_SOFT_TIE = 0.15  # Å; images this close share an element, so that noise does not matter
_USUAL_SPREAD = 4.0  # Å²: what the size of the functions adds to the square of a bond's length


def estimate_model_error(
    context: Context,
    insulator: Insulator,
    group: Group | None,
    theta: float,
    tables: Tables | None = None,
    *,
    wanted: bool = True,
    is_forced: bool = False,
) -> ModelError:
    """Estimate the model's error, if it has one. A gap in doubt is told even if not ``wanted``."""
    run = insulator.run
    if gap_is_in_doubt(insulator, group):
        return combined({BAND_ORDER: np.pi})
    if run.theta_error is not None and wanted and not (is_forced and insulator.has_empty_bands):
        return combined({DOWNFOLDING if run.downfolding else EXPORTED_RUN: run.theta_error})
    if is_forced and run.has_listed_centres and group and wanted:
        # Of all that is wrong with the model, only what breaks the symmetry can move this θ.
        bar = group.asymmetry.error_bar
        is_exact = run.is_exact and np.isfinite(group.asymmetry.model_error)
        return ModelError() if is_exact else combined({BROKEN_SYMMETRY: bar})
    if run.is_exact or not wanted:
        return ModelError()
    # The distance from 0 or π, which is all of θ that the positions can change.
    free = nearest_quantised(theta, insulator.extent.dimensions.value)[1]
    found = _indicators(context, insulator, tables)
    factor = 1 if insulator.has_empty_bands else _NO_EMPTY_BANDS
    of_the_gap = insulator.gap_error.of_the_inverse if insulator.gap_error else 0.0
    parts = {"interpolation": max(factor * _ALIASING * found.aliasing, free * of_the_gap)}
    if run.positions != EXACT_POSITIONS:
        parts["finite differences"] = factor * _DIFFERENCES * found.differences
    if run.position_defect == ABOUT_THE_ORIGIN:
        parts["position scheme"] = _ORIGIN * found.origin
    elif run.position_defect == LEFT_OUT:
        parts["position scheme"] = _POSITION_MATRIX * found.position_matrix
    elif run.position_defect == NOT_IN_THE_FILES:
        # With the centres unknown, all that is known of θ is that it is near 0 or π.
        unlisted = free + SYMMETRY_NOISE
        parts["position scheme"] = _CENTRES_ALONE * free if run.has_listed_centres else unlisted
    if insulator.empty_weight is not None:
        scale = min(found.size, _MOST_CANCELLATION * free)
        missed = np.sqrt(insulator.empty_weight)
        parts["disentanglement"] = _DISENTANGLEMENT * scale * float(missed)
    return combined(parts)


def lasting_parts(run: Run) -> set[str]:
    """Name the parts of the estimate that no mesh removes."""
    lacks_positions = run.position_defect in (LEFT_OUT, NOT_IN_THE_FILES)
    return {BAND_ORDER, "disentanglement", *["position scheme"] * lacks_positions}


def combined(parts: dict[str, float]) -> ModelError:
    largest = max(parts, key=parts.__getitem__)
    return ModelError(
        theta_model_error=min(np.pi, float(np.linalg.norm(list(parts.values())))),
        model_error_parts=parts,
        model_error_advice=f"Its largest part is the {largest}: {REMEDIES[largest]}.",
    )


def _indicators(context: Context, insulator: Insulator, tables: Tables | None) -> Indicators:
    run, compact = insulator.run, insulator.compact
    if run.position_defect == LEFT_OUT:
        with hold_warnings():  # the position matrix that was left out shows what it is worth
            compact = spectrum_of(context, prepare(context, with_positions(run.bare, None))).compact
    model = compact.model
    if tables is None or tables.model is not model:
        tables = Tables.of(model, np.float32)
    own_centres = model.centres + compact.origin - compact.shifts @ run.model.lattice
    stretch, mesh = small_mesh(insulator)
    # Where no mesh is known, the reach of the hoppings stands in for it.
    first = run.bare
    ab_initio = first.mesh or as_mesh(np.maximum(1, 2 * np.abs(first.model.rvectors).max(axis=0)))
    inputs = (
        tables,
        insulator.n_occupied,
        stretch,
        mesh,
        own_centres,
        first.model.lattice,
        ab_initio,
    )
    return context.driver.stage(measure_indicators, context.driver, *inputs)


def measure_indicators(
    driver: Driver,
    tables: Tables,
    n_occupied: int,
    stretch: Stretch,
    mesh: Mesh,
    own_centres: Array,
    lattice: Array,
    ab_initio: Mesh,
) -> Indicators:
    """Sum the gradient of θ on ``mesh``, and compute the indicators of the ab initio mesh."""
    model = tables.model
    gradient = gradient_of_theta(
        driver, tables, n_occupied, stretch, mesh, not is_point_like(model)
    )
    return measure(model, gradient, own_centres, lattice, ab_initio)


@dataclass(frozen=True)
class Indicators:
    """Changes of θ in radians, before any constant is applied."""

    aliasing: float = 0.0  # from the hoppings beyond the mesh's supercell
    differences: float = 0.0  # from the finite step in the position matrix
    origin: float = 0.0  # from taking that difference about the origin, as Wannier90 does
    position_matrix: float = 0.0  # from leaving out the position matrix
    size: float = 0.0  # from leaving out anything: what θ would be if its parts did not cancel


def measure(
    model: Model, gradient: Gradient, own_centres: Array, lattice: Array, mesh: Mesh
) -> Indicators:
    """Compute every indicator, for a run on the ab initio ``mesh`` along ``lattice``.

    ``own_centres`` are where the functions lay in the run, before they were gathered.
    """
    stencil, centres = choose_stencil(lattice, mesh), model.centres
    folding = _Folding(model, lattice, mesh)
    b_squared = (stencil.vectors**2).sum(axis=1)
    shares_of_b = stencil.weights * b_squared / 3  # they add up to 1

    def changes(pair: tuple[Array, Array]) -> list[tuple[object, Array, Array]]:
        """List for two sites each indicator, with the lengths of its bonds and their changes."""
        rows, columns = pair
        g = gradient.block(rows, columns)
        x = _terms(model, g.shape[1], rows, columns)
        cells = np.flatnonzero(x.any(axis=(1, 2)))
        x = x[cells] * (1 if rows is columns else 2)  # the adjoint block adds the same
        bonds = model.rvectors[cells] @ model.lattice + centres[columns].mean(axis=0)
        bonds -= centres[rows].mean(axis=0)
        lengths, shares = np.linalg.norm(bonds, axis=1), (x * g[cells]).real.sum(axis=2)
        of_position = shares[:, 1:].sum(axis=1)
        # A difference over b makes an element of r too small by about (b·d)²/24.
        too_small = shares_of_b @ b_squared * (lengths**2 + _USUAL_SPREAD) / 24
        # About the origin it loses 1 − cos(b·x), where x is the middle of the bond or its adjoint.
        start, end = (own_centres[site].mean(axis=0) for site in pair)
        kept = sum(
            np.cos(middle @ stencil.vectors.T) for middle in (end - bonds / 2, start + bonds / 2)
        )
        found: list[tuple[object, Array, Array]] = [
            ("size", lengths, shares.sum(axis=1)),
            ("position", lengths, of_position),
            ("differences", lengths, of_position * too_small),
            ("origin", lengths, of_position * ((1 - kept / 2) @ shares_of_b)),
        ]
        for way, (source, target, weight) in enumerate(folding.moves(cells, bonds)):
            change = (x[source] * g[target]).real.sum(axis=(1, 2)) - shares[source].sum(axis=1)
            found.append((way, lengths[source], weight * change))
        return found

    shells: dict[object, _Shells] = defaultdict(_Shells)
    pairs = combinations_with_replacement(_sites(np.hstack([centres, own_centres])), 2)
    for indicator, lengths, change in chain.from_iterable(each(changes, pairs)):
        shells[indicator].add(lengths, change)
    folded = [shells[way].total for way in range(len(folding.coarser))]
    return Indicators(
        aliasing=float(np.sqrt(np.mean(np.square(folded)))) if folded else 0.0,
        differences=shells["differences"].total,
        origin=shells["origin"].total,
        position_matrix=shells["position"].total,
        size=shells["size"].total,
    )


class _Shells:
    """Sums by bond length. Each term is split between the two nearest shells."""

    def __init__(self) -> None:
        self.sums: Array = np.zeros(1)

    def add(self, lengths: Array, changes: Array) -> None:
        shell, share = np.divmod(lengths / _SHELL_WIDTH, 1)
        places = np.concatenate([shell, shell + 1]).astype(int)
        parts = np.append(changes * (1 - share), changes * share)
        sums: Array = np.bincount(places, parts, len(self.sums)).astype(float)
        sums[: len(self.sums)] += self.sums
        self.sums = sums

    @property
    def total(self) -> float:
        return float(np.linalg.norm(self.sums))


class _Folding:
    """The mesh folds the hoppings from beyond its supercell onto nearer bonds.

    Those hoppings are unknown, so the longest known ones stand in for them. They are folded as a
    coarser mesh would fold them: one with a division fewer, or with half of the k-points. Then they
    are scaled down, by the decay of the hoppings, to the length of the bond that really lands
    there.
    """

    def __init__(self, model: Model, lattice: Array, mesh: Mesh) -> None:
        self.rvectors, self.inverse = model.rvectors, np.linalg.inv(model.lattice)
        self.coarser = [reduce_cell(matrix @ lattice) for matrix in _coarser_meshes(mesh)]
        self.copies = NEIGHBOUR_CELLS[NEIGHBOUR_CELLS.any(axis=1)] @ reduce_cell(
            np.diag(mesh) @ lattice
        )
        self.decay = _decay_of_hoppings(model)
        self.low, self.high = model.rvectors.min(axis=0) - 1, model.rvectors.max(axis=0) + 1
        self.places = np.full(self.high - self.low + 1, -1)
        self.places[tuple((model.rvectors - self.low).T)] = np.arange(len(model.rvectors))

    def moves(self, cells: Array, bonds: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield for each coarser mesh which bonds it folds, onto which R, and with what weight."""
        lengths = np.linalg.norm(bonds, axis=1)
        for coarser in self.coarser:
            nearest, steps = shortest_images(bonds, coarser), NEIGHBOUR_CELLS @ coarser
            apart = distances(nearest, steps)
            weights = np.exp((apart.min(axis=1, keepdims=True) - apart) / _SOFT_TIE)
            source, image = np.nonzero(weights > 1e-3)
            folded = nearest[source] + steps[image]
            beyond = distances(folded, self.copies).min(axis=1) - lengths[source]
            weight = weights[source, image] / weights.sum(axis=1)[source]
            weight *= np.exp(-self.decay * np.maximum(0, beyond))
            moved = self.rvectors[cells[source]] + np.rint(
                (folded - bonds[source]) @ self.inverse
            ).astype(int)
            target = self.places[tuple((np.clip(moved, self.low, self.high) - self.low).T)]
            kept = (target >= 0) & (target != cells[source])
            yield source[kept], target[kept], weight[kept]


def _block(terms: Array, rows: Array, columns: Array) -> Array:
    return terms[..., rows[:, None], columns].reshape(*terms.shape[:2], -1)


def _terms(model: Model, count: int, rows: Array, columns: Array) -> Array:
    """Return a block of H; and for a count of 4, of r in reduced components less the centres."""
    terms = [_block(model.hamiltonian[:, None], rows, columns)]
    if count > 1:
        terms.append(np.linalg.inv(model.lattice).T @ _block(model.position, rows, columns))
        terms[1][home_index(model.rvectors), :, (rows[:, None] == columns).ravel()] = 0
    return np.concatenate(terms, axis=1, dtype=np.complex64)


def _sites(places: Array) -> list[Array]:
    """List the functions on each site."""
    close = np.linalg.norm(places - places[:, None], axis=2) < np.sqrt(2) * ONE_SITE
    count, site = connected_components(close, directed=False)
    return [np.flatnonzero(site == i) for i in range(count)]


def _coarser_meshes(mesh: Mesh) -> Iterator[Array]:
    """Yield the supercells of some coarser meshes, in lattice vectors."""
    counts = np.array(mesh)
    if (counts > 1).any():
        yield np.diag(np.maximum(1, counts - 1))
    for axes in (np.ones(3, bool), *np.eye(3, dtype=bool)):
        if (halved := axes & (counts > 1)).any():
            matrix = np.diag(counts)
            matrix[halved.argmax()] = halved * -(-counts // 2)
            yield matrix


def _decay_of_hoppings(model: Model) -> float:
    """Return how fast the root mean square of the longer hoppings falls with length, in 1/Å."""
    hoppings, centres = model.hamiltonian.reshape(len(model.rvectors), -1), model.centres
    bonds, cells = (centres - centres[:, None]).reshape(-1, 3), model.rvectors @ model.lattice
    lengths = on_rows(lambda x, h: distances(x, bonds) * (h != 0), cells, hoppings)
    scale = _BINS / (lengths.max() + 1e-9)

    def in_bins(rows: slice) -> list[Array]:
        present = hoppings[rows] != 0
        own, squares = lengths[rows][present], np.abs(hoppings[rows][present]) ** 2
        return [np.bincount((scale * own).astype(int), x, _BINS) for x in (None, own, squares)]

    sums = np.sum(in_slices(in_bins, len(cells), hoppings.nbytes), axis=0)
    if len(outer := np.flatnonzero(sums[0])[-_OUTER_BINS:]) < 2:
        return 0.0
    middles, means = sums[1:, outer] / sums[0, outer]
    return max(0.0, -float(np.polyfit(middles, np.log(means) / 2, 1)[0]))
