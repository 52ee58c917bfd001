"""Turning ``--trial`` into trial orbitals."""

from __future__ import annotations

import h5py
import numpy as np

from w90conn.errors import InputError
from w90conn.formats.files import PathName
from w90conn.formats.lists import read_trial
from w90conn.formats.win import parse_ranges
from w90conn.model.model import Trial, some_of
from w90conn.results.base import load_result
from w90conn.runs.reopen import RunFiles


def given_trial(choice: PathName | Trial, files: RunFiles, n_occupied: int) -> Trial | None:
    """Read and check the user's trial orbitals, in the user's labels. ``auto`` gives None."""
    n_wann = files.run.model.n_wann
    if isinstance(choice, str) and choice == "auto":
        return None
    trial, name = (
        (choice, "trial")
        if isinstance(choice, Trial)
        else (_load(str(choice), files), f"--trial {choice}")
    )
    shape = np.shape(trial.coefficients)
    if (
        len(shape) != 3
        or np.shape(trial.cells) != (shape[0], 3)
        or not np.isfinite(trial.coefficients).all()
    ):
        raise InputError(
            f"{name}: needs cells (n, 3) and finite coefficients (n, n_wann, n_occupied)"
        )
    if shape[1] != n_wann:
        raise InputError(
            f"{name}: is for {shape[1]} Wannier functions, but the model has {n_wann}; use "
            "--trial auto"
        )
    if shape[2] != n_occupied:
        raise InputError(
            f"{name}: gives {shape[2]} trial orbitals for {n_occupied} occupied bands; give one "
            "for each band (as in amn:5-8 or wannier:5-8), or change --occupied"
        )
    trial = Trial(np.asarray(trial.cells, int), np.asarray(trial.coefficients, complex))
    if not trial.norms.all():
        raise InputError(f"{name}: trial orbital {trial.norms.argmin() + 1} is zero")
    return trial


def _load(choice: str, files: RunFiles) -> Trial:
    kind, colon, ranges = choice.partition(":")
    model = files.run.model
    if kind == "wannier" and colon:
        return Trial.constant(np.eye(model.n_wann)[:, _indices(choice, ranges, model.n_wann)])
    if kind == "amn":
        every = files.projections()
        return some_of(every, _indices(choice, ranges, len(every.norms))) if colon else every
    try:
        stored = h5py.is_hdf5(choice)
    except OSError:
        stored = False
    if stored:
        if (trial := load_result(choice).trial) is None:
            raise InputError(
                f"{choice}: holds no trial orbitals; use the result of one 'w90conn theta'"
            )
        return trial
    try:
        typed = Trial(*read_trial(choice, model.n_wann))
    except InputError as error:
        if error.code != "missing-file":
            raise
        raise InputError(
            f"--trial {choice}: no such file; give auto, wannier:5-8, amn, amn:5-8 or a file",
            error.code,
        ) from None
    return Trial(typed.cells, typed.coefficients / typed.norms)


def _indices(choice: str, ranges: str, count: int) -> list[int]:
    try:
        indices = parse_ranges(ranges)
    except ValueError:
        raise InputError(
            f"--trial {choice}: list the orbitals as in 1-4,7, counting from 1"
        ) from None
    if max(indices) > count or len(set(indices)) < len(indices):
        raise InputError(f"--trial {choice}: each index must be from 1 to {count}, and appear once")
    return [i - 1 for i in indices]
