"""Parse Fortran's list-directed input, as Wannier90 and WannierTools do with typed text."""

from __future__ import annotations

import re

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d+))?", re.IGNORECASE)
_REPEATED = re.compile(r"(\d{1,6})\*(.*)")


def list_input(text: str, count: int) -> list[float]:
    """Return the first ``count`` numbers; whatever follows them is passed over.

    ``3*4`` stands for three fours. Fewer are returned if something else comes first. A slash ends
    the input, so a fraction such as ``1/2`` is no number here.
    """
    values: list[float] = []
    for word in re.split(r"[\s,;]+", text.replace("\u2212", "-").strip()):
        repeated = _REPEATED.fullmatch(word)
        copies, word = (int(repeated[1]), repeated[2]) if repeated else (1, word)
        number = _NUMBER.fullmatch(word.removesuffix("/"))
        if len(values) >= count or number is None:
            break
        values += [float(f"{number[1]}e{number[2] or number[3] or 0}")] * copies
    return values[:count]


def logical(text: str) -> bool | None:
    """Read a flag as Wannier90 does: true if it has a t anywhere, and else false if it has an f."""
    text = text.lower()
    return True if "t" in text else False if "f" in text else None
