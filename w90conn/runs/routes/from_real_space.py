"""The model from ``_tb.dat`` or ``_hr.dat``, with checked centres and their images."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.facts import Fact
from w90conn.model.images import ImageRule, Images, fold, likely_mesh, on_mesh_points
from w90conn.model.model import Model
from w90conn.model.positions.stencil import choose_stencil
from w90conn.runs.centres.branches import position_loss
from w90conn.runs.centres.check import Centres, SoundCentres, sound_centres
from w90conn.runs.centres.evidence import Evidence
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.runs.facts.smoothness import Smoothness, smoothness_of_connection
from w90conn.runs.files.listed_images import (
    images_are_applied,
    listed_images,
    lists_these,
    spread_by_wsvec,
    wannier90_images,
)
from w90conn.runs.files.terms import HOPPINGS, NO_CRYSTAL_MARK, RealSpaceTerms
from w90conn.runs.routes.ab_initio import AbInitio
from w90conn.runs.routes.base import SPOILING_LOSS, USE_OVERLAPS, Route
from w90conn.runs.routes.real_space import read_real_space

_PRINTED_ZERO = 1e-5  # Å; an off-diagonal r below this is that of point-like orbitals


class RealSpaceRoute(Route):
    """The routes tb, hr and npz."""

    @cached_property
    def terms(self) -> RealSpaceTerms:
        return read_real_space(self.inputs, self.source)

    @property
    def schemes(self) -> list[str]:
        usable = self.terms.position is not None and not self._spoiled
        return ["wannier90", "centres"] if usable else ["centres"]

    @property
    def cell_from(self) -> str | None:
        return self.terms.lattice_kind and self.inputs.short_name(self.terms.lattice_kind)

    @property
    def centres(self) -> Centres:
        return self._sound.fact

    @property
    def kind(self) -> Fact[str]:
        return self._evidence.kind

    def with_centres(self, centres: Array) -> RealSpaceRoute:
        """The same H(R), with point-like functions at these centres."""
        other = RealSpaceRoute(self.inputs, self.source)
        other.terms = self.terms
        other._sound = replace(self._sound, centres=centres, moved=True)
        return other

    def full_smoothness(self) -> Smoothness | None:
        """Of the Wannier gauge with all bands filled; None if these files cannot show it."""
        terms = self.terms
        if NO_CRYSTAL_MARK in terms.comment:
            return Smoothness(False, "the run that it was exported from showed none")
        if not self.kind.may_be(AB_INITIO) or "wannier90" not in self.schemes:
            return None
        assert terms.position is not None
        mesh = self.mesh or likely_mesh(terms.rvectors)
        transform = self._on_mesh(terms.position, mesh)
        connection = on_mesh_points(transform)
        stencil = self._sound.stencil or choose_stencil(terms.lattice, mesh)
        return smoothness_of_connection(stencil, connection.reshape(-1, *transform.shape[3:]))

    @property
    def mesh(self) -> Mesh | None:
        return self._evidence.mesh

    @property
    def differences_about_origin(self) -> bool:
        return self._evidence.has_plain_differences

    @property
    def exported_count(self) -> int | None:
        return self.terms.n_occupied

    def _centres_only_caution(self) -> str | None:
        if self.terms.centres_kind == HOPPINGS:
            return (
                "the Wannier centres are unknown, and are taken from the hoppings. That suits only "
                f"a θ that symmetry fixes at 0 or π; give {self.centres.question.flags}"
            )
        if self._spoiled:
            return (
                f"{self._spoiled}, so only the centres are used. A θ that no symmetry quantises is "
                f"only rough, and can be off by tens of percent; {USE_OVERLAPS}"
            )
        if self.terms.position is not None:
            return super()._centres_only_caution()
        if not self.kind.may_be(AB_INITIO):
            return None  # the orbitals of a typed model are points
        return f"{super()._centres_only_caution()}; set 'write_tb = true', or keep the .mmn file"

    def _check_against_printed(self, data: AbInitio) -> None:
        terms = self.terms
        data.check_hamiltonian(self.source, terms.rvectors, terms.degeneracies, terms.hamiltonian)

    def _no_such_positions(self, positions: str) -> InputError:
        if positions != "wannier90":
            return super()._no_such_positions(positions)
        if self._spoiled:
            message = f"{self._spoiled}; {USE_OVERLAPS}, or use --positions centres"
            return InputError(message, "bad-centres")
        return self.inputs.missing("r")

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence(self.inputs, self.terms)

    @cached_property
    def _sound(self) -> SoundCentres:
        return sound_centres(self._evidence)

    @cached_property
    def _loss(self) -> float:
        """What the distance from the origin costs the printed off-diagonal elements."""
        position, sound = self.terms.position, self._sound
        if position is None or sound.stencil is None or not self.differences_about_origin:
            return 0.0
        largest = (np.abs(position).max(axis=(0, 1)) * (1 - np.eye(len(sound.centres)))).max()
        return position_loss(sound.stencil, sound.centres) if largest > _PRINTED_ZERO else 0.0

    @cached_property
    def _spoiled(self) -> str | None:
        """Why the printed position matrix cannot be used, if there is one and it cannot."""
        terms, sound = self.terms, self._sound
        if terms.position is None:
            return None
        matrix = (
            f"{self.inputs.name('r' if terms.kind == 'hr' else terms.kind)}: the position matrix"
        )
        if sound.moved:
            return f"{matrix} has its functions in other cells than H(R)"
        if sound.diagonal is not None and not self.differences_about_origin:
            return f"{matrix} was taken about centres that had jumped"
        if self._loss >= SPOILING_LOSS:
            return (
                f"{matrix} is spoiled, because the Wannier centres are far from the origin for "
                "this mesh"
            )
        return None

    def _assemble(self, positions: str, rule: ImageRule) -> tuple[Model, Images | None]:
        data, sound = self.terms, self._sound
        terms, images = data.hamiltonian[:, None], None
        if positions == "wannier90" and data.position is not None:
            terms = np.concatenate([terms, data.position], axis=1)
            self._caution_if_poor(self._loss)
        # Any images that are in the terms already were chosen for the centres before a jump.
        if mesh := data.mesh or (self._evidence.mesh if sound.diagonal is not None else None):
            transform = self._on_mesh(terms, mesh)
            atoms = self.inputs.crystal.atoms_cart
            images = rule.own_choice(data.lattice, mesh, sound.centres, atoms, positions)
            images = images or wannier90_images(
                self.inputs,
                data.lattice,
                mesh,
                sound.centres,
                transform[..., 0, :, :],
                self._evidence.listed_images,
            )
            rvectors, terms = images.rvectors, images.unfold(transform)
        else:
            rvectors, terms = self._without_a_mesh(terms)
        position = terms[:, 1:] if terms.shape[1] > 1 else None
        return self._model(data.lattice, rvectors, terms[:, 0], position, sound.centres), images

    def _on_mesh(self, terms: Array, mesh: Mesh) -> Array:
        """The terms on the cells of the mesh's supercell, with any jumps undone."""
        diagonal, transform = self._sound.diagonal, fold(self.terms.rvectors, terms, mesh)
        if diagonal is not None and terms.shape[1] > 1:
            repaired = np.fft.fftn(diagonal.reshape(*mesh, -1, 3), axes=(0, 1, 2), norm="forward")
            np.einsum("...cnn->...nc", transform[..., -3:, :, :])[:] = repaired
        return transform

    def _without_a_mesh(self, terms: Array) -> tuple[Array, Array]:
        inputs, data = self.inputs, self.terms
        if data.folded or data.has_images or images_are_applied(inputs):
            return data.rvectors, terms
        wsvec = listed_images(inputs)
        if wsvec and not data.from_wannier90 and not lists_these(wsvec, data.rvectors):
            return data.rvectors, terms  # the program that rewrote H(R) has applied them
        if wsvec and wsvec.use_ws_distance:
            return spread_by_wsvec(inputs, self.source, wsvec, data.rvectors, terms)
        lacks_images = inputs.win.use_ws_distance and not inputs.win.write_ndegen_applied
        if data.from_wannier90 and not wsvec and lacks_images:
            self.cautions.append(
                f"no Wigner–Seitz images: there is no {inputs.name('wsvec')}, and no matching "
                f"mp_grid in {inputs.name('win')} to compute them from. A θ that no symmetry "
                "quantises can be off by tens of percent"
            )
        return data.rvectors, terms
