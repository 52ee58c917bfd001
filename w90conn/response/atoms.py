"""The fields on each atom, and what the crystal's group says of the response to them.

An operation takes the field on one atom into a field on another, and θ into ±θ. How it does that is
read from its matrix, so it also holds where the spins rotate otherwise than the lattice.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from w90conn.arrays import Array, polar
from w90conn.errors import InputError
from w90conn.model.changes import atoms_and_shares
from w90conn.model.group.decide import MOST_GAUGE, Group
from w90conn.model.group.misfits import PRINTED, transformed, with_site_phases
from w90conn.model.pairing import Sigma
from w90conn.pipeline.bands import FilledBands
from w90conn.pipeline.job import Context
from w90conn.pipeline.symmetry import is_spinless
from w90conn.response.integral import Perturbations
from w90conn.runs.inferred import DEGENERATE, ONE_CHANNEL, UNKNOWN

_EXACT_IMAGE = 1e-4  # what six decimals in H leave of the image of an operator
_FREE = 0.05  # a response that the operations change by less than this part is allowed


@dataclass(frozen=True, eq=False)
class Atoms:
    """The places on which ``--exchange`` and ``--potential`` act, in their order."""

    places: Array  # (atoms, 3), Cartesian
    shares: Array  # (N, atoms): how much of each function belongs to each
    sigma: Sigma | None  # None without spin

    @property
    def shape(self) -> tuple[int, int]:
        """Return the shape of a response: for each atom a potential, and three fields with spin."""
        return len(self.places), 4 if self.sigma else 1

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def fields(self, strengths: Array) -> Perturbations:
        """Make a perturbation of each column of ``strengths``, which has the size of a response."""
        count, home = len(self.shares), np.zeros((1, 3), int)
        rvectors, terms = home, np.eye(count)[None, None]
        if self.sigma:
            rvectors = self.sigma.rvectors
            ones = terms * (np.abs(rvectors).sum(axis=1) == 0)[:, None, None, None]
            terms = np.concatenate([ones, self.sigma.terms], axis=1)
        weights = np.einsum("na,acp->cnp", self.shares, strengths.reshape(*self.shape, -1))
        return Perturbations(rvectors, terms, weights)


def find_atoms(context: Context, bands: FilledBands, group: Group | None) -> Atoms:
    """Find the atoms and σ. Stop if the model may have a spin, but its σ is not known."""
    run, changes, order = bands.run, bands.run.changes, context.settings.spin_order
    assert changes
    places, shares = atoms_and_shares(changes.without_fields)
    has_no_spin = run.spin.value in (DEGENERATE, ONE_CHANNEL)
    if run.spin.value == UNKNOWN and not (order or changes.sigma):
        has_pairs = not (shares.sum(axis=0).round(3) % 2).any() or (shares % 1).any()
        has_no_spin = not has_pairs or is_spinless(run, group, bands.n_occupied)
    try:
        return Atoms(places, shares, None if has_no_spin else changes.sigma_in_the_new_cell(order))
    except InputError as error:
        remedy = "; or give --spin degenerate for the potentials alone" * (
            run.spin.value == UNKNOWN
        )
        raise InputError(f"{error}{remedy}", error.code, error.details) from None


def allowed_responses(atoms: Atoms, group: Group | None) -> tuple[Array, list[int]]:
    """Return an orthonormal basis of the responses that symmetry allows, and the operations used.

    A potential on all atoms alike does nothing, and neither does a field on one without functions.
    """
    is_empty = np.repeat(atoms.shares.sum(axis=0) == 0, atoms.shape[1])
    on_all = np.arange(atoms.size) % atoms.shape[1] == 0
    violation = np.diag(is_empty) + np.outer(on_all, on_all) / on_all.sum()
    actions = {i: _action(group, i, atoms) for i in group.binding.tolist()} if group else {}
    changes = {i: x - np.eye(atoms.size) for i, x in actions.items() if x is not None}
    violation += sum(x.T @ x / len(changes) for x in changes.values())
    squares, responses = np.linalg.eigh(violation)
    free = responses[:, squares < _FREE**2]
    # What the allowed ones still violate shows the digits that the cell and H were given with.
    noise = 10 * max(PRINTED, np.sqrt(np.abs(squares[: free.shape[1]]).max(initial=0)))
    # The eigenvectors mix at random, so the basis is made of the allowed parts of single fields.
    basis = np.zeros((atoms.size, 0))
    for column in free @ free.T:
        rest = column - basis @ (basis.T @ column)
        if (size := np.linalg.norm(rest)) > _FREE / atoms.size**0.5:
            basis = np.column_stack([basis, rest / size])
    return np.where(np.abs(basis) < noise, 0, basis), list(changes)


def _action(group: Group, index: int, atoms: Atoms) -> Array | None:
    """Return an operation's matrix on the response, if it takes the atoms' fields to each other."""
    misfits, operation = group.misfits, group.misfits.candidates.operations[index]
    matrix = misfits.matrices[index]
    is_exact = misfits.evidence.is_typed and misfits.typical[index] <= misfits.rounding
    # Unsymmetric Wannier functions blur the matrix, so their spins are held to the lattice.
    allowed = _EXACT_IMAGE if is_exact else MOST_GAUGE
    apart = np.abs(atoms.shares.T[:, None] - (np.abs(matrix) ** 2 @ atoms.shares).T).max(axis=2)
    rows, columns = linear_sum_assignment(apart)
    if apart[rows, columns].max() > allowed:
        return None
    sign, on_an_atom = -1 if operation.reverses_theta else 1, np.eye(atoms.shape[1])
    if sigma := atoms.sigma:
        here, there = (
            with_site_phases(sigma.rvectors, sigma.terms, misfits.sites, misfits.kpoints[:1] @ x)[0]
            for x in (np.eye(3), operation.on_kpoints)
        )
        images = transformed(operation, matrix, here).reshape(3, -1).T
        spins = there.reshape(3, -1).T
        rotation = sign * polar(operation.cartesian(misfits.sites.lattice))
        rotation = np.linalg.lstsq(spins, images, rcond=None)[0].real if is_exact else rotation
        if np.linalg.norm(spins @ rotation - images) > allowed * np.linalg.norm(images):
            return None
        on_an_atom[1:, 1:] = rotation
    return sign * np.kron(np.eye(len(rows))[columns], on_an_atom)
