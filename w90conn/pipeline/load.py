"""From what the user names to the run that a calculation works on."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import format_mesh
from w90conn.errors import InputError
from w90conn.formats.seed import find_seed
from w90conn.model.images import ImageRule
from w90conn.model.lattice import same_crystal
from w90conn.model.model import Model
from w90conn.pipeline.bands import require_places
from w90conn.pipeline.downfold import downfolded_run
from w90conn.pipeline.films import cut_films, film_run, require_cut_to_suit
from w90conn.pipeline.job import Context
from w90conn.pipeline.prepare import prepare
from w90conn.runs.load import Subject, load_run
from w90conn.runs.run import Run


def load(context: Context, subject: Subject) -> Run:
    """Return the run that a calculation is asked for: read, prepared, and cut if it is a film."""
    return as_asked(context, read_run(context, subject))


def read_run(context: Context, subject: Subject, rule: ImageRule | None = None) -> Run:
    if not isinstance(subject, Model) and "abacus" in (seed := find_seed(subject)).files:
        return downfolded_run(context, seed)
    return load_run(subject, context.settings, context.driver.progress, rule)


def as_asked(context: Context, given: Run) -> Run:
    """Prepare a run that was just read, and cut the film that the settings ask for, if any."""
    if not (context.settings.has_a_cut or context.settings.needs_a_film):
        return prepare(context, given)
    require_places(given)
    films = cut_films(context, given)
    require_cut_to_suit(context, films)
    if not films.thicknesses:
        raise InputError(
            "--miller, --cut, top, bottom and --electric-field are for films; give "
            "--layers N or --cells N"
        )
    return film_run(context, films, films.only_thickness)


def require_no_film(context: Context, task: str) -> None:
    if context.settings.has_a_cut or context.settings.needs_a_film:
        raise InputError(
            f"{task} cuts no film, so leave out --cells and the other options of films"
        )


def by_mesh(runs: list[Run]) -> list[Run]:
    """Sort runs of one crystal by their ab initio meshes, which must differ."""
    counts: dict[int, Run] = {}
    for run in runs:
        if run.mesh is None or run.downfolding:
            raise InputError(f"{run.name}: has no ab initio mesh; give Wannier90 runs")
        if not same_crystal(run.model, runs[0].model):
            raise InputError(
                f"{run.name} and {runs[0].name}: the cells or the atoms differ; give runs that "
                "differ only in their mesh, or use 'sweep' for a series of structures",
                "mismatch",
            )
        if (twin := counts.setdefault(int(np.prod(run.mesh)), run)) is not run:
            raise InputError(
                f"{twin.name} and {run.name}: have equally many k-points "
                f"({format_mesh(run.mesh)}); give each mesh once"
            )
    return [counts[n] for n in sorted(counts)]
