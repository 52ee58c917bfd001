"""This module reads a run's files again, for the things that only some calculations need."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.files import PathName
from w90conn.model.images import ImageRule
from w90conn.model.model import Trial
from w90conn.model.places import shell_sites
from w90conn.model.positions.mesh_data import MeshData
from w90conn.model.positions.overlaps import Overlaps
from w90conn.runs.facts.kind import STATED
from w90conn.runs.facts.smoothness import Smoothness, smoothness_of_overlaps
from w90conn.runs.files.inputs import Inputs
from w90conn.runs.files.terms import RealSpaceTerms
from w90conn.runs.routes.base import Route
from w90conn.runs.routes.choice import open_route
from w90conn.runs.routes.from_real_space import RealSpaceRoute
from w90conn.runs.routes.real_space import read_real_space
from w90conn.runs.run import Run

_WORTH_FREEING = 2**26  # bytes


class RunFiles:
    """This reopens a run's files on demand, unless the ``route`` that built it is passed in."""

    def __init__(self, run: Run, tie_tolerance: float, route: Route | None = None) -> None:
        self.run, self.rule, self._route = run, ImageRule(tie_tolerance), route
        self._of_other_runs: dict[str, str] = {}
        self._has_let_go = False
        # Very many overlaps are read in single precision.
        data = run.mesh_data
        self.has_rounded_overlaps = (
            data is not None and data.overlaps.matrices.dtype == np.complex64
        )

    @property
    def mesh_data(self) -> MeshData | None:
        return self._open().ab_initio.mesh_data if self._has_let_go else self.run.mesh_data

    def let_go_of_mesh_data(self) -> Run:
        """Drop large overlaps from the run to free memory; they are read again if asked for."""
        data = self.run.mesh_data
        if data and data.overlaps.matrices.nbytes > _WORTH_FREEING:
            self.run, self._has_let_go = replace(self.run, mesh_data=None), True
        return self.run

    @property
    def fingerprints(self) -> dict[str, str]:
        """Return the checksum of every file that was read, at first or since."""
        later = self._route.inputs.fingerprints if self._route else {}
        return self.run.files | later | self._of_other_runs

    @cached_property
    def overlaps(self) -> Overlaps | None:
        """Return the overlaps if the folder has them, even if the model was built without them."""
        if self.run.mesh_data:
            return self.run.mesh_data.overlaps
        has_overlaps = self.run.seed and not self.run.is_changed and self._open().has_overlaps
        return self._open().ab_initio.overlaps if has_overlaps else None

    def projections(self) -> Trial:
        """Return all the projections of the ``.amn`` file as trial orbitals."""
        if not self.run.seed:
            raise InputError("--trial amn needs the files of a Wannier90 run, not a bare model")
        if self.run.changes and self.run.changes.matrices:
            raise InputError("--trial amn gives orbitals of the run's own cell, not of a supercell")
        model = self.run.model
        sites = shell_sites(model.lattice, model.centres, model.atoms_cart)
        return self._open().ab_initio.trial(sites, self.rule.tolerance)

    def smoothness(self, n_occupied: int) -> Smoothness | None:
        """Judge the Wannier gauge of the occupied bands, or return None if the files cannot."""
        run = self.run
        if data := self.mesh_data:
            return smoothness_of_overlaps(data, run.model.centres, n_occupied)
        if n_occupied < run.model.n_wann:
            return None
        return self._printed().full_smoothness() if run.seed else run.full_smoothness

    def with_positions(self, positions: str | None) -> Run:
        return self._like_ours(self._open().build(positions, self.rule))

    def with_centres(self, centres: Array) -> Run:
        """Build the run again with other centres, to see whether they change the answer."""
        return self._like_ours(self._printed().with_centres(centres).build(None, self.rule))

    def terms_of(self, seedname: PathName) -> tuple[str, RealSpaceTerms, Array]:
        """Read another run, and return the name of its file, its terms and its position matrix."""
        inputs = Inputs.of(seedname)
        terms = read_real_space(inputs, "hr" if inputs.has("hr") and not inputs.has("tb") else "tb")
        if terms.position is None:
            raise inputs.missing("r")
        self._of_other_runs |= inputs.fingerprints
        return inputs.name(terms.kind), terms, terms.position

    def _like_ours(self, other: Run) -> Run:
        ours = self.run
        return replace(
            other, spin=ours.spin, sibling=ours.sibling, stated_fields=ours.stated_fields
        )

    def _open(self) -> Route:
        run = self.run
        assert run.seed
        stated = run.kind.value if run.kind.source == STATED else None
        self._route = self._route or open_route(Inputs(run.seed, None, stated), run.source)
        return self._route

    def _printed(self) -> RealSpaceRoute:
        route = self._open()
        assert isinstance(route, RealSpaceRoute)
        return route
