"""This module moves back the centres that Wannier90's logarithm put on another branch.

``branches.py`` lists the places that each printed centre can have come from. Here the
rest of the run chooses among them, the most direct evidence first.
"""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, format_ranges
from w90conn.model.images import fold, on_mesh_points
from w90conn.model.lattice import periodic_distances, reduce_cell, shortest_images
from w90conn.model.places import HALF_A_BOND, ON_ONE_ATOM, SAME_PLACE
from w90conn.runs.centres.bonds import DECISIVE, UNDECIDED, Bonds
from w90conn.runs.centres.branches import Branches
from w90conn.runs.centres.evidence import WANNIER90_LISTS, Disputed, Evidence


def undo_jumps(evidence: Evidence, branches: Branches, printed: Array) -> tuple[Array, Array, str]:
    """Return the true centres, the diagonal of the connection, and the evidence that decided.

    Raises Disputed if a centre may have jumped and nothing decides.
    """
    choice = _Choice(evidence, branches, printed)
    decision = choice.by_records() or choice.by_projections()
    if decision is None:
        choice.keep_near_sites()
    centres, decided_by = decision or choice.by_images() or choice.by_hoppings()
    values = [
        found[branches.distances(places, centre).argmin()]
        for found, places, centre in zip(choice.values, choice.all, centres, strict=True)
    ]
    diagonal = np.stack([x - x.mean(axis=0) for x in values], axis=1) + centres
    return centres, diagonal, decided_by


