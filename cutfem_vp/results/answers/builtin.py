"""The answers that a case has without asking: those that its drives leave to be found.

Each is a function in `ANSWERS`, which gives nothing where it does not apply.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.analysis.equipment import is_speed_imposed
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.boundaries import shared_edge
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.forces import mean_force
from cutfem_vp.cases.walls import Wall
from cutfem_vp.results.answers.answer import Answer, size_or_scale
from cutfem_vp.results.answers.gas import places_of_gases
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.answers.numbers import derivative, dotted, numbers_of
from cutfem_vp.results.measures.differences import field_differences
from cutfem_vp.results.solution import Solution


class Reading:
    """A result's numbers by their dotted keys, and the usual size of each kind in its case."""

    def __init__(self, result: Solution) -> None:
        self.result, self.case, self.scales = result, result.case, result.case.flow_scales
        self.numbers = dict(dotted(numbers_of(result)))
        self.stress = self.scales.stress + self.case.fluid.yield_limit
        self.area = self.scales.length ** (self.case.dimension - 1)

    def answer(
        self, name: str, rows: Mapping[str, float], usual: float, floor: float = 0.0
    ) -> Answer:
        """Of the numbers or vectors under the keys `rows`, each times its factor."""
        keys = [[row] if row in self.numbers else [f"{row}.{a}" for a in range(3)] for row in rows]
        entries = {
            (i, j): (key, factor)
            for i, (row, factor) in enumerate(zip(keys, rows.values(), strict=True))
            for j, key in enumerate(row)
            if key in self.numbers
        }
        values = np.zeros((len(rows), 3))
        for place, (key, factor) in entries.items():
            values[place] = factor * self.numbers[key]

        def gauge(weights: Array) -> Gauge:
            return Gauge.sum(
                (weights[place] * factor, derivative(self.result, key))
                for place, (key, factor) in entries.items()
            )

        scale = size_or_scale(max(norm(values).max(), floor), usual)
        return Answer(name, values, scale, gauge, {k: 1 / f for k, f in entries.values()})

    @cached_property
    def free(self) -> list[Wall]:
        return [w for w in self.case.walls if w.body.is_free]

    @cached_property
    def is_drift(self) -> bool:
        """Whether bodies only go with the flow. They then bear no load, and may not move."""
        return bool(self.free) and not any(map(_is_loaded, self.case.bodies))

    @property
    def has_passage(self) -> bool:
        """Around a body in a stream the faces' pressure is that of a plug, which nothing fixes.

        What passes through ports alone is covered by their own answers.
        """
        case, faces = self.case, (face.condition.type for face in self.case.faces)
        is_shut = not any(case.periodic) and set(faces) <= {"wall", "slip"}
        return case.drag is None and not is_shut


def _covering(answer: Answer, keys: Mapping[str, float]) -> Answer:
    return replace(answer, keys={**answer.keys, **keys})


def load_factor(read: Reading) -> Answer | None:
    if (factor := read.result.load_factor) is None:
        return None
    answer = read.answer("load_factor", {"load_factor": 1.0}, 0.0)
    if not 0 < factor < np.inf:
        return replace(answer, values=np.full((1, 1), np.tanh(factor)), scale=1.0)
    followers = {"critical_yield_stress", "pressure_drop"} & read.numbers.keys()
    return _covering(answer, {key: abs(read.numbers[key]) / factor for key in followers})


def loads(read: Reading) -> Answer | None:
    """All bodies share the largest one's scale. A torque counts as the force that gives it."""
    case, telling = read.case, _telling_bodies(read.case)
    rows: dict[str, float] = {}
    for wall in (wall for wall in case.walls if wall.body in telling and not wall.body.gas):
        turns = wall.body.spin.any() or any(wall.body.torque or ())
        key, lever = f"bodies.{wall.body.name}", wall.girth / (2 if turns else 1)
        rows |= {f"{key}.force": 1.0, f"{key}.torque": 1 / lever}
    if not rows:
        return None
    usual = read.stress * read.area
    answer = read.answer("loads", rows, usual, floor=usual * read.is_drift)
    is_pipe = all(b.fluid_inside and not (b.is_driven or _is_loaded(b)) for b in telling)
    if _is_bed(read) or (is_pipe and len(case.ports) > 1):  # a pipe's may all but cancel
        return replace(answer, accuracy=np.inf)
    if case.drag is None or read.result.is_limit:
        return answer
    return _covering(answer, {"drag_coefficient": 1 / case.drag.reference_force})


