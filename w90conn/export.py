"""Writing a model, or its occupied projected Wannier functions, as a ``_tb.dat`` file."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Unpack

import numpy as np

from w90conn import __version__
from w90conn.arrays import Array, Mesh, as_mesh, dagger, format_mesh
from w90conn.connection.compute import LARGEST_RESULT
from w90conn.errors import InputError, W90ConnError
from w90conn.formats.files import PathName
from w90conn.formats.realspace import Hr, Tb, write_hr, write_tb
from w90conn.formats.seed import split_suffix
from w90conn.geometry.connection import project, solve_bands
from w90conn.model.compact import with_axes
from w90conn.model.fields import Fields, TrialFields
from w90conn.model.images import nearest_images
from w90conn.model.lattice import cartesian, integer_inverse, shell_sites
from w90conn.model.model import Model, Trial
from w90conn.model.terms import centres_of, home_index
from w90conn.notes import warn
from w90conn.options import CUT_OPTIONS, Options, Settings, shows_options
from w90conn.pipeline.asymmetry import judge_group
from w90conn.pipeline.bands import (
    FilledBands,
    fill_bands,
    require_more_than_centres,
    require_positions,
    spectrum_of,
    with_filling,
    with_filling_if_any,
)
from w90conn.pipeline.evidence import gauge_evidence, provenance
from w90conn.pipeline.gap import Insulator
from w90conn.pipeline.gauge import find_natural_gauge
from w90conn.pipeline.integrals import Gauged, in_axes, integrate_in_gauge, mesh_axes_of
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import load
from w90conn.pipeline.symmetry import fit_group
from w90conn.polarization import exact_centres
from w90conn.results.base import CertifiedResult, assemble, quantity, record
from w90conn.results.outputs import EXPORT, check_output, files_of, writing
from w90conn.runs.inferred import AB_INITIO, UNKNOWN
from w90conn.runs.load import Subject
from w90conn.runs.reopen import find_smoothness
from w90conn.runs.run import LEFT_OUT, NOT_IN_THE_FILES, Run
from w90conn.runs.terms import (
    ERROR_MARK,
    FOLDED_MARK,
    MESH_MARK,
    MISSED_MARK,
    NO_CRYSTAL_MARK,
    OCCUPIED_MARK,
    SPIN_MARK,
    WEIGHT_MARK,
    atoms_remark,
)
from w90conn.spelling import require_choice
from w90conn.symmetry.forced import forced_theta
from w90conn.theta.model_error import estimate_model_error
from w90conn.units import wrap
from w90conn.zone.integration.integrands import InGauge, Integral, Tables, ThetaDensity
from w90conn.zone.integration.trapezoid import mesh_mean, mesh_values
from w90conn.zone.smoothness import Gauge

_DROPPED = 0.1  # of the tolerance: an R with no larger element is not written
_GROWTH = 1.3
_BEST_DECAY = 0.5  # at best, an error falls by e for this many divisions per unit of the rate


@record
class ExportResult(CertifiedResult):
    """What was written. ``tail`` is the largest element of H or r at the supercell's edge."""

    command = "export"
    _headline = "tb_file", "n_functions"

    tb_file: str = ""
    hr_file: str | None = None
    functions: str = "occupied"
    n_functions: int = 0
    n_rvectors: int = 0
    mesh: Array | None = quantity()
    tail: float | None = quantity("eV or Å")
    theta_shift: float | None = quantity("rad")  # θ of the written functions less the model's
    centres: Array = quantity("Å")
    centres_error: float | None = quantity("Å")
    decay: Array = quantity("Å, eV, Å", in_json=False)  # |R|, and the largest H and r there


@shows_options
def export_tb(
    subject: Subject,
    path: PathName,
    *,
    functions: str | None = None,
    **options: Unpack[Options],
) -> ExportResult:
    """Write a model in Wannier90's ``_tb.dat`` layout, with H(R) in eV and r(R) in Å.

    The Wigner–Seitz images are already applied, so a reader must not apply them again.

    Parameters
    ----------
    path
        The file to write. An earlier export that differs is kept as ``NAME.earlier1_tb.dat``.
        Any other file is refused.
    functions
        ``"occupied"`` for the projected Wannier functions of the occupied bands, whose r(R) is the
        Fourier transform of the exact connection; or ``"all"`` for the whole model. The default
        is the first, but the second for a film or with ``symmetrise``. That also writes a
        ``_hr.dat`` file beside the other.
    layers, cells, miller, cut
        Write this film of the crystal, as :func:`compute_film` cuts it.

    Returns
    -------
    ExportResult
        The file's name; and for the occupied functions the mesh, and ``theta_shift``: how far their
        θ is from the model's, in radians.
    """
    is_whole = options.get("symmetrise") or any(options.get(x) is not None for x in CUT_OPTIONS)
    chosen = functions or ("all" if is_whole else "occupied")

    def work(context: Context) -> ExportResult:
        require_choice("functions", chosen, ("occupied", "all"))
        run, paths = (
            require_positions(load(context, subject)),
            [Path(path)],
        )
        _check_destination(paths[0], run)
        if chosen == "occupied":
            return _export_occupied(context, run, paths)
        return _export_all(
            context, run, paths + [Path(_stem(path) + "_hr.dat")] * bool(run.averaging)
        )

    return run_task(work, options, [subject], chosen)


