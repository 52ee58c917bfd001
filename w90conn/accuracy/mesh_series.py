"""The error of θ on the finest of several ab initio meshes, from the steps between them."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.notes import warn


def error_from_steps(meshes: Array, theta: Array) -> float:
    """An error c/N² gives a step c (1/N₁² − 1/N₂²), and leaves c/N² on the finest mesh.

    Every step counts, since two runs can agree by accident; and the last counts in full.
    """
    divisions = meshes.prod(axis=1) ** (1 / np.count_nonzero(meshes.max(axis=0) > 1))
    steps = np.abs(np.diff(theta))
    left = steps / -np.diff(divisions**-2.0) / divisions[-1] ** 2
    if len(steps) > 1 and steps[-1] > steps[-2]:
        warn("θ moves more in the last step than in the one before, so it has not settled")
    return float(max(left.max(), steps[-1]))
