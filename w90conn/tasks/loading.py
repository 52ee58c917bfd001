"""From a seedname or a model, and the options, to a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from w90conn import defaults
from w90conn.driver.core import Progress
from w90conn.errors import InputError
from w90conn.facts import Fact
from w90conn.formats.text import PathName
from w90conn.model.model import Model
from w90conn.notes import warn
from w90conn.runs.centres import Centres
from w90conn.runs.inputs import Inputs
from w90conn.runs.kind import known_kind
from w90conn.runs.route import ImageRule
from w90conn.runs.run import Run, open_run
from w90conn.runs.smoothness import Smoothness
from w90conn.runs.spin import (
    DEGENERATE,
    ONE_CHANNEL,
    SPINORS,
    find_spin,
    known_spin,
    same_crystal,
    stated_spin,
)
from w90conn.tasks.settings import Options, Settings

Subject = PathName | Model


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadedModel(Model):
    """A model that remembers what its arrays cannot show: for which results it is unfit."""

    kind: Fact[str]
    centres_fact: Centres
    full_smoothness: Smoothness | None


def plain_model(model: Model) -> Model:
    return Model(**{field.name: getattr(model, field.name) for field in fields(Model)})


def load_run(
    subject: Subject,
    settings: Settings,
    progress: Progress | None = None,
    rule: ImageRule | None = None,
) -> Run:
    run = _without_spin(subject, settings, progress, rule)
    if run.route:
        spin, sibling = find_spin(run.route.inputs, run.model, run.kind, settings.spin)
        return replace(run, spin=spin, sibling=sibling)
    return replace(run, spin=stated_spin(settings.spin)) if settings.spin else run


def load_channels(
    subjects: Sequence[Subject], settings: Settings, progress: Progress
) -> list[tuple[Settings, Run]]:
    """The two spin channels of a collinear run, each with its own settings."""
    counts = settings.occupied if isinstance(settings.occupied, tuple) else [settings.occupied] * 2
    own = [replace(settings, occupied=count, tol=settings.tol / 2) for count in counts]
    # Two runs given together are spin channels, whatever their names are.
    runs = [_without_spin(subject, settings, progress) for subject in subjects]
    names = " and ".join(run.name for run in runs)
    if any(run.win.spinors for run in runs) or settings.spin in (SPINORS, DEGENERATE):
        raise InputError(
            f"{names}: a run with spinors, or a spin-degenerate one, holds both spins already; "
            "for a series, use 'sweep'"
        )
    up, down = (run.model for run in runs)
    if not np.allclose(up.lattice, down.lattice, atol=1e-3) or not same_crystal(
        *(r.win for r in runs)
    ):
        raise InputError(
            f"{names}: the cells or the atoms differ, so these are not two channels of one "
            "crystal; for a series, use 'sweep'",
            "mismatch",
        )
    spin = known_spin(ONE_CHANNEL, "the two seednames")
    return [
        (x, replace(run, spin=spin, sibling=other.name if other.route else None))
        for x, run, other in zip(own, runs, runs[::-1], strict=True)
    ]


def _without_spin(
    subject: Subject, settings: Settings, progress: Progress | None, rule: ImageRule | None = None
) -> Run:
    if not isinstance(subject, Model):
        rule = rule or ImageRule(settings.tie_tolerance)
        inputs = Inputs.of(
            subject,
            progress,
            structure=settings.structure,
            centres=settings.centres,
            stated_kind=settings.model_kind,
        )
        return open_run(inputs, settings.source, settings.positions, rule)
    if settings.structure or settings.centres:
        raise InputError("structure and centres complete a run's files; a Model has its own")
    if settings.positions not in (None, "centres") or settings.source != "auto":
        raise InputError("source and positions choose among files; pass them to load_model")
    run = Run.of_model(plain_model(subject))
    if isinstance(subject, LoadedModel):
        run = replace(
            run,
            kind=subject.kind,
            centres=subject.centres_fact,
            full_smoothness=subject.full_smoothness,
        )
    if settings.model_kind:
        run = replace(run, kind=known_kind(settings.model_kind, "--model-kind"))
    if settings.positions:
        points = Model.from_arrays(
            subject.lattice, subject.rvectors, subject.hamiltonian, centres=subject.centres
        )
        run = replace(run, model=points, positions="centres")
    return run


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
    run = _without_spin(seedname, Settings.from_options(options), None)
    run.centres.settled(run.name, lambda rival: rival is not None)
    for caution in run.cautions:
        warn(caution)
    return LoadedModel(
        **vars(run.model),
        kind=run.kind,
        centres_fact=run.centres,
        full_smoothness=run.smoothness(run.model.n_wann),
    )
