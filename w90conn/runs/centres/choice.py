"""This module chooses among the readings of the Wannier centres, by one rule.

Strong hoppings join functions that lie close together. So a reading is judged as a whole, by the
factor by which it would shorten the bonds. The atoms and the run's other files set how large that
factor must be: the less they speak for a reading, the more it needs. A reading that gains enough
replaces the listed one, one that comes near stays as a rival, and the others are ruled out.

The candidates come from the things that can be wrong with a list, in the order that undoes them:

1. ``translate_home_cell`` wrapped it into the home cell.
2. Wannier90's logarithm put some centres on another branch.
3. Another program moved the functions of H(R) to other cells.
4. It is the wrong list: stale, inverted, in another order or in another unit.

``lists.py`` reads the lists, ``bonds.py`` weighs them, and ``branches.py`` takes the second step.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from w90conn.arrays import Array, Mesh, format_ranges
from w90conn.facts import CENTRES, Fact, Reading
from w90conn.formats.win import BOHR
from w90conn.model.lattice import (
    HALF_A_BOND,
    SAME_PLACE,
    periodic_distances,
    reduce_cell,
    shortest_images,
)
from w90conn.model.terms import hopping_positions
from w90conn.notes import warn
from w90conn.runs.centres.bonds import (
    DECISIVE,
    UNDECIDED,
    Bonds,
    Candidate,
    centres_from_hoppings,
    weigh,
)
from w90conn.runs.centres.branches import Branches, undo_jumps
from w90conn.runs.centres.lists import (
    GIVEN,
    HOPPINGS,
    ON_THEIR_ATOMS,
    WANNIER90_LISTS,
    Disputed,
    Evidence,
    ListedCentres,
    are_alike,
    best_list,
    differ,
)
from w90conn.runs.inferred import AB_INITIO, kind_of_terms
from w90conn.runs.inputs import Inputs, run_stencil
from w90conn.runs.terms import RealSpaceTerms

# The centres (N, 3) in Å. A rival of None stands for any others, where no file lists them.
Centres = Fact[Array | None]

# The gain that a reading needs to stay a rival, if it is this likely beforehand.
_UNLIKELY, _POSSIBLE, _LIKELY = DECISIVE, 1.0, 1 / DECISIVE
# No chemical bond, nor a van der Waals contact, is half this long (Å).
_LONGEST_BOND = 8.0
# Strong hoppings that are this many times longer than the cell belong to no crystal.
_ABSURD_LENGTH = 1.5
_LISTED, _ON_THE_ATOMS = "as listed", "on the atoms"


@dataclass(frozen=True, eq=False)
class SoundCentres:
    """These centres go with the terms of ``evidence``, which may differ from those printed."""

    evidence: Evidence
    centres: Array  # (N, 3), Å
    fact: Centres
    branches: Branches | None = None  # for the b-vectors of the run, if it has a mesh
    # After a jump: the diagonal of the connection on the mesh (k, N, 3), or only its mean.
    diagonal: Array | None = None
    # Whether the functions of H(R) are in other cells than those of r(R).
    moved: bool = False


def find_centres(inputs: Inputs, terms: RealSpaceTerms) -> SoundCentres:
    """Return centres that agree with the hoppings, the atoms and the run's other files.

    Their source names every repair. If no list is sound, the functions are put where their bonds
    are shortest, and the rivals say why.
    """
    kind = kind_of_terms(inputs, terms)
    listed, terms, doubt = best_list(inputs, terms)
    source, rivals = "the hoppings", []
    flags = CENTRES.flags + ", and the cell with --structure FILE" * (not terms.lattice_kind)
    if listed:
        try:
            return _checked(Evidence(inputs, terms, listed, kind), doubt)
        except Disputed as problem:
            source += f", since in {listed.source(inputs)} {problem}"
            rivals.append(Reading[Array | None](listed.centres, listed.source(inputs), _LISTED))
            flags += ", or keep the run's .mmn, .eig and .chk files"
            doubt = "the lack of a sound list"
    rivals.append(Reading(None, doubt or "the lack of a list", "anywhere else"))
    terms, places = centres_from_hoppings(inputs, terms)
    reading = Reading[Array | None](places, source, "where their bonds are shortest")
    fact = Fact(CENTRES._replace(flags=flags), reading, tuple(rivals))
    return SoundCentres(
        Evidence(inputs, terms, ListedCentres(places, HOPPINGS), kind), places, fact
    )


def _checked(evidence: Evidence, doubt: str | None) -> SoundCentres:
    """Repair the listed centres where the evidence decides, and collect their rivals."""
    inputs, terms, listed, mesh = evidence.inputs, evidence.terms, evidence.listed, evidence.mesh
    source, question, words = listed.source(inputs), CENTRES, _LISTED
    if listed.kind == GIVEN:
        question = CENTRES._replace(flags="other centres, or correct the file that disputes them")
    # What was typed or exported in one file with its hoppings has neither jumped nor been moved.
    is_intact = listed.kind == terms.kind and (terms.folded or evidence.kind.value != AB_INITIO)
    branches, unwrapped, centres, diagonal = None, listed.centres, listed.centres, None
    if not is_intact:
        branches = mesh and Branches(terms.lattice, run_stencil(inputs, terms.lattice, mesh))
        centres = unwrapped = _unwrapped(evidence, branches)
    if branches and not listed.on_atoms and (repair := undo_jumps(evidence, branches, centres)):
        (centres, diagonal, how), words = repair, "repaired"
        source += f", {how}"

    def reading(places: Array) -> Reading[Array | None]:
        if not (moved := differ(places, centres)).any():
            return Reading(places, source, words)
        how = f"with functions {format_ranges(moved)} moved to the cells that the hoppings suggest"
        return Reading(places, f"{source}, {how}", "repaired")

    period = mesh if terms.mesh or diagonal is not None else None
    best, other_cells = (centres, []) if is_intact else _in_cells_of_h(evidence, centres, period)
    bonds, earlier = Bonds.of(terms, best, period), [listed.centres, unwrapped, centres]
    rivals = [] if terms.folded else _rival_lists(evidence, bonds, best, earlier)
    if not (rivals or is_intact):
        _check_bond_lengths(evidence, bonds, best)
        _check_images(evidence, best, earlier, branches)
    readings = [reading(best), *rivals, *(reading(x.centres) for x in other_cells)]
    if doubt:
        readings.append(Reading(None, doubt, "anywhere else"))
    if listed.other_order is not None:
        readings.append(Reading(listed.other_order, source, "with the spinors in the other order"))
    # Where readings are left open, the bands are interpolated best with the shortest bonds.
    for other in readings[1:] if terms.position is None else ():
        if other.value is not None and bonds.stretch(best, other.value) > DECISIVE:
            best = other.value
            readings.insert(0, readings.pop(readings.index(other)))
    fact = Fact(question, readings[0], tuple(readings[1:]))
    is_moved = bool(differ(best, centres).any())
    return SoundCentres(evidence, best, fact, branches, diagonal, is_moved)


def _unwrapped(evidence: Evidence, branches: Branches | None) -> Array:
    """Return the centres as Wannier90 had them, before any ``translate_home_cell`` acted."""
    inputs, terms, listed = evidence.inputs, evidence.terms, evidence.listed.centres
    cell = reduce_cell(terms.lattice)
    if evidence.listed.kind != "centres":
        return listed
    if not inputs.has("win"):  # then only another list can show it
        copies = (x for x in evidence.records.values() if differ(x, listed).any())
        is_copy = (x for x in copies if periodic_distances(x - listed, cell).max() < SAME_PLACE)
        return next(is_copy, listed)
    if not inputs.win.translate_home_cell:
        return listed
    branches = None if inputs.win.guiding_centres else branches
    printed = [branches.printed(x) if branches else x for x in evidence.projections]
    # The origin of a function is clear if it is much nearer than that of any copy.
    reach = min(HALF_A_BOND, np.linalg.norm(cell, axis=1).min() / 3)
    for anchors in (*evidence.records.values(), *printed):
        steps = shortest_images(listed - anchors, cell)
        if np.linalg.norm(steps, axis=1).max() < reach:
            return anchors + steps
    bonds = Bonds.of(terms, listed, terms.mesh)
    best = bonds.in_best_cells(listed, cell)
    others = bonds.runners_up(best, listed[:, None], bonds.translations(cell))
    may_jump = branches and branches.may_jump(evidence.sites)
    if may_jump or weigh(bonds, best, (Candidate(x, 1 / UNDECIDED) for x in others))[1]:
        raise Disputed(
            "translate_home_cell moved the centres, and the run does not show from which cells"
        )
    offset = best.mean(axis=0) - (evidence.sites if len(evidence.sites) else listed).mean(axis=0)
    return best - offset + shortest_images(offset, cell)


def _in_cells_of_h(
    evidence: Evidence, centres: Array, period: Mesh | None
) -> tuple[Array, list[Candidate]]:
    """Move the centres to the cells where H(R) has its functions, and return any rivals too.

    R is known only modulo ``period``, if there is one. Shorter bonds do not prove a move, since a
    crystal may have its strongest hopping on the longer of two bonds, as the SSH chain has.
    """
    terms, listed, images = evidence.terms, evidence.listed, evidence.images
    if not _may_be_moved(evidence, centres):
        return centres, []
    bonds, lattice = Bonds.of(terms, centres, period), terms.lattice
    if images and terms.position is None and not listed.on_atoms and not images.suit(centres):
        unmoved = images.choose([centres[:1], *(centres[1:, None] + bonds.translations(lattice))])
        if unmoved is not None and bonds.stretch(centres, unmoved) > 1 - 1e-6:
            return unmoved, []
    is_unsigned = not (terms.mesh or terms.from_wannier90 or terms.from_tbmodels)
    if is_unsigned and {2, 3} & {*(period or ())}:
        raise Disputed(
            "the centres had jumped, and another program rewrote H(R); on this mesh the hoppings "
            "cannot tell in which cells it left the functions"
        )
    is_ab_initio = evidence.kind.value == AB_INITIO
    is_rewritten = terms.from_tbmodels or (is_ab_initio and not terms.from_wannier90)
    if is_rewritten:  # such programs move each function by the cell of its listed centre
        home = centres - np.floor(listed.centres @ np.linalg.inv(lattice)) @ lattice
        needed = 1 if terms.from_tbmodels else UNDECIDED
        centres = weigh(bonds, centres, [Candidate(home, needed, needed)])[0]

    shortest = bonds.in_best_cells(centres, lattice)
    steps = np.rint((shortest - centres) @ np.linalg.inv(lattice))
    commonest, counts = np.unique(steps, axis=0, return_counts=True)
    shortest -= commonest[counts.argmax()] @ lattice
    to_stay, to_win = UNDECIDED if is_rewritten else DECISIVE, np.inf
    if listed.kind != terms.kind:
        length = bonds.changed_length(centres, shortest)
        cell_size = np.linalg.norm(reduce_cell(lattice), axis=1).max()
        moves = np.linalg.norm(shortest - centres, axis=1)
        within_a_cell = length <= moves[moves > SAME_PLACE].min(initial=cell_size)
        if listed.kind == GIVEN or (within_a_cell and not evidence.kind.may_be(AB_INITIO)):
            to_stay = np.inf
        if length > _ABSURD_LENGTH * cell_size:
            to_win = DECISIVE
    return weigh(bonds, centres, [Candidate(shortest, to_stay, to_win)])


def _may_be_moved(evidence: Evidence, centres: Array) -> bool:
    """Tell whether H(R) and the centres may differ in cells, as they cannot if written together."""
    inputs, terms, kind = evidence.inputs, evidence.terms, evidence.listed.kind
    reduced = np.linalg.inv(terms.lattice)
    if not terms.from_wannier90:
        return kind not in (terms.kind, "berri centres")
    if inputs.has("win") and evidence.images and evidence.images.suit(centres):
        return False
    if kind == "centres":
        # The run's own .win says if the list was wrapped. One that leaves the home cell was not.
        return inputs.win.kpoints is None and not np.floor(evidence.listed.centres @ reduced).any()
    if kind in (terms.kind, "r", *WANNIER90_LISTS):
        # Without a mesh no jump could be looked for. And two keywords make Wannier90 gather the
        # functions of H(R) about the middle of the atoms.
        are_scattered = np.abs((centres - centres.mean(axis=0)) @ reduced).max() > 0.5
        return evidence.mesh is None or (are_scattered and not inputs.has("win"))
    return kind != "win"  # the functions start on its projections


def _rival_lists(
    evidence: Evidence, bonds: Bonds, centres: Array, earlier: list[Array]
) -> list[Reading[Array | None]]:
    """List the other readings that stay. ``earlier`` holds the centres before each repair."""
    if not (candidates := list(_other_lists(evidence, bonds, centres, earlier))):
        return []
    # Which cell holds each function is another question, so they are compared in their best.
    _, rivals = weigh(bonds, bonds.in_best_cells(centres, evidence.terms.lattice), candidates)
    unused = {x.source for x in candidates if x.words == _LISTED} - {x.source for x in rivals}
    for name in sorted(unused) if evidence.listed.kind != GIVEN else ():
        own = evidence.inputs.name(evidence.listed.kind)
        warn(f"{name} lists other centres than {own}, and is not used")
    # The slips, which come last, are only guesses at the places of the atoms.
    last = next((n for n, x in enumerate(rivals, 1) if x.words == _ON_THE_ATOMS), None)
    return [Reading(x.centres, x.source, x.words) for x in rivals[:last]]


def _other_lists(
    evidence: Evidence, bonds: Bonds, centres: Array, earlier: list[Array]
) -> Iterator[Candidate]:
    """Yield the folder's other lists, the atoms, and the usual slips in the chosen list."""
    inputs, listed, lattice = evidence.inputs, evidence.listed, evidence.terms.lattice
    is_the_runs = listed.is_diagonal and evidence.terms.from_wannier90
    has_priority = is_the_runs or listed.kind == GIVEN
    for kind, other in evidence.other_lists.items():
        if not any(are_alike(other, x, lattice) for x in earlier):
            is_off = evidence.are_on_atoms(centres) and not evidence.are_on_atoms(other)
            needed = _UNLIKELY if has_priority or is_off else _LIKELY
            placed = bonds.in_best_cells(other, lattice)
            yield Candidate(placed, needed, source=inputs.short_name(kind), words=_LISTED)
    if is_the_runs or listed.on_atoms:
        return

    own, misfit = listed.centres, evidence.misfit(centres)
    even_first = np.argsort(np.arange(len(own)) % 2, kind="stable")
    slips = {
        "inverted": -own,
        "with the spinors in blocks": own[even_first],
        "with the spinors in pairs": own[np.argsort(even_first)],
    }
    slips = {} if listed.is_diagonal else slips

    def explains(places: Array) -> bool:
        """Tell whether these places lie on the atoms, and the centres do so clearly less well."""
        theirs = evidence.misfit(places)
        return theirs < ON_THEIR_ATOMS <= misfit or (
            theirs < SAME_PLACE and misfit > 2 * SAME_PLACE
        )

    if atoms := evidence.atoms:
        # Real functions may leave their projections, but then their bonds are shorter for it.
        are_points = atoms.on_atoms and not (has_priority or evidence.kind.may_be(AB_INITIO))
        units = BOHR * np.eye(3), np.eye(3) / BOHR, lattice, np.linalg.inv(lattice)
        if any(explains(own @ unit) for unit in units):
            needed = 0.0  # the wrong unit can shorten all bonds
        elif any(map(explains, slips.values())):
            needed = _LIKELY
        elif misfit < ON_THEIR_ATOMS:
            needed = _UNLIKELY
        else:
            needed = _LIKELY if are_points else _POSSIBLE
        placed = bonds.in_best_cells(atoms.centres, lattice)
        yield Candidate(placed, needed, source=atoms.source(inputs), words=_ON_THE_ATOMS)
    for words, slip in slips.items():
        # A slip keeps its cells, since scrambled functions could be packed too well.
        if not are_alike(slip, centres, lattice):
            source = f"{listed.source(inputs)} and the hoppings"
            yield Candidate(slip, _UNLIKELY, source=source, words=words)


