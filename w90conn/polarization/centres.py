"""The centres of the projected Wannier functions: from the connection, and from Wilson loops."""

from __future__ import annotations

from functools import partial

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.geometry.connection import exact_connection
from w90conn.model.fields import Fields, TrialFields
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.integrals import in_axes, integrate_in_gauge, mesh_axes_of
from w90conn.pipeline.job import Context
from w90conn.zone.integration.differences import Links, OnMesh
from w90conn.zone.integration.integrands import InGauge, Integral
from w90conn.zone.integration.trapezoid import mesh_mean, mesh_within
from w90conn.zone.smoothness import Gauge

_WILSON_POINTS = 20**3  # at most, on the coarser of the two meshes


def exact_centres(
    context: Context, insulator: Insulator, gauge: Gauge
) -> tuple[Array, float, Integral]:
    """Return the centres (J, 3) of the projected Wannier functions and their error, in Å.

    The components of the integral, which is returned too, are the three Berry phases about the
    compact model's origin, then 2π times each centre in reduced coordinates.
    """
    compact, count = mesh_axes_of(context, insulator), 3 * insulator.n_occupied + 3
    make = partial(InGauge, function=_diagonal, n_components=count, factor=2 * np.pi)
    integral = integrate_in_gauge(context, make, insulator, gauge)
    reduced = integral.value[3:].reshape(3, -1).T / (2 * np.pi)
    lattice = compact.model.lattice
    error = integral.error * float(np.abs(lattice).sum(axis=0).max()) / (2 * np.pi)
    return reduced @ lattice + compact.origin, error, integral


def _diagonal(fields: Fields, trial: TrialFields) -> Array:
    """Return Tr Ã, which is the paper's Eq. (37), and then each diagonal element of Ã."""
    diagonal = np.einsum("kcnn->kcn", exact_connection(fields, trial)).real
    return np.hstack([diagonal.sum(axis=2), diagonal.reshape(len(diagonal), -1)])


def wilson_offsets(
    context: Context, insulator: Insulator, gauge: Gauge, centres: Array
) -> tuple[Array, float]:
    """Return the phases of the Wilson loops less those of the centres, and their error.

    Loops of two lengths are taken, and their 1/N² error is extrapolated away. With a given mesh,
    the phase is that of its own loops, and the longer ones give the error.
    """
    compact, trial, rates = in_axes(insulator, gauge, insulator.compact.in_user_axes())
    given = context.settings.mesh
    about = (
        2 * np.pi * (centres - compact.origin).sum(axis=0) @ np.linalg.inv(compact.model.lattice)
    )
    links = Links(compact.model, trial)
    varies = links.varies
    wanted = np.prod(16 + 6 * rates, where=varies)
    mesh = as_mesh(
        np.where(varies, given or mesh_within(min(wanted, _WILSON_POINTS), rates, varies), 1)
    )

    def phase(mu: int, factor: int) -> float:
        # Along an axis without hopping, only short links resolve the spread of the centres.
        loop: Mesh = as_mesh(
            np.where(np.arange(3) == mu, factor * (mesh[mu] if varies[mu] else 16), mesh)
        )
        integrand = OnMesh(links, links.berry_phase, 1, loop, mu, about[mu : mu + 1])
        return float(mesh_mean(context.driver, integrand, loop, "Wilson loops")[0])

    coarse, fine = (np.array([phase(mu, factor) for mu in range(3)]) for factor in (1, 2))
    limit = fine + (fine - coarse) / 3
    return (coarse if given else limit) - about, float(
        np.abs(limit - (coarse if given else fine)).max()
    )
