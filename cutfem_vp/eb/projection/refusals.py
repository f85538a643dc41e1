"""What the solver cannot do, found out before it tries."""

import numpy as np

from cutfem_vp import memory
from cutfem_vp.cases.analysis.free_bodies import check_terminal_motion, free_load
from cutfem_vp.cases.symmetry import Region
from cutfem_vp.eb.projection.grid.cut_grid import GHOSTS, CutGrid
from cutfem_vp.eb.projection.operators.convection import cell_poisson
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.options import Options
from cutfem_vp.eb.sealed import check_sealed_pockets
from cutfem_vp.eb.thin import check_resolution
from cutfem_vp.errors import InputError
from cutfem_vp.job import Job
from cutfem_vp.parallel import available_memory

BYTES_PER_CELL = 1000
"""Ghosts count as cells here."""


def check_job(job: Job, options: Options) -> None:
    case = job.case
    job.refuse("flow-rate", "face-flow-rate", "slip", "frame", "limit", "exact")
    if job.accuracy is not None:
        key = "grid.accuracy" if job.accuracy == case.grid.accuracy else "accuracy"
        cure = "give n or grid.spacing in its place, and measure the error with `converge`"
        cure += "" if case.time else "; or use the solver 'steady'"
        raise InputError(key, f"'projection' solves on one grid, with no error estimate; {cure}")
    check_terminal_motion(case)
    if load := free_load(case):
        cure = "give it a velocity, or use the solver 'steady' or 'dolfinx'"
        raise InputError(load, f"'projection' cannot find the motion of a free body; {cure}")
    if case.time is not None and case.fluid.density == 0:
        cure = "give the fluid a density, or remove [time] to find the steady flow"
        raise InputError("fluid.density", f"is zero, and a run in time needs inertia; {cure}")
    if case.time is None and case.initial.density is not None:
        raise InputError("initial.density", "a density that varies needs a run in time; add [time]")
    for face in (face for face in case.faces if face.condition.density is not None):
        key = f"boundaries.{case.boundaries.key_of(face.name)}.density"
        if case.time is None:
            raise InputError(key, "a density that varies needs a run in time; add [time]")
    if case.time is None and any(each.interval for each in options.callbacks):
        problem = "a march to a steady state keeps no time; schedule them by steps, or add [time]"
        raise InputError("solvers.projection.callbacks", problem)
    if options.restart is not None and job.start is not None:
        raise InputError("solvers.projection.restart", "give either a restart or a start, not both")


def check_memory(job: Job, region: Region, spacing: float) -> None:
    def needed(spacing: float) -> float:
        counts = np.maximum((region.upper - region.lower) / spacing, GHOSTS)
        return BYTES_PER_CELL * float(np.prod(counts + 1 + 2 * GHOSTS))

    memory.check_memory(needed, spacing, job.case.scales.length, available_memory(job.comm))


def check_grid(grid: CutGrid) -> list[str]:
    """Returns warnings about what the grid barely resolves."""
    warnings = check_resolution(
        grid.case, grid.near_walls, grid.spacing.max(), grid.spacing.max(), grid.comm
    )
    if not grid.cells.total(int(grid.fluid.sum())):
        raise InputError("bodies", "leave no fluid that this grid can see; check them, or raise n")
    return warnings


def check_pockets(operators: Operators) -> None:
    """Fluid that is pushed into a pocket must have a way out that the grid can see."""
    grid, boundaries = operators.grid, operators.boundaries
    if not grid.case.bodies:
        return
    poisson = (
        operators.convection.poisson if operators.convection else cell_poisson(grid, boundaries)
    )
    for time in grid.case.sample_times if poisson.null_space.count else []:
        boundaries.move_to(time)
        net, gross = map(poisson.null_space.sums, operators.prescribed_inflow())
        check_sealed_pockets(net, gross, grid.case.scales.speed / grid.spacing.max())
    boundaries.move_to(0.0)
