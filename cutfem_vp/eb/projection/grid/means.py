"""The means of a formula over cells, or over their faces, where their centroids would miss it."""

import re

import numpy as np

from cutfem_vp.arrays import AXES, Array, lattice, norm
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.forces import resolving_boxes
from cutfem_vp.eb.projection.grid.cut_grid import ON_THE_WALL, CutGrid
from cutfem_vp.formula import Scalar, evaluate, names_in
from cutfem_vp.geometry.quadrature import Rule, cut_rule
from cutfem_vp.timeline.signal import Signal
from cutfem_vp.timeline.watching import Field, watch

type Formulas = tuple[Scalar, ...]

NARROW = 1 / 6
"""Data is narrow if its steepest slope would cross its whole range in this part of the box.

The grid has no say, so that all grids of a study of convergence take the data alike.
"""
_SPECK = 1e-6
"""A box under this part of its cell's volume lies on a jump, and is never resolved."""
_TOLERANCE = 0.01


def narrow_formulas(case: Case, field: Field | None, face: Face | None = None) -> Formulas | None:
    """The field's components, in the fluid or on a face, if they are narrow at some time."""
    if field is None or callable(field):
        return None
    formulas = field if isinstance(field, tuple) else (field,)
    if face is not None:
        name, place = rf"\b{AXES[face.axis]}\b", f"({face.position!r})"
        formulas = tuple(
            re.sub(name, place, each, flags=re.IGNORECASE) if isinstance(each, str) else each
            for each in formulas
        )
    named = [any(axis in names_in(each) for each in formulas) for axis in AXES[: case.dimension]]
    if not any(named):
        return None
    times = [0.0]
    if case.time is not None and (watched := watch(case, field, face)):
        times += Signal(watched, case.time.end, _TOLERANCE).telling_times
    return formulas if any(_is_narrow(case, formulas, named, time) for time in times) else None


def _is_narrow(case: Case, formulas: Formulas, named: list[bool], time: float) -> bool:
    (low, high), corners = case.wet_bounds, lattice(*[np.arange(2.0)] * case.dimension)
    _, lower, widths = resolving_boxes(case, low[None], (high - low)[None], time=time, of=formulas)
    points = (lower[:, None] + widths[:, None] * corners).reshape(-1, case.dimension)
    values = np.ma.masked_invalid(evaluate(formulas, points, time))
    rises = np.ptp(values.reshape(len(lower), len(corners), -1), axis=1).max(axis=1)
    slopes = rises / norm(widths * named / (high - low))
    return bool(np.ma.filled(NARROW * slopes.max() > np.ptp(values, axis=0).max(), False))


class Means:
    """Formulas' means over the wet parts of some cells, or of their faces on a face of the box."""

    def __init__(
        self, grid: CutGrid, formulas: Formulas, cells: Array, face: Face | None = None
    ) -> None:
        self._case, self._formulas, self._face = grid.case, formulas, face
        across = np.arange(grid.dimension) != (face.axis if face else -1)
        self._lower = grid.point_in(cells, 0.0)[:, across]
        self._widths = np.outer(grid.cells.scales(cells), grid.spacing[across])
        self._margin = 100 * ON_THE_WALL * grid.spacing
        self._parts: tuple[Array, Array] | None = None

    def _place(self, points: Array) -> Array:
        face = self._face
        return points if face is None else np.insert(points, face.axis, face.position, axis=1)

    def _distance(self, points: Array) -> Array:
        """A vessel whose end is flush with the box is open there."""
        case, margin = self._case, self._margin
        return case.distance(self._place(points).clip(case.lower + margin, case.upper - margin))

    def _split(self, lower: Array, widths: Array, time: float) -> tuple[Array, Array, Array]:
        return resolving_boxes(self._case, lower, widths, self._place, time, of=self._formulas)

    def _rule_at(self, time: float) -> Rule:
        """The last rule serves until the data has moved, and its boxes would be split further."""
        if self._parts is None or len(self._split(*self._parts, time)[0]) > len(self._parts[0]):
            owners, lower, widths = self._split(self._lower, self._widths, time)
            rule = cut_rule(self._distance, lower, widths, subdivisions=1, count=2)
            # Ghosts lie beyond the box, where a formula need not hold.
            points = self._place(rule.points).clip(self._case.lower, self._case.upper)
            self._rule = Rule(points, rule.weights, owners[rule.boxes])
            is_large = (widths / self._widths[owners]).prod(axis=1) > _SPECK
            self._parts = lower[is_large], widths[is_large]
        return self._rule

    def improve(self, values: Array, time: float) -> Array:
        """[cell, component]: the means, for these values at the centroids. Slivers keep those."""
        if not len(values):
            return values
        rule = self._rule_at(time)
        parts = [rule.weights, *(rule.weights * evaluate(self._formulas, rule.points, time).T)]
        volumes, *sums = (np.bincount(rule.boxes, each, len(values)) for each in parts)
        means = values.reshape(len(values), -1).T.copy()
        return np.divide(sums, volumes, out=means, where=volumes > 0).T.reshape(values.shape)
