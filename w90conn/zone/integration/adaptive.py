"""Adaptive integration over the zone: Gauss rules on boxes of varying size and order."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np

from w90conn.arrays import Array
from w90conn.driver.checkpoint import Entry
from w90conn.driver.core import Driver, task_points
from w90conn.geometry.probes import RATES
from w90conn.zone.bands.cells import Cells, bisect
from w90conn.zone.integration.gauss import (
    CENTRE,
    HALVES,
    MAX_ORDER,
    MIN_ORDER,
    MIXTURES,
    ORDERS,
    assess,
    evaluate_slab,
)
from w90conn.zone.integration.integrands import ROUND_OFF, Integral, Integrand
from w90conn.zone.integration.uniform import integrate_uniform, mesh_within

# No starting box is wider than twice this many local length scales, so that no feature
# fits between its nodes.
_REACH = 1.3
_KEPT_SHARE = 0.7  # of the tolerance, left to the boxes that a pass does not refine
_POINTS_AT_ONCE = 2**20
_ERRORS, _DECAYS, _VALUES = slice(9, 12), slice(12, 15), slice(15, None)


def integrate_adaptive(
    driver: Driver, integrand: Integrand, cells: Cells, tol: float, max_points: int
) -> Integral:
    """Refine until the summed error estimate meets ``tol``, or the points run out.

    ``cells`` resolve the integrand's ingredients, and tell where the hard places are.
    """
    boxes = _starting_boxes(cells, integrand.varies)
    if _points(boxes).sum() > max_points:
        return integrate_uniform(
            driver, integrand, cells, mesh_within(max_points, cells, integrand.varies)
        )
    table = np.zeros((0, _VALUES.start + integrand.n_components))
    history: list[tuple[int, float, float]] = []
    n_points = 0
    while True:
        label = f"integrating, pass {len(history) + 1}"
        portions = np.cumsum(_points(boxes)) // _POINTS_AT_ONCE
        for part in np.split(boxes, np.flatnonzero(np.diff(portions)) + 1):
            entry = driver.stage(label, partial(_evaluate, driver, integrand, part, label))
            table = np.vstack([table, entry["boxes"]])
        n_points += int(_points(boxes).sum())
        value = table[:, _VALUES].sum(axis=0)
        error = float(table[:, _ERRORS].sum()) + ROUND_OFF
        history.append((n_points, value[0], error))
        if error > tol:
            replaced, boxes = _refine(table, max(tol - ROUND_OFF, ROUND_OFF), max_points - n_points)
        if error <= tol or not len(boxes):
            return Integral(value, error, n_points, np.array(history))
        table = np.delete(table, replaced, axis=0)


def _points(boxes: Array) -> Array:
    return boxes[:, ORDERS].prod(axis=1).astype(int)


def _starting_boxes(cells: Cells, varies: Array) -> Array:
    """Gauss nodes crowd at the corners of a box, so the hardest place is put on one."""
    rates = 2 * np.pi * cells.rows[:, RATES]
    origin = cells.centres[rates.sum(axis=1).argmax()]
    finished = []
    pending = [(np.full(3, 0.5), np.full(3, 0.5), np.arange(len(cells)))]
    while pending:
        centre, half, near = pending.pop()
        apart = np.abs((cells.centres[near] - origin - centre + 0.5) % 1 - 0.5)
        near = near[(apart <= half + cells.halves[near] / 2).all(axis=1)]
        axes = varies & ((half * rates[near].max(axis=0, initial=0) > _REACH) | (half == 0.5))
        if axes.any():
            centres, halves, _ = bisect(centre[None], half[None], axes[None])
            pending += [(c, h, near) for c, h in zip(centres, halves, strict=True)]
        else:
            finished.append((*(origin + centre), *half, *np.where(varies, MIN_ORDER, 1)))
    return np.array(finished)


def _evaluate(driver: Driver, integrand: Integrand, boxes: Array, label: str) -> Entry:
    """Large boxes go out as several slabs, so that tasks stay short and even."""
    tasks = []
    for box, points in zip(boxes, _points(boxes), strict=True):
        count = min(box[6], np.ceil(points / (4 * task_points(integrand.n_wann))))
        edges = np.arange(count + 1) * box[6] // count
        tasks += [(*box, start, stop) for start, stop in pairwise(edges)]
    flat = driver.gather(partial(evaluate_slab, integrand), np.array(tasks), label)
    count = integrand.n_components
    sizes = boxes[:, 6].astype(int) * count + _points(boxes) * min(count, MIXTURES)
    parts = np.split(flat, np.cumsum(sizes)[:-1])
    rows = [
        assess(box, x.reshape(int(box[6]), -1), count) for box, x in zip(boxes, parts, strict=True)
    ]
    return {"boxes": np.hstack([boxes, rows])}


def _refine(table: Array, tol: float, budget: int) -> tuple[Array, Array]:
    """The worst rows of the table, and the boxes that replace them within the budget.

    Along each axis a box gets the order at which its measured decay would meet its share
    of the tolerance; if that is too high, it is halved. The step is kept on the short side,
    since the decay mostly steepens with the order.
    """
    totals = table[:, _ERRORS].sum(axis=1)
    ranked = np.argsort(-totals, kind="stable")
    remaining = np.cumsum(totals[ranked][::-1])[::-1]
    worst = ranked[remaining > _KEPT_SHARE * tol]
    target = (0.95 * tol - totals.sum() + totals[worst].sum()) / max(1, len(worst)) / 6
    rows = table[worst]
    excess = np.log(np.maximum(1, rows[:, _ERRORS] / target))
    wanted = rows[:, ORDERS] + np.ceil(
        0.6 * excess / -np.log(np.clip(rows[:, _DECAYS], 0.03, 0.95))
    )
    split = wanted > MAX_ORDER
    halved = np.clip(np.ceil(0.55 * wanted), MIN_ORDER, np.maximum(12, rows[:, ORDERS]))
    centres, halves, parents = bisect(rows[:, CENTRE], rows[:, HALVES], split)
    boxes = np.hstack([centres, halves, np.where(split, halved, wanted)[parents]])
    affordable = np.cumsum(np.bincount(parents, _points(boxes))) <= budget
    return worst[affordable], boxes[affordable[parents]]
