"""Everything in a run that tells where the Wannier functions are, apart from the listed centres."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.formats.centres import read_centres
from w90conn.formats.chk import read_chk, read_chk_fmt
from w90conn.model.bonds import Bonds
from w90conn.runs.images import ListedImages
from w90conn.runs.inputs import Inputs
from w90conn.runs.printed import PrintedTerms

# A function ends this close (Å) to its projection: at most, it moves to the middle of a bond.
PROJECTION_REACH = 1.5
# Σ |H|² d² must fall by this factor to overrule a listed centre. Moving a function by one cell
# raises it by about 2 in a lattice model with nearest-neighbour hops, and by 3 or more in a real
# crystal; two equally short bonds give 1.
DECISIVE = 1.4
# A factor below this says nothing.
UNDECIDED = 1.1


class Evidence:
    """``mesh`` is the ab initio mesh, even if the terms were rewritten since."""

    def __init__(self, inputs: Inputs, terms: PrintedTerms) -> None:
        self.inputs, self.terms, self.lattice = inputs, terms, terms.lattice
        self.mesh: Mesh | None = terms.mesh or inputs.win.mp_grid
        self.n_wann = len(terms.centres)

    @cached_property
    def projection_orders(self) -> list[Array]:
        """The centre of each function's own projection, for each order that codes use."""
        win = self.inputs.win
        centres = np.reshape([projection.centre for projection in win.projections], (-1, 3))
        orders = [centres, np.vstack([centres[::2], centres[1::2]])][: 1 + win.spinors]
        if win.select_projections and max(win.select_projections) <= len(centres):
            orders = [order[np.array(win.select_projections) - 1] for order in orders]
        return [order for order in orders if len(order) == self.n_wann]

    @cached_property
    def sites(self) -> Array:
        """The atoms and the projections' centres, where the run lists them."""
        return np.vstack([self.inputs.atoms[1], *self.projection_orders])

    @cached_property
    def listed_images(self) -> ListedImages | None:
        terms = self.terms
        if terms.mesh is None:
            return None
        return ListedImages.read(self.inputs, terms.kind, self.lattice, terms.mesh, self.n_wann)

    @cached_property
    def mesh_bonds(self) -> Bonds:
        assert self.mesh
        return Bonds.on_mesh(self.lattice, self.mesh, self.terms.rvectors, self.terms.hamiltonian)

    def bonds_as_listed(self, translations: Array, centres: Array) -> Bonds:
        rvectors = self.terms.rvectors @ self.lattice
        return Bonds.as_listed(translations, rvectors, self.terms.hamiltonian, centres)

    @cached_property
    def records(self) -> dict[str, Array]:
        """The centres in the run's other files. With ``guiding_centres`` these do not jump."""
        return {
            kind: centres
            for kind, centres in self._read_records()
            if centres.shape == self.terms.centres.shape
        }

    def _read_records(self) -> Iterator[tuple[str, Array]]:
        """These files are not needed on this route, so a damaged one is passed over."""
        inputs = self.inputs
        if self.terms.centres_kind != "centres" and inputs.has("centres"):
            with suppress(InputError):
                yield "centres", inputs.read("centres", read_centres).centres
                if not inputs.win.translate_home_cell:
                    return
        for kind, reader in (("chk", read_chk), ("chk.fmt", read_chk_fmt)):
            if inputs.has(kind) and (inputs.win.guiding_centres or inputs.win.translate_home_cell):
                with suppress(InputError):
                    yield kind, inputs.read(kind, reader, keep=False).centres

    def refusal(self, problem: str, code: str = "bad-centres") -> InputError:
        return InputError(
            f"{self.inputs.name(self.terms.centres_kind)}: {problem}. Keep the .mmn, .eig and .chk "
            "files of the run and use --source mmn, which needs no listed centres",
            code,
        )
