"""Steps by the second-order backward difference, for a fluid and bodies of any density.

A step bends the velocity away from a straight line in time by its length squared, and so does the
rule's error over a run. Steps are therefore chosen to hold that bend at the tolerance. Unlike a
third difference, it stands clear of the noise that a change of grid leaves.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, replace
from math import inf, sqrt
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.rest import Threshold
from cutfem_vp.errors import NotConvergedError
from cutfem_vp.implicit.bodies import Bodies, with_parts
from cutfem_vp.implicit.rest import Spells
from cutfem_vp.implicit.space import Discretization, Setting, Solved
from cutfem_vp.implicit.states import StillFlow, from_numbers, numbers_of
from cutfem_vp.job import Job
from cutfem_vp.march.stepper import Saved, Stepper, Trial
from cutfem_vp.paths.mover import Move, Mover, Placing
from cutfem_vp.results.measures.histories import MOMENT
from cutfem_vp.results.plugs import RigidPlugs
from cutfem_vp.results.result import Result
from cutfem_vp.timeline.drives import Drives
from cutfem_vp.timeline.steps import Level, Step

BEND = 4.0
"""In tolerances: the bend that makes an error of about one."""
_SHRINKING, _GROWTH, _GROWTH_AT_REST = 0.3, 1.6, 2.4
"""Bounds on a step over the last. The rule is stable up to 1 + sqrt(2)."""
_NOISE = 3.0
"""A change of grid, or a yield surface that passes a cell, may raise the bend by this factor."""
_OF_CREEP = 0.5
"""In tolerances: the regularization x the box's width, over the flow's speed. A fluid at rest
creeps at about half that product, and one that is under twice it may be at rest."""
_INSTANT = 1e-12
"""The length of a step that only finds a creeping flow, as a part of the run."""
_MOST_FAILURES = 4


class Implicit(Stepper):
    """Unless the bodies `move`, their shapes stay in their places."""

    def __init__(
        self,
        job: Job,
        discretize: Callable[[Setting], Discretization],
        tolerance: float,
        lessons: Saved,
        contact_gap: float | None = None,
        move: bool = True,
    ) -> None:
        case, scales = job.case, job.case.flow_scales
        assert case.time is not None
        end = case.time.end
        self._job, self._tolerance, self._lessons = job, tolerance, lessons
        speed = min(lessons.get("fastest") or inf, scales.speed)
        width = max(scales.length, np.ptp(case.wet_bounds, axis=0).min())
        lowering = _OF_CREEP * tolerance * speed / width / scales.small_rate
        lowering = lowering if job.refines or case.fluid.is_exact else 1.0
        case = with_parts(case, fluid=case.fluid.with_defaults(lowering * scales.small_rate))
        self._discretize = lambda: discretize(Setting(case, tolerance, lowering, lessons))
        self._space, self._threshold = self._discretize(), Threshold(job, NotImplemented)
        self._mover = Mover(case, contact_gap, move)
        self._bodies = Bodies(case, self._mover.kinematics)
        self._has_memory = bool(case.fluid.density) or self._bodies.have_mass
        can_rest = case.fluid.yield_limit and not getattr(job.case.fluid, "zero_shear_viscosity", 0)
        self._creep = 2 * getattr(case.fluid, "regularization", 0) * width if can_rest else -1.0
        self._drives, self._end = Drives(case, tolerance), end
        self._span = lessons.get("span", self._end)
        """How long the fluid moves."""
        diffusion = case.fluid.density * scales.length**2 / scales.viscosity
        self._quick = min(self._span / (1 + len(self._drives.jumps)), diffusion)
        self.settling = MOMENT * self._quick
        self._shortest = tolerance / 2 * min(self._span, 1 / scales.rate)
        self._solved: Solved | None = None
        self._levels: tuple[Level, ...] = ()
        self._fastest: list[float] = []
        self._counts = {"newton_steps": 0.0, "krylov_steps": 0.0}

    def begin(self, time: float, saved: Saved | None, has_changed: bool) -> bool:
        saved = saved if saved and saved["levels"] else None
        self._mover.begin(saved and saved["bodies"], has_changed)
        if saved:
            self._restore(saved)
            if not has_changed:
                return False
            self._levels = (replace(self._levels[0], time=time - _INSTANT * self._end),)
            return self.cross(time, True)
        case, start, track = self._job.case, self._job.start, self._mover.track
        kinematics = self._mover.kinematics
        motions = kinematics.given(time)
        if start is not None and start.bodies.keys() >= set(kinematics.names):
            motions = kinematics.motions(start, time)
        is_moving = case.initial.velocity is not None if start is None else not start.at_rest
        self._spells = Spells(is_moving and self._has_memory)
        before = time - _INSTANT * self._end * (not self._has_memory)
        self._levels = (Level(before, start, track.placed, motions),)
        return self.cross(time, True)

    def cross(self, after: float, is_shown: bool) -> bool:
        """A flow without memory is found anew, in a step of no length to speak of."""
        latest, kinematics = self._levels[0], self._mover.kinematics
        self._fresh, self._taken, self._levels = after, 0, (latest,)
        motions = np.where(kinematics.is_found, latest.motions, kinematics.given(after))
        if not self._has_memory:
            step = self._bodies.step(after, latest.poses, self._levels)
            self._keep(step, self._solve(step, 1.0), latest.poses)
            motions, self._taken = kinematics.motions(self._shown, after), 0
        self._mover.track.remember(after, motions, afresh=True)
        return not self._has_memory

    @property
    def stopped(self) -> str | None:
        return "contact" if self._mover.track.contact else None

    def limit(self, step: float | None) -> float:
        """A sudden start leaves a layer that grows as the root of the time. Steps grow with it."""
        time, part = self._mover.track.time, sqrt(BEND * self._tolerance)
        if step and self._shown.at_rest:
            is_fixed = self._drives.have_settled(time) and not self._job.case.varies
            return step if is_fixed else min(step, part * self._end)
        since, longest = time - self._fresh, part * self._span
        if since < self._quick:
            longest = min(longest, 2 * part * max(since, self.settling))
        if self._taken < 2:  # Euler's rule
            return longest / 2 if self._quick else longest * part
        return min(step or inf, longest)

    def attempt(self, until: float, is_shown: Callable[[float], bool]) -> Trial:
        mover, began = self._mover, self._mover.track.time
        for failures_left in reversed(range(_MOST_FAILURES)):
            placing = mover.place(until, lambda poses: not self._bodies.shifts(poses).any())
            # Two steps by Euler's rule keep the impulse of a sudden start out of the history.
            step = self._bodies.step(placing.time, placing.placed, self._levels[: self._taken or 1])
            try:
                solved = self._solve(step, self._leniency(placing.time))
                break
            except NotConvergedError:
                if not failures_left:
                    raise
                until = began + (placing.time - began) / 4
        move = self._moved(placing, solved)
        self._trial, excess = (step, solved, move), self._excess(step, solved, move)
        most = _GROWTH_AT_REST if solved.result.at_rest else _GROWTH
        growth = float(np.clip(0.9 / sqrt(excess or 1e-9), _SHRINKING, most))
        return Trial(placing.time, excess / _NOISE, growth * step.length)

    def _leniency(self, time: float) -> float:
        """A new layer need not be resolved at once. An initial flow must be."""
        is_initial = self._spells.starts_moving and not self._fresh
        return 1.0 if is_initial else max(1.0, self.settling / (time - self._fresh))

    def _solve(self, step: Step, leniency: float) -> Solved:
        solved = self._space.solve(step, leniency)
        for key in self._counts:
            self._counts[key] += solved.result.statistics.get(key, 0)
        if not solved.result.converged:
            raise NotConvergedError(solved.result.message, solved.result)
        is_still = solved.fastest <= self._creep and (solved.plasticity >= 1 or not solved.fastest)
        at_rest = None if self._creep < 0 else bool(is_still)
        return replace(solved, result=replace(solved.result, at_rest=at_rest, time=step.time))

    def _moved(self, placing: Placing, solved: Solved) -> Move:
        flow = self._threshold.settled(solved.result)
        return self._mover.corrected(placing, self._mover.kinematics.motions(flow, placing.time))

    def _excess(self, step: Step, solved: Solved, move: Move) -> float:
        was_at_rest = self._taken and self._shown.at_rest
        if self._taken < 2 and not was_at_rest:
            return 0.0
        usual = max(solved.size, self._lessons.get("size", 0.0), *self._spells.sizes[-1:])
        bend = 0.0 if solved.result.at_rest else solved.bend / (usual or inf)
        bend = max(bend, solved.other_bend) * 2 / (1 + 1 / (step.ratio or 1.0))
        if was_at_rest:  # at a kink, the whole bend is an error
            bend *= BEND * _NOISE
        gap = min(self._mover.girth, float(move.placing.gaps.min(initial=inf)))
        excess = max(bend / BEND, move.error.miss / gap) / self._tolerance
        return min(excess, (step.length / self._shortest) ** 2)

    def accept(self) -> None:
        step, solved, move = self._trial
        self._mover.accept(move)
        self._keep(step, solved, move.placing.placed)

    def _keep(self, step: Step, solved: Solved, poses: Array) -> None:
        result = solved.result
        level = Level(step.time, result, poses, self._mover.kinematics.motions(result, step.time))
        self._space.accept(level)
        size = 0.0 if result.at_rest else solved.size
        self._spells.add(step.levels[0].time, step.time, size, is_fresh=not self._taken)
        self._fastest.append(solved.fastest)
        # A fluid at rest has no memory of how it slowed.
        has_stopped = result.at_rest and self._solved and not self._solved.result.at_rest
        self._levels = (level,) if has_stopped else (level, self._levels[0])
        self._taken = 1 if has_stopped else self._taken + 1
        self._show(solved)

    def _show(self, solved: Solved) -> None:
        self._solved, self._shown = solved, self._threshold.settled(solved.result)

    def columns(self) -> dict[str, float]:
        assert self._solved is not None
        solved, yielded = self._solved, self._shown.yielded_volume
        return {
            "kinetic_energy": 0.0 if self._shown.at_rest else solved.kinetic_energy,
            "yielded_fraction": 1.0 if yielded is None else yielded / solved.volume,
        } | self._mover.columns()

    def result(self) -> Result:
        if self._solved is None:
            self._show(self._glimpse())
        flow, given, track = self._shown, self._job.case.fluid, self._mover.track
        settings = flow.settings | {"step_tolerance": self._tolerance}
        if given.is_exact:
            fluid = flow.case.resolved_fluid
            settings["regularization"] = dict(fluid)["regularization"]
            plugs = RigidPlugs(flow.flow, fluid, fluid.yield_limit, self._creep)
            flow = replace(flow, flow=plugs, case=with_parts(flow.case, fluid=given))
        elif flow.case.fluid != given:
            settings["regularization_chosen"] = True
        if moving := self._mover.moving:
            flow = replace(flow, bodies=self._mover.bodies(flow.bodies), contact=track.contact)
            settings["moving"] = moving
        starts, stops = self._spells.events() if self._creep >= 0 else (None, None)
        statistics = flow.statistics | self._counts | ({"travel": track.travel} if moving else {})
        own: dict[str, Any] = {
            "start_times": starts,
            "stop_times": stops,
            "solver": self._job.solver,
        }
        return replace(flow, settings=settings, statistics=statistics, **own)

    def _glimpse(self) -> Solved:
        """The flow just after the start, which stands for the initial state and has a pressure."""
        space, level = self._discretize(), self._levels[0]
        time = level.time + self._tolerance * self.limit(None)
        try:
            solved = space.solve(self._bodies.step(time, level.poses, (level,)), inf)
        finally:
            space.close()
        if level.result or self._job.case.initial.velocity is not None:
            return solved
        return replace(solved, result=replace(solved.result, flow=StillFlow(solved.result.flow)))

    def saved(self) -> Saved:
        """Before its first step a run has nothing to save, and a restart begins anew."""
        levels = tuple(level for level in self._levels if level.result and level.time >= 0)
        levels = levels[: min(len(self._spells.ends), max(self._taken, 1))]
        measures = self._solved and vars(self._solved) | {"result": None}
        return {
            "bodies": self._mover.saved(),
            "levels": [[level.time, level.poses, level.motions] for level in levels],
            "space": self._space.saved(levels),
            "numbers": self._solved and numbers_of(self._solved.result),
            "state": [self._fresh, self._taken, self._fastest, self._counts, measures],
            "spells": asdict(self._spells),
        }

    def _restore(self, saved: Saved) -> None:
        self._fresh, self._taken, fastest, counts, measures = saved["state"]
        self._fastest, self._counts = list(fastest), dict(counts)
        self._spells = Spells(**deepcopy(saved["spells"]))
        levels = [
            Level(time, None, np.reshape(poses, (-1, 6)), np.reshape(motions, (-1, 6)))
            for time, poses, motions in saved["levels"]
        ]
        cases = [self._bodies.placed(level.time, level.poses) for level in levels]
        self._levels = tuple(self._space.restored(saved["space"], levels, cases))
        result = self._levels[0].result
        assert result is not None
        result = replace(result, **from_numbers(saved["numbers"]), time=levels[0].time)
        self._show(Solved(**measures | {"result": result}))

    def lessons(self) -> Saved:
        """The root mean squares of the speeds while it moves, and how long that is."""
        spells, own = self._spells, self._space.lessons()
        lengths = np.subtract(spells.ends, spells.begins) * (np.array(spells.sizes) > 0)
        if not lengths.any():
            return own
        size, fastest = np.sqrt(np.square([spells.sizes, self._fastest]) @ lengths / lengths.sum())
        return own | {
            "size": size,
            "fastest": fastest,
            "span": spells.ends[lengths.nonzero()[0][-1]],
        }

    def close(self) -> None:
        self._space.close()
