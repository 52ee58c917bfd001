"""Find the files of a run from its seedname, from one of its files, or from its folder."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from w90conn.errors import InputError
from w90conn.formats.abacus import find_output
from w90conn.formats.files import ARCHIVES, PathName, first_name, is_litter
from w90conn.formats.fortran import list_input
from w90conn.formats.npz import HAMILTONIAN_FILE, is_system
from w90conn.formats.text import open_text
from w90conn.formats.wt import WtFilm, read_wt_in

SUFFIXES = {
    "win": ".win",
    "tb": "_tb.dat",
    "hr": "_hr.dat",
    "r": "_r.dat",
    "wsvec": "_wsvec.dat",
    "centres": "_centres.xyz",
    "berri centres": "_wannier_centre_WT_format.dat",
    "eig": ".eig",
    "amn": ".amn",
    "mmn": ".mmn",
    "spn": ".spn",
    "nnkp": ".nnkp",
    "chk": ".chk",
    "chk.fmt": ".chk.fmt",
    "u": "_u.mat",
    "u_dis": "_u_dis.mat",
    "v": "_v.mat",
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
# What symmetrising programs add to a Hamiltonian's name, and the files that it still goes with.
_SYMMETRISED = re.compile(r"(_symmed|_hr\.dat_nsymm\d+)$")
_OF_THE_ORIGINAL = ("win", "wout", "centres")
_LINES_TO_TELL = 400  # of a file of unknown kind
EARLIER = ".earlier"  # and a number, in the name of an output that a newer one has displaced
EXPORT_MARK = r"\A ?w90conn \S+, images folded in"  # how a model that we wrote begins
_ADDED_BY_EXPORT = re.compile(rf"_(occupied|all|film|symmetrised)$|{re.escape(EARLIER)}\d+$")


@dataclass(frozen=True)
class Seed:
    """This holds a seedname and its files by kind: a key of ``SUFFIXES``, or wt, npz or abacus."""

    name: str
    files: dict[str, Path]
    named: str | None = None  # tb or hr, if the user gave that file, or a wt.in for it
    by_wt_in: bool = False  # whether it is a folder's wt.in that led to this run

    def expected(self, kind: str) -> str:
        return self.name + SUFFIXES.get(kind, "")


def split_suffix(name: PathName) -> tuple[str, str] | None:
    """Return the seedname and the kind of file, if ``name`` is that of a Wannier90 file."""
    for ending, kind in _ENDINGS.items():
        if str(name).endswith(ending):
            return str(name).removesuffix(ending), kind
    return None


def find_seed(name: PathName) -> Seed:
    """Find a run from its seedname, the path of one of its files, or a folder with one run."""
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
    """Say what a folder holds, in a clause for an error message."""
    try:
        names = sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
    except OSError:
        return "there is no such folder"
    more = f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
    return f"the folder holds {', '.join(names[:_MOST_NAMES]) or 'nothing'}{more}"


def fingerprint(path: Path) -> str:
    """Return the SHA-256 of a file as stored."""
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _find(name: str) -> Seed:
    path = Path(name)
    folder = path if path.is_dir() else path.parent
    if _plain_files(name):
        return _complete(name, {})
    if is_system(folder) and (path.is_dir() or path.suffix == ".npz"):
        stem = str(folder if folder.name else folder.resolve())
        return Seed(stem, {"npz": folder / HAMILTONIAN_FILE})
    if not _has_a_wannier_run(path) and (output := find_output(path)):
        run = Path(os.path.normpath(output / ".."))
        return Seed(str(run / run.resolve().name), {"abacus": output})
    if path.is_dir():
        return _only_run(path)
    if not path.is_file():
        stem, kind = split_suffix(name) or (name, "")
        seed = _complete(stem, {})
        if kind and kind not in seed.files:
            raise InputError(f"{name}: no such file; {folder_contents(folder)}", "missing-file")
        return replace(seed, named=kind if kind in ("tb", "hr") else None)
    stem, kind = _named_by(path) or (name, _kind_by_content(path))
    if kind == "wt":
        return replace(_run_of_wt_in(path), named="hr")
    seed = _complete(stem, {kind: path} if kind else {})
    return replace(seed, named=kind if kind in ("tb", "hr") else None)


def _kind_by_content(path: Path) -> str:
    """Tell from its content whether a file is "wt", "tb" or "hr"; return "" for any other."""
    if path.suffix == ".in" or path.name.startswith(WT_IN):
        return "wt"
    with suppress(InputError), open_text(path, "") as file:
        lines = list(islice(file, _LINES_TO_TELL))
        if any(re.match(r"\s*[&$]tb_file", line, re.IGNORECASE) for line in lines):
            return "wt"
        counts = [len(list_input(line, 4)) for line in lines[1:] if line.strip()]
        if counts[:5] == [3, 3, 3, 1, 1]:
            return "tb"
        if counts[:2] == [1, 1]:
            return "hr"
    # A damaged file goes to the reader that its name suggests, which says what is wrong with it.
    return "hr" if "hr" in path.name.lower() or path.name.endswith(ARCHIVES) else ""


def _named_by(path: Path) -> tuple[str, str] | None:
    """Return a file's seedname and kind. An archive goes by its content, if that names a run."""
    outer = split_suffix(path)
    packed = first_name(path) if path.name.endswith(ARCHIVES) and path.is_file() else None
    inner = split_suffix(path.parent / packed) if packed else None
    return inner if inner and (outer is None or _plain_files(inner[0])) else outer


