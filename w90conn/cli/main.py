"""The process around a command: its start under MPI, its words, its signals and its exit status."""

from __future__ import annotations

import atexit
import ctypes
import gc
import json
import os
import re
import signal
import sys
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import Any, NoReturn

import click

from w90conn.cli.commands import cli, warn_repeated
from w90conn.cli.console import prepare_streams, say
from w90conn.driver.launch import colleagues, end_soon, is_first_to_fail, keep_blas_to_one_thread
from w90conn.errors import W90ConnError

_ASKING = ("-h", "--help", "--version", "--mpi-plugin")  # options that only print something
# The most words that the value of each option may take.
_LENGTHS = {"--window": 2, "--mesh": 3, "--miller": 3, "--exchange": 3, "--supercell": 9}
_LENGTHS |= {"--edge": 3, "--region": 4}
_LENGTHS |= dict.fromkeys(("--meshes", "--parameter", "--layers", "--cells"), sys.maxsize)
_M_ARENA_MAX = -8


def main() -> NoReturn:
    # BLAS would start a thread for every core on import, on every rank, and never use them.
    keep_blas_to_one_thread()
    # Collecting garbage during the imports and at exit takes a quarter of a second.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    _share_one_heap()
    prepare_streams()
    os.environ.setdefault("SPGLIB_WARNING", "OFF")  # its failures are handled, and need no words
    words = sys.argv[1:]
    job, alone = (words, os.getcwd()), not words or {*_ASKING, "--no-mpi"} & set(words)
    try:
        # Until MPI has started, the signals must end the process without Python's help.
        interrupt = signal.signal(signal.SIGINT, signal.SIG_DFL)
        comm = None if alone else colleagues(job)
    except W90ConnError as error:
        sys.exit(_fail(error, "--json" in words) if is_first_to_fail(job) else error.exit_status)
    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, _terminate)
    try:
        sys.exit(run(words) if comm is None else _run_together(comm, words))
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # MPI may wait for other ranks at exit


def _run_together(comm: Any, words: list[str]) -> int:
    # All ranks import at once here; otherwise the others would do it while rank 0 waits.
    import w90conn.api  # noqa: F401
    from w90conn.driver.core import on_root

    try:
        return on_root(comm, partial(run, words))
    except Exception:
        if comm.rank:
            return 1
        raise


def run(arguments: list[str]) -> int:
    """Carry out a command line, and return the exit status."""
    words = [word for word in _join_lists(arguments) if word != "--no-mpi"]  # main() has seen it
    if words and words[0] not in (*cli.commands, *_ASKING):
        words.insert(0, "theta")
    if words and words[0] in cli.commands:
        _warn_of_repeats(cli.commands[words[0]], words)
    try:
        with cli.make_context("w90conn", words) as context:
            status = int(cli.invoke(context))
        sys.stdout.flush()
        return status
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except click.ClickException as error:
        error.show()
        if "--json" in words:
            print(json.dumps({"error": "usage", "message": error.format_message()}))
        return 2
    except W90ConnError as error:
        return _fail(error, "--json" in words)
    except MemoryError:
        message = "out of memory; use fewer threads or ranks per node, or fewer k-points"
        return _fail(W90ConnError(message, "out-of-memory"), "--json" in words)
    except KeyboardInterrupt as stop:
        say("interrupted; run the same command again to resume")
        return 128 + int(stop.args[0] if stop.args else signal.SIGINT)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _fail(error: W90ConnError, as_json: bool) -> int:
    say(f"error [{error.code}]: {error}")
    if as_json:
        print(json.dumps({"error": error.code, "message": str(error), **error.details}))
    return error.exit_status


def _terminate(number: int, frame: FrameType | None) -> NoReturn:
    end_soon()
    raise KeyboardInterrupt(number)


def _share_one_heap() -> None:
    """Make glibc keep one heap, since memory that one thread's heap frees no other can use."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def _join_lists(arguments: list[str]) -> list[str]:
    """Turn ``--mesh 8 8 4`` into one value, since click has no options of varying length."""
    joined: list[str] = []
    room = 0
    for word in arguments:
        # Click would take the minus sign at the start of a path for that of an option.
        if (path := re.fullmatch(r"(--path=)?(-[\d.].*)", word)) and (
            path[1] or joined[-1:] == ["--path"]
        ):
            joined.append(f"{path[1] or ''} {path[2]}")
        elif room and _is_number(word):
            joined[-1] += f" {word}"
            room -= 1
        else:
            room = _LENGTHS.get(joined[-1], 1) - 1 if joined else 0
            joined.append(word)
    return joined


def _is_number(word: str) -> bool:
    try:
        float(word.rstrip(","))
    except ValueError:
        return False
    return True


def _warn_of_repeats(command: click.Command, words: list[str]) -> None:
    """Name each option that takes one value, and was given more than once."""
    names = [word.partition("=")[0] for word in words]
    for option in command.params:
        takes_one = isinstance(option, click.Option) and not (option.is_flag or option.multiple)
        if takes_one and sum(map(names.count, option.opts)) > 1:
            warn_repeated(option.opts[-1])
