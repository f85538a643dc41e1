"""Finding the plates and gaps that are thinner than a grid resolves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.flats import Distance

_CELLS_NEEDED = 2.0
_LEAKS = 1.5
"""In cells: a plate thinner than this is refused."""
_FACING = -0.9
"""Two walls face each other if the cosine between their normals is less than this."""
_NEGLIGIBLE = 0.05
"""A thin part with less than this share of its body's wall is a tip or a rim, not a plate."""


@dataclass(frozen=True, eq=False)
class Widths:
    """At points of a wall: its thickness and the gap before it, or infinity where they are wide."""

    feet: Array
    plates: Array
    gaps: Array


def widths_near(
    case: Case, wall: Wall, points: Array, reach: Array, facing: float = _FACING
) -> Widths:
    """The widths at the wall's closest points, from walks of up to `reach` along its normal."""
    distance, normals = wall.distance_and_gradient(points)
    normals = normals / np.maximum(norm(normals), 1e-300)[:, None]
    feet = points - distance[:, None] * normals
    plates, gaps = np.full((2, len(points)), np.inf)
    for steps in reach, reach / 4:  # the longer walk may end beyond a second wall
        plates = np.minimum(plates, _across(case, wall.distance, feet, -normals, steps))
        gaps = np.minimum(gaps, _across(case, lambda at: -wall.distance(at), feet, normals, steps))
    for widths, opposite in _closest_others(case, wall, feet, reach.max(initial=0.0)):
        # A gap is as wide seen from its other side. Where two walls meet at an angle, it is not.
        met = np.flatnonzero((widths > 0) & (widths < np.minimum(reach, gaps)))
        met = met[wall.distance(opposite(met)) > -facing * widths[met]] if len(met) else met
        gaps[met] = widths[met]
    return Widths(feet, plates, gaps)


def _closest_others(
    case: Case, wall: Wall, feet: Array, reach: float
) -> Iterator[tuple[Array, Callable[[Array], Array]]]:
    """For each closed face and each other wall in reach: its distances, and its closest points."""

    def on_face(face: Face, some: Array) -> Array:
        return np.where(np.arange(case.dimension) == face.axis, face.position, feet[some])

    def on_wall(other: Wall, some: Array) -> Array:
        distance, normals = other.distance_and_gradient(feet[some])
        return feet[some] - distance[:, None] * normals

    for face in (face for face in case.faces if not face.is_open):
        yield face.outward * (face.position - feet[:, face.axis]), partial(on_face, face)
    for other in _walls_near(case, feet, reach):
        if other is not wall and not other.body.gas:
            yield other.distance(feet), partial(on_wall, other)


def _walls_near(case: Case, points: Array, reach: float) -> list[Wall]:
    """Those whose bounds, or their periodic images, may come within reach of the points."""
    if len(case.walls) < 3 or not len(points):
        return list(case.walls)
    low, high = np.clip([w.bounds for w in case.walls], -1e150, 1e150).transpose(1, 0, 2)
    periods, least, most = case.upper - case.lower, points.min(axis=0), points.max(axis=0)
    apart = (low + high - least - most) / 2
    apart -= case.periodic * periods * np.round(apart / periods)
    is_near = (abs(apart) <= (high - low + most - least) / 2 + reach).all(axis=1)
    return [w for w, near in zip(case.walls, is_near, strict=True) if near or w.body.fluid_inside]


def _across(case: Case, distance: Distance, feet: Array, directions: Array, steps: Array) -> Array:
    """How far a walk into negative distances goes before it comes out through a facing wall."""
    probes = feet + steps[:, None] * directions
    inside = np.all(case.periodic | ((probes > case.lower) & (probes < case.upper)), axis=1)
    beyond = distance(probes)
    met = np.flatnonzero(inside & (beyond > 1e-6 * steps) & (beyond < (1 - 1e-6) * steps))
    nudges = 1e-4 * steps[met]
    rise = distance(probes[met] + nudges[:, None] * directions[met]) - beyond[met]
    met, widths = met[rise > -_FACING * nudges], np.full(len(feet), np.inf)
    widths[met] = steps[met] - beyond[met]
    return widths


@dataclass(frozen=True)
class _Narrows:
    width: float
    place: tuple[float, ...]
    cell: float

    def describe(self, spacing: float) -> str:
        where = f"({', '.join(f'{x:.4g}' for x in self.place)})"
        needed = 0.9 * self.width / _CELLS_NEEDED * min(spacing / self.cell, 1)
        return f"{self.width:.3g} across at {where}; resolving it takes a spacing of {needed:.3g}"


def _listed(places: Array, widths: Array, cells: Array) -> list[_Narrows]:
    met = np.isfinite(widths)
    rows = zip(
        widths[met].tolist(), map(tuple, places[met].tolist()), cells[met].tolist(), strict=True
    )
    return [_Narrows(*row) for row in rows]


def check_resolution(
    case: Case,
    points: Array,
    cells: Array | float,
    spacing: float,
    comm: MPI.Intracomm,
    cure: str = "",
) -> list[str]:
    """Refuse a plate that the flow would leak through, and return warnings for lesser faults.

    Collective. Each rank gives points within a cell of a wall, and the cell sizes there. `cure`
    ends every message.
    """
    cells = np.broadcast_to(cells, len(points))
    warnings, gaps = [], []
    for wall in (wall for wall in case.walls if not wall.body.gas):
        near = np.abs(wall.distance(points)) < cells
        found = widths_near(case, wall, points[near], _CELLS_NEEDED * cells[near])
        gaps += _listed(found.feet, found.gaps, cells[near])
        plates = comm.allreduce(_listed(found.feet, found.plates, cells[near]))
        count = comm.allreduce(len(found.feet))
        if plates:
            typical = sorted(plates, key=lambda each: each.width)[len(plates) // 2]
            problem = f"body '{wall.body.name}' is only {typical.describe(spacing)}"
            if sum(each.width < _LEAKS * each.cell for each in plates) > _NEGLIGIBLE * count:
                raise InputError("grid.spacing", f"the flow would leak: {problem} or less{cure}")
            warnings.append(f"a small part of {problem}{cure}")
    if gaps := comm.allreduce(gaps):
        narrowest = min(gaps, key=lambda each: each.width / each.cell)
        warnings.append(f"the flow is not resolved in a gap {narrowest.describe(spacing)}{cure}")
    return warnings
