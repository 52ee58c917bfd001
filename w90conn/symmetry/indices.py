"""Indices from the eigenvalues of a symmetry: parities, and mirror Chern numbers."""

from __future__ import annotations

from typing import NamedTuple, TypedDict

import numpy as np

from w90conn.arrays import INVARIANT_POINTS, Array, dagger, unique_rows
from w90conn.errors import UndefinedError
from w90conn.model.compact import make_compact
from w90conn.model.group.decide import TIME_REVERSAL, Group
from w90conn.model.group.misfits import with_site_phases
from w90conn.model.group.names import conventional_miller
from w90conn.model.lattice import plane_basis, reciprocal
from w90conn.model.model import Model
from w90conn.pipeline.bands import FilledBands
from w90conn.pipeline.job import Context
from w90conn.zone.planes import user_chern_numbers
from w90conn.zone.scan import scan_gap
from w90conn.zone.spectrum import Spectrum

_CLEAR_PARITY = 0.7  # the least modulus of an eigenvalue of inversion among the occupied states


class Parities(NamedTuple):
    """The odd occupied states at ``INVARIANT_POINTS``, and the indices that they give.

    The hoppings fix the parities only up to one sign for each uncoupled part of H. That changes no
    index of an insulator, but may leave ``n_odd`` open, which is then None.
    """

    n_odd: Array | None
    centre: Array  # of the inversion, reduced
    z4: int  # 2 for θ = π, 0 for θ = 0, and odd for a Weyl semimetal
    weak_indices: Array  # the odd Kramers pairs, or else the odd states, on each plane k_i = ½


def involutions(group: Group, index: int, phases: Array, sign: int) -> list[Array]:
    """List the matrices with eigenvalues ±1 that can stand for an inversion or a mirror.

    An inner symmetry of H allows many. But Kramers partners have equal parities and opposite
    eigenvalues of a mirror, which ``sign`` says. ``phases`` are those of the k-point.
    """
    found, family = list[Array](), group.misfits.family(index)
    for matrix in family:
        matrix = phases * matrix
        if len(family) == 1:  # else each uncoupled part has a phase of its own, drawn at random
            matrix = matrix * np.exp(-0.5j * np.angle(np.trace(matrix @ matrix)))
        matrix = matrix + dagger(matrix)
        if group.has_kramers_pairs and len(family) > 1:
            reversal = phases * group.misfits.matrices[TIME_REVERSAL]
            matrix = matrix + sign * reversal @ matrix.conj() @ dagger(reversal)
        values, vectors = np.linalg.eigh(matrix)
        matrix = vectors * np.where(values > 0, 1, -1) @ dagger(vectors)
        if not any(np.isclose(abs(np.vdot(x, matrix)), len(x)) for x in found):
            found.append(matrix)
    return found


def find_parities(bands: FilledBands, group: Group) -> Parities | None:
    """Count the odd states, if there is an inversion and the gap is open at these points."""
    if (index := group.first(lambda x: x.is_inversion)) is None:
        return None
    model, sites, count = bands.run.model, group.misfits.sites, bands.n_occupied
    centre = group.operations[index].translation / 2
    # With the phases of the sites, H(−k) differs from H(k) by these.
    phases = np.exp(-4j * np.pi * INVARIANT_POINTS @ (sites.points - centre).T)[:, :, None]
    energies, states = np.linalg.eigh(
        with_site_phases(model.rvectors, model.hamiltonian, sites, INVARIANT_POINTS)
    )
    inversions = phases * np.array(involutions(group, index, np.ones(1), 1))[:, None]
    parities = np.linalg.eigvalsh(dagger(states[..., :count]) @ inversions @ states[..., :count])
    gap = np.diff(energies)[:, count - 1 : count].min(initial=np.inf)
    if gap < bands.spectrum.closed_gap or np.abs(parities).min() < _CLEAR_PARITY:
        return None
    # Of the two signs, the one is taken with fewer odd states at the first point that tells.
    tables = np.array([min(x.tolist(), (count - x).tolist()) for x in (parities < 0).sum(axis=2)])
    on_planes = np.rint(2 * tables @ INVARIANT_POINTS).astype(int) // (1 + group.has_kramers_pairs)
    indices = np.column_stack([tables.sum(axis=1) % 4, on_planes % 2])
    if np.ptp(indices, axis=0).any():
        return None
    n_odd = None if np.ptp(tables, axis=0).any() else tables[0]
    return Parities(n_odd, centre, int(indices[0, 0]), indices[0, 1:])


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
