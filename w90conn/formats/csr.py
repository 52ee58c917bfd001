"""Read the sparse matrices X(R) that ABACUS writes, in its old layout or its new one.

Both list for each R the values, their columns and the row pointers. The old one has a header of
words, and leaves out the pointers of an empty matrix. The new one has comments and the cell, and
wraps its lines. A file of r(R) may hold the three components one after the other.
"""

from __future__ import annotations

import re
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from w90conn.arrays import Array
from w90conn.formats.files import INDEX_PACKING, LARGEST_CELL, LARGEST_NUMBER, PathName
from w90conn.formats.text import TextFile, open_text

_MOST_ELEMENTS = 2**28  # of all X(R) together, which are then 4 GB
_BRACKETS = str.maketrans("(),", "   ")
_STEP = re.compile(r"[\s-]*((?:ionic.)?step)\W*(\d+)", re.IGNORECASE)
_SIZE = re.compile(r"Matrix Dimension of.*?(\d+)\s*$|(\d+)\s*# number of localized basis")
_COUNT = re.compile(r"Matrix number of.*?(\d+)\s*$|(\d+)\s*# number of Bravais lattice vector")


class Matrices(NamedTuple):
    """One step of a file, in its own units."""

    size: int
    terms: dict[tuple[int, ...], list[csr_array]]  # for each R, its one or three components
    step: tuple[str, int] | None  # the wording, which says how it is counted, and the number
    n_steps: int = 1

    @property
    def n_components(self) -> int:
        return len(next(iter(self.terms.values())))

    def on(self, rvectors: Array, every: int = 1) -> Array:
        """Return (R, components, n, n), from each row and column or from ``every`` second one."""
        kind, n = (
            np.result_type(*{x.dtype for x in chain(*self.terms.values())}),
            self.size // every,
        )
        dense = np.zeros((len(rvectors), self.n_components, n, n), kind)
        for row, cell in zip(dense, rvectors.tolist(), strict=True):
            for component, block in enumerate(self.terms.get(tuple(cell), ())):
                row[component] = block.toarray()[::every, ::every]
        return dense


def read_csr(path: PathName) -> Matrices:
    """Read a file's last step. Molecular dynamics appends one after the other."""
    remedy = "run ABACUS again, or copy the whole file"
    with open_text(path, remedy, INDEX_PACKING, has_long_lines=True) as file:
        found = _read_step(file, file.line("the header"))
        while line := next(file.without_comments(), None):
            found = _read_step(file, line)._replace(n_steps=found.n_steps + 1)
    return found


def _read_step(file: TextFile, first: str) -> Matrices:
    step, size, count = _STEP.match(first), 0, 0
    for line in chain([] if step else [first], file):
        if stated := _SIZE.search(line):
            size = file.within_limit("orbitals", int(stated[1] or stated[2]))
        elif size and (stated := _COUNT.search(line)):
            if not (count := int(stated[1] or stated[2])):
                raise file.error("the matrix is empty, as ABACUS 3.11.0-beta.3 leaves it")
            break
        elif size or (line.strip() and "#" not in line):
            raise file.error(f"expected the header of a matrix, found {line.strip()[:60]!r}")
    else:
        raise file.error("the file ends in its header")
    if count * size**2 > _MOST_ELEMENTS:
        raise file.error(f"{count} matrices of {size} orbitals are over {_MOST_ELEMENTS:,} numbers")
    if is_new := "#" in line:  # the cell comes next, with too few digits to be of use
        next((x for x in file if "CSR Format" in x), None)
    terms: dict[tuple[int, ...], list[csr_array]] = {}
    for _ in range(count):
        head = _whole(file, "a lattice vector")
        cell = tuple(head[:3].tolist())
        if len(head) not in (3, 4) or np.abs(head[:3]).max() > LARGEST_CELL or cell in terms:
            raise file.error("expected a new lattice vector, with or without a count")
        counts = [head[3]] if len(head) == 4 else [None] * 3
        terms[cell] = [_read_block(file, f"at R = {cell}", size, n, is_new) for n in counts]
    if len({len(x) for x in terms.values()}) > 1:
        raise file.error("some lattice vectors have a count, and some have none")
    return Matrices(size, terms, (step[1].lower(), int(step[2])) if step else None)


def _read_block(
    file: TextFile, place: str, size: int, count: int | None, is_new: bool
) -> csr_array:
    count = int(_whole(file, f"the count {place}", 1)[0] if count is None else count)
    if not 0 <= count <= size**2:
        raise file.error(f"{count} elements {place} do not fit {size} orbitals")
    if not (count or is_new):
        return csr_array((size, size))
    values = _numbers(file, f"the values {place}", count)
    columns = _whole(file, f"the columns {place}", count)
    pointers = _whole(file, f"the rows {place}", size + 1)
    is_sound = pointers[0] == 0 and pointers[-1] == count and (np.diff(pointers) >= 0).all()
    if not (is_sound and ((columns >= 0) & (columns < size)).all()):
        raise file.error(f"the rows and columns {place} are cut short, or out of range")
    return csr_array((values, columns, pointers), (size, size))


def _numbers(file: TextFile, what: str, count: int | None = None) -> Array:
    """Read ``count`` numbers, or those of one line. A complex one is a pair in brackets."""
    parts, found = [np.zeros(0)], 0
    while found < (1 if count is None else count):
        line = file.line(what).partition("#")[0]
        try:
            values = np.array(line.translate(_BRACKETS).split(), float)
            parts.append(values.view(complex) if "(" in line else values)
        except ValueError:
            raise file.error(f"{what} are cut short, or are not numbers") from None
        found += len(parts[-1])
    if count not in (None, found):
        raise file.error(f"{what} are cut short, or are not {count} numbers")
    if not (np.abs(values := np.concatenate(parts)) < LARGEST_NUMBER).all():
        raise file.error(f"a number in {what} is not finite, or is absurdly large")
    return values


def _whole(file: TextFile, what: str, count: int | None = None) -> Array:
    values = _numbers(file, what, count)
    if ((whole := values.real.astype(int)) != values).any():
        raise file.error(f"expected whole numbers for {what}")
    return whole
