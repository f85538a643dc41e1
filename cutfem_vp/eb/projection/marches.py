"""The two kinds of run, in time and to a steady state, as steps that one loop can take."""

from math import inf, prod, sqrt
from typing import Protocol

import numpy as np

from cutfem_vp.eb.projection.io.records import Records
from cutfem_vp.eb.projection.linear.krylov import Breakdown, norm
from cutfem_vp.eb.projection.measures.loads import Loads
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.options import Options
from cutfem_vp.eb.projection.scheme import Scheme
from cutfem_vp.eb.projection.stepping.relaxation import Relaxation
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.eb.projection.stepping.timestep import (
    StepRule,
    convective_coefficient,
    crossing_rates,
    land_on,
)
from cutfem_vp.eb.vectors import combine, multiply
from cutfem_vp.job import Progress

RUNAWAY, RUNAWAY_STEPS = 30.0, 10
"""A flow that gains this factor within this many steps, and on its scale, has blown up."""


class March(Protocol):
    def step(self) -> None:
        """Take one step, and record it. It may raise `Breakdown`."""

    def recover(self, breakdown: Breakdown) -> str:
        """Go back to the last good state, and say what happened."""

    def outcome(self) -> tuple[bool, str] | None:
        """Once the run is over: whether it has converged, and why not."""

    def progress(self, elapsed: float) -> Progress: ...


class TimeMarch:
    def __init__(
        self, operators: Operators, state: State, options: Options, records: Records
    ) -> None:
        self._operators, self._state = operators, state
        self._options, self._records = options, records
        case = operators.grid.case
        assert case.time is not None
        self._schedule = case.time
        long_steps = operators.stress.is_uniform or case.time.step is not None
        rule = options.viscous_rule or ("second-order" if long_steps else "paper")
        records.settings["viscous_rule"] = rule
        self._rule = StepRule(operators, options.cfl, viscous_limit=rule == "paper")
        self._scheme = Scheme(operators, state, options.tolerance, second_order=rule != "paper")
        self._loads = Loads(operators)
        self._unsteadiness = inf
        self._rates: list[float] = []
        self._settle()
        if state.step == 0:
            self._scheme.iterate_initial_pressure(self._next_dt(), options.initial_iterations)
        self._measure_loads()

    def _settle(self) -> None:
        """Bring all that depends on the state into line with it."""
        self._operators.boundaries.move_to(self._state.time)
        self._operators.forcing.move_to(self._state.time)
        self._operators.projection.use_pressure(self._state.pressure)
        self._scheme.derive(self._scheme.derived)
        self._rates = [convective_coefficient(self._operators, self._state.velocity)]
        self._measure_flow()

    def _measure_flow(self) -> None:
        grid = self._operators.grid
        self._least_density = grid.case.fluid.density
        if self._operators.density_varies:
            least = np.min(self._state.density, where=grid.fluid, initial=inf)
            self._least_density = -grid.cells.greatest(-float(least))

    def _measure_loads(self) -> None:
        viscosity = self._scheme.derived.viscosity
        self._records.bodies = self._loads(self._state, viscosity, self._scheme.acceleration_on)

    def _next_dt(self) -> float:
        state = self._state
        dt = self._schedule.step or self._rule(self._rates[-1], self._least_density, state.dt)
        stops = [callback.next_time(state.time) for callback in self._options.callbacks]
        stop = min(stops, default=inf)
        if stop > self._schedule.end * (1 - 1e-9):
            stop = self._schedule.end
        return float(land_on(stop - state.time, dt))

    def step(self) -> None:
        grid, state = self._operators.grid, self._state
        self._dt = self._next_dt()
        self._scheme.advance(self._dt)
        if abs(state.time / self._schedule.end - 1) < 1e-9:
            state.time = self._schedule.end
        rate = convective_coefficient(self._operators, state.velocity)
        self._measure_flow()
        if not self._least_density > 0:
            raise Breakdown("the density is no longer positive")
        earlier = max(self._rates[0], grid.case.scales.speed / grid.spacing.min())
        if not rate < RUNAWAY * earlier:
            raise Breakdown("the velocity is growing without bound")
        self._rates = [*self._rates[-RUNAWAY_STEPS:], rate]
        self._measure_loads()
        self._records.add_row(time=state.time, dt=self._dt, courant=rate * self._dt)
        if self._options.until_steady:
            self._unsteadiness = self._force_imbalance()

    def _force_imbalance(self) -> float:
        """Density x du/dt against the viscous force: a rate, so short steps cannot fool it."""
        operators, state, grid = self._operators, self._state, self._operators.grid
        change, scales = operators.scratch, grid.case.scales
        combine(change, 1 / state.dt, state.velocity, -1 / state.dt, self._scheme.old.velocity)
        for factor in state.density, grid.volume, grid.fluid:
            multiply(change, change, factor)
        viscous = (scales.stress + grid.case.fluid.yield_limit) / scales.length
        return norm(grid.cells, change) / (viscous * sqrt(prod(grid.counts)))

    def recover(self, breakdown: Breakdown) -> str:
        operators, state, old = self._operators, self._state, self._scheme.old
        grid = operators.grid
        failed = old.time + self._dt
        if not self._least_density > 0:
            signal = np.where(grid.fluid, -state.density, -inf)
            cause = "a jump in density is too sharp for the grid there; smooth it, or lower cfl"
        else:
            is_finite = np.isfinite(norm(grid.cells, state.velocity))
            signal = crossing_rates(operators, (state if is_finite else old).velocity)
            cause = self._likely_cause()
        cell = np.nanargmax(signal, keepdims=True)
        _, place = max(grid.comm.allgather((signal[cell[0]], grid.centers(cell)[0].tolist())))
        state.copy_from(old)
        operators.boundaries.move_to(state.time)
        where = ", ".join(f"{each:.4g}" for each in place)
        return (
            f"{breakdown} at time {failed:.6g}, near ({where}). Likely cause: {cause}. "
            f"The result holds the last good state, at time {state.time:.6g}"
        )

    def _likely_cause(self) -> str:
        courant = self._rates[0] * self._dt
        if self._schedule.step and max(self._rates) * self._dt > 1:
            shorter = self._options.cfl / max(self._rates[0], 1 / self._schedule.step)
            return (
                f"time.step is beyond the convective limit (Courant number {courant:.3g}); "
                f"make it {shorter:.2g} or less, or leave it out"
            )
        return "a formula that is not finite, or a feature that the grid misses; check, or raise n"

    def outcome(self) -> tuple[bool, str] | None:
        state, schedule = self._state, self._schedule
        if state.time >= schedule.end * (1 - 1e-9):
            if self._options.until_steady and self._unsteadiness > self._options.steady_tolerance:
                return False, "the flow is not yet steady at time.end; raise it"
            return True, ""
        if self._unsteadiness <= self._options.steady_tolerance:
            return True, ""
        if schedule.max_steps is not None and state.step >= schedule.max_steps:
            stopped = f"time.max_steps ended the run at time {state.time:.6g} of {schedule.end:.6g}"
            self._records.warnings.append(stopped)
            return not self._options.until_steady, stopped if self._options.until_steady else ""
        return None

    def progress(self, elapsed: float) -> Progress:
        state, schedule, taken = self._state, self._schedule, len(self._records.step_seconds)
        steps_left = (schedule.end - state.time) / state.dt
        steps_left = max(0, min(steps_left, (schedule.max_steps or inf) - state.step))
        return Progress(
            "time step",
            step=state.step,
            residual=self._unsteadiness if self._options.until_steady else None,
            drag_coefficient=self._records.drag_coefficient,
            time=state.time,
            seconds_left=steps_left * elapsed / taken,
        )


