"""The Hermann–Mauguin symbol of a group's spatial part, and its symbol in the BNS setting.

spglib identifies a magnetic group but has no symbols, so these are put together here.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.model.group.average import symmetric_cell
from w90conn.model.group.candidates import call_spglib
from w90conn.model.group.decide import TIME_REVERSAL, Group
from w90conn.model.lattice import integer_inverse, reducing_matrix

# The direction that each place of a symbol speaks of, up to the space group of this number.
_DIRECTIONS = {
    15: [(0, 1, 0)],
    74: [(1, 0, 0), (0, 1, 0), (0, 0, 1)],
    194: [(0, 0, 1), (1, 0, 0), (1, -1, 0)],
    230: [(0, 0, 1), (1, 1, 1), (1, -1, 0)],
}
_TRACES = {1: 3, 2: -1, 3: 0, 4: 1, 6: 2}  # of a rotation of each order
_HALF_STEPS = {
    "a": (1, 0, 0), "b": (0, 1, 0), "c": (0, 0, 1),
    "A": (0, 1, 1), "B": (1, 0, 1), "C": (1, 1, 0), "I": (1, 1, 1),
}  # fmt: skip


class Names(NamedTuple):
    space_group: str | None
    magnetic_group: str | None
    bns_number: str | None
    reason: str | None = None  # why the last two are None


def names_of(group: Group) -> Names:
    """Name the group, as far as that claims no more than is known."""
    sites, operations = group.misfits.sites, list(group.operations.values())
    basis = reducing_matrix(sites.lattice)  # spglib names no group in a sheared cell
    inverse = integer_inverse(basis)
    rotations = np.array([inverse.T @ x.rotation @ basis.T for x in operations], "intc")
    translations = np.array([x.translation @ inverse for x in operations])
    reversals = np.array([x.is_antiunitary for x in operations])
    cell = basis @ symmetric_cell(sites.lattice, operations), sites.tolerance
    # With time reversal alone, each spatial operation is listed twice.
    once = ~reversals if any(x.is_time_reversal for x in operations) else slice(None)
    spatial = call_spglib(
        "get_spacegroup_type_from_symmetry", rotations[once], translations[once], *cell
    )
    magnetic = call_spglib(
        "get_magnetic_spacegroup_type_from_symmetry", rotations, translations, reversals, *cell
    )
    name = spatial and spatial.international_short
    if TIME_REVERSAL in group.doubtful and (
        len(operations) > 1 or not group.misfits.evidence.is_typed
    ):
        return Names(name, None, None, "time reversal is in doubt, so no magnetic order is claimed")
    if not magnetic:
        return Names(name, None, None, "spglib does not recognise these operations")
    return Names(name, bns_symbol(magnetic.uni_number), magnetic.bns_number)


def conventional_miller(group: Group, miller: Array) -> list[int]:
    """Give a plane's Miller indices in the conventional cell of the sites, with most positive."""
    sites = group.misfits.sites
    basis = reducing_matrix(sites.lattice)
    cell = basis @ sites.lattice, sites.positions @ integer_inverse(basis), sites.kinds
    found = call_spglib("get_symmetry_dataset", cell, sites.tolerance)
    if found is not None:
        # The conventional vectors are whole or simple fractions in those of a supercell.
        exact = basis @ miller @ np.linalg.inv(found.transformation_matrix)
        miller = np.rint(720 * exact).astype(int)
    miller = miller // np.gcd.reduce(miller)
    return max((miller.tolist(), (-miller).tolist()), key=lambda x: (sum(np.sign(x)), x))


def bns_symbol(uni_number: int) -> str:
    """Write the symbol of one of the 1651 magnetic groups, such as R-3'c' or R_I-3c."""
    kind = call_spglib("get_magnetic_spacegroup_type", uni_number)
    found = call_spglib("get_magnetic_symmetry_from_database", uni_number)
    rotations, reversals = found["rotations"], found["time_reversals"].astype(bool)
    centring, *places = _spaced_symbol(kind.number).split()
    if kind.type == 3:
        directions = next(x for last, x in _DIRECTIONS.items() if kind.number <= last)
        places = [
            "/".join(x + "'" * _is_among(x, axis, rotations[reversals]) for x in place.split("/"))
            for place, axis in zip(places, directions, strict=False)
        ]
    if kind.type == 4:
        steps = found["translations"][reversals & (rotations == np.eye(3)).all(axis=(1, 2))]
        halves = (2 * steps).round(3) % 2
        letter = next(x for x, half in _HALF_STEPS.items() if (halves == half).all(axis=1).any())
        centring += "_" + (
            "S" if kind.number <= 2 or centring == "F" else {"R": "I"}.get(centring, letter)
        )
    return centring + "".join(places) + "1'" * (kind.type == 2)


def _spaced_symbol(number: int) -> str:
    kinds = (call_spglib("get_spacegroup_type", hall) for hall in range(number, 531))
    return str(next(x for x in kinds if x.number == number).international.split("=")[0])


def _is_among(element: str, axis: tuple[int, ...], rotations: Array) -> bool:
    """Whether one of the rotations is this element of a symbol, such as 4_2, -3 or c."""
    digit = re.search(r"\d", element)
    order, sign = (int(digit[0]), -1 if "-" in element else 1) if digit else (2, -1)
    proper = sign * rotations[np.rint(np.linalg.det(rotations)) == sign]
    along = (proper @ axis == axis).all(axis=1)
    return bool((along & (np.trace(proper, axis1=1, axis2=2) == _TRACES[order])).any())
