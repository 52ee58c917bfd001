"""Describe closed planes in the zone, lay meshes on them, and count their Chern numbers.

A mesh starts as fine as the gap scan's boxes. Its steps are then halved wherever the states differ
too much for the phases of their links to be known.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from w90conn.arrays import LAST, NEXT, Array, eigh, product_points
from w90conn.geometry.links import link_phases
from w90conn.model.fields import PointFields
from w90conn.model.lattice import integer_inverse
from w90conn.model.model import Model
from w90conn.units import wrap, wrap_reduced
from w90conn.zone.boxes import OFFSET, Boxes
from w90conn.zone.scan import GapScan
from w90conn.zone.spectrum import Spectrum

T = TypeVar("T")

REVERSED = ", reversed"
_LARGEST_FLUX = 1.5  # through one plaquette; the sum is unambiguous well below π
# The heights that are tried for a plane. The odd shift keeps them off the faces of the boxes.
_HEIGHTS = (np.arange(16) + 0.37) / 16
_TASK_ROWS = 4  # of plaquettes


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
    distances = np.abs(wrap_reduced((boxes.centres - plane.origin) @ to_plane))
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


def halve_steps(
    axes: Sequence[Array], measure: Callable[[Sequence[Array]], tuple[T, Sequence[Array]]]
) -> T:
    """Refine a mesh until ``measure`` finds no step too long, and return its last outcome.

    Each axis lists its nodes with both ends. ``measure`` gives an outcome, and marks for each axis
    the steps that must be halved.
    """
    while True:
        outcome, too_long = measure(axes)
        if not any(marks.any() for marks in too_long):
            return outcome
        each = zip(axes, too_long, strict=True)
        axes = [np.union1d(nodes, midpoints(nodes)[marks]) for nodes, marks in each]


def midpoints(nodes: Array) -> Array:
    return (nodes[:-1] + nodes[1:]) / 2


def _third_direction(plane: Plane) -> Array:
    """Find the shortest lattice vector that leads from the plane to its next copy."""
    reach = int(np.abs(plane.normal).max())
    candidates = product_points([np.arange(-reach, reach + 1)] * 3)
    candidates = candidates[candidates @ plane.normal == 1]
    return candidates[np.abs(candidates).sum(axis=1).argmin()]


@dataclass(frozen=True, eq=False)
class ChernNumbers:
    values: Array  # in the spectrum's own axes


def user_chern_numbers(spectrum: Spectrum, scan: GapScan) -> Array:
    """Return the Chern numbers in the user's axes. They transform as a reciprocal vector."""
    basis, own = spectrum.compact.basis, spectrum.driver.stage(count_fluxes, spectrum, scan)
    return round(np.linalg.det(basis)) * integer_inverse(basis) @ own.values


def require_no_chern_number(spectrum: Spectrum, scan: GapScan) -> None:
    """Name the true cause, if a gauge has failed. A smooth one proves that there is none."""
    if (chern := user_chern_numbers(spectrum, scan)).any():
        raise spectrum.refusal(
            f"the Chern numbers on the planes of constant k1, k2, k3 are {tuple(chern.tolist())}: "
            "the occupied bands have no smooth gauge, so θ is undefined (the gap is smallest at "
            "{k}); 'w90conn topology' gives the Wilson loops",
            "chern-number",
            scan.minima.centres[0],
            chern_numbers=chern.tolist(),
        )


def count_fluxes(spectrum: Spectrum, scan: GapScan) -> ChernNumbers:
    """Compute the three Chern numbers from the Berry flux through a plane of each kind."""
    if not len(scan.minima):
        return ChernNumbers(np.zeros(3, int))
    numbers = [_chern_number(spectrum, scan.boxes, scan.n_occupied, mu) for mu in range(3)]
    return ChernNumbers(np.array(numbers))


def _chern_number(spectrum: Spectrum, boxes: Boxes, n_occupied: int, normal: int) -> int:
    """Compute (1/2π) ∫ Tr Ω over a plane of constant k_normal, by Fukui's link variables.

    The plane is the one that cuts the fewest boxes, and its mesh has all their edges.
    """
    in_plane = [NEXT[normal], LAST[normal]]
    if not spectrum.dispersive[in_plane].all():
        return 0
    lower = boxes.centres - boxes.halves - OFFSET
    depth = _HEIGHTS[:, None] - lower[:, normal]
    cuts = (depth >= 0) & (depth < 2 * boxes.halves[:, normal])
    best = cuts.sum(axis=1).argmin()

    def measure(axes: Sequence[Array]) -> tuple[int, list[Array]]:
        corners = np.full((len(axes[0]), len(axes[1]), 3), _HEIGHTS[best])
        corners[..., in_plane[0]], corners[..., in_plane[1]] = axes[0][:, None], axes[1]
        starts = range(0, len(corners) - 1, _TASK_ROWS)
        strips = [OFFSET + corners[i : i + _TASK_ROWS + 1] for i in starts]
        job = partial(_fluxes, spectrum.fields, n_occupied)
        flux = np.vstack(list(spectrum.driver.each(job, strips)))
        coarse = np.abs(flux) > _LARGEST_FLUX
        return round(flux.sum() / (2 * np.pi)), [coarse.any(axis=1), coarse.any(axis=0)]

    return halve_steps([np.union1d(lower[cuts[best], mu].round(10), 1) for mu in in_plane], measure)


def _fluxes(fields: PointFields, n_occupied: int, corners: Array) -> Array:
    """Return the Berry flux through each plaquette of a patch of k-points (n1, n2, 3)."""
    vectors = eigh(fields.hamiltonian_at(corners.reshape(-1, 3)))[1]
    # The empty bands have the opposite flux, and serve if they are fewer.
    sign, bands = (
        (1, np.s_[:n_occupied]) if 2 * n_occupied <= fields.n_wann else (-1, np.s_[n_occupied:])
    )
    states = vectors.reshape(*corners.shape[:2], *vectors.shape[1:])[..., bands]

    def phases(start: tuple[int, slice], end: tuple[int, slice]) -> Array:
        steps = corners[end] - corners[start]
        return link_phases(states[start], states[end], steps, fields.centres)

    along = np.array([phases(np.s_[i, :-1], np.s_[i, 1:]) for i in range(len(corners))])
    across = np.array([phases(np.s_[i, :], np.s_[i + 1, :]) for i in range(len(corners) - 1)])
    return -sign * wrap(across[:, :-1] + along[1:] - across[:, 1:] - along[:-1])
