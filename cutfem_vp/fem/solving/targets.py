"""The part of Newton's step that finds the drives' sizes, by block elimination.

The step is that at the present sizes, plus the response to each drive times its change of size.
The changes are those that put every power on its target.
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
        equations, drives = self.equations, self.equations.drives
        measures = [
            drive.work @ equations.velocity_unknowns + np.vdot(drive.nodal, equations.prescribed)
            for drive in drives
        ]
        misses = [drive.target for drive in drives] - equations.comm.allreduce(np.array(measures))
        velocity_step, pressure_step, changes = self.balance(velocity_step, pressure_step, misses)
        for drive, change in zip(drives, changes, strict=True):
            drive.size += float(change)
        return velocity_step, pressure_step

    def balance(
        self, velocity: Array, pressure: Array, powers: Array
    ) -> tuple[Array, Array, Array]:
        """A step plus so much of each response that the drives have these powers; and how much."""
        drives, comm = self.equations.drives, self.equations.comm
        if not drives:
            return velocity, pressure, powers
        self._responses = self._responses or [
            self.linear.solve(-drive.work, np.zeros_like(pressure)) for drive in drives
        ]
        velocities, pressures = map(np.array, zip(*self._responses, strict=True))
        works = np.array([drive.work for drive in drives])
        try:
            compliance = comm.allreduce(works @ velocities.T)
            changes = np.linalg.solve(compliance, powers - comm.allreduce(works @ velocity))
        except np.linalg.LinAlgError:
            raise LinearSolveError("no pressure gives the flow rate; is its way shut?") from None
        return velocity + changes @ velocities, pressure + changes @ pressures, changes