def _changes(run: Run) -> list[str]:
    """List in words the spin, where it is sure, and what was done to the run's own model."""
    is_sure = run.spin.value != UNKNOWN and not run.spin.rivals
    added = [x for x in run.changes.words if x[0] != "σ"] if run.changes else []
    return [SPIN_MARK + run.spin.value] * is_sure + ["symmetrised"] * bool(run.averaging) + added


def _export_all(context: Context, run: Run, paths: list[Path]) -> ExportResult:
    settings = context.settings
    if not run.is_exact and run.seed and run.positions != "equivariant" and not settings.positions:
        warn(
            f"there are no overlaps, so the position matrix is '{run.positions}', not the "
            "equivariant one"
        )
    # A metal is exported too, but not a filling that was given wrongly.
    fill = with_filling_if_any if settings.fermi is None else with_filling
    run = fill(context, run, spectrum := spectrum_of(context, run))
    remarks = [f"positions {run.positions}", *_changes(run)]
    remarks += _sources_of_error(run, fill_bands(context, run, spectrum) if run.filling else None)
    if run.filling:
        remarks.append(f"{OCCUPIED_MARK}{run.filling.value}")
    if not _stands_for_a_crystal_if_filled(context, run):
        remarks.append(NO_CRYSTAL_MARK)
    written = _write(paths, run.model, remarks, run.model)
    return assemble(ExportResult, [written, provenance(context, run)], functions="all")


def _sources_of_error(run: Run, bands: FilledBands | None) -> list[str]:
    """List what the estimate of the model's error needs, and the written arrays do not show."""
    numbers = {WEIGHT_MARK: bands and bands.empty_weight, ERROR_MARK: run.theta_error}
    remarks = [f"{mark}{x:.3e}" for mark, x in numbers.items() if x is not None]
    if run.kind.value == AB_INITIO:
        remarks.append(MESH_MARK + (" ".join(map(str, run.mesh)) if run.mesh else "unknown"))
        if defect := run.position_defect:
            remarks.append(f"r(R): {NOT_IN_THE_FILES if defect == LEFT_OUT else defect}")
    return remarks


def _stands_for_a_crystal_if_filled(context: Context, run: Run) -> bool:
    try:
        require_more_than_centres(context, run, run.model.n_wann)
        smoothness = find_smoothness(run.bare, run.bare.model.n_wann)
    except W90ConnError:
        return False
    return smoothness is None or smoothness.is_smooth


def _export_occupied(context: Context, run: Run, paths: list[Path]) -> ExportResult:
    bands = fill_bands(context, run)
    require_more_than_centres(context, run, bands.n_occupied)
    insulator, chosen = find_natural_gauge(context, bands)
    found = occupied_model(context, insulator, chosen.gauge)
    accuracy = "exact positions" if found.converged else "positions not converged"
    remarks = [accuracy, *_changes(run), f"{OCCUPIED_MARK}{bands.n_occupied}"]
    if not run.is_exact:
        group = judge_group(context, run, fit_group(run, context.settings), insulator)
        is_forced = forced_theta(context, insulator, group, found.theta) is not None
        estimate = estimate_model_error(
            context, insulator, group, found.theta.value[0], is_forced=is_forced
        )
        remarks.append(f"{ERROR_MARK}{estimate.theta_model_error:.3e} rad")
    if not found.carries_theta:
        remarks.append(f"{MISSED_MARK}{found.theta_shift:.2g} rad")
        warn(
            f"θ of the written functions is off by {found.theta_shift:.2g} rad, because the "
            f"{format_mesh(found.mesh)} mesh is too coarse for them; the file is marked so. Leave "
            "out --mesh, raise --max-points, or use --functions all"
        )
    return assemble(
        ExportResult,
        [
            _write(paths, found.model, remarks, run.model),
            gauge_evidence(context, insulator, chosen),
        ],
        converged=found.converged,
        n_kpoints=found.n_points,
        mesh=np.array(found.mesh),
        tail=found.tail,
        centres_error=found.centres_error,
        theta_shift=found.theta_shift,
    )


