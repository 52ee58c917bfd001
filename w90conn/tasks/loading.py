"""From a seedname or a model, and the options, to a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from w90conn import defaults
from w90conn.driver.core import Progress
from w90conn.errors import InputError
from w90conn.formats.text import PathName
from w90conn.model.model import Model
from w90conn.runs.inputs import Inputs
from w90conn.runs.route import ImageRule
from w90conn.runs.run import Run, open_run
from w90conn.runs.spin import (
    DEGENERATE,
    ONE_CHANNEL,
    SPINORS,
    Spin,
    find_spin,
    same_crystal,
    stated_spin,
)
from w90conn.tasks.settings import Options, Settings

Subject = PathName | Model


def load_run(
    subject: Subject,
    settings: Settings,
    progress: Progress | None = None,
    rule: ImageRule | None = None,
) -> Run:
    run = _without_spin(subject, settings, progress, rule)
    if run.route:
        return replace(run, spin=find_spin(run.route.inputs, settings.spin))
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
    spins = [
        Spin(ONE_CHANNEL, "the two seednames", other.name if other.route else None)
        for other in runs[::-1]
    ]
    return [(x, replace(run, spin=spin)) for x, run, spin in zip(own, runs, spins, strict=True)]


def _without_spin(
    subject: Subject, settings: Settings, progress: Progress | None, rule: ImageRule | None = None
) -> Run:
    if not isinstance(subject, Model):
        rule = rule or ImageRule(settings.tie_tolerance)
        inputs = Inputs.of(
            subject, progress, structure=settings.structure, centres=settings.centres
        )
        return open_run(inputs, settings.source, settings.positions, rule)
    if settings.structure or settings.centres:
        raise InputError("structure and centres complete a run's files; a Model has its own")
    if settings.positions == "centres":
        points = Model.from_arrays(
            subject.lattice, subject.rvectors, subject.hamiltonian, centres=subject.centres
        )
        return Run(points, positions="centres")
    if settings.positions or settings.source != "auto":
        raise InputError("source and positions choose among files; pass them to load_model")
    return Run(subject)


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
        run's spin or Fermi level.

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
    return _without_spin(seedname, Settings.from_options(options), None).model
