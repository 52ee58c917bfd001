"""Finding the files of a Wannier90 run from its seedname."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from pathlib import Path

from w90conn.errors import InputError
from w90conn.formats.text import PathName

SUFFIXES = {
    "win": ".win",
    "tb": "_tb.dat",
    "hr": "_hr.dat",
    "r": "_r.dat",
    "wsvec": "_wsvec.dat",
    "centres": "_centres.xyz",
    "eig": ".eig",
    "amn": ".amn",
    "mmn": ".mmn",
    "nnkp": ".nnkp",
    "chk": ".chk",
    "chk.fmt": ".chk.fmt",
    "u": "_u.mat",
    "u_dis": "_u_dis.mat",
    "wout": ".wout",
}
COMPRESSIONS = ("", ".gz", ".bz2", ".xz")


@dataclass(frozen=True)
class Seed:
    """A seedname, and the files that exist for it by their key in ``SUFFIXES``."""

    name: str
    files: dict[str, Path]

    def expected(self, kind: str) -> str:
        return self.name + SUFFIXES[kind]


def split_suffix(name: PathName) -> tuple[str, str] | None:
    """The seedname and the kind of file, if ``name`` is that of a Wannier90 file."""
    for kind, suffix in SUFFIXES.items():
        for compression in COMPRESSIONS:
            if str(name).endswith(suffix + compression):
                return str(name).removesuffix(suffix + compression), kind
    return None


def find_seed(name: PathName) -> Seed:
    """Accepts a seedname, the path of one of the run's files, or a folder with one run."""
    stem, named = str(name), {}
    try:
        if not _existing(stem):
            if parts := split_suffix(stem):
                if not Path(stem).is_file() and parts[1] not in _existing(parts[0]):
                    raise InputError(f"{stem}: no such file; check the name", "missing-file")
                named = {parts[1]: Path(stem)} if Path(stem).is_file() else {}
                stem = parts[0]
            elif Path(stem).is_dir():
                stem = _only_seed(Path(stem))
        files = _existing(stem) | named
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}; check the name", "missing-file") from None
    if not files:
        raise InputError(
            f"{name}: no Wannier90 files with this seedname (such as {Path(stem).name}.win or "
            f"{Path(stem).name}_tb.dat); check the name and the folder",
            "missing-file",
        )
    return Seed(stem, files)


def fingerprint(path: Path) -> str:
    """The SHA-256 of a file as stored."""
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _existing(stem: str) -> dict[str, Path]:
    return {
        kind: path
        for kind, suffix in SUFFIXES.items()
        for compression in reversed(COMPRESSIONS)
        if (path := Path(stem + suffix + compression)).is_file()
    }


def _only_seed(folder: Path) -> str:
    found = [parts for path in folder.iterdir() if (parts := split_suffix(path))]
    stems = sorted({stem for stem, kind in found if kind == "win"} or {stem for stem, _ in found})
    if len(stems) != 1:
        names = ", ".join(stems[:8]) or "none"
        raise InputError(
            f"{folder}: is a folder; give one seedname in it (found: {names})", "missing-file"
        )
    return stems[0]
