"""The options that all calculations share, each with its type, its default and its meaning.

This is their one definition. Editors read it as it stands; ``help``, the manual and the command
line get it through :func:`definitions`.
"""

import ast
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, wraps
from textwrap import indent
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, ParamSpec, TypedDict, TypeVar

from w90conn import defaults
from w90conn.errors import InputError

if TYPE_CHECKING:  # NumPy would slow down 'w90conn --help'
    from w90conn.driver.checkpoint import Checkpoint
    from w90conn.formats.files import PathName
    from w90conn.model.model import Trial
    from w90conn.notes import Progress

P = ParamSpec("P")
R = TypeVar("R")
# No energy in eV, length in Å or count of a real job comes near these, nor does any rounding error.
_SMALLEST, _LARGEST = 1e-100, 1e6
# These have no natural size. A parameter is in the user's own unit.
_WITHOUT_SCALE = "max_points", "checkpoint_interval", "parameter"


class FileOptions(TypedDict, total=False):
    """The options that say how a run's files become a model."""

    source: Annotated[str, "auto"]
    """The files to build the model from: mmn, tb, npz, hr or amn. auto takes the best."""
    positions: Annotated[str | None, None]
    """The position matrix: equivariant, self-consistent, wannier90 or centres. The default is the
    best that the source allows."""
    structure: Annotated["PathName | None", None]
    """The cell and the atoms, in a file that ASE reads."""
    centres: Annotated["PathName | None", None]
    """A file of the Wannier centres: x y z in Å, an .xyz file, or a .wout."""
    tie_tolerance: Annotated[float, defaults.TIE_TOLERANCE]
    """Bonds that differ by less than this, in Å, share a matrix element as equally short."""
    no_fields: Annotated[bool, False]
    """Leave out the fields that a wt.in sets."""


class Options(FileOptions, total=False):
    """The keyword arguments of every calculation."""

    occupied: Annotated[int | Sequence[int] | None, None]
    """The number of occupied bands, or one for each of two spin channels. The default is inferred
    from the files."""
    fermi: Annotated[float | None, None]
    """An energy in the gap, in eV."""
    spin: Annotated[str | None, None]
    """What a band holds: spinors, degenerate for both spins, or channel (also up or down) for one.
    The default is inferred from the files."""
    dimensions: Annotated[int | None, None]
    """3 for a bulk crystal, 2 for a layer or a slab in vacuum, 1 for a chain, 0 for a molecule.
    The default is inferred from the hoppings."""
    model_kind: Annotated[str | None, None]
    """Whether the model is typed, and so exact, or ab-initio. The default is inferred from the
    files."""
    time_reversal: Annotated[bool | None, None]
    """Whether the crystal has time reversal. By default that is tested."""
    supercell: Annotated[Sequence[int] | Sequence[Sequence[int]] | None, None]
    """Repeat the cell first: three whole numbers, or nine for the new vectors row by row. Atoms
    and bands are then counted in the supercell."""
    exchange: Annotated[Mapping[Any, Any] | Sequence[str] | None, None]
    """Add M·σ, as WHERE=M in eV. M is three Cartesian components, or one for z or a film's normal.
    WHERE is an element, atom numbers, all, or for a film top or bottom."""
    potential: Annotated[Mapping[Any, Any] | Sequence[str] | None, None]
    """Add an on-site energy, as WHERE=V in eV."""
    electric_field: Annotated[float | str | None, None]
    """Add the energy eEz about the middle of a film, with E in V/Å."""
    spin_order: Annotated[str | None, None]
    """How the functions pair up: interleaved for up, down, up, down, or blocks for all up and then
    all down. By default the files and the hoppings must show it."""
    symmetry_tolerance: Annotated[float | None, None]
    """Take just those operations as symmetries whose misfit is below this, in meV. By default the
    hoppings and the energies decide."""
    symmetrise: Annotated[bool, False]
    """Average H(R) and r(R) over the crystal's magnetic space group before anything else."""
    trial: Annotated["PathName | Trial", "auto"]
    """The trial orbitals: auto, wannier:5-8, amn, amn:5-8, a trial file, or an earlier result."""
    tol: Annotated[float | None, None]
    """The tolerance of the integral, in radians. The default is 1e-4, or 2 % of a small θ."""
    mesh: Annotated[int | Sequence[int] | None, None]
    """The divisions of one uniform mesh through Γ, which then is not refined."""
    max_points: Annotated[int, defaults.MAX_POINTS]
    """The most k-points that an adaptive integral may take."""
    threads: Annotated[int | None, None]
    """The number of threads. The default is all allowed cores, shared among the MPI ranks."""
    comm: Annotated[Any, None]
    """An mpi4py communicator. Every rank calls, rank 0's arguments count, and all get the result
    or the error."""
    checkpoint: Annotated["PathName | Checkpoint | None", None]
    """A file to resume from and to save to. It is kept, so that later calls can use its stages. If
    another job owns that name, a file beside it is written."""
    checkpoint_interval: Annotated[float, defaults.CHECKPOINT_INTERVAL]
    """The least time between checkpoints, in seconds."""
    fresh: Annotated[bool, False]
    """Use no work that earlier jobs have stored."""
    progress: Annotated["Progress | None", None]
    """A function that is called with a label, the tasks done and the tasks in all."""


