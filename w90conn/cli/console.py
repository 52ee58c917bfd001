"""What goes to standard error while a command runs: warnings and progress."""

from __future__ import annotations

import codecs
import io
import logging
import sys
import threading
import time
import unicodedata
from typing import Any

_QUIET_START = 1.0  # seconds before the first sign of progress
_LINE_INTERVAL = 5.0  # seconds between lines in a batch log, at first
# Unicode itself spells letters, indices and fractions. These symbols are left.
_SYMBOLS = {
    "±": "+/-", "∓": "-/+", "–": "-", "—": "--", "−": "-", "×": "x", "·": "*", "⁄": "/",
    "≤": "<=", "≥": ">=", "≈": "~", "≠": "!=", "∝": "~", "⟨": "<", "⟩": ">", "†": "^+", "′": "'",
    "←": "<-", "→": "->", "↑": "up", "↓": "down", "∂": "d", "∇": "grad", "√": "sqrt", "∞": "inf",
    "∫": "int", "∮": "oint", "⊥": "_perp", "°": "deg", "ħ": "hbar", "λ": "lambda", "Λ": "Lambda",
    "‖": "||", "\N{COMBINING TILDE}": "~",
}  # fmt: skip


def say(message: str) -> None:
    """Write one line to standard error, under the program's name."""
    print(f"w90conn: {message}", file=sys.stderr, flush=True)


def spell(character: str, before: str = " ") -> str:
    """Write a character in ASCII. One that has no spelling is given by its code, as ``\\u4e2d``."""
    if character.isascii() or character in _SYMBOLS:
        return _SYMBOLS.get(character, character)
    if (parts := unicodedata.normalize("NFKD", character)) != character:
        return "^" * (_is_raised(character) and not _is_raised(before)) + "".join(map(spell, parts))
    match unicodedata.name(character, "").split():
        case ["GREEK", case, "LETTER", *_, letter]:
            return letter.capitalize() if case == "CAPITAL" else letter.lower()
        case ["COMBINING", *_]:
            return ""
    return character.encode("ascii", "backslashreplace").decode()


def _is_raised(character: str) -> bool:
    return unicodedata.decomposition(character).startswith("<super>")


def prepare_streams() -> None:
    """Spell out the symbols that the terminal's encoding lacks."""

    def spell_first(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        text, place = error.object, error.start
        return spell(text[place], text[place - 1] if place else " "), place + 1

    codecs.register_error("w90conn", spell_first)
    codecs.register(_plain_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_ascii = codecs.lookup(stream.encoding).name == "ascii"
            stream.reconfigure(encoding="plain_ascii" if is_ascii else None, errors="w90conn")


def _plain_ascii(name: str) -> codecs.CodecInfo | None:
    """Offer ASCII under another name, since click writes its help in UTF-8 to an ASCII stream."""
    if name != "plain_ascii":
        return None
    real = codecs.lookup("ascii")
    steps = real.incrementalencoder, real.incrementaldecoder
    return codecs.CodecInfo(real.encode, real.decode, None, None, *steps, name)


class Console(logging.Handler):
    """Shows a bar with the time left on a terminal, and ever rarer lines in a batch log."""

    def __init__(self, *, quiet: bool, shows_steps: bool = True) -> None:
        super().__init__(logging.WARNING if quiet else logging.INFO)
        self.on_terminal = sys.stderr.isatty()
        self.shows_steps = shows_steps and not quiet
        self.began = time.monotonic()
        self.next_line = self.began + _QUIET_START
        self.bar: Any = None
        self.step, self.step_began, self.step_first = ("", 0), self.began, 0
        # A long step may have nothing to count, such as the reading of a packed file.
        self.first_sign = threading.Timer(_QUIET_START + 0.2, self._name_the_step)
        self.first_sign.daemon = True

    def __enter__(self) -> Console:
        logging.getLogger("w90conn").setLevel(logging.INFO)
        logging.getLogger("w90conn").addHandler(self)
        if self.shows_steps:
            self.first_sign.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.first_sign.cancel()
        self._close_bar()
        logging.getLogger("w90conn").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self._close_bar()
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        say(prefix + record.getMessage())

    def progress(self, label: str, done: int, total: int) -> None:
        now = time.monotonic()
        if (label, total) != self.step or done <= self.step_first:
            self._close_bar()
            self.step, self.step_began, self.step_first = (label, total), now, done
        if not self.shows_steps or now < self.next_line:
            return
        if self.on_terminal:
            self.first_sign.cancel()
            from tqdm import tqdm

            layout = "{desc}: {percentage:3.0f}% |{bar}| {remaining} left"
            if self.bar is None:
                self.bar = tqdm(
                    desc=label, total=total, initial=done, leave=False, bar_format=layout
                )
            self.bar.update(done - self.bar.n)
        elif done > self.step_first:
            self.first_sign.cancel()
            left = (now - self.step_began) * (total - done) / (done - self.step_first)
            elapsed = now - self.began
            say(f"[{elapsed:.0f} s] {label}: {100 * done // total}%, {left:.0f} s left")
            self.next_line = now + min(300, max(_LINE_INTERVAL, elapsed / 10))

    def _name_the_step(self) -> None:
        say(f"[1 s] {self.step[0] or 'starting'}")

    def _close_bar(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None
