"""Read ``seedname.wout``, Wannier90's log, for the cell, the atoms and the final centres."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.text import PathName, TextFile, open_text
from w90conn.formats.win_entries import BOHR

_LATTICE = re.compile(r"lattice vectors \((ang|bohr)")
_ATOM = re.compile(r"\s*\|\s*([a-z]\S*?)\s*\d+\s+-?\d*\.\d[^|]*\|([^|]*)\|")
_CENTRE = re.compile(r"\s*wf centre and spread\s*\d+\s*\(([^)]*)\)")
_FROZEN = re.compile(r"\s*\|\s*inner:.*\bto\b(.*)\(ev\)")


@dataclass(frozen=True, eq=False)
class Wout:
    """This holds a log's results in Å and eV. ``centres`` is None if no run finished."""

    lattice: Array  # (3, 3), rows
    symbols: tuple[str, ...]
    atoms_cart: Array
    centres: Array | None = None  # (n_wann, 3), of the last "Final State"
    dis_froz_max: float | None = None


def read_wout(path: PathName) -> Wout:
    """Read the last result in a log, which has a section for each time that Wannier90 ran."""
    with open_text(path, "copy it again, or give the cell and the centres in another way") as file:
        latest: Wout | None = None
        unit, frozen = 1.0, None
        for raw in file:
            line = _plain(raw)
            if match := _LATTICE.match(line):
                unit = BOHR if match[1] == "bohr" else 1.0
                rows = [file.line("a lattice vector").lstrip()[3:] for _ in range(3)]
                lattice = unit * np.array([file.parse(row, "a lattice vector", 3) for row in rows])
                if abs(np.linalg.det(lattice)) < 1e-8:
                    raise file.error("the lattice vectors are not independent")
                if latest is None or not np.allclose(lattice, latest.lattice, atol=1e-5):
                    latest = Wout(lattice, (), np.zeros((0, 3)))
            elif latest and "site" in line and "fractional coordinate" in line:
                symbols, atoms = _atoms(file)
                latest = replace(latest, symbols=symbols, atoms_cart=unit * atoms)
            elif match := _FROZEN.match(line):
                frozen = file.parse(match[1], "the frozen window", 1)[0]
            elif latest and line.startswith("restarting wannier90"):
                frozen = latest.dis_froz_max  # a restart keeps the windows
            elif latest and line == "initial state":  # a new run outdates the last result
                latest = replace(latest, centres=None)
            elif latest and line == "final state":
                latest = replace(latest, centres=unit * _centres(file), dis_froz_max=frozen)
                frozen = None
        if latest is None:
            raise file.error("there are no lattice vectors, so this is not a log of Wannier90")
    return latest


def _plain(line: str) -> str:
    return " ".join(line.lower().split())


def _atoms(file: TextFile) -> tuple[tuple[str, ...], Array]:
    file.line("the atoms")
    symbols, rows = [], []
    while match := _ATOM.match(file.line("the end of the atoms").lower()):
        symbols.append(match[1].capitalize())
        rows.append(file.parse(match[2], "an atom", 3))
    return tuple(symbols), np.reshape(rows, (-1, 3))


def _centres(file: TextFile) -> Array:
    rows = []
    while match := _CENTRE.match(line := _plain(file.line("the rest of the final state"))):
        rows.append(file.parse(match[1], "a Wannier centre", 3))
    if not rows or "sum of centres" not in line:
        raise file.error("expected a Wannier centre, or their sum")
    return np.array(rows)
