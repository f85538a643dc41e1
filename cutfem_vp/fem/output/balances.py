"""What a solution fails to conserve, and its dissipation, energy and yielded fraction."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from cutfem_vp.arrays import Array, norm
from cutfem_vp.fem.forms.constraints import FREE
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.motions import force_unit
from cutfem_vp.results.loads import Balances
from cutfem_vp.results.measures.yielding import choose_delta


class Budget:
    def __init__(self, equations: Equations) -> None:
        self.equations, self.space, self.stress = equations, equations.space, equations.stress
        self.frame, self.comm = equations.frame, equations.comm

    def dissipations(self) -> tuple[float, float]:
        """In the whole box and the case's units: all of it, and the yield stresses' part."""
        unit = force_unit(self.frame) * self.frame.case.scales.speed * self.frame.copies
        return self.equations.dissipation() * unit, self.equations.plastic_dissipation() * unit

    def _velocity(self) -> Array:
        """At the quadrature points."""
        nodal = self.equations.velocity.x.array
        return self.stress.at_points(nodal.reshape(-1, self.space.components))

    def kinetic_energy(self) -> float:
        frame, case = self.frame, self.frame.case
        unit = case.fluid.density * case.scales.speed**2 * frame.length**case.dimension
        return self.stress.integrate(norm(self._velocity()) ** 2) / 2 * unit * frame.copies

    def yielded_fraction(self) -> float:
        """Of the fluid's volume, by the rule of `Result.yielded_region`."""
        stress = self.stress
        yielded = norm(stress.value) >= (1 + choose_delta(self.frame.case)) * stress.yield_stress
        return stress.integrate(yielded) / stress.integrate(np.ones(1))

    def yielded_volume(self) -> float:
        frame, volume = self.frame, self.stress.integrate(np.ones(1))
        return self.yielded_fraction() * volume * frame.copies * frame.length**frame.case.dimension

    def dissipation_slope(self) -> Array:
        """The fluid's whole dissipation per velocity of each own node."""
        equations = self.equations
        unit = force_unit(self.frame) * self.frame.case.scales.speed * self.frame.copies
        return unit * (
            equations.viscous_forces() + equations.transposed_times(equations.nodal_velocity)[0]
        )

    def balances(self) -> Balances:
        velocity = self._velocity()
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
        is_free[self.space.on_boundary[list(frame.slips), : len(is_free)].any(axis=0)] = False
        divergence = stress.strain[..., : 3 if frame.is_axisymmetric else frame.dimension].sum(-1)
        convected = np.einsum("cq,cqi->i", divergence * stress.volumes, velocity) / 2**0.5
        lost = self.comm.allreduce((reactions * is_free).sum(0) + equations.reynolds * convected)
        fluxes = norm(stress.value) + equations.reynolds * norm(velocity) ** 2
        taken = self.comm.allreduce(norm(reactions * ~is_free).sum()) / 2
        along = lost[1:] if frame.is_axisymmetric else lost
        return float(np.linalg.norm(along) / max(taken, self._across(fluxes), 1e-9))
