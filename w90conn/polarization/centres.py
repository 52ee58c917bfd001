"""The centres of the projected Wannier functions: from the connection, and from Wilson loops."""

from __future__ import annotations

from functools import partial

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.geometry.connection import exact_connection
from w90conn.model.fields import Fields, TrialFields
from w90conn.pipeline.problem import Problem
from w90conn.zone.integration.differences import Links, OnMesh
from w90conn.zone.integration.integrands import InGauge, Integral
from w90conn.zone.integration.trapezoid import mesh_mean, mesh_within

_WILSON_POINTS = 20**3  # at most, on the coarser of the two meshes


def exact_centres(problem: Problem, tol: float | None = None) -> tuple[Array, float, Integral]:
    """Return the centres (J, 3) of the projected Wannier functions and their error, in Å.

    The components of the integral, which is returned too, are the three Berry phases about the
    compact model's origin, then 2π times each centre in reduced coordinates.
    """
    compact, count = problem.mesh_compact, 3 * problem.n_occupied + 3
    make = partial(InGauge, function=_diagonal, n_components=count, factor=2 * np.pi)
    integral = problem.integrate_in_gauge(make, tol=tol)
    reduced = integral.value[3:].reshape(3, -1).T / (2 * np.pi)
    lattice = compact.model.lattice
    error = integral.error * float(np.abs(lattice).sum(axis=0).max()) / (2 * np.pi)
    return reduced @ lattice + compact.origin, error, integral


def _diagonal(fields: Fields, trial: TrialFields) -> Array:
    """Return Tr Ã, which is the paper's Eq. (37), and then each diagonal element of Ã."""
    diagonal = np.einsum("kcnn->kcn", exact_connection(fields, trial)).real
    return np.hstack([diagonal.sum(axis=2), diagonal.reshape(len(diagonal), -1)])


def wilson_offsets(problem: Problem, centres: Array) -> tuple[Array, float]:
    """Return the phases of the Wilson loops less those of the centres, and their error.

    Loops of two lengths are taken, and their 1/N² error is extrapolated away. With a given mesh,
    the phase is that of its own loops, and the longer ones give the error.
    """
    (compact, trial, rates), given = (
        problem.gauged(problem.compact.in_user_axes()),
        problem.settings.mesh,
    )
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
        return float(mesh_mean(problem.driver, integrand, loop, "Wilson loops")[0])

    coarse, fine = (np.array([phase(mu, factor) for mu in range(3)]) for factor in (1, 2))
    limit = fine + (fine - coarse) / 3
    return (coarse if given else limit) - about, float(
        np.abs(limit - (coarse if given else fine)).max()
    )
