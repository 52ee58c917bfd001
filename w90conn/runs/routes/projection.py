"""This module builds the gauge that Wannier90 starts from, out of the projections alone."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, dagger, polar
from w90conn.cores import each
from w90conn.errors import InputError
from w90conn.runs.files.inputs import Inputs
from w90conn.runs.routes.windows import Windows

_SMALLEST_PROJECTION = 1e-6


def projection_gauge(inputs: Inputs, windows: Windows, projections: Array) -> Array:
    """Return the gauge V (k, band, wannier) of ``num_iter = 0`` and ``dis_num_iter = 0``.

    At each k the subspace holds the frozen bands, and those combinations of the other
    bands in the window that lie most within the span of the projections. The projections
    are then orthonormalised in it.
    """
    n_wann = projections.shape[2]
    gauge = np.zeros(projections.shape, complex)

    def at_point(k: int) -> None:
        a, window, fixed = (x[k] for x in (projections, *windows))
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
        if len(a) == n_wann:
            subspace = np.eye(n_wann)
        elif fixed.sum() < n_wann:
            free = np.linalg.svd(polar(a)[~fixed], full_matrices=False)[0]
            subspace[~fixed, fixed.sum() :] = free[:, : n_wann - fixed.sum()]
        overlap = dagger(subspace) @ a
        left, singular_values, right = np.linalg.svd(overlap)
        if singular_values[-1] < _SMALLEST_PROJECTION:
            raise InputError(
                f"{inputs.name('amn')}: the projections miss a band at k-point {k + 1}; "
                "choose other projections, or wider windows",
                "unsupported-run",
            )
        gauge[k, window] = subspace @ left @ right

    list(each(at_point, range(len(gauge))))
    return gauge
