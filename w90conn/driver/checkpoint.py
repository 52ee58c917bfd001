"""Keep finished work on disk, so that this job or another can use it again.

A job writes to one file, which it creates or which an earlier run of the same job created. It
reads from any number: other jobs' checkpoints, and the stages stored with results. The key of an
entry is a digest of the function and of all that it was given.

Entries count only for the very code that made them. Those of any other code are never handed out
as finished work; their trial orbitals are offered, to have their smoothness checked again.
"""

from __future__ import annotations

import hashlib
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, partial
from glob import escape
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any, TypeVar, get_type_hints

import h5py
import numpy as np

from w90conn import __version__
from w90conn.arrays import Array
from w90conn.cores import in_slices
from w90conn.errors import InputError
from w90conn.formats.files import draft_for, flush
from w90conn.formats.hdf5 import kind_of_file, open_hdf5, write_hdf5
from w90conn.model.model import Trial
from w90conn.notes import log
from w90conn.options import CHECKPOINT_INTERVAL

FORMAT, FORMAT_VERSION = "w90conn checkpoint", 3
STAGES = "stages"  # the group that holds the entries, in a checkpoint and in a result
_LARGEST_SHARE = 0.02  # of the run's time that saving may take
_NAME_DIGITS = 10
# Where each format keeps the cells and the coefficients of trial orbitals.
_TRIAL_NAMES = ("trial.cells", "trial.coefficients"), ("trial_cells", "trial")
R = TypeVar("R")
Entry = dict[str, Array]
_KEY_DIGITS, _PIECE = 11, 2**14  # of each sum over an array; numbers that are summed at once
_WEIGHTS = np.random.Generator(np.random.PCG64(1)).random((2, _PIECE)) - 0.5


class Checkpoint:
    """A checkpoint stores entries by key. It writes to ``path`` if free, and reads ``others``."""

    def __init__(
        self, path: Path | None, interval: float = CHECKPOINT_INTERVAL, others: Sequence[Path] = ()
    ) -> None:
        self.wanted, self.interval, self.others = path, interval, list(others)
        self.path: Path | None = None  # the file that belongs to this job, once there is one
        self.job = ""
        self.older_trials: list[tuple[Path, Trial]] = []  # found by other code, in compact labels
        self._entries: dict[str, Entry] = {}
        self._lasting: set[str] = set()
        self._sources: dict[str, Path] = {}
        self._opened: dict[Path, dict[str, Entry]] = {}  # the entries of the sources in use
        self._changed = self._failed = False
        self._due = time.monotonic() + interval

    def open(self, job: str, *, fresh: bool = False) -> None:
        """Find this job's own file, and see what all hold, unless the job is to start ``fresh``."""
        self.job = job
        if self.wanted is None:
            return
        stem = escape(self.wanted.name.removesuffix(".checkpoint"))
        siblings = sorted(self.wanted.parent.glob(f"{stem}.{'[0-9a-f]' * _NAME_DIGITS}.checkpoint"))
        for path in dict.fromkeys([*([] if fresh else self.others), *siblings, self.wanted]):
            try:
                if path.is_file() and path.stat().st_size:
                    self._look_into(path)
            except InputError as error:
                log.warning("no stored work is taken from %s", error)
        if fresh:
            self._sources, self.older_trials = {}, []
            self.forget(set(self._entries))

    def get(self, key: str, *, lasting: bool = False) -> Entry | None:
        source = self._sources.pop(key, None)
        if source and source not in self._opened:
            log.info("resuming from %s", source)
            self._opened[source] = {}
            with suppress(InputError), open_hdf5(source) as file:
                self._opened[source] = {} if source == self.path else _read(file[STAGES])
        if source and key not in self._entries and key in self._opened[source]:
            self._entries[key], self._changed = self._opened[source].pop(key), True
        if key not in self._entries:
            return None
        if lasting:
            self._lasting.add(key)
        return self._entries[key]

    def put(self, key: str, entry: Entry, *, lasting: bool = False) -> None:
        """Store an entry. A ``lasting`` one is of use to other jobs, and stays with the result."""
        if self.wanted or lasting:
            self._entries[key], self._changed = entry, True
        if lasting:
            self._lasting.add(key)

    def passing_keys(self) -> set[str]:
        return set(self._entries) - self._lasting

    def forget(self, keys: set[str]) -> None:
        self._entries = {key: entry for key, entry in self._entries.items() if key not in keys}
        self._changed |= bool(keys)

    def is_due(self) -> bool:
        return self.wanted is not None and time.monotonic() >= self._due

    def save(self) -> None:
        """Write what is finished. A failure costs only the chance to resume."""
        if not (self.wanted and self._changed):
            return
        start, path = time.monotonic(), self.path or self._claim(self.wanted)
        try:
            with draft_for(path) as draft:
                write_hdf5(draft, FORMAT, FORMAT_VERSION, self._write_all)
                flush(draft)
                draft.replace(path.resolve())
            self.path, self._changed = path, False
        except InputError as error:
            if not self._failed:
                log.warning("going on without a checkpoint: %s", error)
            self._failed = True
            with suppress(OSError):
                if self.path is None and not path.stat().st_size:
                    path.unlink()
        now = time.monotonic()
        self._due = now + max(self.interval, (now - start) / _LARGEST_SHARE)

    def write_lasting(self, file: h5py.File) -> None:
        _write({key: self._entries[key] for key in sorted(self._lasting)}, file)

    def remove(self) -> None:
        """Delete the file. Call this only once a converged result is safely stored."""
        if self.path:
            with suppress(OSError):
                self.path.unlink()

    def _write_all(self, file: h5py.File) -> None:
        file.attrs["job"] = self.job
        _write(self._entries, file)

    def _claim(self, wanted: Path) -> Path:
        """Return the wanted name if nobody has it, and else one that only this job can have."""
        with suppress(OSError):
            wanted.touch(exist_ok=False)
            return wanted
        stem = wanted.name.removesuffix(".checkpoint")
        return wanted.with_name(f"{stem}.{self.job[:_NAME_DIGITS]}.checkpoint")

    def _look_into(self, path: Path) -> None:
        with open_hdf5(path) as file:
            kind, version = kind_of_file(file)
            stages = file if (kind, version) == (FORMAT, 1) else file.get(STAGES, {})
            is_readable = kind == FORMAT and version <= FORMAT_VERSION
            is_own = is_readable and file.attrs.get("job") == self.job
            self.path = path if is_own else self.path
            is_checked = file.userblock_size > 0  # a copy by another program has no checksum
            if not (stages and is_checked) or stages.attrs.get("code") != code_fingerprint():
                self.older_trials += [(path, trial) for trial in _trials(stages)]
            elif is_own:
                self._entries |= _read(stages)
                self._sources |= dict.fromkeys(stages, path)
            else:
                self._sources = dict.fromkeys(stages, path) | self._sources
            if kind != FORMAT and path == self.wanted:
                raise InputError(f"{path}: is no checkpoint, and is left as it is")


