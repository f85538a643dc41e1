"""One pass in time on one mesh, which is made from the errors of the pass before."""

from dataclasses import dataclass, fields, replace

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.analysis.steadiness import find_frame
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.motion import RigidMotion
from cutfem_vp.errors import InputError
from cutfem_vp.fem.forms.stepping import SteppedEquations
from cutfem_vp.fem.mesh.cells import Cells
from cutfem_vp.fem.mesh.generation import generate_with
from cutfem_vp.fem.mesh.sizes import refined_sizes
from cutfem_vp.fem.output.indicators import Indicators, on_root
from cutfem_vp.fem.solving.planning import Plan
from cutfem_vp.fem.solving.solver import Solver, first_mesh
from cutfem_vp.fem.solving.starting import take_start
from cutfem_vp.implicit.space import Discretization, Setting, Solved
from cutfem_vp.job import Job
from cutfem_vp.march.stepper import Saved
from cutfem_vp.parallel import stop_requests, together
from cutfem_vp.results.flow import DerivedFlow, Sample
from cutfem_vp.results.result import Result
from cutfem_vp.timeline.steps import Level, Step

_GROWTH = {2: 3.0, 3: 3.5}
"""Each pass has about this many times the cells of the last."""
_FAR = 0.2
"""A face stands for the far field while a body has gone no more than this part of the way to it."""


