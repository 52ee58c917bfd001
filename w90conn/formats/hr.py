"""Read ``seedname_hr.dat``, which holds H(R)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.atomic import atomic_path
from w90conn.formats.realspace import read_degeneracies, read_labelled_blocks
from w90conn.formats.text import PathName, open_text
from w90conn.formats.unpacking import SPARSE_PACKING


@dataclass(frozen=True, eq=False)
class Hr:
    """This holds H(R) as printed: not divided by the degeneracies, and without images."""

    comment: str
    rvectors: Array  # (R, 3)
    degeneracies: Array  # (R,)
    hamiltonian: Array  # (R, N, N), eV


def read_hr(path: PathName) -> Hr:
    remedy = "write it again with 'write_hr = true' in the .win file"
    with open_text(path, remedy, SPARSE_PACKING) as file:
        comment = file.comment()
        (n_wann,) = file.counts("Wannier functions")
        (n_rvectors,) = file.counts("lattice vectors")
        degeneracies = read_degeneracies(file, n_rvectors)
        rvectors, blocks = read_labelled_blocks(
            file, "H(R)", n_wann, n_rvectors, [5] * 5 + [12] * 2
        )
    return Hr(comment, rvectors, degeneracies, blocks[:, 0])


def write_hr(path: PathName, hr: Hr) -> None:
    """Write H(R) with twelve decimals, so that a symmetrised model stays symmetric."""
    n_wann = hr.hamiltonian.shape[-1]
    columns, rows = np.divmod(np.arange(n_wann**2), n_wann)
    with atomic_path(path) as temporary, open(temporary, "w", encoding="utf-8") as file:
        file.write(f" {hr.comment}\n{n_wann:12d}\n{len(hr.rvectors):12d}\n")
        for start in range(0, len(hr.degeneracies), 15):
            np.savetxt(file, hr.degeneracies[None, start : start + 15], "%4d")
        for rvector, block in zip(hr.rvectors, hr.hamiltonian[:, rows, columns], strict=True):
            line = "{:5d}{:5d}{:5d}".format(*rvector) + "%5d%5d %18.12f %18.12f\n"
            table = np.column_stack([rows + 1, columns + 1, block.real, block.imag])
            file.write(line * len(table) % tuple(table.flat))
