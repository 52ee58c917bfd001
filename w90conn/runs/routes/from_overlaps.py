"""The model from the energies, a gauge and the overlaps on the ab initio mesh."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.facts import CENTRES, MODEL_KIND, Fact
from w90conn.formats.hr import Hr, read_hr
from w90conn.formats.tb import Tb, read_tb
from w90conn.model.images import ImageRule, Images
from w90conn.model.lattice import periodic_distances, reduce_cell
from w90conn.model.model import Model, centres_of
from w90conn.model.places import SAME_PLACE
from w90conn.model.positions.mesh_data import MeshData
from w90conn.model.positions.self_consistent import MOST_ROUNDS, self_consistent_position
from w90conn.runs.centres.branches import position_loss
from w90conn.runs.centres.check import Centres
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.runs.files.keywords import moves_functions
from w90conn.runs.files.listed_images import ListedImages, wannier90_images
from w90conn.runs.routes.ab_initio import AbInitio
from w90conn.runs.routes.base import SPOILING_LOSS, Route

_UNSETTLED = 1e-3  # Å


class OverlapRoute(Route):
    """The routes mmn and amn. The overlaps fix the centres, so no listed centre is needed."""

    @property
    def schemes(self) -> list[str]:
        return ["equivariant", "wannier90", "centres", "self-consistent"]

    @property
    def cell_from(self) -> str:
        data = self.ab_initio
        return self.inputs.short_name(data.origin if data.chk else "win")

    @cached_property
    def centres(self) -> Centres:
        return Fact.known(CENTRES, self._centres, "the overlaps", "as listed")

    @property
    def kind(self) -> Fact[str]:
        return Fact.known(MODEL_KIND, AB_INITIO, "the overlaps")

    @property
    def mesh_data(self) -> MeshData:
        data = self.ab_initio
        return MeshData(data.overlaps, data.energies, data.gauge)

    @cached_property
    def _centres(self) -> Array:
        data = self.ab_initio
        self.inputs.adopt_axes(data.origin, data.lattice)
        atoms = self.inputs.crystal.atoms_cart
        return data.overlaps.centres(
            data.lattice, atoms.mean(axis=0) if len(atoms) else np.zeros(3)
        )

    @property
    def mesh(self) -> Mesh:
        return self.ab_initio.mesh

    @property
    def disentangles(self) -> bool:
        _, n_bands, n_wann = self.ab_initio.gauge.shape
        return n_bands > n_wann

    def _check_against_printed(self, data: AbInitio) -> None:
        inputs = self.inputs
        kind = "tb" if inputs.has("tb") else "hr"
        reader: Callable[[Path], Tb | Hr] = read_tb if kind == "tb" else read_hr
        if not moves_functions(inputs.win) and (
            terms := inputs.read_if_sound(kind, reader, keep=False)
        ):
            weighted = terms.hamiltonian / terms.degeneracies[:, None, None]
            data.check_hamiltonian(kind, terms.rvectors, terms.degeneracies, weighted)

    def _assemble(self, positions: str, rule: ImageRule) -> tuple[Model, Images]:
        data = self.ab_initio
        lattice, centres, position = data.lattice, self._centres, None
        if positions == "wannier90":
            transform, centres = self._wannier90_transform(centres)
        images = rule.own_choice(
            lattice, data.mesh, centres, self.inputs.crystal.atoms_cart, positions
        )
        if images is None:
            listed = None
            if self.source == "mmn":
                listed = ListedImages.read(
                    self.inputs, data.origin, lattice, data.mesh, len(centres)
                )
            images = wannier90_images(
                self.inputs, lattice, data.mesh, centres, data.hamiltonian, listed
            )
        if positions == "wannier90":
            position = images.unfold(transform)
        elif positions == "equivariant":
            position = data.overlaps.equivariant_position(lattice, centres, images)
        elif positions == "self-consistent":
            position = self._self_consistent(centres, images)
        hamiltonian = images.unfold(data.hamiltonian)
        terms = images.rvectors, hamiltonian, position
        return self._model(lattice, *terms, centres, is_own=True), images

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

    def _wannier90_transform(self, centres: Array) -> tuple[Array, Array]:
        """Wannier90's r on the mesh and its centres; about the crystal's middle if need be."""
        overlaps, lattice = self.ab_initio.overlaps, self.ab_initio.lattice
        stencil = overlaps.stencil
        transform = overlaps.wannier90_transform()
        printed = centres_of(transform[0, 0, 0])
        spread = periodic_distances(printed - centres, reduce_cell(np.diag(stencil.mesh) @ lattice))
        rigid = np.ptp(printed - centres, axis=0).max() < SAME_PLACE
        loss = position_loss(stencil, centres)
        if loss < SPOILING_LOSS:
            self._caution_if_poor(loss)
            if rigid and spread.max() < SAME_PLACE:
                return transform, printed
            return overlaps.wannier90_transform(centres), centres
        middle = centres.mean(axis=0)
        if position_loss(stencil, centres - middle) >= SPOILING_LOSS:
            raise InputError(
                f"{self.inputs.name('mmn')}: the Wannier centres fill so much of this mesh's "
                "supercell that Wannier90's position matrix is spoiled; leave out --positions",
                "bad-centres",
            )
        self.cautions.append(
            "the crystal is so far from the origin, for this mesh, that Wannier90's position "
            "matrix is spoiled; its formula is taken about the middle of the crystal instead"
        )
        transform = overlaps.about(middle).wannier90_transform(centres - middle)
        np.einsum("cnn->nc", transform[0, 0, 0])[:] += middle
        return transform, centres
