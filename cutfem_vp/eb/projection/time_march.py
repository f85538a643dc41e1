"""A run in time, as steps that the loop of `run.py` can take."""

from math import ceil, inf, prod, sqrt

import numpy as np

from cutfem_vp.eb.projection.io.records import Records
from cutfem_vp.eb.projection.linear.krylov import Breakdown, norm
from cutfem_vp.eb.projection.measures.budget import Budget
from cutfem_vp.eb.projection.measures.loads import Loads
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.options import Options
from cutfem_vp.eb.projection.scheme import Scheme
from cutfem_vp.eb.projection.stepping import initial
from cutfem_vp.eb.projection.stepping.error_control import ErrorControl
from cutfem_vp.eb.projection.stepping.flow_rates import FlowRates
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.eb.projection.stepping.timestep import (
    StepRule,
    convective_coefficient,
    crossing_rates,
    land_on,
)
from cutfem_vp.eb.vectors import combine, multiply
from cutfem_vp.job import Progress
from cutfem_vp.timeline.drives import Drives

RUNAWAY, RUNAWAY_STEPS = 30.0, 10
"""A flow that gains this factor within this many steps, and on its scale, has blown up."""
RUNAWAY_COURANT = 0.01
"""Below this Courant number it has only started from rest, faster than its scale foretold."""


