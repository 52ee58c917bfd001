"""Build position matrices from the overlaps of neighbouring k-points in the Wannier gauge."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from w90conn.arrays import Array, product_points
from w90conn.cores import in_slices
from w90conn.model.images import Images, mesh_transform
from w90conn.model.lattice import gather_points
from w90conn.model.positions.stencil import Stencil
from w90conn.model.terms import home_index, position_of_points


@dataclass(frozen=True, eq=False)
class Overlaps:
    """This holds the overlaps M(k, b), with the b-vectors in the stencil's order at every k."""

    stencil: Stencil
    indices: Array  # (k, 3): the k-points, in mesh steps
    neighbours: Array  # (k, b)
    matrices: Array  # (k, b, N, N)

    def wannier90_transform(self, centres: Array | None = None) -> Array:
        """Return r as in ``_tb.dat``, before images; shape (*mesh, 3, N, N).

        With ``centres`` the logarithm on the diagonal is taken about them, and cannot jump.
        """
        return mesh_transform(
            self.stencil.connection(self.matrices, centres), self.indices, self.stencil.mesh
        )

    def about(self, origin: Array) -> Overlaps:
        """Return the overlaps of the same crystal, with ``origin`` as the origin of positions."""
        phases = np.exp(1j * self.stencil.vectors @ origin)
        return replace(self, matrices=self.matrices * phases[:, None, None])

    def equivariant_position(self, lattice: Array, centres: Array, images: Images) -> Array:
        """Return r_mn(R) = τ_m δ_mn δ_R0 + i Σ_b w_b b exp[i b·(τ_m + τ_n − R)/2] M_b,mn(R).

        The shape is (R, 3, N, N), and the image weights are included.
        """
        position = self.difference(lattice, centres, images)
        position[home_index(images.rvectors)] += position_of_points(centres)
        return position

    def difference(self, lattice: Array, centres: Array, images: Images) -> Array:
        """Return the sum over b in :meth:`equivariant_position`.

        It is taken about the midpoint of each bond, so the result is Hermitian and moves rigidly
        with the crystal.
        """
        stencil, n_wann = self.stencil, len(centres)
        position = np.zeros((len(images.rvectors), 3, n_wann, n_wann), complex)
        cells = tuple((images.rvectors % stencil.mesh).T)
        half = np.exp(0.5j * stencil.vectors @ centres.T)
        phases = np.exp(-0.5j * images.rvectors @ lattice @ stencil.vectors.T)
        factors = 1j * phases[:, None] * (stencil.weights * stencil.vectors.T)  # (R, 3, b)
        weights = np.broadcast_to(images.weights, position[:, 0].shape)

        def fill(rows: slice) -> None:
            links = self.matrices[:, :, rows] * (half[:, rows, None] * half[:, None])
            terms = mesh_transform(links, self.indices, stencil.mesh)[cells]
            sums = factors @ terms.reshape(*terms.shape[:2], -1)
            position[:, :, rows] = sums.reshape(len(sums), 3, -1, n_wann) * weights[:, None, rows]

        in_slices(fill, n_wann, self.matrices.nbytes)
        return position

    def centres(self, lattice: Array, near: Array) -> Array:
        """Find the Wannier centres (N, 3) in Å, with no jumps from the branch of the logarithm.

        Each centre is first located from the phases of the k-averaged M_nn, and the
        logarithm is then taken about it. Overlaps fix a centre only modulo the supercell of
        the mesh: the centres are gathered, and put as close as that allows to ``near``.
        """
        stencil = self.stencil
        diagonal = np.einsum("kbnn->kbn", self.matrices)
        mean = diagonal.mean(axis=0)
        # Three links fix a centre up to as many candidates as their cell has mesh points.
        volume, triple = min(
            (size, triple)
            for triple in combinations(range(len(mean)), 3)
            if (size := abs(round(np.linalg.det(stencil.steps[list(triple)]))))
        )
        turns = 2 * np.pi * product_points([np.arange(volume)] * 3)
        phases = turns[:, :, None] - np.angle(mean[list(triple)])
        candidates = np.linalg.inv(stencil.vectors[list(triple)]) @ phases
        fit = (np.exp(1j * stencil.vectors @ candidates) * mean).real.sum(axis=1)
        centres = candidates[fit.argmax(axis=0), :, np.arange(mean.shape[1])]
        for _ in range(2):
            left = np.angle(diagonal * np.exp(1j * stencil.vectors @ centres.T)).mean(axis=0)
            centres -= left.T @ (stencil.weights[:, None] * stencil.vectors)
        supercell = np.diag(stencil.mesh) @ lattice
        x = (centres - near) @ np.linalg.inv(supercell)
        x += gather_points(x)
        return (x - np.rint(x.mean(axis=0))) @ supercell + near
