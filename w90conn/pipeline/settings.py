"""The checks of the shared options, and the settings that they become."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike
from typing import Any

import numpy as np

from w90conn import defaults
from w90conn.arrays import Mesh, as_mesh
from w90conn.errors import InputError
from w90conn.formats.files import PathName
from w90conn.model.changes.spelling import Field, parse_fields, parse_numbers
from w90conn.model.changes.supercell import supercell_matrix
from w90conn.model.model import Trial
from w90conn.options import FileOptions, Options, definitions
from w90conn.runs.load import LoadOptions

_LARGEST_MESH = 10**10  # points


@dataclass(frozen=True)
class Settings:
    """The options that decide a result."""

    source: str
    positions: str | None
    structure: PathName | None
    centres: PathName | None
    tie_tolerance: float
    occupied: int | tuple[int, ...] | None  # two counts for two spin channels
    fermi: float | None
    spin: str | None
    trial: PathName | Trial
    tol: float
    mesh: Mesh | None
    max_points: int
    dimensions: int | None
    model_kind: str | None
    time_reversal: bool | None
    no_fields: bool
    symmetry_tolerance: float | None
    symmetrise: bool
    supercell: tuple[int, ...] | None
    exchange: tuple[Field, ...] | None
    potential: tuple[Field, ...] | None
    electric_field: float | None
    spin_order: str | None
    tol_is_default: bool

    @classmethod
    def from_options(cls, options: Options | FileOptions) -> Settings:
        given: dict[str, Any] = {name: x.default for name, x in definitions().items()}
        given |= {name: x for name, x in options.items() if x is not None}
        given["tol_is_default"] = given["tol"] is None
        given["tol"] = defaults.TOLERANCE if given["tol"] is None else given["tol"]
        if given.get("occupied") is not None:
            counts = tuple(whole("occupied", n) for n in np.ravel(given["occupied"]).tolist())
            if len(counts) not in (1, 2):
                raise InputError("--occupied takes one count, or one for each of two spin channels")
            given["occupied"] = counts[0] if len(counts) == 1 else counts
        for name in ("max_points", "threads"):
            if given.get(name) is not None:
                given[name] = whole(name, given[name])
        if given.get("mesh") is not None:
            given["mesh"] = parse_mesh(given["mesh"])
        if given["supercell"] is not None:
            given["supercell"] = tuple(supercell_matrix(given["supercell"]).ravel().tolist())
        for name in ("exchange", "potential"):
            given[name] = parse_fields(name, given[name]) or None
        if (field := given["electric_field"]) is not None:
            (given["electric_field"],) = parse_numbers("electric-field", str(field), str(field))
        settings = cls(**{f.name: given[f.name] for f in fields(cls)})
        require_choice("source", settings.source, defaults.SOURCES)
        require_choice("positions", settings.positions or defaults.POSITIONS[0], defaults.POSITIONS)
        require_choice("spin", settings.spin or defaults.SPINS[0], defaults.SPINS)
        require_choice("model-kind", settings.model_kind or "typed", defaults.MODEL_KINDS)
        require_choice("spin-order", settings.spin_order or "blocks", defaults.SPIN_ORDERS)
        if settings.dimensions not in (None, 0, 1, 2, 3):
            raise InputError(f"--dimensions must be 3, 2, 1 or 0, not {settings.dimensions!r}")
        if not isinstance(settings.time_reversal, bool | None):
            raise InputError(f"time_reversal must be True or False, not {settings.time_reversal!r}")
        if settings.tol <= 0:
            raise InputError(f"--tol must be a positive number, not {settings.tol}")
        if not 0 <= settings.tie_tolerance <= 0.5:
            raise InputError(
                f"--tie-tolerance must be from 0 to 0.5 Å, not {settings.tie_tolerance}"
            )
        if (settings.symmetry_tolerance or 0) < 0:
            raise InputError("--symmetry-tolerance must be an energy in meV, and not negative")
        return settings

    @property
    def for_loading(self) -> LoadOptions:
        return LoadOptions(**{f.name: getattr(self, f.name) for f in fields(LoadOptions)})

    @property
    def fields(self) -> tuple[Field, ...]:
        return (*(self.exchange or ()), *(self.potential or ()))

    @property
    def needs_a_film(self) -> bool:
        return self.electric_field is not None or any(x.is_on_a_face for x in self.fields)

    def without_changes(self) -> Settings:
        """Return the settings for a model that is taken as it is."""
        nothing: Any = dict.fromkeys(("supercell", "exchange", "potential", "electric_field"))
        return replace(self, symmetrise=False, **nothing)

    def describe(self) -> dict[str, Any]:
        """Return the settings as plain values, to be stored with a result."""
        plain = {name: x for name, x in vars(self).items() if name != "tol_is_default"}
        # They are left out unless given, since these values name a job's checkpoint.
        for name in list(plain)[list(plain).index("dimensions") :]:
            if plain[name] == definitions()[name].default:
                del plain[name]
        plain["trial"] = str(self.trial) if isinstance(self.trial, str | PathLike) else "given"
        plain |= {name: str(x) for name, x in plain.items() if isinstance(x, PathLike)}
        plain |= {x: tuple(map(str, plain[x])) for x in plain.keys() & {"exchange", "potential"}}
        plain |= {name: list(x) for name, x in plain.items() if isinstance(x, tuple)}
        return {name: x.item() if isinstance(x, np.generic) else x for name, x in plain.items()}


def parse_mesh(mesh: Any) -> Mesh:
    counts = [whole("mesh", n) for n in np.atleast_1d(mesh)]
    if len(counts) not in (1, 3) or math.prod(counts) ** (3 // len(counts)) > _LARGEST_MESH:
        raise InputError(
            f"--mesh takes one number or three, for at most {_LARGEST_MESH:.0e} points"
        )
    return as_mesh(counts * (3 // len(counts)))


def require_choice(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"--{name} must be one of {', '.join(choices)}, not {value!r}")


def whole(name: str, value: Any) -> int:
    try:
        number = (
            int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
        )
    except TypeError:
        number = 0
    if number < 1:
        raise InputError(f"--{name.replace('_', '-')} must be a positive whole number, not {value}")
    return number
