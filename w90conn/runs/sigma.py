"""This module finds the Pauli matrices in the basis of a run's model."""

from __future__ import annotations

from w90conn.errors import InputError
from w90conn.model.changes.pairing import Sigma, paired_sigma, sigma_of_pairs, stated_pairing
from w90conn.runs.facts.kind import AB_INITIO
from w90conn.runs.facts.spin import SPINORS, UNKNOWN
from w90conn.runs.files.inputs import Inputs
from w90conn.runs.run import Run


def find_sigma(run: Run, order: str | None = None) -> Sigma:
    """Return σ from the pairing of the functions; ``order`` is that of ``--spin-order``."""
    if run.spin.value not in (SPINORS, UNKNOWN):
        raise InputError(
            f"{run.name}: by {run.spin.source}, its functions are not spinors, so σ cannot act on "
            "them; use a run with spinors, or give --spin spinors if this is one",
            "unsupported-run",
        )
    wt = Inputs(run.seed).wt if run.seed else None
    if wt and not order and run.kind.value != AB_INITIO:
        stated = "interleaved" if wt.has_paired_spinors else "blocks"
        return paired_sigma(run.model, stated_pairing(run.model, stated, "wt.in", is_typed=True))
    return sigma_of_pairs(run.model, order)
