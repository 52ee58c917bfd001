"""Record what is inferred about a run, and apply one rule for acting on it.

Each inferred thing is a :class:`Fact`: a value, its source, and the rival readings that the
evidence leaves open. Code that finds a fact never warns or stops. Code that needs the fact calls
:meth:`Fact.settled`, and says which rivals would change its answer.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from w90conn.errors import InputError

T = TypeVar("T")


class Question(NamedTuple):
    """A question says what a fact is about, and with which flags the user can answer it."""

    key: str  # in the ``facts`` of a result
    subject: str
    flags: str
    code: str = "undecided"


FILLING = Question("filling", "which bands are occupied", "--occupied N or --fermi E", "occupation")
SPIN = Question("spin", "the spin", "--spin spinors, --spin degenerate or --spin channel")
CENTRES = Question(
    "centres", "where the Wannier functions are", "the centres with --centres FILE", "bad-centres"
)
DIMENSIONS = Question(
    "dimensions", "whether this is a bulk crystal", "--dimensions 3, or --dimensions 2 for a layer"
)
MODEL_KIND = Question(
    "model_kind", "how the model was made", "--model-kind typed or --model-kind ab-initio"
)
SYMMETRY = Question("symmetry", "which symmetries hold", "--symmetry-tolerance MEV")
TIME_REVERSAL = Question(
    "time_reversal",
    "whether time reversal holds",
    "--time-reversal yes if the crystal is not magnetic, or else --time-reversal no",
)


@dataclass(frozen=True, eq=False)
class Reading(Generic[T]):
    """A reading is one answer to a question. ``words`` describe a value that is not plain."""

    value: T
    source: str
    words: str = ""

    def __str__(self) -> str:
        return f"{self.words or self.value} (from {self.source})"

    def plain(self) -> dict[str, Any]:
        value = self.value if isinstance(self.value, int | str) else self.words
        return {"value": value, "source": self.source}


@dataclass(frozen=True, eq=False)
class Fact(Generic[T]):
    question: Question
    reading: Reading[T]
    rivals: tuple[Reading[T], ...] = ()

    @classmethod
    def known(cls, question: Question, value: T, source: str, words: str = "") -> Fact[T]:
        """Make a fact that has no rival reading."""
        return cls(question, Reading(value, source, words))

    @property
    def value(self) -> T:
        """Return the likeliest value, for reports and for choices that are harmless if wrong."""
        return self.reading.value

    @property
    def source(self) -> str:
        return self.reading.source

    def may_be(self, value: T) -> bool:
        return any(reading.value == value for reading in (self.reading, *self.rivals))

    def settled(
        self, name: str, changes_answer: Callable[[T], bool] | None = None, context: str = ""
    ) -> T:
        """Return the value, or stop if a rival would change the answer, as by default any does.

        ``name`` is that of the run, and ``context`` is added to the error.
        """
        changes = changes_answer or (lambda rival: not np.array_equal(rival, self.value))  # type: ignore[arg-type]
        if not (rivals := [rival for rival in self.rivals if changes(rival.value)]):
            return self.value
        question, readings = self.question, [self.reading, *rivals]
        raise InputError(
            f"{name}: the files do not decide {question.subject}: "
            f"{'; or '.join(map(str, readings))}. {context}{' ' * bool(context)}"
            f"Give {question.flags}",
            question.code,
            {"fact": question.key, "readings": [reading.plain() for reading in readings]},
        )

    def plain(self) -> dict[str, Any]:
        return self.reading.plain() | {"rivals": [rival.plain() for rival in self.rivals]}
