"""Read lines of text as numbers and tables, and name the place of any fault, for every reader."""

from __future__ import annotations

import io
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import IO, TypeVar, cast

import numpy as np

from w90conn.arrays import Array
from w90conn.cores import each
from w90conn.errors import InputError
from w90conn.formats.columns import ByteLines, fixed_width_table, skip_lines
from w90conn.formats.files import LARGEST_NUMBER, LIMITS, USUAL_PACKING, PathName, open_bytes
from w90conn.formats.fortran import fortran_floats, list_input

T = TypeVar("T")
_Rows = tuple[Array, Array]  # some rows of a table, and the line of each

_BLOCK_LINES = 2**13
_TASK_BYTES = 2**21
_WORTH_ALIGNING = 48  # lines
_DECIMAL_COMMA = re.compile(r"(?<![\d.])[+-]?\d+,\d+(?![\d.])")
_RATIO = re.compile(r"(?<![\w./])(\d+)/([1-9]\d*)(?![\w./])")
_FRACTION = re.compile(r"\.(\S*)\s*$")


@contextmanager
def open_text(
    path: PathName, remedy: str, packing: int = USUAL_PACKING, *, has_long_lines: bool = False
) -> Iterator[TextFile]:
    """Open a text file in any usual encoding; ``remedy`` ends each error about it."""
    with open_bytes(path, packing, is_text=not has_long_lines) as stream:
        start = cast(io.BufferedReader, stream).peek(256)[:256]
        encoding = json.detect_encoding(start)
        # The length that begins a binary Fortran file looks like UTF-32 without its mark.
        if encoding.startswith("utf-32-") or "\0" in start.decode(encoding, "replace"):
            raise InputError(
                f"{path}: is binary, but formatted text is needed; {remedy}", "bad-file"
            )
        yield TextFile(Path(path), io.TextIOWrapper(stream, encoding, "replace"), remedy)


def strip_comment(line: str) -> str:
    return re.split(r"[!#]", line, maxsplit=1)[0].strip()


def complex_columns(table: Array) -> Array:
    """View pairs of real columns as complex ones."""
    return np.ascontiguousarray(table).view(complex)


