"""The reports that commands print, each about one screen."""

from __future__ import annotations

from w90conn import __version__
from w90conn.api import Result
from w90conn.cli.reports import (  # noqa: F401  (they register)
    alpha,
    bands,
    field_sweep,
    film,
    info,
    positions,
    symmetry,
    theta,
    topology,
)
from w90conn.cli.reports.common import body, header
from w90conn.cli.reports.layout import entry


def report(result: Result, written: list[str], failed: bool) -> str:
    lines = [
        f"w90conn {__version__}: {result.command} of {result.seedname}",
        *header(result),
        *body(result),
    ]
    if failed:
        lines.append(
            f"  NOT CONVERGED to the tolerance of {result.settings['tol']:g}: a best estimate only."
        )
    return "\n".join([*lines, *entry("written", ", ".join(written))])
