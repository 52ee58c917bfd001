"""``seedname_centres.xyz``: Wannier centres, then atoms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.text import PathName, open_text


@dataclass(frozen=True, eq=False)
class Centres:
    """Cartesian positions in Å."""

    centres: Array
    symbols: tuple[str, ...]
    atoms_cart: Array


def read_centres(path: PathName) -> Centres:
    with open_text(path, "write it again with 'write_xyz = true' in the .win file") as file:
        (count,) = file.integers("the number of entries", 1)
        file.comment()
        labels, rows = [], []
        for entry in range(1, count + 1):
            label, *words = file.line(f"entry {entry} of {count}").split()
            labels.append(label.capitalize())
            rows.append(file.parse(" ".join(words), "a position", 3))
        file.end()
        if "X" not in labels:
            raise file.error("there are no Wannier centres (rows labelled X)")
    is_centre, positions = np.array(labels) == "X", np.array(rows)
    symbols = tuple(label for label in labels if label != "X")
    return Centres(positions[is_centre], symbols, positions[~is_centre])
