"""Gauge-invariant phases of the links between neighbouring k-points."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, dagger


def link_phases(start: Array, end: Array, steps: Array, centres: Array) -> Array:
    """arg det⟨start|end⟩ for frames (links, N, J) of point-like orbitals at ``centres``.

    ``steps`` (links, 3) is each link's length in reduced k.
    """
    shift = np.exp(-2j * np.pi * steps @ centres.T)
    return np.angle(np.linalg.slogdet(dagger(start) @ (shift[:, :, None] * end))[0])


def wrap(phase: Array) -> Array:
    """Into [−π, π)."""
    return (phase + np.pi) % (2 * np.pi) - np.pi
