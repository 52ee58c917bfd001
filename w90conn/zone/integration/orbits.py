"""Evaluate an integrand that needs no gauge at only one point of each orbit under its symmetry.

That point is drawn at random. So an operation that holds only roughly, as in any Wannier model,
does not bias the sum. It adds noise, which is measured on second points and goes into the error.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from w90conn.arrays import (
    GENERIC_POINTS,
    Array,
    Mesh,
    Table,
    as_mesh,
    paired_pieces,
    product_points,
)
from w90conn.driver.core import Driver, Label
from w90conn.model.fields import points_in_memory
from w90conn.model.lattice import largest_group, within_axes
from w90conn.zone.integration.decay import plan_mesh, usual_divisions
from w90conn.zone.integration.integrands import Invariant, watched
from w90conn.zone.integration.maps import HotSpots, Warp, fit_stretch, fit_warp
from w90conn.zone.integration.trapezoid import MeshSum, sum_of_values

# An operation is tried at a point with no symmetry, and at one beside the sharpest feature, in
# units of its width. It is used if it changes the integrand there by less than this part, give
# or take the tolerance.
_BESIDE = np.array([0.5, 0.2, 0.31]) / (2 * np.pi)
_ROUGHLY = 0.05
_SECOND_POINTS = 8  # of the orbits that weigh most, and as many of the others
_MOST_TASK_POINTS = 256
_DEVIATIONS = 2  # of the noise, in the error
# The cost of a point off a product mesh, over that of one on it: a fixed part, and that of its
# Fourier sum, for each lattice vector per function.
_SCATTERED, _EACH_VECTOR = 1.5, 0.12
_MOST_NOISE = 0.5  # of the tolerance; operations that add more to the error are given up


@dataclass(frozen=True, eq=False)
class Operations(Table):
    """Operations with f(k M) = T f(k). The identity comes first."""

    rotations: Array  # (g, 3, 3): M, whole numbers
    on_values: Array  # (g, components, components): T

    @classmethod
    def keeping(cls, rotations: Array, n_components: int) -> Operations:
        """Make operations that leave every component as it is."""
        return cls(rotations, np.tile(np.eye(n_components), (len(rotations), 1, 1)))

    def within(self, axes: Array) -> Operations:
        """Keep one operation for each rotation of the marked axes, and rotate no other axis."""
        rotations, first = within_axes(self.rotations, axes)
        return Operations(rotations, self.on_values[first])

    def places_of(self, rotations: Array) -> Array:
        return (rotations[:, None] == self.rotations).all(axis=(2, 3)).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class OrbitSum(MeshSum):
    noise: float  # what the operations have added to the error


@dataclass(frozen=True, eq=False)
class OnOrbits:
    """This rule sums over the orbits of warped meshes, until their noise proves too large."""

    integrand: Invariant
    operations: Operations
    warp: Warp

    @classmethod
    def if_cheaper(
        cls, driver: Driver, integrand: Invariant, given: Operations, spots: HotSpots, tol: float
    ) -> OnOrbits | None:
        """Make the rule, unless the operations that hold save less than the warp costs."""
        if len(given) == 1:
            return None
        operations = driver.stage(holding_operations, driver, integrand, given, spots, tol)
        if len(operations) == 1:
            return None
        warp = fit_warp(spots, operations.rotations, integrand.varies)
        plain, own = (usual_divisions(x.rates, min(tol, 1)) for x in (fit_stretch(spots), warp))
        cost = _SCATTERED + _EACH_VECTOR * integrand.n_rvectors / integrand.n_wann
        cost *= np.prod(own / plain, where=integrand.varies)
        return cls(integrand, operations, warp) if cost < len(operations) else None

    def next_mesh(self, done: Sequence[OrbitSum], tol: float) -> Mesh | None:
        planned = plan_mesh(self.integrand, self.warp, done[-1].decay if done else None, tol)
        mesh = (self.warp.linked_axes * planned).max(axis=1)
        # The noise falls as the root of the number of points.
        noise = done[-1].noise * np.sqrt(np.prod(done[-1].decay.mesh / mesh)) if done else 0
        return as_mesh(mesh) if noise <= _MOST_NOISE * tol else None

    def sum(self, driver: Driver, mesh: Mesh, done: Sequence[OrbitSum], label: Label) -> OrbitSum:
        inputs = self.integrand, self.operations, self.warp, mesh, label
        return driver.stage(sum_on_orbits, driver, *inputs)


def holding_operations(
    driver: Driver, integrand: Invariant, given: Operations, spots: HotSpots, tol: float
) -> Operations:
    """Keep the operations that the integrand itself bears out."""
    given = given.within(integrand.varies)
    sharpest = spots[[spots.rates.sum(axis=1).round(4).argmax()]]
    beside = sharpest.kpoints[0] + _BESIDE / np.maximum(1, sharpest.rates[0])
    images = np.array([GENERIC_POINTS[0], beside]) * integrand.varies @ given.rotations
    values = np.array(list(driver.each(integrand.at, list(images))))
    changes = np.abs(values - values[0] @ given.on_values.swapaxes(1, 2)).max(axis=2)
    holds = (changes <= _ROUGHLY * np.abs(values[0]).max(axis=1) + tol).all(axis=1)
    return given[given.places_of(largest_group(given.rotations[holds]))]


def sum_on_orbits(
    driver: Driver,
    integrand: Invariant,
    operations: Operations,
    warp: Warp,
    mesh: Mesh,
    label: Label,
) -> OrbitSum:
    """Compute the mean on one mesh through Γ, with the operations that map it onto itself."""
    orbits, count = _Orbits(operations, mesh), int(np.prod(mesh))

    def evaluate(points: Array, text: str) -> Array:
        s = np.column_stack(np.unravel_index(points, mesh)) / mesh
        size = min(points_in_memory(integrand.n_wann), _MOST_TASK_POINTS)
        tasks = np.array([(x[0], x[-1] + 1) for x in paired_pieces(np.arange(len(s)), size)])
        return driver.gather(partial(_weighted, integrand, warp, s), tasks, text)

    values = evaluate(orbits.drawn, label.text)
    total, seen = np.zeros(integrand.n_components), watched(values)[orbits.of_point]
    for points, expected in orbits.spread(values, np.arange(count)):
        total += expected.sum(axis=0)
        seen[points] = watched(expected)
    found = sum_of_values(integrand, warp, total / count, seen.reshape(*mesh, -1))

    # The misfit of a second point tells how far the drawn one is from the mean of its orbit.
    shares, noise = np.bincount(orbits.of_point) / count, 0.0
    seconds, multiples = orbits.second_points(shares * np.abs(values).max(axis=1))
    if len(seconds):
        misfits = evaluate(seconds, "")
        for rows, expected in orbits.spread(values, seconds):
            misfits[rows] -= expected
        squares = multiples @ (shares[orbits.of_point[seconds], None] * misfits) ** 2 / 2
        noise = _DEVIATIONS * float(np.sqrt(squares.max()))
    n_points = len(values) + len(seconds)
    return OrbitSum(found.value, found.error + noise, n_points, found.decay, noise)


def _weighted(integrand: Invariant, warp: Warp, s: Array, part: Array) -> Array:
    kpoints, weights = warp.nodes(s[slice(*part)])
    return integrand.at(kpoints) * weights[:, None]


class _Orbits:
    """This sorts the points of a mesh, by their flat index, into orbits with one drawn point."""

    def __init__(self, operations: Operations, mesh: Mesh) -> None:
        self.operations, self.rng = operations, np.random.default_rng(0)
        counts, places = np.array(mesh), product_points([np.arange(n) for n in mesh])
        lots = self.rng.permutation(len(places))
        # For each point: the drawn one, and the operation that takes it there.
        drawn, self.way = np.arange(len(places)), np.zeros(len(places), int)
        for i, rotation in enumerate(operations.rotations):
            if not rotation[counts != counts[:, None]].any():
                images = np.ravel_multi_index(tuple((places @ rotation).T), mesh, "wrap")
                wins = lots[images] < lots[drawn]
                drawn[wins], self.way[wins] = images[wins], i
        self.drawn, self.of_point = np.unique(drawn, return_inverse=True)

    def spread(self, values: Array, points: Array) -> Iterator[tuple[Array, Array]]:
        """Yield places in ``points``, with what the values at the drawn points imply there."""
        for i, matrix in enumerate(self.operations.on_values):
            rows = np.flatnonzero(self.way[points] == i)
            yield rows, values[self.of_point[points[rows]]] @ np.linalg.inv(matrix).T

    def second_points(self, importance: Array) -> tuple[Array, Array]:
        """Choose points that were not drawn, and say for how many orbits each one stands."""
        others = self.rng.permutation(np.flatnonzero(self.way))
        orbits, first = np.unique(self.of_point[others], return_index=True)
        ranked = others[first][np.argsort(-importance[orbits], kind="stable")]
        heavy, rest = np.split(ranked, [_SECOND_POINTS])
        # The rest are sampled in ever wider ranges of rank, as they weigh ever less.
        edges = np.unique(
            np.geomspace(1, 1 + len(rest), _SECOND_POINTS + 1).round().astype(int) - 1
        )
        points = np.append(heavy, rest[(edges[:-1] + edges[1:]) // 2])
        return points, np.append(np.ones(len(heavy)), np.diff(edges))
