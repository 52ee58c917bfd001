"""What every command does around its task: destinations, report, files, exit status."""

from __future__ import annotations

import glob
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from w90conn import api
from w90conn.cli import band_reports, response_reports  # noqa: F401  (they register)
from w90conn.cli.console import Console, say
from w90conn.cli.report import report
from w90conn.driver.checkpoint import Checkpoint
from w90conn.errors import InputError, UndefinedError
from w90conn.formats.seed import EARLIER, find_seed, split_suffix
from w90conn.plots import require_matplotlib, save_figures
from w90conn.results.base import RESULT, save_result
from w90conn.results.outputs import check_output

NOT_CONVERGED = 4


def execute(function: str, command: str, seeds: str | list[str], options: dict[str, Any]) -> int:
    """Call a public function with the options, less those about output; return the exit status."""
    as_json, plot, quiet = (options.pop(name) for name in ("as_json", "plot", "quiet"))
    seednames = [find_seed(x).name for x in ([seeds] if isinstance(seeds, str) else seeds)]
    usual = _result_name(seednames[0], command)
    output = options.pop("output") or (None if command == "info" else usual)
    if plot:
        require_matplotlib()
    checkpoint = Checkpoint(None)
    if output:
        check_output(Path(output), RESULT)
        earlier = [Path(output), *(path for name in seednames for path in _earlier_work(name))]
        checkpoint = Checkpoint(
            Path(f"{output}.checkpoint"), options["checkpoint_interval"], earlier
        )
    task: Callable[..., api.Result] = getattr(api, function)
    try:
        with Console(quiet=quiet) as console:
            result = task(seeds, **options, checkpoint=checkpoint, progress=console.progress)
    except UndefinedError as refusal:
        if refusal.picture and output:
            # The refusal matters more than its picture.
            with suppress(InputError), Console(quiet=quiet, shows_steps=False):
                drawn = refusal.details["written"] = save_figures(refusal.picture, output)
                say(f"the film's states are in {', '.join(drawn)}")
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
                written += save_figures(result, output or usual)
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
        say(f"error [{trouble.code}]: {trouble}")
        return trouble.exit_status
    if failed:
        on_a_mesh = options.get("mesh") or options.get("method") == "finite-difference"
        advice = "use a finer --mesh" if on_a_mesh else "raise --max-points or --tol"
        say(f"warning: the tolerance was not reached; this is the best estimate ({advice})")
    return NOT_CONVERGED if failed else 0


def _result_name(seedname: str, command: str) -> str:
    """Name the result's file. Each command has its own, so that none overwrites another's."""
    return f"{seedname}.w90conn.h5" if command == "theta" else f"{seedname}.w90conn.{command}.h5"


def _earlier_work(seedname: str) -> list[Path]:
    """List the results and checkpoints that other commands and settings left for this run."""
    folder, start = Path(seedname).parent, glob.escape(Path(seedname).name)
    found = [*folder.glob(f"{start}.w90conn*.h5"), *folder.glob(f"{start}.w90conn*.checkpoint")]
    return sorted(path for path in found if EARLIER not in path.name.partition(".w90conn")[2])


def export_names(seed: str, output: str | None, functions: str) -> tuple[str, str]:
    """Name the ``_tb.dat`` and the result file. ``-o`` names the first unless it ends in .h5."""
    seedname = find_seed(seed).name
    default = f"{seedname}_{functions}_tb.dat"
    if output is None or output.endswith(".h5"):
        return default, output or _result_name(seedname, "export")
    if Path(output).is_dir():
        output = str(Path(output, Path(default).name))
    elif not (output.endswith(".dat") or split_suffix(output)):
        output += "_tb.dat"
    return output, output.removesuffix(".dat").removesuffix("_tb") + ".w90conn.export.h5"
