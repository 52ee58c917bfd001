"""From a seedname or a model to a run, and from that to one with a supercell and fields."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.facts import MODEL_KIND, SPIN, Fact
from w90conn.formats.files import PathName
from w90conn.formats.seed import find_seed
from w90conn.formats.wt import heights_in_a_slab
from w90conn.model.changes import Z_AXIS, Changes, places_of_atoms, supercell_matrix
from w90conn.model.images import ImageRule
from w90conn.model.lattice import same_crystal
from w90conn.model.model import Model, changes_of
from w90conn.model.terms import as_points, have_same_arrays
from w90conn.model.vacuum import find_extent, without_vacuum_images
from w90conn.notes import Progress, warn
from w90conn.options import Settings
from w90conn.runs.inferred import (
    AB_INITIO,
    DEGENERATE,
    ONE_CHANNEL,
    SPINORS,
    STATED,
    UNKNOWN,
    find_spin,
    stated_spin,
)
from w90conn.runs.inputs import Inputs, unused_keywords
from w90conn.runs.reopen import find_smoothness
from w90conn.runs.routes.choice import open_run
from w90conn.runs.run import LEFT_OUT, NOT_IN_THE_FILES, FillingClues, Run
from w90conn.runs.sigma import find_sigma
from w90conn.spelling import Field

Subject = PathName | Model
_USUAL_GAP = 0.5  # eV; enough to tell a slab from a stack before the bands are known


def load_run(
    subject: Subject,
    options: Settings,
    progress: Progress | None = None,
    rule: ImageRule | None = None,
) -> Run:
    if isinstance(subject, Model):
        return _of_model(subject, options)
    return _of_files(subject, options, progress, rule)


def load_channels(subjects: Sequence[Subject], options: Settings, progress: Progress) -> list[Run]:
    """Load two runs as the spin channels of one collinear run, whatever their names."""
    up, down = runs = [load_run(x, replace(options, spin=None), progress) for x in subjects]
    names = f"{up.name} and {down.name}"
    if SPINORS in (up.spin.value, down.spin.value, options.spin) or options.spin == DEGENERATE:
        raise InputError(
            f"{names}: a run with spinors, or a spin-degenerate one, holds both spins already; "
            "for a series, use 'sweep'"
        )
    if not same_crystal(up.model, down.model):
        raise InputError(
            f"{names}: the cells or the atoms differ, so these are not two channels of one "
            "crystal; for a series, use 'sweep'",
            "mismatch",
        )
    spin = Fact.known(SPIN, ONE_CHANNEL, "the two seednames")
    return [
        replace(run, spin=spin, sibling=other.name if other.seed else None)
        for run, other in zip(runs, runs[::-1], strict=True)
    ]


def model_with_its_run(run: Run) -> Model:
    """Return the model of a run that was just read. It carries all that the files have told."""
    run.centres.settled(run.name, lambda rival: rival is not None)
    for caution in run.cautions:
        warn(caution)
    told = replace(run, full_smoothness=find_smoothness(run, run.model.n_wann))
    if run.position_defect == LEFT_OUT:  # a model cannot fetch it later
        told = replace(told, position_defect=NOT_IN_THE_FILES)
    changed = changed_run(told)
    return replace(changed.model, told=told, changes=changed.changes)


def _of_files(
    seedname: PathName, options: Settings, progress: Progress | None, rule: ImageRule | None
) -> Run:
    seed, given = (
        find_seed(seedname),
        {"structure": options.structure, "given centres": options.centres},
    )
    if "abacus" in seed.files:  # which is read in the pipeline, unless it is given as one channel
        raise InputError(f"{seedname}: an ABACUS run holds both spins already; give it alone")
    named = {kind: Path(path) for kind, path in given.items() if path is not None}
    inputs = Inputs(replace(seed, files=seed.files | named), progress, options.model_kind)
    rule = rule or ImageRule(options.tie_tolerance)
    run, route = open_run(inputs, options.source, options.positions, rule)
    spin, sibling = run.spin, None  # an export states it
    if options.spin or spin.value == UNKNOWN:
        spin, sibling = find_spin(route.inputs, run.model, run.kind, options.spin)
    unused = tuple(unused_keywords(route.inputs, has_spinors=spin.value == SPINORS))
    run = replace(run, spin=spin, sibling=sibling, unused=unused, tie_tolerance=rule.tolerance)
    if (wt := route.inputs.wt) is None:
        return run
    if options.no_fields:
        names = dict.fromkeys(wt.fields + wt.film.fields)
        unused += tuple(f"{name}, by --no-fields" for name in names)
        return replace(run, stated_film=wt.film.without_fields(), unused=unused)
    stated, film = wt.crystal_fields, wt.film
    if stated.electric:
        vacuum = find_extent(run.model, run.model, _USUAL_GAP, run.mesh).normals
        # A slab is its own film, and must not get the field twice.
        film = film.without_electric_fields() if vacuum[:, stated.axis].any() else film
    shifts = "Add_Zeeman_Field, which only shifts the two spins of a model without SOC"
    unused += (shifts,) * bool(stated.zeeman and stated.doubles_the_bands)
    return replace(run, stated_fields=stated, stated_film=film, unused=unused)


def _of_model(model: Model, options: Settings) -> Run:
    if options.structure or options.centres:
        raise InputError("structure and centres complete a run's files; a Model has its own")
    if options.positions not in (None, "centres") or options.source != "auto":
        raise InputError("source and positions choose among files; pass them to load_model")
    changes = changes_of(model)
    run: Run = model.told or Run.of_model(changes.origin)
    if not have_same_arrays(run.model, changes.origin):
        run = _with_replaced_arrays(run, changes.origin)
    if options.model_kind:
        run = replace(run, kind=Fact.known(MODEL_KIND, options.model_kind, STATED))
    if options.spin:
        run = replace(run, spin=stated_spin(options.spin))
    if options.positions:
        origin, bare = (as_points(x, x.centres) for x in (changes.origin, changes.without_fields))
        defect = NOT_IN_THE_FILES if run.kind.value == AB_INITIO else None
        run = replace(run, model=origin, positions="centres", position_defect=defect)
        changes = replace(changes, origin=origin, without_fields=bare)
    # A model that is built again from the files would lack the changes.
    return with_changes(replace(run, position_choices=()) if changes.words else run, changes)


def _with_replaced_arrays(told: Run, model: Model) -> Run:
    """Keep of the files only what does not depend on the arrays, which the user has edited."""
    return replace(
        told,
        model=model,
        seed=None,
        mesh=told.mesh if model.n_wann == told.model.n_wann else None,
        mesh_data=None,
        images=None,
        downfolding=None,
        sigma=told.sigma if model.n_wann == told.model.n_wann else None,
        position_choices=(),
        filling_clues=FillingClues(),
    )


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
    for field in (x for x in fields if not x.is_on_a_surface):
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
        sure_count=clues.sure_count
        and replace(clues.sure_count, value=cells * clues.sure_count.value),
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
