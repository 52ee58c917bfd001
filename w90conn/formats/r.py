"""Read ``seedname_r.dat``, which holds the position matrix r(R)."""

from __future__ import annotations

from dataclasses import dataclass

from w90conn.arrays import Array
from w90conn.formats.realspace import read_labelled_blocks
from w90conn.formats.text import PathName, open_text
from w90conn.formats.unpacking import SPARSE_PACKING


@dataclass(frozen=True, eq=False)
class R:
    """This holds r(R) as printed. Its degeneracies are those of ``_hr.dat``."""

    rvectors: Array  # (R, 3)
    position: Array  # (R, 3, N, N), Å


def read_r(path: PathName) -> R:
    remedy = "write it again with 'write_rmn = true' in the .win file, with Wannier90 3 or later"
    with open_text(path, remedy, SPARSE_PACKING) as file:
        file.comment()
        (n_wann,) = file.counts("Wannier functions")
        (n_rvectors,) = file.counts("lattice vectors")
        return R(*read_labelled_blocks(file, "r(R)", n_wann, n_rvectors, [5] * 5 + [12] * 6))
