"""The error of θ on the finest of several ab initio meshes."""

from __future__ import annotations

import numpy as np

from w90conn.accuracy.model_error import STEPS
from w90conn.arrays import Array
from w90conn.notes import warn

_USUAL_CAUTION = 4  # the estimate from one run is typically this many times its true error


def error_of_series(
    meshes: Array, theta: Array, own_parts: dict[str, float], lasting: set[str], periodic: Array
) -> dict[str, float]:
    """The parts of the error, for meshes from the coarsest to the finest.

    The steps between the runs measure only what shrinks with the mesh, and only along the axes that
    were refined. For the rest, ``own_parts`` are the estimates from the finest run alone; those
    named in ``lasting`` would remain on any mesh. ``periodic`` marks the axes with no vacuum.
    """
    growth = np.where(periodic | (np.ptp(meshes, axis=0) > 0), meshes[-1] / meshes[0], np.inf)
    refined = np.isfinite(growth) & (growth > 1)
    kept = own_parts.keys() if (growth <= 1).any() else lasting
    # The slowest axis sets the pace, or all together if that one rests during a step.
    divisions = meshes[:, np.where(refined, growth, np.inf).argmin()].astype(float)
    if (np.diff(divisions) <= 0).any():
        divisions = meshes.prod(axis=1) ** (1 / max(1, int(refined.sum())))
    parts = {STEPS: _error_from_steps(divisions, theta)}
    if len(theta) == 2:  # their one step may be small by accident
        shrinking = [size for name, size in own_parts.items() if name not in kept]
        parts[STEPS] = max(parts[STEPS], float(np.linalg.norm(shrinking)) / _USUAL_CAUTION)
    return parts | {name: size for name, size in own_parts.items() if name in kept}


def _error_from_steps(divisions: Array, theta: Array) -> float:
    """An error c/N² gives a step c (1/N₁² − 1/N₂²), and leaves c/N² on the finest mesh.

    Every step counts, since two runs can agree by accident; and the last counts in full.
    """
    steps = np.abs(np.diff(theta))
    left = steps / -np.diff(divisions**-2.0) / divisions[-1] ** 2
    if len(steps) > 1 and steps[-1] > steps[-2]:
        warn("θ moves more in the last step than in the one before, so it has not settled")
    return float(max(left.max(), steps[-1]))
