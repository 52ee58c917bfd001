"""The Green's function at the two ends of a half-infinite chain of principal layers.

The crystal is a chain of principal layers, which are so thick that only neighbours are coupled.
Each step joins two equal slabs into one, as in López Sancho, López Sancho and Rubio, J. Phys. F 15,
851 (1985). The coupling to the next layer is written as V = U D†, by its singular values. A slab
then enters only through its Green's function between the few columns of U and D.
"""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, dagger
from w90conn.errors import InputError

_MOST_DOUBLINGS = 60
_OPAQUE = 1e-7  # the product of the amplitudes with which a wave crosses a slab, up and down


class Chain:
    """The half-infinite crystal at one k-point, from H of two layers: deep inside, and as a film.

    Couplings below ``negligible`` are left out, which moves no level by more than twice that.
    """

    def __init__(self, inside: Array, film: Array, negligible: float) -> None:
        n = len(inside) // 2
        left, strengths, right = np.linalg.svd(inside[:n, n:])
        rank = max(1, int((strengths > negligible).sum()))
        self.up, self.down = (x[:, :rank] * strengths[:rank] ** 0.5 for x in (left, dagger(right)))
        self.deep = np.linalg.eigh(inside[:n, :n])
        self.surfaces = np.linalg.eigh(film[:n, :n]), np.linalg.eigh(film[n:, n:])

    def green(self, energies: Array, n_outer: int | None = None) -> list[Array]:
        """Return G(z) between the outermost functions of the bottom surface, and of the top one."""
        n = len(self.up)
        count, outer, found = n_outer or n, np.eye(n), []
        sides = (self.up, outer[:, :count]), (self.down, outer[:, n - count :])
        for layer, ports, rest in zip(self.surfaces, sides, self._ends(energies), strict=True):
            inner, inward, outward, own = _between(layer, *ports, energies)
            echo = np.linalg.solve(np.eye(inner.shape[1]) - inner @ rest, inward)
            found.append(own + outward @ rest @ echo)
        return found

    def _ends(self, energies: Array) -> tuple[Array, Array]:
        """Return D†GD at the bottom of an endless slab, and U†GU at its top."""
        bottom, downward, upward, top = _between(self.deep, self.down, self.up, energies)
        todo, unit = np.arange(len(energies)), np.eye(bottom.shape[1])
        for _ in range(_MOST_DOUBLINGS):
            low, high = bottom[todo], top[todo]
            echo = np.linalg.inv(unit - high @ low)
            rising, returning = echo @ upward, echo @ (high @ downward)
            bottom[todo] = low + downward @ (low @ rising)
            top[todo] = high + upward @ returning
            upward, downward = upward @ rising, downward @ (downward + low @ returning)
            crossing = np.abs(upward).max(axis=(1, 2)) * np.abs(downward).max(axis=(1, 2))
            is_open = crossing > _OPAQUE
            todo, upward, downward = todo[is_open], upward[is_open], downward[is_open]
            if not len(todo):
                return bottom, top
        raise InputError("the surface Green's function does not settle; give a larger --broadening")


def _between(layer: tuple[Array, Array], a: Array, b: Array, energies: Array) -> list[Array]:
    """Return a†Ga, a†Gb, b†Ga and b†Gb for a layer alone, from its levels and states."""
    levels, states = layer
    ports, n = dagger(states) @ np.hstack([a, b]), a.shape[1]
    weighted = dagger(ports).copy() * (1 / (energies[:, None, None] - levels))
    green = (weighted.reshape(-1, len(levels)) @ ports).reshape(len(energies), ports.shape[1], -1)
    return [green[:, :n, :n], green[:, :n, n:], green[:, n:, :n], green[:, n:, n:]]
