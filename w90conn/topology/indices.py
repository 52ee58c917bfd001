"""The Chern numbers and Z₂ indices of some bands, or the reason why they have no Z₂ index."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.driver.core import Label
from w90conn.errors import UndefinedError
from w90conn.facts import TIME_REVERSAL, Fact, Reading
from w90conn.geometry.links import kramers_pairs, largest_move
from w90conn.model.group.candidates import Candidates
from w90conn.model.group.decide import Group
from w90conn.model.model import Model
from w90conn.model.terms import as_points
from w90conn.model.vacuum import Extent
from w90conn.pipeline.bands import FilledBands, require_more_than_centres, singular_gauge
from w90conn.pipeline.gap import Insulator, extent_of
from w90conn.pipeline.job import Context
from w90conn.pipeline.symmetry import is_spinless
from w90conn.runs.inferred import AB_INITIO, DEGENERATE, ONE_CHANNEL
from w90conn.runs.reopen import mesh_data_of
from w90conn.topology.loops import Sheet, follow_centres
from w90conn.topology.mesh_loops import MeshLoops
from w90conn.units import in_mev
from w90conn.zone.planes import Plane, invariant_planes, user_chern_numbers

_FAR_BETTER = 10  # a mesh that misses magnetic order does not hide it by this factor
# Centres that differ by x move θ by about 4x. So whatever their cause, differences below the first
# leave θ within a hundredth of a radian of πν₀. No noise makes them larger than the second.
HARMLESS_MISMATCH, MOST_CENTRE_NOISE = 2.5e-3, 0.03
_CLEAR_PAIRS = 3  # the other way to pair the centres must be this many times worse


class Z2(NamedTuple):
    """The Z₂ indices with their evidence, or the reason why there are none."""

    reason: str | None = None
    indices: Array | None = None  # ν₀, ν₁, ν₂, ν₃; for a layer its one index
    of_planes: Array | None = None
    energy_mismatch: float | None = None  # eV
    centre_mismatch: float | None = None
    time_reversal: Fact[bool] | None = None  # None if it was not needed


class _Loops(NamedTuple):
    """What the loops on the invariant planes show."""

    mismatch: float
    of_planes: Array | None  # None if the Kramers pairs cannot be told apart


@dataclass(frozen=True, eq=False)
class Topology:
    """The Chern numbers of some bands, and the source of their Wilson loops, in the user's axes.

    Where the Wannier gauge is singular the model is of no use. Then the loops are those ``on_mesh``
    of the ab initio run, and the bands are no ``Insulator``, since their gap is not scanned.
    """

    context: Context
    bands: FilledBands
    on_mesh: MeshLoops | None
    chern_numbers: Array
    extent: Extent
    planes: list[Plane]  # those that time reversal maps onto themselves

    @property
    def dimensions(self) -> int:
        return self.extent.dimensions.value

    def sheet(self, plane: Plane, model: Model | None = None) -> Sheet:
        if not self.on_mesh:
            assert isinstance(self.bands, Insulator)
            sheet = model_sheet(self.context, self.bands, plane, model)
        elif self.on_mesh.holds(plane):
            sheet = self.on_mesh.sheet(plane)
        else:
            raise self.on_mesh.unresolved(f"the plane {plane} is not one of its own")
        if sheet.winding != (chern := self.chern_numbers @ plane.normal):
            raise UndefinedError(
                f"the centres wind {sheet.winding} times on the plane {plane}, but its Chern "
                f"number is {chern}, so neither is given; try a --mesh, and report this model",
                "verify-failed",
            )
        return sheet


def topology_of(context: Context, bands: FilledBands) -> Topology:
    """Find the Chern numbers of an insulator, or of bands whose Wannier gauge is singular."""
    if isinstance(bands, Insulator):
        require_more_than_centres(context, bands.run, bands.n_occupied)
        on_mesh, extent, chern = None, bands.extent, user_chern_numbers(bands.spectrum, bands.scan)
    else:
        if (on_mesh := _mesh_loops(bands)) is None:
            raise singular_gauge(bands)
        # The gap may be inverted by any coupling.
        extent, chern = extent_of(bands.run, bands.spectrum, 0.0), on_mesh.chern_numbers()
    planes = invariant_planes()
    if extent.dimensions.settled(bands.run.name) == 2:
        # Such a plane covers the layer's own zone an odd number of times; once, if it can.
        normal = extent.normals[0]
        planes = [Plane.across(int(np.where(normal % 2, abs(normal), np.inf).argmin()), 0)]
    planes = list(filter(on_mesh.holds, planes)) if on_mesh else planes
    return Topology(context, bands, on_mesh, chern, extent, planes)


def find_z2(topology: Topology, group: Group | None) -> Z2:
    """Find the Z₂ indices. There are none while time reversal is in doubt."""
    bands, changes = topology.bands, topology.bands.run.changes
    if reason := _plain_reason(topology, group):
        return Z2(reason)
    if changes and changes.exchange.any():
        return _broken("the fields", "time reversal is broken by the exchange field")
    if topology.context.settings.time_reversal is False:
        return _broken("--time-reversal no", "time reversal is stated to be broken")
    if group is None:
        return _from_loops(topology, holds=False)
    # With no empty bands the index belongs to r(R), of which the group knows nothing.
    is_blind = topology.on_mesh is not None or not bands.has_empty_bands
    change = group.misfits.energy_change(own := Candidates.TIME_REVERSAL)
    if own in group.possible or (is_blind and change <= group.misfits.model_error):
        found = _from_loops(topology, holds=group.has_time_reversal and not is_blind)
    else:
        misfit, moved = group.misfits.worst[own], group.asymmetry.excess
        effect = f", and the model's asymmetry moves θ by {moved:.1g} rad" if moved else ""
        words = f"it changes the terms of H by {in_mev(misfit)} meV{effect}"
        found = _broken("the hoppings", f"time reversal is broken: {words}")
    return found._replace(energy_mismatch=change)


def _plain_reason(topology: Topology, group: Group | None) -> str | None:
    spin, count = topology.bands.run.spin, topology.bands.n_occupied
    if topology.dimensions < 2:
        return "a chain or a molecule has no Z₂ index"
    if topology.chern_numbers.any():
        return "a Chern number is not zero, so time reversal is broken"
    if spin.value in (DEGENERATE, ONE_CHANNEL):
        kind = "has no spin" if spin.value == DEGENERATE else "is one spin channel"
        return (
            f"the run {kind} (from {spin.source}), so it has no Kramers pairs; "
            "give --spin spinors if that is wrong"
        )
    if is_spinless(topology.bands.run, group, count):
        return "time reversal makes no Kramers pairs, so the model has no spin or one channel"
    return f"{count} occupied bands cannot form Kramers pairs" if count % 2 else None


def _from_loops(topology: Topology, *, holds: bool) -> Z2:
    """Take the indices from the loops. Unless time reversal ``holds``, they must also show it.

    They can where the hoppings cannot, since no choice of Wannier functions changes them.
    """
    bands, on_mesh, stated = (
        topology.bands,
        topology.on_mesh,
        topology.context.settings.time_reversal,
    )
    # The indices need k = ½ along these axes.
    halved = topology.planes[0].sweep != 0 if topology.dimensions == 2 else np.ones(3, bool)
    if on_mesh and (np.array(on_mesh.mesh)[halved] % 2).any():
        raise on_mesh.unresolved("Z₂ needs the planes and loops at k = ½, which it lacks")
    loops, source = _best_loops(topology), "the hoppings" if holds else "the hybrid centres"
    mismatch = loops.mismatch
    # The overlaps have no error of interpolation, but their mesh can miss a narrow feature.
    of_overlaps = None if holds else on_mesh or _mesh_loops(bands)
    exact = of_overlaps.time_reversal_mismatch() if of_overlaps else np.nan
    if exact > mismatch or exact < mismatch / _FAR_BETTER:
        mismatch, source = exact, "the overlaps"
    if stated or holds or mismatch <= HARMLESS_MISMATCH:
        source = "--time-reversal yes" if stated else source
        fact = Fact.known(TIME_REVERSAL, True, source, "it holds")
        return _indices(loops.of_planes)._replace(centre_mismatch=mismatch, time_reversal=fact)
    difference = (
        f"a difference of {mismatch:.2g} between hybrid Wannier centres that it makes equal"
    )
    # With no empty bands the centres come from an interpolated r(R), whose error is unknown.
    is_rough = bands.run.kind.value == AB_INITIO and not bands.has_empty_bands
    if source == "the overlaps" or not (is_rough or mismatch <= MOST_CENTRE_NOISE):
        broken = _broken(source, f"time reversal is broken: there is {difference}")
        return broken._replace(centre_mismatch=mismatch)
    agree = Reading(True, "the energies, which agree within the model's error", "it holds")
    fact = Fact(TIME_REVERSAL, agree, (Reading(False, difference, "it is weakly broken"),))
    return Z2("time reversal is in doubt", centre_mismatch=mismatch, time_reversal=fact)


def _indices(planes: Array | None) -> Z2:
    if planes is None:
        return Z2("the model is so far from time reversal that its Kramers pairs are unclear")
    if len(planes) == 1:
        return Z2(None, planes, planes)
    strong = (planes[::2] + planes[1::2]) % 2
    if np.ptp(strong):
        return Z2(f"the three pairs of planes disagree on ν₀: {tuple(strong.tolist())}")
    return Z2(None, np.append(strong[0], planes[1::2]), planes)


def _best_loops(topology: Topology) -> _Loops:
    """Take the most symmetric loops. With empty bands the index belongs to H, and not to r(R).

    The orbitals may then be put where the hoppings suggest; or all at one point, which suits
    functions that mix the atoms of a cell.
    """
    compact = topology.bands.compact
    best, model = _loops(topology, None, np.inf), compact.model
    if not topology.on_mesh and topology.bands.has_empty_bands:
        for points in (compact.points, 0 * compact.points):
            if best.mismatch > HARMLESS_MISMATCH:
                other = _loops(topology, as_points(model, points @ model.lattice), best.mismatch)
                best = min(best, other, key=lambda loops: loops.mismatch)
    return best


def _loops(topology: Topology, model: Model | None, to_beat: float) -> _Loops:
    of_planes, mismatch = [], 0.0
    for plane in topology.planes:
        sheet = topology.sheet(plane, model)
        if (mismatch := max(mismatch, centre_mismatch(sheet))) > to_beat:
            return _Loops(mismatch, None)
        of_planes.append(plane_z2(sheet))
    return _Loops(mismatch, None if None in of_planes else np.array(of_planes))


def _mesh_loops(bands: FilledBands) -> MeshLoops | None:
    return MeshLoops(data, bands.n_occupied) if (data := mesh_data_of(bands.run)) else None


def model_sheet(
    context: Context, insulator: Insulator, plane: Plane, model: Model | None = None
) -> Sheet:
    """Compute the loops of the insulator's model, or of another one in the same compact labels."""
    compact, fewest = insulator.compact, max(context.settings.mesh or [0])
    inputs = model or compact.model, insulator.scan, plane.in_axes(compact.basis)
    label = Label(f"Wilson loops on {plane}")
    sheet = context.driver.stage(follow_centres, context.driver, *inputs, fewest, label)
    origin = np.linalg.solve(insulator.run.model.lattice.T, compact.origin) @ plane.loop
    return replace(sheet, centres=np.sort((sheet.centres + origin).round(12) % 1, axis=1))


