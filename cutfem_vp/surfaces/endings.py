"""What ends a run before its time: fronts that have no flow, a bubble's contact, and rest."""

import numpy as np

from cutfem_vp.cases.case import Case
from cutfem_vp.cases.limits import is_load_driven
from cutfem_vp.errors import InputError
from cutfem_vp.job import Job
from cutfem_vp.surfaces.flows import Flows
from cutfem_vp.surfaces.front import Front
from cutfem_vp.timeline.drives import Drives


def check_fronts(job: Job, fronts: list[Front], before: list[Front]) -> None:
    gases = [(index, body) for index, body in enumerate(job.case.bodies) if body.gas]
    for (index, body), front, earlier in zip(gases, fronts, before, strict=True):
        key, room = f"bodies.{index}", front.room
        if not front.is_free.any():
            cure = (
                "move it"
                if front is earlier
                else "the liquid has filled it, or left it; end sooner"
            )
            raise InputError(key, f"'{body.name}' has no free surface in the box; {cure}")
        is_boxed = room.is_round and not job.options.get("axisymmetric") and not room.is_in_vessel
        if is_boxed and front.box[1, 0] > room.upper[0] - room.spacing:
            cure = "widen the box, or give the solver axisymmetric = false"
            raise InputError(key, f"the liquid reaches the box's side, which is not round; {cure}")
        if body.fluid_inside and not job.case.fluid.density:
            pieces = front.loose_pieces()
            if len(pieces) > len(earlier.loose_pieces()) or not pieces.all():
                how = "there is" if front is earlier else "the liquid pinches off"
                problem = f"{how} a drop that touches no wall, and without inertia nothing holds it"
                raise InputError(key, f"{problem}; give the fluid a density to follow it")


def find_contact(case: Case, fronts: list[Front], gap: float) -> list[str] | None:
    """The names of a bubble, and of another gas or an open face that it has reached.

    A grid cannot keep apart two gases that are nearer than a cell.
    """
    walls = [wall for wall in case.walls if wall.body.gas]
    for wall, front in zip(walls, fronts, strict=True):
        points = front.room.place(front.vertices[front.is_free])
        gaps = {other.body.name: other.distance(points) for other in walls if other is not wall}
        gaps |= {f.name: abs(points[:, f.axis] - f.position) for f in case.faces if f.is_open}
        for name in () if wall.body.fluid_inside else gaps:
            if gaps[name].min() < gap:
                return [wall.body.name, name]
    return None


class Rest:
    """It asks the plastic limit once the fronts have little way left to go.

    A fluid that is stopping slows as 1 / time^2, so that way is about the speed x the time. Its
    load factor then nears 1 without end, and counts as 1 within the grid's `margin`.
    """

    def __init__(self, case: Case, flows: Flows, way: float, margin: float) -> None:
        fluid = case.fluid
        self.creeps = any(
            getattr(fluid, k, None) for k in ("regularization", "zero_shear_viscosity")
        )
        """Whether the case gives it a regularization or a viscosity at rest, as its own."""
        self.applies = bool(fluid.yield_limit) and not self.creeps and is_load_driven(case)
        self._flows, self._way, self._margin, self._drives = flows, way, margin, Drives(case, 0.01)
        self._next_speed, self.load_factor, self.is_reached = np.inf, 0.0, False

    def judge(self, case: Case, time: float, speed: float, before: float) -> None:
        """At the start, `before` is the speed that the loads were expected to give."""
        is_slow = speed * time < self._way and speed < min(
            before / (1 if time else 20), self._next_speed
        )
        if self.applies and is_slow and self._drives.have_settled(time):
            self.load_factor = self._flows.load_factor(case)
            self.is_reached = self.load_factor >= 1 - self._margin * (time > 0)
            self._next_speed = speed / 4 if time else np.inf
