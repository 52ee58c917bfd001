"""Read ``seedname.eig``, the band energies on the ab initio mesh."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.text import PathName, open_text

INTERFACE_REMEDY = "write it again, as formatted text, with your DFT code's Wannier90 interface"


def read_eig(path: PathName) -> Array:
    """Read the band energies in eV, shape (n_kpts, n_bands)."""
    with open_text(path, INTERFACE_REMEDY) as file:
        table = file.rest("'band k energy'", 3, (5, 5, 18))
        if not len(table):
            raise file.error("the file is empty")
        n_bands = max(1, int(np.count_nonzero(table[:, 1] == 1)))
        k, band = np.divmod(np.arange(len(table)), n_bands)
        in_order = (table[:, 0] == band + 1) & (table[:, 1] == k + 1)
        file.require(in_order, f"expected the next of {n_bands} bands at each k-point in turn")
        if len(table) % n_bands:
            raise file.error("the file ends in the middle of a k-point")
    return table[:, 2].reshape(-1, n_bands)
