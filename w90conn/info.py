"""What the files of a run hold: as a description, or as a model."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from w90conn.arrays import Array, mesh_axes, product_points
from w90conn.driver.checkpoint import Checkpoint
from w90conn.driver.core import on_root, open_driver
from w90conn.errors import W90ConnError
from w90conn.formats.files import PathName
from w90conn.model.model import Model
from w90conn.notes import warn
from w90conn.options import FileOptions, Options, Settings, shows_file_options, shows_options
from w90conn.pipeline.bands import spectrum_of, with_filling
from w90conn.pipeline.evidence import BandsOnPath, band_path, bands_on_path, provenance
from w90conn.pipeline.job import Context, run_task
from w90conn.pipeline.load import load, read_run
from w90conn.pipeline.symmetry import fit_group
from w90conn.results.base import Result, assemble, quantity, record
from w90conn.runs.load import Subject, model_with_its_run
from w90conn.runs.run import Run
from w90conn.zone.scan import BandRanges

_SAMPLES = 24


@record
class Breaking:
    """The point operations that the bands have on the ab initio mesh, with any time reversal.

    Between its points they change an energy by this much: in the lower bands, and at the gap.
    """

    n_symmetries: int | None = quantity()
    symmetry_breaking: float | None = quantity("eV")
    symmetry_breaking_at_gap: float | None = quantity("eV")


def symmetry_breaking(context: Context, run: Run) -> Breaking | None:
    """Measure how far interpolation breaks the symmetry, if the ab initio mesh is known."""
    model, mesh, n_occupied = run.model, run.mesh, run.filling.value if run.filling else None
    if mesh is None or (group := fit_group(run, context.settings)) is None:
        return None
    kpoints, rotations = np.random.default_rng(0).random((_SAMPLES, 3)), group.rotations()
    has_gap = bool(n_occupied and n_occupied < model.n_wann)
    if n_occupied and has_gap:  # half of the samples crowd where the mesh has its smallest gap
        points = product_points(mesh_axes(mesh))
        lowest = points[np.diff(model.bands(points))[:, n_occupied - 1].argmin()]
        kpoints[::2] = lowest + (kpoints[::2] - 0.5) / mesh
    energies = model.bands(kpoints @ rotations)
    changes, count = np.abs(energies - energies[0]), n_occupied or 0
    at_the_gap = changes[..., max(0, count - 2) : count + 2].max()
    return Breaking(
        n_symmetries=len(rotations),
        symmetry_breaking=float(changes[:, group.misfits.trusted(energies[0])].max()),
        symmetry_breaking_at_gap=float(at_the_gap) if has_gap else None,
    )


@record
class InfoResult(BandsOnPath, Breaking, Result):
    """What a run holds. Gap i lies above band ``gap_bands[i]``; ``n_occupied`` may be None."""

    command = "info"

    files_found: tuple[str, ...] = ()
    mp_grid: Array | None = quantity()
    n_rvectors: int = 0
    symbols: tuple[str, ...] = ()
    atoms_cart: Array = quantity("Å")
    centres: Array = quantity("Å")
    band_ranges: Array = quantity("eV")  # (n_wann, 2), on a coarse mesh
    gap_bands: Array = quantity()
    gap_edges: Array = quantity("eV")  # (gaps, 2)
    gap_direct: Array = quantity("eV")  # on a coarse mesh


@shows_options
def describe(subject: Subject, **options: Unpack[Options]) -> InfoResult:
    """Describe what the files of a run hold, without computing θ.

    Returns
    -------
    InfoResult
        The cell and the centres in Å, and the bands and gaps in eV. Direct gaps come from a coarse
        mesh, so the true ones may be smaller.
    """

    def work(context: Context) -> InfoResult:
        run = load(context, subject)
        spectrum, path = spectrum_of(context, run), band_path(run)
        bands = BandRanges(spectrum)
        try:
            run = with_filling(context, run, spectrum)
        except W90ConnError as error:
            warn(str(error))
        energies = spectrum.energies(path.kpoints @ spectrum.compact.basis.T)
        return assemble(
            InfoResult,
            [
                provenance(context, run),
                symmetry_breaking(context, run),
                bands_on_path(path, energies),
            ],
            files_found=tuple(map(str, run.seed.files.values())) if run.seed else (),
            mp_grid=None if run.mesh is None else np.array(run.mesh),
            n_rvectors=len(run.model.rvectors),
            symbols=run.model.symbols,
            atoms_cart=run.model.atoms_cart,
            centres=run.model.centres,
            band_ranges=np.column_stack([bands.lowest, bands.highest]),
            gap_bands=np.array([gap.n_below for gap in bands.gaps], int),
            gap_edges=np.reshape([(gap.bottom, gap.top) for gap in bands.gaps], (-1, 2)),
            gap_direct=np.array([gap.direct for gap in bands.gaps]),
        )

    return run_task(work, options, [subject])


@shows_file_options
def load_model(seedname: PathName, **options: Unpack[FileOptions]) -> Model:
    """Load the model of a Wannier90 or ABACUS run, read and checked as the commands do it.

    Returns
    -------
    Model
        H(R) in eV and r(R) in Å, with the Wigner–Seitz images applied. It remembers what the
        files say of the spin, the filling and the mesh, and for which results they are unfit.

    Raises
    ------
    InputError
        A file is missing or damaged, or two files contradict each other.
    """
    settings = Settings.from_options(options)

    def work() -> Model:
        with open_driver(None, Checkpoint(None), None) as driver:
            return model_with_its_run(read_run(Context(driver, settings), seedname))

    return on_root(None, work)
