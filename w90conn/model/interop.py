"""Convert models to and from other packages, none of which is imported until it is needed."""

from __future__ import annotations

from collections import defaultdict
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import issparse

from w90conn.arrays import Array, dagger
from w90conn.errors import InputError
from w90conn.model.lattice import element_of
from w90conn.model.model import Model
from w90conn.model.terms import home_index, position_of_points

if TYPE_CHECKING:
    from ase import Atoms


def from_wannierberri(system: Any) -> Model:
    """Convert WannierBerri's ``System_R``, whose images must be applied already.

    Returns
    -------
    Model
        In eV and Å. If the system has no ``AA`` matrix, each function is a point at its centre.
    """
    remedy = "give a System_R of WannierBerri 26.11 or later, with its 'Ham' matrix"
    if hasattr(system, "system_up"):
        raise InputError(
            f"a system with its spin-orbit coupling kept apart cannot be taken; {remedy}"
        )
    try:
        rvectors = np.asarray(system.rvec.iRvec)
        centres = np.asarray(system.wannier_centers_cart, float)
        arguments = system.real_lattice, rvectors, system.get_R_mat("Ham")
    except (AttributeError, KeyError, TypeError, ValueError):
        kind = type(system).__name__
        raise InputError(f"this {kind} has no Hamiltonian in real space; {remedy}") from None
    if getattr(system, "is_phonon", False):
        raise InputError(f"this system holds force constants, not a Hamiltonian; {remedy}")
    if rvectors.any(axis=-1).all() or centres.shape != (np.shape(arguments[2])[-1], 3):
        raise InputError(f"this system lacks its Wannier centres, or the terms at R = 0; {remedy}")
    if not system.has_R_mat("AA"):
        return Model.from_arrays(*arguments, centres=centres)
    position = np.moveaxis(system.get_R_mat("AA"), 3, 1).astype(complex)
    position[home_index(rvectors)] += position_of_points(centres)
    return Model.from_arrays(*arguments, position=position)


def to_wannierberri(model: Model) -> Any:
    """Convert a model for WannierBerri.

    Returns
    -------
    System_R
        With H and the position matrix. Its images are already applied.
    """
    from wannierberri.fourier.rvectors import Rvectors
    from wannierberri.system import System_R

    system = System_R(silent=True)
    system.real_lattice, system.num_wann = model.lattice.copy(), model.n_wann
    system.set_wannier_centers(wannier_centers_cart=model.centres.copy())
    system.rvec = Rvectors(
        model.lattice, shifts_left_red=system.wannier_centers_red, iRvec=model.rvectors
    )
    offsets = model.position.copy()
    offsets[home_index(model.rvectors)] *= 1 - np.eye(model.n_wann)
    system.set_R_mat("Ham", model.hamiltonian.copy())
    system.set_R_mat("AA", np.moveaxis(offsets, 1, 3).copy())
    system.do_at_end_of_init()
    return system


def from_pythtb(model: Any) -> Model:
    """Convert a model of PythTB 1 or 2, in up to three dimensions.

    Returns
    -------
    Model
        With point-like orbitals. The two spins of an orbital are next to each other.
    """
    if hasattr(model, "lat_vecs"):
        if model.parameters:
            raise InputError(
                "the PythTB model has free parameters; fix them with with_parameters()"
            )
        lattice, orbitals = model.lat_vecs, model.orb_vecs
        periodic, onsite = model.periodic_dirs, model.onsite
        term = itemgetter("amplitude", "from_orbital", "to_orbital")
        hops = [(*term(h), h.get("lattice_vector", [0] * model.dim_r)) for h in model.hoppings]
    else:  # version 1 has no public access to its terms
        lattice, orbitals = model.get_lat(), model.get_orb()
        periodic, onsite = model._per, model._site_energies
        hops = [(*hop, [0] * len(lattice))[:4] for hop in model._hoppings]
    n_spin = 2 if np.ndim(onsite) == 3 else 1
    size, repeats = n_spin * len(orbitals), np.isin(np.arange(len(lattice)), periodic)
    halves = [(np.divide(energy, 2), i, i, [0] * len(lattice)) for i, energy in enumerate(onsite)]
    blocks: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros((size, size), complex))
    for amplitude, i, j, cell in halves + hops:
        block = blocks[tuple(np.multiply(cell, repeats))]
        block[n_spin * i : n_spin * (i + 1), n_spin * j : n_spin * (j + 1)] += amplitude
    return _from_half(lattice, np.repeat(orbitals, n_spin, axis=0), blocks)


def from_tbmodels(model: Any) -> Model:
    """Convert a ``tbmodels.Model``.

    Returns
    -------
    Model
        With point-like orbitals. A model without a unit cell gets a cube of 1 Å.
    """
    blocks = {cell: x.toarray() if issparse(x) else np.asarray(x) for cell, x in model.hop.items()}
    return _from_half(np.eye(model.dim) if model.uc is None else model.uc, model.pos, blocks)


def to_atoms(model: Model) -> Atoms:
    """Return the crystal structure of a model.

    Returns
    -------
    ase.Atoms
        In Å. If the files list no atoms, it holds only the cell.
    """
    from ase import Atoms

    elements = [element_of(label) for label in model.symbols]
    return Atoms(elements, model.atoms_cart, cell=model.lattice, pbc=True)


def _from_half(lattice: Any, reduced: Any, blocks: dict[tuple[int, ...], Array]) -> Model:
    """Build a model from terms that still lack their Hermitian partners. Missing axes get 1 Å."""
    dim = len(lattice)
    if dim > 3:
        raise InputError(f"the model has {dim} dimensions; at most three can be used")
    cell, pad = np.eye(3), ((0, 0), (0, 3 - dim))
    cell[:dim, :dim] = lattice
    rvectors, terms = np.pad(np.array(list(blocks), int), pad), np.array(list(blocks.values()))
    centres = np.pad(np.asarray(reduced, float), pad) @ cell
    return Model.from_arrays(
        cell, np.vstack([rvectors, -rvectors]), np.vstack([terms, dagger(terms)]), centres=centres
    )