class TextFile:
    """This reads a stream of lines and knows its place, so that errors can name it."""

    def __init__(self, path: Path, stream: IO[str] | ByteLines, remedy: str) -> None:
        self.path, self.remedy = path, remedy
        self.line_number = 0
        self.row_lines: Array = np.zeros(0, int)  # the line of each row of the last table
        self._stream = stream
        self._known_place = 0, 0  # a line's number, and the offset of its end

    def error(self, problem: str, line: int | None = None) -> InputError:
        place = max(1, self.line_number if line is None else line)
        return InputError(f"{self.path}, line {place}: {problem}; {self.remedy}", "bad-file")

    def require(self, good: Array, problem: str) -> None:
        """Refuse the first row of the last table for which ``good`` is false."""
        if not good.all():
            row = np.argmin(good.reshape(len(good), -1).all(axis=1))
            raise self.error(problem, int(self.row_lines[row]))

    def __iter__(self) -> Iterator[str]:
        for line in self._stream:
            self.line_number += 1
            yield line

    def without_comments(self) -> Iterator[str]:
        """Yield what each remaining line holds before its comment, unless that is nothing."""
        return filter(None, map(strip_comment, self))

    def comment(self) -> str:
        """Return the next line, whatever it holds."""
        for line in self:
            return line.strip()
        raise self.error("the file is empty")

    def line(self, what: str) -> str:
        """Return the next line that is not blank."""
        for line in self:
            if line.strip():
                return line
        raise self.error(f"the file ends where {what} should follow")

    def numbers(self, what: str, count: int | None = None, widths: Sequence[int] = ()) -> Array:
        """Return the numbers on the next line that is not blank."""
        return np.array(self.parse(self.line(what), what, count, widths))

    def integers(
        self, what: str, count: int | None = None, widths: Sequence[int] = ()
    ) -> list[int]:
        values = self.parse(self.line(what), what, count, widths)
        if not all(value.is_integer() for value in values):
            raise self.error(f"expected whole numbers for {what}")
        return [int(value) for value in values]

    def counts(self, *names: str, extra: bool = False) -> list[int]:
        """Read a header line of counts, each within its entry in ``LIMITS``."""
        what = "the number of " + ", ".join(names)
        line = self.line(what)
        # Words may follow, as in "4 ! num_wann"; a further number means another kind of line.
        values = list_input(strip_comment(line), len(names) + 1)
        if len(values) < len(names) or (len(values) > len(names) and not extra):
            values = self.parse(line, what, len(names))
        values = self._finite(values[: len(names)], what)
        return [self.within_limit(name, value) for name, value in zip(names, values, strict=False)]

    def within_limit(self, name: str, value: float) -> int:
        if value != int(value) or not 1 <= value <= LIMITS[name]:
            raise self.error(f"the number of {name} is {value:.0f}, not 1 to {LIMITS[name]}")
        return int(value)

    def next_line(self) -> str | None:
        """Return the next line that is not blank, or None at the end of the file."""
        return next((line for line in self if line.strip("\x1a \t\n")), None)

    def end(self) -> None:
        if self.next_line() is not None:
            raise self.error("there is more data than the header announces")

    def parse(
        self, line: str, what: str, count: int | None = None, widths: Sequence[int] = ()
    ) -> list[float]:
        """Return the numbers in ``line``, which is the current one."""
        values = _floats_in([line])
        if len(values) != count and widths and len(line.rstrip()) == sum(widths):
            fields = (line[a:b] for a, b in pairwise(np.cumsum([0, *widths])))
            values = _floats_in(fields)
        if not values or (count is not None and len(values) != count):
            shape = f" ({count} number{'s' * (count > 1)})" if count else ""
            raise self.error(f"expected {what}{shape}, found {' '.join(line.split())[:60]!r}")
        return self._finite(values, what)

    def typed(self, text: str, what: str, count: int | None = None) -> list[float]:
        """Parse the numbers that a person typed, also as in 1/3, and refuse a decimal comma."""
        text = _RATIO.sub(lambda ratio: str(float(ratio[1]) / float(ratio[2])), text)
        if (found := _DECIMAL_COMMA.search(text)) and re.search(r"[\s;]", text.strip()):
            raise self.error(f"{found[0]} may be one number or two; write decimals with a point")
        return self.parse(text, what, count)

    def leading(self, text: str, what: str, count: int) -> list[float]:
        """Return the first numbers in the current line, read as Fortran's list input."""
        values = list_input(text, count)
        return self._finite(values, what) if len(values) == count else self.parse(text, what, count)

    def _finite(self, values: list[float], what: str) -> list[float]:
        if not all(math.fabs(value) < LARGEST_NUMBER for value in values):
            raise self.error(f"a number in {what} is not finite, or is absurdly large")
        return values

    def table(self, what: str, n_rows: int, n_columns: int, widths: Sequence[int] = ()) -> Array:
        """Read ``n_rows`` lines, skipping blank ones. ``widths`` splits columns that touch."""
        blocks = self.table_blocks(what, n_rows, n_columns, widths)
        return self._joined([(block, self.row_lines) for block in blocks])

    def table_blocks(
        self, what: str, n_rows: int, n_columns: int, widths: Sequence[int]
    ) -> Iterator[Array]:
        """Yield a table some rows at a time, so that :meth:`require` can refuse it early."""

        def read(file: TextFile) -> _Rows:
            return file._rows(what, _BLOCK_LINES, n_columns, widths), file.row_lines

        for block, lines in self.records(read, n_rows // _BLOCK_LINES):
            self.row_lines = lines
            yield block
        if left := n_rows % _BLOCK_LINES:
            yield self._rows(what, left, n_columns, widths)

    def rest(self, what: str, n_columns: int, widths: Sequence[int] = ()) -> Array:
        """Read all remaining lines, as a table."""
        parts = [self._block(lines, what, n_columns, widths) for lines in self.blocks()]
        return self._joined(parts) if parts else np.zeros((0, n_columns))

    def blocks(self) -> Iterator[list[str]]:
        """Yield the remaining lines, many at a time; the caller advances ``line_number``."""
        while lines := list(islice(self._stream, _BLOCK_LINES)):
            yield lines

    def records(self, read: Callable[[TextFile], T], count: int) -> Iterator[T]:
        """Yield ``read(self)`` ``count`` times. It must depend only on the lines that it reads.

        As long as the records have the length of the first, they are read on all cores. From the
        first that differs or has a fault, they are read in turn, so errors name the right line.
        """
        done = 0
        if count > 2 and self._is_large_and_plain():
            for record in self._side_by_side(read, count):
                yield record
                done += 1
        for _ in range(done, count):
            yield read(self)

    def _side_by_side(self, read: Callable[[TextFile], T], count: int) -> Iterator[T]:
        """Read one record, and then in parallel those that have as many lines and bytes."""
        first_line, start = self.line_number, self._offset()
        yield read(self)
        n_lines, end = self.line_number - first_line, self._offset()
        if start is None or end is None:
            return
        size = end - start
        per_task = max(1, _TASK_BYTES // size)

        def task(number: int) -> list[T]:
            found, last = [], min(count, number + per_task)
            lines = ByteLines(self.path, start + number * size, size, last - number)
            file = TextFile(self.path, lines, self.remedy)
            file.line_number = first_line + number * n_lines
            with suppress(InputError):
                for i in range(number + 1, last + 1):
                    record = read(file)
                    same_size = lines.position == (i - number) * size
                    if not same_size or file.line_number != first_line + i * n_lines:
                        break
                    found.append(record)
            return found

        done = 1
        for found in each(task, range(1, count, per_task)):
            yield from found
            done += len(found)
            if len(found) < per_task:
                break
        self.line_number, offset = first_line + done * n_lines, start + done * size
        self._known_place = self.line_number, offset
        cast(io.TextIOWrapper, self._stream).seek(offset)

    def _offset(self) -> int | None:
        """Return where the current line ends in the file; None after an unusual line ending."""
        line, offset = self._known_place
        if (end := skip_lines(self.path, offset, self.line_number - line)) is not None:
            self._known_place = self.line_number, end
        return end

    def _is_large_and_plain(self) -> bool:
        """Say whether this is a whole file of several tasks on disk, in UTF-8 and not packed."""
        return (
            isinstance(self._stream, io.TextIOWrapper)
            and isinstance(getattr(self._stream.buffer, "raw", None), io.FileIO)
            and self._stream.encoding.startswith("utf-8")
            and self.path.stat().st_size > _TASK_BYTES
        )

    def _rows(self, what: str, n_rows: int, n_columns: int, widths: Sequence[int]) -> Array:
        """Read ``n_rows`` rows at once, straight from the bytes if they are aligned."""
        if isinstance(self._stream, ByteLines) and n_rows >= _WORTH_ALIGNING:
            values = self._stream.aligned(n_rows, n_columns)
            if values is not None:
                self.row_lines = self._pass_lines(n_rows)
                if np.abs(values).max() >= LARGEST_NUMBER:
                    raise self.error(f"a number in {what} is absurdly large")
                return values
        parts = []
        while n_rows:
            if not (lines := list(islice(self._stream, n_rows))):
                raise self.error(f"the file ends in the middle of {what}")
            parts.append(self._block(lines, what, n_columns, widths))
            n_rows -= len(parts[-1][0])
        return self._joined(parts)

    def _block(self, lines: list[str], what: str, n_columns: int, widths: Sequence[int]) -> _Rows:
        """Parse the lines that follow the current one: all at once, or failing that one by one."""
        if (values := _plain_table(lines, n_columns)) is not None:
            places = self._pass_lines(len(lines))
        else:
            rows = {}
            for line in lines:
                self.line_number += 1
                if line.strip():
                    rows[self.line_number] = self.parse(line, what, n_columns, widths)
            values, places = np.reshape([*rows.values()], (-1, n_columns)), np.array([*rows], int)
        if _cut_inside_a_number(lines):
            raise self.error("the file ends in the middle of a number")
        return values, places

    def _pass_lines(self, count: int) -> Array:
        self.line_number += count
        return np.arange(self.line_number - count + 1, self.line_number + 1)

    def _joined(self, parts: list[_Rows]) -> Array:
        """Make one table of these parts, and note the lines of its rows."""
        values, self.row_lines = (
            map(np.concatenate, zip(*parts, strict=True)) if len(parts) > 1 else parts[0]
        )
        return values


def _floats_in(fields: Iterable[str]) -> list[float]:
    """Return the numbers in these pieces of a line, or none if any piece holds something else."""
    with suppress(ValueError):
        return [x for field in fields for x in fortran_floats(field)]
    return []


def _plain_table(lines: list[str], n_columns: int) -> Array | None:
    """Parse lines quickly, or return None unless each is ``n_columns`` ordinary finite numbers."""
    if not lines[0].strip():
        return None
    try:
        values = None
        if len(lines) >= _WORTH_ALIGNING:
            text = np.frombuffer("".join(lines).encode(), np.uint8)
            values = fixed_width_table(text[None], len(lines), n_columns)
        if values is None:
            values = np.loadtxt(lines, comments=None, ndmin=2)
    except ValueError:
        return None
    good = values.shape == (len(lines), n_columns) and np.abs(values).max() < LARGEST_NUMBER
    return values if good else None


def _cut_inside_a_number(lines: list[str]) -> bool:
    """Say whether an unfinished last line has fewer decimals than the uniform ones before it."""
    if lines[-1].endswith("\n") or len(lines) < 4:
        return False
    *before, last = (len(m[1]) if (m := _FRACTION.search(line)) else -1 for line in lines[-9:])
    return min(before) == max(before) > max(last, 5)
