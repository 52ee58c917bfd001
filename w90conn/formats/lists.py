"""Read the lists that people type: of k-points, of trial orbitals and of centres."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from w90conn.arrays import Array, unique_rows
from w90conn.formats.centres import read_centres
from w90conn.formats.files import LARGEST_CELL, PathName
from w90conn.formats.text import open_text


def read_kpoints(path: PathName, widths: Sequence[int] = (3,)) -> Array:
    """Read k-points that all have the same number of coordinates, which is one of ``widths``.

    A count on the first line is passed over, and so is a weight after three coordinates.
    """
    rows: list[list[float]] = []
    announced = None
    with open_text(path, f"give {name_coordinates(widths)} on each line") as file:
        for text in file.without_comments():
            values = file.typed(text, "a k-point")
            only_commas = "," in text and "." not in text
            if len(values) == 1 and announced is None and not rows and 1 not in widths:
                announced = values[0]
            elif len(values) == 4 and only_commas and np.abs(values[:3]).max() > 1:
                raise file.error("this may hold a decimal comma; write decimals with a point")
            elif len(values) <= 4 and len(values[:3]) in ([len(rows[0])] if rows else widths):
                rows.append(values[:3])
            else:
                raise file.error(f"found {len(values)} numbers")
        if not rows:
            raise file.error("there are no k-points")
        if announced not in (None, len(rows)):
            raise file.error(f"the first line announces {announced:g} k-points, not {len(rows)}")
    has_count = len(rows) > 1 and rows[0] == [len(rows) - 1]  # in a list of single coordinates
    return np.array(rows[has_count:])


def name_coordinates(widths: Sequence[int]) -> str:
    """Say how many coordinates a k-point must have."""
    counts = " or ".join(("one", "two", "three")[n - 1] for n in widths)
    return f"{counts} reduced coordinate{'s' * (max(widths) > 1)}"


def read_trial(path: PathName, n_wann: int) -> tuple[Array, Array]:
    """Read the cells (n_cells, 3) and coefficients (n_cells, n_wann, n_trial), as written."""
    rows = {}
    remedy = "each line is 'trial wannier Re Im', with 'R1 R2 R3' after it for another cell"
    with open_text(path, remedy) as file:
        for text in file.without_comments():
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


def read_centre_list(path: PathName) -> Array:
    """Read centres (N, 3) in Å from an ``.xyz`` file, or from one with x, y and z on each line."""
    with open_text(path, "give x y z in Å, on one line for each function") as file:
        rows: list[list[float]] = []
        for text in file.without_comments():
            words = text.replace(",", " ").split()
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