def motion(read: Reading) -> Answer | None:
    """Of free bodies. Near its onset a loaded one is slow, and still held to its own speed."""
    rows: dict[str, float] = {}
    for wall in read.free:
        key = f"bodies.{wall.body.name}"
        rows |= {f"{key}.velocity": 1.0, f"{key}.angular_velocity": wall.girth / 2}
    usual = read.scales.speed * (1 if read.is_drift else 1e-9)
    return read.answer("motion", rows, usual) if rows else None


def gas_motion(read: Reading) -> Answer | None:
    """Of bubbles, and of the liquid in open air, unless it is slight beside the flow's speed."""
    rows = {f"bodies.{body.name}.velocity": 1.0 for body in read.case.bodies if body.gas}
    usual = min(read.scales.speed, (read.result.dissipation or np.inf) / (read.stress * read.area))
    return read.answer("gas_motion", rows, usual, floor=usual / 10) if rows else None


def gas_dissipation(read: Reading) -> Answer | None:
    """A drop may change its shape and stay in its place."""
    if not any(body.tension for body in read.case.bodies):
        return None
    return read.answer(
        "dissipation", {"dissipation": 1.0}, read.stress * read.area * read.scales.speed
    )


def pressure_gradient(read: Reading) -> Answer | None:
    """It may vanish beside a given force, or beside those on the bodies, which set a floor."""
    if read.result.pressure_gradient is None:
        return None
    case, forces = read.case, [norm(body.force) for body in read.result.bodies.values()]
    on_bodies = max(forces, default=0.0) / np.prod(case.upper - case.lower)
    floor = float(max(on_bodies, norm(mean_force(case) * case.periodic)))
    usual = read.scales.stress / read.scales.length
    return read.answer("pressure_gradient", {"pressure_gradient": 1.0}, usual, floor)


def face_pressure(read: Reading) -> Answer | None:
    """The pressures that are found for flow rates, relative to the range over the open faces."""
    faces = [face for face in read.case.faces if face.is_open and face.name in read.result.faces]
    fed = [face.name for face in faces if face.flow_rate is not None]
    if not fed:
        return None
    answer = read.answer("face_pressure", {f"found_pressures.{name}": 1.0 for name in fed}, 0.0)
    ends = *(read.result.faces[face.name] for face in faces), *read.result.ports.values()
    extent = np.ptp([end.pressure for end in ends])
    answer = replace(answer, scale=size_or_scale(extent, read.stress))
    return _covering(answer, {f"faces.{name}.pressure": 1.0 for name in fed})


def port_pressures(read: Reading) -> Answer | None:
    """Those that are found, relative to the range over all that the fluid passes through."""
    result, ports = read.result, [port for port in read.case.openings if not port.has_pressure]
    if not (ports and result.ports):
        return None
    faces = [result.faces.get(face.name) for face in read.case.faces if face.is_open]
    extent = np.ptp([each.pressure for each in (*result.ports.values(), *faces) if each])
    answer = read.answer("port_pressures", {f"{port.key}.pressure": 1.0 for port in ports}, 0.0)
    answer = replace(answer, scale=size_or_scale(extent, read.stress))
    return _covering(answer, {} if read.has_passage else {"pressure_drop": 1.0})


def port_flows(read: Reading) -> Answer | None:
    """Those that are found, relative to their mean size, so that a small branch is resolved too."""
    case, outlets = read.case, [port for port in read.case.openings if port.has_pressure]
    if not (outlets and read.result.ports) or sum(b.has_pressure for b in case.borders) < 2:
        return None
    answer = read.answer("port_flows", {f"{port.key}.flow_rate": 1.0 for port in outlets}, 0.0)
    usual = read.scales.speed * read.area * is_speed_imposed(case)
    answer = replace(answer, scale=size_or_scale(norm(answer.values).mean(), usual))
    inlets = float(np.sum(answer.values > 0))
    return _covering(answer, {} if read.has_passage else {"flow_rate": inlets})


def flow_rate(read: Reading) -> Answer | None:
    case = read.case
    if not (read.has_passage and "flow_rate" in read.numbers):
        return None
    usual = read.scales.speed * read.area * is_speed_imposed(case)
    answer = read.answer("flow_rate", {"flow_rate": 1.0}, usual)
    if case.is_fed and sum(face.has_pressure for face in case.borders) < 2:
        return replace(answer, keys={})  # it was given
    return answer


