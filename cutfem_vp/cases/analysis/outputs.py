"""Refusing, before any solve, the outputs that a case could not give."""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.cases.analysis.fields import boundaries_of
from cutfem_vp.cases.analysis.passages import is_positive_somewhere
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.outputs import Output, check_names
from cutfem_vp.errors import InputError, naming, suggest

ON_THE_WALL = 1e-6
"""In box widths: a point so far into a solid still counts as on its wall."""


def check_outputs(case: Definition) -> None:
    check_names(case.outputs, case.dimension, [name.lower() for name in case.fields])
    for name, output in case.outputs.items():
        with naming(f"outputs.{name}"):
            for part in case.parts_of(output):
                _check_place(case, part)
            if output.of is not None and output.of not in (keys := list(_json_keys(case))):
                raise InputError("of", f"is no number of the result; {suggest(output.of, keys)}")


def _check_place(case: Definition, output: Output) -> None:
    walls = {wall.body.name: wall for wall in case.walls}
    may_flood = bool(case.time) and any(body.gas for body in case.bodies)
    faces = {face.name: face for face in case.faces if may_flood or len(case.wet_samples(face))}
    ports = {port.name: port.patch for port in case.openings}
    ends = [
        face_name(axis, side) for axis in np.flatnonzero(case.periodic).tolist() for side in (0, 1)
    ]
    if output.on is not None and output.on not in (names := [*walls, *ports, *faces, *ends]):
        raise InputError("on", f"is no body, nor a wet face; {suggest(output.on, names)}")
    if (region := output.within) is not None:
        if region.dimension != case.dimension:
            raise InputError("within", f"is {region.dimension}D, and the case is not")
        low, high = (np.clip(end, case.lower, case.upper) for end in region.bounds())
        is_wet = np.all(low < high) and (
            may_flood
            or is_positive_somewhere(
                lambda at: np.minimum(case.distance(at), -region.distance(at)), low, high
            )
        )
        if not is_wet:
            raise InputError("within", "holds no fluid; check its place and its units")
    if output.at is not None:
        if len(output.at) != case.dimension:
            raise InputError("at", f"needs {case.dimension} entries, as domain.lower has")
        point, slack = np.array([output.at]), ON_THE_WALL * np.max(case.upper - case.lower)
        if np.any(
            ~np.array(case.periodic) & (abs(point - point.clip(case.lower, case.upper)) > slack)
        ):
            raise InputError("at", "lies outside the box; check its place and its units")
        for name, wall in walls.items():
            may_leave = case.needs_paths or (may_flood and wall.body.gas)
            if (depth := -wall.distance(point)[0]) > slack and not may_leave:
                raise InputError("at", f"lies {depth:.3g} inside the solid of '{name}'; move it")
        gaps = {name: wall.distance(point)[0] for name, wall in walls.items()}
        gaps |= {name: abs(point[0, face.axis] - face.position) for name, face in faces.items()}
        gaps |= {
            name: max(abs(patch.plane.depths(point)[0]), -patch.inset(point)[0] - patch.slack)
            for name, patch in ports.items()
        }
        if (gap := gaps.get(output.on or "", 0.0)) > slack:
            raise InputError("at", f"lies {gap:.3g} off '{output.on}'; move it on to that wall")


def _json_keys(case: Definition) -> Iterator[str]:
    """Of the numbers that a result of the case may have."""

    def vector(key: str, size: int = case.dimension) -> Iterator[str]:
        return (f"{key}.{index}" for index in range(size))

    yield from ("drag_coefficient", "flow_rate", "outflow", "pressure_drop", "dissipation")
    yield from ("yielded_volume", "load_factor") if case.fluid.yield_limit else ()
    yield from vector("pressure_gradient") if case.fluid.flow_rate is not None else ()
    yield from (f"errors.{norm}" for norm in ("l1", "l2", "linf") if case.exact)
    for body in case.bodies:
        sizes = dict.fromkeys(["force", "pressure_force", "viscous_force"], case.dimension)
        if body.is_free:
            sizes |= {"velocity": case.dimension, "angular_velocity": 3}
        if body.gas:
            sizes = dict.fromkeys(["velocity", "centroid", "lower", "upper"], case.dimension)
        yield f"bodies.{body.name}.{'volume' if body.gas else 'power'}"
        for kind, size in (sizes | {"torque": 3}).items():
            yield from vector(f"bodies.{body.name}.{kind}", size)
    for axis, side in np.ndindex(case.dimension, 2):
        yield from (f"faces.{face_name(axis, side)}.{kind}" for kind in ("flow_rate", "pressure"))
    for face in case.faces:
        yield from () if face.is_open else vector(f"faces.{face.name}.force")
        yield from [f"found_pressures.{face.name}"] * (face.flow_rate is not None)
    for port in case.openings:
        yield from (f"{port.key}.{kind}" for kind in ("flow_rate", "pressure", "area"))
    for name in case.fields:
        kinds = "mean", "min", "max", *(f"flux.{on}" for on in boundaries_of(case))
        yield from (f"fields.{name}.{kind}" for kind in kinds)
    for group in case.groups:
        yield from group.keys(case.dimension)
    for name in case.slips:
        yield from (f"slip.{name}.{k}" for k in ("greatest_speed", "mean_speed", "stuck_fraction"))
