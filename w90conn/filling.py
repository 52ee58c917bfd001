"""This module finds how many bands are occupied, from the options or from all clues in the files.

The clues are the keywords, the gaps of the model, and the electrons of the atoms. An electron of a
shell that has Wannier functions is in the model. One of any other shell either stays there, as
those of O 2s do, or is given up to the model, as those of Sr 5s are. Where chemistry allows
several answers, all are kept.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, product

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from w90conn.arrays import Array, pieces, product_points
from w90conn.errors import InputError, UndefinedError
from w90conn.facts import FILLING, Fact, Reading
from w90conn.formats.projections import Projection
from w90conn.model.lattice import (
    NEIGHBOUR_CELLS,
    ONE_SITE,
    element_of,
    reduce_cell,
    shortest_images,
)
from w90conn.model.model import Model
from w90conn.model.series import Series
from w90conn.notes import hold_warnings, warn
from w90conn.options import Settings
from w90conn.runs.inferred import AB_INITIO, ONE_CHANNEL, SPINORS, UNKNOWN
from w90conn.runs.load import load_run
from w90conn.runs.run import FillingClues, Level, Run
from w90conn.zone.planes import require_no_chern_number
from w90conn.zone.scan import BandRanges, Gap, scan_gap
from w90conn.zone.spectrum import Spectrum

_FILLING_MESH = 6  # divisions of the mesh on which two spin channels are filled together
_STRAY_FILLING = 0.15  # bands; what that mesh and the interpolation can move between channels

# DFT codes put the Fermi level on a band edge of their own mesh, which interpolation overshoots:
# by up to this much (eV), and by no more than this part of the band's width.
FERMI_SLACK, _SLACK_PER_WIDTH = 0.15, 0.2
# A Fermi level further than this above the last band (eV) is not in the gap of a usual insulator.
_WIDEST_GAP = 5.0
_CHEMISTRY = "the electron count of the atoms and projections"
_ONLY_GAP = "the model's only gap"
# A number of bands; None where the electrons end inside the bands.
Filling = Reading[int | None]

_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86, 118)
# The s, p and d functions in each set of hybrids, by Wannier90's l.
_HYBRIDS = {-1: (1, 1, 0), -2: (1, 2, 0), -3: (1, 3, 0), -4: (1, 3, 1), -5: (1, 3, 2)}
# The shells that this many functions on one atom must be.
_SHELLS_BY_COUNT = {0: "", 1: "s", 3: "p", 4: "sp", 5: "d", 6: "sd", 7: "f", 9: "spd", 12: "df"}
_NEAR_THE_ATOM = 0.45  # of the distance to the second nearest atom plus its own, for a centre
_BOND_STRETCH = 1.3  # of the sum of the covalent radii


@dataclass(frozen=True, kw_only=True)
class Clues(FillingClues):
    name: str
    typed: bool  # so that it has no unintended deep bands, and its zero of energy is meant
    filled: frozenset[float]  # the numbers of bands that the electrons of the atoms may fill


def find_filling(
    run: Run, spectrum: Spectrum, occupied: int | None, fermi: float | None
) -> Fact[int]:
    """Find the number of occupied bands, and refuse any doubt, since every answer depends on it."""
    count, source = (occupied, "--occupied") if occupied else _count(run, spectrum, fermi)
    if count > run.model.n_wann:
        raise InputError(
            f"{run.name}: {count} occupied bands ({source}), but the model has only "
            f"{run.model.n_wann}"
        )
    return Fact.known(FILLING, count, source)


def _count(run: Run, spectrum: Spectrum, fermi: float | None) -> tuple[int, str]:
    stated = run.filling_clues
    if fermi is None and stated.sure_count:
        return stated.sure_count.value, stated.sure_count.source
    bands, alone = BandRanges(spectrum), fermi is None and not (stated.levels or stated.counts)
    filled = _filled_bands(run, bands, alone=alone)
    clues = Clues(
        **vars(stated), name=run.name, typed=not run.kind.may_be(AB_INITIO), filled=filled
    )
    if fermi is not None:
        level = Level(fermi, "--fermi")
        return _occupied_below(bands, clues, level), str(level)
    fact = _weigh_clues(bands, clues)
    if (count := fact.settled(run.name, context=f"In the model, {bands.describe()}.")) is not None:
        return count, fact.source
    if clues.levels:
        raise _no_gap_at(bands, clues.levels[0])
    counts = " or ".join(f"{count:g}" for count in sorted(filled))
    raise InputError(
        f"{run.name}: the electrons of the atoms and projections fill {counts} bands, and no gap "
        f"lies there, as in a metal ({bands.describe()}); give {FILLING.flags}",
        FILLING.code,
    )


def _bands_filled(count: int | None, source: str) -> Filling:
    return Reading(
        count, source, "a metal" if count is None else f"{count} band{'s' * (count != 1)}"
    )


def _weigh_clues(bands: BandRanges, clues: Clues) -> Fact[int | None]:
    """Collect the fillings that the clues name, as rivals if they differ. None means a metal."""
    readings = _stated(bands, clues)
    votes = Counter(reading.value for reading in readings if reading.value is not None)
    gaps = bands.gaps + bands.touching
    gap, signature = gaps[0] if len(gaps) == 1 else None, []
    # A single gap that lies both at zero energy and at half filling marks a lattice model.
    if gap and gap.distance_from(0) <= FERMI_SLACK and 2 * gap.n_below == len(bands.highest):
        signature = [_bands_filled(gap.n_below, _ONLY_GAP)]
    chemistry = _from_electrons(bands, clues)
    if max(votes.values(), default=0) > 1:  # two keywords do not hit one gap by accident
        readings = [reading for reading in readings if reading.value is not None]
    elif readings:
        readings += signature
        if not clues.filled & set(votes):
            # A count that hits no gap may miss a charge, so it opposes only a template's level.
            template = not (signature or clues.counts or any(x.energy for x in clues.levels))
            readings += [x for x in chemistry if x.value is not None or template]
    elif signature:  # the atoms of a lattice model are placeholders
        readings = signature + [x for x in chemistry if x.value is not None]
    else:
        readings = chemistry or _only_gap(bands, clues, gap)
    readings.sort(key=lambda reading: reading.value is None)
    first = {reading.value: reading for reading in readings[::-1]}
    return Fact(FILLING, readings[0], tuple(x for x in readings[1:] if first[x.value] is x))


def _occupied_below(bands: BandRanges, clues: Clues, level: Level) -> int:
    """Count the bands below the user's Fermi level, which must lie in a gap or at its edge."""
    if (count := _count_below(bands, level)) is None:
        raise _no_gap_at(bands, level)
    if count == bands.above_all.n_below and (doubt := _doubt_of_all_filled(bands, clues, level)):
        if not _tops_are_true(bands, clues):
            raise InputError(
                f"{level} lies above all {count} bands, but {doubt} ({bands.describe()}); give "
                f"{FILLING.flags}",
                FILLING.code,
            )
        warn(f"{level} lies above all {count} bands, so all are taken as occupied; but {doubt}")
    return count


