"""What the solver decides before it meshes: the form, the resolution, and what memory allows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cutfem_vp.arrays import norm
from cutfem_vp.cases.analysis.anchoring import check_anchored
from cutfem_vp.cases.analysis.free_bodies import check_one_density, check_terminal_motion
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.reductions import find_meridian, find_section
from cutfem_vp.errors import InputError
from cutfem_vp.fem.mesh.frame import Frame, cartesian_frame, meridian_frame
from cutfem_vp.fem.options import Options
from cutfem_vp.job import Job
from cutfem_vp.memory import check_memory
from cutfem_vp.meshes.tagged import TaggedMesh
from cutfem_vp.parallel import available_memory
from cutfem_vp.timeline.peaks import at_peak


def _check_supported(case: Case, options: Options) -> None:
    check_terminal_motion(case)
    if options.callbacks and not case.time:
        problem = "are for a run in time; give the case a [time] table, or use `progress`"
        raise InputError("solvers.dolfinx.callbacks", problem)
    check_one_density(case, "dolfinx")


def choose_frame(case: Case, options: Options, accuracy: float | None = None) -> Frame:
    if case.domain.mesh is not None:
        return _frame_of_mesh(case, options)
    mirrors = case.mirrors if options.mirror else ()
    check_anchored(case, case.region(mirrors))
    asked, key = options.axisymmetric, "solvers.dolfinx.axisymmetric"
    is_free = asked is None and not options.section
    if (asked or is_free) and (plane := find_meridian(case, bool(asked), swirl=False, key=key)):
        return meridian_frame(case, mirrors, plane)
    wanted = is_free and accuracy is not None if options.section is None else options.section
    section = find_section(case) if wanted else None
    if options.section and section is None:
        problem = "needs a 3D flow in which nothing varies along a periodic axis; remove the option"
        raise InputError("solvers.dolfinx.section", problem)
    return cartesian_frame(case, mirrors, section)


def _frame_of_mesh(case: Case, options: Options) -> Frame:
    for key in (key for key in ("axisymmetric", "section") if getattr(options, key)):
        raise InputError(f"solvers.dolfinx.{key}", "needs another mesh than domain.mesh; remove it")
    check_anchored(case, case.region(()))
    widths = (case.upper - case.lower) / case.scales.length
    return replace(cartesian_frame(case, ()), corners=np.array([0 * widths, widths]))


def _spacing_of(mesh: TaggedMesh) -> float:
    """The usual length of an edge of the cells on the boundary."""
    corners = mesh.points[mesh.nodes[mesh.facets[:, :1], mesh.reference.facets[mesh.facets[:, 1]]]]
    return float(np.median(norm(corners[:, 1] - corners[:, 0])))


def _default_cells(frame: Frame, refines: bool) -> int:
    """The cells across the frame's girth: of a run in time, or of a first mesh to refine."""
    if not refines:
        return 24 if frame.dimension == 2 else 12
    return 12 if frame.dimension == 2 else 8


def _prefers_direct(frame: Frame) -> bool:
    """Multigrid pays in 3D, but its smoother and its Schur complement leave inertia out."""
    scales, fluid = frame.case.flow_scales, frame.case.resolved_fluid
    apparent_reynolds = fluid.density * scales.speed * scales.length / fluid.law()(scales.rate)[0]
    has_inertia = frame.reynolds > 0 if frame.case.time else apparent_reynolds > 15
    return frame.dimension == 2 or bool(has_inertia)


@dataclass(frozen=True)
class Plan:
    options: Options
    frame: Frame
    spacing: float
    tolerance: float
    direct: bool
    memory: float
    """The bytes that are free."""
    lowering: float = 1.0
    """The regularizations that are the solver's to choose, over their defaults."""

    @classmethod
    def of(cls, job: Job) -> Self:
        options, case = job.parse_options(Options), job.case
        _check_supported(case, options)
        frame = replace(choose_frame(at_peak(case), options, job.accuracy), case=case)
        spacing = job.spacing or frame.length * frame.girth / _default_cells(frame, job.refines)
        tolerance = 1e-4 if case.time or job.refines else 1e-6
        if (given := case.domain.mesh) is not None:
            spacing, tolerance = _spacing_of(given), tolerance if case.time else 1e-6
        direct = options.linear_solver == "direct"
        if options.linear_solver == "auto":
            # A preconditioner of the user's own gets the whole matrix, as the direct solver does.
            own = job.petsc_options.get("pc_type", "fieldsplit") != "fieldsplit"
            direct = own or _prefers_direct(frame)
        memory = available_memory(job.comm)
        plan = cls(options, frame, spacing, options.tolerance or tolerance, direct, memory)
        if given is not None and (needed := plan.memory_needed(len(given.nodes))) > memory:
            problem = f"needs about {needed / 1e9:.3g} GB, and {memory / 1e9:.3g} GB are free"
            raise InputError("domain.mesh", f"{problem}; make it coarser, or use more machines")
        return plan

    def memory_needed(self, cells: float) -> float:
        """The memory in bytes. The factors of a 3D matrix grow as the 4/3 power of its size."""
        if (given := self.frame.case.domain.mesh) is not None and not given.reference.is_simplex:
            cells *= len(given.reference.simplices(1))  # which have as many unknowns
        if self.frame.dimension == 2:
            return 5e3 * len(self.frame.components) ** 2 * cells
        return 3e4 * cells + (2.5e3 if self.direct else 150) * cells ** (4 / 3)

    def may_fall_back(self, cells: float) -> bool:
        """Whether a direct solver may take over from one that fails."""
        fits = replace(self, direct=True).memory_needed(cells) < self.memory
        return self.options.linear_solver == "auto" and fits

    def check_size(self, cells: float) -> None:
        """Refuse the spacing if this many cells do not fit."""

        def needed(spacing: float) -> float:
            return self.memory_needed(cells * (self.spacing / spacing) ** self.frame.dimension)

        check_memory(needed, self.spacing, self.frame.length, self.memory)
