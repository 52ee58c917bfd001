"""Closed planes in the zone, and meshes on them that are as fine as the gap scan's boxes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.arrays import LAST, NEXT, Array, product_points
from w90conn.model.lattice import integer_inverse
from w90conn.model.model import Model
from w90conn.zone.bands.boxes import Boxes

REVERSED = ", reversed"


@dataclass(frozen=True, eq=False)
class Plane:
    """The points origin + s·sweep + t·loop, in reduced coordinates.

    There is one Wilson loop, over t, for each s. Both directions are reciprocal lattice vectors.
    """

    origin: Array
    sweep: Array
    loop: Array

    @classmethod
    def across(cls, axis: int, height: float) -> Plane:
        """Return the plane of constant k along ``axis``, with the other axes in cyclic order."""
        unit = np.eye(3, dtype=int)
        return cls(height * unit[axis], unit[NEXT[axis]], unit[LAST[axis]])

    @property
    def normal(self) -> Array:
        return np.cross(self.sweep, self.loop)

    def __str__(self) -> str:
        """Write the equation, such as ``k1 - k2 = 0``, and say if sweep × loop opposes it."""
        sign = np.sign(self.normal[np.flatnonzero(self.normal)[0]])
        height = round(float(sign * self.normal @ self.origin), 6) + 0
        return f"{combination(sign * self.normal, 'k')} = {height:g}" + REVERSED * int(sign < 0)

    def in_axes(self, basis: Array) -> Plane:
        """Return the same plane, for the lattice vectors ``basis @ lattice``."""
        return Plane(basis @ self.origin, basis @ self.sweep, basis @ self.loop)

    def section(self, model: Model) -> Model:
        """Build the layer whose zone is this plane, with k_1 = s and k_2 = t."""
        axes = np.array([self.sweep, self.loop, _third_direction(self)])
        phases = np.exp(2j * np.pi * model.rvectors @ self.origin)[:, None, None]
        return Model.from_arrays(
            integer_inverse(axes).T @ model.lattice,
            model.rvectors @ axes.T * (1, 1, 0),
            model.hamiltonian * phases,
            position=model.position * phases[:, None],
        )

    def kpoints(self, s: float, t: Array) -> Array:
        return self.origin + s * self.sweep + np.outer(t, self.loop)


def combination(weights: Array, symbol: str) -> str:
    """Write whole weights on symbol1, symbol2 and symbol3, as in ``k1 - 2k3``."""
    terms = [
        f"{'-' if n < 0 else '+'} {abs(n) if abs(n) > 1 else ''}{symbol}{axis}"
        for axis, n in enumerate(weights, 1)
        if n
    ]
    return " ".join(terms).removeprefix("+ ")


def invariant_planes() -> list[Plane]:
    """List the six planes that time reversal maps onto themselves: k_1 = 0, k_1 = ½, and so on."""
    return [Plane.across(axis, height) for axis in range(3) for height in (0.0, 0.5)]


def plane_mesh(plane: Plane, boxes: Boxes, widths: Array, longest: Array) -> tuple[Array, Array]:
    """Choose the values of s and of t, from −½ to ½ and symmetric about 0.

    Along each direction, a step is at most ``widths`` times as long as any box that the plane cuts
    there, and at most ``longest``.
    """
    directions = np.array([plane.sweep, plane.loop])
    to_plane = integer_inverse(np.vstack([directions, _third_direction(plane)]))
    distances = np.abs(((boxes.centres - plane.origin) @ to_plane + 0.5) % 1 - 0.5)
    extents = boxes.halves @ np.abs(to_plane)
    cut = distances[:, 2] <= extents[:, 2]
    steps = widths / (np.abs(directions) / (2 * boxes.halves[cut, None])).max(axis=2)
    near, far = (distances - extents)[cut], (distances + extents)[cut]
    s, t = (_march(near[:, i], far[:, i], steps[:, i], longest[i]) for i in range(2))
    return s, t


def _march(starts: Array, ends: Array, steps: Array, longest: float) -> Array:
    """Step from 0 to ½, by at most steps[i] between starts[i] and ends[i], and mirror that."""
    nodes = [0.0]
    while (here := nodes[-1]) < 0.5 - 1e-9:
        limits = np.maximum(starts, here + steps)
        nodes.append(float(limits[ends > here].min(initial=here + longest)))
    half = np.array(nodes) * 0.5 / nodes[-1]
    return np.concatenate([-half[:0:-1], half])


def _third_direction(plane: Plane) -> Array:
    """Find the shortest lattice vector that leads from the plane to its next copy."""
    reach = int(np.abs(plane.normal).max())
    candidates = product_points([np.arange(-reach, reach + 1)] * 3)
    candidates = candidates[candidates @ plane.normal == 1]
    return candidates[np.abs(candidates).sum(axis=1).argmin()]
