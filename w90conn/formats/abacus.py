"""Find the files of an ABACUS run, and read its keywords and its log.

``STRU`` is not read. The matrices give the cell and the atoms in full, and for their own step.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from w90conn.arrays import Array
from w90conn.errors import InputError
from w90conn.formats.files import LIMITS
from w90conn.formats.text import open_text

_PACKED = r"(?:\.(?:gz|bz2|xz|zip))?"
# The names in every version, with the step where each has a file of its own.
_MATRICES = {
    "H": r"(\d*)_?data-HR-sparse_SPIN0|hrs1(?:g(\d+))?_nao",
    "H down": r"(\d*)_?data-HR-sparse_SPIN1|hrs2(?:g(\d+))?_nao",
    "S": r"(\d*)_?data-SR-sparse_SPIN0|sr(?:s1)?(?:g(\d+))?_nao",
    "r": r"(\d*)_?data-rR-sparse|rr(?:g(\d+))?(?:_nao)?",
    **{axis: rf"()rr{axis}(?:g(\d+))?_nao" for axis in "xyz"},
}
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LOG_REMEDY = "keep the log as ABACUS wrote it"


class Species(NamedTuple):
    label: str
    n_atoms: int
    n_zeta: tuple[int, ...]  # the radial functions for l = 0, 1, …

    @property
    def n_orbitals(self) -> int:
        return sum((2 * ell + 1) * n for ell, n in enumerate(self.n_zeta))


@dataclass(frozen=True)
class Log:
    version: str
    species: tuple[Species, ...]
    lattice: Array  # Bohr, to six digits, as the run began
    electrons: float | None  # of the neutral atoms; it is not printed if ``nelec`` is set
    is_converged: bool


def find_output(path: Path) -> Path | None:
    """Return ``OUT.suffix``, if this is the folder of a run, its output or one of their files."""
    is_own = re.fullmatch(rf"(INPUT|STRU|KPT|running_.*\.log|.*\.csr){_PACKED}", path.name)
    folder = path.parent if is_own and path.is_file() else path
    if not folder.is_dir():
        return None
    if _named(folder, r"running_.*\.log") or find_matrices(folder):
        return folder
    outputs = sorted(x for x in folder.glob("OUT.*") if x.is_dir())
    if len(outputs) == 1 or not (outputs or _named(folder, "STRU")):
        return outputs[0] if outputs else None
    typed = _named(folder, "INPUT")
    wanted = folder / f"OUT.{read_keywords(typed[0]).get('suffix', 'ABACUS') if typed else ''}"
    if wanted in outputs or not outputs:
        return wanted
    names = ", ".join(x.name for x in outputs)
    raise InputError(f"{folder}: holds several runs ({names}); give the path of one", "undecided")


def find_matrices(output: Path) -> dict[str, Path]:
    """Find the file of each matrix, for the last step that has one."""
    found = {}
    paths = sorted(x for own in ("", "matrix/", "MAT/") for x in output.glob(f"{own}*r*"))
    for kind, names in _MATRICES.items():
        pattern = re.compile(rf"(?:{names})\.(?:csr|txt){_PACKED}")
        steps = {x: int(m[1] or m[2] or -1) for x in paths if (m := pattern.fullmatch(x.name))}
        if steps:
            found[kind] = max(steps, key=steps.__getitem__)
    return found


def find_keywords(output: Path) -> Path | None:
    """Prefer the copy of ``INPUT`` that the run wrote, since the user's may have been edited."""
    return next(iter(_named(output, r"INPUT(\.info)?") + _named(output.parent, "INPUT")), None)


def find_log(output: Path, calculation: str) -> Path:
    logs = _named(output, rf"running_{re.escape(calculation)}\.log")
    if not (logs := logs or _named(output, r"running_.*\.log")):
        raise InputError(
            f"{output}: has no running_{calculation}.log, which lists the orbitals of each atom; "
            "copy it there",
            "missing-file",
        )
    return logs[0]


def read_keywords(path: Path) -> dict[str, str]:
    """Return the first value of each keyword of an ``INPUT`` file."""
    with open_text(path, "correct it") as file:
        lines = (line.split() for line in file.without_comments())
        return {words[0].lower(): words[1] for words in lines if len(words) > 1}


def read_log(path: Path) -> Log:
    with open_text(path, _LOG_REMEDY) as file:
        text = "".join(file)

    def first(pattern: str, within: str = text) -> str:
        return found[1] if (found := re.search(pattern, within, re.IGNORECASE)) else ""

    species = tuple(
        Species(
            first(r"atom label\s*=\s*(\S+)", part),
            int(first(r"number of atoms? for this type\s*=\s*(\d{1,9})", part) or -1),
            tuple(map(int, re.findall(r"(?i)L=\d, number of zeta\s*=\s*(\d{1,9})", part))),
        )
        for part in text.split("READING ATOM TYPE")[1:]
    )
    scale = first(rf"lattice constant \(Bohr\)\s*=\s*({NUMBER})")
    vectors = first(rf"Lattice vectors:.*\n((?:\s+{NUMBER}){{9}})").split()
    is_whole = species and all(0 <= x.n_atoms <= LIMITS["atoms"] and x.n_zeta for x in species)
    if not (is_whole and scale and vectors):
        raise InputError(
            f"{path}: does not list the cell and the orbitals of each atom; {_LOG_REMEDY}",
            "bad-file",
        )
    electrons = first(rf"autoset (?:the )?number of electrons[:\s=]+({NUMBER})")
    return Log(
        first(r"ABACUS\s+v?(\d\S*)"),
        species,
        float(scale) * np.array(vectors, float).reshape(3, 3),
        float(electrons) if electrons else None,
        not first(r"(convergence has not been achieved|scf is not converged)"),
    )


def _named(folder: Path, pattern: str) -> list[Path]:
    return sorted(x for x in folder.glob("*") if re.fullmatch(pattern + _PACKED, x.name))
