"""What every way from a run's files to a model has in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.facts import Fact, Reading
from w90conn.model.fields import is_point_like
from w90conn.model.images import ImageRule, Images
from w90conn.model.model import Model, completed_terms
from w90conn.model.positions.mesh_data import MeshData
from w90conn.runs.centres.check import Centres
from w90conn.runs.files.inputs import Inputs
from w90conn.runs.routes.ab_initio import AbInitio, gauge_file
from w90conn.runs.run import ABOUT_THE_ORIGIN, LEFT_OUT, NOT_IN_THE_FILES, FillingClues, Level, Run

# Of position_loss: at 1 Wannier90's position matrix is no better than none. A
# crystal around the origin on a 4³ mesh loses about 0.35.
POOR_LOSS, SPOILING_LOSS = 0.6, 1.0
USE_OVERLAPS = "keep the .mmn, .eig and .chk files and use --source mmn"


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
    def exported_count(self) -> int | None:
        """The number of occupied bands, if an exported file states it."""
        return None

    @property
    def mesh_data(self) -> MeshData | None:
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

    def build(self, positions: str | None, rule: ImageRule) -> Run:
        """With these positions, or else the best. Its spin is not yet known."""
        if positions and positions not in self.schemes:
            raise self._no_such_positions(positions)
        inputs, chosen, self.cautions = self.inputs, positions or self.schemes[0], []
        rule = replace(rule, always_wannier90=positions == "wannier90")
        model, images = self._assemble(chosen, rule)
        if chosen == "centres" and (caution := self._centres_only_caution()):
            self.cautions.append(caution)
        return Run(
            model=replace(
                model, symbols=inputs.crystal.symbols, atoms_cart=inputs.crystal.atoms_cart
            ),
            kind=self.kind,
            centres=self.centres,
            filling_clues=self._filling_clues(),
            mesh=self.mesh,
            mesh_data=self.mesh_data,
            images=images,
            position_defect=self._position_defect(chosen, model),
            position_choices=tuple(self.schemes),
            cautions=(*inputs.cautions, *self.cautions),
            kpoint_path=tuple(inputs.win.kpoint_path or ()),
            name=inputs.seed.name,
            source=self.source,
            positions=chosen,
            cell_from=self.cell_from,
            seed=inputs.seed,
            files=dict(inputs.fingerprints),
        )

    def _position_defect(self, positions: str, model: Model) -> str | None:
        if positions == "centres":
            return NOT_IN_THE_FILES if self.schemes == ["centres"] else LEFT_OUT
        if positions == "wannier90" and self.differences_about_origin:
            return ABOUT_THE_ORIGIN
        return NOT_IN_THE_FILES if self.source == "npz" and is_point_like(model) else None

    def _filling_clues(self) -> FillingClues:
        inputs, win, wt = self.inputs, self.inputs.win, self.inputs.wt
        levels = {
            "fermi_energy": win.fermi_energy,
            "wt.in's E_FERMI": wt.fermi_energy if wt else None,
        }
        counts = {
            "wt.in's NumOccupied": wt.occupied_in_file if wt else None,
            "num_valence_bands": win.num_valence_bands,
        }
        return FillingClues(
            exported_count=self.exported_count,
            levels=tuple(Level(x, keyword) for keyword, x in levels.items() if x is not None),
            counts=tuple(Reading(n, keyword) for keyword, n in counts.items() if n),
            disentangled=self.disentangles,
            frozen_max=inputs.frozen_max,
            # wt.in lists only the atoms that have projectors.
            projections=None if inputs.crystal.atoms_kind == "wt" else inputs.projections,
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
        *,
        is_own: bool = False,
    ) -> Model:
        """``is_own`` says that nothing else holds the two arrays of terms."""
        given = position, centres if position is None else None
        try:
            return Model(*completed_terms(lattice, rvectors, hamiltonian, *given, overwrite=is_own))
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
