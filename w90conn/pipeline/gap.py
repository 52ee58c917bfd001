"""The gap of a run: that it is open, in how many directions the crystal goes on, and any doubt."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, fields

from w90conn.arrays import (
    Array,
    format_mesh,
    format_vector,
)
from w90conn.errors import UndefinedError
from w90conn.model.compact import make_compact
from w90conn.model.group.decide import (
    SAME_AXES,
    Group,
)
from w90conn.model.vacuum import Extent, find_extent
from w90conn.notes import warn
from w90conn.pipeline.bands import FilledBands, spectrum_of, without_images_in_vacuum
from w90conn.pipeline.gap_error import GapError, is_interpolated, measure_gap_error, named_mesh
from w90conn.pipeline.job import Context
from w90conn.pipeline.symmetry import is_spinless
from w90conn.runs.run import Run
from w90conn.zone.scan import GapScan, gap_edges, is_worth_a_wedge, scan_gap
from w90conn.zone.spectrum import Spectrum

# Without empty bands the gap is unknown. A smooth Wannier gauge shows that it is not small.
_UNSEEN_GAP = 0.5  # eV


@dataclass(frozen=True, eq=False, kw_only=True)
class Insulator(FilledBands):
    """Bands whose direct gap was shown to be open. With no empty bands there are no ``edges``."""

    scan: GapScan
    edges: tuple[float, float] | None  # eV: the top of the occupied bands, and the next bottom
    extent: Extent
    gap_error: GapError | None  # of an ab initio run

    @property
    def dimensions(self) -> int:
        """Return in how many directions the structure goes on, or stop if that is open."""
        return self.extent.dimensions.settled(self.run.name)


def find_gap(context: Context, bands: FilledBands, rotations: Array | None = None) -> Insulator:
    """Scan the zone, and raise UndefinedError if the gap closes.

    With ``rotations``, from :func:`rotations_of`, a wedge may do. A gauge needs the whole zone.
    """
    run, spectrum = bands.run, bands.spectrum
    rotations = rotations if is_worth_a_wedge(spectrum) else None
    scan = context.driver.stage(scan_gap, spectrum, bands.n_occupied, rotations)
    edges = gap_edges(spectrum, scan) if bands.has_empty_bands else None
    if edges:
        _require_unsplit_gap(run, edges[1] - edges[0])
    gap = float(scan.minima.values[0]) if edges else _UNSEEN_GAP
    return Insulator(
        **{x.name: getattr(bands, x.name) for x in fields(FilledBands)},
        scan=scan,
        edges=edges,
        extent=extent_of(run, spectrum, gap),
        gap_error=_gap_error(context, bands, scan) if edges else None,
    )


def rotations_of(group: Group | None, basis: Array) -> Array:
    """List the rotations of k that may keep the bands, in the axes ``basis @ lattice``."""
    return group.turns(basis, roughly=True) if group else SAME_AXES[None]


def extent_of(run: Run, spectrum: Spectrum, gap: float = _UNSEEN_GAP) -> Extent:
    """Find the directions in which the structure goes on, if it has this gap in eV."""
    is_flattened = without_images_in_vacuum(run) is not run.model
    reduced = (make_compact(run.model) if is_flattened else spectrum.compact).model
    return find_extent(run.model, reduced, gap, run.mesh, run.dimensions)


def gap_is_in_doubt(insulator: Insulator, group: Group | None) -> bool:
    """Tell whether a wrong order of the bands could change the answer, and warn if so."""
    run, found = insulator.run, insulator.gap_error
    # With no spin, every order of the bands gives θ = 0, and no Chern number.
    if found is None or found.error < found.gap or is_spinless(run, group, insulator.n_occupied):
        return False
    place, named = format_vector(found.kpoint, 3), named_mesh(run.bare)
    mesh = f"the {format_mesh(named)} mesh" if named else "a mesh that the files do not name"
    warn(
        f"the gap of {found.gap:.2g} eV at k = {place} lies between the points of {mesh}, and the "
        f"longest hoppings are so large that interpolation may err by {found.error:.2g} eV there. "
        "The bands may be in the wrong order, which would change θ by π, so no verdict is given. "
        "Use a finer ab initio mesh, or one that holds this point"
    )
    return True


def _gap_error(context: Context, bands: FilledBands, scan: GapScan) -> GapError | None:
    run = bands.run
    if not is_interpolated(run.bare) or bands.has_singular_gauge:
        return None
    if run.has_its_own_cell:
        return measure_gap_error(context.driver, bands, scan)
    # A supercell or a film has no ab initio mesh of its own.
    if filling := run.bare.filling:
        with suppress(UndefinedError):  # the changes may be what opens the gap
            origin = FilledBands(run.bare, spectrum_of(context, run.bare), filling.value)
            return find_gap(context, origin).gap_error
    return None


def _require_unsplit_gap(run: Run, gap: float) -> None:
    """Stop if a Zeeman field on a model without spin, which only shifts bands, closes the gap."""
    stated = run.stated_fields
    if stated.doubles_the_bands and (splitting := 2 * math.hypot(*stated.zeeman)) >= max(gap, 1e-9):
        raise UndefinedError(
            f"{run.name}: wt.in's Add_Zeeman_Field splits the two spins by {splitting:.3g} eV, "
            "which closes the gap between them; give --no-fields for the bands of one spin",
            "gap-closes",
        )