def _stated(bands: BandRanges, clues: Clues) -> list[Filling]:
    """List the fillings that the keywords state, leaving out a count that is plainly stale."""
    at_levels = [_at_level(bands, level, clues.counts) for level in clues.levels]
    readings = [_bands_filled(x.value, x.source) for x in clues.counts]
    in_gaps = [x for x, n in zip(clues.levels, at_levels, strict=True) if n.value is not None]
    if in_gaps:
        separate = [*bands.gaps, *bands.touching, bands.above_all]
        # A semimetal's count is as good as a level of 0, which may come from a template.
        separate += bands.overlapping * (not clues.typed and not any(x.energy for x in in_gaps))
        possible = {gap.n_below for gap in separate} | {x.value for x in at_levels}
        readings = [reading for reading in readings if reading.value in possible]
    readings += at_levels
    all_filled = clues.levels and [x.value for x in readings] == [bands.above_all.n_below]
    if all_filled and (doubt := _doubt_of_all_filled(bands, clues, clues.levels[0])):
        readings.append(Reading(None, f"the sign that {doubt}", "a stale level"))
    return readings


def _at_level(bands: BandRanges, level: Level, counts: tuple[Reading[int], ...]) -> Filling:
    """Find the filling at a level; inside the bands, take a count whose two bands reach it."""
    found = _count_below(bands, level)
    for n in (count.value for count in counts if count.value < bands.above_all.n_below):
        reached = (
            bands.lowest[n] - FERMI_SLACK <= level.energy <= bands.highest[n - 1] + FERMI_SLACK
        )
        found = n if found is None and reached else found
    return _bands_filled(found, str(level))


