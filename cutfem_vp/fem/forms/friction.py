"""What a slipping wall adds to the weak equations, with w the velocity relative to the wall.

    momentum: (wall stress(w), w of v) + (p, n . w of v),    mass: (q, n . w)

The velocity follows the wall at the nodes only. The terms in n . w take what passes between the
nodes out of the divergence, so that mass is conserved and a uniform pressure does no work.
"""

import numpy as np
from petsc4py import PETSc

from cutfem_vp.arrays import Array, norm
from cutfem_vp.fem.forms.constraints import Constraints
from cutfem_vp.fem.forms.matrices import apply, first_index, sparse
from cutfem_vp.fem.forms.motions import prescribed_motions, rigid_velocity
from cutfem_vp.fem.forms.primal_dual import PrimalDual

WALL_LAYER = 1e-2
"""The length that turns a small strain rate into a small slip speed, over the flow's length."""


class Friction(PrimalDual):
    """Its rate is the slip velocity, and its viscosity the wall stress over the slip speed."""

    def __init__(self, constraints: Constraints) -> None:
        assert constraints.slip_facets is not None
        self.constraints, self.facets = constraints, constraints.slip_facets
        self.frame, self.comm = constraints.frame, constraints.comm
        case, facets = self.frame.case, self.facets
        self.small_rate = case.scales.small_rate
        """The strain rate, in the case's units, that the thresholds are regularized by."""
        self._softening = 0.0
        self.strengths: Array | float = 1.0
        """In a mechanism: the fluid's yield stress at the points, over the typical one."""
        self.volumes, self.yield_stress = facets.areas, np.zeros_like(facets.areas)
        for number, slip in self.frame.slips.items():
            self.yield_stress[facets.numbers == number] = slip.yield_stress / case.scales.stress
        self.variable = np.zeros((*facets.areas.shape, constraints.space.components))
        self._rows = np.arange(self.variable.size).reshape(self.variable.shape)
        self._columns = first_index(self.comm, self._rows.size) + self._rows
        self._nodal = self._interpolation()
        self._slip = self._nodal @ constraints.velocity - self._carried()
        self._leak = self._normal_flow()
        self.divergence = self._leak @ self._slip
        """The term of mass, between the unknowns."""

    def _interpolation(self) -> PETSc.Mat:
        """The matrix from the velocity at the nodes to that at the points."""
        space, facets = self.constraints.space, self.facets
        nodes = space.velocities.dofmap.index_map.local_to_global(facets.nodes.ravel())
        columns = space.components * nodes.reshape(facets.nodes.shape)[:, None, None]
        columns = columns + np.arange(space.components)[:, None]
        shape = self._rows.size, self.constraints.dirichlet.size
        return sparse(self.comm, shape, self._rows[..., None], columns, facets.shapes[:, :, None])

    def _carried(self) -> PETSc.Mat:
        """The matrix from the unknowns to the velocity of the free bodies' walls."""
        fields = [self._rigid_field(mode).ravel() for mode in self.constraints.modes]
        fields_by_mode = np.reshape(fields, (len(fields), self._rows.size))
        modes, rows = np.nonzero(fields_by_mode)
        shape = self._rows.size, self.constraints.velocity.getLocalSize()[1]
        return sparse(self.comm, shape, rows, modes, fields_by_mode[modes, rows])

    def _normal_flow(self) -> PETSc.Mat:
        """The matrix from a velocity at the points to its outflow near each pressure unknown."""
        space, facets = self.constraints.space, self.facets
        vertices = space.cell_vertices[facets.cells]
        columns = space.pressures.dofmap.index_map.local_to_global(vertices.ravel())
        pushes = sparse(
            self.comm,
            (self._rows.size, space.owned_vertices),
            self._rows[..., : space.dimension, None],
            columns.reshape(vertices.shape)[:, None, None],
            (facets.areas[..., None] * facets.normals)[..., None] * facets.hats[:, :, None],
        )
        return (pushes @ self.constraints.pressure).transpose()

    def _rigid_field(self, motions: Array) -> Array:
        frame, facets, field = self.frame, self.facets, np.zeros_like(self.variable)
        for index, wall in enumerate(frame.case.walls):
            if motions[index].any() and (chosen := facets.numbers == index).any():
                places = frame.to_case(facets.points[chosen].reshape(-1, frame.dimension))
                velocity = rigid_velocity(frame, motions[index], wall.arms(places) / frame.length)
                field[chosen] = velocity.reshape(-1, *field.shape[1:])
        return field

    def wall_velocity(self, time: float) -> Array:
        """The prescribed velocity of the walls at the points, at a time in the case's units."""
        frame, facets = self.frame, self.facets
        field = self._rigid_field(prescribed_motions(frame))
        for side in frame.sides:
            if (chosen := facets.numbers == self.constraints.space.number(side)).any():
                points = facets.points[chosen].reshape(-1, frame.dimension)
                field[chosen] = frame.side_velocity(side, points, time).reshape(
                    -1, *field.shape[1:]
                )
        return field

    def prescribe(self, boundary_values: Array, wall_velocity: Array) -> None:
        self._given = apply(self._nodal, boundary_values) - wall_velocity.ravel()

    def evaluate(self, unknowns: Array) -> None:
        self.strain = (self._given + apply(self._slip, unknowns)).reshape(self.variable.shape)
        self._apply_law(norm(self.strain))

    def _apply_law(self, speeds: Array) -> None:
        scales, length = self.frame.case.scales, self.frame.case.flow_scales.length
        small = np.array([self.small_rate, self._softening * scales.rate])
        small_speed, softening = WALL_LAYER * length * small
        values = np.zeros((2, *speeds.shape))
        for number, slip in self.frame.slips.items():
            chosen = self.facets.numbers == number
            values[:, chosen] = slip.law(small_speed, softening)(scales.speed * speeds[chosen])
        values *= self.strengths * scales.speed / scales.stress
        self.viscosity, self.slope = values[0], values[1] * scales.speed

    def lost_power(self, factor: float) -> float:
        """What the dissipation would gain if the regularization were multiplied by a factor."""
        before, rate = self.dissipation(), self.small_rate
        self.small_rate *= factor
        self.soften(self._softening)
        after, self.small_rate = self.dissipation(), rate
        self.soften(self._softening)
        return abs(after - before)

    def soften(self, softening: float) -> None:
        self._softening = softening
        self._apply_law(norm(self.strain))

    def make_newtonian(self) -> None:
        self._apply_law(np.ones_like(self.volumes))
        self.slope = np.zeros_like(self.slope)

    def work(self, traction: Array) -> Array:
        """For each unknown, the work against a traction that the fluid puts on the walls."""
        return apply(self._slip, traction * self.volumes[..., None], transposed=True)

    def work_of_pressure(self, pressure: Array) -> Array:
        """The same for a pressure at the points."""
        normals = self.facets.normals @ np.eye(self.frame.dimension, self.variable.shape[-1])
        return self.work(pressure[..., None] * normals)

    def outflow(self) -> Array:
        """The flow through the walls near each pressure unknown."""
        return apply(self._leak, self.strain)

    def stiffness(self) -> PETSc.Mat:
        """The tangent between the unknowns, at the last linearization."""
        units = np.eye(self.variable.shape[-1])
        blocks = np.stack([self.tangent_times(unit) for unit in units], axis=-1)
        blocks *= self.volumes[..., None, None]
        rows, columns = self._rows[..., None], self._columns[..., None, :]
        return sparse(self.comm, (self._rows.size,) * 2, rows, columns, blocks).ptap(self._slip)
