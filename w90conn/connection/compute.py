"""The projection-gauge connection and curvature at chosen k-points."""

from __future__ import annotations

from functools import partial
from typing import Any, Unpack

import numpy as np

from w90conn.arrays import Array, Mesh, dagger, format_vector, mesh_axes, pieces, product_points
from w90conn.driver.checkpoint import digest
from w90conn.driver.core import Driver, task_points
from w90conn.errors import InputError, UndefinedError
from w90conn.geometry.connection import project, solve_bands
from w90conn.model.fields import PointFields, TrialSeries, batch_size
from w90conn.model.lattice import cartesian
from w90conn.model.model import Model, Trial
from w90conn.model.overlaps import choose_stencil
from w90conn.model.paths import KPath, Zone, sample_path
from w90conn.notes import warn
from w90conn.options import CONNECTION_METHODS, Options, shows_options
from w90conn.pipeline.bands import FilledBands, fill_bands, require_positions, require_smooth
from w90conn.pipeline.evidence import chosen_segments, provenance
from w90conn.pipeline.gauge import find_natural_gauge, given_trial
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import load
from w90conn.results.base import Result, assemble, quantity, record
from w90conn.runs.load import Subject
from w90conn.runs.reopen import overlaps_of
from w90conn.runs.run import Run
from w90conn.spelling import require_choice
from w90conn.zone.integration.differences import Links, OnMesh, occupied_overlaps
from w90conn.zone.integration.trapezoid import mesh_values
from w90conn.zone.search import local_trial
from w90conn.zone.smoothness import SINGULAR
from w90conn.zone.spectrum import in_batches

LARGEST_RESULT = 2**33  # bytes held in memory for one result


@record
class ConnectionResult(Result):
    """The connection at k-points, in Cartesian components, for J occupied and E empty bands.

    ``curvature`` holds Ω̃_yz, Ω̃_zx, Ω̃_xy. The last four fields are given on request; their
    band indices are those of ``eigenvectors``, whose phases are arbitrary.
    """

    command = "connection"
    _headline = "n_kpoints", "min_singular_value"

    method: str = "exact"
    difference_from: str | None = None  # "mmn" or "model"
    n_kpoints: int = 0
    min_direct_gap: float | None = quantity("eV")
    min_singular_value: float = quantity()
    kpoints: Array = quantity("reduced")  # (k, 3)
    energies: Array = quantity("eV")  # (k, n_wann)
    singular_values: Array = quantity()  # (k, J), descending
    connection: Array = quantity("Å")  # (k, 3, J, J)
    curvature: Array = quantity("Å²")  # (k, 3, J, J)
    path_distances: Array | None = quantity("1/Å")
    path_labels: tuple[str, ...] | None = quantity()
    path_ticks: Array | None = quantity("1/Å")
    eigenvectors: Array | None = quantity()  # (k, n_wann, n_wann)
    overlap: Array | None = quantity()  # S: (k, J, J)
    overlap_empty: Array | None = quantity()  # S⊥: (k, E, J)
    trial_position: Array | None = quantity("Å")  # R_μ: (k, 3, J, J)
    interband: Array | None = quantity("Å")  # D^H: (k, 3, J, E)


