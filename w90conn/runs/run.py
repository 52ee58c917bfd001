"""From whatever a Wannier90 run left behind to the best model that it allows."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.formats.centres import read_centres
from w90conn.formats.win import Win
from w90conn.model.images import Images, fold, nearest_images
from w90conn.model.model import Model, centres_of
from w90conn.notes import warn
from w90conn.runs.abinitio import AbInitio, gauge_file
from w90conn.runs.inputs import Inputs
from w90conn.runs.printed import (
    Printed,
    listed_images,
    read_hamiltonian,
    read_printed,
    reindexes_hamiltonian,
    spread_by_wsvec,
    wannier90_images,
)

# Shared images stay sensible while no centre has moved further than this from the rest, in Å.
_SAME_CENTRES = 0.75
_CHANNEL_NAME = re.compile(r"(wannier90\.[12]|[._-](up|dn|down|dw))$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Run:
    """A model, and where it came from. ``route`` is None for a model given as arrays."""

    model: Model
    source: str = "model"
    positions: str = "given"
    images: Images | None = None
    route: Route | None = None

    @property
    def name(self) -> str:
        return self.route.inputs.seed.name if self.route else "model"

    @property
    def win(self) -> Win:
        return self.route.inputs.win if self.route else Win()

    @property
    def files(self) -> dict[str, str]:
        """The files read so far, with their SHA-256."""
        return dict(self.route.inputs.fingerprints) if self.route else {}

    @property
    def stated_occupied(self) -> int | None:
        """The number of occupied bands, if an exported file states it."""
        return self.route.printed.n_occupied if self.route and self.source == "tb" else None

    @property
    def spin(self) -> str:
        """What a band holds: spinors, one channel, degenerate (both alike), or unknown."""
        if self.win.spinors:
            return "spinors"
        if self.win.spin or _CHANNEL_NAME.search(self.name):
            return "one channel"
        return "degenerate" if self.route and self.route.inputs.has("win") else "unknown"


class Route:
    """One way through the files: ``source`` is mmn, tb, hr or amn."""

    def __init__(self, inputs: Inputs, source: str, positions: str | None = None) -> None:
        self.inputs = inputs
        self.source = _best_source(inputs, positions) if source == "auto" else source

    @cached_property
    def printed(self) -> Printed:
        return read_printed(self.inputs, self.source)

    @cached_property
    def ab_initio(self) -> AbInitio:
        """The gauge on the ab initio mesh, checked against any H(R) that the run printed."""
        inputs = self.inputs
        if self.source == "amn":
            return AbInitio(inputs, "amn")
        origin = gauge_file(inputs)
        if origin is None:
            raise inputs.missing(
                ("u_dis" if inputs.has("win") else "win") if inputs.has("u") else "chk"
            )
        data = AbInitio(inputs, origin)
        if self.source != "mmn":
            data.check_hamiltonian(self.source, self.printed.rvectors, self.printed.hamiltonian)
        elif not reindexes_hamiltonian(inputs):
            kind = "tb" if inputs.has("tb") else "hr"
            if inputs.has(kind):
                data.check_hamiltonian(kind, *read_hamiltonian(inputs, kind))
        return data

    @property
    def has_overlaps(self) -> bool:
        """Whether ``ab_initio.overlaps`` can be had, on this route or beside it."""
        return self.source == "amn" or bool(
            self.inputs.has("eig", "mmn") and gauge_file(self.inputs)
        )

    @property
    def schemes(self) -> list[str]:
        """The position schemes of this route, best first."""
        if self.source in ("mmn", "amn"):
            return ["equivariant", "wannier90", "centres"]
        return ["centres"] if self.printed.position is None else ["wannier90", "centres"]

    def build(self, positions: str | None, tolerance: float, shared: Images | None = None) -> Run:
        """The model with these positions; ``shared`` images are used if they suit it."""
        positions = positions or self.schemes[0]
        if positions not in self.schemes:
            if positions == "wannier90":
                raise self.inputs.missing("r")
            raise InputError(
                f"{self.inputs.name(self.source)}: equivariant positions need the overlaps; keep "
                "the .eig, .mmn and .chk files and use --source mmn, or use --positions wannier90",
                "missing-file",
            )
        assemble = self._from_overlaps if self.source in ("mmn", "amn") else self._from_printed
        model, images = assemble(positions, tolerance, shared)
        symbols, atoms = self.inputs.win.symbols, self.inputs.win.atoms_cart
        if atoms is None and self.source == "hr" and self.printed.position is None:
            listed = self.inputs.read("centres", read_centres)
            symbols, atoms = listed.symbols, listed.atoms_cart
        if atoms is not None:
            model = replace(model, symbols=symbols, atoms_cart=atoms)
        return Run(model, self.source, positions, images, self)

    def _model(
        self,
        lattice: Array,
        rvectors: Array,
        hamiltonian: Array,
        position: Array | None,
        centres: Array,
    ) -> Model:
        given = {"centres": centres} if position is None else {"position": position}
        try:
            return Model.from_arrays(lattice, rvectors, hamiltonian, **given)
        except InputError as error:
            name = self.inputs.name(self.source)
            raise InputError(f"{name}: {error}; write it again", "bad-file") from None

    def _images(
        self,
        lattice: Array,
        mesh: Mesh,
        centres: Array,
        tolerance: float | None,
        shared: Images | None,
    ) -> Images:
        """The shared images if they suit; else ties within ``tolerance``, or Wannier90's own."""
        if shared and shared.mesh == mesh and shared.centres.shape == centres.shape:
            moves = centres - shared.centres
            if np.linalg.norm(moves - moves.mean(axis=0), axis=1).max() < _SAME_CENTRES:
                return shared
        if tolerance is None:
            kind = self.ab_initio.origin if self.source == "mmn" else self.source
            return wannier90_images(
                self.inputs, kind, lattice, mesh, centres, listed=self.source != "amn"
            )
        return nearest_images(lattice, mesh, centres, tolerance)

    def _from_overlaps(
        self, positions: str, tolerance: float, shared: Images | None
    ) -> tuple[Model, Images | None]:
        data, atoms = self.ab_initio, self.inputs.win.atoms_cart
        overlaps, position = data.overlaps, None
        if positions == "wannier90":
            transform = overlaps.wannier90_transform()
            centres = data.chk.centres if data.chk else centres_of(transform[0, 0, 0])
            images = self._images(data.lattice, data.mesh, centres, None, shared)
            position = images.unfold(transform)
            self._warn_if_far(data.lattice, data.mesh, overlaps.centres(data.lattice, np.zeros(3)))
        else:
            centres = overlaps.centres(
                data.lattice, np.zeros(3) if atoms is None else atoms.mean(axis=0)
            )
            images = self._images(data.lattice, data.mesh, centres, tolerance, shared)
            if positions == "equivariant":
                position = overlaps.equivariant_position(data.lattice, centres, images)
        hamiltonian = images.unfold(data.hamiltonian)
        return self._model(data.lattice, images.rvectors, hamiltonian, position, centres), images

    def _from_printed(
        self, positions: str, tolerance: float, shared: Images | None
    ) -> tuple[Model, Images | None]:
        inputs, data, mesh = self.inputs, self.printed, self.inputs.win.mp_grid
        rvectors, terms, images = data.rvectors, data.hamiltonian[:, None], None
        if positions == "wannier90" and data.position is not None:
            terms = np.concatenate([terms, data.position], axis=1)
        wsvec = None if data.folded else listed_images(inputs)
        if data.folded or (wsvec and wsvec.applied):
            pass  # the file holds the final terms
        elif mesh and data.fills(mesh) and (wsvec or data.from_a_mesh):
            images = self._images(
                data.lattice,
                mesh,
                data.centres,
                None if positions == "wannier90" else tolerance,
                shared,
            )
            rvectors, terms = images.rvectors, images.unfold(fold(rvectors, terms, mesh))
            if positions == "wannier90":
                self._warn_if_far(data.lattice, mesh, data.centres)
        elif wsvec and wsvec.use_ws_distance:
            rvectors, terms = spread_by_wsvec(inputs, self.source, wsvec, rvectors, terms)
        elif not wsvec and data.from_a_mesh and inputs.win.use_ws_distance:
            warn(
                f"no Wigner–Seitz images: there is no {inputs.name('wsvec')}, and no matching "
                f"mp_grid in {inputs.name('win')} to compute them from. A θ that no symmetry "
                "quantises can be off by tens of percent"
            )
        position = terms[:, 1:] if terms.shape[1] > 1 else None
        return self._model(data.lattice, rvectors, terms[:, 0], position, data.centres), images

    def _warn_if_far(self, lattice: Array, mesh: Mesh, centres: Array) -> None:
        atoms = self.inputs.win.atoms_cart
        points = centres if atoms is None else np.vstack([centres, atoms])
        if (np.abs(points @ np.linalg.inv(lattice)) / mesh).max() > 0.4:
            warn(
                "the crystal reaches so far from the origin, for this mesh, that Wannier90's "
                "centres can jump and its position matrix is poor; keep the .mmn, .eig and "
                ".chk files and use --positions equivariant"
            )


def _best_source(inputs: Inputs, positions: str | None) -> str:
    available = {
        "mmn": inputs.has("eig", "mmn") and gauge_file(inputs) is not None,
        "tb": inputs.has("tb"),
        "hr": inputs.has("hr", "r") or (inputs.has("hr", "centres") and positions != "wannier90"),
        "amn": inputs.has("win", "amn", "eig", "mmn"),
    }
    order = ["mmn", "amn", "tb", "hr"] if positions == "equivariant" else list(available)
    for source in order:
        if available[source]:
            return source
    # No route is complete. The one that was begun will name the file that it lacks.
    if inputs.has("hr"):
        return "hr"
    if inputs.has("chk") or inputs.has("chk.fmt") or inputs.has("u"):
        return "mmn"
    return "amn" if inputs.has("amn") else "mmn" if inputs.has("mmn") else "tb"
