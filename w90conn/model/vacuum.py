"""Decide whether a model is a bulk crystal, or a layer, chain or molecule in vacuum."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array, Mesh, product_points, unique_rows
from w90conn.cores import each
from w90conn.facts import DIMENSIONS, Fact, Reading
from w90conn.model.lattice import reduce_cell
from w90conn.model.model import Model, Trial
from w90conn.model.terms import with_arrays

# Layers of a crystal are at most 4 Å apart, and calculations leave 10 Å or more of vacuum.
_LEAST_VACUUM = 7.0  # Å
# A coupling below half the gap cannot close it, so it changes no index. Below this part of the
# gap, it leaves θ·c within about a percent too.
_WEAK_COUPLING = 0.1
_NO_COUPLING = 1e-5  # of the strongest hopping: the rounding of Wannier90's files
_NOISE = 0.02  # of the strongest hopping: what interpolation can leave across vacuum
IN_EVERY_DIRECTION = "hoppings in every direction"
SHAPES = ("a molecule", "a chain", "a layer", "a bulk crystal")


class Extent(NamedTuple):
    dimensions: Fact[int]  # the number of directions in which the structure goes on
    normals: Array  # (3 − dimensions, 3): reciprocal lattice vectors across the vacuum, reduced
    height: float | None  # Å: for a layer, the cell's height along its normal


class _Cut(NamedTuple):
    """A cut runs through the widest empty space between lattice planes."""

    normal: Array  # Cartesian; gives a point's reduced coordinate across the planes
    width: float  # Å
    coupling: float  # eV: a bound on the norm of all that hops across
    share: float  # the strongest hopping across, over the strongest of all


def find_extent(
    model: Model, reduced: Model, gap: float, mesh: Mesh | None, stated: int | None = None
) -> Extent:
    """Find in how many directions the structure goes on, and which directions cross vacuum.

    ``reduced`` is the same model with its functions gathered and its axes reduced.
    ``gap`` is the direct gap in eV, or 0 if the model cannot tell; ``mesh`` is the ab initio one.
    """
    unbound = np.asarray(~reduced.rvectors.any(axis=0))
    cell = reduced.lattice if unbound.any() else reduce_cell(model.lattice)
    cuts = list(each(partial(_cut, model), np.linalg.inv(cell).T))
    for axis in np.flatnonzero(unbound):
        cuts[axis] = cuts[axis]._replace(coupling=0, share=0)

    def is_vacuum(cut: _Cut) -> bool:
        weak = cut.width >= _LEAST_VACUUM and cut.coupling <= _WEAK_COUPLING * gap
        return weak or cut.share <= _NO_COUPLING

    if stated is not None:
        across = sorted(cuts, key=lambda cut: cut.coupling)[: 3 - stated]
        return _extent(model, across, Fact(DIMENSIONS, _shape(stated, "--dimensions")))
    across, rivals = list(filter(is_vacuum, cuts)), []
    count = 3 - len(across)
    for cut in (x for x in cuts if _is_unsampled(model, x.normal, mesh)):
        mostly_empty = cut.width * np.linalg.norm(cut.normal) > 0.5
        if is_vacuum(cut) and cut.width < _LEAST_VACUUM and mostly_empty:
            rivals.append(_shape(count + 1, "one k-point along a direction that shows no vacuum"))
        elif not is_vacuum(cut) and cut.width >= _LEAST_VACUUM and (cut.share <= _NOISE or not gap):
            rivals.append(_shape(count - 1, f"one k-point across {cut.width:.1f} Å of empty space"))
    weakest = min(across or cuts, key=lambda cut: (-round(cut.width, 3), cut.coupling))
    if across and not any(cut.share > _NO_COUPLING for cut in across):
        source = "the lack of hopping across the vacuum"
    elif weakest.width >= _LEAST_VACUUM:
        source = (
            f"a coupling of {weakest.coupling:.2g} eV across {weakest.width:.1f} Å, against a gap "
            f"of {gap:.2g} eV"
        )
    else:
        source = IN_EVERY_DIRECTION
    return _extent(model, across, Fact(DIMENSIONS, _shape(count, source), tuple(rivals)))


def without_vacuum_images(model: Model, mesh: Mesh | None) -> Model:
    """Return the same model on the ab initio mesh, with nothing that reaches across its vacuum.

    With one k-point across the vacuum, the two faces of a slab may be nearer through it than
    through the slab. Their small terms then land there, and the vacuum would need k-points.
    """
    for axis in np.flatnonzero(np.equal(mesh or 0, 1)):
        normal = np.linalg.inv(model.lattice)[:, axis]
        width, slab = _slabs(model, normal)
        if width < _LEAST_VACUUM or _cut(model, normal).share > _NOISE:
            continue
        wanted, home = slab[:, None] - slab, np.eye(3, dtype=int)[axis]
        in_plane, place = unique_rows(model.rvectors * (1 - home))
        used = model.position.any(axis=1) | (model.hamiltonian != 0)
        if not (model.rvectors[:, axis, None, None] != wanted)[used].any():
            continue
        # One copy of the sums over this axis for each step between the slabs of two functions.
        steps, summed = np.unique(wanted), place == np.arange(len(in_plane))[:, None]
        hamiltonian, position = (
            np.concatenate([np.tensordot(summed, x, 1) * (wanted == step) for step in steps])
            for x in (model.hamiltonian, model.position)
        )
        rvectors = np.vstack([in_plane + step * home for step in steps])
        model = with_arrays(model, rvectors, hamiltonian, position)
    return model


def _is_unsampled(model: Model, normal: Array, mesh: Mesh | None) -> bool:
    """Say whether the mesh has one k-point along a direction, and so cannot tell R from −R."""
    steps = np.rint(model.lattice @ normal)
    return mesh is not None and bool((np.array(mesh)[steps != 0] == 1).all())


def within_the_layer(trial: Trial, normals: Array) -> Trial:
    """Make trial orbitals constant along ``normals``, keeping their g(k) on one plane."""
    cells = trial.cells
    for normal in normals:
        # Any step that leads to the next layer, and along no other normal.
        steps = product_points([np.arange(-3, 4)] * 3)
        steps = steps[(steps @ normals.T == (normals == normal).all(axis=1)).all(axis=1)]
        cells = cells - np.outer(cells @ normal, steps[np.abs(steps).sum(axis=1).argmin()])
    cells, place = unique_rows(cells)
    summed = place == np.arange(len(cells))[:, None]
    return Trial(cells, np.tensordot(summed, trial.coefficients, 1))


def _shape(dimensions: int, source: str) -> Reading[int]:
    return Reading(dimensions, source, SHAPES[dimensions])


def _extent(model: Model, across: list[_Cut], dimensions: Fact[int]) -> Extent:
    normals = np.reshape([cut.normal for cut in across], (-1, 3))
    height = float(1 / np.linalg.norm(normals[0])) if len(across) == 1 else None
    return Extent(dimensions, np.rint(normals @ model.lattice.T).astype(int), height)


def _slabs(model: Model, normal: Array) -> tuple[float, Array]:
    """Return the widest empty space between lattice planes, in Å, and each function's slab."""
    levels = np.sort(np.vstack([model.centres, model.atoms_cart]) @ normal % 1)
    widths = np.diff(levels, append=levels[0] + 1)
    slab = np.floor(model.centres @ normal - levels[widths.argmax()] - widths.max() / 2)
    return float(widths.max() / np.linalg.norm(normal)), slab.astype(int)


def _cut(model: Model, normal: Array) -> _Cut:
    width, slab = _slabs(model, normal)
    steps = np.rint(model.rvectors @ model.lattice @ normal)
    across, strongest = np.zeros((2, model.n_wann, model.n_wann)), 0.0
    for step, rvector, hoppings in zip(steps, model.rvectors, model.hamiltonian, strict=True):
        sizes = np.abs(hoppings) if rvector.any() else np.abs(hoppings) * (1 - np.eye(model.n_wann))
        strongest = max(strongest, sizes.max())
        sizes *= step + slab != slab[:, None]
        across[0] += sizes
        np.maximum(across[1], sizes, out=across[1])
    coupling, share = np.linalg.norm(across[0], 2), across[1].max() / (strongest + 1e-30)
    return _Cut(normal, width, float(coupling), float(share))
