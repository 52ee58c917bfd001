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
from w90conn.driver.checkpoint import digest
from w90conn.driver.core import Driver, Label
from w90conn.model.fields import TrialSeries
from w90conn.model.model import Model, Trial
from w90conn.zone.integration.adaptive import Passes, Tighter
from w90conn.zone.integration.integrands import Integral, ThetaDensity
from w90conn.zone.integration.maps import LEAST_SHARE, HotSpots, Stretch, fit_symmetric_stretch
from w90conn.zone.integration.planning import (
    LEAST_GROWTH,
    RATE_WORTH_THINNING,
    e_folds_felt,
    next_mesh,
    shrunk,
    smallest_mesh,
    stretch_gain,
    thinned,
)
from w90conn.zone.integration.trapezoid import (
    NO_CLAIM,
    MeshSum,
    sum_of_values,
    values_on_mesh,
)

# Errors of the plain sum, in rad. Three of the first are less than π/2. With the second it chooses
# even against the boxes, whose sum falls short of a θ of several π.
_TO_CHOOSE, _TO_OVERRULE = 0.5, 0.1
_CAUTION = 2.0  # on a symmetric mesh the terms of the error tend to have one sign
# A breaking moves θ by about its size over the gap, and this part of that can hide in a narrow gap
# that has too few points. If that is within the tolerance, the mesh need only serve the plain sum,
# whose weak features then count over fewer e-folds.
_IN_A_NARROW_GAP, _E_FOLDS_TO_CHOOSE = 0.5, 8.0
_WORTH_THINNING = 2.0  # times fewer points
_FIRST_PER_RATE, _FIRST_STEP = 2.7, 1.75  # divisions of the first mesh; and their largest growth
_AIM_BELOW = 2.0  # a later mesh aims at an error this many times below the tolerance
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
        """Tell whether the plain sum chooses, with the sum ``in_boxes`` as a second witness."""
        plain, chosen = self.plain, self.chosen[0]
        own, other = (abs(x - chosen) for x in (plain.value[0], in_boxes))
        if own <= _TO_CHOOSE and other <= _TO_CHOOSE:
            # Then the rival value need only be outside the error bar.
            return plain.error <= np.pi - _TO_CHOOSE
        return plain.error <= (_TO_CHOOSE if other < np.pi / 2 else _TO_OVERRULE)


def integrate_in_two_gauges(
    driver: Driver,
    integrand: TwoDensities,
    spots: HotSpots,
    in_boxes: float,
    breaking: float,
    tol: float,
    max_points: int,
    tighter: Tighter | None = None,
) -> Integral:
    """Refine until the plain sum chooses clearly, and the paired one meets ``tol``.

    ``in_boxes`` is the rough θ in the first gauge that its certificate has found.
    ``breaking`` is how far the operation changes H(k), over the smallest gap.
    """
    unseen = _IN_A_NARROW_GAP * breaking
    only_chooses = not tighter and unseen <= tol / 2
    stretch = _stretch(integrand, spots, _E_FOLDS_TO_CHOOSE if only_chooses else e_folds_felt(tol))
    unseen *= only_chooses and stretch.full_rates is not None
    passes = Passes(tol, max_points, tighter)
    mesh = smallest_mesh(integrand, stretch, tol, _FIRST_PER_RATE)
    before: MeshSum | None = None
    while True:
        mesh = shrunk(mesh, passes.points_left, integrand.varies)
        found = driver.stage(sum_in_two_gauges, driver, integrand, stretch, mesh, passes.label)
        plain, paired, is_clear = found.plain, found.paired, found.is_clear(in_boxes)
        if is_clear and paired.error < plain.error:
            integral = passes.add(found.chosen, max(paired.error, unseen), plain.n_points)
        else:
            integral = passes.add(plain.value, max(plain.error, unseen), plain.n_points)
        if passes.are_enough(LEAST_GROWTH * plain.n_points):
            return integral
        coarse = plain.decay.mesh
        finer = coarse + integrand.varies
        if not is_clear:
            wanted = next_mesh(
                integrand, plain.decay, stretch, min(_TO_CHOOSE, plain.error / 2) / _CAUTION
            )
            finer = np.minimum(wanted, np.ceil(_STEP_TO_CHOOSE * coarse))
        if paired.error > passes.tol:
            most = np.ceil(coarse * _largest_step(before, paired, stretch.rates, passes.tol))
            wanted = next_mesh(integrand, paired.decay, stretch, passes.tol / _CAUTION)
            finer = np.maximum(finer, np.minimum(most, wanted))
        mesh, before = as_mesh(np.maximum(finer, coarse + integrand.varies)), paired


def _stretch(integrand: TwoDensities, spots: HotSpots, e_folds: float) -> Stretch:
    """Fit a symmetric stretch, which gives weak features fewer points if that saves enough."""
    full = fit_symmetric_stretch(spots)
    if full.rates[integrand.varies].max(initial=0) < RATE_WORTH_THINNING:
        return full
    thin = replace(
        fit_symmetric_stretch(thinned(spots, e_folds)),
        full_rates=full.rates,
        faintest=np.exp((LEAST_SHARE - 1) * e_folds),
    )
    return thin if stretch_gain(integrand, full, thin) > _WORTH_THINNING else full


def _largest_step(before: MeshSum | None, last: MeshSum, rates: Array, tol: float) -> float:
    """Limit the growth of the divisions, since one mesh's own spectrum tends to ask for too many.

    Two meshes show how fast the error really falls. Until then it is taken as exp(−n / rate).
    """
    e_folds, mesh = np.log(_AIM_BELOW * last.error / tol), last.decay.mesh
    if before is None or before.error <= last.error:
        return min(_FIRST_STEP, 1 + float(e_folds * (rates / mesh)[mesh > 1].max(initial=0)))
    per_e_fold = (1 - before.decay.mesh / mesh).max() / np.log(before.error / last.error)
    return 1 + float(e_folds * per_e_fold)


def sum_in_two_gauges(
    driver: Driver, integrand: TwoDensities, stretch: Stretch, mesh: Mesh, label: Label
) -> TwoSums:
    """Sum on a mesh whose points in the opposite order are their own opposites."""
    first, second = np.split(values_on_mesh(driver, integrand, stretch, mesh, label), 2, axis=3)
    both = first, (first + second[::-1, ::-1, ::-1]) / 2
    plain, paired = (sum_of_values(integrand, stretch, x.mean(axis=(0, 1, 2)), x) for x in both)
    # Both must give θ modulo π. If they do not, the mesh has missed more than its spectrum shows.
    apart = abs(TwoSums(plain, paired).chosen - plain.value)[0]
    caution = _CAUTION * max(1.0, apart / (plain.error + paired.error))
    return TwoSums(*(replace(x, error=min(NO_CLAIM, caution * x.error)) for x in (plain, paired)))
