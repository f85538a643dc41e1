"""Moving the bodies through a step: predict their places, and correct them by the flow there."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case
from cutfem_vp.march.stepper import Saved
from cutfem_vp.paths.adams import StepError, Track
from cutfem_vp.paths.gaps import Gaps
from cutfem_vp.paths.kinematics import Kinematics
from cutfem_vp.results.loads import BodyResult


@dataclass(frozen=True, eq=False)
class Placing:
    """Where the bodies are predicted to be at the end of a step, and how they move there."""

    time: float
    placed: Array
    gaps: Array
    motions: Array


@dataclass(frozen=True, eq=False)
class Move:
    """A placing with the motions that its flow gave, and the poses that those correct it to."""

    placing: Placing
    poses: Array
    error: StepError


class Mover:
    """`widths` are the gaps at the track's time."""

    def __init__(self, case: Case, contact_gap: float | None, move: bool = True) -> None:
        """Unless they `move`, the bodies' shapes stay in their places whatever their velocities."""
        self.kinematics = kinematics = Kinematics(case)
        kinematics.moving *= move
        self.gaps = Gaps(kinematics, contact_gap)
        self.girth = float(kinematics.girths[kinematics.is_free].min(initial=np.inf))
        """Of the smallest free body."""

    def begin(self, saved: Saved | None, has_changed: bool) -> None:
        start = self.kinematics.start
        known = {each.name: saved[each.name] for each in fields(Track)} if saved else None
        self.track = track = Track(**known) if known else Track(start, start)
        self.widths = self.gaps(track.placed)
        if track.contact:  # a restart may take the bodies apart, or let them come closer
            track.contact = None if has_changed else self.gaps.contact(2 * self.widths, self.widths)

    def saved(self) -> Saved:
        return asdict(self.track)

    def place(self, until: float, only_slide: Callable[[Array], bool] | None = None) -> Placing:
        """It ends sooner where a gap would close too far, or a body go too far.

        `only_slide` tells poses that leave every wall where it was at the start.
        """
        track, predictor = self.track, self.track.predictor()
        route = self.kinematics.route(track.poses, track.time, until, predictor)
        if only_slide and only_slide(track.placed) and only_slide(placed := route(until)):
            return Placing(until, placed, self.widths, predictor(until))
        time = self.gaps.reach(route, self.widths)
        return Placing(time, placed := route(time), self.gaps(placed), predictor(time))

    def corrected(self, placing: Placing, motions: Array) -> Move:
        track, kinematics, time = self.track, self.kinematics, placing.time
        poses = placing.placed
        if kinematics.is_free.any():
            corrector = track.corrector(time, motions)
            poses = kinematics.route(track.poses, track.time, time, corrector)(time)
        error = StepError(
            step=time - track.time,
            speeds=(kinematics.free_speed(track.motions[-1]), kinematics.free_speed(motions)),
            change=kinematics.free_speed(motions - track.motions[-1]),
            miss=kinematics.separation(placing.placed, poses),
        )
        return Move(replace(placing, motions=motions), poses, error)

    def accept(self, move: Move) -> None:
        track, placing = self.track, move.placing
        track.travel += move.error.travel
        track.peak_speed = max(track.peak_speed, *move.error.speeds)
        track.poses, track.placed, track.miss = move.poses, placing.placed, move.error.miss
        track.remember(placing.time, placing.motions, afresh=False)
        track.contact, self.widths = self.gaps.contact(self.widths, placing.gaps), placing.gaps

    def bodies(self, found: dict[str, BodyResult]) -> dict[str, BodyResult]:
        """A flow's, with their places, and with the motions that were given."""
        case, track, bodies = self.kinematics.case, self.track, {}
        for body, pose, motion in zip(case.bodies, track.placed, track.motions[-1], strict=True):
            own = found[body.name]
            if body.is_driven or body.formulas:
                own = replace(own, velocity=motion[: case.dimension], angular_velocity=motion[3:])
            bodies[body.name] = replace(own, position=pose[: case.dimension], rotation=pose[3:])
        return bodies

    def columns(self) -> dict[str, float]:
        gap = float(self.widths.min(initial=np.inf))
        return {"gap": gap} if np.isfinite(gap) else {}

    @property
    def moving(self) -> list[str]:
        return [self.kinematics.names[index] for index in self.kinematics.moving]
