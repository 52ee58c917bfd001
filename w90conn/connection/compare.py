"""The exact connection against finite differences, side by side in one gauge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.driver.core import Driver
from w90conn.errors import InputError, W90ConnError
from w90conn.formats.files import PathName
from w90conn.geometry.connection import exact_connection
from w90conn.model.images import Images, covers, fold, mesh_transform, nearest_images
from w90conn.model.lattice import cartesian, shell_sites
from w90conn.model.model import Model, Trial
from w90conn.model.overlaps import choose_stencil
from w90conn.model.terms import centres_of, home_index
from w90conn.notes import warn
from w90conn.options import COMPARE_MESHES, Options, shows_options
from w90conn.pipeline.bands import fill_bands, require_more_than_centres, require_positions
from w90conn.pipeline.evidence import gauge_evidence
from w90conn.pipeline.gap import Insulator, find_gap
from w90conn.pipeline.gauge import choose_gauge, find_natural_gauge
from w90conn.pipeline.integrals import integrate_in_gauge
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import load
from w90conn.pipeline.prepare import variant_of
from w90conn.polarization import exact_centres
from w90conn.results.base import CertifiedResult, assemble, quantity, record
from w90conn.runs.load import Subject
from w90conn.runs.reopen import overlaps_of, printed_terms, with_positions
from w90conn.spelling import parse_mesh
from w90conn.theta.integral import finite_difference_theta
from w90conn.units import principal
from w90conn.zone.integration.differences import Links, OnMesh, occupied_overlaps, projected_frames
from w90conn.zone.integration.integrands import InGauge, Tables, ThetaDensity
from w90conn.zone.integration.trapezoid import fourier_coefficients

_DEFAULT_MESH = (8, 8, 8)  # for a model that has no ab initio mesh
_SAME_GAUGE = 2e-3  # eV: H(R) of the two sets of functions may differ by this much
_SHELL_WIDTH = 0.05  # Å


@record
class Shells:
    """The largest modulus of a vector ⟨0m|r|Rn⟩ at each distance, the centres aside."""

    shell_distances: Array = quantity("Å")
    shell_exact: Array = quantity("Å")
    shell_finite_difference: Array = quantity("Å")
    shell_difference: Array = quantity("Å")


@record
class MeshSeries:
    """Finite differences on growing meshes: Wannier90's for the centres, and the paper's for θ."""

    series_meshes: Array = quantity()
    series_centres: Array = quantity("Å")  # (meshes, J, 3)
    series_theta: Array = quantity("rad")
    order_centres: float | None = quantity()
    order_theta: float | None = quantity()


@record
class CompareResult(MeshSeries, Shells, CertifiedResult):
    """The occupied projected Wannier functions by both methods. Positions are Cartesian.

    The finite differences are Wannier90's on ``difference_mesh``, from ``.mmn`` or from the
    model, as ``difference_from`` says.
    """

    command = "compare"
    _headline = "theta", "order_centres", "order_theta"

    difference_mesh: Array = quantity()
    difference_from: str = "model"
    centres_exact: Array = quantity("Å")
    centres_finite_difference: Array = quantity("Å")
    centres_error: float = quantity("Å")
    rvectors: Array = quantity(in_json=False)
    position_exact: Array = quantity("Å", in_json=False)  # (R, 3, J, J)
    position_finite_difference: Array = quantity("Å", in_json=False)
    position_error: float = quantity("Å")
    theta: float = quantity("rad")
    theta_error: float = quantity("rad")
    theta_by_positions: dict[str, list[float]] = quantity()  # scheme: [θ, error]
    against: str | None = None
    centres_against: Array | None = quantity("Å")
    position_against: Array | None = quantity("Å", in_json=False)
    against_minus_exact: float | None = quantity("Å")
    against_minus_finite_difference: float | None = quantity("Å")


@shows_options
def compare(
    subject: Subject,
    *,
    meshes: Sequence[int] = COMPARE_MESHES,
    against: PathName | None = None,
    **options: Unpack[Options],
) -> CompareResult:
    """Compare centres, ⟨0m|r|Rn⟩ and θ from the exact connection with finite differences.

    For the projected occupied functions, ⟨0m|r|Rn⟩ is the mean of exp(−2πi k·R) Ã_mn(k) over the
    zone. Wannier90 takes i Σ_b w_b b M(k, b) in place of Ã, and the paper takes its Eq. (54).

    Parameters
    ----------
    meshes
        Divisions of the finest axis, for the series that shows the order of convergence.
    against
        A valence-only Wannier90 run in the same gauge, with ``_tb.dat`` or ``_r.dat``.

    Returns
    -------
    CompareResult
        Positions in Å and θ in radians. "Exact" means exact for the model's H(R) and r(R).
    """

    def work(context: Context) -> CompareResult:
        sizes = sorted({parse_mesh("meshes", n)[0] for n in meshes})
        if len(sizes) < 2:
            raise InputError("--meshes needs at least two different sizes")
        # A given mesh is that of the differences. The exact values are always converged.
        settings, context = context.settings, context.with_settings(mesh=None)
        bands = fill_bands(context, require_positions(load(context, subject)))
        insulator, chosen = find_natural_gauge(context, bands)
        run, model, trial, gauge = bands.run, bands.run.model, chosen.trial, chosen.gauge
        require_more_than_centres(context, run, bands.n_occupied)
        by_differences = partial(
            position_by_differences, context.driver, Links(model, trial), bands.n_occupied
        )
        if real := overlaps_of(run):
            overlaps = occupied_overlaps(model, trial, real)
            mesh, transform = overlaps.stencil.mesh, overlaps.wannier90_transform()
        else:
            mesh = settings.mesh or run.mesh or _DEFAULT_MESH
            transform = by_differences(mesh, [np.arange(n) for n in mesh])
        other = _read_against(model, trial, against, mesh) if against else None

        # The differences are about as large as the usual tolerance, so a tighter one is needed.
        centres, centres_error, integral = exact_centres(
            context.with_settings(tol=settings.tol / 20), insulator, gauge
        )
        sites = shell_sites(model.lattice, centres, model.atoms_cart)
        images = nearest_images(model.lattice, mesh, sites, settings.tie_tolerance)
        exact, position_error = exact_position(context, model, trial, images, centres)
        differences = images.unfold(transform)
        theta = integrate_in_gauge(context, ThetaDensity, insulator, gauge)
        angle = principal(theta.value[0], insulator.dimensions)
        meshes_in_turn = [
            as_mesh(np.maximum(1, np.rint(n * np.array(mesh) / max(mesh)))) for n in sizes
        ]
        home = [np.zeros(1)] * 3
        positions = np.array([centres_of(by_differences(x, home)[0, 0, 0]) for x in meshes_in_turn])
        angles = np.array(
            [finite_difference_theta(context, insulator, gauge, x) for x in meshes_in_turn]
        )
        series = MeshSeries(
            series_meshes=np.array(meshes_in_turn),
            series_centres=positions,
            series_theta=angles + angle - theta.value[0],
            order_centres=_order(
                sizes, np.abs(positions - centres).max(axis=(1, 2)), centres_error
            ),
            order_theta=_order(sizes, np.abs(angles - theta.value[0]), theta.error),
        )
        schemes = {run.positions: [angle, theta.error]} | _other_schemes(context, insulator, trial)
        result = assemble(
            CompareResult,
            [
                gauge_evidence(context, insulator, chosen),
                series,
                _shells(model.lattice, images, exact, differences),
            ],
            converged=max(theta.error, integral.error, position_error) <= settings.tol,
            settings=settings.describe(),
            n_kpoints=theta.n_points + integral.n_points,
            difference_from="mmn" if real else "model",
            difference_mesh=np.array(mesh),
            centres_exact=centres,
            centres_finite_difference=centres_of(transform[0, 0, 0]),
            centres_error=centres_error,
            rvectors=images.rvectors,
            position_exact=exact,
            position_finite_difference=differences,
            position_error=position_error,
            theta=angle,
            theta_error=theta.error,
            theta_by_positions=schemes,
        )
        if other is None:
            return result
        theirs = images.unfold(other)
        return replace(
            result,
            against=str(against),
            centres_against=centres_of(other[0, 0, 0]),
            position_against=theirs,
            against_minus_exact=float(np.abs(theirs - exact).max()),
            against_minus_finite_difference=float(np.abs(theirs - differences).max()),
        )

    return run_task(work, options, [subject], tuple(meshes), against)


def _shells(lattice: Array, images: Images, exact: Array, differences: Array) -> Shells:
    """Take the largest element at each distance. Tied images hold only shares, so are left out."""
    centres = images.centres
    distances = np.linalg.norm(
        (images.rvectors @ lattice)[:, None, None] + centres - centres[:, None], axis=3
    )
    used = images.weights == 1
    used[~images.rvectors.any(axis=1)] &= ~np.eye(len(centres), dtype=bool)
    order = np.argsort(distances[used], kind="stable")
    ranked = distances[used][order]
    starts = np.flatnonzero(np.diff(np.rint(ranked / _SHELL_WIDTH), prepend=-1))

    def largest(terms: Array) -> Array:
        return np.maximum.reduceat(np.linalg.norm(terms, axis=1)[used][order], starts)

    return Shells(
        shell_distances=ranked[starts],
        shell_exact=largest(exact),
        shell_finite_difference=largest(differences),
        shell_difference=largest(differences - exact),
    )


def _order(sizes: list[int], errors: Array, noise: float) -> float | None:
    """Find the order from the last two meshes, unless the exact value is too rough for that."""
    if errors[-2:].min() <= max(noise, 1e-9):
        return None
    return float(np.log(errors[-2] / errors[-1]) / np.log(sizes[-1] / sizes[-2]))


def _other_schemes(context: Context, own: Insulator, trial: Trial) -> dict[str, list[float]]:
    """Compute θ with the other position matrices, which shows how uncertain the model is."""
    run, found, searching = own.run, {}, context.with_settings(trial="auto")
    for scheme in run.position_choices:
        if scheme != run.positions and (scheme != "centres" or own.has_empty_bands):
            try:
                other = find_gap(
                    context, variant_of(context, own, with_positions(run.bare, scheme))
                )
                gauge = choose_gauge(searching, other, trial).gauge
            except W90ConnError as error:
                warn(f"with --positions {scheme}, {error}")
                continue
            integral = integrate_in_gauge(context, ThetaDensity, other, gauge)
            found[scheme] = [principal(integral.value[0], own.dimensions), integral.error]
    return found


def _read_against(model: Model, trial: Trial, seedname: PathName, mesh: Mesh) -> Array:
    """Read another run's position matrix on the mesh, if its H(R) shows that it has our gauge."""
    (name, other, position), n_occupied = printed_terms(seedname), len(trial.norms)
    if (count := other.hamiltonian.shape[-1]) != n_occupied:
        problem_text = f"has {count} functions, not the {n_occupied} occupied ones"
    elif not np.allclose(other.lattice, model.lattice, atol=1e-3):
        problem_text = "is for another cell"
    elif not covers(other.rvectors, other.degeneracies, mesh):
        problem_text = f"is not on the {mesh} mesh"
    else:
        indices = np.argwhere(np.ones(mesh))
        ours = mesh_transform(projected_frames(model, trial, indices / mesh)[1], indices, mesh)
        apart = np.abs(ours - fold(other.rvectors, other.hamiltonian, mesh)).max()
        if apart <= _SAME_GAUGE:
            return fold(other.rvectors, position, mesh)
        problem_text = f"is in another gauge (H(R) differs by {apart:.2g} eV)"
    raise InputError(
        f"{name}: {problem_text}; run Wannier90 on the occupied bands alone, with 'num_iter = 0' "
        "and the projections that --trial amn:… selects here",
        "mismatch",
    )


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
    integrand = InGauge(Tables.of(model), trial, exact_connection, 3 * j * j)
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
