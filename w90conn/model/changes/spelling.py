"""The fields that a user asks for, and how they are spelled: WHERE=VALUE."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError

FACES = "bottom", "top"
_LARGEST = 1e3  # eV, or V/Å
_FORMS = {
    "exchange": "WHERE=M with one or three numbers in eV, such as Mn=0.1 or 2=0,0.1,0",
    "potential": "WHERE=V with one number in eV, such as Bi=0.1",
    "electric-field": "one number in V/Å",
}


class Field(NamedTuple):
    """An exchange field or a potential, on an element, some atoms, all of them or a film's face."""

    kind: str  # the name of its option
    where: str
    values: tuple[float, ...]  # eV

    def __str__(self) -> str:
        return f"{self.where}={','.join(map(repr, self.values))}"

    @property
    def is_on_a_face(self) -> bool:
        return self.where.lower() in FACES

    def vector(self, axis: Array) -> Array:
        """Return an exchange field's Cartesian vector. One number is along the axis."""
        return np.array(self.values) if len(self.values) == 3 else self.values[0] * axis


def as_texts(given: Any) -> list[str]:
    """Spell out a text, a list of texts, or a mapping from places to values."""
    if isinstance(given, Mapping):
        return [f"{_joined(where)}={_joined(values)}" for where, values in given.items()]
    return list(map(str, given)) if isinstance(given, list | tuple) else [str(given)]


def parse_fields(kind: str, given: Any) -> tuple[Field, ...]:
    fields = []
    for text in as_texts(given) if given is not None else ():
        where, _, values = (x.strip() for x in text.partition("="))
        numbers = parse_numbers(kind, values if where else "", text)
        fields.append(Field(kind, where, numbers))
    return tuple(fields)


def parse_numbers(kind: str, text: str, whole: str) -> tuple[float, ...]:
    try:
        numbers = tuple(map(float, re.split(r"[\s,]+", text.replace("−", "-").strip("()[] "))))
    except ValueError:
        numbers = ()
    if len(numbers) in (1, 1 + 2 * (kind == "exchange")) and np.abs(numbers).max() <= _LARGEST:
        return numbers
    raise InputError(f"--{kind} takes {_FORMS[kind]}, up to {_LARGEST:g} in size; not {whole!r}")


def _joined(values: Any) -> str:
    return ",".join(map(str, np.ravel(np.array(values, object)).tolist()))
