"""The commands and their flags. Heavy modules load only when one runs, so ``--help`` is quick."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import click

from w90conn import __version__
from w90conn.cli.console import Console, say
from w90conn.driver.launch import slurm_plugin
from w90conn.options import (
    COLOURS,
    COMPARE_MESHES,
    CONNECTION_METHODS,
    CUT_OPTIONS,
    OPTIONS,
    THETA_METHODS,
    FileOptions,
)
from w90conn.spelling import flag

_FILM_OPTIONS = (*CUT_OPTIONS, "electric_field")
_INTEGRAL_OPTIONS = "trial", "tol", "mesh", "max_points"
_LIBRARY_OPTIONS = "comm", "checkpoint", "progress"
_FORMATS = "png", "pdf", "svg"
_OUTPUT_FLAGS = (
    click.Option(["--json", "as_json"], is_flag=True, help="Print JSON in place of the report."),
    click.Option(["-o", "--output"], metavar="FILE", help="Where to store the result."),
    click.Option(["--plot"], is_flag=True, help="Also draw the figures, beside the result."),
    click.Option(
        ["--no-mpi"],
        is_flag=True,
        expose_value=False,
        help="Work alone, even under mpiexec or srun.",
    ),
    click.Option(["-q", "--quiet"], is_flag=True, help="Show no progress; warnings remain."),
)


class Numbers(click.ParamType):  # type: ignore[type-arg]
    """Numbers separated by blanks or commas."""

    name = "numbers"

    def __init__(self, kind: Callable[[str], float]) -> None:
        self.kind = kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return [self.kind(word) for word in value.replace(",", " ").split()]
        except ValueError:
            numbers = "whole numbers" if self.kind is int else "numbers"
            self.fail(f"{value!r} is not a list of {numbers}", param, ctx)


def _shared_flag(name: str) -> click.Option:
    """Make the flag of a shared option from its definition."""
    meaning, metavar, _, choices, default, accepts = OPTIONS[name]
    spellings = [flag(name), *["--symmetrize"] * (name == "symmetrise"), name]
    if default is False:
        return click.Option(spellings, is_flag=True, help=meaning)
    single = {"bool": bool, "int": int, "float": float}.get(accepts.removesuffix(" | None"), str)
    kind = Numbers(int) if "Sequence[int]" in accepts else single
    return click.Option(
        spellings,
        type=click.Choice(choices) if choices else kind,
        multiple=name in ("occupied", "exchange", "potential"),
        metavar=metavar,
        default=default,
        help=meaning,
    )


def _task(*, without: tuple[str, ...] = ()) -> Callable[[Any], click.Command]:
    """Declare a command that has, after its own flags, the shared ones and those of the output."""

    def declare(function: Any) -> click.Command:
        command: click.Command = cli.command(function)
        names = [name for name in OPTIONS if name not in (*without, *_LIBRARY_OPTIONS)]
        names.sort(key=lambda name: name in FileOptions.__annotations__)  # the rarest come last
        command.params += [*map(_shared_flag, names), *_OUTPUT_FLAGS]
        return command

    return declare


def _run(function: str, command: str, seeds: str | list[str], options: dict[str, Any]) -> int:
    """Call a public function with the options of the command line, and return the exit status."""
    from w90conn.cli.execute import execute

    counts = options["occupied"]
    if len(counts) > 1 and command != "sum":
        warn_repeated("--occupied")
        counts = counts[-1:]
    options["occupied"] = [count for group in counts for count in group] or None
    return execute(function, command, seeds, options)


def warn_repeated(option: str) -> None:
    say(f"warning: {option} is given more than once; the last one counts")


def _print_plugin(context: click.Context, option: click.Parameter, given: bool) -> None:
    if given:
        print(slurm_plugin())
        context.exit()


_seed = click.argument("seed")
_kpoints = click.option(
    "--kpoints", metavar="FILE", help="One k-point on each line, in reduced coordinates."
)
_path = click.option(
    "--path",
    is_flag=False,
    flag_value="auto",
    metavar="[GXW,LG]",
    help="Special points, or coordinates as in 'G, M 1/2 0 0, 0.2 0.2 0'; alone, the run's "
    "kpoint_path or ASE's path (the default).",
)
_path_points = click.option(
    "--path-points",
    type=click.IntRange(min=1),
    default=200,
    metavar="N",
    help="Points along the path.",
)
_model_error = click.option(
    "--no-model-error",
    "model_error",
    flag_value=False,
    default=True,
    show_default=False,
    help="Skip the estimate of the ab initio model's error.",
)


@click.group(
    context_settings={
        "help_option_names": ["-h", "--help"],
        "max_content_width": 100,
        "show_default": True,
    }
)
@click.version_option(__version__, prog_name="w90conn")
@click.option(
    "--mpi-plugin",
    is_flag=True,
    expose_value=False,
    callback=_print_plugin,
    help="Show the value for 'srun --mpi' that suits mpi4py's library, and exit.",
)
def cli() -> None:
    """The Chern–Simons axion angle θ of a crystal, from the files of Wannier90 or ABACUS.

    'w90conn SEED' is short for 'w90conn theta SEED'. SEED is the seedname, any file of the
    run, or its folder. It runs under mpiexec or srun as it is.

    \b
    Exit status: 0 done; 2 bad usage or input; 3 θ undefined or no smooth gauge;
    4 tolerance not reached (the best estimate is given).
    """


@_task()
@_seed
@click.argument("seed2", required=False)
@click.option(
    "--verify",
    is_flag=True,
    help="Repeat in an independently found gauge, and compare with the Z₂ index.",
)
@click.option(
    "--method",
    type=click.Choice(THETA_METHODS),
    default="exact",
    help="How the connection is taken.",
)
@_model_error
def theta(seed: str, seed2: str | None, **options: Any) -> int:
    """Compute the axion angle θ (the default command).

    With SEED2, the two are the spin channels of a collinear run, and their θ are added.
    """
    if seed2:
        return _run("compute_theta", "sum", [seed, seed2], options)
    return _run("compute_theta", "theta", seed, options)


@_task()
@_seed
@click.option(
    "--plane",
    metavar="SPEC",
    help="Draw this plane in place of the six invariant ones: k3=0.25, or an origin, a sweep "
    "vector and a loop vector, as in '0 0 0, 1 -1 0, 0 0 1'.",
)
def topology(seed: str, **options: Any) -> int:
    """Compute Z₂ indices, Chern numbers and hybrid Wannier centres."""
    return _run("compute_topology", "topology", seed, options)


@_task(without=_INTEGRAL_OPTIONS)
@_seed
def symmetry(seed: str, **options: Any) -> int:
    """Find the magnetic space group, parities and mirror Chern numbers."""
    return _run("compute_symmetry", "symmetry", seed, options)


@_task()
@_seed
def film(seed: str, **options: Any) -> int:
    """Compute layer Chern numbers and the Hall conductivity of a surface.

    With no thickness, the film grows until the surface value settles. Several thicknesses, as in
    --cells 2 3 4, give a table. A run that is a slab in vacuum is taken as it is.
    """
    return _run("compute_film", "film", seed, options | {"bands": options["plot"]})


@_task(without=_INTEGRAL_OPTIONS)
@_seed
@_kpoints
@_path
@_path_points
@click.option(
    "--surface", is_flag=True, help="Draw the spectrum of a surface, or of a layer's edge."
)
@click.option(
    "--edge",
    type=Numbers(int),
    metavar="H K L",
    help="A plane that meets the layer along its edge.",
)
@click.option(
    "--colour",
    "--color",
    type=click.Choice(COLOURS),
    default="height",
    help="What the colours show.",
)
@click.option("--energy", type=float, metavar="E", help="Map a surface or a film at this energy.")
@click.option(
    "--region", type=Numbers(float), metavar="KX KX KY KY", help="The ranges of a map, in 1/Å."
)
@click.option("--map-points", type=int, metavar="N", help="Points of a map.")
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
    help="The half width of the levels (default: a 150th of the window; for a map a 50th).",
)
def bands(seed: str, **options: Any) -> int:
    """Draw the bands of a crystal, a film, a surface or an edge.

    With a thickness, each state of the film is coloured by its height; with --surface too, it is
    the film's edge that is drawn. No gap is needed.
    """
    return _run("compute_bands", "bands", seed, options | {"plot": True})


@_task()
@_seed
def alpha(seed: str, **options: Any) -> int:
    """Compute the whole orbital magnetoelectric tensor.

    It is the sum of the Chern–Simons part, which θ gives, and the two Kubo parts.
    """
    return _run("compute_alpha", "alpha", seed, options)


@_task()
@_seed
def response(seed: str, **options: Any) -> int:
    """Compute what an exchange field or a potential on each atom does to θ.

    The derivatives are in rad/eV, and so is --tol. Its default is 1 % of the largest one.
    """
    return _run("compute_response", "response", seed, options)


@_task(without=_INTEGRAL_OPTIONS)
@_seed
def info(seed: str, **options: Any) -> int:
    """Show the files, cell, bands, gaps and centres of a run."""
    return _run("describe", "info", seed, options)


@_task()
@_seed
@_kpoints
@_path
@_path_points
@click.option(
    "--method",
    type=click.Choice(CONNECTION_METHODS),
    default="exact",
    help="Finite differences need --mesh.",
)
@click.option(
    "--ingredients", is_flag=True, help="Also store S, S⊥, R_μ, D^H and the eigenvectors."
)
def connection(seed: str, **options: Any) -> int:
    """Compute the Berry connection and curvature at k-points."""
    return _run("compute_connection", "connection", seed, options)


@_task()
@click.argument("seeds", nargs=-1, required=True)
@click.option("--against", metavar="SEED2", help="A valence-only Wannier90 run in the same gauge.")
@click.option(
    "--meshes",
    type=Numbers(int),
    metavar="N N…",
    default=" ".join(map(str, COMPARE_MESHES)),
    help="Meshes on which both methods are taken.",
)
def compare(seeds: tuple[str, ...], **options: Any) -> int:
    """Compare the exact connection with finite differences.

    Several runs of one crystal add the position matrix against the ab initio mesh.
    """
    return _run("compare", "compare", list(seeds), options)


@_task()
@_seed
@click.option(
    "--functions",
    type=click.Choice(["occupied", "all"]),
    help="The projected occupied functions (the default), or the whole model (the default for a "
    "film).",
)
def export(seed: str, **options: Any) -> int:
    """Write a _tb.dat file with a better position matrix.

    It goes to SEED_occupied_tb.dat or SEED_all_tb.dat, or to -o NAME_tb.dat. With --layers or
    --cells it is that of a film, and goes to SEED_film_tb.dat.
    """
    from w90conn.cli.execute import export_names

    kind = "film" if options["layers"] or options["cells"] else options["functions"]
    kind = kind or ("symmetrised" if options["symmetrise"] else "occupied")
    options["path"], options["output"] = export_names(seed, options["output"], kind)
    return _run("export_tb", "export", seed, options)


@_task()
@_seed
@click.option(
    "--spin-degeneracy",
    type=int,
    metavar="1|2",
    help="Electrons per band (default: 2 if the run is spin-degenerate, else 1).",
)
def polarization(seed: str, **options: Any) -> int:
    """Compute Berry phases, centres and the electronic polarization."""
    return _run("compute_polarization", "polarization", seed, options)


@_task()
@click.argument("seeds", nargs=-1, required=True)
@click.option(
    "--parameter",
    type=Numbers(float),
    multiple=True,
    metavar="λ λ…",
    help="One value for each structure (default: 0, 1, 2, …); or the values of x in a field.",
)
@_model_error
def sweep(seeds: tuple[str, ...], parameter: tuple[list[float], ...], **options: Any) -> int:
    """Compute θ along a series of structures, or scan a field.

    With one SEED, write x in place of a number in a field, as in --exchange Mn=x. With --layers
    or --cells the result is a film's Chern number.
    """
    options["parameter"] = [value for group in parameter for value in group] or None
    if len(seeds) == 1:
        return _run("compute_field_sweep", "sweep", seeds[0], options | {"plot": True})
    if any(options[name] is not None for name in CUT_OPTIONS):
        raise click.UsageError("a sweep of a film takes one SEED, and a field that holds x")
    return _run("compute_sweep", "sweep", list(seeds), options)


@_task(without=_FILM_OPTIONS)
@click.argument("seeds", nargs=-1, required=True)
@_model_error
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
@click.option("--format", "suffix", type=click.Choice(_FORMATS), help="The default is png.")
def plot(result: str, output: str | None, suffix: str | None) -> int:
    """Draw the figures of a stored result."""
    from w90conn import api
    from w90conn.plots import save_figures

    name = output or result
    if output and os.path.isdir(output):
        name = os.path.join(output, os.path.basename(result))
    if name.endswith(tuple(f".{x}" for x in _FORMATS)):
        name, suffix = name[:-4], suffix or name[-3:]
    with Console(quiet=False, shows_steps=False):
        print("\n".join(save_figures(api.load_result(result), name, suffix or "png")))
    return 0
