"""What all results share: provenance, JSON, and the HDF5 layout of ``docs/formats.md``."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import h5py
import numpy as np

from w90conn.arrays import Array
from w90conn.driver.checkpoint import Checkpoint
from w90conn.formats.hdf5 import create_hdf5, open_hdf5
from w90conn.formats.text import PathName
from w90conn.model.model import Trial

FORMAT, FORMAT_VERSION = "w90conn result", 1
UNKNOWN_CELL = "unknown"
_KINDS: dict[str, type[Result]] = {}


def quantity(unit: str = "", *, in_json: bool = True) -> Any:
    """A result field with a unit. Bulky ones are left out of the JSON."""
    return field(default=None, repr=in_json, metadata={"unit": unit, "in_json": in_json})


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Base of all results. A field that does not apply is None."""

    command: ClassVar[str]

    seedname: str
    source: str
    positions: str
    spin: str
    spin_from: str | None = None
    cell_from: str | None = None  # "unknown" if ``lattice`` is only a cube that stands in
    centres_from: str | None = None
    n_wann: int
    n_occupied: int | None = None
    occupied_from: str | None = None
    lattice: Array = quantity("Å")
    files: dict[str, str] = field(default_factory=dict)  # path: SHA-256
    settings: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    converged: bool = True
    trial: Trial | None = quantity(in_json=False)
    trial_from: str | None = None
    # What was inferred: for each name, its value, its source and the rivals that were left open.
    facts: dict[str, Any] = field(default_factory=dict)

    def __init_subclass__(cls) -> None:
        if "command" in vars(cls):
            _KINDS[cls.command] = cls

    def to_dict(self) -> dict[str, Any]:
        """The object that ``--json`` prints; a complex number is [re, im]."""
        shown = (f.name for f in fields(self) if f.metadata.get("in_json", True))
        return {"command": self.command} | {name: _plain(getattr(self, name)) for name in shown}

    def save(self, path: PathName) -> None:
        """Write an HDF5 file, atomically; :func:`load_result` reads it back."""
        save_result(self, path)


def save_result(result: Result, path: PathName, checkpoint: Checkpoint | None = None) -> None:
    """With a checkpoint, the stages that later jobs can use are stored as well."""
    with create_hdf5(path, FORMAT, FORMAT_VERSION) as file:
        _write(file, result)
        if checkpoint:
            checkpoint.write_lasting(file)


def load_result(path: PathName) -> Result:
    """Read a result that a command or :meth:`Result.save` stored, in this or an earlier release.

    Returns
    -------
    Result
        Of the class that was stored. Fields that an earlier release did not have are None or empty.
    """
    with open_hdf5(path, FORMAT, FORMAT_VERSION) as file:
        return _read(file)


def _plain(value: Any) -> Any:
    if isinstance(value, Result):
        return value.to_dict()
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | float):
        array = np.asarray(value)
        if np.iscomplexobj(array):
            array = np.stack([array.real, array.imag], axis=-1)
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            array = np.where(np.isfinite(array), array.astype(object), np.array(None))
        return array.tolist()
    return value


def _write(group: h5py.Group, result: Result) -> None:
    group.attrs["command"] = result.command
    for f in fields(result):
        value = getattr(result, f.name)
        if isinstance(value, Trial):
            group[f"{f.name}/cells"], group[f"{f.name}/coefficients"] = (
                value.cells,
                value.coefficients,
            )
        elif isinstance(value, tuple) and value and isinstance(value[0], Result):
            for i, part in enumerate(value):
                _write(group.create_group(f"{f.name}/{i}"), part)
        elif isinstance(value, dict):
            group[f.name] = json.dumps(value)
            group[f.name].attrs["encoding"] = "json"
        elif isinstance(value, str | tuple):
            text = np.char.encode(np.array(value, str), "utf-8", "backslashreplace")
            group.create_dataset(f.name, data=text.astype(object), dtype=h5py.string_dtype())
        elif value is not None:
            group[f.name] = value
            if unit := f.metadata.get("unit"):
                group[f.name].attrs["unit"] = unit


def _read(group: h5py.Group) -> Result:
    kind = _KINDS[group.attrs["command"]]
    return kind(**{f.name: _read_field(group[f.name]) for f in fields(kind) if f.name in group})


def _read_field(item: Any) -> Any:
    if isinstance(item, h5py.Group):
        if "cells" in item:
            return Trial(item["cells"][()], item["coefficients"][()])
        return tuple(_read(item[str(i)]) for i in range(len(item)))
    if h5py.check_string_dtype(item.dtype):
        text = item.asstr()[()]
        if item.attrs.get("encoding") == "json":
            return json.loads(text)
        return tuple(text) if item.ndim else text
    return item[()] if item.ndim else item[()].item()


@dataclass(frozen=True, eq=False, kw_only=True)
class SurveyedResult(Result):
    """A result that rests on a survey of the gap. k-points are reduced; minima lowest first."""

    n_kpoints: int = 0
    min_direct_gap: float | None = quantity("eV")
    indirect_gap: float | None = quantity("eV")
    gap_minima: Array | None = quantity("eV")
    gap_minima_kpoints: Array | None = quantity("reduced")
    wannier_gauge: str | None = None  # with no empty bands: whether it is smooth, and the evidence


@dataclass(frozen=True, eq=False, kw_only=True)
class CertifiedResult(SurveyedResult):
    """A result that also rests on a gauge that was certified as smooth."""

    min_singular_value: float | None = quantity()
    min_singular_value_kpoint: Array | None = quantity("reduced")
    certificate_cells: int | None = quantity()
    max_link_phase: float | None = quantity("rad")
