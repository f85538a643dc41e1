"""Refusals that need the whole case, made before any solving."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from cutfem_vp.arrays import AXES
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.formula import evaluate

if TYPE_CHECKING:
    from cutfem_vp.cases.case import Case


def check(case: Case) -> None:
    _check_dimensions(case)
    _check_bodies(case)
    _check_faces(case)
    _check_mass_balance(case)


def _vector_fields(case: Case) -> Iterator[tuple[str, Any]]:
    yield "fluid.body_force", case.fluid.body_force
    yield "fluid.gravity", case.fluid.gravity
    yield "initial.velocity", case.initial.velocity
    yield "reference.direction", case.reference.direction
    for key, boundary in case.boundaries:
        yield f"boundaries.{key}.value", boundary and boundary.value


def _check_dimensions(case: Case) -> None:
    points = case.samples()
    for key, field in _vector_fields(case):
        if field is None:
            continue
        try:
            values = evaluate(field, points)
        except InputError as error:
            raise error.within(key) from None
        if values.shape != points.shape:
            raise InputError(key, f"needs {case.dimension} entries, as domain.lower has")
    for index, body in enumerate(case.bodies):
        if body.shape.dimension != case.dimension:
            problem = f"is {body.shape.dimension}D; give it {case.dimension} coordinates"
            raise InputError(f"bodies.{index}", f"{problem}, as domain.lower has")


def _check_bodies(case: Case) -> None:
    names = [body.name for body in case.bodies]
    closed = ~np.array(case.periodic)
    for index, body in enumerate(case.bodies):
        if body.name in names[:index]:
            raise InputError(f"bodies.{index}.name", f"'{body.name}' is taken; give it another")
        low, high = body.shape.bounds()
        if np.any(closed & ((low >= case.upper) | (high <= case.lower))):
            problem = f"'{body.name}' lies outside the box; move it, or enlarge the domain"
            raise InputError(f"bodies.{index}", problem)
    if case.reference.body is not None and case.reference.body not in names:
        raise InputError("reference.body", f"is no body; {suggest(case.reference.body, names)}")


def _check_faces(case: Case) -> None:
    for axis in range(3):
        for name in (face_name(axis, side) for side in (0, 1)):
            if getattr(case.boundaries, name) is None:
                continue
            if axis >= case.dimension:
                raise InputError(f"boundaries.{name}", "a 2D case has only x and y faces")
            if case.periodic[axis]:
                problem = (
                    f"the {AXES[axis]} axis is periodic, so it has no faces; remove one of them"
                )
                raise InputError(f"boundaries.{name}", problem)
    for face in case.faces:
        key = f"boundaries.{case.boundaries.key_of(face.name)}.value"
        points = face.samples(case.lower, case.upper)
        velocity = face.velocity(points[case.distance(points) > 0])
        if not np.isfinite(velocity).all():
            raise InputError(key, f"is not finite all over {face.name}; correct the formula")
        if face.condition.type == "wall" and velocity[:, face.axis].any():
            raise InputError(key, f"passes through the wall {face.name}; use type = 'velocity'")


def _check_mass_balance(case: Case) -> None:
    if any(face.is_open for face in case.faces):
        return
    widths = case.upper - case.lower
    for time in case.sample_times:
        net = gross = 0.0
        for face in case.faces:
            points = face.samples(case.lower, case.upper, 2048 if case.dimension == 2 else 128)
            velocity = face.velocity(points, time)
            # A moving body that crosses the face carries volume through it too.
            for wall in case.walls:
                solid = wall.distance(points) <= 0
                velocity[solid] = wall.velocity(points[solid])
            flux = face.outward * velocity[:, face.axis] * widths.prod() / widths[face.axis]
            net, gross = net + flux.mean(), gross + np.abs(flux).mean()
        if abs(net) > 5e-3 * gross:
            way = "inflow has no way out" if net < 0 else "outflow has no way in"
            problem = f"a net {way} ({abs(net):.3g} per time); make a face type = 'outflow'"
            raise InputError("boundaries", problem)
