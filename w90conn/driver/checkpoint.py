"""Finished work kept on disk, so that this job or another can use it again.

A job writes to one file, which it creates or which an earlier run of the same job created. It
reads from any number: other jobs' checkpoints, and the stages stored with results.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from glob import escape
from pathlib import Path

import h5py
import numpy as np

from w90conn.defaults import CHECKPOINT_INTERVAL
from w90conn.driver.records import Entry
from w90conn.errors import InputError
from w90conn.formats.hdf5 import create_hdf5, kind_of_file, open_hdf5
from w90conn.notes import log

FORMAT, FORMAT_VERSION = "w90conn checkpoint", 2
STAGES = "stages"  # the group that holds the entries, in a checkpoint and in a result
_LARGEST_SHARE = 0.02  # of the run's time that saving may take
_NAME_DIGITS = 10


class Checkpoint:
    """Entries by key. ``path`` is the name to take if it is free; ``others`` are only read."""

    def __init__(
        self, path: Path | None, interval: float = CHECKPOINT_INTERVAL, others: Sequence[Path] = ()
    ) -> None:
        self.wanted, self.interval, self.others = path, interval, list(others)
        self.path: Path | None = None  # the file that belongs to this job, once there is one
        self.job = ""
        self.format_1: list[Entry] = []  # steps from a checkpoint of format 1, which has other keys
        self._entries: dict[str, Entry] = {}
        self._lasting: set[str] = set()
        self._sources: dict[str, Path] = {}
        self._announced: set[Path] = set()
        self._changed = self._failed = False
        self._due = time.monotonic() + interval

    def open(self, job: str) -> None:
        """Find this job's own file, and see what the others hold."""
        self.job = job
        if self.wanted is None:
            return
        stem = escape(self.wanted.name.removesuffix(".checkpoint"))
        siblings = sorted(self.wanted.parent.glob(f"{stem}.{'[0-9a-f]' * _NAME_DIGITS}.checkpoint"))
        for path in dict.fromkeys([*self.others, *siblings, self.wanted]):
            try:
                if path.is_file() and path.stat().st_size:
                    self._look_into(path)
            except InputError:
                if path not in self.others:
                    log.warning("%s is no checkpoint that can be read, and is left as it is", path)

    def get(self, key: str, *, lasting: bool = False) -> Entry | None:
        source = self._sources.pop(key, None)
        if source and key not in self._entries:
            with suppress(InputError), open_hdf5(source) as file:
                self._entries[key], self._changed = _read(file[STAGES][key]), True
        if key not in self._entries:
            return None
        if source and source not in self._announced:
            self._announced.add(source)
            log.info("resuming from %s", source)
        if lasting:
            self._lasting.add(key)
        return self._entries[key]

    def put(self, key: str, entry: Entry, *, lasting: bool = False) -> None:
        """A ``lasting`` entry is small and of use to other jobs, and is stored with the result."""
        if self.wanted or lasting:
            self._entries[key], self._changed = entry, True
        if lasting:
            self._lasting.add(key)

    def passing_keys(self) -> set[str]:
        return set(self._entries) - self._lasting

    def forget(self, keys: set[str]) -> None:
        self._entries = {key: entry for key, entry in self._entries.items() if key not in keys}

    def is_due(self) -> bool:
        return self.wanted is not None and time.monotonic() >= self._due

    def save(self) -> None:
        """Write what is finished. A failure costs only the chance to resume."""
        if not (self.wanted and self._changed):
            return
        start, path = time.monotonic(), self.path or self._claim(self.wanted)
        try:
            with create_hdf5(path, FORMAT, FORMAT_VERSION) as file:
                file.attrs["job"] = self.job
                _write(file, self._entries)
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
        _write(file, {key: self._entries[key] for key in sorted(self._lasting)})

    def remove(self) -> None:
        """Delete the file. Call this only once a converged result is safely stored."""
        if self.path:
            with suppress(OSError):
                self.path.unlink()

    def _claim(self, wanted: Path) -> Path:
        """The wanted name if nobody has it, and else one that only this job can have."""
        with suppress(OSError):
            wanted.touch(exist_ok=False)
            return wanted
        stem = wanted.name.removesuffix(".checkpoint")
        return wanted.with_name(f"{stem}.{self.job[:_NAME_DIGITS]}.checkpoint")

    def _look_into(self, path: Path) -> None:
        with open_hdf5(path) as file:
            kind, version = kind_of_file(file)
            if kind == FORMAT and version == 1:
                self.format_1 += [_read(group) for group in file.values()]
            elif kind == FORMAT and version == FORMAT_VERSION and file.attrs["job"] == self.job:
                self._entries |= {key: _read(group) for key, group in file[STAGES].items()}
                self._sources |= dict.fromkeys(file[STAGES], path)
                self.path = path
            elif STAGES in file and file[STAGES].attrs["format_version"] == FORMAT_VERSION:
                self._sources = dict.fromkeys(file[STAGES], path) | self._sources
            if kind != FORMAT and path == self.wanted:
                raise InputError(f"{path}: is no checkpoint")


def _read(group: h5py.Group) -> Entry:
    return {name: np.asarray(data[()]) for name, data in group.items()}


def _write(file: h5py.File, entries: dict[str, Entry]) -> None:
    stages = file.create_group(STAGES)
    stages.attrs["format_version"] = FORMAT_VERSION
    for key, entry in entries.items():
        group = stages.create_group(key)
        for name, values in entry.items():
            group.create_dataset(name, data=values, fletcher32=values.size > 1)
