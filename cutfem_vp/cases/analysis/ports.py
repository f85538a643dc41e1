"""Refusing ports that cannot be posed, and telling whether a mirror keeps them."""

import numpy as np

from cutfem_vp.cases.boundaries import Boundaries, Boundary
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.ports import Opening
from cutfem_vp.cases.symmetry import Mirror
from cutfem_vp.errors import InputError, naming
from cutfem_vp.formula import depends_on_time


def check_ports(case: Definition) -> None:
    for index, port in enumerate(case.openings):
        with naming(f"ports.{index}"):
            _check_port(case, port, case.openings[:index])


def _check_port(case: Definition, port: Opening, earlier: tuple[Opening, ...]) -> None:
    if port.name in (*Boundaries.model_fields, *(other.name for other in earlier)):
        raise InputError("name", f"'{port.name}' is taken; give it another")
    for other in (other for other in earlier if other.patch.holds(port.patch.middle[None])[0]):
        raise InputError("at", f"is on the patch of '{other.name}', and a port is a whole patch")
    value = port.condition.value
    if isinstance(value, tuple) and depends_on_time(value):
        raise InputError("value", "of a port cannot vary in time; use a face in [boundaries]")
    if isinstance(port.host, str):
        if getattr(case.boundaries, port.host) not in (None, Boundary(type="wall")):
            problem = f"is on {port.host}, which has a condition of its own in [boundaries]"
            raise InputError("at", f"{problem}; remove that, or give each wet part a port")
        return
    body = case.bodies[port.host]
    if body.is_free or (case.needs_paths and body.is_driven):
        raise InputError("at", f"is on '{body.name}', which moves; a port must keep its place")


def asymmetric_port(case: Definition, speed: float, mirror: Mirror) -> Opening | None:
    """One whose mirror image is no port with the matching condition."""
    signs = mirror.vector_signs(case.dimension)
    for port in case.openings:
        twin, points = port.image(mirror, case.openings), port.patch.samples
        if twin is None or twin.condition.type != port.condition.type:
            return port
        gauges = [each.condition.pressure - mirror.level for each in (port, twin)]
        velocities = (
            signs * port.given_velocity(points),
            twin.given_velocity(mirror.reflect(points)),
        )
        if (
            float(port.flow_rate or 0.0) != mirror.parity * (twin.flow_rate or 0.0)
            or (port.has_pressure and not np.isclose(mirror.parity * gauges[0], gauges[1], atol=0))
            or not np.allclose(*velocities, rtol=0, atol=1e-6 * speed)
        ):
            return port
    return None
