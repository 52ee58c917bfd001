"""The exact connection against finite differences, side by side in one gauge."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.driver.core import Driver
from w90conn.errors import InputError, W90ConnError
from w90conn.formats.files import PathName
from w90conn.geometry.connection import exact_connection
from w90conn.model.images import Images, covers, fold, mesh_transform, nearest_images
from w90conn.model.lattice import PRINTED_LENGTH, SAME_PLACE, cartesian, shell_sites
from w90conn.model.model import Model, Trial
from w90conn.model.overlaps import choose_stencil
from w90conn.model.terms import centres_of, home_index
from w90conn.notes import warn
from w90conn.options import COMPARE_MESHES, Options, shows_options
from w90conn.pipeline.bands import fill_bands, require_more_than_centres, require_positions
from w90conn.pipeline.evidence import gauge_evidence
from w90conn.pipeline.gap import Insulator, find_gap
from w90conn.pipeline.gauge import ChosenGauge, choose_gauge, find_natural_gauge
from w90conn.pipeline.integrals import integrate_in_gauge
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import by_mesh, load
from w90conn.pipeline.prepare import variant_of
from w90conn.polarization import exact_centres
from w90conn.results.base import CertifiedResult, assemble, quantity, record
from w90conn.runs.load import Subject
from w90conn.runs.reopen import overlaps_of, printed_terms, with_positions
from w90conn.runs.run import Run
from w90conn.spelling import parse_mesh
from w90conn.theta.integral import direct_theta, finite_difference_theta
from w90conn.units import principal
from w90conn.zone.integration.differences import Links, OnMesh, occupied_overlaps, projected_frames
from w90conn.zone.integration.integrands import (
    InGauge,
    Integral,
    Integrand,
    Tables,
    ThetaDensity,
    varying_axes,
)
from w90conn.zone.integration.trapezoid import fourier_coefficients

_DEFAULT_MESH = (8, 8, 8)  # for a model that has no ab initio mesh
_SAME_GAUGE = 2e-3  # eV: H(R) of the two sets of functions may differ by this much
# A coarse mesh changes r by up to this part of its largest element, and another phase by more.
_SAME_FUNCTIONS, _SAME_WITHOUT_EMPTY_BANDS = 0.3, 0.7
_DIRECT = "the direct formula in atomic orbitals"
_OWN_INTEGRAL = "the model's converged integral"
_SHELL_WIDTH = 0.05  # Å
_ROUNDING = 1e-9  # Å or rad; a smaller error is none
SCHEMES = "Wannier90's differences", "equivariant differences", "exact connection"


@record
class Shells:
    """The largest modulus of a vector ⟨0m|r|Rn⟩ at each distance, the centres aside."""

    shell_distances: Array = quantity("Å")
    shell_exact: Array = quantity("Å")
    shell_finite_difference: Array = quantity("Å")
    shell_difference: Array = quantity("Å")


@record
class MeshSeries:
    """Both methods on growing meshes in the model. Names without "exact" are finite differences.

    Those are Wannier90's for positions, and the paper's for θ. An error of r is the largest
    distance from ``position_exact``, among the elements that every mesh holds, the centres aside.
    """

    series_meshes: Array = quantity()
    series_centres: Array = quantity("Å")  # (meshes, J, 3)
    series_centres_exact: Array = quantity("Å")
    series_position_error: Array = quantity("Å")
    series_position_error_exact: Array = quantity("Å")
    series_theta: Array = quantity("rad")
    series_theta_exact: Array = quantity("rad")
    order_centres: float | None = quantity()
    order_theta: float | None = quantity()


@record
class RunSeries:
    """⟨0m|r|Rn⟩ against the ab initio mesh: a row for each run, and the columns ``SCHEMES``.

    Errors are taken as in :class:`MeshSeries`, so from the exact connection of the finest run.
    """

    runs_meshes: Array = quantity()
    runs_element: Array = quantity("Å")  # the largest modulus
    runs_centres_error: Array = quantity("Å")
    runs_position_error: Array = quantity("Å")


@record
class CompareResult(RunSeries, MeshSeries, Shells, CertifiedResult):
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
    theta_reference: float = quantity("rad")  # on the branch of ``theta``
    theta_reference_error: float = quantity("rad")
    reference_from: str = _OWN_INTEGRAL
    theta_by_positions: dict[str, list[float]] = quantity()  # scheme: [θ, error]
    against: str | None = None
    centres_against: Array | None = quantity("Å")
    position_against: Array | None = quantity("Å", in_json=False)
    against_minus_exact: float | None = quantity("Å")
    against_minus_finite_difference: float | None = quantity("Å")

    def __post_init__(self) -> None:
        """Complete a result of an earlier release, which had only the finite differences."""
        if self.theta_reference is None:
            unknown = np.full(len(self.series_meshes), np.nan)
            vars(self).update(
                theta_reference=self.theta,
                theta_reference_error=self.theta_error,
                series_theta_exact=unknown,
                series_centres_exact=np.nan * self.series_centres,
                series_position_error=unknown,
                series_position_error_exact=unknown,
            )

    def by_method(self) -> Iterator[tuple[str, Array, Array, Array]]:
        """Yield each method's name, and on the meshes its θ and its errors of the centres and r."""
        centres = np.array([self.series_centres_exact, self.series_centres])
        offsets = np.abs(centres - self.centres_exact).max(axis=(2, 3))
        yield "exact", self.series_theta_exact, offsets[0], self.series_position_error_exact
        yield "finite diff.", self.series_theta, offsets[1], self.series_position_error


