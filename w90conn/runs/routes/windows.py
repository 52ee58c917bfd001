"""This module finds the bands in the outer and the frozen window at each k-point."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.model.lattice import reciprocal
from w90conn.runs.files.inputs import Inputs


class Windows(NamedTuple):
    outer: Array  # (k, band), boolean
    frozen: Array


def band_windows(
    inputs: Inputs,
    lattice: Array,
    kpoints: Array,
    energies: Array,
    n_wann: int,
    projections: Callable[[], Array],
) -> Windows:
    """Combine the energy windows, ``dis_spheres`` and ``dis_froz_proj`` as Wannier90 does.

    Without spare bands none of these is used. ``projections`` is called only if it is needed.
    """
    win, frozen = inputs.win, np.zeros(energies.shape, bool)
    if energies.shape[1] == n_wann:
        return Windows(~frozen, frozen)
    outer = _between(energies, win.dis_win_min, win.dis_win_max)
    if win.dis_froz_max is not None:
        frozen = outer & _between(energies, win.dis_froz_min, win.dis_froz_max)
    if win.dis_froz_proj:
        if not inputs.has("amn"):
            raise inputs.unsupported(
                "with 'dis_froz_proj = true' the windows depend on the projections; keep the "
                ".amn or the .chk file"
            )
        projectability = (np.abs(projections()) ** 2).sum(axis=2)
        frozen |= outer & (projectability >= win.dis_proj_max)
        outer &= frozen | (projectability >= win.dis_proj_min)
    elif win.dis_spheres_num:
        outside = ~_in_a_sphere(inputs.need("dis_spheres block", win.dis_spheres), lattice, kpoints)
        place = np.arange(energies.shape[1]) + 1 - win.dis_spheres_first_wann
        outer[outside] = frozen[outside] = (place >= 0) & (place < n_wann)
    return Windows(outer, frozen)


def _in_a_sphere(spheres: Array, lattice: Array, kpoints: Array) -> Array:
    """Mark the k-points in a sphere, trying one image of each and rounding as Wannier90 does."""
    apart = kpoints[:, None] - spheres[:, :3]
    apart -= np.sign(apart) * np.floor(np.abs(apart) + 0.5)
    return (np.linalg.norm(apart @ reciprocal(lattice), axis=2) < spheres[:, 3]).any(axis=1)


def _between(energies: Array, low: float | None, high: float | None) -> Array:
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    return (low <= energies) & (energies <= high)
