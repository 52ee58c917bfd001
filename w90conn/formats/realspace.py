"""What ``_tb.dat``, ``_hr.dat`` and ``_r.dat`` have in common."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.fortran import list_input
from w90conn.formats.text import LARGEST_CELL, TextFile, complex_columns, strip_comment


def read_degeneracies(file: TextFile, count: int) -> Array:
    """As in Fortran's list input, the rest of the last line is passed over."""
    values: list[float] = []
    while len(values) < count:
        line = strip_comment(file.line("the degeneracies"))
        found = list_input(line, count + 15) or file.parse(line, "the degeneracies")
        # A matrix element here would mean that degeneracies are missing.
        if not all(x.is_integer() and 1 <= x <= LARGEST_CELL for x in found):
            raise file.error(f"expected {count} positive degeneracies")
        values += found
    return np.array(values[:count], int)


def index_matrices(file: TextFile, table: Array, n_wann: int) -> Array:
    """Rows of ``m n Re Im …``, in any order, as matrices of shape (components, N, N)."""
    indices = table[:, :2].astype(int)
    valid = (indices == table[:, :2]) & (indices >= 1) & (indices <= n_wann)
    file.require(valid, f"a Wannier index is not 1 to {n_wann}")
    place = (indices[:, 0] - 1) * n_wann + indices[:, 1] - 1
    file.require(np.bincount(place)[place] == 1, "this matrix element is listed twice")
    matrices = np.empty(((table.shape[1] - 2) // 2, n_wann**2), complex)
    matrices[:, place] = complex_columns(table[:, 2:]).T
    return matrices.reshape(-1, n_wann, n_wann)


def read_labelled_blocks(
    file: TextFile, what: str, n_wann: int, n_rvectors: int, widths: Sequence[int]
) -> tuple[Array, Array]:
    """Blocks whose every row starts with R: the R-vectors, and (R, components, N, N)."""
    file.promise(n_rvectors * n_wann**2 * len(widths))
    rvectors: dict[tuple[int, ...], None] = {}
    blocks = []

    def read_block(file: TextFile) -> tuple[int, Array, Array]:
        table = file.table(what, n_wann**2, len(widths), widths)
        file.require(table[:, :3] == np.rint(table[0, :3]), "R changes within a block")
        return file.line_number, table[0, :3].copy(), index_matrices(file, table[:, 3:], n_wann)

    for line, rvector, block in file.records(read_block, n_rvectors):
        add_rvector(file, rvectors, rvector, line)
        blocks.append(block)
    file.end()
    return np.array(list(rvectors)), np.array(blocks)


def add_rvector(
    file: TextFile, seen: dict[tuple[int, ...], None], values: Sequence[float] | Array, line: int
) -> None:
    rvector = tuple(int(x) for x in values)
    if rvector in seen:
        raise file.error(f"R = {rvector} is listed twice", line)
    if max(map(abs, rvector)) > LARGEST_CELL:
        raise file.error(f"R = {rvector} is more than {LARGEST_CELL} cells away", line)
    seen[rvector] = None
