"""A finished solve's problem, posed again for a case that differs slightly."""

from typing import Any

import numpy as np

from cutfem_vp.cases.analysis.steadiness import find_frame, given_motions
from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.cases.frames import FramedCase
from cutfem_vp.cases.limits import plastic_case
from cutfem_vp.cases.motion import RigidMotion
from cutfem_vp.eb.steady.adapt.planning import choose_frame
from cutfem_vp.eb.steady.options import Options
from cutfem_vp.eb.steady.problem.frame import Frame
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.eb.steady.report.flow import SplineFlow
from cutfem_vp.errors import InputError
from cutfem_vp.job import DEFAULT_ACCURACY
from cutfem_vp.results.result import Result
from cutfem_vp.rheology import Fluid


def spline_flow(result: Result) -> SplineFlow | None:
    """The flow that the result's own is derived from, if it is fresh from this solver."""
    flow: Any = result.flow
    while flow is not None and not isinstance(flow, SplineFlow):
        flow = getattr(flow, "part", None) or getattr(flow, "source", None)
    return flow


def differs_in_law_alone(first: Case, second: Case) -> bool:
    """Whether only the viscosity and the outputs tell them apart."""

    def drives(case: Case) -> list[Any]:
        others = Case.model_fields.keys() - {"fluid", "parameters", "outputs"}
        tables = [getattr(case, key) for key in sorted(others)]
        return [*tables, *(getattr(case.fluid, key) for key in Fluid.model_fields)]

    frames = (case.frame_motion for case in (first, second))
    return not any(frames) and drives(first) == drives(second)


class Poser:
    """It keeps the solve's units, collars and regularization, so that states carry over."""

    def __init__(self, result: Result, solved: Problem) -> None:
        self._result, self._solved = result, solved
        self.options = Options(**{key: result.settings[key] for key in Options.model_fields})
        self.carrier = next(
            (body for body in result.case.bodies if body.name == result.settings.get("frame")), None
        )
        """The body in whose frame it was solved."""

    @property
    def frame_is_found(self) -> bool:
        """Whether the frame's speed is an unknown, as that of a free body."""
        return bool(self.carrier and self.carrier.is_free)

    def keeps_symmetry(self, case: Case) -> bool:
        """Whether another case could be solved in the same part of its box."""

        def symmetry(frame: Frame) -> list[Any]:
            return [frame.form, frame.order, [([*m.planes], m.parity) for m in frame.mirrors]]

        frame = self._solved.frame
        if not (frame.plane or frame.mirrors) or differs_in_law_alone(case, self._result.case):
            return True
        try:
            return symmetry(self._frame(case)) == symmetry(frame)
        except InputError:
            return False

    def _frame(self, case: Case) -> Frame:
        return choose_frame(
            case, self.options.axisymmetric, self.options.section, bool(self._solved.frame.seam)
        )

    def __call__(self, case: Case, frame_factor: float = 1.0) -> Problem:
        """The case is spent. `frame_factor` multiplies the speed of a free body's frame."""
        solved, result = self._solved, self._result
        with unchecked():
            if case.fluid.is_exact and not solved.case.fluid.is_exact and not result.is_limit:
                width = dict(solved.case.fluid)["regularization"]
                case = case.replace(fluid=case.fluid.replace(regularization=width))
            if result.is_limit:
                case = plastic_case(self._in_units(case), result.accuracy or DEFAULT_ACCURACY)
        case, given = self._in_units(case), solved.case.as_given
        tables = "domain", "boundaries", "ports"
        if case.domain.lower and all(getattr(case, key) == getattr(given, key) for key in tables):
            vars(case)["mirrors"] = given.mirrors  # they are slow to find
        if result.frame is not None:
            case = FramedCase.of(case, self._motion(case, result.frame, frame_factor))
        collars = solved.collars * solved.scales.length
        problem = Problem(case, self._frame(case), collars, result.is_limit)
        return problem.regularized(solved.lowering)

    def _in_units(self, case: Case) -> Case:
        vars(case)["flow_scales"] = self._solved.scales
        for name in "scales", "resolved_fluid":
            vars(case).pop(name, None)
        return case

    def _motion(self, case: Case, frame: RigidMotion, factor: float) -> RigidMotion:
        assert self.carrier is not None
        name = self.carrier.name
        if self.frame_is_found:
            shift = next(b.center for b in case.bodies if b.name == name) - self.carrier.center
            return RigidMotion(frame.origin + shift, factor * frame.velocity, factor * frame.spin)
        if isinstance(found := find_frame(case, name, given_motions(case)), str):
            raise InputError("domain.frame", found)
        return found

    def frame_speed(self) -> tuple[str, float]:
        """The key of the free body's main motion, and the value that the frame has for it."""
        frame = self._result.frame
        assert self.carrier is not None and frame is not None
        kind = "velocity" if frame.velocity.any() else "angular_velocity"
        vector = frame.velocity if frame.velocity.any() else frame.spin
        axis = int(np.argmax(abs(vector)))
        return f"bodies.{self.carrier.name}.{kind}.{axis}", float(vector[axis])
