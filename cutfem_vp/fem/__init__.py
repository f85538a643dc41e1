"""The `dolfinx` solver: Taylor-Hood elements on a curved mesh that gmsh fits to the bodies.

It shares no discretization code with the cut-cell solvers, so it checks them independently.
"""

from contextlib import closing
from dataclasses import replace

from cutfem_vp.cases.limits import plastic_case
from cutfem_vp.drivers.adapt import Adaptation
from cutfem_vp.drivers.rest import Threshold
from cutfem_vp.fem.requirements import require_dolfinx
from cutfem_vp.job import DEFAULT_ACCURACY, Job
from cutfem_vp.parallel import stop_requests
from cutfem_vp.results.result import Result

__all__ = ["solve"]

_LAW_ACCURACY = 1e-3
"""How closely perfect plasticity is met on a fixed mesh."""


def solve(job: Job) -> Result:
    require_dolfinx()
    from cutfem_vp.fem.mesh.time_limit import meshing_limited
    from cutfem_vp.fem.solving.adaptation import Meshes
    from cutfem_vp.fem.solving.given_mesh import with_error_bars
    from cutfem_vp.fem.solving.planning import Plan
    from cutfem_vp.fem.solving.solver import Solver, first_mesh

    if job.limit:
        accuracy = job.accuracy or (DEFAULT_ACCURACY if job.refines else _LAW_ACCURACY)
        job = replace(job, case=plastic_case(job.case, accuracy))
    plan, threshold = Plan.of(job), Threshold(job, solve)
    with meshing_limited(plan.options.max_meshing_seconds):
        if job.refines and job.case.domain.mesh is None:
            with (
                stop_requests(job.comm) as stop_requested,
                closing(Meshes(job, plan, stop_requested)) as meshes,
            ):
                return threshold.settled(Adaptation(job, meshes, threshold).run())
        solver = Solver(job, plan, first_mesh(job, plan))
    with stop_requests(job.comm) as stop_requested, closing(solver):
        result = solver.run(stop_requested)
        if job.case.time or not result.converged:
            return result
        result = threshold.judged(result, solver.plasticity())
        if job.refines:
            result = with_error_bars(solver, result, threshold, stop_requested)
        return threshold.settled(result)
