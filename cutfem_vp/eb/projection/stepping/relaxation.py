"""Marching to a steady state in pseudo-time.

A step is the scheme's predictor, written for the change of the state. It takes the longest time
step that convection allows (an infinite one in creeping flow), and one multigrid cycle in place
of each solve. Whatever the step, the state stands still only where the steady equations hold.
"""

from math import ceil, inf, isfinite, sqrt

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.continuation import Continuation, Pace
from cutfem_vp.eb.projection.linear.anderson import Anderson
from cutfem_vp.eb.projection.linear.krylov import Breakdown, norm
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.stepping.flow_rates import FlowRates
from cutfem_vp.eb.projection.stepping.state import DRIVES, State
from cutfem_vp.eb.projection.stepping.timestep import convective_coefficient
from cutfem_vp.eb.vectors import add, assign, combine, dot, multiply

DEPTH = 10
DAMPING = 0.7
"""A single cycle may overshoot by half, and the explicit stress by as much again."""
STAGE_TOLERANCE = 0.05
STALL_STEPS = 2000
"""A march is given up if its residual has not halved in this many strides."""


class Relaxation:
    """`residual`^2 is the work that the unbalanced forces would do, over the flow's dissipation.

    That is the work until the flow has answered them, not in one step: short steps cannot fool it.
    """

    def __init__(
        self,
        operators: Operators,
        state: State,
        flow_rates: FlowRates,
        cfl: float,
        softening: float,
    ) -> None:
        """Continuation in the regularization starts from the strain rate `softening`."""
        self._operators, self._state, self._cfl = operators, state, cfl
        self._flow_rates, grid = flow_rates, operators.grid
        fluid, scales = grid.case.resolved_fluid, grid.case.scales
        least = (getattr(fluid, "regularization", None) or scales.small_rate) / scales.rate
        pace = Pace(sharpening=10.0, keeping_up=STAGE_TOLERANCE, negligible=1.0, least=0.3 * least)
        first = 0.0 if operators.stress.is_uniform else softening / scales.rate
        self._stages = Continuation(fluid, scales.rate, first, pace=pace)
        self.residual = self._best = inf
        self._step_of_best = state.step
        self.viscosity = operators.stress.allocate()
        self._convection = grid.cells.zeros(grid.dimension)
        self._unknowns = state.values[: DRIVES + (grid.dimension + 1) * grid.cells.size]
        self._changes, self._drift = np.zeros((2, len(self._unknowns)))
        self._change = self._changes[DRIVES:].reshape(grid.dimension + 1, -1)
        self._anderson = Anderson(grid.cells, len(self._unknowns), DEPTH)
        self._duct = _duct_radius(operators)
        self._volume = grid.volume * grid.fluid
        self._fraction = np.minimum(self._volume, 1.0)
        self._inertia = -1.0
        """Density over the pseudo-time step."""
        self._speed = 0.0
        self._stride = self._steps_waited = 0
        self._regularize()

    @property
    def softening(self) -> float:
        """The present stage of the continuation, as a strain rate in the case's units."""
        return self._stages.softening * self._operators.grid.case.scales.rate

    def is_steady(self, tolerance: float) -> bool:
        return self.residual < tolerance and not self.softening

    @property
    def has_stalled(self) -> bool:
        return self._state.step - self._step_of_best > STALL_STEPS * max(1, self._stride)

    def acceleration_on(self, cells: Array) -> Array:
        return -self._convection[:, cells]

    def advance(self) -> None:
        self._choose_step()
        energy = abs(self._update_velocity()) + self._update_pressure()
        self.residual = sqrt(energy / self._dissipation())
        if not isfinite(self.residual) or self.residual > 1e12:
            raise Breakdown("the flow grew without bound")
        if self.residual < self._best / 2:
            self._best, self._step_of_best = self.residual, self._state.step
        self._accelerate()
        self._state.step += 1
        if self._stages.advance(self.residual):
            self.residual = max(self.residual, STAGE_TOLERANCE)
            self._regularize()
        else:
            self._derive()

    def _regularize(self) -> None:
        operators = self._operators
        operators.stress.law = operators.grid.case.resolved_fluid.law(self.softening)
        self._anderson.restart()
        self._derive()

    def _derive(self) -> None:
        operators, velocity = self._operators, self._state.velocity
        self._flow_rates.apply_drives()
        operators.projection.use_pressure(self._state.pressure)
        operators.boundaries.fill(velocity)
        if operators.convection:
            operators.convection(self._convection, velocity)
        operators.stress(self.viscosity, velocity)

    def _choose_step(self) -> None:
        operators, grid, case = self._operators, self._operators.grid, self._operators.grid.case
        density, needed = case.fluid.density, 0.0
        if density:
            # Explicit convection is stable within its own limit, and also where viscosity damps it.
            rate = convective_coefficient(operators, self._state.velocity)
            self._speed = rate * grid.spacing.max()
            damped = density * self._speed**2 / case.scales.viscosity
            needed = DAMPING * density * min(rate / self._cfl, damped)
        if not needed <= self._inertia <= 2 * needed:
            self._inertia = 1.2 * needed
            self._anderson.restart()
        elif operators.stress.is_uniform:
            return

        projection, diffusion = operators.projection, operators.diffusion
        viscosity = operators.cell_viscosity(self.viscosity)
        projection.use_long_step(self._inertia / (density or 1), self._state.density, viscosity)
        sums = np.array([self._volume.sum(), dot(projection.compliance, self._fraction)])
        mean_viscosity = np.divide(*grid.cells.total(sums))
        # Iterates are worth combining once the flow has had time to answer the last combination.
        self._stride = ceil(sqrt(self._inertia * self._duct**2 / mean_viscosity) / 6)
        # A little mass anchors a flow that has no wall.
        anchor = 0.01 * mean_viscosity / np.max(case.upper - case.lower) ** 2
        assign(diffusion.mass, grid.volume, self._inertia + anchor)
        diffusion.use(self.viscosity)
        diffusion.prepare_multigrids(alone=True)

    def _update_velocity(self) -> float:
        """Returns the work of the unbalanced force on the change."""
        operators, state, grid = self._operators, self._state, self._operators.grid
        force, change = operators.scratch, self._change[:-1]
        multiply(force, self._convection, state.density)
        operators.add_pressure_and_body_forces(force, state.density)
        multiply(force, force, grid.volume)
        operators.add_viscous_force(force, state.velocity, self.viscosity)
        size = norm(grid.cells, force) or 1.0
        for component, values in enumerate(force):
            operators.diffusion.multigrid(component)(change[component], values, size)
        add(state.velocity, change, DAMPING)
        return grid.cells.total(dot(change, force)) * self._slowness()

    def _slowness(self) -> float:
        """How many steps the flow takes to answer a force, by viscosity or by convection."""
        case, duct = self._operators.grid.case, self._duct
        answer = case.scales.viscosity / duct**2 + case.fluid.density * self._speed / duct
        return 1 + self._inertia / answer

    def _update_pressure(self) -> float:
        """Viscosity resists short waves of pressure; inertia and a duct's drag resist long ones."""
        operators, state, grid = self._operators, self._state, self._operators.grid
        projection, change = operators.projection, self._change[-1]
        projection.measure_excess(state.velocity, state.pressure, operators.scratch)
        size = norm(grid.cells, projection.excess) or 1.0
        projection.poisson.cycle(projection.potential, projection.excess, size)
        projection.viscous_pressure(change)
        drag = grid.case.scales.viscosity / self._duct**2
        combine(change, -DAMPING, change, -(self._inertia + drag), projection.potential)
        work = abs(grid.cells.total(dot(change, projection.excess)))
        steps, on_rates = self._flow_rates.relax(change, self._inertia + drag)
        # A drive is weighed as the speed that it adds, in all of a rank's share of the cells.
        weight = sqrt(grid.counts.prod() / grid.comm.size) / (self._inertia + drag)
        self._changes[: len(steps)] = weight * steps
        add(state.pressure, change)
        if self._inertia:
            operators.nodal.lattice.fill(change)
            operators.nodal.gradient(operators.scratch, change)
            for axis in np.flatnonzero(steps[: grid.dimension]):
                operators.scratch[axis] -= steps[axis]
            multiply(operators.scratch, operators.scratch, projection.sigma)
            multiply(operators.scratch, operators.scratch, grid.fluid)
            add(state.velocity, operators.scratch, -1.0)
            multiply(change, change, projection.poisson.active)
        return work + on_rates

    def _accelerate(self) -> None:
        grid, pressure = self._operators.grid, self._change[-1]
        # The change of pressure is weighed as the velocity that it would drive across a cell.
        multiply(pressure, pressure, self._operators.projection.compliance, grid.spacing.min())
        grid.cells.rescale(pressure, 1 - grid.dimension)
        keep = 1.0 if self._steps_waited else 0.0
        combine(self._drift, keep, self._drift, 1 / grid.case.scales.speed, self._changes)
        self._steps_waited += 1
        if self._steps_waited >= max(self._stride, self._anderson.patience):
            self._anderson(self._unknowns, self._drift)
            self._steps_waited = 0

    def _dissipation(self) -> float:
        """Viscosity x |grad u|^2, summed; at least that of a flow too slow to matter."""
        grid, scales = self._operators.grid, self._operators.grid.case.scales
        rise, total = grid.work[0], 0.0
        for values in self._state.velocity:
            for conductance, stride in zip(self.viscosity.conductance, grid.strides, strict=True):
                combine(rise[stride:], 1.0, values[stride:], -1.0, values[:-stride])
                multiply(rise, rise, grid.fluid)
                multiply(rise, rise, rise)
                total += dot(rise, conductance)
        return max(
            grid.cells.total(total), 1e-12 * scales.stress * scales.rate * grid.counts.prod()
        )


def _duct_radius(operators: Operators) -> float:
    """The greatest distance from the fluid to a wall or to a face that it sticks to."""
    case = operators.grid.case
    points = case.samples()
    distance = case.distance(points)
    for face in case.faces:
        if all(face.held):
            distance = np.minimum(distance, np.abs(points[:, face.axis] - face.position))
    return float(
        np.clip(distance.max(), operators.grid.spacing.max(), np.max(case.upper - case.lower))
    )
