"""This module undoes what the logarithm and the origin do to Wannier90's positions.

Wannier90 takes a centre from the phases of M_nn ≈ exp(−i b·τ), on the principal branch:

    τ_printed = Σ_b w_b b wrap(b·τ)

Once |b·τ| passes π for some b, the printed centre jumps. It moves by a vector of the mesh's
supercell if the b-vectors are three orthogonal pairs, and by some other vector if they are
not. On the cut itself, |b·τ| = π, only some of the k-points jump.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from w90conn.arrays import Array, dagger, format_ranges, product_points, unique_rows
from w90conn.model.images import fold, on_mesh_points
from w90conn.model.lattice import (
    HALF_A_BOND,
    ON_ONE_ATOM,
    PRINTED_LENGTH,
    SAME_PLACE,
    periodic_distances,
    reciprocal,
    reduce_cell,
    shortest_images,
)
from w90conn.model.overlaps import Stencil
from w90conn.runs.centres.bonds import DECISIVE, UNDECIDED, Bonds, Candidate, Options, weigh
from w90conn.runs.centres.lists import WANNIER90_LISTS, Disputed, Evidence, differ

# How far the phase of M_nn strays from its mean over k, in radians. Real runs stay below 0.5.
_PHASE_SPREAD = 0.8


def undo_jumps(
    evidence: Evidence, branches: Branches, printed: Array
) -> tuple[Array, Array, str] | None:
    """Return the true centres, the diagonal of the connection, and the repair; None if needless."""
    terms, win = evidence.terms, evidence.inputs.win
    if terms.position is not None and terms.has_plain_differences:
        transform = fold(terms.rvectors, np.einsum("rcnn->rnc", terms.position), branches.mesh)
        values = on_mesh_points(transform).real.reshape(-1, *printed.shape)
        diagonals = [branches.candidates(x) for x in values.swapaxes(0, 1)]
    else:
        is_own = evidence.listed.kind in WANNIER90_LISTS and win.kpoints is not None
        may_be_true = win.guiding_centres or not is_own
        diagonals = [branches.from_the_mean(x, evidence.sites, may_be_true) for x in printed]
    places = [x.mean(axis=1) for x in diagonals]
    centres, witness = _choose_branches(evidence, branches, printed, places)
    # Centres that sit on their atoms, about another origin, have not jumped off them.
    leave_atoms = evidence.are_on_atoms(printed) and not evidence.are_on_atoms(centres)
    has_projectors = evidence.atoms and evidence.atoms.on_atoms
    if (has_projectors and leave_atoms) or not (jumped := differ(centres, printed)).any():
        return None
    chosen = [
        found[branches.distances(options, centre).argmin()]
        for found, options, centre in zip(diagonals, places, centres, strict=True)
    ]
    repair = (
        f"with functions {format_ranges(jumped)} moved back by up to "
        f"{np.linalg.norm(centres - printed, axis=1).max():.3g} Å, where they had jumped to "
        f"another branch of Wannier90's logarithm (decided by {witness})"
    )
    return centres, np.stack([x - x.mean(axis=0) for x in chosen], axis=1) + centres, repair


def _choose_branches(
    evidence: Evidence, branches: Branches, printed: Array, every: Options
) -> tuple[Array, str]:
    """Choose one of ``every`` place of each function, and name the evidence that decided."""
    inputs, images = evidence.inputs, evidence.images
    for kind, record in evidence.records.items():
        is_wrapped = kind == "centres" and inputs.win.translate_home_cell
        is_guided = branches.distances(record, printed).max() > SAME_PLACE and not is_wrapped
        if is_guided and branches.include(every, record):
            return record, inputs.short_name(kind)
    places, on_projections = _near_projections(evidence, branches, every)
    if on_projections and all(len(x) == 1 for x in places):
        return np.vstack(places), "the projections"
    places = _near_sites(evidence, branches, places)
    guided = images.choose(places) if images and not images.suit(printed) else None
    # A short jump may change no image, and then they cannot tell.
    if images and guided is not None:
        alternatives = branches.after_short_jumps(places, guided)
        if not any(map(images.suit, alternatives)):
            return guided, inputs.short_name("wsvec")
    return _by_hoppings(evidence, branches, printed, every, places)


def _by_hoppings(
    evidence: Evidence, branches: Branches, printed: Array, every: Options, places: Options
) -> tuple[Array, str]:
    """Weigh the shortest bonds among the ``places`` that are left against the printed centres."""
    terms, sites = evidence.terms, evidence.sites
    bonds = Bonds.of(terms, printed, branches.mesh)
    shortest = bonds.shortest(places)
    # The bonds show nothing if another program may have moved the functions in H(R) as well.
    are_mute = not terms.from_wannier90 and max(map(len, places)) > 1
    # They would always prefer the nearer of two close places, right or not.
    has_short_jump = not all(branches.distinct(x, HALF_A_BOND).all() for x in places)
    if branches.may_jump(sites) or not branches.include(every, printed):
        jump = Candidate(shortest, 0, 0)
    elif not branches.include(places, printed):  # the functions may lie away from the listed atoms
        jump = Candidate(shortest, 0 if are_mute else 1 / UNDECIDED, UNDECIDED)
    else:  # shorter bonds alone are no sign of a jump, which also tears the centres apart
        is_torn = branches.spread(shortest) < branches.spread(printed)
        jump = Candidate(shortest, UNDECIDED, DECISIVE if is_torn else np.inf)
        jump = Candidate(shortest, np.inf) if are_mute else jump
    best, rivals = weigh(bonds, printed, [jump])
    is_open = bool(rivals) or (has_short_jump and not len(sites))
    if best is shortest:
        # With no atoms to narrow the choice, the hoppings must be decisive by themselves.
        needed = 1 / (UNDECIDED if len(sites) else DECISIVE)
        others = (Candidate(x, needed) for x in bonds.runners_up(best, places))
        is_open = has_short_jump or are_mute or bool(weigh(bonds, best, others)[1])
    if is_open:
        unsure = np.array([len(x) > 1 for x in every])
        raise Disputed(
            f"the centres of functions {format_ranges(unsure)} may have jumped to another "
            "branch of Wannier90's logarithm, and on this mesh the hoppings cannot tell"
        )
    witness = "the atoms and " * bool(best is shortest and len(sites)) + "the hoppings"
    return _gathered(evidence, branches.supercell, best), witness


def _near_projections(
    evidence: Evidence, branches: Branches, every: Options
) -> tuple[list[Array], bool]:
    """Keep the places near each function's projection, and tell whether all functions have one."""
    places = [x[branches.distinct(x, SAME_PLACE)] for x in every]
    for anchors in evidence.projections:
        steps = [
            shortest_images(x - anchor, branches.supercell)
            for x, anchor in zip(places, anchors, strict=True)
        ]
        apart = [np.linalg.norm(x, axis=1) for x in steps]
        near = np.array([x.min() < HALF_A_BOND for x in apart])
        if near.mean() > 0.75:  # functions seldom move far
            for n in np.flatnonzero(near):
                # The printed centre is given up only for one that is much nearer.
                places[n] = anchors[n] + steps[n][apart[n] <= 2 * apart[n].min() + 0.1]
            return places, bool(near.all())
    return places, False


