"""This module works out what the logarithm and the origin do to Wannier90's positions.

Wannier90 takes a centre from the phases of M_nn ≈ exp(−i b·τ), on the principal branch:

    τ_printed = Σ_b w_b b wrap(b·τ)

Once |b·τ| passes π for some b, the printed centre jumps. It moves by a vector of the mesh's
supercell if the b-vectors are three orthogonal pairs, and by some other vector if they are
not. On the cut itself, |b·τ| = π, only some of the k-points jump.
"""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, dagger, product_points, unique_rows
from w90conn.model.lattice import periodic_distances, reciprocal, reduce_cell, shortest_images
from w90conn.model.overlaps import Stencil
from w90conn.model.places import PRINTED_LENGTH, SAME_PLACE

# How far the phase of M_nn strays from its mean over k, in radians. Real runs stay below 0.5.
_PHASE_SPREAD = 0.8


class Branches:
    """This undoes the jumps of the centres for one set of b-vectors.

    A branch is a whole number m for each pair ±b, with τ = τ_printed + Σ m · 2π w_b b. It is
    even if the links b and −b jumped together, which they do except on the cut.
    """

    def __init__(self, lattice: Array, stencil: Stencil) -> None:
        self.lattice, self.stencil = lattice, stencil
        self.supercell = reduce_cell(np.diag(stencil.mesh) @ lattice)
        forward = np.sign(stencil.steps) @ (4, 2, 1) > 0
        self.vectors = stencil.vectors[forward]
        self.jumps = 2 * np.pi * stencil.weights[forward, None] * self.vectors
        # The branches that occur, from a grid over the supercell that has points on the cuts.
        steps = np.rint(self.vectors @ np.linalg.inv(reduce_cell(reciprocal(self.supercell))))
        size = 12 * int(min(4, np.abs(steps).max()))
        turns = product_points([np.arange(-size // 2, size // 2 + 1) / size] * 3) @ steps.T
        self.branches = unique_rows((np.rint(turns - 1e-9) + np.rint(turns + 1e-9)).astype(int))[0]
        self.even = self.branches[~(self.branches % 2).any(axis=1)]

    def printed(self, centres: Array) -> Array:
        """Return what Wannier90 prints for these true centres."""
        return centres - 2 * np.rint(centres @ self.vectors.T / (2 * np.pi)) @ self.jumps

    def may_jump(self, sites: Array, reach: float) -> bool:
        """Tell whether a centre within ``reach`` Å of a site may lie beyond the logarithm's cut."""
        phases = shortest_images(sites, self.supercell) @ self.vectors.T
        return bool((np.abs(phases) + reach * np.linalg.norm(self.vectors, axis=1) > np.pi).any())

    def candidates(self, values: Array) -> Array:
        """List the diagonals (c, k, 3) of the connection that print as these values (k, 3).

        The mean of each over k is a possible centre. The printed one is first, if it is possible.
        """
        found = self._across_the_cut(values)
        if not found:
            mean = values.mean(axis=0)
            moves = self.even[self._excess(mean, self.even).max(axis=1) < 1e-4] @ self.jumps
            found = [values + move for move in moves[np.argsort((moves**2).sum(axis=1))]]
        stack = np.array(found or [values])
        return stack[self.distinct(stack.mean(axis=1), PRINTED_LENGTH)]

    def distances(self, first: Array, second: Array) -> Array:
        return periodic_distances(first - second, self.supercell)

    def distinct(self, places: Array, reach: float) -> Array:
        """Mark the places that have no earlier one within ``reach`` Å, modulo the supercell."""
        return np.tril(self.distances(places[:, None], places) < reach, -1).sum(axis=1) == 0

    def on_the_cut(self, printed: Array, site: Array) -> Array | None:
        """Find the place on a cut near ``site`` that gives this printed mean, if there is one.

        The mean alone does not tell how many k-points jumped, so across the cut the function is
        put at the site.
        """
        phases = self.vectors @ site / np.pi
        cuts = 2 * np.floor(phases / 2) + 1
        near = np.pi * np.abs(phases - cuts) < _PHASE_SPREAD / 4
        left = printed + np.where(near, cuts, 2 * np.rint(phases / 2)) @ self.jumps - site
        shares = np.linalg.lstsq(self.jumps[near].T, left, rcond=None)[0]
        is_possible = 0 < max(abs(shares), default=0) <= 1
        return site + left - shares @ self.jumps[near] if is_possible else None

    def odds_of_a_common_jump(self, transform: Array, centres: Array) -> float:
        """Return how much better r (*mesh, 3, N, N) suits other centres that print as these do.

        It is 0 if there are none, and 1 if r cannot tell, as when it joins no two cells.
        """
        printed = self.printed(centres)
        misfits = [
            self._misfit(transform, centres + shift)
            for shift in self.candidates(printed[:1])[:, 0] - centres[0]
            if self.distances(self.printed(centres + shift), printed).max() < SAME_PLACE
            and periodic_distances(shift, self.supercell) > SAME_PLACE
        ]
        return self._misfit(transform, centres) / min(misfits, default=np.inf)

    def _misfit(self, transform: Array, centres: Array) -> float:
        """Measure how far r is from a Hermitian matrix that was printed about these centres.

        An element is printed times S(τ_n − d/2), and its adjoint times S(τ_m + d/2), where d is
        the bond and S(x) = Σ_b w_b b bᵀ cos(b·x). Each times the other's S should be the same.
        """
        stencil, off_diagonal = self.stencil, 1 - np.eye(len(centres))
        apart = size = PRINTED_LENGTH
        for cell in product_points([np.arange(n) for n in stencil.mesh])[1:]:
            bonds = shortest_images(
                cell @ self.lattice + centres - centres[:, None], self.supercell
            )
            own, adjoint = (
                np.tensordot(r * off_diagonal, self.vectors, (0, 1))
                * np.cos(x @ self.vectors.T)
                @ self.jumps
                for r, x in (
                    (transform[tuple(cell)], centres[:, None] + bonds / 2),
                    (dagger(transform[tuple(-cell)]), centres - bonds / 2),
                )
            )
            apart += np.linalg.norm(own - adjoint) ** 2
            size += np.linalg.norm(own) ** 2 + np.linalg.norm(adjoint) ** 2
        return float(apart / size)

    def _excess(self, printed: Array, branches: Array) -> Array:
        """Return how far each phase b·τ lies outside the range of each branch."""
        phases = (printed + branches @ self.jumps) @ self.vectors.T
        return np.abs(phases - np.pi * branches) - np.pi * (1 - branches % 2)

    def _across_the_cut(self, values: Array) -> list[Array]:
        """Put each k-point on its own branch, in every way that removes the values' scatter."""
        scatter, found = _scatter(values), []
        if scatter < PRINTED_LENGTH:
            return []
        for branch in self.branches[
            self._excess(values[0], self.branches).max(axis=1) < _PHASE_SPREAD
        ]:
            start = values[0] + branch @ self.jumps
            phases = self.vectors @ start / np.pi
            cuts = 2 * np.floor(phases / 2) + 1
            near = np.pi * np.abs(phases - cuts) < _PHASE_SPREAD
            choices = zip(branch, cuts, near, strict=True)
            options = product_points([[c - 1, c, c + 1] if free else [m] for m, c, free in choices])
            moves = options @ self.jumps
            best = (2 * (values - start) @ moves.T + (moves**2).sum(axis=1)).argmin(axis=1)
            if (best != best[0]).any() and _scatter(smooth := values + moves[best]) < scatter / 3:
                found.append(smooth)
        least = min(map(_scatter, found), default=0)
        return [smooth for smooth in found if _scatter(smooth) < 2 * least + PRINTED_LENGTH]


def position_loss(stencil: Stencil, centres: Array) -> float:
    """Return the share of the off-diagonal r that Wannier90 loses, in the worst direction.

    Its difference is taken about the origin, which multiplies an element r near τ by the matrix
    Σ_b w_b b bᵀ cos(b·τ). The loss is the root mean square over the functions. At 1 the printed
    elements are as far from the true ones as zero is.
    """
    lost = stencil.weights * (1 - np.cos(centres @ stencil.vectors.T))
    matrices = np.einsum("nb,bi,bj->nij", lost, stencil.vectors, stencil.vectors)
    return float(np.sqrt(abs(np.linalg.eigvalsh((matrices @ matrices).mean(axis=0))[-1])))


def _scatter(values: Array) -> float:
    return float(np.linalg.norm(values - values.mean(axis=0), axis=1).max())
