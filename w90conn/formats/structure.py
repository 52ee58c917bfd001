"""A crystal structure in any format that ASE reads."""

from __future__ import annotations

import io
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.text import LARGEST_NUMBER, PathName, open_text

_REMEDY = "give a file with a cell that ASE reads, such as POSCAR, a .cif or a pw.x input"


@dataclass(frozen=True, eq=False)
class Structure:
    """Lengths in Å; the lattice vectors are rows."""

    lattice: Array
    symbols: tuple[str, ...]
    atoms_cart: Array


def read_structure(path: PathName) -> Structure:
    """The last structure in the file."""
    from ase.io import read
    from ase.io.formats import filetype, get_ioformat

    if not Path(path).is_file():
        raise InputError(f"{path}: no such file; check the name", "missing-file")
    name = str(Path(path).absolute())  # ASE takes some other names for addresses of databases
    try:
        with warnings.catch_warnings(action="ignore"):
            kind = filetype(name)
            if get_ioformat(kind).acceptsfd and not get_ioformat(kind).isbinary:
                with open_text(path, _REMEDY) as file:
                    atoms = read(io.StringIO("".join(file)), format=kind)
            else:
                atoms = read(name, format=kind, do_not_split_by_at_sign=True)
    except InputError:
        raise
    except Exception as error:  # ASE's readers raise whatever their parsing happens to meet
        reason = " ".join(str(error).split())[:80] or type(error).__name__
        raise InputError(f"{path}: ASE cannot read it ({reason}); {_REMEDY}", "bad-file") from None
    lattice, positions = np.array(atoms.cell), np.array(atoms.positions)
    finite = (np.abs(np.vstack([lattice, positions])) < LARGEST_NUMBER).all()
    if not finite or abs(np.linalg.det(lattice)) < 1e-8:
        raise InputError(f"{path}: has no three-dimensional cell; {_REMEDY}", "bad-file")
    return Structure(lattice, tuple(atoms.get_chemical_symbols()), positions)