def _check_images(
    evidence: Evidence, centres: Array, earlier: list[Array], branches: Branches | None
) -> None:
    """Refuse if the images of ``_wsvec.dat`` suit neither the centres nor an earlier form."""
    inputs, listed = evidence.inputs, evidence.listed
    if listed.on_atoms or listed.kind == GIVEN:
        return  # these are not meant to be the run's own centres
    if not (images := evidence.images) or images.cut_short:
        return
    if any(map(images.suit, (centres, *earlier))):
        return
    if any(images.choose(x[:, None]) is not None for x in (*earlier, *evidence.records.values())):
        return
    if branches and branches.may_jump(centres):
        raise Disputed(
            "the centres can have jumped to another branch of Wannier90's logarithm: the images in "
            f"{inputs.short_name('wsvec')} were chosen for others, and nothing shows which"
        )
    raise inputs.mismatch("wsvec", listed.kind, "the Wannier centres")


def _check_bond_lengths(evidence: Evidence, bonds: Bonds, centres: Array) -> None:
    """Refuse centres whose strong bonds are longer than the atoms or the cell can explain."""
    terms, cell = evidence.terms, reduce_cell(evidence.terms.lattice)
    length, m, n = bonds.widest_gap(centres, cell)
    if length <= max(_LONGEST_BOND, _ABSURD_LENGTH * np.linalg.norm(cell, axis=1).min()):
        return
    to_atoms = periodic_distances(centres[:, None] - evidence.inputs.crystal.atoms_cart, cell)
    if (to_atoms < HALF_A_BOND).any(axis=1).all() or evidence.listed.kind == GIVEN:
        return
    closest = hopping_positions(terms.rvectors, terms.hamiltonian)[0] @ terms.lattice
    if length > 2 * bonds.widest_gap(closest, cell)[0]:
        raise Disputed(
            f"functions {m + 1} and {n + 1} are strongly coupled, but their centres lie "
            f"{length:.1f} Å apart, so these centres do not belong to these hoppings"
        )
