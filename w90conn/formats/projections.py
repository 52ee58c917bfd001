"""Read the ``projections`` block of a ``.win`` file: where each Wannier function started."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.fortran import fortran_floats

# The orbitals of each l, in the order of mr. A negative l is a set of hybrids.
_NAMES = {
    0: ["s"],
    1: ["pz", "px", "py"],
    2: ["dz2", "dxz", "dyz", "dx2-y2", "dxy"],
    3: ["fz3", "fxz2", "fyz2", "fz(x2-y2)", "fxyz", "fx(x2-3y2)", "fy(3x2-y2)"],
}
_SETS = {"s": 0, "p": 1, "d": 2, "f": 3, "sp": -1, "sp2": -2, "sp3": -3, "sp3d": -4, "sp3d2": -5}
_NAMES |= {
    ell: [f"{name}-{mr + 1}" for mr in range(1 - ell)] for name, ell in _SETS.items() if ell < 0
}
_ORBITALS = {name: (ell, mr) for ell, names in _NAMES.items() for mr, name in enumerate(names, 1)}
_SPINS = re.compile(r"\(([ud,]+)\)")


@dataclass(frozen=True, eq=False)
class Projection:
    """A projection is one trial orbital, with Wannier90's numbers l (``ell``) and ``mr``."""

    centre: Array  # (3,), Å
    ell: int
    mr: int
    is_down: bool = False  # the spin, along its own axis


def parse_projections(
    lines: Sequence[str],
    lattice: Array,
    atoms: Sequence[tuple[str, Array]],
    *,
    spinors: bool,
    length_unit: float,
) -> tuple[Projection, ...]:
    """Return one entry for each column of ``.amn``, with up and down next to each other.

    There are none if a line is ``random`` or cannot be understood: the projections are only
    evidence, and Wannier90 has already judged them.
    """
    found: list[Projection] = []
    try:
        for line in lines:
            text = re.sub(r"\s|\[.*\]", "", line.lower())
            spins = _SPINS.search(text)
            letters = "u" if not spinors else spins[1] if spins else "ud"
            site, orbitals = _SPINS.sub("", text).split(":")[:2]
            found += [
                Projection(centre, ell, mr, spin == "d")
                for centre in _sites(site, lattice, atoms, length_unit)
                for ell, mr in sorted(set(_orbitals(orbitals)))
                for spin in "ud"
                if spin in letters
            ]
    except (ValueError, KeyError):
        return ()
    return tuple(found)


def names_single_spins(lines: Sequence[str]) -> bool:
    """Tell whether any line asks for one spin alone, with ``(u)`` or ``(d)``."""
    return any(re.search(r"\(\s*[ud]\s*\)", line.lower()) for line in lines)


def tilted_spin_axis(lines: Sequence[str]) -> str | None:
    """Return the first spin axis other than +z, as it is written, such as ``[1,0,0]``."""
    for axis in re.findall(r"\[.*?\]", "\n".join(lines)):
        with suppress(ValueError):
            x, y, z = fortran_floats(axis[1:-1])
            if np.hypot(x, y) < 1e-3 * z:
                continue
        return str(axis)
    return None


def _sites(
    text: str, lattice: Array, atoms: Sequence[tuple[str, Array]], length_unit: float
) -> list[Array]:
    if text.startswith(("c=", "f=")):
        point = np.array(fortran_floats(text[2:])).reshape(3)
        if not np.isfinite(point).all():
            raise ValueError(text)
        return [point * length_unit if text[0] == "c" else point @ lattice]
    if not (sites := [position for label, position in atoms if label.lower() == text]):
        raise KeyError(text)
    return sites


def _orbitals(text: str) -> Iterator[tuple[int, int]]:
    for group in filter(None, text.split(";")):
        if group.startswith("l="):
            ell, _, listed = group[2:].partition(",mr=")
            every = range(1, len(_NAMES[int(ell)]) + 1)
            yield from ((int(ell), int(mr)) for mr in (listed.split(",") if listed else every))
            continue
        for name in filter(None, group.split(",")):
            names = _NAMES[_SETS[name]] if name in _SETS else [name]
            yield from (_ORBITALS[single] for single in names)
