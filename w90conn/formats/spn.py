"""Read ``seedname.spn``, the Pauli matrices between the Bloch states, as text or binary."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from w90conn.arrays import Array, dagger
from w90conn.errors import InputError
from w90conn.formats.binary import BinaryFile, byte_order
from w90conn.formats.text import LIMITS, PathName, complex_columns, open_bytes, open_text

_REMEDY = "write it again with 'write_spn = .true.' in pw2wannier90.x, or move it away"
_HEADER_BYTES = 60


def read_spn(path: PathName, gauge: Array | None = None) -> Array:
    """Read ⟨ψ_mk|σ|ψ_nk⟩ for x, y and z, shape (n_kpts, 3, n_bands, n_bands).

    With a ``gauge`` V of shape (n_kpts, n_bands, n_wann), V†σV is kept in its place.
    """
    with open_bytes(path) as stream:
        if order := byte_order(stream, _HEADER_BYTES):
            file = BinaryFile(path, stream, order, _REMEDY)
            file.text("the header")
            (sizes,) = file.values("the numbers of bands and k-points", "i4", 1, 2)
            n_bands, n_kpts = map(int, sizes)
            if not (0 < n_bands <= LIMITS["bands"] and 0 < n_kpts <= LIMITS["k-points"]):
                raise file.error(f"{n_bands} bands at {n_kpts} k-points cannot be right")
            return _matrices(path, _records(file, n_bands, n_kpts), n_bands, n_kpts, gauge)
    with open_text(path, _REMEDY) as text:
        text.comment()
        n_bands, n_kpts = text.counts("bands", "k-points")
        size = 3 * n_bands * (n_bands + 1) // 2
        text.promise(2 * size * n_kpts)
        tables = text.records(lambda x: x.table("the spin matrices", size, 2), n_kpts)
        matrices = _matrices(path, map(complex_columns, tables), n_bands, n_kpts, gauge)
        text.end()
    return matrices


def _records(file: BinaryFile, n_bands: int, n_kpts: int) -> Iterator[Array]:
    for _ in range(n_kpts):
        yield from file.values("the spin matrices", "c16", 1, 3 * n_bands * (n_bands + 1) // 2)
    if file.stream.read(1):
        raise file.error("there is more data than the header announces")


def _matrices(
    path: PathName, triangles: Iterable[Array], n_bands: int, n_kpts: int, gauge: Array | None
) -> Array:
    """Complete each k-point's upper triangle, which is listed column by column, with x, y, z."""
    if gauge is not None and gauge.shape[:2] != (n_kpts, n_bands):
        raise InputError(
            f"{path}: has {n_bands} bands at {n_kpts} k-points, but the run has {gauge.shape[1]} "
            f"at {len(gauge)}; {_REMEDY}",
            "mismatch",
        )
    found = []
    for k, triangle in enumerate(triangles):
        columns, rows = np.tril_indices(n_bands)
        matrix = np.empty((3, n_bands, n_bands), complex)
        matrix[:, columns, rows] = triangle.reshape(-1, 3).T.conj()
        matrix[:, rows, columns] = triangle.reshape(-1, 3).T
        found.append(matrix if gauge is None else dagger(gauge[k]) @ matrix @ gauge[k])
    return np.array(found)
