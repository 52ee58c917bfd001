"""Run tasks on the ranks of an MPI communicator.

Rank 0 runs the calculation, computes like any other rank, and hands each task to
whichever rank is free. The others only serve. Large arrays that a job refers to are
put in memory that the ranks of a node share, once, and travel by number from then on.
That takes time too. So a job with a very large array starts on threads of rank 0, which borrow the
cores of its node, and the ranks take over only if the job lasts.

``mpi4py.futures`` would do the handing out, but it leaves rank 0 idle, which halves the speed of
two ranks, and it sends the whole model again with every task.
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
from functools import cache, partial
from itertools import takewhile
from time import monotonic, sleep
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from w90conn.arrays import Array
from w90conn.driver.allowance import allotted_cores, allowed_cores
from w90conn.driver.launch import end_soon
from w90conn.driver.workers import LOOKAHEAD, Job, Threads, move_to

_SHARED_BYTES = 2**18
# A job that needs more bytes than this goes to the ranks only after so many seconds for each byte.
# Sharing them takes about a tenth of that time, during which all cores but one are idle.
_BYTES_SHARED_AT_ONCE, _WAIT_PER_BYTE = 2**24, 2e-8
_PIECE_BYTES = 2**28  # MPI counts are 32-bit
_SHORTEST_NAP, _LONGEST_NAP = 5e-5, 1e-2  # seconds; waiting ranks sleep, and free their core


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


def _is_large(item: Any) -> bool:
    return isinstance(item, np.ndarray) and item.nbytes >= _SHARED_BYTES and item.flags.c_contiguous


class _Pickler(pickle.Pickler):
    """This pickler writes a number for each shared array. Python 3.13.0 needs a subclass for it."""

    def __init__(self, stream: io.BytesIO, key_of: Callable[[Any], int | None]) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self._key_of = key_of

    def persistent_id(self, item: Any) -> int | None:
        return self._key_of(item)


class _Unpickler(pickle.Unpickler):
    """This unpickler puts the node's copy of each shared array in place of its number."""

    def __init__(self, stream: io.BytesIO, array_of: Callable[[int], Array]) -> None:
        super().__init__(stream)
        self._array_of = array_of

    def persistent_load(self, key: int) -> Array:
        return self._array_of(key)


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
        self._windows: dict[int, tuple[Any, Array]] = {}
        self._originals: dict[int, weakref.ref[Array]] = {}
        self._sends: list[Any] = []
        self._unanswered = self._shared = 0

    def serve(self) -> Any:
        """Work on a rank other than 0 until that calls :meth:`dismiss`, and return its outcome."""
        pools = cache(Threads)
        job: Any = None
        with _held_signals() as caught:
            while True:
                kind, content = self._wait_for_message(0)
                if kind == "stop":
                    if caught:  # rank 0 has ended the work in good order
                        caught.clear()
                        signal.alarm(0)
                    self._free()
                    return content
                if kind in ("share", "free"):
                    self._collective(kind, *content)
                    continue
                pickled, threads, numbered = content
                try:
                    if caught:
                        raise KeyboardInterrupt(caught[0])
                    job = self._loads(pickled) if pickled else job
                    results = pools(threads).results(job, [task for _, task in numbered])
                    answer: Any = list(zip([i for i, _ in numbered], results, strict=True))
                except (Exception, KeyboardInterrupt) as error:
                    answer = portable_error(error, self.rank)
                self.send(answer, 0)

    def dismiss(self, outcome: Any) -> None:
        with _held_signals():
            self.drain()
            for rank in range(1, self.size):
                self.send(("stop", outcome), rank)
            self._free()

    def send(self, message: Any, rank: int) -> None:
        self._sends = [request for request in self._sends if not request.test()[0]]
        self._sends.append(self.comm.isend(message, rank))

    def assign(self, rank: int, content: Any) -> None:
        self.send(("work", content), rank)
        self._unanswered += 1

    def answers(self) -> Iterator[tuple[int, Any]]:
        """Yield the answers that have arrived, with the rank of each."""
        status = MPI.Status()
        while self._unanswered and self._has_message(status=status):
            self._unanswered -= 1
            yield status.source, self.comm.recv(source=status.source)

    def drain(self) -> None:
        """Let the work of an abandoned job finish, so that no rank is left waiting."""
        while self._unanswered:
            self._wait_for_message(MPI.ANY_SOURCE)
            self._unanswered -= 1

    def dumps(self, job: Job) -> bytes:
        for key in [key for key, original in self._originals.items() if original() is None]:
            del self._originals[key]
            self._announce("free", key)
        stream = io.BytesIO()
        _Pickler(stream, self._key_of).dump(job)
        return stream.getvalue()

    def _loads(self, pickled: bytes) -> Any:
        return _Unpickler(io.BytesIO(pickled), lambda key: self._windows[key][1]).load()

    def bytes_to_share(self, job: Job) -> int:
        """Count the bytes of the job's large arrays that the other ranks do not have yet."""
        sizes: dict[int, int] = {}

        def note(item: Any) -> int | None:
            if not _is_large(item):
                return None
            sizes[id(item)] = item.nbytes * (self._known_key(item) is None)
            return 0

        _Pickler(io.BytesIO(), note).dump(job)
        return sum(sizes.values())

    def _known_key(self, item: Array) -> int | None:
        return next((key for key, original in self._originals.items() if original() is item), None)

    def _key_of(self, item: Any) -> int | None:
        if not _is_large(item):
            return None
        if (key := self._known_key(item)) is not None:
            return key
        self._shared += 1
        self._originals[self._shared] = weakref.ref(item)
        self._announce("share", self._shared, item.shape, item.dtype)
        return self._shared

    def _announce(self, kind: str, *content: Any) -> None:
        for rank in range(1, self.size):
            self.comm.send((kind, content), rank)
        self._collective(kind, *content)

    def _collective(self, kind: str, key: int, shape: Any = (), dtype: Any = None) -> None:
        """Share or free an array on all ranks. One that fails cannot say so, and ends them all."""
        try:
            if kind == "free":
                self._windows.pop(key)[0].Free()
                return
            size = int(np.prod(shape)) * dtype.itemsize
            own_size = size if self.node.rank == 0 else 0
            window: Any = MPI.Win.Allocate_shared(own_size, 1, comm=self.node)
            raw = np.frombuffer(window.Shared_query(0)[0], np.uint8, size)
            array = raw.view(dtype).reshape(shape)
            if self.rank == 0:
                array[...] = self._originals[key]()
            if self.node.rank == 0:
                for start in range(0, size, _PIECE_BYTES):
                    self.leaders.Bcast(raw[start : start + _PIECE_BYTES])
            window.Fence()
            array.flags.writeable = False
            self._windows[key] = window, array
        except Exception:
            traceback.print_exc()
            self.comm.Abort(1)

    def _has_message(self, **which: Any) -> bool:
        """Look for a message twice, since the first look may only make MPI fetch it."""
        return self.comm.iprobe(**which) or self.comm.iprobe(**which)

    def _wait_for_message(self, source: int) -> Any:
        nap = _SHORTEST_NAP
        while not self._has_message(source=source):
            sleep(nap)
            nap = min(1.1 * nap, _LONGEST_NAP)
        return self.comm.recv(source=source)

    def _free(self) -> None:
        pkl5.Request.waitall(self._sends)
        for key in sorted(self._windows):
            self._windows.pop(key)[0].Free()
        for comm in (self.leaders, self.node, self.comm):
            if comm != MPI.COMM_NULL:
                comm.Free()


