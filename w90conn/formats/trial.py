"""Read trial orbitals as people type them, in lines of ``trial wannier Re [Im [R1 R2 R3]]``."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, unique_rows
from w90conn.formats.text import LARGEST_CELL, PathName, open_text, strip_comment

_REMEDY = "each line is 'trial wannier Re Im', with 'R1 R2 R3' after it for another cell"


def read_trial(path: PathName, n_wann: int) -> tuple[Array, Array]:
    """Read the cells (n_cells, 3) and coefficients (n_cells, n_wann, n_trial), as written."""
    rows = {}
    with open_text(path, _REMEDY) as file:
        for line in file:
            if not (text := strip_comment(line)):
                continue
            values = file.typed(text, "a coefficient")
            if len(values) not in (3, 4, 7):
                raise file.error(f"found {len(values)} numbers, not 3, 4 or 7")
            values += [0.0] * (7 - len(values))
            label = (*values[:2], *values[4:])
            if not all(x.is_integer() and abs(x) <= LARGEST_CELL for x in label):
                raise file.error("indices and cells must be whole numbers")
            if not all(1 <= x <= n_wann for x in values[:2]):
                raise file.error(f"trial and Wannier indices run from 1 to {n_wann}")
            if label in rows:
                raise file.error("this coefficient is given twice")
            rows[label] = complex(*values[2:4])
        if not rows:
            raise file.error("there are no coefficients")
        labels = np.array(list(rows), int)
        cells, place = unique_rows(labels[:, 2:])
        coefficients = np.zeros((len(cells), n_wann, labels[:, 0].max()), complex)
        coefficients[place, labels[:, 1] - 1, labels[:, 0] - 1] = list(rows.values())
        if not (used := coefficients.any(axis=(0, 1))).all():
            raise file.error(f"trial orbital {used.argmin() + 1} has no coefficient")
    return cells, coefficients
