"""The commands. Everything heavy is imported when one runs, so that ``--help`` is quick."""

from __future__ import annotations

import atexit
import ctypes
import gc
import json
import os
import signal
import sys
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import Any, NoReturn

import click

from w90conn import __version__, defaults
from w90conn.cli.console import Console, prepare_streams
from w90conn.cli.options import (
    Numbers,
    film_options,
    join_lists,
    model_error_option,
    model_options,
    output_options,
    path_options,
    repeated_options,
    shared_options,
)
from w90conn.driver.launch import (
    colleagues,
    end_soon,
    is_first_to_fail,
    keep_blas_to_one_thread,
    slurm_plugin,
)
from w90conn.errors import W90ConnError

_ASKING = ("-h", "--help", "--version", "--mpi-plugin")  # options that only print something
_M_ARENA_MAX = -8


def _print_plugin(context: click.Context, option: click.Parameter, given: bool) -> None:
    if given:
        print(slurm_plugin())
        context.exit()


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="w90conn")
@click.option(
    "--mpi-plugin",
    is_flag=True,
    expose_value=False,
    callback=_print_plugin,
    help="Show the value for 'srun --mpi' that suits mpi4py's library, and exit.",
)
def cli() -> None:
    """The Chern–Simons axion angle θ of a crystal, from the files that Wannier90 leaves.

    'w90conn SEED' is short for 'w90conn theta SEED'. SEED is the seedname, or the path of
    any file of the run. It runs under mpiexec or srun as it is.

    \b
    Exit status: 0 done; 2 bad usage or input; 3 θ undefined or no smooth gauge;
    4 tolerance not reached (the best estimate is given).
    """


def _warn_repeated(option: str) -> None:
    print(
        f"w90conn: warning: {option} is given more than once; the last one counts", file=sys.stderr
    )


def _run(function: str, command: str, seeds: Any, options: dict[str, Any], **arguments: Any) -> int:
    from w90conn import api
    from w90conn.cli.execute import execute, result_name
    from w90conn.formats.seed import find_seed

    counts = options["occupied"]
    if len(counts) > 1 and command != "sum":
        _warn_repeated("--occupied")
        counts = counts[-1:]
    options["occupied"] = [count for group in counts for count in group] if counts else None
    names = [seeds] if isinstance(seeds, str) else seeds
    default = result_name(names[0], command)
    task = partial(getattr(api, function), seeds, **arguments)
    runs = [find_seed(name).name for name in names]
    return execute(task, options, None if command == "info" else default, runs)


@cli.command()
@click.argument("seed")
@click.argument("seed2", required=False)
@click.option(
    "--verify",
    is_flag=True,
    help="Repeat in an independently found gauge, and compare with the Z₂ index.",
)
@click.option(
    "--method",
    type=click.Choice(defaults.THETA_METHODS),
    default="exact",
    show_default=True,
    help="How the connection is taken.",
)
@model_error_option
@shared_options
def theta(seed: str, seed2: str | None, **options: Any) -> int:
    """Compute the axion angle θ (the default command).

    With SEED2, the two are the spin channels of a collinear run, and their θ are added.
    """
    return _run(
        "compute_theta", "sum" if seed2 else "theta", [seed, seed2] if seed2 else seed, options
    )


@cli.command()
@click.argument("seed")
@click.option(
    "--plane",
    metavar="SPEC",
    help="Draw this plane in place of the six invariant ones: k3=0.25, or an origin, a sweep "
    "vector and a loop vector, as in '0 0 0, 1 -1 0, 0 0 1'.",
)
@shared_options
def topology(seed: str, **options: Any) -> int:
    """Compute Z₂ indices, Chern numbers and hybrid Wannier centres."""
    return _run("compute_topology", "topology", seed, options)


@cli.command()
@click.argument("seed")
@model_options
@output_options
def symmetry(seed: str, **options: Any) -> int:
    """Find the magnetic space group, parities and mirror Chern numbers."""
    return _run("compute_symmetry", "symmetry", seed, options)


@cli.command()
@click.argument("seed")
@film_options
@shared_options
def film(seed: str, **options: Any) -> int:
    """Compute layer Chern numbers and the Hall conductivity of a surface.

    With no thickness, the film grows until the surface value settles. A run that is a slab in
    vacuum is taken as it is.
    """
    return _run("compute_film", "film", seed, options, bands=options["plot"])


@cli.command()
@click.argument("seed")
@path_options
@film_options
@click.option("--surface", is_flag=True, help="Draw the spectrum of the half-infinite crystal.")
@click.option(
    "--window",
    type=Numbers(float),
    metavar="LOW HIGH",
    help="The energies to show, in eV (default: all; for a film or a surface, those near the gap).",
)
@click.option(
    "--broadening",
    type=float,
    metavar="EV",
    help="The half width of a surface's levels (default: a 150th of the window).",
)
@model_options
@output_options
def bands(seed: str, **options: Any) -> int:
    """Draw the bands of a crystal, a film or a surface.

    With a thickness, each state of the film is coloured by its height. No gap is needed.
    """
    return _run("compute_bands", "bands", seed, options | {"plot": True})


@cli.command()
@click.argument("seed")
@shared_options
def alpha(seed: str, **options: Any) -> int:
    """Compute the whole orbital magnetoelectric tensor.

    It is the sum of the Chern–Simons part, which θ gives, and the two Kubo parts.
    """
    return _run("compute_alpha", "alpha", seed, options)


@cli.command()
@click.argument("seed")
@model_options
@output_options
def info(seed: str, **options: Any) -> int:
    """Show the files, cell, bands, gaps and centres of a run."""
    return _run("describe", "info", seed, options)


