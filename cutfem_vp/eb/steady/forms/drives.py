"""Drives: loads of unknown size, each found by holding the power that a unit of it would give.

For a uniform force along a periodic axis, or a pressure on a face, that power is the flow rate. For
the plastic limit the load is all of the case's together, and its multiplier is the load factor.
With r the residual of a unit load, the equations gain `multiplier r`, and `r . u + power = 0`.
"""

from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.forcing import add_force, add_pressure
from cutfem_vp.eb.steady.forms.vectors import Local, Unknowns
from cutfem_vp.eb.steady.problem.motions import Motions


@dataclass(eq=False)
class Drive:
    local: Local
    on_bodies: Array
    """The residual that it adds to the motions' equations, besides `local`."""
    resultant: Array
    """The force that it puts on all the fluid."""
    power: float


class Drives(list[Drive]):
    """In the order of the problem's `rated_components` and `rated_sides`."""

    def __init__(self, cutting: Cutting, motions: Motions) -> None:
        self._comm, self._motions, problem = cutting.space.comm, motions, cutting.problem

        def add(power: float) -> Drive:
            local = Local(
                cutting.space.zeros(problem.components), np.zeros(motions.fields.shape[:3])
            )
            self.append(Drive(local, np.zeros_like(motions.given), np.zeros(0), power))
            return self[-1]

        for component, flow in problem.rated_components.items():
            drive, force = add(flow), np.eye(problem.components)[component]
            drive.resultant = total(self._comm, add_force(cutting, force, drive.local))
        for side, flow in problem.rated_sides.items():
            drive = add(flow)
            drive.resultant = total(self._comm, add_pressure(cutting, side, 1.0, drive.local))

    def add_loads(self, multipliers: Array, out: Local) -> None:
        for drive, multiplier in zip(self, multipliers, strict=True):
            out.field += multiplier * drive.local.field
            out.rigid += multiplier * drive.local.rigid

    def on_bodies(self, multipliers: Array) -> Array | float:
        return sum(m * drive.on_bodies for drive, m in zip(self, multipliers, strict=True))

    def resultant(self, multipliers: Array) -> Array | float:
        return sum(m * drive.resultant for drive, m in zip(self, multipliers, strict=True))

    def powers(self, state: Unknowns) -> Array:
        """-r . u, for a complete state."""
        if not self:
            return np.zeros(0)
        rigid = self._motions.velocities(state.motions)
        mine = [np.vdot(d.local.field, state.field) + np.vdot(d.local.rigid, rigid) for d in self]
        on_bodies = [np.vdot(drive.on_bodies, state.motions) for drive in self]
        return -total(self._comm, np.array(mine, float)) - on_bodies

    @property
    def held_powers(self) -> Array:
        return np.array([drive.power for drive in self])