def _plain_files(stem: str) -> dict[str, Path]:
    found = ((kind, stem + ending) for ending, kind in reversed(_ENDINGS.items()))
    return {kind: Path(name) for kind, name in found if os.path.isfile(name)}


def _complete(stem: str, named: dict[str, Path]) -> Seed:
    """Collect a run's files by name, with those that only an archive or ``wt.in`` ties to it."""
    original = _plain_files(_SYMMETRISED.sub("", stem))
    files = {kind: original[kind] for kind in _OF_THE_ORIGINAL if kind in original}
    files, folder = files | _plain_files(stem) | named, Path(stem).parent
    for kind in (kind for kind in ("hr", "tb") if kind not in named):
        in_doubt = kind not in files or files[kind].name.endswith(ARCHIVES)
        if in_doubt and (packed := _packed(Path(stem + SUFFIXES[kind]))):
            files[kind] = packed
    symmetrised = _plain_files(f"{stem}_symmed")
    if "hr" in symmetrised and not {"hr", "tb", "mmn"} & set(files):
        return _complete(f"{stem}_symmed", named)
    if files and "wt" not in files and (wt_in := _wt_in(folder)):
        wanted = folder / read_wt_in(wt_in).hr_file
        own = (split_suffix(wanted) or (str(wanted),))[0]
        if Path(own) == Path(stem) or _hamiltonian(wanted) == files.get("hr", False):
            files["wt"] = wt_in
    return Seed(stem, files)


def _listing(folder: Path) -> list[Path]:
    return sorted(x for x in folder.iterdir() if not is_litter(x.name)) if folder.is_dir() else []


def wt_ins(folder: Path) -> list[Path]:
    """List the folder's ``wt.in``; or else those with names such as ``wt.in-z2``."""
    if (folder / WT_IN).is_file():
        return [folder / WT_IN]
    return [x for x in _listing(folder) if x.name.startswith(WT_IN) and x.is_file()]


def _wt_in(folder: Path) -> Path | None:
    """Return the first of the folder's ``wt.in`` files, if all of them describe one crystal."""
    found = wt_ins(folder)
    crystals = {repr(replace(read_wt_in(path), film=WtFilm(), unread=())) for path in found}
    return found[0] if len(crystals) == 1 else None


def _packed(path: Path) -> Path | None:
    """Find an archive beside ``path``, of any name, that holds a file of that name."""
    archives = (x for x in _listing(path.parent) if x.name.endswith(ARCHIVES) and x.is_file())
    found = [x for x in archives if first_name(x) == path.name]
    if len(found) > 1:
        raise InputError(
            f"{', '.join(map(str, found[:_MOST_NAMES]))}: each holds a {path.name}; give the name "
            "of the archive that you mean",
            "undecided",
        )
    return found[0] if found else None


def _hamiltonian(path: Path) -> Path | None:
    def spelled(packings: Sequence[str]) -> Path | None:
        return next((x for packing in packings if (x := Path(f"{path}{packing}")).is_file()), None)

    return spelled(("", ".gz", ".bz2", ".xz")) or _packed(path) or spelled(ARCHIVES)


def _run_of_wt_in(path: Path) -> Seed:
    wanted = path.parent / read_wt_in(path).hr_file
    stem = (split_suffix(wanted) or (str(wanted),))[0]
    hamiltonian = _hamiltonian(wanted) or _plain_files(stem).get("hr")
    if hamiltonian is None:
        raise InputError(
            f"{path}: its Hrfile, {wanted.name}, is missing; {folder_contents(path.parent)}. Put "
            "that file there, or correct Hrfile",
            "missing-file",
        )
    return _complete(stem, {"hr": hamiltonian, "wt": path})


def _is_export(stem: str) -> bool:
    with suppress(InputError, KeyError), open_text(_plain_files(stem)["tb"], "") as file:
        return bool(re.match(EXPORT_MARK, file.comment()))
    return False


def _has_a_wannier_run(folder: Path) -> bool:
    found = filter(None, map(_named_by, _listing(folder)))
    return any(kind in ("tb", "hr", "mmn") and not _is_export(stem) for stem, kind in found)


def _without_exports(stems: list[str]) -> list[str]:
    """Pass over the models that w90conn wrote beside a run, or beside one of its own exports."""
    originals = {stem: _ADDED_BY_EXPORT.sub("", stem) for stem in stems}
    underived = [x for x, original in originals.items() if original == x or original not in stems]
    return [stem for stem in stems if not _is_export(stem)] or underived


def _only_run(folder: Path) -> Seed:
    found = [parts for path in _listing(folder) if (parts := _named_by(path))]
    with_win = sorted({stem for stem, kind in found if kind == "win"})
    if wt_in := _wt_in(folder):
        try:
            return replace(_run_of_wt_in(wt_in), by_wt_in=True)
        except InputError as error:
            if error.code == "undecided" or not {kind for _, kind in found} & {"tb", "mmn", "hr"}:
                raise
    stems = with_win or _without_exports(sorted({stem for stem, _ in found}))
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
