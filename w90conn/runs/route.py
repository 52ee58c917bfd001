"""What every way from a run's files to a model has in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.facts import Fact
from w90conn.model.images import Images, nearest_images
from w90conn.model.model import Model
from w90conn.runs.abinitio import AbInitio, gauge_file
from w90conn.runs.centres import Centres
from w90conn.runs.inputs import Inputs
from w90conn.runs.smoothness import Smoothness

# Shared images stay sensible while no centre has moved further than this from the rest, in Å.
_SAME_CENTRES = 0.75
# Of model.branches.position_loss: at 1 Wannier90's position matrix is no better than none. A
# crystal around the origin on a 4³ mesh loses about 0.35.
POOR_LOSS, SPOILING_LOSS = 0.6, 1.0
USE_OVERLAPS = "keep the .mmn, .eig and .chk files and use --source mmn"


@dataclass(frozen=True)
class ImageRule:
    """How to choose images. ``shared`` ones are taken if they suit the model.

    Ties are settled within ``tolerance``. Wannier90's own position matrix keeps Wannier90's
    images instead, unless ``always_tolerant``.
    """

    tolerance: float
    shared: Images | None = None
    always_tolerant: bool = False

    def own_choice(
        self, lattice: Array, mesh: Mesh, centres: Array, positions: str
    ) -> Images | None:
        """The images, or None where Wannier90's are to be used."""
        shared = self.shared
        if shared and shared.mesh == mesh and shared.centres.shape == centres.shape:
            moves = centres - shared.centres
            if np.linalg.norm(moves - moves.mean(axis=0), axis=1).max() < _SAME_CENTRES:
                return shared
        if positions == "wannier90" and not self.always_tolerant:
            return None
        return nearest_images(lattice, mesh, centres, self.tolerance)


class Route(ABC):
    """One way through the files: ``source`` is mmn, tb, hr, amn or npz."""

    def __init__(self, inputs: Inputs, source: str) -> None:
        self.inputs, self.source = inputs, source
        # What is poor about the positions of the model that was built last.
        self.cautions: list[str] = []

    @property
    @abstractmethod
    def schemes(self) -> list[str]:
        """The position schemes of this route, best first."""

    @property
    @abstractmethod
    def cell_from(self) -> str | None:
        """The file with the cell; None if the cell is unknown."""

    @property
    @abstractmethod
    def centres(self) -> Centres: ...

    @property
    @abstractmethod
    def kind(self) -> Fact[str]:
        """Typed, ab initio or exported."""

    @abstractmethod
    def smoothness(self, n_occupied: int) -> Smoothness | None:
        """Of the Wannier gauge; None if these files cannot show it."""

    @property
    @abstractmethod
    def mesh(self) -> Mesh | None:
        """The ab initio mesh, if it is known."""

    @property
    def differences_about_origin(self) -> bool:
        """Whether the scheme called wannier90 is Wannier90's usual one on this route."""
        return True

    @property
    def disentangles(self) -> bool:
        """Whether the functions were chosen from more bands than there are functions."""
        return self.inputs.win.disentangles

    @property
    def stated_occupied(self) -> int | None:
        """The number of occupied bands, if an exported file states it."""
        return None

    @property
    def has_overlaps(self) -> bool:
        """Whether ``ab_initio.overlaps`` can be had, on this route or beside it."""
        return self.source == "amn" or bool(
            self.inputs.has("eig", "mmn") and gauge_file(self.inputs)
        )

    @cached_property
    def ab_initio(self) -> AbInitio:
        """The gauge on the ab initio mesh, checked against any H(R) that the run printed."""
        inputs = self.inputs
        if self.source == "amn":
            return AbInitio(inputs, "amn")
        origin = gauge_file(inputs)
        if origin is None:
            raise inputs.missing(
                ("u_dis" if inputs.has("win") else "win") if inputs.has("u") else "chk"
            )
        data = AbInitio(inputs, origin)
        self._check_against_printed(data)
        return data

    def build(self, positions: str | None, rule: ImageRule) -> tuple[Model, str, Images | None]:
        """The model with these positions or else the best, their name, and the images."""
        if positions and positions not in self.schemes:
            raise self._no_such_positions(positions)
        chosen, self.cautions = positions or self.schemes[0], []
        model, images = self._assemble(chosen, rule)
        if chosen == "centres" and (caution := self._centres_only_caution()):
            self.cautions.append(caution)
        crystal = self.inputs.crystal
        return (
            replace(model, symbols=crystal.symbols, atoms_cart=crystal.atoms_cart),
            chosen,
            images,
        )

    def _centres_only_caution(self) -> str | None:
        return (
            "the position matrix is taken as the Wannier centres alone, so a θ that no symmetry "
            "quantises is only rough"
        )

    @abstractmethod
    def _assemble(self, positions: str, rule: ImageRule) -> tuple[Model, Images | None]: ...

    @abstractmethod
    def _check_against_printed(self, data: AbInitio) -> None: ...

    def _no_such_positions(self, positions: str) -> InputError:
        return InputError(
            f"{self.inputs.name(self.source)}: {positions} positions need the overlaps; "
            f"{USE_OVERLAPS}, or leave out --positions",
            "missing-file",
        )

    def _model(
        self,
        lattice: Array,
        rvectors: Array,
        hamiltonian: Array,
        position: Array | None,
        centres: Array,
    ) -> Model:
        given = {"centres": centres} if position is None else {"position": position}
        try:
            return Model.from_arrays(lattice, rvectors, hamiltonian, **given)
        except InputError as error:
            name = self.inputs.name(self.source)
            raise InputError(f"{name}: {error}; write it again", "bad-file") from None

    def _caution_if_poor(self, loss: float) -> None:
        if loss > POOR_LOSS:
            self.cautions.append(
                "the crystal reaches so far from the origin, for this mesh, that Wannier90's "
                f"position matrix has lost about {loss:.0%} of its off-diagonal part; "
                f"{USE_OVERLAPS}, without --positions"
            )
