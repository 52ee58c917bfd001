"""The options that commands share, and the spelling of lists of numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

from w90conn import defaults

Decorator = Callable[[Any], Any]
_LIST_OPTIONS = {
    "--mesh": 3,
    "--meshes": None,
    "--parameter": None,
    "--layers": None,
    "--cells": None,
    "--miller": 3,
}


class Numbers(click.ParamType):  # type: ignore[type-arg]
    """Numbers separated by blanks or commas."""

    name = "numbers"

    def __init__(self, kind: Callable[[str], float]) -> None:
        self.kind = kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return [self.kind(word) for word in value.replace(",", " ").split()]
        except ValueError:
            self.fail(
                f"{value!r} is not a list of {'whole ' * (self.kind is int)}numbers", param, ctx
            )


def join_lists(arguments: list[str]) -> list[str]:
    """Turn ``--mesh 8 8 4`` into one value, since click has no options of varying length."""
    joined: list[str] = []
    room = 0
    for word in arguments:
        if room and _is_number(word):
            joined[-1] += f" {word}"
            room -= 1
        else:
            follows_option = bool(joined) and joined[-1] in _LIST_OPTIONS
            room = (_LIST_OPTIONS[joined[-1]] or len(arguments)) - 1 if follows_option else 0
            joined.append(word)
    return joined


def repeated_options(command: click.Command, words: list[str]) -> list[str]:
    """The options that take one value, and were given more than once."""
    names = [word.partition("=")[0] for word in words]
    return [
        option.opts[-1]
        for option in command.params
        if isinstance(option, click.Option)
        and not (option.is_flag or option.multiple)
        and sum(map(names.count, option.opts)) > 1
    ]


def _is_number(word: str) -> bool:
    try:
        float(word.rstrip(","))
    except ValueError:
        return False
    return True


def _all_of(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


model_options = _all_of(
    click.option(
        "--occupied",
        type=Numbers(int),
        multiple=True,
        metavar="N[,N]",
        help="Number of occupied bands; for two spin channels, one number each.",
    ),
    click.option("--fermi", type=float, metavar="E", help="An energy in the gap, in eV."),
    click.option(
        "--spin",
        type=click.Choice(defaults.SPINS),
        help="The kind of run: spinors, spin-degenerate, or one spin channel, which up and "
        "down also mean (default: from the files).",
    ),
    click.option(
        "--dimensions",
        type=click.IntRange(0, 3),
        metavar="N",
        help="3 for a bulk crystal, 2 for a layer or slab in vacuum (default: from the hoppings).",
    ),
    click.option(
        "--model-kind",
        type=click.Choice(defaults.MODEL_KINDS),
        help="Whether the model was typed by hand, or interpolates an ab initio run (default: from "
        "the files).",
    ),
    click.option(
        "--time-reversal",
        type=click.BOOL,
        metavar="yes|no",
        help="Whether the crystal has time reversal, for its Z₂ index (default: tested).",
    ),
    click.option("--no-fields", is_flag=True, help="Leave out the fields that a wt.in sets."),
    click.option(
        "--source",
        type=click.Choice(defaults.SOURCES),
        default="auto",
        help="Which files to build the model from (default: the best).",
    ),
    click.option(
        "--positions",
        type=click.Choice(defaults.POSITIONS),
        help="Position matrix (default: the best that the source allows).",
    ),
    click.option(
        "--structure", metavar="FILE", help="The cell and atoms, in a file that ASE reads."
    ),
    click.option(
        "--centres",
        metavar="FILE",
        help="The Wannier centres: x y z in Å, an .xyz file, or a .wout.",
    ),
    click.option(
        "--tie-tolerance",
        type=float,
        metavar="Å",
        default=defaults.TIE_TOLERANCE,
        show_default=True,
        help="Bonds whose lengths differ by less than this count as equally short, when each "
        "matrix element is given to its shortest bonds.",
    ),
)

zone_options = _all_of(
    click.option(
        "--trial",
        default="auto",
        metavar="SPEC",
        help="auto (default), wannier:5-8, amn, amn:5-8, a trial file, or an earlier result.",
    ),
    click.option(
        "--tol",
        type=float,
        metavar="T",
        help=f"Tolerance of the integral, in radians.  [default: {defaults.TOLERANCE:g}, or 2 % of "
        "a small θ]",
    ),
    click.option(
        "--mesh",
        type=Numbers(int),
        metavar="N [N N]",
        help="One uniform mesh through Γ, with no refinement.",
    ),
    click.option(
        "--max-points",
        type=float,
        metavar="N",
        default=defaults.MAX_POINTS,
        help="Limit on the k-points of an adaptive integral.  [default: "
        f"{defaults.MAX_POINTS:.0e}]",
    ),
)

film_options = _all_of(
    click.option(
        "--layers",
        type=Numbers(int),
        metavar="N [N…]",
        help="The thickness, in the pieces between cuts like the chosen one.",
    ),
    click.option(
        "--cells",
        type=Numbers(int),
        metavar="N [N…]",
        help="The thickness, in periods of the crystal.",
    ),
    click.option(
        "--miller",
        type=Numbers(int),
        metavar="H K L",
        help="The plane, in the run's lattice vectors (default: where the bonds are weakest).",
    ),
    click.option(
        "--cut",
        type=float,
        metavar="Å",
        help="The height of the bottom face along the normal (default: the weakest place).",
    ),
)

model_error_option = click.option(
    "--no-model-error",
    "model_error",
    flag_value=False,
    default=True,
    help="Skip the estimate of the ab initio model's error.",
)

output_options = _all_of(
    click.option(
        "--json", "as_json", is_flag=True, help="Print one JSON object in place of the report."
    ),
    click.option("-o", "--output", metavar="FILE", help="Where to store the result."),
    click.option("--plot", is_flag=True, help="Also draw the figures, beside the result."),
    click.option(
        "--threads",
        type=int,
        metavar="N",
        help="Threads (default: all allowed cores, shared among MPI ranks).",
    ),
    click.option(
        "--checkpoint-interval",
        type=click.FloatRange(min=0),
        metavar="S",
        default=defaults.CHECKPOINT_INTERVAL,
        show_default=True,
        help="Least time between checkpoints, in seconds.",
    ),
    click.option("--fresh", is_flag=True, help="Use no work that earlier jobs have stored."),
    click.option(
        "--no-mpi", is_flag=True, expose_value=False, help="Work alone, even under mpiexec or srun."
    ),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress; warnings remain."),
)

shared_options = _all_of(model_options, zone_options, output_options)
