"""Refusals and warnings that need the whole case, made before any solving."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, Array, norm
from cutfem_vp.cases.analysis.functions import unseen_functions
from cutfem_vp.cases.analysis.gas import check_gas, has_air
from cutfem_vp.cases.analysis.passages import (
    check_mass_balance,
    check_passages,
    is_positive_somewhere,
)
from cutfem_vp.cases.analysis.pivots import pivot_warnings
from cutfem_vp.cases.analysis.ports import check_ports
from cutfem_vp.cases.analysis.wall_velocities import wet_wall
from cutfem_vp.cases.boundaries import Boundaries, Face, face_name
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.ports import ROUNDING
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError, naming, suggest
from cutfem_vp.formula import depends_on_time, evaluate
from cutfem_vp.geometry import Voxels
from cutfem_vp.geometry.filed import Filed


def check(case: Definition) -> None:
    _check_bodies(case)
    _check_faces(case)
    check_gas(case)
    check_ports(case)
    _check_fields(case)
    _check_flow_rates(case)
    if not has_air(case):
        check_passages(case)
        check_mass_balance(case)


def _check_bodies(case: Definition) -> None:
    names = [body.name for body in case.bodies]
    for index, wall in enumerate(case.walls):
        if wall.body.name in names[:index]:
            raise InputError(f"bodies.{index}.name", f"'{names[index]}' is taken; give it another")
        with naming(f"bodies.{index}"):
            _check_wall(case, wall)
    if case.reference.body is not None and case.reference.body not in names:
        raise InputError("reference.body", f"is no body; {suggest(case.reference.body, names)}")
    if not is_positive_somewhere(case.distance, *case.wet_bounds):
        cure = "shrink them, check their units, or give a vessel fluid_inside = true"
        raise InputError("bodies", f"leave no room for fluid in the box; {cure}")


def _check_wall(case: Definition, wall: Wall) -> None:
    name, shape = wall.body.name, wall.body.shape
    if wall.body.formulas and case.time is None:
        problem = "varies in time, and the case has none; add [time], or give numbers"
        raise InputError(wall.body.formulas[0][0], problem)
    if shape.dimension != case.dimension:
        cure = f"give it {case.dimension} coordinates, as domain.lower has"
        raise InputError("", f"'{name}' is {shape.dimension}D; {cure}")
    if wall.body.fluid_inside and isinstance(shape, Voxels) and shape.sealed_pores:
        raise InputError("fill_pores", "would remove the grains within this fluid; set it to false")
    low, high = shape.bounds()
    inward = 1 if wall.body.fluid_inside else -1
    if not any(
        is_positive_somewhere(
            lambda points: inward * wall.distance(points),
            np.maximum(low + shift, case.lower),
            np.minimum(high + shift, case.upper),
        )
        for shift in wall.shifts
    ):
        if np.all((low >= case.lower) & (high <= case.upper)):
            raise InputError("", f"nothing is left of '{name}'; check its parts and its units")
        place = " to ".join(f"[{', '.join(f'{x:.4g}' for x in end)}]" for end in (low, high))
        raise InputError("", f"'{name}' lies outside the box, at {place}; move it or the domain")
    for axis in np.flatnonzero(case.periodic).tolist():
        if not wall.is_periodic_along(axis):
            cure = "align it with that axis, or give it a length"
            raise InputError("", f"'{name}' does not meet itself across {AXES[axis]}; {cure}")


def _check_faces(case: Definition) -> None:
    if case.domain.lower is None and not case.groups and case.boundaries != Boundaries():
        raise InputError("boundaries", "are those of [domain], which is left out; use [[ports]]")
    if set(case.domain.mirror) - set(AXES[: case.dimension]):
        raise InputError("domain.mirror", "a 2D case has no z axis; its axes are x and y")
    for axis in range(3):
        for name in (face_name(axis, side) for side in (0, 1)):
            if getattr(case.boundaries, name) is None:
                continue
            if axis >= case.dimension:
                raise InputError(f"boundaries.{name}", "a 2D case has only x and y faces")
            if case.periodic[axis]:
                problem = f"{AXES[axis]} is periodic, so it has no faces; remove one or the other"
                raise InputError(f"boundaries.{name}", problem)


def _check_flow_rates(case: Definition) -> None:
    if (rates := case.fluid.flow_rate) is not None:
        if len(rates) != case.dimension:
            problem = f"needs {case.dimension} entries, as domain.lower has"
            raise InputError("fluid.flow_rate", problem)
        closed = [AXES[axis] for axis in np.flatnonzero(rates) if not case.periodic[axis]]
        if closed or not any(case.periodic):
            cure = "add it to domain.periodic, or give a face type = 'flow-rate'"
            axis = f"{closed[0]} is not" if closed else "no axis is"
            raise InputError("fluid.flow_rate", f"is along periodic axes, and {axis} one; {cure}")
    unit = "m^3/s" if case.dimension == 3 else "m^2/s"
    for face in (face for face in case.borders if face.flow_rate is not None):
        key = case.key_of(face)
        if face.condition.flow_rate_unit not in (None, unit):
            raise InputError(
                f"{key}.value", f"should be in {unit} or the like in {case.dimension}D"
            )
        if not len(case.wet_samples(face)):
            raise InputError(key, f"no fluid touches {face.name}; open a passage, or use a wall")
        outlets = (other.has_pressure and len(case.wet_samples(other)) for other in case.borders)
        if not (has_air(case) or any(outlets)):
            cure = f"give the {'port' if case.ports else 'face'} at the other end type = 'outflow'"
            raise InputError(key, f"a flow rate needs a face with a given pressure; {cure}")


def _check_field(
    case: Definition, key: str, field: Any, points: Array, is_vector: bool = True
) -> Array:
    """The field's values at the points, at each sample time."""
    with naming(key):
        if isinstance(field, tuple) and len(field) != case.dimension:
            raise InputError("", f"needs {case.dimension} entries, as domain.lower has")
        times = [0.0] if key.startswith("initial") else case.sample_times
        values = np.array([evaluate(field, points, time) for time in times])
        if values.shape[1:] != (points.shape if is_vector else points.shape[:1]):
            each = f"a row of {case.dimension} numbers" if is_vector else "a number"
            raise InputError("", f"must give {each} for each point, not shape {values.shape[1:]}")
        bad = np.nonzero(
            ~np.isfinite(values) if is_vector else ~(np.isfinite(values) & (values > 0))
        )
        if len(bad[0]):
            place = ", ".join(f"{x:.4g}" for x in points[bad[1][0]])
            demand = "finite" if is_vector else "positive"
            raise InputError("", f"is not {demand} at ({place}); correct the formula")
    return values


