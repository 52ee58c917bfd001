"""What the files of a run hold: as a description, or as a model for use without them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from w90conn import defaults
from w90conn.accuracy.symmetry import symmetry_breaking
from w90conn.arrays import Array
from w90conn.driver.core import Driver
from w90conn.errors import W90ConnError
from w90conn.formats.text import PathName
from w90conn.model.model import Model
from w90conn.notes import warn
from w90conn.pipeline.evidence import provenance
from w90conn.pipeline.job import run_task
from w90conn.pipeline.problem import Problem
from w90conn.pipeline.settings import Options, Settings
from w90conn.quantities.curves import band_path, path_fields
from w90conn.results.base import Result, quantity
from w90conn.runs.load import Subject, load_without_files
from w90conn.zone.bands.gaps import BandRanges


@dataclass(frozen=True, eq=False, kw_only=True)
class InfoResult(Result):
    """Gap i lies above band ``gap_bands[i]``. ``n_occupied`` is None if nothing tells."""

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
    # The point operations, with any time reversal, that the bands have on the ab initio mesh; and
    # the largest change of an energy under them between its points.
    n_symmetries: int | None = quantity()
    symmetry_breaking: float | None = quantity("eV")
    symmetry_breaking_at_gap: float | None = quantity("eV")
    path_distances: Array = quantity("1/Å", in_json=False)
    path_labels: tuple[str, ...] = quantity(in_json=False)
    path_ticks: Array = quantity("1/Å", in_json=False)
    path_energies: Array = quantity("eV", in_json=False)


def describe(subject: Subject, **options: Unpack[Options]) -> InfoResult:
    """What the files of a run hold, without computing θ.

    Returns
    -------
    InfoResult
        The cell and the centres in Å, and the bands and gaps in eV. Direct gaps come from a coarse
        mesh, so the true ones may be smaller.
    """

    def work(driver: Driver, settings: Settings) -> InfoResult:
        problem = Problem.load(driver, settings, subject)
        run, bands, path = problem.run, BandRanges(problem.spectrum), band_path(problem)
        try:
            found = provenance(problem)
        except W90ConnError as error:
            found = provenance(problem, with_filling=False)
            warn(str(error))
        found["unused"] += run.fields
        if breaking := symmetry_breaking(problem, found["n_occupied"]):
            names = "n_symmetries", "symmetry_breaking", "symmetry_breaking_at_gap"
            found |= dict(zip(names, breaking, strict=True))
        return InfoResult(
            **found,
            **path_fields(path),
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
            path_energies=problem.spectrum.energies(path.kpoints @ problem.compact.basis.T),
        )

    return run_task(work, options, [subject])


def load_model(
    seedname: PathName,
    *,
    source: str = "auto",
    positions: str | None = None,
    tie_tolerance: float = defaults.TIE_TOLERANCE,
    structure: PathName | None = None,
    centres: PathName | None = None,
    no_fields: bool = False,
) -> Model:
    """The interpolated model of a Wannier90 run, read and checked as the commands do it.

    The arguments are the shared options of the same names, in ``docs/commands.md``.

    Returns
    -------
    Model
        H(R) in eV and r(R) in Å, with the Wigner–Seitz images applied. It does not remember the
        run's spin or Fermi level, but does remember for which results the files are unfit.

    Raises
    ------
    InputError
        A file is missing or damaged, or two files contradict each other.
    """
    options = Options(
        source=source,
        positions=positions,
        tie_tolerance=tie_tolerance,
        structure=structure,
        centres=centres,
        no_fields=no_fields,
    )
    return load_without_files(seedname, Settings.from_options(options).for_loading)