@cli.command()
@click.argument("seed")
@click.option("--kpoints", metavar="FILE", help="One k-point on each line, in reduced coordinates.")
@path_options
@click.option(
    "--method",
    type=click.Choice(defaults.CONNECTION_METHODS),
    default="exact",
    show_default=True,
    help="Finite differences need --mesh.",
)
@click.option(
    "--ingredients", is_flag=True, help="Also store S, S⊥, R_μ, D^H and the eigenvectors."
)
@shared_options
def connection(seed: str, **options: Any) -> int:
    """Compute the Berry connection and curvature at k-points."""
    return _run("compute_connection", "connection", seed, options)


@cli.command()
@click.argument("seed")
@click.option("--against", metavar="SEED2", help="A valence-only Wannier90 run in the same gauge.")
@click.option(
    "--meshes",
    type=Numbers(int),
    metavar="N N…",
    default=" ".join(map(str, defaults.COMPARE_MESHES)),
    show_default=True,
    help="Meshes that show the order of convergence.",
)
@shared_options
def compare(seed: str, **options: Any) -> int:
    """Compare the exact connection with finite differences."""
    return _run("compare", "compare", seed, options)


@cli.command()
@click.argument("seed")
@click.option(
    "--functions",
    type=click.Choice(["occupied", "all"]),
    help="The projected occupied functions (the default), or the whole model (the default for a "
    "film).",
)
@film_options
@shared_options
def export(seed: str, **options: Any) -> int:
    """Write a _tb.dat file with a better position matrix.

    It goes to SEED_occupied_tb.dat or SEED_all_tb.dat, or to -o NAME_tb.dat. With --layers or
    --cells it is that of a film, and goes to SEED_film_tb.dat.
    """
    from w90conn.cli.execute import export_names

    kind = "film" if options["layers"] or options["cells"] else options["functions"]
    kind = kind or ("symmetrised" if options["symmetrise"] else "occupied")
    path, options["output"] = export_names(seed, options["output"], kind)
    return _run("export_tb", "export", seed, options, path=path)


@cli.command()
@click.argument("seed")
@click.option(
    "--spin-degeneracy",
    type=int,
    metavar="1|2",
    help="Electrons per band (default: 2 if the run is spin-degenerate, else 1).",
)
@shared_options
def polarization(seed: str, **options: Any) -> int:
    """Compute Berry phases, centres and the electronic polarization."""
    return _run("compute_polarization", "polarization", seed, options)


@cli.command()
@click.argument("seeds", nargs=-1, required=True)
@click.option(
    "--parameter",
    type=Numbers(float),
    multiple=True,
    metavar="λ λ…",
    help="One value for each structure (default: 0, 1, 2, …); or the values of x in a field.",
)
@film_options
@model_error_option
@shared_options
def sweep(seeds: tuple[str, ...], parameter: tuple[list[float], ...], **options: Any) -> int:
    """Compute θ along a series of structures, or scan a field.

    With one SEED, write x in place of a number in a field, as in --exchange Mn=x. With --layers
    or --cells the result is a film's Chern number.
    """
    values = [value for group in parameter for value in group] or None
    if len(seeds) == 1:
        options["plot"] = True
        return _run("compute_field_sweep", "sweep", seeds[0], options, parameter=values)
    if any([options.pop(name) is not None for name in ("layers", "cells", "miller", "cut")]):
        raise click.UsageError("a sweep of a film takes one SEED, and a field that holds x")
    return _run("compute_sweep", "sweep", list(seeds), options, parameter=values)


@cli.command()
@click.argument("seeds", nargs=-1, required=True)
@model_error_option
@shared_options
def converge(seeds: tuple[str, ...], **options: Any) -> int:
    """Compute θ of one crystal on several ab initio meshes."""
    return _run("compute_convergence", "converge", list(seeds), options)


@cli.command()
@click.argument("result")
@click.option(
    "-o",
    "--output",
    metavar="PREFIX",
    help="Start of the figures' file names, or a folder (default: the result's name).",
)
@click.option(
    "--format",
    "suffix",
    type=click.Choice(["png", "pdf", "svg"]),
    help="Image format (default: png).",
)
def plot(result: str, output: str | None, suffix: str | None) -> int:
    """Draw the figures of a stored result."""
    from w90conn import api
    from w90conn.plots import save_figures

    name = (
        os.path.join(output, os.path.basename(result))
        if output and os.path.isdir(output)
        else output or result
    )
    if name.endswith((".png", ".pdf", ".svg")):
        name, suffix = name[:-4], suffix or name[-3:]
    with Console(quiet=False, shows_steps=False):
        print("\n".join(save_figures(api.load_result(result), name, suffix or "png")))
    return 0


def run(arguments: list[str]) -> int:
    """Carry out a command line, and return the exit status."""
    words = [word for word in join_lists(arguments) if word != "--no-mpi"]  # main() has seen it
    if words and words[0] not in (*cli.commands, *_ASKING):
        words.insert(0, "theta")
    if words and words[0] in cli.commands:
        for option in repeated_options(cli.commands[words[0]], words):
            _warn_repeated(option)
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
        print("w90conn: interrupted; run the same command again to resume", file=sys.stderr)
        return 128 + int(stop.args[0] if stop.args else signal.SIGINT)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _fail(error: W90ConnError, as_json: bool) -> int:
    print(f"w90conn: error [{error.code}]: {error}", file=sys.stderr)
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


def main() -> NoReturn:
    # BLAS would start a thread for every core on import, on every rank, and never use them.
    keep_blas_to_one_thread()
    # Collecting garbage during the imports and at exit takes a quarter of a second.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    _share_one_heap()
    prepare_streams()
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
