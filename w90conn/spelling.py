"""How the values of options are spelled: counts, meshes, supercells and fields.

Each check takes the name of an option and the value that was given. It returns the value in the
one form that the calculations read, or refuses it. NumPy is imported only when a value is read,
since it would slow down ``w90conn --help``.
"""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from w90conn.errors import InputError

if TYPE_CHECKING:
    from w90conn.arrays import Array, Mesh

Check = Callable[[str, Any], Any]
SURFACES = "bottom", "top"
# No energy in eV, length in Å or count of a real job comes near these, nor does any rounding error.
_SMALLEST, _LARGEST = 1e-100, 1e6
# These have no natural size. A parameter is in the user's own unit.
_WITHOUT_SCALE = "max_points", "checkpoint_interval", "parameter"
_LARGEST_FIELD = 1e3  # eV, or V/Å
_LARGEST_MESH = 10**10  # points
_LARGEST_REPEAT, _LARGEST_MILLER = 100, 20
_FIELD_FORMS = {
    "exchange": "WHERE=M with one or three numbers in eV, such as Mn=0.1 or 2=0,0.1,0",
    "potential": "WHERE=V with one number in eV, such as Bi=0.1",
    "electric_field": "one number in V/Å",
}


def flag(name: str) -> str:
    """Spell the name of an option as the command line does."""
    return f"--{name.replace('_', '-')}"


def require_choice(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{flag(name)} must be one of {', '.join(choices)}, not {value!r}")


def requiring(wanted: str, holds: Callable[[Any], bool]) -> Check:
    """Make the check of an option whose value is kept as it is given."""

    def check(name: str, value: Any) -> Any:
        if not holds(value):
            raise InputError(f"{flag(name)} must be {wanted}, not {value!r}")
        return value

    return check


def whole(name: str, value: Any) -> int:
    """Return a positive whole number, which may be written as 2e4."""
    try:
        is_float = isinstance(value, float) and value.is_integer()
        number = int(value) if is_float else operator.index(value)
    except TypeError:
        number = 0
    if number < 1:
        raise InputError(f"{flag(name)} must be a positive whole number, not {value}")
    return number


def parse_counts(name: str, given: Any) -> tuple[int, ...]:
    return tuple(whole(name, n) for n in _flat(given))


def parse_occupied(name: str, given: Any) -> int | tuple[int, ...]:
    if len(counts := parse_counts(name, given)) not in (1, 2):
        raise InputError("--occupied takes one count, or one for each of two spin channels")
    return counts[0] if len(counts) == 1 else counts


def parse_mesh(name: str, given: Any) -> Mesh:
    counts = parse_counts(name, given)
    counts *= 3 if len(counts) == 1 else 1
    if len(counts) != 3 or math.prod(counts) > _LARGEST_MESH:
        raise InputError(
            f"{flag(name)} takes one number or three, for at most {_LARGEST_MESH:.0e} points"
        )
    return counts


def parse_supercell(name: str, given: Any) -> tuple[int, ...]:
    """Turn three whole numbers, or nine, into the new lattice vectors in terms of the old."""
    import numpy as np

    if len(numbers := _integers(given, _LARGEST_REPEAT)) in (3, 9):
        matrix = np.diag(numbers) if len(numbers) == 3 else np.reshape(numbers, (3, 3))
        if np.linalg.det(matrix) > 0.5:
            return tuple(_flat(matrix))
    raise InputError(
        f"{flag(name)} takes three positive whole numbers up to {_LARGEST_REPEAT}, or nine that "
        "give the new lattice vectors row by row, with a positive determinant"
    )


def parse_miller(name: str, given: Any) -> tuple[int, ...]:
    if len(indices := _integers(given, _LARGEST_MILLER)) == 3 and any(indices):
        return indices
    raise InputError(
        f"{flag(name)} takes three whole numbers up to {_LARGEST_MILLER}, which are not all zero"
    )


def _integers(given: Any, largest: int) -> tuple[int, ...]:
    """Return the whole numbers that were given, or none if any is not one, or is too large."""
    numbers = _flat(given)
    are_whole = all(x in range(-largest, largest + 1) for x in numbers)
    return tuple(map(int, numbers)) if are_whole else ()


def _flat(given: Any) -> list[Any]:
    import numpy as np

    return np.ravel(np.array(given, object)).tolist()


class Field(NamedTuple):
    """An exchange field or a potential on an element, some atoms, all of them or a surface."""

    kind: str  # the name of its option
    where: str
    values: tuple[float, ...]  # eV

    def __str__(self) -> str:
        return f"{self.where}={','.join(map(repr, self.values))}"

    @property
    def is_on_a_surface(self) -> bool:
        return self.where.lower() in SURFACES

    def vector(self, axis: Array) -> Array:
        """Return an exchange field's Cartesian vector. One number is along the axis."""
        import numpy as np

        return np.array(self.values) if len(self.values) == 3 else self.values[0] * axis

    def describe(self, axis: Array) -> str:
        if self.kind == "potential":
            return f"potential {self.values[0]:g} eV"
        return f"exchange ({', '.join(f'{x:.4g}' for x in self.vector(axis).round(12) + 0)}) eV"


def as_texts(given: Any) -> list[str]:
    """Spell out a text, a list of texts, or a mapping from places to values, as WHERE=VALUE."""
    if isinstance(given, Mapping):
        return ["=".join(",".join(map(str, _flat(x))) for x in pair) for pair in given.items()]
    return list(map(str, given)) if isinstance(given, list | tuple) else [str(given)]


def parse_fields(name: str, given: Any) -> tuple[Field, ...]:
    found = []
    for text in as_texts(given):
        where, _, values = (x.strip() for x in text.partition("="))
        found.append(Field(name, where, _strengths(name, values if where else "", text)))
    return tuple(found)


def parse_electric_field(name: str, given: Any) -> float:
    return _strengths(name, str(given), str(given))[0]


def _strengths(name: str, text: str, given: str) -> tuple[float, ...]:
    """Read the numbers of a field: one, or for an exchange field also three."""
    try:
        numbers = tuple(map(float, re.split(r"[\s,]+", text.replace("−", "-").strip("()[] "))))
    except ValueError:
        numbers = ()
    lengths = (1, 3) if name == "exchange" else (1,)
    if len(numbers) in lengths and all(abs(x) <= _LARGEST_FIELD for x in numbers):
        return numbers
    raise InputError(
        f"{flag(name)} takes {_FIELD_FORMS[name]}, up to {_LARGEST_FIELD:g} in size; not {given!r}"
    )


def absurd_numbers(name: str, value: Any) -> Iterator[str]:
    """Yield a message for each number in an argument that is not real, not finite, or absurd."""
    largest = 1 / _SMALLEST if name in _WITHOUT_SCALE else _LARGEST
    value = value.tolist() if hasattr(value, "tolist") else value
    if name == "change":  # it holds complex matrices, which have a check of their own
        return
    if isinstance(value, list | tuple):
        for item in value:
            yield from absurd_numbers(name, item)
    elif isinstance(value, complex) or (
        isinstance(value, int | float) and value != 0 and not _SMALLEST <= abs(value) <= largest
    ):
        yield (
            f"{flag(name)} takes only finite real numbers, from {_SMALLEST:g} to {largest:g} in "
            f"size; not {value}"
        )
