"""This module weighs every clue to which of a model's gaps lies above the occupied bands."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from w90conn.errors import InputError, UndefinedError
from w90conn.facts import FILLING, Fact, Reading
from w90conn.notes import warn
from w90conn.runs.run import FillingClues, Level
from w90conn.zone.planes import require_no_chern_number
from w90conn.zone.scan import BandRanges, Gap, scan_gap

# DFT codes put the Fermi level on a band edge of their own mesh, which interpolation overshoots:
# by up to this much (eV), and by no more than this part of the band's width.
FERMI_SLACK, _SLACK_PER_WIDTH = 0.15, 0.2
# A Fermi level further than this above the last band (eV) is not in the gap of a usual insulator.
_WIDEST_GAP = 5.0
_CHEMISTRY = "the electron count of the atoms and projections"
_ONLY_GAP = "the model's only gap"

# A number of bands; None where the electrons end inside the bands.
Filling = Reading[int | None]


@dataclass(frozen=True, kw_only=True)
class Clues(FillingClues):
    name: str
    typed: bool  # so that it has no unintended deep bands, and its zero of energy is meant
    filled: frozenset[float]  # the numbers of bands that the electrons of the atoms may fill


def bands_filled(count: int | None, source: str) -> Filling:
    return Reading(
        count, source, "a metal" if count is None else f"{count} band{'s' * (count != 1)}"
    )


def weigh_clues(bands: BandRanges, clues: Clues) -> Fact[int | None]:
    """Collect the fillings that the clues name, as rivals if they differ. None means a metal."""
    readings = _stated(bands, clues)
    votes = Counter(reading.value for reading in readings if reading.value is not None)
    gaps = bands.gaps + bands.touching
    gap, signature = gaps[0] if len(gaps) == 1 else None, []
    # A single gap that lies both at zero energy and at half filling marks a lattice model.
    if gap and gap.distance_from(0) <= FERMI_SLACK and 2 * gap.n_below == len(bands.highest):
        signature = [bands_filled(gap.n_below, _ONLY_GAP)]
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


def settled_count(fact: Fact[int | None], bands: BandRanges, clues: Clues) -> int:
    """Return the filling if the clues agree on one, or else raise an error that lists the gaps."""
    count = fact.settled(clues.name, context=f"In the model, {bands.describe()}.")
    if count is not None:
        return count
    if clues.levels:
        raise _no_gap_at(bands, clues.levels[0])
    counts = " or ".join(f"{count:g}" for count in sorted(clues.filled))
    raise InputError(
        f"{clues.name}: the electrons of the atoms and projections fill {counts} bands, and no gap "
        f"lies there, as in a metal ({bands.describe()}); give {FILLING.flags}",
        FILLING.code,
    )


def occupied_below(bands: BandRanges, clues: Clues, level: Level) -> int:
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
    readings = [bands_filled(x.value, x.source) for x in clues.counts]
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
    return bands_filled(found, str(level))


def _count_below(bands: BandRanges, level: Level) -> int | None:
    """Count the bands below the gap or touching point at this level, or return None if none is."""
    gaps = [*bands.gaps, *bands.touching, bands.above_all]
    gap = min(gaps, key=lambda gap: gap.distance_from(level.energy))
    band = min(gap.n_below - (level.energy < gap.bottom), len(bands.highest) - 1)
    slack = min(FERMI_SLACK, _SLACK_PER_WIDTH * (bands.highest[band] - bands.lowest[band]))
    return gap.n_below if gap.distance_from(level.energy) <= slack + 1e-3 else None


def _only_gap(bands: BandRanges, clues: Clues, gap: Gap | None) -> list[Filling]:
    """Take a typed model's only gap; an ab initio one's may lie deep below a Fermi surface."""
    if not (clues.typed and gap):
        raise InputError(
            f"{clues.name}: cannot tell which of the {len(bands.highest)} bands are occupied "
            f"({bands.describe()}); give {FILLING.flags}",
            FILLING.code,
        )
    readings = [bands_filled(gap.n_below, _ONLY_GAP)]
    if gap.distance_from(0) > FERMI_SLACK and bands.lowest[0] < 0 < bands.highest[-1]:
        readings.append(bands_filled(None, "its zero of energy, which lies inside the bands"))
    return readings


def _from_electrons(bands: BandRanges, clues: Clues) -> list[Filling]:
    """List a filling for each oxidation state that chemistry allows, even if it hits no gap."""
    at_gaps = {gap.n_below for gap in bands.gaps + bands.touching}
    at_gaps |= {bands.above_all.n_below} if _tops_are_true(bands, clues) else set()
    readings = [bands_filled(int(count), _CHEMISTRY) for count in sorted(clues.filled & at_gaps)]
    if missing := " or ".join(f"{count:g}" for count in sorted(clues.filled - at_gaps)):
        readings.append(bands_filled(None, f"{_CHEMISTRY}, if that fills {missing} bands"))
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
