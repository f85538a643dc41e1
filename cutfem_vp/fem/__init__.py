"""The `dolfinx` solver: Taylor-Hood elements on a curved mesh that gmsh fits to the bodies.

It shares no discretization code with the cut-cell solvers, so it checks them independently.
"""

from cutfem_vp.fem.requirements import require_dolfinx
from cutfem_vp.job import Job
from cutfem_vp.parallel import stop_requests
from cutfem_vp.results.result import Result

__all__ = ["solve"]


def solve(job: Job) -> Result:
    job.refuse("flow-rate", "face-flow-rate", "slip", "frame", "limit")
    require_dolfinx()
    from cutfem_vp.fem.solving.adaptation import Adaptation
    from cutfem_vp.fem.solving.planning import Plan
    from cutfem_vp.fem.solving.solver import Solver, first_mesh

    plan = Plan.of(job)
    if job.accuracy is not None:
        return Adaptation(job, plan).run()
    solver = Solver(job, plan, first_mesh(job, plan))
    with stop_requests(job.comm) as stop_requested:
        return solver.run(stop_requested)
