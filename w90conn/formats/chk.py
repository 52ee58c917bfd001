"""Read Wannier90's checkpoint, as binary ``seedname.chk`` or as text ``seedname.chk.fmt``."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from w90conn.arrays import Array, Mesh, as_mesh
from w90conn.errors import InputError
from w90conn.formats.text import LARGEST_NUMBER, LIMITS, PathName, TextFile, open_bytes, open_text

_REMEDY = "run wannier90.x to the end again, or use another --source"
_HEADER_BYTES = 33
_PIECE_BYTES = 2**22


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
        return _read(_Binary(path, stream))


def read_chk_fmt(path: PathName) -> Chk:
    """Read the text form that ``w90chk2chk.x -export`` writes."""
    with open_text(path, _REMEDY) as file:
        return _read(_Formatted(file))


def _read(records: _Binary | _Formatted) -> Chk:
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


class _Binary:
    """This reads Fortran's sequential records, in which a negative marker announces more parts.

    SciPy's reader neither joins such parts nor streams a record.
    """

    def __init__(self, path: PathName, stream: IO[bytes]) -> None:
        self.path, self.stream, self.number = path, stream, 1
        start = stream.read(4)
        stream.seek(0)
        self.order = ">" if start == _HEADER_BYTES.to_bytes(4, "big") else "<"
        if start != np.array(_HEADER_BYTES, self.order + "i4").tobytes():
            raise self.error("this is not a binary Wannier90 checkpoint")

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}, record {self.number}: {problem}; {_REMEDY}", "bad-file")

    def text(self, what: str) -> str:
        return b"".join(self._record(what)).decode("latin-1").strip()

    def values(self, what: str, kind: str, count: int, size: int) -> Iterator[Array]:
        """Yield one record, as ``count`` arrays of ``size`` values of NumPy type ``kind``."""
        dtype = np.dtype(self.order + kind)
        step, pending = size * dtype.itemsize, bytearray()
        for piece in self._record(what):
            pending += piece
            if (ready := len(pending) // step) > count:
                break
            values = np.frombuffer(bytes(pending[: ready * step]), dtype)
            if dtype.kind != "i" and not (np.abs(values) < LARGEST_NUMBER).all():
                raise self.error(f"a number in {what} is not finite, or is absurdly large")
            yield from values.reshape(ready, size)
            del pending[: ready * step]
            count -= ready
        if count or pending:
            raise self.error(f"{what}: not the size that the earlier records announce")

    def _record(self, what: str) -> Iterator[bytes]:
        self.number += self.stream.tell() > 0
        marker = -1
        while marker < 0:
            marker = self._marker(what)
            for done in range(0, abs(marker), _PIECE_BYTES):
                yield self._bytes(min(_PIECE_BYTES, abs(marker) - done), what)
            if abs(self._marker(what)) != abs(marker):
                raise self.error(f"the record of {what} is damaged")

    def _marker(self, what: str) -> int:
        return int(np.frombuffer(self._bytes(4, what), self.order + "i4")[0])

    def _bytes(self, count: int, what: str) -> bytes:
        data = self.stream.read(count)
        if len(data) < count:
            raise self.error(f"the file ends in the middle of {what}")
        return data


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
