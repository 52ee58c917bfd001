"""The model of a run, for use without its files."""

from __future__ import annotations

from w90conn import defaults
from w90conn.formats.text import PathName
from w90conn.model.model import Model
from w90conn.pipeline.settings import Options, Settings
from w90conn.runs.load import load_without_files


def load_model(
    seedname: PathName,
    *,
    source: str = "auto",
    positions: str | None = None,
    tie_tolerance: float = defaults.TIE_TOLERANCE,
    structure: PathName | None = None,
    centres: PathName | None = None,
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
    )
    return load_without_files(seedname, Settings.from_options(options).for_loading)
