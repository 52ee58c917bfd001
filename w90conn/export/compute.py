"""Writing a model, or its occupied projected Wannier functions, as a ``_tb.dat`` file."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Unpack

import numpy as np

from w90conn import __version__
from w90conn.arrays import Array, format_mesh
from w90conn.errors import InputError, W90ConnError
from w90conn.export.occupied_model import occupied_model
from w90conn.formats.files import PathName
from w90conn.formats.realspace import Hr, Tb, write_hr, write_tb
from w90conn.formats.seed import split_suffix
from w90conn.model.model import Model
from w90conn.notes import warn
from w90conn.options import CUT_OPTIONS, Options, shows_options
from w90conn.pipeline.bands import (
    fill_bands,
    require_more_than_centres,
    require_positions,
    spectrum_of,
    with_filling,
    with_filling_if_any,
)
from w90conn.pipeline.evidence import gauge_evidence, provenance
from w90conn.pipeline.gauge import find_natural_gauge
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import load
from w90conn.results.base import CertifiedResult, assemble, quantity, record
from w90conn.results.outputs import EXPORT, check_output, files_of, writing
from w90conn.runs.inferred import AB_INITIO, UNKNOWN
from w90conn.runs.load import Subject
from w90conn.runs.reopen import find_smoothness
from w90conn.runs.run import Run
from w90conn.runs.terms import (
    FOLDED_MARK,
    MESH_MARK,
    MISSED_MARK,
    NO_CRYSTAL_MARK,
    OCCUPIED_MARK,
    SPIN_MARK,
    atoms_remark,
)
from w90conn.spelling import require_choice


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
    is_sure, words = (
        run.spin.value != UNKNOWN and not run.spin.rivals,
        run.changes.words if run.changes else (),
    )
    done = ["symmetrised"] * bool(run.averaging) + [x for x in words if x[0] != "σ"]
    return [SPIN_MARK + run.spin.value] * is_sure + done


def _export_all(context: Context, run: Run, paths: list[Path]) -> ExportResult:
    settings = context.settings
    if not run.is_exact and run.seed and run.positions != "equivariant" and not settings.positions:
        warn(
            f"there are no overlaps, so the position matrix is '{run.positions}', not the "
            "equivariant one"
        )
    fill = (
        with_filling_if_any if settings.fermi is None else with_filling
    )  # a metal is exported too
    run = fill(context, run, spectrum_of(context, run))
    remarks = [f"positions {run.positions}", *_changes(run)]
    if run.mesh and run.kind.value == AB_INITIO:
        remarks.append(MESH_MARK + " ".join(map(str, run.mesh)))
    if run.filling:
        remarks.append(f"{OCCUPIED_MARK}{run.filling.value}")
    if not _stands_for_a_crystal_if_filled(context, run):
        remarks.append(NO_CRYSTAL_MARK)
    written = _write(paths, run.model, remarks, run.model)
    return assemble(ExportResult, [written, provenance(context, run)], functions="all")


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