def _count_below(bands: BandRanges, level: Level) -> int | None:
    """Count the bands below the gap or touching point at this level, or return None if none is."""
    gaps = [*bands.gaps, *bands.touching, bands.above_all]
    gap = min(gaps, key=lambda gap: gap.distance_from(level.energy))
    band = min(gap.n_below - (level.energy < gap.bottom), len(bands.highest) - 1)
    slack = min(FERMI_SLACK, _SLACK_PER_WIDTH * (bands.highest[band] - bands.lowest[band]))
    return gap.n_below if gap.distance_from(level.energy) <= slack + 1e-3 else None


def _only_gap(bands: BandRanges, clues: Clues, gap: Gap | None) -> list[Filling]:
    """Take a tight-binding model's only gap; an ab initio one's may lie below a Fermi surface."""
    if not (clues.typed and gap):
        raise InputError(
            f"{clues.name}: cannot tell which of the {len(bands.highest)} bands are occupied "
            f"({bands.describe()}); give {FILLING.flags}",
            FILLING.code,
        )
    readings = [_bands_filled(gap.n_below, _ONLY_GAP)]
    if gap.distance_from(0) > FERMI_SLACK and bands.lowest[0] < 0 < bands.highest[-1]:
        readings.append(_bands_filled(None, "its zero of energy, which lies inside the bands"))
    return readings


def _from_electrons(bands: BandRanges, clues: Clues) -> list[Filling]:
    """List a filling for each oxidation state that chemistry allows, even if it hits no gap."""
    at_gaps = {gap.n_below for gap in bands.gaps + bands.touching}
    at_gaps |= {bands.above_all.n_below} if _tops_are_true(bands, clues) else set()
    readings = [_bands_filled(int(count), _CHEMISTRY) for count in sorted(clues.filled & at_gaps)]
    if missing := " or ".join(f"{count:g}" for count in sorted(clues.filled - at_gaps)):
        readings.append(_bands_filled(None, f"{_CHEMISTRY}, if that fills {missing} bands"))
    return readings


def _tops_are_true(bands: BandRanges, clues: Clues) -> bool:
    """Tell whether the top bands are the crystal's; above a frozen window they are mixtures."""
    limit = -np.inf if clues.frozen_max is None else clues.frozen_max
    return not clues.disentangled or bands.highest[-1] <= limit + FERMI_SLACK


def _doubt_of_all_filled(bands: BandRanges, clues: Clues, level: Level) -> str | None:
    if clues.filled == {len(bands.highest)}:
        return None
    if not _tops_are_true(bands, clues):
        return "the run is disentangled, so its upper bands are not those of the crystal"
    if (above := level.energy - bands.highest[-1]) > _WIDEST_GAP:
        return f"the last band ends {above:.1f} eV below the level"
    return None


def _no_gap_at(bands: BandRanges, level: Level) -> InputError | UndefinedError:
    remedy = f"({bands.describe()}); give --occupied N, or --fermi E in a gap"
    if level.energy < bands.lowest[0]:
        return InputError(f"{level} lies below all bands {remedy}", FILLING.code)
    if 0 < (count := bands.usually_below(level.energy)) < len(bands.highest):
        try:
            require_no_chern_number(bands.spectrum, scan_gap(bands.spectrum, count))
        except UndefinedError as error:
            message = f"{level} lies in no gap {remedy}. There, {error}"
            return UndefinedError(message, error.code, error.details)
    return InputError(f"{level} lies inside the bands, as in a metal {remedy}", FILLING.code)


