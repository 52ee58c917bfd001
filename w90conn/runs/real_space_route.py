"""The model from ``_tb.dat`` or ``_hr.dat``, with checked centres and their images."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from w90conn.arrays import Array, Mesh, format_mesh
from w90conn.errors import InputError
from w90conn.model.branches import position_loss
from w90conn.model.images import Images, fold
from w90conn.model.model import Model
from w90conn.notes import warn
from w90conn.runs.abinitio import AbInitio
from w90conn.runs.centres import SoundCentres, sound_centres
from w90conn.runs.evidence import Evidence
from w90conn.runs.images import (
    images_are_applied,
    listed_images,
    lists_these,
    spread_by_wsvec,
    wannier90_images,
)
from w90conn.runs.listed import HOPPINGS
from w90conn.runs.real_space import RealSpaceTerms, read_real_space
from w90conn.runs.route import SPOILING_LOSS, USE_OVERLAPS, ImageRule, Origins, Route, warn_if_poor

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
    def origins(self) -> Origins:
        terms, name = self.terms, self.inputs.short_name
        centres = "the hoppings" if terms.centres_kind == HOPPINGS else name(terms.centres_kind)
        if terms.on_atoms:
            centres = (
                f"the {'projectors' if terms.centres_kind == 'wt' else 'projections'} in {centres}"
            )
        return Origins(terms.lattice_kind and name(terms.lattice_kind), centres)

    @property
    def mesh(self) -> Mesh | None:
        return self._evidence.mesh

    @property
    def differences_about_origin(self) -> bool:
        return self.terms.from_wannier90 and not self.inputs.win.transl_inv_full

    @property
    def is_exact(self) -> bool:
        terms = self.terms
        own = self.is_typed and not (terms.from_tbmodels and self.inputs.has("centres"))
        return (terms.folded or own) and terms.centres_kind != HOPPINGS

    @property
    def is_typed(self) -> bool:
        terms = self.terms
        return not (terms.folded or terms.from_ab_initio or self._evidence.mesh)

    @property
    def stated_occupied(self) -> int | None:
        return self.terms.n_occupied

    def centres_only_warning(self) -> str:
        if self.terms.lattice_kind is None:
            return (
                "the cell is unknown, and the positions of the functions are taken from the "
                "hoppings. That tells θ = 0 from π, but leaves the sign and the size of any other "
                "θ unknown; give --structure FILE for the cell, and --centres FILE"
            )
        if self.terms.centres_kind == HOPPINGS:
            return (
                "the Wannier centres are unknown, and are taken from the hoppings. That tells "
                "θ = 0 from π, but any other θ is only rough; give the centres with --centres FILE"
            )
        if self._spoiled:
            return (
                f"{self._spoiled}, so only the centres are used. θ = 0 or π stays right, but any "
                f"other θ is only rough, and can be off by tens of percent; {USE_OVERLAPS}"
            )
        remedy = "; set 'write_tb = true', or keep the .mmn file" * (self.terms.position is None)
        return super().centres_only_warning() + remedy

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
        terms, sound, win = self.terms, self._sound, self.inputs.win
        if terms.position is None:
            return None
        matrix = f"{self.inputs.name(terms.centres_kind)}: the position matrix"
        if sound.moved:
            return f"{matrix} has its functions in other cells than H(R)"
        if sound.diagonal is not None and (win.transl_inv_full or not terms.from_wannier90):
            return f"{matrix} was taken about centres that had jumped"
        if win.transl_inv_full and win.use_ws_distance and not images_are_applied(self.inputs):
            return f"{matrix} of 'transl_inv_full = true' needs 'write_ndegen_applied = true'"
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
            warn_if_poor(self._loss)
        # Any images that are in the terms already were chosen for the centres before a jump.
        if mesh := data.mesh or (self._evidence.mesh if sound.diagonal is not None else None):
            transform = self._on_mesh(terms, mesh)
            images = rule.own_choice(data.lattice, mesh, sound.centres, positions)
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
        inputs, diagonal = self.inputs, self._sound.diagonal
        transform = fold(self.terms.rvectors, terms, mesh)
        if diagonal is not None and terms.shape[1] > 1:
            repaired = np.fft.fftn(diagonal.reshape(*mesh, -1, 3), axes=(0, 1, 2), norm="forward")
            np.einsum("...cnn->...nc", transform[..., 1:, :, :])[:] = repaired
        if not (listed_images(inputs) or inputs.win.mp_grid):
            warn(
                "no Wigner–Seitz images are listed, so they were computed for the "
                f"{format_mesh(mesh)} mesh that the lattice vectors of "
                f"{inputs.name(self.source)} show"
            )
        return transform

    def _without_a_mesh(self, terms: Array) -> tuple[Array, Array]:
        inputs, data = self.inputs, self.terms
        if data.folded or data.has_images or images_are_applied(inputs):
            return data.rvectors, terms
        wsvec = listed_images(inputs)
        if wsvec and not data.from_wannier90 and not lists_these(wsvec, data.rvectors):
            warn(
                f"{inputs.name(data.kind)} was rewritten by another program, so "
                f"{inputs.name('wsvec')} no longer applies to it, and is not used"
            )
        elif wsvec and wsvec.use_ws_distance:
            return spread_by_wsvec(inputs, self.source, wsvec, data.rvectors, terms)
        elif data.from_wannier90 and not wsvec and inputs.win.use_ws_distance:
            warn(
                f"no Wigner–Seitz images: there is no {inputs.name('wsvec')}, and no matching "
                f"mp_grid in {inputs.name('win')} to compute them from. A θ that no symmetry "
                "quantises can be off by tens of percent"
            )
        return data.rvectors, terms
