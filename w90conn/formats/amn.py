"""Read ``seedname.amn``, the projections of the Bloch states on trial orbitals."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.cores import each
from w90conn.formats.eig import INTERFACE_REMEDY
from w90conn.formats.text import PathName, TextFile, complex_columns, open_text


def read_amn(path: PathName) -> Array:
    """Read A[k, m, n] = ⟨ψ_mk|g_n⟩, shape (n_kpts, n_bands, n_projections)."""
    with open_text(path, INTERFACE_REMEDY) as file:
        file.comment()
        n_bands, n_kpts, n_proj = file.counts("bands", "k-points", "projections", extra=True)
        shape, size = (n_kpts, n_bands, n_proj), n_kpts * n_bands * n_proj
        file.promise(5 * size)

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

        def fill(i: int) -> None:
            projections[places[i]], is_listed[places[i]] = values[i], True

        list(each(fill, range(n_kpts)))
        if not is_listed.all():  # then another has taken its line
            place = np.concatenate(places)
            line = np.concatenate(lines)[(np.bincount(place)[place] > 1).argmax()]
            raise file.error("this projection is listed twice", int(line))
        file.end()
    return projections.reshape(shape)
