"""The gap of a run: that it is open, and whether the error of interpolation could close it.

On the ab initio mesh the bands are exact. A mesh with supercell T folds the hopping at R + T onto
R, and so gets its share in an energy wrong by 2 sin(k·T/2) elsewhere. The files do not hold those
hoppings: two crystals that differ by a term which vanishes on the mesh have the same files. So the
gap is trusted only if the hoppings have died away before they reach the faces of the supercell.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from w90conn.arrays import (
    Array,
    Mesh,
    as_mesh,
    format_mesh,
    format_vector,
)
from w90conn.driver.core import Driver
from w90conn.errors import UndefinedError
from w90conn.formats.win import read_win
from w90conn.model.compact import Compact, make_compact, with_axes
from w90conn.model.group.decide import (
    SAME_AXES,
    Group,
)
from w90conn.model.lattice import NEIGHBOUR_CELLS, distances, reduce_cell
from w90conn.model.model import Model
from w90conn.model.vacuum import Extent, find_extent
from w90conn.notes import warn
from w90conn.pipeline.bands import FilledBands, spectrum_of, without_images_in_vacuum
from w90conn.pipeline.job import Context
from w90conn.pipeline.symmetry import is_spinless
from w90conn.runs.inferred import AB_INITIO, MOST_TYPED_CELLS
from w90conn.runs.run import Run
from w90conn.zone.scan import GapScan, gap_edges, is_worth_a_wedge, scan_gap
from w90conn.zone.spectrum import Spectrum

# Without empty bands the gap is unknown. A smooth Wannier gauge shows that it is not small.
_UNSEEN_GAP = 0.5  # eV
# These three were fitted to generated crystals with narrow dips; tools/calibrate.py tests them.
_OUTER = 0.4  # of the way to a face of the supercell, from which a hopping begins to count
_MARGIN = 2.6  # the error of the gap, over what those hoppings add to it
_RESOLVED = 4.6  # typical hoppings across a supercell, at which a dip shows half of its depth
_STEEPEST_END = 100  # hoppings that fall by more than this to the last cells do not go on
_POINTS = 32  # of the gap scan, where the gap is smallest for its distance from the mesh
_EDGE_BANDS = 2  # on each side of the gap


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
    # All that were fitted may serve, since the gap scan weighs them against its gap.
    return group.rotations(basis, group.misfits.matrices) if group else SAME_AXES[None]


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
    run, minima = bands.run, scan.minima
    if run.downfolding and not run.is_changed:  # then it was measured
        part, gap = run.downfolding.part_of_gap, float(minima.values[0])
        return GapError(part * gap, gap, bands.compact.user_kpoint(minima.centres[0]), part)
    if not is_interpolated(run.bare) or bands.has_singular_gauge:
        return None
    if run.has_its_own_cell:
        return measure_gap_error(context.driver, bands, scan)
    # A supercell or a film has no ab initio mesh of its own.
    if run.origin and run.origin.filling:
        with suppress(UndefinedError):  # the changes may be what opens the gap
            origin = FilledBands(
                run.origin, spectrum_of(context, run.origin), run.origin.filling.value
            )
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


@dataclass(frozen=True, eq=False)
class GapError:
    """The gap and its error in eV, at the k-point where the error is the largest part of it."""

    error: float
    gap: float
    kpoint: Array
    part_at_minimum: float  # the error over the gap, where the gap is smallest

    @property
    def of_the_inverse(self) -> float:
        """Return the relative error of 1/gap at its minimum, which a θ from there shares."""
        part = self.part_at_minimum
        return part / (1 - part) if part < 1 else part  # beyond 1 only without spin, where θ is 0


def measure_gap_error(driver: Driver, bands: FilledBands, scan: GapScan) -> GapError:
    """Estimate the error of the gap of a run that is interpolated in this very cell."""
    run, compact = bands.run, bands.compact
    model, mesh = _as_interpolated(run, compact), named_mesh(run)
    cells = np.diag(mesh or _filled_mesh(run.model))
    supercell = cells @ np.linalg.inv(compact.basis) @ model.lattice
    inputs = model, scan, supercell, mesh is not None, run.cell_from is not None
    found = driver.stage(gap_error, driver, *inputs)
    return replace(found, kpoint=compact.user_kpoint(found.kpoint))


def _as_interpolated(run: Run, compact: Compact) -> Model:
    """Return the hoppings as the mesh gave them, in the axes of the gap scan."""
    # An average over the group moves some beyond the supercell.
    model = with_axes(run.averaging.before, compact.basis) if run.averaging else compact.model
    if run.cell_from is not None:
        return model
    # The cell is unknown. The lattice vectors fill a Wigner–Seitz cell, which is nearly round.
    filled = run.model.rvectors @ run.model.lattice
    sizes, axes = np.linalg.eigh(filled.T @ filled)
    lattice, centres = (x @ axes / np.sqrt(sizes.clip(1)) for x in (model.lattice, model.centres))
    return Model.from_arrays(lattice, model.rvectors, model.hamiltonian, centres=centres)


def named_mesh(run: Run) -> Mesh | None:
    """Return the ab initio mesh. A run whose images were applied names it only in its ``.win``."""
    win = run.seed and run.seed.files.get("win")
    return run.mesh or (read_win(win).mp_grid if win else None)


def _filled_mesh(model: Model) -> Mesh:
    """Guess the mesh from the cells to which the functions hop. N in a row vary by (N² − 1)/12."""
    cells = model.rvectors[np.einsum("rnn->rn", model.hamiltonian).any(axis=1)]
    variances = 1 / np.diag(np.linalg.inv(cells.T @ cells / len(cells) + np.eye(3) / 12))
    return as_mesh(np.rint(np.sqrt(12 * variances)))


def is_interpolated(run: Run) -> bool:
    """Tell whether the hoppings are those of an ab initio mesh."""
    fills_a_mesh = run.mesh is not None or len(run.model.rvectors) > MOST_TYPED_CELLS
    return run.kind.value == AB_INITIO and fills_a_mesh


def gap_error(
    driver: Driver, model: Model, scan: GapScan, supercell: Array, is_known: bool, has_cell: bool
) -> GapError:
    """Estimate the gap's error where it matters most.

    ``supercell`` is that of the run's mesh. If it is only a guess, Γ alone is surely on the mesh.
    With no cell, only the hoppings between the functions of one site have their true lengths.
    """
    axes, inverse = reduce_cell(supercell), np.linalg.inv(model.lattice)
    steps = NEIGHBOUR_CELLS[: len(NEIGHBOUR_CELLS) // 2] @ axes  # one of ±T
    vacuum = ~model.rvectors.any(axis=0)
    axes, steps = (x[~np.rint(x @ inverse)[:, vacuum].any(axis=1)] for x in (axes, steps))
    if not len(steps):
        return GapError(0.0, float(scan.minima.values[0]), scan.minima.centres[0], 0.0)

    def off_mesh(kpoints: Array, vectors: Array) -> Array:
        turns = (kpoints - np.rint(kpoints)) @ np.rint(vectors @ inverse).T
        return np.abs(np.sin(np.pi * (turns if is_known else turns.clip(-0.5, 0.5))))

    boxes, j = scan.minima + scan.boxes, scan.n_occupied
    nearness = boxes.values / (off_mesh(boxes.centres, steps).mean(axis=1) + 1e-9)
    ranked = np.argsort(nearness.round(9), kind="stable")
    chosen = np.union1d(ranked[:_POINTS], np.arange(len(scan.minima)))
    kpoints = boxes.centres[chosen]

    phases = np.exp(2j * np.pi * kpoints @ model.rvectors.T)
    energies, states = np.linalg.eigh(np.tensordot(phases, model.hamiltonian, 1))
    edges = np.arange(max(0, j - _EDGE_BANDS), min(model.n_wann, j + _EDGE_BANDS))
    counted = np.asarray(has_cell | np.isclose(model.centres, model.centres[:, None]).all(axis=2))
    job = partial(_outer_shares, model, counted, phases.astype(np.complex64), states[..., edges])
    shares = np.stack(list(driver.each(job, list(steps))), axis=1)  # (k, T, edge)

    def across(x: Array) -> Array:
        return x[..., edges >= j, None] - x[..., None, edges < j]

    gaps = across(energies[:, edges])
    errors = _MARGIN * np.einsum("kt,ktcv->kcv", off_mesh(kpoints, steps), np.abs(across(shares)))
    # A coarse mesh sees only the foot of a dip, and less of it for each axis along which the dip
    # lies off the mesh. The foot shows as a minimum, or hides where the gap is nearly as small.
    is_low = np.where(chosen < len(scan.minima), 1, boxes.values[0] / boxes.values[chosen]) ** 2
    coarseness = (_RESOLVED * _typical_reach(model, axes)) ** 4
    errors *= (1 + is_low[:, None] * coarseness * off_mesh(kpoints, axes) ** 2).prod(axis=1)[
        :, None, None
    ]
    worst = np.unravel_index((errors / gaps).argmax(), gaps.shape)
    at_minimum = float((errors / gaps)[0].max())
    return GapError(float(errors[worst]), float(gaps[worst]), kpoints[worst[0]], at_minimum)


def _along(model: Model, step: Array) -> tuple[Array, Array]:
    """Return the length of each R and of each bond in the cell along ``step``, in units of it."""
    cells, places = (
        x @ step / (step @ step) for x in (model.rvectors @ model.lattice, model.centres)
    )
    return cells, places - places[:, None]


def _typical_reach(model: Model, axes: Array) -> Array:
    """Return √(⟨d⁴⟩/⟨d²⟩) over the hoppings, where d is their length in units of each axis."""
    strengths, found = np.abs(model.hamiltonian) ** 2, []
    for cells, bonds in map(partial(_along, model), axes):
        squares = (cells[:, None, None] + bonds) ** 2
        found.append(np.vdot(strengths * squares, squares) / (np.vdot(strengths, squares) + 1e-30))
    return np.sqrt(found)


def _outer_shares(model: Model, counted: Array, phases: Array, states: Array, step: Array) -> Array:
    """Return what the hoppings near one face of the supercell add to the energies of the states.

    The opposite face adds the complex conjugate, with which the sum can cancel by accident.
    """
    cells, bonds = _along(model, step)
    rows = np.flatnonzero(2 * (cells + bonds.max()) > _OUTER)
    ways, hoppings = 2 * (cells[rows, None, None] + bonds), counted * model.hamiltonian[rows]
    terms = np.interp(ways, (_OUTER, 1), (0, 1)) * hoppings
    # Bonds as long as those to the last plane of cells show whether the hoppings have ended.
    planes = np.gcd.reduce(np.rint(step @ np.linalg.inv(model.lattice)).astype(int))
    within = (model.centres - model.centres[:, None]).reshape(-1, 3)
    lengths = distances(model.rvectors[rows] @ model.lattice, within).reshape(ways.shape)
    is_last = 2 * lengths > (0.999 - 1 / planes) * np.linalg.norm(step)
    last = np.abs(hoppings[is_last & (ways > _OUTER)]).max(initial=0)
    terms *= min(1, _STEEPEST_END * last / np.abs(terms).max(initial=1e-30))
    outer = np.tensordot(phases[:, rows], terms.astype(np.complex64), 1)
    return np.einsum("kmn,kmn->kn", states.conj(), outer @ states)
