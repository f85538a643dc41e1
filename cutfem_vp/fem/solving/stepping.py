"""Marching in time by the second-order backward difference, with steps of varying length."""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.callbacks import SAME_TIME, Callback
from cutfem_vp.fem.solving.case_newton import CaseNewton
from cutfem_vp.fem.solving.newton import Step
from cutfem_vp.timeline.drives import Drives

FEWEST_STEPS = 6.0
"""Steps per cell across the reference length, so that slow flows too follow the mesh."""
GROWTH = 1.3
BEND = 0.005
"""Within a step, a drive may leave a straight line by this part of its size."""


class Stepper:
    """Times are in the case's units."""

    def __init__(self, newton: CaseNewton, spacing: float, initial: Array) -> None:
        """`initial` is the velocity at every node, whatever the boundary values are."""
        self.newton, self.equations, self.spacing = newton, newton.equations, spacing
        self.case = self.equations.frame.case
        assert self.case.time is not None
        self.end, self._given_step = self.case.time.end, self.case.time.step
        self.drives = Drives(self.case, BEND, bounds_change=True)
        self.time, self.steps = 0.0, 0
        self._smooth_steps = 0
        """Those since the start, or since the last jump in a drive."""
        self._jump = 0.0 if self.drives.after_jump(0.0) else np.inf
        """The time just before the next jump. A step that ends on it sees the drives there."""
        self._wanted = self._last = self._factored = 0.0
        self._velocities = (initial.ravel(),) * 2
        self._unknowns = (self.equations.velocity_unknowns.copy(),) * 2

    def next_time(self, stop: float) -> float:
        """The end of the next step, chosen so that steps of even length land on `stop`.

        They land on a jump too, and begin there as they do at the start.
        """
        start, slack = self.time, SAME_TIME * self.end
        if start >= self._jump:
            start, self._smooth_steps = max(start, self.drives.after_jump(self._jump) or 0.0), 0
        self._jump = self.drives.next_jump(start)
        stop = self._jump if self._jump < stop - slack else stop
        if self._given_step:
            self._wanted = self._given_step
        else:
            limit = self.drives.limit(start, self._step_limit())
            self._wanted = min(limit, GROWTH * self._wanted) if self._smooth_steps else limit / 8
        # The scheme is stable only while no step is much over twice the one before.
        step = min(self._wanted, 2 * self._last) if self._smooth_steps else self._wanted
        count = np.ceil((stop - self.time) / step - 1e-6)
        return stop if count <= 1 else self.time + (stop - self.time) / count

    def _step_limit(self) -> float:
        scales, equations = self.case.scales, self.equations
        limit = self.end * self.spacing / (FEWEST_STEPS * scales.length)
        fastest = norm(equations.nodal_velocity).max(initial=0.0) * scales.speed
        fastest = max(equations.comm.allgather(fastest))
        # Where viscosity rules, what the flow carries across a cell matters less.
        carried = fastest * min(1.0, equations.reynolds * fastest / scales.speed / 10)
        return min(limit, self.spacing / carried) if carried else limit

    def advance(self, time: float) -> Iterator[Step]:
        """Newton's steps for the flow at `time`, which counts as reached once they converge."""
        equations, newton = self.equations, self.newton
        step = time - self.time
        # Zero makes it backward Euler. Two such steps keep an impulsive start out of the history.
        ratio = step / self._last if self._smooth_steps > 1 else 0.0
        inertia = equations.reynolds / (step * self.case.scales.rate)
        now, before = self._velocities
        equations.mass.value = mass = inertia * (1 + 2 * ratio) / (1 + ratio)
        equations.past.x.array[:] = inertia * (ratio**2 / (1 + ratio) * before - (1 + ratio) * now)
        if abs(mass - self._factored) > 0.05 * mass:
            newton.tangent_is_stale, self._factored = True, mass

        now, before = self._unknowns
        equations.velocity_unknowns = now + ratio * (now - before)
        equations.set_time(min(time, self._jump))
        equations.update()
        for newton_step in newton.iterate(0.0) if self.steps else newton.from_rest():
            if newton_step.converged:
                self._velocities = equations.velocity.x.array.copy(), self._velocities[0]
                self._unknowns = equations.velocity_unknowns.copy(), self._unknowns[0]
                self.time, self._last, self.steps = time, step, self.steps + 1
                self._smooth_steps += 1
            yield newton_step


class Schedule:
    """When the callbacks of a run are due."""

    def __init__(self, callbacks: tuple[Callback, ...], end: float) -> None:
        self.callbacks, self.end = callbacks, end

    def next_stop(self, time: float) -> float:
        stop = min((callback.next_time(time) for callback in self.callbacks), default=np.inf)
        return self.end if stop > self.end * (1 - 1e-9) else stop

    def due(self, time: float, steps: int, is_last: bool) -> list[Callback]:
        return [callback for callback in self.callbacks if is_last or callback.is_due(steps, time)]
