"""The options that commands share, and the spelling of lists of numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

from w90conn import defaults
from w90conn.options import definitions

Decorator = Callable[[Any], Any]
_LIST_OPTIONS = {
    "--mesh": 3,
    "--meshes": None,
    "--parameter": None,
    "--layers": None,
    "--cells": None,
    "--miller": 3,
    "--window": 2,
    "--supercell": 9,
    "--exchange": 3,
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
    """List the options that take one value, and were given more than once."""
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


def _shared(name: str, *other_spellings: str, **how: Any) -> Decorator:
    """Make the flag of a shared option, with the default and the help of its definition."""
    _, default, meaning = definitions()[name]
    if default is False:  # an is_flag of False would make click take a negative value for a flag
        how["is_flag"] = True
    if default:
        how |= dict(default=default, show_default=True)
    return click.option(f"--{name.replace('_', '-')}", *other_spellings, name, help=meaning, **how)


model_options = _all_of(
    _shared("occupied", type=Numbers(int), multiple=True, metavar="N[,N]"),
    _shared("fermi", type=float, metavar="E"),
    _shared("spin", type=click.Choice(defaults.SPINS)),
    _shared("dimensions", type=click.IntRange(0, 3), metavar="N"),
    _shared("model_kind", type=click.Choice(defaults.MODEL_KINDS)),
    _shared("time_reversal", type=click.BOOL, metavar="yes|no"),
    _shared("symmetry_tolerance", type=float, metavar="MEV"),
    _shared("symmetrise", "--symmetrize"),
    _shared("supercell", type=Numbers(int), metavar="A B C"),
    _shared("exchange", multiple=True, metavar="WHERE=M"),
    _shared("potential", multiple=True, metavar="WHERE=V"),
    _shared("spin_order", type=click.Choice(defaults.SPIN_ORDERS)),
    _shared("no_fields"),
    _shared("source", type=click.Choice(defaults.SOURCES)),
    _shared("positions", type=click.Choice(defaults.POSITIONS)),
    _shared("structure", metavar="FILE"),
    _shared("centres", metavar="FILE"),
    _shared("tie_tolerance", type=float, metavar="Å"),
)
zone_options = _all_of(
    _shared("trial", metavar="SPEC"),
    _shared("tol", type=float, metavar="T"),
    _shared("mesh", type=Numbers(int), metavar="N [N N]"),
    _shared("max_points", type=float, metavar="N"),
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
    _shared("electric_field", metavar="E"),
)
path_options = _all_of(
    click.option(
        "--path",
        is_flag=False,
        flag_value="auto",
        metavar="[GXW,LG]",
        help="Special points; alone, the run's kpoint_path or ASE's path (the default).",
    ),
    click.option(
        "--path-points",
        type=click.IntRange(min=1),
        default=200,
        metavar="N",
        show_default=True,
        help="Points along the path.",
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
    _shared("threads", type=int, metavar="N"),
    _shared("checkpoint_interval", type=click.FloatRange(min=0), metavar="S"),
    _shared("fresh"),
    click.option(
        "--no-mpi", is_flag=True, expose_value=False, help="Work alone, even under mpiexec or srun."
    ),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress; warnings remain."),
)

shared_options = _all_of(model_options, zone_options, output_options)
