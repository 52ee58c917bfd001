"""The image of the gauge under inversion or time reversal, if the crystal nearly has either."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, unique_rows
from w90conn.model.compact import Compact
from w90conn.model.group.decide import Group
from w90conn.model.lattice import integer_inverse
from w90conn.model.model import Trial
from w90conn.pipeline.asymmetry import Split, split_by
from w90conn.pipeline.gap import Insulator
from w90conn.zone.smoothness import Gauge

_FEWEST_FUNCTIONS = 12  # with fewer, the plain integral takes a second or two
_SAMPLES = 16
_SAFETY = 4  # the largest misfit anywhere, over that at the samples


@dataclass(frozen=True, eq=False)
class Image:
    """This applies an operation with its matrix D to trial orbitals in the compact labels."""

    compact: Compact
    split: Split
    holds: bool  # whether the crystal's group forces θ
    breaking: float  # how far the operation changes H(k), over the smallest gap

    def __call__(self, own: Trial) -> Trial:
        trial, operation = self.compact.user_trial(own), self.split.operation
        matrix, points = self.split.matrix, self.split.sites.points
        rows, columns = np.nonzero(matrix)
        moves = points[columns] @ operation.rotation.T + operation.translation - points[rows]
        moves, kind = unique_rows(np.rint(moves).astype(int))
        parts = np.zeros((len(moves), *matrix.shape), complex)
        parts[kind, rows, columns] = matrix[rows, columns]
        before = trial.coefficients.conj() if operation.is_antiunitary else trial.coefficients
        cells, place = unique_rows(
            (moves[:, None] + trial.cells @ operation.rotation.T).reshape(-1, 3)
        )
        after = np.zeros((len(cells), *before.shape[1:]), complex)
        np.add.at(after, place, np.concatenate(parts[:, None] @ before))
        return self.compact.own_trial(Trial(cells, after))

    def translation(self, lattice: Array) -> Array:
        """Return where the operation takes the origin. ``lattice`` is the user's."""
        origin, operation = self.compact.origin @ np.linalg.inv(lattice), self.split.operation
        moved = operation.translation + operation.rotation @ origin - origin
        return moved @ integer_inverse(self.compact.basis)


def smooth_image(insulator: Insulator, gauge: Gauge, group: Group | None) -> Image | None:
    """Find the operation that best reverses both θ and k, if it surely keeps the gauge smooth.

    The image is a smooth gauge of the image of H. If that differs from H by δ, the occupied
    projectors differ by at most about δ over the gap, and σ_min falls by no more than that.
    """
    spectrum, minima = insulator.spectrum, insulator.scan.minima
    if spectrum.n_wann < _FEWEST_FUNCTIONS or not len(minima) or not group:
        return None
    misfits, operations = group.misfits, group.misfits.candidates.operations
    fitted = [
        i for i in group.reversing(misfits.matrices) if operations[i].is_inversion_or_identity
    ]
    best = min(fitted, key=lambda i: (round(misfits.worst[i], 7), i))
    split, compact = split_by(insulator.run.model, group, best), insulator.compact
    kpoints = np.vstack([minima.centres, np.random.default_rng(0).random((_SAMPLES, 3))])
    rest = split.at(compact.user_kpoint(kpoints))[0][:, 0]
    breaking = 2 * float(np.abs(np.linalg.eigvalsh(rest)).max() / minima.values[0])
    sigma = gauge.minima.values[0] / np.linalg.norm(gauge.trial.coefficients, 2, axis=(1, 2)).sum()
    image = Image(compact, split, bool(group.reversing(group.binding)), breaking)
    return image if _SAFETY * breaking < sigma else None
