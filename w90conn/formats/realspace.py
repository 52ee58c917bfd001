"""Read and write the matrices between Wannier functions, and read the list of their images.

``_tb.dat`` holds the cell, H(R) and r(R). ``_hr.dat`` holds H(R) alone, ``_r.dat`` holds r(R), and
``_wsvec.dat`` lists the images of each matrix element.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import IO

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.files import INDEX_PACKING, LARGEST_CELL, SPARSE_PACKING, PathName
from w90conn.formats.fortran import list_input
from w90conn.formats.text import TextFile, complex_columns, open_text, strip_comment

_R = "a lattice vector R"
_Block = tuple[int, Sequence[float], Array]  # the line of its R, that R, and the matrices
_WSVEC_REMEDY = "it is written with _tb.dat or _hr.dat: run Wannier90 again with 'restart = plot'"


@dataclass(frozen=True, eq=False)
class Tb:
    """This holds H(R) and r(R) as printed: not divided by the degeneracies, and without images."""

    comment: str
    lattice: Array  # (3, 3), rows, Å
    rvectors: Array  # (R, 3)
    degeneracies: Array  # (R,)
    hamiltonian: Array  # (R, N, N), eV
    position: Array | None  # (R, 3, N, N), Å; None if the file has no position blocks


def read_tb(path: PathName) -> Tb:
    """Read ``_tb.dat``, with or without its position blocks."""
    remedy = "write it again with 'write_tb = true' in the .win file"
    with open_text(path, remedy, SPARSE_PACKING) as file:
        comment = file.comment()
        first = file.numbers("a lattice vector")
        if len(first) != 3:
            raise file.error("expected a lattice vector (is this an _hr.dat file, renamed?)")
        lattice = np.vstack([first, file.table("the lattice", 2, 3)])
        if abs(np.linalg.det(lattice)) < 1e-8:
            raise file.error("the lattice vectors are not independent")
        n_wann, n_rvectors = _read_counts(file)
        degeneracies = _read_degeneracies(file, n_rvectors)
        rvectors: dict[tuple[int, ...], None] = {}
        hamiltonian: list[Array] = []
        position: list[Array] = []

        def read_block(
            file: TextFile, what: str, n_columns: int, first: str | None = None
        ) -> _Block:
            rvector = file.parse(first, _R, 3) if first else file.integers(_R, 3)
            return (
                file.line_number,
                rvector,
                _read_matrices(file, what, n_wann, 0, n_columns, ())[1],
            )

        read = partial(read_block, what="H(R)", n_columns=4)
        for line, rvector, block in file.records(read, n_rvectors):
            _add_rvector(file, rvectors, rvector, line)
            hamiltonian.append(block[0])
        if first_line := file.next_line():
            read = partial(read_block, what="r(R)", n_columns=8)
            blocks = chain([read(file, first=first_line)], file.records(read, n_rvectors - 1))
            for (line, rvector, block), expected in zip(blocks, rvectors, strict=True):
                if tuple(rvector) != expected:
                    raise file.error(f"expected the position block of R = {expected}", line)
                position.append(block)
        file.end()
    cells, r = np.array(list(rvectors)), np.array(position) if position else None
    return Tb(comment, lattice, cells, degeneracies, np.array(hamiltonian), r)


def write_tb(path: PathName, tb: Tb) -> None:
    n_wann = tb.hamiltonian.shape[-1]
    columns, rows = np.divmod(np.arange(n_wann**2), n_wann)
    with open(path, "w", encoding="utf-8") as file:
        file.write(f" {tb.comment}\n")
        np.savetxt(file, tb.lattice, "%24.16f")
        _write_counts(file, n_wann, tb.degeneracies)
        positions = [] if tb.position is None else [tb.position]
        for blocks in (tb.hamiltonian[:, None], *positions):
            layout = ("%5d%5d  " + " %18.11E" * 2 * blocks.shape[1] + "\n") * n_wann**2
            for rvector, block in zip(tb.rvectors, blocks, strict=True):
                values = np.ascontiguousarray(block[:, rows, columns].T, complex).view(float)
                file.write("\n{:5d} {:4d} {:4d}\n".format(*rvector))
                file.write(layout % tuple(np.column_stack([rows + 1, columns + 1, values]).flat))


@dataclass(frozen=True, eq=False)
class Hr:
    """This holds H(R) as printed: not divided by the degeneracies, and without images."""

    comment: str
    rvectors: Array  # (R, 3)
    degeneracies: Array  # (R,)
    hamiltonian: Array  # (R, N, N), eV


def read_hr(path: PathName) -> Hr:
    """Read ``_hr.dat``."""
    remedy = "write it again with 'write_hr = true' in the .win file"
    with open_text(path, remedy, SPARSE_PACKING) as file:
        comment = file.comment()
        n_wann, n_rvectors = _read_counts(file)
        degeneracies = _read_degeneracies(file, n_rvectors)
        rvectors, blocks = _read_labelled_blocks(
            file, "H(R)", n_wann, n_rvectors, [5] * 5 + [12] * 2
        )
    return Hr(comment, rvectors, degeneracies, blocks[:, 0])


def write_hr(path: PathName, hr: Hr) -> None:
    """Write H(R) with twelve decimals, so that a symmetrised model stays symmetric."""
    n_wann = hr.hamiltonian.shape[-1]
    columns, rows = np.divmod(np.arange(n_wann**2), n_wann)
    with open(path, "w", encoding="utf-8") as file:
        file.write(f" {hr.comment}\n")
        _write_counts(file, n_wann, hr.degeneracies)
        for rvector, block in zip(hr.rvectors, hr.hamiltonian[:, rows, columns], strict=True):
            line = "{:5d}{:5d}{:5d}".format(*rvector) + "%5d%5d %18.12f %18.12f\n"
            table = np.column_stack([rows + 1, columns + 1, block.real, block.imag])
            file.write(line * len(table) % tuple(table.flat))


@dataclass(frozen=True, eq=False)
class R:
    """This holds r(R) as printed. Its degeneracies are those of ``_hr.dat``."""

    rvectors: Array  # (R, 3)
    position: Array  # (R, 3, N, N), Å


def read_r(path: PathName) -> R:
    """Read ``_r.dat``, as Wannier90 3 and later write it."""
    remedy = "write it again with 'write_rmn = true' in the .win file, with Wannier90 3 or later"
    with open_text(path, remedy, SPARSE_PACKING) as file:
        file.comment()
        n_wann, n_rvectors = _read_counts(file)
        return R(*_read_labelled_blocks(file, "r(R)", n_wann, n_rvectors, [5] * 5 + [12] * 6))


@dataclass(frozen=True, eq=False)
class Wsvec:
    """Element i, ``elements[i]`` = (R, m, n), has the next ``counts[i]`` of ``shifts``.

    m and n start at 0. The header says whether the run used images at all, and whether
    they are ``applied`` in its matrices already.
    """

    use_ws_distance: bool
    applied: bool
    elements: Array  # (elements, 5)
    counts: Array  # (elements,)
    shifts: Array  # (counts.sum(), 3)


def read_wsvec(path: PathName) -> Wsvec:
    """Read ``_wsvec.dat``."""
    with open_text(path, _WSVEC_REMEDY, INDEX_PACKING) as file:
        header = re.sub(r"[\s.]", "", file.comment().lower())
        numbers = np.concatenate(
            [np.zeros(0, np.int32), *(_integers(file, b) for b in file.blocks())]
        )
        values, starts, place = numbers.data, [], 0
        while place + 5 < len(numbers) and values[place + 5] > 0:
            starts.append(place)
            place += 6 + 3 * values[place + 5]
        if place > len(numbers) or not starts or place < len(numbers) <= place + 5:
            raise file.error("the file ends in the middle of an element")
    if place < len(numbers):
        raise _error_at(path, place + 5, "expected a positive number of images")
    heads = np.array(starts)[:, None] + np.arange(6)
    records = numbers[heads]
    if (bad := (records[:, 3:5] < 1).any(axis=1)).any():
        raise _error_at(path, starts[bad.argmax()], "a Wannier index is not positive")
    is_shift = np.ones(len(numbers), bool)
    is_shift[heads] = False
    flags = "use_ws_distance=f" not in header, "write_ndegen_applied=t" in header
    elements = records[:, :5] - np.array([0, 0, 0, 1, 1], np.int32)
    return Wsvec(*flags, elements, records[:, 5], numbers[is_shift].reshape(-1, 3))


def _read_counts(file: TextFile) -> list[int]:
    return file.counts("Wannier functions") + file.counts("lattice vectors")


def _write_counts(file: IO[str], n_wann: int, degeneracies: Array) -> None:
    file.write(f"{n_wann:12d}\n{len(degeneracies):12d}\n")
    for start in range(0, len(degeneracies), 15):
        np.savetxt(file, degeneracies[None, start : start + 15], "%4d")


def _read_degeneracies(file: TextFile, count: int) -> Array:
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


def _read_matrices(
    file: TextFile, what: str, n_wann: int, n_labels: int, n_columns: int, widths: Sequence[int]
) -> tuple[Array, Array]:
    """Read N² rows of ``[R] m n Re Im …`` in any order; return R and matrices (components, N, N).

    ``n_labels`` is 3 if the rows start with R, and else 0. They are checked as they arrive, so
    that a false N in the header of a compressed file costs little time or memory.
    """
    parts: list[tuple[Array, Array]] = []
    for table in file.table_blocks(what, n_wann**2, n_columns, widths):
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


def _read_labelled_blocks(
    file: TextFile, what: str, n_wann: int, n_rvectors: int, widths: Sequence[int]
) -> tuple[Array, Array]:
    """Read blocks whose rows start with R; return the R-vectors and (R, components, N, N)."""
    rvectors: dict[tuple[int, ...], None] = {}
    blocks = []

    def read_block(file: TextFile) -> tuple[int, Array, Array]:
        rvector, matrices = _read_matrices(file, what, n_wann, 3, len(widths), widths)
        return file.line_number, rvector, matrices

    for line, rvector, block in file.records(read_block, n_rvectors):
        _add_rvector(file, rvectors, rvector, line)
        blocks.append(block)
    file.end()
    return np.array(list(rvectors)), np.array(blocks)


def _add_rvector(
    file: TextFile, seen: dict[tuple[int, ...], None], values: Sequence[float] | Array, line: int
) -> None:
    rvector = tuple(int(x) for x in values)
    if rvector in seen:
        raise file.error(f"R = {rvector} is listed twice", line)
    if max(map(abs, rvector)) > LARGEST_CELL:
        raise file.error(f"R = {rvector} is more than {LARGEST_CELL} cells away", line)
    seen[rvector] = None


def _integers(file: TextFile, lines: list[str]) -> Array:
    with suppress(ValueError, OverflowError):
        joined = " ".join(lines).replace("\n", " ") + " 0"  # the zero keeps it from being empty
        values = np.loadtxt([joined], np.int32, comments=None, ndmin=1)[:-1]
        if (np.abs(values, dtype=float) <= LARGEST_CELL).all():
            file.line_number += len(lines)
            return values
    words = []
    for line in lines:
        file.line_number += 1
        row = file.parse(line, "whole numbers") if line.strip() else []
        if not all(x.is_integer() and abs(x) <= LARGEST_CELL for x in row):
            raise file.error(f"expected whole numbers up to {LARGEST_CELL}")
        words += row
    return np.array(words, np.int32)


def _error_at(path: PathName, index: int, problem: str) -> InputError:
    """Return the error for the line that holds the number at ``index`` after the header."""
    with open_text(path, _WSVEC_REMEDY, INDEX_PACKING) as file:
        for line in islice(file, 1, None):
            index -= len(line.split())
            if index < 0:
                break
        return file.error(problem)
