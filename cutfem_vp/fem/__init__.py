"""The `dolfinx` solver: Taylor-Hood elements on a curved mesh that gmsh fits to the bodies.

It shares no discretization code with the cut-cell solvers, so it checks them independently.
"""

from cutfem_vp.fem.requirements import require_dolfinx
from cutfem_vp.job import Job
from cutfem_vp.results.result import Result

__all__ = ["solve"]


def solve(job: Job) -> Result:
    require_dolfinx()
    from cutfem_vp.fem.solving.solver import Solver

    return Solver(job).run()
