"""The number of occupied bands of a run, from the options or else from its files."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from w90conn.arrays import Array, pieces, product_points
from w90conn.errors import InputError
from w90conn.facts import FILLING, Fact, Reading
from w90conn.model.model import Model
from w90conn.model.series import Series
from w90conn.notes import hold_warnings
from w90conn.runs.electrons import electron_counts
from w90conn.runs.kind import AB_INITIO
from w90conn.runs.run import Run
from w90conn.runs.spin import ONE_CHANNEL, SPINORS, UNKNOWN
from w90conn.tasks.loading import load_run
from w90conn.tasks.settings import Settings
from w90conn.zone.bands.gaps import BandRanges
from w90conn.zone.bands.occupation import Clues, Level, occupied_below, settled_count, weigh_clues
from w90conn.zone.bands.spectrum import Spectrum

_FILLING_MESH = 6  # divisions of the mesh on which two spin channels are filled together
_STRAY_FILLING = 0.15  # bands; what that mesh and the interpolation can move between channels


def find_filling(run: Run, settings: Settings, spectrum: Spectrum) -> Fact[int]:
    """Every answer depends on the filling, so one with a rival is refused here."""
    count, source = _count(run, settings, spectrum)
    if count > run.model.n_wann:
        raise InputError(
            f"{run.name}: {count} occupied bands ({source}), but the model has only "
            f"{run.model.n_wann}"
        )
    return Fact(FILLING, Reading(count, source))


def stated_levels(run: Run) -> tuple[Level, ...]:
    wt = run.route.inputs.wt if run.route else None
    levels = {
        "fermi_energy": run.win.fermi_energy,
        "wt.in's E_FERMI": wt.fermi_energy if wt else None,
    }
    return tuple(Level(x, keyword) for keyword, x in levels.items() if x is not None)


def _count(run: Run, settings: Settings, spectrum: Spectrum) -> tuple[int, str]:
    route = run.route
    if isinstance(settings.occupied, tuple):
        raise InputError(
            "--occupied has two counts, which is for 'w90conn theta UP DOWN'; give one"
        )
    if settings.occupied is not None:
        return settings.occupied, "--occupied"
    if settings.fermi is None and route and route.stated_occupied:
        return route.stated_occupied, "the header of the exported file"
    bands, wt = BandRanges(spectrum), route.inputs.wt if route else None
    counts = {
        "wt.in's NumOccupied": wt and wt.num_occupied,
        "num_valence_bands": run.win.num_valence_bands,
    }
    clues = Clues(
        name=run.name,
        typed=not run.kind.may_be(AB_INITIO),
        disentangled=route is not None and route.disentangles,
        frozen_max=route.inputs.frozen_max if route else None,
        levels=stated_levels(run),
        counts=tuple(Reading(n, keyword) for keyword, n in counts.items() if n),
    )
    alone = settings.fermi is None and not (clues.levels or clues.counts)
    clues = replace(clues, filled=_filled_bands(run, bands, alone=alone))
    if settings.fermi is not None:
        level = Level(settings.fermi, "--fermi")
        return occupied_below(bands, clues, level), str(level)
    fact = weigh_clues(bands, clues)
    return settled_count(fact, bands, clues), fact.source


def _filled_bands(run: Run, bands: BandRanges, *, alone: bool) -> frozenset[float]:
    """The numbers of bands that the run's electrons may fill; empty if nothing tells.

    What they say of one spin channel is so weak that it counts only if it is ``alone``.
    """
    spin = run.spin
    if spin.value == UNKNOWN or run.route is None or run.kind.value != AB_INITIO:
        return frozenset()
    if run.route.inputs.crystal.atoms_kind == "wt":  # it lists only the atoms with projectors
        return frozenset()
    projections = run.route.inputs.projections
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


def _sample_mesh(divisions: int) -> Array:
    """Shifted off the points of high symmetry, where bands are not typical."""
    return product_points([(np.arange(divisions) + 0.37) / divisions] * 3)


def _sibling_model(run: Run) -> Model | None:
    try:
        with hold_warnings():
            return load_run(run.sibling, Settings()).model if run.sibling else None
    except InputError:
        return None


def _shares(own: Model, other: Model, counts: frozenset[int]) -> frozenset[float]:
    """The bands of one channel that are filled when both share one Fermi level."""
    kpoints = _sample_mesh(_FILLING_MESH)

    def levels(model: Model) -> Array:
        series = Series(model.rvectors, model.hamiltonian)
        return np.concatenate(
            [np.linalg.eigvalsh(series.at(k)).ravel() for k in pieces(kpoints, 16)]
        )

    ours = levels(own)
    is_ours = np.argsort(np.append(ours, levels(other)), kind="stable") < len(ours)
    shares = [float(is_ours[: n * len(kpoints)].sum()) / len(kpoints) for n in counts]
    return frozenset(
        round(x) if abs(x - round(x)) < _STRAY_FILLING else round(x, 1) for x in shares
    )
