"""This module finds the number of occupied bands of a run, from the options or from its files."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array, pieces, product_points
from w90conn.errors import InputError
from w90conn.facts import FILLING, Fact
from w90conn.filling.clues import Clues, occupied_below, settled_count, weigh_clues
from w90conn.filling.electrons import electron_counts
from w90conn.model.model import Model
from w90conn.model.series import Series
from w90conn.notes import hold_warnings
from w90conn.options import Settings
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.runs.facts.spin import ONE_CHANNEL, SPINORS, UNKNOWN
from w90conn.runs.load import load_run
from w90conn.runs.run import Level, Run
from w90conn.zone.scan import BandRanges
from w90conn.zone.spectrum import Spectrum

_FILLING_MESH = 6  # divisions of the mesh on which two spin channels are filled together
_STRAY_FILLING = 0.15  # bands; what that mesh and the interpolation can move between channels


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
    if fermi is None and stated.exported_count:
        return stated.exported_count, "the header of the exported file"
    bands, alone = BandRanges(spectrum), fermi is None and not (stated.levels or stated.counts)
    filled = _filled_bands(run, bands, alone=alone)
    clues = Clues(
        **vars(stated), name=run.name, typed=not run.kind.may_be(AB_INITIO), filled=filled
    )
    if fermi is not None:
        level = Level(fermi, "--fermi")
        return occupied_below(bands, clues, level), str(level)
    fact = weigh_clues(bands, clues)
    return settled_count(fact, bands, clues), fact.source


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