def _near_sites(evidence: Evidence, branches: Branches, places: list[Array]) -> list[Array]:
    """Rule out places far from the listed atoms, or failing that, from all their copies."""
    for cell in (branches.supercell, reduce_cell(evidence.terms.lattice)):
        apart = (periodic_distances(x[:, None] - evidence.sites, cell) for x in places)
        near = [(x < HALF_A_BOND + ON_ONE_ATOM).any(axis=1) for x in apart]
        if all(marks.any() for marks in near):
            return [x[marks] for x, marks in zip(places, near, strict=True)]
    return places


def _gathered(evidence: Evidence, supercell: Array, centres: Array) -> Array:
    """Move centres by vectors of the supercell, if that brings hopping partners together."""
    bonds = Bonds.of(evidence.terms, centres, None, supercell)
    close = bonds.in_best_cells(centres, supercell)
    if evidence.terms.mesh is None or bonds.stretch(centres, close) < DECISIVE:
        return centres
    atoms = evidence.inputs.crystal.atoms_cart
    middle = close.mean(axis=0) - (atoms.mean(axis=0) if len(atoms) else centres[0])
    return close - middle + shortest_images(middle, supercell)


class Branches:
    """This lists the places that a printed centre can have come from, for one set of b-vectors.

    A branch is a whole number m for each pair ±b, with τ = τ_printed + Σ m · 2π w_b b. It is
    even if the links b and −b jumped together, which they do except on the cut.
    """

    def __init__(self, lattice: Array, stencil: Stencil) -> None:
        self.lattice, self.stencil, self.mesh = lattice, stencil, stencil.mesh
        self.supercell = reduce_cell(np.diag(stencil.mesh) @ lattice)
        self.vectors = stencil.vectors[stencil.forward]
        self.jumps = 2 * np.pi * stencil.weights[stencil.forward, None] * self.vectors
        # The branches that occur, from a grid over the supercell that has points on the cuts.
        steps = np.rint(self.vectors @ np.linalg.inv(reduce_cell(reciprocal(self.supercell))))
        size = 12 * int(min(4, np.abs(steps).max()))
        turns = product_points([np.arange(-size // 2, size // 2 + 1) / size] * 3) @ steps.T
        self.branches = unique_rows((np.rint(turns - 1e-9) + np.rint(turns + 1e-9)).astype(int))[0]
        self.even = self.branches[~(self.branches % 2).any(axis=1)]

    def printed(self, centres: Array) -> Array:
        """Return what Wannier90 prints for these true centres."""
        return centres - 2 * np.rint(centres @ self.vectors.T / (2 * np.pi)) @ self.jumps

    def may_jump(self, sites: Array) -> bool:
        """Tell whether a function on one of these sites may lie beyond the logarithm's cut."""
        phases = shortest_images(sites, self.supercell) @ self.vectors.T
        reach = ON_ONE_ATOM * np.linalg.norm(self.vectors, axis=1)
        return bool((np.abs(phases) + reach > np.pi).any())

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

    def from_the_mean(self, printed: Array, sites: Array, may_be_true: bool) -> Array:
        """List the candidates (c, 1, 3) of a centre whose diagonal is known only as its mean."""
        places = [printed] * may_be_true + list(self.candidates(printed[None])[:, 0])
        if not (self.distances(np.array(places)[:, None], sites) <= HALF_A_BOND).any():
            places += [x for site in sites if (x := self._on_the_cut(printed, site)) is not None]
        return np.array(places)[:, None]

    def include(self, places: Options, centres: Array) -> bool:
        """Tell whether each centre is one of the places of its function."""
        pairs = zip(places, centres, strict=True)
        return all(self.distances(x, centre).min() < SAME_PLACE for x, centre in pairs)

    def after_short_jumps(self, places: Options, centres: Array) -> Iterator[Array]:
        """Yield the centres with one function at another of its places, less than a bond away."""
        for options, centre, is_moved in zip(places, centres, np.eye(len(centres)), strict=True):
            for step in shortest_images(options - centre, self.supercell):
                if SAME_PLACE < np.linalg.norm(step) < HALF_A_BOND:
                    yield centres + np.outer(is_moved, step)

    def spread(self, centres: Array) -> float:
        """Return a measure of how far apart the centres lie, modulo the supercell."""
        return float(np.linalg.norm(self.distances(centres[:, None], centres)))

    def distances(self, first: Array, second: Array) -> Array:
        return periodic_distances(first - second, self.supercell)

    def distinct(self, places: Array, reach: float) -> Array:
        """Mark the places that have no earlier one within ``reach`` Å, modulo the supercell."""
        return np.tril(self.distances(places[:, None], places) < reach, -1).sum(axis=1) == 0

    def _on_the_cut(self, printed: Array, site: Array) -> Array | None:
        """Find the place on a cut near ``site`` that gives this printed mean, if there is one.

        The mean alone does not tell how many k-points jumped, so across the cut the function is
        put at the site.
        """
        phases = self.vectors @ site / np.pi
        cuts = 2 * np.floor(phases / 2) + 1
        near = np.pi * np.abs(phases - cuts) < _PHASE_SPREAD / 4
        left = printed + np.where(near, cuts, 2 * np.rint(phases / 2)) @ self.jumps - site
        shares = np.linalg.lstsq(self.jumps[near].T, left, rcond=None)[0]
        offset = left - shares @ self.jumps[near]
        is_possible = 0 < max(abs(shares), default=0) <= 1 and np.linalg.norm(offset) < ON_ONE_ATOM
        return site + offset if is_possible else None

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
