"""From a seedname or a model to a run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from w90conn import defaults
from w90conn.errors import InputError
from w90conn.facts import MODEL_KIND, SPIN, Fact
from w90conn.formats.files import PathName
from w90conn.formats.seed import find_seed
from w90conn.formats.wt import WtFields
from w90conn.model.changes.pairing import Sigma
from w90conn.model.changes.record import Changes
from w90conn.model.images import ImageRule
from w90conn.model.model import Model, as_points, plain_model
from w90conn.model.places import same_crystal
from w90conn.model.vacuum import find_extent
from w90conn.notes import Progress, warn
from w90conn.runs.changes import changed_run
from w90conn.runs.facts.kind import STATED
from w90conn.runs.facts.spin import (
    DEGENERATE,
    ONE_CHANNEL,
    SPINORS,
    UNKNOWN,
    find_spin,
    stated_spin,
)
from w90conn.runs.files.inputs import Inputs
from w90conn.runs.files.keywords import unused_keywords
from w90conn.runs.reopen import RunFiles
from w90conn.runs.routes.base import Route
from w90conn.runs.routes.choice import open_run
from w90conn.runs.run import LEFT_OUT, NOT_IN_THE_FILES, Run
from w90conn.runs.sigma import find_sigma

Subject = PathName | Model
_USUAL_GAP = 0.5  # eV; enough to tell a slab from a stack before the bands are known


@dataclass(frozen=True)
class LoadOptions:
    """The options that bear on how a model is loaded."""

    source: str = "auto"
    positions: str | None = None
    structure: PathName | None = None
    centres: PathName | None = None
    tie_tolerance: float = defaults.TIE_TOLERANCE
    spin: str | None = None
    model_kind: str | None = None
    no_fields: bool = False


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class LoadedModel(Model):
    """A model that remembers what its files told: its spin, filling, mesh and fitness."""

    told: Run  # without the files themselves
    find_sigma: Callable[[str | None], Sigma]


def load_run(
    subject: Subject,
    options: LoadOptions,
    progress: Progress | None = None,
    rule: ImageRule | None = None,
) -> Run:
    if isinstance(subject, Model):
        return _of_model(subject, options)
    return _open(subject, options, progress, rule)[0]


def load_channels(
    subjects: Sequence[Subject], options: LoadOptions, progress: Progress
) -> list[Run]:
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


def load_without_files(seedname: PathName, options: LoadOptions) -> Model:
    """Load the model of a run, with all the facts that can later refuse it a result."""
    run, route = _open(seedname, options, None, None)
    run.centres.settled(run.name, lambda rival: rival is not None)
    for caution in run.cautions:
        warn(caution)
    smoothness = RunFiles(run, options.tie_tolerance, route).smoothness(run.model.n_wann)
    run = replace(run, mesh_data=None, images=None)
    # A position matrix that was left out cannot be fetched later.
    defect = NOT_IN_THE_FILES if run.position_defect == LEFT_OUT else run.position_defect
    told = replace(
        run,
        seed=None,
        full_smoothness=smoothness,
        position_defect=defect,
        position_choices=(),
        stated_fields=WtFields(),  # the model gets them now
        cautions=(),
    )
    model = LoadedModel(**vars(run.model), told=told, find_sigma=partial(find_sigma, run))
    changes = changed_run(replace(run, model=model)).changes
    return changes.for_the_user() if changes else model


def _open(
    seedname: PathName, options: LoadOptions, progress: Progress | None, rule: ImageRule | None
) -> tuple[Run, Route]:
    seed, given = (
        find_seed(seedname),
        {"structure": options.structure, "given centres": options.centres},
    )
    named = {kind: Path(path) for kind, path in given.items() if path is not None}
    inputs = Inputs(replace(seed, files=seed.files | named), progress, options.model_kind)
    rule = rule or ImageRule(options.tie_tolerance)
    run, route = open_run(inputs, options.source, options.positions, rule)
    spin, sibling = run.spin, None  # an export states it
    if options.spin or spin.value == UNKNOWN:
        spin, sibling = find_spin(route.inputs, run.model, run.kind, options.spin)
    unused = tuple(unused_keywords(route.inputs, has_spinors=spin.value == SPINORS))
    run = replace(run, spin=spin, sibling=sibling, unused=unused)
    if (wt := route.inputs.wt) is None:
        return run, route
    if options.no_fields:
        names = dict.fromkeys(wt.fields + wt.film.fields)
        unused += tuple(f"{name}, by --no-fields" for name in names)
        return replace(run, stated_film=wt.film.without_fields(), unused=unused), route
    stated, film = wt.crystal_fields, wt.film
    if stated.electric:
        vacuum = find_extent(run.model, run.model, _USUAL_GAP, run.mesh).normals
        # A slab is its own film, and must not get the field twice.
        film = film.without_electric_fields() if vacuum[:, stated.axis].any() else film
    shifts = "Add_Zeeman_Field, which only shifts the two spins of a model without SOC"
    unused += (shifts,) * bool(stated.zeeman and stated.doubles_the_bands)
    return replace(run, stated_fields=stated, stated_film=film, unused=unused), route


def _of_model(model: Model, options: LoadOptions) -> Run:
    if options.structure or options.centres:
        raise InputError("structure and centres complete a run's files; a Model has its own")
    if options.positions not in (None, "centres") or options.source != "auto":
        raise InputError("source and positions choose among files; pass them to load_model")
    run, changes = Run.of_model(plain_model(model)), Changes.of(model)
    if isinstance(origin := changes.origin, LoadedModel):
        run = replace(origin.told, model=run.model)
    if changes.words or isinstance(origin, LoadedModel):
        run = replace(run, changes=changes)
    if options.model_kind:
        run = replace(run, kind=Fact.known(MODEL_KIND, options.model_kind, STATED))
    if options.positions:
        run = replace(run, model=_as_points(model), positions="centres")
        if run.changes:
            points = _as_points(changes.without_fields)
            run = replace(run, changes=replace(changes, without_fields=points))
    return replace(run, spin=stated_spin(options.spin)) if options.spin else run


def _as_points(model: Model) -> Model:
    points = as_points(model, model.centres)
    return replace(points, symbols=model.symbols, atoms_cart=model.atoms_cart)
