"""What a body force on a small spot, or for a short time, can do: far less than its peak would."""

import numpy as np

from cutfem_vp.arrays import Array, in_space, lattice, norm
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.landmarks import (
    Quantity,
    box_means,
    formulas_in,
    named_axes,
    places_of,
    quantity_of,
)

NARROW = 0.1
"""A force is narrow if its mean size is under this share of its peak."""
_CELLS = {1: 256, 2: 32, 3: 12}


def _size(formula: float | str, level: float = 0.0) -> Quantity:
    return lambda *place: np.abs(quantity_of(formula)(*place) - level)


def spread_force(case: Definition, forces: Array, time: float, peak: float) -> float:
    """The peak of a broad force, and of a narrow one that of a broad one with the same total.

    `forces` are the body force's values at the case's wet points.
    """
    field = case.fluid.body_force
    varies = named_axes(*formulas_in(field))
    if not (isinstance(field, tuple) and varies[:3].any()):
        return peak
    # Closed faces bear the uniform part.
    is_borne = ~np.array(case.periodic) & (not any(face.has_pressure for face in case.faces))
    level = np.median(forces, axis=0) * is_borne
    if np.median(norm(forces - level)) >= NARROW * peak:
        return peak
    (lower, upper), count = case.wet_bounds, _CELLS[case.dimension]
    corners = lattice(*np.linspace(lower, upper, count, endpoint=False).T)
    widths = (upper - lower) / count
    corners = corners[case.distance(corners + widths / 2) > -norm(widths) / 2]
    boxes = places_of(corners, time), np.append(in_space(widths), 0.0), varies
    level -= case.fluid.density * np.array(case.fluid.gravity or 0.0)
    sizes = [box_means(_size(*pair), *boxes).mean() for pair in zip(field, level, strict=True)]
    return min(peak, float(np.linalg.norm(sizes)) / NARROW) or peak


def pulse_speed(case: Definition) -> float:
    """The speed from a short pulse of force, by its impulse. With any other load it is infinite."""
    field, density = case.fluid.body_force, case.fluid.density
    pressures = {face.condition.pressure for face in case.faces if face.has_pressure}
    is_loaded = len(pressures) > 1 or any(body.force or body.torque for body in case.bodies)
    if is_loaded or case.fluid.gravity or not (case.time and density and isinstance(field, tuple)):
        return np.inf
    points, is_time = case.wet_points, np.arange(4) == 3
    sizes = np.array([norm(case.body_force(points, time)) for time in case.sample_times])
    if not sizes.any():
        return np.inf
    step = is_time * case.time.end / _CELLS[1]
    starts = places_of(points[[sizes.max(axis=0).argmax()]]) + np.outer(range(_CELLS[1]), step)
    mean = np.linalg.norm([box_means(_size(part), starts, step, is_time).mean() for part in field])
    return float(mean * case.time.end / density) if 0 < mean < NARROW * sizes.max() else np.inf