class SteadyMarch:
    def __init__(
        self,
        operators: Operators,
        state: State,
        options: Options,
        records: Records,
        softening: float,
    ) -> None:
        self._state, self._options, self._records = state, options, records
        self._relaxation = Relaxation(operators, state, options.cfl, softening)
        self._loads = Loads(operators)
        self._last_step = state.step + options.max_iterations
        self._measure()

    def _measure(self) -> None:
        relaxation = self._relaxation
        self._records.bodies = self._loads(
            self._state, relaxation.viscosity, relaxation.acceleration_on
        )
        self._records.notes["softening"] = relaxation.softening

    def step(self) -> None:
        self._relaxation.advance()
        self._measure()
        self._records.add_row(residual=self._relaxation.residual)

    def recover(self, breakdown: Breakdown) -> str:
        return (
            f"{breakdown} after {self._state.step} steps toward a steady state. There may be none "
            "at this Reynolds number: add [time] to follow the flow, or raise n"
        )

    def outcome(self) -> tuple[bool, str] | None:
        relaxation, options = self._relaxation, self._options
        if relaxation.is_steady(options.steady_tolerance):
            return True, ""
        if relaxation.has_stalled:
            return False, (
                f"the residual has stalled near {relaxation.residual:.2g}; change n, raise "
                "solvers.projection.steady_tolerance, or use the solver 'steady'"
            )
        if self._state.step >= self._last_step:
            return False, (
                f"the residual is {relaxation.residual:.2g} after {self._state.step} steps; raise "
                "solvers.projection.max_iterations, or use the solver 'steady'"
            )
        return None

    def progress(self, elapsed: float) -> Progress:
        return Progress(
            "pseudo-time step",
            step=self._state.step,
            residual=self._relaxation.residual,
            drag_coefficient=self._records.drag_coefficient,
        )
