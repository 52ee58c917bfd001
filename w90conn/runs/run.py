"""A model with all that the rest of the program may know of the files behind it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from w90conn.arrays import Mesh
from w90conn.facts import CENTRES, MODEL_KIND, Fact, Reading
from w90conn.formats.projections import Projection
from w90conn.formats.seed import Seed
from w90conn.formats.win import PathSegment
from w90conn.formats.wt import WtFields, WtFilm
from w90conn.model.changes.record import Changes
from w90conn.model.images import Images
from w90conn.model.model import Model
from w90conn.model.positions.mesh_data import MeshData
from w90conn.runs.centres.check import Centres
from w90conn.runs.facts.kind import AB_INITIO, TYPED
from w90conn.runs.facts.smoothness import Smoothness
from w90conn.runs.facts.spin import NO_SIGN_OF_SPIN

# What a position matrix lacks, besides the error of its finite differences.
ABOUT_THE_ORIGIN = "its differences were taken about the origin"
LEFT_OUT, NOT_IN_THE_FILES = "it was left out", "the files hold only the centres"


class Level(NamedTuple):
    energy: float  # eV
    keyword: str

    def __str__(self) -> str:
        return f"{self.keyword} = {self.energy:g} eV"


@dataclass(frozen=True, kw_only=True)
class FillingClues:
    """What the files say about the occupied bands."""

    exported_count: int | None = None
    levels: tuple[Level, ...] = ()
    counts: tuple[Reading[int], ...] = ()
    disentangled: bool = False
    frozen_max: float | None = None
    # Empty if they are not listed; None if the atoms are not all known either.
    projections: tuple[Projection, ...] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """A model with what its files say of it. The defaults are those of one given as arrays."""

    model: Model
    kind: Fact[str]
    centres: Centres
    spin: Fact[str] = NO_SIGN_OF_SPIN
    sibling: str | None = None  # the seedname of the other spin channel
    filling_clues: FillingClues = FillingClues()

    mesh: Mesh | None = None  # the ab initio one
    mesh_data: MeshData | None = None  # if the model was built from overlaps
    images: Images | None = None
    position_defect: str | None = None
    position_choices: tuple[str, ...] = ()  # what ``positions`` may be for these files, best first
    cautions: tuple[str, ...] = ()  # warnings for the results that depend on the positions
    full_smoothness: Smoothness | None = None  # with all bands filled, if there are no files to ask
    kpoint_path: tuple[PathSegment, ...] = ()

    changes: Changes | None = None  # the supercell and the fields that ``model`` already has
    stated_fields: WtFields = WtFields()
    stated_film: WtFilm = WtFilm()
    unused: tuple[str, ...] = ()  # what the files say of H, and no command obeys
    # Labels, for reports.
    name: str = "model"
    source: str = "model"
    positions: str = "given"
    cell_from: str | None = "the model"  # None if the cell is unknown
    seed: Seed | None = None  # the files that were found
    files: dict[str, str] = field(default_factory=dict)  # those that were read, with their SHA-256

    @classmethod
    def of_model(cls, model: Model) -> Run:
        centres: Centres = Fact.known(CENTRES, model.centres, "the model", "as listed")
        return cls(model=model, kind=Fact.known(MODEL_KIND, TYPED, "the model"), centres=centres)

    @property
    def is_changed(self) -> bool:
        return bool(self.changes and self.changes.words)

    @property
    def has_listed_centres(self) -> bool:
        return all(rival.value is not None for rival in self.centres.rivals)

    @property
    def is_exact(self) -> bool:
        """Tell whether the model approximates nothing."""
        return self.kind.value != AB_INITIO and self.has_listed_centres
