"""Mirror Chern numbers: half the difference of the Chern numbers of a mirror's two sectors."""

from __future__ import annotations

from typing import TypedDict

import numpy as np

from w90conn.arrays import Array, dagger, unique_rows
from w90conn.errors import UndefinedError
from w90conn.model.compact import make_compact
from w90conn.model.group.decide import Group
from w90conn.model.group.fit import with_site_phases
from w90conn.model.group.names import conventional_miller
from w90conn.model.lattice import plane_basis, reciprocal
from w90conn.model.model import Model
from w90conn.pipeline.bands import FilledBands
from w90conn.pipeline.job import Context
from w90conn.symmetry.parities import involutions
from w90conn.zone.planes import user_chern_numbers
from w90conn.zone.scan import scan_gap
from w90conn.zone.spectrum import Spectrum


class MirrorChern(TypedDict):
    """One plane of the zone that a mirror leaves in place."""

    plane: list[int]  # the mirror's Miller indices in the conventional cell
    normal: list[float]  # Cartesian
    height: float  # 0 for the plane through Γ, and ½ for the one on the zone's boundary
    # Its sign depends on how the spins are labelled, so this is the modulus. It is None if the gap
    # closes on the plane, or if H has uncoupled parts whose sectors can be paired in several ways.
    chern: float | None


def mirror_chern_numbers(
    context: Context, bands: FilledBands, group: Group
) -> list[list[MirrorChern]]:
    """Compute them on the planes of one mirror of each class. Glide planes have none."""
    lattice, found = group.misfits.sites.lattice, list[list[MirrorChern]]()
    for mirrors in _classes_of_mirrors(group):
        covectors = {i: _normal(group.operations[i].rotation.T) for i in mirrors}
        labels = {i: conventional_miller(group, x) for i, x in covectors.items()}
        index = max(mirrors, key=lambda i: (min(labels[i]) >= 0, labels[i]))
        mirror, wave = group.operations[index], covectors[index]
        in_plane = plane_basis(reciprocal(lattice), _normal(mirror.rotation))[:2]
        slides = in_plane @ mirror.translation
        if np.abs(slides - np.rint(slides)).max() > 0.05:
            continue
        normal = np.linalg.solve(lattice, wave)
        found.append([])
        # The boundary of the zone is a mirror plane only if the lattice is not centred across it.
        for height in (0.0, 0.5)[: 1 + (abs(wave @ _normal(mirror.rotation)) == 1)]:
            phases = np.exp(-4j * np.pi * height * group.misfits.sites.points @ wave)[:, None]
            numbers = {
                _chern_number(context, bands, group, in_plane, height * wave, matrix)
                for matrix in involutions(group, index, phases, -1)
            }
            found[-1].append(
                MirrorChern(
                    plane=labels[index],
                    normal=((normal / np.linalg.norm(normal)).round(6) + 0).tolist(),
                    height=height,
                    chern=numbers.pop() if len(numbers) == 1 else None,
                )
            )
    return sorted(found, key=lambda planes: planes[0]["plane"])


def _classes_of_mirrors(group: Group) -> list[list[int]]:
    products, members = group.misfits.candidates.products, group.members
    inverses = np.argmax(products[members] == 0, axis=1)
    classes = {
        tuple(np.unique(products[products[members, i], inverses]).tolist())
        for i, operation in group.operations.items()
        if operation.is_mirror
    }
    return [list(x) for x in sorted(classes)]


def _normal(reflection: Array) -> Array:
    """Return the shortest vector of whole numbers that this matrix reverses."""
    columns = (np.eye(3, dtype=int) - reflection).T
    vector = columns[np.abs(columns).sum(axis=1).argmax()]
    return vector // np.gcd.reduce(vector)


def _chern_number(
    context: Context,
    bands: FilledBands,
    group: Group,
    in_plane: Array,
    origin: Array,
    mirror: Array,
) -> float | None:
    model, sites = bands.run.model, group.misfits.sites
    cells, terms = _on_the_plane(model, sites.points, in_plane, origin)
    kpoint = origin + (0.137, 0.291) @ in_plane
    states = np.linalg.eigh(
        with_site_phases(model.rvectors, model.hamiltonian, sites, kpoint[None])
    )[1]
    numbers, (values, vectors) = [], np.linalg.eigh(mirror)
    for basis in (vectors[:, values > 0], vectors[:, values < 0]):
        count = round(float(np.linalg.norm(dagger(basis) @ states[0, :, : bands.n_occupied]) ** 2))
        if not 0 < count < basis.shape[1]:
            numbers.append(0)
            continue
        centres = np.zeros((basis.shape[1], 3))
        layer = Model.from_arrays(np.eye(3), cells, dagger(basis) @ terms @ basis, centres=centres)
        sector = Spectrum.of(make_compact(layer), context.driver)
        try:
            scan = context.driver.stage(scan_gap, sector, count)
            numbers.append(int(user_chern_numbers(sector, scan)[2]))
        except UndefinedError:
            return None
    difference = abs(numbers[0] - numbers[1])
    return difference / 2 if difference % 2 else difference // 2


def _on_the_plane(
    model: Model, points: Array, in_plane: Array, origin: Array
) -> tuple[Array, Array]:
    """Return the cells and the terms of H on the plane, with mirror partners in one cell."""
    # The odd offset keeps the places of high symmetry away from the edge of the cell.
    own = np.floor(points @ in_plane.T + 0.137).astype(int)
    moves, kind = unique_rows((own - own[:, None]).reshape(-1, 2))
    flat, place = unique_rows(model.rvectors @ in_plane.T)
    phases = np.exp(2j * np.pi * points @ origin)
    weights = (place == np.arange(len(flat))[:, None]) * np.exp(
        2j * np.pi * model.rvectors @ origin
    )
    terms = np.tensordot(weights, model.hamiltonian, 1) * phases.conj()[:, None] * phases
    masks = kind.reshape(len(own), -1) == np.arange(len(moves))[:, None, None]
    cells = (moves[:, None] + flat).reshape(-1, 2)
    return np.pad(cells, ((0, 0), (0, 1))), (masks[:, None] * terms).reshape(-1, *terms.shape[1:])