class TimeMarch:
    def __init__(
        self, operators: Operators, state: State, options: Options, records: Records, drives: Drives
    ) -> None:
        self._operators, self._state = operators, state
        self._options, self._records, self._drives = options, records, drives
        case = operators.grid.case
        assert case.time is not None
        self._schedule = case.time
        rule = records.settings["viscous_rule"] = options.viscous_rule or "second-order"
        self._rule = StepRule(operators, options.cfl, case.sample_times + drives.telling_times)
        is_controlled = rule != "paper" and case.time.step is None
        operators.boundaries.move_to(state.time)
        self._flow_rates = FlowRates(operators, state, records.faces.flows)
        if not state.dt:
            self._flow_rates.impose()
        self._scheme = Scheme(
            operators,
            state,
            Budget(operators, records.faces),
            self._flow_rates,
            options.tolerance,
            second_order=rule != "paper",
            extrapolates=is_controlled,
        )
        self._loads = Loads(operators)
        self._unsteadiness = inf
        self._settle()
        self._rates = [convective_coefficient(operators, state.velocity)]
        self._control = None
        if is_controlled:
            tolerance, notes = options.step_tolerance, records.notes
            longest = notes.get("next_step", state.dt) if state.dt else 0.0
            self._control = ErrorControl(operators.grid, tolerance, notes["speed"], longest)
        if not (state.dt or self._pass_jump()):
            self._scheme.iterate_initial_pressure(self._next_dt(), options.initial_iterations)
        self._measure_loads()
        if state.dt:
            records.recall_loads()

    def _pass_jump(self) -> bool:
        """If a drive jumps now, start afresh beyond it, as at time zero."""
        operators, state = self._operators, self._state
        if (after := self._drives.after_jump(state.time)) is None:
            return False
        state.time, state.dt, state.acceleration[:] = after, 0.0, 0.0
        operators.boundaries.move_to(after)
        self._flow_rates.move_to(after)
        initial.project(operators, state)
        self._flow_rates.impose()
        self._settle()
        self._rates = [convective_coefficient(operators, state.velocity)]
        if self._control:
            self._control.longest = 0.0
        self._scheme.iterate_initial_pressure(self._next_dt(), self._options.initial_iterations)
        return True

    def _settle(self) -> None:
        """Bring all that depends on the state into line with it."""
        self._operators.boundaries.move_to(self._state.time)
        self._operators.forcing.move_to(self._state.time)
        self._flow_rates.apply_drives()
        self._operators.projection.use_pressure(self._state.pressure)
        self._scheme.derive(self._scheme.derived)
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

    def _limit(self, *, viscous: bool) -> float:
        return self._rule(self._rates[-1], self._least_density, self._state.dt, viscous=viscous)

    def _next_dt(self) -> float:
        time, end = self._state.time, self._schedule.end
        stop = min((callback.next_time(time) for callback in self._options.callbacks), default=inf)
        stop = end if stop > end * (1 - 1e-9) else stop
        remaining = min(stop, self._drives.next_jump(time)) - time
        if self._control is None:
            dt = self._schedule.step or self._drives.limit(time, self._limit(viscous=True))
            return float(land_on(remaining, dt))
        # The paper's step resolves all that the grid can hold, so no estimate asks for less.
        dt = min(max(self._control.longest, self._limit(viscous=True)), self._limit(viscous=False))
        dt = self._drives.limit(time, min(dt, remaining))
        if self._drives.vary and not self._state.dt:  # a first step is backward Euler
            dt /= 4
        return float(remaining / ceil(remaining / dt * (1 - 1e-9)))

    def _advance(self) -> float:
        """Take a step, again and shorter until its error is small. Returns the new C_C."""
        operators, scheme, control = self._operators, self._scheme, self._control
        while True:
            self._dt = self._next_dt()
            can_shorten = control and self._dt > 1.01 * self._limit(viscous=True)
            scheme.advance(self._dt)
            rate = convective_coefficient(operators, self._state.velocity)
            if control is None:
                return rate
            speed = rate * operators.grid.spacing.min()
            if control.accepts(self._dt, scheme.local_errors(), speed) or not can_shorten:
                self._records.notes["next_step"] = control.longest
                return rate
            self._records.rejected_steps += 1
            self._state.copy_from(scheme.old)
            self._settle()

    def step(self) -> None:
        grid, state = self._operators.grid, self._state
        self._pass_jump()
        rate = self._advance()
        if abs(state.time / self._schedule.end - 1) < 1e-9:
            state.time = self._schedule.end
        self._measure_flow()
        if not self._least_density > 0:
            raise Breakdown("the density is no longer positive")
        # A pulse may be far stronger than the scales foretold.
        pushed = self._dt * self._operators.forcing.peak_force / self._least_density
        speed = max(grid.case.scales.speed, grid.cells.greatest(pushed))
        earlier = max(self._rates[0], speed / grid.spacing.min())
        if not rate < max(RUNAWAY * earlier, RUNAWAY_COURANT / self._dt):
            raise Breakdown("the velocity is growing without bound")
        self._rates = [*self._rates[-RUNAWAY_STEPS:], rate]
        self._measure_loads()
        self._records.balances = self._scheme.balances
        self._records.add_row(time=state.time, dt=self._dt, courant=rate * self._dt)
        if self._options.until_steady:
            self._unsteadiness = self._force_imbalance()

    def takes_regrid(self) -> bool:
        step, options = self._state.step, self._options
        return options.adapts and step > 0 and step % options.regrid_steps == 0

    def _force_imbalance(self) -> float:
        """Density x du/dt against the viscous force: a rate, so short steps cannot fool it."""
        operators, state, grid = self._operators, self._state, self._operators.grid
        change, scales = operators.scratch, grid.case.scales
        combine(change, 1 / state.dt, state.velocity, -1 / state.dt, self._scheme.old.velocity)
        for factor in state.density, grid.volume, grid.fluid:
            multiply(change, change, factor)
        grid.cells.rescale(change, -grid.dimension / 2)
        viscous = (scales.stress + grid.case.fluid.yield_limit) / scales.length
        return norm(grid.cells, change) / (viscous * sqrt(prod(grid.counts)))

    def recover(self, breakdown: Breakdown) -> str:
        operators, state, old = self._operators, self._state, self._scheme.old
        grid = operators.grid
        failed = old.time + self._dt
        if not self._least_density > 0:
            signal = -state.density
            cause = "a jump in density is too sharp for the grid there; smooth it, or lower cfl"
        else:
            is_finite = np.isfinite(norm(grid.cells, state.velocity))
            signal = crossing_rates(operators, (state if is_finite else old).velocity)
            cause = self._likely_cause()
        place = grid.place_of_peak(signal)
        state.copy_from(old)
        self._records.balances = lambda: None  # the failed step has overwritten the last one's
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
        is_steady = self._unsteadiness <= self._options.steady_tolerance
        if is_steady and self._drives.have_settled(state.time):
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
