"""The number of occupied bands of a run, from the options or else from its files."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, pieces, product_points
from w90conn.errors import InputError
from w90conn.model.model import Model
from w90conn.model.series import Series
from w90conn.notes import hold_warnings, warn
from w90conn.runs.electrons import electron_counts
from w90conn.runs.run import Run
from w90conn.runs.spin import ONE_CHANNEL, SPINORS, UNKNOWN
from w90conn.tasks.loading import load_run
from w90conn.tasks.settings import Settings
from w90conn.zone.bands.gaps import BandRanges
from w90conn.zone.bands.occupation import Clues, infer_occupied, occupied_below
from w90conn.zone.bands.spectrum import Spectrum

_FILLING_MESH = 6  # divisions of the mesh on which two spin channels are filled together
_STRAY_FILLING = 0.15  # bands; what that mesh and the interpolation can move between channels


class Filling(NamedTuple):
    n_occupied: int
    evidence: str


def find_filling(run: Run, settings: Settings, spectrum: Spectrum) -> Filling:
    n_wann = run.model.n_wann
    if stated := _stated(run, settings, spectrum):
        if stated.n_occupied > n_wann:
            raise InputError(
                f"{run.name}: {stated.n_occupied} occupied bands ({stated.evidence}), but the "
                f"model has only {n_wann}"
            )
        return stated
    bands = BandRanges(spectrum)
    fermi, keyword = _fermi_level(run, settings)
    clues = Clues(
        name=run.name,
        typed=run.route is None or run.route.is_typed,
        disentangled=run.route is not None and run.route.disentangles,
        frozen_max=run.route.inputs.frozen_max if run.route else None,
        filled=_filled_bands(run, bands, with_sibling=fermi is None),
    )
    if fermi is None:
        return Filling(*infer_occupied(bands, clues))
    return Filling(*occupied_below(bands, clues, fermi, keyword))


def _fermi_level(run: Run, settings: Settings) -> tuple[float | None, str]:
    wt = run.route.inputs.wt if run.route else None
    if settings.fermi is not None:
        return settings.fermi, "--fermi"
    if run.win.fermi_energy is None and wt:
        return wt.fermi_energy, "wt.in's E_FERMI"
    return run.win.fermi_energy, "fermi_energy"


def _stated(run: Run, settings: Settings, spectrum: Spectrum) -> Filling | None:
    if isinstance(settings.occupied, tuple):
        raise InputError(
            "--occupied has two counts, which is for 'w90conn theta UP DOWN'; give one"
        )
    if settings.occupied is not None:
        return Filling(settings.occupied, "--occupied")
    if settings.fermi is None and run.route and run.route.stated_occupied:
        return Filling(run.route.stated_occupied, "the header of the exported file")
    wt = run.route.inputs.wt if run.route and settings.fermi is None else None
    if wt and wt.num_occupied:
        if wt.fermi_energy is not None:
            below = np.median((spectrum.energies(_sample_mesh(3)) < wt.fermi_energy).sum(axis=1))
            if below != wt.num_occupied:
                warn(
                    f"wt.in has NumOccupied = {wt.num_occupied}, which is used, but about "
                    f"{below:g} bands lie below its E_FERMI = {wt.fermi_energy:g} eV"
                )
        return Filling(wt.num_occupied, "wt.in's NumOccupied")
    if settings.fermi is None and run.win.fermi_energy is None and run.win.num_valence_bands:
        return Filling(run.win.num_valence_bands, "num_valence_bands")
    return None


def _filled_bands(run: Run, bands: BandRanges, *, with_sibling: bool) -> frozenset[float]:
    """The numbers of bands that the run's electrons may fill; empty if nothing tells."""
    spin = run.spin
    if spin.kind == UNKNOWN or run.route is None or run.route.is_typed:
        return frozenset()
    if run.route.inputs.crystal.atoms_kind == "wt":  # it lists only the atoms with projectors
        return frozenset()
    projections = run.route.inputs.projections
    counts = electron_counts(run.model, projections, spinors=spin.kind == SPINORS)
    if spin.kind == SPINORS:
        return counts
    if counts and with_sibling and (other := _sibling_model(run)):
        return _shares(run.model, other, counts)
    halves = frozenset(count / 2 for count in counts)
    if spin.kind == ONE_CHANNEL or spin.doubtful:
        # A ferromagnet's channels differ, so half of the electrons may rightly miss every gap.
        return halves & {gap.n_below for gap in (*bands.gaps, bands.above_all)}
    return halves


def _sample_mesh(divisions: int) -> Array:
    """Shifted off the points of high symmetry, where bands are not typical."""
    return product_points([(np.arange(divisions) + 0.37) / divisions] * 3)


def _sibling_model(run: Run) -> Model | None:
    try:
        with hold_warnings():
            return load_run(run.spin.sibling, Settings()).model if run.spin.sibling else None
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
