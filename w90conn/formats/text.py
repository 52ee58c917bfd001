"""Open input text, decode it and turn it into numbers, for every reader."""

from __future__ import annotations

import codecs
import io
import lzma
import math
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from itertools import chain, islice, pairwise
from os import PathLike
from pathlib import Path
from typing import IO, TypeVar, cast

import numpy as np

from w90conn.arrays import Array
from w90conn.cores import each
from w90conn.errors import InputError
from w90conn.formats.archive import ARCHIVE_ERRORS, decompressed, is_archive, only_file
from w90conn.formats.columns import fixed_width_table
from w90conn.formats.fortran import list_input
from w90conn.formats.records import ByteLines, skip_lines
from w90conn.formats.unpacking import USUAL_PACKING, TooLarge, within_limits

T = TypeVar("T")
PathName = str | PathLike[str]

# Largest counts that a header may state, all far above real use (docs/formats.md).
LIMITS = {
    "Wannier functions": 5_000,
    "projections": 20_000,
    "atoms": 20_000,
    "bands": 20_000,
    "k-points": 2_000_000,
    "neighbours": 200,
    "lattice vectors": 2_000_000,
}
# No energy in eV, length in Å or index in a Wannier90 file comes near this.
LARGEST_NUMBER = 1e12
# Farthest cell that a lattice vector or an image shift may name, along each axis.
LARGEST_CELL = 10_000

_BLOCK_LINES = 2**13
_TASK_BYTES = 2**21
_WORTH_ALIGNING = 48  # lines
_DROPPED_E = re.compile(r"(\.\d*)([+-]\d{3})(?![\d.])")
_TOUCHING_SIGN = re.compile(r"(?<=[\d.])(?=[+-])")
_DECIMAL_COMMA = re.compile(r"(?<![\d.])[+-]?\d+,\d+(?![\d.])")
_FRACTION = re.compile(r"\.(\S*)\s*$")


@contextmanager
def open_bytes(
    path: PathName, packing: int = USUAL_PACKING, *, is_text: bool = False
) -> Iterator[IO[bytes]]:
    """Open a file. Its first bytes say whether it is compressed, and whether it is an archive.

    A large file may unpack to ``packing`` times its size.
    """
    try:
        with open(path, "rb") as raw:
            limited = partial(within_limits, packed=raw, packing=packing, is_text=is_text)
            with decompressed(raw, limited) as stream:
                packed = raw.seekable() and is_archive(stream.read(512))
                if raw.seekable():
                    stream.seek(0)
                with only_file(stream, limited) if packed else nullcontext(stream) as content:
                    yield content
    except TooLarge as error:
        raise InputError(
            f"{path}: unpacks to {error}; if it is the right file, unpack it yourself", "bad-file"
        ) from None
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the name", "missing-file") from None
    except (OSError, EOFError, lzma.LZMAError, zlib.error, UnicodeError, *ARCHIVE_ERRORS) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path}: cannot be read ({reason}); check it, or copy it again", "bad-file"
        ) from None


@contextmanager
def open_text(path: PathName, remedy: str, packing: int = USUAL_PACKING) -> Iterator[TextFile]:
    """Open a text file in any usual encoding; ``remedy`` ends each error about it."""
    with open_bytes(path, packing, is_text=True) as stream:
        start = cast(io.BufferedReader, stream).peek(256)[:256]
        encoding = _encoding(start)
        if encoding == "utf-8-sig" and b"\0" in start:
            raise InputError(
                f"{path}: is binary, but formatted text is needed; {remedy}", "bad-file"
            )
        yield TextFile(Path(path), io.TextIOWrapper(stream, encoding, "replace"), remedy)


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if len(start) > 3 and not any(start[high::2]) and all(start[low::2]):
            return encoding
    return "utf-8-sig"


