"""The fields that a user asks for as WHERE=VALUE, and the functions on which they act."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from w90conn.arrays import Array, format_ranges
from w90conn.errors import InputError
from w90conn.model.lattice import reduce_cell, shortest_images
from w90conn.model.places import EQUALLY_NEAR, ONE_SITE, element_of
from w90conn.model.terms import ModelArrays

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

    def describe(self, axis: Array) -> str:
        if self.kind == "potential":
            return f"potential {self.values[0]:g} eV"
        return f"exchange ({', '.join(f'{x:.4g}' for x in self.vector(axis).round(12) + 0)}) eV"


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


def functions_at(model: ModelArrays, field: Field) -> tuple[Array, str]:
    """Return each function's share of a field, and words for its place.

    A function belongs to its nearest atom. One in the middle of a bond is shared.
    """
    if field.where.lower() == "all":
        return np.ones(model.n_wann), "all functions"
    shares = _shares_and_steps(model)[0]
    chosen = _chosen_atoms(model, field, shares.shape[1])
    names = ", ".join(dict.fromkeys(np.array(model.symbols)[chosen])) if model.symbols else ""
    words = f"{'atom' if names else 'site'}{'s' * bool(chosen.sum() > 1)} {format_ranges(chosen)}"
    if not shares[:, chosen].any():
        raise InputError(f"--{field.kind} {field}: no function of the model lies on {words}")
    return shares[:, chosen].sum(axis=1), words + f" ({names})" * bool(names)


def places_of_atoms(model: ModelArrays) -> Array:
    """Return for each function the Cartesian position of its atom, in the cell nearest to it."""
    shares, steps = _shares_and_steps(model)
    return model.centres + np.einsum("na,nac->nc", shares, steps)


def _shares_and_steps(model: ModelArrays) -> tuple[Array, Array]:
    """Return each atom's share of each function, and the step from the function to the atom."""
    cell, centres, atoms = reduce_cell(model.lattice), model.centres, model.atoms_cart
    if not model.symbols:  # then the distinct centres stand for the atoms, in their own order
        apart = np.linalg.norm(shortest_images(centres - centres[:, None], cell), axis=2)
        atoms = centres[~np.tril(apart < min(ONE_SITE, apart.max() / 4 + 1e-6), -1).any(axis=1)]
    steps = shortest_images(atoms - centres[:, None], cell)
    lengths = np.linalg.norm(steps, axis=2)
    nearest = lengths.min(axis=1, keepdims=True)
    near = lengths <= nearest + np.minimum(EQUALLY_NEAR, nearest)
    return near / near.sum(axis=1, keepdims=True), steps


def _chosen_atoms(model: ModelArrays, field: Field, count: int) -> Array:
    chosen, labels = np.zeros(count, bool), [x.lower() for x in model.symbols]
    for word in re.split(r"[\s,]+", field.where.lower()):
        if match := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", word):
            first, last = int(match[1]), int(match[2] or match[1])
            found = list(range(first - 1, last)) if 1 <= first <= last <= count else []
        else:
            found = [i for i, x in enumerate(labels) if word in (x, element_of(x).lower())]
        if not len(found):
            known = f"its {count} atoms are of {', '.join(dict.fromkeys(model.symbols))}"
            if not model.symbols:
                known = f"it has no atoms without --structure, and {count} distinct centres"
            raise InputError(
                f"--{field.kind} {field}: the model has no atom {word!r}; {known}. Give an "
                "element, numbers such as 1,3-4, all, or for a film top or bottom"
            )
        chosen[found] = True
    return chosen
