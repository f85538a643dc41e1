"""What the solver cannot do, found out before it tries."""

from math import floor, log2

import numpy as np

from cutfem_vp import memory
from cutfem_vp.cases.analysis.free_bodies import check_terminal_motion, free_load
from cutfem_vp.eb.projection.adapt.layout import Layout
from cutfem_vp.eb.projection.grid.cut_grid import BYTES_PER_ENTRY, CutGrid
from cutfem_vp.eb.projection.grid.storage import GHOSTS
from cutfem_vp.eb.projection.operators.convection import cell_poisson
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.options import Options
from cutfem_vp.eb.sealed import check_sealed_pockets
from cutfem_vp.eb.thin import check_resolution
from cutfem_vp.errors import InputError
from cutfem_vp.job import Job
from cutfem_vp.parallel import available_memory


def check_job(job: Job, options: Options) -> None:
    case = job.case
    job.refuse("slip", "frame", "limit", "exact", "ports", "wall-velocity", "gas")
    job.refuse("fields", "varying")
    other = "transient" if case.time else "steady"
    if job.accuracy is not None:
        key = "grid.accuracy" if job.accuracy == case.grid.accuracy else "accuracy"
        cure = "give n or grid.spacing in its place, and measure the error with `converge`"
        cure += f"; or use the solver '{other}'"
        raise InputError(key, f"'projection' solves on one grid, with no error estimate; {cure}")
    check_terminal_motion(case)
    if load := free_load(case):
        cure = f"give it a velocity, or use the solver '{other}' or 'dolfinx'"
        raise InputError(load, f"'projection' cannot find the motion of a free body; {cure}")
    if case.time is not None and case.fluid.density == 0:
        cure = "give the fluid a density, or remove [time] to find the steady flow"
        cure += ", or use the solver 'steady' for a series of creeping flows"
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


def check_levels(layout: Layout) -> list[str]:
    """Returns warnings about options that have no effect."""
    case, options, key = layout.case, layout.options, "solvers.projection"
    cells = np.min(layout.region.upper - layout.region.lower) / layout.spacing
    if options.levels > (most := max(0, floor(log2(cells * (1 + 1e-9))))):
        problem = f"the box is only {cells:.3g} of the finest cells across"
        raise InputError(f"{key}.levels", f"{problem}; ask for {most} at most, or raise n")
    for number, box in enumerate(options.refine_boxes):
        if len(box.lower) != case.dimension:
            problem = f"needs {case.dimension} entries in each corner, as the domain has"
            raise InputError(f"{key}.refine_boxes.{number}", problem)
        if np.any((box.lower >= case.upper) | (box.upper <= case.lower)):
            raise InputError(f"{key}.refine_boxes.{number}", "is outside the domain; move it")
    if options.refine_boxes and not options.levels:
        return [f"{key}.refine_boxes were not used, since {key}.levels is 0"]
    return []


def check_memory(layout: Layout, entries: int | None = None) -> None:
    """Of level 0 alone, or of a hierarchy that stores so many `entries`."""
    region, coarsest = layout.region, 2**layout.options.levels

    def needed(spacing: float) -> float:
        if entries is not None:  # most of a hierarchy lies along surfaces
            return BYTES_PER_ENTRY * entries * (layout.spacing / spacing) ** (len(region.lower) - 1)
        counts = np.maximum((region.upper - region.lower) / (spacing * coarsest), GHOSTS)
        return BYTES_PER_ENTRY * float(np.prod(counts + 1 + 2 * GHOSTS))

    length = layout.case.scales.length
    memory.check_memory(needed, layout.spacing, length, available_memory(layout.comm))


def check_grid(grid: CutGrid) -> list[str]:
    """Returns warnings about what the grid barely resolves."""
    warnings = check_resolution(
        grid.case, grid.near_walls, grid.spacing.max(), grid.spacing.max(), grid.comm
    )
    if not grid.cells.count(grid.fluid):
        raise InputError("bodies", "leave no fluid that this grid can see; check them, or raise n")
    return warnings


def check_pockets(operators: Operators, times: list[float]) -> None:
    """Fluid that is pushed into a pocket must have a way out that the grid can see."""
    grid, boundaries = operators.grid, operators.boundaries
    if not grid.case.bodies:
        return
    poisson = (
        operators.convection.poisson if operators.convection else cell_poisson(grid, boundaries)
    )
    for time in grid.case.sample_times + times if poisson.null_space.count else []:
        boundaries.move_to(time)
        net, gross = map(poisson.null_space.sums, operators.prescribed_inflow())
        check_sealed_pockets(net, gross, grid.case.scales.speed / grid.spacing.max())
    boundaries.move_to(0.0)
