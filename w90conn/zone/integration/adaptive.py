"""Adaptive integration over the zone: Gauss rules on boxes of varying size and order."""

from __future__ import annotations

from functools import partial
from itertools import islice, pairwise

import numpy as np

from w90conn.arrays import Array
from w90conn.driver.core import Driver, task_points
from w90conn.driver.keys import digest
from w90conn.driver.records import Entry, from_entry, to_entry
from w90conn.tables import join
from w90conn.zone.bands.cells import Cells, bisect
from w90conn.zone.integration.gauss import (
    MAX_ORDER,
    MIN_ORDER,
    Boxes,
    BoxSums,
    Slab,
    assess,
    evaluate_slab,
)
from w90conn.zone.integration.integrands import ROUND_OFF, Integral, Integrand
from w90conn.zone.integration.uniform import integrate_growing, integrate_uniform, mesh_within

# No starting box is wider than twice this many local length scales, so that no feature
# fits between its nodes.
_REACH = 1.3
_KEPT_SHARE = 0.7  # of the tolerance, left to the boxes that a pass does not refine


def integrate_adaptive(
    driver: Driver, integrand: Integrand, cells: Cells, tol: float, max_points: int
) -> Integral:
    """Refine until the summed error estimate meets ``tol``, or the points run out.

    ``cells`` resolve the bands and the gauge, and tell where the hard places are.
    """
    if integrand.hidden_error((2 * MIN_ORDER,) * 3) > tol:
        # The position matrix has narrow features, and nothing tells where they are.
        return integrate_growing(driver, integrand, cells.fastest, tol, max_points)
    boxes = _starting_boxes(cells, integrand.varies)
    if boxes.n_points.sum() > max_points:
        mesh = mesh_within(max_points, cells.fastest, integrand.varies)
        return integrate_uniform(driver, integrand, cells.fastest, mesh)
    finished = _FinishedBoxes(driver, integrand)
    kept: list[BoxSums] = []
    history: list[tuple[int, float, float]] = []
    n_points = 0
    while True:
        sums: BoxSums = join([*kept, finished.sums(boxes, f"integrating, pass {len(history) + 1}")])
        n_points += int(boxes.n_points.sum())
        value, error = sums.values.sum(axis=0), float(sums.errors.sum()) + ROUND_OFF
        history.append((n_points, value[0], error))
        if error > tol:
            replaced, boxes = _refine(sums, max(tol - ROUND_OFF, ROUND_OFF), max_points - n_points)
        if error <= tol or not len(boxes):
            return Integral(value, error, n_points, np.array(history))
        kept = [sums[~np.isin(np.arange(len(sums)), replaced)]]


class _FinishedBoxes:
    """Every box on which an integrand was summed, by this job or by one with other settings."""

    def __init__(self, driver: Driver, integrand: Integrand) -> None:
        self.driver, self.integrand, self.key = driver, integrand, f"boxes-{digest(integrand)}"
        self.known: dict[bytes, BoxSums] = {}
        if (entry := driver.checkpoint.get(self.key, lasting=True)) is not None:
            stored = from_entry(BoxSums, entry)
            self.known = {_name(stored.boxes[[i]]): stored[[i]] for i in range(len(stored))}

    def sums(self, boxes: Boxes, label: str) -> BoxSums:
        single = [boxes[[i]] for i in range(len(boxes))]
        new = [box for box in single if _name(box) not in self.known]
        slabs = [_slabs(box, self.integrand.n_wann) for box in new]
        tasks = [slab for group in slabs for slab in group]
        results = self.driver.each(partial(evaluate_slab, self.integrand), tasks, label * bool(new))
        with self.driver.growing(self.key, self._snapshot, lasting=True) as step:
            for box, group in zip(new, slabs, strict=True):
                self.known[_name(box)] = assess(box, list(islice(results, len(group))))
                step()
        return join([self.known[_name(box)] for box in single])  # type: ignore[no-any-return]

    def _snapshot(self) -> Entry | None:
        return to_entry(join(list(self.known.values()))) if self.known else None


def _name(box: Boxes) -> bytes:
    return box.centres.tobytes() + box.halves.tobytes() + box.orders.tobytes()


def _slabs(box: Boxes, n_wann: int) -> list[Slab]:
    """Large boxes go out as several slabs, so that tasks stay short and even."""
    n_planes = int(box.orders[0, 0])
    count = min(n_planes, -(-int(box.n_points[0]) // (4 * task_points(n_wann))))
    edges = (np.arange(count + 1) * n_planes // count).tolist()
    return [Slab(box.centres[0], box.halves[0], box.orders[0], slice(*x)) for x in pairwise(edges)]


def _starting_boxes(cells: Cells, varies: Array) -> Boxes:
    """Gauss nodes crowd at the corners of a box, so the hardest place is put on one."""
    rates = 2 * np.pi * cells.rates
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
            finished.append((origin + centre, half, np.where(varies, MIN_ORDER, 1)))
    return Boxes(*map(np.array, zip(*finished, strict=True)))


def _refine(sums: BoxSums, tol: float, budget: int) -> tuple[Array, Boxes]:
    """The places of the worst boxes, and the boxes that replace them within the budget.

    Along each axis a box gets the order at which its measured decay would meet its share
    of the tolerance; if that is too high, it is halved. The step is kept on the short side,
    since the decay mostly steepens with the order.
    """
    totals = sums.errors.sum(axis=1)
    ranked = np.argsort(-totals, kind="stable")
    remaining = np.cumsum(totals[ranked][::-1])[::-1]
    places = ranked[remaining > _KEPT_SHARE * tol]
    target = (0.95 * tol - totals.sum() + totals[places].sum()) / max(1, len(places)) / 6
    worst, old = sums[places], sums.boxes[places]
    excess = np.log(np.maximum(1, worst.errors / target))
    wanted = old.orders + np.ceil(0.6 * excess / -np.log(np.clip(worst.decays, 0.03, 0.95)))
    split = wanted > MAX_ORDER
    halved = np.clip(np.ceil(0.55 * wanted), MIN_ORDER, np.maximum(12, old.orders))
    centres, halves, parents = bisect(old.centres, old.halves, split)
    boxes = Boxes(centres, halves, np.where(split, halved, wanted)[parents].astype(int))
    affordable = np.cumsum(np.bincount(parents, boxes.n_points)) <= budget
    return places[affordable], boxes[affordable[parents]]
