"""Handing a result to DOLFINx."""

from typing import Any

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.results.fields import NAMES
from cutfem_vp.results.measures.probing import density_at, probe, solid_velocity
from cutfem_vp.results.solution import Solution

_TENSORS = "stress_tensor", "strain_rate_tensor"
_KNOWN = *NAMES, *_TENSORS, "density", "wall_distance"


def interpolate(result: Solution, space: Any, name: str) -> Any:
    """In a body the velocity is the body's, and other fields are zero beyond the first cell."""
    from dolfinx import fem

    dimension, wanted = result.case.dimension, tuple(space.value_shape)
    if name not in _KNOWN:
        raise InputError("field", f"'{name}' is unknown; {suggest(name, _KNOWN)}")
    if space.mesh.geometry.dim != dimension:
        raise InputError("space", f"needs a {dimension}D mesh, as the case has")
    key = f"{name}_tensor" if len(wanted) == 2 and f"{name}_tensor" in _TENSORS else name
    shape = _values(result, np.zeros((0, dimension)), key).shape[1:]
    if wanted != shape:
        raise InputError("space", f"has values of shape {wanted}, and {name} needs {shape}")

    def values(coordinates: Array) -> Array:
        field = _values(result, np.ascontiguousarray(coordinates[:dimension].T), key)
        if getattr(space.ufl_element(), "is_symmetric", False):
            field = (field + field.mT) / 2
        return field.reshape(len(field), int(np.prod(shape))).T

    function = fem.Function(space, name=name)
    function.interpolate(values)
    function.x.scatter_forward()
    return function


def _values(result: Solution, points: Array, name: str) -> Array:
    if name == "wall_distance":
        return result.case.distance(points)
    if name == "density":
        return np.nan_to_num(density_at(result, points), nan=result.case.fluid.density)
    # The straight sides of a mesh cut through a curved wall.
    fields = probe(result, points, depth=0.0 if name == "velocity" else result.spacing)
    field = getattr(fields, name).copy()
    solid = ~fields.in_fluid & (result.case.distance(points) <= 0)
    field[solid] = solid_velocity(result, points[solid]) if name == "velocity" else 0.0
    return field
