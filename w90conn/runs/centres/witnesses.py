"""Everything in a run that tells where the Wannier functions are, apart from the listed centres."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.formats.centres import read_centres
from w90conn.formats.chk import read_chk, read_chk_fmt
from w90conn.runs.centres.from_lists import spinor_orders
from w90conn.runs.facts.kind import kind_of_terms
from w90conn.runs.files.inputs import Inputs
from w90conn.runs.files.listed_images import ListedImages
from w90conn.runs.files.terms import RealSpaceTerms


class Witnesses:
    """``mesh`` is the ab initio mesh, even if the terms were rewritten since."""

    def __init__(self, inputs: Inputs, terms: RealSpaceTerms) -> None:
        self.inputs, self.terms, self.lattice = inputs, terms, terms.lattice
        self.mesh: Mesh | None = terms.mesh or inputs.win.mp_grid
        self.n_wann, self.kind = len(terms.centres), kind_of_terms(inputs, terms)

    @cached_property
    def projection_orders(self) -> list[Array]:
        """The centre of each function's own projection, for each order that codes use."""
        centres = np.reshape([projection.centre for projection in self.inputs.projections], (-1, 3))
        return spinor_orders(centres) if len(centres) == self.n_wann else []

    @cached_property
    def sites(self) -> Array:
        """The atoms and the projections' centres, where the run lists them."""
        return np.vstack([self.inputs.crystal.atoms_cart, *self.projection_orders])

    @cached_property
    def listed_images(self) -> ListedImages | None:
        terms = self.terms
        if terms.mesh is None:
            return None
        return ListedImages.read(self.inputs, terms.kind, self.lattice, terms.mesh, self.n_wann)

    @cached_property
    def records(self) -> dict[str, Array]:
        """The centres in the run's other files. With ``guiding_centres`` these do not jump."""
        return {
            kind: centres
            for kind, centres in self._read_records()
            if centres.shape == self.terms.centres.shape
        }

    def _read_records(self) -> Iterator[tuple[str, Array]]:
        inputs, own = self.inputs, self.terms.centres_kind
        if own != "centres" and (listed := inputs.read_if_sound("centres", read_centres)):
            yield "centres", listed.centres
            if not inputs.win.translate_home_cell:
                return
        wout = None if own == "wout" else inputs.wout
        if wout and wout.centres is not None and np.allclose(wout.lattice, self.lattice, atol=1e-3):
            yield "wout", wout.centres
            return
        if inputs.win.guiding_centres or inputs.win.translate_home_cell:
            for kind, reader in (("chk", read_chk), ("chk.fmt", read_chk_fmt)):
                if chk := inputs.read_if_sound(kind, reader, keep=False):
                    yield kind, chk.centres

    def refusal(self, problem: str, code: str = "bad-centres") -> InputError:
        return InputError(
            f"{self.inputs.name(self.terms.centres_kind)}: {problem}. Keep the .mmn, .eig and .chk "
            "files of the run and use --source mmn, or give the right centres with --centres FILE",
            code,
        )
