"""The integral over the zone of a film: the Chern numbers of its layers and its surfaces."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from w90conn.arrays import Array
from w90conn.films.parent import Parent
from w90conn.geometry.response import FilmAxes, film_densities
from w90conn.model.fields import Fields, split_centres
from w90conn.pipeline.films import Films
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.integrals import cheapest_precision, integrate_over_zone, mesh_axes_of
from w90conn.theta.integral import PART_OF_THETA
from w90conn.zone.integration.integrands import Invariant, Tables
from w90conn.zone.integration.orbits import Operations

_PART_OF_A_STEP = 0.25


class Markers(NamedTuple):
    """The integrals over a film's zone. All are Chern numbers, and have the same ``error``."""

    layers: Array
    top: Array  # for ramps in the middle, and lower and higher; empty if there is no room for one
    moment: float  # Σ m_i over the thickness, about the middle
    kubo: float  # 2π times the Kubo part of α_zz
    error: float
    n_points: int
    tol: float  # rad, that the integral aimed at


def integrate_markers(
    parent: Parent, film: Insulator, n_layers: int, judged: Markers | None = None
) -> Markers:
    """Integrate 2π times the markers, so that the tolerance is in radians as it is for θ.

    If the film only serves to judge the top surface of a thicker one, the step from those
    ``judged`` markers is all that is wanted: to a digit, and never better than they themselves are
    known.
    """
    context, films = parent.context, parent.films
    stack, model, normal = films.stack, mesh_axes_of(context, film).model, films.stack.levels.normal
    x = film.run.model.lattice[0] / np.linalg.norm(film.run.model.lattice[0])
    lattice = model.lattice @ np.array([x, np.cross(normal, x), normal]).T
    axes = FilmAxes(lattice, split_centres(model) @ lattice[:, 2])
    level, thickness = stack.members(n_layers)[1], stack.thickness(n_layers)
    layer = np.searchsorted(stack.first_level(np.arange(n_layers)), level, "right") - 1
    weights = [(layer == i, 0 * level) for i in range(n_layers)]
    for start, count in _ramps(films, n_layers):
        first, last, next_one = stack.height_of(start + np.array([0, count - 1, count]))
        period = stack.levels.period if not films.is_slab else next_one - first
        slope = ((start <= level) & (level < start + count)) / period
        foot = (first + last - period) / 2
        weights.append(((level >= start + count) - foot * slope, slope))
    weights.append((np.full(len(level), -0.5), np.full(len(level), 1 / thickness)))
    area = np.linalg.norm(np.cross(*film.run.model.lattice[:2]))
    by_function = np.array(weights, float).reshape(len(weights), -1)
    matrix = 4 * np.pi**2 / area * block_diag(by_function, 1 / thickness)

    density, tol = partial(_weighted, axes, film.n_occupied, matrix), context.settings.tol
    # The surfaces of a Wannier model are not known to better than a small part of their θ.
    is_rough = context.settings.tol_is_default and not (films.run.is_exact or context.settings.mesh)
    is_rough |= judged is not None and not context.settings.mesh
    part, origin, least = PART_OF_THETA, 0.0, tol
    if judged:
        part, origin, least = _PART_OF_A_STEP, judged.top[0], judged.tol
    tol = max(tol, PART_OF_THETA * np.pi) if is_rough else tol
    # The rounding may be as large as the least tolerance, which few films come down to.
    precision, rounding = cheapest_precision(context.with_settings(tol=min(tol, 5 * least)), film)
    integrand = Invariant([Tables.of(model, precision, axes.positions)], density, len(matrix))
    # Of these rotations, those serve that leave each layer and its marker as it is.
    operations = Operations.keeping(film.scan.rotations, len(matrix))

    def tighter(values: Array, error: float) -> float:
        size = abs(values[n_layers if len(values) > n_layers + 2 else 0] - 2 * np.pi * origin)
        return max(least, part * max(size, error))

    found = integrate_over_zone(
        context.with_settings(tol=tol),
        integrand,
        film,
        tighter=tighter if is_rough else None,
        operations=operations,
    )
    layers, top, (moment, kubo) = np.split(found.value / (2 * np.pi), [n_layers, -2])
    error, tol = max(found.error, rounding) / (2 * np.pi), found.tol
    return Markers(layers, top, float(moment), float(kubo), error, found.n_points, tol)


def _weighted(axes: FilmAxes, n_occupied: int, weights: Array, fields: Fields) -> Array:
    return np.hstack(film_densities(fields, axes, n_occupied)) @ weights.T


def _ramps(films: Films, n_layers: int) -> list[tuple[int, int]]:
    """List the first level and the number of levels of each ramp. Deep down they all agree.

    A ramp spans one period of the crystal. A slab has none, so there it spans two layers.
    """
    stack = films.stack
    total, per_period = int(stack.first_level(n_layers)), len(stack.levels.heights)
    if films.is_slab:
        if n_layers < 3:
            return []
        low, high = stack.first_level(n_layers // 2 + np.array([-1, 1]))
        count, move = int(high - low), max(1, int(high - low) // 2)
        room = total - count - 1  # the level after a ramp gives its length
    else:
        count, move = per_period, max(1, per_period // (2 * stack.layers_per_cell), total // 12)
        room = total - count
    middle = (total - count) // 2
    return [(int(np.clip(middle + x, 0, room)), count) for x in (0, -move, move) if room > 0]
