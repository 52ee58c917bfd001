"""This module gathers what a run says about its Wannier centres, apart from the chosen list."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.runs.centres.from_lists import centre_lists, spinor_orders
from w90conn.runs.facts.kind import kind_of_terms
from w90conn.runs.files.inputs import Inputs
from w90conn.runs.files.listed_images import ListedImages, images_are_applied
from w90conn.runs.files.terms import RealSpaceTerms

WANNIER90_LISTS = ("centres", "wout", "chk", "chk.fmt")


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

    def refusal(self, problem: str, code: str = "bad-centres") -> InputError:
        return InputError(
            f"{self.inputs.name(self.terms.centres_kind)}: {problem}. Keep the .mmn, .eig and .chk "
            "files of the run and use --source mmn, or give the right centres with --centres FILE",
            code,
        )
