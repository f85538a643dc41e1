"""The levels that a flow asks for.

Vorticity, shear and density are each measured as a change across one cell, relative to the flow's
greatest speed or to the density. A level halves that change, and a cell asks for the level that
brings it under `refine_threshold`. A yield surface asks for the finest.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import corners, distinct
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.projection.adapt.layout import Layout
from cutfem_vp.eb.projection.measures.integrals import Integrals
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.stepping.state import State

HYSTERESIS = 1.5
"""A cell gives up its level only once it is this factor under the threshold."""
MOST_AT_ONCE = 2
"""A cell can say little of levels more than this much finer than itself."""
MARGIN = 1.0
"""Tiles within this many of their cells of a tagged one are refined with it."""


def _changes(
    operators: Operators, state: State, cells: Array, refine: tuple[str, ...], least_speed: float
) -> Iterator[Array]:
    grid, dimension = operators.grid, operators.grid.dimension

    def across(values: Array, axis: int) -> Array:
        return (values[cells + grid.strides[axis]] - values[cells - grid.strides[axis]]) / 2

    if "density" in refine and operators.density_varies:
        rises = (across(state.density, axis) for axis in range(dimension))
        yield np.sqrt(sum(rise**2 for rise in rises)) / state.density[cells]
    squares = np.sum(state.velocity[:, cells] ** 2, axis=0)
    speed = max(grid.cells.greatest(float(squares.max(initial=0.0))) ** 0.5, least_speed)
    vorticity, shear = np.zeros((2, len(cells)))
    for axis, values in enumerate(state.velocity):
        shear += 2 * across(values, axis) ** 2
    for a, b in combinations(range(dimension), 2):
        one, other = across(state.velocity[a], b), across(state.velocity[b], a)
        vorticity += (one - other) ** 2
        shear += (one + other) ** 2
    for name, square in ("vorticity", vorticity), ("shear", shear):
        if name in refine:
            yield np.sqrt(square) / speed


def tagged_tree(
    layout: Layout, operators: Operators, state: State, least_speed: float, horizon: float
) -> Tree:
    """Collective. The hierarchy for a state, and for where the flow takes it within `horizon`."""
    grid, options = operators.grid, layout.options
    operators.boundaries.fill(state.velocity)
    cells = np.flatnonzero(grid.fluid & grid.whole)
    scales = grid.cells.scales(cells)
    levels = options.levels - np.log2(scales).astype(int)

    change = np.full(len(cells), 1e-30)
    for each in _changes(operators, state, cells, options.refine, least_speed):
        np.maximum(change, each, out=change)
    excess = np.log2(change / options.refine_threshold)
    more = np.maximum(np.ceil(excess), np.minimum(np.ceil(excess + np.log2(HYSTERESIS)), 0))
    if "yield" in options.refine and grid.case.fluid.yield_limit:
        yielded = Integrals(operators).yielded(state.velocity)[cells]
        more[(yielded > 1e-9) & (yielded < 1 - 1e-9)] = MOST_AT_ONCE
    wanted = np.minimum(levels + np.minimum(more, MOST_AT_ONCE), options.levels)

    tiles = [layout.root.split]
    for level in range(options.levels):
        tagged = wanted == level + 1
        widths = scales[tagged, None] / 2 ** (options.levels - level)
        centers = (grid.cells.indices(cells[tagged]) + 0.5) * widths
        drift = horizon * state.velocity[:, cells[tagged]].T / layout.widths(level)
        stops = 1 + int(
            np.ceil(4 * grid.cells.greatest(np.abs(drift).max(initial=0)) / options.brick)
        )
        for fraction in np.linspace(0, 1, stops):
            for sign in 2 * corners(grid.dimension) - 1:
                places = centers + fraction * drift + sign * (widths / 2 + MARGIN - 1e-3)
                tiles.append(distinct(layout.tiles_at(level, places)))
    return layout.fixed.refined(
        np.concatenate(grid.comm.allgather(distinct(np.concatenate(tiles))))
    )