def pressure_drop(read: Reading) -> Answer | None:
    if not (read.has_passage and "pressure_drop" in read.numbers):
        return None
    answer = read.answer("pressure_drop", {"pressure_drop": 1.0}, read.stress * read.case.is_fed)
    return answer if read.case.is_fed else replace(answer, keys={})


def face_forces(read: Reading) -> Answer | None:
    """On the faces that drive a flow with no bodies, unless a corner makes them infinite."""
    case = read.case
    moving = [
        face.name
        for face in case.faces
        if face.condition.value is not None and f"faces.{face.name}.force.0" in read.numbers
    ]
    if case.bodies or not moving or _has_clash(case):
        return None
    rows = {f"faces.{name}.force": 1.0 for name in moving}
    return read.answer("face_forces", rows, read.stress * read.area)


ANSWERS: Sequence[Callable[[Reading], Answer | None]] = (
    loads,
    motion,
    gas_motion,
    gas_dissipation,
    pressure_gradient,
    face_pressure,
    port_pressures,
    port_flows,
    flow_rate,
    pressure_drop,
    face_forces,
)


def builtin_answers(read: Reading) -> list[Answer]:
    """Of an onset under loads, the load factor is the only one."""
    if read.result.time is not None and (places := places_of_gases(read.result)):
        return places
    finders = ANSWERS if read.result.load_factor is None else [load_factor]
    return [answer for finder in finders if (answer := finder(read))]


def yielded_volume(read: Reading) -> Answer | None:
    """It gets a bar, but no accuracy is asked of it."""
    if read.result.yielded_volume is None:
        return None
    answer = read.answer("yielded_volume", {"yielded_volume": 1.0}, 0.0)
    return replace(answer, scale=answer.scale or 1.0, accuracy=np.inf)


@dataclass(frozen=True, eq=False, kw_only=True)
class VelocityField(Answer):
    """What a case with no other answer is held to: the root mean square of its velocity."""

    result: Solution

    @classmethod
    def of(cls, result: Solution) -> "VelocityField":
        gauge = Gauge({"velocity": 1.0})
        return cls("velocity", np.ones((1, 1)), 1.0, lambda _weights: gauge, result=result)

    def distance(self, other: Answer) -> float:
        assert isinstance(other, VelocityField)
        return float(np.nan_to_num(field_differences(other.result, self.result)["velocity_rms"]))


def _is_loaded(body: Body) -> bool:
    return any(body.force or ()) or any(body.torque or ())


def _is_bed(read: Reading) -> bool:
    """Whether the one body is at rest and fills a periodic box, as a pack of grains does.

    Its force is then the pressure gradient's. Its torque depends on how its images share contacts.
    """
    case = read.case
    if len(case.bodies) != 1 or read.free or case.drag or not all(case.periodic):
        return False
    (wall,) = case.walls
    fills = (np.ptp(wall.bounds, axis=0) >= case.upper - case.lower).all()
    return bool(fills) and not wall.body.is_driven


def _telling_bodies(case: Case) -> tuple[Body, ...]:
    """The bodies, less any still vessel with lids around one that is driven through the fluid.

    A plug can join such a vessel to the box's faces, and the exact law leaves open how they share
    the load.
    """
    if case.groups:  # how the groups of an outer wall share a load at their seams is as open
        return tuple(body for body in case.bodies if not body.fluid_inside)
    is_driven = case.drag or any(body.is_driven or _is_loaded(body) for body in case.bodies)
    lids = (face for face in case.faces if face.grips and len(case.wet_samples(face)))
    if not (case.fluid.yield_limit and is_driven and any(lids)):
        return case.bodies
    moving = (b for b in case.bodies if not b.fluid_inside or b.is_driven or b.spins_freely)
    return tuple(moving) or case.bodies


def _has_clash(case: Case) -> bool:
    """Whether two faces give different velocities to the edge where they meet."""
    for first, second in combinations(case.faces, 2):
        if len(edge := shared_edge(first, second, case.lower, case.upper)):
            jump = (first.velocity(edge) - second.velocity(edge)) * first.held * second.held
            if abs(jump).max() > 1e-6 * case.scales.speed:
                return True
    return False
