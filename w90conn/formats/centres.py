"""Read ``seedname_centres.xyz``, which lists the Wannier centres and then the atoms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.text import PathName, open_text, strip_comment


@dataclass(frozen=True, eq=False)
class Centres:
    """This holds the Cartesian positions of the Wannier centres and the atoms, in Å."""

    centres: Array
    symbols: tuple[str, ...]
    atoms_cart: Array


def read_centres(path: PathName) -> Centres:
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


def read_centre_list(path: PathName) -> Array:
    """Read centres (N, 3) in Å from an ``.xyz`` file, or from one with x, y and z on each line."""
    with open_text(path, "give x y z in Å, on one line for each function") as file:
        rows: list[list[float]] = []
        for line in file:
            words = (text := strip_comment(line)).replace(",", " ").split()
            if len(words) == 1 and not rows:
                return read_centres(path).centres
            if words:
                labelled = len(words) == 4 and words[0][0].isalpha()
                rows.append(file.typed(text.removeprefix(words[0] * labelled), "a centre", 3))
        if not rows:
            raise file.error("there are no centres")
    return np.array(rows)


def read_even_first(path: PathName) -> Array:
    """Read WannierBerri's list of centres, which has functions 0, 2, 4 … and then 1, 3, 5 …."""
    rows = read_centre_list(path)
    return rows[np.argsort(np.argsort(np.arange(len(rows)) % 2, kind="stable"))]


def is_from_version_4(path: PathName) -> bool:
    """Say whether Wannier90 4 wrote this ``_centres.xyz``: only it has the atoms in lower case."""
    with open_text(path, "write it again") as file:
        lines = [line.split() for line in file]
    is_wannier90s = len(lines) > 2 and "Wannier90" in lines[1]
    return is_wannier90s and any(words[0].islower() for words in lines[2:] if words)
