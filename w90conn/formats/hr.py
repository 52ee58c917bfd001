"""Read ``seedname_hr.dat``, which holds H(R)."""

from __future__ import annotations

from dataclasses import dataclass

from w90conn.arrays import Array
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
