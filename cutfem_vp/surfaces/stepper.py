"""Moving the fronts in the flow of a step's middle. With inertia, each half step is implicit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from cutfem_vp.arrays import AXES, Array, norm
from cutfem_vp.cases.case import unchecked
from cutfem_vp.drivers.relay import Solver
from cutfem_vp.errors import NotConvergedError
from cutfem_vp.job import Job
from cutfem_vp.march.stepper import Saved, Stepper, Trial
from cutfem_vp.results.answers.gas import Region
from cutfem_vp.results.loads import BodyResult
from cutfem_vp.results.result import Result
from cutfem_vp.surfaces.endings import Rest, check_fronts, find_contact
from cutfem_vp.surfaces.flows import Flows, inflow
from cutfem_vp.surfaces.front import Front
from cutfem_vp.surfaces.loops import Loops
from cutfem_vp.surfaces.room import Room
from cutfem_vp.surfaces.sheet import Sheet
from cutfem_vp.timeline.steps import Level

_STRIDE = 2.0
"""In cells: the longest move of a step."""
_WETTING = 0.03, 0.13
"""In cells: the gap of air that counts as contact, in a plastic flow and in a viscous one.

Early contact stops a plastic flow short. Late contact makes a viscous one jerk.
"""
_STRAIN = 1.0
"""In roots of the tolerance: a step's mean change of shape, over the volume / the free area."""
_FINEST = {2: 8, 3: 2}
"""How far the cells may shrink as the liquid thins."""
_AT_WALL = 0.25
"""In cells. Nearer than that, wetting moves a vertex by more than any step's error."""
_STEP_ERROR = 0.1
"""In cells and roots of the tolerance."""
_FEWEST_STEPS, _MOST_FAILURES = 8, 2
_ROUNDS = 3
"""Of the iteration for the velocities halfway along a move."""
_GLIMPSE = 1e-3
"""Of the first step. With inertia, so short a one finds the flow and the pressure at the start."""


@dataclass(frozen=True, eq=False)
class _State:
    time: float
    fronts: list[Front]
    flow: Result
    velocities: list[Array]
    levels: tuple[Level, ...]
    """Of its flow, and of the one before."""
    ledger: Array
    """Rows over the gases: the volume that is due, all that was added to keep to that, and all
    that has flowed out."""

    @property
    def speed(self) -> float:
        return max(float(norm(each).max()) for each in self.velocities)

    @property
    def gases(self) -> list[BodyResult]:
        return [body for body in self.flow.bodies.values() if body.volume is not None]

    @property
    def lacks(self) -> Array:
        return self.ledger[0] - [gas.volume for gas in self.gases]

    @property
    def strain_rate(self) -> float:
        """The fastest change of a shape, which a step's error of volume follows."""
        rates = []
        for front, velocities, gas in zip(self.fronts, self.velocities, self.gases, strict=True):
            assert gas.velocity is not None and gas.volume is not None
            rates.append(front.sweep(velocities - gas.velocity[front.room.axes]) / gas.volume)
        return max(rates)

    @property
    def viscous_share(self) -> float:
        """Of the stress."""
        fluid, rate = self.flow.case.resolved_fluid, self.speed / self.fronts[0].size + 1e-300
        return 1 - fluid.yield_limit / float(fluid.law()(rate)[0] * rate)

    @property
    def drift(self) -> float:
        """The greatest part of a volume that would have been gained, had none been corrected."""
        gains = -(self.lacks + self.ledger[1]) / (self.ledger[0] + self.ledger[2])
        return float(gains[abs(gains).argmax()])


