"""Read a crystal structure in any format that ASE reads."""

from __future__ import annotations

import io
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.text import LARGEST_NUMBER, PathName, open_bytes, open_text

_WITHOUT_AXES = (
    "cif", "struct", "proteindatabank", "res", "dmol-car", "dmol-arc", "jsv", "mustem", "rmc6f"
)  # fmt: skip
_PW_INPUT = re.compile(r"^\s*&system\b", re.IGNORECASE | re.MULTILINE)
_REMEDY = "give a file with a cell that ASE reads, such as POSCAR, a .cif or a pw.x input"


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
        raise InputError(f"{path}: ASE cannot read it ({reason}); {_REMEDY}", "bad-file") from None
    lattice, positions = np.array(atoms.cell), np.array(atoms.positions)
    finite = (np.abs(np.vstack([lattice, positions])) < LARGEST_NUMBER).all()
    if not finite or abs(np.linalg.det(lattice)) < 1e-8:
        raise InputError(f"{path}: has no three-dimensional cell; {_REMEDY}", "bad-file")
    symbols = tuple(atoms.get_chemical_symbols())
    return Structure(lattice, symbols, positions, kind not in _WITHOUT_AXES)


def _read_with_ase(path: PathName, name: str) -> tuple[str, Any]:
    """Let ASE read the decoded text, so that any encoding serves, or failing that the path."""
    from ase.io import read
    from ase.io.formats import filetype, get_ioformat

    with open_bytes(path, is_text=True) as stream:
        stream.seek(0, io.SEEK_END)  # ASE unpacks files too, and has no limits of its own
    text = ""
    with suppress(InputError), open_text(path, _REMEDY) as file:
        text = "".join(file)
    kind = "espresso-in" if _PW_INPUT.search(text) else str(filetype(name))
    if text and get_ioformat(kind).acceptsfd and not get_ioformat(kind).isbinary:
        with suppress(Exception):  # the reader may need a file beside it, such as POTCAR
            return kind, read(io.StringIO(text), format=kind)
    return kind, read(name, format=kind, do_not_split_by_at_sign=True)
