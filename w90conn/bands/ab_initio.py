"""The ab initio energies at the places where a path meets the mesh."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.bloch import read_eig
from w90conn.formats.win import PathSegment, read_win
from w90conn.notes import hold_warnings, warn
from w90conn.runs.run import Run

_ON_THE_PATH = 1e-4  # reduced; k-points are often typed with five digits


def energies_on_path(
    run: Run, cell: Array, segments: Sequence[PathSegment], ticks: Array
) -> tuple[Array, Array] | tuple[None, None]:
    """Return the distances along the path and the energies there, if the files hold them.

    The path is reduced in the lattice vectors ``cell``, of which a slab has only two.
    """
    files = run.seed.files if run.seed else {}
    if run.is_changed or not {"eig", "win"} <= set(files):
        return None, None
    try:
        with hold_warnings():  # the run has given them already
            win, energies = read_win(files["win"]), read_eig(files["eig"])
        if win.kpoints is None or win.lattice is None or len(win.kpoints) != len(energies):
            raise InputError(f"{files['win']}: does not list the k-points of {files['eig']}")
    except InputError as error:
        warn(f"the ab initio energies are left out: {error}")
        return None, None
    mesh, met = win.kpoints @ np.rint(cell @ np.linalg.inv(win.lattice)).T % 1, {}
    for i, (_, first, _, last) in enumerate(segments):
        start, end = first[: len(cell)], last[: len(cell)]
        low, high, step = np.minimum(start, end), np.maximum(start, end), end - start
        cells = [np.arange(np.floor(a) - 1, b + 1) for a, b in zip(low, high, strict=True)]
        points = mesh[:, None] + np.stack(np.meshgrid(*cells), -1).reshape(-1, len(cell)) - start
        parts = (points @ step / (step @ step + 1e-30)).clip(0, 1)
        is_met = np.abs(points - parts[..., None] * step).max(axis=2) < _ON_THE_PATH
        for k, part in zip(np.nonzero(is_met)[0], parts[is_met], strict=True):
            distance = ticks[i] + part * (ticks[i + 1] - ticks[i])
            met[round(distance, 3), k] = distance
    order = sorted(met)
    return np.array([met[key] for key in order]), energies[[k for _, k in order]]