def _stem(path: PathName) -> str:
    return re.sub(r"(_tb)?(\.dat)?$", "", str(path), count=1)


def _write(paths: list[Path], model: Model, remarks: list[str], crystal: Model) -> ExportResult:
    """Write the ``_tb.dat``, and the ``_hr.dat`` if there is a second path."""
    if crystal.symbols:  # they come last, since Fortran keeps only the start of the line
        remarks = [*remarks, atoms_remark(crystal.symbols, crystal.atoms_cart)]
    comment = ", ".join([f"w90conn {__version__}", FOLDED_MARK, *remarks])
    comment = comment.replace("Å", "Ang").encode("ascii", "replace").decode()
    ones, stem = np.ones(len(model.rvectors), int), _stem(paths[0])

    def earlier_hr() -> dict[Path, bool]:
        return dict.fromkeys(files_of(stem, r"_hr\.dat", EXPORT), False)

    with writing(paths, EXPORT, stem, earlier_hr) as (tb_draft, *hr_drafts):
        write_tb(
            tb_draft,
            Tb(comment, model.lattice, model.rvectors, ones, model.hamiltonian, model.position),
        )
        for draft in hr_drafts:
            write_hr(draft, Hr(comment, model.rvectors, ones, model.hamiltonian))
    sizes = [np.abs(x).reshape(len(x), -1).max(axis=1) for x in (model.hamiltonian, model.position)]
    return ExportResult(
        tb_file=str(paths[0]),
        hr_file=str(paths[1]) if paths[1:] else None,
        n_functions=model.n_wann,
        n_rvectors=len(model.rvectors),
        centres=model.centres,
        decay=np.column_stack([np.linalg.norm(model.rvectors @ model.lattice, axis=1), *sizes]),
    )


def _check_destination(path: Path, run: Run) -> None:
    parts = split_suffix(path)
    own = run.seed and parts and Path(parts[0]).resolve() == Path(run.name).resolve()
    if own or any(path.exists() and path.samefile(name) for name in run.files):
        raise InputError(
            f"{path}: belongs to the run being read; choose another name with -o", "cannot-write"
        )
    check_output(path, EXPORT)
    # A _tb.dat would be read in place of another run's own Hamiltonian.
    check_output(Path(_stem(path) + "_hr.dat"), EXPORT)


class Transformed(NamedTuple):
    """The functions from one mesh, in the axes of that mesh and about the compact origin."""

    model: Model
    mesh: Mesh
    tails: Array  # (3,): the largest element of H or r at the edge of the supercell


class OccupiedModel(NamedTuple):
    model: Model  # in the user's axes
    mesh: Mesh
    tail: float
    centres_error: float
    theta: Integral  # of the whole model
    theta_shift: float  # θ of these functions, less that of the whole model
    carries_theta: bool
    converged: bool
    n_points: int


def occupied_model(context: Context, insulator: Insulator, gauge: Gauge) -> OccupiedModel:
    """Transform on a mesh that grows until the functions decay within it, and carry θ."""
    settings, j = context.settings, insulator.n_occupied
    gauged = in_axes(insulator, gauge, mesh_axes_of(context, insulator))
    integrand = InGauge(
        Tables.of(gauged.compact.model), gauged.trial, _hamiltonian_and_connection, 4 * j * j
    )
    limit = min(settings.max_points / 2, LARGEST_RESULT / (8 * 16 * integrand.n_components))
    varies, rates, checkpoint = integrand.varies, gauged.rates, context.driver.checkpoint

    def needed(counts: Array, miss: Array | float) -> Array:
        """Return the fewest divisions that could bring this error down to the tolerance."""
        return counts + _BEST_DECAY * rates * np.log(np.maximum(1, miss / settings.tol))

    counts = np.where(varies, settings.mesh or 8 + 2 * rates, 1)
    if not settings.mesh:
        _require_room(np.maximum(counts, needed(np.zeros(3), 1.0))[varies], limit, settings)
    elif counts.prod() > LARGEST_RESULT / (16 * integrand.n_components):
        raise InputError("--mesh is too large to hold in memory for this model; give a coarser one")
    # On a given mesh too, the θ and the centres to be met are the converged ones.
    adaptive = context.with_settings(mesh=None)
    theta = integrate_in_gauge(adaptive, ThetaDensity, insulator, gauge)
    centres, centres_error, _ = exact_centres(adaptive, insulator, gauge)
    own, n_points = centres - gauged.compact.origin, 0
    while True:
        earlier = checkpoint.passing_keys()
        found = _transform(context, insulator.run.model, gauged, integrand, as_mesh(counts))
        checkpoint.forget(checkpoint.passing_keys() - earlier)  # the values can take gigabytes
        if np.abs(found.model.centres - own).max() > centres_error:
            found = found._replace(model=_moved(found.model, own))
        n_points += int(np.prod(found.mesh))
        miss = found.tails
        final = settings.mesh or np.ceil(_GROWTH * counts)[varies].prod() > limit
        if final or miss.max() <= settings.tol:
            shift = float(wrap(_own_theta(context, found.model) - theta.value)[0])
            miss = np.maximum(miss, varies * (abs(shift) - theta.error))
        if not settings.mesh:
            _require_room(needed(counts, miss)[varies], limit, settings)
        if final or miss.max() <= settings.tol:
            break
        counts = np.where(miss > settings.tol, np.ceil(_GROWTH * counts), counts)
    model = with_axes(found.model, integer_inverse(gauged.compact.basis))
    model = _moved(model, model.centres + gauged.compact.origin)
    return OccupiedModel(
        model=Model.from_arrays(
            insulator.run.model.lattice, model.rvectors, model.hamiltonian, position=model.position
        ),
        mesh=found.mesh,
        tail=float(found.tails.max()),
        centres_error=centres_error + float(np.abs(model.centres - centres).max()),
        theta=theta,
        theta_shift=shift,
        carries_theta=abs(shift) <= settings.tol + theta.error,
        converged=bool(miss.max() <= settings.tol),
        n_points=n_points,
    )


