"""Read Fortran namelists so that each setting keeps its line and none is lost."""

from __future__ import annotations

import re
from bisect import bisect_right
from itertools import accumulate, pairwise
from typing import NamedTuple

from w90conn.formats.fortran import list_input
from w90conn.formats.text import TextFile
from w90conn.formats.win import Line

_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
# A namelist runs to its slash, to &end, or failing that to the next namelist.
_BODY = re.compile(rf"(?:{_QUOTED}|[^/&$])*")
_REMARK = re.compile(rf"({_QUOTED})|#.*")
_NAME = re.compile(rf"{_QUOTED}|\b([a-z]\w*(?:\([\d:, ]*\))?)\s*=", re.IGNORECASE)
_WORD = re.compile(rf"(?:1\*)?({_QUOTED}|[^\s,;]+)")  # 1*x stands for one x
_LOGICAL = re.compile(r"\.?(t|f|true|false)\.?", re.IGNORECASE)


class Setting(NamedTuple):
    """A setting is one assignment, with its name and its values as they were typed."""

    line: int
    name: str
    words: list[str]

    def __str__(self) -> str:
        return f"{self.name} = {' '.join(self.words)[:40]}"

    @property
    def is_off(self) -> bool:
        """Say whether the value is zero or false."""
        return all(list_input(x, 1) == [0] or x.lstrip(".")[0:1] in ("f", "F") for x in self.words)


class Namelists:
    """This holds a file's assignments. As in Fortran, only the first namelist of a name counts."""

    def __init__(self, file: TextFile, lines: list[Line]) -> None:
        self.file, self._numbers = file, [number for number, _ in lines]
        self._typed = "\n".join(text for _, text in lines)
        self._text = _REMARK.sub(lambda x: x[1] or " " * len(x[0]), self._typed)
        self._ends = list(accumulate(len(text) + 1 for _, text in lines))

    def first(self, name: str, *, is_strict: bool = True) -> Namelist:
        """Read the first namelist of this name. If it is strict, any stray word is an error."""
        found = re.search(rf"[&$]{name}(?![^\s,;/])", self._typed, re.IGNORECASE)
        if found is None:
            return Namelist(self.file, [])
        # To Fortran a # starts no remark. We forgive one, unless it is meant to hide the namelist.
        text = self._typed if self._text[found.start()] == " " else self._text
        start = found.end()
        end = start + len(_BODY.findall(text[start:])[0])
        names = [x for x in _NAME.finditer(text, start, end) if x[1]]
        settings = []
        for own, after in pairwise([None, *names, None]):
            span = own.end() if own else start, after.start() if after else end
            words = list(_WORD.finditer(text, *span))
            # A lone word may be a file's name without its quotes.
            for word in words[bool(own) :] if is_strict else ():
                if not (own and _is_value(word[1])):
                    problem = f"expected name = value in &{name}, found {word[0][:40]!r}"
                    raise self.file.error(problem, self._line_at(word.start()))
            if own and words:
                settings.append(Setting(self._line_at(own.start()), own[1], [x[1] for x in words]))
        # Any text may follow the closing slash, unless it is the rest of a path or of a fraction.
        last = _WORD.findall(text, names[-1].end(), end)[-1:] if names else ["0"]
        if is_strict and re.match(r"/\d" if last and _is_value(*last) else r"/\S", text[end:]):
            problem = f"a slash ends &{name} inside a value: put a path in quotes, and no fraction"
            raise self.file.error(problem, self._line_at(end))
        return Namelist(self.file, settings)

    def everywhere(self) -> list[Setting]:
        """List every assignment with its first value, whether or not a namelist holds it."""
        return [
            Setting(self._line_at(name.start()), name[1], [word[1].removesuffix("/")])
            for name in _NAME.finditer(self._text)
            if name[1] and (word := _WORD.search(self._text, name.end()))
        ]

    def _line_at(self, offset: int) -> int:
        return self._numbers[bisect_right(self._ends, offset)]


class Namelist:
    """This holds one namelist's settings, by names in any case. Of two alike, the last counts."""

    def __init__(self, file: TextFile, settings: list[Setting]) -> None:
        self.file, self.settings = file, {x.name.lower(): x for x in settings}
        self.asked_for: set[str] = set()

    @property
    def unread(self) -> dict[str, Setting]:
        return {name: x for name, x in self.settings.items() if name not in self.asked_for}

    def word(self, name: str) -> str:
        return (self._one_word(name) or "").strip("'\"").strip()

    def real(self, name: str) -> float | None:
        word = self._one_word(name)
        return None if word is None else self.file.leading(word, f"one number for {name}", 1)[0]

    def count(self, name: str) -> int | None:
        value = self.real(name)
        if value is not None and not (value.is_integer() and value >= 0):
            raise self.file.error(f"{name} = {value:g} is no whole number from 0 up")
        return None if value is None else int(value)

    def flag(self, name: str) -> bool | None:
        if (word := self._one_word(name)) is None:
            return None
        if (letter := word.removeprefix(".")[:1].upper()) not in ("T", "F"):
            raise self.file.error(f"expected T or F for {name}, found {word[:40]!r}")
        return letter == "T"

    def _one_word(self, name: str) -> str | None:
        self.asked_for.add(name.lower())
        if (setting := self.settings.get(name.lower())) is None:
            return None
        self.file.line_number = setting.line
        if len(setting.words) > 1:
            raise self.file.error(f"expected one value, found {setting}")
        return setting.words[0]


def _is_value(word: str) -> bool:
    return bool(word[0] in "'\"" or list_input(word, 1) or _LOGICAL.fullmatch(word))
