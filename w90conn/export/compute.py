"""Writing a model, or its occupied projected Wannier functions, as a ``_tb.dat`` file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np

from w90conn import __version__
from w90conn.arrays import Array, format_mesh
from w90conn.driver.core import Driver
from w90conn.errors import InputError, W90ConnError
from w90conn.export.occupied_model import occupied_model
from w90conn.films.cut import Cut, Films
from w90conn.formats.files import PathName
from w90conn.formats.realspace import Hr, Tb, write_hr, write_tb
from w90conn.formats.seed import split_suffix
from w90conn.model.model import Model
from w90conn.notes import warn
from w90conn.options import Options, shows_options
from w90conn.pipeline.evidence import certificate, provenance
from w90conn.pipeline.fitness import require_more_than_centres
from w90conn.pipeline.job import run_task
from w90conn.pipeline.problem import Problem
from w90conn.pipeline.settings import Settings, require_choice
from w90conn.results.base import CertifiedResult, Result, assemble, quantity, record
from w90conn.results.outputs import EXPORT, check_output, files_of, writing
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.runs.facts.spin import UNKNOWN
from w90conn.runs.files.terms import (
    FOLDED_MARK,
    MESH_MARK,
    MISSED_MARK,
    NO_CRYSTAL_MARK,
    OCCUPIED_MARK,
    SPIN_MARK,
)
from w90conn.runs.load import Subject
from w90conn.runs.support import require_smooth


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
    layers: int | None = None,
    cells: int | None = None,
    miller: Sequence[int] | None = None,
    cut: float | None = None,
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
    film = Cut(layers, cells, miller, cut)
    chosen = functions or ("all" if film.is_given or options.get("symmetrise") else "occupied")

    def work(driver: Driver, settings: Settings) -> ExportResult:
        require_choice("functions", chosen, ("occupied", "all"))
        problem = Problem.load_for_positions(driver, settings, subject)
        paths = [
            Path(path),
            *[Path(_stem(path) + "_hr.dat")] * (settings.symmetrise and chosen == "all"),
        ]
        _check_destination(paths[0], problem)
        write = _export_all if chosen == "all" else _export_occupied
        if not film.is_given:
            return write(problem, paths, _changes(provenance(problem, with_filling=False)))
        films = Films(problem, film)
        if len(films.thicknesses) != 1:
            raise InputError("a film is written with one thickness; give --layers N or --cells N")
        (n_layers,), levels = films.thicknesses, films.stack.levels
        shape = f"film of {n_layers} layers on {levels.miller}, cut at {levels.cuts[0]:.4f}"
        written = write(films.problem(n_layers), paths, [shape, *_changes(films.provenance())])
        return assemble(ExportResult, [written, films.provenance()])

    return run_task(
        work, options, [subject], chosen, *[film] * film.is_given, cuts_films=film.is_given
    )


def _changes(origin: Result) -> list[str]:
    """List in words the spin, where it is sure, and what was done to the run's own model."""
    is_sure = origin.spin != UNKNOWN and not origin.facts["spin"]["rivals"]
    done = ["symmetrised"] * bool(origin.symmetrised) + [x for x in origin.fields if x[0] != "σ"]
    return [SPIN_MARK + origin.spin] * is_sure + done


def _export_all(problem: Problem, paths: list[Path], changes: list[str]) -> ExportResult:
    run, settings = problem.run, problem.settings
    if not run.is_exact and run.seed and run.positions != "equivariant" and not settings.positions:
        warn(
            f"there are no overlaps, so the position matrix is '{run.positions}', not the "
            "equivariant one"
        )
    remarks, has_filling = [f"positions {run.positions}", *changes], False
    if run.mesh and run.kind.value == AB_INITIO:
        remarks.append(MESH_MARK + " ".join(map(str, run.mesh)))
    try:
        remarks.append(f"{OCCUPIED_MARK}{problem.n_occupied}")
        has_filling = True
    except W90ConnError:  # a metal is exported too, but not a filling that was given wrongly
        if settings.occupied is not None or settings.fermi is not None:
            raise
    try:
        require_smooth(
            run, problem.bare.files.smoothness(problem.bare.run.model.n_wann), run.model.n_wann
        )
        require_more_than_centres(problem, run.model.n_wann)
    except W90ConnError:
        remarks.append(NO_CRYSTAL_MARK)
    written = _write(paths, run.model, remarks)
    origin = provenance(problem, with_filling=has_filling)
    return assemble(ExportResult, [written, origin], functions="all")


def _export_occupied(problem: Problem, paths: list[Path], changes: list[str]) -> ExportResult:
    require_more_than_centres(problem, problem.n_occupied)
    found = occupied_model(problem)
    accuracy = "exact positions" if found.converged else "positions not converged"
    remarks = [accuracy, *changes, f"{OCCUPIED_MARK}{problem.n_occupied}"]
    if not found.carries_theta:
        remarks.append(f"{MISSED_MARK}{found.theta_shift:.2g} rad")
        warn(
            f"θ of the written functions is off by {found.theta_shift:.2g} rad, because the "
            f"{format_mesh(found.mesh)} mesh is too coarse for them; the file is marked so. Leave "
            "out --mesh, raise --max-points, or use --functions all"
        )
    return assemble(
        ExportResult,
        [_write(paths, found.model, remarks), certificate(problem)],
        converged=found.converged,
        n_kpoints=found.n_points,
        mesh=np.array(found.mesh),
        tail=found.tail,
        centres_error=found.centres_error,
        theta_shift=found.theta_shift,
    )


def _stem(path: PathName) -> str:
    return re.sub(r"(_tb)?(\.dat)?$", "", str(path), count=1)


def _write(paths: list[Path], model: Model, remarks: list[str]) -> ExportResult:
    """Write the ``_tb.dat``, and the ``_hr.dat`` if there is a second path."""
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


def _check_destination(path: Path, problem: Problem) -> None:
    parts = split_suffix(path)
    own = (
        problem.run.seed and parts and Path(parts[0]).resolve() == Path(problem.run.name).resolve()
    )
    if own or any(path.exists() and path.samefile(name) for name in problem.run.files):
        raise InputError(
            f"{path}: belongs to the run being read; choose another name with -o", "cannot-write"
        )
    check_output(path, EXPORT)
    # A _tb.dat would be read in place of another run's own Hamiltonian.
    check_output(Path(_stem(path) + "_hr.dat"), EXPORT)
