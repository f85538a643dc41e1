"""The discrete problem on one grid: its unknowns, its residual and its Jacobian's action."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.cutting import cut
from cutfem_vp.eb.steady.divergence import Divergence
from cutfem_vp.eb.steady.faces import Faces
from cutfem_vp.eb.steady.forcing import constant_work
from cutfem_vp.eb.steady.momentum import Momentum, Norms, Work
from cutfem_vp.eb.steady.motions import Motions
from cutfem_vp.eb.steady.multigrid import unheld
from cutfem_vp.eb.steady.pockets import Pockets
from cutfem_vp.eb.steady.pressure_mass import PressureMass
from cutfem_vp.eb.steady.problem import Problem
from cutfem_vp.eb.steady.spaces import PressureSpace, VelocitySpace
from cutfem_vp.errors import InputError
from cutfem_vp.parallel import together
from cutfem_vp.rheology.law import Law

_SLIVER = 1e-9
"""Functions with less than this part of their support's stiffness or mass are left out."""


@dataclass(eq=False)
class Unknowns:
    """Spline coefficients, nodal pressures and the bodies' motions; or the equations for each."""

    field: Array
    pressure: Array
    motions: Array

    def __iadd__(self, change: "Unknowns") -> "Unknowns":
        self.field += change.field
        self.pressure += change.pressure
        self.motions += change.motions
        return self


@dataclass(frozen=True, eq=False)
class Residual:
    vector: Unknowns
    loads: Array
    """What the fluid does to each body."""
    size: float
    """The unbalanced stress over the stress, and divergence over strain rate, in L2 norms."""


class Equations:
    def __init__(self, problem: Problem, space: VelocitySpace, dtype: DTypeLike) -> None:
        self.problem, self.space = problem, space
        self.pressures = PressureSpace(space)
        self.motions = Motions(problem)
        with together(space.comm):  # a user's functions run here
            self.momentum = Momentum(problem, cut(problem, space), dtype)
        self.divergence = Divergence(self.momentum, self.pressures)
        self.faces = Faces(problem, space, self.motions.modes)
        self._forcing = constant_work(self.momentum, self.faces)
        self.mass = PressureMass(self.momentum.cutting, self.pressures)
        self._drop_slivers()
        self._check_pockets()

    def _drop_slivers(self) -> None:
        space, momentum = self.space, self.momentum
        momentum.linearize(space.zeros(), 0 * self.motions.given, self.problem.law(np.inf), 0.0)
        momentum.update_matrices()
        stiffness = momentum.operator.diagonal()
        spacing = space.finest
        self.free = unheld(space, self.problem.faces) & (
            stiffness > _SLIVER * spacing ** (space.dimension - 2)
        )
        self._per_stiffness = self.free / np.sqrt(np.maximum(stiffness, 1e-30))

        stencil = self.mass.stencil(self.mass.unit)
        masses = self.mass.diagonal(stencil)
        self.active = masses > 1e3 * _SLIVER * spacing**space.dimension
        for face in self.problem.faces:  # the pressure is odd across a mirror that the flow crosses
            if (
                face.is_mirror
                and face.is_open
                and (layer := self.pressures.face(face.axis, face.side))
            ):
                self.active[layer] = False
        self._per_mass = self.active / np.sqrt(np.maximum(masses, 1e-300))
        volumes = self.active * self.mass.row_sums(stencil)
        outlets = [self.faces.rules[f.axis, f.side].points for f in self.problem.faces if f.is_open]
        wet_cells = self.mass.nodes[self.mass.integrals(self.mass.unit) > 0]
        self.pockets = Pockets(self.pressures, wet_cells, volumes, outlets)

    def _check_pockets(self) -> None:
        """No wall, fixed or free to move, may pump fluid into a sealed pocket."""
        states = [self.at_rest()]
        for motions in self.motions.free_modes:
            states.append(Unknowns(self.space.zeros(), self.pressures.zeros(), motions))
            self.faces.hold(states[-1].field, motions, homogeneous=True)
        face_of_cell = self.space.finest ** (self.space.dimension - 1)
        for state in states if self.pockets.count else ():
            sources = self.divergence(state.field, state.motions)
            net, gross = self.pockets.sums(sources), self.pockets.sums(abs(sources))
            if np.any(abs(net) > 0.02 * (gross + face_of_cell)):
                problem = "a moving wall or an inflow squeezes sealed fluid, which has no way out"
                raise InputError(
                    "boundaries", f"{problem}; open a passage, or make a face 'outflow'"
                )

    @property
    def count(self) -> int:
        mine = self.free[self.space.owned].sum() + self.active[self.pressures.owned].sum()
        return self.space.comm.allreduce(int(mine)) + self.motions.free.shape[1]

    def at_rest(self) -> Unknowns:
        """Zero but for what is prescribed."""
        state = Unknowns(self.space.zeros(), self.pressures.zeros(), self.motions.given.copy())
        self.faces.hold(state.field, state.motions)
        return state

    def residual(self, state: Unknowns, law: Law, density: float) -> Residual:
        """Also moves the tangent on to this state."""
        work, norms = self.momentum.linearize(state.field, state.motions, law, density)
        work.field += self._forcing.field
        work.loads += self._forcing.loads
        vector = self._constrain(work, state)
        vector.field *= self.free
        loads = -vector.motions
        vector.motions -= self.motions.applied
        return Residual(vector, loads, self._measure(vector, norms))

    def _measure(self, vector: Unknowns, norms: Norms) -> float:
        forces, sources = vector.field * self._per_stiffness, vector.pressure * self._per_mass
        unbalanced = np.linalg.norm(vector.motions.ravel() @ self.motions.free)
        # A rigid flow has no stress of its own to compare with.
        floor = 1e-6 * np.prod(self.problem.upper.clip(max=1)) ** 0.5
        return float(
            np.hypot(
                np.hypot(self.space.dot(forces, forces) ** 0.5, unbalanced)
                / max(norms.stress, floor),
                self.pressures.dot(sources, sources) ** 0.5 / max(norms.strain_rate, floor),
            )
        )

    def stiffness(self, field: Array, motions: Array) -> Work:
        """The tangent's response to a change of velocity, whose held coefficients are set here."""
        work = self.momentum.no_work(field.dtype)
        if self.motions.free.size:
            self.faces.hold(field, motions, homogeneous=True)
            work.field[:] = self.momentum.respond_near_walls(work.field, motions).field
            work.loads = self.momentum.respond_near_walls(field, motions).loads
        self.momentum.operator.add_share(field, work.field)
        return work

    def jacobian(self, change: Unknowns) -> Unknowns:
        """Its fields have the tangent's precision. Only the free coefficients' equations count."""
        return self._constrain(self.stiffness(change.field, change.motions), change)

    def _constrain(self, work: Work, state: Unknowns) -> Unknowns:
        """Complete the equations with the pressure's force and the divergence."""
        self.divergence.add_gradient(state.pressure, work)
        sources = self.pockets.balance(self.active * self.divergence(state.field, state.motions))
        forces, reaction = self.summed(work)
        return Unknowns(forces, sources, reaction)

    def summed(self, work: Work) -> tuple[Array, Array]:
        """The equations of the coefficients and of the motions, from a rank's share."""
        reaction = self.faces.reaction(work)
        return self.space.add_overlaps(work.field), reaction
