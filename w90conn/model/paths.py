"""Lay paths through the Brillouin zone."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from os import PathLike
from typing import Any

import numpy as np
from ase.cell import Cell
from ase.dft.kpoints import parse_path_string

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.lists import name_coordinates, read_kpoints
from w90conn.formats.win import PathSegment
from w90conn.model.lattice import reciprocal

# ASE's own tolerance takes a cell that was typed with three decimals for a less symmetric one.
_TYPED_CELL = 2e-3
_FARTHEST = 1e3  # the largest reduced coordinate of a path
_STARTS_A_NUMBER = re.compile(r"(^|[\s,|])[-+−]?[\d.]")


@dataclass(frozen=True, eq=False)
class KPath:
    kpoints: Array  # (k, 3), reduced
    distances: Array  # (k,), 1/Å; a jump between segments takes none
    labels: tuple[str, ...]
    ticks: Array  # the distance of each label


@dataclass(frozen=True, eq=False)
class Zone:
    """The zone of a crystal, a plane or a line, in which the user names k-points and paths.

    A plane is that of the first two vectors of ``lattice``, and a line that of the first.
    """

    lattice: Array
    dimensions: int = 3
    from_run: Array | None = None  # for a slab: takes a k-point of its run into the plane

    @property
    def widths(self) -> list[int]:
        """List the numbers of coordinates that a k-point may be given with."""
        return [self.dimensions, *[3] * (self.from_run is not None)]

    def points(self, given: Any) -> Array:
        """Return the k-points (n, 3) of an array or of a file."""
        if isinstance(given, str | PathLike):
            given = read_kpoints(given, self.widths)
        with suppress(ValueError, TypeError):
            points = np.asarray(given, float)
            if points.ndim < 2:
                points = points.reshape((-1, 1) if self.dimensions == 1 else (1, -1))
            if points.ndim == 2 and points.size and np.isfinite(points).all():
                if points.shape[1] == self.dimensions:
                    return np.pad(points, ((0, 0), (0, 3 - self.dimensions)))
                if points.shape[1] in self.widths:
                    return np.matmul(points, self.from_run)  # type: ignore[arg-type]
        raise InputError(f"kpoints must be finite, with {name_coordinates(self.widths)} for each")

    def segments(self, path: Any = None) -> list[PathSegment]:
        """Return ASE's path, or one that is given by letters, by coordinates or as a list.

        Letters are written as in ``GXW,LG``, and coordinates as in ``G, M 1/2 0 | 0.1 0, G``.
        """
        spelled, points = self._special_points()
        if path is None or (isinstance(path, str) and not _STARTS_A_NUMBER.search(path)):
            return _by_letters(path or spelled, spelled, points)
        text = path if isinstance(path, str) else _as_text(path)
        runs = [[self._corner(x, points) for x in run.split(",")] for run in text.split("|")]
        segments = [(*start, *end) for run in runs for start, end in pairwise(run)]
        if min(map(len, runs)) < 2 or any(np.allclose(p, q) for _, p, _, q in segments):
            raise InputError(f"--path {text}: join two or more different points with commas")
        return segments

    def _special_points(self) -> tuple[str, dict[str, Array]]:
        """Return ASE's path and points. In a plane the path has Γ inside, not at its ends."""
        lattice, in_plane = self.lattice, self.dimensions == 2
        plain = dict(zip("GXYZ", np.vstack([np.zeros(3), np.eye(3) / 2]), strict=True))
        if self.dimensions == 1:
            return "GX", {name: plain[name] for name in "GX"}
        if in_plane:  # ASE wants the plane to be that of x and y
            lattice = np.pad(np.linalg.cholesky(lattice[:2] @ lattice[:2].T), (0, 1))
        try:
            standard = Cell(lattice).bandpath(
                npoints=0, pbc=(True, True, not in_plane), eps=_TYPED_CELL
            )
            spelled, points = standard.path, standard.special_points
        except (RuntimeError, ValueError, AssertionError):  # ASE cannot classify every cell
            spelled, points = "XGY" if in_plane else "XGY,GZ", plain
        if in_plane and (loop := parse_path_string(spelled)[0])[0] == loop[-1] == "G":
            spelled = "".join([loop[-2], *loop[:-1]]) + spelled.removeprefix("".join(loop))
        return spelled, points

    def _corner(self, text: str, special: dict[str, Array]) -> tuple[str, Array]:
        """Read a special point, or coordinates that may follow a name."""
        words = text.replace("Γ", "G").split()
        name = words.pop(0) if words and not _STARTS_A_NUMBER.match(words[0]) else ""
        if not words and name in special:
            return name, special[name]
        with suppress(ValueError, ZeroDivisionError, InputError):
            parts = (x.replace("−", "-").partition("/") for x in words)
            values = [float(above) / float(below if bar else 1) for above, bar, below in parts]
            if len(values) in self.widths and np.abs(values).max() <= _FARTHEST:
                unnamed = f"({' '.join(f'{x:.3g}' for x in values)})" if any(values) else "G"
                return name or unnamed, self.points([values])[0]
        raise InputError(
            f"--path: {text.strip()!r} is no point; between commas, give "
            f"{name_coordinates(self.widths)} with or without a name, or one of "
            f"{', '.join(special)}"
        )


def special_segments(lattice: Array, *, in_plane: bool = False) -> list[PathSegment]:
    """Return ASE's path for this lattice, or for the plane of its first two vectors."""
    return Zone(lattice, 2 if in_plane else 3).segments()


def across_the_zone(end: Array) -> list[PathSegment]:
    """Return the path of a chain or an edge. It has both signs of k, since they may differ."""
    return [("−½", -end, "G", 0 * end), ("G", 0 * end, "½", end)]


def _by_letters(letters: str, usual: str, points: dict[str, Array]) -> list[PathSegment]:
    text = letters.replace("Γ", "G").replace("|", ",")
    try:
        runs = parse_path_string("".join(c for c in text if c not in " -"))
    except (ValueError, IndexError):
        runs = [[text]]
    if not all(len(run) > 1 and set(run) <= set(points) for run in runs):
        raise InputError(
            f"--path {letters}: join two or more of this cell's special points "
            f"({', '.join(points)}), as in {usual}; or give coordinates"
        )
    return [(a, points[a], b, points[b]) for run in runs for a, b in pairwise(run)]


def _as_text(value: Any, separator: str = ", ") -> str:
    """Spell a list of points, of which each is a name, coordinates, or a pair of those."""
    if isinstance(value, str) or not np.iterable(value):
        return str(value)
    return separator.join(_as_text(x, " ") for x in value).replace(", |, ", "|")


def listed_path(lattice: Array, kpoints: Array) -> KPath:
    """Take k-points as they are listed, with no labels."""
    steps = np.linalg.norm(np.diff(kpoints, axis=0) @ reciprocal(lattice), axis=1)
    return KPath(kpoints, np.cumsum([0.0, *steps]), (), np.zeros(0))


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
