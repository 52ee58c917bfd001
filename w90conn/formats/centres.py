"""Read where the Wannier centres and the atoms are, from the files that list them.

These are ``_centres.xyz``, Wannier90's log ``.wout``, and a structure in any format that ASE reads.
"""

from __future__ import annotations

import io
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.files import LARGEST_NUMBER, PathName, open_bytes
from w90conn.formats.text import TextFile, open_text
from w90conn.formats.win import BOHR

_LATTICE = re.compile(r"lattice vectors \((ang|bohr)")
_ATOM = re.compile(r"\s*\|\s*([a-z]\S*?)\s*\d+\s+-?\d*\.\d[^|]*\|([^|]*)\|")
_CENTRE = re.compile(r"\s*wf centre and spread\s*\d+\s*\(([^)]*)\)")
_FROZEN = re.compile(r"\s*\|\s*inner:.*\bto\b(.*)\(ev\)")
_WITHOUT_AXES = (
    "cif", "struct", "proteindatabank", "res", "dmol-car", "dmol-arc", "jsv", "mustem", "rmc6f"
)  # fmt: skip
_PW_INPUT = re.compile(r"^\s*&system\b", re.IGNORECASE | re.MULTILINE)
_STRUCTURE_REMEDY = "give a file with a cell that ASE reads, such as POSCAR, a .cif or a pw.x input"


@dataclass(frozen=True, eq=False)
class Centres:
    """This holds the Cartesian positions of the Wannier centres and the atoms, in Å."""

    centres: Array
    symbols: tuple[str, ...]
    atoms_cart: Array


def read_centres(path: PathName) -> Centres:
    """Read ``_centres.xyz``, which lists the Wannier centres and then the atoms."""
    with open_text(path, "write it again with 'write_xyz = true' in the .win file") as file:
        count = file.leading(file.line("the number of entries"), "the number of entries", 1)[0]
        file.comment()
        labels, rows = [], []
        while (line := file.next_line()) is not None:
            label, *words = line.split()
            labels.append(label.capitalize())
            rows.append(file.parse(" ".join(words), "a position", 3))
        # Older versions count the centres, but not the atoms that follow them.
        if count not in (len(labels), labels.count("X")):
            raise file.error(f"the file has {len(labels)} entries, and announces {count:g}")
        if "X" not in labels:
            raise file.error("there are no Wannier centres (rows labelled X)")
    is_centre, positions = np.array(labels) == "X", np.array(rows)
    symbols = tuple(label for label in labels if label != "X")
    return Centres(positions[is_centre], symbols, positions[~is_centre])


def is_from_version_4(path: PathName) -> bool:
    """Say whether Wannier90 4 wrote this ``_centres.xyz``: only it has the atoms in lower case."""
    with open_text(path, "write it again") as file:
        lines = [line.split() for line in file]
    is_wannier90s = len(lines) > 2 and "Wannier90" in lines[1]
    return is_wannier90s and any(words[0].islower() for words in lines[2:] if words)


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
                symbols, atoms = _atoms_in_log(file)
                latest = replace(latest, symbols=symbols, atoms_cart=unit * atoms)
            elif match := _FROZEN.match(line):
                frozen = file.parse(match[1], "the frozen window", 1)[0]
            elif latest and line.startswith("restarting wannier90"):
                frozen = latest.dis_froz_max  # a restart keeps the windows
            elif latest and line == "initial state":  # a new run outdates the last result
                latest = replace(latest, centres=None)
            elif latest and line == "final state":
                latest = replace(latest, centres=unit * _centres_in_log(file), dis_froz_max=frozen)
                frozen = None
        if latest is None:
            raise file.error("there are no lattice vectors, so this is not a log of Wannier90")
    return latest


def _plain(line: str) -> str:
    return " ".join(line.lower().split())


def _atoms_in_log(file: TextFile) -> tuple[tuple[str, ...], Array]:
    file.line("the atoms")
    symbols, rows = [], []
    while match := _ATOM.match(file.line("the end of the atoms").lower()):
        symbols.append(match[1].capitalize())
        rows.append(file.parse(match[2], "an atom", 3))
    return tuple(symbols), np.reshape(rows, (-1, 3))


def _centres_in_log(file: TextFile) -> Array:
    rows = []
    while match := _CENTRE.match(line := _plain(file.line("the rest of the final state"))):
        rows.append(file.parse(match[1], "a Wannier centre", 3))
    if not rows or "sum of centres" not in line:
        raise file.error("expected a Wannier centre, or their sum")
    return np.array(rows)


@dataclass(frozen=True, eq=False)
class Structure:
    """This holds a cell, with its lattice vectors as rows, and its atoms. Lengths are in Å."""

    lattice: Array
    symbols: tuple[str, ...]
    atoms_cart: Array
    has_axes: bool  # or else the file gives only lengths and angles, and ASE has chosen the axes


def read_structure(path: PathName) -> Structure:
    """Read the last structure in the file."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file; check the name", "missing-file")
    name = str(Path(path).absolute())  # ASE takes some other names for addresses of databases
    try:
        with warnings.catch_warnings(action="ignore"):
            kind, atoms = _read_with_ase(path, name)
    except InputError:
        raise
    except Exception as error:  # ASE's readers raise whatever their parsing happens to meet
        reason = " ".join(str(error).split())[:80] or type(error).__name__
        raise InputError(
            f"{path}: ASE cannot read it ({reason}); {_STRUCTURE_REMEDY}", "bad-file"
        ) from None
    lattice, positions = np.array(atoms.cell), np.array(atoms.positions)
    finite = (np.abs(np.vstack([lattice, positions])) < LARGEST_NUMBER).all()
    if not finite or abs(np.linalg.det(lattice)) < 1e-8:
        raise InputError(f"{path}: has no three-dimensional cell; {_STRUCTURE_REMEDY}", "bad-file")
    symbols = tuple(atoms.get_chemical_symbols())
    return Structure(lattice, symbols, positions, kind not in _WITHOUT_AXES)


def _read_with_ase(path: PathName, name: str) -> tuple[str, Any]:
    """Let ASE read the decoded text, so that any encoding serves, or failing that the path."""
    from ase.io import read
    from ase.io.formats import filetype, get_ioformat

    with open_bytes(path, is_text=True) as stream:
        stream.seek(0, io.SEEK_END)  # ASE unpacks files too, and has no limits of its own
    text = ""
    with suppress(InputError), open_text(path, _STRUCTURE_REMEDY) as file:
        text = "".join(file)
    kind = "espresso-in" if _PW_INPUT.search(text) else str(filetype(name))
    if text and get_ioformat(kind).acceptsfd and not get_ioformat(kind).isbinary:
        with suppress(Exception):  # the reader may need a file beside it, such as POTCAR
            return kind, read(io.StringIO(text), format=kind)
    return kind, read(name, format=kind, do_not_split_by_at_sign=True)
