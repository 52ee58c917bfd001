"""Finished work kept on disk, so that the same command can take it up again."""

from __future__ import annotations

import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from w90conn.arrays import Array
from w90conn.defaults import CHECKPOINT_INTERVAL
from w90conn.errors import InputError
from w90conn.formats.hdf5 import create_hdf5, open_hdf5
from w90conn.notes import log

FORMAT, FORMAT_VERSION = "w90conn checkpoint", 1
_LARGEST_SHARE = 0.02  # of the run's time that saving may take

Entry = dict[str, Array]


class Checkpoint:
    """Entries by key. A key is a digest of everything that the entry depends on."""

    def __init__(self, path: Path | None, interval: float = CHECKPOINT_INTERVAL) -> None:
        self.path, self.interval = path, interval
        self.stored = self._load(path) if path and path.exists() else {}
        self.entries: dict[str, Entry] = {}
        self.ours = False  # whether the file on disk belongs to this run
        self.changed = self.failed = False
        self.due = time.monotonic() + interval

    def get(self, key: str) -> Entry | None:
        if key in self.stored:
            if not self.ours:
                log.info("resuming from %s", self.path)
            self.entries[key], self.ours = self.stored.pop(key), True
        return self.entries.get(key)

    def put(self, key: str, entry: Entry) -> None:
        if self.path:
            self.entries[key], self.changed = entry, True

    def keep_only(self, keys: set[str]) -> None:
        self.entries = {key: entry for key, entry in self.entries.items() if key in keys}

    def is_due(self) -> bool:
        return self.path is not None and time.monotonic() >= self.due

    def save(self) -> None:
        """Write what is finished. A failure costs only the chance to resume."""
        if not (self.path and self.changed):
            return
        start = time.monotonic()
        try:
            with create_hdf5(self.path, FORMAT, FORMAT_VERSION) as file:
                for key, entry in self.entries.items():
                    group = file.create_group(key)
                    for name, values in entry.items():
                        values = np.asarray(values)
                        group.create_dataset(name, data=values, fletcher32=values.size > 1)
            self.ours, self.changed = True, False
        except InputError as error:
            if not self.failed:
                log.warning("going on without a checkpoint: %s", error)
            self.failed = True
        now = time.monotonic()
        self.due = now + max(self.interval, (now - start) / _LARGEST_SHARE)

    def discard(self) -> None:
        if self.path and self.ours:
            with suppress(OSError):
                self.path.unlink()

    @staticmethod
    def _load(path: Path) -> dict[str, Entry]:
        try:
            with open_hdf5(path, FORMAT, FORMAT_VERSION) as file:
                return {
                    key: {name: np.asarray(data[()]) for name, data in group.items()}
                    for key, group in file.items()
                }
        except InputError:
            log.warning("%s cannot be read as a checkpoint; starting afresh", path)
            return {}