def _filled_bands(run: Run, bands: BandRanges, *, alone: bool) -> frozenset[float]:
    """Return the numbers of bands that the run's electrons may fill, or none if nothing tells.

    For one spin channel this clue is so weak that it counts only if it stands ``alone``.
    """
    spin, projections = run.spin, run.filling_clues.projections
    if spin.value == UNKNOWN or projections is None or run.kind.value != AB_INITIO:
        return frozenset()
    counts = electron_counts(run.model, projections, spinors=spin.value == SPINORS)
    if spin.value == SPINORS:
        return counts
    halves = frozenset(count / 2 for count in counts)
    if not spin.may_be(ONE_CHANNEL):
        return halves
    if counts and alone and (other := _sibling_model(run)):
        return _shares(run.model, other, counts)
    # A ferromagnet's channels differ, so half of the electrons may rightly miss every gap.
    at_gaps = halves <= {gap.n_below for gap in (*bands.gaps, bands.above_all)}
    return halves if alone and at_gaps else frozenset()


def _sibling_model(run: Run) -> Model | None:
    try:
        with hold_warnings():
            return load_run(run.sibling, Settings()).model if run.sibling else None
    except InputError:
        return None


def _shares(own: Model, other: Model, counts: frozenset[int]) -> frozenset[float]:
    """Count the filled bands of one spin channel when both share one Fermi level."""
    # The mesh is shifted off the points of high symmetry, where bands are not typical.
    kpoints = product_points([(np.arange(_FILLING_MESH) + 0.37) / _FILLING_MESH] * 3)

    def levels(model: Model) -> Array:
        series = Series(model.rvectors, model.hamiltonian)
        return np.vstack([np.linalg.eigvalsh(series.at(k)) for k in pieces(kpoints, 16)]).ravel()

    ours = levels(own)
    is_ours = np.argsort(np.append(ours, levels(other)), kind="stable") < len(ours)
    shares = [float(is_ours[: n * len(kpoints)].sum()) / len(kpoints) for n in counts]
    return frozenset(
        round(x) if abs(x - round(x)) < _STRAY_FILLING else round(x, 1) for x in shares
    )


def electron_counts(
    model: Model, projections: Sequence[Projection], *, spinors: bool
) -> frozenset[int]:
    """Return the possible numbers of electrons in a cell, of both spins, or none if unknown."""
    numbers = [atomic_numbers[element_of(label)] for label in model.symbols]
    # Hydrogen alone is what lattice models name their sites.
    if not all(numbers) or max(numbers, default=1) == 1:
        return frozenset()
    known = len(projections) == model.n_wann
    points = np.array([p.centre for p in projections]) if known else model.centres
    atoms, distances = _two_nearest_atoms(model, points)
    per_orbital = 1 + spinors

    shells: list[str | None] = [None]
    if known and distances[:, 0].max() < ONE_SITE:
        on_atoms = [list(compress(projections, atoms[:, 0] == i)) for i in range(len(numbers))]
        shells = [_projected_shells(own, per_orbital) for own in on_atoms]
    elif not known and (distances[:, 0] < _NEAR_THE_ATOM * distances.sum(axis=1)).all():
        counts = np.bincount(atoms[:, 0], minlength=len(numbers)) / per_orbital
        if len(set(zip(numbers, counts, strict=True))) == len(set(numbers)):
            shells = [_SHELLS_BY_COUNT.get(count) for count in counts]
    elif (distances.sum(axis=1) < _BOND_STRETCH * covalent_radii[numbers][atoms].sum(1)).all():
        # Functions on bonds: the bonding orbitals of all s and p electrons, or twice as many.
        total = _totals(numbers, ["sp"] * len(numbers))
        return frozenset(n for n in total if 2 * model.n_wann / per_orbital in (n, 2 * n))
    capacity = 2 * model.n_wann // per_orbital
    totals = frozenset(n for n in _totals(numbers, shells) if 0 < n <= capacity)
    # A model of anion shells alone is one of valence bands: the cations give what fills them.
    anions_alone = all(_is_anion(z) for z, x in zip(numbers, shells, strict=False) if x)
    return frozenset([capacity]) if anions_alone and capacity in totals else totals


