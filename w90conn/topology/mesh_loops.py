"""Wilson loops on the ab initio mesh, from the overlaps of the occupied states alone.

Nothing is interpolated, so they hold in any Wannier gauge, and have every symmetry of the crystal
that the mesh has. They are only as fine as that mesh.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from w90conn.arrays import LAST, NEXT, Array, dagger, format_mesh, polar
from w90conn.errors import UndefinedError
from w90conn.geometry.links import hybrid_centres, kramers_pairs, largest_move
from w90conn.model.lattice import integer_inverse
from w90conn.model.overlaps import MeshData
from w90conn.topology.loops import Sheet
from w90conn.zone.planes import Plane

# A plaquette's phases are known only modulo 2π. One that hides a Dirac cone has about π.
_LARGEST_PHASE = 2.0  # rad
# Of neighbouring states. Across a band inversion at a mesh point it is about 0.5.
_LEAST_OVERLAP = 0.2


class MeshLoops:
    def __init__(self, data: MeshData, n_occupied: int) -> None:
        self.overlaps, self.occupied = data.overlaps, data.states(n_occupied)
        self.mesh, self.steps = self.overlaps.stencil.mesh, self.overlaps.stencil.steps
        self.least_overlap = 1.0
        # The unitary link from each point to the next along each axis; (*mesh, J, J).
        self.links = [self._link(path) for path in self._paths()]

    def holds(self, plane: Plane) -> bool:
        """Tell whether the plane has constant k along an axis, and lies on the mesh."""
        axis = int(np.abs(plane.normal).argmax())
        same = Plane.across(axis, plane.origin[axis])
        steps = plane.origin[axis] * self.mesh[axis]
        return abs(steps - round(steps)) < 1e-6 and all(
            np.array_equal(*pair)
            for pair in (
                (plane.origin, same.origin),
                (plane.sweep, same.sweep),
                (plane.loop, same.loop),
            )
        )

    def sheet(self, plane: Plane) -> Sheet:
        """Follow the centres across a plane, or raise UndefinedError if the mesh is too coarse."""
        axis = int(np.abs(plane.normal).argmax())
        layer = round(plane.origin[axis] * self.mesh[axis]) % self.mesh[axis]
        rungs, links = (self._in_planes(mu, axis)[layer] for mu in (NEXT[axis], LAST[axis]))
        fluxes, count = self._fluxes(rungs, links), len(links)
        rows = np.arange(count + 1) - count // 2
        centres = np.array([hybrid_centres(links[row % count]) for row in rows])
        totals = np.append(0, np.cumsum(fluxes[rows[:-1] % count])) / (2 * np.pi)
        return Sheet(rows / count, centres, totals, links[..., 0, 0].size)

    def chern_numbers(self) -> Array:
        """Sum the fluxes through the planes, or raise UndefinedError if the mesh is too coarse."""
        numbers = []
        for axis in range(3):
            planes = zip(
                *(self._in_planes(mu, axis) for mu in (NEXT[axis], LAST[axis])), strict=True
            )
            found = {round(self._fluxes(*links).sum() / (2 * np.pi)) for links in planes}
            if len(found) > 1:
                raise UndefinedError(
                    f"the Chern number changes from one plane of constant k{axis + 1} to the next, "
                    "so the gap above these bands closes between them",
                    "gap-closes",
                )
            numbers.append(found.pop())
        return np.array(numbers)

    def time_reversal_mismatch(self) -> float:
        """Return the most that hybrid centres differ in a Kramers pair, or at k and −k."""
        worst = 0.0
        for axis, links in enumerate(self.links):
            loops = np.moveaxis(links, axis, 2)
            shape = loops.shape[:2]
            centres = {place: hybrid_centres(loops[place]) for place in np.ndindex(shape)}
            for (i, j), here in centres.items():
                there = centres[-i % shape[0], -j % shape[1]]
                apart = (
                    kramers_pairs(here).splitting if there is here else largest_move(here, there)
                )
                worst = max(worst, apart)
        return worst

    def _in_planes(self, mu: int, axis: int) -> Array:
        """Index the links along ``mu`` by the plane across ``axis``, the loop, and the step."""
        return self.links[mu].transpose(axis, NEXT[axis], LAST[axis], 3, 4)

    def _fluxes(self, rungs: Array, links: Array) -> Array:
        """Return the Berry flux through the strip between each loop and the next."""
        around = links @ np.roll(rungs, -1, 1) @ dagger(rungs @ np.roll(links, -1, 0))
        phases = np.angle(np.linalg.eigvals(around))
        if np.abs(phases).max() > _LARGEST_PHASE or self.least_overlap < _LEAST_OVERLAP:
            raise self.unresolved("the states change too much between its points")
        return phases.sum(axis=(1, 2))

    def unresolved(self, reason: str) -> UndefinedError:
        return UndefinedError(
            "the Wannier gauge is singular, so the crystal may be topological, and only the "
            f"overlaps on the {format_mesh(self.mesh)} mesh can be used; but {reason}. Run again "
            "with empty bands, or on a finer mesh with even divisions",
            "singular-wannier-gauge",
        )

    def _paths(self) -> list[list[int]]:
        """List for each axis the neighbours whose steps add up to one step along it."""
        triples = [
            list(triple)
            for triple in combinations(range(len(self.steps) // 2), 3)
            if abs(round(np.linalg.det(self.steps[list(triple)]))) == 1
        ]
        if not triples:
            raise self.unresolved("its neighbours do not join all its points")
        paths = []
        for axis in range(3):
            options = [(integer_inverse(self.steps[t])[axis], t) for t in triples]
            counts, triple = min(options, key=lambda option: np.abs(option[0]).sum())
            # The steps of each kind are spread evenly, to keep the path close to the axis.
            marks = [
                ((i + 0.5) / abs(n), b if n > 0 else len(self.steps) - 1 - b)
                for n, b in zip(counts, triple, strict=True)
                for i in range(abs(n))
            ]
            paths.append([b for _, b in sorted(marks)])
        return paths

    def _link(self, path: list[int]) -> Array:
        """Multiply the overlaps along a path and its reverse, which time reversal exchanges."""
        overlaps, states, products = self.overlaps, self.occupied, []
        for order in (path, path[::-1])[: len(path)]:
            points, product = np.arange(len(states)), np.eye(states.shape[2])
            for b in order:
                ends = overlaps.neighbours[points, b]
                block = dagger(states[points]) @ overlaps.matrices[points, b] @ states[ends]
                left, sizes, right = np.linalg.svd(block)
                self.least_overlap = min(self.least_overlap, float(sizes.min()))
                points, product = ends, product @ left @ right
            products.append(product)
        links = np.empty((*self.mesh, *products[0].shape[1:]), complex)
        links[tuple((overlaps.indices % self.mesh).T)] = polar(np.sum(products, axis=0))
        return links
