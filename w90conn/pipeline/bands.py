"""The bands of a run: how many are occupied, and whether the files make them fit for a result."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from w90conn.errors import InputError, UndefinedError, W90ConnError
from w90conn.facts import FILLING, Fact
from w90conn.filling import find_filling
from w90conn.model.compact import Compact, make_compact
from w90conn.model.fields import is_point_like
from w90conn.model.model import Model
from w90conn.model.vacuum import without_vacuum_images
from w90conn.notes import hold_warnings, warn
from w90conn.pipeline.job import Context
from w90conn.pipeline.symmetry import fit_group, is_spinless
from w90conn.runs.inferred import AB_INITIO, DEGENERATE, ONE_CHANNEL, Smoothness
from w90conn.runs.reopen import find_smoothness, mesh_data_of, without_large_overlaps
from w90conn.runs.run import Run
from w90conn.zone.spectrum import Spectrum

NEEDS_ALL_DIGITS = 5e-6  # rad: a tolerance that the rounding of single precision would use up


@dataclass(frozen=True, eq=False)
class FilledBands:
    """A run with a known number of occupied bands, and what its files show of those."""

    run: Run
    spectrum: Spectrum  # in the compact axes, which all later stages share
    n_occupied: int
    smoothness: Smoothness | None = None  # of Wannier90's gauge on the occupied bands
    empty_weight: float | None = None  # of the occupied states on the crystal's empty bands
    has_rounded_overlaps: bool = False  # very many are read in single precision

    @property
    def compact(self) -> Compact:
        return self.spectrum.compact

    @property
    def has_empty_bands(self) -> bool:
        return self.n_occupied < self.run.model.n_wann

    @property
    def has_singular_gauge(self) -> bool:
        return self.smoothness is not None and not self.smoothness.is_smooth


def spectrum_of(context: Context, run: Run) -> Spectrum:
    model, is_thrifty = without_images_in_vacuum(run), context.settings.tol > NEEDS_ALL_DIGITS
    return Spectrum.of(make_compact(model, is_thrifty=is_thrifty), context.driver)


def without_images_in_vacuum(run: Run) -> Model:
    return run.model if run.dimensions == 3 else without_vacuum_images(run.model, run.mesh)


def fill_bands(context: Context, run: Run, spectrum: Spectrum | None = None) -> FilledBands:
    """Count the occupied bands, and take from the ab initio mesh all that is needed of it."""
    spectrum = spectrum or spectrum_of(context, run)
    run = with_filling(context, run, spectrum)
    assert run.filling
    bands = FilledBands(without_large_overlaps(run), spectrum, run.filling.value)
    if (filling := run.bare.filling) is None:
        return bands
    data = mesh_data_of(run.bare)
    return replace(
        bands,
        smoothness=find_smoothness(run.bare, filling.value),
        empty_weight=data.empty_weight(filling.value) if data else run.exported_empty_weight,
        has_rounded_overlaps=data is not None and data.overlaps.matrices.dtype == np.complex64,
    )


def with_filling(context: Context, run: Run, spectrum: Spectrum) -> Run:
    """Return the run with its number of occupied bands; and its origin too, if that has one."""
    occupied, fermi = context.settings.occupied, context.settings.fermi
    if isinstance(occupied, tuple):
        raise InputError(
            "--occupied has two counts, which is for 'w90conn theta UP DOWN'; give one"
        )
    n_cells = run.changes.n_cells if run.changes else 1
    if run.origin and not run.origin.filling and not run.is_film:
        each, rest = divmod(occupied or 0, n_cells)
        with suppress(W90ConnError), hold_warnings():
            own = context.with_settings(occupied=None if rest else each)
            run = replace(run, origin=with_filling(own, run.origin, spectrum_of(own, run.origin)))
    if run.filling:
        return run
    if (before := run.bare.filling) and not (occupied or run.is_film) and fermi is None:
        # A field moves no electrons in or out, though it may move the gap.
        source = before.source + f", in each of {n_cells} cells" * (n_cells > 1)
        return replace(run, filling=Fact.known(FILLING, n_cells * before.value, source))
    return replace(run, filling=find_filling(run, spectrum, occupied, fermi))


def with_filling_if_any(context: Context, run: Run, spectrum: Spectrum) -> Run:
    """Leave a metal without a filling, but refuse a count that was given wrongly."""
    try:
        return with_filling(context, run, spectrum)
    except W90ConnError:
        if context.settings.occupied:
            raise
        return run


def require_positions(run: Run) -> Run:
    """Return a run that is fit for results that are lengths, and warn of poor positions."""
    require_places(run)
    for caution in run.cautions:
        warn(caution)
    return run


def require_places(run: Run) -> None:
    if run.cell_from is None:
        raise InputError(
            f"{run.name}: the cell is unknown, so lengths have no meaning and only θ "
            "can be had; give the cell with --structure FILE, and the centres with --centres",
            "missing-file",
        )
    run.centres.settled(run.name)


def require_smooth(bands: FilledBands) -> None:
    if bands.has_singular_gauge:
        raise singular_gauge(bands)


def singular_gauge(bands: FilledBands) -> UndefinedError:
    """Refuse a model whose Wannier gauge is singular, since it does not stand for its crystal."""
    assert bands.smoothness
    if bands.has_empty_bands:
        cause, remedy = "so interpolation fails", "better projections or a finer mesh"
    else:
        cause = "and the run has no empty bands, so the crystal may be topological"
        remedy = "the empty bands above the gap"
    return UndefinedError(
        f"{bands.run.name}: the Wannier gauge is singular on the occupied bands "
        f"({bands.smoothness.evidence}), {cause}. Run Wannier90 again with {remedy}; or take the "
        "indices from the .mmn, .eig and .chk files, with 'w90conn topology'",
        "singular-wannier-gauge",
    )


def require_more_than_centres(context: Context, run: Run, n_occupied: int) -> None:
    """Refuse point-like orbitals that are all filled: they have θ = 0, whatever the crystal has."""
    spin = run.spin
    has_fields = context.settings.needs_a_film or (run.changes and run.changes.has_fields)
    if has_fields and n_occupied == run.model.n_wann and not run.is_exact:
        raise no_empty_bands(run)
    if n_occupied < run.model.n_wann or not (
        run.positions == "centres" or is_point_like(run.model)
    ):
        return
    if spin.value == ONE_CHANNEL or (spin.value == DEGENERATE and spin.source == "--spin"):
        return
    if spin.value == DEGENERATE and is_spinless(run, fit_group(run, context.settings), n_occupied):
        return
    nothing = (
        "with no empty bands and only the Wannier centres, an ab initio run holds nothing on θ"
    )
    if run.kind.value != AB_INITIO:
        run.kind.settled(run.name, context=f"The second is no use: {nothing}.")
        return
    hint = "; if it has no spin and no magnetic order, θ is 0: give --spin degenerate"
    raise InputError(
        f"{run.name}: {nothing} or any index, and the crystal may be topological. Run Wannier90 "
        "with the empty bands above the gap, or keep the .mmn, .eig and .chk files"
        + hint
        * run.spin.may_be(DEGENERATE),
        "no-empty-bands",
    )


def no_empty_bands(run: Run) -> InputError:
    return InputError(
        f"{run.name}: has no empty bands, so a field cannot change its occupied states; run "
        "Wannier90 with the empty bands above the gap",
        "no-empty-bands",
    )
