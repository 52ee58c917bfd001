"""What happens around every task: workers, the checkpoint, and the warnings of the result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from w90conn.driver.checkpoint import Checkpoint, digest
from w90conn.driver.core import Driver, on_root, open_driver
from w90conn.formats.seed import find_seed
from w90conn.model.model import Model, Trial, plain_model
from w90conn.notes import collect_files, collect_warnings
from w90conn.options import CHECKPOINT_INTERVAL, Settings
from w90conn.results.base import Result
from w90conn.runs.load import Subject

R = TypeVar("R", bound=Result)


@dataclass(frozen=True)
class Context:
    """What every calculation is given besides its model.

    The driver spreads the work, shows progress and keeps checkpoints. The settings say how well.
    """

    driver: Driver
    settings: Settings

    def with_settings(self, **others: Any) -> Context:
        return Context(self.driver, replace(self.settings, **others))


def run_task(
    work: Callable[[Context], R],
    options: Mapping[str, Any],
    subjects: Sequence[Subject],
    *arguments: object,
) -> R:
    """Run ``work`` on rank 0 while any other ranks serve it.

    The subjects, the settings and the task's own ``arguments`` name the job. That name only
    decides which checkpoint file is the job's own; what is reused is decided by the stages.
    """

    def on_rank_zero() -> R:
        settings, given = Settings.from_options(options), options.get("checkpoint")
        interval = options.get("checkpoint_interval", CHECKPOINT_INTERVAL)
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
            collect_files() as files,
            open_driver(options.get("threads"), checkpoint, options.get("progress")) as driver,
        ):
            result = work(Context(driver, settings))
            result = replace(result, warnings=tuple(warnings), files=result.files | files)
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