class Moving(Stepper):
    _state: _State

    def __init__(
        self,
        job: Job,
        solve: Solver,
        room: Room,
        tolerance: float,
        gap: float | None,
        in_depth: float,
    ) -> None:
        assert job.case.time is not None
        self._job, self._room, self._tolerance = job, room, tolerance
        self._end, self._in_depth = job.case.time.end, in_depth
        self._finest = room.cell / _FINEST[len(room.axes)]
        self._gases = [wall for wall in job.case.walls if wall.body.gas]
        self._is_air = np.array([wall.body.fluid_inside for wall in self._gases])
        self._size = size = min(wall.size for wall in self._gases)
        self._flows = Flows(job, solve, room, min(1e-3, tolerance / 2))
        self._rest = Rest(job.case, self._flows, tolerance * size / 4, room.cell / size / 2)
        self._gap, self._speed = gap, job.case.flow_scales.speed
        self._kept = 1.0
        """The part of the surfaces' speed that was left in the middle of the last step."""
        self._fall = np.inf
        """The time in which the weight would move the liquid by a cell, were nothing to hold it."""
        weight = norm(job.case.body_force(job.case.wet_points)).max()
        if job.case.fluid.density and weight:
            self._fall = (job.case.fluid.density * room.cell / weight) ** 0.5
            self._speed = min(self._speed, (room.cell * size) ** 0.5 / self._fall)

    def begin(self, time: float, saved: Saved | None, has_changed: bool) -> bool:
        room = self._room.with_cell(saved["cell"]) if saved else self._room
        kind: type[Front] = Loops if len(room.axes) == 2 else Sheet
        if saved is None:
            fronts = [kind.of(room, wall) for wall in self._gases]
            ledger = np.zeros((3, len(fronts)))
        else:
            meshes = zip(self._gases, saved["fronts"], strict=True)
            fronts = [kind(room, wall.size, *map(np.array, mesh)) for wall, mesh in meshes]
            ledger, self._speed = np.array(saved["ledger"]), saved["speed"]
            if saved["memory"]:
                self._flows.recall(*map(np.array, saved["memory"]))
        check_fronts(self._job, fronts, fronts)
        before = time - _GLIMPSE * min(room.cell / self._speed, self._fall, self._end)
        state = self._solved(time, fronts, (self._flows.level(before, None),), ledger)
        if saved is None:
            given = replace(state.flow, case=self._job.case)
            ledger[0] = [Region(given, wall).volume for wall in self._gases]
        self._trial = replace(state, levels=state.levels[:1])
        self.accept()
        return saved is None or has_changed

    def saved(self) -> Saved:
        state = self._state
        return {
            "fronts": [[front.vertices, front.facets] for front in state.fronts],
            "cell": self._room.cell,
            "ledger": state.ledger,
            "speed": self._speed,
            "memory": self._flows.memory(state.levels[0]),
        }

    def _solved(
        self, time: float, fronts: list[Front], levels: tuple[Level, ...], ledger: Array
    ) -> _State:
        flows = self._flows
        flow = flows.at(time, fronts, self._speed, levels)
        velocities = [flows.velocities(flow, front, front.moves) for front in fronts]
        return _State(time, fronts, flow, velocities, (flows.level(time, flow), levels[0]), ledger)

    def limit(self, step: float | None) -> float:
        """Tension rounds off a kink in about the time viscosity x spacing / tension."""
        fluid, spacing = self._state.flow.case.resolved_fluid, self._room.spacing
        speed = self._state.speed or self._speed
        first = min(self._room.cell / max(speed, self._speed) / 2, self._fall / 2)
        limits = [step or first, _STRIDE * self._room.cell / speed, self._end / _FEWEST_STEPS]
        limits.append(_STRAIN * self._tolerance**0.5 / (self._state.strain_rate or 1 / self._end))
        if self._is_nearly_full:
            limits.append(self._room.cell / speed / 2)
        if tension := max(wall.body.tension for wall in self._gases):
            viscous = float(fluid.law()(speed / self._size)[0]) * spacing / tension
            limits.append(max(viscous, (fluid.density * spacing**3 / tension) ** 0.5))
        return float(min(limits))

    def cross(self, after: float, is_shown: bool) -> bool:
        state, has_inertia = self._state, bool(self._job.case.fluid.density)
        self._speed = max(self._speed, self._job.case.flow_scales.speed * (not has_inertia))
        latest = replace(state.levels[0], time=after - _GLIMPSE * self.limit(None))
        state = self._solved(after, state.fronts, (latest,), state.ledger)
        self._state = replace(state, levels=state.levels[:1])
        return True

    def attempt(self, until: float, is_shown: Callable[[float], bool]) -> Trial:
        began = self._state.time
        for failures_left in reversed(range(_MOST_FAILURES + 1)):
            try:
                excess = self._step(until) / (_STEP_ERROR * self._room.cell * self._tolerance**0.5)
                break
            except NotConvergedError:
                if not failures_left:
                    raise
                until = began + (until - began) / 4
        # A flow that stops before the middle of a step would not be moved by it at all.
        growth = np.clip(0.85 / (excess + 1e-9) ** (1 / 3), 0.25, np.clip(3 * self._kept, 0.5, 2))
        return Trial(until, excess, float(growth * (until - began)))

    def _step(self, until: float) -> float:
        """Returns its distance from Simpson's rule. It makes good the last step's lack."""
        state, flows, step = self._state, self._flows, until - self._state.time
        halfway, count = state.time + step / 2, range(len(state.fronts))
        pairs = zip(state.fronts, state.velocities, strict=True)
        firsts = [self._mean(state.flow, front, start, step / 2, 1) for front, start in pairs]
        middles = [state.fronts[i].moved(step / 2 * firsts[i]) for i in count]
        middle = flows.at(
            halfway, [f.untangled().without_spray() for f in middles], self._speed, state.levels
        )
        means = [self._mean(middle, state.fronts[i], firsts[i], step, 2) for i in count]
        sweeps = [sum(map(Front.sweep, state.fronts, each)) for each in (means, state.velocities)]
        self._kept, ends = sweeps[0] / (sweeps[1] or 1.0), []
        for front, mean, lack in zip(state.fronts, means, state.lacks, strict=True):
            shares = abs(np.sum(mean * front.normals, axis=1))
            ends.append(front.moved(step * mean).swollen(lack, shares + shares.mean()))
        room = self._next_room()
        reaches = np.interp(state.viscous_share, [0, 1], _WETTING) * room.cell * self._is_air
        fronts = [replace(ends[i], room=room).mended(reaches[i]).without_spray() for i in count]
        if self._is_nearly_full and not all(front.is_free.any() for front in fronts):
            raise NotConvergedError("the liquid fills the box within the step; end sooner", middle)
        check_fronts(self._job, fronts, state.fronts)
        fed, left = step * np.outer([inflow(middle), middle.flow_rate or 0.0], self._is_air)
        levels = flows.level(halfway, middle), state.levels[0]
        ledger = state.ledger + np.array([fed, state.lacks, left])
        self._trial = self._solved(until, fronts, levels, ledger)
        errors = []
        for front, first, mean, end in zip(
            state.fronts, state.velocities, means, ends, strict=True
        ):
            last = flows.velocities(self._trial.flow, end, front.moves)
            misses = step / 6 * np.sum((first - 2 * mean + last) * front.normals, axis=1)
            heights = np.minimum(*(room.heights(f.vertices, real=True) for f in (front, end)))
            misses *= np.clip(heights / room.cell - _AT_WALL, 0, 1)
            errors.append(front.mean(misses**4) ** 0.25)
        return max(errors)

    def _mean(self, flow: Result, front: Front, guess: Array, step: float, parts: int) -> Array:
        """The mean velocities of a front in a flow that is held still, from a guess at them.

        Each part is a move by the implicit midpoint rule, which keeps the volume as the flow does.
        """
        shifts, step = np.zeros_like(guess), step / parts
        for _ in range(parts):
            for _ in range(_ROUNDS):
                halfway = front.moved(shifts + step / 2 * guess)
                guess = self._flows.velocities(flow, halfway, front.moves)
            shifts += step * guess
        return shifts / (parts * step)

    def _next_room(self) -> Room:
        """With smaller cells, if the liquid has grown thin."""
        state, cell = self._state, self._room.cell
        areas = self._is_air * [front.weights.sum() for front in state.fronts]
        is_thin = (self._in_depth * cell * areas > state.ledger[0]).any()
        return self._room.with_cell(max(cell / 2**0.5, self._finest) if is_thin else cell)

    def accept(self) -> None:
        """No regularization need be so low that its creep would not show by the end."""
        self._state = state = self._trial
        self._room = state.fronts[0].room
        self._contact = find_contact(state.flow.case, state.fronts, self._gap or self._room.cell)
        self._is_full, self._is_nearly_full = (
            any(front.is_within(cells) for front in compress(state.fronts, self._is_air))
            and inflow(state.flow) * self._end > self._tolerance * state.ledger[0].min()
            for cells in (0.5, _STRIDE)
        )
        self._rest.judge(state.flow.case, state.time, state.speed, self._speed)
        self._speed = max(state.speed, self._speed / 10, self._tolerance * self._size / self._end)

    @property
    def stopped(self) -> str | None:
        reasons = {"contact": self._contact, "rest": self._rest.is_reached, "full": self._is_full}
        return next((reason for reason, holds in reasons.items() if holds), None)

    def columns(self) -> dict[str, float]:
        row = {"volume_drift": self._state.drift, "surface_speed": self._state.speed}
        for name in (wall.body.name for wall in self._gases):
            body = vars(self._state.flow.bodies[name])
            for kind in "lower", "upper", "centroid":
                row |= {f"{name}.{kind}_{AXES[a]}": x for a, x in enumerate(body[kind].tolist())}
            row[f"{name}.volume"] = body["volume"]
        return row

    def result(self) -> Result:
        """Its case has the surfaces where they are."""
        case, flow, rest = self._job.case, self._state.flow, self._rest
        with unchecked():
            placed = flow.case.replace(time=case.time, outputs=case.outputs, initial=case.initial)
        counts = {"cells": flow.statistics["cells"], "solves": self._flows.solves}
        counts["volume_drift"] = self._state.drift
        counts |= {"load_factor_at_rest": rest.load_factor} if rest.is_reached else {}
        return replace(
            flow,
            case=placed,
            spacing=self._room.cell,
            solver=self._job.solver,
            contact=self._contact,
            at_rest=rest.is_reached if rest.applies else None,
            statistics=counts,
            settings=flow.settings | {"regularization_chosen": not rest.creeps},
        )
