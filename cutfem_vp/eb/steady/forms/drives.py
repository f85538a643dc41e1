"""Loads: the given ones, and drives, whose sizes are found by holding the power of a unit of each.

For a pressure gradient along a periodic axis, or a pressure on a face, that power is the flow rate.
For the plastic limit the load is all of the case's together, and its size is the load factor. With
r the residual of a unit load, the equations gain `size r`, and `r . u + power = 0`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.cut.batches import Batch
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.forcing import add_force, add_loads, add_pressure, border_batches
from cutfem_vp.eb.steady.forms.term import Stage, Term
from cutfem_vp.eb.steady.forms.vectors import Local, Sums, Unknowns
from cutfem_vp.eb.steady.forms.wall_flux import WallFlux
from cutfem_vp.eb.steady.problem.motions import Motions


@dataclass(eq=False)
class Load(Term):
    local: Local
    on_fluid: Array
    """Its resultant."""
    push: Array
    """On the bodies, of a pressure that is kept out of the equations."""
    applied: Array | float = 0.0
    power: float = 0.0
    """What a drive holds its power at."""

    @classmethod
    def given(cls, cutting: Cutting, motions: Motions, flux: WallFlux) -> "Load":
        """The body force, the outlets' pressures, and the forces on free bodies."""
        local, comm = Local.zeros(cutting.space, motions), cutting.space.comm
        on_fluid = total(comm, add_loads(cutting, local))
        buoyancy = total(comm, motions.loads(flux.hydrostatic_load()))
        return cls(local, on_fluid, buoyancy, motions.applied)

    @property
    def on_bodies(self) -> Array:
        """Its residual in the motions' equations, besides `local`."""
        return -self.push - self.applied

    def add(self, size: float, out: Sums) -> None:
        out.field += size * self.local.field
        out.rigid += size * self.local.rigid
        out.motions += size * self.on_bodies

    def add_residual(self, state: Unknowns, stage: Stage, out: Sums) -> None:
        self.add(1.0, out)

    def resultant(self, state: Unknowns) -> Array:
        return self.on_fluid


def lifted(cutting: Cutting, batches: Sequence[Batch], way: Array) -> float:
    """Collective: the integral of the walls' own velocities along a vector."""
    parts = (b.volumes * (way @ b.lift[:, : len(way), 0]) for b in batches if b.lift is not None)
    return total(cutting.space.comm, float(sum(part.sum() for part in parts)))


class Drives(list[Load], Term):
    """In the order of the problem's `rated_components`, `rated_sides` and `rated_ports`."""

    def __init__(self, cutting: Cutting, motions: Motions, flux: WallFlux) -> None:
        self._comm, self._motions, problem = cutting.space.comm, motions, cutting.problem
        for component, flow in problem.rated_components.items():
            local = Local.zeros(cutting.space, motions)
            on_fluid = add_force(cutting, np.eye(problem.components)[component], local)
            push = total(self._comm, motions.loads(flux.gradient_load(component)))
            flow -= lifted(cutting, cutting.batches, np.eye(problem.components)[component])
            self.append(Load(local, total(self._comm, on_fluid), push, power=flow))
        for side, flow in (problem.rated_sides | problem.rated_ports).items():
            local = Local.zeros(cutting.space, motions)
            on_fluid = total(self._comm, add_pressure(cutting, side, 1.0, local))
            flow += lifted(cutting, *border_batches(cutting, side))
            self.append(Load(local, on_fluid, 0 * motions.given, power=flow))

    def add_tangent(self, change: Unknowns, out: Sums) -> None:
        for drive, size in zip(self, change.drives, strict=True):
            drive.add(size, out)
        out.drives -= self.powers(change)

    def add_residual(self, state: Unknowns, stage: Stage, out: Sums) -> None:
        self.add_tangent(state, out)
        out.drives += self.held_powers

    def resultant(self, state: Unknowns) -> Array | float:
        return sum(size * drive.on_fluid for drive, size in zip(self, state.drives, strict=True))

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
