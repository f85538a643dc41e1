"""The graded grid of a case: finest at the bodies, and widening smoothly away from them.

Cell widths are the spacing times one fixed function of position, so refining the grid refines it
everywhere, and errors fall at the method's order.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case
from cutfem_vp.eb.steady.problem.frame import Frame
from cutfem_vp.formula import is_constant

_ENVELOPE = {2: 1.2, 3: 0.65}
"""How far a yield envelope reaches beyond a body at high Bi, in body sizes."""
_WIDENING_INSIDE = 1
_WIDENING_OUTSIDE = 6


class Grading:
    """The grids of one case, at any spacing."""

    def __init__(self, case: Case, frame: Frame, graded: bool) -> None:
        self._positions, self._stretched = [], []
        for axis, low, high in zip(frame.along, frame.lower, frame.upper, strict=True):
            positions = _samples(case, axis, low, high)
            middles = (positions[1:] + positions[:-1]) / 2
            widening = _widening(case, axis, middles) if graded else 1
            self._positions.append(positions)
            self._stretched.append(np.append(0, np.cumsum(np.diff(positions) / widening)))
        self._multiples = frame.cell_multiples

    def counts(self, spacing: float) -> list[int]:
        return [
            multiple * max(int(np.ceil(stretched[-1] / spacing / multiple - 1e-6)), 4 // multiple)
            for stretched, multiple in zip(self._stretched, self._multiples, strict=True)
        ]

    def edges(self, spacing: float) -> list[Array]:
        """They are evenly spaced in the stretched coordinate."""
        axes = zip(self.counts(spacing), self._stretched, self._positions, strict=True)
        return [
            np.interp(np.linspace(0, stretched[-1], count + 1), stretched, positions)
            for count, stretched, positions in axes
        ]


def _samples(case: Case, axis: int, low: float, high: float) -> Array:
    """Positions that resolve the widening, however small the bodies are in the box."""
    offsets = np.outer([-1, 1], np.geomspace(1e-3 * case.scales.length, high - low, 400)).ravel()
    ends = [
        corner[axis] + wall.shifts[:, axis]
        for wall in case.walls
        for corner in wall.body.shape.bounds()
    ]
    around = np.add.outer(np.concatenate([[], *ends]), offsets)
    return np.unique(np.append(np.linspace(low, high, 2001), around.clip(low, high)))


def _widening(case: Case, axis: int, positions: Array) -> Array:
    """Cell width over the spacing."""

    def coarsest(size: float) -> float:
        """A vessel or duct needs only as many cells across it as a body needs, twice over."""
        return max(1.0, size / (2 * case.scales.length))

    widths = case.upper - case.lower
    if not case.walls:
        return np.ones_like(positions)
    widening = np.full_like(
        positions, np.inf if _is_rigid_far_away(case) else coarsest(widths.min())
    )
    reach = _ENVELOPE[case.dimension]
    for wall in case.walls:
        low, high = (corner[axis] for corner in wall.body.shape.bounds())
        girth = wall.girth
        for shift in wall.shifts[:, axis]:
            beyond = np.maximum(low + shift - positions, positions - high - shift).clip(0) / girth
            width = (
                1 + _WIDENING_INSIDE * beyond / reach + _WIDENING_OUTSIDE * (beyond - reach).clip(0)
            )
            widening = np.minimum(
                widening,
                width * (coarsest(min(wall.size, widths.max())) if wall.body.fluid_inside else 1),
            )
    return widening


def _is_rigid_far_away(case: Case) -> bool:
    """Whether the faces and forces alone would move the fluid as one, or not at all."""
    held = [face.condition.value for face in case.faces if all(face.held)]
    velocities = {value or (0.0,) * case.dimension for value in held}
    pressures = {face.condition.pressure for face in case.borders if face.is_open}
    force = case.body_force(case.wet_points)
    hydrostatic = not np.ptp(force, axis=0).any() and not force[:, list(case.periodic)].any()
    return (
        len(velocities) <= 1
        and not case.ports
        and all(is_constant(velocity) for velocity in velocities)
        and len(pressures) <= 1
        and ((hydrostatic and not pressures) or not force.any())
    )
