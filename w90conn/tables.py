"""Keep arrays that share their first axis together, as the columns of a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Table:
    """Each field of a subclass is an array, another table, or None."""

    def _columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    def __len__(self) -> int:
        return len(self._columns()[0])

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(None if column is None else column[rows] for column in self._columns()))

    def __add__(self, other: Self) -> Self:
        return join([self, other])


def join(parts: Sequence[Any]) -> Any:
    """Join arrays, or tables of one kind, along their first axis."""
    if parts[0] is None:
        return None
    if isinstance(parts[0], Table):
        columns = zip(*(part._columns() for part in parts), strict=True)
        return type(parts[0])(*map(join, columns))
    return np.concatenate(parts)
