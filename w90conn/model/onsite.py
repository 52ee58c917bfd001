"""Which functions belong to the atoms that a user names, and where those atoms lie."""

from __future__ import annotations

import re

import numpy as np

from w90conn.arrays import Array, format_ranges
from w90conn.errors import InputError
from w90conn.model.lattice import reduce_cell, shortest_images
from w90conn.model.places import EQUALLY_NEAR, ONE_SITE, element_of
from w90conn.model.terms import ModelArrays
from w90conn.spelling import Field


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
