"""The part of Newton's step that finds the drives' sizes, by block elimination.

The step is that at the present sizes, plus the response to each drive times its change of size.
The changes are those that put every measure on its target.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.solving.linear import LinearSolveError, LinearSolver


class Targets:
    def __init__(self, equations: Equations, linear: LinearSolver) -> None:
        self.equations, self.linear = equations, linear
        self._responses: list[tuple[Array, Array]] = []

    def forget_responses(self) -> None:
        """They belong to one tangent."""
        self._responses = []

    def meet(self, velocity_step: Array, pressure_step: Array) -> tuple[Array, Array]:
        """Change the sizes, and return the step with the response to that."""
        equations, drives, comm = self.equations, self.equations.drives, self.equations.comm
        if not drives:
            return velocity_step, pressure_step
        self._responses = self._responses or [
            self.linear.solve(-drive.work, np.zeros_like(pressure_step)) for drive in drives
        ]
        velocities, pressures = map(np.array, zip(*self._responses, strict=True))
        gauges = np.array([drive.gauge for drive in drives])
        given = [np.sum(drive.nodal_gauge * equations.prescribed) for drive in drives]
        measures = comm.allreduce(gauges @ (equations.velocity_unknowns + velocity_step) + given)
        misses = [drive.target for drive in drives] - measures
        try:
            changes = np.linalg.solve(comm.allreduce(gauges @ velocities.T), misses)
        except np.linalg.LinAlgError:
            raise LinearSolveError("no pressure gives the flow rate; is its way shut?") from None
        for drive, change in zip(drives, changes, strict=True):
            drive.size += float(change)
        return velocity_step + changes @ velocities, pressure_step + changes @ pressures
