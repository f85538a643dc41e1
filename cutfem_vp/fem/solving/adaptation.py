"""The meshes of a solve to an accuracy. Each is made anew, from the errors on the last."""

from collections.abc import Callable
from dataclasses import replace

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.adapt import Obstacle
from cutfem_vp.drivers.estimate import LEAST_TAIL, Indication
from cutfem_vp.errors import InputError
from cutfem_vp.fem.mesh.cells import Cells
from cutfem_vp.fem.mesh.generation import generate_with
from cutfem_vp.fem.mesh.sizes import refined_sizes
from cutfem_vp.fem.output.indicators import Indicators, on_root
from cutfem_vp.fem.output.result import FemResult
from cutfem_vp.fem.solving.duals import dual_flow
from cutfem_vp.fem.solving.planning import Plan
from cutfem_vp.fem.solving.solver import Solver, first_mesh
from cutfem_vp.job import Job, Progress
from cutfem_vp.memory import HEADROOM, finest_that_fits
from cutfem_vp.parallel import available_memory, together
from cutfem_vp.results.answers.gauge import Gauge

_GROWTH = {2: 3.0, 3: 2.5}
"""Each pass has about this many times the cells of the last."""
_LAST_GROWTH = 2.0
"""The growth where the error is no more times too large."""
_LEAST_GROWTH = 1.6
"""Two meshes that are more alike than this tell nothing of the error."""


class Meshes:
    """A `Refinable`."""

    least_passes, patience, shows_fields = 3, 3, True

    def __init__(self, job: Job, plan: Plan, stop_requested: Callable[[], bool]) -> None:
        self._job, self._stop_requested = job, stop_requested
        self._solver = Solver(job, plan, first_mesh(job, plan))
        self._result: FemResult | None = None
        # Twice the tetrahedra are only a fifth smaller, which leaves more error than it removes.
        self.least_tail = 1.3 if plan.frame.dimension == 3 else LEAST_TAIL
        self._is_solved, self._is_sharper = False, False
        self.plasticity, self.residual, self.is_exact = 0.0, 0.0, False

    def solve(self, tolerance: float, is_last: bool) -> FemResult:
        if self._is_solved and self._result is not None:
            return self._result
        solver, is_first = self._solver, self._result is None
        if solver.options.tolerance is None:
            solver.newton.tolerance = max(min(solver.plan.tolerance, tolerance), 1e-8)
        steps = solver.newton.iterate(0.0) if self._is_sharper else None
        result = solver.run(self._stop_requested, steps)
        # With inertia, a mesh that is too coarse may have no steady flow.
        for _ in range(2 * bool(is_first and solver.frame.reynolds and self._job.spacing is None)):
            if not result.converged:
                solver.close()
                finer = solver.plan.spacing / 4 ** (1 / solver.frame.dimension)
                plan = replace(solver.plan, spacing=finer)
                solver = self._solver = Solver(self._job, plan, first_mesh(self._job, plan))
                result = solver.run(self._stop_requested)
        self._result, self._is_solved, self._is_sharper = result, True, False
        self.plasticity, self.is_exact = solver.plasticity(), result.load_factor == float("inf")
        self.residual = result.history[-1]["residual"] ** 2 if result.history else 0.0
        return result

    def indicate(self, gauge: Gauge) -> Indication:
        solver = self._solver
        indicators = Indicators(solver.equations, solver.plan.lowering)
        if gauge.is_volume:
            return indicators.of_fronts(gauge, solver.locator)
        if self._job.limit or "velocity" in gauge.numbers:
            return indicators.of_flow(self._job.limit)
        found = indicators.of_dual(dual := dual_flow(solver, gauge))
        if solver.varying:
            found = replace(found, cells=found.cells + solver.varying.errors(dual))
        return replace(found, cells=found.cells + indicators.of_fronts(gauge, solver.locator).cells)

    def glimpse(self) -> None:
        """A finer mesh is never cheap."""

    def sharpen(self, lowering: float) -> None:
        self._solver.lower_regularization(lowering)
        self._is_solved, self._is_sharper = False, True

    def close(self) -> None:
        if hasattr(self, "_solver"):
            self._solver.close()

    def refine(self, errors: Array, excess: float) -> None:
        if self._stop_requested():
            raise KeyboardInterrupt
        start = self._result
        assert start is not None
        job, plan, coarse = self._job, self._solver.plan, self._solver.unflattened
        in_order, count = on_root(self._solver.space, errors), self._solver.cells
        self.close()
        del self._solver  # its memory is wanted for the next mesh
        plan = replace(plan, memory=available_memory(job.comm))
        growth = _LAST_GROWTH if excess < _LAST_GROWTH else _GROWTH[plan.frame.dimension]
        cells = self._finer(plan, coarse, in_order, _fitting(plan, count, growth))
        finer = job.comm.bcast(cells and len(cells.nodes))
        plan = replace(plan, spacing=plan.spacing * (count / finer) ** (1 / plan.frame.dimension))
        self._solver = Solver(replace(job, case=start.case, start=start), plan, cells)
        self._is_solved = False

    def _finer(
        self, plan: Plan, coarse: Cells | None, errors: Array | None, growth: float
    ) -> Cells | None:
        self._job.progress(Progress("meshing"))
        try:
            with together(self._job.comm):
                if coarse is None or errors is None:
                    return None
                sizes = refined_sizes(coarse, errors, growth, coarse.periodic_twins(plan.frame))
                return generate_with(plan.frame, lambda _model: sizes)
        except InputError as error:
            raise Obstacle(f"on the next mesh, {error}") from None


def _fitting(plan: Plan, cells: int, growth: float) -> float:
    """The most of this growth that fits in memory. Its inverse serves the search as a spacing."""
    part = finest_that_fits(
        lambda part: plan.memory_needed(cells / part), 1 / growth, HEADROOM * plan.memory
    )
    if part is None or 1 / part < _LEAST_GROWTH:
        raise Obstacle(f"a finer mesh needs more than the {plan.memory / 1e9:.3g} GB that are free")
    return 1 / part
