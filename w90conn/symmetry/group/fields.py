"""The operations of a group that are left once fields have been added."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from w90conn.arrays import Array, polar
from w90conn.model.changes.record import Changes
from w90conn.symmetry.group.decide import Group
from w90conn.symmetry.group.fit import transformed, with_site_phases

_EXACT = 1e-9  # of the size of the hoppings
_SAME_DIRECTION = 2e-4  # rad; what the typed digits of a cell leave of a rotation
_SAME_OPERATOR = 0.3  # the part of M·σ by which a fitted matrix may miss it


def kept_by_fields(group: Group, changes: Changes, *, has_them: bool) -> Group:
    """Drop the operations that change a field, however weak it is.

    If the group was fitted to a model that ``has_them``, an exact fit is proof enough.
    """
    misfits, sites = group.misfits, group.misfits.sites
    potentials, vectors = (
        np.array([x[own].mean(axis=0) for own in sites.members])
        for x in (changes.potentials, changes.exchange)
    )

    def spin_term(kpoints: Array) -> Array:
        return with_site_phases(*changes.exchange_terms, sites, kpoints)

    def keeps_them(index: int) -> bool:
        if has_them and misfits.worst[index] <= _EXACT * misfits.size:
            return True
        operation = misfits.candidates.operations[index]
        targets = operation.targets[: len(potentials)]
        # A field turns like a spin: inversion leaves it alone, and time reversal reverses it.
        turn = polar(operation.cartesian(sites.lattice)) * (-1 if operation.reverses_theta else 1)
        sizes = np.linalg.norm(vectors, axis=1)
        if not (
            np.allclose([potentials[targets], sizes[targets]], [potentials, sizes], 1e-6, 1e-9)
            and (_SAME_DIRECTION * sizes >= np.abs(vectors[targets] - vectors @ turn.T).T).all()
        ):
            return False
        if not sizes.any():
            return True
        # Without spin-orbit coupling, the fitted matrix may turn the spins in any way.
        here, there = (
            spin_term(misfits.kpoints[:2] @ x) for x in (np.eye(3), operation.on_kpoints)
        )
        missed = transformed(operation, misfits.matrices[index], here) - there
        return bool(np.linalg.norm(missed) <= _SAME_OPERATOR * np.linalg.norm(here))

    kept = {i for i in (*group.members.tolist(), *group.doubtful.tolist()) if keeps_them(i)}
    members = np.zeros(1, int)
    for i in group.members.tolist():
        larger = misfits.candidates.generated_by([*members, i])
        members = larger if kept.issuperset(larger.tolist()) else members
    doubtful = np.array([i for i in group.doubtful.tolist() if i in kept], int)
    return replace(group, members=members, doubtful=doubtful)
