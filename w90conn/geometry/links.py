"""Links between neighbouring k-points: their overlaps, phases and logarithms.

Equation numbers are those of Cole and Vanderbilt's paper.
"""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, dagger, polar

_TAYLOR_TERMS = 6


def loewdin_frame(hamiltonian: Array, trial: Array) -> Array:
    """Eq. (9): the projected, orthonormalised trial orbitals in the Wannier basis; (k, N, J)."""
    occupied = np.linalg.eigh(hamiltonian)[1][..., : trial.shape[-1]]
    return occupied @ polar(dagger(occupied) @ trial)


def link_overlap(
    start: Array, end: Array, step: Array, centres: Array, offset: Array | None
) -> Array:
    """Eq. (52): ⟨u_k|u_k+δ⟩ between frames of a model, to third order in δ = 2π ``step``.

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
    """Eqs. (53) and (54): i ln of the unitary part of a link, which is δ·Ã by differences.

    The Cayley transform of a unitary matrix is Hermitian, with the same eigenvectors.
    """
    unitary, identity = polar(overlap), np.eye(overlap.shape[-1])
    cayley = 1j * np.linalg.solve((1 + 1e-15) * identity + unitary, unitary - identity)
    tangents, v = np.linalg.eigh(cayley)
    return (v * 2 * np.arctan(tangents)[..., None, :]) @ dagger(v)


def link_phases(start: Array, end: Array, steps: Array, centres: Array) -> Array:
    """arg det⟨start|end⟩ for frames (links, N, J) of point-like orbitals at ``centres``.

    ``steps`` (links, 3) is each link's length in reduced k.
    """
    shift = np.exp(-2j * np.pi * steps @ centres.T).astype(end.dtype)
    return np.angle(np.linalg.slogdet(dagger(start) @ (shift[:, :, None] * end))[0])
