"""The Chern numbers and Z₂ indices of a problem, or the reason why it has no Z₂ index."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.driver.core import Label
from w90conn.errors import UndefinedError
from w90conn.facts import TIME_REVERSAL, Fact, Reading
from w90conn.model.model import Model, as_points
from w90conn.pipeline.fitness import is_spinless, require_more_than_centres
from w90conn.pipeline.problem import Problem
from w90conn.runs.inferred import AB_INITIO, DEGENERATE, ONE_CHANNEL
from w90conn.runs.support import require_smooth
from w90conn.symmetry.group.operations import Candidates
from w90conn.topology.loops import Sheet, follow_centres
from w90conn.topology.mesh_loops import MeshLoops
from w90conn.topology.time_reversal import (
    HARMLESS_MISMATCH,
    MOST_CENTRE_NOISE,
    centre_mismatch,
    plane_z2,
)
from w90conn.units import in_mev
from w90conn.zone.bands.chern import user_chern_numbers
from w90conn.zone.planes import Plane, invariant_planes

_FAR_BETTER = 10  # a mesh that misses magnetic order does not hide it by this factor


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


class Topology:
    """The indices of a problem. Planes are in the user's axes, and are computed on demand.

    Where the Wannier gauge is singular the model is of no use, and the loops are those of the
    ab initio mesh.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.compact, run = problem, problem.compact, problem.run
        self.on_mesh = self._mesh_loops if problem.has_singular_gauge else None
        if self.on_mesh:
            self.chern_numbers = self.on_mesh.chern_numbers()
        else:
            require_smooth(run, problem.smoothness, problem.n_occupied)
            require_more_than_centres(problem, problem.n_occupied)
            self.chern_numbers = user_chern_numbers(problem.spectrum, problem.scan)
        self.dimensions = problem.extent.dimensions.settled(run.name)
        self.planes = invariant_planes()
        if self.dimensions == 2:
            # Such a plane covers the layer's own zone an odd number of times; once, if it can.
            normal = problem.extent.normals[0]
            self.planes = [Plane.across(int(np.where(normal % 2, abs(normal), np.inf).argmin()), 0)]
        if self.on_mesh:
            self.planes = list(filter(self.on_mesh.holds, self.planes))

    def sheet(self, plane: Plane, model: Model | None = None) -> Sheet:
        if not self.on_mesh:
            sheet = model_sheet(self.problem, plane, model)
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

    @cached_property
    def z2(self) -> Z2:
        """Find the Z₂ indices. There are none while time reversal is in doubt."""
        problem, group = self.problem, self.problem.group
        if reason := self._plain_reason():
            return Z2(reason)
        if problem.run.changes and problem.run.changes.exchange.any():
            return _broken("the fields", "time reversal is broken by the exchange field")
        if problem.settings.time_reversal is False:
            return _broken("--time-reversal no", "time reversal is stated to be broken")
        if group is None:
            return self._from_loops(holds=False)
        # With no empty bands the index belongs to r(R), of which the group knows nothing.
        is_blind = self.on_mesh is not None or problem.n_occupied == problem.run.model.n_wann
        change = group.misfits.energy_change(own := Candidates.TIME_REVERSAL)
        if own in group.possible or (is_blind and change <= group.misfits.model_error):
            found = self._from_loops(holds=group.has_time_reversal and not is_blind)
        else:
            misfit, moved = group.misfits.worst[own], group.asymmetry.excess
            effect = f", and the model's asymmetry moves θ by {moved:.1g} rad" if moved else ""
            words = f"it changes the terms of H by {in_mev(misfit)} meV{effect}"
            found = _broken("the hoppings", f"time reversal is broken: {words}")
        return found._replace(energy_mismatch=change)

    def _plain_reason(self) -> str | None:
        spin, count = self.problem.run.spin, self.problem.n_occupied
        if self.dimensions < 2:
            return "a chain or a molecule has no Z₂ index"
        if self.chern_numbers.any():
            return "a Chern number is not zero, so time reversal is broken"
        if spin.value in (DEGENERATE, ONE_CHANNEL):
            kind = "has no spin" if spin.value == DEGENERATE else "is one spin channel"
            return (
                f"the run {kind} (from {spin.source}), so it has no Kramers pairs; "
                "give --spin spinors if that is wrong"
            )
        if is_spinless(self.problem):
            return "time reversal makes no Kramers pairs, so the model has no spin or one channel"
        return f"{count} occupied bands cannot form Kramers pairs" if count % 2 else None

    def _from_loops(self, *, holds: bool) -> Z2:
        """Take the indices from the loops. Unless time reversal ``holds``, they must also show it.

        They can where the hoppings cannot, since no choice of Wannier functions changes them.
        """
        run, stated = self.problem.run, self.problem.settings.time_reversal
        if self.on_mesh and (np.array(self.on_mesh.mesh)[self._halved_axes] % 2).any():
            raise self.on_mesh.unresolved("Z₂ needs the planes and loops at k = ½, which it lacks")
        loops, source = self._best_loops(), "the hoppings" if holds else "the hybrid centres"
        mismatch = loops.mismatch
        # The overlaps have no error of interpolation, but their mesh can miss a narrow feature.
        exact = (
            np.nan if holds or not self._mesh_loops else self._mesh_loops.time_reversal_mismatch()
        )
        if exact > mismatch or exact < mismatch / _FAR_BETTER:
            mismatch, source = exact, "the overlaps"
        if stated or holds or mismatch <= HARMLESS_MISMATCH:
            source = "--time-reversal yes" if stated else source
            fact = Fact.known(TIME_REVERSAL, True, source, "it holds")
            return self._indices(loops.of_planes)._replace(
                centre_mismatch=mismatch, time_reversal=fact
            )
        difference = (
            f"a difference of {mismatch:.2g} between hybrid Wannier centres that it makes equal"
        )
        # With no empty bands the centres come from an interpolated r(R), whose error is unknown.
        is_rough = run.kind.value == AB_INITIO and self.problem.n_occupied == run.model.n_wann
        if source == "the overlaps" or not (is_rough or mismatch <= MOST_CENTRE_NOISE):
            broken = _broken(source, f"time reversal is broken: there is {difference}")
            return broken._replace(centre_mismatch=mismatch)
        agree = Reading(True, "the energies, which agree within the model's error", "it holds")
        fact = Fact(TIME_REVERSAL, agree, (Reading(False, difference, "it is weakly broken"),))
        return Z2("time reversal is in doubt", centre_mismatch=mismatch, time_reversal=fact)

    def _indices(self, planes: Array | None) -> Z2:
        if planes is None:
            return Z2("the model is so far from time reversal that its Kramers pairs are unclear")
        if len(planes) == 1:
            return Z2(None, planes, planes)
        strong = (planes[::2] + planes[1::2]) % 2
        if np.ptp(strong):
            return Z2(f"the three pairs of planes disagree on ν₀: {tuple(strong.tolist())}")
        return Z2(None, np.append(strong[0], planes[1::2]), planes)

    def _best_loops(self) -> _Loops:
        """Take the most symmetric loops. With empty bands the index belongs to H, and not to r(R).

        The orbitals may then be put where the hoppings suggest; or all at one point, which suits
        functions that mix the atoms of a cell.
        """
        best, model = self._loops(None, np.inf), self.compact.model
        if not self.on_mesh and self.problem.n_occupied < model.n_wann:
            for points in (self.compact.points, 0 * self.compact.points):
                if best.mismatch > HARMLESS_MISMATCH:
                    other = self._loops(as_points(model, points @ model.lattice), best.mismatch)
                    best = min(best, other, key=lambda loops: loops.mismatch)
        return best

    def _loops(self, model: Model | None, to_beat: float) -> _Loops:
        of_planes, mismatch = [], 0.0
        for plane in self.planes:
            sheet = self.sheet(plane, model)
            if (mismatch := max(mismatch, centre_mismatch(sheet))) > to_beat:
                return _Loops(mismatch, None)
            of_planes.append(plane_z2(sheet))
        return _Loops(mismatch, None if None in of_planes else np.array(of_planes))

    @cached_property
    def _mesh_loops(self) -> MeshLoops | None:
        data = self.problem.files.mesh_data
        return MeshLoops(data, self.problem.n_occupied) if data else None

    @property
    def _halved_axes(self) -> Array:
        """Mark the axes along which the indices need k = ½."""
        return np.abs(self.planes[0].sweep) > 0 if self.dimensions == 2 else np.ones(3, bool)


def model_sheet(problem: Problem, plane: Plane, model: Model | None = None) -> Sheet:
    """Compute the loops of the problem's model, or of another one in the same compact labels."""
    compact, fewest = problem.compact, max(problem.settings.mesh or [0])
    inputs = model or compact.model, problem.scan, plane.in_axes(compact.basis)
    label = Label(f"Wilson loops on {plane}")
    sheet = problem.driver.stage(follow_centres, problem.driver, *inputs, fewest, label)
    origin = np.linalg.solve(problem.run.model.lattice.T, compact.origin) @ plane.loop
    return replace(sheet, centres=np.sort((sheet.centres + origin).round(12) % 1, axis=1))


def _broken(source: str, reason: str) -> Z2:
    fact = Fact.known(TIME_REVERSAL, False, source, "it is broken")
    return Z2(reason, time_reversal=fact)
