"""From whatever a Wannier90 run left behind to the best model that it allows."""

from __future__ import annotations

from dataclasses import dataclass, field

from w90conn.formats.win import Win
from w90conn.model.images import Images
from w90conn.model.model import Model
from w90conn.notes import warn
from w90conn.runs.abinitio import gauge_file
from w90conn.runs.inputs import Inputs
from w90conn.runs.overlap_route import OverlapRoute
from w90conn.runs.printed_route import PrintedRoute
from w90conn.runs.route import ImageRule, Route
from w90conn.runs.spin import Spin


@dataclass(frozen=True, eq=False)
class Run:
    """A model, and where it came from. ``route`` is None for a model given as arrays."""

    model: Model
    source: str = "model"
    positions: str = "given"
    images: Images | None = None
    route: Route | None = None
    spin: Spin = field(default_factory=Spin)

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


def open_run(inputs: Inputs, source: str, positions: str | None, rule: ImageRule) -> Run:
    """The model by this route, or for ``auto`` by the best."""
    route = open_route(inputs, _best_source(inputs, positions) if source == "auto" else source)
    run = build_run(route, positions, rule)
    if run.positions == "centres":
        warn(route.centres_only_warning())
    return run


def open_route(inputs: Inputs, source: str) -> Route:
    return (OverlapRoute if source in ("mmn", "amn") else PrintedRoute)(inputs, source)


def build_run(route: Route, positions: str | None, rule: ImageRule) -> Run:
    model, chosen, images = route.build(positions, rule)
    return Run(model, route.source, chosen, images, route)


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
