"""A run with free surfaces, from its job to its result. What cannot be followed is refused."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from cutfem_vp.arrays import AXES, norm
from cutfem_vp.cases.analysis.gas import has_air
from cutfem_vp.cases.analysis.steadiness import given_motions, keeps_place
from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.cases.planes import Plane
from cutfem_vp.cases.reductions import find_meridian, find_section
from cutfem_vp.drivers.relay import Solver
from cutfem_vp.errors import InputError
from cutfem_vp.geometry import Box, Cylinder, Shape
from cutfem_vp.job import Job
from cutfem_vp.march.options import split_options
from cutfem_vp.march.passes import Passes
from cutfem_vp.march.stepper import Saved, Stepper
from cutfem_vp.results.result import Result
from cutfem_vp.surfaces.room import Room
from cutfem_vp.surfaces.stepper import Moving

DEFAULT_ACCURACY = 0.02
_FIRST_CELLS, _FIRST_TOLERANCE = 8, 0.03
"""Across the smallest surface, in the first pass. A cell goes as the tolerance's root."""
_IN_DEPTH = 2
"""The least cells in that pass across the liquid's volume / its free area."""


def follow(job: Job, solve: Solver) -> Result:
    """Move the free surfaces of a case in time, through the flows that `solve` gives."""
    began, (options, job) = perf_counter(), split_options(job)
    _check_movable(_flooded(job.case))
    job, plane = _with_form(job)
    coarsest = min(wall.size for wall in job.case.walls if wall.body.gas) / _FIRST_CELLS
    spacing, accuracy = job.spacing or coarsest, job.accuracy or DEFAULT_ACCURACY
    first = options.step_tolerance or _FIRST_TOLERANCE * min(spacing / coarsest, 2) ** 2
    is_fixed = job.spacing and not job.accuracy

    def stepper(tolerance: float, _lessons: Saved) -> Stepper:
        cell = spacing if is_fixed else spacing * (tolerance / first) ** 0.5
        room, in_depth = Room(job.case, plane, cell), 0 if is_fixed else _IN_DEPTH * coarsest / cell
        return Moving(job, solve, room, tolerance, options.contact_gap, in_depth)

    options = options.replace(step_tolerance=first)
    result = Passes(job, options, stepper, None if is_fixed else accuracy).run()
    return replace(result, seconds=perf_counter() - began)


def _flooded(case: Case, meridian: Plane | None = None) -> Case:
    """With liquid wherever it may come: in the whole box, or in the widest tube about an axis.

    The checks of a case look only at what is wet.
    """
    size = float(norm(case.upper - case.lower))
    shape: Shape = Box(lower=tuple(case.lower - size), upper=tuple(case.upper + size))
    if meridian:
        center, radius = tuple(meridian.origin), np.ptp(Room(case, meridian, size).ends[:, 0])
        shape = Cylinder(
            center=center, axis=tuple(np.eye(3)[meridian.axis]), radius=radius, length=4 * size
        )
    with unchecked():
        bodies = [b.replace(shape=shape) if b.gas and b.fluid_inside else b for b in case.bodies]
        return case.replace(bodies=bodies)


def _check_movable(case: Case) -> None:
    motions = given_motions(case)
    for index, wall in enumerate(case.walls):
        body = wall.body
        is_steady = not (body.is_free or body.formulas)
        if not (body.gas or (is_steady and keeps_place(case, wall, motions[body.name]))):
            problem = "under a surface that moves, a wall may only slide along itself, steadily"
            raise InputError(f"bodies.{index}", f"{problem}; hold it, and move the box's faces")
    if case.initial.density:
        raise InputError("initial.density", "is not carried under a surface that moves; remove it")


def _with_form(job: Job) -> tuple[Job, Plane | None]:
    """The job with the mirrors that last, and with the options that keep it in one plane."""
    case, key, asked = job.case, f"solvers.{job.solver}", job.options.get("axisymmetric")
    flooded = _flooded(case)
    may_slide = not asked and job.options.get("section") is not False and find_section(flooded)
    plane = find_section(case) if may_slide else None
    if plane is None and asked is not False:
        terms = bool(asked), job.solver != "dolfinx", f"{key}.axisymmetric"
        if (plane := find_meridian(case, *terms)) and has_air(case):
            later = find_meridian(_flooded(case, plane), *terms)
            plane = plane if later and later.axis == plane.axis else None
    if plane is None and case.dimension == 3 and any(case.periodic):
        cure = "use mirrors, or a flow that does not vary along the axis"
        raise InputError("domain.periodic", f"no surface is moved through it in 3D; {cure}")
    if job.options.get("mirror") is False:
        raise InputError(f"{key}.mirror", "a surface keeps its mirrors; remove domain.mirror")
    form = plane and plane.form
    options = {
        "section": form == "section",
        "axisymmetric": asked if form == "axisymmetric" else False,
    }
    pairs = zip(case.mirrors, flooded.mirrors, strict=True)
    along = [AXES[now.axis] for now, later in pairs if min(now.parity, later.parity) > 0]
    case = case.replace(domain=case.domain.replace(mirror=along))
    return replace(job, case=case, options={**job.options, **options}), plane
