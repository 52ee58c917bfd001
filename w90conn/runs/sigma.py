"""This module finds the Pauli matrices in the basis of a run's model."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from w90conn.arrays import Array, dagger, unique_rows
from w90conn.errors import InputError
from w90conn.formats.bloch import read_spn
from w90conn.formats.projections import names_single_spins, tilted_spin_axis
from w90conn.model.images import fold, mesh_transform, nearest_images, on_mesh_points
from w90conn.model.model import Model
from w90conn.model.pairing import (
    WRITE_SPN,
    Pairing,
    Sigma,
    established_pairing,
    paired_sigma,
    stated_pairing,
)
from w90conn.notes import warn
from w90conn.options import TIE_TOLERANCE
from w90conn.runs.inferred import AB_INITIO, SPINORS, UNKNOWN
from w90conn.runs.inputs import Inputs
from w90conn.runs.routes.ab_initio import BAND_TOLERANCE, AbInitio, gauge_file
from w90conn.runs.run import Run

# The share of |σ_mn(R)|² in the one strongest cell of each m and n. It is near 1 for localised
# functions, and small if the Bloch states have other phases than those of the gauge.
_LEAST_LOCAL = 0.7
_NOISE = 1e-7


def find_sigma(run: Run, order: str | None = None) -> Sigma:
    """Return σ from ``.spn``, or else from a pairing; ``order`` is that of ``--spin-order``.

    The run must be as it was loaded, with no field added and no cell repeated.
    """
    if run.spin.value not in (SPINORS, UNKNOWN):
        raise InputError(
            f"{run.name}: by {run.spin.source}, its functions are not spinors, so σ cannot act on "
            "them; use a run with spinors, or give --spin spinors if this is one",
            "unsupported-run",
        )
    if run.sigma:
        return run.sigma
    if run.seed is None:
        return _of_functions(run, order, None)
    inputs = Inputs(run.seed)
    origin = "amn" if run.source == "amn" else gauge_file(inputs) if inputs.has("eig") else None
    if inputs.has("spn") and origin:
        return _of_spn(run, AbInitio(inputs, origin))
    if inputs.has("spn"):
        warn(f"{inputs.name('spn')} is passed over, since it needs the run's .eig and .chk files")
    listed = _listed_pairing(inputs, order)
    if inputs.has("amn") and origin:
        with suppress(InputError):  # the functions themselves may still show their spins
            return _of_projections(run, AbInitio(inputs, origin), order, listed)
    if inputs.wt and not order and run.kind.value != AB_INITIO:
        stated = "interleaved" if inputs.wt.has_paired_spinors else "blocks"
        return paired_sigma(run.model, stated_pairing(run.model, stated, "wt.in", is_typed=True))
    return _of_functions(run, order, listed)


def _of_functions(run: Run, order: str | None, listed: Pairing | None) -> Sigma:
    model, is_typed = run.model, run.kind.value != AB_INITIO
    if order:
        return paired_sigma(model, stated_pairing(model, order, "--spin-order", is_typed=is_typed))
    return paired_sigma(model, established_pairing(model, listed))


def _listed_pairing(inputs: Inputs, order: str | None) -> Pairing | None:
    """Return the pairs that (u) and (d) name, and refuse projections whose spin is not along z.

    Without those letters the order is left open, since VASP 5 does not keep Wannier90's.
    """
    win = inputs.win

    def refusal(problem: str) -> InputError:
        return InputError(f"{inputs.name('win')}: {problem}; {WRITE_SPN}", "undecided")

    if axis := tilted_spin_axis(win.projections):
        raise refusal(f"for the spin axis {axis}, σ depends on phases that each DFT code chooses")
    if win.auto_projections or win.use_bloch_phases:
        raise refusal("functions that start from no listed projections have no known spin")
    if not names_single_spins(win.projections):
        return None
    orbitals: dict[tuple[float, ...], tuple[list[int], list[int]]] = {}
    for n, x in enumerate(inputs.projections):
        orbitals.setdefault((*x.centre.round(2), x.ell, x.mr), ([], []))[x.is_down].append(n)
    is_complete = len(inputs.projections) == win.num_wann
    if not is_complete or any(len(up) != len(down) for up, down in orbitals.values()):
        raise refusal("the projections with (u) and (d) do not come in pairs")
    pairs = np.array(sorted(pair for x in orbitals.values() for pair in zip(*x, strict=True)))
    if order and not np.array_equal(pairs, Pairing.named(order, pairs.size).pairs):
        raise InputError(f"{inputs.name('win')}: (u) and (d) contradict --spin-order; leave it out")
    return Pairing(pairs, f"as (u) and (d) in {inputs.short_name('win')} name them")


def _of_spn(run: Run, data: AbInitio) -> Sigma:
    inputs = data.inputs
    values = read_spn(inputs.seed.files["spn"], data.gauge)
    transform = mesh_transform(values, data.indices, data.mesh)
    weights = (np.abs(transform) ** 2).sum(axis=3).reshape(len(values), -1)
    if not weights.max(axis=0).sum() > _LEAST_LOCAL * weights.sum():
        raise inputs.mismatch("spn", data.origin, "the phases of the Bloch states")
    if not 0.5 < (largest := np.abs(np.linalg.eigvalsh(values)).max()) < 1.2:
        raise InputError(
            f"{inputs.name('spn')}: the largest spin is {largest:.2g}, where Pauli matrices have "
            "1; write it again, or move it away",
            "bad-file",
        )
    return _interpolated(run, data, transform, inputs.short_name("spn"))


def _of_projections(run: Run, data: AbInitio, order: str | None, listed: Pairing | None) -> Sigma:
    """Pair the orthonormalised projections, whose spins no localisation has touched."""
    lattice, mesh = data.lattice, data.mesh
    if data.inputs.win.select_projections:
        raise InputError("the projections are not in the order of the functions")
    left, sizes, right = np.linalg.svd(dagger(data.gauge) @ data.projections)
    if left.shape != right.shape or sizes.min() < 1e-3 * sizes.max():
        raise InputError("the projections are no basis for the functions")
    turn = (left @ right)[np.lexsort((data.indices % mesh).T[::-1])].reshape(*mesh, *left.shape[1:])

    def to_cells(values: Array) -> Array:
        return np.fft.fftn(values, axes=(0, 1, 2), norm="forward")

    # Each projection lies at the mean of the functions that it is made of.
    centres = run.model.centres - _moves(run, data) @ lattice
    trial = data.trial(centres, TIE_TOLERANCE)
    weights = np.abs(trial.coefficients / trial.norms) ** 2
    places = np.einsum("rmn,rmc->nc", weights, centres + (trial.cells @ lattice)[:, None])
    images = nearest_images(lattice, mesh, places, TIE_TOLERANCE)
    terms = images.unfold(to_cells(dagger(turn) @ on_mesh_points(data.hamiltonian) @ turn))
    projected = Model.from_arrays(lattice, images.rvectors, terms, centres=places)
    pairing = established_pairing(projected, Pairing.named(order, len(places)) if order else listed)
    sigma = paired_sigma(projected, pairing)
    turn = turn[..., None, :, :]
    values = turn @ on_mesh_points(fold(sigma.rvectors, sigma.terms, mesh)) @ dagger(turn)
    source = f"the pairing of the projections in {data.inputs.short_name('amn')}, {pairing.words}"
    return _interpolated(run, data, to_cells(values), source)


def _interpolated(run: Run, data: AbInitio, transform: Array, source: str) -> Sigma:
    """Spread σ (*mesh, 3, N, N) over the images of the model, with its labels for the cells."""
    model, images = run.model, run.images
    if images is None or images.mesh != data.mesh:
        images = nearest_images(model.lattice, data.mesh, model.centres, TIE_TOLERANCE)
    spread = images.unfold(_relabelled(transform, _moves(run, data)))
    rvectors, place = unique_rows(np.vstack([images.rvectors, -images.rvectors]))
    terms = np.zeros((len(rvectors), *spread.shape[1:]), complex)
    terms[place[: len(spread)]] = spread / 2
    terms[place[len(spread) :]] += dagger(spread) / 2
    used = np.abs(terms).max(axis=(1, 2, 3)) > _NOISE
    return Sigma(rvectors[used], terms[used], source)


def _moves(run: Run, data: AbInitio) -> Array:
    """Find the cells (N, 3) by which a program has moved the functions since the gauge was made."""
    model = run.model
    ours, theirs = fold(model.rvectors, model.hamiltonian, data.mesh), data.hamiltonian
    data.inputs.agree(data.origin, run.source, "num_wann", theirs.shape[-1], model.n_wann)
    moves = np.zeros((model.n_wann, 3), int)
    if np.abs(ours - theirs).max() < BAND_TOLERANCE:
        return moves
    # The strongest bonds lead from function to function, and each has moved as a whole.
    bonds = minimum_spanning_tree(-np.abs(theirs).max(axis=(0, 1, 2)) - 1)
    reached, parents = breadth_first_order(bonds, 0, directed=False)
    for n in reached[1:]:
        before, after = (np.fft.fftn(x[..., parents[n], n]) for x in (theirs, ours))
        likeness = np.fft.ifftn(before * after.conj()).real
        moves[n] = moves[parents[n]] + np.unravel_index(likeness.argmax(), data.mesh)
    if np.abs(ours - _relabelled(theirs, moves)).max() > BAND_TOLERANCE:
        raise data.inputs.mismatch(data.origin, run.source, "H(R)")
    return moves


def _relabelled(transform: Array, moves: Array) -> Array:
    """Return the transform (*mesh, ..., N, N) after each function has moved by whole cells."""
    moved = transform.copy()
    for n in np.flatnonzero(moves.any(axis=1)):
        moved[..., n] = np.roll(moved[..., n], -moves[n], axis=(0, 1, 2))
        moved[..., n, :] = np.roll(moved[..., n, :], moves[n], axis=(0, 1, 2))
    return moved
