"""A case as it is seen from a body that moves."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import InstanceOf

from cutfem_vp.arrays import Array
from cutfem_vp.cases.analysis.drag import Drag
from cutfem_vp.cases.analysis.scales import Scales
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.boundaries import Boundary, Face
from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.cases.motion import RigidMotion
from cutfem_vp.cases.symmetry import Mirror


class FramedCase(Case):
    """What a solver is given in a body's frame: every velocity in it is relative to that frame.

    Its scales, its symmetry and the kind of each face are those of the case that it is made from.
    """

    in_box: InstanceOf[Case]
    frame: InstanceOf[RigidMotion]

    @classmethod
    def of(cls, case: Case, frame: RigidMotion) -> Self:
        faces = {face.name: _condition(case, face, frame) for face in case.faces}
        velocity = case.initial.velocity
        changes: dict[str, Any] = {
            "domain": case.domain.replace(frame=None),
            "bodies": [_body(body, frame) for body in case.bodies],
            "boundaries": case.boundaries.replace(**faces),
            "initial": case.initial.replace(velocity=velocity and frame.seen_from(velocity)),
            "exact": None,
        }
        given = {name: getattr(case, name) for name in case.model_fields_set}
        with unchecked():
            return cls(**given | changes, in_box=case, frame=frame)

    @property
    def frame_motion(self) -> RigidMotion:
        return self.frame

    @property
    def as_given(self) -> Case:
        return self.in_box

    @cached_property
    def faces(self) -> tuple[Face, ...]:
        return tuple(
            replace(face, condition=self.boundaries[face.name]) for face in self.in_box.faces
        )

    @cached_property
    def scales(self) -> Scales:
        return self.in_box.scales

    @cached_property
    def flow_scales(self) -> Scales:
        return self.in_box.flow_scales

    @cached_property
    def mirrors(self) -> tuple[Mirror, ...]:
        return self.in_box.mirrors

    @cached_property
    def drag(self) -> Drag | None:
        return self.in_box.drag


def _body(body: Body, frame: RigidMotion) -> Body:
    own = RigidMotion(body.center, body.translation, body.spin)
    noise = 1e-12 * (own.speed(body.shape.size) + frame.speed(body.shape.size))
    relative = (own - frame).above(noise, body.shape.size)
    changes: dict[str, Array] = {}
    if not body.moves_freely:
        changes["velocity"] = relative.velocity
    if not body.spins_freely:
        changes["angular_velocity"] = relative.spin
    return body.replace(**changes)


def _condition(case: Case, face: Face, frame: RigidMotion) -> Boundary:
    condition = face.condition
    if condition.type == "slip" or not len(case.wet_samples(face)):
        return condition
    value = Boundary(type="velocity", value=frame.seen_from(condition.value)).value
    if face.is_open:  # the components that it holds are at rest in the box
        return condition.model_copy(update={"value": value})
    is_crossed = bool(np.any(frame.velocity[face.axis]))
    return condition.replace(type="velocity" if is_crossed else condition.type, value=value)
