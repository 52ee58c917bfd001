"""Read ``seedname.nnkp``: the cell, k-points and links that Wannier90 asked for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.text import PathName, open_text


@dataclass(frozen=True, eq=False)
class Nnkp:
    lattice: Array  # (3, 3), rows, Å
    kpoints: Array  # (k, 3), reduced
    neighbours: Array  # (k, b), from 0
    shifts: Array  # (k, b, 3)


def read_nnkp(path: PathName) -> Nnkp:
    with open_text(path, "write it again with 'wannier90.x -pp'") as file:

        def seek(block: str) -> None:
            while file.line(f"'begin {block}'").lower().split() != ["begin", block]:
                pass

        seek("real_lattice")
        lattice = file.table("the lattice", 3, 3, [12] * 3)
        seek("kpoints")
        (n_kpts,) = file.counts("k-points")
        kpoints = file.table("the k-points", n_kpts, 3)
        seek("nnkpts")
        (n_links,) = file.counts("neighbours")
        table = file.table("the links", n_kpts * n_links, 5, (6, 6, 7, 4, 4))
        in_order = table[:, 0] == np.arange(len(table)) // n_links + 1
        in_range = (table[:, 1] >= 1) & (table[:, 1] <= n_kpts)
        whole = (table == np.rint(table)).all(axis=1)
        file.require(in_order & in_range & whole, "expected the next link 'k k2 G1 G2 G3'")
    links = table.astype(int).reshape(n_kpts, n_links, 5)
    return Nnkp(lattice, kpoints, links[..., 1] - 1, links[..., 2:])
