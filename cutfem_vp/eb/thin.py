"""Finding the plates and gaps that are thinner than a grid resolves."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.flats import Distance

_CELLS_NEEDED = 2.0
_LEAKS = 1.5
"""In cells: a plate thinner than this is refused."""
_FACING = -0.9
"""Two walls face each other if the cosine between their normals is less than this."""
_NEGLIGIBLE = 0.05
"""A thin part with less than this share of its body's wall is a tip or a rim, not a plate."""


@dataclass(frozen=True)
class _Narrows:
    width: float
    place: tuple[float, ...]
    cell: float

    def describe(self, spacing: float) -> str:
        where = f"({', '.join(f'{x:.4g}' for x in self.place)})"
        needed = 0.9 * self.width / _CELLS_NEEDED * min(spacing / self.cell, 1)
        return f"{self.width:.3g} across at {where}; resolving it takes a spacing of {needed:.3g}"


def check_resolution(
    case: Case, points: Array, cells: Array | float, spacing: float, comm: MPI.Intracomm
) -> list[str]:
    """Refuse a plate that the flow would leak through, and return warnings for lesser faults.

    Collective. Each rank gives points within a cell of a wall, and the cell sizes there.
    """
    cells = np.broadcast_to(cells, len(points))
    warnings, gaps = [], []
    for wall in case.walls:
        near = np.abs(distance := wall.distance(points)) < cells
        sizes, normals = cells[near], _normals(wall.distance, points[near], cells[near])
        feet = points[near] - distance[near, None] * normals
        plates = _across(case, wall.distance, feet, -normals, sizes)
        gaps += _across(case, lambda at: -case.distance(at), feet, normals, sizes)
        gaps += _to_faces(case, feet, normals, sizes)
        plates, count = comm.allreduce(plates), comm.allreduce(len(feet))
        if plates:
            typical = sorted(plates, key=lambda each: each.width)[len(plates) // 2]
            problem = f"body '{wall.body.name}' is only {typical.describe(spacing)}"
            if sum(each.width < _LEAKS * each.cell for each in plates) > _NEGLIGIBLE * count:
                raise InputError("grid.spacing", f"the flow would leak: {problem} or less")
            warnings.append(f"a small part of {problem}")
    if gaps := comm.allreduce(gaps):
        narrowest = min(gaps, key=lambda each: each.width / each.cell)
        warnings.append(f"the flow is not resolved in a gap {narrowest.describe(spacing)}")
    return warnings


def _normals(distance: Distance, points: Array, cells: Array) -> Array:
    steps = 1e-4 * cells[:, None, None] * np.eye(points.shape[1])
    rises = [distance(points + step) - distance(points - step) for step in steps.swapaxes(0, 1)]
    gradient = np.stack(rises, axis=-1)
    return gradient / np.maximum(norm(gradient), 1e-300)[:, None]


def _across(
    case: Case, distance: Distance, feet: Array, directions: Array, cells: Array
) -> list[_Narrows]:
    """Where a short walk into negative distances comes out through a facing wall."""
    probes = feet + _CELLS_NEEDED * cells[:, None] * directions
    inside = np.all(case.periodic | ((probes > case.lower) & (probes < case.upper)), axis=1)
    beyond = distance(probes)
    met = np.flatnonzero(inside & (beyond > 1e-6 * cells))
    far_normals = _normals(distance, probes[met], cells[met])
    met = met[-np.sum(far_normals * directions[met], axis=1) < _FACING]
    widths = _CELLS_NEEDED * cells[met] - beyond[met]
    return _listed(feet[met], widths, cells[met])


def _to_faces(case: Case, feet: Array, normals: Array, cells: Array) -> list[_Narrows]:
    found = []
    for face in (face for face in case.faces if not face.is_open):
        widths = face.outward * (face.position - feet[:, face.axis])
        met = (-face.outward * normals[:, face.axis] < _FACING) & (widths < _CELLS_NEEDED * cells)
        found += _listed(feet[met], widths[met], cells[met])
    return found


def _listed(places: Array, widths: Array, cells: Array) -> list[_Narrows]:
    rows = zip(widths.tolist(), map(tuple, places.tolist()), cells.tolist(), strict=True)
    return [_Narrows(*row) for row in rows if row[0] > 0]
