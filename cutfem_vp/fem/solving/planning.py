"""What the solver decides before it meshes: the form, the resolution, and what memory allows."""

from cutfem_vp.cases.analysis.anchoring import check_anchored
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.reductions import find_meridian
from cutfem_vp.errors import InputError
from cutfem_vp.fem.mesh.frame import Frame, cartesian_frame, meridian_frame
from cutfem_vp.fem.options import Options


def check_supported(case: Case, options: Options) -> None:
    if options.callbacks and not case.time:
        problem = "are for a run in time; give the case a [time] table, or use `progress`"
        raise InputError("solvers.dolfinx.callbacks", problem)
    densities = [case.initial.density, *(face.condition.density for face in case.faces)]
    if any(density is not None for density in densities):
        key = "boundaries" if case.initial.density is None else "initial.density"
        raise InputError(key, "dolfinx keeps the density constant; use the projection solver")
    for index, body in enumerate(case.bodies):
        if case.time and (body.moves_freely or body.spins_freely):
            problem = "dolfinx finds only the terminal motion of a free body; remove [time]"
            raise InputError(
                f"bodies.{index}.{'force' if body.moves_freely else 'torque'}", problem
            )


def choose_frame(case: Case, options: Options) -> Frame:
    mirrors = case.mirrors if options.mirror else ()
    check_anchored(case, case.region(mirrors))
    asked, key = options.axisymmetric, "solvers.dolfinx.axisymmetric"
    if asked is not False and (plane := find_meridian(case, bool(asked), swirl=False, key=key)):
        return meridian_frame(case, mirrors, plane)
    return cartesian_frame(case, mirrors)


def default_spacing(frame: Frame) -> float:
    case, flat = frame.case, frame.dimension == 2
    if case.time:
        return frame.length / (24 if flat else 12)
    # The speed of a free body that barely yields has ten times the error of its drag.
    is_sensitive = case.fluid.yield_limit > 0 and any(body.moves_freely for body in case.bodies)
    return frame.length / (48 if flat else 24 if is_sensitive else 20)


def prefers_direct(frame: Frame) -> bool:
    """Multigrid pays in 3D, but its smoother and its Schur complement leave inertia out."""
    scales, fluid = frame.case.scales, frame.case.resolved_fluid
    apparent_reynolds = frame.reynolds * scales.viscosity / fluid.law()(scales.rate)[0]
    has_inertia = frame.reynolds > 0 if frame.case.time else apparent_reynolds > 15
    return frame.dimension == 2 or bool(has_inertia)


def memory_needed(frame: Frame, cells: float, direct: bool) -> float:
    """The memory in bytes. The factors of a 3D matrix grow as the 4/3 power of its size."""
    if frame.dimension == 2:
        return 2e4 * cells
    return 3e4 * cells + (2.5e3 if direct else 150) * cells ** (4 / 3)


def check_memory(
    frame: Frame, cells: float, direct: bool, cells_per_length: float, available: float
) -> None:
    needed = memory_needed(frame, cells, direct)
    if needed <= available:
        return
    ratio = 1.0
    while memory_needed(frame, cells * ratio**frame.dimension, direct) > 0.8 * available:
        ratio *= 0.95
    raise InputError(
        "n",
        f"a mesh of about {cells:.2g} cells needs {needed / 1e9:.3g} GB, and "
        f"{available / 1e9:.3g} GB are free; n = {ratio * cells_per_length:.2g} would fit",
    )