@shows_options
def compute_connection(
    subject: Subject,
    *,
    kpoints: Any = None,
    path: Any = None,
    path_points: int = 200,
    method: str = "exact",
    ingredients: bool = False,
    **options: Unpack[Options],
) -> ConnectionResult:
    """Compute the Berry connection and curvature of the occupied bands in the projection gauge.

    The connection Ã_μ = i⟨ũ|∂_μ ũ⟩ comes from each k-point alone, by Eq. (31) of Cole and
    Vanderbilt's paper. The curvature Ω̃ is their Eq. (48), evaluated by the Kubo formula.

    Parameters
    ----------
    kpoints
        An array (n, 3) of reduced coordinates, or a file. ``mesh`` gives a uniform mesh instead.
    path
        Special points such as ``"GXW,LG"``; or a list of points, such as
        ``["G", (0.25, 0, 0), ("K", (1/3, 1/3, 0))]``. ``"auto"`` takes the run's ``kpoint_path``,
        or else ASE's path. It is the default when no points are given.
    method
        ``"exact"``; or, on a mesh, the paper's ``"finite-difference"`` or ``"wannier90"``.
    ingredients
        Also return S, S⊥, R_μ, D^H and the eigenvectors.

    Returns
    -------
    ConnectionResult
        ``connection`` in Å and ``curvature`` in Å², both Cartesian and of shape (k, 3, J, J) for J
        occupied bands. Both depend on the trial orbitals, which the result holds too.

    Raises
    ------
    UndefinedError
        The gap closes at one of the points, or the trial orbitals miss an occupied state there.
    """

    def work(context: Context) -> ConnectionResult:
        require_choice("method", method, CONNECTION_METHODS)
        settings = context.settings
        if sum(choice is not None for choice in (kpoints, path, settings.mesh)) > 1:
            raise InputError("give only one of --kpoints, --path and --mesh")
        if method != "exact" and not settings.mesh:
            raise InputError(f"--method {method} takes differences on a mesh; give --mesh N")
        bands = fill_bands(context, require_positions(load(context, subject)))
        run, model, j = bands.run, bands.run.model, bands.n_occupied
        shapes = shapes_of_values(model.n_wann, j, ingredients)
        size = 16 * sum(int(np.prod(shape)) for shape in shapes.values())
        points, line = _choose_points(bands, settings.mesh, kpoints, path, path_points, size)
        trial, trial_from = _choose_trial(context, bands, points)
        values = values_at(context.driver, model, trial, shapes, points)
        gap, sigma = _check_points(
            bands, points, values["energies"], values["singular_values"], trial
        )
        connection, difference_from = values["connection"], None
        if settings.mesh and method != "exact":
            connection, difference_from = connection_by_differences(
                context.driver, run, trial, settings.mesh, method
            )
        return assemble(
            ConnectionResult,
            [provenance(context, run)],
            path_distances=line.distances if line else None,
            path_labels=line.labels if line else None,
            path_ticks=line.ticks if line else None,
            trial=trial,
            trial_from=trial_from,
            method=method,
            difference_from=difference_from,
            n_kpoints=len(points),
            min_direct_gap=gap,
            min_singular_value=sigma,
            kpoints=points,
            energies=values["energies"],
            singular_values=values["singular_values"],
            connection=connection,
            curvature=values["curvature"],
            eigenvectors=values.get("eigenvectors"),
            overlap=values.get("overlap"),
            overlap_empty=values.get("overlap_empty"),
            trial_position=values.get("trial_position"),
            interband=values.get("interband"),
        )

    return run_task(work, options, [subject], method, ingredients, path, path_points, kpoints)


def _choose_points(
    bands: FilledBands,
    mesh: Mesh | None,
    kpoints: Any,
    path: Any,
    path_points: int,
    point_bytes: int,
) -> tuple[Array, KPath | None]:
    lattice = bands.run.model.lattice
    kpoints = None if kpoints is None else Zone(lattice).points(kpoints)
    count = int(np.prod(mesh)) if mesh else path_points if kpoints is None else len(kpoints)
    if not 0 < count * point_bytes <= LARGEST_RESULT:
        raise InputError(
            f"{count} k-points were asked for; for this model give 1 to "
            f"{LARGEST_RESULT // point_bytes}"
        )
    if mesh:
        return product_points(mesh_axes(mesh)), None
    if kpoints is not None:
        return kpoints, None
    sampled = sample_path(lattice, chosen_segments(bands.run, bands.spectrum, path), path_points)
    return sampled.kpoints, sampled


def _choose_trial(context: Context, bands: FilledBands, points: Array) -> tuple[Trial, str]:
    """Take the given orbitals as they are; else a smooth gauge, or one that suits these points."""
    require_smooth(bands)
    if given := given_trial(context.settings.trial, bands.run, bands.n_occupied):
        return given, context.settings.describe()["trial"]
    try:
        chosen = find_natural_gauge(context, bands)[1]
        return chosen.trial, chosen.name
    except UndefinedError as error:
        warn(
            f"no gauge is smooth over the whole zone ({error.code}); using one that suits "
            "these k-points"
        )
    own = local_trial(bands.spectrum, bands.n_occupied, points @ bands.compact.basis.T)
    return bands.compact.user_trial(own), "found for these k-points"


