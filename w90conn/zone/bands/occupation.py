"""Which of a model's gaps lies above the occupied bands."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from w90conn.errors import InputError, UndefinedError
from w90conn.notes import warn
from w90conn.zone.bands.gaps import BandRanges, Gap
from w90conn.zone.bands.survey import require_no_chern_number, survey_zone

FROZEN_REACH = 4.0  # eV: how far below dis_froz_max the top of the gap may lie
# DFT codes put the Fermi level on a band edge of their own mesh, which interpolation overshoots.
FERMI_SLACK = 0.15  # eV
# A Fermi level further than this above the last band (eV) is not in the gap of a usual insulator.
_WIDEST_GAP = 5.0
_ASK = "give --occupied N or --fermi E"


@dataclass(frozen=True)
class Clues:
    """What a run says about its filling, apart from the bands themselves."""

    name: str
    typed: bool  # written by hand, so that it has no unintended deep bands
    disentangled: bool
    frozen_max: float | None = None
    # The numbers of bands that the electrons of the atoms and projections may fill.
    filled: frozenset[float] = frozenset()


def infer_occupied(bands: BandRanges, clues: Clues) -> tuple[int, str]:
    """The number of occupied bands and the evidence for it, when no Fermi level is known."""
    gaps = sorted(bands.gaps + bands.touching, key=lambda gap: gap.n_below)
    frozen, only = _below_frozen_top(gaps, clues), gaps[0] if len(gaps) == 1 else None
    counted = [gap for gap in [*gaps, bands.above_all] if gap.n_below in clues.filled]
    if not _tops_are_true(bands, clues):
        counted = [gap for gap in counted if gap != bands.above_all]

    def at_zero(gap: Gap) -> bool:
        return gap.bottom - FERMI_SLACK <= 0 <= gap.top + FERMI_SLACK

    def at_half(gap: Gap) -> bool:
        return 2 * gap.n_below == len(bands.highest)

    # Both signs together mark a lattice model, whose atoms are only placeholders.
    plain = frozen or only
    certain = plain is not None and at_zero(plain) and at_half(plain)
    if frozen and (certain or frozen in counted or not clues.filled):
        return _inferred(frozen, f"the highest gap below dis_froz_max = {clues.frozen_max:g} eV")
    if only and certain:
        return _inferred(only, "the model's only gap")
    if len(counted) == 1:
        return _inferred(counted[0], "the electron count of the atoms and projections")
    unopposed = not clues.filled and clues.frozen_max is None
    if only and unopposed and (clues.typed or at_zero(only) or at_half(only)):
        return _inferred(only, "the model's only gap")

    problem = f"cannot tell which of the {len(bands.highest)} bands are occupied"
    if clues.filled and not counted:
        counts = " or ".join(f"{count:g}" for count in sorted(clues.filled))
        problem = (
            f"the electrons of the atoms and projections fill {counts} bands, and no gap lies "
            "there, as in a metal"
        )
    hint = f" (--occupied {len(bands.highest)} if the run holds valence bands only)"
    valence_only = unopposed and not (clues.disentangled or clues.typed)
    raise InputError(
        f"{clues.name}: {problem} ({bands.describe()}); {_ASK}{hint * valence_only}", "occupation"
    )


def occupied_below(bands: BandRanges, clues: Clues, fermi: float, keyword: str) -> tuple[int, str]:
    """The number of bands below a Fermi level, which must lie in a gap or at its edge."""
    evidence = f"{keyword} = {fermi:g} eV"
    remedy = f"({bands.describe()}); give --occupied N, or --fermi E in a gap"
    gap = min([*bands.gaps, bands.above_all], key=lambda gap: gap.distance_from(fermi))
    outside = gap.distance_from(fermi)
    at_a_node = any(abs(node.top - fermi) < outside for node in bands.touching)
    if outside <= FERMI_SLACK and not at_a_node:
        if outside > 1e-3:
            warn(f"{evidence} lies {outside:.3f} eV inside a band; taking the nearest gap, {gap}")
        if gap == bands.above_all:
            _check_all_filled(bands, clues, fermi, evidence, remedy)
        return gap.n_below, evidence
    n_below = int(np.bincount((bands.energies < fermi).sum(axis=1)).argmax())
    if fermi < bands.lowest[0]:
        raise InputError(f"{evidence} lies below all bands {remedy}", "occupation")
    if 0 < n_below < len(bands.highest):
        try:
            require_no_chern_number(bands.spectrum, survey_zone(bands.spectrum, n_below))
        except UndefinedError as error:
            raise UndefinedError(
                f"{evidence} lies in no gap {remedy}. There, {error}", error.code, error.details
            ) from None
    raise InputError(f"{evidence} lies inside the bands, as in a metal {remedy}", "occupation")


def _below_frozen_top(gaps: list[Gap], clues: Clues) -> Gap | None:
    limit = clues.frozen_max
    if limit is None:
        return None
    near = [x for x in gaps if x.bottom <= limit + FERMI_SLACK and x.top >= limit - FROZEN_REACH]
    return near[-1] if near else None


def _tops_are_true(bands: BandRanges, clues: Clues) -> bool:
    """Above the frozen window, disentangled bands are mixtures and not bands of the crystal."""
    limit = -np.inf if clues.frozen_max is None else clues.frozen_max
    return not clues.disentangled or bands.highest[-1] <= limit + FERMI_SLACK


def _check_all_filled(
    bands: BandRanges, clues: Clues, fermi: float, evidence: str, remedy: str
) -> None:
    count = len(bands.highest)
    far_above = fermi > bands.highest[-1] + _WIDEST_GAP
    opposed = bool(clues.filled) and count not in clues.filled
    if not _tops_are_true(bands, clues) and (far_above or opposed or clues.frozen_max is not None):
        raise InputError(
            f"{evidence} lies above all {count} bands, but the run is disentangled, so its upper "
            f"bands are not those of the crystal {remedy}",
            "occupation",
        )
    if far_above or opposed or not _tops_are_true(bands, clues):
        warn(
            f"{evidence} lies above all {count} bands, so all are taken as occupied; that is right "
            "only if the run holds valence bands alone"
        )


def _inferred(gap: Gap, evidence: str) -> tuple[int, str]:
    edges = f"{gap.bottom:.3f} to {gap.top:.3f} eV" if np.isfinite(gap.top) else "all of the model"
    warn(
        f"{gap.n_below} occupied bands inferred from {evidence}, {edges}; give --occupied N to be "
        "sure"
    )
    return gap.n_below, evidence
