"""Which of a model's gaps lies above the occupied bands, by every source that has a say."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from w90conn.errors import InputError, UndefinedError
from w90conn.facts import FILLING, Fact, Reading
from w90conn.notes import warn
from w90conn.runs.run import FillingClues, Level
from w90conn.zone.bands.chern import require_no_chern_number
from w90conn.zone.bands.gaps import BandRanges, Gap
from w90conn.zone.bands.survey import survey_zone

# DFT codes put the Fermi level on a band edge of their own mesh, which interpolation overshoots:
# by up to this much (eV), and by no more than this part of the band's width.
FERMI_SLACK, _SLACK_PER_WIDTH = 0.15, 0.2
# A Fermi level further than this above the last band (eV) is not in the gap of a usual insulator.
_WIDEST_GAP = 5.0
_CHEMISTRY = "the electron count of the atoms and projections"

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
    """Sources that name different fillings are rivals. A value of None is a metal."""
    readings = _stated(bands, clues)
    votes = Counter(reading.value for reading in readings if reading.value is not None)
    signature = _lattice_signature(bands)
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
        readings = chemistry or _only_gap(bands, clues)
    readings.sort(key=lambda reading: reading.value is None)
    first = {reading.value: reading for reading in readings[::-1]}
    return Fact(FILLING, readings[0], tuple(x for x in readings[1:] if first[x.value] is x))


def settled_count(fact: Fact[int | None], bands: BandRanges, clues: Clues) -> int:
    """Raises an error that lists the gaps, unless the clues agree on one of them."""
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
    """For a Fermi level that the user gave, which must lie in a gap or at its edge."""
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
    """The readings of the keywords, less a count that is plainly stale."""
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
    """Inside the bands, a level agrees with a count whose two bands both reach it."""
    found = _count_below(bands, level)
    for n in (count.value for count in counts if count.value < bands.above_all.n_below):
        reached = (
            bands.lowest[n] - FERMI_SLACK <= level.energy <= bands.highest[n - 1] + FERMI_SLACK
        )
        found = n if found is None and reached else found
    return bands_filled(found, str(level))


def _count_below(bands: BandRanges, level: Level) -> int | None:
    """The bands below the gap, or the point of touching, that holds this level or nearly so."""
    gaps = [*bands.gaps, *bands.touching, bands.above_all]
    gap = min(gaps, key=lambda gap: gap.distance_from(level.energy))
    band = min(gap.n_below - (level.energy < gap.bottom), len(bands.highest) - 1)
    slack = min(FERMI_SLACK, _SLACK_PER_WIDTH * (bands.highest[band] - bands.lowest[band]))
    return gap.n_below if gap.distance_from(level.energy) <= slack + 1e-3 else None


def _lattice_signature(bands: BandRanges) -> list[Filling]:
    """A single gap that lies both at zero energy and at half filling marks a lattice model."""
    gaps = bands.gaps + bands.touching
    if len(gaps) == 1 and _at_zero(gaps[0]) and _at_half(bands, gaps[0]):
        return [bands_filled(gaps[0].n_below, "the model's only gap")]
    return []


def _only_gap(bands: BandRanges, clues: Clues) -> list[Filling]:
    """With no other clue. In an ab initio run, the only gap may lie deep below a Fermi surface."""
    gaps = bands.gaps + bands.touching
    if clues.typed and len(gaps) == 1:
        reading = bands_filled(gaps[0].n_below, "the model's only gap")
        if _at_zero(gaps[0]) or not bands.lowest[0] < 0 < bands.highest[-1]:
            return [reading]
        return [reading, bands_filled(None, "its zero of energy, which lies inside the bands")]
    raise InputError(
        f"{clues.name}: cannot tell which of the {len(bands.highest)} bands are occupied "
        f"({bands.describe()}); give {FILLING.flags}",
        FILLING.code,
    )


def _from_electrons(bands: BandRanges, clues: Clues) -> list[Filling]:
    """Each oxidation state that chemistry allows is a reading, whether or not it hits a gap."""
    at_gaps = {gap.n_below for gap in bands.gaps + bands.touching}
    at_gaps |= {bands.above_all.n_below} if _tops_are_true(bands, clues) else set()
    readings = [bands_filled(int(count), _CHEMISTRY) for count in sorted(clues.filled & at_gaps)]
    if missing := " or ".join(f"{count:g}" for count in sorted(clues.filled - at_gaps)):
        readings.append(bands_filled(None, f"{_CHEMISTRY}, if that fills {missing} bands"))
    return readings


def _at_zero(gap: Gap) -> bool:
    return gap.distance_from(0) <= FERMI_SLACK


def _at_half(bands: BandRanges, gap: Gap) -> bool:
    return 2 * gap.n_below == len(bands.highest)


def _tops_are_true(bands: BandRanges, clues: Clues) -> bool:
    """Above the frozen window, disentangled bands are mixtures and not bands of the crystal."""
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
            require_no_chern_number(bands.spectrum, survey_zone(bands.spectrum, count))
        except UndefinedError as error:
            message = f"{level} lies in no gap {remedy}. There, {error}"
            return UndefinedError(message, error.code, error.details)
    return InputError(f"{level} lies inside the bands, as in a metal {remedy}", FILLING.code)