def _check_fields(case: Definition) -> None:
    points = case.wet_points
    for key in "fluid.body_force", "fluid.gravity", "initial.velocity", "reference.direction":
        table, name = key.split(".")
        if (field := getattr(getattr(case, table), name)) is not None:
            _check_field(case, key, field, points)
    if case.initial.density is not None:
        _check_field(case, "initial.density", case.initial.density, points, is_vector=False)
    for index, wall in enumerate(case.walls):
        if (field := wall.body.wall_velocity) is not None:
            key, arms = f"bodies.{index}.wall_velocity", wall.arms(wet_wall(case, wall)[0])
            _check_field(case, key, field, arms @ wall.body.turn)
            varies = isinstance(field, tuple) and depends_on_time(field)
            if varies and case.time is None:
                raise InputError(key, "varies in time, and the case has none; add [time]")
    for name, boundary in case.boundaries:
        if boundary and isinstance(boundary.value, tuple):  # finding the faces needs its size right
            _check_field(case, f"boundaries.{name}.value", boundary.value, points[:0])
    for face in case.borders:
        key, condition = case.key_of(face), face.condition
        wet = case.wet_samples(face)
        if condition.density is not None and len(wet):
            _check_field(case, f"{key}.density", condition.density, wet, is_vector=False)
        if condition.value is not None and len(wet):
            velocity = _check_field(case, f"{key}.value", condition.value, wet)
            through = np.abs(velocity[..., face.axis]).max() if isinstance(face, Face) else 0.0
            if condition.type == "wall" and through > 1e-12 * np.abs(velocity).max():
                problem = f"passes through the wall {face.name}; use type = 'velocity'"
                raise InputError(f"{key}.value", problem)


def find_warnings(case: Definition) -> Iterator[str]:
    """What is allowed, but may not be what was meant."""
    if case.fluid.measured:
        yield from (f"fluid.data: {warning}" for warning in case.fluid.measured.warnings)
    for body in case.bodies:
        for piece in body.shape.pieces():
            if isinstance(piece, Filed):
                yield from (f"{piece.file}: {note}" for note in piece.notes)
    yield from case.mesh_warnings()
    for port in (port for port in case.openings if port.is_rounded):
        yield (
            f"the velocity on '{port.name}' jumps at its rim, which takes an infinite pressure, "
            f"so it is rounded off over {ROUNDING:.0%} of the port's width, at the same flow rate"
        )
    yield from pivot_warnings(case)
    yield from unseen_functions(case)
    weight = case.fluid.density * np.array(case.fluid.gravity or np.zeros(case.dimension))
    if case.fluid.gravity and any(case.fluid.gravity) and not case.fluid.density:
        yield "fluid.gravity does nothing at density = 0; give the weight as fluid.body_force"
    for face in case.borders:
        along = weight - face.normal * (face.normal @ weight)
        if face.is_open and norm(along) > 1e-6 * norm(weight) and len(case.wet_samples(face)):
            yield (
                f"the pressure on {face.name} is uniform, not hydrostatic, so the fluid's weight "
                "drives flow through it; leave fluid.gravity out unless that is meant"
            )
    if case.fluid.flow_rate is not None and case.fluid.body_force is not None:
        force = evaluate(case.fluid.body_force, case.wet_points) * case.periodic
        if len(force) and np.any((force.min(axis=0) > 0) | (force.max(axis=0) < 0)):
            yield (
                "fluid.body_force drives part of fluid.flow_rate, and the pressure gradient is "
                "only the rest; leave it out unless it is a weight"
            )
    if weight.any() and any(body.moves_freely and not body.density for body in case.bodies):
        yield (
            "with fluid.gravity the fluid supplies the buoyancy, so a body's force must be its "
            "whole weight; leave gravity out to give the buoyant weight"
        )
