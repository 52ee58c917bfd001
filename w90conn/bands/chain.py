"""The Green's function at the two ends of a half-infinite chain of principal layers.

The crystal is a chain of principal layers, which are so thick that only neighbours are coupled.
One layer is diagonalised, once for all energies, and its coupling to the next is written as
V = U D†, by its singular values. A slab then enters only through its Green's function between the
few columns of U and D. Each step joins two equal slabs into one, as in López Sancho, López Sancho
and Rubio, J. Phys. F 15, 851 (1985).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, dagger
from w90conn.errors import InputError

NEGLIGIBLE = 0.2  # of the broadening: the couplings that are left out
_BROAD = 5e-3  # of the strongest coupling: a broadening from which single precision will do
_MOST_DOUBLINGS = 60
# A slab is thick enough when the product of the amplitudes with which a wave crosses it, up and
# down, is this times the broadening over the strongest coupling.
_OPAQUE = 1e-3


class End(NamedTuple):
    """G = g + g U Σ U† g of the outermost layer, in the basis of that layer's own states."""

    states: Array  # (N, N)
    alone: Array  # g (energies, N): the diagonal Green's function of the layer alone
    ports: Array  # U (N, rank): its coupling to the rest of the crystal
    scattering: Array  # Σ (energies, rank, rank): all that comes back from there

    def green(self) -> Array:
        """Return G with shape (energies, N, N)."""
        outward = self.alone[..., None] * self.ports
        inward = dagger(self.ports) * self.alone[:, None]
        return outward @ self.scattering @ inward + self.alone[..., None] * np.eye(len(self.ports))

    def traces(self, operators: Array, functions: slice) -> Array:
        """Return Tr OG, with shape (energies, operators), for operators on these functions."""
        rows, operators = (
            x.astype(self.alone.dtype) for x in (dagger(self.states[functions]), operators)
        )
        own = np.einsum("cln,ln->lc", rows @ operators, rows.conj())
        outward = _between(rows, self.alone, self.ports) @ self.scattering
        inward = _between(self.ports, self.alone, rows)
        back = [np.einsum("ern,enr->e", inward, x @ outward) for x in operators]
        return self.alone @ own + np.transpose(back)  # type: ignore[no-any-return]


class Chain:
    """The half-infinite crystal at one k-point, for the energies of a ``window``.

    ``fields`` are what is added to the outermost layer of the bottom surface, and of the top one.
    """

    def __init__(self, layer: Array, coupling: Array, fields: list[Array], window: Array) -> None:
        self.deep = levels, states = np.linalg.eigh(layer)
        self.surfaces = [np.linalg.eigh(layer + x) if x.any() else self.deep for x in fields]
        # The states of the window have only a small share in a level far from it. So the couplings
        # of such a level count for less, which halves the number of those that matter.
        distances = np.abs(levels - levels.clip(*window))
        weights = (1 + distances / (np.abs(coupling).max() or 1)) ** -0.5
        weighted = states * weights
        left, self.strengths, right = np.linalg.svd(dagger(weighted) @ coupling @ weighted)
        self.up, self.down = (
            states / weights @ x * self.strengths**0.5 for x in (left, dagger(right))
        )

    def ends(self, energies: Array) -> list[End]:
        """Return the bottom surface and the top one, at complex energies."""
        broadening = energies.imag.min()
        rank = max(1, (self.strengths > NEGLIGIBLE * broadening).sum())
        relative = broadening / (broadening + self.strengths[0])
        kind = np.complex64 if relative > _BROAD else complex

        def in_states_of(layer: tuple[Array, Array], *ports: Array) -> list[Array]:
            levels, states = layer
            parts = 1 / (energies[:, None] - levels), *(dagger(states) @ x[:, :rank] for x in ports)
            return [x.astype(kind) for x in parts]

        rests, found = (
            _endless(_OPAQUE * relative, *in_states_of(self.deep, self.up, self.down)),
            [],
        )
        for layer, inward, rest in zip(self.surfaces, (self.up, self.down), rests, strict=True):
            alone, ports = in_states_of(layer, inward)
            echo = np.eye(rank, dtype=kind) - rest @ _between(ports, alone, ports)
            found.append(End(layer[1], alone, ports, np.linalg.solve(echo, rest)))
        return found


def _endless(opaque: float, alone: Array, up: Array, down: Array) -> tuple[Array, Array]:
    """Return D†GD at the bottom of an endless slab, and U†GU at its top."""
    bottom, downward, upward, top = (_between(a, alone, b) for a in (down, up) for b in (down, up))
    todo, unit = np.arange(len(alone)), np.eye(up.shape[1], dtype=up.dtype)
    for _ in range(_MOST_DOUBLINGS):
        low, high = bottom[todo], top[todo]
        echo = np.linalg.inv(unit - high @ low)
        rising, returning = echo @ upward, echo @ (high @ downward)
        bottom[todo] = low + downward @ (low @ rising)
        top[todo] = high + upward @ returning
        upward, downward = upward @ rising, downward @ (downward + low @ returning)
        crossing = np.abs(upward).max(axis=(1, 2)) * np.abs(downward).max(axis=(1, 2))
        is_open = crossing > opaque
        todo, upward, downward = todo[is_open], upward[is_open], downward[is_open]
        if not len(todo):
            return bottom, top
    raise InputError("the surface Green's function does not settle; give a larger --broadening")


def _between(a: Array, alone: Array, b: Array) -> Array:
    """Return a† g b for each energy of the diagonal g."""
    if len(alone) < b.shape[1]:
        return dagger(a) * alone[:, None] @ b  # type: ignore[no-any-return]
    return np.tensordot(alone, a.conj()[:, :, None] * b[:, None], 1)
