"""The equations at the end of a step in time. See `timeline/steps` for the rule.

A mesh goes along with a body that moves, and the velocity on it is still that seen from the box.
"""

import numpy as np
from petsc4py import PETSc

from cutfem_vp.arrays import Array
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.matrices import sparse
from cutfem_vp.fem.forms.motions import force_unit, prescribed_motions
from cutfem_vp.timeline.steps import Step


class SteppedEquations(Equations):
    _masses, _momenta = np.zeros((0, 0)), np.zeros(0)
    """The bodies' inertia, in the equations of this rank's rigid motions."""

    def take(self, step: Step, past: list[Array], drift: Array | None = None) -> None:
        """`past` has the levels' velocities at the nodes, and `drift` is the mesh's own."""
        frame, scales = self.frame, self.frame.case.scales
        inertia = self.reynolds / scales.rate
        self.mass.value = inertia * step.rate
        self.past.x.array[:] = inertia * np.tensordot(step.weights, past, 1).ravel()
        self.drift.value[:] = 0.0 if drift is None else frame.basis @ drift / scales.speed
        self.set_time(step.time)
        for drive in self.drives:
            drive.target = drive.aim(step.time) if drive.aim else drive.target
        if step.masses is not None and step.momenta is not None:
            modes = self.constraints.modes[: self.constraints.own_modes]
            loads = force_unit(frame) * frame.copies * np.repeat([1, frame.length], 3)
            masses = step.masses * np.repeat([scales.speed, scales.rate], 3) / loads[:, None]
            given = np.einsum("bij,bj->bi", masses, prescribed_motions(frame, step.time))
            self._masses = np.einsum("mbi,bij,nbj->mn", modes, masses, modes)
            self._momenta = np.tensordot(modes, given + step.momenta / loads, 2)

    def residuals(self) -> tuple[Array, Array]:
        (momentum, mass), count = super().residuals(), len(self._momenta)
        momentum[:count] += self._masses @ self.velocity_unknowns[:count] + self._momenta
        return momentum, mass

    def stiffness(self) -> PETSc.Mat:
        matrix = super().stiffness()
        if not self.comm.allreduce(len(self._momenta)):
            return matrix
        rows, columns = np.indices(self._masses.shape)
        return matrix + sparse(self.comm, matrix.getLocalSize(), rows, columns, self._masses)
