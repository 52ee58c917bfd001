"""This module tells a model typed by hand from one that stands for ab initio bands.

A typed model is exact: its orbitals are the points that it says they are, and it has no noise. An
ab initio one leaves out bands and position matrix elements that the crystal has.
"""

from __future__ import annotations

from w90conn.facts import MODEL_KIND, Fact, Reading
from w90conn.runs.files.inputs import Inputs
from w90conn.runs.files.terms import RealSpaceTerms

TYPED, AB_INITIO, EXPORTED = "typed", "ab-initio", "exported"
STATED = "--model-kind"

# Hops to second neighbours give 19 lattice vectors; the coarsest useful meshes, 3³ and 5², more.
MOST_TYPED_CELLS = 20


def kind_of_terms(inputs: Inputs, terms: RealSpaceTerms) -> Fact[str]:
    name = inputs.short_name(terms.kind)
    if inputs.stated_kind:
        return Fact.known(MODEL_KIND, inputs.stated_kind, STATED)
    count = len(terms.rvectors)
    if terms.folded:
        kind = AB_INITIO if terms.exported_mesh else EXPORTED
        return Fact.known(MODEL_KIND, kind, f"the header of {name}")
    # WannierBerri saves typed models too.
    if terms.from_wannier90 or (terms.from_wannierberri and count > MOST_TYPED_CELLS):
        return Fact.known(MODEL_KIND, AB_INITIO, f"the header of {name}")
    if terms.mesh or inputs.win.mp_grid:
        return Fact.known(MODEL_KIND, AB_INITIO, "the mesh of the run")
    if terms.from_tbmodels and inputs.has("centres"):
        return Fact.known(MODEL_KIND, AB_INITIO, inputs.short_name("centres"))
    typed = Reading(TYPED, f"{name}, which has no mark of Wannier90")
    if count <= MOST_TYPED_CELLS:
        return Fact(MODEL_KIND, typed)
    rewritten = Reading(AB_INITIO, f"its {count} lattice vectors, if another program rewrote it")
    return Fact(MODEL_KIND, typed, (rewritten,))