class Mesh(Discretization):
    def __init__(self, job: Job, plan: Plan, setting: Setting) -> None:
        plan, self._start = replace(plan, lowering=setting.lowering), job.start
        if "errors" in setting.lessons:
            plan, cells = _finer(job, plan, setting.lessons)
        else:
            cells = first_mesh(job, plan)
        quiet = replace(job, case=setting.case, progress=lambda _report: None)
        self._solver = solver = Solver(quiet, plan, cells)
        if job.refines and plan.options.tolerance is None:
            solver.newton.tolerance = setting.tolerance / 2
        take_start(solver.equations, job.start)
        self._refines = job.refines and job.case.domain.mesh is None
        self._errors, self._factored = np.zeros(len(solver.space.cells)), 0.0
        self._known: dict[Level, tuple[Array, Array]] = {}
        """The velocity at every node, and the unknowns."""
        self._ways: set[tuple[float, ...]] = set()

    def close(self) -> None:
        self._solver.close()

    def solve(self, step: Step, leniency: float) -> Solved:
        solver, newton, equations = self._solver, self._solver.newton, self._solver.equations
        assert isinstance(equations, SteppedEquations)
        is_first, self._step, before = step.levels[0] not in self._known, step, newton.steps
        if is_first:
            first = solver.nodal_past(replace(step, origins=None))[0]
            self._known[step.levels[0]] = first, equations.velocity_unknowns.copy()
        past, unknowns = zip(*(self._known[level] for level in step.levels), strict=True)
        shift, drift = self._followed(step)
        equations.take(step, list(past), drift)
        equations.velocity_unknowns = step.trend @ unknowns
        equations.update()
        if solver.varying:
            solver.varying.advance(step.case, step.time, step)
        if abs(step.rate - self._factored) > 0.05 * step.rate:
            newton.tangent_is_stale, self._factored = True, step.rate
        solver.history, solver.case = [], step.case
        with stop_requests(solver.comm) as stop_requested:
            found = solver.run(
                stop_requested, newton.from_rest() if is_first else newton.iterate(0)
            )
        found.statistics["newton_steps"], solver.linear.krylov_steps = newton.steps - before, 0
        result = self._shifted(found, shift) if shift.any() else found
        return self._measured(result, np.tensordot(step.trend, past, 1))

    def _followed(self, step: Step) -> tuple[Array, Array | None]:
        """How far the mesh has gone with a body that moves, and its velocity."""
        case = self._solver.frame.case
        pairs = zip(step.case.bodies, case.bodies, strict=True)
        moved = [(now, first) for now, first in pairs if now.shape is not first.shape]
        if not moved:
            return np.zeros(case.dimension), None
        (now, first), index = moved[0], case.bodies.index(moved[0][1])
        shift = step.levels[0].poses[index, : case.dimension] - first.center
        shift += (now.center - first.center - shift + self._periods / 2) % self._periods
        shift -= self._periods / 2
        if len(moved) > 1 or not np.allclose(now.turn, first.turn, 0, 1e-9):
            raise _refusal("it follows one body, and only one that does not turn or is round")
        if (way := tuple((shift / norm(shift)).round(3))) not in self._ways:
            still = np.zeros(case.dimension), np.zeros(3)
            motions = {body.name: RigidMotion(body.center, *still) for body in case.bodies}
            motions[first.name] = RigidMotion(first.center, shift, np.zeros(3))
            if isinstance(obstacle := find_frame(case, first.name, motions), str):
                raise _refusal(f"it would go along with '{first.name}', but {obstacle}")
            self._ways.add(way)
        places = [level.poses[index, : case.dimension] - first.center for level in step.levels]
        return shift, step.rate * shift + step.weights @ places

    @property
    def _periods(self) -> Array:
        case = self._solver.frame.case
        return case.upper - case.lower

    def _shifted(self, found: Result, shift: Array) -> Result:
        """As a plain result, since its mesh is no longer where the body is."""
        case = self._solver.frame.case
        plain = Result(**{each.name: getattr(found, each.name) for each in fields(Result)})
        result = replace(plain, flow=_ShiftedFlow(found.flow, case, shift))
        for face in (face for face in case.faces if len(points := case.wet_samples(face))):
            gap = min(w.distance(points).min() for w in case.walls if not w.body.fluid_inside)
            if abs(shift[face.axis]) > _FAR * gap:
                words = "goes along with the body, and so stands for the far field; make the box"
                return result.warning(f"the face {face.name} {words} longer if that matters")
        return result

    def _measured(self, result: Result, foreseen: Array) -> Solved:
        solver, stress = self._solver, self._solver.equations.stress
        nodal = solver.equations.velocity.x.array.reshape(foreseen.shape)
        speed, volume = solver.frame.case.scales.speed, stress.integrate(np.ones(1))
        size, bend = (
            speed * (stress.integrate(norm(stress.at_points(each)) ** 4) / volume) ** 0.25
            for each in (nodal, nodal - foreseen)
        )
        fastest = speed * max(solver.comm.allgather(norm(nodal).max(initial=0.0)))
        whole = volume * solver.frame.copies * solver.frame.length**result.case.dimension
        energy = solver.budget.kinetic_energy()
        other = carried.bend() if (carried := solver.varying and solver.varying.fields) else 0.0
        return Solved(result, size, bend, fastest, energy, whole, solver.plasticity(), other)

    def accept(self, level: Level) -> None:
        solver, equations = self._solver, self._solver.equations
        nodal = equations.velocity.x.array.reshape(-1, solver.space.components).copy()
        self._known = {k: v for k, v in self._known.items() if k is self._step.levels[0]}
        self._known[level] = nodal, equations.velocity_unknowns.copy()
        if self._refines:
            found = Indicators(equations, solver.plan.lowering).of_dual(equations.nodal_velocity)
            self._errors += self._step.length * found.cells
            if solver.varying:
                power = equations.dissipation() or 1.0
                self._errors += self._step.length * power * solver.varying.errors_in_time()

    def lessons(self) -> Saved:
        solver = self._solver
        if not self._refines:
            return {}
        errors = on_root(solver.space, self._errors + 1e-300)
        return {
            "errors": errors,
            "mesh": solver.unflattened,
            "plan": solver.plan,
            "cells": solver.cells,
        }


def _refusal(problem: str) -> InputError:
    return InputError("solver", f"'dolfinx' keeps one mesh: {problem}; use 'transient'")


def _finer(job: Job, plan: Plan, lessons: Saved) -> tuple[Plan, Cells | None]:
    frame, coarse, growth = plan.frame, lessons["mesh"], _GROWTH[plan.frame.dimension]
    plan = replace(plan, spacing=lessons["plan"].spacing / growth ** (1 / frame.dimension))
    plan.check_size(growth * lessons["cells"])
    with together(job.comm):
        if coarse is None:
            return plan, None
        sizes = refined_sizes(coarse, lessons["errors"], growth, coarse.periodic_twins(frame))
        return plan, generate_with(frame, lambda _model: sizes)


@dataclass(frozen=True, eq=False)
class _ShiftedFlow(DerivedFlow):
    """Behind the mesh it is the flow at the mesh's edge."""

    case: Case
    shift: Array

    def sample(self, points: Array) -> Sample:
        lower, upper, places = self.case.lower, self.case.upper, points - self.shift
        wrapped = lower + (places - lower) % (upper - lower)
        return self.source.sample(np.where(self.case.periodic, wrapped, places.clip(lower, upper)))
