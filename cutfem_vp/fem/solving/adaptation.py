"""Solving to an accuracy: solve, estimate the error, mesh again where it lies, and repeat."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.rest import Threshold
from cutfem_vp.errors import InputError, Interrupted
from cutfem_vp.fem.mesh.cells import Cells
from cutfem_vp.fem.mesh.generation import generate_with
from cutfem_vp.fem.mesh.sizes import refined_sizes
from cutfem_vp.fem.output.indicators import Indicators
from cutfem_vp.fem.output.result import FemResult
from cutfem_vp.fem.solving.estimate import Estimate, change_between
from cutfem_vp.fem.solving.planning import Plan
from cutfem_vp.fem.solving.sharpening import Sharpening
from cutfem_vp.fem.solving.solver import Solver, first_mesh
from cutfem_vp.job import Job, Progress, report_pass
from cutfem_vp.memory import HEADROOM, finest_that_fits
from cutfem_vp.parallel import available_memory, stop_requests, together
from cutfem_vp.results.solution import SHORT, Status

GROWTH = {2: 3.0, 3: 2.5}
"""Each pass has about this many times the cells of the last."""
LAST_GROWTH = 2.0
"""The growth where it is likely to be enough."""
LEAST_GROWTH = 1.6
"""Two meshes that are more alike than this tell nothing of the error."""


class _Short(Exception):
    """The message says why the accuracy cannot be reached."""


class Adaptation:
    def __init__(self, job: Job, plan: Plan, threshold: Threshold) -> None:
        assert job.accuracy is not None
        self.job, self.plan, self.comm, self.accuracy = job, plan, job.comm, job.accuracy
        self.estimate = Estimate(plan.frame.dimension)
        if job.limit:
            self.estimate.order = 1
            self.estimate.floor = job.case.scales.stress / job.case.fluid.yield_limit
        self.best: FemResult | None = None
        self.threshold, self._sharpening = threshold, Sharpening(job.case)

    def run(self) -> FemResult:
        try:
            with stop_requests(self.comm) as stop_requested:
                return self._refine(stop_requested)
        except _Short as reason:
            return self._short(str(reason))
        except KeyboardInterrupt:
            if self.best is None:
                raise
            raise Interrupted(self._short("the run was interrupted")) from None

    def _refine(self, stop_requested: Callable[[], bool]) -> FemResult:
        solver, result = self._first_pass(stop_requested)
        while result.converged:
            if self.threshold.is_still(result) or result.load_factor == np.inf:
                result.error_estimate, result.statistics["passes"] = 0.0, self.estimate.passes + 1
                return result
            change = change_between(self.best, result) if self.best else None
            result = self._lower_regularization(solver, result, stop_requested)
            if self.threshold.is_still(result):
                continue
            indicators = Indicators(solver.equations, self.job.limit)
            self.estimate.add_pass(solver.cells, indicators.total, change)
            self.estimate.facets = indicators.of_facets(forces_drive=result.at_rest is False)
            self._keep(result)
            if self.estimate.meets(self.accuracy) or self.threshold.has_verdict(result):
                return result
            if reason := self.estimate.obstacle(self.accuracy):
                raise _Short(reason)
            if stop_requested():
                raise Interrupted(result)
            plan, coarse, errors = solver.plan, solver.unflattened, indicators.on_root()
            del solver, indicators  # their memory is wanted for the next mesh
            solver = self._finer(plan, coarse, errors, result)
            result = solver.run(stop_requested)
        if self.best is None:
            return result
        raise _Short(f"on the next mesh, {result.message}")

    def _first_pass(self, stop_requested: Callable[[], bool]) -> tuple[Solver, FemResult]:
        """With inertia, a mesh that is too coarse may have no steady flow, so finer ones follow."""
        plan = self.plan
        for _ in range(3 if plan.frame.reynolds and self.job.spacing is None else 1):
            solver = Solver(self.job, plan, first_mesh(self.job, plan), self.threshold)
            if (result := solver.run(stop_requested)).converged:
                break
            plan = replace(plan, spacing=plan.spacing / 4 ** (1 / plan.frame.dimension))
        return solver, result

    def _lower_regularization(
        self, solver: Solver, result: FemResult, stop_requested: Callable[[], bool]
    ) -> FemResult:
        """Solve with lower ones, if it is ours to choose, until its error is a small part."""
        # The coarsest mesh has no rigid plugs for the regularization to soften.
        if self.estimate.passes >= 2 and self.estimate.regularization < self.accuracy / 10:
            return result
        sharper = self._sharpening.run(solver, result, self.accuracy / 4, stop_requested)
        if not sharper.converged:
            self.best = self.best or result
            raise _Short(sharper.message)
        self.estimate.regularization = self._sharpening.error
        return sharper

    def _keep(self, result: FemResult) -> None:
        result.error_estimate = self.estimate.total
        result.statistics["passes"] = self.estimate.passes
        self.best = result
        report_pass(self.job, result, self.estimate.passes)

    def _finer(
        self, plan: Plan, coarse: Cells | None, errors: Array | None, start: FemResult
    ) -> Solver:
        frame, count = plan.frame, start.statistics["cells"]
        plan = replace(plan, memory=available_memory(self.comm))
        is_near = self.estimate.would_meet(self.accuracy, LAST_GROWTH)
        # The search is for a spacing, and 1 / growth serves as one.
        fitting = finest_that_fits(
            lambda part: plan.memory_needed(count / part),
            1 / (LAST_GROWTH if is_near else GROWTH[frame.dimension]),
            HEADROOM * plan.memory,
        )
        if fitting is None or 1 / fitting < LEAST_GROWTH:
            raise _Short(
                f"a finer mesh needs more than the {plan.memory / 1e9:.3g} GB that are free"
            )
        self.job.progress(Progress("meshing"))
        cells = None
        try:
            with together(self.comm):
                if coarse is not None and errors is not None:
                    sizes = refined_sizes(coarse, errors, 1 / fitting, coarse.periodic_twins(frame))
                    cells = generate_with(frame, lambda _model: sizes)
        except InputError as error:
            raise _Short(f"on the next mesh, {error}") from None
        finer = self.comm.bcast(cells and len(cells.nodes))
        plan = replace(plan, spacing=plan.spacing * (count / finer) ** (1 / frame.dimension))
        return Solver(replace(self.job, case=start.case, start=start), plan, cells, self.threshold)

    def _short(self, reason: str) -> FemResult:
        assert self.best is not None
        self.best.status, self.best.shortfall = Status.SHORT, reason
        self.best.converged, self.best.message = False, f"{SHORT}: {reason}"
        return self.best
