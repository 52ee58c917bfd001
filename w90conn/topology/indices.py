"""The Chern numbers and Z₂ indices of a problem, or the reason why it has no Z₂ index."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, format_vector
from w90conn.driver.core import Label
from w90conn.errors import UndefinedError
from w90conn.facts import TIME_REVERSAL, Fact, Reading
from w90conn.model.model import Model, as_points
from w90conn.model.symmetry import has_even_bands, is_real
from w90conn.notes import warn
from w90conn.pipeline.problem import Problem
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.runs.facts.spin import DEGENERATE, ONE_CHANNEL, UNKNOWN
from w90conn.runs.support import require_more_than_centres, require_smooth
from w90conn.topology.loops import Sheet, follow_centres
from w90conn.topology.mesh_loops import MeshLoops
from w90conn.topology.planes import Plane, invariant_planes
from w90conn.topology.time_reversal import (
    CENTRE_NOISE,
    HARMLESS_MISMATCH,
    MOST_CENTRE_NOISE,
    EnergyMismatch,
    centre_mismatch,
    energy_mismatch,
    plane_z2,
)
from w90conn.zone.bands.chern import user_chern_numbers

_NOTABLE_MISMATCH = 2e-3  # eV; a weak magnetic order could split the bands by this much
_ROUNDING = 1e-4  # eV, or of a centre's period: what six printed decimals leave of an exact model
_FAR_BETTER = 10  # a mesh that misses magnetic order does not hide it by this factor
_SEE_THETA = "A magnetic crystal can still be an axion insulator: 'w90conn theta' gives its θ"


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
            require_more_than_centres(run, problem.n_occupied)
            self.chern_numbers = user_chern_numbers(problem.spectrum, problem.survey)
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
        problem, stated = self.problem, self.problem.settings.time_reversal
        if reason := self._plain_reason():
            return Z2(reason)
        if stated is False:
            return _broken("--time-reversal no", "time reversal is stated to be broken")
        on_mesh = None if self._mesh_points is None else self._mesh_points @ self.compact.basis.T
        energies = energy_mismatch(problem.spectrum, problem.survey, on_mesh)
        if not (energies.is_noise or stated):
            return self._from_unequal_energies(energies)._replace(energy_mismatch=energies.largest)
        found = self._from_loops(energies)._replace(energy_mismatch=energies.largest)
        noisy = problem.run.kind.may_be(AB_INITIO)
        notable = (_NOTABLE_MISMATCH, CENTRE_NOISE) if noisy else (_ROUNDING, _ROUNDING)
        mismatches = energies.largest, found.centre_mismatch or 0
        if found.indices is not None and not stated and np.greater(mismatches, notable).any():
            warn(
                f"time reversal holds only within {1e3 * mismatches[0]:.2g} meV in the energies, "
                f"and {mismatches[1]:.1g} in the hybrid Wannier centres. If the crystal is "
                "magnetic, Z₂ has no meaning; if not, give --time-reversal yes"
            )
        return found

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
        if count % 2 and spin.value == UNKNOWN:
            return f"{count} occupied bands cannot form Kramers pairs, so {self._without_pairs()}"
        return (
            f"{count} occupied bands cannot form Kramers pairs. {_SEE_THETA}" if count % 2 else None
        )

    def _without_pairs(self) -> str:
        if is_real(self.problem.run.model):
            return "the model, whose H(R) is real, has no spin or is one collinear channel"
        return f"the model either has no spin, or is magnetic. {_SEE_THETA}"

    def _from_unequal_energies(self, energies: EnergyMismatch) -> Z2:
        run, place = self.problem.run, format_vector(self.compact.user_kpoint(energies.kpoint), 3)
        if run.spin.value == UNKNOWN and has_even_bands(run.model, self._mesh_points):
            return Z2(f"its bands form no Kramers pairs, so {self._without_pairs()}")
        what = "a Kramers pair is split" if energies.is_kramers_pair else "E(k) and E(−k) differ"
        evidence = f"{what} by {energies.worst:.2g} eV at k = {place}"
        return _broken("the energies", f"time reversal is broken: {evidence}")

    def _from_loops(self, energies: EnergyMismatch) -> Z2:
        """Test time reversal on the loops, since energies may hide antiferromagnetic order."""
        run, stated = self.problem.run, self.problem.settings.time_reversal
        harmless, most_noise = min(energies.centre_noise, HARMLESS_MISMATCH), self._noise(energies)
        # The overlaps have no error of interpolation, but their mesh can miss a narrow feature.
        exact = self._mesh_loops.time_reversal_mismatch() if self._mesh_loops else np.nan
        if exact > energies.centre_noise and not stated:
            return _broken_in_the_loops("the overlaps", exact)
        if self.on_mesh and (np.array(self.on_mesh.mesh)[self._halved_axes] % 2).any():
            raise self.on_mesh.unresolved("Z₂ needs the planes and loops at k = ½, which it lacks")
        loops = self._best_loops(harmless, np.inf if stated or exact >= 0 else most_noise)
        mismatch, source = loops.mismatch, "the energies and the hybrid Wannier centres"
        if mismatch > harmless and exact < mismatch / _FAR_BETTER:
            mismatch, source = exact, "the energies and the overlaps"
        if stated or mismatch <= harmless:
            source = "--time-reversal yes" if stated else source
            fact = Fact.known(TIME_REVERSAL, True, source, "it holds")
            found = self._indices(loops.of_planes)
            return found._replace(centre_mismatch=mismatch, time_reversal=fact)
        if mismatch > most_noise or not run.kind.may_be(AB_INITIO):
            return _broken_in_the_loops(source, mismatch)
        holds = Reading(True, "the energies, which agree within the model's error", "it holds")
        broken = Reading(False, _unequal_centres(mismatch), "it is weakly broken")
        fact = Fact(TIME_REVERSAL, holds, (broken,))
        return Z2("time reversal is in doubt", centre_mismatch=mismatch, time_reversal=fact)

    def _noise(self, energies: EnergyMismatch) -> float:
        """Return the largest difference between centres that need not come from magnetic order.

        Noise in H shows in the energies too. The error of an interpolated r(R) does not, and with
        no empty bands the centres come from r(R) alone.
        """
        if self.problem.run.kind.value != AB_INITIO:
            return energies.centre_noise
        return MOST_CENTRE_NOISE if self.problem.n_occupied < self.compact.model.n_wann else np.inf

    def _indices(self, planes: Array | None) -> Z2:
        if planes is None:
            return Z2("the model is so far from time reversal that its Kramers pairs are unclear")
        if len(planes) == 1:
            return Z2(None, planes, planes)
        strong = (planes[::2] + planes[1::2]) % 2
        if np.ptp(strong):
            return Z2(f"the three pairs of planes disagree on ν₀: {tuple(strong.tolist())}")
        return Z2(None, np.append(strong[0], planes[1::2]), planes)

    def _best_loops(self, enough: float, hopeless: float) -> _Loops:
        """Take the most symmetric loops. With empty bands the index belongs to H, and not to r(R).

        Its orbitals are put where the hoppings suggest; or all at one point, which suits functions
        that mix the atoms of a cell.
        """
        best, model = self._loops(None, hopeless), self.compact.model
        if not self.on_mesh and self.problem.n_occupied < model.n_wann:
            for points in (self.compact.points, 0 * self.compact.points):
                if best.mismatch > enough:
                    bare = as_points(model, points @ model.lattice)
                    other = self._loops(bare, min(best.mismatch, hopeless))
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

    @cached_property
    def _mesh_points(self) -> Array | None:
        """List the ab initio k-points, where the energies have no error of interpolation."""
        mesh = self.problem.run.mesh
        return None if mesh is None else np.argwhere(np.ones(mesh)) / mesh


def model_sheet(problem: Problem, plane: Plane, model: Model | None = None) -> Sheet:
    """Compute the loops of the problem's model, or of another one in the same compact labels."""
    compact, fewest = problem.compact, max(problem.settings.mesh or [0])
    inputs = model or compact.model, problem.survey, plane.in_axes(compact.basis)
    label = Label(f"Wilson loops on {plane}")
    sheet = problem.driver.stage(follow_centres, problem.driver, *inputs, fewest, label)
    origin = np.linalg.solve(problem.run.model.lattice.T, compact.origin) @ plane.loop
    return replace(sheet, centres=np.sort((sheet.centres + origin).round(12) % 1, axis=1))


def _unequal_centres(mismatch: float) -> str:
    return f"a difference of {mismatch:.2g} between hybrid Wannier centres that it makes equal"


def _broken_in_the_loops(source: str, mismatch: float) -> Z2:
    reason = "time reversal is broken, though not in the energies: there is "
    reason += _unequal_centres(mismatch)
    reason += "; give --time-reversal yes if that is only noise" * (mismatch <= MOST_CENTRE_NOISE)
    return _broken(source, reason)._replace(centre_mismatch=mismatch)


def _broken(source: str, reason: str) -> Z2:
    fact = Fact.known(TIME_REVERSAL, False, source, "it is broken")
    return Z2(f"{reason}. {_SEE_THETA}", time_reversal=fact)
