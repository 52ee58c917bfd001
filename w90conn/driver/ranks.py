"""Run tasks on the ranks of an MPI communicator.

Rank 0 runs the calculation, computes like any other rank, and hands each task to whichever rank
is free. The others only serve. Large arrays that a job refers to are put once in memory that the
ranks of a node share, and travel by number from then on.

``mpi4py.futures`` would do the handing out, but it leaves rank 0 idle, which halves the speed of
two ranks, and it gives every rank its own copy of the Fourier tables.
"""

from __future__ import annotations

import io
import pickle
import signal
import threading
import traceback
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from itertools import takewhile
from time import monotonic, sleep
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from w90conn.arrays import Array
from w90conn.cores import LOOKAHEAD, Pool, each, using_cores
from w90conn.driver.launch import allotted_cores, allowed_cores, end_soon

_SHARED_BYTES = 2**18
# A job that needs more bytes than this goes to the ranks only after so many seconds for each byte.
# Sharing them takes about a tenth of that time, during which all cores but one are idle.
_BYTES_SHARED_AT_ONCE, _WAIT_PER_BYTE = 2**24, 2e-8
_PIECE_BYTES = 2**28  # MPI counts are 32-bit
_SHORTEST_NAP, _LONGEST_NAP = 5e-5, 1e-2  # seconds; waiting ranks sleep, and free their core


