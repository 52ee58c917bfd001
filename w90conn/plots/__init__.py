"""Figures of results. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

import io
from contextvars import copy_context
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from w90conn.errors import InputError
from w90conn.results.outputs import FIGURE, writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from w90conn.results.base import Result

STYLE = Path(__file__).with_name("w90conn.mplstyle")
# A figure is signed, and has no date, so that the same result gives the same file.
_METADATA: dict[str, dict[str, str | None]] = {
    "png": {"Software": "w90conn"},
    "pdf": {"Creator": "w90conn", "CreationDate": None},
    "svg": {"Creator": "w90conn", "Date": None},
}


def require_matplotlib() -> None:
    if not find_spec("matplotlib"):
        raise InputError(
            "plots need Matplotlib; install it with 'pip install matplotlib'", "no-matplotlib"
        )


def plot_result(result: Result, axes: Any = None) -> dict[str, Figure]:
    """Draw the figures of a result. Nothing is shown or saved.

    Parameters
    ----------
    axes
        Your own Matplotlib axes for the first figure, or a dict of them by the figures' names.
        A list gives one for each panel, row by row. A panel that gets None, or none, is left out.

    Returns
    -------
    dict
        Matplotlib figures by name. Most are one journal column (3.4 in) wide.
    """
    require_matplotlib()
    import matplotlib.style

    from w90conn.plots import response, states  # noqa: F401  (they register)
    from w90conn.plots.bands import LENT_AXES, draw

    with matplotlib.style.context(STYLE):
        figures = draw(result)
    if axes is None:
        return figures
    given = axes if isinstance(axes, dict) else dict.fromkeys(list(figures)[:1], axes)
    if not given or not set(given) <= set(figures):
        raise InputError(f"axes: the figures of this result are {', '.join(figures) or 'none'}")
    # The first drawing has told the order of the figures. This one is in the user's own style.
    context = copy_context()
    context.run(LENT_AXES.set, map(given.get, figures))
    return figures | {name: x for name, x in context.run(draw, result).items() if name in given}


def save_figures(result: Result, name: str, suffix: str = "png") -> list[str]:
    """Save each figure as ``name``, less any ``.h5``, with its own name and the suffix added.

    The numbers in a figure of bands go beside it, as CSV.
    """
    require_matplotlib()
    import matplotlib.style

    from w90conn.plots.bands import tables

    stem, contents = name.removesuffix(".h5"), {}
    try:
        with matplotlib.style.context(STYLE):
            for title, figure in plot_result(result).items():
                figure.savefig(image := io.BytesIO(), format=suffix, metadata=_METADATA[suffix])
                contents[f"{title}.{suffix}"] = image.getvalue()
        for title, text in tables(result).items():
            contents[f"{title}.csv"] = text.encode(errors="backslashreplace")
    except Exception as error:  # whatever Matplotlib raises, the numbers must still be printed
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(
            f"{name}: its figures cannot be drawn ({cause}); check your matplotlibrc",
            "cannot-write",
        ) from None
    paths = [f"{stem.removesuffix('.' + x.partition('.')[0])}.{x}" for x in contents]
    with writing(list(map(Path, paths)), FIGURE, stem) as drafts:
        for draft, content in zip(drafts, contents.values(), strict=True):
            draft.write_bytes(content)
    return paths
