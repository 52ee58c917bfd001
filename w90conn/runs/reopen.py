"""Read a run's files again, for the things that only some calculations need."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.files import PathName
from w90conn.model.images import ImageRule
from w90conn.model.lattice import shell_sites
from w90conn.model.model import Trial
from w90conn.model.overlaps import MeshData, Overlaps
from w90conn.notes import note_files
from w90conn.runs.inferred import STATED, Smoothness, smoothness_of_overlaps
from w90conn.runs.inputs import Inputs
from w90conn.runs.routes.base import Route
from w90conn.runs.routes.choice import open_route
from w90conn.runs.routes.real_space import RealSpaceRoute, read_real_space
from w90conn.runs.run import Run
from w90conn.runs.terms import RealSpaceTerms

_WORTH_FREEING = 2**26  # bytes


def without_large_overlaps(run: Run) -> Run:
    """Free the memory of the overlaps, which are read again if they are asked for."""
    if run.origin:
        return replace(run, origin=without_large_overlaps(run.origin))
    if run.mesh_data and run.mesh_data.overlaps.matrices.nbytes > _WORTH_FREEING:
        return replace(run, mesh_data=None, has_dropped_mesh_data=True)
    return run


def mesh_data_of(run: Run) -> MeshData | None:
    """Return the states and the overlaps on the ab initio mesh, if the model was built on them."""
    if run.is_changed or not run.has_dropped_mesh_data:
        return run.mesh_data
    with _reopened(run) as route:
        return route.ab_initio.mesh_data


def overlaps_of(run: Run) -> Overlaps | None:
    """Return the overlaps if the folder has them, even if the model was built without them."""
    if run.mesh_data or run.is_changed or not run.seed:
        return run.mesh_data.overlaps if run.mesh_data else None
    with _reopened(run) as route:
        return route.ab_initio.overlaps if route.has_overlaps else None


def projections_of(run: Run) -> Trial:
    """Return all the projections of the ``.amn`` file as trial orbitals."""
    if not run.seed:
        raise InputError("--trial amn needs the files of a Wannier90 run, not a bare model")
    if not run.has_its_own_cell:
        raise InputError("--trial amn gives orbitals of the run's own cell, not of a larger one")
    sites = shell_sites(run.model.lattice, run.model.centres, run.model.atoms_cart)
    with _reopened(run) as route:
        return route.ab_initio.trial(sites, run.tie_tolerance)


def find_smoothness(run: Run, n_occupied: int) -> Smoothness | None:
    """Judge the Wannier gauge of the occupied bands, or return None if the files cannot."""
    if data := mesh_data_of(run):
        return smoothness_of_overlaps(data, run.model.centres, n_occupied)
    if n_occupied < run.model.n_wann:
        return None
    if run.full_smoothness or not run.seed:
        return run.full_smoothness
    with _reopened(run) as route:
        assert isinstance(route, RealSpaceRoute)
        return route.full_smoothness()


def with_positions(run: Run, scheme: str | None) -> Run:
    """Build the run again with another position matrix, or by default with the best."""
    with _reopened(run) as route:
        return _like(run, route.build(scheme, ImageRule(run.tie_tolerance)))


def with_centres(run: Run, centres: Array) -> Run:
    """Build the run again with other centres, to see whether they change the answer."""
    with _reopened(run) as route:
        assert isinstance(route, RealSpaceRoute)
        return _like(run, route.with_centres(centres).build(None, ImageRule(run.tie_tolerance)))


def printed_terms(seedname: PathName) -> tuple[str, RealSpaceTerms, Array]:
    """Read another run, and return the name of its file, its terms and its position matrix."""
    inputs = Inputs.of(seedname)
    terms = read_real_space(inputs, "hr" if inputs.has("hr") and not inputs.has("tb") else "tb")
    if terms.position is None:
        raise inputs.missing("r")
    note_files(inputs.fingerprints)
    return inputs.name(terms.kind), terms, terms.position


def _like(ours: Run, other: Run) -> Run:
    return replace(other, spin=ours.spin, sibling=ours.sibling, stated_fields=ours.stated_fields)


@contextmanager
def _reopened(run: Run) -> Iterator[Route]:
    assert run.seed
    inputs = Inputs(run.seed, None, run.kind.value if run.kind.source == STATED else None)
    yield open_route(inputs, run.source)
    note_files(inputs.fingerprints)
