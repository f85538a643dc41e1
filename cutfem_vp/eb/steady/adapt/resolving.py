"""Refining by the geometry alone, until no wall is thin enough to leak and no passage is missed."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import contains, corners
from cutfem_vp.eb.hierarchy.partition import survey
from cutfem_vp.eb.steady.adapt.layout import Layout
from cutfem_vp.eb.steady.cut.cutting import Kind
from cutfem_vp.eb.thin import widths_near
from cutfem_vp.errors import InputError

_PLATE_CELLS = {2: 2.0, 3: 1.0}
"""The fewest through a wall. The error indicator sees what still leaks."""
_GAP_CELLS = {2: 4.0, 3: 2.0}
"""The fewest across a gap. Little may flow there, but the pressure in it sets the side force."""
_FACING = -0.6
"""The cosine between the walls of a gap, which lets in a square corner that points at a wall."""
_NARROWEST_GAP = {2: 1 / 256, 3: 1 / 16}
"""In collars, the finest cell that a gap calls for. Where bodies touch, there would be no end."""
_LEAST_PLATE = {2: 0.02, 3: 0.5}
"""In collars, or their squares: a thin part of less area than this is only a tip or a rim."""

_COARSE, _PLATE, _GAP = 1, 2, 4


def resolved(layout: Layout, memory: float) -> Layout:
    """A layout that resolves the geometry. If none fits in `memory`, the case is refused."""
    judged = layout.tree.leaves[:0]
    while True:
        tree, cut = layout.tree, layout.tree.leaves[layout.kinds == Kind.CUT]
        keys = cut[~contains(judged, cut)]
        faults = survey(layout.comm, keys, lambda some: _faults(layout, some))  # noqa: B023
        areas = (tree.boxes(keys)[1].max(axis=1) / layout.problem.collars.min(initial=np.inf)) ** (
            tree.dimension - 1
        )
        if areas[faults & _PLATE > 0].sum() < _LEAST_PLATE[tree.dimension]:
            faults &= ~_PLATE
        finer, judged = layout.refined(keys[faults > 0]), cut
        if len(finer.tree.split) == len(tree.split):
            return layout
        if finer.memory > memory:
            raise _too_large(layout, keys[faults > 0], memory)
        layout = finer


def _too_large(layout: Layout, keys: Array, memory: float) -> InputError:
    lower, widths = layout.tree.boxes(keys[len(keys) // 2, None])
    place = ", ".join(f"{x:.4g}" for x in layout.problem.physical(lower + widths / 2)[0])
    cell = layout.problem.scales.length * widths.max() / 2
    problem = f"need cells under {cell:.3g} wide, as near ({place}), and over {memory / 1e9:.3g} GB"
    return InputError("bodies", f"{problem}; thicken thin walls, use mirrors, or find more memory")


def _faults(layout: Layout, keys: Array) -> Array:
    """For each of these cut tiles, the reasons to split it, as bits."""
    problem, dimension, length = layout.problem, layout.tree.dimension, layout.problem.scales.length
    lower, widths = layout.tree.boxes(keys)
    centres = lower[:, None] + widths[:, None] * (0.25 + corners(dimension) / 2)
    cells, faults = widths.max(axis=1) / 2, np.zeros(len(keys), int)
    for body, (wall, collar) in enumerate(zip(problem.case.walls, problem.collars, strict=True)):
        tiles, which = np.nonzero(
            abs(problem.distance(centres, [body])) < cells[:, None] * dimension**0.5 / 2
        )
        is_coarse = cells[tiles] > 1.01 * collar
        faults[tiles[is_coarse]] |= _COARSE
        tiles, which = tiles[~is_coarse], which[~is_coarse]
        sizes = length * cells[tiles]
        reach = max(_PLATE_CELLS[dimension], _GAP_CELLS[dimension]) * sizes
        found = widths_near(
            problem.case, wall, problem.physical(centres[tiles, which]), reach, _FACING
        )
        faults[tiles[found.plates < _PLATE_CELLS[dimension] * sizes]] |= _PLATE
        can_halve = cells[tiles] > 1.5 * _NARROWEST_GAP[dimension] * collar
        faults[tiles[can_halve & (found.gaps < _GAP_CELLS[dimension] * sizes)]] |= _GAP
    return faults
