"""One time step: the paper's Algorithms 1 and 2.

Convection takes Heun's two stages. The other forces, S = (div stress - grad p + f) / density, act
at the new time with a weight theta, and the rest is their mean over the step before:

    (u^{m+1} - u^m) / dt = C + theta S^{m+1} + (1 - theta) S^{m-1/2}

The paper's rule is theta = 1, backward Euler. The second-order rule interpolates S to the middle
of the step. It is BDF2 for these forces, so L-stable, and leaves Heun's convective limit as it is.
"""

from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.measures.budget import Budget
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.operators.stress import Viscosity
from cutfem_vp.eb.projection.stepping.flow_rates import FlowRates
from cutfem_vp.eb.projection.stepping.lag import ViscosityLag
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.eb.vectors import add, assign, combine, multiply
from cutfem_vp.results.loads import Balances

TREND = 0.98
"""Extrapolating by the whole trend would leave a stiff plug's oscillations undamped."""


@dataclass(frozen=True, eq=False)
class Derived:
    convection: Array
    """C, and in a last row the rate of change of density."""
    viscosity: Viscosity
    """eta and V."""
    inflow: Array
    """The tally of the momentum and mass that convection brings in."""


class Scheme:
    def __init__(
        self,
        operators: Operators,
        state: State,
        budget: Budget,
        flow_rates: FlowRates,
        tolerance: float,
        *,
        second_order: bool,
        extrapolates: bool,
    ) -> None:
        self.operators, self.state, self._budget = operators, state, budget
        self._flow_rates = flow_rates
        self._tolerance, self._second_order = tolerance, second_order
        self._extrapolates = extrapolates and not operators.stress.is_uniform
        grid, stress = operators.grid, operators.stress
        self.old = State.zeros(grid.cells)
        rows = grid.dimension + self.operators.density_varies
        inflows = np.zeros((2, 2, grid.dimension + 1))
        self.derived = Derived(grid.cells.zeros(rows), stress.allocate(), inflows[0])
        # Only the paper's rule averages the viscosity, and so needs both values.
        self._averages = not (second_order or stress.is_uniform)
        viscosity = stress.allocate() if self._averages else self.derived.viscosity
        self._predicted = Derived(grid.cells.zeros(rows), viscosity, inflows[1])
        self._predicted_velocity = self._predicted.convection[: grid.dimension]
        self._density = grid.cells.zeros() if self.operators.density_varies else state.density
        # Where the viscosity jumps, the whole of the rotational term would overshoot.
        self._rotational = second_order * (1.0 if stress.is_uniform else 0.5)
        self._lag = ViscosityLag(operators) if self._extrapolates else None
        self._theta = 1.0
        self._prepared_for = self._damped_for = 0.0

    def advance(self, dt: float) -> None:
        """`derived` belongs to the state, before and after."""
        state, derived = self.state, self.derived
        self.old.copy_from(state)
        self._apply_boundary_conditions(dt)
        if self._extrapolates and state.dt:
            self._extrapolate_viscosity(dt)

        self._stage(dt, derived)  # predictor

        self.derive(self._predicted)
        self._average(derived, self._predicted)
        self._stage(dt, derived)  # corrector

        combine(state.acceleration, 1 / dt, state.velocity, -1 / dt, self.old.velocity)
        add(state.acceleration, derived.convection[: len(state.velocity)], -1.0)
        state.time, state.step, state.dt = state.time + dt, state.step + 1, dt
        if self._lag:
            self._lag.keep(derived.viscosity)
        self.derive(derived)

    def _stage(self, dt: float, derived: Derived) -> None:
        self._update_density(dt, derived)
        self._update_velocity(dt, derived)
        self._nodal_projection(dt, derived)

    def derive(self, out: Derived) -> None:
        """The derived quantities of the present state."""
        operators, state = self.operators, self.state
        assert operators.convection is not None
        operators.boundaries.fill(state.velocity)
        operators.convection(out.convection, state.velocity)
        if self.operators.density_varies:
            operators.convection.transport(out.convection[-1], state.density)
        out.inflow[:] = self._budget.convected(state)
        operators.stress(out.viscosity, state.velocity)

    def iterate_initial_pressure(self, dt: float, count: int) -> None:
        """Take the predictor again and again, and keep only its pressure and drives."""
        state = self.state
        self.old.copy_from(state)
        self._apply_boundary_conditions(dt)
        for _ in range(count):
            self._stage(dt, self.derived)
        assign(self.old.pressure, state.pressure)
        self.old.drives[:] = state.drives
        state.copy_from(self.old)
        self.operators.boundaries.move_to(state.time)
        self.operators.boundaries.fill(state.velocity)

    def acceleration_on(self, cells: Array) -> Array:
        """Du/Dt at the time to which the pressure belongs."""
        mean, before = self.state.acceleration[:, cells], self.old.acceleration[:, cells]
        return (mean - (1 - self._theta) * before) / self._theta

    def local_errors(self) -> list[Array]:
        """Estimates of the error that the last second-order step added to the velocity.

        The first is its difference from backward Euler's. A viscosity that varies lags a stage
        behind the velocity, and the second is what that stage still changed. The third is what the
        lag still holds back, which in a plug that is about to yield is far more.
        """
        state, truncation, lag = self.state, self.operators.scratch, self._predicted_velocity
        if not self.old.dt:
            return []
        weight = state.dt * (1 - self._theta) / self._theta
        combine(truncation, weight, state.acceleration, -weight, self.old.acceleration)
        if self.operators.stress.is_uniform:
            return [truncation]
        add(lag, state.velocity, -1.0)
        if self._lag is None:
            return [truncation, lag]
        return [truncation, lag, self._lag.withheld(self.derived.viscosity, state)]

    def balances(self) -> Balances:
        """The last step's budgets: what its boundaries supplied, against what the fluid stored."""
        state, old, budget, theta = self.state, self.old, self._budget, self._theta
        field, stored = self.operators.scratch, np.array([[-1.0], [1.0]]) / state.dt
        momentum = self._inflow[:, :-1] + theta * (
            self._stresses + budget.body_force(self._density)
        )
        multiply(field, old.acceleration, self._density, 1 - theta)
        momentum += budget.within(field)
        field[:] = state.density * state.velocity - old.density * old.velocity
        momentum += stored * budget.within(field)
        if not self.operators.density_varies:
            return budget.close(state, momentum)
        gained = stored[:, 0] * budget.within(state.density - old.density)
        return budget.close(state, momentum, self._inflow[:, -1] + gained)

    def _extrapolate_viscosity(self, dt: float) -> None:
        """Give the predictor eta and V from where the velocity is heading.

        Those of the old velocity would drag on a plug that turns, and be first order in time.
        """
        state, derived = self.state, self.derived
        add(state.velocity, state.acceleration, TREND * dt)
        add(state.velocity, derived.convection[: len(state.velocity)], TREND * dt)
        self.operators.boundaries.fill(state.velocity)
        self.operators.stress(derived.viscosity, state.velocity)

    def _apply_boundary_conditions(self, dt: float) -> None:
        state = self.state
        self._theta = (
            (state.dt + dt) / (state.dt + 2 * dt) if self._second_order and state.dt else 1.0
        )
        self.operators.boundaries.move_to(state.time + dt)
        self.operators.forcing.move_to(state.time + (dt if self._second_order else dt / 2))
        self._flow_rates.move_to(state.time + dt)

    def _average(self, derived: Derived, predicted: Derived) -> None:
        combine(derived.convection, 0.5, derived.convection, 0.5, predicted.convection)
        self._inflow = (derived.inflow + predicted.inflow) / 2
        if self._averages:
            derived.viscosity.average_with(predicted.viscosity)
        # The predicted convection is spent, and its array keeps the predicted velocity instead.
        assign(self._predicted_velocity, self.state.velocity)

    def _update_density(self, dt: float, derived: Derived) -> None:
        if self.operators.density_varies:
            old, new = self.old.density, self.state.density
            combine(new, 1.0, old, dt, derived.convection[-1])
            self.operators.boundaries.fill_density(new)
            weight = 1.0 if self._second_order else 0.5
            combine(self._density, 1 - weight, old, weight, new)
            self.operators.projection.use_density(self._density)
            self._flow_rates.use_density()

    def _update_velocity(self, dt: float, derived: Derived) -> None:
        """Solve (density - dt div(eta grad)) u = psi, divided through by dt."""
        operators, old, theta = self.operators, self.old, self._theta
        grid, diffusion, psi = operators.grid, operators.diffusion, operators.scratch
        combine(psi, 1 / (theta * dt), old.velocity, 1 / theta, derived.convection[: len(psi)])
        if theta < 1:
            add(psi, old.acceleration, (1 - theta) / theta)
        multiply(psi, psi, self._density)
        operators.add_pressure_and_body_forces(psi, self._density)
        multiply(psi, psi, grid.volume)
        if not operators.stress.is_uniform:
            add(psi, derived.viscosity.explicit)
        multiply(psi, psi, grid.fluid)

        multiply(diffusion.mass, grid.volume, self._density, 1 / (theta * dt))
        diffusion.use(derived.viscosity)
        if self._coefficients_vary or abs(self._prepared_for / (theta * dt) - 1) > 0.05:
            diffusion.prepare_multigrids()
            self._prepared_for = theta * dt
        diffusion.solve(self.state.velocity, psi, self._tolerance)
        self._stresses = self._budget.viscous(self.state.velocity, derived.viscosity)
        self._stresses += self._budget.pressure(self.state.pressure, self._budget.ambient)

    def _nodal_projection(self, dt: float, derived: Derived) -> None:
        operators, state, step = self.operators, self.state, self._theta * dt
        if self._coefficients_vary or step != self._damped_for:
            if self._second_order:
                viscosity, least = operators.cell_viscosity(derived.viscosity), None
                if not operators.stress.is_uniform:
                    # One stiff face rules a cell's mean viscosity, but the fluid gives way at the
                    # soft ones. A viscous pressure beyond what those resist grows without bound.
                    least = operators.cell_fluidity(derived.viscosity)
                    least *= self._rotational
                operators.projection.use_long_step(1 / step, self._density, viscosity, least)
            else:
                operators.projection.use_step(step)
            self._damped_for = step
        operators.projection(
            step, state.velocity, state.pressure, operators.scratch, rotational=self._rotational
        )
        self._flow_rates.impose(step)
        self._stresses += self._budget.pressure(operators.projection.potential) / step

    @property
    def _coefficients_vary(self) -> bool:
        return self.operators.density_varies or not self.operators.stress.is_uniform