@cache
def code_fingerprint() -> str:
    """Return a digest that changes with any line of the package."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    content = b"\0".join([__version__.encode(), *map(Path.read_bytes, sources)])
    return hashlib.sha256(content).hexdigest()


def _trials(stages: h5py.Group) -> Iterator[Trial]:
    for key, group in stages.items():
        for cells, coefficients in _TRIAL_NAMES:
            # Orbitals that were only checked are the user's, and may be poor on purpose.
            if cells in group and not key.startswith(("certify", "check_smoothness")):
                yield Trial(group[cells][()], group[coefficients][()])


def _read(stages: h5py.Group) -> dict[str, Entry]:
    return {key: {name: data[...] for name, data in group.items()} for key, group in stages.items()}


def _write(entries: dict[str, Entry], file: h5py.File) -> None:
    stages = file.create_group(STAGES)
    stages.attrs.update(format_version=FORMAT_VERSION, code=code_fingerprint())
    for key, entry in entries.items():
        stages.create_group(key).update(entry)


def to_entry(record: Any, prefix: str = "") -> Entry:
    """Flatten the outcome of a stage, a dataclass, to the arrays that a checkpoint holds."""
    entry: Entry = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if is_dataclass(value):
            entry |= to_entry(value, f"{prefix}{field.name}.")
        elif value is not None:
            entry[prefix + field.name] = np.asarray(value)
    return entry


def from_entry(kind: type[R], entry: Entry, prefix: str = "") -> R:
    """Rebuild a dataclass of this kind from its arrays."""
    values: dict[str, Any] = {}
    for name, hint in get_type_hints(kind).items():
        if isinstance(hint, type) and is_dataclass(hint):
            values[name] = from_entry(hint, entry, f"{prefix}{name}.")
        else:
            array = entry.get(prefix + name)
            values[name] = array if array is None or array.ndim else array.item()
    return kind(**values)


def digest(*inputs: Any) -> str:
    """Hash numbers, text, arrays, sequences, dataclasses, functions and objects with a ``key``.

    An object that holds derived tables sets ``key`` to the digest of what it was made from.
    """
    return hashlib.sha256("\n".join(_words(inputs)).encode()).hexdigest()


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype.kind}{value.shape} {_content(value)}"
    elif isinstance(value, list | tuple):
        yield f"{len(value)} items"
        for item in value:
            yield from _words(item)
    elif isinstance(value, partial):
        yield from _words((value.func, value.args, sorted(value.keywords.items())))
    elif isinstance(value, MethodType):
        yield from _words((value.__func__, value.__self__))
    elif isinstance(value, FunctionType) and "<" not in value.__qualname__:
        yield value.__qualname__
    elif hasattr(value, "key"):
        yield value.key
    elif is_dataclass(value):
        yield from _words([type(value).__name__, *(getattr(value, f.name) for f in fields(value))])
    else:  # a closure, above all, could hide an input
        raise TypeError(f"{value!r} cannot be part of a key")


def _content(array: Array) -> str:
    """Stand for whole numbers exactly, and for floats by a few rounded sums.

    Two kinds of processor round differently, so the same files give arrays that differ in their
    last bits.
    """
    if array.dtype.kind not in "fc":
        return hashlib.sha256(np.ascontiguousarray(array, np.int64).data).hexdigest()
    flat = np.ascontiguousarray(array).ravel().view(array.real.dtype)
    starts = range(0, len(flat), _PIECE)
    factors = 1 + np.random.Generator(np.random.PCG64(0)).random((len(starts), 2))

    def measure(part: slice) -> list[Array]:
        pieces = (flat[start : start + _PIECE].astype(float, copy=False) for start in starts[part])
        return [np.append(_WEIGHTS[:, : len(x)] @ x, x @ x) for x in pieces]

    parts = [row for rows in in_slices(measure, len(starts), flat.nbytes) for row in rows]
    table = np.reshape(parts, (-1, 3))
    sums, square = (factors * table[:, :2]).sum(axis=0), 1 + table[:, 2].sum()
    # The offset keeps round numbers away from the points where rounding tips over.
    scaled = np.append(sums / np.sqrt(square), np.log(square) / 2) * 10**_KEY_DIGITS + 0.318
    return repr(np.floor(scaled).tolist())
