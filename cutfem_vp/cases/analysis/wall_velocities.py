"""What a body's `wall_velocity` carries through its wall, and whether it keeps a symmetry."""

from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.walls import Wall
from cutfem_vp.geometry.invariance import Invariance
from cutfem_vp.geometry.quadrature import wall_rule

_rules: WeakKeyDictionary[Wall, tuple[Array, Array]] = WeakKeyDictionary()


def active_walls(case: Definition) -> list[Wall]:
    """Those with a velocity of their own."""
    return [wall for wall in case.walls if wall.body.wall_velocity is not None]


def wet_wall(case: Definition, wall: Wall) -> tuple[Array, Array]:
    """Quadrature points of a wall, and their areas as vectors out of the fluid."""
    if wall not in _rules:
        (low, high), margin = wall.body.shape.bounds(), 0.0137 * wall.size
        low = np.maximum(low + wall.shifts.min(axis=0) - margin, case.lower)
        high = np.minimum(high + wall.shifts.max(axis=0) + margin, case.upper)
        count = {2: 128, 3: 20}[case.dimension]
        lower = lattice(*np.linspace(low, high, count, endpoint=False).T)
        widths = np.tile((high - low) / count, (len(lower), 1))
        normals = partial(_normals, wall)
        rule = wall_rule(lambda at: wall.distance(at) - 1e-7 * margin, normals, lower, widths, 1)
        is_wet = (case.distance(rule.points) > 0) & ~case.on_ports(rule.points)
        _rules[wall] = rule.points[is_wet], -(rule.weights[:, None] * normals(rule.points))[is_wet]
    return _rules[wall]


def _normals(wall: Wall, points: Array) -> Array:
    slopes = wall.distance_and_gradient(points)[1]
    return slopes / norm(slopes)[:, None].clip(1e-300)


def keeps_wall_velocity(invariance: Invariance, wall: Wall) -> bool:
    body = wall.body
    if body.wall_velocity is None:
        return True
    point, direction = (
        (invariance.point - body.center) @ body.turn,
        invariance.direction @ body.turn,
    )
    reach = np.full(
        3, min(norm(np.ptp(body.shape.bounds(), axis=0)), norm(wall.upper - wall.lower))
    )
    own = replace(invariance, point=point, direction=direction)
    return own.keeps_field(body.wall_velocity, -reach, reach)
