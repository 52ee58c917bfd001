"""The exact connection against finite differences, side by side in one gauge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.connection.differences import (
    exact_position,
    position_by_differences,
)
from w90conn.defaults import COMPARE_MESHES
from w90conn.driver.core import Driver
from w90conn.errors import InputError, W90ConnError
from w90conn.formats.files import PathName
from w90conn.model.images import Images, covers, fold, mesh_transform, nearest_images
from w90conn.model.model import centres_of
from w90conn.model.places import shell_sites
from w90conn.notes import warn
from w90conn.options import Options, shows_options
from w90conn.pipeline.evidence import certificate
from w90conn.pipeline.fitness import require_more_than_centres
from w90conn.pipeline.job import run_task
from w90conn.pipeline.problem import Problem
from w90conn.pipeline.settings import Settings, parse_mesh
from w90conn.polarization.centres import exact_centres
from w90conn.results.base import CertifiedResult, assemble, quantity, record
from w90conn.runs.load import Subject
from w90conn.theta.integral import finite_difference_theta
from w90conn.units import principal
from w90conn.zone.gauge.certificate import BadGauge
from w90conn.zone.integration.differences import Links, occupied_overlaps, projected_frames
from w90conn.zone.integration.integrands import ThetaDensity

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

    def work(driver: Driver, settings: Settings) -> CompareResult:
        sizes = sorted({parse_mesh(n)[0] for n in meshes})
        if len(sizes) < 2:
            raise InputError("--meshes needs at least two different sizes")
        # A given mesh is that of the differences. The exact values are always converged.
        problem = Problem.load_for_positions(driver, replace(settings, mesh=None), subject)
        model, trial = problem.run.model, problem.trial
        require_more_than_centres(problem, problem.n_occupied)
        links = Links(model, trial)
        if real := problem.files.overlaps:
            overlaps = occupied_overlaps(model, trial, real)
            mesh, transform = overlaps.stencil.mesh, overlaps.wannier90_transform()
        else:
            mesh = settings.mesh or (problem.run.seed and problem.run.mesh) or _DEFAULT_MESH
            transform = position_by_differences(problem, links, mesh, [np.arange(n) for n in mesh])
        other = _read_against(problem, against, mesh) if against else None

        # The differences are about as large as the usual tolerance, so a tighter one is needed.
        centres, centres_error, integral = exact_centres(problem, settings.tol / 20)
        sites = shell_sites(model.lattice, centres, model.atoms_cart)
        images = nearest_images(model.lattice, mesh, sites, settings.tie_tolerance)
        exact, position_error = exact_position(problem, images, centres)
        differences = images.unfold(transform)
        theta = problem.integrate_in_gauge(ThetaDensity)
        series = _series(
            problem, links, mesh, sizes, (centres, centres_error), (theta.value[0], theta.error)
        )
        schemes = {
            problem.run.positions: [_on_its_branch(problem, theta.value[0]), theta.error]
        } | _other_schemes(problem)
        result = assemble(
            CompareResult,
            [certificate(problem), series, _shells(model.lattice, images, exact, differences)],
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
            theta=_on_its_branch(problem, theta.value[0]),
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


def _on_its_branch(problem: Problem, theta: float) -> float:
    return principal(theta, problem.extent.dimensions.settled(problem.run.name))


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


def _series(
    problem: Problem,
    links: Links,
    base: Mesh,
    sizes: list[int],
    centres: tuple[Array, float],
    theta: tuple[float, float],
) -> MeshSeries:
    meshes = [as_mesh(np.maximum(1, np.rint(n * np.array(base) / max(base)))) for n in sizes]
    home = [np.zeros(1)] * 3
    positions = np.array(
        [centres_of(position_by_differences(problem, links, m, home)[0, 0, 0]) for m in meshes]
    )
    angles = np.array([finite_difference_theta(problem, mesh) for mesh in meshes])

    def order(errors: Array, noise: float) -> float | None:
        """Find the order from the last two meshes, unless the exact value is too rough for that."""
        if errors[-2:].min() <= max(noise, 1e-9):
            return None
        return float(np.log(errors[-2] / errors[-1]) / np.log(sizes[-1] / sizes[-2]))

    return MeshSeries(
        series_meshes=np.array(meshes),
        series_centres=positions,
        series_theta=angles + _on_its_branch(problem, theta[0]) - theta[0],
        order_centres=order(np.abs(positions - centres[0]).max(axis=(1, 2)), centres[1]),
        order_theta=order(np.abs(angles - theta[0]), theta[1]),
    )


def _other_schemes(problem: Problem) -> dict[str, list[float]]:
    """Compute θ with the other position matrices, which shows how uncertain the model is."""
    run, found = problem.run, {}
    for scheme in run.position_choices:
        says_nothing = scheme == "centres" and problem.n_occupied == run.model.n_wann
        if scheme != run.positions and not says_nothing:
            try:
                other = problem.variant(problem.files.with_positions(scheme))
                try:
                    gauge = other.check_smoothness(problem.trial)
                except BadGauge:
                    gauge = other.searched_gauge()
            except W90ConnError as error:
                warn(f"with --positions {scheme}, {error}")
                continue
            integral = other.integrate_in_gauge(ThetaDensity, gauge)
            found[scheme] = [_on_its_branch(problem, integral.value[0]), integral.error]
    return found


def _read_against(problem: Problem, seedname: PathName, mesh: Mesh) -> Array:
    """Read another run's position matrix on the mesh, if its H(R) shows that it has our gauge."""
    (name, other, position), model = problem.files.terms_of(seedname), problem.run.model
    if (count := other.hamiltonian.shape[-1]) != problem.n_occupied:
        problem_text = f"has {count} functions, not the {problem.n_occupied} occupied ones"
    elif not np.allclose(other.lattice, model.lattice, atol=1e-3):
        problem_text = "is for another cell"
    elif not covers(other.rvectors, other.degeneracies, mesh):
        problem_text = f"is not on the {mesh} mesh"
    else:
        indices = np.argwhere(np.ones(mesh))
        ours = mesh_transform(
            projected_frames(model, problem.trial, indices / mesh)[1], indices, mesh
        )
        apart = np.abs(ours - fold(other.rvectors, other.hamiltonian, mesh)).max()
        if apart <= _SAME_GAUGE:
            return fold(other.rvectors, position, mesh)
        problem_text = f"is in another gauge (H(R) differs by {apart:.2g} eV)"
    raise InputError(
        f"{name}: {problem_text}; run Wannier90 on the occupied bands alone, with 'num_iter = 0' "
        "and the projections that --trial amn:… selects here",
        "mismatch",
    )
