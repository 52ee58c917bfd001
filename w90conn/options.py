"""The options that all calculations share, each with its type, default, meaning and check.

This is their one definition. The signatures of the public functions, their ``help`` and the flags
of the command line are all made from the fields of :class:`Settings` and :class:`JobOptions`.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from os import PathLike
from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, TypedDict, TypeVar

from w90conn.errors import InputError
from w90conn.notes import Progress
from w90conn.spelling import (
    Check,
    Field,
    absurd_numbers,
    parse_counts,
    parse_electric_field,
    parse_fields,
    parse_mesh,
    parse_miller,
    parse_occupied,
    parse_supercell,
    require_choice,
    requiring,
    whole,
)

if TYPE_CHECKING:  # NumPy would slow down 'w90conn --help'
    from w90conn.arrays import Mesh

P = ParamSpec("P")
R = TypeVar("R")

TOLERANCE = 1e-4  # radians
CHECKPOINT_INTERVAL = 3.0  # seconds
# A matrix element is shared equally among all its images whose bond is within this length (Å) of
# the shortest. Wannier90's 1e-5 Å is below the noise of real centres, and breaks the crystal's
# symmetry. Values from 1e-3 to 5e-3 Å keep it.
TIE_TOLERANCE = 1e-3
POSITIONS = ("equivariant", "wannier90", "centres", "self-consistent")
THETA_METHODS = ("exact", "finite-difference")
CONNECTION_METHODS = (*THETA_METHODS, "wannier90")
COMPARE_MESHES = (8, 12, 16, 24)
COLOURS = ("height", "spin")

CUT_OPTIONS = "layers", "cells", "miller", "cut"


class FileOptions(TypedDict, total=False):
    """What may be given for each option that says how files become a model."""

    source: str
    positions: str | None
    structure: str | PathLike[str] | None
    centres: str | PathLike[str] | None
    tie_tolerance: float
    no_fields: bool
    tol: float | None


class Options(FileOptions, total=False):
    """What may be given for each option. Editors complete and check keywords from this."""

    occupied: int | Sequence[int] | None
    fermi: float | None
    spin: str | None
    trial: Any
    mesh: int | Sequence[int] | None
    max_points: float
    dimensions: int | None
    model_kind: str | None
    time_reversal: bool | None
    symmetry_tolerance: float | None
    symmetrise: bool
    supercell: Sequence[int] | Sequence[Sequence[int]] | None
    exchange: Mapping[Any, Any] | Sequence[str] | None
    potential: Mapping[Any, Any] | Sequence[str] | None
    electric_field: float | str | None
    spin_order: str | None
    layers: int | Sequence[int] | None
    cells: int | Sequence[int] | None
    miller: Sequence[int] | None
    cut: float | None
    threads: int | None
    comm: Any
    checkpoint: Any
    checkpoint_interval: float
    fresh: bool
    progress: Progress | None


class Option(NamedTuple):
    """One option, as the user meets it."""

    meaning: str
    metavar: str | None = None  # what stands for its value on the command line
    check: Check | None = None
    choices: tuple[str, ...] = ()
    default: Any = None
    accepts: str = ""  # its type, from :class:`Options`


def _option(*described: Any, unless_given: Any = None, **how: Any) -> Any:
    """Declare an :class:`Option` as a field. ``unless_given`` stands in for a default of None."""
    option = Option(*described, **how)
    default = unless_given if option.default is None else option.default
    return field(default=default, metadata={"option": option})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that decide a result. Their order is part of the name of a job's checkpoint."""

    source: str = _option(
        "The files to build the model from: mmn, tb, npz, hr or amn. auto takes the best.",
        choices=("auto", "mmn", "tb", "hr", "amn", "npz"),
        default="auto",
    )
    positions: str | None = _option(
        "The position matrix: equivariant, self-consistent, wannier90 or centres. The default is "
        "the best that the source allows.",
        choices=POSITIONS,
    )
    structure: str | PathLike[str] | None = _option(
        "The cell and the atoms, in a file that ASE reads.", "FILE"
    )
    centres: str | PathLike[str] | None = _option(
        "A file of the Wannier centres: x y z in Å, an .xyz file, or a .wout.", "FILE"
    )
    tie_tolerance: float = _option(
        "Bonds that differ by less than this, in Å, share a matrix element as equally short.",
        "Å",
        requiring("from 0 to 0.5 Å", lambda x: 0 <= x <= 0.5),
        default=TIE_TOLERANCE,
    )
    occupied: int | tuple[int, ...] | None = _option(
        "The number of occupied bands, or one for each of two spin channels. The default is "
        "inferred from the files.",
        "N[,N]",
        parse_occupied,
    )
    fermi: float | None = _option("An energy in the gap, in eV.", "E")
    spin: str | None = _option(
        "What a band holds: spinors, degenerate for both spins, or channel (also up or down) for "
        "one. The default is inferred from the files.",
        choices=("spinors", "degenerate", "channel", "up", "down"),
    )
    trial: Any = _option(
        "The trial orbitals: auto, wannier:5-8, amn, amn:5-8, a trial file, or an earlier result.",
        "SPEC",
        default="auto",
    )
    tol: float = _option(
        "The tolerance of the integral, and of a downfolding, in radians. The default is 1e-4, or "
        "for the integral 2 % of a small θ.",
        "T",
        requiring("a positive number", lambda x: x > 0),
        unless_given=TOLERANCE,
    )
    mesh: Mesh | None = _option(
        "The divisions of one uniform mesh through Γ, which then is not refined.",
        "N [N N]",
        parse_mesh,
    )
    max_points: int = _option(
        "The most k-points that an adaptive integral may take.",
        "N",
        whole,
        default=10_000_000,
    )
    dimensions: int | None = _option(
        "3 for a bulk crystal, 2 for a layer or a slab in vacuum, 1 for a chain, 0 for a molecule. "
        "The default is inferred from the hoppings.",
        "N",
        requiring("3, 2, 1 or 0", lambda x: x in range(4)),
    )
    model_kind: str | None = _option(
        "typed for a tight-binding model, which is exact, or ab-initio. The default is inferred "
        "from the files.",
        choices=("typed", "ab-initio"),
    )
    time_reversal: bool | None = _option(
        "Whether the crystal has time reversal. By default that is tested.",
        "yes|no",
        requiring("True or False", lambda x: isinstance(x, bool)),
    )
    no_fields: bool = _option("Leave out the fields that a wt.in sets.", default=False)
    symmetry_tolerance: float | None = _option(
        "Take just those operations as symmetries whose misfit is below this, in meV. By default "
        "the hoppings and the energies decide.",
        "MEV",
        requiring("an energy of 0 meV or more", lambda x: x >= 0),
    )
    symmetrise: bool = _option(
        "Average H(R) and r(R) over the crystal's magnetic space group before anything else.",
        default=False,
    )
    supercell: tuple[int, ...] | None = _option(
        "Repeat the cell first: three whole numbers, or nine for the new vectors row by row. Atoms "
        "and bands are then counted in the supercell.",
        "A B C",
        parse_supercell,
    )
    exchange: tuple[Field, ...] = _option(
        "Add M·σ, as WHERE=M in eV. M is three Cartesian components, or one for z or a film's "
        "normal. WHERE is an element, atom numbers, all, or for a film top or bottom.",
        "WHERE=M",
        parse_fields,
        unless_given=(),
    )
    potential: tuple[Field, ...] = _option(
        "Add an on-site energy, as WHERE=V in eV.",
        "WHERE=V",
        parse_fields,
        unless_given=(),
    )
    electric_field: float | None = _option(
        "Add the energy eEz about the middle of a film, with E in V/Å.",
        "E",
        parse_electric_field,
    )
    spin_order: str | None = _option(
        "How the functions pair up: interleaved for up, down, up, down, or blocks for all up and "
        "then all down. By default the files and the hoppings must show it.",
        choices=("interleaved", "blocks"),
    )
    layers: tuple[int, ...] | None = _option(
        "Cut a film of this thickness, in the pieces between cuts like the chosen one.",
        "N",
        parse_counts,
    )
    cells: tuple[int, ...] | None = _option(
        "Cut a film of this thickness, in periods of the crystal.",
        "N",
        parse_counts,
    )
    miller: tuple[int, ...] | None = _option(
        "The plane of a film, in the run's lattice vectors. The default has the weakest bonds.",
        "H K L",
        parse_miller,
    )
    cut: float | None = _option(
        "The height of the cut along the normal, in Å. The default is the weakest place.", "Å"
    )
    tol_is_default: bool = True

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Settings:
        """Check the options that were given, and keep those that decide a result."""
        given = {name: _checked(name, x) for name, x in options.items() if x is not None}
        if "layers" in given and "cells" in given:
            raise InputError("--layers and --cells both give the thickness; use only one")
        own = {x.name: given[x.name] for x in fields(cls) if x.name in given}
        return cls(**own, tol_is_default="tol" not in given)

    @property
    def fields(self) -> tuple[Field, ...]:
        return self.exchange + self.potential

    @property
    def needs_a_film(self) -> bool:
        """Say whether a field is given that only a film can have."""
        return self.electric_field is not None or any(x.is_on_a_surface for x in self.fields)

    @property
    def has_a_cut(self) -> bool:
        """Say whether the thickness, the plane or the cut of a film is given."""
        return any(getattr(self, name) is not None for name in CUT_OPTIONS)

    def describe(self) -> dict[str, Any]:
        """Return plain values to store. From ``dimensions`` on, only what was given is listed."""
        names = [name for name in OPTIONS if name in vars(self)]
        first = names.index("dimensions")
        given = [name for name in names[first:] if getattr(self, name) != getattr(Settings, name)]
        named = self if isinstance(self.trial, str | PathLike) else replace(self, trial="given")
        return {name: _plain(getattr(named, name)) for name in names[:first] + given}


