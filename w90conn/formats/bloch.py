"""Read what a DFT code and Wannier90 tell each other about the Bloch states on the mesh.

These are the energies (``.eig``), the projections on trial orbitals (``.amn``), the overlaps
between k-points (``.mmn``), the Pauli matrices (``.spn``) and the list of links (``.nnkp``).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, dagger, thrifty_type
from w90conn.errors import InputError
from w90conn.formats.files import LIMITS, PathName, open_bytes
from w90conn.formats.fortran import BinaryFile, byte_order
from w90conn.formats.text import TextFile, complex_columns, open_text

_REMEDY = "write it again, as formatted text, with your DFT code's Wannier90 interface"
# |M_mn| ≤ 1 for normalised states; ultrasoft and PAW overlaps pass it a little.
_LARGEST_OVERLAP = 1.5
_SPN_REMEDY = "write it again with 'write_spn = .true.' in pw2wannier90.x, or move it away"
_SPN_HEADER_BYTES = 60


def read_eig(path: PathName) -> Array:
    """Read the band energies in eV, shape (n_kpts, n_bands)."""
    with open_text(path, _REMEDY) as file:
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


def read_amn(path: PathName) -> Array:
    """Read A[k, m, n] = ⟨ψ_mk|g_n⟩, shape (n_kpts, n_bands, n_projections)."""
    with open_text(path, _REMEDY) as file:
        file.comment()
        n_bands, n_kpts, n_proj = file.counts("bands", "k-points", "projections", extra=True)
        shape, size = (n_kpts, n_bands, n_proj), n_kpts * n_bands * n_proj

        def read_part(file: TextFile) -> tuple[Array, Array, Array]:
            """Read as many lines as one k-point has, though they may come in any order."""
            table = file.table("the projections", n_bands * n_proj, 5, (5, 5, 5, 18, 18))
            labels = table.T[[2, 0, 1]]
            valid = (labels >= 1) & (labels <= np.c_[list(shape)]) & (labels == np.rint(labels))
            file.require(valid.all(axis=0), "an index lies outside the sizes in the header")
            place = np.ravel_multi_index(tuple(labels.astype(int) - 1), shape)
            return place, complex_columns(table[:, 3:])[:, 0], file.row_lines

        places, values, lines = zip(*file.records(read_part, n_kpts), strict=True)
        projections, is_listed = np.empty(size, complex), np.zeros(size, bool)
        for place, part in zip(places, values, strict=True):
            projections[place], is_listed[place] = part, True
        if not is_listed.all():  # then another has taken its line
            place = np.concatenate(places)
            line = np.concatenate(lines)[(np.bincount(place)[place] > 1).argmax()]
            raise file.error("this projection is listed twice", int(line))
        file.end()
    return projections.reshape(shape)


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
    with open_text(path, _REMEDY) as file:
        file.comment()
        n_bands, n_kpts, n_links = file.counts("bands", "k-points", "neighbours")
        _require_sizes_of(gauge, f"{path}, line {file.line_number}", n_kpts, n_bands, _REMEDY)
        links: dict[int, list[list[int]]] = {}
        blocks: dict[int, list[Array]] = {}
        rotated: Array | None = None
        if gauge is not None:
            shape = n_kpts, n_links, *gauge.shape[2:] * 2
            rotated = np.empty(shape, thrifty_type(math.prod(shape)))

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


def read_spn(path: PathName, gauge: Array | None = None) -> Array:
    """Read ⟨ψ_mk|σ|ψ_nk⟩ for x, y and z, shape (n_kpts, 3, n_bands, n_bands).

    With a ``gauge`` V of shape (n_kpts, n_bands, n_wann), V†σV is kept in its place.
    """
    with open_bytes(path) as stream:
        if order := byte_order(stream, _SPN_HEADER_BYTES):
            file = BinaryFile(path, stream, order, _SPN_REMEDY)
            file.text("the header")
            (sizes,) = file.values("the numbers of bands and k-points", "i4", 1, 2)
            n_bands, n_kpts = map(int, sizes)
            if not (0 < n_bands <= LIMITS["bands"] and 0 < n_kpts <= LIMITS["k-points"]):
                raise file.error(f"{n_bands} bands at {n_kpts} k-points cannot be right")
            return _spin_matrices(
                path, _spin_records(file, n_bands, n_kpts), n_bands, n_kpts, gauge
            )
    with open_text(path, _SPN_REMEDY) as text:
        text.comment()
        n_bands, n_kpts = text.counts("bands", "k-points")
        size = 3 * n_bands * (n_bands + 1) // 2
        tables = text.records(lambda x: x.table("the spin matrices", size, 2), n_kpts)
        matrices = _spin_matrices(path, map(complex_columns, tables), n_bands, n_kpts, gauge)
        text.end()
    return matrices


@dataclass(frozen=True, eq=False)
class Nnkp:
    lattice: Array  # (3, 3), rows, Å
    kpoints: Array  # (k, 3), reduced
    neighbours: Array  # (k, b), from 0
    shifts: Array  # (k, b, 3)


def read_nnkp(path: PathName) -> Nnkp:
    """Read the cell, the k-points and the links that Wannier90 asked for."""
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


def _spin_records(file: BinaryFile, n_bands: int, n_kpts: int) -> Iterator[Array]:
    for _ in range(n_kpts):
        yield from file.values("the spin matrices", "c16", 1, 3 * n_bands * (n_bands + 1) // 2)
    if file.stream.read(1):
        raise file.error("there is more data than the header announces")


def _spin_matrices(
    path: PathName, triangles: Iterable[Array], n_bands: int, n_kpts: int, gauge: Array | None
) -> Array:
    """Complete each k-point's upper triangle, which is listed column by column, with x, y, z."""
    _require_sizes_of(gauge, path, n_kpts, n_bands, _SPN_REMEDY)
    found = []
    for k, triangle in enumerate(triangles):
        columns, rows = np.tril_indices(n_bands)
        matrix = np.empty((3, n_bands, n_bands), complex)
        matrix[:, columns, rows] = triangle.reshape(-1, 3).T.conj()
        matrix[:, rows, columns] = triangle.reshape(-1, 3).T
        found.append(matrix if gauge is None else dagger(gauge[k]) @ matrix @ gauge[k])
    return np.array(found)


def _require_sizes_of(
    gauge: Array | None, place: PathName, n_kpts: int, n_bands: int, remedy: str
) -> None:
    if gauge is not None and gauge.shape[:2] != (n_kpts, n_bands):
        raise InputError(
            f"{place}: has {n_bands} bands at {n_kpts} k-points, but the run has {gauge.shape[1]} "
            f"at {len(gauge)}; {remedy}",
            "mismatch",
        )