class Functions(NamedTuple):
    """The occupied projected functions of one run, with their exact centres (J, 3) in Å."""

    insulator: Insulator
    chosen: ChosenGauge
    centres: Array
    centres_error: float
    integral: Integral


@shows_options
def compare(
    subject: Subject | Sequence[Subject],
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
    subject
        One run, or several of one crystal in any order. Several add ⟨0m|r|Rn⟩ against the ab
        initio mesh to the result of the finest.
    meshes
        Divisions of the finest axis, for the series on which both methods are taken.
    against
        A valence-only Wannier90 run in the same gauge, with ``_tb.dat`` or ``_r.dat``.

    Returns
    -------
    CompareResult
        Positions in Å and θ in radians. "Exact" means exact for the model's H(R) and r(R).
    """
    subjects: list[Any] = list(subject) if isinstance(subject, list | tuple) else [subject]

    def work(context: Context) -> CompareResult:
        sizes = sorted({parse_mesh("meshes", n)[0] for n in meshes})
        if len(sizes) < 2:
            raise InputError("--meshes needs at least two different sizes")
        if not subjects:
            raise InputError("compare needs a run, or several runs of one crystal")
        # A given mesh is that of the differences. The exact values are always converged.
        settings, context = context.settings, context.with_settings(mesh=None)
        every = _functions_of_runs(context, subjects)
        insulator, chosen, centres, centres_error, integral = finest = every[-1]
        run, model, trial = insulator.run, insulator.run.model, chosen.trial
        if real := overlaps_of(run):
            overlaps = occupied_overlaps(model, trial, real)
            mesh, transform = overlaps.stencil.mesh, overlaps.wannier90_transform()
        else:
            mesh = settings.mesh or run.mesh or _DEFAULT_MESH
            cells = np.argwhere(np.ones(mesh))
            terms = _by_differences(context.driver, Links(model, trial), mesh, cells, len(centres))
            transform = terms.reshape(*mesh, *terms.shape[1:])
        other = _read_against(model, trial, against, mesh) if against else None

        sites = shell_sites(model.lattice, centres, model.atoms_cart)
        images = nearest_images(model.lattice, mesh, sites, settings.tie_tolerance)
        exact, position_error = _converged_position(context, finest, images, sizes[-1])
        runs, runs_error = _run_series(context, every, images, exact) if every[1:] else (None, 0)
        differences = images.unfold(transform)
        theta = integrate_in_gauge(context, ThetaDensity, insulator, chosen.gauge)
        angle = principal(theta.value[0], insulator.dimensions)
        direct = direct_theta(context, insulator, chosen.gauge)  # it is in the same gauge
        reference = direct or theta
        schemes = {run.positions: [angle, theta.error]} | _other_schemes(context, insulator, trial)
        result = assemble(
            CompareResult,
            [
                gauge_evidence(context, insulator, chosen),
                _mesh_series(context, finest, images, exact, theta, sizes),
                runs,
                _shells(context, model.lattice, images, exact, differences),
            ],
            converged=max(theta.error, integral.error, position_error, runs_error) <= settings.tol,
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
            theta_reference=angle + reference.value[0] - theta.value[0],
            theta_reference_error=reference.error,
            reference_from=_DIRECT if direct else _OWN_INTEGRAL,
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

    return run_task(work, options, subjects, tuple(meshes), against)


def _functions_of_runs(context: Context, subjects: Sequence[Subject]) -> list[Functions]:
    """Project the occupied bands of each run, from the coarsest ab initio mesh to the finest."""
    runs, every = [require_positions(load(context, subject)) for subject in subjects], []
    if len(runs) > 1 and (lacking := [run.name for run in runs if not overlaps_of(run)]):
        raise InputError(
            f"{', '.join(lacking)}: a comparison of runs needs their overlaps; keep the .mmn, .eig "
            "and .chk files, and add no supercell, field, average or film",
            "missing-file",
        )
    for run in by_mesh(runs) if len(runs) > 1 else runs:
        bands = fill_bands(context, run)
        insulator, chosen = find_natural_gauge(context, bands)
        require_more_than_centres(context, bands.run, bands.n_occupied)
        # The differences are about as large as the usual tolerance, so a tighter one is needed.
        tighter = context.with_settings(tol=context.settings.tol / 20)
        every.append(Functions(insulator, chosen, *exact_centres(tighter, insulator, chosen.gauge)))
    if every[1:] and not all(x.chosen.name.startswith("amn") for x in every):
        warn("trial orbitals other than the projections change with the mesh; give --trial amn:…")
    return every


def _mesh_series(
    context: Context,
    own: Functions,
    images: Images,
    exact: Array,
    theta: Integral,
    sizes: list[int],
) -> MeshSeries:
    """Take θ and ⟨0m|r|Rn⟩ by both methods, on meshes in the proportions of the images' mesh."""
    insulator, (gauge, trial, _) = own.insulator, own.chosen
    driver, links, rvectors = context.driver, Links(insulator.run.model, trial), images.rvectors
    shape = np.array(images.mesh) / max(images.mesh)
    meshes = [as_mesh(np.maximum(1, np.rint(n * shape))) for n in sizes]
    held = _held_elements(context, links.model.lattice, images, meshes[:1])
    centres, errors = np.zeros((2, len(sizes), *own.centres.shape)), np.zeros((2, len(sizes)))
    for i, mesh in enumerate(meshes):
        rough = _by_differences(driver, links, mesh, rvectors, len(own.centres))
        single = _by_single_points(driver, links.tables, trial, mesh, rvectors)
        centres[:, i] = [centres_of(x[home_index(rvectors)]) for x in (rough, single)]
        errors[:, i] = [_largest(x - exact, held) for x in (rough, single)]
    angles = np.array([finite_difference_theta(context, insulator, gauge, x) for x in meshes])
    contexts = [context.with_settings(mesh=x) for x in meshes]
    sums = [integrate_in_gauge(x, ThetaDensity, insulator, gauge).value[0] for x in contexts]
    branch = principal(theta.value[0], insulator.dimensions) - theta.value[0]
    offsets = np.abs(centres[0] - own.centres).max(axis=(1, 2))
    return MeshSeries(
        series_meshes=np.array(meshes),
        series_centres=centres[0],
        series_centres_exact=centres[1],
        series_position_error=errors[0],
        series_position_error_exact=errors[1],
        series_theta=angles + branch,
        series_theta_exact=np.array(sums) + branch,
        order_centres=_order(sizes, offsets, own.centres_error),
        order_theta=_order(sizes, np.abs(angles - theta.value[0]), theta.error),
    )


def _run_series(
    context: Context, every: list[Functions], images: Images, exact: Array
) -> tuple[RunSeries, float]:
    """Take ⟨0m|r|Rn⟩ of each run by all schemes; also return the error of the exact integrals.

    Equal projections give equal functions, whatever gauge, order and cells Wannier90 chose.
    """
    meshes, finest = [as_mesh(x.insulator.run.mesh) for x in every], every[-1]
    lattice, home = finest.insulator.run.model.lattice, home_index(images.rvectors)
    held, wanted = _held_elements(context, lattice, images, meshes), finest.centres
    rows, error = [], 0.0
    for own, mesh in zip(every, meshes, strict=True):
        run, centres = own.insulator.run, own.centres
        if len(centres) != len(wanted) or np.abs(centres - wanted).max() > SAME_PLACE:
            raise _other_functions(run, finest, "number or centres")
        single, change = (exact, 0) if own is finest else _converged_position(context, own, images)
        part = _SAME_FUNCTIONS if own.insulator.has_empty_bands else _SAME_WITHOUT_EMPTY_BANDS
        if _largest(single - exact, held) > part * _largest(exact, held) + PRINTED_LENGTH:
            raise _other_functions(run, finest, "position matrix")
        real, error = overlaps_of(run), max(error, change)
        assert real
        overlaps = occupied_overlaps(run.model, own.chosen.trial, real)
        for terms in (
            overlaps.wannier90_transform()[tuple((images.rvectors % mesh).T)],
            overlaps.equivariant_position(lattice, overlaps.centres(lattice, centres), images),
            single,
        ):
            offset = np.abs(centres_of(terms[home] - exact[home])).max()
            rows.append([_largest(terms, held), offset, _largest(terms - exact, held)])
    element, offsets, errors = np.transpose(rows).reshape(3, len(every), len(SCHEMES))
    # The reference cannot measure itself, nor with no empty bands the scheme of its own model.
    is_reference = np.fmax(errors[-1], offsets[-1]) < _ROUNDING
    offsets[-1, is_reference] = errors[-1, is_reference] = np.nan
    series = RunSeries(
        runs_meshes=np.array(meshes),
        runs_element=element,
        runs_centres_error=offsets,
        runs_position_error=errors,
    )
    return series, error


def _other_functions(run: Run, finest: Functions, what: str) -> InputError:
    return InputError(
        f"{run.name} and {finest.insulator.run.name}: their occupied functions differ in {what}; "
        "give runs of one Hamiltonian with the same projections in the same order, select those "
        "with --trial amn:…, and leave out a mesh that is too coarse for the hoppings",
        "mismatch",
    )


def _held_elements(context: Context, lattice: Array, images: Images, meshes: list[Mesh]) -> Array:
    """Mark the elements (R, J, J), the centres aside, that the images and these meshes all hold.

    A mesh folds longer bonds onto shorter ones, and gives only a share to tied images.
    """
    held = images.weights == 1
    np.fill_diagonal(held[home_index(images.rvectors)], False)
    for mesh in meshes:
        own = nearest_images(lattice, mesh, images.centres, context.settings.tie_tolerance)
        same = (images.rvectors[:, None] == own.rvectors).all(axis=2)
        held &= np.tensordot(same, own.weights, 1) == 1
    return held


def _largest(terms: Array, marked: Array) -> float:
    """Return the largest modulus among the marked vectors of (R, 3, J, J), or NaN if none is."""
    return float(np.linalg.norm(terms, axis=1)[marked].max()) if marked.any() else np.nan


def _shells(
    context: Context, lattice: Array, images: Images, exact: Array, differences: Array
) -> Shells:
    """Take the largest element at each distance. Tied images hold only shares, so are left out."""
    centres = images.centres
    distances = np.linalg.norm(
        (images.rvectors @ lattice)[:, None, None] + centres - centres[:, None], axis=3
    )
    used = _held_elements(context, lattice, images, [])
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
    if errors[-2:].min() <= max(noise, _ROUNDING):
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


def _transform(driver: Driver, connection: Integrand, mesh: Mesh, rvectors: Array) -> Array:
    """Average exp(−2πi k·R) Ã(k) over a mesh, for each R."""
    orders, places = zip(*(np.unique(x, return_inverse=True) for x in rvectors.T), strict=True)
    return fourier_coefficients(driver, connection, mesh, orders, "position matrix")[places]


def _by_differences(driver: Driver, links: Links, mesh: Mesh, rvectors: Array, j: int) -> Array:
    """Compute Wannier90's ⟨0m|r|Rn⟩ of ``j`` functions on a mesh, with the shape (R, 3, j, j)."""
    stencil = choose_stencil(links.model.lattice, mesh)
    integrand = OnMesh(links, links.wannier90_connection, 3 * j * j, stencil)
    return _transform(driver, integrand, mesh, rvectors).reshape(-1, 3, j, j)


def _by_single_points(
    driver: Driver, tables: Tables, trial: Trial, mesh: Mesh, rvectors: Array
) -> Array:
    """Compute ⟨0m|r|Rn⟩ from the exact connection on a mesh, with the shape (R, 3, J, J)."""
    j = len(trial.norms)
    integrand = InGauge(tables, trial, exact_connection, 3 * j * j)
    terms = _transform(driver, integrand, as_mesh(np.where(integrand.varies, mesh, 1)), rvectors)
    terms[rvectors[:, ~integrand.varies].any(axis=1)] = 0
    return cartesian(terms.reshape(-1, 3, j, j), tables.model.lattice)


def _converged_position(
    context: Context, own: Functions, images: Images, finer_than: int = 0
) -> tuple[Array, float]:
    """Compute ⟨0m|r|Rn⟩ where the images have weight, and its change in the last refinement."""
    settings, trial, centres = context.settings, own.chosen.trial, own.centres
    tables = Tables.of(own.insulator.run.model)
    varies = varying_axes(tables.model, trial)

    def on(counts: Array) -> Array:
        terms = _by_single_points(context.driver, tables, trial, as_mesh(counts), images.rvectors)
        return terms * (images.weights[:, None] > 0)

    # A mesh that is also one of the series would seem to have no error.
    counts = np.array(images.mesh)
    counts = np.maximum(2 * counts + 8, finer_than * counts // counts.max() + 4)
    previous = on(np.ceil(counts / 1.4))
    while True:
        current = on(counts)
        # The centres are known independently, and show a mesh that misses a narrow feature.
        home = centres_of(current[home_index(images.rvectors)])
        error = float(max(np.abs(current - previous).max(), np.abs(home - centres).max() / 4))
        previous, counts = current, np.ceil(1.4 * counts)
        if error <= settings.tol or 3 * counts[varies].prod() > settings.max_points:
            return current, error
