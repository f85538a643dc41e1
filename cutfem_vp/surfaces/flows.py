"""The flow around the fronts at one instant, on a grid of their own spacing."""

from dataclasses import replace

import numpy as np
import scipy

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.cases.analysis.equipment import is_speed_imposed
from cutfem_vp.cases.analysis.wall_velocities import active_walls, wet_wall
from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.cases.tables import Initial
from cutfem_vp.drivers.relay import Solver
from cutfem_vp.errors import NotConvergedError
from cutfem_vp.job import Job
from cutfem_vp.paths.snapshots import snapshot
from cutfem_vp.results.result import Result
from cutfem_vp.surfaces.continued import Continued
from cutfem_vp.surfaces.front import Front
from cutfem_vp.surfaces.room import Room
from cutfem_vp.timeline.steps import Level, Step


class Flows:
    """The regularization is `softness` times the flow's own rate, and so falls as that slows."""

    def __init__(self, job: Job, solve: Solver, room: Room, softness: float) -> None:
        solver = "steady" if job.solver == "transient" else job.solver
        self._job = replace(
            job, solver=solver, accuracy=None, directory=None, progress=lambda _: None
        )
        self._solve, self._room, self._softness = solve, room, softness
        self._is_driven = is_speed_imposed(job.case)
        self._initial, self.solves = job.case.initial, 0

    def _case_at(self, time: float, fronts: list[Front], speed: float) -> Case:
        case, shapes, scales = self._job.case, iter(fronts), self._job.case.flow_scales
        bodies = [b.replace(shape=next(shapes).shape) if b.gas else b for b in case.bodies]
        speed = max(speed, scales.speed * self._is_driven)
        with unchecked():
            still = snapshot(case.replace(domain=case.domain.replace(mirror=())), bodies, time)
            changes = {"regularization": None} if case.fluid.is_exact else {}
            fluid = still.fluid.replace(density=case.fluid.density, **changes)
            still = still.replace(
                fluid=fluid.with_defaults(self._softness * speed / scales.length),
                domain=case.domain,
                reference=still.reference.replace(length=scales.length, speed=speed),
                initial=self._initial if fluid.density else Initial(),
            )
        vars(still)["mirrors"] = case.mirrors  # finding them again would take a tenth of the time
        return still

    def at(
        self, time: float, fronts: list[Front], speed: float, levels: tuple[Level, ...]
    ) -> Result:
        """From the earlier flows, the latest first. The fronts' grid then holds until the next."""
        self._room, case = fronts[0].room, self._case_at(time, fronts, speed)
        self._job = replace(self._job, spacing=self._room.cell)
        step = Step(time, case, levels) if case.fluid.density else None
        flow = self._solve(replace(self._job, case=case, start=levels[0].result, step=step))
        self.solves += 1
        if not flow.converged:
            raise NotConvergedError(flow.message, flow)
        return flow

    def load_factor(self, case: Case) -> float:
        """Of the plastic limit, on the same grid. Zero if that is not found."""
        limit = self._solve(replace(self._job, case=case, start=None, limit=True))
        return (limit.load_factor or 0.0) * limit.converged

    def level(self, time: float, flow: Result | None) -> Level:
        """A slope is read a little way in, since that in a sliver of a cell is rough."""
        if flow is not None:
            cell = self._room.cell
            flow = replace(flow, flow=Continued(flow.flow, flow.case, cell / 4, 4 * cell))
        still = np.zeros((len(self._job.case.bodies), 6))
        return Level(time, flow, still, still)

    def velocities(self, flow: Result, front: Front, moves: Array) -> Array:
        """Of the vertices that are marked."""
        room = front.room
        near = Continued(flow.flow, flow.case, 1e-3 * room.cell, room.cell)
        return front.velocities(
            lambda at: near.sample(room.place(at)).velocity[:, room.axes], moves
        )

    def memory(self, level: Level) -> list[Array] | None:
        """With inertia, the corners of a lattice over the liquid, and the velocity on it."""
        if level.result is None or not self._job.case.fluid.density:
            return None
        room = self._room
        box = np.clip(np.array(level.result.case.wet_bounds)[:, room.axes], *room.ends)
        counts = np.ceil(np.ptp(box, axis=0) / room.spacing).astype(int) + 1
        points = room.place(lattice(*map(np.linspace, *box, counts)))
        return [box, level.result.flow.sample(points).velocity.reshape(*counts[::-1], -1).T]

    def recall(self, box: Array, velocities: Array) -> None:
        """Make a `memory` the initial velocity."""
        plane, lines = self._room.plane, list(map(np.linspace, *box, velocities.shape[1:]))
        values = scipy.interpolate.RegularGridInterpolator(lines, np.moveaxis(velocities, 0, -1))

        def velocity(points: Array, _time: float) -> Array:
            own, turns = plane.project(points) if plane else (points, np.eye(len(lines)))
            return (turns @ values(own.clip(*box))[..., None])[..., 0]

        self._initial = Initial(velocity=velocity)


def inflow(flow: Result) -> float:
    """The net volume per time that enters the box as liquid."""
    case = flow.case
    flows = [-f.outward * flow.faces[f.name].flow_rate for f in case.faces if f.name in flow.faces]
    for wall in active_walls(case):
        points, areas = wet_wall(case, wall)
        flows.append(-float(np.vdot(wall.surface_velocity(points), areas)))
    return sum(flows) + sum(port.flow_rate for port in flow.ports.values())
