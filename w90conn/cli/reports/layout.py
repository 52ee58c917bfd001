"""Lines, numbers and tables as every report prints them."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Iterator

from w90conn.arrays import Array

_WIDTH = 96
_MOST_ROWS = 8


def entry(label: str, text: str) -> list[str]:
    return textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=f"  {label:<11}",
        subsequent_indent=" " * 13,
        break_on_hyphens=False,
        break_long_words=False,
    )


def note(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent="  ", subsequent_indent="  ")


def with_error(value: float, error: float, width: int = 0, model: float | None = None) -> str:
    """Write a value to the second digit of its larger error. Errors are rounded up."""
    digits = min(12, max(2, 1 - math.floor(math.log10(max(error, model or 0)))))

    def rounded_up(x: float) -> str:
        return f"{math.ceil(x * 10**digits) / 10**digits:.{digits}f}"

    text = f"{round(value, digits) + 0.0:{width}.{digits}f} ± {rounded_up(error)}"
    return text if model is None else f"{text} (integral) ± {rounded_up(model)} (model)"


def numbers(values: Iterable[float], layout: str = "10.5f") -> str:
    return "".join(f"{round(x, 9) + 0.0:{layout}}" for x in values)


def table(title: str, rows: list[str], most: int = _MOST_ROWS) -> Iterator[str]:
    yield ""
    yield f"  {title}"
    yield from (f"  {row}" for row in rows[:most])
    if len(rows) > most:
        yield f"  … and {len(rows) - most} more, in the JSON and the result file"


def format_z2(z2: Array) -> str:
    """Write the indices as papers do: (1;000), or a layer's one index."""
    return f"({z2[0]};{z2[1]}{z2[2]}{z2[3]})" if len(z2) > 1 else str(z2[0])


def because(evidence: str | None) -> str:
    return f" (from {evidence})" if evidence else ""