class Definition(NamedTuple):
    annotation: str
    default: Any
    meaning: str


@cache
def definitions() -> dict[str, Definition]:
    """Read every option from this file, since Python keeps no docstring of an attribute."""
    groups: list[Any] = ast.parse(inspect.getsource(sys.modules[__name__])).body
    found = {}
    for group in (x for x in groups if getattr(x, "name", "").endswith("Options")):
        for option, text in zip(group.body[1::2], group.body[2::2], strict=True):
            annotation = ast.unparse(option.annotation.slice.elts[0]).strip("'")
            (default,) = Options.__annotations__[name := option.target.id].__metadata__
            found[name] = Definition(annotation, default, inspect.cleandoc(text.value.value))
    return found


def _refusals(name: str, value: Any) -> Iterator[str]:
    """Yield a message for each number in an argument that is not real, not finite, or absurd."""
    largest = 1 / _SMALLEST if name in _WITHOUT_SCALE else _LARGEST
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        for item in value:
            yield from _refusals(name, item)
    elif isinstance(value, complex) or (
        isinstance(value, int | float) and value != 0 and not _SMALLEST <= abs(value) <= largest
    ):
        yield (
            f"--{name.replace('_', '-')} takes only finite real numbers, from {_SMALLEST:g} to "
            f"{largest:g} in size; not {value}"
        )


def shows_options(function: Callable[P, R]) -> Callable[P, R]:
    """Spell out ``**options`` in a function's signature and docstring, and refuse unknown ones.

    Any argument that holds an absurd number is refused too.
    """
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    group = FileOptions if "FileOptions" in str(rest.annotation) else Options
    shared = {name: x for name, x in definitions().items() if name in group.__annotations__}
    own += [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=x.default, annotation=x.annotation)
        for name, x in shared.items()
    ]
    signature = signature.replace(parameters=own)

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        given = signature.bind(*arguments, **keywords).arguments
        refusals = [text for name, value in given.items() for text in _refusals(name, value)][:1]
        if (comm := given.get("comm")) is not None:  # the arguments of rank 0 count for all
            refusals = comm.bcast(refusals)
        if refusals:
            raise InputError(refusals[0])
        return function(*arguments, **keywords)

    lines = [
        f"{name} : {x.annotation}, default {x.default!r}\n{indent(x.meaning, '    ')}"
        for name, x in shared.items()
    ]
    heading = ["", "Other Parameters", "----------------"]
    checked.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), *heading, *lines])
    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked
