"""Figures of results. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from w90conn.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from w90conn.results.base import Result

STYLE = Path(__file__).with_name("w90conn.mplstyle")


def require_matplotlib() -> None:
    if not find_spec("matplotlib"):
        raise InputError(
            "plots need Matplotlib; install it with 'pip install matplotlib'", "no-matplotlib"
        )


def plot_result(result: Result) -> dict[str, Figure]:
    """Draw the figures of a result. Nothing is shown or saved.

    Returns
    -------
    dict
        Matplotlib figures by name, each one journal column (3.4 in) wide.
    """
    require_matplotlib()
    import matplotlib.style

    from w90conn.plots.figures import draw

    with matplotlib.style.context(STYLE):
        return draw(result)