class Team:
    """A team links the ranks of a communicator, all of which must build it together."""

    def __init__(self, comm: Any) -> None:
        self.comm = pkl5.Intracomm(comm.Dup())
        self.rank, self.size = self.comm.rank, self.comm.size
        self.node: Any = self.comm.Split_type(MPI.COMM_TYPE_SHARED, key=self.rank)
        self.leaders = self.comm.Split(0 if self.node.rank == 0 else MPI.UNDEFINED, self.rank)
        cores = allowed_cores()
        of_each = self.node.allgather(cores)
        self.node_cores: frozenset[int] = frozenset().union(*of_each)
        sharing = sum(bool(cores & other) for other in of_each)
        share = int(min(max(1, len(cores) // sharing), allotted_cores(self.node.size)))
        self.default_threads = self.comm.allreduce(share, op=MPI.MIN)
        # A shared array is known by the id of its original on rank 0.
        self._originals: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()
        self._windows: dict[int, tuple[Any, Array]] = {}
        self._sends: list[Any] = []
        self._unanswered = 0

    def run(self, work: Callable[[], Any]) -> Any:
        """Do ``work`` on rank 0 while the others serve; all get its result or its error."""
        if self.rank:
            if isinstance(outcome := self._serve(), BaseException):
                raise outcome
            return outcome
        try:
            outcome = work()
        except BaseException as error:
            self._dismiss(_portable_error(error, 0))
            raise
        self._dismiss(outcome)
        return outcome

    def results(
        self, pool: Pool, threads: int, job: Callable[[Any], Any], tasks: Sequence[Any]
    ) -> Iterator[Any]:
        """Yield job(task) for each task in order, from ``threads`` threads on every rank.

        A job with very large new arrays starts on rank 0's ``pool``, which has all the cores of
        its node, and the other ranks join in only if the job lasts.
        """
        if len(tasks) <= 1:
            yield from map(job, tasks)
            return
        pickled, done = _PickledJob(job), 0
        size = sum(x.nbytes for key, x in pickled.arrays.items() if key not in self._originals)
        if size > _BYTES_SHARED_AT_ONCE:
            end = monotonic() + _WAIT_PER_BYTE * size
            for result in pool.in_order(job, takewhile(lambda _: monotonic() < end, tasks)):
                done += 1
                yield result
        if done < len(tasks):
            self._brief(pickled)
            yield from self._hand_out(pool, threads, job, tasks[done:])

    def _hand_out(
        self, pool: Pool, threads: int, job: Callable[[Any], Any], tasks: Sequence[Any]
    ) -> Iterator[Any]:
        """Keep the threads of every rank busy, and yield their results in order."""
        waiting, all_threads = deque(enumerate(tasks)), self.size * threads
        finished: dict[int, Any] = {}
        own: dict[Future[Any], int] = {}
        batches = dict.fromkeys(range(1, self.size), 0)  # that each rank has yet to answer
        for wanted in range(len(tasks)):
            # The tasks too far ahead of the wanted one are held back.
            held_back = max(0, len(tasks) - wanted - LOOKAHEAD * all_threads)
            nap = _SHORTEST_NAP
            while wanted not in finished:
                with _held_signals():
                    for rank, answer in self._answers():
                        batches[rank] -= 1
                        finished.update(answer)
                    for future in [future for future in own if future.done()]:
                        finished[own.pop(future)] = future.result()
                    while len(own) < threads and len(waiting) > held_back:
                        index, task = waiting.popleft()
                        own[pool.submit(job, task)] = index
                    # A second batch given in advance saves waiting, but not near the end.
                    for most, reserve in ((1, held_back), (2, max(held_back, all_threads))):
                        for rank, count in batches.items():
                            if count < most and len(waiting) > reserve:
                                size = min(threads, len(waiting))
                                self._send(("work", [waiting.popleft() for _ in range(size)]), rank)
                                batches[rank] += 1
                                self._unanswered += 1
                if wanted not in finished:
                    wait(own, nap, FIRST_COMPLETED) if own else sleep(nap)
                    nap = min(1.25 * nap, _LONGEST_NAP)
            yield finished.pop(wanted)

    def _serve(self) -> Any:
        """Work on a rank other than 0 until that dismisses the team, and return its outcome."""
        pickled, job = b"", None
        with _held_signals() as caught:
            while True:
                match self._wait_for_message(0):
                    case "stop", outcome:
                        if caught:  # rank 0 has ended the work in good order
                            caught.clear()
                            signal.alarm(0)
                        self._free()
                        return outcome
                    case "arrays", (dropped, added):
                        self._share(dropped, added)
                    case "job", pickled:
                        job = None
                    case "work", batch:
                        try:
                            if caught:
                                raise KeyboardInterrupt(caught[0])
                            if job is None:
                                job = _JobLoader(pickled, self._windows).load()
                            with using_cores(len(batch)):
                                results = each(job, [task for _, task in batch])
                                answer: Any = list(zip(dict(batch), results, strict=True))
                        except (Exception, KeyboardInterrupt) as error:
                            answer = _portable_error(error, self.rank)
                        self._send(answer, 0)

    def _brief(self, job: _PickledJob) -> None:
        """Give every rank a job and its new arrays, and free those that rank 0 has dropped."""
        with _held_signals():
            self._drain()
            dropped = [key for key in self._windows if key not in self._originals]
            added = {
                k: (x.shape, x.dtype) for k, x in job.arrays.items() if k not in self._originals
            }
            self._originals.update(job.arrays)
            if dropped or added:
                for rank in range(1, self.size):
                    self.comm.send(("arrays", (dropped, added)), rank)
                self._share(dropped, added)
            for rank in range(1, self.size):
                self._send(("job", job.stream.getvalue()), rank)

    def _share(self, dropped: list[int], added: dict[int, Any]) -> None:
        """Free and share arrays on all ranks. One that fails cannot say so, and ends them all."""
        try:
            for key in dropped:
                self._windows.pop(key)[0].Free()
            for key, (shape, dtype) in added.items():
                size = int(np.prod(shape)) * dtype.itemsize
                own_size = size if self.node.rank == 0 else 0
                window: Any = MPI.Win.Allocate_shared(own_size, 1, comm=self.node)
                raw = np.frombuffer(window.Shared_query(0)[0], np.uint8, size)
                array = raw.view(dtype).reshape(shape)
                if self.rank == 0:
                    array[...] = self._originals[key]
                if self.node.rank == 0:
                    for start in range(0, size, _PIECE_BYTES):
                        self.leaders.Bcast(raw[start : start + _PIECE_BYTES])
                window.Fence()
                array.flags.writeable = False
                self._windows[key] = window, array
        except Exception:
            traceback.print_exc()
            self.comm.Abort(1)

    def _send(self, message: Any, rank: int) -> None:
        self._sends = [request for request in self._sends if not request.test()[0]]
        self._sends.append(self.comm.isend(message, rank))

    def _answers(self) -> Iterator[tuple[int, Any]]:
        """Yield the answers that have arrived, with the rank of each, or raise a rank's error."""
        status = MPI.Status()
        while self._unanswered and self._has_message(status=status):
            self._unanswered -= 1
            if isinstance(answer := self.comm.recv(source=status.source), BaseException):
                raise answer
            yield status.source, answer

    def _has_message(self, **which: Any) -> bool:
        """Look for a message twice, since the first look may only make MPI fetch it."""
        return self.comm.iprobe(**which) or self.comm.iprobe(**which)

    def _wait_for_message(self, source: int) -> Any:
        nap = _SHORTEST_NAP
        while not self._has_message(source=source):
            sleep(nap)
            nap = min(1.1 * nap, _LONGEST_NAP)
        return self.comm.recv(source=source)

    def _drain(self) -> None:
        """Let the work of an abandoned job finish, so that no rank is left waiting."""
        while self._unanswered:
            self._wait_for_message(MPI.ANY_SOURCE)
            self._unanswered -= 1

    def _dismiss(self, outcome: Any) -> None:
        with _held_signals():
            self._drain()
            for rank in range(1, self.size):
                self._send(("stop", outcome), rank)
            self._free()

    def _free(self) -> None:
        pkl5.Request.waitall(self._sends)
        self._share(list(self._windows), {})
        for comm in (self.leaders, self.node, self.comm):
            if comm != MPI.COMM_NULL:
                comm.Free()


class _PickledJob(pickle.Pickler):
    """This pickles a job into ``stream``, but for its large ``arrays``, which it names by id."""

    def __init__(self, job: Callable[[Any], Any]) -> None:
        self.stream = io.BytesIO()
        self.arrays: dict[int, Array] = {}
        super().__init__(self.stream, pickle.HIGHEST_PROTOCOL)
        self.dump(job)

    def persistent_id(self, item: Any) -> int | None:
        if (
            isinstance(item, np.ndarray)
            and item.nbytes >= _SHARED_BYTES
            and item.flags.c_contiguous
        ):
            self.arrays[id(item)] = item
            return id(item)
        return None


class _JobLoader(pickle.Unpickler):
    """This unpickles a job, and puts the node's copy of each large array in place of its id."""

    def __init__(self, pickled: bytes, windows: dict[int, tuple[Any, Array]]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._windows = windows

    def persistent_load(self, key: int) -> Array:
        return self._windows[key][1]


@contextmanager
def _held_signals() -> Iterator[list[int]]:
    """Note SIGINT and SIGTERM, and act on them afterwards unless the list is emptied."""
    caught: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield caught
        return
    numbers = (signal.SIGINT, signal.SIGTERM)

    def note(number: int, frame: object) -> None:
        caught.append(number)
        if number == signal.SIGTERM:
            end_soon()

    handlers = [signal.signal(number, note) for number in numbers]
    try:
        yield caught
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if caught:
            signal.raise_signal(caught[0])


def _portable_error(error: BaseException, rank: int) -> BaseException:
    """Return the error with its traceback as a note, in a form that survives pickling."""
    story = f"on rank {rank}:\n{''.join(traceback.format_exception(error))}"
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(str(error))
    error.add_note(story)
    return error
