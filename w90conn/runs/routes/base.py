"""This module holds what every route from a run's files to a model has in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.facts import Reading
from w90conn.model.images import ImageRule
from w90conn.model.model import Model
from w90conn.model.terms import completed_terms
from w90conn.runs.inputs import Inputs
from w90conn.runs.routes.ab_initio import AbInitio, gauge_file
from w90conn.runs.run import FillingClues, Level, Run

# Of position_loss: at 1 Wannier90's position matrix is no better than none. A
# crystal around the origin on a 4³ mesh loses about 0.35.
POOR_LOSS, SPOILING_LOSS = 0.6, 1.0
USE_OVERLAPS = "keep the .mmn, .eig and .chk files and use --source mmn"
CENTRES_ONLY = (
    "the position matrix is taken as the Wannier centres alone, so a θ that no symmetry "
    "quantises is only rough"
)


class Route(ABC):
    """A route builds a model from one set of files: ``source`` is mmn, tb, hr, amn or npz."""

    def __init__(self, inputs: Inputs, source: str) -> None:
        self.inputs, self.source = inputs, source

    @property
    @abstractmethod
    def schemes(self) -> list[str]:
        """List the position schemes that these files allow, best first."""

    @property
    def has_overlaps(self) -> bool:
        """Tell whether the folder has the overlaps and a gauge, even if this route uses neither."""
        inputs = self.inputs
        return self.source == "amn" or bool(inputs.has("eig", "mmn") and gauge_file(inputs))

    @cached_property
    def ab_initio(self) -> AbInitio:
        """Read the gauge on the ab initio mesh, and check it against any printed H(R)."""
        inputs = self.inputs
        if self.source == "amn":
            return AbInitio(inputs, "amn")
        if (origin := gauge_file(inputs)) is None:
            beside_u = "u_dis" if inputs.has("win") else "win"
            raise inputs.missing(beside_u if inputs.has("u") or inputs.has("v") else "chk")
        data = AbInitio(inputs, origin)
        self._check_against_printed(data)
        return data

    def build(self, positions: str | None, rule: ImageRule) -> Run:
        """Build the run with these positions, or else the best ones. Its spin is found later."""
        if positions and positions not in self.schemes:
            raise self._no_such_positions(positions)
        inputs, chosen = self.inputs, positions or self.schemes[0]
        run = self._assemble(chosen, replace(rule, always_wannier90=positions == "wannier90"))
        crystal = inputs.crystal
        return replace(
            run,
            model=replace(run.model, symbols=crystal.symbols, atoms_cart=crystal.atoms_cart),
            position_choices=tuple(self.schemes),
            cautions=(*inputs.cautions, *run.cautions),
            kpoint_path=tuple(inputs.win.kpoint_path or ()),
            name=inputs.seed.name,
            source=self.source,
            positions=chosen,
            seed=inputs.seed,
            files=dict(inputs.fingerprints),
        )

    def _filling_clues(self, disentangled: bool, exported_count: int | None = None) -> FillingClues:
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
            sure_count=Reading(exported_count, "the header of the exported file")
            if exported_count
            else None,
            levels=tuple(Level(x, keyword) for keyword, x in levels.items() if x is not None),
            counts=tuple(Reading(n, keyword) for keyword, n in counts.items() if n),
            disentangled=disentangled,
            frozen_max=inputs.frozen_max,
            # wt.in lists only the atoms that have projectors.
            projections=None if inputs.crystal.atoms_kind == "wt" else inputs.projections,
        )

    @abstractmethod
    def _assemble(self, positions: str, rule: ImageRule) -> Run:
        """Build the model, and fill in the fields of the run that differ between routes."""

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
        """Make the model, and overwrite the arrays if ``is_own`` says that nobody needs them."""
        given = position, centres if position is None else None
        try:
            return Model(*completed_terms(lattice, rvectors, hamiltonian, *given, overwrite=is_own))
        except InputError as error:
            name = self.inputs.name(self.source)
            raise InputError(f"{name}: {error}; write it again", "bad-file") from None


def loss_cautions(loss: float) -> tuple[str, ...]:
    """Return a warning if Wannier90's position matrix has lost much of its off-diagonal part."""
    caution = (
        "the crystal reaches so far from the origin, for this mesh, that Wannier90's position "
        f"matrix has lost about {loss:.0%} of its off-diagonal part; {USE_OVERLAPS}, without "
        "--positions"
    )
    return (caution,) if loss > POOR_LOSS else ()
