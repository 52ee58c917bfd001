"""A model with all that the rest of the program may know of the files behind it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from w90conn.arrays import Array, Mesh
from w90conn.facts import CENTRES, MODEL_KIND, Fact, Reading
from w90conn.formats.projections import Projection
from w90conn.formats.seed import Seed
from w90conn.formats.win import PathSegment
from w90conn.formats.wt import WtFields, WtFilm
from w90conn.model.atomic import AtomicModel
from w90conn.model.changes import Changes
from w90conn.model.images import Images
from w90conn.model.model import Model
from w90conn.model.overlaps import MeshData
from w90conn.model.pairing import Sigma
from w90conn.options import TIE_TOLERANCE
from w90conn.runs.centres.choice import Centres
from w90conn.runs.inferred import AB_INITIO, NO_SIGN_OF_SPIN, TYPED, Smoothness

EXACT_POSITIONS = "exact"  # with no finite difference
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

    sure_count: Reading[int] | None = None  # it needs no other clue
    levels: tuple[Level, ...] = ()
    counts: tuple[Reading[int], ...] = ()
    disentangled: bool = False
    frozen_max: float | None = None
    # Empty if they are not listed; None if the atoms are not all known either.
    projections: tuple[Projection, ...] | None = None


class Downfolding(NamedTuple):
    """What is kept of the atomic orbitals that a model was made from."""

    atomic: AtomicModel
    orbitals: Array  # (N, M): those that the model's functions are projected from
    words: str
    part_of_gap: float = 0.0  # by which interpolation was seen to move the bands at the gap


class Averaging(NamedTuple):
    """What is kept of an average over the group."""

    before: Model
    report: dict[str, float | None]  # the number of operations, and how far the bands have moved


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
    has_dropped_mesh_data: bool = False  # to save memory; it is read again if it is needed
    tie_tolerance: float = TIE_TOLERANCE
    images: Images | None = None
    position_defect: str | None = None
    position_choices: tuple[str, ...] = ()  # what ``positions`` may be for these files, best first
    cautions: tuple[str, ...] = ()  # warnings for the results that depend on the positions
    full_smoothness: Smoothness | None = None  # with all bands filled, if it is known already
    # What an export says of the run that it was made from; see ``theta/model_error.py``.
    exported_empty_weight: float | None = None
    known_theta_error: float | None = None  # rad; a downfolding measures it too
    downfolding: Downfolding | None = None
    sigma: Sigma | None = None  # if it came with H
    kpoint_path: tuple[PathSegment, ...] = ()

    changes: Changes[Model] | None = None  # the supercell and the fields that ``model`` has
    origin: Run | None = None  # as the files give it, if this is a supercell or film, or has fields
    averaging: Averaging | None = None
    is_film: bool = False
    filling: Fact[int] | None = None  # if it is taken over from a related model
    dimensions: int | None = None  # if they are stated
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
    def bare(self) -> Run:
        """Return the run as its files give it, which alone they can speak of."""
        return self.origin or self

    @property
    def is_changed(self) -> bool:
        return self.origin is not None

    @property
    def has_its_own_cell(self) -> bool:
        return not (self.is_film or (self.changes and self.changes.matrices))

    @property
    def has_listed_centres(self) -> bool:
        return all(rival.value is not None for rival in self.centres.rivals)

    @property
    def theta_error(self) -> float | None:
        """Return the known error of θ, unless a field or a cut has made it another crystal's."""
        has_fields = self.changes and self.changes.has_fields
        return None if has_fields or self.is_film else self.known_theta_error

    @property
    def is_exact(self) -> bool:
        """Tell whether the model approximates nothing."""
        is_approximate = self.kind.value == AB_INITIO or self.known_theta_error is not None
        return self.has_listed_centres and not is_approximate