def _moved(model: Model, centres: Array) -> Model:
    position = model.position.copy()
    np.einsum("cnn->nc", position[home_index(model.rvectors)])[:] = centres
    return replace(model, position=position)


def _require_room(counts: Array, limit: float, settings: Settings) -> None:
    """Refuse as soon as it is clear that no mesh within the limit can meet the tolerance."""
    if counts.prod() > limit:
        remedy = ", or raise --max-points" * (2 * limit == settings.max_points)
        mesh = "×".join(f"{n:.0f}" for n in counts)
        raise InputError(
            f"the occupied functions decay so slowly that they need a mesh of at least {mesh}, "
            f"but only {limit:.0f} k-points fit; write the whole model with --functions all, "
            f"which is exact{remedy}",
            "out-of-memory",
        )


def _hamiltonian_and_connection(fields: Fields, trial: TrialFields) -> Array:
    j = trial.value.shape[-1]
    bands = solve_bands(fields, j)
    frame = project(fields, bands, trial)
    hamiltonian = dagger(frame.rotation) @ (bands.energies[:, :j, None] * frame.rotation)
    return np.concatenate([hamiltonian[:, None], frame.connection], axis=1)


def _transform(
    context: Context, whole: Model, gauged: Gauged, integrand: InGauge, mesh: Mesh
) -> Transformed:
    settings, j, lattice = context.settings, len(gauged.trial.norms), gauged.compact.model.lattice
    values = mesh_values(context.driver, integrand, mesh, "occupied functions")
    transform = np.fft.fftn(values.reshape(*mesh, 4, j, j), axes=(0, 1, 2), norm="forward")
    transform[..., 1:, :, :] = cartesian(transform[..., 1:, :, :], lattice)
    centres = centres_of(transform[0, 0, 0, 1:])
    sizes, reduced = np.abs(transform).max(axis=3), centres @ np.linalg.inv(lattice)
    tails = np.array([_tail(sizes, reduced, mu) for mu in range(3)]) * integrand.varies

    atoms = whole.atoms_cart - gauged.compact.origin
    images = nearest_images(
        lattice, mesh, shell_sites(lattice, centres, atoms), settings.tie_tolerance
    )
    terms = images.unfold(transform)
    kept = np.abs(terms).max(axis=(1, 2, 3)) > (0 if settings.mesh else _DROPPED * settings.tol)
    kept[home_index(images.rvectors)] = True
    model = Model.from_arrays(
        lattice, images.rvectors[kept], terms[kept, 0], position=terms[kept, 1:]
    )
    return Transformed(model, mesh, tails)


def _tail(sizes: Array, centres: Array, mu: int) -> float:
    """Return the largest of ``sizes`` (*mesh, J, J) at half the supercell's length along ``mu``."""
    n = sizes.shape[mu]
    profile = np.moveaxis(sizes, mu, 0).max(axis=(1, 2))
    apart = (np.arange(n)[:, None, None] + centres[:, mu] - centres[:, mu, None]) % n
    return float(profile[np.abs(apart - n / 2) <= 1].max())


def _own_theta(context: Context, model: Model) -> Array:
    """Compute θ with all bands filled. Its density is a cubic in r(R), so this mesh is exact."""
    density = ThetaDensity(Tables.of(model), Trial.constant(np.eye(model.n_wann)))
    mesh = as_mesh(3 * np.abs(model.rvectors).max(axis=0) + 1)
    return mesh_mean(context.driver, density, mesh, "θ of the written functions")
