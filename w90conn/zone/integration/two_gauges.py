"""Integrate θ in two gauges at once, chosen so that the errors of the mesh cancel.

Let the second gauge be the image of the first under inversion or time reversal. If the crystal has
that symmetry, then f₂(−k) = −f₁(k). If it nearly has it, F(k) = [f₁(k) + f₂(−k)]/2 is small at
every k, and a coarse mesh gives its mean.

Each density has the mean θ modulo 2π, so the mean of F is θ modulo π. That needs only two smooth
gauges, and no symmetry: whatever breaks the symmetry is in the result. The plain sum of f₁ chooses
between the two values, and so it need only be good to a fraction of π. It may be rougher still if
the sum over the certificate's boxes, which shares no point with it, makes the same choice.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.driver.core import Driver, Label
from w90conn.driver.keys import digest
from w90conn.model.fields import TrialSeries
from w90conn.model.model import Model, Trial
from w90conn.zone.integration.adaptive import Passes, Tighter
from w90conn.zone.integration.integrands import Integral, ThetaDensity
from w90conn.zone.integration.maps import HotSpots, Stretch, fit_symmetric_stretch
from w90conn.zone.integration.planning import (
    LEAST_GROWTH,
    best_stretch,
    next_mesh,
    shrunk,
    smallest_mesh,
)
from w90conn.zone.integration.trapezoid import MeshSum, sum_of_values, values_on_mesh

_ERROR_BARS, _TO_CHOOSE = 3, 0.5  # so many errors of this size (rad) are less than π/2
_CAUTION = 1.5  # on a symmetric mesh the terms of the error tend to have one sign
_FIRST_PER_RATE, _FIRST_STEP = 3.0, 1.75  # divisions of the first mesh; and their largest growth
_AIM_BELOW = 3.0  # times the tolerance, where the fall of the error is carried on
_STEP_TO_CHOOSE = 1.4  # the largest growth for the plain sum, whose error falls fast from there


class TwoDensities(ThetaDensity):
    """These are f₁ and f₂ at the same k-points, from one diagonalisation.

    The operation also moves the origin, by ``translation``. That is undone in f₂, which adds to it
    a multiple of the Berry curvature. Its mean is zero, since a smooth gauge exists.
    """

    def __init__(
        self,
        model: Model,
        trial: Trial,
        precision: type,
        image: Callable[[Trial], Trial],
        translation: Array,
    ) -> None:
        super().__init__(model, trial, precision)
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
        """Tell whether the plain sum chooses, alone or with the sum ``in_boxes``."""
        plain, chosen = self.plain, self.chosen[0]
        if abs(plain.value[0] - chosen) > _ERROR_BARS * (plain.error + self.paired.error):
            return False
        both_agree = all(abs(x - chosen) <= _TO_CHOOSE for x in (plain.value[0], in_boxes))
        # With a second witness, it is enough that the other value lies outside the error bar.
        return plain.error <= (np.pi - _TO_CHOOSE if both_agree else _TO_CHOOSE)


def integrate_in_two_gauges(
    driver: Driver,
    integrand: TwoDensities,
    spots: HotSpots,
    in_boxes: float,
    tol: float,
    max_points: int,
    tighter: Tighter | None = None,
) -> Integral:
    """Refine until the plain sum chooses clearly, and the paired one meets ``tol``.

    ``in_boxes`` is the rough θ in the first gauge that its certificate has found.
    """
    stretch, spent = best_stretch(
        driver, integrand, spots, tol, max_points, fit_symmetric_stretch, may_pilot=False
    )
    passes, mesh = (
        Passes(tol, max_points, tighter),
        smallest_mesh(integrand, stretch, tol, _FIRST_PER_RATE),
    )
    passes.points_left -= spent
    before: MeshSum | None = None
    while True:
        mesh = shrunk(mesh, passes.points_left, integrand.varies)
        found = driver.stage(sum_in_two_gauges, driver, integrand, stretch, mesh, passes.label)
        plain, paired, is_clear = found.plain, found.paired, found.is_clear(in_boxes)
        if is_clear and paired.error < plain.error:
            integral = passes.add(found.chosen, paired.error, plain.n_points)
        else:
            integral = passes.add(plain.value, plain.error, plain.n_points)
        if passes.are_enough(LEAST_GROWTH * plain.n_points):
            return integral
        coarse = plain.decay.mesh
        finer = coarse + integrand.varies
        if not is_clear:
            wanted = next_mesh(integrand, plain.decay, stretch, _TO_CHOOSE / _CAUTION)
            finer = np.minimum(wanted, np.ceil(_STEP_TO_CHOOSE * coarse))
        if paired.error > passes.tol:
            most = np.ceil(coarse * _largest_step(before, paired, passes.tol))
            wanted = next_mesh(integrand, paired.decay, stretch, passes.tol / _CAUTION)
            finer = np.maximum(finer, np.minimum(most, wanted))
        mesh, before = as_mesh(np.maximum(finer, coarse + integrand.varies)), paired


def _largest_step(before: MeshSum | None, last: MeshSum, tol: float) -> float:
    """Limit the growth of the divisions, since one mesh's own spectrum tends to ask for too many.

    Two meshes show how fast the error really falls.
    """
    if before is None or before.error <= last.error:
        return _FIRST_STEP
    still_to_fall = np.log(_AIM_BELOW * last.error / tol) / np.log(before.error / last.error)
    return 1 + float(still_to_fall * (1 - before.decay.mesh / last.decay.mesh).max())


def sum_in_two_gauges(
    driver: Driver, integrand: TwoDensities, stretch: Stretch, mesh: Mesh, label: Label
) -> TwoSums:
    """Sum on a mesh whose points in the opposite order are their own opposites."""
    first, second = np.split(values_on_mesh(driver, integrand, stretch, mesh, label), 2, axis=3)
    both = first, (first + second[::-1, ::-1, ::-1]) / 2
    sums = (sum_of_values(integrand, stretch, x.mean(axis=(0, 1, 2)), x) for x in both)
    return TwoSums(*(replace(x, error=_CAUTION * x.error) for x in sums))
