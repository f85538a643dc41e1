"""The `dolfinx` solver: Taylor-Hood elements on a curved mesh that gmsh fits to the bodies.

It shares no discretization code with the cut-cell solvers, so it checks them independently.
"""

from dataclasses import replace

from cutfem_vp.cases.limits import plastic_case
from cutfem_vp.drivers.rest import Threshold
from cutfem_vp.fem.requirements import require_dolfinx
from cutfem_vp.job import Job
from cutfem_vp.parallel import stop_requests
from cutfem_vp.results.result import Result

__all__ = ["solve"]

_LAW_ACCURACY = 1e-3
"""How closely perfect plasticity is met on a fixed mesh."""


def solve(job: Job) -> Result:
    require_dolfinx()
    from cutfem_vp.fem.mesh.time_limit import meshing_limited
    from cutfem_vp.fem.solving.adaptation import Adaptation
    from cutfem_vp.fem.solving.planning import Plan
    from cutfem_vp.fem.solving.solver import Solver, first_mesh

    if job.limit:
        job = replace(job, case=plastic_case(job.case, job.accuracy or _LAW_ACCURACY))
    plan, threshold = Plan.of(job), Threshold(job, solve)
    with meshing_limited(plan.options.max_meshing_seconds):
        if job.accuracy is not None:
            return Adaptation(job, plan, threshold).run()
        solver = Solver(job, plan, first_mesh(job, plan), threshold)
    with stop_requests(job.comm) as stop_requested:
        return solver.run(stop_requested)
