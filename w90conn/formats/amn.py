"""``seedname.amn``: projections of the Bloch states on trial orbitals."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.eig import INTERFACE_REMEDY
from w90conn.formats.text import PathName, open_text


def read_amn(path: PathName) -> Array:
    """A[k, m, n] = ⟨ψ_mk|g_n⟩, shape (n_kpts, n_bands, n_projections)."""
    with open_text(path, INTERFACE_REMEDY) as file:
        file.comment()
        n_bands, n_kpts, n_proj = file.counts("bands", "k-points", "projections", extra=True)
        shape, size = (n_kpts, n_bands, n_proj), n_kpts * n_bands * n_proj
        file.promise(5 * size)
        table = file.table("the projections", size, 5, (5, 5, 5, 18, 18))
        labels = table[:, [2, 0, 1]]
        valid = (labels >= 1) & (labels <= shape) & (labels == np.rint(labels))
        file.require(valid, "an index lies outside the sizes in the header")
        place = np.ravel_multi_index(tuple(labels.T.astype(int) - 1), shape)
        file.require(np.bincount(place)[place] == 1, "this projection is listed twice")
        file.end()
    projections = np.empty(size, complex)
    projections[place] = table[:, 3] + 1j * table[:, 4]
    return projections.reshape(shape)
