"""The `dolfinx` solver: Taylor-Hood elements on a curved mesh that gmsh fits to the bodies.

It shares no discretization code with the cut-cell solvers, so it checks them independently.
"""

from contextlib import closing
from dataclasses import replace
from functools import partial

from cutfem_vp.cases.limits import plastic_case
from cutfem_vp.drivers.adapt import Adaptation
from cutfem_vp.drivers.rest import Threshold
from cutfem_vp.errors import InputError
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

    if job.case.time:
        return _in_time(job)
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
        if not result.converged:
            return result
        result = threshold.judged(result, solver.plasticity())
        if job.refines:
            result = with_error_bars(solver, result, threshold, stop_requested)
        return threshold.settled(result)


def _in_time(job: Job) -> Result:
    """With no accuracy, and nothing that needs one, bodies stay in their places on one mesh."""
    from cutfem_vp.fem.mesh.time_limit import meshing_limited
    from cutfem_vp.fem.solving.in_time import Mesh
    from cutfem_vp.fem.solving.planning import Plan
    from cutfem_vp.implicit.running import prepared, run
    from cutfem_vp.march.options import split_options

    case, is_asked = job.case, "paths" in job.options
    options, job = split_options(prepared(job))
    if options.restart or options.checkpoint_seconds:
        cure = "use 'transient', or give the last result as a start"
        raise InputError("solvers.dolfinx.restart", f"it has checkpoints only along paths; {cure}")
    if job.spacing is None and (case.needs_paths or case.fluid.is_exact or case.varies):
        job = replace(job, accuracy=job.accuracy or DEFAULT_ACCURACY)
    plan, move = Plan.of(job), bool(is_asked or job.accuracy or case.needs_paths)
    with meshing_limited(plan.options.max_meshing_seconds):
        discretize = partial(Mesh, job, plan)
        return run(replace(job, directory=None), options, discretize, plan.spacing, move)
