"""Define what all results share: their fields, their JSON, and their layout in an HDF5 file."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, ParamSpec, TypeVar, dataclass_transform

import h5py
import numpy as np

from w90conn.arrays import Array
from w90conn.driver.checkpoint import Checkpoint
from w90conn.errors import InputError
from w90conn.formats.files import PathName
from w90conn.formats.hdf5 import open_hdf5, same_content, write_hdf5
from w90conn.model.model import Trial
from w90conn.results.outputs import FIGURE, Output, files_of, writing

FORMAT, FORMAT_VERSION = "w90conn result", 1
RESULT = Output("result", rb"\Aw90conn result\nSHA|\A\x89HDF.*\0w90conn result\0", same_content)
UNKNOWN_CELL = "unknown"
P = ParamSpec("P")
R = TypeVar("R")
_KINDS: dict[str, type[Result]] = {}


def quantity(unit: str = "", *, in_json: bool = True) -> Any:
    """Declare a field of a result with its unit. Bulky ones are left out of the JSON."""
    return field(default=None, metadata={"unit": unit, "in_json": in_json})


@dataclass_transform(eq_default=False, kw_only_default=True, frozen_default=True)
def record(kind: type[R]) -> type[R]:
    """Make a result, or a group of fields that results inherit, into a frozen dataclass."""
    return dataclass(frozen=True, eq=False, kw_only=True, repr=False)(kind)


def assemble(kind: Callable[P, R], parts: Iterable[object], *args: P.args, **own: P.kwargs) -> R:
    """Build a result from records of the kinds that it inherits, and from its own fields."""
    inherited = {name: x for part in parts if part for name, x in vars(part).items()}
    return kind(*args, **(inherited | own))  # type: ignore[arg-type]


@record
class Result:
    """The base of all results, which says where one comes from. What does not apply is None."""

    command: ClassVar[str]
    _headline: ClassVar[tuple[str, ...]] = ("n_wann", "n_occupied")  # the fields of the repr

    seedname: str = "model"
    source: str = "model"
    positions: str = "given"
    spin: str = "unknown"
    spin_from: str | None = None
    cell_from: str | None = None  # "unknown" if ``lattice`` is only a cube that stands in
    centres_from: str | None = None
    n_wann: int = 0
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
    fields: tuple[str, ...] = ()  # the supercell and the fields that were added, in words
    # After --symmetrise: n_operations, and in eV bands_moved and bands_moved_at_gap.
    symmetrised: dict[str, Any] | None = None
    downfolded: str | None = None  # how atomic orbitals became the model, in words
    unused: tuple[str, ...] = ()  # what the files say of the model or the cut, and was not obeyed

    def __init_subclass__(cls) -> None:
        if "command" in vars(cls):
            _KINDS[cls.command] = cls

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=12, edgeitems=2, suppress=True):
            values = {name: getattr(self, name) for name in self._headline}
            shown = [f"{name}={x:{'.6g' * isinstance(x, float)}}" for name, x in values.items()]
        shown += ["not converged"] * (not self.converged)
        return " ".join(f"<{type(self).__name__} of {self.seedname}: {', '.join(shown)}>".split())

    def to_dict(self) -> dict[str, Any]:
        """Return the object that ``--json`` prints; a complex number is [re, im]."""
        shown = (f.name for f in fields(self) if f.metadata.get("in_json", True))
        return {"command": self.command} | {name: _plain(getattr(self, name)) for name in shown}

    def save(self, path: PathName) -> None:
        """Write an HDF5 file, atomically; :func:`load_result` reads it back.

        An earlier result that differs is kept as ``NAME.earlier1.h5``. Any other file is refused.
        """
        save_result(self, path)


@record
class GapEvidence:
    """What the gap scan found of the gap. k-points are reduced, and the lowest minimum is first."""

    min_direct_gap: float | None = quantity("eV")
    indirect_gap: float | None = quantity("eV")
    gap_minima: Array | None = quantity("eV")
    gap_minima_kpoints: Array | None = quantity("reduced")
    wannier_gauge: str | None = None  # with no empty bands: whether it is smooth, and the evidence


@record
class ScannedResult(GapEvidence, Result):
    """A result that rests on a gap scan."""

    n_kpoints: int = 0


@record
class CertifiedResult(ScannedResult):
    """A result that also rests on a gauge that passed the smoothness check."""

    min_singular_value: float | None = quantity()
    min_singular_value_kpoint: Array | None = quantity("reduced")
    certificate_cells: int | None = quantity()
    max_link_phase: float | None = quantity("rad")


def shared_provenance(results: Sequence[Result]) -> Result:
    """Say where a result that is made of others comes from: the first, with the files of all."""
    own = ("warnings", "converged", "trial", "trial_from")
    first = {f.name: copy(getattr(results[0], f.name)) for f in fields(Result) if f.name not in own}
    return replace(Result(**first), files={k: sha for x in results for k, sha in x.files.items()})


def save_result(result: Result, path: PathName, checkpoint: Checkpoint | None = None) -> None:
    """Write a result, with those stages of a checkpoint that later jobs can use."""
    stages = [checkpoint.write_lasting] if checkpoint else []
    stem = str(path).removesuffix(".h5")
    with writing([Path(path)], RESULT, stem, partial(_figures_of, path, result)) as (draft,):
        write_hdf5(draft, FORMAT, FORMAT_VERSION, partial(_write_fields, result=result), *stages)


def _figures_of(path: PathName, new: Result) -> dict[Path, bool]:
    """List the figures and tables of a stored result, and whether they outlast the new result.

    The kinds of bands share one result file, but each has a figure of its own, which stays.
    """
    stem, title, stays = str(path).removesuffix(".h5"), r"(\.[a-z]+(-\d)?)?", False
    with suppress(InputError, AttributeError):
        stays = new.kind != (kind := load_result(path).kind)  # type: ignore[attr-defined]
        title = re.escape(f".{kind}")
    found = files_of(stem, title + r"(\.ab_initio)?\.(png|pdf|svg|csv)", FIGURE)
    # x.w90conn.sweep.png shows x.w90conn.sweep.h5, but x.w90conn.bands.png shows x.w90conn.h5.
    of_others = [f"{Path(stem).name}.{command}" for command in ("sweep", "connection")]
    return dict.fromkeys((x for x in found if x.stem not in of_others), stays)


def load_result(path: PathName) -> Result:
    """Read a result that a command or :meth:`Result.save` stored, in this or an earlier release.

    Returns
    -------
    Result
        Of the class that was stored. Fields that an earlier release did not have are None or empty.
    """
    with open_hdf5(path, FORMAT, FORMAT_VERSION) as file:
        return _read_fields(file)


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


def _write_fields(group: h5py.Group, result: Result) -> None:
    """Store a result in the layout of ``docs/formats.md``."""
    group.attrs["command"] = result.command
    for f in fields(result):
        value = getattr(result, f.name)
        if isinstance(value, Trial):
            group[f"{f.name}/cells"] = value.cells
            group[f"{f.name}/coefficients"] = value.coefficients
        elif isinstance(value, tuple) and value and is_dataclass(value[0]):
            for i, part in enumerate(value):
                _write_fields(group.create_group(f"{f.name}/{i}"), part)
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


def _read_fields(group: h5py.Group) -> Result:
    """Read a result back, as the class that belongs to its command."""
    kind = _KINDS[group.attrs["command"]]
    return kind(**{f.name: _read_field(group[f.name]) for f in fields(kind) if f.name in group})


def _read_field(item: Any) -> Any:
    if isinstance(item, h5py.Group):
        if "cells" in item:
            return Trial(item["cells"][()], item["coefficients"][()])
        return tuple(_read_fields(item[str(i)]) for i in range(len(item)))
    if h5py.check_string_dtype(item.dtype):
        text = item.asstr()[()]
        if item.attrs.get("encoding") == "json":
            return json.loads(text)
        return tuple(text) if item.ndim else text
    return item[()] if item.ndim else item[()].item()
