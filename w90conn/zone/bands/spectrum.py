"""The occupied bands of a compact model, as everything that searches the zone sees them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import minimize

from w90conn.arrays import Array, format_vector, pieces
from w90conn.driver.core import Driver, task_points
from w90conn.driver.keys import digest
from w90conn.errors import InputError, UndefinedError
from w90conn.geometry.probes import Readings
from w90conn.model.compact import Compact
from w90conn.model.fields import PointFields, batch_size
from w90conn.tables import join

T = TypeVar("T", Array, Readings)
Probe = Callable[[Array], Readings]  # of k-points (n, 3)

# A gap below this fraction of the typical hopping (about 1e-4 eV in a real crystal) is
# closed: that is the noise that six printed decimals leave in a band.
_CLOSED_GAP = 4e-5
# The product of the typical hopping lengths along the axes, in cells; real runs have about 1.
_LONGEST_RANGES = 2000


class Spectrum:
    """H(k) at any point, with the driver that evaluates it. Ignores the position matrix."""

    def __init__(self, compact: Compact, driver: Driver) -> None:
        self.compact, self.driver = compact, driver
        model = compact.model
        if np.maximum(1, compact.ranges).prod() > _LONGEST_RANGES:
            raise InputError(
                f"the hoppings reach over {format_vector(compact.ranges, 0)} cells, too far to "
                "survey the zone; use better localised Wannier functions",
                "unsupported-run",
            )
        self.n_wann = model.n_wann
        self.key = digest(model.rvectors, model.hamiltonian, compact.points, compact.ranges)
        self.fields = PointFields(model, compact.points)
        self.dispersive = np.asarray(model.rvectors.any(axis=0))
        hopping = np.linalg.norm(model.hamiltonian[model.rvectors.any(axis=1)])
        self.closed_gap = max(1e-9, _CLOSED_GAP * float(hopping) / np.sqrt(self.n_wann))

    def evaluate(self, probe: Callable[[Array], T], kpoints: Array, label: str = "") -> T:
        """``probe`` on many k-points, in parallel."""
        tasks = pieces(kpoints, task_points(self.n_wann) // 4)
        job = partial(in_batches, probe, batch_size(self.n_wann))
        return join(list(self.driver.each(job, tasks, label)))

    def energies(self, kpoints: Array) -> Array:
        return self.evaluate(partial(_energies, self.fields), kpoints)

    def minimise(self, probe: Probe, starts: Array, steps: Array) -> Array:
        """The local minimum of a positive probe from each start, found off any mesh."""
        tasks = list(zip(starts, steps, strict=True))
        return np.reshape(list(self.driver.each(partial(descend, probe), tasks)), (-1, 3))

    def refusal(self, message: str, code: str, kpoint: Array, **details: Any) -> UndefinedError:
        """An error whose ``{k}`` is the k-point in the user's reduced coordinates."""
        kpoint = self.compact.user_kpoint(kpoint)
        text = message.replace("{k}", f"k = {format_vector(kpoint)}")
        return UndefinedError(text, code, {"kpoint": kpoint.tolist(), **details})


def _energies(fields: PointFields, kpoints: Array) -> Array:
    return np.linalg.eigvalsh(fields.hamiltonian.at(kpoints))


def in_batches(probe: Callable[[Array], T], size: int, kpoints: Array) -> T:
    return join([probe(batch) for batch in pieces(kpoints, max(size, 16))])


def at_points(
    fields: PointFields,
    function: Callable[..., Readings],
    arguments: tuple[Any, ...],
    kpoints: Array,
) -> Readings:
    return function(fields.at(kpoints), *arguments)


def descend(probe: Probe, task: tuple[Array, Array]) -> Array:
    """Minimise the square of the value, which is smooth even at a conical zero."""
    start, step = task
    scale = probe(start[None]).values[0] + 1e-300

    def square(x: Array) -> tuple[float, Array]:
        reading = probe((start + x * step)[None])
        value = reading.values[0] / scale
        return value**2, 4 * np.pi * value * step * reading.gradients[0] / scale

    options = {"ftol": 1e-11, "gtol": 1e-7, "maxfun": 120}
    return (
        start + step * minimize(square, np.zeros(3), jac=True, method="L-BFGS-B", options=options).x
    )
