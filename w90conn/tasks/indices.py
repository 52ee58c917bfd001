"""The Z₂ indices of a problem, or the reason why it has none."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, format_vector
from w90conn.driver.core import Label
from w90conn.errors import UndefinedError
from w90conn.model.model import Model
from w90conn.model.vacuum import find_extent
from w90conn.notes import warn
from w90conn.runs.spin import DEGENERATE, ONE_CHANNEL
from w90conn.tasks.problem import Problem
from w90conn.zone.bands.survey import user_chern_numbers
from w90conn.zone.topology.loops import Sheet, follow_centres
from w90conn.zone.topology.planes import Plane, invariant_planes
from w90conn.zone.topology.time_reversal import centre_mismatch, energy_mismatch, plane_z2

_NOTABLE_MISMATCH = 2e-3  # eV; a weak magnetic order could split the bands by this much


class Z2(NamedTuple):
    """Either ``indices`` with their evidence, or a ``reason``."""

    reason: str | None = None
    indices: Array | None = None  # ν₀, ν₁, ν₂, ν₃; for a layer its one index
    of_planes: Array | None = None
    energy_mismatch: float | None = None  # eV
    centre_mismatch: float | None = None


class Topology:
    """Planes are given in the user's axes. Each is computed when it is first needed."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.compact = problem, problem.compact
        self.extent = find_extent(problem.run.model, problem.compact.model)
        self.chern_numbers = user_chern_numbers(problem.spectrum, problem.survey)
        self.planes = invariant_planes()
        if (normal := self.extent.normal) is not None:
            # Such a plane covers the layer's own zone an odd number of times; once, if it can.
            self.planes = [Plane.across(int(np.where(normal % 2, abs(normal), np.inf).argmin()), 0)]

    def sheet(self, plane: Plane, model: Model | None = None) -> Sheet:
        """The centres are measured from the origin of the compact model."""
        problem, fewest = self.problem, max(self.problem.settings.mesh or [0])
        inputs = model or self.compact.model, problem.survey, plane.in_axes(self.compact.basis)
        label = Label(f"Wilson loops on {plane}")
        sheet = problem.driver.stage(follow_centres, problem.driver, *inputs, fewest, label)
        if sheet.winding != (chern := self.chern_numbers @ plane.normal):
            raise UndefinedError(
                f"the centres wind {sheet.winding} times on the plane {plane}, but its Chern "
                f"number is {chern}, so neither is given; try a --mesh, and report this model",
                "verify-failed",
            )
        return sheet

    @cached_property
    def z2(self) -> Z2:
        if reason := self._plain_reason():
            return Z2(reason)
        energies = energy_mismatch(self.problem.spectrum, self.problem.survey)
        if not energies.is_noise:
            place = format_vector(self.compact.user_kpoint(energies.kpoint), 3)
            what = (
                "a Kramers pair is split" if energies.is_kramers_pair else "E(k) and E(−k) differ"
            )
            return Z2(f"time reversal is broken: {what} by {energies.worst:.2g} eV at k = {place}")
        found = self._from_loops(self.compact.model, energies.centre_tolerance)
        if found.indices is None:
            # The index belongs to H alone, which may be more symmetric than the position matrix.
            other = self._from_loops(self._without_positions(), energies.centre_tolerance)
            found = found if other.indices is None else other
        if found.indices is not None and energies.largest > _NOTABLE_MISMATCH:
            warn(
                f"time reversal holds only within {1e3 * energies.largest:.2g} meV, which is taken "
                "for noise of the Wannier model; if the crystal is magnetic, Z₂ has no meaning"
            )
        return found._replace(energy_mismatch=energies.largest)

    def _plain_reason(self) -> str | None:
        spin, count = self.problem.run.spin, self.problem.n_occupied
        if self.extent.dimensions < 2:
            return "a chain or a molecule has no Z₂ index"
        if self.chern_numbers.any():
            return "a Chern number is not zero, so time reversal is broken"
        if spin.kind in (DEGENERATE, ONE_CHANNEL):
            kind = "has no spin" if spin.kind == DEGENERATE else "is one spin channel"
            return (
                f"the run {kind} (from {spin.evidence}), so it has no Kramers pairs; "
                "give --spin spinors if that is wrong"
            )
        return f"{count} occupied bands cannot form Kramers pairs" if count % 2 else None

    def _from_loops(self, model: Model, tolerance: float) -> Z2:
        of_planes, mismatch = [], 0.0
        for plane in self.planes:
            sheet = self.sheet(plane, model)
            mismatch = max(mismatch, centre_mismatch(sheet))
            if mismatch > tolerance or (index := plane_z2(sheet)) is None:
                return Z2(
                    f"time reversal is broken, though not in the energies: on the plane {plane}, "
                    f"hybrid Wannier centres that it would make equal differ by {mismatch:.2g}",
                    centre_mismatch=mismatch,
                )
            of_planes.append(index)
        indices = planes = np.array(of_planes)
        if len(planes) > 1:
            strong = (planes[::2] + planes[1::2]) % 2
            if np.ptp(strong):
                return Z2(f"the three pairs of planes disagree on ν₀: {tuple(strong.tolist())}")
            indices = np.append(strong[0], planes[1::2])
        return Z2(None, indices, planes, centre_mismatch=mismatch)

    def _without_positions(self) -> Model:
        """Point-like orbitals at the places that the hoppings suggest."""
        model = self.compact.model
        centres = self.compact.points @ model.lattice
        return Model.from_arrays(model.lattice, model.rvectors, model.hamiltonian, centres=centres)