@dataclass(frozen=True, kw_only=True)
class JobOptions:
    """The options that say how the work is done, and leave the result as it is."""

    threads: int | None = _option(
        "The number of threads. The default is all allowed cores, shared among the MPI ranks.",
        "N",
        whole,
    )
    comm: Any = _option(
        "An mpi4py communicator. Every rank calls, rank 0's arguments count, and all get the "
        "result or the error."
    )
    checkpoint: Any = _option(
        "A file to resume from and to save to. It is kept, so that later calls can use its stages. "
        "If another job owns that name, a file beside it is written.",
    )
    checkpoint_interval: float = _option(
        "The least time between checkpoints, in seconds.",
        "S",
        requiring("a time of 0 s or more", lambda x: x >= 0),
        default=CHECKPOINT_INTERVAL,
    )
    fresh: bool = _option("Use no work that earlier jobs have stored.", default=False)
    progress: Progress | None = _option(
        "A function that is called with a label, the tasks done and the tasks in all."
    )


OPTIONS: dict[str, Option] = {
    x.name: option._replace(accepts=Options.__annotations__[x.name].__forward_arg__)
    for x in (*fields(Settings), *fields(JobOptions))
    if (option := x.metadata.get("option"))
}


def _checked(name: str, value: Any) -> Any:
    option = OPTIONS[name]
    if option.choices:
        require_choice(name, value, option.choices)
    return option.check(name, value) if option.check else value


