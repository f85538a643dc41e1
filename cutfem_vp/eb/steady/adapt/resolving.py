"""Refining by the geometry alone, until no wall is thin enough to leak and no passage is missed."""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.walls import Wall
from cutfem_vp.eb.hierarchy.keys import contains, corners
from cutfem_vp.eb.hierarchy.partition import survey
from cutfem_vp.eb.steady.adapt.layout import Layout
from cutfem_vp.eb.steady.cut.cutting import Kind
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.eb.thin import widths_near
from cutfem_vp.errors import InputError

_GAP_CELLS = {2: 4.0, 3: 2.0}
"""The fewest across a gap. Little may flow there, but the pressure in it sets the side force.

A wall takes half as many. The error indicator sees what still leaks through it.
"""
_FACING = -0.6
"""The cosine between the walls of a gap, which lets in a square corner that points at a wall."""
_NARROWEST_GAP = {2: 1 / 256, 3: 1 / 16}
"""In collars, the finest cell that a gap calls for. Where bodies touch, there would be no end."""
_LEAST_PLATE = {2: 0.02, 3: 0.5}
"""In collars, or their squares: a thin part of less area than this is only a tip or a rim."""
_RIM = 1 / 50
"""In a port's widths: the cells at its rim, in a plane."""

_CONTACT = {2: 1 / 8, 3: 1 / 2}
"""In collars: the cells where a free surface meets a wall. The indicator sees little there."""

_COARSE, _PLATE, _GAP = 1, 2, 4


def resolving(layout: Layout, memory: float) -> Iterator[Layout]:
    """Ever finer layouts that resolve the collars. The last resolves all the geometry.

    If that does not fit in `memory`, the case is refused.
    """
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
        is_last = len(finer.tree.split) == len(tree.split)
        if is_last or not (faults & _COARSE).any():
            yield layout
        if is_last:
            return
        if finer.memory > memory:
            raise _too_large(layout, keys[faults > 0], memory)
        layout = finer


def _too_large(layout: Layout, keys: Array, memory: float) -> InputError:
    lower, widths = layout.tree.boxes(keys[len(keys) // 2, None])
    place = ", ".join(f"{x:.4g}" for x in layout.problem.physical(lower + widths / 2)[0])
    cell = layout.problem.scales.length * widths.max() / 2
    problem = f"need cells under {cell:.3g} wide, as near ({place}), and over {memory / 1e9:.3g} GB"
    return InputError("bodies", f"{problem}; thicken thin walls, use mirrors, or find more memory")


def _spacings(problem: Problem, centres: Array, widths: Array) -> Array:
    """Each tile's longest side of a cell, of those along which its walls change."""
    distances = problem.distance(centres).reshape(-1, *[2] * problem.dimension).T
    changes = [
        np.ptp(distances, axis=a).reshape(2 ** (problem.dimension - 1), -1)
        for a in range(problem.dimension)
    ]
    least = widths.min(axis=1, keepdims=True)
    along = np.max(changes, axis=1).T
    is_straight = (along < 1e-6 * least) & (widths > 2 * least)
    return np.where(is_straight, least, widths).max(axis=1) / 2


def _faults(layout: Layout, keys: Array) -> Array:
    """For each of these cut tiles, the reasons to split it, as bits."""
    problem, dimension, length = layout.problem, layout.tree.dimension, layout.problem.scales.length
    lower, widths = layout.tree.boxes(keys)
    centres = lower[:, None] + widths[:, None] * (0.25 + corners(dimension) / 2)
    cells, faults = _spacings(problem, centres, widths), np.zeros(len(keys), int)
    bodies = problem.case.bodies
    are_still = not any(b.is_driven or b.is_free for b in bodies)
    for body, (wall, collar) in enumerate(zip(problem.case.walls, problem.collars, strict=True)):
        if wall.body.is_tracked:
            continue
        tiles, which = np.nonzero(
            abs(problem.distance(centres, [body])) < cells[:, None] * dimension**0.5 / 2
        )
        is_coarse = cells[tiles] > 1.01 * collar
        faults[tiles[is_coarse]] |= _COARSE
        tiles, which = tiles[~is_coarse], which[~is_coarse]
        sizes = length * cells[tiles]
        reach = _GAP_CELLS[dimension] * sizes
        points = problem.physical(centres[tiles, which])
        found = widths_near(problem.case, wall, points, reach, _FACING)
        faults[tiles[found.plates < reach / 2]] |= _PLATE
        is_gap = cells[tiles] > 1.5 * _NARROWEST_GAP[dimension] * collar
        is_gap &= found.gaps < reach
        if dimension == 3 and are_still and is_gap.any():
            is_gap[is_gap] = ~_is_grain(wall, found.feet[is_gap], sizes[is_gap])
        faults[tiles[is_gap]] |= _GAP
    for body in (body for body in problem.gases if not bodies[body].is_tracked):
        is_wide = cells > 1.01 * _CONTACT[dimension] * problem.collars[body]
        faults[is_wide & at_contact(problem, body, lower, widths)] |= _GAP
    # At a port's rim the flow may be singular. That hardly moves a load, but it throws pathlines.
    for port in problem.case.openings if dimension == 2 else ():
        points = problem.physical(lower + widths / 2)
        apart = np.hypot(port.patch.inset(points), port.patch.plane.depths(points))
        faults[(apart < 2 * length * cells) & (length * cells > _RIM * port.patch.width)] |= _GAP
    return faults


def at_contact(problem: Problem, gas: int, lower: Array, widths: Array) -> Array:
    """Marks the boxes in or beside which a gas's surface meets a wall that drags on the liquid."""
    centres, reach, bodies = lower + widths / 2, widths.max(axis=1), problem.case.bodies
    gaps = [abs(problem.distance(centres, [i])) for i, body in enumerate(bodies) if body.grips]
    for side in (side for side in problem.frame.sides if side.face and side.face.grips):
        gaps.append(abs(centres[:, side.axis] - side.side * problem.upper[side.axis]))
    return (abs(problem.distance(centres, [gas])) < reach) & (
        np.min([reach, *gaps], axis=0) < reach
    )


def _is_grain(wall: Wall, feet: Array, sizes: Array) -> Array:
    """Where a wall bulges alike in all directions.

    Two such walls are close only around one point. The fluid goes round it, so it is no passage,
    and the indicator decides there.
    """
    normals = wall.distance_and_gradient(feet)[1]
    tangents = np.linalg.svd(normals[:, None])[2][:, 1:]
    angles = np.pi / 4 * np.arange(8)
    ways = np.column_stack([np.cos(angles), np.sin(angles)]) @ tangents
    inside = feet - sizes[:, None] / 2 * normals
    around = wall.distance(inside[:, None] + sizes[:, None, None] / 2 * ways)
    bulges = around[:, :4] + around[:, 4:] - 2 * wall.distance(inside)[:, None]
    return bulges.min(axis=1) > np.maximum(bulges.max(axis=1) / 4, 1e-6 * sizes)
