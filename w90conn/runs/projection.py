"""The gauge that Wannier90 starts from, built from the projections alone."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, dagger, polar
from w90conn.errors import InputError
from w90conn.runs.inputs import Inputs

_SMALLEST_PROJECTION = 1e-6


def outer_window(inputs: Inputs, energies: Array, n_wann: int) -> Array:
    """Which bands (k, band) take part. Without spare bands the window is not used."""
    if energies.shape[1] == n_wann:
        return np.ones(energies.shape, bool)
    return _between(energies, inputs.win.dis_win_min, inputs.win.dis_win_max)


def projection_gauge(inputs: Inputs, energies: Array, projections: Array) -> Array:
    """V (k, band, wannier), as with ``num_iter = 0`` and ``dis_num_iter = 0``.

    At each k the subspace holds the frozen bands, and those combinations of the other
    bands in the window that lie most within the span of the projections. The projections
    are then orthonormalised in it.
    """
    win, n_wann = inputs.win, projections.shape[2]
    if win.dis_spheres_num:
        raise inputs.unsupported("dis_spheres_num is set; run wannier90.x and keep its .chk file")
    inside = outer_window(inputs, energies, n_wann)
    frozen = np.zeros_like(inside)
    if win.dis_froz_max is not None and energies.shape[1] > n_wann:
        frozen = inside & _between(energies, win.dis_froz_min, win.dis_froz_max)
    gauge = np.zeros_like(projections)
    for k, (a, window, fixed) in enumerate(zip(projections, inside, frozen, strict=True)):
        if window.sum() < n_wann:
            raise inputs.unsupported(
                f"the outer window holds {window.sum()} bands at k-point {k + 1}, fewer than "
                "num_wann; raise dis_win_max or lower dis_win_min"
            )
        if fixed.sum() > n_wann:
            raise inputs.unsupported(
                f"the frozen window holds {fixed.sum()} bands at k-point {k + 1}, more than "
                "num_wann; lower dis_froz_max"
            )
        a, fixed = a[window], fixed[window]
        subspace = np.zeros_like(a)
        subspace[fixed, : fixed.sum()] = np.eye(fixed.sum())
        if fixed.sum() < n_wann:
            free = np.linalg.svd(polar(a)[~fixed], full_matrices=False)[0]
            subspace[~fixed, fixed.sum() :] = free[:, : n_wann - fixed.sum()]
        overlap = dagger(subspace) @ a
        if np.linalg.svd(overlap, compute_uv=False)[-1] < _SMALLEST_PROJECTION:
            raise InputError(
                f"{inputs.name('amn')}: the projections miss a band at k-point {k + 1}; "
                "choose other projections, or wider windows",
                "unsupported-run",
            )
        gauge[k, window] = subspace @ polar(overlap)
    return gauge


def _between(energies: Array, low: float | None, high: float | None) -> Array:
    return (energies >= (-np.inf if low is None else low)) & (
        energies <= (np.inf if high is None else high)
    )