def fortran_floats(text: str) -> list[float]:
    """Return the numbers in a line, with D exponents, dropped E, commas and touching signs.

    Anything else raises ValueError.
    """
    text = text.lower().replace("d", "e").replace(",", " ").replace("\u2212", "-")
    if "_" in text:
        raise ValueError(text)
    return [float(word) for word in _TOUCHING_SIGN.sub(" ", _DROPPED_E.sub(r"\1e\2", text)).split()]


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
        self._stream = stream
        self._row_lines: list[Sequence[int]] = []
        self._known_place = 0, 0  # a line's number, and the offset of its end

    def error(self, problem: str, line: int | None = None) -> InputError:
        place = max(1, self.line_number if line is None else line)
        return InputError(f"{self.path}, line {place}: {problem}; {self.remedy}", "bad-file")

    def require(self, good: Array, problem: str) -> None:
        """Refuse the first row of the last table for which ``good`` is false."""
        if not good.all():
            row = np.argmin(good.reshape(len(good), -1).all(axis=1))
            raise self.error(problem, int(self.row_lines[row]))

    @property
    def row_lines(self) -> Array:
        """Return the line of each row of the last table."""
        return np.concatenate(
            [np.arange(x.start, x.stop) if isinstance(x, range) else x for x in self._row_lines]
        )

    def __iter__(self) -> Iterator[str]:
        for line in self._stream:
            self.line_number += 1
            yield line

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

    def promise(self, n_numbers: int) -> None:
        """Refuse a header that announces more numbers than the file can hold.

        This cannot be checked for a compressed file. So no reader reserves memory for the sizes
        in a header: arrays grow as the numbers arrive.
        """
        size = self.path.stat().st_size
        if self._is_plain() and size < n_numbers:
            raise self.error(
                f"the header announces {n_numbers} numbers, but the file is cut short "
                f"at {size} bytes"
            )

    def table(self, what: str, n_rows: int, n_columns: int, widths: Sequence[int] = ()) -> Array:
        """Read ``n_rows`` lines, skipping blank ones. ``widths`` splits columns that touch."""
        blocks, places = [], []
        for block in self.table_blocks(what, n_rows, n_columns, widths):
            blocks.append(block)
            places += self._row_lines
        self._row_lines = places
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def table_blocks(
        self, what: str, n_rows: int, n_columns: int, widths: Sequence[int]
    ) -> Iterator[Array]:
        """Yield a table some rows at a time, so that :meth:`require` can refuse it early."""
        read = partial(TextFile._rows, what=what, n_columns=n_columns, widths=widths)
        for size, count in ((_BLOCK_LINES, n_rows // _BLOCK_LINES), (n_rows % _BLOCK_LINES, 1)):
            records = self.records(partial(read, n_rows=size), count)
            for block, lines in chain.from_iterable(records):
                self._row_lines = [lines]
                yield block

    def records(self, read: Callable[[TextFile], T], count: int) -> Iterator[T]:
        """Yield ``read(self)`` ``count`` times. It must depend only on the lines that it reads.

        As long as the records have the length of the first, they are read on all cores. From the
        first that differs or has a fault, they are read in turn, so errors name the right line.
        """
        done, before = 0, self.line_number
        if count > 2 and self._is_plain() and self.path.stat().st_size > _TASK_BYTES:
            yield read(self)
            done = 1
            for record in self._side_by_side(read, count - 1, before):
                yield record
                done += 1
        for _ in range(done, count):
            yield read(self)

    def _side_by_side(self, read: Callable[[TextFile], T], count: int, before: int) -> Iterator[T]:
        """Read in parallel the records after the last one, which began after line ``before``."""
        first, n_lines = self.line_number, self.line_number - before
        known, offset = self._known_place
        start = skip_lines(self.path, offset, before - known)
        end = None if start is None else skip_lines(self.path, start, n_lines)
        if start is None or end is None:
            return
        size = end - start
        per_task = max(1, _TASK_BYTES // size)

        def task(number: int) -> list[T]:
            found, last = [], min(count, number + per_task)
            lines = ByteLines(self.path, end + number * size, size, last - number)
            file = TextFile(self.path, lines, self.remedy)
            file.line_number = first + number * n_lines
            with suppress(InputError):
                for i in range(number + 1, last + 1):
                    record = read(file)
                    same_size = lines.position == (i - number) * size
                    if not same_size or file.line_number != first + i * n_lines:
                        break
                    found.append(record)
            return found

        done = 0
        for found in each(task, range(0, count, per_task)):
            yield from found
            done += len(found)
            if len(found) < per_task:
                break
        self._known_place = self.line_number, offset = first + done * n_lines, end + done * size
        cast(io.TextIOWrapper, self._stream).seek(offset)

    def _is_plain(self) -> bool:
        """Say whether this is a whole file on disk, in UTF-8 and not packed."""
        stream = self._stream
        return (
            isinstance(stream, io.TextIOWrapper)
            and isinstance(getattr(stream.buffer, "raw", None), io.FileIO)
            and stream.encoding == "utf-8-sig"
            and self.path.is_file()
        )

    def _rows(
        self, n_rows: int, what: str, n_columns: int, widths: Sequence[int]
    ) -> list[tuple[Array, Sequence[int]]]:
        """Read ``n_rows`` rows as blocks of numbers, each with the line numbers of its rows."""
        if isinstance(self._stream, ByteLines) and n_rows >= _WORTH_ALIGNING:
            values = self._stream.aligned(n_rows, n_columns)
            if values is not None:
                self.line_number += n_rows
                if np.abs(values).max() >= LARGEST_NUMBER:
                    raise self.error(f"a number in {what} is absurdly large")
                return [(values, range(self.line_number - n_rows + 1, self.line_number + 1))]
        blocks, self._row_lines = [], []
        while n_rows:
            lines = list(islice(self._stream, n_rows))
            if not lines:
                raise self.error(f"the file ends in the middle of {what}")
            blocks.append(self._block(lines, what, n_columns, widths))
            n_rows -= len(blocks[-1])
        return list(zip(blocks, self._row_lines, strict=True))

    def rest(self, what: str, n_columns: int, widths: Sequence[int] = ()) -> Array:
        """Read all remaining lines, as a table."""
        blocks, self._row_lines = [np.zeros((0, n_columns))], []
        for lines in self.blocks():
            blocks.append(self._block(lines, what, n_columns, widths))
        return np.concatenate(blocks)

    def blocks(self) -> Iterator[list[str]]:
        """Yield the remaining lines, many at a time; the caller advances ``line_number``."""
        while lines := list(islice(self._stream, _BLOCK_LINES)):
            yield lines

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
        """Parse the numbers in a line that a person typed, and refuse a decimal comma."""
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

    def _block(self, lines: list[str], what: str, n_columns: int, widths: Sequence[int]) -> Array:
        first = self.line_number + 1
        values = _plain_table(lines, n_columns)
        if values is not None:
            self.line_number += len(lines)
            self._row_lines.append(range(first, first + len(lines)))
        else:
            rows, places = [], []
            for line in lines:
                self.line_number += 1
                if line.strip():
                    rows.append(self.parse(line, what, n_columns, widths))
                    places.append(self.line_number)
            values = np.array(rows).reshape(-1, n_columns)
            self._row_lines.append(places)
        if _cut_inside_a_number(lines):
            raise self.error("the file ends in the middle of a number")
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
