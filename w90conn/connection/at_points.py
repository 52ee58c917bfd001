"""The connection, the curvature and their ingredients at any k-points."""

from __future__ import annotations

from functools import partial

import numpy as np

from w90conn.arrays import Array, pieces
from w90conn.driver.checkpoint import digest
from w90conn.driver.core import Driver, task_points
from w90conn.geometry.connection import project, solve_bands
from w90conn.model.fields import PointFields, TrialSeries, batch_size
from w90conn.model.lattice import cartesian
from w90conn.model.model import Model, Trial
from w90conn.zone.spectrum import in_batches

LARGEST_RESULT = 2**33  # bytes held in memory for one result


def shapes_of_values(n: int, j: int, ingredients: bool) -> dict[str, tuple[int, ...]]:
    shapes = {
        "energies": (n,),
        "singular_values": (j,),
        "connection": (3, j, j),
        "curvature": (3, j, j),
    }
    more = {
        "eigenvectors": (n, n),
        "overlap": (j, j),
        "overlap_empty": (n - j, j),
        "trial_position": (3, j, j),
        "interband": (3, j, n - j),
    }
    return shapes | more if ingredients else shapes


class _AtPoints:
    """Evaluates the quantities named in ``shapes``, flattened into one row for each k-point."""

    def __init__(self, model: Model, trial: Trial, shapes: dict[str, tuple[int, ...]]) -> None:
        self.fields, self.lattice, self.shapes = PointFields(model), model.lattice, shapes
        self.trial = TrialSeries(trial, self.fields.centres)
        self.key = digest(model, trial, list(shapes))

    def block(self, points: Array, span: Array) -> Array:
        start, stop = span
        rows = partial(_evaluate, self.fields, self.trial, self.lattice, list(self.shapes))
        return in_batches(rows, batch_size(self.fields.n_wann), points[start:stop])


def values_at(
    driver: Driver, model: Model, trial: Trial, shapes: dict[str, tuple[int, ...]], points: Array
) -> dict[str, Array]:
    quantities = _AtPoints(model, trial, shapes)
    blocks = pieces(np.arange(len(points)), task_points(quantities.fields.n_wann))
    spans = np.array([(block[0], block[-1] + 1) for block in blocks])
    rows = driver.gather(partial(quantities.block, points), spans, "connection")
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
    return {
        name: (part.real if len(shape) == 1 else part).reshape(len(points), *shape)
        for (name, shape), part in zip(
            shapes.items(), np.split(rows, ends[:-1], axis=1), strict=True
        )
    }


def _evaluate(
    fields: PointFields, trial: TrialSeries, lattice: Array, names: list[str], kpoints: Array
) -> Array:
    """Evaluate a batch. A singular point quietly gives nonsense, and is refused afterwards."""
    model, g = fields.at(kpoints), trial.at(kpoints)
    with np.errstate(all="ignore"):
        bands = solve_bands(model, g.value.shape[-1])
        frame = project(model, bands, g)
        to_area = np.linalg.det(lattice) * np.linalg.inv(lattice).T
        values = {
            "energies": bands.energies,
            "singular_values": frame.singular_values,
            "connection": cartesian(frame.connection, lattice),
            "curvature": cartesian(frame.curvature, to_area),
            "eigenvectors": bands.states,
            "overlap": frame.overlap,
            "overlap_empty": frame.overlap_empty,
            "trial_position": cartesian(frame.trial_position, lattice),
            "interband": cartesian(bands.interband, lattice),
        }
    return np.hstack([values[name].reshape(len(kpoints), -1) for name in names])
