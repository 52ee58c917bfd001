"""What every command does around its task: destinations, report, files, exit status."""

from __future__ import annotations

import glob
import json
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from w90conn import api
from w90conn.cli.console import Console
from w90conn.cli.reports import report
from w90conn.driver.checkpoint import Checkpoint
from w90conn.errors import InputError, UndefinedError
from w90conn.formats.atomic import atomic_path, check_writable
from w90conn.formats.seed import find_seed, split_suffix
from w90conn.plots import require_matplotlib
from w90conn.results.base import save_result

NOT_CONVERGED = 4


def result_name(seed: str, command: str) -> str:
    """Name the result's file. Each command has its own, so that none overwrites another's."""
    return find_seed(seed).name + (
        ".w90conn.h5" if command == "theta" else f".w90conn.{command}.h5"
    )


def execute(
    task: Callable[..., api.Result],
    options: dict[str, Any],
    default_output: str | None,
    inputs: Sequence[str | None],
    seednames: Sequence[str],
) -> int:
    """Run ``task(**options)``, less the options about output. ``inputs`` must survive it."""
    as_json, plot, quiet = (options.pop(name) for name in ("as_json", "plot", "quiet"))
    output = options.pop("output") or default_output
    if plot:
        require_matplotlib()
    checkpoint = Checkpoint(None)
    if output:
        trial = options.get("trial", "")
        check_destination(output, [*inputs, None if trial.endswith(".h5") else trial])
        earlier = [Path(output), *(path for name in seednames for path in _earlier_work(name))]
        checkpoint = Checkpoint(
            Path(f"{output}.checkpoint"), options["checkpoint_interval"], earlier
        )
    try:
        with Console(quiet=quiet) as console:
            result = task(**options, checkpoint=checkpoint, progress=console.progress)
    except UndefinedError as refusal:
        if refusal.picture and output:
            with suppress(InputError):  # the refusal matters more than its picture
                drawn = refusal.details["written"] = save_figures(
                    refusal.picture, output, inputs=inputs
                )
                print(f"w90conn: the film's states are in {', '.join(drawn)}", file=sys.stderr)
        raise

    # A mesh was asked for as it is, so it misses a tolerance only if one was given.
    failed = not result.converged and (not options.get("mesh") or options.get("tol") is not None)
    exported = (result.tb_file, result.hr_file) if isinstance(result, api.ExportResult) else ()
    written = [name for name in exported if name]
    trouble = None
    try:
        if output:
            save_result(result, output, checkpoint)
            written.append(output)
        if plot:
            name = output or result_name(result.seedname, result.command)
            written += save_figures(result, name, inputs=inputs)
    except InputError as error:  # the numbers are still printed
        trouble = error
        result = replace(result, warnings=(*result.warnings, str(error)))
    if failed or output not in written:
        checkpoint.save()
    else:
        checkpoint.remove()
    if as_json:
        print(json.dumps(result.to_dict() | {"written": written}, allow_nan=False))
    else:
        print(report(result, written, failed))
    if trouble:
        print(f"w90conn: error [{trouble.code}]: {trouble}", file=sys.stderr)
        return trouble.exit_status
    if failed:
        on_a_mesh = options.get("mesh") or options.get("method") == "finite-difference"
        advice = "use a finer --mesh" if on_a_mesh else "raise --max-points or --tol"
        print(
            "w90conn: warning: the tolerance was not reached; this is the best estimate "
            f"({advice})",
            file=sys.stderr,
        )
    return NOT_CONVERGED if failed else 0


def _earlier_work(seedname: str) -> list[Path]:
    """List the results and checkpoints that other commands and settings left for this run."""
    folder, start = Path(seedname).parent, glob.escape(Path(seedname).name)
    return sorted(
        [*folder.glob(f"{start}.w90conn*.h5"), *folder.glob(f"{start}.w90conn*.checkpoint")]
    )


def check_destination(output: str, inputs: Sequence[str | None]) -> None:
    exists = os.path.isfile(output)
    is_input = exists and any(
        name and os.path.isfile(name) and os.path.samefile(name, output) for name in inputs
    )
    if is_input or split_suffix(output) or split_suffix(os.path.realpath(output)):
        raise InputError(
            f"{output}: is the name of an input file; choose another with -o", "cannot-write"
        )
    check_writable(output)


def save_figures(
    result: api.Result, name: str, suffix: str = "png", inputs: Sequence[str | None] = ()
) -> list[str]:
    """Save each figure as ``name``, less any ``.h5``, with its own name and the suffix added.

    The numbers in a figure of bands go beside it, as CSV.
    """
    figures, paths = api.plot_result(result), []
    from w90conn.plots.bands import tables  # it needs Matplotlib, which is now known to be there

    def destination(title: str, ending: str) -> str:
        stem = name.removesuffix(".h5").removesuffix(f".{title.partition('.')[0]}")
        paths.append(f"{stem}.{title}.{ending}")
        check_destination(paths[-1], inputs)
        return paths[-1]

    for title, figure in figures.items():
        with atomic_path(destination(title, suffix)) as temporary:
            figure.savefig(temporary, format=suffix)
    for title, text in tables(result).items():
        with atomic_path(destination(title, "csv")) as temporary:
            temporary.write_text(text, encoding="utf-8")
    return paths


def export_names(seed: str, output: str | None, functions: str) -> tuple[str, str]:
    """Name the ``_tb.dat`` and the result file. ``-o`` names the first unless it ends in .h5."""
    default = f"{find_seed(seed).name}_{functions}_tb.dat"
    if output is None or output.endswith(".h5"):
        return default, output or result_name(seed, "export")
    if Path(output).is_dir():
        output = str(Path(output, Path(default).name))
    elif not (output.endswith(".dat") or split_suffix(output)):
        output += "_tb.dat"
    return output, output.removesuffix(".dat").removesuffix("_tb") + ".w90conn.export.h5"
