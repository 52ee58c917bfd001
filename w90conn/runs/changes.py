"""A run with a larger cell and with fields: those of its ``wt.in``, and then the user's."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.wt import heights_in_a_slab
from w90conn.model.changes import Z_AXIS, Changes, supercell_matrix
from w90conn.model.model import Model
from w90conn.model.onsite import places_of_atoms
from w90conn.model.vacuum import without_vacuum_images
from w90conn.runs.run import Run
from w90conn.runs.sigma import find_sigma
from w90conn.spelling import Field


def changed_run(
    run: Run,
    repeats: tuple[int, ...] | None = None,
    fields: tuple[Field, ...] = (),
    spin_order: str | None = None,
    axis: Array = Z_AXIS,
) -> Run:
    """Add a supercell and fields. An exchange field of one number points along ``axis``."""
    changes = run.changes or _stated_changes(run)
    if repeats:
        flat = without_vacuum_images(changes.without_fields, run.mesh)
        changes = replace(changes, without_fields=flat).repeated(supercell_matrix(repeats))
    for field in (x for x in fields if not x.is_on_a_face):
        if field.where.lower() != "all":
            _require_places(run, field)
        changes = changes.with_field(field, axis)
    return with_changes(run.bare, changes.with_sigma(spin_order))


def with_changes(origin: Run, changes: Changes[Model]) -> Run:
    """Return the run that a record of changes makes of one that is as its files give it."""
    if not changes.words:
        return replace(origin, changes=changes)
    clues, cells = origin.filling_clues, changes.n_cells
    clues = replace(
        clues,
        exported_count=clues.exported_count and cells * clues.exported_count,
        counts=tuple(replace(x, value=cells * x.value) for x in clues.counts),
        projections=clues.projections if cells == 1 else None,
    )
    # The overlaps and the ab initio energies know nothing of a field, or of another cell.
    return replace(
        origin,
        model=changes.applied(),
        changes=changes,
        origin=origin,
        mesh=None if changes.matrices else origin.mesh,
        mesh_data=None,
        filling_clues=clues,
    )


def _stated_changes(run: Run) -> Changes[Model]:
    """Start the record of a run that was just read, with the fields of its ``wt.in``."""
    changes = Changes.start(run.model, partial(find_sigma, replace(run, mesh_data=None)))
    stated = run.stated_fields
    if any(stated.zeeman) and not stated.doubles_the_bands:
        field = Field("exchange", "all", stated.zeeman)
        words = f"{field.describe(Z_AXIS)} on all functions, from wt.in's Add_Zeeman_Field"
        changes = changes.with_exchange(np.array(stated.zeeman), words)
    for electric in stated.electric:
        model = changes.without_fields
        places = places_of_atoms(model)
        atoms = model.atoms_cart if model.symbols else places
        heights = heights_in_a_slab(model.lattice, stated.axis, atoms, places)
        changes = changes.with_potentials(electric.energies(heights - stated.zero), str(electric))
    return changes


def _require_places(run: Run, field: Field) -> None:
    if run.cell_from is None or not run.has_listed_centres:
        raise InputError(
            f"{run.name}: the files do not say where the functions are, so --{field.kind} {field} "
            "cannot be placed; give the cell with --structure FILE, and the centres with --centres",
            "missing-file",
        )
