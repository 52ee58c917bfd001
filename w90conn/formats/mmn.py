"""Read ``seedname.mmn``, the overlaps between neighbouring k-points, as a stream."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, dagger, thrifty_type
from w90conn.cores import in_slices
from w90conn.errors import InputError
from w90conn.formats.eig import INTERFACE_REMEDY
from w90conn.formats.text import PathName, TextFile, complex_columns, open_text

# |M_mn| ≤ 1 for normalised states; ultrasoft and PAW overlaps pass it a little.
_LARGEST_OVERLAP = 1.5


@dataclass(frozen=True, eq=False)
class Mmn:
    """Link b of k-point k ends at k-point ``neighbours[k, b]`` plus ``shifts[k, b]``."""

    neighbours: Array  # (k, b), from 0
    shifts: Array  # (k, b, 3): reciprocal lattice vectors, reduced
    overlaps: Array  # (k, b, m, n): ⟨u_mk|u_n,k+b⟩


def read_mmn(
    path: PathName, *, gauge: Array | None = None, progress: Callable[[], object] | None = None
) -> Mmn:
    """Read the overlaps, in the order of the file at each k-point.

    With ``gauge`` V, shape (n_kpts, n_bands, n_wann), each matrix becomes V(k)† M V(k+b)
    as it is read, so the file is never held; more than eight million such numbers are kept in
    single precision. ``progress`` is called for each k-point.
    """
    with open_text(path, INTERFACE_REMEDY) as file:
        file.comment()
        n_bands, n_kpts, n_links = file.counts("bands", "k-points", "neighbours")
        if gauge is not None and gauge.shape[:2] != (n_kpts, n_bands):
            raise InputError(
                f"{path}, line {file.line_number}: has {n_bands} bands and {n_kpts} k-points, but "
                f"the run has {gauge.shape[1]} and {len(gauge)}; {INTERFACE_REMEDY}",
                "mismatch",
            )
        file.promise(2 * n_kpts * n_links * n_bands**2)
        links: dict[int, list[list[int]]] = {}
        blocks: dict[int, list[Array]] = {}
        rotated: Array | None = None
        if gauge is not None:
            shape = n_kpts, n_links, *gauge.shape[2:] * 2
            rotated = np.empty(shape, thrifty_type(math.prod(shape)))
            # The first touch of memory is slow, so all cores share it.
            in_slices(lambda part: rotated[part].fill(0), n_kpts, rotated.nbytes)

        def read_link(file: TextFile) -> tuple[int, list[int], Array]:
            link = k, other, *_ = file.integers("a link 'k k2 G1 G2 G3'", 5, [5] * 5)
            line = file.line_number
            if not (1 <= k <= n_kpts and 1 <= other <= n_kpts):
                raise file.error(f"a k-point index is not 1 to {n_kpts}")
            table = file.table("an overlap matrix", n_bands**2, 2, (18, 18))
            file.require(np.abs(table) < _LARGEST_OVERLAP, "an overlap is larger than 1")
            matrix = complex_columns(table).reshape(n_bands, n_bands).T
            if gauge is not None:
                matrix = dagger(gauge[k - 1]) @ matrix @ gauge[other - 1]
            return line, link, matrix

        records = file.records(read_link, n_kpts * n_links)
        for count, (line, (k, other, *shift), matrix) in enumerate(records, 1):
            known = links.setdefault(k - 1, [])
            if len(known) == n_links or [other - 1, *shift] in known:
                raise file.error(
                    f"k-point {k} has this link twice, or more than {n_links} links", line
                )
            if rotated is None:
                blocks.setdefault(k - 1, []).append(matrix)
            else:
                rotated[k - 1, len(known)] = matrix
            known.append([other - 1, *shift])
            if progress and count % n_links == 0:
                progress()
        file.end()
    labels = np.array([links[k] for k in range(n_kpts)])
    overlaps = np.array([blocks[k] for k in range(n_kpts)]) if rotated is None else rotated
    return Mmn(labels[..., 0], labels[..., 1:], overlaps)
