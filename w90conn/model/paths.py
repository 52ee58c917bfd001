"""Lay paths through the Brillouin zone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from ase.cell import Cell
from ase.dft.kpoints import parse_path_string

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.win import PathSegment
from w90conn.model.lattice import reciprocal

# ASE's own tolerance takes a cell that was typed with three decimals for a less symmetric one.
_TYPED_CELL = 2e-3


@dataclass(frozen=True, eq=False)
class KPath:
    kpoints: Array  # (k, 3), reduced
    distances: Array  # (k,), 1/Å; a jump between segments takes none
    labels: tuple[str, ...]
    ticks: Array  # the distance of each label


def special_segments(
    lattice: Array, letters: str | None = None, *, in_plane: bool = False
) -> list[PathSegment]:
    """Return ASE's path for this lattice, or the one that ``letters`` spell, as in ``GXW,LG``.

    With ``in_plane`` it is that of the first two vectors, and has Γ inside rather than at its ends.
    """
    if in_plane:  # ASE wants the plane to be that of x and y
        lattice = np.pad(np.linalg.cholesky(lattice[:2] @ lattice[:2].T), (0, 1))
    try:
        standard = Cell(lattice).bandpath(
            npoints=0, pbc=(True, True, not in_plane), eps=_TYPED_CELL
        )
        spelled, points = standard.path, standard.special_points
    except (RuntimeError, ValueError, AssertionError):  # ASE cannot classify every cell
        spelled = "XGY" if in_plane else "XGY,GZ"
        points = dict(zip("GXYZ", np.vstack([np.zeros(3), np.eye(3) / 2]), strict=True))
    if in_plane and (loop := parse_path_string(spelled)[0])[0] == loop[-1] == "G":
        spelled = "".join([loop[-2], *loop[:-1]]) + spelled.removeprefix("".join(loop))
    text = (letters or spelled).replace("Γ", "G").replace("|", ",")
    try:
        runs = parse_path_string("".join(c for c in text if c not in " -"))
    except (ValueError, IndexError):
        runs = [[text]]
    if not all(len(run) > 1 and set(run) <= set(points) for run in runs):
        raise InputError(
            f"--path {letters}: join two or more of this cell's special points "
            f"({', '.join(points)}), as in {spelled}"
        )
    return [(a, points[a], b, points[b]) for run in runs for a, b in pairwise(run)]


def sample_path(lattice: Array, segments: Sequence[PathSegment], n_points: int) -> KPath:
    """Sample a path at about ``n_points`` evenly spaced points, with every corner among them."""
    to_cart = reciprocal(lattice)
    lengths = [float(np.linalg.norm((end - start) @ to_cart)) for _, start, _, end in segments]
    ticks = np.cumsum([0, *lengths])
    kpoints, distances, labels = [], [], [segments[0][0]]
    for i, (first, start, last, end) in enumerate(segments):
        joined = i > 0 and np.allclose(start, segments[i - 1][3])
        if labels[-1] != first:
            labels[-1] += f"|{first}"
        labels.append(last)
        steps = max(1, round(n_points * lengths[i] / (ticks[-1] + 1e-30)))
        t = np.linspace(0, 1, steps + 1)[int(joined) :]
        kpoints.append(start + np.outer(t, end - start))
        distances.append(ticks[i] + t * lengths[i])
    return KPath(np.vstack(kpoints), np.concatenate(distances), tuple(labels), ticks)