class Ranks:
    """These workers run the driver's tasks on a team of ranks, each with ``threads`` threads."""

    def __init__(self, team: Team, threads: int | None) -> None:
        self.team, self.threads = team, threads or team.default_threads
        self.local, self.count = Threads(self.threads), team.node.size * self.threads
        self.borrowing = Threads(self.count, partial(move_to, team.node_cores))

    def results(self, job: Job, tasks: Sequence[Any]) -> Iterator[Any]:
        done = 0
        if len(tasks) > 1 and (size := self.team.bytes_to_share(job)) > _BYTES_SHARED_AT_ONCE:
            end = monotonic() + _WAIT_PER_BYTE * size
            in_time = takewhile(lambda _: monotonic() < end, tasks)
            for result in self.borrowing.in_order(job, in_time):
                done += 1
                yield result
        yield from self._on_ranks(job, tasks[done:])

    def _on_ranks(self, job: Job, tasks: Sequence[Any]) -> Iterator[Any]:
        if len(tasks) <= 1:
            yield from map(job, tasks)
            return
        team = self.team
        with _held_signals():
            team.drain()
            pickled = team.dumps(job)
        waiting = deque(enumerate(tasks))
        finished: dict[int, Any] = {}
        running: dict[Future[Any], int] = {}
        loads = dict.fromkeys(range(1, team.size), 0)
        briefed: set[int] = set()
        for wanted in range(len(tasks)):
            horizon, nap = wanted + LOOKAHEAD * team.size * self.threads, _SHORTEST_NAP
            while wanted not in finished:
                with _held_signals():
                    for rank, answer in team.answers():
                        if isinstance(answer, BaseException):
                            raise answer
                        loads[rank] -= 1
                        finished.update(answer)
                    for future in [future for future in running if future.done()]:
                        finished[running.pop(future)] = future.result()
                    # A second task given in advance saves waiting, but not near the end.
                    for depth in (1, 2):
                        reserve = (depth - 1) * team.size * self.threads
                        while (
                            len(waiting) > reserve
                            and waiting[0][0] < horizon
                            and len(running) < depth * self.threads
                        ):
                            index, task = waiting.popleft()
                            running[self.local.pool.submit(job, task)] = index
                        for rank in [rank for rank, load in loads.items() if load < depth]:
                            if len(waiting) > reserve and waiting[0][0] < horizon:
                                count = min(self.threads, len(waiting))
                                batch = [waiting.popleft() for _ in range(count)]
                                new_job = None if rank in briefed else pickled
                                team.assign(rank, (new_job, self.threads, batch))
                                briefed.add(rank)
                                loads[rank] += 1
                if wanted not in finished:
                    wait(running, nap, FIRST_COMPLETED) if running else sleep(nap)
                    nap = min(1.25 * nap, _LONGEST_NAP)
            yield finished.pop(wanted)

    def close(self) -> None:
        self.local.close()
        self.borrowing.close()


def portable_error(error: BaseException, rank: int) -> BaseException:
    """Return the error with its traceback as a note, in a form that survives pickling."""
    story = f"on rank {rank}:\n{''.join(traceback.format_exception(error))}"
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(str(error))
    error.add_note(story)
    return error
