"""Read the Wannier gauge, from the checkpoint (``.chk``, ``.chk.fmt``) or from ``_u.mat``."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.errors import InputError
from w90conn.formats.files import LIMITS, PathName, open_bytes
from w90conn.formats.fortran import BinaryFile, byte_order
from w90conn.formats.text import TextFile, complex_columns, open_text

_CHK_REMEDY = "run wannier90.x to the end again, or use another --source"
_CHK_HEADER_BYTES = 33


@dataclass(frozen=True, eq=False)
class Chk:
    """The gauge is V = u_dis · u; row i of ``u_dis`` is the i-th band inside ``window``.

    The stored overlaps are not kept, since their order depends on the version.
    ``diagonal_weight``, their mean |M_nn|², identifies the ``.mmn`` they came from.
    """

    lattice: Array  # (3, 3), rows, Å
    mp_grid: Mesh
    kpoints: Array  # (k, 3), reduced
    n_bands: int
    excluded_bands: Array  # from 1
    window: Array | None  # (k, n_bands), boolean; None without disentanglement
    u_dis: Array | None  # (k, n_bands, n_wann)
    u: Array  # (k, n_wann, n_wann)
    n_neighbours: int
    diagonal_weight: float
    centres: Array  # (n_wann, 3), Å
    spreads: Array  # (n_wann,), Å²


def read_chk(path: PathName) -> Chk:
    """Read the binary checkpoint, of either byte order."""
    with open_bytes(path) as stream:
        order = byte_order(stream, _CHK_HEADER_BYTES)
        file = BinaryFile(path, stream, order or "<", _CHK_REMEDY)
        if order is None:
            raise file.error("this is not a binary Wannier90 checkpoint")
        return _read_checkpoint(file)


def read_chk_fmt(path: PathName) -> Chk:
    """Read the text form that ``w90chk2chk.x -export`` writes."""
    with open_text(path, _CHK_REMEDY) as file:
        return _read_checkpoint(_Formatted(file))


def _read_checkpoint(records: BinaryFile | _Formatted) -> Chk:
    def array(what: str, kind: str, *shape: int) -> Array:
        parts = list(records.values(what, kind, shape[0], int(np.prod(shape[1:]))))
        return np.array(parts, kind).reshape(shape)

    def count(name: str, least: int = 1) -> int:
        value = int(array(f"the number of {name}", "i4", 1)[0])
        if not least <= value <= LIMITS[name]:
            raise records.error(f"the number of {name} is {value}, not {least} to {LIMITS[name]}")
        return value

    records.text("the header")
    n_bands = count("bands")
    excluded = array("the excluded bands", "i4", count("bands", least=0))
    lattice = array("the lattice", "f8", 3, 3).T
    array("the reciprocal lattice", "f8", 3, 3)
    n_kpts = count("k-points")
    mesh = as_mesh(array("mp_grid", "i4", 3))
    if min(mesh) < 1 or mesh[0] * mesh[1] * mesh[2] != n_kpts:
        raise records.error(f"mp_grid {mesh} does not have {n_kpts} k-points")
    kpoints = array("the k-points", "f8", n_kpts, 3)
    n_links, n_wann = count("neighbours"), count("Wannier functions")
    if records.text("the stage").lower() != "postwann":
        raise records.error("the run stopped before the Wannier functions were finished")
    window = u_dis = None
    if array("the disentanglement flag", "i4", 1)[0]:
        array("the invariant spread", "f8", 1)
        window = array("the outer window", "i4", n_kpts, n_bands) != 0
        if (array("the window sizes", "i4", n_kpts) != window.sum(axis=1)).any():
            raise records.error("the window sizes contradict the window")
        u_dis = array("U_dis", "c16", n_kpts, n_wann, n_bands).swapaxes(1, 2)
    u = array("U", "c16", n_kpts, n_wann, n_wann).swapaxes(1, 2)
    weight = sum(
        float(np.mean(np.abs(matrix[:: n_wann + 1]) ** 2))
        for matrix in records.values("the overlaps", "c16", n_kpts * n_links, n_wann**2)
    )
    return Chk(
        lattice=lattice,
        mp_grid=mesh,
        kpoints=kpoints,
        n_bands=n_bands,
        excluded_bands=excluded,
        window=window,
        u_dis=u_dis,
        u=u,
        n_neighbours=n_links,
        diagonal_weight=weight / (n_kpts * n_links),
        centres=array("the centres", "f8", n_wann, 3),
        spreads=array("the spreads", "f8", n_wann),
    )


class _Formatted:
    def __init__(self, file: TextFile) -> None:
        self.file = file

    def error(self, problem: str) -> InputError:
        return self.file.error(problem)

    def text(self, what: str) -> str:
        return self.file.line(what).strip() if self.file.line_number else self.file.comment()

    def values(self, what: str, kind: str, count: int, size: int) -> Iterator[Array]:
        if kind == "c16":
            for _ in range(count):
                yield self.file.table(what, size, 2) @ (1, 1j)
            return
        numbers: list[float] = []
        while len(numbers) < count * size:
            numbers += self.file.integers(what) if kind == "i4" else list(self.file.numbers(what))
        if len(numbers) > count * size or (kind == "i4" and any(abs(x) >= 2**31 for x in numbers)):
            raise self.error(f"expected {count * size} numbers for {what}")
        yield from np.reshape(numbers, (count, size))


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

        def read_point(file: TextFile) -> tuple[Array, Array]:
            kpoint, table = file.numbers("a k-point", 3), file.table("a matrix", n_wann * n_rows, 2)
            return kpoint, complex_columns(table).reshape(n_wann, n_rows).T

        kpoints, matrices = zip(*file.records(read_point, n_kpts), strict=True)
        file.end()
    return UMatrices(np.array(kpoints), np.array(matrices))
