"""Split a ``.win`` file into keywords and blocks, as Wannier90 does."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TypeVar

from w90conn.errors import InputError
from w90conn.formats.fortran import logical
from w90conn.formats.text import TextFile, strip_comment

T = TypeVar("T")
Line = tuple[int, str]

BOHR = 0.52917720859  # Å; CODATA 2006, which Wannier90 3.1 uses
_KEYWORD = re.compile(r"([a-z_][a-z_0-9]*)\s*[=:]?\s*(.*)")


def parse_ranges(text: str) -> tuple[int, ...]:
    """Return the integers in a list such as ``1-4, 7, 9:10``, or raise ValueError."""
    indices: list[int] = []
    for word in filter(None, re.split(r"[\s,;]+", re.sub(r"\s*[-:]\s*", "-", text.strip()))):
        first, dash, last = word.partition("-")
        span = range(int(first), int(last if dash else first) + 1)
        if not 0 < span.stop - span.start < 10**6 or span[0] < 1:
            raise ValueError(word)
        indices += span
    if not indices:
        raise ValueError(text)
    return tuple(indices)


class Entries:
    """This parses an entry only when it is asked for, so that an unused one cannot stop a run."""

    def __init__(self, file: TextFile) -> None:
        self.file = file
        self.lines = [(file.line_number, text) for raw in file if (text := strip_comment(raw))]
        self.keywords: dict[str, list[Line]] = {}
        self.markers: list[tuple[int, str]] = []  # the places of begin and end among the lines
        for place, (number, text) in enumerate(self.lines):
            if text.lower().startswith(("begin", "end")):
                self.markers.append((place, text.lower()))
            elif keyword := _KEYWORD.fullmatch(text.lower()):
                self.keywords.setdefault(keyword[1], []).append((number, keyword[2]))
        if not (self.keywords or self.markers):
            raise InputError(
                f"{file.path}: holds no settings; restore it, or remove it", "bad-file"
            )

    def word(self, key: str) -> str | None:
        return self._value(key, str)

    def real(self, key: str) -> float | None:
        return self._value(key, lambda text: self.file.leading(text.removesuffix("ev"), key, 1)[0])

    def integers(self, key: str, count: int, least: int = 1) -> list[int]:
        values = self._value(key, lambda text: self.file.leading(text, key, count)) or []
        if not all(value.is_integer() and least <= value <= 10**6 for value in values):
            raise self.file.error(f"{key} must be whole, from {least} to a million")
        return [int(value) for value in values]

    def integer(self, key: str, least: int = 1) -> int | None:
        return next(iter(self.integers(key, 1, least)), None)

    def flag(self, key: str, *, default: bool) -> bool:
        value = self._value(key, logical)
        if value is None and key in self.keywords:
            raise self.file.error(f"{key} must be true or false")
        return default if value is None else value

    def ranges(self, key: str) -> tuple[int, ...]:
        try:
            return self._value(key, parse_ranges) or ()
        except ValueError:
            raise self.file.error(f"{key} must be a list such as 1-4, 7") from None

    def block(self, name: str) -> list[Line] | None:
        """Return the lines between the begin and end lines that hold this name, or None."""
        marks = [(place, text) for place, text in self.markers if name in text]
        if not marks:
            return None
        begins = [text.startswith("begin") for _, text in marks]
        if begins != [True, False]:
            wanted = "begin" if not begins[0] else "end"
            problem = (
                f"the block {name} appears twice"
                if begins[:3] == [True, False, True]
                else f"'{wanted} {name}' is missing or misplaced"
            )
            raise self.file.error(problem, self.lines[marks[-1][0]][0])
        return self.lines[marks[0][0] + 1 : marks[1][0]]

    def block_with_unit(self, name: str) -> tuple[float, list[Line]] | None:
        """Return the unit of length in Å, and the lines after the one that may name it."""
        if (lines := self.block(name)) is None:
            return None
        first = lines[0][1].lower() if lines else ""
        # An atom can be called Ang1 too, but then its coordinates or its orbitals follow.
        has_more = re.search(r"(\s[-+.\d]\S*){3}|[:=]\s*[-+.\dspdfl]", first)
        if ("ang" in first or "bohr" in first) and not has_more:
            return (1.0 if "ang" in first else BOHR), lines[1:]
        return 1.0, lines

    def numbers(self, line: Line, what: str, count: int) -> list[float]:
        self.file.line_number = line[0]
        return self.file.leading(line[1], what, count)

    def _value(self, key: str, parse: Callable[[str], T]) -> T | None:
        """Parse a keyword's value, and make the errors that are raised next point at its line."""
        values = []
        for self.file.line_number, text in self.keywords.get(key, []):  # noqa: B020
            values.append(parse(text))
        if any(value != values[0] for value in values):
            raise self.file.error(f"{key} is given twice, with different values")
        return values[0] if values else None
