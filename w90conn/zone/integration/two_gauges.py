"""Integrate θ in two gauges at once, chosen so that the errors of the mesh cancel.

Let the second gauge be the image of the first under inversion or time reversal. If the crystal has
that symmetry, then f₂(−k) = −f₁(k). If it nearly has it, F(k) = [f₁(k) + f₂(−k)]/2 is small at
every k, and a coarse mesh gives its mean.

Each density has the mean θ modulo 2π, so the mean of F is θ modulo π. That needs only two smooth
gauges, and no symmetry: whatever breaks the symmetry is in the result. The plain sum of f₁ chooses
between the two values, and so it need only be good to a fraction of π. It may be rougher still if
the sum over the boxes of the smoothness check, which shares no point with it, makes that choice.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.driver.checkpoint import digest
from w90conn.driver.core import Driver, Label
from w90conn.model.fields import TrialSeries
from w90conn.model.model import Trial
from w90conn.zone.integration.decay import Decay, e_folds_that_matter, finer_mesh, smallest_mesh
from w90conn.zone.integration.integrands import Tables, ThetaDensity
from w90conn.zone.integration.maps import HotSpots, Stretch, Thinned, fit_symmetric_stretch, thinned
from w90conn.zone.integration.trapezoid import NO_CLAIM, MeshSum, mesh_values, sum_of_values
from w90conn.zone.smoothness import Gauge

# Errors of the plain sum, in rad. Three of the first are less than π/2. With the second it chooses
# even against the boxes, whose sum falls short of a θ of several π.
_TO_CHOOSE, _TO_OVERRULE = 0.5, 0.1
_CAUTION = 2.0  # on a symmetric mesh the terms of the error tend to have one sign
# A breaking moves θ by about its size over the gap, and this part of that can hide in a narrow gap
# that has too few points. If that is within the tolerance, the mesh need only serve the plain sum,
# whose weak features then count over fewer e-folds.
_IN_A_NARROW_GAP, _E_FOLDS_TO_CHOOSE = 0.5, 8.0
_WORTH_THINNING = 2.0  # times fewer points
_FIRST_PER_RATE, _LARGEST_STEP = 2.7, 1.75  # the first divisions; and their largest growth
_AIM_BELOW = 2.0  # a later mesh aims at an error this many times below the tolerance
_STEP_TO_CHOOSE = 1.4  # the largest growth for the plain sum, whose error falls fast from there


class TwoDensities(ThetaDensity):
    """These are f₁ and f₂ at the same k-points, from one diagonalisation.

    The operation also moves the origin, by ``translation``. That is undone in f₂, which adds to it
    a multiple of the Berry curvature. Its mean is zero, since a smooth gauge exists.

    ``breaking`` is how far the operation changes H(k), over the smallest gap.
    """

    def __init__(
        self,
        tables: Tables,
        gauge: Gauge,
        image: Callable[[Trial], Trial],
        translation: Array,
        breaking: float,
    ) -> None:
        super().__init__(tables, gauge.trial)
        self.breaking, self.in_boxes = breaking, self.factor * gauge.parts_of_theta.sum()
        second = image(self.orbitals)
        # The image is moved back towards the home cell, above all along an axis of vacuum.
        home = second.cells[np.linalg.norm(second.coefficients, axis=(1, 2)).round(6).argmax()]
        second, translation = replace(second, cells=second.cells - home), translation - home
        self.second = TrialSeries(second, self.fields.centres - translation)
        self.varies = self.varies | second.cells.any(axis=0)
        self.n_components, self.key = 2, digest(self.key, second, translation)

    def __call__(self, axes: Sequence[Array]) -> Array:
        trials = (x.over(axes, self.fields.batch) for x in (self.trial, self.second))
        return self.factor * np.vstack(list(map(self.function, self.fields.over(axes), *trials)))


@dataclass(frozen=True, eq=False)
class TwoSums:
    plain: MeshSum  # of f₁
    paired: MeshSum  # of F

    @property
    def chosen(self) -> Array:
        """Return the value that the paired sum allows and that is nearest to the plain one."""
        return self.paired.value + np.pi * np.rint((self.plain.value - self.paired.value) / np.pi)

    def is_clear(self, in_boxes: float) -> bool:
        """Tell whether the plain sum chooses, with the sum ``in_boxes`` as a second witness."""
        plain, chosen = self.plain, self.chosen[0]
        own, other = (abs(x - chosen) for x in (plain.value[0], in_boxes))
        if own <= _TO_CHOOSE and other <= _TO_CHOOSE:
            # Then the rival value need only be outside the error bar.
            return plain.error <= np.pi - _TO_CHOOSE
        return plain.error <= (_TO_CHOOSE if other < np.pi / 2 else _TO_OVERRULE)


@dataclass(frozen=True, eq=False)
class _BetterSum(MeshSum):
    both: TwoSums


@dataclass(frozen=True, eq=False)
class InTwoGauges:
    """This rule refines until the plain sum chooses clearly, and the paired one is good enough."""

    integrand: TwoDensities
    stretch: Stretch
    least_error: float  # what the breaking may hide in a narrow gap

    @classmethod
    def of(
        cls, integrand: TwoDensities, spots: HotSpots, tol: float, *, may_tighten: bool
    ) -> InTwoGauges:
        unseen = _IN_A_NARROW_GAP * integrand.breaking
        only_chooses = not may_tighten and unseen <= tol / 2
        e_folds = _E_FOLDS_TO_CHOOSE if only_chooses else e_folds_that_matter(tol)
        stretch = thinned(fit_symmetric_stretch, spots, integrand.varies, e_folds, _WORTH_THINNING)
        return cls(integrand, stretch, unseen * (only_chooses and isinstance(stretch, Thinned)))

    def next_mesh(self, done: Sequence[_BetterSum], tol: float) -> Mesh:
        if not done:
            return smallest_mesh(self.integrand, self.stretch, tol, _FIRST_PER_RATE)
        last, coarse = done[-1].both, done[-1].decay.mesh
        meshes = [coarse + self.integrand.varies]
        if not last.is_clear(self.integrand.in_boxes):
            aim = min(_TO_CHOOSE, last.plain.error / 2)
            meshes.append(self._finer(last.plain.decay, aim, _STEP_TO_CHOOSE))
        if last.paired.error > tol:
            # One mesh's own spectrum tends to ask for too many points, so exp(−n / rate) limits it.
            e_folds = np.log(_AIM_BELOW * last.paired.error / tol)
            per_e_fold = (self.stretch.rates / coarse)[self.integrand.varies].max(initial=0)
            step = min(_LARGEST_STEP, 1 + e_folds * per_e_fold)
            meshes.append(self._finer(last.paired.decay, tol, step))
        return as_mesh(np.max(meshes, axis=0))

    def sum(
        self, driver: Driver, mesh: Mesh, done: Sequence[_BetterSum], label: Label
    ) -> _BetterSum:
        both = driver.stage(sum_in_two_gauges, driver, self.integrand, self.stretch, mesh, label)
        plain, value, error = both.plain, both.plain.value, both.plain.error
        if both.is_clear(self.integrand.in_boxes) and both.paired.error < error:
            value, error = both.chosen, both.paired.error
        return _BetterSum(value, max(error, self.least_error), plain.n_points, plain.decay, both)

    def _finer(self, decay: Decay, error: float, largest_step: float) -> Array:
        counts = finer_mesh(self.integrand, decay, self.stretch, error / _CAUTION)
        return np.minimum(counts, np.ceil(largest_step * decay.mesh))


def sum_in_two_gauges(
    driver: Driver, integrand: TwoDensities, stretch: Stretch, mesh: Mesh, label: Label
) -> TwoSums:
    """Sum on a mesh whose points in the opposite order are their own opposites."""

    def judged(values: Array) -> MeshSum:
        return sum_of_values(integrand, stretch, values.mean(axis=(0, 1, 2)), values)

    first, second = np.split(mesh_values(driver, integrand, mesh, label.text, stretch), 2, axis=3)
    plain, paired = judged(first), judged((first + second[::-1, ::-1, ::-1]) / 2)
    # Both must give θ modulo π. If they do not, the mesh has missed more than its spectrum shows.
    apart = abs(TwoSums(plain, paired).chosen - plain.value)[0]
    caution = _CAUTION * max(1.0, apart / (plain.error + paired.error))
    return TwoSums(*(replace(x, error=min(NO_CLAIM, caution * x.error)) for x in (plain, paired)))
