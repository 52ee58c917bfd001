"""The one rule for every file that a job writes, so that none is ever lost.

The newest output gets the name that was asked for. An earlier one that differs is kept beside it,
with ``.earlier1``, ``.earlier2`` and so on in its name. Any other file is never touched.
"""

from __future__ import annotations

import filecmp
import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from w90conn.errors import InputError
from w90conn.formats.files import draft_for, flush
from w90conn.formats.seed import EARLIER, EXPORT_MARK, split_suffix
from w90conn.notes import log

_ENDS = 4096  # bytes at each end of a file, within which its mark lies


def _same_bytes(first: Path, second: Path) -> bool:
    filecmp.clear_cache()  # it would go by size and time alone
    return filecmp.cmp(first, second, shallow=False)


class Output(NamedTuple):
    """A kind of output: what marks a file as one of ours, and when two of them are the same."""

    name: str
    mark: bytes  # a regular expression
    same: Callable[[Path, Path], bool] = _same_bytes


EXPORT = Output("export", EXPORT_MARK.encode())
FIGURE = Output(
    "figure",
    rb"\A(\x89PNG.*Software\0|%PDF.*/Creator \(|<\?xml.*<dc:title>)w90conn"
    rb"|\A(distance|kx)_per_angstrom,",
)


def check_output(path: Path, kind: Output) -> None:
    """Refuse a name that may not or cannot be written, before a long computation."""
    with draft_for(path):
        names_an_input = split_suffix(path) or split_suffix(os.path.realpath(path))
        if names_an_input and kind is not EXPORT:
            problem = "is the name of an input file"
        elif _holds_something(path) and not _is_ours(path, kind):
            problem = f"exists, and is no earlier {kind.name} of w90conn"
        else:
            return
    raise InputError(f"{path}: {problem}; choose another name with -o", "cannot-write")


@contextmanager
def writing(
    paths: Sequence[Path],
    kind: Output,
    stem: str,
    companions: Callable[[], dict[Path, bool]] = dict,
) -> Iterator[list[Path]]:
    """Yield a temporary name for each path, and put them in place together if all goes well.

    Every name begins with ``stem``, after which an earlier file gets its number. ``companions``
    lists the files that are kept with the earlier ones, and says if each also stays where it is.
    """
    with ExitStack() as stack:
        drafts = [stack.enter_context(draft_for(path)) for path in paths]
        yield drafts
        for draft in drafts:
            flush(draft)
        stack.enter_context(_alone_in(paths[0].parent))
        for path in paths:
            check_output(path, kind)
        earlier = {x: y for x, y in zip(paths, drafts, strict=True) if _holds_something(x)}
        if not all(kind.same(path, draft) for path, draft in earlier.items()):
            _keep(dict.fromkeys(earlier, False) | companions(), kind, stem)
        for path, draft in zip(paths, drafts, strict=True):
            is_read_only = _holds_something(path) and not path.stat().st_mode & 0o200
            if not is_read_only:  # one that is still there is the same as the new one
                os.replace(draft, os.path.realpath(path))


def files_of(stem: str, ending: str, kind: Output) -> list[Path]:
    """List our files of a kind whose names are ``stem`` and an ending that fits this pattern."""
    folder, start = os.path.split(stem)
    names = (x for x in os.listdir(folder or ".") if re.fullmatch(re.escape(start) + ending, x))
    return [path for x in sorted(names) if _is_ours(path := Path(folder, x), kind)]


def _holds_something(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _is_ours(path: Path, kind: Output) -> bool:
    with suppress(OSError), open(path, "rb") as stream:
        ends = stream.read(_ENDS)
        stream.seek(max(len(ends), path.stat().st_size - _ENDS))
        ends += stream.read()
        if kind is FIGURE and ".w90conn." in path.name:  # earlier releases did not sign theirs
            ends = ends.replace(b"Matplotlib v", b"w90conn ")
        return bool(re.search(kind.mark, ends, re.DOTALL))
    return False


def _keep(files: dict[Path, bool], kind: Output, stem: str) -> None:
    """Give these files the next number; or that of an earlier set, if it holds the same."""
    folder, start = os.path.split(stem)
    pattern = re.compile(re.escape(start + EARLIER) + r"(\d+)")
    taken = sorted({int(m[1]) for x in os.listdir(folder or ".") if (m := pattern.match(x))})

    def kept(path: Path, number: int) -> Path:
        return path.with_name(f"{start}{EARLIER}{number}{path.name.removeprefix(start)}")

    def holds_the_same(number: int) -> bool:
        pairs = [(path, kept(path, number)) for path in files]
        return all(_holds_something(b) and (kind.same(a, b) or _same_bytes(a, b)) for a, b in pairs)

    number = next(filter(holds_the_same, taken), max(taken, default=0) + 1)
    for path, stays in files.items():
        if not stays:
            os.replace(path, kept(path, number))
        elif number not in taken:
            shutil.copy2(path, kept(path, number))
    log.info("the earlier %s is kept as %s", kind.name, kept(next(iter(files)), number))


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Make jobs that finish at the same moment take turns, if the file system has locks."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
