"""This module builds the model from ``_tb.dat`` or ``_hr.dat``, with checked centres and images."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.facts import SPIN, Fact
from w90conn.model.fields import is_point_like
from w90conn.model.images import ImageRule, fold, likely_mesh, on_mesh_points
from w90conn.model.model import Model
from w90conn.model.positions.stencil import choose_stencil
from w90conn.runs.centres.atoms import align_atoms
from w90conn.runs.centres.bonds import DECISIVE
from w90conn.runs.centres.branches import Branches, position_loss
from w90conn.runs.centres.check import SoundCentres, disputed_centres, sound_centres
from w90conn.runs.centres.evidence import Disputed, Evidence
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.runs.facts.smoothness import Smoothness, smoothness_of_connection
from w90conn.runs.facts.spin import NO_SIGN_OF_SPIN
from w90conn.runs.files.listed_images import wannier90_images, with_listed_images
from w90conn.runs.files.terms import HOPPINGS, NO_CRYSTAL_MARK, RealSpaceTerms
from w90conn.runs.routes.ab_initio import AbInitio
from w90conn.runs.routes.base import CENTRES_ONLY, SPOILING_LOSS, USE_OVERLAPS, Route, loss_cautions
from w90conn.runs.routes.real_space import read_real_space, without_centres
from w90conn.runs.run import ABOUT_THE_ORIGIN, LEFT_OUT, NOT_IN_THE_FILES, Run

_PRINTED_ZERO = 1e-5  # Å; an off-diagonal r below this is that of point-like orbitals
_MAY_BE_FAR = (
    "no file lists the atoms, so the crystal may lie far from the origin, where all its centres "
    "jump alike and the position matrix is spoiled; put the run's .win file beside the others"
)


class RealSpaceRoute(Route):
    """This builds the model from a printed H(R), for the sources tb, hr and npz."""

    @property
    def terms(self) -> RealSpaceTerms:
        return self._evidence.terms

    @property
    def schemes(self) -> list[str]:
        usable = self.terms.position is not None and not self._spoiled
        return ["wannier90", "centres"] if usable else ["centres"]

    def with_centres(self, centres: Array) -> RealSpaceRoute:
        """Return a route with the same H(R), but with point-like functions at these centres."""
        other = RealSpaceRoute(self.inputs, self.source)
        other._checked = self._evidence, replace(self._sound, centres=centres, moved=True)
        return other

    def full_smoothness(self) -> Smoothness | None:
        """Judge the Wannier gauge with all bands filled, or return None if these files cannot."""
        terms = self.terms
        if NO_CRYSTAL_MARK in terms.comment:
            return Smoothness(False, "the run that it was exported from showed none")
        if (
            terms.folded
            or not self._evidence.kind.may_be(AB_INITIO)
            or "wannier90" not in self.schemes
        ):
            return None
        assert terms.position is not None
        mesh = self._evidence.mesh or likely_mesh(terms.rvectors)
        transform = self._on_mesh(terms.position, mesh)
        connection = on_mesh_points(transform)
        stencil = self._sound.stencil or choose_stencil(terms.lattice, mesh)
        return smoothness_of_connection(stencil, connection.reshape(-1, *transform.shape[3:]))

    def _centres_only_caution(self) -> str | None:
        if self.terms.centres_kind == HOPPINGS:
            return (
                "the Wannier centres are unknown, and are taken from the hoppings. That suits only "
                f"a θ that symmetry fixes at 0 or π; give {self._sound.fact.question.flags}"
            )
        if self._spoiled:
            return (
                f"{self._spoiled}, so only the centres are used. A θ that no symmetry quantises is "
                f"only rough, and can be off by tens of percent; {USE_OVERLAPS}"
            )
        if self.terms.position is not None:
            return CENTRES_ONLY
        if not self._evidence.kind.may_be(AB_INITIO):
            return None  # the orbitals of a typed model are points
        return f"{CENTRES_ONLY}; set 'write_tb = true', or keep the .mmn file"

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
    def _checked(self) -> tuple[Evidence, SoundCentres]:
        """Read and check the centres. If they are disputed, go on as if there were none."""
        inputs = self.inputs
        evidence = Evidence(inputs, read_real_space(inputs, self.source))
        try:
            sound = sound_centres(evidence)
        except Disputed as problem:
            bare = Evidence(inputs, without_centres(inputs, evidence.terms))
            return bare, disputed_centres(evidence, str(problem), bare)
        align_atoms(evidence, sound.fact)
        return evidence, sound

    @property
    def _evidence(self) -> Evidence:
        return self._checked[0]

    @property
    def _sound(self) -> SoundCentres:
        return self._checked[1]

    @cached_property
    def _loss(self) -> float:
        """Return the share of the off-diagonal r that the distance from the origin has cost."""
        position, sound = self.terms.position, self._sound
        if position is None or sound.stencil is None or not self._evidence.has_plain_differences:
            return 0.0
        largest = (np.abs(position).max(axis=(0, 1)) * (1 - np.eye(len(sound.centres)))).max()
        return position_loss(sound.stencil, sound.centres) if largest > _PRINTED_ZERO else 0.0

    @cached_property
    def _odds_of_far(self) -> float:
        """Return how much better r suits a crystal whose centres all jumped alike, if that may be.

        Only atoms can rule that out for certain.
        """
        terms, sound = self.terms, self._sound
        if (
            terms.position is None
            or not (sound.stencil and self._loss)
            or len(self._evidence.sites)
        ):
            return 0.0
        transform = fold(terms.rvectors, terms.position, sound.stencil.mesh)
        return Branches(terms.lattice, sound.stencil).odds_of_a_common_jump(
            transform, sound.centres
        )

    @cached_property
    def _spoiled(self) -> str | None:
        """Say why the printed position matrix cannot be used, if there is one and it cannot."""
        terms, sound = self.terms, self._sound
        if terms.position is None:
            return None
        name = self.inputs.name("r" if terms.kind == "hr" else terms.kind)
        matrix = f"{name}: the position matrix"
        if sound.moved:
            return f"{matrix} has its functions in other cells than H(R)"
        if sound.diagonal is not None and not self._evidence.has_plain_differences:
            return f"{matrix} was taken about centres that had jumped"
        if self._loss >= SPOILING_LOSS or self._odds_of_far > DECISIVE:
            return (
                f"{matrix} is spoiled, because the Wannier centres are far from the origin for "
                "this mesh"
            )
        return None

    def _assemble(self, positions: str, rule: ImageRule) -> Run:
        inputs, data, evidence, sound = self.inputs, self.terms, self._evidence, self._sound
        terms, images = data.hamiltonian[:, None], None
        cautions: list[str] = []
        if positions == "wannier90" and data.position is not None:
            terms = np.concatenate([terms, data.position], axis=1)
            cautions += (
                [_MAY_BE_FAR] if self._odds_of_far > 1 / DECISIVE else loss_cautions(self._loss)
            )
        # Any images that are in the terms already were chosen for the centres before a jump.
        if mesh := data.mesh or (evidence.mesh if sound.diagonal is not None else None):
            transform = self._on_mesh(terms, mesh)
            hamiltonian, atoms = transform[..., 0, :, :], inputs.crystal.atoms_cart
            images = rule.own_choice(data.lattice, mesh, sound.centres, atoms, positions)
            images = images or wannier90_images(
                inputs, data.lattice, mesh, sound.centres, hamiltonian, evidence.listed_images
            )
            rvectors, terms = images.rvectors, images.unfold(transform)
        else:
            rvectors, terms = with_listed_images(inputs, data, terms, cautions)
        position = terms[:, 1:] if terms.shape[1] > 1 else None
        model = self._model(data.lattice, rvectors, terms[:, 0], position, sound.centres)
        if positions == "centres" and (caution := self._centres_only_caution()):
            cautions.append(caution)
        return Run(
            model=model,
            kind=evidence.kind,
            centres=sound.fact,
            filling_clues=self._filling_clues(inputs.win.disentangles, data.n_occupied),
            mesh=data.exported_mesh or evidence.mesh,
            spin=Fact.known(SPIN, spin, "the header")
            if (spin := data.exported_spin)
            else NO_SIGN_OF_SPIN,
            images=images,
            position_defect=self._position_defect(positions, model),
            cautions=tuple(cautions),
            cell_from=data.lattice_kind and inputs.short_name(data.lattice_kind),
        )

    def _position_defect(self, positions: str, model: Model) -> str | None:
        if positions == "centres":
            return NOT_IN_THE_FILES if self.schemes == ["centres"] else LEFT_OUT
        if self._evidence.has_plain_differences:
            # A matrix whose loss is unknown is worth no more than none.
            is_known = self._sound.stencil and self._odds_of_far <= 1 / DECISIVE
            return ABOUT_THE_ORIGIN if is_known else NOT_IN_THE_FILES
        may_have_none = self.source == "npz" or self.terms.exported_mesh
        return NOT_IN_THE_FILES if may_have_none and is_point_like(model) else None

    def _on_mesh(self, terms: Array, mesh: Mesh) -> Array:
        """Fold the terms onto the cells of the mesh's supercell, and undo any jumps in r."""
        diagonal, transform = self._sound.diagonal, fold(self.terms.rvectors, terms, mesh)
        if diagonal is not None and terms.shape[1] > 1:
            repaired = np.fft.fftn(diagonal.reshape(*mesh, -1, 3), axes=(0, 1, 2), norm="forward")
            np.einsum("...cnn->...nc", transform[..., -3:, :, :])[:] = repaired
        return transform
