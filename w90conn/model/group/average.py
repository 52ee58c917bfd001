"""Averaging a model over its group, which removes the noise that breaks its symmetry."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from w90conn.arrays import Array, Mesh, dagger, mesh_axes, product_points, unique_rows
from w90conn.errors import InputError
from w90conn.model.group.candidates import Operation, Sites
from w90conn.model.group.decide import ALIKE, Group
from w90conn.model.group.misfits import (
    fit_matrices,
    offsets_from_sites,
    transformed,
    with_site_phases,
)
from w90conn.model.images import fold, nearest_images, on_mesh_points
from w90conn.model.lattice import reduce_cell, shortest_images
from w90conn.model.model import Model
from w90conn.model.terms import Terms, home_index
from w90conn.units import in_mev

_SETTLED, _MOST_ROUNDS = 1e-12, 30  # eV; each round about squares the misfit
_NEGLIGIBLE = 1e-13  # eV or Å


def symmetrised(model: Model, group: Group, name: str) -> Model:
    """Average H(R), r(R), the cell and the atoms over the group.

    Matrices that were fitted to a noisy H do not quite form a group. So they are fitted again to
    the average, until that no longer changes.
    """
    sites, operations = group.misfits.sites, list(group.operations.values())
    matrices = [group.misfits.matrices[i] for i in group.operations]
    rvectors, terms, kpoints = model.rvectors, model.hamiltonian[:, None], group.misfits.kpoints
    for _ in range(_MOST_ROUNDS):
        rvectors, terms = _average(sites, operations, matrices, rvectors, terms)
        here, worst = with_site_phases(rvectors, terms[:, 0], sites, kpoints), 0.0
        for i, operation in enumerate(operations[1:], 1):
            there = with_site_phases(rvectors, terms[:, 0], sites, kpoints @ operation.on_kpoints)
            worst = max(worst, np.abs(transformed(operation, matrices[i], here) - there).max())
            (matrices[i],) = fit_matrices(sites, operation, here, there, [matrices[i]])
        if worst < _SETTLED:
            break
    if mesh := group.misfits.evidence.mesh:
        # The average of unsymmetric functions has other energies, and those on the mesh were exact.
        restoring = _restoring_terms(model, Terms(rvectors, terms[:, 0]), sites, mesh)
        rvectors, values = Terms(rvectors, terms[:, 0]).plus(restoring)
        rvectors, terms = _average(sites, operations, matrices, rvectors, values[:, None])
    cells, offsets = offsets_from_sites(model, sites)
    reduced = np.einsum("ca,rcmn->ramn", np.linalg.inv(model.lattice), offsets)
    cells, offsets = _average(sites, operations, matrices, cells, reduced)
    every, place = unique_rows(np.vstack([rvectors, cells, [(0, 0, 0)]]))
    both = np.zeros((len(every), 4, model.n_wann, model.n_wann), complex)
    both[place[: len(rvectors)], :1], both[place[len(rvectors) : -1], 1:] = terms, offsets
    both[np.abs(both) < _NEGLIGIBLE] = 0
    np.einsum("cnn->nc", both[home_index(every), 1:])[:] += sites.points
    # A cube that only stands in for an unknown cell stays as it is.
    is_true = np.array_equal(sites.lattice, model.lattice)
    lattice = symmetric_cell(model.lattice, operations) if is_true else model.lattice
    position = np.einsum("ac,ramn->rcmn", lattice, both[:, 1:])
    new = Model.from_arrays(lattice, every, both[:, 0], position=position)
    atoms = _symmetric_atoms(model, operations) @ lattice
    if mesh:
        _require_same_energies(model, new, group, product_points(mesh_axes(mesh)), name)
    return replace(new, symbols=model.symbols, atoms_cart=atoms)


def _require_same_energies(old: Model, new: Model, group: Group, points: Array, name: str) -> None:
    """Refuse if an energy on the mesh has moved by more than the symmetry is broken there."""
    before = old.bands(points)
    moved = np.abs(new.bands(points) - before).max()
    # On a fine mesh, the points along its first rows are enough.
    broken = max(
        np.abs(old.bands(points[:100] @ x) - before[:100]).max() for x in group.rotations()
    )
    if moved > ALIKE * max(broken, group.misfits.rounding):
        raise InputError(
            f"{name}: its Wannier functions are so far from symmetric that their average would "
            f"move exact energies on the ab initio mesh by {in_mev(moved)} meV; leave out "
            "--symmetrise, or run Wannier90 on atomic projections with num_iter = 0",
            "unsupported-run",
        )


def _restoring_terms(model: Model, average: Terms, sites: Sites, mesh: Mesh) -> Terms:
    """Find the terms that give the states of the average the model's energies on the mesh."""
    wanted = np.linalg.eigvalsh(on_mesh_points(fold(model.rvectors, model.hamiltonian, mesh)))
    energies, states = np.linalg.eigh(on_mesh_points(fold(*average, mesh)))
    changes = states * (wanted - energies)[..., None, :] @ dagger(states)
    images = nearest_images(sites.lattice, mesh, sites.points @ sites.lattice, sites.tolerance)
    transform = np.fft.fftn(changes, axes=(0, 1, 2), norm="forward")
    return Terms(images.rvectors, images.unfold(transform))