def _check_points(
    bands: FilledBands, points: Array, energies: Array, sigma: Array, trial: Trial
) -> tuple[float | None, float]:
    """Return the smallest gap and singular value, or raise UndefinedError where one vanishes."""
    j = bands.n_occupied
    gaps = energies[:, j] - energies[:, j - 1] if j < energies.shape[1] else None

    def refuse(index: Any, problem: str, code: str) -> UndefinedError:
        place = f"k-point {index + 1}, {format_vector(points[index])}"
        return UndefinedError(problem.format(place), code, {"kpoint": points[index].tolist()})

    if gaps is not None and gaps.min() < bands.spectrum.closed_gap:
        text = (
            f"the gap above band {j} closes at {{}}, so there is no connection; leave "
            "that point out"
        )
        raise refuse(gaps.argmin(), text, "gap-closes")
    if sigma.min() < SINGULAR * trial.norms.max():
        text = (
            "the gauge is singular at {}: the trial orbitals miss an occupied state; use --trial "
            "auto or others"
        )
        raise refuse(sigma[:, -1].argmin(), text, "gauge-singular")
    return None if gaps is None else float(gaps.min()), float(sigma.min())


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


def shapes_of_values(n: int, j: int, ingredients: bool) -> dict[str, tuple[int, ...]]:
    shapes = {
        "energies": (n,),
        "singular_values": (j,),
        "connection": (3, j, j),
        "curvature": (3, j, j),
    }
    more = {
        "eigenvectors": (n, n),
        "overlap": (j, j),
        "overlap_empty": (n - j, j),
        "trial_position": (3, j, j),
        "interband": (3, j, n - j),
    }
    return shapes | more if ingredients else shapes


class _AtPoints:
    """Evaluates the quantities named in ``shapes``, flattened into one row for each k-point."""

    def __init__(self, model: Model, trial: Trial, shapes: dict[str, tuple[int, ...]]) -> None:
        self.fields, self.lattice, self.shapes = PointFields(model), model.lattice, shapes
        self.trial = TrialSeries(trial, self.fields.centres)
        self.key = digest(model, trial, list(shapes))

    def block(self, points: Array, span: Array) -> Array:
        start, stop = span
        rows = partial(_evaluate, self.fields, self.trial, self.lattice, list(self.shapes))
        return in_batches(rows, batch_size(self.fields.n_wann), points[start:stop])


def values_at(
    driver: Driver, model: Model, trial: Trial, shapes: dict[str, tuple[int, ...]], points: Array
) -> dict[str, Array]:
    quantities = _AtPoints(model, trial, shapes)
    blocks = pieces(np.arange(len(points)), task_points(quantities.fields.n_wann))
    spans = np.array([(block[0], block[-1] + 1) for block in blocks])
    rows = driver.gather(partial(quantities.block, points), spans, "connection")
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
    return {
        name: (part.real if len(shape) == 1 else part).reshape(len(points), *shape)
        for (name, shape), part in zip(
            shapes.items(), np.split(rows, ends[:-1], axis=1), strict=True
        )
    }


def _evaluate(
    fields: PointFields, trial: TrialSeries, lattice: Array, names: list[str], kpoints: Array
) -> Array:
    """Evaluate a batch. A singular point quietly gives nonsense, and is refused afterwards."""
    model, g = fields.at(kpoints), trial.at(kpoints)
    with np.errstate(all="ignore"):
        bands = solve_bands(model, g.value.shape[-1])
        frame = project(model, bands, g)
        to_area = np.linalg.det(lattice) * np.linalg.inv(lattice).T
        values = {
            "energies": bands.energies,
            "singular_values": frame.singular_values,
            "connection": cartesian(frame.connection, lattice),
            "curvature": cartesian(frame.curvature, to_area),
            "eigenvectors": bands.states,
            "overlap": frame.overlap,
            "overlap_empty": frame.overlap_empty,
            "trial_position": cartesian(frame.trial_position, lattice),
            "interband": cartesian(bands.interband, lattice),
        }
    return np.hstack([values[name].reshape(len(kpoints), -1) for name in names])
