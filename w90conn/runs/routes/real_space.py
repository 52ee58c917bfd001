"""This module builds the model from a printed H(R), with checked centres and images."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.facts import SPIN, Fact
from w90conn.formats.files import LIMITS
from w90conn.formats.npz import read_npz_system, system_files
from w90conn.formats.realspace import Hr, Tb, read_hr, read_r, read_tb
from w90conn.formats.seed import fingerprint
from w90conn.model.fields import is_point_like
from w90conn.model.images import ImageRule, covered_mesh, covers, fold, likely_mesh, on_mesh_points
from w90conn.model.model import Model
from w90conn.model.overlaps import choose_stencil
from w90conn.notes import warn
from w90conn.runs.centres.bonds import DECISIVE
from w90conn.runs.centres.branches import position_loss
from w90conn.runs.centres.choice import SoundCentres, find_centres
from w90conn.runs.centres.lists import GIVEN, HOPPINGS, Evidence
from w90conn.runs.inferred import AB_INITIO, NO_SIGN_OF_SPIN, Smoothness, smoothness_of_connection
from w90conn.runs.inputs import Crystal, Inputs, check_keywords
from w90conn.runs.routes.ab_initio import AbInitio
from w90conn.runs.routes.base import CENTRES_ONLY, SPOILING_LOSS, USE_OVERLAPS, Route, loss_cautions
from w90conn.runs.run import ABOUT_THE_ORIGIN, LEFT_OUT, NOT_IN_THE_FILES, Run
from w90conn.runs.setting import adopt_run_axes, align_atoms, check_label
from w90conn.runs.terms import (
    ERROR_MARK,
    NO_CRYSTAL_MARK,
    WEIGHT_MARK,
    RealSpaceTerms,
    images_are_applied,
    listed_images,
    wannier90_images,
    with_listed_images,
)

TERM_READERS: dict[str, Callable[[Path], Tb | Hr]]
TERM_READERS = {"hr": read_hr, "tb": read_tb, "npz": read_npz_system}
_WANNIER90_STAMP = re.compile(r"written on\s+\d+[a-z]{3}\d{4} at", re.IGNORECASE)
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
        other._sound = replace(self._sound, centres=centres, moved=True)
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
        branches = self._sound.branches
        stencil = branches.stencil if branches else choose_stencil(terms.lattice, mesh)
        return smoothness_of_connection(stencil, connection.reshape(-1, *transform.shape[3:]))

    def _centres_only_caution(self) -> str | None:
        if self._evidence.listed.kind == HOPPINGS:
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
            return None  # the orbitals of a tight-binding model are points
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
    def _sound(self) -> SoundCentres:
        sound = find_centres(self.inputs, read_real_space(self.inputs, self.source))
        if not sound.fact.rivals and (sites := sound.evidence.atoms):
            align_atoms(self.inputs, sound.centres, sites)
        return sound

    @property
    def _evidence(self) -> Evidence:
        return self._sound.evidence

    @cached_property
    def _loss(self) -> float:
        """Return the share of the off-diagonal r that the distance from the origin has cost."""
        position, sound = self.terms.position, self._sound
        if position is None or sound.branches is None or not self.terms.has_plain_differences:
            return 0.0
        largest = (np.abs(position).max(axis=(0, 1)) * (1 - np.eye(len(sound.centres)))).max()
        return (
            position_loss(sound.branches.stencil, sound.centres) if largest > _PRINTED_ZERO else 0.0
        )

    @cached_property
    def _odds_of_far(self) -> float:
        """Return how much better r suits a crystal whose centres all jumped alike, if that may be.

        Only atoms can rule that out for certain.
        """
        terms, branches = self.terms, self._sound.branches
        if terms.position is None or not (branches and self._loss) or len(self._evidence.sites):
            return 0.0
        transform = fold(terms.rvectors, terms.position, branches.mesh)
        return branches.odds_of_a_common_jump(transform, self._sound.centres)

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
        if sound.diagonal is not None and not self.terms.has_plain_differences:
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
                inputs, data.lattice, mesh, sound.centres, hamiltonian, evidence.images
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
            exported_empty_weight=data.exported_number(WEIGHT_MARK),
            known_theta_error=data.exported_number(ERROR_MARK),
            cautions=tuple(cautions),
            cell_from=data.lattice_kind and inputs.short_name(data.lattice_kind),
        )

    def _position_defect(self, positions: str, model: Model) -> str | None:
        if positions == "centres":
            return NOT_IN_THE_FILES if self.schemes == ["centres"] else LEFT_OUT
        if self.terms.has_plain_differences:
            # A matrix whose loss is unknown is worth no more than none.
            is_known = self._sound.branches and self._odds_of_far <= 1 / DECISIVE
            return ABOUT_THE_ORIGIN if is_known else NOT_IN_THE_FILES
        if self.terms.is_exported_run:
            defects = ABOUT_THE_ORIGIN, NOT_IN_THE_FILES
            return next((x for x in defects if x in self.terms.comment), None)
        return NOT_IN_THE_FILES if self.source == "npz" and is_point_like(model) else None

    def _on_mesh(self, terms: Array, mesh: Mesh) -> Array:
        """Fold the terms onto the cells of the mesh's supercell, and undo any jumps in r."""
        diagonal, transform = self._sound.diagonal, fold(self.terms.rvectors, terms, mesh)
        if diagonal is not None and terms.shape[1] > 1:
            repaired = np.fft.fftn(diagonal.reshape(*mesh, -1, 3), axes=(0, 1, 2), norm="forward")
            np.einsum("...cnn->...nc", transform[..., -3:, :, :])[:] = repaired
        return transform


