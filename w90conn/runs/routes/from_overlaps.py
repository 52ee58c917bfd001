"""This module builds the model from the energies, a gauge and the overlaps on the mesh."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.facts import CENTRES, MODEL_KIND, Fact
from w90conn.model.images import ImageRule, Images
from w90conn.model.lattice import SAME_PLACE, periodic_distances, reduce_cell
from w90conn.model.overlaps import MOST_ROUNDS, self_consistent_position
from w90conn.model.terms import centres_of
from w90conn.runs.centres.branches import position_loss
from w90conn.runs.inferred import AB_INITIO
from w90conn.runs.inputs import moves_functions
from w90conn.runs.routes.ab_initio import AbInitio
from w90conn.runs.routes.base import CENTRES_ONLY, SPOILING_LOSS, Route, loss_cautions
from w90conn.runs.routes.real_space import TERM_READERS
from w90conn.runs.run import ABOUT_THE_ORIGIN, LEFT_OUT, Run
from w90conn.runs.terms import ListedImages, wannier90_images

_UNSETTLED = 1e-3  # Å


class OverlapRoute(Route):
    """This builds the model for the sources mmn and amn, whose overlaps fix the centres."""

    @property
    def schemes(self) -> list[str]:
        return ["equivariant", "wannier90", "centres", "self-consistent"]

    def _check_against_printed(self, data: AbInitio) -> None:
        inputs = self.inputs
        kind = "tb" if inputs.has("tb") else "hr"
        if moves_functions(inputs.win):
            return
        if terms := inputs.read_if_sound(kind, TERM_READERS[kind], keep=False):
            weighted = terms.hamiltonian / terms.degeneracies[:, None, None]
            data.check_hamiltonian(kind, terms.rvectors, terms.degeneracies, weighted)

    def _assemble(self, positions: str, rule: ImageRule) -> Run:
        inputs, data = self.inputs, self.ab_initio
        lattice, mesh, position = data.lattice, data.mesh, None
        centres = self._centres
        cautions: tuple[str, ...] = (CENTRES_ONLY,) if positions == "centres" else ()
        if positions == "wannier90":
            transform, centres, cautions = self._wannier90_transform(centres)
        images = rule.own_choice(lattice, mesh, centres, inputs.crystal.atoms_cart, positions)
        if images is None:
            listed = None
            if self.source == "mmn":
                listed = ListedImages.read(inputs, data.origin, lattice, mesh, len(centres))
            images = wannier90_images(inputs, lattice, mesh, centres, data.hamiltonian, listed)
        if positions == "wannier90":
            position = images.unfold(transform)
        elif positions == "equivariant":
            position = data.overlaps.equivariant_position(lattice, centres, images)
        elif positions == "self-consistent":
            position = self._self_consistent(centres, images)
        terms = images.rvectors, images.unfold(data.hamiltonian), position
        return Run(
            model=self._model(lattice, *terms, centres, is_own=True),
            kind=Fact.known(MODEL_KIND, AB_INITIO, "the overlaps"),
            centres=Fact.known(CENTRES, self._centres, "the overlaps", "as listed"),
            filling_clues=self._filling_clues(disentangled=data.energies.shape[1] > len(centres)),
            mesh=mesh,
            mesh_data=data.mesh_data,
            images=images,
            position_defect={"centres": LEFT_OUT, "wannier90": ABOUT_THE_ORIGIN}.get(positions),
            cautions=cautions,
            cell_from=inputs.short_name(data.origin if data.chk else "win"),
        )

    @cached_property
    def _centres(self) -> Array:
        data = self.ab_initio
        self.inputs.adopt_axes(data.origin, data.lattice)
        atoms = self.inputs.crystal.atoms_cart
        middle = atoms.mean(axis=0) if len(atoms) else np.zeros(3)
        return data.overlaps.centres(data.lattice, middle)

    def _self_consistent(self, centres: Array, images: Images) -> Array:
        data, inputs = self.ab_initio, self.inputs

        def progress(done: int) -> None:
            inputs.progress("making the positions self-consistent", done, MOST_ROUNDS)

        position, change = self_consistent_position(
            data.overlaps, data.lattice, centres, images, progress
        )
        if not change < _UNSETTLED:
            raise InputError(
                f"{inputs.name('mmn')}: the self-consistent positions do not settle (they still "
                f"change by {change:.1g} Å); use a finer mesh, or leave out --positions",
                "unsupported-run",
            )
        return position

    def _wannier90_transform(self, centres: Array) -> tuple[Array, Array, tuple[str, ...]]:
        """Return Wannier90's r on the mesh, its centres, and any warnings about it.

        If the origin is so far away that it spoils r, the middle of the crystal takes its place.
        """
        overlaps, lattice = self.ab_initio.overlaps, self.ab_initio.lattice
        stencil = overlaps.stencil
        transform = overlaps.wannier90_transform()
        printed = centres_of(transform[0, 0, 0])
        spread = periodic_distances(printed - centres, reduce_cell(np.diag(stencil.mesh) @ lattice))
        rigid = np.ptp(printed - centres, axis=0).max() < SAME_PLACE
        loss = position_loss(stencil, centres)
        if loss < SPOILING_LOSS:
            if rigid and spread.max() < SAME_PLACE:
                return transform, printed, loss_cautions(loss)
            return overlaps.wannier90_transform(centres), centres, loss_cautions(loss)
        middle = centres.mean(axis=0)
        if position_loss(stencil, centres - middle) >= SPOILING_LOSS:
            raise InputError(
                f"{self.inputs.name('mmn')}: the Wannier centres fill so much of this mesh's "
                "supercell that Wannier90's position matrix is spoiled; leave out --positions",
                "bad-centres",
            )
        caution = (
            "the crystal is so far from the origin, for this mesh, that Wannier90's position "
            "matrix is spoiled; its formula is taken about the middle of the crystal instead"
        )
        transform = overlaps.about(middle).wannier90_transform(centres - middle)
        np.einsum("cnn->nc", transform[0, 0, 0])[:] += middle
        return transform, centres, (caution,)
