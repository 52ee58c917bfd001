"""Read ``seedname_u.mat`` and ``seedname_u_dis.mat``, the Wannier gauge as text."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.text import PathName, TextFile, complex_columns, open_text


@dataclass(frozen=True, eq=False)
class UMatrices:
    """In ``_u_dis.mat``, row i is usually the i-th band inside the outer window at that k."""

    kpoints: Array  # (k, 3), reduced
    matrices: Array  # (k, n_wann or n_bands, n_wann)


def read_u(path: PathName) -> UMatrices:
    """Read ``_u.mat``, ``_u_dis.mat`` or their product ``_v.mat``, which have one layout."""
    with open_text(path, "write it again with 'write_u_matrices = true' in the .win file") as file:
        file.comment()
        n_kpts, n_wann, n_rows = file.counts("k-points", "Wannier functions", "bands")
        file.promise(2 * n_kpts * n_wann * n_rows)

        def read_point(file: TextFile) -> tuple[Array, Array]:
            kpoint, table = file.numbers("a k-point", 3), file.table("a matrix", n_wann * n_rows, 2)
            return kpoint, complex_columns(table).reshape(n_wann, n_rows).T

        kpoints, matrices = zip(*file.records(read_point, n_kpts), strict=True)
        file.end()
    return UMatrices(np.array(kpoints), np.array(matrices))
