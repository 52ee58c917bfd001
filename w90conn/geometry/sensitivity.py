"""Compute how θ responds, to first order, to a change of the model at one k-point."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, dagger
from w90conn.geometry.connection import solve_bands
from w90conn.model.fields import Fields


def theta_gradient(fields: Fields, n_occupied: int, *, with_position: bool) -> Array:
    """Return G (k, 1 or 4, N, N), such that δθ is the mean of Re Tr[G_0 δH + Σ_μ G_μ δ𝔸_μ].

    This is :func:`w90conn.geometry.pumping.pumping_density` with the change of the model taken
    out of the trace, for a right-handed cell. It is gauge invariant.
    """
    bands = solve_bands(fields, n_occupied)
    occupied, empty = np.split(bands.states, [n_occupied], axis=2)
    gaps = bands.energies[:, None, n_occupied:] - bands.energies[:, :n_occupied, None]
    pull = (bands.curvature @ bands.interband).sum(axis=1) / gaps
    gradient = (8 * np.pi**2 * occupied @ pull @ dagger(empty))[:, None]
    if not with_position:
        return gradient
    curvature = occupied[:, None] @ bands.curvature @ dagger(occupied)[:, None]
    return np.concatenate([gradient, -4 * np.pi**2 * curvature], axis=1)