def _is_anion(number: int) -> bool:
    """Tell whether an element is in the group of nitrogen, oxygen or fluorine."""
    return any(0 < noble - number <= 3 for noble in _NOBLE_GASES[2:])


def _two_nearest_atoms(model: Model, points: Array) -> tuple[Array, Array]:
    """Return the indices and distances of each point's two nearest atoms, which may be copies."""
    cell = reduce_cell(model.lattice)
    vectors = shortest_images(model.atoms_cart - points[:, None], cell)
    distances = np.linalg.norm(vectors[:, :, None] + NEIGHBOUR_CELLS @ cell, axis=3)
    distances = distances.reshape(len(points), -1)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :2]
    return nearest // len(NEIGHBOUR_CELLS), np.take_along_axis(distances, nearest, 1)


def _projected_shells(projections: list[Projection], per_orbital: int) -> str | None:
    """Name the shells, such as ``sp``, that the projections fill, or return None if not whole."""
    if set(Counter((p.ell, p.mr) for p in projections).values()) - {per_orbital}:
        return None
    tally = np.zeros(4)
    for p in projections:
        tally += np.eye(4)[p.ell] if p.ell >= 0 else np.array([*_HYBRIDS[p.ell], 0]) / (1 - p.ell)
    filled = tally / per_orbital / (1, 3, 5, 7)
    if not np.allclose(filled * (1 - filled), 0):
        return None
    return "".join(letter for letter, share in zip("spdf", filled, strict=True) if share > 0.5)


def _totals(numbers: list[int], shells: Sequence[str | None]) -> set[int]:
    """Add up the electrons in every possible way, with equal numbers on like atoms."""
    if None in shells:
        return set()
    totals = {0}
    for (number, letters), count in Counter(zip(numbers, map(str, shells), strict=True)).items():
        totals = {a + count * b for a, b in product(totals, _atom_electrons(number, letters))}
    return totals


def _atom_electrons(number: int, shells: str) -> set[int]:
    """List how many electrons an atom can add to a model with these shells, if that is known."""
    period = int(np.searchsorted(_NOBLE_GASES, number))
    outer, missing = number - _NOBLE_GASES[period - 1], _NOBLE_GASES[period] - number
    if period == 1:
        return {number} if shells == "s" else set() if shells else {2 - number, number - 2}
    if missing < 6:
        return _p_block_electrons(period, 8 - missing, shells)
    # A metal's s and p functions may stand for the filled shell below its valence shell.
    semicore = {0, 6, 8} if "sp" in shells else {0, 6} if "p" in shells else {0}
    if period >= 6 and 4 <= outer <= 16 and "f" not in shells:
        return {charge + extra for charge in (2, 3, 4) for extra in semicore}
    if period >= 6 and outer > 16 and "f" not in shells:
        outer -= 14
    if "d" not in shells and "f" not in shells and outer > 6:
        if outer < 11:
            return set()  # a partly filled d shell that the model leaves out
        outer -= 10
    return {outer + extra for extra in semicore}


def _p_block_electrons(period: int, valence: int, shells: str) -> set[int]:
    if "f" in shells or (period == 2 and (shells == "s" or "d" in shells)):
        return set()
    if "sp" in shells:
        counts = {valence}
    elif "p" in shells:
        counts = {valence - 2, valence} if valence == 3 else {valence - 2}
    elif "s" in shells:
        counts = {valence}
    elif valence == 8 or (period == 2 and valence > 5):
        counts = {valence - 8}
    else:
        counts = {valence - 8, valence - 2, valence} if valence > 3 else {1, 3}
    return counts | {count + 10 for count in counts} if "d" in shells and period > 3 else counts