def _average(
    sites: Sites, operations: list[Operation], matrices: list[Array], rvectors: Array, terms: Array
) -> tuple[Array, Array]:
    """Average terms (R, 1, N, N) as a scalar, or (R, 3, N, N) as a vector in reduced components."""
    blocks = list(_blocks(sites, rvectors, terms))
    images = [
        (own @ x.rotation.T + x.cells[t] - x.cells[s], x.targets[s], x.targets[t])
        for x in operations
        for s, t, own, _ in blocks
    ]
    bonds, place = unique_rows(np.vstack([np.zeros((1, 3), int), *(x[0] for x in images)]))
    places = iter(np.split(place[1:], np.cumsum([len(x[0]) for x in images])))
    sums: dict[tuple[int, int], Array] = {}
    for operation, matrix in zip(operations, matrices, strict=True):
        targets = operation.targets
        own = [matrix[np.ix_(sites.members[targets[s]], x)] for s, x in enumerate(sites.members)]
        for s, t, _, block in blocks:
            rotated = (
                own[s] @ (block.conj() if operation.is_antiunitary else block) @ own[t].conj().T
            )
            if terms.shape[1] == 3:
                rotated = np.einsum("ab,rbmn->ramn", operation.rotation, rotated)
            if (pair := (targets[s], targets[t])) not in sums:
                sums[pair] = np.zeros((len(bonds), *rotated.shape[1:]), complex)
            sums[pair][next(places)] += rotated / len(operations)
    return _in_own_cells(sites, bonds, sums, terms.shape[1])


def _blocks(sites: Sites, rvectors: Array, terms: Array) -> Iterator[tuple[int, int, Array, Array]]:
    """Yield for each pair of sites the cells between the sites themselves, and the terms there."""
    for (s, rows), (t, columns) in product(enumerate(sites.members), repeat=2):
        block = terms[..., rows[:, None], columns]
        r, m, n = np.nonzero(np.abs(block).max(axis=1) > _NEGLIGIBLE)
        bonds, place = unique_rows(rvectors[r] + sites.cells[columns[n]] - sites.cells[rows[m]])
        gathered = np.zeros((len(bonds), *block.shape[1:]), complex)
        gathered[place, :, m, n] = block[r, :, m, n]
        yield s, t, bonds, gathered


def _in_own_cells(
    sites: Sites, bonds: Array, sums: dict[tuple[int, int], Array], count: int
) -> tuple[Array, Array]:
    """Undo :func:`_blocks`, by moving each function back from its site's cell to its own."""
    moves, kind = unique_rows((sites.cells[:, None] - sites.cells).reshape(-1, 3))
    rvectors, place = unique_rows((bonds[:, None] + moves).reshape(-1, 3))
    size = len(sites.cells)
    kind, place = kind.reshape(size, size), place.reshape(len(bonds), -1)
    terms = np.zeros((len(rvectors), count, size, size), complex)
    for (s, t), block in sums.items():
        rows, columns = sites.members[s][:, None], sites.members[t]
        terms[place[:, kind[rows, columns]], :, rows, columns] = np.moveaxis(block, 1, 3)
    used = np.abs(terms).max(axis=(1, 2, 3)) > _NEGLIGIBLE
    return rvectors[used], terms[used]


def symmetric_cell(lattice: Array, operations: list[Operation]) -> Array:
    """Strain the cell, without rotating it, until its lengths and angles have the symmetry."""
    metric = np.mean([x.rotation.T @ lattice @ lattice.T @ x.rotation for x in operations], axis=0)
    inverse = np.linalg.inv(lattice)
    squares, axes = np.linalg.eigh(inverse @ metric @ inverse.T)
    return lattice @ (axes * np.sqrt(squares)) @ axes.T


def _symmetric_atoms(model: Model, operations: list[Operation]) -> Array:
    """Return the reduced position of each atom, as the mean of the images that fall on it."""
    inverse, cell = np.linalg.inv(model.lattice), reduce_cell(model.lattice)
    atoms, shifts = model.atoms_cart @ inverse, np.zeros_like(model.atoms_cart)
    for x in operations if len(atoms) else ():
        images = atoms @ x.rotation.T + x.translation
        steps = shortest_images((images - atoms[:, None]) @ model.lattice, cell)
        shifts += steps[np.arange(len(atoms)), np.linalg.norm(steps, axis=2).argmin(axis=1)]
    return atoms + shifts @ inverse / len(operations)