def _plain(setting: Any) -> Any:
    if isinstance(setting, Field | PathLike):
        return str(setting)
    if isinstance(setting, tuple):
        return list(map(_plain, setting))
    return setting.item() if hasattr(setting, "item") else setting


def shows_options(function: Callable[P, R], names: Sequence[str] = (*OPTIONS,)) -> Callable[P, R]:
    """Spell out ``**options`` in a function's signature and docstring, and refuse unknown ones.

    Any argument that holds an absurd number is refused too.
    """
    signature = inspect.signature(function)
    *parameters, _ = signature.parameters.values()
    lines = [inspect.cleandoc(function.__doc__ or ""), "", "Other Parameters", "----------------"]
    for name in names:
        meaning, *_, default, accepts = OPTIONS[name]
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=default, annotation=accepts))
        lines.append(f"{name} : {accepts}, default {default!r}")
        lines.append(fill(meaning, 92, initial_indent="    ", subsequent_indent="    "))
    signature = signature.replace(parameters=parameters)

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        given = signature.bind(*arguments, **keywords).arguments
        refusals = [text for argument in given.items() for text in absurd_numbers(*argument)][:1]
        if (comm := given.get("comm")) is not None:  # the arguments of rank 0 count for all
            refusals = comm.bcast(refusals)
        if refusals:
            raise InputError(refusals[0])
        return function(*arguments, **keywords)

    checked.__doc__ = "\n".join(lines)
    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked


def shows_file_options(function: Callable[P, R]) -> Callable[P, R]:
    """Do as :func:`shows_options` does, with only the options that say how files become a model."""
    return shows_options(function, list(FileOptions.__annotations__))
