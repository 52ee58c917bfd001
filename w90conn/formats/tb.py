"""Read and write ``seedname_tb.dat``, which holds the cell, H(R) and r(R)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.atomic import atomic_path
from w90conn.formats.realspace import add_rvector, read_degeneracies, read_matrices
from w90conn.formats.text import PathName, TextFile, open_text
from w90conn.formats.unpacking import SPARSE_PACKING

_R = "a lattice vector R"
_Block = tuple[int, Sequence[float], Array]  # the line of its R, that R, and the matrices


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
    remedy = "write it again with 'write_tb = true' in the .win file"
    with open_text(path, remedy, SPARSE_PACKING) as file:
        comment = file.comment()
        first = file.numbers("a lattice vector")
        if len(first) != 3:
            raise file.error("expected a lattice vector (is this an _hr.dat file, renamed?)")
        lattice = np.vstack([first, file.table("the lattice", 2, 3)])
        if abs(np.linalg.det(lattice)) < 1e-8:
            raise file.error("the lattice vectors are not independent")
        (n_wann,) = file.counts("Wannier functions")
        (n_rvectors,) = file.counts("lattice vectors")
        file.promise(4 * n_rvectors * n_wann**2)
        degeneracies = read_degeneracies(file, n_rvectors)
        rvectors: dict[tuple[int, ...], None] = {}
        hamiltonian: list[Array] = []
        position: list[Array] = []

        def read_block(
            file: TextFile, what: str, n_columns: int, first: str | None = None
        ) -> _Block:
            rvector = file.parse(first, _R, 3) if first else file.integers(_R, 3)
            return file.line_number, rvector, read_matrices(file, what, n_wann, 0, n_columns, ())[1]

        read = partial(read_block, what="H(R)", n_columns=4)
        for line, rvector, block in file.records(read, n_rvectors):
            add_rvector(file, rvectors, rvector, line)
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
    with atomic_path(path) as temporary, open(temporary, "w", encoding="utf-8") as file:
        file.write(f" {tb.comment}\n")
        np.savetxt(file, tb.lattice, "%24.16f")
        file.write(f"{n_wann:12d}\n{len(tb.rvectors):12d}\n")
        for start in range(0, len(tb.degeneracies), 15):
            np.savetxt(file, tb.degeneracies[None, start : start + 15], "%4d")
        positions = [] if tb.position is None else [tb.position]
        for blocks in (tb.hamiltonian[:, None], *positions):
            layout = ("%5d%5d  " + " %18.11E" * 2 * blocks.shape[1] + "\n") * n_wann**2
            for rvector, block in zip(tb.rvectors, blocks, strict=True):
                values = np.ascontiguousarray(block[:, rows, columns].T, complex).view(float)
                file.write("\n{:5d} {:4d} {:4d}\n".format(*rvector))
                file.write(layout % tuple(np.column_stack([rows + 1, columns + 1, values]).flat))
