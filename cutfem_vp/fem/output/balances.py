"""What a solution fails to conserve, what it dissipates, and whether it moves at all."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from cutfem_vp.arrays import Array, norm
from cutfem_vp.fem.forms.constraints import FREE
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.motions import force_unit
from cutfem_vp.formula import is_constant
from cutfem_vp.results.loads import Balances

_MARGIN = 1e-4
"""The part of the dissipation that stress over the yield stress may have in a fluid at rest."""


class Budget:
    def __init__(self, equations: Equations) -> None:
        self.equations, self.space, self.stress = equations, equations.space, equations.stress
        self.frame, self.comm = equations.frame, equations.comm

    def dissipation(self) -> float:
        """The dissipation in the whole box, in the case's units."""
        frame = self.frame
        unit = force_unit(frame) * frame.case.scales.speed
        return self.stress.dissipation() * unit * frame.depth * 2 ** len(frame.mirrors)

    def is_at_rest(self) -> bool | None:
        """Whether the yield stress holds the fluid, if only forces and pressures drive it.

        Loads move the unregularized fluid if their power in some flow exceeds what the yield stress
        alone would dissipate in it. In the flow that was found, that power is the dissipation.
        They do not if its stress, which balances them, is under the yield stress. A large
        regularization can leave the matter open.
        """
        case, stress = self.frame.case, self.stress
        values = [face.condition.value for face in case.faces if face.condition.value is not None]
        is_driven = any(not is_constant(value) or np.any(np.array(value)) for value in values)
        if case.time or is_driven or any(body.is_driven for body in case.bodies):
            return None
        rates, power = norm(stress.strain), stress.dissipation()
        if not stress.yield_stress or power > stress.yield_stress * stress.integrate(rates):
            return False if stress.yield_stress else None
        overstress = np.maximum(norm(stress.value) - stress.yield_stress, 0)
        return True if stress.integrate(overstress * rates) <= _MARGIN * power else None

    def balances(self) -> Balances:
        equations, space = self.equations, self.space
        velocity = self.stress.at_points(equations.velocity.x.array.reshape(-1, space.components))
        mass, where = self._mass(velocity)
        momentum = self._momentum(velocity)
        return Balances(mass, momentum, where if mass > momentum else "")

    def _across(self, values: Array) -> float:
        """The mean of a flux over the fluid, times the area of a cut across it."""
        return self.stress.integrate(values) / self.frame.widths.max()

    @cached_property
    def _outflow(self) -> fem.Form:
        space = self.space
        speed = ufl.dot(space.in_plane(self.equations.velocity), ufl.FacetNormal(space.mesh))
        test = ufl.TestFunction(space.velocities)[0]
        return space.compile(speed * test * space.weight * ufl.ds(space.mesh, degree=6))

    def _mass(self, velocity: Array) -> tuple[float, str]:
        """The net flow through the boundaries of each connected component, and the worst place."""
        space, comm = self.space, self.comm
        outflow = space.assemble(self._outflow)[:, 0]
        labels = space.at_nodes(space.vertex_components)[: space.owned_nodes].astype(int)
        nets = np.abs(comm.allreduce(np.bincount(labels, outflow, space.component_count)))
        passing = max(comm.allreduce(np.abs(outflow).sum()) / 2, self._across(norm(velocity)))
        weights = np.abs(outflow) * (labels == nets.argmax())
        total, *moments = comm.allreduce(
            np.append(weights.sum(), weights @ space.nodes[: len(labels)])
        )
        place = self.frame.to_case(np.array(moments) / max(total, 1e-300))
        where = f"in the fluid around ({', '.join(f'{x:.3g}' for x in place)})"
        return float(nets.sum() / max(passing, 1e-9)), where

    def _momentum(self, velocity: Array) -> float:
        """The force that no boundary takes up, over the forces that the boundaries do.

        It is Newton's residual, and Re u div u: convection is not written in conservative form.
        """
        equations, stress, frame = self.equations, self.stress, self.frame
        reactions, is_free = equations.reactions(), equations.constraints.dirichlet == FREE
        divergence = stress.strain[..., : 3 if frame.is_axisymmetric else frame.dimension].sum(-1)
        convected = np.einsum("cq,cqi->i", divergence * stress.volumes, velocity) / 2**0.5
        lost = self.comm.allreduce((reactions * is_free).sum(0) + equations.reynolds * convected)
        fluxes = norm(stress.value) + equations.reynolds * norm(velocity) ** 2
        taken = self.comm.allreduce(norm(reactions * ~is_free).sum()) / 2
        along = lost[1:] if frame.is_axisymmetric else lost
        return float(np.linalg.norm(along) / max(taken, self._across(fluxes), 1e-9))
