"""A run to a steady state, as steps that the loop of `run.py` can take."""

from cutfem_vp.eb.projection.io.records import Records
from cutfem_vp.eb.projection.linear.krylov import Breakdown
from cutfem_vp.eb.projection.measures.budget import Budget
from cutfem_vp.eb.projection.measures.loads import Loads
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.options import Options
from cutfem_vp.eb.projection.stepping.flow_rates import FlowRates
from cutfem_vp.eb.projection.stepping.relaxation import Relaxation
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.job import Progress
from cutfem_vp.results.loads import Balances

BALANCED = 0.005
"""The most momentum that may be lost. Forces on a stiff plug do no work, and leave no residual."""
NEARLY_STEADY = 1e-2
"""At this residual the flow shows where it needs levels."""


class SteadyMarch:
    def __init__(
        self, operators: Operators, state: State, options: Options, records: Records
    ) -> None:
        self._state, self._options, self._records = state, options, records
        flow_rates = FlowRates(operators, state, records.faces.flows)
        if not state.step:
            flow_rates.impose()
        self._relaxation = Relaxation(
            operators, state, flow_rates, options.cfl, records.notes["softening"]
        )
        self._loads = Loads(operators)
        self._budget = Budget(operators, records.faces)
        records.balances = self._balances
        self._last_step = records.first_step + options.max_iterations
        self._may_regrid = options.adapts
        self._measure()

    def _balances(self) -> Balances:
        return self._budget.of_steady(self._state, self._relaxation.viscosity)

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

    def takes_regrid(self) -> bool:
        nearly = max(NEARLY_STEADY, self._options.steady_tolerance)
        is_due = self._may_regrid and self._relaxation.is_steady(nearly)
        self._may_regrid &= not is_due
        return is_due

    def recover(self, breakdown: Breakdown) -> str:
        return (
            f"{breakdown} after {self._state.step} steps toward a steady state. There may be none "
            "at this Reynolds number: add [time] to follow the flow, or raise n"
        )

    def outcome(self) -> tuple[bool, str] | None:
        relaxation, options = self._relaxation, self._options
        is_steady = relaxation.is_steady(options.steady_tolerance) and not self._may_regrid
        if is_steady and self._balances().momentum < BALANCED:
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
