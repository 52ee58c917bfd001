"""What every command does around its task: destinations, report, files, exit status."""

from __future__ import annotations

import glob
import json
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
from w90conn.formats.seed import EARLIER, find_seed, split_suffix
from w90conn.plots import require_matplotlib, save_figures
from w90conn.results.base import RESULT, save_result
from w90conn.results.outputs import check_output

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
    seednames: Sequence[str],
) -> int:
    """Run ``task(**options)``, less the options about output."""
    as_json, plot, quiet = (options.pop(name) for name in ("as_json", "plot", "quiet"))
    output = options.pop("output") or default_output
    if plot:
        require_matplotlib()
    checkpoint = Checkpoint(None)
    if output:
        check_output(Path(output), RESULT)
        earlier = [Path(output), *(path for name in seednames for path in _earlier_work(name))]
        checkpoint = Checkpoint(
            Path(f"{output}.checkpoint"), options["checkpoint_interval"], earlier
        )
    try:
        with Console(quiet=quiet) as console:
            result = task(**options, checkpoint=checkpoint, progress=console.progress)
    except UndefinedError as refusal:
        if refusal.picture and output:
            # The refusal matters more than its picture.
            with suppress(InputError), Console(quiet=quiet, shows_steps=False):
                drawn = refusal.details["written"] = save_figures(refusal.picture, output)
                print(f"w90conn: the film's states are in {', '.join(drawn)}", file=sys.stderr)
        raise

    # A mesh was asked for as it is, so it misses a tolerance only if one was given.
    failed = not result.converged and (not options.get("mesh") or options.get("tol") is not None)
    exported = (result.tb_file, result.hr_file) if isinstance(result, api.ExportResult) else ()
    written = [name for name in exported if name]
    trouble = None
    try:
        with Console(quiet=quiet, shows_steps=False):
            if output:
                save_result(result, output, checkpoint)
                written.append(output)
            if plot:
                name = output or result_name(result.seedname, result.command)
                written += save_figures(result, name)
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
    found = [*folder.glob(f"{start}.w90conn*.h5"), *folder.glob(f"{start}.w90conn*.checkpoint")]
    return sorted(path for path in found if EARLIER not in path.name.partition(".w90conn")[2])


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
