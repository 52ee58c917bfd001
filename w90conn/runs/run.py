"""From whatever a Wannier90 run left behind to the best model that it allows."""

from __future__ import annotations

from dataclasses import dataclass, replace

from w90conn.arrays import Array, Mesh
from w90conn.errors import InputError
from w90conn.facts import Fact
from w90conn.formats.win import Win
from w90conn.model.images import Images
from w90conn.model.model import Model
from w90conn.notes import hold_warnings, warn
from w90conn.runs.abinitio import gauge_file
from w90conn.runs.centres import Centres, known_centres
from w90conn.runs.inputs import Inputs, UnusableRun
from w90conn.runs.kind import AB_INITIO, TYPED, known_kind
from w90conn.runs.overlap_route import OverlapRoute
from w90conn.runs.real_space_route import RealSpaceRoute
from w90conn.runs.route import ImageRule, Route
from w90conn.runs.smoothness import Smoothness
from w90conn.runs.spin import NO_WIN, UNKNOWN, known_spin

_UNKNOWN_SPIN = known_spin(UNKNOWN, NO_WIN)


@dataclass(frozen=True, eq=False)
class Run:
    """A model, and where it came from. ``route`` is None for a model given as arrays."""

    model: Model
    kind: Fact[str]
    centres: Centres
    source: str = "model"
    positions: str = "given"
    images: Images | None = None
    route: Route | None = None
    spin: Fact[str] = _UNKNOWN_SPIN
    sibling: str | None = None  # the seedname of the other spin channel
    cautions: tuple[str, ...] = ()  # warnings for the results that depend on the positions
    full_smoothness: Smoothness | None = None  # without a route: of the gauge with all bands filled

    @classmethod
    def of_model(cls, model: Model) -> Run:
        return cls(model, known_kind(TYPED, "the model"), known_centres(model.centres, "the model"))

    @property
    def name(self) -> str:
        return self.route.inputs.seed.name if self.route else "model"

    @property
    def win(self) -> Win:
        return self.route.inputs.win if self.route else Win()

    @property
    def mesh(self) -> Mesh | None:
        return self.route.mesh if self.route else None

    @property
    def cell_from(self) -> str | None:
        return self.route.cell_from if self.route else "the model"

    @property
    def files(self) -> dict[str, str]:
        """The files read so far, with their SHA-256."""
        return dict(self.route.inputs.fingerprints) if self.route else {}

    @property
    def has_listed_centres(self) -> bool:
        return all(rival.value is not None for rival in self.centres.rivals)

    @property
    def is_exact(self) -> bool:
        """Whether the model approximates nothing."""
        return self.kind.value != AB_INITIO and self.has_listed_centres

    def smoothness(self, n_occupied: int) -> Smoothness | None:
        if self.route:
            return self.route.smoothness(n_occupied)
        return self.full_smoothness if n_occupied == self.model.n_wann else None

    def with_centres(self, centres: Array, rule: ImageRule) -> Run:
        """The run as it is if one of the rivals of its centres is right."""
        assert isinstance(self.route, RealSpaceRoute)
        other = build_run(self.route.with_centres(centres), None, rule)
        return replace(other, spin=self.spin, sibling=self.sibling)


def open_run(inputs: Inputs, source: str, positions: str | None, rule: ImageRule) -> Run:
    """The model by this route; or, for ``auto``, by the best one that is sound.

    A route that is unsupported, or has a damaged file, gives way to the next with a warning.
    Files that contradict each other do not: there is no telling which of them is right.
    """
    inputs.win  # noqa: B018  (if it cannot be read, no route knows what its files mean)
    if inputs.has("given centres") and (
        source in ("mmn", "amn") or positions not in (None, "centres")
    ):
        raise InputError(
            "--centres replaces the position matrix; leave out --source and --positions"
        )
    failures: list[tuple[str, InputError]] = []
    for name, left_out in _routes(inputs, positions) if source == "auto" else [(source, ())]:
        try:
            with hold_warnings() as warnings:
                route = open_route(inputs.without(*left_out), name)
                run = build_run(route, positions, rule)
        except InputError as error:
            if isinstance(error, UnusableRun) or error.code == "mismatch":
                raise
            failures.append((name, error))
            continue
        if failures and failures[0][1].code == "bad-centres" and not run.has_listed_centres:
            break
        for failed, reason in failures:
            warn(f"the {name} route is taken, because the {failed} route failed: {reason}")
        for message in warnings:
            warn(message)
        return run
    raise failures[0][1]


def open_route(inputs: Inputs, source: str) -> Route:
    return (OverlapRoute if source in ("mmn", "amn") else RealSpaceRoute)(inputs, source)


def build_run(route: Route, positions: str | None, rule: ImageRule) -> Run:
    model, chosen, images = route.build(positions, rule)
    cautions = tuple(route.cautions)
    return Run(
        model, route.kind, route.centres, route.source, chosen, images, route, cautions=cautions
    )


def _routes(inputs: Inputs, positions: str | None) -> list[tuple[str, tuple[str, ...]]]:
    """The routes that have all their files, best first, each with the files to pass over."""
    overlaps = inputs.has("eig", "mmn") and not inputs.has("given centres")
    gauges = ("chk", "chk.fmt", "u")
    mmn = [
        ("mmn", gauges[:i])
        for i, kind in enumerate(gauges)
        if overlaps and gauge_file(inputs.without(*gauges[:i])) == kind
    ]
    amn = [("amn", ())] * (overlaps and inputs.has("win", "amn"))
    printed = [(kind, ()) for kind in ("tb", "npz") if inputs.has(kind)]
    hr = [("hr", ())] * inputs.has("hr")
    # A position matrix from the projections' gauge is better than none.
    hr_is_good = inputs.has("r") or (inputs.has("centres") and positions != "wannier90")
    routes: list[tuple[str, tuple[str, ...]]]
    if positions in (None, "wannier90", "centres"):
        routes = [*mmn, *printed, *hr, *amn] if hr_is_good else [*mmn, *printed, *amn, *hr]
    else:
        routes = [*mmn, *amn, *printed, *hr]
    if routes:
        return routes
    # No route is complete. The one that was begun will name the file that it lacks.
    if inputs.has("given centres"):
        return [("hr", ())]
    if any(map(inputs.has, gauges)):
        return [("mmn", ())]
    return [("amn" if inputs.has("amn") else "mmn" if inputs.has("mmn") else "tb", ())]
