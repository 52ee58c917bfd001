"""Set up the workers and the checkpoint around one calculation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is limited too)
from threadpoolctl import threadpool_limits

from w90conn.cores import using_cores
from w90conn.driver.allowance import allotted_cores, allowed_cores
from w90conn.driver.checkpoint import Checkpoint
from w90conn.driver.core import Driver
from w90conn.driver.workers import Threads, Workers, move_to
from w90conn.errors import W90ConnError
from w90conn.notes import Progress

if TYPE_CHECKING:
    from w90conn.driver.ranks import Team

T = TypeVar("T")
_team: ContextVar[Team | None] = ContextVar("team", default=None)


def on_root(comm: Any, work: Callable[[], T]) -> T:
    """Run ``work`` on rank 0 while the others serve; all get its result or its error."""
    # The k-points are what is spread, so BLAS keeps to one thread.
    with threadpool_limits(1):
        # Freeing one large block raises glibc's threshold for returning memory to the
        # system. Work arrays are then reused instead of being paged in for every batch.
        np.empty(30 * 2**20, np.uint8)
        if comm is None or comm.size == 1 or _team.get():
            return work()
        from w90conn.driver.ranks import Team, portable_error

        team = Team(comm)
        if team.rank:
            outcome = team.serve()
            if isinstance(outcome, BaseException):
                raise outcome
            return outcome  # type: ignore[no-any-return]
        token = _team.set(team)
        try:
            result = work()
        except BaseException as error:
            team.dismiss(portable_error(error, 0))
            raise
        finally:
            _team.reset(token)
        team.dismiss(result)
        return result


@contextmanager
def open_driver(
    threads: int | None, checkpoint: Checkpoint, progress: Progress | None
) -> Iterator[Driver]:
    """Yield a driver, inside :func:`on_root`, and save the checkpoint if the work is cut short."""
    workers: Workers
    if team := _team.get():
        from w90conn.driver.ranks import Ranks

        workers = Ranks(team, threads)
        # While rank 0 works alone, the other ranks of its node sleep, and it borrows their cores.
        local = using_cores(workers.count, partial(move_to, team.node_cores))
    else:
        workers = Threads(threads or int(min(len(allowed_cores()), allotted_cores())))
        local = using_cores(workers.count)
    try:
        with local:
            yield Driver(workers, checkpoint, progress)
    except BaseException as error:
        # A refused input would be refused again, so it leaves no new checkpoint. A full disk can
        # be emptied, so that error does.
        refusal = isinstance(error, W90ConnError) and error.code != "cannot-write"
        if checkpoint.path or not refusal:
            checkpoint.save()
        raise
    finally:
        workers.close()
