"""Read a list of k-points, with three reduced coordinates on each line."""

from __future__ import annotations

import numpy as np

from w90conn.arrays import Array
from w90conn.formats.text import PathName, open_text, strip_comment


def read_kpoints(path: PathName) -> Array:
    """Read k-points (n_kpts, 3), passing over a count on the first line and a weight column."""
    rows: list[list[float]] = []
    announced = None
    with open_text(path, "give three reduced coordinates on each line") as file:
        for line in file:
            if not (text := strip_comment(line)):
                continue
            values = file.typed(text, "a k-point")
            only_commas = "," in text and "." not in text
            if len(values) == 1 and announced is None and not rows:
                announced = values[0]
            elif len(values) == 4 and only_commas and np.abs(values[:3]).max() > 1:
                raise file.error("this may hold a decimal comma; write decimals with a point")
            elif len(values) in (3, 4):
                rows.append(values[:3])
            else:
                raise file.error(f"found {len(values)} numbers")
        if not rows:
            raise file.error("there are no k-points")
        if announced not in (None, len(rows)):
            raise file.error(f"the first line announces {announced:g} k-points, not {len(rows)}")
    return np.array(rows)