def read_real_space(inputs: Inputs, kind: str) -> RealSpaceTerms:
    """Read H(R) and r(R), with the cell and the mesh that go with them."""
    check_keywords(inputs, kind)
    if kind == "npz" and inputs.has("npz"):
        files = system_files(inputs.seed.files["npz"].parent)
        inputs.fingerprints |= {str(path): fingerprint(path) for path in files}
    data = inputs.read(kind, TERM_READERS[kind], keep=False)
    rvectors, degeneracies, hamiltonian = data.rvectors, data.degeneracies, data.hamiltonian
    inputs.agree(kind, "win", "num_wann", hamiltonian.shape[-1], inputs.win.num_wann)
    if rvectors.any(axis=1).all():
        raise InputError(f"{inputs.name(kind)}: has no block for R = 0; write it again", "bad-file")
    hamiltonian /= degeneracies[:, None, None]
    terms = RealSpaceTerms(kind, np.eye(3), rvectors, degeneracies, hamiltonian, None, data.comment)
    if terms.missed_theta:
        warn(
            f"{inputs.name(kind)} was exported on too coarse a mesh: its θ is not the crystal's, "
            f"but is off by {terms.missed_theta}. Export it again, without --mesh"
        )

    if isinstance(data, Tb):
        inputs.agree_on_lattice(kind, "win", data.lattice, inputs.win.lattice)
        if inputs.has("structure"):
            inputs.turn("structure", inputs.crystal.lattice, kind, data.lattice)
        inputs.adopt_axes(kind, data.lattice)
        symbols, atoms = terms.exported_atoms
        if symbols and not inputs.has("structure"):
            inputs.crystal = Crystal(data.lattice, kind, symbols, atoms, kind)
    position = data.position if isinstance(data, Tb) else _position_beside(inputs, terms)
    if position is not None:
        position /= degeneracies[:, None, None, None]
    crystal, win, mesh = inputs.crystal, inputs.win, _mesh_of(inputs, terms)
    # Up to 4.0.1, transl_inv_full acts only in postw90. The later versions in which it acts on r(R)
    # write that with its images applied.
    is_applied = images_are_applied(inputs) or (win.write_ndegen_applied and not mesh)
    terms = replace(
        terms,
        lattice=terms.lattice if crystal.lattice is None else crystal.lattice,
        lattice_kind=crystal.lattice_kind,
        mesh=mesh,
        position=position,
        has_plain_differences=terms.from_wannier90 and not (win.transl_inv_full and is_applied),
    )
    check_label(inputs, terms)
    return replace(terms, lattice=adopt_run_axes(inputs, terms)) if kind == "hr" else terms


def _position_beside(inputs: Inputs, terms: RealSpaceTerms) -> Array | None:
    """Read the position matrix of ``_r.dat``, if it goes with this ``_hr.dat``."""
    if inputs.crystal.lattice is None:
        if inputs.has(GIVEN):
            raise InputError("--centres needs the cell too; give --structure FILE", "missing-file")
        return None
    if (r := inputs.read_if_sound("r", read_r, keep=False)) is None:
        return None
    inputs.agree("r", "hr", "num_wann", r.position.shape[-1], terms.n_wann)
    if np.array_equal(r.rvectors, terms.rvectors) and not terms.from_tbmodels:
        return r.position
    if terms.from_wannier90:
        raise inputs.mismatch("r", "hr", "the lattice vectors R")
    warn(
        f"{inputs.name('hr')} was rewritten by another program and {inputs.name('r')} was "
        "not, so its position matrix is not used"
    )
    return None


def _mesh_of(inputs: Inputs, data: RealSpaceTerms) -> Mesh | None:
    stated, degenerate = inputs.win.mp_grid, data.degeneracies.max() > 1
    if data.folded or images_are_applied(inputs):
        return None
    has_images = listed_images(inputs) is not None
    if stated is None:
        # A tight-binding model can fill a box of cells too, and must be left as it is.
        certain = degenerate or has_images or _WANNIER90_STAMP.search(data.comment)
        return covered_mesh(data.rvectors, data.degeneracies) if certain else None
    if covers(data.rvectors, data.degeneracies, stated):
        return stated if has_images or data.from_wannier90 else None
    if not degenerate:
        return None
    # Degeneracies that belong to no mesh: Wannier90 miscounted, or some R were deleted later.
    total, n_kpts = (1 / data.degeneracies).sum(), np.prod(stated, dtype=float)
    if covered_mesh(data.rvectors, data.degeneracies) is None and n_kpts <= LIMITS["k-points"]:
        if abs(total - n_kpts) < 1e-6:
            raise InputError(
                f"{inputs.name(data.kind)}: Wannier90 missed part of the Wigner–Seitz cell of this "
                "sheared mesh; raise ws_search_size and run it again, or use --source mmn",
                "unsupported-run",
            )
        if fold(data.rvectors, 1 / data.degeneracies, stated).max() < 1 + 1e-6:
            return stated
    raise inputs.mismatch(data.kind, "win", f"the mesh (mp_grid = {stated})")
