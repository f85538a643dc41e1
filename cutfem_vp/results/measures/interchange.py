"""Handing a result to DOLFINx."""

from typing import Any

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.results.measures.probing import probe, solid_velocity
from cutfem_vp.results.solution import Solution


def interpolate(result: Solution, space: Any, name: str) -> Any:
    """In a body the velocity is the body's, and other fields are zero beyond the first cell."""
    from dolfinx import fem

    dimension = result.case.dimension
    if space.mesh.geometry.dim != dimension:
        raise InputError("space", f"needs a {dimension}D mesh, as the case has")
    shape = probe(result, np.zeros((0, dimension)))[name].shape[1:]
    if tuple(space.value_shape) != shape:
        problem = f"has values of shape {tuple(space.value_shape)}, and {name} needs {shape}"
        raise InputError("space", problem)

    def values(coordinates: Array) -> Array:
        points = np.ascontiguousarray(coordinates[:dimension].T)
        # The straight sides of a mesh cut through a curved wall.
        fields = probe(result, points, depth=0.0 if name == "velocity" else result.spacing)
        field = fields[name].copy()
        solid = ~fields.in_fluid & (result.case.distance(points) <= 0)
        field[solid] = solid_velocity(result, points[solid]) if name == "velocity" else 0.0
        return field.reshape(len(points), int(np.prod(shape))).T

    function = fem.Function(space, name=name)
    function.interpolate(values)
    function.x.scatter_forward()
    return function
