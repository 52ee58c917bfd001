"""Convert the outcome of a stage, a dataclass, to and from the arrays that a checkpoint holds."""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, get_type_hints

import numpy as np

from w90conn.arrays import Array

R = TypeVar("R")
Entry = dict[str, Array]


def to_entry(record: Any, prefix: str = "") -> Entry:
    entry: Entry = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if is_dataclass(value):
            entry |= to_entry(value, f"{prefix}{field.name}.")
        elif value is not None:
            entry[prefix + field.name] = np.asarray(value)
    return entry


def from_entry(kind: type[R], entry: Entry, prefix: str = "") -> R:
    values: dict[str, Any] = {}
    for name, hint in get_type_hints(kind).items():
        if isinstance(hint, type) and is_dataclass(hint):
            values[name] = from_entry(hint, entry, f"{prefix}{name}.")
        else:
            array = entry.get(prefix + name)
            values[name] = array if array is None or array.ndim else array.item()
    return kind(**values)
