"""Read the parts that ``_tb.dat``, ``_hr.dat`` and ``_r.dat`` have in common."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.fortran import list_input
from w90conn.formats.text import LARGEST_CELL, TextFile, complex_columns, strip_comment


def read_degeneracies(file: TextFile, count: int) -> Array:
    """Read the degeneracy of each R, passing over the rest of the last line as Fortran does."""
    values: list[float] = []
    while len(values) < count:
        line = strip_comment(file.line("the degeneracies"))
        found = list_input(line, count + 15) or file.parse(line, "the degeneracies")
        # A matrix element here would mean that degeneracies are missing.
        if not all(x.is_integer() and 1 <= x <= LARGEST_CELL for x in found):
            raise file.error(f"expected {count} positive degeneracies")
        values += found
    return np.array(values[:count], int)


def read_matrices(
    file: TextFile, what: str, n_wann: int, n_labels: int, n_columns: int, widths: Sequence[int]
) -> tuple[Array, Array]:
    """Read N² rows of ``[R] m n Re Im …`` in any order; return R and matrices (components, N, N).

    ``n_labels`` is 3 if the rows start with R, and else 0. They are checked as they arrive, so
    that a false N in the header of a compressed file costs little time or memory.
    """
    parts: list[tuple[Array, Array]] = []
    for table in filter(len, file.table_blocks(what, n_wann**2, n_columns, widths)):
        labels, pairs = table[:, :n_labels], table[:, n_labels : n_labels + 2]
        if not parts:  # a header alone must not reserve memory
            rvector, seen = np.rint(labels[0]), np.zeros(n_wann**2, np.int32)
        file.require(labels == rvector, "R changes within a block")
        indices = pairs.astype(int)
        valid = (indices == pairs) & (indices >= 1) & (indices <= n_wann)
        file.require(valid, f"a Wannier index is not 1 to {n_wann}")
        place, rows = (indices[:, 0] - 1) * n_wann + indices[:, 1] - 1, np.arange(len(table)) + 1
        is_new = seen[place] == 0
        seen[place] = rows  # of two rows with one place, only one finds its number there
        file.require(is_new & (seen[place] == rows), "this matrix element is listed twice")
        parts.append((place, complex_columns(table[:, n_labels + 2 :]).T))
    matrices = np.empty((len(parts[0][1]), n_wann**2), complex)
    for place, values in parts:
        matrices[:, place] = values
    return rvector, matrices.reshape(-1, n_wann, n_wann)


def read_labelled_blocks(
    file: TextFile, what: str, n_wann: int, n_rvectors: int, widths: Sequence[int]
) -> tuple[Array, Array]:
    """Read blocks whose rows start with R; return the R-vectors and (R, components, N, N)."""
    file.promise(n_rvectors * n_wann**2 * len(widths))
    rvectors: dict[tuple[int, ...], None] = {}
    blocks = []

    def read_block(file: TextFile) -> tuple[int, Array, Array]:
        rvector, matrices = read_matrices(file, what, n_wann, 3, len(widths), widths)
        return file.line_number, rvector, matrices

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
