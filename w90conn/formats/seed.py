"""Finding the files of a run from its seedname, from one of its files, or from its folder."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from w90conn.errors import InputError
from w90conn.formats.archive import ARCHIVES, first_name
from w90conn.formats.npz import HAMILTONIAN_FILE
from w90conn.formats.text import PathName
from w90conn.formats.wt import hr_file_of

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
WT_IN = "wt.in"
# Every ending of a run's files, with its kind. Of two files of a kind, the first listed is read.
_ENDINGS = {
    spelling + packing: kind
    for kind, suffix in (*SUFFIXES.items(), ("eig", ".eigW"))  # SIESTA's name for .eig
    for packing in ("", *ARCHIVES, ".gz", ".bz2", ".xz")
    for spelling in (suffix, suffix.removesuffix(".dat") if packing in ARCHIVES else suffix)
}
_MOST_NAMES = 12


@dataclass(frozen=True)
class Seed:
    """A seedname, and its files by kind: the keys of ``SUFFIXES``, ``wt`` and ``npz``."""

    name: str
    files: dict[str, Path]

    def expected(self, kind: str) -> str:
        return self.name + SUFFIXES.get(kind, "")


def split_suffix(name: PathName) -> tuple[str, str] | None:
    """The seedname and the kind of file, if ``name`` is that of a Wannier90 file."""
    for ending, kind in _ENDINGS.items():
        if str(name).endswith(ending):
            return str(name).removesuffix(ending), kind
    return None


def find_seed(name: PathName) -> Seed:
    """Accepts a seedname, the path of one of the run's files, or a folder with one run."""
    try:
        seed = _find(str(name))
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}; check the name", "missing-file") from None
    if not seed.files:
        raise InputError(
            f"{name}: no Wannier90 files with this seedname (such as {Path(seed.name).name}.win or "
            f"{Path(seed.name).name}_tb.dat); {folder_contents(Path(name).parent)}. "
            "Check the name and the folder",
            "missing-file",
        )
    return seed


def folder_contents(folder: Path) -> str:
    """A clause for an error message."""
    try:
        names = sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
    except OSError:
        return "there is no such folder"
    more = f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
    return f"the folder holds {', '.join(names[:_MOST_NAMES]) or 'nothing'}{more}"


def fingerprint(path: Path) -> str:
    """The SHA-256 of a file as stored."""
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _find(name: str) -> Seed:
    path = Path(name)
    if _plain_files(name):
        return _complete(name, {})
    folder = path if path.is_dir() else path.parent
    if (folder / HAMILTONIAN_FILE).is_file() and (path.is_dir() or path.suffix == ".npz"):
        return Seed(
            str(folder if folder.name else folder.resolve()), {"npz": folder / HAMILTONIAN_FILE}
        )
    if path.is_dir():
        return _only_run(path)
    if path.is_file() and path.suffix == ".in":
        return _run_of_wt_in(path)
    if path.is_file() and name.endswith(ARCHIVES):
        stem, kind = _named_by(path) or (name, "hr")
        return _complete(stem, {kind: path})
    if parts := split_suffix(name):
        seed = _complete(parts[0], {parts[1]: path} if path.is_file() else {})
        if parts[1] not in seed.files:
            raise InputError(f"{name}: no such file; {folder_contents(folder)}", "missing-file")
        return seed
    # A Hamiltonian under another name, such as wannier90_hr.dat_nsymm48 or hr.dat.
    return _complete(name, {"hr": path} if path.is_file() and "hr" in path.name.lower() else {})


def _named_by(path: Path) -> tuple[str, str] | None:
    """The seedname and kind of a file. An archive goes by its content, if that names a run here."""
    outer = split_suffix(path)
    packed = first_name(str(path)) if path.name.endswith(ARCHIVES) and path.is_file() else None
    inner = split_suffix(path.parent / packed) if packed else None
    return inner if inner and (outer is None or _plain_files(inner[0])) else outer


def _plain_files(stem: str) -> dict[str, Path]:
    found = ((kind, Path(stem + ending)) for ending, kind in reversed(_ENDINGS.items()))
    return {kind: path for kind, path in found if path.is_file()}


def _complete(stem: str, named: dict[str, Path]) -> Seed:
    """The run's files by their names, and those that only an archive or ``wt.in`` ties to it."""
    files, folder = _plain_files(stem) | named, Path(stem).parent
    if "hr" not in files and (packed := _packed(Path(stem + SUFFIXES["hr"]))):
        files["hr"] = packed
    if files and "wt" not in files and (folder / WT_IN).is_file():
        with suppress(InputError):  # a wt.in that cannot be read says nothing about this run
            wanted = folder / hr_file_of(folder / WT_IN)
            own = (split_suffix(wanted) or (str(wanted),))[0]
            if Path(own) == Path(stem) or _hamiltonian(wanted) == files.get("hr", False):
                files["wt"] = folder / WT_IN
    return Seed(stem, files)


def _packed(path: Path) -> Path | None:
    """An archive beside ``path``, of any name, that holds a file of that name."""
    others = sorted(path.parent.iterdir()) if path.parent.is_dir() else []
    archives = (x for x in others if x.name.endswith(ARCHIVES) and x.is_file())
    return next((x for x in archives if first_name(str(x)) == path.name), None)


def _hamiltonian(path: Path) -> Path | None:
    spellings = (Path(f"{path}{packing}") for packing in ("", *ARCHIVES, ".gz", ".bz2", ".xz"))
    return next((x for x in spellings if x.is_file()), None) or _packed(path)


def _run_of_wt_in(path: Path) -> Seed:
    wanted = path.parent / hr_file_of(path)
    stem = (split_suffix(wanted) or (str(wanted),))[0]
    hamiltonian = _hamiltonian(wanted) or _plain_files(stem).get("hr")
    if hamiltonian is None:
        raise InputError(
            f"{path}: its Hrfile, {wanted.name}, is missing; {folder_contents(path.parent)}. Put "
            "that file there, or correct Hrfile",
            "missing-file",
        )
    return _complete(stem, {"hr": hamiltonian, "wt": path})


def _only_run(folder: Path) -> Seed:
    paths = sorted(folder.iterdir())
    found = [parts for path in paths if (parts := _named_by(path))]
    with_win = sorted({stem for stem, kind in found if kind == "win"})
    if (folder / WT_IN).is_file():
        try:
            return _run_of_wt_in(folder / WT_IN)
        except InputError:
            if not {kind for _, kind in found} & {"tb", "mmn", "hr"}:
                raise
    stems = with_win or sorted({stem for stem, _ in found})
    if len(stems) == 1:
        return _complete(stems[0], {})
    if stems:
        names = ", ".join(stems[:_MOST_NAMES])
        raise InputError(
            f"{folder}: is a folder; give one seedname in it (found: {names})", "missing-file"
        )
    raise InputError(
        f"{folder}: holds no run; {folder_contents(folder)}. The least that is needed is a file "
        "named SEED_hr.dat",
        "missing-file",
    )
