"""This module gathers what a run says about its Wannier centres, apart from the chosen list."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.model.places import HALF_A_BOND
from w90conn.runs.centres.from_lists import centre_lists, projector_centres, spinor_orders
from w90conn.runs.inferred import kind_of_terms
from w90conn.runs.inputs import Inputs
from w90conn.runs.terms import ListedCentres, ListedImages, RealSpaceTerms, images_are_applied

WANNIER90_LISTS = ("centres", "wout", "chk", "chk.fmt")


class Disputed(Exception):
    """The run speaks against its listed centres, and offers no others."""


class Evidence:
    """This reads each clue on demand. ``mesh`` is the ab initio one, even if H(R) was rewritten."""

    def __init__(self, inputs: Inputs, terms: RealSpaceTerms) -> None:
        self.inputs, self.terms, self.lattice = inputs, terms, terms.lattice
        self.mesh: Mesh | None = terms.mesh or inputs.win.mp_grid
        self.n_wann, self.kind = len(terms.centres), kind_of_terms(inputs, terms)

    @cached_property
    def projection_orders(self) -> list[Array]:
        """Return the centre of each function's projection, for each order of spinors in use."""
        centres = np.reshape([projection.centre for projection in self.inputs.projections], (-1, 3))
        return spinor_orders(centres) if len(centres) == self.n_wann else []

    @cached_property
    def sites(self) -> Array:
        """Return the places of the atoms and of the projections, where the run lists them."""
        return np.vstack([self.inputs.crystal.atoms_cart, *self.projection_orders])

    @cached_property
    def projectors(self) -> ListedCentres | None:
        return projector_centres(self.inputs, self.terms)

    @cached_property
    def atoms(self) -> ListedCentres | None:
        """Return each function's projector; or else its atom, if all atoms have equal groups."""
        crystal, centres = self.inputs.crystal, self.terms.centres
        count = len(crystal.atoms_cart)
        if self.projectors or count < 2 or self.n_wann % count or self.has_own_centres:
            return self.projectors
        for sites in spinor_orders(np.repeat(crystal.atoms_cart, self.n_wann // count, axis=0)):
            together = (sites[:, None] == sites).all(axis=2)
            if np.linalg.norm(centres - centres[:, None], axis=2)[together].max() < HALF_A_BOND:
                return ListedCentres(sites, str(crystal.atoms_kind))
        return None

    @property
    def has_own_centres(self) -> bool:
        """Tell whether the centres are the diagonal of a position matrix."""
        return self.terms.centres_kind in (self.terms.kind, "r")

    @cached_property
    def listed_images(self) -> ListedImages | None:
        terms = self.terms
        if terms.mesh is None:
            return None
        return ListedImages.read(self.inputs, terms.kind, self.lattice, terms.mesh, self.n_wann)

    @cached_property
    def lists(self) -> dict[str, Array]:
        """Return the centres in the folder's other files, by the kind of file."""
        return {
            listed.centres_kind: listed.centres
            for listed in centre_lists(self.inputs, self.terms)
            if listed.centres_kind != self.terms.centres_kind and len(listed.centres) == self.n_wann
        }

    @property
    def records(self) -> dict[str, Array]:
        """Return the lists that Wannier90 wrote, which do not jump with ``guiding_centres``."""
        return {kind: x for kind, x in self.lists.items() if kind in WANNIER90_LISTS}

    @property
    def has_plain_differences(self) -> bool:
        """Tell whether r(R) is from Wannier90's usual finite differences about the origin.

        Up to 4.0.1, ``transl_inv_full`` acts only in postw90. The later versions in which it acts
        on r(R) write that with its images applied.
        """
        inputs, terms = self.inputs, self.terms
        applied = images_are_applied(inputs) or (inputs.win.write_ndegen_applied and not terms.mesh)
        return terms.from_wannier90 and not (inputs.win.transl_inv_full and applied)
