"""What happens around every task: workers, the checkpoint, and the warnings of the result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from w90conn import defaults
from w90conn.driver.checkpoint import Checkpoint, digest
from w90conn.driver.core import Driver, on_root, open_driver
from w90conn.errors import InputError
from w90conn.formats.seed import find_seed
from w90conn.model.model import Model, Trial, plain_model
from w90conn.notes import collect_warnings
from w90conn.options import Options
from w90conn.pipeline.settings import Settings
from w90conn.results.base import Result
from w90conn.runs.load import Subject

R = TypeVar("R", bound=Result)


def run_task(
    work: Callable[[Driver, Settings], R],
    options: Options,
    subjects: Sequence[Subject],
    *arguments: object,
    cuts_films: bool = False,
) -> R:
    """Run ``work`` on rank 0 while any other ranks serve it.

    The subjects, the settings and the task's own ``arguments`` name the job. That name only
    decides which checkpoint file is the job's own; what is reused is decided by the stages.
    """

    def on_rank_zero() -> R:
        settings, given = Settings.from_options(options), options.get("checkpoint")
        if settings.needs_a_film and not cuts_films:
            raise InputError(
                "top, bottom and --electric-field are for films; use 'w90conn film', or give "
                "--layers or --cells to a command that takes them"
            )
        interval = options.get("checkpoint_interval", defaults.CHECKPOINT_INTERVAL)
        # The command line brings its own, which it removes once the result is stored.
        checkpoint = (
            given
            if isinstance(given, Checkpoint)
            else Checkpoint(Path(given) if given else None, interval)
        )
        if checkpoint.wanted:
            checkpoint.open(
                _job_name(work, settings, subjects, arguments), fresh=options.get("fresh", False)
            )
        with (
            collect_warnings() as warnings,
            open_driver(options.get("threads"), checkpoint, options.get("progress")) as driver,
        ):
            result = replace(work(driver, settings), warnings=tuple(warnings))
        if checkpoint is not given:
            checkpoint.save()
        return result

    return on_root(options.get("comm"), on_rank_zero)


def _job_name(
    work: Callable[..., object],
    settings: Settings,
    subjects: Sequence[Subject],
    arguments: tuple[object, ...],
) -> str:
    # With a higher limit on the points it is the same job, carried on.
    described = repr(replace(settings, max_points=0).describe())
    trial = settings.trial if isinstance(settings.trial, Trial) else None
    names = [
        plain_model(x) if isinstance(x, Model) else Path(find_seed(x).name).name for x in subjects
    ]
    return digest(work.__qualname__, described, trial, names, repr(arguments))
