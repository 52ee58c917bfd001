"""This module brings the atoms into the setting of the Wannier functions.

WannierTools' bands depend on neither, so a ``wt.in`` may list its atoms about another origin than
its centres, or call their fractions Cartesian. Symmetry and films need the two to agree.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from w90conn.arrays import Array
from w90conn.model.compact import hopping_positions
from w90conn.model.lattice import periodic_distances, reduce_cell, shortest_images
from w90conn.model.places import HALF_A_BOND, ON_ONE_ATOM, ONE_SITE, SAME_PLACE
from w90conn.notes import warn
from w90conn.runs.centres.bonds import STRONG
from w90conn.runs.centres.check import Centres
from w90conn.runs.centres.evidence import Evidence
from w90conn.runs.centres.from_hoppings import suit_one_point
from w90conn.runs.centres.from_lists import misfit_of_atoms, projector_centres
from w90conn.runs.inputs import Inputs
from w90conn.runs.terms import Hoppings, ListedCentres

_CROWDED = f"puts atoms less than {ON_ONE_ATOM:g} Å apart"


def check_label(inputs: Inputs, hoppings: Hoppings) -> None:
    """Let the hoppings judge atoms of ``wt.in`` that would be a crystal only with the other label.

    The label is Direct or Cartesian. If the hoppings confirm neither, the atoms are not used.
    """
    wt = inputs.wt
    if wt is None or wt.lattice is None or inputs.crystal.lattice_kind != "wt":
        return
    lattice, relabelled, centres = wt.lattice, wt.atoms_cart @ wt.relabelling, wt.centres
    if (oddity := _oddity(wt.atoms_cart, lattice)) is None or _oddity(relabelled, lattice):
        return
    hoppings = replace(hoppings, lattice=lattice)
    if (sites := projector_centres(inputs, hoppings)) is None:
        return
    fault = (
        f"{inputs.name('wt')}: ATOM_POSITIONS {oddity}, as if Direct and Cartesian were mixed up"
    )
    own, other = (_misfit_of_hoppings(hoppings, sites, x) for x in (np.eye(3), wt.relabelling))
    # Only a model that is made for one site can mean to have its atoms on top of each other.
    if own < other and (oddity != _CROWDED or suit_one_point(hoppings)):
        warn(f"{fault}. The hoppings allow that, so it is read as it stands")
        return
    is_confirmed = other < 2 * ONE_SITE <= own
    if centres is not None and np.allclose(
        centres, _nearest(centres, wt.atoms_cart, lattice), 0, SAME_PLACE
    ):
        centres = centres @ wt.relabelling if is_confirmed else None  # it has the same fault
    inputs.wt = replace(wt, atoms_cart=relabelled, centres=centres)
    if is_confirmed:
        warn(f"{fault}. The hoppings show that they were, so it is read with the other label")
    else:
        warn(f"{fault}. The hoppings do not decide, so it is not used; correct the card")
        inputs.wt = replace(inputs.wt, symbols=(), atoms_cart=relabelled[:0], projectors=())
    del inputs.crystal


def align_atoms(evidence: Evidence, fact: Centres) -> None:
    """Move the atoms to the origin of undisputed centres, or drop projectors that none suits."""
    inputs, centres, crystal = evidence.inputs, fact.value, evidence.inputs.crystal
    if centres is None or fact.rivals or not len(crystal.atoms_cart):
        return
    if (sites := evidence.atoms) is None:
        return
    atoms, cell = crystal.atoms_cart, reduce_cell(evidence.lattice)
    own = min(sites.orders, key=lambda x: misfit_of_atoms(centres, x, cell))
    if misfit_of_atoms(centres, own, cell) < 2 * ONE_SITE:
        first = shortest_images(centres[0] - own[0], cell)
        shift = first + shortest_images(centres - own - first, cell).mean(axis=0)
        if np.linalg.norm(shift) > ONE_SITE:
            inputs.crystal = crystal._replace(atoms_cart=atoms + shift)
        return
    in_another_order = misfit_of_atoms(centres, _nearest(centres, atoms, cell), cell) < 2 * ONE_SITE
    on_bonds = periodic_distances(centres - own, cell).max() < HALF_A_BOND
    if crystal.atoms_kind == "wt" and not (in_another_order or on_bonds):
        warn(f"{inputs.name('wt')}: the centres do not lie on ATOM_POSITIONS, which is not used")
        inputs.crystal = crystal._replace(symbols=(), atoms_cart=atoms[:0], atoms_kind=None)


def _oddity(atoms: Array, lattice: Array) -> str | None:
    """Say how these atoms differ from those of a usual crystal, if they do."""
    apart = periodic_distances(atoms - atoms[:, None], reduce_cell(lattice))
    if ((apart > SAME_PLACE) & (apart < ON_ONE_ATOM)).any():
        return _CROWDED
    cells = np.abs(atoms @ np.linalg.inv(lattice)).round(3)
    return "puts atoms more than a cell from the origin" if (cells > 1).any() else None


def _misfit_of_hoppings(hoppings: Hoppings, sites: ListedCentres, matrix: Array) -> float:
    """Return how far (Å) the sites, times this matrix, are from where the bonds are shortest."""
    lattice = hoppings.lattice
    points, _, left = hopping_positions(hoppings.rvectors, hoppings.hamiltonian)
    # Across a vacuum the hoppings only pull, so they are heard along the other axes alone.
    heard = lattice * (np.diag(left) > STRONG * np.trace(left))[:, None]
    flat = [x @ matrix @ np.linalg.inv(lattice) @ heard for x in sites.orders]
    return min(misfit_of_atoms(points @ heard, x, lattice) for x in flat)


def _nearest(centres: Array, atoms: Array, lattice: Array) -> Array:
    return atoms[periodic_distances(centres[:, None] - atoms, reduce_cell(lattice)).argmin(axis=1)]
