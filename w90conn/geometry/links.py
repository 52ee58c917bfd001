"""Compute the overlaps, phases and logarithms of links between neighbouring k-points.

Equation numbers are those of Cole and Vanderbilt's paper.
"""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, dagger, polar

_TAYLOR_TERMS = 6


def loewdin_frame(hamiltonian: Array, trial: Array) -> Array:
    """Project and orthonormalise the trial orbitals by Eq. (9); (k, N, J), in the Wannier basis."""
    occupied = np.linalg.eigh(hamiltonian)[1][..., : trial.shape[-1]]
    return occupied @ polar(dagger(occupied) @ trial)


def link_overlap(
    start: Array, end: Array, step: Array, centres: Array, offset: Array | None
) -> Array:
    """Return Eq. (52), ⟨u_k|u_k+δ⟩ between a model's frames, to third order in δ = 2π ``step``.

    In the Wannier basis the overlap is exp(−i δ·𝔸) at the link's midpoint. The centres'
    part is applied exactly, half on each side of ``offset``, the rest of 𝔸 (k, 3, N, N).
    ``step`` is one vector, or one for each link.
    """
    half = np.exp(-1j * np.pi * step @ centres.T)[..., None]
    moved = term = half * end
    if offset is not None:
        generator = np.einsum("...c,...cmn->...mn", -2j * np.pi * step, offset)
        for order in range(1, _TAYLOR_TERMS + 1):
            term = generator @ term / order
            moved = moved + term
    return dagger(start) @ (half * moved)


def link_logarithm(overlap: Array) -> Array:
    """Return i ln of a link's unitary part, which is δ·Ã by the differences of Eqs. (53), (54).

    The Cayley transform of a unitary matrix is Hermitian, with the same eigenvectors.
    """
    unitary, identity = polar(overlap), np.eye(overlap.shape[-1])
    cayley = 1j * np.linalg.solve((1 + 1e-15) * identity + unitary, unitary - identity)
    tangents, v = np.linalg.eigh(cayley)
    return (v * 2 * np.arctan(tangents)[..., None, :]) @ dagger(v)


def link_phases(start: Array, end: Array, steps: Array, centres: Array) -> Array:
    """Return arg det⟨start|end⟩ for frames (links, N, J) of point-like orbitals at ``centres``.

    ``steps`` (links, 3) is each link's length in reduced k.
    """
    shift = np.exp(-2j * np.pi * steps @ centres.T).astype(end.dtype)
    return np.angle(np.linalg.slogdet(dagger(start) @ (shift[:, :, None] * end))[0])
