"""Force and torque on each body, by a surface integral and by a momentum balance."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter

from cutfem_vp.arrays import Array, in_space
from cutfem_vp.cases.body import Body
from cutfem_vp.eb.projection.measures.carried import gradient_pushes
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.operators.stress import Viscosity
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.results.loads import BodyResult, unfold_loads

CONTROL_LAYERS = 3


def power(body: Body, force: Array, torque: Array) -> float:
    """The rate at which a body works on the fluid that loads it so."""
    return 0.0 - float(force @ body.translation + torque @ body.spin)


class Loads:
    """A body's control volume is the fluid that is nearest to it and within a few cells."""

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        grid, walls = operators.grid, operators.grid.walls
        near = grid.cells.zeros()
        near[walls.cells] = 1
        for _ in range(CONTROL_LAYERS if grid.case.bodies else 0):
            grid.cells.exchange(near)
            near = maximum_filter(grid.cells.block(near), 3, mode="constant").ravel()
        self._cells = np.flatnonzero((near > 0) & grid.fluid)
        points = grid.fluid_centroids(self._cells)
        self._body = grid.nearest_body(points)
        self._body[np.searchsorted(self._cells, walls.cells)] = walls.body
        self._arms = self._arms_of(points, self._body)
        self._wall_arms = self._arms_of(walls.points, walls.body)
        self._gradient_pushes = None if grid.case.fluid.flow_rate is None else gradient_pushes(grid)

    def _arms_of(self, points: Array, body: Array) -> Array:
        arms = np.zeros_like(points)
        for index in np.unique(body):
            arms[body == index] = self._operators.grid.case.walls[index].arms(points[body == index])
        return in_space(arms)

    def _sum(self, forces: Array, body: Array, arms: Array) -> Array:
        """[force or moment, body, axis]."""
        count, forces = len(self._operators.grid.case.bodies), in_space(forces)
        columns = np.hstack([forces, np.cross(arms, forces)]).T
        sums = np.array([np.bincount(body, column, count) for column in columns])
        return sums.reshape(2, 3, count).transpose(0, 2, 1)

    def __call__(
        self, state: State, viscosity: Viscosity, acceleration_on: Callable[[Array], Array]
    ) -> dict[str, BodyResult]:
        operators, cells = self._operators, self._cells
        grid, case, walls = operators.grid, operators.grid.case, operators.grid.walls
        if not case.bodies:
            return {}
        pushes = operators.nodal.wall_push(state.pressure)
        if self._gradient_pushes is not None:
            pushes += np.tensordot(operators.forcing.found, self._gradient_pushes, 1)
        tractions = walls.area[:, None] * operators.stress.wall_traction(viscosity, state.velocity)

        # The stress on the control volume's outer faces is its net force on the cells within, less
        # what the wall gives them. So the balance is the surface integral plus this remainder.
        operators.scratch[:] = 0.0
        operators.add_viscous_force(operators.scratch, state.velocity, viscosity)
        remainder = operators.scratch[:, cells] + grid.volume[cells] * (
            operators.forcing.on_cells(cells, state.density)
            - operators.projection.pressure_gradient[:, cells]
            - state.density[cells] * acceleration_on(cells)
        )

        parts = [self._sum(each, walls.body, self._wall_arms) for each in (pushes, tractions)]
        parts.append(sum(parts) + self._sum(remainder.T, self._body, self._arms))
        totals = grid.cells.total(np.array(parts)) * grid.spacing.prod()
        pressure, viscous, balance = (
            unfold_loads(case, grid.region.mirrors, forces[:, : grid.dimension], torques)
            for forces, torques in totals
        )
        return {
            body.name: BodyResult(
                balance[0][i],
                balance[1][i],
                pressure_force=pressure[0][i],
                viscous_force=viscous[0][i],
                power=power(body, balance[0][i], balance[1][i]),
            )
            for i, body in enumerate(case.bodies)
        }
