"""What the solver cannot do, found out before it tries."""

import numpy as np

from cutfem_vp import memory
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
    for index, body in enumerate(case.bodies):
        if body.moves_freely or body.spins_freely:
            key = f"bodies.{index}.{'force' if body.moves_freely else 'torque'}"
            cure = "give it a velocity, or use the solver 'steady' or 'dolfinx'"
            raise InputError(key, f"'projection' cannot find the motion of a free body; {cure}")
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
    grid, boundaries, walls = operators.grid, operators.boundaries, operators.grid.walls
    if not grid.case.bodies:
        return
    poisson = (
        operators.convection.poisson if operators.convection else cell_poisson(grid, boundaries)
    )
    for time in grid.case.sample_times if poisson.null_space.count else []:
        boundaries.move_to(time)
        net, gross = grid.cells.zeros(2)
        net[walls.cells] = np.sum(walls.vector * walls.velocity, axis=1)
        gross[walls.cells] = walls.area * np.linalg.norm(walls.velocity, axis=1)
        for side in boundaries.sides:
            axis = side.face.axis
            inflow = -side.face.outward * side.aperture * side.velocity[axis] / grid.spacing[axis]
            net[side.cells] += inflow
            gross[side.cells] += np.abs(inflow)
        sums = poisson.null_space.sums
        check_sealed_pockets(sums(net), sums(gross), grid.case.scales.speed / grid.spacing.max())
    boundaries.move_to(0.0)
