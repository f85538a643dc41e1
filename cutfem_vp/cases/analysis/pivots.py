"""The pivots of the bodies that are turned, and whether a default one is likely to be meant."""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import Array, in_space, lattice, norm
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.definition import Definition

_OFF_CENTER = 0.01
"""The part of a body's width by which its centroid may miss its axis."""


def turning_axis(body: Body) -> Array:
    """Along the spin or the torque that a body is given, also by formulas; zero if it has none."""
    formulas = dict(body.formulas)
    varying = formulas.get("angular_velocity") or formulas.get("torque") or ("", "", "")
    return np.array(body.torque or body.spin) + [bool(entry) for entry in varying]


def pivots(case: Definition) -> dict[str, Array]:
    return {body.name: body.center for body in case.bodies if turning_axis(body).any()}


def pivot_warnings(case: Definition) -> Iterator[str]:
    """The middle of the box around three blades, say, is off their hub."""
    for body in case.bodies:
        axis = turning_axis(body)
        if body.pivot is not None or body.moves_freely or not axis.any():
            continue
        centroid, width = _centroid_and_width(case, body, axis / norm(axis))
        if (
            norm(np.cross(in_space(centroid - body.center), axis / norm(axis)))
            > _OFF_CENTER * width
        ):
            pivot, other = (_words(point, width) for point in (body.center, centroid))
            yield (
                f"'{body.name}' turns about its default pivot {pivot}, which is off its "
                f"centroid {other}; give the pivot that is meant"
            )


def _words(point: Array, width: float) -> str:
    rounded = np.round(point, 2 - int(np.floor(np.log10(width)))) + 0.0
    return f"[{', '.join(f'{x:g}' for x in rounded)}]"


def _centroid_and_width(case: Definition, body: Body, axis: Array) -> tuple[Array, float]:
    """The width is across the axis. An endless shape, such as one with a shaft, ends at the box."""
    bounds = np.array(body.shape.bounds())
    lower, upper = np.where(np.isfinite(bounds), bounds, [case.lower, case.upper])
    width = float(np.max((upper - lower) * np.sqrt(1 - axis**2)[: case.dimension]))
    if np.isfinite(bounds).all():
        return body.shape.centroid, width
    if len(list(body.shape.pieces())) == 1 and not body.shape.is_faceted:
        return body.center, width
    cell = (upper - lower) / 48
    points = lattice(*np.linspace(lower + cell / 2, upper - cell / 2, 48).T)
    weights = np.clip(0.5 - body.shape.distance(points) / cell.max(), 0, 1)
    return (weights @ points / weights.sum() if weights.any() else body.center), width