def _broken(source: str, reason: str) -> Z2:
    fact = Fact.known(TIME_REVERSAL, False, source, "it is broken")
    return Z2(reason, time_reversal=fact)


def centre_mismatch(sheet: Sheet) -> float:
    """Return the most that a plane's centres differ in a Kramers pair, or at s and −s."""
    splittings = [kramers_pairs(sheet.centres[sheet.row(s)]).splitting for s in (0, 0.5)]
    opposite = [(row, sheet.row(-s)) for row, s in enumerate(sheet.positions) if s > 0]
    moves = [
        largest_move(sheet.centres[row], sheet.centres[other])
        for row, other in opposite
        if abs(sheet.positions[row] + sheet.positions[other]) < 1e-12
    ]
    return max(splittings + moves)


def plane_z2(sheet: Sheet) -> int | None:
    """Return the Z₂ index of an invariant plane, or None if its Kramers pairs are unclear.

    At s = 0 and ½ the pairs fix the sum of the centres modulo 2. The index says whether the sum,
    followed continuously from one to the other, arrives at an odd distance from that value (Fu and
    Kane, Phys. Rev. B 74, 195312, 2006).
    """
    first, last = sheet.row(0), sheet.row(0.5)
    start, end = (kramers_pairs(sheet.centres[row]) for row in (first, last))
    if any(pairs.separation < _CLEAR_PAIRS * pairs.splitting for pairs in (start, end)):
        return None
    return round(end.total - start.total - sheet.totals[last] + sheet.totals[first]) % 2