class _Choice:
    """This narrows each function's possible centres from ``all`` down to those still ``left``."""

    def __init__(self, evidence: Evidence, branches: Branches, printed: Array) -> None:
        self.evidence, self.branches, self.printed = evidence, branches, printed
        terms, mesh, self.distances = evidence.terms, evidence.mesh, branches.distances
        if terms.position is not None and mesh and evidence.has_plain_differences:
            diagonal = fold(terms.rvectors, np.einsum("rcnn->rnc", terms.position), mesh)
            values = on_mesh_points(diagonal).real.reshape(-1, *printed.shape)
            self.values = [branches.candidates(x) for x in values.swapaxes(0, 1)]
        else:
            self.values = [self._from_the_mean(centre)[:, None] for centre in printed]
        self.all = [found.mean(axis=1) for found in self.values]
        self.left = list(self.all)

    def by_records(self) -> tuple[Array, str] | None:
        """Take the centres of another file, if they differ from the printed ones only by jumps."""
        for kind, record in self.evidence.records.items():
            fits = self._include(self.left, record)
            wrapped = kind == "centres" and self.evidence.inputs.win.translate_home_cell
            if fits and not wrapped and self.distances(record, self.printed).max() > SAME_PLACE:
                return self._nearest(record), self.evidence.inputs.short_name(kind)
        return None

    def by_projections(self) -> tuple[Array, str] | None:
        """Keep the places near each function's projection, since functions seldom move far."""
        for anchors in self.evidence.projection_orders:
            apart = [self.distances(x, a) for x, a in zip(self.left, anchors, strict=True)]
            near = np.array([d.min() < HALF_A_BOND for d in apart])
            if near.mean() > 0.75:
                for n in np.flatnonzero(near):
                    # The printed centre is given up only for one that is much nearer.
                    self.left[n] = self.left[n][apart[n] <= 2 * apart[n].min() + 0.1]
                if near.all() and all(len(places) == 1 for places in self._distinct()):
                    self.left = [places[:1] for places in self.left]
                    return self._nearest(anchors), "the projections"
                break
        return None

    def by_images(self) -> tuple[Array, str] | None:
        """Take the centres that ``_wsvec.dat`` suits; with ``guiding_centres`` they never jump."""
        listed = self.evidence.listed_images
        guided = listed.choose(self.left) if listed and not listed.suit(self.printed) else None
        if listed is None or guided is None:
            return None
        # A short jump may change no image, and then they cannot tell.
        for n, places in enumerate(self.left):
            steps = shortest_images(places - guided[n], self.branches.supercell)
            lengths, moved = np.linalg.norm(steps, axis=1), np.arange(len(guided))[:, None] == n
            short = steps[(lengths > SAME_PLACE) & (lengths < HALF_A_BOND)]
            if any(listed.suit(guided + moved * step) for step in short):
                return None
        return guided, self.evidence.inputs.short_name("wsvec")

    def by_hoppings(self) -> tuple[Array, str]:
        """Take places with decisively shorter bonds; else keep the printed ones, or refuse."""
        sites, terms = self.evidence.sites, self.evidence.terms
        bonds = Bonds.of(terms, self.printed, self.evidence.mesh)
        options = self._distinct()
        best = bonds.shortest(options)
        gain, margin = bonds.stretch(self.printed, best), bonds.margin(best, options)
        if not terms.from_wannier90 and max(map(len, options)) > 1:
            gain = margin = 1  # another program may have moved the functions in H(R) as well
        expected = self.branches.may_jump(sites, ON_ONE_ATOM)
        trusted = self._include(self.all, self.printed) and not expected
        # The hoppings would always prefer the place nearer to the neighbours, right or not.
        small_jump = not all(self.branches.distinct(x, HALF_A_BOND).all() for x in options)
        if trusted and self._include(self.left, self.printed):
            if gain < UNDECIDED and (len(sites) or not small_jump):
                return self._gathered(self.printed), "the hoppings"
            # Shorter bonds alone are no sign of a jump. A jump also tears the centres apart.
            decided = gain > DECISIVE and self._spread(best) < self._spread(self.printed)
        elif trusted and gain < 1 / UNDECIDED:  # the functions are not at the listed atoms
            return self._gathered(self.printed), "the hoppings"
        else:
            decided = gain > UNDECIDED or not trusted
        # With no atoms to narrow the choice, the hoppings must be decisive by themselves.
        if not decided or small_jump or margin < (UNDECIDED if len(sites) else DECISIVE):
            unsure = np.array([len(places) > 1 for places in self.all])
            raise Disputed(
                f"the centres of functions {format_ranges(unsure)} may have jumped to another "
                "branch of Wannier90's logarithm, and on this mesh the hoppings cannot tell"
            )
        return self._gathered(best), "the atoms and the hoppings" if len(sites) else "the hoppings"

    def _spread(self, centres: Array) -> float:
        return float(np.linalg.norm(self.distances(centres[:, None], centres)))

    def _include(self, places: list[Array], centres: Array) -> bool:
        pairs = zip(places, centres, strict=True)
        return all(self.distances(x, centre).min() < SAME_PLACE for x, centre in pairs)

    def _gathered(self, centres: Array) -> Array:
        """Move centres by vectors of the supercell, if that brings hopping partners together."""
        supercell = self.branches.supercell
        bonds = Bonds.of(self.evidence.terms, centres, None, supercell)
        close = bonds.in_best_cells(centres, supercell)
        if self.evidence.terms.mesh is None or bonds.stretch(centres, close) < DECISIVE:
            return centres
        atoms = self.evidence.inputs.crystal.atoms_cart
        middle = close.mean(axis=0) - (atoms.mean(axis=0) if len(atoms) else centres[0])
        return close - middle + shortest_images(middle, supercell)

    def _from_the_mean(self, printed: Array) -> Array:
        """List the places that a centre can have come from, if only its mean over k is known."""
        places = self.branches.candidates(printed[None])[:, 0]
        win = self.evidence.inputs.win
        own = self.evidence.terms.centres_kind in WANNIER90_LISTS and win.kpoints is not None
        if win.guiding_centres or not own:
            places = np.vstack([printed, places])
        sites = self.evidence.sites
        if len(sites) and self.distances(places[:, None], sites).min() > HALF_A_BOND:
            for site in sites:
                place = self.branches.on_the_cut(printed, site)
                if place is not None and np.linalg.norm(place - site) < ON_ONE_ATOM:
                    places = np.vstack([places, place])
        return places

    def keep_near_sites(self) -> None:
        """Rule out places far from the listed atoms, or failing that, from all their copies."""
        sites = self.evidence.sites
        for cell in (self.branches.supercell, reduce_cell(self.evidence.lattice)):
            near = [
                periodic_distances(x[:, None] - sites, cell).min(axis=1, initial=np.inf)
                < HALF_A_BOND + ON_ONE_ATOM
                for x in self.left
            ]
            if all(marks.any() for marks in near):
                self.left = [x[marks] for x, marks in zip(self.left, near, strict=True)]
                return

    def _nearest(self, anchors: Array) -> Array:
        """Return each function's place nearest to its anchor, counting copies in all supercells."""
        steps = [
            shortest_images(places - anchor, self.branches.supercell)
            for places, anchor in zip(self.left, anchors, strict=True)
        ]
        return anchors + [step[np.linalg.norm(step, axis=1).argmin()] for step in steps]

    def _distinct(self) -> list[Array]:
        return [places[self.branches.distinct(places, SAME_PLACE)] for places in self.left]
