"""Finite differences on a mesh, and the exact position matrix that they are held against."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh, dagger
from w90conn.driver.core import Driver
from w90conn.geometry.connection import exact_connection
from w90conn.model.images import Images
from w90conn.model.lattice import cartesian
from w90conn.model.model import Model, Trial
from w90conn.model.overlaps import choose_stencil
from w90conn.model.terms import centres_of, home_index
from w90conn.pipeline.job import Context
from w90conn.runs.reopen import overlaps_of
from w90conn.runs.run import Run
from w90conn.zone.integration.differences import Links, OnMesh, occupied_overlaps
from w90conn.zone.integration.integrands import InGauge
from w90conn.zone.integration.trapezoid import fourier_coefficients, mesh_values


def position_by_differences(
    driver: Driver, links: Links, j: int, mesh: Mesh, orders: list[Array]
) -> Array:
    """Compute Wannier90's ⟨0m|r|Rn⟩ of ``j`` functions, at the R with these components."""
    stencil = choose_stencil(links.model.lattice, mesh)
    integrand = OnMesh(links, links.wannier90_connection, 3 * j * j, stencil)
    terms = fourier_coefficients(driver, integrand, mesh, orders, "finite differences")
    return terms.reshape(*terms.shape[:3], 3, j, j)


def exact_position(
    context: Context, model: Model, trial: Trial, images: Images, centres: Array
) -> tuple[Array, float]:
    """Compute ⟨0m|r|Rn⟩ where the images have weight, and its change in the last refinement."""
    driver, settings, j = context.driver, context.settings, len(centres)
    integrand = InGauge(model, trial, exact_connection, 3 * j * j)
    orders, places = zip(
        *(np.unique(column, return_inverse=True) for column in images.rvectors.T), strict=True
    )

    def on(counts: Array) -> Array:
        mesh = as_mesh(np.where(integrand.varies, counts, 1))
        terms = fourier_coefficients(driver, integrand, mesh, orders, "position matrix")[places]
        terms[images.rvectors[:, ~integrand.varies].any(axis=1)] = 0
        return cartesian(terms.reshape(-1, 3, j, j), model.lattice) * (images.weights[:, None] > 0)

    counts = 2 * np.array(images.mesh) + 8
    previous = on(np.ceil(counts / 1.4))
    while True:
        current = on(counts)
        # The centres are known independently, and show a mesh that misses a narrow feature.
        home = centres_of(current[home_index(images.rvectors)])
        error = float(max(np.abs(current - previous).max(), np.abs(home - centres).max() / 4))
        previous, counts = current, np.ceil(1.4 * counts)
        if error <= settings.tol or 3 * counts[integrand.varies].prod() > settings.max_points:
            return current, error


def connection_by_differences(
    driver: Driver, run: Run, trial: Trial, mesh: Mesh, method: str
) -> tuple[Array, str]:
    """Take finite differences on a mesh. Wannier90's use the run's overlaps if it is their mesh."""
    model, j = run.model, len(trial.norms)
    real = overlaps_of(run) if method == "wannier90" and run.mesh == mesh else None
    if real:
        overlaps = occupied_overlaps(model, trial, real)
        in_mesh_order = np.lexsort((overlaps.indices % mesh).T[::-1])
        values = overlaps.stencil.connection(overlaps.matrices)[in_mesh_order]
    else:
        links = Links(model, trial)
        if method == "wannier90":
            integrand = OnMesh(
                links, links.wannier90_connection, 3 * j * j, choose_stencil(model.lattice, mesh)
            )
        else:
            integrand = OnMesh(links, links.paper_connection, 3 * j * j, mesh)
        values = mesh_values(driver, integrand, mesh, "finite differences").reshape(-1, 3, j, j)
    values = (
        (values + dagger(values)) / 2 if method == "wannier90" else cartesian(values, model.lattice)
    )
    return values, "mmn" if real else "model"
