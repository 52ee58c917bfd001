"""The HDF5 layout of ``docs/formats.md``, for the fields of any result."""

from __future__ import annotations

import json
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import h5py
import numpy as np

from w90conn.model.model import Trial

R = TypeVar("R")


def write_fields(group: h5py.Group, result: Any) -> None:
    group.attrs["command"] = result.command
    for f in fields(result):
        value = getattr(result, f.name)
        if isinstance(value, Trial):
            group[f"{f.name}/cells"], group[f"{f.name}/coefficients"] = (
                value.cells,
                value.coefficients,
            )
        elif isinstance(value, tuple) and value and is_dataclass(value[0]):
            for i, part in enumerate(value):
                write_fields(group.create_group(f"{f.name}/{i}"), part)
        elif isinstance(value, dict | list):
            group[f.name] = json.dumps(value)
            group[f.name].attrs["encoding"] = "json"
        elif isinstance(value, str | tuple):
            text = np.char.encode(np.array(value, str), "utf-8", "backslashreplace")
            group.create_dataset(f.name, data=text.astype(object), dtype=h5py.string_dtype())
        elif value is not None:
            group[f.name] = value
            if unit := f.metadata.get("unit"):
                group[f.name].attrs["unit"] = unit


def read_fields(group: h5py.Group, kinds: dict[str, type[R]]) -> R:
    """Read a result back, as the class that ``kinds`` gives for its command."""
    kind: Any = kinds[group.attrs["command"]]
    stored = {f.name: _read_field(group[f.name], kinds) for f in fields(kind) if f.name in group}
    return kinds[kind.command](**stored)


def _read_field(item: Any, kinds: dict[str, type[R]]) -> Any:
    if isinstance(item, h5py.Group):
        if "cells" in item:
            return Trial(item["cells"][()], item["coefficients"][()])
        return tuple(read_fields(item[str(i)], kinds) for i in range(len(item)))
    if h5py.check_string_dtype(item.dtype):
        text = item.asstr()[()]
        if item.attrs.get("encoding") == "json":
            return json.loads(text)
        return tuple(text) if item.ndim else text
    return item[()] if item.ndim else item[()].item()
